"""Ellipsoids, flat ones included."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import final

import numpy as np
from numpy.typing import ArrayLike

from zonoform._types import Bools, Floats, Indices
from zonoform.errors import InputError
from zonoform.geometry.base import ConvexSet, Rebuilt
from zonoform.geometry.checks import as_columns, as_number, as_vector
from zonoform.geometry.frame import EPSILON, TOLERANCE, Frame, row_lengths

# A covariance computed in float32 is symmetric and semi-definite only to about this.
_COVARIANCE_TOLERANCE = 1e-6


@final
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Ellipsoid(Rebuilt, ConvexSet):
    """The set `{center + factor @ u : |u|_2 <= 1}`. It is flat when `factor` has less than full rank.

    Args:
        center: Shape `(dimension,)`.
        factor: Shape `(dimension, columns)`, with any number of columns.

    Examples:
        >>> Ellipsoid([0, 0], [[2, 0], [0, 1]]).contains([[2, 0], [2, 1]])
        array([ True, False])
    """

    center: Floats
    factor: Floats

    def __init__(self, center: ArrayLike, factor: ArrayLike) -> None:
        object.__setattr__(self, "center", as_vector(center, "center"))
        object.__setattr__(self, "factor", as_columns(factor, "factor", self.dimension))

    @classmethod
    def from_covariance(cls, center: ArrayLike, covariance: ArrayLike, radius: float = 1.0) -> Ellipsoid:
        """The points within Mahalanobis distance `radius` of `center`. A singular covariance gives a flat set.

        Args:
            center: Shape `(dimension,)`.
            covariance: Shape `(dimension, dimension)`, symmetric and positive semi-definite.
            radius: The largest distance, at least 0.

        Returns:
            The ellipsoid with `factor @ factor.T = radius**2 * covariance`.
        """
        middle = as_vector(center, "center")
        size = len(middle)
        matrix = as_columns(covariance, "covariance", size)
        if matrix.shape != (size, size):
            raise InputError(f"covariance must have shape ({size}, {size}), got shape {matrix.shape}.")
        deviation = np.sqrt(np.abs(np.diag(matrix)))
        # Correlations keep small axes from drowning in the rounding of large ones.
        divisor = np.where(deviation > 0, deviation, 1.0)
        correlation = matrix / divisor / divisor[:, None]
        if np.abs(correlation - correlation.T).max() > _COVARIANCE_TOLERANCE:
            raise InputError("covariance must be symmetric. If this is a factor, use Ellipsoid(center, factor).")
        values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
        if values[0] < -_COVARIANCE_TOLERANCE * size or matrix[deviation == 0].any():
            raise InputError("covariance must be positive semi-definite, but it gives a direction negative variance.")
        kept = values > 4 * size * EPSILON * values[-1]
        factor = deviation[:, None] * vectors[:, kept] * np.sqrt(values[kept])
        return cls(middle, as_number(radius, "radius", least=0) * factor)

    def linear_map(self, matrix: ArrayLike) -> Ellipsoid:
        operator = self._as_map(matrix)
        return Ellipsoid(operator @ self.center, operator @ self.factor)

    def log_volume(self) -> float:
        """The natural logarithm of the volume.

        Returns:
            The log volume of the unit ball plus `log det(factor @ factor.T) / 2`, `-inf` for a flat set.
        """
        half = self.dimension / 2
        return half * math.log(math.pi) - math.lgamma(half + 1) + self._frame.log_determinant()

    @cached_property
    def _frame(self) -> Frame:
        return Frame.of(self.factor)

    def _half_widths(self, directions: Floats) -> Floats:
        return row_lengths(directions @ self.factor)

    def _radius(self) -> Floats:
        return row_lengths(self.factor)

    def _holds(self, offsets: Floats, slack: Floats) -> Bools:
        whitener = self._frame.whitener
        points = offsets @ whitener.T
        length = np.linalg.norm(points, axis=1)
        # The tangent plane that faces each point, moved out by the rounding, with both sides times `length`.
        below = length**2 <= length * (1 + TOLERANCE) + np.abs(points @ whitener) @ slack
        return np.asarray(below & self._frame.spans(offsets, slack))

    def _project(self, axes: Indices) -> Ellipsoid:
        return Ellipsoid(self.center[axes], self.factor[axes])

    def _draw(self, count: int, rng: np.random.Generator) -> Floats:
        # Dropping two coordinates of a uniform point on a sphere leaves a uniform point in a ball.
        sphere = rng.standard_normal((count, self._frame.rank + 2))
        sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
        return sphere[:, 2:] @ self._frame.restorer.T

"""Boxes along the axes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import final

import numpy as np
from numpy.typing import ArrayLike

from zonoform._types import Bools, Floats, Indices
from zonoform.errors import InputError
from zonoform.geometry.base import ConvexSet, Rebuilt
from zonoform.geometry.checks import as_floats, as_vector, check_dense
from zonoform.geometry.zonotope import Zonotope


@final
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Box(Rebuilt, ConvexSet):
    """The set `{x : |x - center| <= radius on every axis}`.

    Args:
        center: Shape `(dimension,)`.
        radius: Half-widths of at least 0, shape `(dimension,)`, or one number for all axes.

    Examples:
        >>> Box([0, 1], [2, 0.5]).upper
        array([2. , 1.5])
    """

    center: Floats
    radius: Floats

    def __init__(self, center: ArrayLike, radius: ArrayLike) -> None:
        object.__setattr__(self, "center", as_vector(center, "center"))
        widths = as_floats(radius, "radius")
        widths = as_vector(widths if widths.ndim else np.full(self.dimension, widths), "radius", self.dimension)
        if widths.min() < 0:
            raise InputError(f"radius must be at least 0, got {widths.min():g} on axis {widths.argmin()}.")
        object.__setattr__(self, "radius", widths)

    @property
    def lower(self) -> Floats:
        """`center - radius`."""
        return self.center - self.radius

    @property
    def upper(self) -> Floats:
        """`center + radius`."""
        return self.center + self.radius

    def to_zonotope(self) -> Zonotope:
        """The same set, with one generator for each axis.

        Returns:
            The zonotope with the generators `diag(radius)`.
        """
        check_dense(self.dimension, self.dimension, "The generators of this box", "Project it on fewer axes first.")
        return Zonotope(self.center, np.diag(self.radius))

    def linear_map(self, matrix: ArrayLike) -> Zonotope:
        operator = self._as_map(matrix)
        check_dense(operator.shape[0], self.dimension, "The generators of the image", "Map to fewer outputs.")
        dense = operator if isinstance(operator, np.ndarray) else operator.toarray()
        return Zonotope(dense @ self.center, dense * self.radius)

    def log_volume(self) -> float:
        """The natural logarithm of the volume.

        Returns:
            `sum(log(2 * radius))`, `-inf` for a flat box.
        """
        with np.errstate(divide="ignore"):
            return float(np.log(2 * self.radius).sum())

    def _half_widths(self, directions: Floats) -> Floats:
        return np.asarray(np.abs(directions) @ self.radius)

    def _radius(self) -> Floats:
        return self.radius

    def _holds(self, offsets: Floats, slack: Floats) -> Bools:
        return np.ones(len(offsets), dtype=bool)

    def _project(self, axes: Indices) -> Box:
        return Box(self.center[axes], self.radius[axes])

    def _draw(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.uniform(-1, 1, (count, self.dimension)) * self.radius

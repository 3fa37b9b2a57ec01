"""Zonotopes: images of a cube under an affine map."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, final

import numpy as np
from numpy.typing import ArrayLike

from zonoform._types import Bools, Floats, Indices
from zonoform.checks import check_count
from zonoform.errors import InputError
from zonoform.geometry import facets
from zonoform.geometry.base import ConvexSet, Rebuilt
from zonoform.geometry.checks import as_columns, as_vector, check_dense
from zonoform.geometry.polygons import polygon_vertices, zonotope_areas
from zonoform.geometry.rounded import RoundZonotope

if TYPE_CHECKING:
    from zonoform.geometry.box import Box


@final
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Zonotope(Rebuilt, ConvexSet):
    """The set `{center + generators @ xi : every |xi| <= 1}`.

    Generators may be zero, repeated, parallel or absent, and need not span the space.

    Args:
        center: Shape `(dimension,)`.
        generators: Shape `(dimension, m)`: each column is a generator.

    Examples:
        >>> hexagon = Zonotope([0, 0], [[1, 0, 1], [0, 1, 1]])
        >>> hexagon.contains([[2, 2], [2, -2]])
        array([ True, False])
        >>> hexagon.area()
        12.0
    """

    center: Floats
    generators: Floats

    def __init__(self, center: ArrayLike, generators: ArrayLike) -> None:
        object.__setattr__(self, "center", as_vector(center, "center"))
        object.__setattr__(self, "generators", as_columns(generators, "generators", self.dimension))

    def __repr__(self) -> str:
        return f"Zonotope(dimension={self.dimension}, generators={self.generators.shape[1]})"

    def linear_map(self, matrix: ArrayLike) -> Zonotope:
        operator = self._as_map(matrix)
        check_dense(operator.shape[0], self.generators.shape[1], "The generators of the image", "Map to fewer outputs.")
        return Zonotope(operator @ self.center, operator @ self.generators)

    def minkowski_sum(self, other: Zonotope | Box) -> Zonotope:
        """The set `{x + y}` of sums of members.

        Args:
            other: A zonotope or a box of the same dimension.

        Returns:
            The zonotope in which the centres add and the generators stand side by side.
        """
        other = _as_zonotope(other)
        if other.dimension != self.dimension:
            raise InputError(f"A Minkowski sum needs equal dimensions, got {self.dimension} and {other.dimension}.")
        return Zonotope(self.center + other.center, np.hstack([self.generators, other.generators]))

    def cartesian_product(self, other: Zonotope | Box) -> Zonotope:
        """The set `{(x, y)}` of pairs of members.

        Args:
            other: A zonotope or a box of any dimension, which gives `y`.

        Returns:
            A zonotope in `dimension + other.dimension` dimensions, with block-diagonal generators.
        """
        other = _as_zonotope(other)
        rows, columns = self.generators.shape
        shape = (rows + other.dimension, columns + other.generators.shape[1])
        check_dense(*shape, "The generators of the product", "Keep the two sets apart.")
        generators = np.zeros(shape)
        generators[:rows, :columns] = self.generators
        generators[rows:, columns:] = other.generators
        return Zonotope(np.concatenate([self.center, other.center]), generators)

    def reduce(self, max_generators: int) -> Zonotope:
        """A zonotope that encloses this one and has at most `max_generators` generators.

        Parallel generators are merged, which loses nothing. If too many remain, those that a box covers best are
        replaced by a box along the set's principal axes. A flat set stays flat.

        Args:
            max_generators: At least the dimension of the set's span.

        Returns:
            A zonotope with the same centre: this one, if it has few enough generators.
        """
        if self.generators.shape[1] <= check_count("max_generators", max_generators, 0):
            return self
        generators, frame = self._round.generators, self._round.frame
        if max_generators < frame.rank:
            raise InputError(
                f"This zonotope spans {frame.rank} dimensions, so max_generators must be at least {frame.rank}, "
                f"got {max_generators}."
            )
        if generators.shape[1] > max_generators:
            sizes = np.abs(generators)
            order = np.argsort(sizes.max(axis=0) - sizes.sum(axis=0), kind="stable")
            kept, boxed = np.split(order, [max_generators - frame.rank])
            generators = np.hstack([generators[:, kept], np.diag(sizes[:, boxed].sum(axis=1))])
        return Zonotope(self.center, frame.restorer @ generators)

    def vertices(self) -> Floats:
        """The corners of a 2-D zonotope, in O(m log m).

        Returns:
            Shape `(corners, 2)`, anticlockwise. A segment has two.
        """
        return self.center + polygon_vertices(self._planar("vertices"))

    def area(self) -> float:
        """The area of a 2-D zonotope, in O(m log m).

        Returns:
            `4 * sum(|det(g_i, g_j)|)` over all pairs of generators.
        """
        return float(zonotope_areas(self._planar("area")[None])[0])

    def facets(self) -> tuple[Floats, Floats]:
        """The set as half-spaces, `{x : normals @ x <= offsets}`.

        The second half of the rows are the opposites of the first. A flat zonotope also gets a pair of rows for
        each direction in which it has no thickness.

        Returns:
            Unit `normals` `(f, dimension)` and `offsets` `(f,)`.

        Raises:
            TooLargeError: If there are too many: `m` generators in `k` dimensions give up to `2 * comb(m, k - 1)`.
        """
        within = self._round.halfspaces[0]
        within = within[: len(within) // 2]
        count = 2 * (len(within) + self.dimension - self._round.frame.rank)
        check_dense(count, self.dimension, "The facet normals", "Use project() first, or contains() and support().")
        normals = facets.unit_rows(np.vstack([within @ self._round.whitener, self._round.frame.complement()]))
        normals = np.vstack([normals, -normals])
        return normals, self.support(normals)

    def log_volume(self) -> float:
        """The natural logarithm of the exact volume.

        Returns:
            The log of `2**k * sum(|det(subset)|)` over all subsets of `k = dimension` generators, `-inf` if flat.

        Raises:
            TooLargeError: If there are too many subsets. Never in one or two dimensions.
        """
        if self.generators.shape[1] < self.dimension or self._round.frame.rank < self.dimension:
            return -np.inf
        generators = self._round.generators
        rounded = (
            math.log(zonotope_areas(generators[None])[0]) if self.dimension == 2 else facets.log_volume(generators)
        )
        return rounded + self._round.frame.log_determinant()

    @cached_property
    def _round(self) -> RoundZonotope:
        return RoundZonotope(self.generators)

    def _planar(self, what: str) -> Floats:
        if self.dimension != 2:
            raise InputError(f"{what}() needs 2 dimensions, got {self.dimension}. Choose two with project([i, j]).")
        return self.generators

    def _half_widths(self, directions: Floats) -> Floats:
        return facets.half_widths(directions, self.generators)

    def _radius(self) -> Floats:
        return np.asarray(np.abs(self.generators).sum(axis=1))

    def _holds(self, offsets: Floats, slack: Floats) -> Bools:
        return self._round.holds(offsets, slack)

    def _project(self, axes: Indices) -> Zonotope:
        return Zonotope(self.center[axes], self.generators[axes])

    def _draw(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.uniform(-1, 1, (count, self.generators.shape[1])) @ self.generators.T


def _as_zonotope(other: object) -> Zonotope:
    if isinstance(other, ConvexSet) and hasattr(other, "to_zonotope"):
        other = other.to_zonotope()
    if not isinstance(other, Zonotope):
        raise InputError(f"The other set must be a Zonotope or a Box, got {type(other).__name__}.")
    return other

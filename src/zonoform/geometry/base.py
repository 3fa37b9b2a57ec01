"""The interface that every set shares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from zonoform._types import Bools, Floats, Indices
from zonoform.checks import check_count
from zonoform.errors import InputError
from zonoform.geometry.checks import Seed, as_floats, as_generator, as_rows
from zonoform.geometry.frame import TOLERANCE, rounding

if TYPE_CHECKING:
    from zonoform.geometry.box import Box


class Rebuilt:
    """A dataclass that is copied and unpickled through its constructor, so that its arrays stay read-only."""

    def __reduce__(self: Any) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, name) for name in self.__dataclass_fields__)


class ConvexSet(ABC):
    """A bounded convex set that is symmetric about its centre. Immutable.

    Attributes:
        center: Shape `(dimension,)`, read-only.
    """

    center: Floats

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dimension={self.dimension})"

    @property
    def dimension(self) -> int:
        """The number of axes of the space that holds the set. The set itself may be flat."""
        return len(self.center)

    def support(self, direction: ArrayLike) -> Floats:
        """The largest `direction @ x` over the set. The smallest is `-support(-direction)`.

        Args:
            direction: One vector `(dimension,)`, for one number, or rows `(n, dimension)`, for `(n,)`.

        Returns:
            `max(direction @ x)` for each direction.
        """
        rows, shaped = as_rows(direction, "direction", self.dimension)
        reach: Floats = (rows @ self.center + self._half_widths(rows))[shaped]
        return reach

    def contains(self, point: ArrayLike) -> Bools:
        """Whether a point is in the set, boundary included.

        The tolerance is 1e-9 of the set's own extent, whatever the units of each axis, plus the rounding error of
        the coordinates.

        Args:
            point: One vector `(dimension,)`, for one answer, or rows `(n, dimension)`, for `(n,)`.

        Returns:
            True for each point that the set holds.
        """
        rows, shaped = as_rows(point, "point", self.dimension)
        offsets, radius = rows - self.center, self._radius()
        slack = rounding(self.center, radius)
        inside = np.asarray((np.abs(offsets) <= radius * (1 + TOLERANCE) + slack).all(axis=1))
        if inside.any():
            inside[inside] = self._holds(offsets[inside], slack)
        answer: Bools = inside[shaped]
        return answer

    def bounding_box(self) -> Box:
        """The smallest box along the axes that holds the set.

        Returns:
            A `Box` with the same centre, whose `lower` and `upper` are the range of each coordinate.
        """
        from zonoform.geometry.box import Box

        return Box(self.center, self._radius())

    def project(self, axes: ArrayLike) -> Self:
        """The shadow of the set on some of its axes.

        Args:
            axes: Distinct axes, in the order wanted. Negative ones count from the end.

        Returns:
            `{x[axes]}`: a set of the same kind in `len(axes)` dimensions.
        """
        chosen = np.atleast_1d(axes)
        size = self.dimension
        if chosen.ndim != 1 or chosen.dtype.kind not in "iu" or not chosen.size:
            raise InputError(f"axes must be one or more whole numbers, such as [0, 1], got {axes!r}.")
        if chosen.min() < -size or chosen.max() >= size:
            raise InputError(f"axes must lie between {-size} and {size - 1} for this set, got {axes!r}.")
        chosen = chosen.astype(np.intp) % size
        if len(np.unique(chosen)) < len(chosen):
            raise InputError(f"axes must be distinct, got {axes!r}. To repeat an axis, use linear_map.")
        return self._project(chosen)

    def sample(self, count: int, random_state: Seed = None) -> Floats:
        """Random members.

        They are uniform over a box or an ellipsoid. For a zonotope it is the coefficients of the generators that
        are uniform, so with more generators than dimensions the points gather towards the centre.

        Args:
            count: How many.
            random_state: A seed or a NumPy generator. With None, each call gives other points.

        Returns:
            Shape `(count, dimension)`.
        """
        return self.center + self._draw(check_count("count", count, 0), as_generator(random_state))

    def volume(self) -> float:
        """The exact volume. In many dimensions it leaves the range of a float: use `log_volume`.

        Returns:
            The volume, 0 for a flat set.
        """
        with np.errstate(over="ignore", under="ignore"):
            return float(np.exp(self.log_volume()))

    @abstractmethod
    def log_volume(self) -> float:
        """The natural logarithm of the exact volume.

        Returns:
            `log(volume)`, `-inf` for a flat set.
        """

    @abstractmethod
    def linear_map(self, matrix: ArrayLike) -> ConvexSet:
        """The exact image `{matrix @ x}` of the set.

        Args:
            matrix: Shape `(outputs, dimension)`, dense or SciPy sparse.

        Returns:
            A set in `outputs` dimensions: an ellipsoid from an ellipsoid, a zonotope from a box or a zonotope.
        """

    @abstractmethod
    def _half_widths(self, directions: Floats) -> Floats:
        """The support about the centre, for each row."""

    @abstractmethod
    def _radius(self) -> Floats:
        """The half-width along each axis."""

    @abstractmethod
    def _holds(self, offsets: Floats, slack: Floats) -> Bools:
        """Membership of offsets from the centre that lie in the bounding box and are known to `slack` on each axis."""

    @abstractmethod
    def _project(self, axes: Indices) -> Self:
        """The shadow on checked axes."""

    @abstractmethod
    def _draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Random offsets from the centre."""

    def _as_map(self, matrix: Any) -> Any:
        if hasattr(matrix, "tocsr"):
            from scipy.sparse import csr_array

            matrix = csr_array(matrix)
            as_floats(matrix.data, "matrix")
        else:
            matrix = as_floats(matrix, "matrix")
        if matrix.ndim != 2 or matrix.shape[1] != self.dimension or matrix.shape[0] == 0:
            raise InputError(f"matrix must have shape (outputs, {self.dimension}), got shape {matrix.shape}.")
        return matrix

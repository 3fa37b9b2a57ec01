"""Nested families: one set, shrunk towards or grown from a core (Gray et al. 2025, Proposition 1)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, final

import numpy as np
from numpy.typing import ArrayLike

from zonoform._types import Floats
from zonoform.errors import InputError
from zonoform.geometry.base import ConvexSet
from zonoform.geometry.box import Box
from zonoform.geometry.checks import as_count, as_number, as_rows, as_vector
from zonoform.geometry.frame import TOLERANCE, rounding
from zonoform.geometry.zonotope import Zonotope

SetT = TypeVar("SetT", bound=ConvexSet)


class NestedFamily(ABC, Generic[SetT]):
    """The sets `core + t * (base - core)` for `t >= 0`, each inside the next. Immutable.

    Attributes:
        core: The one point that all the sets hold, shape `(dimension,)`.
    """

    core: Floats

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.core)

    def scaled(self, t: float) -> SetT:
        """The set of all points with a score of at most `t`: the core at 0, the base set at 1, larger beyond."""
        return self._scaled(as_number(t, "t", least=0))

    def at(self, membership: float) -> SetT:
        """The set of all points with at least this membership: the base set at 0, the core at 1, larger below 0."""
        return self._scaled(1 - as_number(membership, "membership", most=1))

    def score(self, points: ArrayLike) -> Floats:
        """The least `t` for which `scaled(t)` holds each point. It is `inf` off the span of a flat set.

        Args:
            points: One vector `(dimension,)`, for one number, or rows `(n, dimension)`, for `(n,)`.
        """
        rows, shaped = as_rows(points, "points", self.dimension)
        scores: Floats = self._scores(rows)[shaped]
        return scores

    def membership(self, points: ArrayLike, grid: int | None = None) -> Floats:
        """`1 - score`: 1 at the core, 0 on the boundary of the base set, negative outside it.

        Args:
            points: One vector or a batch of rows.
            grid: Round down to `numpy.linspace(0, 1, grid)`, continued below 0 in equal steps. The result is
                lower than the exact one by at most `1 / (grid - 1)`, so sets calibrated on it are no smaller.
        """
        if grid is None:
            return 1 - self.score(points)
        return 1 - round_up(self.score(points), grid)

    @abstractmethod
    def _scaled(self, t: float) -> SetT:
        """The set at a checked factor."""

    @abstractmethod
    def _scores(self, rows: Floats) -> Floats:
        """The scores of checked rows."""


@final
@dataclass(frozen=True, eq=False, init=False)
class NestedZonotopes(NestedFamily[Zonotope]):
    """The zonotopes with centre `core + t * (center - core)` and generators `t * generators`.

    With facets `a @ x <= b`, the score of `x` is `max(a @ (x - core) / (b - a @ core))`. Where the facets are too
    many to list, each point costs one linear program.

    Args:
        zonotope: The base set.
        core: A point strictly inside it (within its span, if it is flat). The default is its centre.

    Examples:
        >>> family = NestedZonotopes(Zonotope([0, 0], [[2, 0], [0, 1]]), core=[1, 0])
        >>> family.score([[1, 0.5], [-2, 0], [4, 0]]).round(9)
        array([0.5, 1. , 3. ])
    """

    zonotope: Zonotope
    core: Floats

    def __init__(self, zonotope: Zonotope, core: ArrayLike | None = None) -> None:
        object.__setattr__(self, "zonotope", zonotope)
        object.__setattr__(self, "core", _checked_core(zonotope, Zonotope, core))
        if core is not None:
            _check_inside(NestedZonotopes(zonotope).score(self.core))

    def __reduce__(self) -> tuple[Any, ...]:
        return NestedZonotopes, (self.zonotope, self.core)

    def _scaled(self, t: float) -> Zonotope:
        return Zonotope(self.core + t * (self.zonotope.center - self.core), t * self.zonotope.generators)

    def _scores(self, rows: Floats) -> Floats:
        base = self.zonotope
        spanned = base._round.frame.spans(rows - base.center, rounding(base.center, base._radius()))
        scores = np.full(len(rows), np.inf)
        scores[spanned] = base._round.scores(rows[spanned] - self.core, self.core - base.center)
        return scores


@final
@dataclass(frozen=True, eq=False, init=False)
class NestedBoxes(NestedFamily[Box]):
    """The boxes with centre `core + t * (center - core)` and radius `t * radius`. A score costs O(dimension).

    Args:
        box: The base set.
        core: A point strictly inside it on every axis that has a width. The default is its centre.
    """

    box: Box
    core: Floats

    def __init__(self, box: Box, core: ArrayLike | None = None) -> None:
        object.__setattr__(self, "box", box)
        object.__setattr__(self, "core", _checked_core(box, Box, core))
        if core is not None:
            _check_inside(NestedBoxes(box).score(self.core))

    def __reduce__(self) -> tuple[Any, ...]:
        return NestedBoxes, (self.box, self.core)

    def _scaled(self, t: float) -> Box:
        return Box(self.core + t * (self.box.center - self.core), t * self.box.radius)

    def _scores(self, rows: Floats) -> Floats:
        center, radius = self.box.center, self.box.radius
        wide = radius > 0
        offsets = (rows - self.core)[:, wide]
        room = radius[wide] + np.sign(offsets) * (center - self.core)[wide]
        strays = np.abs(rows[:, ~wide] - center[~wide]) > rounding(center, radius)[~wide]
        return np.where(strays.any(axis=1), np.inf, (np.abs(offsets) / room).max(axis=1, initial=0.0))


def round_up(scores: Floats, grid: int) -> Floats:
    """Scores raised to the next multiple of `1 / (grid - 1)`."""
    steps = as_count(grid, "grid", 2) - 1
    raised: Floats = np.maximum(np.ceil(scores * steps) / steps, scores)
    return raised


def _checked_core(base: object, kind: type[ConvexSet], core: ArrayLike | None) -> Floats:
    if not isinstance(base, kind):
        raise InputError(f"This family needs a {kind.__name__} as its base set, got {type(base).__name__}.")
    return base.center if core is None else as_vector(core, "core", base.dimension)


def _check_inside(score: Floats) -> None:
    if score >= 1 - TOLERANCE:
        place = "on its boundary" if score <= 1 + TOLERANCE else "outside it"
        raise InputError(
            f"core must lie strictly inside the set, but it lies {place}. "
            "Move it towards the centre, for example with zonoform.geometry.depth.strictly_inside."
        )

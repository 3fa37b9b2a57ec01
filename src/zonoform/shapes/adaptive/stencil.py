"""The part of the error that is one linear filter of the prediction everywhere: a gain, a lag or too much smoothing.

Every cell of every sample teaches the same few coefficients, so this works where no two samples are alike.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Final

import numpy as np

from zonoform._types import Bools, Floats, Indices
from zonoform.fields.grid import Grid
from zonoform.stored import Stored

_SHIFTS: Final = (-3, -2, -1, 1, 2, 3)
_MOST_AXES: Final = 3
# A filter must shrink the errors to this share to be kept.
_WORTHWHILE = 0.95


@dataclass(frozen=True, eq=False)
class Stencil(Stored, tag="stencil"):
    """The `coefficients` of a cell's own value, and of the differences to its neighbours along the last long axes."""

    grid: Grid
    coefficients: Floats

    def apply(self, values: Floats) -> Floats:
        """The filter of the `(b, cells)` values."""
        total = (self.coefficients[0] - self.coefficients[1:].sum()) * values
        for coefficient, cells in zip(self.coefficients[1:], self._neighbors, strict=True):
            total += coefficient * np.take(values, cells, axis=1)
        return np.asarray(total)

    @cached_property
    def _neighbors(self) -> list[Indices]:
        return list(_neighbors(self.grid))


def stencil_cells(grid: Grid, probes: Indices) -> Indices:
    """`(terms, probes)`: the probes, and then each of their neighbours."""
    return np.stack([probes, *(cells[probes] for cells in _neighbors(grid))])


def fit_stencil(
    grid: Grid, values: Floats, errors: Floats, runs: Indices | None = None
) -> tuple[Stencil | None, Floats]:
    """The filter, if it pays, and the errors that it leaves.

    Args:
        grid: Where the cells lie.
        values: The centred predictions at `stencil_cells`, `(samples, terms, probes)`.
        errors: The centred errors at the probes, `(samples, probes)`.
        runs: The run of each sample, if some share one.
    """
    terms = values - values[:, :1] * (np.arange(values.shape[1]) > 0)[:, None]
    # Each sample counts about the same, however large its errors.
    weights = 1 / (np.abs(errors).mean(axis=1) + 0.1 * np.abs(errors).mean() + 1e-30)
    grams = weights[:, None, None] * (terms @ terms.transpose(0, 2, 1))
    moments = weights[:, None] * (terms @ errors[:, :, None])[:, :, 0]

    def solve(rows: Bools | slice) -> Floats:
        gram = grams[rows].sum(axis=0)
        # Neighbouring differences of a smooth field are nearly collinear.
        ridge = 1e-7 * np.diag(gram) + 1e-14 * np.trace(gram) + 1e-200
        return np.asarray(np.linalg.solve(gram + np.diag(ridge), moments[rows].sum(axis=0)))

    odd = (np.arange(len(errors)) if runs is None else runs) % 2 == 1
    halves = [~odd, odd]
    left = sum(np.abs(errors[one] - solve(other) @ terms[one]).sum() for one, other in (halves, halves[::-1]))
    if not left < (_WORTHWHILE - 1 / len(errors)) * np.abs(errors).sum():
        return None, errors
    coefficients = solve(slice(None))
    return Stencil(grid, coefficients), errors - coefficients @ terms


def _neighbors(grid: Grid) -> Iterator[Indices]:
    """For each axis and shift, the neighbour of every cell in use; the cell itself where it has none."""
    numbers = grid.expand(np.arange(grid.cells, dtype=float))
    long_axes = [grid.spatial_axes(shape)[::-1] if grid.points is None else () for shape in grid.shapes]
    for rank in range(min(_MOST_AXES, max(map(len, long_axes)))):
        for shift in _SHIFTS:
            moved = numbers.copy()
            for (run, shape), axes in zip(grid.runs(), long_axes, strict=True):
                if rank < len(axes):
                    places = np.arange(shape[axes[rank]]) + shift
                    moved[run] = numbers[run].reshape(shape).take(places, axes[rank], mode="clip").ravel()
            yield grid.select(np.where(np.isnan(moved), numbers, moved)).astype(np.intp)

"""Coordinates in which a set is round and of unit size, so that one tolerance suits every scale."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from zonoform._types import Bools, Floats

TOLERANCE = 1e-9
# Directions thinner than this, once every axis has unit extent, are rounding noise. It lies far enough below
# TOLERANCE that ignoring them never rejects a member.
FLAT = 1e-13
EPSILON = float(np.finfo(np.float64).eps)


def rounding(center: Floats, radius: Floats) -> Floats:
    """How far rounding may have moved a computed member of a set, on each axis."""
    return np.asarray(EPSILON * (4 * np.abs(center) + 16 * radius))


@dataclass(frozen=True, eq=False)
class Frame:
    """The span of a matrix's columns: `matrix = diag(scale) @ basis @ diag(spread) @ (orthonormal rows)`.

    Attributes:
        scale: `(dimension,)`, the length of each row; 0 on axes along which the set does not extend.
        basis: `(dimension, rank)`, orthonormal columns.
        spread: `(rank,)`, positive.
    """

    scale: Floats
    basis: Floats
    spread: Floats

    @classmethod
    def of(cls, matrix: Floats) -> Self:
        """The frame of the columns of `matrix`."""
        scale = row_lengths(matrix)
        moving = scale > 0
        if not moving.any():
            return cls(scale, np.zeros((len(matrix), 0)), np.zeros(0))
        left, spread, _ = np.linalg.svd(matrix[moving] / scale[moving, None], full_matrices=False)
        rank = np.count_nonzero(spread > FLAT * spread[0])
        basis = np.zeros((len(matrix), rank))
        basis[moving] = left[:, :rank]
        return cls(scale, basis, spread[:rank])

    @property
    def rank(self) -> int:
        """The dimension of the span."""
        return len(self.spread)

    @property
    def whitener(self) -> Floats:
        """`(rank, dimension)`: from offsets to round coordinates."""
        return (self.basis / self._divisor[:, None] / self.spread).T

    @property
    def restorer(self) -> Floats:
        """`(dimension, rank)`: from round coordinates to offsets."""
        return self.scale[:, None] * self.basis * self.spread

    @property
    def _divisor(self) -> Floats:
        return np.where(self.scale > 0, self.scale, 1.0)

    def log_determinant(self) -> float:
        """The log of the factor from volumes in round coordinates to true volumes."""
        if self.rank < len(self.scale):
            return -np.inf
        return float(np.log(self.scale).sum() + np.log(self.spread).sum())

    def spans(self, offsets: Floats, slack: Floats) -> Bools:
        """Which rows lie in the span, if each axis may be off by `slack`."""
        if self.rank == len(self.scale):
            return np.ones(len(offsets), dtype=bool)
        moving = self.scale > 0
        scaled, blur = offsets / self._divisor, slack / self._divisor
        residual = scaled - (scaled @ self.basis) @ self.basis.T
        size = np.abs(scaled[:, moving]).max(axis=1, initial=1.0, keepdims=True)
        leak = np.abs(self.basis) @ (blur @ np.abs(self.basis))
        return np.asarray((np.abs(residual) <= TOLERANCE * size * moving + blur + leak).all(axis=1))

    def complement(self) -> Floats:
        """`(dimension - rank, dimension)`: independent rows that are orthogonal to the span."""
        moving = self.scale > 0
        across = np.linalg.qr(self.basis[moving], mode="complete").Q[:, self.rank :].T
        rows = np.zeros((len(self.scale) - self.rank, len(self.scale)))
        rows[: len(across), moving] = across / self.scale[moving]
        rows[np.arange(len(across), len(rows)), np.flatnonzero(~moving)] = 1.0
        return rows


def row_lengths(matrix: Floats) -> Floats:
    """The Euclidean length of each row, without squares that overflow or vanish."""
    peak = np.abs(matrix).max(axis=1, initial=0.0)
    return np.asarray(peak * np.linalg.norm(matrix / np.where(peak > 0, peak, 1.0)[:, None], axis=1))

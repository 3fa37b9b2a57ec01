"""Ridge regression among the fit samples, with leave-one-out residuals in closed form.

With the hat matrix `H` and `A = I - H`, the residual of sample `i`, left out, is `(A y)_i / A_ii`. Those of a run that
is left out are `inverse(A[run, run]) @ (A y)[run]`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zonoform._types import Floats, Indices


@dataclass(frozen=True, eq=False)
class Smoother:
    """On the eigenvectors `vectors` of a kernel matrix, with the eigenvalues `values`. Its table is `lift.T @ y`.

    With `runs`, it needs every eigenvector, and a sample is left out together with all of its run.
    """

    values: Floats
    vectors: Floats
    ridge: float = 1.0
    runs: Indices | None = None

    @classmethod
    def of(cls, matrix: Floats, runs: Indices | None) -> "Smoother":
        """On every eigenvector, largest first."""
        values, vectors = np.linalg.eigh(matrix)
        return cls(np.maximum(values[::-1], 0), np.ascontiguousarray(vectors[:, ::-1]), runs=runs)

    def leading(self, count: int) -> "Smoother":
        """On the first `count` eigenvectors only."""
        if self.runs is not None or count >= len(self.values):
            return self
        return replace(self, values=self.values[:count], vectors=np.ascontiguousarray(self.vectors[:, :count]))

    def settled(self) -> "Smoother":
        """The same, in the form that is cheapest for many targets and one ridge."""
        return SolvedSmoother(self.values, self.vectors, self.ridge, self.runs) if self._complete else self

    @property
    def lift(self) -> Floats:
        """`(samples, rows of the table)`."""
        return self.vectors

    @property
    def mixing(self) -> Floats | None:
        """From a new sample's row of the kernel to its weights on the table, unless they are that row itself."""
        return self.vectors / (self.values + self.ridge)

    def left_out(self, places: Indices | slice, targets: Floats, table: Floats) -> Floats:
        """The leave-one-out residuals of the samples `places`, from their rows of `y`."""
        if self.runs is not None:
            return np.asarray(self._without_runs[places] @ table)
        vectors = self.vectors[places]
        if self._complete:
            # `y - H y` would cancel when the ridge is small.
            return np.asarray(vectors @ (self._left[:, None] * table) / (np.square(vectors) @ self._left)[:, None])
        rows = vectors * (1 - self._left)
        return np.asarray(
            (targets - rows @ table) / np.maximum(1 - np.einsum("ij,ij->i", rows, vectors), 1e-9)[:, None]
        )

    def coupling(self) -> Floats:
        """A multiple of the matrix `A`."""
        root = self.vectors * np.sqrt(self._left if self._complete else 1 - self._left)
        return np.asarray(root @ root.T if self._complete else np.eye(len(root)) - root @ root.T)

    @cached_property
    def _without_runs(self) -> Floats:
        assert self.runs is not None
        rows = self.vectors * self._left
        for run in np.unique(self.runs):
            own = np.flatnonzero(self.runs == run)
            rows[own] = np.linalg.solve(rows[own] @ self.vectors[own].T, rows[own])
        return rows

    @property
    def _left(self) -> Floats:
        return self.ridge / (self.values + self.ridge)

    @property
    def _complete(self) -> bool:
        return len(self.values) == len(self.vectors)


@dataclass(frozen=True, eq=False)
class SolvedSmoother(Smoother):
    """On every eigenvector. Its table is `A y / ridge`, so that neither a residual nor a new sample needs a product."""

    @cached_property
    def lift(self) -> Floats:
        return super().coupling() / self.ridge

    @property
    def mixing(self) -> None:
        return None

    def left_out(self, places: Indices | slice, targets: Floats, table: Floats) -> Floats:
        if self.runs is not None:
            return super().left_out(places, targets, table)
        return np.asarray(table[places] / np.diagonal(self.lift)[places, None])

    def coupling(self) -> Floats:
        return self.lift

    @cached_property
    def _without_runs(self) -> Floats:
        assert self.runs is not None
        rows = np.zeros_like(self.lift)
        for run in np.unique(self.runs):
            block = np.ix_(*[self.runs == run] * 2)
            rows[block] = np.linalg.inv(self.lift[block])
        return rows

"""Prediction sets carried through a linear map."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from zonoform._types import Floats
from zonoform.blocks.scan import STACK
from zonoform.errors import InputError
from zonoform.fields.floats import to_array
from zonoform.geometry.zonotope import Zonotope
from zonoform.memory import require_memory
from zonoform.prediction.bounds import linear_bounder
from zonoform.prediction.functionals import Functional
from zonoform.prediction.limits import as_limit, check_order, verdicts
from zonoform.prediction.sets_base import SetsBase
from zonoform.shapes.enclosure import Matrix


class MappedSets(SetsBase):
    """The images of prediction sets under a linear map. Each holds the mapped truth if its set holds the truth.

    `PredictionSets.map` makes them. Results are `(samples, m)`, or `(samples,)` for one array of weights. A value that
    rests on a masked cell is NaN, and is left out of `check` and `zonotope`.
    """

    def __init__(self, sets: SetsBase, functional: Functional, matrix: Matrix) -> None:
        super().__init__(sets._calibration, sets._selection, sets.confidence_level, sets.reliability)
        self._functional, self._matrix = functional, matrix

    def __getitem__(self, index: Any) -> "MappedSets":
        some = copy.copy(self)
        some._selection = self._selection.take(index)
        return MappedSets(some, self._functional, self._matrix)

    def __repr__(self) -> str:
        return f"<MappedSets: {len(self)} x {self._functional.matrix.shape[0]} values. {self.promise}>"

    @property
    def center(self) -> Any:
        """The image of each set's centre."""
        return self._result(0)

    @property
    def lower(self) -> Any:
        """The lower bound of each value."""
        return self._result(1)

    @property
    def upper(self) -> Any:
        """The upper bound of each value."""
        return self._result(2)

    def map(self, weights: Any) -> "MappedSets":
        """A further map of the `m` values: a vector `(m,)`, or a dense or sparse matrix `(k, m)`."""
        from scipy import sparse

        domain, inner = self._calibration.domain, self._functional.matrix
        outer = weights if sparse.issparse(weights) else np.ma.filled(to_array(weights, "weights"), 0)
        valid = outer.dtype.kind in "biuf" and outer.ndim in (1, 2) and outer.shape[-1] == inner.shape[0]
        if not valid or not np.isfinite(abs(outer).sum()):
            raise InputError(f"weights must be finite and have {inner.shape[0]} columns, got the shape {outer.shape}.")
        product = sparse.csr_array(outer.reshape(-1, inner.shape[0]).astype(float)) @ inner
        functional = Functional(sparse.csr_array(product) if sparse.issparse(product) else product, outer.ndim == 1)
        return MappedSets(self, functional, functional.restricted(domain, "weights"))

    def check(self, lower: Any = None, upper: Any = None) -> Any:
        """As `PredictionSets.check`, with limits that are numbers or `(m,)` arrays."""
        known = self._functional.known_rows(self._calibration.domain.grid.keep)
        least, most = (
            as_limit(default if limit is None else limit, known.shape, name, known)
            for limit, default, name in ((lower, -np.inf, "lower"), (upper, np.inf, "upper"))
        )
        check_order(least, most)
        return self._selection.per_sample(verdicts(self._bounds[1], self._bounds[2], least, most))

    def zonotope(self) -> Zonotope:
        """A zonotope around the image of one sample's set. Unlike the bounds, it shows how the values co-vary."""
        return self._zonotope(self._matrix)

    def _result(self, item: int) -> Any:
        keep = self._calibration.domain.grid.keep
        return self._selection.per_sample(self._functional.expand(self._bounds[item], keep))

    @cached_property
    def _bounds(self) -> tuple[Floats, ...]:
        shape, rows = self._calibration.shape, self._matrix.shape[0]
        if not len(self):
            return (np.empty((0, rows)),) * 3
        require_memory(
            6 * len(self) * rows, f"Bounding {rows:,} values of {len(self):,} samples", "Take fewer samples."
        )
        bounds = linear_bounder(shape, self._matrix, self.threshold)
        return self._selection.samples().scan("Bounding", lambda batch: bounds(shape.place(batch), batch), [STACK] * 3)

"""The predictions that a prediction set was asked for, or some of them, and the way back to the user's arrays."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from zonoform._types import Array, Floats, Indices
from zonoform.blocks.domain import Domain
from zonoform.blocks.samples import Samples, Source
from zonoform.errors import InputError
from zonoform.fields.rows import Rows, match_samples


@dataclass(frozen=True, eq=False)
class _Copy:
    """Rows that the user can no longer change."""

    values: Floats
    dask = None
    in_memory = True

    def read(self, index: Array | slice) -> Floats:
        return self.values[index]


@dataclass(frozen=True, eq=False)
class _Picked:
    """The rows `index` of a source."""

    source: Source
    index: Indices

    @cached_property
    def dask(self) -> Any:
        return None if self.source.dask is None else self.source.dask[self.index]

    @property
    def in_memory(self) -> bool:
        return self.source.in_memory

    def read(self, index: Array | slice) -> Floats:
        return self.source.read(self.index[index])


@dataclass(frozen=True, eq=False)
class Selection:
    """Some samples of the user's predictions.

    Attributes:
        prediction: The rows of all of them, which know the user's labels.
        index: Which were selected, or None for all.
        single: Whether one was selected by number, so that results have no sample axis.
    """

    domain: Domain
    sources: Mapping[str, Source]
    prediction: Rows
    block_mb: float
    index: Indices | None = None
    single: bool = False

    @classmethod
    def of(cls, domain: Domain, sources: Mapping[str, Rows], block_mb: float) -> "Selection":
        """All samples. What is in memory is copied, since sets are worked out later, and checked at once."""
        held: dict[str, Source] = {
            name: _Copy(np.array(rows.read(slice(None)))) if rows.in_memory else rows for name, rows in sources.items()
        }
        selection = cls(domain, held, sources["y_pred"], block_mb)
        if all(rows.in_memory for rows in sources.values()):
            selection.samples().stack("Checking the predictions", lambda batch: batch.rows)
        return selection

    def __len__(self) -> int:
        return len(self.prediction if self.index is None else self.index)

    def take(self, index: Any) -> "Selection":
        """The samples `index` of these: a number, a slice, numbers or a mask."""
        if self.single:
            raise IndexError("This is the set of one sample, and has no sample axis to index.")
        every = np.arange(len(self)) if self.index is None else self.index
        if isinstance(index, tuple) or np.ndim(places := every[index]) > 1:
            raise IndexError("Sets are indexed by sample alone. To pick cells, index lower or upper, or use map.")
        return replace(self, index=np.atleast_1d(places), single=np.ndim(places) == 0)

    def with_truths(self, y_true: Any) -> Samples:
        """The selected samples and their true fields."""
        if y_true is None:
            raise InputError("y_true is None. Pass the fields to test, shaped like the predictions.")
        return self.samples(y_true)

    def samples(self, y_true: Any = None) -> Samples:
        """The selected samples, with their true fields if given."""
        sources = {name: s if self.index is None else _Picked(s, self.index) for name, s in self.sources.items()}
        if y_true is not None:
            reference = copy.copy(self.prediction)
            if self.index is not None:
                reference.shape = (len(self), reference.shape[1])
                reference.labels = None if reference.labels is None else reference.labels[self.index]
            truth = self.domain.layout.rows(self._with_sample_axis(y_true) if self.single else y_true, "y_true")
            sources["y_true"] = match_samples(reference, truth)
        return self.domain.samples(sources, np.arange(len(self)), self.block_mb)

    def wrap(self, flat: Any) -> Any:
        """Flat fields of the selected samples, in the kind and with the labels of the user's predictions."""
        return self.prediction.wrap(flat, int(self.index[0]) if self.single and self.index is not None else self.index)

    def per_sample(self, values: Array) -> Any:
        """`values`, without the sample axis if one sample was selected by number."""
        return values[0] if self.single else values

    @cached_property
    def reordered(self) -> bool:
        """Whether the user's predictions hold their cells in another order than the fit samples did."""
        if not self.domain.layout.labelled:
            return False
        numbers = self.prediction.wrap_plain(np.arange(self.domain.grid.all_cells, dtype=float)[None])
        parts = numbers.values() if isinstance(numbers, dict) else [numbers]
        return any((np.diff(part.real.ravel()) != 1).any() for part in parts)

    def _with_sample_axis(self, field: Any, name: str | None = None) -> Any:
        if hasattr(field, "expand_dims") and hasattr(field, "coords"):
            dim = self.prediction.sample_dim or "sample"
            return field if dim in field.dims else field.expand_dims(dim)
        if isinstance(field, Mapping):
            return {name: self._with_sample_axis(part, name) for name, part in field.items()}
        if hasattr(field, "to_frame"):
            return field.to_frame().T
        if not hasattr(field, "ndim"):
            field = np.asarray(field)
        segments = self.domain.layout.segments
        shape = next((s.shape for s in segments if s.name in (name, f"{name}.real")), segments[0].shape)
        return field[None] if field.ndim <= len(shape) else field

"""Coverage and width along a field's own axis of time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from zonoform._types import Bools, Floats, Indices
from zonoform.blocks.domain import Domain
from zonoform.calibration.runs import label_text
from zonoform.evaluation.breakdown import Outcomes
from zonoform.fields.description import axis_labels
from zonoform.prediction.batch_sets import BatchSets

_NAMES = ("lead", "lead_time", "leadtime", "step", "steps", "horizon", "prediction_timedelta", "time", "t")


@dataclass(frozen=True, eq=False)
class LeadAxis:
    """An axis that is named like time.

    Attributes:
        steps: Its coordinates as plain values, or 1, 2, 3, ... Those that a mask leaves no cell of are left out.
        cells: The cells in use that lie along it, ordered by step.
        starts: Where each step begins in `cells`.
    """

    name: str
    steps: list[Any]
    cells: Indices
    starts: Indices

    @classmethod
    def of(cls, domain: Domain) -> "LeadAxis | None":
        """The first such axis of the field, if it has one."""
        segments = domain.layout.segments
        dims = {dim.lower(): dim for segment in segments for dim in segment.dims or ()}
        if (name := next((dims[known] for known in _NAMES if known in dims), None)) is None:
            return None
        places = np.full(domain.grid.all_cells, -1, np.int32)
        for segment, (run, shape) in zip(segments, domain.grid.runs(), strict=True):
            if segment.dims and name in segment.dims:
                axis = segment.dims.index(name) - len(segment.dims)
                places[run].reshape(shape)[...] = np.indices(shape, sparse=True)[axis]
        places = domain.grid.select(places)
        cells = np.argsort(places, kind="stable")[np.count_nonzero(places < 0) :]
        present, starts = np.unique(places[cells], return_index=True)
        labels = axis_labels(domain.layout.coordinates, name)
        values = present + 1 if labels is None else labels[present]
        steps = values.tolist() if values.dtype.kind in "iuf" else list(map(label_text, values))
        return cls(name, steps, cells, starts) if len(present) > 1 else None

    def measure(self, sets: BatchSets) -> tuple[Bools, Floats]:
        """For each sample and step: whether all observed cells are within their bounds, and their mean width."""
        batch, (lower, upper) = sets.batch, sets.region.bounds(sets.thresholds)
        slack = sets.slack((lower, upper), np.abs(batch.prediction, dtype=float), 16)
        outside = (batch.errors < lower - slack) | (batch.errors > upper + slack)
        if batch.observed is not None:
            outside &= batch.observed
        missed = np.logical_or.reduceat(outside[:, self.cells], self.starts, axis=1)
        sums = np.add.reduceat(sets.widths[:, self.cells], self.starts, axis=1)
        return ~missed, sums / np.diff(self.starts, append=len(self.cells))

    def rows(self, held: Bools, widths: Floats, runs: Indices) -> list[dict[str, Any]]:
        """The figures of each step, from what `measure` gave."""
        return [
            {"step": step, **Outcomes(held[:, k], widths[:, k], runs).summary()} for k, step in enumerate(self.steps)
        ]

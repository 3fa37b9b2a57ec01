"""What prediction sets and their linear images share: the promise, and passes over their samples."""

from collections.abc import Callable
from typing import Any

import numpy as np

from zonoform._types import Array
from zonoform.blocks.batch import Batch
from zonoform.blocks.scan import STACK
from zonoform.errors import InputError
from zonoform.geometry.zonotope import Zonotope
from zonoform.prediction.bounds import as_zonotope, zonotope_arrays
from zonoform.prediction.predictor import Predictor
from zonoform.prediction.selection import Selection
from zonoform.shapes.enclosure import Matrix


class SetsBase:
    """Sets for some samples at one confidence level."""

    def __init__(
        self, calibration: Predictor, selection: Selection, confidence_level: float, reliability: float | None
    ) -> None:
        self._threshold = calibration.threshold(confidence_level, reliability)
        self._calibration, self._selection = calibration, selection
        self._confidence_level, self._reliability = confidence_level, reliability

    def __len__(self) -> int:
        return len(self._selection)

    def __contains__(self, field: object) -> bool:
        raise TypeError("`in` would compare with each set. To test whether fields are in their sets, call contains.")

    @property
    def confidence_level(self) -> float:
        """The least probability that a set holds its truth."""
        return self._confidence_level

    @property
    def reliability(self) -> float | None:
        """The probability that this calibration set keeps the promise, or None if the average one does."""
        return self._reliability

    @property
    def threshold(self) -> float:
        """The largest score that a member has."""
        return self._threshold

    @property
    def cell_fraction(self) -> float | None:
        """The fraction of its cells that a member keeps within the bounds, or None if it is the whole field."""
        return self._calibration.shape.cell_fraction

    @property
    def promise(self) -> str:
        """The guarantee in a sentence."""
        what = "The whole field is in its set"
        if self.cell_fraction is not None:
            what = f"At least {_percent(self.cell_fraction)} of a field's cells, not the whole field, are within bounds"
        elif self._calibration.domain.stand_ins is not None:
            what = "All observed cells of a field are within their bounds"
        sure = "" if self.reliability is None else f", for {_percent(self.reliability)} of calibration sets"
        return f"{what} with probability at least {_percent(self.confidence_level)}{sure}."

    def _require_whole_field(self, subject: str) -> None:
        if self.cell_fraction is not None:
            raise InputError(
                f"With cell_fraction={self.cell_fraction} any one cell may be outside its bounds, so nothing follows "
                f"for {subject}. Fit without cell_fraction."
            )

    def _per_sample(self, stage: str, step: Callable[[Batch], Array]) -> Any:
        if not len(self):
            return np.empty(0)
        return self._selection.per_sample(np.array(self._selection.samples().stack(stage, step)))

    def _zonotope(self, matrix: Matrix | None) -> Zonotope:
        if len(self) != 1:
            raise InputError(f"A zonotope is the set of one sample, and here are {len(self)}. Pick one: sets[0].")
        shape, threshold = self._calibration.shape, self.threshold

        def step(batch: Batch) -> tuple[Array, Array]:
            if batch.observed is not None:
                raise InputError("This prediction has missing cells, where its set has no bounds. Fill them in.")
            return zonotope_arrays(shape, shape.place(batch), batch, threshold, matrix)

        return as_zonotope(*self._selection.samples().scan("Building the zonotope", step, [STACK, STACK]))


def _percent(share: float) -> str:
    return f"{100 * float(share):.6g}%"

"""What plots and the report read from prediction sets. No other file of this package looks inside them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from zonoform._types import Array, Bools, Floats
from zonoform.blocks.batch import Batch
from zonoform.blocks.domain import Domain
from zonoform.blocks.samples import Samples
from zonoform.blocks.scan import STACK
from zonoform.calibration.ranks import samples_needed
from zonoform.checks import exact_level
from zonoform.errors import InputError
from zonoform.prediction.bounds import cell_bounds
from zonoform.prediction.functionals import Functional, Quantity
from zonoform.prediction.prediction_sets import PredictionSets
from zonoform.prediction.predictor import Predictor
from zonoform.shapes.base import score_batch


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One sample as flat fields with NaN in masked cells. `lower` and `upper` have a row for each of `levels`."""

    levels: tuple[float, ...]
    prediction: Floats
    center: Floats
    lower: Floats
    upper: Floats
    truth: Floats | None
    inside: tuple[bool, ...] | None

    @cached_property
    def outside(self) -> Bools:
        """For each level, the cells where the truth is known to pass its bounds."""
        truth = self.center if self.truth is None else self.truth
        return (truth < self.lower) | (truth > self.upper)


@dataclass(frozen=True)
class Cell(Quantity):
    """The value at one place of the flat field, whatever the order of the cells in the user's arrays."""

    index: int

    def functional(self, domain: Domain, name: str) -> Functional:
        from scipy import sparse

        return Functional(sparse.csr_array(([1.0], ([0], [self.index])), shape=(1, domain.grid.all_cells)), True)

    @property
    def by_position(self) -> bool:
        return False


def calibration_of(sets: PredictionSets) -> Predictor:
    """The shape, the scores and the layout behind `sets`."""
    if not isinstance(sets, PredictionSets):
        raise InputError(f"Prediction sets are needed, got {type(sets).__name__}. Pass model.predict_set(y_pred).")
    return sets._calibration


def samples_of(sets: PredictionSets, y_true: Any = None) -> Samples:
    """The samples of `sets` for blockwise passes, with their truths if given."""
    return sets._selection.samples(y_true)


def sample_labels(sets: PredictionSets) -> Array | None:
    """The user's own labels of the samples, if they have any."""
    labels, index = sets._selection.prediction.labels, sets._selection.index
    return labels if labels is None or index is None else labels[index]


def linear_matrix(sets: PredictionSets, weights: Any) -> Any:
    """The matrix, over the cells in use, of anything that `sets.map` takes."""
    return sets.map(weights)._matrix


def quantity_bounds(sets: PredictionSets, name: str) -> tuple[Any, Floats, Floats]:
    """The matrix of a declared quantity over the cells in use, and the bounds `(samples, m)` of its rows."""
    mapped = sets.map(name)
    return mapped._matrix, mapped._bounds[1], mapped._bounds[2]


def offered_levels(sets: PredictionSets, wanted: Iterable[float]) -> tuple[float, ...]:
    """The level of `sets`, and those of `wanted` that there are enough calibration samples for, in rising order."""
    count = len(calibration_of(sets).scores)
    usable = [level for level in wanted if samples_needed(level, sets.reliability) <= count]
    return ordered_levels([*usable, sets.confidence_level])


def ordered_levels(levels: Any) -> tuple[float, ...]:
    """Checked confidence levels, each once, in rising order."""
    found = sorted({float(exact_level(level)) for level in (levels if np.iterable(levels) else [levels])})
    if not found:
        raise InputError("levels is empty. Give one or more confidence levels, such as [0.5, 0.9], or leave it out.")
    return tuple(found)


def one_sample(samples: Samples, sample: int) -> Samples:
    """The sample at the position `sample`."""
    if isinstance(sample, bool) or not isinstance(sample, Integral) or not -len(samples) <= sample < len(samples):
        raise InputError(f"sample must be the position of one of these {len(samples)} sets, from 0, got {sample!r}.")
    return samples.subset(np.array([sample]))


def at_most(samples: Samples, count: int) -> Samples:
    """`count` evenly spaced samples, or all."""
    return samples.subset(np.linspace(0, len(samples) - 1, min(count, len(samples))).round().astype(np.intp))


def snapshot(sets: PredictionSets, samples: Samples, sample: int, levels: Sequence[float]) -> Snapshot:
    """The sample at the position `sample` of `samples`, which are those of `sets`. Nothing else is read."""
    calibration = calibration_of(sets)
    shape, grid, has_truth = calibration.shape, calibration.domain.grid, "y_true" in samples.sources
    thresholds = [calibration.threshold(level, sets.reliability) for level in levels]

    def step(batch: Batch) -> tuple[Floats, Floats]:
        # A cell whose truth is missing still has bounds.
        region, blind = shape.place(batch), replace(batch, observed=None) if has_truth else batch
        fields = np.empty((2 + 2 * len(thresholds), grid.cells))
        for k, threshold in enumerate(thresholds):
            fields[[0, 2 + 2 * k, 3 + 2 * k]] = np.concatenate(cell_bounds(shape, region, blind, threshold))
        fields[1] = batch.prediction + batch.errors if has_truth else np.nan
        if batch.observed is not None:
            fields[1, ~batch.observed[0]] = np.nan
        return fields, score_batch(region, batch) if has_truth else np.zeros(1)

    chosen = one_sample(samples, sample)
    fields, score = chosen.scan("Drawing", step, [STACK, STACK])
    prediction = grid.expand(grid.select(np.asarray(chosen.sources["y_pred"].read(chosen.rows)[0], dtype=float)))
    fields = grid.expand(fields)
    fields[:, np.isnan(prediction)] = np.nan
    inside = tuple(bool(score[0] <= threshold) for threshold in thresholds) if has_truth else None
    return Snapshot(
        tuple(levels), prediction, fields[0], fields[2::2], fields[3::2], fields[1] if has_truth else None, inside
    )


def reach_ratio(truth: Floats, center: Floats, lower: Floats, upper: Floats) -> Floats:
    """The error about the centre over the half-width on its side: -1 at the lower bound and 1 at the upper."""
    error = truth - center
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(error == 0, 0.0, error / np.where(error > 0, upper - center, center - lower))

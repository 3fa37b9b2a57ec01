"""What the report measures on all samples and all cells, beyond an `Evaluation`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zonoform._types import Floats, Indices
from zonoform.blocks.scan import STACK
from zonoform.calibration.ranks import samples_needed
from zonoform.prediction.batch_sets import BatchSets, linear_bounder
from zonoform.prediction.lazy_sets import LazySets
from zonoform.prediction.prediction_sets import PredictionSets, linear_map
from zonoform.prediction.predictor import Predictor
from zonoform.report import messages, snapshots
from zonoform.shapes.cellwise.band import Band
from zonoform.shapes.statistics.moments import Moments

# With fewer, the band's standard deviations are so noisy that any method would look good beside it.
FEWEST_TO_FIT = 10


@dataclass(frozen=True, eq=False)
class MissStatistics:
    """One pass at the report's level. Arrays by cell are over the cells in use.

    Attributes:
        cells_outside: For each sample, how many cells pass their bounds.
        worst_cell: For each sample, the place in the flat field where the error is largest beside the half-width.
        worst_values: `(samples, 4)`: the truth, the two bounds and that ratio there.
        misses: For each cell, how many samples pass its bounds.
        width: For each cell, the mean of `upper - lower`.
        variation: For each cell, the standard deviation of the truth over the samples.
        seen: How many of the samples the model was fitted or calibrated on.
    """

    cells_outside: Indices
    worst_cell: Indices
    worst_values: Floats
    misses: Indices
    width: Floats
    variation: Floats
    seen: int


@dataclass(frozen=True, eq=False)
class PlainBand:
    """The width at each cell of a plain band with the same promise, and the samples that it was made from."""

    width: Floats
    fit_samples: int
    calibration_samples: int


def miss_statistics(tested: LazySets) -> MissStatistics:
    """Measure sets on their truths, block by block."""
    keep = tested.samples.grid.keep

    def step(sets: BatchSets) -> tuple[Any, ...]:
        batch, (center, lower, upper) = sets.batch, sets.cell_bounds(stand_ins=True)
        values = batch.prediction + batch.errors
        truth = values if batch.observed is None else np.where(batch.observed, values, center)
        outside, ratios = (truth < lower) | (truth > upper), np.abs(snapshots.reach_ratio(truth, center, lower, upper))
        worst, rows = ratios.argmax(axis=1), np.arange(len(batch))
        there = np.column_stack([field[rows, worst] for field in (truth, lower, upper, ratios)])
        by_cell = outside.sum(axis=0), (upper - lower).sum(axis=0), Moments.of(values, batch.observed)
        return outside.sum(axis=1), worst, there, batch.fingerprints, *by_cell

    merges = [STACK, STACK, STACK, STACK, np.add, np.add, Moments.merge]
    counts, worst, there, fingerprints, misses, width, moments = tested.scan("Locating the misses", step, merges)
    seen = sum(tested.predictor.seen(fingerprints).values())
    worst = worst if keep is None else np.flatnonzero(keep)[worst]
    # What is left of a constant after subtracting its mean is rounding, not variation.
    variation = np.where(moments.std > 1e-12 * np.abs(moments.mean), moments.std, 0.0)
    return MissStatistics(counts, worst, there, misses, width / len(tested), variation, min(seen, len(tested)))


def plain_band_needs(sets: LazySets) -> int:
    """The fewest samples that `plain_band` can work with."""
    return FEWEST_TO_FIT + samples_needed(sets.level.confidence_level, sets.level.reliability)


def plain_band(tested: LazySets) -> PlainBand | None:
    """`Band()` fitted on a random half of the samples and calibrated on the rest; None if they are too few."""
    if len(tested) < (needed := plain_band_needs(tested)):
        return None
    samples = replace(tested.samples, sources={name: tested.samples.sources[name] for name in ("y_pred", "y_true")})
    rng, count = np.random.default_rng(0), max(len(samples) // 2, needed - FEWEST_TO_FIT)
    held, fit = samples.split(min(count, len(samples) - FEWEST_TO_FIT), rng)
    method = Band(cell_fraction=tested.predictor.shape.cell_fraction)
    band = Predictor.fit(tested.predictor.domain, fit, method, {}, rng, held)
    width = LazySets.of(band, samples.subset(slice(1)).alone(), tested.level).stack("Measuring", lambda one: one.widths)
    return PlainBand(width[0], len(fit), len(held))


def statuses(tested: LazySets, shot: snapshots.Snapshot, place: int) -> list[str]:
    """For each level of `shot`, the sample at `place`: whether it is in its set, and if not, why."""
    assert shot.inside is not None
    counts, found = shot.outside.sum(axis=1), []
    for level, inside, count in zip(shot.levels, shot.inside, counts.tolist(), strict=True):
        own = tested.take([place]).at(level)
        missed = (name for name in tested.predictor.quantities if _misses(own, name, shot))
        found.append(messages.status(tested, inside, count, None if inside or count else next(missed, None)))
    return found


def _misses(own: LazySets, quantity: str, shot: snapshots.Snapshot) -> bool:
    assert shot.truth is not None
    matrix = linear_map(PredictionSets(own), quantity)[1]
    _, lower, upper = own.scan("Bounding", linear_bounder(own.predictor.shape, matrix), [STACK] * 3)
    values = matrix @ own.samples.grid.select(np.where(np.isnan(shot.truth), shot.center, shot.truth))
    return bool(((values < lower) | (values > upper)).any())

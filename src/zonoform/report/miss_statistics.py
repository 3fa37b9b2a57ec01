"""What the report measures on all samples and all cells, beyond an `Evaluation`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zonoform._types import Floats, Indices
from zonoform.blocks.batch import Batch
from zonoform.blocks.samples import Samples
from zonoform.blocks.scan import STACK
from zonoform.calibration.ranks import samples_needed
from zonoform.calibration.reuse import reused
from zonoform.prediction.bounds import cell_bounds
from zonoform.prediction.prediction_sets import PredictionSets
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


def miss_statistics(sets: PredictionSets, samples: Samples) -> MissStatistics:
    """Measure `sets` on their `samples`, block by block."""
    calibration, threshold = snapshots.calibration_of(sets), sets.threshold
    shape, keep = calibration.shape, calibration.domain.grid.keep

    def step(batch: Batch) -> tuple[Any, ...]:
        center, lower, upper = cell_bounds(shape, shape.place(batch), replace(batch, observed=None), threshold)
        values = batch.prediction + batch.errors
        truth = values if batch.observed is None else np.where(batch.observed, values, center)
        outside, ratios = (truth < lower) | (truth > upper), np.abs(snapshots.reach_ratio(truth, center, lower, upper))
        worst, rows = ratios.argmax(axis=1), np.arange(len(batch))
        there = np.column_stack([field[rows, worst] for field in (truth, lower, upper, ratios)])
        by_cell = outside.sum(axis=0), (upper - lower).sum(axis=0), Moments.of(values, batch.observed)
        return outside.sum(axis=1), worst, there, batch.fingerprints, *by_cell

    merges = [STACK, STACK, STACK, STACK, np.add, np.add, Moments.merge]
    counts, worst, there, fingerprints, misses, width, moments = samples.scan("Locating the misses", step, merges)
    seen = reused(calibration.fit_fingerprints, fingerprints) + reused(
        calibration.calibration_fingerprints, fingerprints
    )
    worst = worst if keep is None else np.flatnonzero(keep)[worst]
    # What is left of a constant after subtracting its mean is rounding, not variation.
    variation = np.where(moments.std > 1e-12 * np.abs(moments.mean), moments.std, 0.0)
    return MissStatistics(counts, worst, there, misses, width / len(samples), variation, min(seen, len(samples)))


def plain_band_needs(sets: PredictionSets) -> int:
    """The fewest samples that `plain_band` can work with."""
    return FEWEST_TO_FIT + samples_needed(sets.confidence_level, sets.reliability)


def plain_band(sets: PredictionSets, samples: Samples) -> PlainBand | None:
    """`Band()` fitted on a random half of `samples` and calibrated on the rest; None if they are too few."""
    if len(samples) < (needed := plain_band_needs(sets)):
        return None
    sources = {name: samples.sources[name] for name in ("y_pred", "y_true")}
    domain, rng = snapshots.calibration_of(sets).domain, np.random.default_rng(0)
    count = max(len(samples) // 2, needed - FEWEST_TO_FIT)
    held, fit = domain.samples(sources, samples.rows, samples.block_mb).split(
        min(count, len(samples) - FEWEST_TO_FIT), rng
    )
    shape, nothing = Band(cell_fraction=sets.cell_fraction).fit(fit, rng), np.empty(0)
    band = Predictor(domain, shape, {}, nothing, nothing, nothing).conformalized(held, check_reuse=False)
    return PlainBand(2 * band.threshold(sets.confidence_level, sets.reliability) * shape.scale, len(fit), len(held))


def statuses(sets: PredictionSets, shot: snapshots.Snapshot, place: int) -> list[str]:
    """For each level of `shot`, the sample at `place`: whether it is in its set, and if not, why."""
    assert shot.inside is not None
    counts, found = shot.outside.sum(axis=1), []
    for level, inside, count in zip(shot.levels, shot.inside, counts.tolist(), strict=True):
        own = sets[place].at(level)
        missed = (name for name in sets.quantities if _misses(own, name, shot))
        found.append(messages.status(sets, inside, count, None if inside or count else next(missed, None)))
    return found


def _misses(own: PredictionSets, quantity: str, shot: snapshots.Snapshot) -> bool:
    assert shot.truth is not None
    matrix, lower, upper = snapshots.quantity_bounds(own, quantity)
    truth = np.where(np.isnan(shot.truth), shot.center, shot.truth)
    values = matrix @ snapshots.calibration_of(own).domain.grid.select(truth)
    return bool(((values < lower) | (values > upper)).any())

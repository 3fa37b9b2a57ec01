"""How good a band is, judged by its scores and widths on held-out fit samples."""

import math
from collections.abc import Iterable

import numpy as np

from zonoform._types import Floats, Indices
from zonoform.shapes.base import typical_threshold

# The shares of the samples, the worst, whose scores count: so a band is judged at confidence 0.5 and 0.99 too.
ALL_LEVELS = np.array([0.5, 0.25, 0.12, 0.03])
# Coverage can be even at one level only. It is made so where most sets are asked for.
USUAL_LEVELS = np.array([0.2, 0.1, 0.05])
# A score beyond this many times the 90% quantile is that of a failed run, which no useful set would hold.
_HOPELESS = 300
_TOLERATED, _PENALTY = 2, 10


def losses(scores: Floats, widths: Floats, even_coverage: bool, tails: Floats = ALL_LEVELS) -> Floats:
    """For each sample, its part in the logarithm of the calibrated width. `widths` are those at one common threshold.

    With `even_coverage` this is a quantile loss on the logarithms: it is least when every kind of sample is missed
    equally often, and a sample counts by how far it is missed. Without, it is the mean width at about 90% coverage.
    """
    widths = widths + 1e-300
    if not even_coverage:
        threshold = typical_threshold(scores) + 1e-300
        above = (scores > threshold) - np.mean(scores > threshold)
        # Both terms have a mean of zero. They give the samples the spread that the estimate has.
        noise = widths / widths.mean() - 1 + above * 6 * np.log(scores + 1e-9 * threshold).std()
        return np.asarray(np.log(threshold) + np.log(widths.mean()) + noise)
    logs = np.log(np.clip(scores, 1e-300, _HOPELESS * _quantiles(scores, 0.9) + 1e-300))
    # A tail of fewer than two samples would be that one sample.
    tails = np.maximum(tails, min(0.5, 2 / len(scores)))
    knots = _quantiles(logs, 1 - tails)
    return np.asarray(np.log(widths) + (knots + np.maximum(logs[:, None] - knots, 0) / tails).mean(axis=1))


def _quantiles(values: Floats, levels: float | Floats) -> Floats:
    """As `np.quantile`, without its overhead for each call."""
    return np.asarray(np.interp(levels * (len(values) - 1), np.arange(len(values)), np.sort(values)))


def trial_scores(sizes: Floats, scales: Iterable[Floats], inside: int | None = None) -> Floats:
    """`(b, scales)`: the scores that the `(b, cells)` sizes have in each of some bands, well enough to choose one."""
    sizes = np.minimum(sizes, 1e20).astype(np.float32, copy=False)
    ratios = (sizes / scale.astype(np.float32, copy=False) for scale in scales)
    found = [
        own.max(axis=1) if inside is None else np.partition(own, inside - 1)[:, inside - 1].copy() for own in ratios
    ]
    return np.column_stack(found).astype(float)


def standard_error(differences: Floats, runs: Indices) -> float:
    """Of the mean of `differences`, of which those of one run may depend on each other."""
    sums = np.bincount(runs, differences - differences.mean())
    return float(np.sqrt(sums @ sums) / len(differences))


def width_at_99(scores: Floats, widths: Floats) -> float:
    """The mean width of sets that hold 99% of these samples, or all of a few."""
    return float(np.sort(scores)[math.ceil(0.99 * (len(scores) - 1))] * widths.mean()) + 1e-300


def tail_penalty(own: float, best: float) -> float:
    """What to add to the loss of a band whose `width_at_99` is far above the `best` that was on offer.

    Logarithms forgive a scale near zero where errors are rare, as with showers. Sets at 0.99 would be enormous.
    """
    return _PENALTY * max(0.0, float(np.log(own / best / _TOLERATED)))

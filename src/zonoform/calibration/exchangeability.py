"""Tests of whether new samples are exchangeable with the calibration samples."""

import math
from collections.abc import Sequence

import numpy as np

from zonoform._types import Floats, Indices

# Each of the three tests; together they raise a false alarm on at most 1% of exchangeable data.
LEVEL = 0.01 / 3
# A permutation test stops once so many random orders are as extreme as the given one.
_ENOUGH = 10
_STRETCH = 64
_MOST_PERMUTED = 1024


def chance_range(samples: int, rank: float, calibration_samples: int, probability: float = 0.95) -> tuple[float, float]:
    """The central range of measured coverage on `samples` new ones, when the threshold is the `rank`-th score.

    The number covered is beta-binomial: the calibration set is as random as the test set. Ties only raise it.
    """
    from scipy.stats import beta, betabinom

    tails, shape = [(1 - probability) / 2, (1 + probability) / 2], (rank, calibration_samples + 1 - rank)
    counts = np.arange(samples + 1)
    if samples > 100 * calibration_samples + 10_000:
        low, high = beta.ppf(tails, *shape)
    else:
        low, high = np.searchsorted(np.cumsum(betabinom.pmf(counts, samples, *shape)), tails).clip(0, samples) / samples
    return float(low), float(high)


def shortfall_p_value(covered: int, samples: int, rank: float, calibration_samples: int) -> float:
    """The probability of covering this few, or fewer, if the samples are exchangeable."""
    from scipy.stats import betabinom

    return min(1.0, float(betabinom.pmf(np.arange(covered + 1), samples, rank, calibration_samples + 1 - rank).sum()))


def shift_p_value(calibration_scores: Floats, scores: Floats) -> float:
    """The two-sample Kolmogorov-Smirnov test of the new scores against the calibration scores."""
    from scipy.stats import ks_2samp

    exact = len(scores) * len(calibration_scores) <= 10_000
    return float(ks_2samp(_rounded(calibration_scores), _rounded(scores), method="auto" if exact else "asymp").pvalue)


def order_p_value(scores: Floats) -> float:
    """A test of whether each score is like the one before it, as in a time series: the lag-one rank correlation."""
    from scipy.stats import norm, rankdata

    ranks = rankdata(_rounded(scores))
    ranks -= ranks.mean()
    if len(ranks) < 20 or not ranks.any():
        return 1.0
    normal = float(norm.sf((ranks[1:] @ ranks[:-1] / (ranks @ ranks) + 1 / len(ranks)) * np.sqrt(len(ranks))))
    if normal > 0.05 or np.unique(ranks, return_counts=True)[1].max() <= 0.05 * len(ranks):
        return normal
    # Where many scores are tied, two of the others side by side would pass for proof in the normal approximation.
    return max(normal, serial_p_value(ranks[stretches(len(ranks), _MOST_PERMUTED), None], 1e-4))


def serial_p_value(features: Floats, least: float, blocks: Sequence[int] | None = None) -> float:
    """The share of random orders in which consecutive rows of `features` are as alike as here; `least` at the least.

    It is exact for exchangeable rows, with any ties, and stops early as in Besag and Clifford's sequential test.
    With `blocks`, rows are permuted only within consecutive blocks of these sizes.
    """
    count, rng, most = len(features), np.random.default_rng(0), math.ceil(1 / least - 1e-9) - 1
    alike, offsets = features @ features.T, np.repeat(np.arange(len(blocks or [0])), blocks or [count])
    observed = np.trace(alike, 1) - 1e-9 * np.trace(alike)
    drawn = extreme = 0
    while drawn < most:
        orders = np.argsort(offsets + rng.random((min(most - drawn, 32 + drawn, 512), count)), axis=1)
        found = extreme + np.cumsum(alike[orders[:, 1:], orders[:, :-1]].sum(axis=1) >= observed)
        if found[-1] >= _ENOUGH:
            return _ENOUGH / (drawn + 1 + int(np.searchsorted(found, _ENOUGH)))
        drawn, extreme = drawn + len(orders), int(found[-1])
    return (extreme + 1) / (most + 1)


def stretches(count: int, most: int) -> Indices:
    """All of `count` places or, of more than `most`, that many in evenly spread stretches of consecutive ones."""
    if count <= most:
        return np.arange(count)
    starts = np.arange(most // _STRETCH) * (count - _STRETCH) // max(1, most // _STRETCH - 1)
    return (starts[:, None] + np.arange(_STRETCH)).ravel()


def _rounded(scores: Floats) -> Floats:
    """Scores to five digits, so that ties stay ties whatever the batch."""
    fractions, exponents = np.frexp(scores)
    return np.asarray(np.ldexp(fractions.round(5), exponents))


def doubts(
    calibration_scores: Floats,
    scores: Floats,
    shortfall: float | None,
    shift: float,
    level: float = LEVEL,
    unit: str = "samples",
) -> list[str]:
    """What the three tests found, as sentences. `shortfall` is its p-value if coverage failed."""
    found = []
    if shortfall is not None:
        found.append(
            f"Coverage failed: it is lower than chance explains ({_chance(shortfall)}). These samples are not like the "
            "calibration samples. Calibrate on samples from the same source as these."
        )
    if shift < level:
        way = "larger" if np.median(scores) > np.median(calibration_scores) else "no larger"
        found.append(
            f"The scores of these samples are distributed unlike the calibration scores ({_chance(shift)}; their "
            f"median is {way}). The guarantee needs both to come from one source."
        )
    if (order := order_p_value(scores)) < level:
        found.append(
            f"Consecutive {unit} have similar scores ({_chance(order)}), as in a time series or a sorted sweep. If "
            "they depend on each other, the guarantee does not apply, and the intervals here are too narrow."
        )
    return found


def _chance(p_value: float) -> str:
    return "p < 1e-9" if p_value < 1e-9 else f"p = {p_value:.1g}"

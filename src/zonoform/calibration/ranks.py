"""From calibration scores to a threshold or a p-value. The whole guarantee rests on this file."""

import math
from bisect import bisect_left
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache

import numpy as np

from zonoform._types import Floats
from zonoform.checks import exact_level
from zonoform.errors import InputError

# Two equal errors can score a few ulps apart when BLAS meets them in different batches. Counting scores this close
# as tied can only enlarge a set, so the guarantee stands.
TIE_TOLERANCE = 1e-10


def conformal_rank(count: int, confidence_level: float, reliability: float | None = None) -> int:
    """Which of `count` sorted scores, counting from 1, is the threshold.

    The rank is `ceil((count + 1) * confidence_level)`, in exact arithmetic. With `reliability` it is the least rank,
    no lower than that one, whose coverage reaches `confidence_level` with that probability.
    """
    level = exact_level(confidence_level)
    rank = _rank(count, level, reliability)
    if rank <= count:
        return rank
    needed = samples_needed(confidence_level, reliability)
    usable = highest_level(count, reliability)
    remedy = f"Add samples or use at most {usable}." if usable else "Add samples."
    raise InputError(
        f"{asked(confidence_level, reliability)} needs at least {needed} calibration samples, got {count}. {remedy}"
    )


def asked(confidence_level: float, reliability: float | None) -> str:
    """A level as a refusal names it."""
    return f"confidence_level={confidence_level}" + f" with reliability={reliability}" * (reliability is not None)


def highest_level(count: int, reliability: float | None) -> Decimal:
    """The highest confidence that `count` scores serve, rounded down."""
    most = Fraction(count, count + 1)
    if reliability is not None:
        most = min(most, Fraction(float(1 - exact_level(reliability)) ** (1 / max(count, 1))))
    digits = max(3, len(str(count)))
    return Decimal(math.floor(most * 10**digits)).scaleb(-digits).normalize()


def samples_needed(confidence_level: float, reliability: float | None = None, excess: float | None = None) -> int:
    """How many calibration simulations a promise needs. The samples to fit on come on top.

    Args:
        confidence_level: The probability that the whole field is inside its set.
        reliability: The probability, over calibration sets, that coverage is at least `confidence_level`.
            Without it the promise is about the average calibration set.
        excess: By how much the average coverage may exceed `confidence_level`. At the bare minimum of samples the
            threshold is the largest score, and sets are wider than they need be.

    Returns:
        The least number of calibration samples such that it, and every larger number, will do. With `groups` it counts
        runs, and with `strata` it is needed in each.

    Examples:
        >>> samples_needed(0.9), samples_needed(0.9, reliability=0.95), samples_needed(0.9, 0.95, excess=0.02)
        (9, 29, 638)
    """
    level = exact_level(confidence_level)
    count = math.ceil(level / (1 - level))
    if reliability is not None:
        # The largest of n scores covers at least `level` with probability 1 - level**n.
        risk = 1 - exact_level(reliability, "reliability")
        count = max(count, math.floor(math.log(risk) / math.log(level)) - 1)
        while _rank(count, level, reliability) > count:
            count += 1
    if excess is None:
        return count
    ceiling = level + exact_level(excess, "excess")

    def meets(n: int, rounding: Fraction | None = None) -> bool:
        """Whether the highest rank below the ceiling serves the level; or would, if rounding took so much off it."""
        rank = math.floor(ceiling * (n + 1)) if rounding is None else ceiling * (n + 1) - rounding
        return rank >= level * (n + 1) and (
            reliability is None or rank > n or _is_reliable(rank, n, level, reliability)
        )

    # Rounding makes the average coverage a saw in the count. From where its worst is harmless, go back to a tooth.
    worst, safe = 1 - Fraction(1, ceiling.denominator), count
    while not meets(safe, worst):
        safe *= 2
    safe = count + bisect_left(range(count, safe), True, key=lambda n: meets(n, worst))
    return next((n + 1 for n in range(safe - 1, count - 1, -1) if not meets(n)), count)


def threshold(
    sorted_scores: Floats, confidence_level: float, reliability: float | None = None, tolerance: float = TIE_TOLERANCE
) -> float:
    """The largest score that a member of the prediction set may have."""
    rank = conformal_rank(len(sorted_scores), confidence_level, reliability)
    return float(sorted_scores[rank - 1] * (1 + tolerance))


def p_values(sorted_scores: Floats, scores: Floats, tolerance: float = TIE_TOLERANCE) -> Floats:
    """`(1 + number of calibration scores at least as large) / (n + 1)` for each of `scores`."""
    count = len(sorted_scores)
    below = np.searchsorted(sorted_scores * (1 + tolerance), scores, side="left")
    # In floats 0.1 exceeds 1 - 0.9, and 1 - 0.95 exceeds 0.05. The lower rounding is right beside either.
    return np.asarray(np.minimum((count + 1 - below) / (count + 1), 1 - below / (count + 1)))


def _rank(count: int, level: Fraction, reliability: float | None) -> int:
    rank = -(-(count + 1) * level.numerator // level.denominator)
    return rank if reliability is None else _reliable_rank(rank, count, level, exact_level(reliability, "reliability"))


@lru_cache(maxsize=64)
def _reliable_rank(rank: int, count: int, level: Fraction, reliability: Fraction) -> int:
    return rank + bisect_left(range(rank, count + 1), True, key=lambda r: _is_reliable(r, count, level, reliability))


def _is_reliable(rank: int | Fraction, count: int, level: Fraction, reliability: float | Fraction) -> bool:
    from scipy.special import betainc

    # The coverage of the r-th smallest of n scores follows Beta(r, n + 1 - r).
    risk = float(1 - exact_level(reliability, "reliability"))
    return bool(betainc(float(rank), float(count + 1 - rank), float(level)) <= risk)

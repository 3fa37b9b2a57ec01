"""How many of some samples to calibrate on."""

import math

from zonoform.calibration.base import Level
from zonoform.calibration.ranks import conformal_rank, samples_needed

# A count whose mean coverage is no further than this above the best nearby is as good as any.
_NEGLIGIBLE_EXCESS = 0.002


def calibration_count(total: int, fewest_to_fit: int, level: Level) -> int:
    """About half of `total`, at a count whose rank wastes no coverage: at confidence 0.9, one of 9, 19, 29, ...

    It is below what `level` needs only if there are not that many beside `fewest_to_fit`.
    """
    needed, most = samples_needed(level.confidence_level, level.reliability), max(0, total - fewest_to_fit)
    if most <= needed:
        return most
    half = min(max(total // 2, needed), most)
    period = math.ceil(1 / (1 - float(level.confidence_level)) - 1e-9)
    counts = range(max(needed, half - period), min(most, max(half, int(0.64 * total)), half + period) + 1)
    coverage = {n: conformal_rank(n, level.confidence_level, level.reliability) / (n + 1) for n in counts}
    least = min(coverage.values())
    # A threshold that is the largest score is the least steady, so the bare minimum comes last. Beyond that, a
    # sample narrows the sets more in the fit.
    good = (n for n in counts if coverage[n] <= least + _NEGLIGIBLE_EXCESS)
    return min(good, key=lambda n: (n == needed, n > half, abs(n - half)))

"""Means over a moving window. Sums of shifted slices run several times faster than SciPy's filter, which works a line
at a time in double precision, and a sum of sizes never rounds to below zero."""

import math
from collections.abc import Sequence

import numpy as np

from zonoform._types import Floats


def moving_mean(values: Floats, windows: Sequence[int], straight: bool = False) -> Floats:
    """The mean over an odd window along each axis.

    Past its ends, a line keeps its last value, or with `straight` is mirrored in it, so that a slope goes on.
    """
    for axis, window in enumerate(windows):
        if window > 1:
            values = _moving_sum(values, axis, window, straight)
    return np.asarray(values * np.float32(1 / math.prod(windows)))


def _moving_sum(values: Floats, axis: int, window: int, straight: bool) -> Floats:
    """From sums over 1, 2, 4, ... cells. They are taken of the flat array, so each is one run of memory."""
    half, shape = window // 2, values.shape
    padded = np.empty((*shape[:axis], shape[axis] + 2 * half, *shape[axis + 1 :]), values.dtype)
    lines, wider = values.swapaxes(0, axis), padded.swapaxes(0, axis)
    wider[half:-half] = lines
    wider[:half] = 2 * lines[0] - lines[half:0:-1] if straight else lines[0]
    wider[-half:] = 2 * lines[-1] - lines[-2 : -half - 2 : -1] if straight else lines[-1]
    sums, step = padded.ravel(), math.prod(shape[axis + 1 :])
    total, done, span = sums[: -2 * half * step], 1, 1
    while done < window:
        sums, span = sums[: -span * step] + sums[span * step :], 2 * span
        if window & span:
            total, done = total + sums[done * step : done * step + len(total)], done + span
    return np.ndarray(shape, total.dtype, total, strides=padded.strides)

"""Scales for cells that seldom err, as where it rains or a narrow spike passes."""

import numpy as np

from zonoform._types import Bools, Floats
from zonoform.blocks.samples import Samples
from zonoform.fields.grid import group_mean

# A cell has erred once if one sample holds this share of the most that a sample can hold of its variance.
_ONCE = 0.99
_FEWEST_SAMPLES = 6


def least_scale(samples: Samples, mean: Floats, std: Floats, constant: Bools) -> Floats:
    """A floor for the scales, given that some cells were `constant` in all fit samples.

    Such a cell may be a wall, and needs no width. But if others of its channel erred just once, it has only not had its
    turn, and a scale near zero would make the threshold, and so all sets, enormous. It then gets the scale of those.
    """
    count = len(samples)
    if count < _FEWEST_SAMPLES:
        return np.zeros_like(std)
    (peak,) = samples.scan("Looking for rare errors", lambda batch: (np.abs(batch.errors - mean).max(0),), [np.maximum])
    once = ~constant & ((peak / (count - 1)) ** 2 * count > _ONCE * std**2)
    channels = samples.grid.channels()
    return np.asarray(np.sqrt(group_mean(once * std**2, channels) / np.maximum(group_mean(once, channels), 1e-30)))

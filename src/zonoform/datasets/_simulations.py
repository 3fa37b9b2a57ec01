"""A batch of solved cases, and how their parameters are drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from zonoform._types import Floats
from zonoform.checks import check_count
from zonoform.errors import InputError

Sampling = Literal["independent", "latin-hypercube"]


@dataclass(frozen=True, eq=False)
class Simulations:
    """Solved cases of one PDE.

    Attributes:
        initial: The fields at time zero, `(samples, *grid)`: a surrogate's input.
        final: The fields at the end time, `(samples, *grid)`: a surrogate's truth.
        parameters: What each initial field was made from, `(samples, 3)`, or `(samples, 0)` for random fields.
    """

    initial: Floats
    final: Floats
    parameters: Floats


def generator(random_state: int) -> np.random.Generator:
    """The stream of random numbers that belongs to a seed."""
    return np.random.default_rng(check_count("random_state", random_state, 0))


def draw_parameters(
    samples: int, ranges: Sequence[tuple[float, float]], sampling: Sampling, random_state: int
) -> Floats:
    """`(samples, len(ranges))` points, each uniform in the box `ranges`."""
    size = (check_count("samples", samples, 1), len(ranges))
    if sampling == "independent":
        unit = generator(random_state).random(size)
    elif sampling == "latin-hypercube":
        from scipy.stats.qmc import LatinHypercube

        unit = LatinHypercube(size[1], seed=generator(random_state)).random(size[0])
    else:
        raise InputError(
            f"sampling must be 'independent' or 'latin-hypercube', got {sampling!r}. "
            "Use 'independent' for calibration and test samples."
        )
    low, high = np.transpose(ranges)
    return np.asarray(low + (high - low) * unit)

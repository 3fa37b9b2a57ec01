"""Going to single precision without overflow."""

import numpy as np

from zonoform._types import Floats


def single(values: Floats, most: float) -> Floats:
    """A copy in float32, cut at plus and minus `most` to leave room for what is done with it. NaN stays."""
    return np.clip(values, -most, most, out=np.empty(values.shape, np.float32), casting="same_kind")

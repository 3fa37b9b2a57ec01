"""Which calibrator the labels of the calibration samples call for."""

from zonoform._types import Floats
from zonoform.blocks.samples import Samples
from zonoform.calibration.base import Calibrator
from zonoform.calibration.split import SplitCalibrator


def calibrator_for(scores: Floats, tolerance: float, samples: Samples) -> Calibrator:
    """The calibrator of `samples`, which have these `scores`."""
    return SplitCalibrator(scores, tolerance)

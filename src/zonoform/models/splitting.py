"""Dividing samples between the fit and the calibration."""

from dataclasses import dataclass

import numpy as np

from zonoform.blocks.samples import Samples
from zonoform.calibration.base import Level
from zonoform.calibration.ranks import samples_needed
from zonoform.calibration.sizes import calibration_count
from zonoform.checks import exact_level
from zonoform.errors import InputError
from zonoform.shapes.base import Method
from zonoform.shapes.combined import declared


@dataclass(frozen=True)
class Split:
    """The share of the samples that calibrates or, without one, the level that the split must serve."""

    fraction: float | None
    level: Level

    def of(self, samples: Samples, method: Method, declares: bool, rng: np.random.Generator) -> tuple[Samples, Samples]:
        """The fit samples and the calibration samples."""
        total, level = len(samples), self.level
        needed = samples_needed(level.confidence_level, level.reliability)
        fewest = max(method.fewest_samples, declares * declared.FEWEST_SAMPLES)
        if self.fraction is None:
            count = calibration_count(total, fewest, level)
        else:
            count = round(exact_level(self.fraction, "calibration_fraction") * total)
        if count < 1 or total - count < fewest or total == 1 or (count < needed and level != Level()):
            remedy, shell = "Change the fraction.", None
            if total == 1:
                remedy = "Samples lie along the first axis: if yours lie along another, move it there."
                shell = "If the samples lie along another axis than the first, name it with --sample-axis."
            elif total < fewest + needed:
                remedy = f"Give at least {fewest + needed} samples."
            raise InputError(
                f"Of {total} samples, {total - count} would fit and {count} calibrate. method={method.tag!r}"
                f"{' with quantities' * declares} needs at least {fewest} to fit, and confidence "
                f"{level.confidence_level} needs {needed} to calibrate.",
                remedy,
                shell=shell,
            )
        held, fit = samples.split(count, rng)
        return fit, held

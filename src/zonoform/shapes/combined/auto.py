"""The default: the adaptive band where validation inside the fit samples shows that it pays, else the plain band."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from zonoform._types import Floats
from zonoform.blocks.batch import Batch
from zonoform.blocks.samples import Samples
from zonoform.blocks.scan import STACK
from zonoform.shapes.adaptive.method import Adaptive, require_adaptive_memory
from zonoform.shapes.base import HeldOutFit, Method, Region, Shape, WrappingShape, score_batch, typical_threshold
from zonoform.shapes.cellwise.band import Band, BandRegion, BandShape, held_out_plain_band
from zonoform.shapes.statistics.moments import summarize_errors
from zonoform.shapes.statistics.outliers import cell_unit

_FEWEST_TO_VALIDATE = 30
# The adaptive band must be this much narrower, by this many standard errors.
_WORTHWHILE = 0.98
_STANDARD_ERRORS = 1.5
# A gain like this, on this many samples, cannot come from having tuned a few dozen weights on them.
_DECISIVE = 0.6
_PLENTY = 300
# Nor can a gain like this, on any number that is validated at all.
_OVERWHELMING = 0.2
_RESAMPLES = 60


@dataclass(frozen=True, eq=False)
class ChosenShape(WrappingShape, tag="chosen-shape"):
    """The shape that was chosen, and why."""

    reason: str

    def describe(self) -> str:
        return f"{self.shape.describe()}; chosen because {self.reason}"


@dataclass(frozen=True)
class Auto(Method, tag="auto"):
    """The tuned adaptive band if it is clearly narrower on held-out fit samples than the plain band; else that.

    Args:
        correct_center: Move the centre by the error that was learned. Without it, the centre is the raw prediction.
        even_coverage: Aim at the same coverage for easy and hard samples, not at the least mean width.
    """

    correct_center: bool = True
    even_coverage: bool = False

    takes_scale = True

    def __post_init__(self) -> None:
        Adaptive(self.correct_center, self.even_coverage)

    def fit(self, samples: Samples, rng: np.random.Generator) -> Shape:
        return self.fit_held_out(samples, rng).shape

    def fit_held_out(self, samples: Samples, rng: np.random.Generator) -> HeldOutFit:
        few = len(samples) < _FEWEST_TO_VALIDATE
        if not few:
            require_adaptive_memory(samples)
        summary = summarize_errors(samples)
        band = held_out_plain_band(samples, summary)
        if few and samples.offers("scale") and self.correct_center:
            band = Band().fit_held_out(samples, rng)
        elif not self.correct_center:
            shape = BandShape(np.zeros(samples.cells), np.hypot(summary.mean, summary.std), "root mean square")
            band = HeldOutFit(shape, samples, lambda batch: shape.place(batch.query))
        if few:
            return _chosen(band, f"{len(samples)} fit samples are too few to validate more ({_FEWEST_TO_VALIDATE} do)")
        if (summary.std <= summary.floor).all():
            return _chosen(band, "the errors do not vary")

        adaptive = Adaptive(self.correct_center, self.even_coverage).fit_held_out(samples, rng, summary)
        # Widths count twice, in units that give every channel a say and as they are, and the worse result decides.
        units = [cell_unit(summary, samples.grid), summary.unit(samples.grid.variables())]
        weights = (summary.std > summary.floor)[:, None] / np.column_stack(units)
        own, plain = _try(adaptive.samples, [adaptive.place, band.place], weights)
        ratio, error = _compare(own, plain, rng)
        if ratio < _WORTHWHILE and (ratio > _DECISIVE or (len(samples) < _PLENTY and ratio > _OVERWHELMING)):
            ratio, error = _compare(_try(adaptive.samples, [adaptive.cross_fitted()], weights)[0], plain, rng)
        if ratio * np.exp(_STANDARD_ERRORS * error) < _WORTHWHILE:
            return _chosen(adaptive, f"it had {ratio:.2g} of the plain band's width on held-out fit samples")
        return _chosen(
            band, f"the adaptive band was not clearly narrower on held-out fit samples ({ratio:.2f} of this)"
        )


def _chosen(held_out_fit: HeldOutFit, reason: str) -> HeldOutFit:
    return replace(held_out_fit, shape=ChosenShape(held_out_fit.shape, reason))


def _try(samples: Samples, places: list[Callable[[Batch], Region]], weights: Floats) -> list[tuple[Floats, Floats]]:
    """For each band, each sample's score and its weighted widths at threshold 1."""

    def measure(region: Region, batch: Batch) -> Floats:
        assert isinstance(region, BandRegion)
        widths = np.broadcast_to(region.scale @ weights, (len(batch), weights.shape[1]))
        return np.column_stack([score_batch(region, batch), widths])

    tables = samples.scan(
        "Validating", lambda b: tuple(measure(place(b), b) for place in places), [STACK] * len(places)
    )
    return [(table[:, 0], table[:, 1:]) for table in tables]


def _compare(
    first: tuple[Floats, Floats], second: tuple[Floats, Floats], rng: np.random.Generator
) -> tuple[float, float]:
    """The ratio of the mean widths at about 90% coverage, and the bootstrap standard error of its logarithm."""
    count = len(first[0])
    logs = []
    for draw in [np.arange(count), *rng.integers(count, size=(_RESAMPLES, count))]:
        one, other = (typical_threshold(scores[draw]) * widths[draw].mean(axis=0) for scores, widths in (first, second))
        logs.append(np.log((one + 1e-300) / (other + 1e-300)).max())
    return float(np.exp(logs[0])), float(np.std(logs[1:]))

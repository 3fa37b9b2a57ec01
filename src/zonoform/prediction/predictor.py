"""All that a model has learned, as one immutable value."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zonoform._types import Array, Floats
from zonoform.blocks.batch import Batch
from zonoform.blocks.domain import Domain, require_observed
from zonoform.blocks.samples import Samples
from zonoform.blocks.scan import STACK
from zonoform.calibration import ranks
from zonoform.calibration.reuse import reused
from zonoform.errors import InputError
from zonoform.prediction.functionals import Functional, as_functional
from zonoform.shapes.base import Method, Shape, score_batch
from zonoform.shapes.combined import declared
from zonoform.stored import from_state, to_state


@dataclass(frozen=True, eq=False)
class Predictor:
    """A fitted shape and, once it is conformalized, its sorted calibration scores.

    Attributes:
        quantities: The declared ones, in the order of the shape's parts.
        fit_fingerprints: The fingerprints of the fit samples; `calibration_fingerprints`, of the calibration samples.
    """

    domain: Domain
    shape: Shape
    quantities: Mapping[str, Functional]
    fit_fingerprints: Array
    scores: Floats
    calibration_fingerprints: Array

    @classmethod
    def fit(
        cls, domain: Domain, samples: Samples, method: Method, quantities: Mapping[str, Any], rng: np.random.Generator
    ) -> "Predictor":
        """Learn the shape. Nothing but `samples` is read."""
        names = {name: f"The quantity {name!r}" for name in quantities}
        functionals = {name: as_functional(weights, domain, names[name]) for name, weights in quantities.items()}
        matrices = [functional.restricted(domain, names[name]) for name, functional in functionals.items()]
        if matrices and getattr(method, "cell_fraction", None):
            raise InputError("A band with cell_fraction bounds no single cell, and so no quantity. Drop one of them.")
        if matrices and len(samples) < declared.FEWEST_SAMPLES:
            raise InputError(
                f"Declared quantities need at least {declared.FEWEST_SAMPLES} samples to fit on, got {len(samples)}. "
                "Add samples, or use `interval` on the sets."
            )
        samples = samples.recording()
        shape = (
            declared.declare(method.fit_held_out(samples, rng), matrices, rng) if matrices else method.fit(samples, rng)
        )
        fingerprints = samples.fingerprints()
        return cls(domain, shape, functionals, fingerprints, np.empty(0), fingerprints[:0])

    def score(self, samples: Samples, stage: str = "Scoring") -> tuple[Floats, Array]:
        """The scores of `samples`, and their fingerprints."""
        shape = self.shape

        def step(batch: Batch) -> tuple[Floats, Array]:
            require_observed(batch)
            return score_batch(shape.place(batch), batch), batch.fingerprints

        scores, fingerprints = samples.scan(stage, step, [STACK, STACK])
        if not np.isfinite(scores).all():
            raise InputError(
                f"Sample {samples.rows[np.isfinite(scores).argmin()]} is so far from the fit samples that its score "
                "overflows. Check its units, and replace any fill value with NaN."
            )
        return scores, fingerprints

    def conformalized(self, samples: Samples, check_reuse: bool = True) -> "Predictor":
        """With the scores of `samples` in place of any earlier ones."""
        scores, fingerprints = self.score(samples, "Calibrating")
        if check_reuse and (count := reused(self.fit_fingerprints, fingerprints)):
            raise InputError(
                f"{count} of the {len(samples)} calibration samples were also used to fit, which voids the guarantee. "
                "Calibrate on other samples, or let fit_conformalize split them."
            )
        scores = np.sort(scores)
        scores.setflags(write=False)
        return replace(self, scores=scores, calibration_fingerprints=fingerprints)

    def threshold(self, confidence_level: float, reliability: float | None = None) -> float:
        """The largest score that a member of the prediction set may have."""
        return ranks.threshold(self.scores, confidence_level, reliability, self.shape.rounding)

    def p_values(self, scores: Floats) -> Floats:
        """The conformal p-value of each of `scores`."""
        return ranks.p_values(self.scores, scores, self.shape.rounding)

    def state(self) -> dict[str, Any]:
        """Plain values and arrays for the model file."""
        return {
            "domain": self.domain.state(),
            "shape": to_state(self.shape),
            "quantities": to_state(list(self.quantities.items())),
            "fit_prints": self.fit_fingerprints,
            "scores": self.scores,
            "calibration_prints": self.calibration_fingerprints,
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Predictor":
        """The inverse of `state`."""
        shape, scores = from_state(state["shape"]), state["scores"]
        if not isinstance(shape, Shape) or scores.ndim != 1 or not (np.diff(scores, prepend=0) >= 0).all():
            raise ValueError("its shape or its scores are not what a model holds")
        scores.setflags(write=False)
        domain, quantities = Domain.from_state(state["domain"]), dict(from_state(state["quantities"]))
        return cls(domain, shape, quantities, state["fit_prints"], scores, state["calibration_prints"])

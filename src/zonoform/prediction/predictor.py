"""All that a model has learned, as one immutable value: a shape, and the calibrator of its scores."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zonoform._types import Array, Floats
from zonoform.blocks.batch import Batch
from zonoform.blocks.domain import Domain, require_observed
from zonoform.blocks.samples import Samples
from zonoform.blocks.scan import STACK
from zonoform.calibration.base import Calibrator
from zonoform.calibration.reuse import reused
from zonoform.calibration.split import SplitCalibrator
from zonoform.errors import InputError
from zonoform.prediction.functionals import Functional, as_functional
from zonoform.shapes.base import Method, Shape, score_batch
from zonoform.shapes.combined import declared
from zonoform.stored import from_state, to_state


@dataclass(frozen=True, eq=False)
class Predictor:
    """A fitted shape and its calibrator, which has no scores until the shape is conformalized.

    Attributes:
        quantities: The declared ones, in the order of the shape's parts.
    """

    domain: Domain
    shape: Shape
    quantities: Mapping[str, Functional]
    fit_fingerprints: Array
    calibrator: Calibrator
    calibration_fingerprints: Array

    @classmethod
    def fit(
        cls,
        domain: Domain,
        samples: Samples,
        method: Method,
        quantities: Mapping[str, Any],
        rng: np.random.Generator,
        held: Samples | None = None,
    ) -> "Predictor":
        """Learn the shape on `samples`, and then calibrate it on `held`, the other part of a split of the same data."""
        samples = domain.samples(samples.sources, samples.rows, samples.block_mb).recording()
        method.check(samples)
        names = {name: f"The quantity {name!r}" for name in quantities}
        functionals = {name: as_functional(weights, domain, names[name]) for name, weights in quantities.items()}
        matrices = [functional.restricted(domain, names[name]) for name, functional in functionals.items()]
        shape = declared.declare(method, samples, matrices, rng) if matrices else method.fit(samples, rng)
        fingerprints, calibrator = samples.fingerprints(), SplitCalibrator(np.empty(0), shape.rounding)
        fitted = cls(domain, shape, functionals, fingerprints, calibrator, fingerprints[:0])
        if held is None:
            return fitted
        needed = {name: held.sources[name] for name in ["y_pred", "y_true", *sorted(shape.needs)]}
        # A random split of the same data is no reuse, however many of its rows repeat.
        return fitted.conformalized(domain.samples(needed, held.rows, held.block_mb), check_reuse=False)

    def score(self, samples: Samples, stage: str = "Scoring") -> tuple[Floats, Array]:
        """The scores of `samples`, and their fingerprints."""
        shape = self.shape

        def step(batch: Batch) -> tuple[Floats, Array]:
            require_observed(batch)
            return score_batch(shape.place(batch.query), batch), batch.fingerprints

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
        calibrator = SplitCalibrator(scores, self.shape.rounding)
        return replace(self, calibrator=calibrator, calibration_fingerprints=fingerprints)

    def seen(self, fingerprints: Array) -> dict[str, int]:
        """How many of the samples with these `fingerprints` were used to "fit", and to "calibrate"."""
        earlier = {"fit": self.fit_fingerprints, "calibrate": self.calibration_fingerprints}
        return {use: reused(known, fingerprints) for use, known in earlier.items()}

    def state(self) -> dict[str, Any]:
        """Plain values and arrays for the model file."""
        return {
            "domain": self.domain.state(),
            "shape": to_state(self.shape),
            "quantities": to_state(list(self.quantities.items())),
            "fit_prints": self.fit_fingerprints,
            **self.calibrator.state(),
            "calibration_prints": self.calibration_fingerprints,
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Predictor":
        """The inverse of `state`."""
        if not isinstance(shape := from_state(state["shape"]), Shape):
            raise ValueError("its shape is not what a model holds")
        calibrator = from_state(state.get("calibrator")) or SplitCalibrator.from_state(state, shape.rounding)
        domain, quantities = Domain.from_state(state["domain"]), dict(from_state(state["quantities"]))
        return cls(domain, shape, quantities, state["fit_prints"], calibrator, state["calibration_prints"])

"""The object that users fit, calibrate and ask for sets."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, Self

import numpy as np

from zonoform._types import FieldData, FilePath, Floats, Labels, Points
from zonoform.blocks.domain import Domain
from zonoform.blocks.mesh_domain import domain_of
from zonoform.blocks.sample_data import SampleData
from zonoform.blocks.value_range import Ranges, ValueRange
from zonoform.calibration.base import Level
from zonoform.checks import check_choice, check_count
from zonoform.errors import InputError, NotReadyError
from zonoform.io.model_file import write_model
from zonoform.memory import DEFAULT_BLOCK_MB
from zonoform.models.splitting import Split
from zonoform.prediction.functionals import Weights
from zonoform.prediction.lazy_sets import LazySets
from zonoform.prediction.mesh_sets import sets_of
from zonoform.prediction.prediction_sets import PredictionSets
from zonoform.prediction.predictor import Predictor
from zonoform.shapes.base import Method
from zonoform.shapes.combined.intersection import resolve_method
from zonoform.stored import to_state


class FieldConformalizer:
    """Learns from held-out truths and predictions a set that holds the whole true field with a chosen probability.

    Arrays are `(samples, *field_shape)`. The guarantee needs the calibration samples and the new one to be
    exchangeable, and unseen by the surrogate.

    Args:
        method: A name (`"auto"`, `"adaptive"`, `"band"`, `"copula"`, `"ellipsoid"`, `"local-ellipsoid"`,
            `"rotated-box"`, `"zonotope"`), several joined by `+` for their intersection, or a configured method.
        quantities: Linear functions of the field to bound tightly, by name: one array of weights shaped like a field,
            a dense or sparse `(m, cells)` matrix, or one from `zonoform.quantities`.
        random_state: Seeds every split and every random choice. None takes a fresh seed.
        missing: What to do about a NaN outside the mask: `"raise"`, or `"skip"` to score each sample on its observed
            cells. The promise is then about the observed cells.
        block_mb: The size of one array of a block of samples. Results do not depend on it; memory does.
        value_range: `(low, high)` that the truth never leaves, with None for no limit, or a dict of such pairs by
            variable or column. Sets and centres stay inside it, and a truth outside it is refused.

    Examples:
        >>> import numpy as np
        >>> truth = np.random.default_rng(0).normal(size=(300, 8, 8))
        >>> model = FieldConformalizer().fit_conformalize(truth[:200], 0.9 * truth[:200])
        >>> model.predict_set(0.9 * truth[200:], confidence_level=0.9).contains(truth[200:]).shape
        (100,)
    """

    def __init__(
        self,
        method: str | Method = "auto",
        quantities: Mapping[str, Weights] | None = None,
        random_state: int | None = 0,
        *,
        missing: Literal["raise", "skip"] = "raise",
        block_mb: float = DEFAULT_BLOCK_MB,
        value_range: Ranges | None = None,
    ) -> None:
        self.method = method
        self.quantities = quantities
        self.random_state = random_state
        self.missing = missing
        self.block_mb = block_mb
        self.value_range = value_range
        self._predictor: Predictor | None = None
        self._fitted_with: dict[str, Any] = {}

    def fit(
        self,
        y_true: FieldData,
        y_pred: FieldData,
        X: FieldData | None = None,
        *,
        scale: FieldData | None = None,
        points: Points | None = None,
        groups: Labels | None = None,
        strata: Labels | None = None,
        steps: Labels | None = None,
    ) -> Self:
        """Learn the shape of the sets. Any earlier calibration is dropped.

        Args:
            y_true: The true fields, `(samples, *field_shape)`: an array, a table, an xarray object or a dict of arrays.
            y_pred: The surrogate's predictions of them.
            X: The surrogate's inputs, `(samples, ...)`. If the shape uses them, every later call needs them too.
            scale: Your own spread for each sample, such as an ensemble's: shaped like `y_pred`, or `(samples,)`.
            points: The nodes of a mesh, `(nodes, dimensions)`; or a list of them, with lists of fields.
            groups: `(samples,)` labels. Samples with one label come from one run, and stay together in every split.
            strata: `(samples,)` labels, known before the truth. Each label gets the promise by itself.
            steps: `(samples,)` numbers: how far ahead in its run each sample lies. The width may depend on it.

        Returns:
            This model, which needs `conformalize` next.
        """
        return self._learn(
            SampleData(
                y_true=y_true, y_pred=y_pred, X=X, scale=scale, points=points, groups=groups, strata=strata, steps=steps
            ),
            None,
        )

    def conformalize(
        self,
        y_true: FieldData,
        y_pred: FieldData,
        X: FieldData | None = None,
        *,
        scale: FieldData | None = None,
        points: Points | None = None,
        groups: Labels | None = None,
        strata: Labels | None = None,
        steps: Labels | None = None,
    ) -> Self:
        """Score samples that `fit` has not seen, in place of any earlier scores. They serve every confidence level.

        Args:
            y_true: The true fields.
            y_pred: The predictions.
            X: The inputs, if the model uses them.
            scale: Your own spread, if the model uses it.
            points: The nodes, if each sample has its own.
            groups: The run of each sample.
            strata: The stratum of each sample.
            steps: How far ahead in its run each sample lies.

        Returns:
            This model, ready for `predict_set`.
        """
        predictor, data = (
            self._fitted("conformalize"),
            SampleData(
                y_true=y_true, y_pred=y_pred, X=X, scale=scale, points=points, groups=groups, strata=strata, steps=steps
            ),
        )
        predictor = predictor.for_calibration(data, self._block_mb())
        self._predictor = predictor.conformalized(predictor.open(data, self._block_mb(), truths=True))
        return self

    def fit_conformalize(
        self,
        y_true: FieldData,
        y_pred: FieldData,
        X: FieldData | None = None,
        *,
        scale: FieldData | None = None,
        points: Points | None = None,
        groups: Labels | None = None,
        strata: Labels | None = None,
        steps: Labels | None = None,
        calibration_fraction: float | None = None,
        confidence_level: float = 0.9,
        reliability: float | None = None,
    ) -> Self:
        """Split the samples at random, `fit` on one part and `conformalize` on the other.

        Args:
            y_true: The true fields, `(samples, *field_shape)`: an array, a table, an xarray object or a dict of arrays.
            y_pred: The surrogate's predictions of them.
            X: The surrogate's inputs, `(samples, ...)`. If the shape uses them, every later call needs them too.
            scale: Your own spread for each sample, such as an ensemble's: shaped like `y_pred`, or `(samples,)`.
            points: The nodes of a mesh, `(nodes, dimensions)`; or a list of them, with lists of fields.
            groups: `(samples,)` labels. Samples with one label come from one run, and stay together in every split.
            strata: `(samples,)` labels, known before the truth. Each label gets the promise by itself.
            steps: `(samples,)` numbers: how far ahead in its run each sample lies. The width may depend on it.
            calibration_fraction: The share that calibrates. By default about half: a count at which the rank gives the
                confidence exactly, and at least as many as it needs, even if that leaves none to fit on.
            confidence_level: The level that the default split must serve. Lower ones are served too.
            reliability: The reliability that it must serve, if any.

        Returns:
            This model, ready for `predict_set`.
        """
        split = Split(calibration_fraction, Level(confidence_level, reliability))
        return self._learn(
            SampleData(
                y_true=y_true, y_pred=y_pred, X=X, scale=scale, points=points, groups=groups, strata=strata, steps=steps
            ),
            split,
        )

    def predict_set(
        self,
        y_pred: FieldData,
        X: FieldData | None = None,
        confidence_level: float = 0.9,
        *,
        reliability: float | None = None,
        scale: FieldData | None = None,
        points: Points | None = None,
        groups: Labels | None = None,
        strata: Labels | None = None,
        steps: Labels | None = None,
    ) -> PredictionSets:
        """For each prediction, a set that holds the whole true field with probability at least `confidence_level`.

        Args:
            y_pred: The predictions.
            X: The inputs, if the model uses them.
            confidence_level: Between 0 and 1.
            reliability: Without it, the probability is an average over calibration sets. With it, this calibration
                set covers at least `confidence_level` with probability `reliability` (a PAC guarantee).
            scale: Your own spread, if the model uses it.
            points: The nodes, if each sample has its own.
            groups: The run of each sample.
            strata: The stratum of each sample.
            steps: How far ahead in its run each sample lies.

        Returns:
            The sets, which give bounds, test fields and answer questions about quantities.
        """
        predictor = self._conformalized("predict_set")
        _refuse_level_as_inputs(X, None)
        samples = predictor.open(
            SampleData(y_pred=y_pred, X=X, scale=scale, points=points, groups=groups, strata=strata, steps=steps),
            self._block_mb(),
        )
        _refuse_level_as_inputs(X, len(samples))
        return sets_of(LazySets.of(predictor, samples, Level(confidence_level, reliability)))

    def nonconformity(
        self,
        y_true: FieldData,
        y_pred: FieldData,
        X: FieldData | None = None,
        *,
        scale: FieldData | None = None,
        points: Points | None = None,
        groups: Labels | None = None,
        strata: Labels | None = None,
        steps: Labels | None = None,
    ) -> Floats:
        """Score samples with the fitted shape.

        Args:
            y_true: The true fields.
            y_pred: The predictions.
            X: The inputs, if the model uses them.
            scale: Your own spread, if the model uses it.
            points: The nodes, if each sample has its own.
            groups: The run of each sample.
            strata: The stratum of each sample.
            steps: How far ahead in its run each sample lies.

        Returns:
            `(samples,)`: the least threshold whose set holds each true field.
        """
        predictor, data = (
            self._fitted("nonconformity"),
            SampleData(
                y_true=y_true, y_pred=y_pred, X=X, scale=scale, points=points, groups=groups, strata=strata, steps=steps
            ),
        )
        return predictor.score(predictor.open(data, self._block_mb(), truths=True))[0]

    def p_value(
        self,
        y_true: FieldData,
        y_pred: FieldData,
        X: FieldData | None = None,
        *,
        scale: FieldData | None = None,
        points: Points | None = None,
        groups: Labels | None = None,
        strata: Labels | None = None,
        steps: Labels | None = None,
    ) -> Floats:
        """The conformal p-value, or plausibility, of each field.

        Args:
            y_true: The true fields.
            y_pred: The predictions.
            X: The inputs, if the model uses them.
            scale: Your own spread, if the model uses it.
            points: The nodes, if each sample has its own.
            groups: The run of each sample.
            strata: The stratum of each sample.
            steps: How far ahead in its run each sample lies.

        Returns:
            `(samples,)`. A field is in its set exactly when this exceeds `1 - confidence_level`.
        """
        predictor, data = (
            self._conformalized("p_value"),
            SampleData(
                y_true=y_true, y_pred=y_pred, X=X, scale=scale, points=points, groups=groups, strata=strata, steps=steps
            ),
        )
        samples = predictor.open(data, self._block_mb(), truths=True)
        return predictor.calibrator.p_values(predictor.score(samples)[0], samples)

    def input_p_value(self, y_pred: FieldData, X: FieldData | None = None, *, points: Points | None = None) -> Floats:
        """Test, with no truth, whether each prediction and input is like the calibration samples.

        Args:
            y_pred: The predictions.
            X: The inputs. They count if the model was fitted and calibrated with them.
            points: The nodes, if each sample has its own.

        Returns:
            `(samples,)` conformal p-values, small for out-of-distribution samples. Of samples that are exchangeable
            with the calibration samples, at most a share `p` get a value of `p` or less.
        """
        predictor = self._conformalized("input_p_value")
        if (novelty := predictor.novelty) is None:
            raise NotReadyError(
                "This model has not learned what its inputs look like: it had no samples to fit on, or was saved by "
                "release 0.1. Fit it again, with more samples than calibration alone needs."
            )
        samples = predictor.open(SampleData(y_pred=y_pred, X=X, points=points), self._block_mb(), needs=frozenset())
        return novelty.p_values(samples.stack("Comparing the inputs", lambda batch: novelty.score(batch.query)))

    @property
    def scores_(self) -> Floats:
        """The calibration scores, in ascending order."""
        scores = np.sort(self._conformalized("scores_").calibrator.scores)
        scores.setflags(write=False)
        return scores

    def describe(self) -> dict[str, Any]:
        """What the model holds.

        Returns:
            Plain values by name. `"shape"` says what was learned and, for `auto`, why it was chosen.
        """
        predictor = self._fitted("describe")
        domain, count = predictor.domain, len(predictor.calibrator.scores)
        return {
            "method": self._fitted_with["method"].tag,
            "settings": repr(self._fitted_with["method"]),
            "shape": predictor.shape.describe(),
            "variables": [
                {"name": s.name, "shape": list(s.shape), "dims": s.dims and list(s.dims), "units": s.units}
                for s in domain.layout.segments
            ],
            "cells": domain.grid.cells,
            "masked_cells": domain.grid.all_cells - domain.grid.cells,
            "quantities": list(predictor.quantities),
            "needs": sorted(predictor.shape.needs),
            "cell_fraction": predictor.shape.cell_fraction,
            "missing": "raise" if domain.stand_ins is None else "skip",
            "value_range": _value_range(domain),
            "own_nodes": domain.own_nodes,
            "random_state": self._fitted_with["random_state"],
            "fit_samples": len(predictor.fit_fingerprints),
            "calibration_samples": count,
            "highest_confidence": count / (count + 1),
        }

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The settings, as scikit-learn's `clone` needs them.

        Args:
            deep: Has no effect, since no setting is an estimator.

        Returns:
            The constructor's arguments by name.
        """
        return {
            name: getattr(self, name)
            for name in ("method", "quantities", "random_state", "missing", "block_mb", "value_range")
        }

    def set_params(self, **settings: object) -> Self:
        """Change settings, for the next fit.

        Args:
            **settings: Some of the constructor's arguments.

        Returns:
            This model.
        """
        if unknown := sorted(set(settings) - set(self.get_params())):
            raise InputError(f"There is no setting {unknown[0]!r}. Choose from {', '.join(self.get_params())}.")
        vars(self).update(settings)
        return self

    def save(self, path: FilePath) -> None:
        """Write the model, whole or not at all, as arrays and JSON. Every later release reads it with `load`.

        Args:
            path: The file to write or replace.
        """
        state = self._fitted("save").state()
        write_model(path, {**state, **{name: to_state(value) for name, value in self._fitted_with.items()}})

    def __repr__(self) -> str:
        if self._predictor is None:
            return f"FieldConformalizer(method={self.method!r}, not fitted)"
        facts = self.describe()
        calibrated = f"{count} calibration" if (count := facts["calibration_samples"]) else "no calibration"
        notes = [f"quantities {facts['quantities']}"] if facts["quantities"] else []
        notes += [f"covers {share:.4g} of the cells, not the whole field"] if (share := facts["cell_fraction"]) else []
        parts = [
            f"field {self._predictor.domain.layout.shape}",
            f"{facts['fit_samples']} fit and {calibrated} samples",
        ]
        return f"<FieldConformalizer {facts['method']!r}: {', '.join(parts + notes)}\n  {facts['shape']}>"

    def _learn(self, data: SampleData, split: Split | None) -> Self:
        """Fit, and with a `split` calibrate too. The model changes only when all of it has worked."""
        method, quantities, seed = self._settings()
        rng, domain = np.random.default_rng(seed), domain_of(data)
        if self.value_range is not None:
            domain = replace(domain, value_range=ValueRange.of(self.value_range, domain.layout))
        samples = domain.open_all(data, self._block_mb())
        fit, held = (samples, None) if split is None else split.of(samples, method, bool(quantities), rng)
        domain = domain.masked(fit if len(fit) else samples, self.missing == "skip", learn=bool(len(fit)))
        self._predictor = Predictor.fit(domain, fit, method, quantities, rng, held)
        self._fitted_with = {"method": method, "random_state": seed}
        return self

    def _settings(self) -> tuple[Method, Mapping[str, Any], int]:
        check_choice("missing", self.missing, ["raise", "skip"])
        quantities = {} if self.quantities is None else self.quantities
        if not isinstance(quantities, Mapping) or not all(isinstance(name, str) and name for name in quantities):
            raise InputError("quantities must map names to weights, such as {'mean': zonoform.quantities.mean()}.")
        seed = np.random.default_rng().integers(2**32) if self.random_state is None else self.random_state
        return resolve_method(self.method), quantities, check_count("random_state", seed, 0)

    def _block_mb(self) -> float:
        if not isinstance(self.block_mb, Real) or not 0 < self.block_mb < math.inf:
            raise InputError(f"block_mb must be a positive number of megabytes, such as 32, got {self.block_mb!r}.")
        return float(self.block_mb)

    def _fitted(self, step: str) -> Predictor:
        if self._predictor is None:
            raise NotReadyError(f"{step} needs a fitted model. Call fit and then conformalize, or fit_conformalize.")
        return self._predictor

    def _conformalized(self, step: str) -> Predictor:
        if not len((predictor := self._fitted(step)).calibrator.scores):
            raise NotReadyError(
                f"{step} needs calibration scores. Call conformalize with samples that fit did not see."
            )
        return predictor


def restored(predictor: Predictor, method: Method, seed: int) -> FieldConformalizer:
    """The model that has learned `predictor` with these settings."""
    model = FieldConformalizer(method, dict(predictor.quantities) or None, seed)
    model.missing = "raise" if predictor.domain.stand_ins is None else "skip"
    model.value_range = _value_range(predictor.domain)
    model._predictor, model._fitted_with = predictor, {"method": method, "random_state": seed}
    return model


def _refuse_level_as_inputs(X: Any, samples: int | None) -> None:
    """A model that does not use `X` would ignore a confidence level that was passed in its place."""
    if np.isscalar(X) or getattr(X, "ndim", None) == 0:
        raise InputError(f"X is the single value {X}. To set the confidence, pass it by name: confidence_level={X}.")
    if samples is not None and _is_flat(X) and len(X) != samples:
        raise InputError(
            f"X has {len(X)} values, but y_pred has {samples} samples. To set the confidence, pass confidence_level "
            "by name; for several levels, call nested on the sets."
        )


def _is_flat(X: Any) -> bool:
    return bool(X and np.isscalar(X[0])) if isinstance(X, list | tuple) else getattr(X, "ndim", None) == 1


def _value_range(domain: Domain) -> Any:
    """The domain's `value_range` as a user gives it."""
    return None if domain.value_range is None else domain.value_range.plain(domain.layout)

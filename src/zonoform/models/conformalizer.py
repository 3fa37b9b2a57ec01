"""The object that users fit, calibrate and ask for sets."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, Self

import numpy as np

from zonoform._types import FieldData, FilePath, Floats
from zonoform.blocks.domain import Domain
from zonoform.blocks.sample_data import SampleData
from zonoform.blocks.samples import Samples
from zonoform.calibration.base import Level
from zonoform.calibration.ranks import samples_needed
from zonoform.checks import check_choice, check_count, exact_level
from zonoform.errors import InputError, NotReadyError
from zonoform.io.model_file import damaged, read_model, write_model
from zonoform.memory import DEFAULT_BLOCK_MB
from zonoform.prediction.functionals import Weights
from zonoform.prediction.lazy_sets import LazySets
from zonoform.prediction.prediction_sets import PredictionSets
from zonoform.prediction.predictor import Predictor
from zonoform.shapes.base import Method
from zonoform.shapes.combined import declared
from zonoform.shapes.combined.intersection import resolve_method
from zonoform.stored import UnknownTypeError, from_state, to_state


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
    ) -> None:
        self.method = method
        self.quantities = quantities
        self.random_state = random_state
        self.missing = missing
        self.block_mb = block_mb
        self._predictor: Predictor | None = None
        self._fitted_with: dict[str, Any] = {}

    def fit(
        self, y_true: FieldData, y_pred: FieldData, X: FieldData | None = None, *, scale: FieldData | None = None
    ) -> Self:
        """Learn the shape of the sets. Any earlier calibration is dropped.

        Args:
            y_true: The true fields, `(samples, *field_shape)`: an array, a table, an xarray object or a dict of arrays.
            y_pred: The surrogate's predictions of them.
            X: The surrogate's inputs, `(samples, ...)`. If the shape uses them, every later call needs them too.
            scale: Your own spread for each sample, such as an ensemble's: shaped like `y_pred`, or `(samples,)`.

        Returns:
            This model, which needs `conformalize` next.
        """
        return self._learn(SampleData(y_true=y_true, y_pred=y_pred, X=X, scale=scale), None)

    def conformalize(
        self, y_true: FieldData, y_pred: FieldData, X: FieldData | None = None, *, scale: FieldData | None = None
    ) -> Self:
        """Score samples that `fit` has not seen, in place of any earlier scores. They serve every confidence level.

        Args:
            y_true: The true fields.
            y_pred: The predictions.
            X: The inputs, if the model uses them.
            scale: Your own spread, if the model uses it.

        Returns:
            This model, ready for `predict_set`.
        """
        predictor, data = self._fitted("conformalize"), SampleData(y_true=y_true, y_pred=y_pred, X=X, scale=scale)
        predictor = replace(predictor, domain=predictor.domain.refined(data, predictor.shape.needs))
        self._predictor = predictor.conformalized(self._open(predictor, data, "y_true"))
        return self

    def fit_conformalize(
        self,
        y_true: FieldData,
        y_pred: FieldData,
        X: FieldData | None = None,
        *,
        scale: FieldData | None = None,
        calibration_fraction: float | None = None,
    ) -> Self:
        """Split the samples at random, `fit` on one part and `conformalize` on the other.

        Args:
            y_true: The true fields, `(samples, *field_shape)`: an array, a table, an xarray object or a dict of arrays.
            y_pred: The surrogate's predictions of them.
            X: The surrogate's inputs, `(samples, ...)`. If the shape uses them, every later call needs them too.
            scale: Your own spread for each sample, such as an ensemble's: shaped like `y_pred`, or `(samples,)`.
            calibration_fraction: The share that calibrates. By default half, but the nine that confidence 0.9 needs
                where there are that many to spare.

        Returns:
            This model, ready for `predict_set`.
        """
        share = "default" if calibration_fraction is None else calibration_fraction
        return self._learn(SampleData(y_true=y_true, y_pred=y_pred, X=X, scale=scale), share)

    def predict_set(
        self,
        y_pred: FieldData,
        X: FieldData | None = None,
        confidence_level: float = 0.9,
        *,
        reliability: float | None = None,
        scale: FieldData | None = None,
    ) -> PredictionSets:
        """For each prediction, a set that holds the whole true field with probability at least `confidence_level`.

        Args:
            y_pred: The predictions.
            X: The inputs, if the model uses them.
            confidence_level: Between 0 and 1.
            reliability: Without it, the probability is an average over calibration sets. With it, this calibration
                set covers at least `confidence_level` with probability `reliability` (a PAC guarantee).
            scale: Your own spread, if the model uses it.

        Returns:
            The sets, which give bounds, test fields and answer questions about quantities.
        """
        predictor = self._conformalized("predict_set")
        _refuse_level_as_inputs(X, None)
        samples = self._open(predictor, SampleData(y_pred=y_pred, X=X, scale=scale))
        _refuse_level_as_inputs(X, len(samples))
        return PredictionSets(LazySets.of(predictor, samples, Level(confidence_level, reliability)))

    def nonconformity(
        self, y_true: FieldData, y_pred: FieldData, X: FieldData | None = None, *, scale: FieldData | None = None
    ) -> Floats:
        """Score samples with the fitted shape.

        Args:
            y_true: The true fields.
            y_pred: The predictions.
            X: The inputs, if the model uses them.
            scale: Your own spread, if the model uses it.

        Returns:
            `(samples,)`: the least threshold whose set holds each true field.
        """
        predictor, data = self._fitted("nonconformity"), SampleData(y_true=y_true, y_pred=y_pred, X=X, scale=scale)
        return predictor.score(self._open(predictor, data, "y_true"))[0]

    def p_value(
        self, y_true: FieldData, y_pred: FieldData, X: FieldData | None = None, *, scale: FieldData | None = None
    ) -> Floats:
        """The conformal p-value, or plausibility, of each field.

        Args:
            y_true: The true fields.
            y_pred: The predictions.
            X: The inputs, if the model uses them.
            scale: Your own spread, if the model uses it.

        Returns:
            `(samples,)`. A field is in its set exactly when this exceeds `1 - confidence_level`.
        """
        predictor, data = self._conformalized("p_value"), SampleData(y_true=y_true, y_pred=y_pred, X=X, scale=scale)
        samples = self._open(predictor, data, "y_true")
        return predictor.calibrator.p_values(predictor.score(samples)[0], samples)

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
        return {name: getattr(self, name) for name in ("method", "quantities", "random_state", "missing", "block_mb")}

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

    def _learn(self, data: SampleData, share: float | str | None) -> Self:
        """Fit, and with a `share` calibrate too. The model changes only when all of it has worked."""
        method, quantities, seed = self._settings()
        rng, domain = np.random.default_rng(seed), Domain.of(data)
        fit, held = domain.open_all(data, self._block_mb()), None
        if share is not None:
            held, fit = fit.split(_calibration_count(len(fit), share, method, bool(quantities)), rng)
        self._predictor = Predictor.fit(domain.masked(fit, self.missing == "skip"), fit, method, quantities, rng, held)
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

    def _open(self, predictor: Predictor, data: SampleData, *also: str) -> Samples:
        return predictor.domain.open(data, predictor.shape.needs | set(also), self._block_mb())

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


def load(path: FilePath) -> FieldConformalizer:
    """Read a saved model. No code in the file is ever run.

    Args:
        path: A file that `save` or `zonoform calibrate` wrote, in this or any earlier release.

    Returns:
        The model, which gives the sets that it gave.
    """
    state = read_model(path)
    try:
        predictor = Predictor.from_state(state)
        method, seed = resolve_method(from_state(state["method"])), int(state["random_state"])
    except UnknownTypeError as error:
        raise InputError(
            f"The model {path} holds a part of the type {error}, which this release does not know. Upgrade zonoform; "
            "for a method of your own, import it first."
        ) from error
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from error
    model = FieldConformalizer(method, dict(predictor.quantities) or None, seed)
    model.missing = "raise" if predictor.domain.stand_ins is None else "skip"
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


def _calibration_count(total: int, share: float | str, method: Method, declares: bool) -> int:
    usual, fewest = samples_needed(0.9), max(method.fewest_samples, declares * declared.FEWEST_SAMPLES)
    if share == "default":
        count = max(0, min(max(total // 2, usual), total - fewest))
    else:
        count = round(exact_level(share, "calibration_fraction") * total)
    if count < 1 or total - count < fewest:
        remedy = f"Give at least {fewest + usual} samples." if total < fewest + usual else "Change the fraction."
        if total == 1:
            remedy = "Samples lie along the first axis: if yours lie along another, move it there."
        raise InputError(
            f"Of {total} samples, {total - count} would fit and {count} calibrate. method={method.tag!r}"
            f"{' with quantities' * declares} needs at least {fewest} to fit, and confidence 0.9 needs {usual} to "
            "calibrate.",
            remedy,
            shell="If the samples lie along another axis than the first, name it with --sample-axis."
            if total == 1
            else None,
        )
    return count

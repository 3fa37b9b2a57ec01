"""A trained model and its conformalizer as one object, which takes the model's inputs instead of its predictions."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from zonoform._types import FieldData, LikePredictions
from zonoform.checks import is_whole
from zonoform.errors import InputError
from zonoform.fields.containers import open_container
from zonoform.fields.floats import is_instance
from zonoform.fields.layout import Layout
from zonoform.fields.rows import Rows, match_samples
from zonoform.models import loaders
from zonoform.models.conformalizer import FieldConformalizer
from zonoform.models.inference import inference, is_module
from zonoform.models.loaders import LoaderBatch, ModelInputs
from zonoform.prediction.prediction_sets import PredictionSets


class _Estimator(Protocol):
    def predict(self, X: Any, /) -> Any: ...


# A function of a batch of inputs, such as a PyTorch module, or an object with such a `predict` method.
TrainedModel: TypeAlias = Callable[..., Any] | _Estimator


class _Labels(NamedTuple):
    """The sample dimension of the inputs that were fitted on, and their order for a module, which sees no labels."""

    dim: Any = None
    layout: Layout | None = None


class ConformalSurrogate:
    """Runs a trained model in batches, and gives sets that hold the whole true field around its predictions.

    The model is never trained or changed. Every method takes arrays, with the samples first, or a loader: a PyTorch
    DataLoader or Dataset, or any iterator of pairs `(x, y)` or of dicts with the keys `"x"` and `"y"`. A loader is
    gone through once, and its truths and predictions are held in memory.

    Args:
        model: A function from a batch of inputs to a batch of fields, an object with such a `predict` method, or a
            PyTorch module. A module runs in eval mode without gradients, on its own device and in its own dtype.
        conformalizer: The `FieldConformalizer` to fit, or one that is calibrated already. It is used, not copied.
            The default is `FieldConformalizer()`.
        batch_size: How many samples of an array go through the model at once. A loader keeps its own batches.
        pass_inputs: Whether the conformalizer also gets the inputs, as `X`, so that sets can adapt to them.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(60, 8))
        >>> y = 2 * X + rng.normal(0, 0.1, X.shape)
        >>> surrogate = ConformalSurrogate(lambda x: 2 * x, FieldConformalizer("band")).fit_conformalize(X, y)
        >>> surrogate.predict_set(rng.normal(size=(3, 8))).upper.shape
        (3, 8)
    """

    def __init__(
        self,
        model: TrainedModel,
        conformalizer: FieldConformalizer | None = None,
        batch_size: int = 32,
        *,
        pass_inputs: bool = True,
    ) -> None:
        if isinstance(model, type) or not (callable(model) or hasattr(model, "predict")):
            raise InputError(
                f"model is {model!r:.60}, but a trained model is needed: a function, an object with a predict method "
                "or a PyTorch module. For predictions that are computed already, use FieldConformalizer."
            )
        if not is_whole(batch_size, 1):
            raise InputError(f"batch_size must be a positive integer, such as 32, got {batch_size!r}.")
        if conformalizer is not None and not hasattr(conformalizer, "conformalize"):
            raise InputError(f"conformalizer is {conformalizer!r:.60}. Pass one such as FieldConformalizer('band').")
        self.model = model
        self.conformalizer = FieldConformalizer() if conformalizer is None else conformalizer
        self.batch_size = batch_size
        self.pass_inputs = pass_inputs
        self._fitted = _Labels()

    def predict(self, X: ModelInputs) -> LikePredictions:
        """Run the model in batches.

        Args:
            X: The inputs `(samples, ...)`, or a loader that neither shuffles nor drops samples.

        Returns:
            The predictions `(samples, *field_shape)`: labelled if the model labels them, else a NumPy array.
        """
        return self._run(X, None, self._fitted, with_truth=False, keep_inputs=False)[1]

    def fit(self, X: ModelInputs, y: FieldData | None = None) -> Self:
        """Learn the shape of the errors from samples that the model was not trained on.

        Args:
            X: The inputs `(samples, ...)`, or a loader that yields inputs and truths.
            y: The true fields `(samples, *field_shape)`. Leave it out with a loader.

        Returns:
            This object, ready for `conformalize`.
        """
        return self._learn(self.conformalizer.fit, X, y, _Labels())

    def conformalize(self, X: ModelInputs, y: FieldData | None = None) -> Self:
        """Set the threshold from samples that neither the model nor `fit` has seen.

        Args:
            X: The inputs `(samples, ...)`, or a loader that yields inputs and truths.
            y: The true fields `(samples, *field_shape)`. Leave it out with a loader.

        Returns:
            This object, ready for `predict_set`.
        """
        return self._learn(self.conformalizer.conformalize, X, y, self._fitted)

    def fit_conformalize(
        self, X: ModelInputs, y: FieldData | None = None, *, calibration_fraction: float | None = None
    ) -> Self:
        """Split unseen samples at random, `fit` on one part and `conformalize` on the other.

        Args:
            X: The inputs `(samples, ...)`, or a loader that yields inputs and truths.
            y: The true fields `(samples, *field_shape)`. Leave it out with a loader.
            calibration_fraction: The share that calibrates. By default half, but the nine that confidence 0.9 needs
                where there are that many to spare.

        Returns:
            This object, ready for `predict_set`.
        """
        step = partial(self.conformalizer.fit_conformalize, calibration_fraction=calibration_fraction)
        return self._learn(step, X, y, _Labels())

    def predict_set(
        self, X: ModelInputs, confidence_level: float = 0.9, *, reliability: float | None = None
    ) -> PredictionSets:
        """For each input, a set that holds the whole true field with probability at least `confidence_level`.

        Args:
            X: The inputs `(samples, ...)`, or a loader that neither shuffles nor drops samples.
            confidence_level: Between 0 and 1.
            reliability: Without it, the probability is an average over calibration sets. With it, this calibration set
                covers at least `confidence_level` with probability `reliability`.

        Returns:
            The sets around the model's predictions, in the order of `X`.
        """
        _, y_pred, inputs = self._run(X, None, self._fitted, with_truth=False, keep_inputs=self.pass_inputs)
        return self.conformalizer.predict_set(
            y_pred, X=inputs, confidence_level=confidence_level, reliability=reliability
        )

    def _learn(self, step: Callable[..., object], X: Any, y: Any, labels: _Labels) -> Self:
        if labels == _Labels() and loaders.is_labelled(X):
            dim = loaders.sample_dim(X) if loaders.is_xarray(X) else None
            labels = _Labels(dim, Layout.of(X, "X") if is_module(self.model) else None)
        y_true, y_pred, inputs = self._run(X, y, labels, with_truth=True, keep_inputs=self.pass_inputs)
        step(y_true, y_pred, X=inputs)
        self._fitted = labels
        return self

    def _run(self, X: Any, y: Any, labels: _Labels, *, with_truth: bool, keep_inputs: bool) -> tuple[Any, ...]:
        """The truths, the predictions and the inputs, all in one order of samples."""
        if loaders.is_loader(X):
            if y is not None:
                raise InputError("X is a loader, which may shuffle, so y cannot be passed apart. Let it yield (x, y).")
            return self._run_loader(X, with_truth, keep_inputs)
        if with_truth and y is None:
            raise InputError("y is missing. Pass the true fields with X, or a loader that yields both.")
        if keep_inputs:
            _check_inputs(X)
        if is_instance(X, "scipy.sparse", "sparray", "spmatrix"):
            # Not every sparse format can be cut into rows.
            X = X.tocsr()
        dim = loaders.sample_dim(X, labels.dim) if loaders.is_xarray(X) else None
        if with_truth:
            X = _in_order_of(y, X, dim)
        rows = labels.layout.rows(X, "X") if labels.layout is not None and loaders.is_labelled(X) else None
        parts = []
        with inference(self.model) as call:
            for start in range(0, loaders.count(X, "X", dim) if rows is None else len(rows), self.batch_size):
                index = slice(start, start + self.batch_size)
                x = loaders.take(X, index, dim) if rows is None else rows.fields(index)
                parts.append(_predict(call, LoaderBatch(x, None, {}), dim))
        return y, loaders.join(parts, "predictions", dim), X if keep_inputs else None

    def _run_loader(self, loader: Any, with_truth: bool, keep_inputs: bool) -> tuple[Any, ...]:
        kept: dict[str, list[Any]] = {"y": [], "predictions": [], "X": []}
        with inference(self.model) as call:
            for batch in loaders.from_loader(loader, self.batch_size, with_truth=with_truth):
                x = _in_order_of(batch.y, batch.x, None) if with_truth else batch.x
                if with_truth:
                    kept["y"].append(loaders.private(batch.y, "y", on_host=True))
                if keep_inputs:
                    _check_inputs(x)
                    kept["X"].append(loaders.private(x, "X", on_host=True))
                kept["predictions"].append(_predict(call, batch._replace(x=x), None))
        if not kept["predictions"]:
            raise InputError("The loader yields no batches. If it is a generator, it may be used up: make a new one.")
        return tuple(loaders.join(kept.pop(name), name) if kept[name] else None for name in list(kept))


def _check_inputs(X: Any) -> None:
    try:
        open_container(X[:1] if isinstance(X, list | tuple) else X, "X")
    except InputError as error:
        raise InputError(f"{error} If only the model is to read X, set pass_inputs=False.") from error


def _in_order_of(y: Any, X: Any, dim: Any) -> Any:
    """`X` with its samples matched to those of `y`. Predictions often have no labels, so it must happen first."""
    order = match_samples(_positions(y, "y", dim), _positions(X, "X", dim)).read(slice(None))[:, 0].astype(np.intp)
    return X if (order[1:] > order[:-1]).all() else loaders.take(X, order, dim)


def _positions(data: Any, name: str, dim: Any) -> Rows:
    """The numbers 0, 1, 2, ... under the sample labels of `data`, whose values need not be numbers."""
    positions: Any = np.arange(loaders.count(data, name, dim))
    if loaders.is_pandas(data):
        import pandas as pd

        positions = pd.Series(positions, data.index)
    elif loaders.is_xarray(data):
        positions = data[loaders.sample_dim(data, dim)].drop_attrs().copy(data=positions)
    return Layout.of(positions, name).rows(positions, name)


def _predict(call: Callable[[LoaderBatch], Any], batch: LoaderBatch, dim: Any) -> Any:
    samples = loaders.count(batch.x, "X", dim)
    output = call(batch._replace(x=loaders.private(batch.x, "X")))
    if output is None or isinstance(output, tuple):
        raise InputError(
            f"The model returned {'None' if output is None else f'a tuple of {len(output)}'}, but one batch of fields "
            "is needed. Wrap it in a function or a module that returns just those."
        )
    output = loaders.private(output, "The model's output", on_host=True)
    if (found := loaders.count(output, "The model's output", dim)) != samples:
        raise InputError(
            f"The model returned {found} fields for a batch of {samples} inputs. Its output needs the shape "
            "(samples, *field_shape), also for one sample: look for a squeeze() without an axis."
        )
    return output


def unwrapped(
    model: Any, y_true: Any, y_pred: Any = None, X: Any = None, **others: Any
) -> tuple[FieldConformalizer, dict[str, Any]]:
    """The conformalizer and its keyword arguments, for a function that takes a conformalizer or a wrapper.

    With a wrapper the three places hold `(loader)`, `(X, y)` or `(y, None, X)`, and its model is run. The result
    always has `y_true`, `y_pred`, `X` and the keys of `others`, and also what a loader or an ensemble adds.
    """
    if not isinstance(model, ConformalSurrogate):
        if y_pred is None:
            raise InputError("y_pred is missing. Pass the predictions after y_true, or a ConformalSurrogate as model.")
        return model, {"y_true": y_true, "y_pred": y_pred, "X": X, **others}
    inputs, y = (y_true, y_pred) if X is None else (X, y_true)
    found = model._run(inputs, y, model._fitted, with_truth=True, keep_inputs=model.pass_inputs)
    return model.conformalizer, {**others, **dict(zip(("y_true", "y_pred", "X"), found, strict=True))}

"""Notice inputs and truths in the wrong places: a wrapper takes `(X, y)`, and a conformalizer `(y_true, y_pred)`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from zonoform.errors import InputError
from zonoform.fields.floats import to_array
from zonoform.models import loaders

_SAMPLES = 8
# Another reading of the arguments is suspected once its error is below this share of that of the stated one.
_SWAPPED, _PREDICTED = 0.8, 0.5


def check_order(predict: Callable[[Any, int], Any], X: Any, y: Any) -> None:
    """Raise `InputError` if the first samples fit clearly better as `(y, X)`, or as `(y_true, y_pred)`.

    `predict` runs the model on the first so many samples of an array. Nothing that it returns is kept.
    """

    def error(inputs: Any, truths: Any, function: Callable[[Any, int], Any]) -> float:
        try:
            return _distance(function(inputs, _SAMPLES), loaders.take(truths, slice(_SAMPLES)))
        except Exception:
            # A model may fail in any way on what is not its input. If that was X, the real run will say how.
            return math.inf

    stated, apart = error(X, y, predict), error(X, y, lambda data, count: loaders.take(data, slice(count)))
    # Arrays of different shapes that work as stated cannot be swapped.
    if apart == 0 or (math.isfinite(stated) and not math.isfinite(apart)):
        return
    if error(y, X, predict) < _SWAPPED * stated:
        found = "the model maps the second array to the first better than the first to the second"
    elif apart < _PREDICTED * stated:
        found = "the second array is much closer to the first than to the model's output for it, as predictions are"
    else:
        return
    raise InputError(
        f"A ConformalSurrogate takes the inputs and then the truths, (X, y), but {found}.",
        "Name them, as in X=inputs, y_true=truths. For predictions that you have, pass surrogate.conformalizer.",
    )


def _distance(first: Any, second: Any) -> float:
    """The mean absolute difference, which is infinite between different shapes."""
    if isinstance(first, Mapping) and isinstance(second, Mapping) and set(first) == set(second):
        return sum(_distance(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) or isinstance(second, list | tuple):
        return sum(_distance(*pair) for pair in zip(first, second, strict=True))
    if loaders.is_xarray(first) and loaders.is_xarray(second):
        second = second.transpose(*first.dims)
    first, second = (np.ma.filled(to_array(data, "X") * 1.0, np.nan) for data in (first, second))
    if first.shape != second.shape:
        return math.inf
    gaps = np.abs(first - second)
    return float(gaps[known].mean()) if (known := np.isfinite(gaps)).any() else math.inf

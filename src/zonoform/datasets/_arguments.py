"""Checks on what the solvers are given."""

import math
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from zonoform._types import Floats
from zonoform.errors import InputError
from zonoform.geometry.checks import as_floats


def positive(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above 0, got {value!r}.")
    return float(value)


def precision(dtype: DTypeLike) -> np.dtype[Any]:
    for known in (np.dtype(np.float32), np.dtype(np.float64)):
        if dtype in (known, known.type, known.name):
            return known
    raise InputError(f"dtype must be 'float32' or 'float64', got {dtype!r}.")


def equal_steps(end_time: float, time_step: float) -> tuple[int, float]:
    """The fewest equal steps, none longer than `time_step`, that end at `end_time`: their number and length."""
    end = positive(end_time, "end_time")
    # 1.1 / 0.1 is a little over 11 in floating point, which must not add a step.
    count = math.ceil(end / positive(time_step, "time_step") * (1 - 1e-12))
    return count, end / count


def square_fields(values: ArrayLike, name: str, dimensions: int) -> Floats:
    """A copy of `(samples, points, ...)` fields: float32 if they came so, else float64."""
    fields, dtype = as_floats(values, name), np.asarray(values).dtype
    if dtype.kind == "b":
        raise InputError(f"{name} must hold real numbers, got dtype {dtype}.")
    if fields.ndim != dimensions + 1 or len(set(fields.shape[1:])) != 1 or fields.shape[1] < 4 or not len(fields):
        raise InputError(
            f"{name} must be shaped (samples{', points' * dimensions}) with at least 1 sample and 4 points, "
            f"got {fields.shape}. For a single field, pass {name}[None]."
        )
    return fields.astype(np.float32 if dtype == np.float32 else np.float64)

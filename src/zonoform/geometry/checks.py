"""Checks that turn the arguments of the geometry functions into float64 arrays and numbers."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zonoform._types import Floats
from zonoform.errors import InputError, TooLargeError

MAX_DENSE_ENTRIES = 2**27  # 1 GiB of float64

Seed = int | np.random.Generator | None


def as_floats(value: ArrayLike, name: str) -> Floats:
    """`value` as a finite float64 array, which may share its memory."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries, but every entry is needed. Fill or drop them.")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers: {error}") from error
    if array.dtype.kind not in "fiub":
        raise InputError(
            f"{name} must be a dense array of real numbers, got {type(value).__name__} with dtype {array.dtype}."
        )
    array = array.astype(np.float64, copy=False)
    if not np.isfinite(array).all():
        bad = np.count_nonzero(~np.isfinite(array))
        raise InputError(f"{name} must be finite, but {bad} of its {array.size} entries are NaN or infinite.")
    return array


def as_vector(value: ArrayLike, name: str, dimension: int | None = None) -> Floats:
    """A read-only copy of one vector."""
    array = as_floats(value, name)
    if array.ndim != 1 or array.size == 0 or dimension not in (None, array.size):
        raise InputError(f"{name} must be one vector of shape ({dimension or 'dimension'},), got shape {array.shape}.")
    return read_only(array)


def as_columns(value: ArrayLike, name: str, dimension: int) -> Floats:
    """A read-only copy of a matrix with one row for each axis. An empty list stands for no columns."""
    array = as_floats(value, name)
    if array.shape == (0,):
        array = array.reshape(dimension, 0)
    if array.ndim != 2 or len(array) != dimension:
        hint = " Its vectors are columns: transpose it." if array.shape[1:] == (dimension,) else ""
        raise InputError(
            f"{name} must have shape ({dimension}, columns) to match the centre, got shape {array.shape}.{hint}"
        )
    return read_only(array)


def as_rows(value: ArrayLike, name: str, dimension: int) -> tuple[Floats, Any]:
    """One vector or a batch as `(n, dimension)`, and the index that gives `n` results the caller's shape."""
    array = as_floats(value, name)
    if array.ndim not in (1, 2) or array.shape[-1] != dimension:
        raise InputError(
            f"{name} must have shape ({dimension},) or, for a batch of rows, (n, {dimension}), got shape {array.shape}."
        )
    return np.atleast_2d(array), (0 if array.ndim == 1 else slice(None))


def as_cloud(value: ArrayLike, name: str = "points") -> Floats:
    """At least one point, as rows."""
    array = as_floats(value, name)
    if array.ndim != 2 or array.size == 0:
        hint = " For points on a line, use reshape(-1, 1)." if array.ndim == 1 and array.size else ""
        raise InputError(f"{name} must have shape (n, dimension) and not be empty, got shape {array.shape}.{hint}")
    return array


def as_number(value: object, name: str, least: float = -np.inf, most: float = np.inf) -> float:
    """A finite number within the given limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{name} must be one finite number, got {value!r}.")
    if not least <= float(value) <= most:
        limit = f"at least {least:g}" if float(value) < least else f"at most {most:g}"
        raise InputError(f"{name} must be {limit}, got {value}.")
    return float(value)


def as_generator(random_state: Seed) -> np.random.Generator:
    """A NumPy generator from a seed, a generator or None."""
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"random_state must be a whole number of at least 0, a numpy Generator or None, got {random_state!r}."
        ) from error


def check_dense(rows: int, columns: int, what: str, remedy: str) -> None:
    """Refuse a dense matrix that is too large to hold."""
    if rows * columns > MAX_DENSE_ENTRIES:
        raise TooLargeError(
            f"{what} would be a dense {rows:,} x {columns:,} matrix of {rows * columns / 2**27:,.1f} GiB, "
            f"and the limit is {MAX_DENSE_ENTRIES / 2**27:g} GiB. {remedy}"
        )


def read_only(array: Floats) -> Floats:
    """A copy that cannot be written to."""
    copy = np.array(array, order="C")
    copy.flags.writeable = False
    return copy

"""Turn the numbers that people hold, of any type and in any library, into NumPy floats with NaN for missing."""

import itertools
import numbers
import sys
from decimal import Decimal
from typing import Any

import numpy as np

from zonoform._types import Array
from zonoform.errors import InputError
from zonoform.fields.decoding import Decoding

SAVE_NUMBERS = "Save the values as numbers."
_LARGEST_INTEGER = 2**53
_KIND_NAMES = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations", "V": "records"}
_MAX_DIMENSIONS = 64


def is_instance(value: object, module: str, *classes: str) -> bool:
    """`isinstance` that imports nothing: whoever holds such an object has imported its library."""
    library = sys.modules.get(module)
    return library is not None and any(isinstance(value, getattr(library, name, ())) for name in classes)


def float_type(dtype: Any, name: str) -> np.dtype[Any]:
    """The real or complex float type, of single or double precision, that holds values of `dtype`."""
    if is_instance(dtype, "torch", "dtype"):
        kind, size = "c" if dtype.is_complex else "f" if dtype.is_floating_point else "i", dtype.itemsize
    else:
        dtype = np.dtype(dtype)
        kind, size = dtype.kind, dtype.itemsize
        if dtype.type.__module__ == "ml_dtypes":
            kind = "c" if "complex" in dtype.name else "f"
    if kind == "f":
        return np.dtype(np.float32 if size <= 4 else np.float64)
    if kind == "c":
        return np.dtype(np.complex64 if size <= 8 else np.complex128)
    if kind in "biuO":
        return np.dtype(np.float64)
    raise InputError(
        f"{name} holds {_KIND_NAMES.get(kind, 'other values')} (dtype {dtype}), but numbers are needed.",
        "Pass only the numeric values, converted with .astype(float) if need be.",
        shell=SAVE_NUMBERS,
    )


def as_floats(block: Any, dtype: np.dtype[Any], name: str, decoding: Decoding | None = None) -> Array:
    """`block` in `dtype`, decoded, and with NaN where it is masked. Copies only if it must."""
    values = np.asarray(block)
    missing = np.ma.getmask(block) if is_instance(block, "numpy.ma", "MaskedArray") else np.False_
    if decoding is not None:
        decoded = decoding(values)
        if values.dtype.kind in "iu" and not decoding.packed and decoding.integers is None:
            missing = missing | np.isnan(decoded)  # The integers stay, to be checked below.
        else:
            values = decoded
    if missing is not np.False_ and missing.any():
        # What lies under a mask is arbitrary, so it must not trip the checks below.
        values = values.copy()
        values[missing] = 0
        floats = as_floats(values, dtype, name)
        floats[missing] = complex(np.nan, np.nan) if dtype.kind == "c" else np.nan
        return floats
    if values.dtype.kind == "O":
        return np.array([_number(value, name) for value in values.flat], dtype).reshape(values.shape)
    if values.dtype.kind in "iu" and values.itemsize > 4 and values.size:
        _check_exact(max(int(values.max()), int(values.min()), key=abs), name)
    return values.astype(dtype, copy=False)


def _number(value: object, name: str) -> float:
    if isinstance(value, numbers.Integral):
        _check_exact(int(value), name)
    if isinstance(value, numbers.Real | Decimal | np.bool_):
        return float(value)
    if value is None or is_instance(value, "pandas.api.typing", "NAType"):
        return np.nan
    if isinstance(value, list | tuple | np.ndarray):
        raise _ragged(name)
    raise InputError(
        f"{name} holds {value!r:.60}, but real numbers are needed.",
        "Convert text with .astype(float), and mark missing values with NaN.",
        shell="Save the values as numbers, and mark missing ones with NaN.",
    )


def _check_exact(integer: int, name: str) -> None:
    if abs(integer) > _LARGEST_INTEGER:
        raise InputError(
            f"{name} holds the integer {integer}, and float64 holds integers exactly only up to 2**53.",
            "Subtract an offset, or accept the rounding with .astype(float).",
            shell="Subtract an offset, or accept the rounding and save the values as floats.",
        )


def _ragged(name: str) -> InputError:
    return InputError(
        f"{name} is ragged: its samples are separate arrays or differ in shape.",
        "If each has its own mesh, pass a list of points too; else join them with numpy.stack.",
        shell="Save them as one array or, if each has its own mesh, as mesh files.",
    )


def check_tensor(tensor: Any, name: str) -> None:
    """Refuse the PyTorch tensors that are not one dense block of values."""
    if tensor.is_nested:
        raise _ragged(name)
    if tensor.is_meta:
        raise InputError(f"{name} is a tensor on the 'meta' device, which holds no values. Pass a computed tensor.")
    if str(tensor.layout) != "torch.strided":
        raise InputError(f"{name} is a sparse tensor ({tensor.layout}), but a dense one is needed. Pass .to_dense().")
    if tensor.is_quantized:
        raise InputError(f"{name} is a quantized tensor, but plain numbers are needed. Pass .dequantize().")


def from_tensor(tensor: Any) -> Array:
    """The values of a PyTorch tensor, which share its memory where NumPy can."""
    tensor = tensor.detach().cpu()
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    elif tensor.is_complex() and tensor.element_size() < 8:
        tensor = tensor.cfloat()
    return np.asarray(tensor.resolve_conj().resolve_neg().numpy())


def to_array(data: Any, name: str) -> Array:
    """Anything held in memory as one ndarray, which may be masked."""
    if isinstance(data, np.ndarray):
        return data if is_instance(data, "numpy.ma", "MaskedArray") else np.asarray(data)
    if is_instance(data, "torch", "Tensor"):
        check_tensor(data, name)
        return from_tensor(data)
    if is_instance(data, "scipy.sparse", "sparray", "spmatrix") or is_instance(data, "sparse", "SparseArray"):
        raise InputError(
            f"{name} is a sparse matrix, but a dense array is needed.",
            f"Pass {name}.toarray().",
            shell="Save it as a dense array.",
        )
    if isinstance(data, list | tuple):
        return _from_lists(data, name)
    try:
        array = np.asarray(data.get() if is_instance(data, "cupy", "ndarray") else data)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} cannot be read as an array ({error}). Pass a NumPy array.") from error
    if array.ndim == 0 and array.dtype.kind in "OUS" and not isinstance(data, numbers.Number | None):
        is_path = isinstance(data, str | bytes) or hasattr(data, "__fspath__")
        remedy = "If it names a file, load the array first." if is_path else "Pass an array of numbers."
        raise InputError(f"{name} is of type {type(data).__name__} ({data!r:.60}), not an array. {remedy}")
    return array


def _from_lists(data: list[Any] | tuple[Any, ...], name: str) -> Array:
    level: list[Any] = list(data)
    kinds = set(map(type, level))
    for _ in range(_MAX_DIMENSIONS):
        if not kinds or not kinds <= {list, tuple}:
            break
        level = list(itertools.chain.from_iterable(level))
        kinds = set(map(type, level))
    # NumPy would drop the masks and labels of the items without a word, and fail on tensors with gradients.
    plain = (numbers.Number, np.generic, str, bytes, type(None))
    if not all(issubclass(kind, plain) or kind in (np.ndarray, list, tuple) for kind in kinds):
        data = [_item(item, name) for item in data]
    try:
        return np.asarray(data)
    except ValueError:
        raise _ragged(name) from None


def _item(item: Any, name: str) -> Array:
    if is_instance(item, "xarray", "DataArray", "Dataset") or is_instance(item, "pandas", "Series", "DataFrame"):
        raise InputError(
            f"{name} is a list of {type(item).__name__} objects, whose labels would be lost. Join them first: "
            "xarray.concat(items, 'sample', join='exact'), or pandas.DataFrame(items) for Series."
        )
    array = to_array(item, name)
    return as_floats(array, float_type(array.dtype, name), name)

"""What the libraries' own arrays say about their stored numbers, as the CF attributes that `Decoding` takes."""

import base64
import re
import struct
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from zonoform.errors import InputError
from zonoform.fields.decoding import DEFAULT_FILL, STORAGE_ATTRIBUTES, Decoding
from zonoform.fields.floats import is_instance

# From netcdf.h. Bytes are too few to give one value up.
_NETCDF_FILLS = {
    "i2": -(2**15) + 1,
    "i4": -(2**31) + 1,
    "i8": -(2**63) + 2,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
    **dict.fromkeys(("f4", "f8"), 15 * 2.0**119),
}


def plain_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Attributes that are text or numbers, with bytes decoded and one-element arrays unwrapped."""
    plain = {}
    for key in attrs:
        try:
            value = attrs[key]
        except (OSError, TypeError):
            continue  # HDF5 has types that NumPy lacks.
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.ravel()[0]
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        if key == "_FillValue" and isinstance(value, str) and re.fullmatch(r"[\w+/]{11}=", value, re.ASCII):
            # xarray's way to keep a float in the JSON of Zarr 3.
            value = struct.unpack("<d", base64.b64decode(value))[0]
        numbers = isinstance(value, list | tuple) and all(isinstance(item, int | float | np.number) for item in value)
        numbers = numbers or (isinstance(value, np.ndarray) and value.dtype.kind in "iufc")
        if numbers or isinstance(value, str | int | float | np.number):
            plain[key] = value
    return plain


def _netcdf_default(dtype: Any) -> dict[str, Any]:
    code = dtype.str[1:] if isinstance(dtype, np.dtype) else None
    return {DEFAULT_FILL: dtype.type(_NETCDF_FILLS[code])} if code in _NETCDF_FILLS else {}


def netcdf_attributes(variable: Any) -> dict[str, Any]:
    attrs = {}
    for key in variable.ncattrs():
        with suppress(KeyError, AttributeError):  # netCDF4 cannot read every type of attribute.
            attrs[key] = variable.getncattr(key)
    return plain_attributes(attrs) | _netcdf_default(variable.dtype)


def is_netcdf4(file: Any) -> bool:
    """Whether an open HDF5 file bears the mark of a NetCDF library. Those before version 4.4.1 may leave none."""
    return "_NCProperties" in file.attrs or "_nc3_strict" in file.attrs


def hdf5_attributes(dataset: Any) -> dict[str, Any]:
    attrs, default = plain_attributes(dataset.attrs), _netcdf_default(dataset.dtype)
    if default and (is_netcdf4(dataset.file) or ("DIMENSION_LIST" in dataset.attrs and _fills_with(dataset, default))):
        return attrs | default
    return attrs


def _fills_with(dataset: Any, default: dict[str, Any]) -> bool:
    try:
        return bool(dataset.fillvalue == default[DEFAULT_FILL])
    except RuntimeError:
        return False  # It has no fill value.


def zarr_attributes(array: Any) -> dict[str, Any]:
    attrs = plain_attributes(dict(array.attrs))
    from_xarray = array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs
    if from_xarray and "_FillValue" not in attrs and np.dtype(array.dtype).kind in "iuf":
        # In format 2, xarray keeps _FillValue as the store's fill value. But 0 is also zarr's own default.
        fill = array.metadata.fill_value
        if fill is not None and (fill != 0 or "scale_factor" in attrs):
            attrs["_FillValue"] = fill
    attrs.pop("_ARRAY_DIMENSIONS", None)
    return attrs


def decoding_of(data: Any, name: str) -> Decoding | None:
    """What is left to do for an array that the user opened to give the values that its file gives, if anything."""
    try:
        if is_instance(data, "h5py", "Dataset"):
            decoding = Decoding.of(data.dtype, hdf5_attributes(data))
        elif is_instance(data, "zarr", "Array"):
            decoding = Decoding.of(np.dtype(data.dtype), zarr_attributes(data))
        elif is_instance(data, "netCDF4", "Variable"):
            decoding = Decoding.of(np.dtype(data.dtype), netcdf_attributes(data))
        elif is_instance(data, "xarray", "Variable") and isinstance(data.dtype, np.dtype):
            decoding = _after_xarray(data)
        elif isinstance(getattr(data, "attrs", None), Mapping) and isinstance(getattr(data, "dtype", None), np.dtype):
            decoding = Decoding.of(data.dtype, plain_attributes(data.attrs))
        else:
            return None
    except ValueError as error:
        raise InputError(f"{name} cannot be unpacked: {error}.", "Correct the attribute, or remove it.") from None
    is_xarray = is_instance(data, "xarray", "Variable")
    if is_xarray and data.dtype.kind == "f" and decoding.packed and decoding.unpacked is None:
        raise InputError(
            f"{name} holds floats and has a scale_factor or add_offset attribute, so it may be packed or unpacked.",
            "Unpack it with xarray.decode_cf, or remove the attribute if it is unpacked already.",
            shell="Save it unpacked, or remove the attribute if it is unpacked already.",
        )
    idle = not (decoding.fills or decoding.limits or decoding.packed or np.dtype(data.dtype).names)
    return None if idle and decoding.integers is None else decoding


def _after_xarray(variable: Any) -> Decoding:
    """xarray moves the attributes that it has applied to `encoding`, and knows no valid range and no default fill."""
    attrs = plain_attributes({key: value for key, value in variable.attrs.items() if key in STORAGE_ATTRIBUTES})
    encoding = variable.encoding
    # Arithmetic keeps the attributes and drops the encoding: the range then no longer describes the values.
    if "dtype" not in encoding or not ("source" in encoding or "preferred_chunks" in encoding):
        return Decoding.of(variable.dtype, attrs).without_limits()
    stored = np.dtype(encoding["dtype"])
    applied = plain_attributes({key: value for key, value in encoding.items() if key in STORAGE_ATTRIBUTES})
    if "original_shape" in encoding:  # Only the readers of NetCDF set it.
        attrs |= {} if "_FillValue" in applied else _netcdf_default(stored)
    # Its fill values are NaN by now.
    applied = {key: value for key, value in applied.items() if key not in ("_FillValue", "missing_value")}
    if variable.dtype.kind not in "iuf" or stored.kind not in "iuf":
        return Decoding.of(variable.dtype, {})
    decoding = Decoding.of(stored, attrs | applied)
    unpacked = "scale_factor" in applied or "add_offset" in applied
    if unpacked and decoding.fills:
        limits = " and ".join(filter(None, (decoding.limits, "default fill value")))
        decoding = replace(decoding, fills=(), invalid=decoding.fills, limits=limits)
    # `truth.copy(data=prediction)` keeps the encoding too, and cannot be told from an array that was loaded.
    dtype = np.result_type(decoding.dtype, variable.dtype)
    return replace(decoding, unpacked=stored if unpacked else None, dtype=dtype, doubtful=variable._in_memory)

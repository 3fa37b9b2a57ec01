"""What a file holds, for `zonoform info`."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from zonoform.errors import InputError
from zonoform.fields.sources import pieces
from zonoform.io.formats.base import Notify, Reader, StoredArray
from zonoform.io.formats.detect import opened
from zonoform.io.formats.policy import Policy
from zonoform.io.formats.spec import Spec
from zonoform.io.tables.options import TableOptions

_BLOCK = 2**22


@dataclass(frozen=True)
class ArrayInfo:
    """One array of a file, or one column of a table.

    Attributes:
        name: What to write after the colon. Empty for the only array of a .npy file.
        shape: In the order that `read` gives by default.
        dtype: The type as stored, or `text`, `date` or `other`.
        dims: The names of the axes, if the file has them.
        units: The units, if the file has them.
        missing: The number of cells that read as NaN. None for what is not numbers.
        role: `values`; `labels` for coordinates and label columns; `other` for what cannot be read as either.
    """

    name: str
    shape: tuple[int, ...]
    dtype: str
    dims: tuple[str, ...] | None
    units: str | None
    missing: int | None
    role: Literal["values", "labels", "other"]


def summarize_arrays(spec: Spec, title: str, notify: Notify, policy: Policy) -> list[ArrayInfo]:
    from zonoform.io.formats import assemble, catalog

    if spec.pattern or spec.name:
        return _summarize_result(assemble.read_arrays(spec, title, None, notify, policy))
    with opened(spec.paths[0], notify, policy) as reader:
        arrays = catalog.everything(reader)
        aside = catalog.supporting(arrays)
        found, problems = [], []
        for stored in arrays:
            try:
                found.append(_summarize_stored(reader, stored, stored.name in aside))
            except InputError as error:
                problems.append(error)
                dtype = _type_name(stored.dtype) if not stored.numeric else stored.dtype.name
                found.append(ArrayInfo(stored.name, stored.shape, dtype, stored.dims, None, None, "other"))
        if problems and not any(info.role == "values" for info in found):
            raise problems[0]
        for problem in problems:
            reader.alert(problem.cause)
        return found


def _summarize_stored(reader: Reader, stored: StoredArray, is_label: bool) -> ArrayInfo:
    from zonoform.io.formats import catalog
    from zonoform.io.formats.lazy import OnDisk

    if stored.problem:
        raise InputError(stored.problem)
    title, missing, dtype = reader.title(stored.name), None, _type_name(stored.dtype)
    if stored.numeric:
        catalog.inspect(reader, stored)
        if stored.decoding.dtype.kind not in "fc" or 0 in stored.shape:
            missing = 0
        elif stored.values is not None:
            missing = _count_missing(stored.values, stored.shape)
        else:
            lazy = OnDisk(stored, title)
            missing = _count_missing(lazy, lazy.grain)
        dtype = stored.decoding.dtype.name if stored.dtype.names else stored.dtype.name
    role: Any = "labels" if is_label else "values" if stored.numeric else "other"
    return ArrayInfo(stored.name, stored.shape, dtype, stored.dims, _units(stored.attrs), missing, role)


def _summarize_result(result: Any) -> list[ArrayInfo]:
    found = []
    for array in result.data_vars.values() if hasattr(result, "data_vars") else [result]:
        chunks = array.encoding.get("preferred_chunks", array.sizes)
        missing = _count_missing(array.variable, tuple(chunks[dim] for dim in array.dims))
        dims = None if array.dims[0] == "dim_0" else array.dims
        name = str(array.name or "")
        found.append(ArrayInfo(name, array.shape, array.dtype.name, dims, _units(array.attrs), missing, "values"))
    return found


def summarize_table(spec: Spec, title: str, options: TableOptions, notify: Notify) -> list[ArrayInfo]:
    from zonoform.io.tables import roles, samples

    if spec.pattern or spec.name:
        return _summarize_result(samples.read_tables(spec, title, options, None, notify))
    table = samples.load(spec.paths[0], options, notify)
    labels, found = roles.label_columns(table, options), []
    for place, column in enumerate(table.columns):
        role: Any = "labels" if place in labels else "other" if column.values is None else "values"
        if role == "other" and column.problem:
            notify(column.problem)
        shape, dtype, missing = (table.rows,), "text", None
        if column.values is not None:
            shape, dtype, missing = column.values.shape, column.values.dtype.name, int(np.isnan(column.values).sum())
        elif role == "labels":
            dtype = _type_name(column.labels().dtype)
        found.append(ArrayInfo(table.name(place), shape, dtype, None, column.units, missing, role))
    return found


def _count_missing(array: Any, chunks: tuple[int, ...]) -> int:
    from zonoform.io.formats.lazy import Lazy

    fetch = array.outer if isinstance(array, Lazy) else array.__getitem__
    return sum(int(np.isnan(np.asarray(fetch(box))).sum()) for box in pieces(array.shape, chunks, _BLOCK))


def _type_name(dtype: np.dtype[Any]) -> str:
    return "text" if dtype.kind in "UST" else "date" if dtype.kind == "M" else "other"


def _units(attrs: Any) -> str | None:
    return None if attrs.get("units") is None else str(attrs["units"])

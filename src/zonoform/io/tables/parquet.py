"""Parquet, through pyarrow."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from zonoform._types import Array
from zonoform.errors import InputError
from zonoform.io.formats.limits import check_memory
from zonoform.io.formats.names import by_value
from zonoform.io.tables import numbers
from zonoform.io.tables.dates import as_dates, local_clock
from zonoform.io.tables.table import Column, Table


def load(path: Path) -> Table:
    dataset = pq.ParquetDataset(path.absolute(), page_checksum_verification=True)
    # pyarrow sorts a folder's parts as text, which puts part.10 before part.2.
    by_name = {part.path: part for part in dataset.fragments}
    parts = [by_name[name] for name in by_value(by_name)]
    groups = [(part.metadata, i) for part in parts for i in range(part.metadata.num_row_groups)]
    cells = sum(meta.row_group(i).column(j).num_values for meta, i in groups for j in range(meta.num_columns))
    check_memory(str(path), 24 * cells + sum(meta.row_group(i).total_byte_size for meta, i in groups))
    if not sum(part.metadata.num_rows for part in parts):
        raise InputError(f"{path} holds no rows. Check the program that wrote it.")
    table = ds.FileSystemDataset(parts, dataset.schema, parts[0].format, dataset.filesystem).to_table()
    index = _index_columns(dataset.schema)
    names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    columns = [
        _column(path, name, cells.combine_chunks(), name in index)
        for name, cells in zip(table.column_names, table.columns, strict=True)
    ]
    return Table(path, table.num_rows, columns, names, _range_index(parts))


def _index_columns(schema: Any) -> list[Any]:
    """What pandas notes of its index: the name of each column that holds a level, or a dict for a range."""
    return list((schema.pandas_metadata or {}).get("index_columns", []))


def _range_index(parts: list[Any]) -> Array | None:
    """The index, if it is a range in each part, and those tell all rows apart."""
    ranges = []
    for part in parts:
        stated = next((entry for entry in _index_columns(part.physical_schema) if isinstance(entry, dict)), None)
        numbers = range(stated["start"], stated["stop"], stated["step"]) if stated else None
        # A program that filters the rows may keep the note of the whole table.
        if numbers is None or len(numbers) != part.metadata.num_rows:
            return None
        ranges.append(np.arange(numbers.start, numbers.stop, numbers.step))
    index = np.concatenate(ranges)
    return index if len(parts) == 1 or len(np.unique(index)) == len(index) else None


def _column(path: Path, name: str, cells: Any, is_index: bool) -> Column:
    if isinstance(cells, pa.DictionaryArray):
        cells = cells.dictionary_decode()
    values, labels = _values(cells), partial(_labels, cells)
    if values is not None:
        return Column(values, labels, is_label=is_index)
    inner = getattr(cells, "storage", cells)
    if pa.types.is_nested(inner.type):
        problem = "whose rows are not arrays of numbers of one shape. Leave it out (--columns)."
        return Column(None, labels, f"Column {name!r} of {path} is of the type {cells.type}, {problem}")
    problem = f"Column {name!r} of {path} is of the type {cells.type}, not numbers. Choose other columns (--columns)."
    if "string" in str(cells.type) and not is_index:
        # Measurements that were saved as text must not pass for labels.
        spelled = numbers.plain_values(cells.fill_null("nan"))
        if spelled is not None and numbers.first_with(cells.fill_null(""), r"\.") is not None:
            return Column(spelled, labels)
    return Column(None, labels, problem, is_label=True, clock=partial(_clock, cells))


def _clock(cells: Any) -> Array | None:
    if getattr(cells.type, "tz", None):
        return np.asarray(cells.to_pandas().dt.tz_localize(None))
    return local_clock(cells.fill_null("").to_pylist()) if "string" in str(cells.type) else None


def _values(cells: Any) -> Array | None:
    kind = cells.type
    if isinstance(kind, pa.FixedShapeTensorType):
        return None if cells.null_count else np.asarray(cells.to_numpy_ndarray())
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        if cells.null_count or len(pc.unique(pc.list_value_length(cells))) != 1 or not len(cells[0]):
            return None
        inner = _values(cells.flatten())
        return None if inner is None else inner.reshape(len(cells), -1, *inner.shape[1:])
    if pa.types.is_floating(kind):
        return np.asarray(cells.to_numpy(zero_copy_only=False))
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    return None


def _labels(cells: Any) -> Array:
    if not isinstance(cells.type, pa.BaseExtensionType):
        values = np.asarray(cells.to_numpy(zero_copy_only=False))
        if values.dtype.kind in "iufMm":
            return values
    words = ["" if cell is None else str(cell) for cell in cells.to_pylist()]
    dates = as_dates(words)
    return np.array(words) if dates is None else dates

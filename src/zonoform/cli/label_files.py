"""A label for each sample from a file: numbers, text or dates."""

import csv
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from zonoform._types import Array
from zonoform.errors import InputError
from zonoform.io.files import read
from zonoform.io.formats import catalog
from zonoform.io.formats.base import Notify, ignore
from zonoform.io.formats.detect import TABLES, format_of, opened
from zonoform.io.formats.limits import reading
from zonoform.io.formats.policy import Policy
from zonoform.io.formats.spec import listing, locate
from zonoform.io.tables import roles, samples
from zonoform.io.tables.dates import as_dates, is_date
from zonoform.io.tables.lines import read_text
from zonoform.io.tables.options import TableOptions
from zonoform.io.tables.table import Column, Table


@dataclass(frozen=True, eq=False)
class LabelFile:
    """The labels `(samples,)`, and what the file calls those samples, if anything."""

    values: Array
    index: Array | None = None


def read_labels(spec: str, options: TableOptions, notify: Notify, count: int) -> LabelFile:
    """A column of a table, or an array of one axis, for about `count` samples."""
    found = locate(spec)
    if format_of(found.paths[0]) in TABLES:
        parts = [
            _column(_table(path, options, None if found.name else count, notify), found.name, options)
            for path in found.paths
        ]
        indexes = [part.index for part in parts if part.index is not None]
        index = np.concatenate(indexes) if len(indexes) == len(parts) else None
        return LabelFile(np.concatenate([part.values for part in parts]), index)
    if len(found.paths) == 1 and (exact := _array(found.paths[0], found.name, notify)) is not None:
        return exact
    array = read(spec, notify=notify)
    if hasattr(array, "data_vars") or sum(n > 1 for n in array.shape) > 1:
        raise InputError(f"{spec} holds more than one label for each sample.", "Name an array with one axis.")
    dim = array.dims[int(np.argmax(array.shape))]
    return LabelFile(np.ravel(array.values), array[dim].values if dim in array.indexes else None)


def _array(path: Path, name: str | None, notify: Notify) -> LabelFile | None:
    """Text, dates and whole numbers as they are stored, which `read` would refuse or turn into floats."""
    with opened(path, notify, Policy()) as reader:
        stored, *others = catalog.choose(reader, name).values()
        if others or isinstance(stored, list) or stored.problem or len(stored.shape) != 1:
            return None
        with reading(reader.title(stored.name)):
            coords = catalog.coordinates(reader, stored)
            dim = stored.dims[0] if stored.dims else None
            index = np.asarray(coords[dim].values) if dim in coords else None
            if dim == stored.name and index is not None:
                return LabelFile(index, index)
            coded = {"units", "scale_factor", "add_offset", "_FillValue", "missing_value"} & set(stored.attrs)
            if stored.numeric and (stored.dtype.kind not in "iub" or coded):
                return None
            with stored.open() as source:
                values = np.asarray(source[(slice(0, stored.shape[0], 1),)])
    if values.dtype.kind in "SOT":
        values = np.array([x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values.tolist()])
    return LabelFile(values, index)


def _table(path: Path, options: TableOptions, count: int | None, notify: Notify) -> Table:
    """Also one of nothing but text. Its first line names the columns, unless it is one of `count` plain labels."""
    try:
        return samples.load(path, options, ignore)
    except InputError as error:
        if "holds no rows of numbers" not in error.cause:
            raise
    text = read_text(path, options.encoding, ignore)
    delimiter = options.separator or next((mark for mark in "\t;" if mark in text.partition("\n")[0]), ",")
    rows = [[cell.strip() for cell in row] for row in csv.reader(text.splitlines(), delimiter=delimiter) if row]
    if not rows or len(set(map(len, rows))) > 1 or not all(map(all, rows)):
        raise InputError(f"{path} does not have a label in every cell.", "Give each row the same columns, all filled.")
    headed = len(rows) != count and not is_date(rows[0][0])
    if not headed:
        notify(f"{path} has no line of names: its first label is {rows[0][-1]!r}.")
    if not rows[headed:]:
        raise InputError(f"{path} holds a line of names and no labels.", "Give a row for each sample.")
    columns = [list(cells) for cells in zip(*rows[headed:], strict=True)]
    labels = [np.array(cells) if (dates := as_dates(cells)) is None else dates for cells in columns]
    parts = [Column(None, partial(np.asarray, values), is_label=True) for values in labels]
    return Table(path, len(rows) - headed, parts, rows[0] if headed else None)


def _column(table: Table, name: str | None, options: TableOptions) -> LabelFile:
    path, naming = table.path, roles.label_columns(table, options)
    rest = [place for place in range(len(table.columns)) if place not in naming[:1]] or naming
    chosen = rest if name is None else roles.choose(table, name, "columns")
    if len(chosen) != 1:
        names = [table.name(place) for place in chosen]
        raise InputError(f"{path} has the columns {listing(names)}.", f"Name one, as in '{path}:{names[-1]}'.")
    column, fold = table.columns[chosen[0]], options.rows_per_sample or 1
    values = column.labels() if column.values is None or np.isfinite(column.values).all() else column.values
    if values.ndim != 1 or len(values) % fold:
        raise InputError(f"{path}:{table.name(chosen[0])} does not hold one label for each sample.", "Name another.")
    if values.dtype.kind != "M" and (mixed := (values.reshape(-1, fold) != values[::fold, None]).any(axis=1)).any():
        raise InputError(
            f"{path}:{table.name(chosen[0])} has several values in the {fold} rows of sample {mixed.argmax()}.",
            "Give each sample one label.",
        )
    # A column that repeats, such as the run, names no sample.
    indexes = (table.columns[place].labels()[::fold] for place in naming if place != chosen[0])
    index = next((labels for labels in indexes if len(set(labels.tolist())) == len(labels)), None)
    return LabelFile(values[::fold], index)

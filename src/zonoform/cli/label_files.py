"""A label for each sample from a file: numbers, text or dates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from zonoform._types import Array
from zonoform.errors import InputError
from zonoform.io.formats import catalog
from zonoform.io.formats.base import Notify, ignore
from zonoform.io.formats.detect import TABLES, format_of, opened
from zonoform.io.formats.limits import reading
from zonoform.io.formats.policy import Policy
from zonoform.io.formats.spec import listing, locate
from zonoform.io.tables.options import TableOptions


@dataclass(frozen=True, eq=False)
class LabelFile:
    """The labels `(samples,)`, and what the file calls those samples, if anything."""

    values: Array
    index: Array | None = None


def read_labels(spec: str, options: TableOptions, notify: Notify) -> LabelFile:
    """A column of a table, or an array of one axis."""
    found = locate(spec)
    if format_of(found.paths[0]) in TABLES:
        parts = [_column(path, found.name, options) for path in found.paths]
        indexes = [part.index for part in parts if part.index is not None]
        index = np.concatenate(indexes) if len(indexes) == len(parts) else None
        return LabelFile(np.concatenate([part.values for part in parts]), index)
    if len(found.paths) == 1 and (exact := _array(found.paths[0], found.name, notify)) is not None:
        return exact
    from zonoform.io.files import read

    array = read(spec, notify=notify)
    if hasattr(array, "data_vars") or sum(n > 1 for n in array.shape) > 1:
        raise InputError(f"{spec} holds more than one label for each sample.", "Name an array with one axis.")
    dim = array.dims[int(np.argmax(array.shape))]
    return LabelFile(np.ravel(array.values), array[dim].values if dim in array.indexes else None)


def _array(path: Any, name: str | None, notify: Notify) -> LabelFile | None:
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
            values = reader.fetch(stored) if stored.values is None else stored.values
    if values.dtype.kind in "SOT":
        values = np.array([x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values.tolist()])
    return LabelFile(values, index)


def _column(path: Any, name: str | None, options: TableOptions) -> LabelFile:
    from zonoform.io.tables import roles, samples

    table = samples.load(path, options, ignore)
    naming = roles.label_columns(table, options)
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

"""Reading back a table that `write_bounds` wrote, one row for each cell, as `OUT.csv:lower`."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from zonoform._types import Array
from zonoform.errors import InputError
from zonoform.io.formats.catalog import BOUNDS
from zonoform.io.tables.dates import as_dates
from zonoform.io.tables.table import Table


def holds_bounds(table: Table) -> bool:
    names = list(table.names or ())
    start = names.index(BOUNDS[0]) if BOUNDS[0] in names else 0
    return start > 0 and tuple(names[start : start + len(BOUNDS)]) == BOUNDS and "confidence_level" in names


def read_bound(table: Table, bound: str) -> Any:
    """One bound in the shape of the prediction: a `DataArray`, or a `Dataset` if the table has several variables."""
    names = list(table.names or ())
    column = table.columns[names.index(bound)]
    if column.values is None:
        raise InputError(column.problem)
    keys = {name: table.columns[j].labels() for j, name in enumerate(names[: names.index(BOUNDS[0])])}
    units = table.columns[names.index("units")].labels() if "units" in names else np.full(table.rows, "")
    variables = keys.pop("variable", None)
    arrays = {}
    for variable in [None] if variables is None else pd.unique(variables):
        rows = np.ones(table.rows, bool) if variables is None else variables == variable
        own = {name: labels[rows] for name, labels in keys.items() if _present(labels[rows]).any()}
        array = _on_grid(table, column.values[rows], own)
        if _present(units[rows]).any():
            array.attrs["units"] = str(units[rows][0])
        arrays[bound if variable is None else str(variable)] = array
    return arrays[bound].rename(bound) if variables is None else xr.Dataset(arrays)


def _present(labels: Array) -> Array:
    return np.asarray(labels != "" if labels.dtype.kind == "U" else labels == labels)


def _on_grid(table: Table, values: Array, keys: dict[str, Array]) -> Any:
    dims = list(keys)
    # Each variable keeps its own order of axes: the later a label first changes, the slower its axis.
    changes = {dim: int((keys[dim] != keys[dim][0]).argmax()) for dim in dims[1:]}
    slowest_first = iter(sorted(filter(changes.get, changes), key=changes.__getitem__, reverse=True))
    dims = [next(slowest_first) if changes.get(dim) else dim for dim in dims]
    # Samples may share a label, so they are counted by the size of the field.
    shape = [len(pd.unique(keys[dim])) for dim in dims[1:]]
    shape.insert(0, len(values) // math.prod(shape))
    coords = {}
    for axis, dim in enumerate(dims):
        labels = keys[dim]
        along = labels[:: math.prod(shape[axis + 1 :])][: shape[axis]]
        expected = np.broadcast_to(along.reshape(-1, *[1] * (len(shape) - axis - 1)), shape).ravel()
        if not pd.Index(labels).equals(pd.Index(expected)):
            raise InputError(
                f"The rows of {table.path} no longer fill a grid in order along {dim}. Was it sorted, filtered or cut "
                "off? To read it as a plain table, choose the column with columns=."
            )
        if along.dtype.kind == "U" and (dates := as_dates(along.tolist())) is not None:
            along = dates
        # Axes without coordinates were written as 0, 1, 2, ...
        if along.dtype.kind not in "if" or not np.array_equal(along, np.arange(len(along))):
            coords[dim] = along
    values = values.reshape(shape)
    if dims[-1] == "part":
        values = np.ascontiguousarray(values).view(np.complex128)[..., 0]
        del coords[dims.pop()]
    return xr.DataArray(values, coords, dims)

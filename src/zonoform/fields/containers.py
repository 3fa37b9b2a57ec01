"""Take apart what the user passed (an array, a table, a labelled array or several) into arrays and their labels."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from zonoform._types import Array
from zonoform.errors import InputError
from zonoform.fields.attributes import decoding_of
from zonoform.fields.description import COLUMN, Coordinate, Coordinates, Segment, Segments, in_sequence
from zonoform.fields.floats import SAVE_NUMBERS, as_floats, float_type, is_instance
from zonoform.fields.labels import is_numbering, plain_labels
from zonoform.fields.sources import Source, open_source

Kind = Literal["array", "dict", "Series", "DataFrame", "DataArray", "Dataset"]

_DEFAULT_DIM = re.compile(r"(?:phony_)?dim_(\d+)")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")


@dataclass(frozen=True, eq=False)
class Container:
    """One input. `original` lends its labels to results; it is None where there are none, so as to hold nothing."""

    kind: Kind
    arrays: tuple[Source, ...]
    original: Any = None
    # From `locate_samples`: each array's sample axis, its name, its labels, and whether pandas made those up.
    axes: tuple[int, ...] = ()
    dim: str | None = None
    labels: Array | None = None
    numbered: bool = False

    @property
    def is_xarray(self) -> bool:
        return self.kind in ("DataArray", "Dataset")

    @property
    def flat(self) -> bool:
        """Whether it holds one number for each sample."""
        return len(self.arrays) == 1 and len(self.arrays[0].shape) == 1

    @property
    def chosen(self) -> bool:
        """Whether the user listed the columns, and so gave their order a meaning."""
        return self.is_xarray and bool(self.original.encoding.get("chosen_columns"))

    def key(self, name: str) -> Any:
        """xarray's own key for a dimension or coordinate, which need not be text."""
        return next(key for key in (*self.original.dims, *self.original.coords) if str(key) == name)


def open_container(data: Any, name: str) -> Container:
    """The arrays in `data`, of which nothing is read if they are in files."""
    if isinstance(data, Container):
        return data
    if isinstance(data, np.ndarray) and not hasattr(data, "unit"):
        return Container("array", (open_source(data, name),))
    if data is None:
        raise InputError(f"{name} is None, but an array is needed.")
    if is_instance(data, "xarray", "Variable"):
        import xarray as xr

        data = xr.DataArray(data)
    if is_instance(data, "xarray", "DataArray"):
        return Container("DataArray", (_open_array(data.name, data.variable, name),), _unpacked(data))
    if is_instance(data, "xarray", "Dataset"):
        return _dataset(data, name)
    if is_instance(data, "polars", "DataFrame") or is_instance(data, "pyarrow", "Table"):
        data = data.to_pandas()
    if is_instance(data, "pandas", "Series"):
        return Container("Series", (_open_array(data.name, _column(data, name), name),), data)
    if is_instance(data, "pandas", "DataFrame"):
        table = open_source(_table(data, name), name)
        table.dims = ("", COLUMN)
        return Container("DataFrame", (table,), data)
    if is_instance(data, "zarr", "Group") or is_instance(data, "h5py", "Group"):
        raise InputError(f"{name} is a group that holds {list(data)!r:.200}. Choose an array, as in {name}['u'].")
    if isinstance(data, Mapping):
        return _mapping(data, name)
    return Container("array", (_open_array(None, data, name),))


def _open_array(key: Any, data: Any, name: str) -> Source:
    if is_instance(data, "h5py", "Dataset") and not data.id.valid:
        raise InputError(f"{name} belongs to an HDF5 file that is closed. Keep the file open while it is in use.")
    attrs = getattr(data, "attrs", {})
    source = open_source(data, name, decoding_of(data, name))
    is_variable = is_instance(data, "xarray", "Variable")
    source.dims = tuple(map(str, data.dims)) if is_variable else None
    if source.dims is not None and len(set(source.dims)) < len(source.dims):
        raise InputError(f"{name} has the dimensions {source.dims}, but each needs its own name. Rename them.")
    units = attrs.get("units")
    # Asking a variable for its `data` would load a file.
    values = data._data if is_variable else data
    if is_instance(values, "pint", "Quantity") or is_instance(values, "netCDF4", "Variable"):
        units = getattr(values, "units", None)
    elif is_instance(values, "astropy.units", "Quantity"):
        units = values.unit
    source.variable, source.units = None if key is None else str(key), _units(units)
    return source


def _units(units: Any) -> str | None:
    text = units.decode(errors="replace") if isinstance(units, bytes) else "" if units is None else str(units)
    return None if text.strip().lower() in ("", "unknown") else text.strip()


def _unpacked(data: Any) -> Any:
    """`data` as the lender of labels to results, which are never packed."""
    variables = [data] if is_instance(data, "xarray", "DataArray") else data.data_vars.values()
    if not any(key in variable.attrs for variable in variables for key in _PACKING):
        return data
    data = data.copy(deep=False)
    for variable in [data] if is_instance(data, "xarray", "DataArray") else data.data_vars.values():
        variable.attrs = {key: value for key, value in variable.attrs.items() if key not in _PACKING}
    return data


def _dataset(data: Any, name: str) -> Container:
    # Cell bounds and map projections describe the grid. They are no part of the field.
    named = [
        holder.get(attribute)
        for variable in data.variables.values()
        for holder in (variable.attrs, variable.encoding)
        for attribute in ("bounds", "grid_mapping", "climatology")
    ]
    # A grid mapping may be written as "crs: x y".
    words = {word for text in named if isinstance(text, str) for word in (text, *text.replace(":", " ").split())}
    data = data.set_coords([key for key in data.data_vars if key in words])
    if not data.data_vars:
        raise InputError(f"{name} is a Dataset without data variables. Pass one that holds the field.")
    arrays = (_open_array(key, data.variables[key], f"{name}[{key!r}]") for key in data.data_vars)
    return Container("Dataset", tuple(arrays), _unpacked(data))


def _mapping(data: Mapping[Any, Any], name: str) -> Container:
    if not data or not all(isinstance(key, str) for key in data):
        raise InputError(f"{name} is a mapping with the keys {list(data)!r:.80}, but names of variables are needed.")
    values = dict(data)
    if all(is_instance(value, "xarray", "DataArray") for value in values.values()):
        import xarray as xr

        try:
            joined = xr.merge(
                [value.to_dataset(name=key) for key, value in values.items()], join="exact", compat="equals"
            )
        except ValueError as error:
            raise InputError(f"The variables of {name} disagree on a coordinate ({error}). Align them.") from error
        return _dataset(joined, name)
    arrays: list[Source] = []
    for key, value in values.items():
        inner = open_container(value, f"{name}[{key!r}]")
        if inner.kind != "array":
            raise InputError(
                f"{name}[{key!r}] is a {inner.kind}, whose labels would be lost here. "
                "Pass a Dataset, a DataFrame or a dict of plain arrays."
            )
        inner.arrays[0].variable, inner.arrays[0].dims = key, None
        arrays += inner.arrays
    return Container("dict", tuple(arrays))


def _column(series: Any, name: str) -> Array:
    import pandas as pd

    if isinstance(series.dtype, np.dtype):
        values = series.to_numpy()
    elif pd.api.types.is_numeric_dtype(series.dtype):
        # With a gap among them, pandas would round large integers to floats before they could be checked.
        missing = series.isna().to_numpy()
        present = series[~missing].to_numpy()
        present = as_floats(present, float_type(present.dtype, name), name)
        values = np.full(len(series), np.nan, present.dtype)
        values[~missing] = present
    else:
        raise InputError(
            f"{name} has the type {series.dtype}, but numbers are needed.",
            "Convert it with .astype(float).",
            shell=SAVE_NUMBERS,
        )
    return as_floats(values, float_type(values.dtype, name), name)


def _table(frame: Any, name: str) -> Array:
    types = set(frame.dtypes)
    if len(types) <= 1 and all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in types):
        return np.asarray(frame.to_numpy())
    columns = []
    for label, series in frame.items():
        try:
            columns.append(_column(series, f"Column {label!r} of {name}"))
        except InputError as error:
            raise InputError(
                error.cause,
                f"{error.remedy} If it holds labels, use {name}.set_index({label!r}), or drop it.",
                shell=f"{error.shell_remedy} If it holds labels, leave it out.",
            ) from None
    return np.stack(columns, axis=1)


def _is_unnamed(dims: tuple[str, ...], variable: str | None) -> bool:
    """Whether these names are made up: xarray's `dim_1`, or `u_dim_1` where a file's arrays differ in length."""
    return all(_DEFAULT_DIM.fullmatch(dim.removeprefix(f"{variable}_")) for dim in dims)


def locate_samples(container: Container, name: str, dim: str | None = None) -> Container:
    """The container with its samples, which lie along `dim` if it is given and along the first axis otherwise."""
    for array in container.arrays:
        if not array.shape or 0 in array.shape:
            what = "empty" if array.shape else "a single number"
            raise InputError(
                f"{array.name} is {what} (shape {array.shape}), but an array of shape "
                "(samples, *field_shape) with at least one sample and one cell is needed. "
                + ("Check how it was selected." if array.shape else "Put it in a list, or leave it out.")
            )
    axes, index = [0] * len(container.arrays), None
    if container.is_xarray:
        dim = dim or (container.arrays[0].dims or ("",))[0]
        for place, array in enumerate(container.arrays):
            if dim not in (array.dims or ()):
                raise InputError(
                    f"{array.name} has the dimensions {array.dims}, without the sample dimension {dim!r}.",
                    f"Choose the variables of the field, as in {name}[['u', 'v']], and put the samples first.",
                    shell="Choose the variables of the field, as in FILE:u,v, and put the samples first.",
                )
            axes[place] = (array.dims or ()).index(dim)
        key = container.key(dim)
        if key in container.original.coords and container.original[key].dims == (key,):
            index = container.original.indexes.get(key, container.original[key].variable)
    elif container.original is not None:
        index = container.original.index
    counts = {array.name: array.shape[a] for array, a in zip(container.arrays, axes, strict=True)}
    if len(set(counts.values())) > 1:
        raise InputError(f"The variables of {name} differ in their number of samples: {counts}. Put the samples first.")
    labels = None if index is None else plain_labels(index)
    numbered = labels is not None and is_instance(index, "pandas", "RangeIndex") and is_numbering(labels)
    return replace(container, axes=tuple(axes), dim=dim, labels=None if numbered else labels, numbered=numbered)


def describe(container: Container) -> tuple[Segments, Coordinates]:
    """The variables and coordinates of one field. Unless its samples were located, the container is one."""
    coordinates = _coordinates(container)
    variables = []
    for place, array in enumerate(container.arrays):
        axes = [axis for axis in range(len(array.shape)) if axis not in container.axes[place : place + 1]]
        dims = None if array.dims is None else tuple(array.dims[axis] for axis in axes)
        if (
            dims
            and _is_unnamed(dims, array.variable)
            and not any(set(dims) & set(c.dims) for c in coordinates.values())
        ):
            _check_stored_order(dims, array.name)
            dims = None
        shape = tuple(int(array.shape[axis]) for axis in axes)
        variables.append(Segment(array.variable, 0, shape, dims or None, array.units, array.dtype.kind == "c"))
    return in_sequence(variables), coordinates


def _check_stored_order(dims: tuple[str, ...], name: str) -> None:
    numbers = [int(dim.rpartition("_")[2]) for dim in dims]
    if numbers != sorted(numbers):
        raise InputError(
            f"{name} has xarray's default dimension names in a changed order, {dims}, so it is unclear whether names "
            "or positions count.",
            "Name the dimensions with .rename(), or pass .values to go by position.",
            shell="Name the dimensions, or add --by-position cells.",
        )


def _coordinates(container: Container) -> dict[str, Coordinate]:
    if container.kind == "DataFrame":
        return {COLUMN: Coordinate((COLUMN,), plain_labels(container.original.columns))}
    if not container.is_xarray:
        return {}
    field_dims = {dim for array in container.arrays for dim in array.dims or ()} - {container.dim}
    coordinates = {}
    for key, coordinate in container.original.coords.items():
        dims = tuple(map(str, coordinate.dims))
        # Of single values only levels and lead times describe the field. Dates and tags change from run to run.
        if set(dims) <= field_dims and (dims or (container.axes and coordinate.dtype.kind in "iufm")):
            is_index = dims == (str(key),) and key in container.original.indexes
            values = plain_labels(container.original.indexes[key] if is_index else coordinate.to_numpy())
            coordinates[str(key)] = Coordinate(dims, values, _units(coordinate.attrs.get("units")))
    return coordinates

"""NetCDF 3 and 4, through netCDF4."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from zonoform._types import Array
from zonoform.io.formats.base import Reader, StoredArray, plain_attributes
from zonoform.io.formats.hdf5 import Hdf5, missing_filter, open_dataset
from zonoform.io.formats.limits import check_claim
from zonoform.io.formats.netcdf3 import verify_length

#: The NetCDF library must not be entered by two threads at once, even for different files.
LOCK = threading.RLock()


@contextmanager
def _open_file(path: Path) -> Iterator[Any]:
    with LOCK, netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        yield file


@contextmanager
def _open_variable(path: Path, name: str) -> Iterator[Any]:
    verify_length(path)
    with _open_file(path) as file:
        yield file[name]


class NetCdf(Reader):
    @cached_property
    def _variables(self) -> dict[str, Any]:
        def walk(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
            yield from ((prefix + name, variable) for name, variable in group.variables.items())
            for name, inner in group.groups.items():
                yield from walk(inner, f"{prefix}{name}/")

        verify_length(self.path)
        return dict(walk(self.resources.enter_context(_open_file(self.location)), ""))

    def names(self) -> list[str]:
        return list(self._variables)

    def fetch(self, stored: StoredArray) -> Array:
        # The NetCDF library can crash when a file with strings is opened twice (Unidata/netcdf-c#2510).
        return np.asarray(self._variables[stored.name][...])

    def find(self, name: str) -> StoredArray | None:
        if (variable := self._variables.get(name)) is None:
            return None
        dtype = np.dtype(object if isinstance(variable.datatype, netCDF4.VLType) else variable.dtype)
        attrs = plain_attributes(variable.__dict__)
        # Cells that were never written hold the type's default. Bytes are too few to give one value up.
        if "_FillValue" not in attrs and dtype.kind in "iuf" and dtype.itemsize > 1 and "_Unsigned" not in attrs:
            attrs["_FillValue"] = dtype.type(netCDF4.default_fillvals[dtype.str[1:]])
        chunks = variable.chunking()
        invented = any(dim.startswith("phony_dim_") for dim in variable.dimensions)
        return StoredArray(
            name,
            tuple(variable.shape),
            dtype,
            partial(open_dataset if self._is_plain_hdf5(name) else _open_variable, self.location, name),
            dims=None if invented else tuple(variable.dimensions),
            attrs=attrs,
            chunks=tuple(chunks) if isinstance(chunks, list) else None,
            verify=partial(self._verify, name, dtype),
        )

    def _verify(self, name: str, dtype: np.dtype[Any]) -> None:
        variable = self._variables[name]
        check_claim(self.title(name), tuple(variable.shape), dtype.itemsize, self.path.stat().st_size)
        # With filling switched off, only HDF5 can tell what was never written.
        unfilled = dtype.kind in "iuf" and self._is_plain_hdf5(name) and variable.get_fill_value() is None
        if unfilled and (stored := self._below.find(name)) and stored.verify:
            stored.verify()

    @cached_property
    def _below(self) -> Hdf5:
        below = Hdf5(self.path, self.notify, self.fill_absent)
        self.resources.enter_context(below.resources)
        return below

    def _is_plain_hdf5(self, name: str) -> bool:
        """Whether h5py reads the same numbers. It opens a file faster, and safely while xarray has it open too."""
        variable = self._variables[name]
        if variable.group().disk_format != "HDF5" or (stored := self._below.find(name)) is None:
            return False
        # A variable may be shorter than its unlimited dimension, and netCDF4 brings codecs of its own.
        return stored.shape == variable.shape and missing_filter(self._below.file[name]) is None

"""NetCDF 3 and 4, through netCDF4. HDF5 that is not NetCDF, or that netCDF4 cannot open, is left to h5py."""

import itertools
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from zonoform._types import Array
from zonoform.fields.attributes import is_netcdf4, netcdf_attributes
from zonoform.fields.gaps import hdf5_gaps
from zonoform.io.formats.base import Reader, StoredArray
from zonoform.io.formats.hdf5 import Hdf5, missing_filter, open_dataset
from zonoform.io.formats.limits import check_claim
from zonoform.io.formats.netcdf3 import verify_length

#: The NetCDF library must not be entered by two threads at once, even for different files.
LOCK = threading.RLock()
_SEARCHED_FOR_MARKS = 32


@contextmanager
def _open_file(path: Path) -> Iterator[Any]:
    import netCDF4

    with LOCK, ExitStack() as resources:
        # It warns of each variable that it skips. Those are left to h5py.
        with warnings.catch_warnings(action="ignore"):
            file = resources.enter_context(netCDF4.Dataset(path))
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
    def _is_classic(self) -> bool:
        with open(self.location, "rb") as file:
            return file.read(3) == b"CDF"

    def _is_marked(self) -> bool:
        file = self._below.file
        items = (file.get(key) for key in itertools.islice(file, _SEARCHED_FOR_MARKS))
        return is_netcdf4(file) or any(item is not None and "_Netcdf4Dimid" in item.attrs for item in items)

    @cached_property
    def _variables(self) -> dict[str, Any]:
        def walk(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
            yield from ((prefix + name, variable) for name, variable in group.variables.items())
            for name, inner in group.groups.items():
                yield from walk(inner, f"{prefix}{name}/")

        if not self._is_classic and not self._is_marked():
            return {}
        verify_length(self.path)
        try:
            return dict(walk(self.resources.enter_context(_open_file(self.location)), ""))
        except (OSError, RuntimeError, AttributeError):
            if self._is_classic:
                raise
            return {}

    def names(self) -> list[str]:
        if self._is_classic:
            return list(self._variables)
        skipped = (
            name for name in self._below.names() if name not in self._variables and "_nc4_non_coord_" not in name
        )
        return [*self._variables, *skipped]

    def fetch(self, stored: StoredArray) -> Array:
        if stored.name not in self._variables:
            return self._below.fetch(stored)
        # The NetCDF library can crash when a file with strings is opened twice (Unidata/netcdf-c#2510).
        return np.asarray(self._variables[stored.name][...])

    def find(self, name: str) -> StoredArray | None:
        if (variable := self._variables.get(name)) is None:
            return None if self._is_classic else self._below.find(name)
        import netCDF4

        dtype = np.dtype(object if isinstance(variable.datatype, netCDF4.VLType) else variable.dtype)
        attrs = netcdf_attributes(variable)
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
            verify=partial(self._verify, name, dtype, attrs),
            limited=self.limited,
        )

    def _verify(self, name: str, dtype: np.dtype[Any], attrs: dict[str, Any]) -> None:
        variable = self._variables[name]
        check_claim(self.title(name), tuple(variable.shape), dtype.itemsize, self.path.stat().st_size)
        # Only HDF5 can tell what was never written. A scalar without a value, such as a map projection, is usual.
        if dtype.kind in "iuf" and variable.shape and not self._is_classic and (stored := self._below.find(name)):
            dataset = self._below.file[name]
            self.accept_gaps(name, hdf5_gaps(dataset), attrs)
            if stored.shape != variable.shape and len(stored.shape) == len(variable.shape):
                self.alert(
                    f"{self.title(name)} was written only up to the shape {stored.shape} of {variable.shape}. "
                    "The other cells are read as missing."
                )

    @cached_property
    def _below(self) -> Hdf5:
        below = Hdf5(self.path, self.notify, self.policy)
        self.resources.enter_context(below.resources)
        return below

    def _is_plain_hdf5(self, name: str) -> bool:
        """Whether h5py reads the same numbers. It opens a file faster, and safely while xarray has it open too."""
        variable = self._variables[name]
        if variable.group().disk_format != "HDF5" or (stored := self._below.find(name)) is None:
            return False
        # A variable may be shorter than its unlimited dimension, and netCDF4 brings codecs of its own.
        return stored.shape == variable.shape and missing_filter(self._below.file[name]) is None

"""Plain HDF5, through h5py. Dimension scales and labels name the axes when every axis has one."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from zonoform.errors import InputError
from zonoform.io.formats.base import Reader, StoredArray, plain_attributes
from zonoform.io.formats.decoding import Decoding
from zonoform.io.formats.limits import check_claim, damaged

_BOOKKEEPING = {"CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"}


@contextmanager
def open_dataset(path: Path, name: str) -> Iterator[Any]:
    with h5py.File(path, "r") as file:
        yield file[name]


class Hdf5(Reader):
    @cached_property
    def file(self) -> Any:
        return self.resources.enter_context(h5py.File(self.location, "r"))

    def names(self) -> list[str]:
        # h5py's own visit gives an object only once, which would drop a sample that is a link to another.
        def walk(group: Any, prefix: str, above: tuple[Any, ...]) -> Iterator[str]:
            for key in group:
                item = group.get(key)
                if not isinstance(item, h5py.Group):
                    yield from [] if isinstance(item, h5py.Datatype) else [prefix + key]
                elif item.id not in above and not key.startswith("#"):
                    yield from walk(item, f"{prefix}{key}/", (*above, item.id))

        return list(walk(self.file, "", (self.file["/"].id,)))

    def find(self, name: str) -> StoredArray | None:
        dataset = self.file.get(name) if name else None
        if dataset is None and name and name in self.file:
            raise damaged(self.title(name), "it is a link to something that is not there")
        if not isinstance(dataset, h5py.Dataset):
            return None
        attrs = plain_attributes(dataset.attrs)
        if dataset.shape is None or str(attrs.get("NAME")).startswith("This is a netCDF dimension but not"):
            return None
        # An element type such as "3 floats" adds axes when it is read.
        shape = dataset.shape + dataset.dtype.shape
        return StoredArray(
            name,
            shape,
            dataset.dtype.base,
            partial(open_dataset, self.location, name),
            dims=None if dataset.dtype.shape else _dims(dataset),
            attrs={key: value for key, value in attrs.items() if key not in _BOOKKEEPING and "Netcdf4" not in key},
            chunks=dataset.chunks and dataset.chunks + dataset.dtype.shape,
            whole=bool(dataset.dtype.shape),
            verify=partial(self._verify, name, attrs),
        )

    def _verify(self, name: str, attrs: dict[str, Any]) -> None:
        dataset = self.file[name]
        home = Path(dataset.file.filename)
        if dataset.is_virtual:
            for source in dataset.virtual_sources():
                self._verify_source(name, home, source.file_name, source.dset_name)
            return
        if dataset.external:
            raise InputError(f"{self.title(name)} keeps its numbers in raw files outside. Bring them in with h5repack.")
        check_claim(self.title(name), dataset.shape, dataset.dtype.itemsize, home.stat().st_size)
        if codec := missing_filter(dataset):
            raise InputError(
                f"{self.title(name)} is compressed with the HDF5 filter {codec}, which is not installed. Point "
                "HDF5_PLUGIN_PATH at it (the hdf5plugin package has most)."
            )
        total, present = min(dataset.size, 1), min(dataset.id.get_storage_size(), 1)
        if dataset.chunks:
            total = math.prod(-(-length // chunk) for length, chunk in zip(dataset.shape, dataset.chunks, strict=True))
            present = dataset.id.get_num_chunks()
        if present < total:
            fill = Decoding.of(dataset.dtype, attrs)(np.asarray(dataset.fillvalue))
            self.accept_absent(name, total - present, total, fill)

    def _verify_source(self, name: str, home: Path, file: str, inner: str) -> None:
        # HDF5 reads a virtual dataset whose source is gone as zeros, and says nothing.
        places = [home] if file == "." else [home.parent / file, Path(file), home.parent / Path(file).name]
        for place in filter(os.path.isfile, places):
            with h5py.File(place, "r") as source:
                if inner in source:
                    return
        raise damaged(self.title(name), f"it is a view of {file}:{inner}, which is not there")


def missing_filter(dataset: Any) -> str | None:
    """The number and name of a filter that reading `dataset` needs and h5py lacks."""
    pipeline = dataset.id.get_create_plist()
    for code, _, _, label in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            return f"{code} {label.decode(errors='replace')}".strip()
    return None


def _dims(dataset: Any) -> tuple[str, ...] | None:
    if dataset.ndim == 1 and dataset.is_scale:
        return (dataset.name.rpartition("/")[2],)
    if "DIMENSION_LIST" not in dataset.attrs and "DIMENSION_LABELS" not in dataset.attrs:
        return None
    names = tuple(axis[0].name.rpartition("/")[2] if len(axis) else axis.label for axis in dataset.dims)
    return names if all(names) else None

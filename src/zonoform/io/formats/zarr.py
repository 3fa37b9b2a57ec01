"""Zarr 2 and 3 stores in a folder or a zip archive, through zarr."""

import json
import posixpath
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from zonoform.errors import InputError
from zonoform.fields.attributes import zarr_attributes
from zonoform.fields.gaps import Archive, Files, Folder, zarr_gaps
from zonoform.io.atomic import ZARR_MARKERS, is_zarr_store
from zonoform.io.formats.base import Reader, StoredArray
from zonoform.io.formats.limits import check_claim


def _files(path: Path, resources: ExitStack) -> Files:
    return Folder(path) if path.is_dir() else Archive(resources.enter_context(zipfile.ZipFile(path)))


def _metadata(files: Files, key: str) -> dict[str, Any] | None:
    """The metadata of the array at `key`, or None if there is a group or nothing."""
    for marker in ("zarr.json", ".zarray"):
        try:
            with files.open(posixpath.join(key, marker)) as file:
                metadata: dict[str, Any] = json.loads(file.read())
        except (KeyError, FileNotFoundError, NotADirectoryError):
            continue
        return None if metadata.get("node_type") == "group" else metadata
    return None


def _unpickles(metadata: dict[str, Any]) -> bool:
    return "pickle" in json.dumps([metadata.get(key) for key in ("codecs", "filters", "compressor")]).lower()


@contextmanager
def _open_array(path: Path, key: str) -> Iterator[Any]:
    with ExitStack() as resources:
        metadata = _metadata(_files(path, resources), key) or {}
        if _unpickles(metadata):
            raise InputError(f"{path} is stored with the pickle codec, and nothing is unpickled. Save plain numbers.")
        # The format is stated so that zarr goes by the very metadata that were checked.
        version = metadata.get("zarr_format")
        if path.is_dir():
            yield zarr.open_array(zarr.storage.LocalStore(path / key, read_only=True), mode="r", zarr_format=version)
        else:
            store = zarr.storage.ZipStore(path, mode="r")
            array = zarr.open_array(store, path=key, mode="r", zarr_format=version)
            with closing(store):
                yield array


class Zarr(Reader):
    @cached_property
    def _files(self) -> Files:
        return _files(self.location, self.resources)

    @cached_property
    def _nodes(self) -> list[str]:
        """The keys of the groups and arrays of a zipped store."""
        parts = (key.rpartition("/") for key in self._files.sizes("") if not key.startswith("__MACOSX/"))
        return sorted({folder for folder, _, file in parts if file in ZARR_MARKERS})

    @cached_property
    def _root(self) -> str:
        """An archive may hold the store's folder, and not only its content."""
        return "" if self.location.is_dir() else posixpath.commonpath(self._nodes)

    def _key(self, name: str) -> str:
        return posixpath.join(self._root, name).strip("/")

    def names(self) -> list[str]:
        def walk(name: Path, above: tuple[Path, ...]) -> Iterator[str]:
            folder = (self.location / name).resolve()
            if self._is_array("/".join(name.parts)):
                yield "/".join(name.parts)
            elif folder not in above:
                for inner in sorted(filter(is_zarr_store, folder.iterdir())):
                    yield from walk(name / inner.name, (*above, folder))

        if self.location.is_dir():
            return list(walk(Path(), ()))
        return [key.removeprefix(self._root).strip("/") for key in self._nodes if self._is_array(key)]

    def _is_array(self, key: str) -> bool:
        try:
            return _metadata(self._files, key) is not None
        except ValueError:
            if key == self._root:
                raise
            return True  # `find` says what is wrong with it, and the other arrays stay readable.

    def find(self, name: str) -> StoredArray | None:
        if ".." in Path(name).parts or (metadata := _metadata(self._files, self._key(name))) is None:
            return None
        opener = partial(_open_array, self.location, self._key(name))
        if _unpickles(metadata):
            return StoredArray(name, tuple(metadata["shape"]), np.dtype(object), opener)
        try:
            with opener() as array:
                dims = metadata.get("dimension_names") or array.attrs.get("_ARRAY_DIMENSIONS")
                attrs = zarr_attributes(array)
        except (ValueError, KeyError, TypeError, NotImplementedError) as error:
            return StoredArray.unreadable(
                name,
                f"{self.title(name)} has a type or a codec that zarr {zarr.__version__} does not know ({error}). "
                "Install the package that provides it, or save the array with a standard one.",
            )
        return StoredArray(
            name,
            tuple(array.shape),
            np.dtype(array.dtype),
            opener,
            dims=tuple(dims) if dims and all(dims) else None,
            attrs=attrs,
            chunks=tuple(array.chunks),
            verify=partial(self._verify, name, array, attrs),
            limited=self.limited,
        )

    def _verify(self, name: str, array: Any, attrs: dict[str, Any]) -> None:
        sizes = self._files.sizes(self._key(name))
        check_claim(self.title(name), tuple(array.shape), np.dtype(array.dtype).itemsize, sum(sizes.values()))
        self.accept_gaps(name, zarr_gaps(array, self._files, self._key(name), sizes), attrs)

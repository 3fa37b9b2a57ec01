"""Zarr 2 and 3 stores in a folder, through zarr."""

import base64
import itertools
import json
import math
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from zonoform.errors import InputError
from zonoform.io.atomic import is_zarr_store
from zonoform.io.formats.base import Reader, StoredArray, plain_attributes
from zonoform.io.formats.decoding import Decoding
from zonoform.io.formats.limits import check_claim, damaged


def _metadata(folder: Path) -> dict[str, Any] | None:
    """The metadata of the array in `folder`, or None if it holds a group or nothing."""
    for marker in ("zarr.json", ".zarray"):
        if (folder / marker).is_file():
            metadata: dict[str, Any] = json.loads((folder / marker).read_bytes())
            return None if metadata.get("node_type") == "group" else metadata
    return None


def _unpickles(metadata: dict[str, Any]) -> bool:
    return "pickle" in json.dumps([metadata.get(key) for key in ("codecs", "filters", "compressor")]).lower()


def _ends_in_blosc(metadata: dict[str, Any]) -> bool:
    last = (metadata.get("codecs") or [metadata.get("compressor")])[-1]
    return isinstance(last, dict) and "blosc" in str(last.get("name") or last.get("id"))


def _blosc_length(chunk: Path) -> int:
    # Blosc trusts the length in its 16-byte header, and decodes whatever lies in memory behind a chunk that was cut.
    with open(chunk, "rb", buffering=0) as file:
        return max(16, int.from_bytes(file.read(16)[12:], "little"))


@contextmanager
def _open_array(folder: Path) -> Iterator[Any]:
    if _unpickles(_metadata(folder) or {}):
        raise InputError(f"{folder} is stored with the pickle codec, and nothing is unpickled. Save plain numbers.")
    yield zarr.open_array(zarr.storage.LocalStore(folder, read_only=True), mode="r")


class Zarr(Reader):
    def names(self) -> list[str]:
        def walk(name: Path, above: tuple[Path, ...]) -> Iterator[str]:
            folder = (self.location / name).resolve()
            if _metadata(folder) is not None:
                yield "/".join(name.parts)
            elif folder not in above:
                for inner in sorted(filter(is_zarr_store, folder.iterdir())):
                    yield from walk(name / inner.name, (*above, folder))

        return list(walk(Path(), ()))

    def find(self, name: str) -> StoredArray | None:
        folder = self.location / name
        if ".." in Path(name).parts or (metadata := _metadata(folder)) is None:
            return None
        opener = partial(_open_array, folder)
        if _unpickles(metadata):
            return StoredArray(name, tuple(metadata["shape"]), np.dtype(object), opener)
        with opener() as array:
            dims = metadata.get("dimension_names") or array.attrs.get("_ARRAY_DIMENSIONS")
            attrs = plain_attributes({key: value for key, value in array.attrs.items() if key != "_ARRAY_DIMENSIONS"})
        dtype, fill = np.dtype(array.dtype), attrs.get("_FillValue")
        if isinstance(fill, str) and len(fill) == 12 and fill.endswith("="):
            # xarray's way to keep a float in the JSON of format 3.
            attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]
        elif array.metadata.zarr_format == 2 and dims is not None and fill is None and dtype.kind in "iuf":
            # In format 2, xarray keeps _FillValue as the store's fill value. But 0 is also zarr's own default.
            fill = array.metadata.fill_value
            if fill is not None and (fill != 0 or "scale_factor" in attrs):
                attrs["_FillValue"] = fill
        return StoredArray(
            name,
            tuple(array.shape),
            dtype,
            opener,
            dims=tuple(dims) if dims and all(dims) else None,
            attrs=attrs,
            chunks=tuple(array.chunks),
            verify=partial(self._verify, name, array, attrs),
        )

    def _verify(self, name: str, array: Any, attrs: dict[str, Any]) -> None:
        folder = self.location / name
        files = (Path(root, file) for root, _, inside in os.walk(folder, followlinks=True) for file in inside)
        sizes = {file.relative_to(folder).as_posix(): file.stat().st_size for file in files}
        check_claim(self.title(name), tuple(array.shape), np.dtype(array.dtype).itemsize, sum(sizes.values()))
        grid = [-(-length // chunk) for length, chunk in zip(array.shape, array.shards or array.chunks, strict=True)]
        total = math.prod(grid)
        if total > len(sizes) + 100_000:
            present = sum(key[-1].isdigit() for key in sizes)
        else:
            keys = sizes.keys() & map(array.metadata.encode_chunk_key, itertools.product(*map(range, grid)))
            blosc = _ends_in_blosc(_metadata(folder) or {})
            for key in sorted(keys):
                if not sizes[key] or (blosc and sizes[key] < _blosc_length(folder / key)):
                    raise damaged(self.title(name), f"its chunk {key} ends after {sizes[key]:,} bytes")
            present = len(keys)
        # zarr leaves out a chunk that holds only the fill value, and a coordinate may well have one 0 on its own.
        if present < total and not (array.ndim <= 1 and total - present == 1 and math.prod(array.chunks) == 1):
            fill = np.asarray(0 if array.fill_value is None else array.fill_value, array.dtype)
            self.accept_absent(name, total - present, total, Decoding.of(fill.dtype, attrs)(fill))

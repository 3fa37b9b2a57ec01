"""The parts of an HDF5 or Zarr array that were never stored. The libraries read them as a fill value without a word."""

import itertools
import math
import os
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from zonoform._types import Array
from zonoform.fields.floats import is_instance

_NO_CHUNK = 2**64 - 1
_DEEPEST_VIEW = 16


@dataclass(frozen=True)
class Gap:
    """`finding` follows the array's name in a message. `fill` is the stored number read there, if it is known."""

    finding: str
    fill: Array | None


def gaps_of(data: Any) -> list[Gap]:
    """The gaps of an array that the user opened, as far as its files are local."""
    if is_instance(data, "h5py", "Dataset"):
        return list(hdf5_gaps(data))
    if is_instance(data, "zarr", "Array") and is_instance(data.store, "zarr.storage", "LocalStore"):
        return list(zarr_gaps(data, Folder(Path(data.store.root)), data.path))
    if is_instance(data, "zarr", "Array") and is_instance(data.store, "zarr.storage", "ZipStore") and data.read_only:
        with zipfile.ZipFile(data.store.path) as archive:
            return list(zarr_gaps(data, Archive(archive), data.path))
    return []


def _lacks(absent: int, total: int) -> str:
    return f"lacks {absent:,} of its {total:,} chunks"


def _grid(shape: Sequence[int], chunks: Sequence[int]) -> list[int]:
    return [-(-length // chunk) for length, chunk in zip(shape, chunks, strict=True)]


def hdf5_gaps(dataset: Any, bounds: Any = None, depth: int = 0) -> Iterator[Gap]:
    """The gaps of an h5py dataset, or of its box from the first to the last index of `bounds`."""
    if not dataset.size or dataset.external:
        return
    if dataset.is_virtual:
        yield from _virtual_gaps(dataset, depth)
        return
    total, present = 1, min(dataset.id.get_storage_size(), 1)
    if dataset.chunks:
        total, present = math.prod(_grid(dataset.shape, dataset.chunks)), dataset.id.get_num_chunks()
        if bounds and present < total:
            first, last = np.array(bounds) // dataset.chunks
            corners: list[tuple[int, ...]] = []
            dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
            places = np.reshape(corners, (-1, dataset.ndim)) // dataset.chunks
            total, present = int(np.prod(last - first + 1)), int(((first <= places) & (places <= last)).all(1).sum())
    if present < total:
        yield Gap(_lacks(total - present, total), _hdf5_fill(dataset))


def _hdf5_fill(dataset: Any) -> Array:
    try:
        return np.asarray(dataset.fillvalue)
    except RuntimeError:
        return np.zeros((), dataset.dtype)  # It has no fill value.


def _virtual_gaps(dataset: Any, depth: int) -> Iterator[Gap]:
    import h5py

    mapped, plist = dataset.id.get_space(), dataset.id.get_create_plist()
    mapped.select_none()
    for i in range(plist.get_virtual_count()):
        file, inner = plist.get_virtual_filename(i), plist.get_virtual_dsetname(i)
        target = plist.get_virtual_vspace(i)
        for slab in _slabs(target, dataset.shape):
            mapped.select_hyperslab(*slab, op=h5py.h5s.SELECT_OR)
        if "%b" in file + inner:
            continue  # A numbered series, which HDF5 ends at the first member that is absent.
        file, inner = file.replace("%%", "%"), inner.replace("%%", "%")
        view = f"is a view of {file}:{inner}, which"
        if depth > _DEEPEST_VIEW:
            yield Gap(f"{view} is a view of itself", None)
        elif file == ".":
            yield from _source_gaps(dataset.file.get(inner), plist, i, view, dataset, depth)
        elif place := _source_file(dataset, file):
            with h5py.File(place, "r", locking=_locking(dataset.file)) as source:
                yield from _source_gaps(source.get(inner), plist, i, view, dataset, depth)
        else:
            yield Gap(f"{view} is not there", None)
    if (absent := dataset.size - mapped.get_select_npoints()) > 0:
        yield Gap(f"is a view with no source for {absent:,} of its {dataset.size:,} cells", _hdf5_fill(dataset))


def _locking(file: Any) -> bool | None:
    """A source is opened as its view was."""
    return None if file.id.get_access_plist().get_file_locking()[0] else False


def _source_gaps(source: Any, plist: Any, i: int, view: str, dataset: Any, depth: int) -> Iterator[Gap]:
    import h5py

    if not isinstance(source, h5py.Dataset):
        yield Gap(f"{view} is not there", None)
        return
    used, bounds = plist.get_virtual_srcspace(i), None
    if used.get_select_type() == h5py.h5s.SEL_HYPERSLABS and not _is_unlimited(used):
        bounds = used.get_select_bounds()
        short = len(bounds[1]) != source.ndim or bool(np.any(np.array(bounds[1]) >= source.shape))
    else:
        slabs = _slabs(plist.get_virtual_vspace(i), dataset.shape)
        short = source.size < sum(math.prod(count) * math.prod(block) for _, count, _, block in slabs)
    if short:
        yield Gap(f"{view} has only the shape {source.shape}", _hdf5_fill(dataset))
        return
    for gap in hdf5_gaps(source, bounds, depth + 1):
        yield Gap(f"{view} {gap.finding}", gap.fill)


def _is_unlimited(space: Any) -> bool:
    import h5py

    return space.is_regular_hyperslab() and any(h5py.h5s.UNLIMITED in part for part in space.get_regular_hyperslab())


def _slabs(space: Any, shape: tuple[int, ...]) -> list[tuple[tuple[int, ...], ...]]:
    """A selection within `shape`, as the start, count, stride and block of each of its hyperslabs."""
    import h5py

    ones, kind = (1,) * len(shape), space.get_select_type()
    if kind != h5py.h5s.SEL_HYPERSLABS:
        return [((0,) * len(shape), ones, ones, shape)] if kind == h5py.h5s.SEL_ALL else []
    if not space.is_regular_hyperslab():
        return [(tuple(low), ones, ones, tuple(high - low + 1)) for low, high in space.get_select_hyper_blocklist()]
    start, stride, count, block = space.get_regular_hyperslab()
    room = [max(length - first, 0) for length, first in zip(shape, start, strict=True)]
    return [(start, tuple(map(min, count, _grid(room, stride))), stride, tuple(map(min, block, room)))]


def _source_file(dataset: Any, file: str) -> Path | None:
    """Where HDF5 finds the source of a virtual dataset. Only an absolute path is also tried by its last part."""
    name, home = Path(file), Path(dataset.file.filename)
    if name.is_absolute() and name.is_file():
        return name
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(home.parent)).split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), home.parent, Path(), home.resolve().parent]
    return next(
        filter(Path.is_file, (folder / (name.name if name.is_absolute() else name) for folder in folders)), None
    )


class Files(Protocol):
    """The files of a Zarr store, by their keys."""

    def sizes(self, prefix: str) -> dict[str, int]:
        """The size of each file in the folder `prefix` and below it, by its key from there."""

    def open(self, key: str) -> IO[bytes]: ...


@dataclass(frozen=True)
class Folder:
    root: Path

    def sizes(self, prefix: str) -> dict[str, int]:
        folder = self.root / prefix
        files = (Path(root, file) for root, _, inside in os.walk(folder, followlinks=True) for file in inside)
        return {file.relative_to(folder).as_posix(): file.stat().st_size for file in files}

    def open(self, key: str) -> IO[bytes]:
        return open(self.root / key, "rb", buffering=0)


@dataclass(frozen=True)
class Archive:
    file: zipfile.ZipFile

    def sizes(self, prefix: str) -> dict[str, int]:
        start = f"{prefix}/".lstrip("/")
        members = (member for member in self.file.infolist() if member.filename.startswith(start))
        return {member.filename.removeprefix(start): member.file_size for member in members if not member.is_dir()}

    def open(self, key: str) -> IO[bytes]:
        return self.file.open(key)


def zarr_gaps(array: Any, files: Files, prefix: str, sizes: dict[str, int] | None = None) -> Iterator[Gap]:
    """The gaps of the Zarr array whose files lie under `prefix`. Raises `ValueError` for a chunk that was cut."""
    sizes, metadata = files.sizes(prefix) if sizes is None else sizes, array.metadata.to_dict()
    outer = tuple(array.shards or array.chunks)
    grid = _grid(array.shape, outer)
    last = (metadata.get("codecs") or [metadata.get("compressor")])[-1]
    last = last.get_config() if hasattr(last, "get_config") else last or {}
    codec, total, inner = str(last.get("name") or last.get("id")), math.prod(grid), np.zeros(2, np.int64)
    if total > len(sizes) + 100_000:
        present = sum(key[-1].isdigit() for key in sizes)
    else:
        places = {array.metadata.encode_chunk_key(place): place for place in itertools.product(*map(range, grid))}
        keys = sorted(sizes.keys() & places)
        present = len(keys)
        for key in keys:
            whole = sizes[key] > 0
            if whole and ("blosc" in codec or codec == "sharding_indexed"):
                with files.open(f"{prefix}/{key}".lstrip("/")) as file:
                    if "blosc" in codec:
                        # Blosc trusts the length in its header, and decodes whatever lies in memory behind a cut chunk.
                        whole = sizes[key] >= max(16, int.from_bytes(file.read(16)[12:], "little"))
                    else:
                        room = np.subtract(array.shape, np.multiply(places[key], outer))
                        inner += _shard_census(file, 0, sizes[key], outer, room, last["configuration"])
            if not whole:
                raise ValueError(f"its chunk {key} ends after {sizes[key]:,} bytes")
    # zarr leaves out a chunk that holds only the fill value, and a coordinate may well have one 0 on its own.
    if array.ndim <= 1 and total - present + inner[0] == 1 and math.prod(array.chunks) == 1:
        return
    fill = np.asarray(0 if array.fill_value is None else array.fill_value).astype(array.dtype)
    if present < total:
        yield Gap(_lacks(total - present, total), fill)
    if inner[0]:
        yield Gap(f"lacks {inner[0]:,} of the {inner[1]:,} chunks inside its shards", fill)


def _shard_census(file: IO[bytes], start: int, size: int, shape: Sequence[int], room: Array, settings: Any) -> Array:
    """How many chunks of a shard are absent, and how many it should have within the `room` that the array leaves.

    The index is laid out in the Zarr specification of the sharding codec: an offset and a length for each chunk.
    """
    chunks, codecs = settings["chunk_shape"], {codec["name"]: codec for codec in settings["index_codecs"]}
    grid = _grid(shape, chunks)
    length = 16 * math.prod(grid) + 4 * ("crc32c" in codecs)
    if size < length:
        raise ValueError("one of its shards is shorter than its index")
    location = settings.get("index_location", "end")
    file.seek(start if getattr(location, "value", location) == "start" else start + size - length)
    endian = codecs["bytes"].get("configuration", {}).get("endian", "little")
    index = np.frombuffer(
        file.read(16 * math.prod(grid)), ">u8" if getattr(endian, "value", endian) == "big" else "<u8"
    )
    index = index.reshape(*grid, 2)[tuple(map(slice, _grid(room.tolist(), chunks)))]
    absent = (index == _NO_CHUNK).all(axis=-1)
    if np.any(index[~absent].sum(axis=-1, dtype=float) > size):
        raise ValueError("the index of one of its shards points past its end")
    census = np.array([absent.sum(), absent.size])
    if (nested := settings["codecs"][-1])["name"] == "sharding_indexed":
        for place in np.argwhere(~absent):
            offset, nbytes = map(int, index[tuple(place)])
            census += _shard_census(
                file, start + offset, nbytes, chunks, room - place * chunks, nested["configuration"]
            )
            census[1] -= 1
    return census

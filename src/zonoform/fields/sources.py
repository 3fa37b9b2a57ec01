"""Read chosen samples from one array, wherever its values are kept."""

import math
import mmap
from collections.abc import Callable
from typing import Any, final

import numpy as np

from zonoform._types import Array, Indices
from zonoform.errors import InputError
from zonoform.fields.floats import as_floats, check_tensor, float_type, from_tensor, is_instance, to_array
from zonoform.fields.spool import Spool, needs_spool

Key = tuple[slice | Indices, ...]

# A request to a file costs about as much as reading this many bytes, so smaller fields are read in runs.
_SMALL_FIELD_BYTES = 4096
_RUN_BYTES = 2**22
# What the system maps at once when one page of a file is touched.
_MAPPED_BYTES = 2**16


class Source:
    """One array of an input, with its axes in their stored order: an ndarray, or in a subclass one kept elsewhere.

    `name` is for messages. `variable`, `dims` (of the samples too) and `units` are what the input says of the array.
    """

    in_memory = True
    variable: str | None = None
    dims: tuple[str, ...] | None = None
    units: str | None = None

    def __init__(self, data: Any, name: str, fills: tuple[float, ...] = ()) -> None:
        self.data, self.name, self.fills = data, name, fills
        self.shape: tuple[int, ...] = tuple(data.shape)
        self.dtype = float_type(data.dtype, name)

    def fetch(self, key: Key) -> Any:
        """The stored values at `key`, which has at most one index array."""
        return self.data[key]

    def block(self, key: Key) -> Array:
        """The values at `key` as floats."""
        return as_floats(self.fetch(key), self.dtype, self.name, self.fills)

    def samples(self, index: slice | Indices, axis: int) -> Array:
        """Whole fields `(b, *field_shape)` at the places `index`, none of them negative, along `axis`."""
        block = self.block((slice(None),) * axis + (index,))
        return np.moveaxis(block, axis, 0) if axis else block


@final
class TensorSource(Source):
    """A PyTorch tensor. Only the block that is read is widened or leaves its device."""

    def fetch(self, key: Key) -> Any:
        # PyTorch takes neither read-only nor backward index arrays.
        return from_tensor(self.data.detach()[tuple(k if isinstance(k, slice) else k.copy() for k in key)])


@final
class DaskSource(Source):
    """A Dask array, computed on the current scheduler."""

    in_memory = False

    def fetch(self, key: Key) -> Any:
        return self.data[key].compute()


class FileSource(Source):
    """An array in a file, which is stored in blocks of shape `chunks`."""

    in_memory = False

    def __init__(self, data: Any, name: str, fills: tuple[float, ...], chunks: tuple[int, ...] | None) -> None:
        super().__init__(data, name, fills)
        self.chunks = chunks
        self._spool: Spool | None = None

    def samples(self, index: slice | Indices, axis: int) -> Array:
        wanted = np.arange(*index.indices(self.shape[axis])) if isinstance(index, slice) else index
        if not len(wanted):
            return np.empty((0, *self.shape[:axis], *self.shape[axis + 1 :]), self.dtype)
        if not (wanted[1:] > wanted[:-1]).all():
            # HDF5 takes only increasing indices, and every other store is faster with them.
            distinct, places = np.unique(wanted, return_inverse=True)
            return self.samples(distinct, axis)[places]
        if self._spool is None and self.chunks and needs_spool(self.shape, self.chunks, self.dtype.itemsize, axis):
            self._spool = Spool(self.shape, self.chunks, self.dtype, axis, self.name)
        if self._spool is not None:
            return self._spool.read(wanted, self.block)
        return self._direct(wanted, axis)

    def _direct(self, wanted: Indices, axis: int) -> Array:
        read: Callable[[slice | Indices, int], Array] = super().samples
        if wanted[-1] - wanted[0] + 1 == len(wanted):
            return read(slice(int(wanted[0]), int(wanted[-1]) + 1), axis)
        field_bytes = math.prod(self.shape) // self.shape[axis] * self.dtype.itemsize
        if field_bytes >= _SMALL_FIELD_BYTES:
            return read(wanted, axis)
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted // (_RUN_BYTES // field_bytes))) + 1)
        return np.concatenate([read(slice(int(run[0]), int(run[-1]) + 1), axis)[run - run[0]] for run in runs])


@final
class StoreSource(FileSource):
    """An array of h5py, Zarr or netCDF4, or an xarray variable that has not been loaded."""

    def fetch(self, key: Key) -> Any:
        try:
            if is_instance(self.data, "xarray", "Variable"):
                return self.data[key].to_numpy()
            return self.data.oindex[key] if is_instance(self.data, "zarr", "Array") else self.data[key]
        except InputError:
            raise
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(f"{self.name} cannot be read: {error}. Check that its file is open and whole.") from error


@final
class MappedSource(FileSource):
    """A memory-mapped array. Its pages count as the process's memory until they are given back."""

    def fetch(self, key: Key) -> Any:
        block = self.data[key]
        if np.may_share_memory(block, self.data):
            block = block.copy(order="K")
        mapping, mode = _mapping(self.data)
        # A copy-on-write mapping keeps the user's changes in those very pages.
        if mapping is not None and mode in ("r", "r+", "w+") and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)
        return block


def _mapping(array: Any) -> tuple[mmap.mmap | None, str | None]:
    """The mapping behind `array`, however many views lie between, and the mode in which NumPy opened it."""
    owner = None
    while isinstance(array, np.ndarray):
        owner, array = array, array.base
    return (array, getattr(owner, "mode", None)) if isinstance(array, mmap.mmap) else (None, None)


def _mapped_chunks(array: Array) -> tuple[int, ...]:
    """The block of `array` that comes into memory with any one of its values."""
    lengths = zip(array.shape, array.strides, strict=True)
    return tuple(max(1, min(length, _MAPPED_BYTES // max(1, abs(stride)))) for length, stride in lengths)


def open_source(data: Any, name: str, fills: tuple[float, ...] = ()) -> Source:
    """The source for one array or xarray variable. `fills` are values that mean missing. Reads nothing from files."""
    if type(data) is np.ndarray and data.base is None:
        return Source(data, name, fills)
    if is_instance(data, "xarray", "Variable"):
        if data.chunks is None and not data._in_memory:
            stated = data.encoding.get("preferred_chunks") or {}
            chunks = tuple(int(np.max(stated.get(dim, 0))) for dim in data.dims)
            return StoreSource(data, name, fills, chunks if any(chunks) else None)
        data = data.data
    if is_instance(data, "pint", "Quantity"):
        data = data.magnitude
    if is_instance(data, "torch", "Tensor"):
        check_tensor(data, name)
        return TensorSource(data, name)
    if is_instance(data, "dask.array", "Array"):
        if any(math.isnan(length) for length in data.shape):
            raise InputError(f"{name} is a Dask array of unknown shape. Call .compute_chunk_sizes() on it first.")
        return DaskSource(data, name, fills)
    if is_instance(data, "h5py", "Dataset") or is_instance(data, "zarr", "Array"):
        return StoreSource(data, name, fills, data.chunks)
    if is_instance(data, "netCDF4", "Variable"):
        stated = data.chunking()
        return StoreSource(data, name, fills, tuple(stated) if isinstance(stated, list) else None)
    array = to_array(data, name)
    if _mapping(array)[0] is not None:
        return MappedSource(array, name, fills, _mapped_chunks(array))
    return Source(array, name, fills)

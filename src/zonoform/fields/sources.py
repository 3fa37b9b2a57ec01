"""Read chosen samples from one array, wherever its values are kept."""

import math
import mmap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, final

import numpy as np

from zonoform._types import Array, Indices
from zonoform.errors import GuaranteeWarning, InputError
from zonoform.fields.decoding import Decoding
from zonoform.fields.floats import as_floats, check_tensor, float_type, from_tensor, is_instance, to_array
from zonoform.fields.gaps import gaps_of
from zonoform.fields.spool import Spool, needs_spool

Key = tuple[slice | Indices, ...]

# A request to a file costs about as much as reading this many bytes, so smaller fields are read in runs.
_SMALL_FIELD_BYTES = 4096
_RUN_BYTES = 2**22
# What the system maps at once when one page of a file is touched.
_MAPPED_BYTES = 2**16
_COUNTED_CELLS = 2**22


class Source:
    """One array of an input, with its axes in their stored order: an ndarray, or in a subclass one kept elsewhere.

    `name` is for messages. `variable`, `dims` (of the samples too) and `units` are what the input says of the array.
    """

    in_memory = True
    variable: str | None = None
    dims: tuple[str, ...] | None = None
    units: str | None = None

    chunks: tuple[int, ...] | None = None

    def __init__(self, data: Any, name: str, decoding: Decoding | None = None) -> None:
        self.data, self.name, self._stated = data, name, decoding
        self.shape: tuple[int, ...] = tuple(data.shape)
        is_recoded = decoding is not None and (decoding.packed or decoding.dtype.kind == "c")
        self.dtype = float_type(decoding.dtype if decoding and is_recoded else data.dtype, name)

    @cached_property
    def decoding(self) -> Decoding | None:
        """How the stored numbers are decoded. The first use warns of values that are hidden or were never stored."""
        self._warn_of_gaps()
        stated = self._stated
        if stated is None or not stated.limits:
            return stated
        boxes = pieces(self.shape, self.chunks or (1,) * len(self.shape), _COUNTED_CELLS)
        hidden, total = stated.count_hidden(np.asarray(self.fetch(box)) for box in boxes)
        if hidden and (hidden == total or stated.doubtful):
            warnings.warn(
                f"{hidden:,} of the {total:,} values of {self.name} are invalid by the {stated.limits}, and are kept. "
                "If they mean missing, set them to NaN.",
                stacklevel=2,
            )
            return stated.without_limits()
        if hidden:
            warning = GuaranteeWarning(
                f"The {stated.limits} makes {hidden:,} of the {total:,} values of {self.name} missing. "
                "No bound or coverage speaks of them.",
                'If they are real, remove the attribute, or open the file with zonoform.read(valid_range="ignore").',
                shell="If they are real, pass --valid-range ignore.",
            )
            warnings.warn(warning, stacklevel=2)
        return stated

    def __getstate__(self) -> dict[str, Any]:
        # Settled here, so that a worker neither counts again nor warns where nobody sees it.
        return {**self.__dict__, "decoding": self.decoding}

    def _warn_of_gaps(self) -> None:
        """Only a store can lack chunks."""

    def fetch(self, key: Key) -> Any:
        """The stored values at `key`, which has at most one index array."""
        return self.data[key]

    def block(self, key: Key) -> Array:
        """The values at `key` as floats."""
        return as_floats(self.fetch(key), self.dtype, self.name, self.decoding)

    def samples(self, index: slice | Indices, axis: int) -> Array:
        """Whole fields `(b, *field_shape)` at the places `index`, none of them negative, along `axis`."""
        block = self.block((slice(None),) * axis + (index,))
        return np.moveaxis(block, axis, 0) if axis else block

    def spooled(self, axis: int) -> Spool | None:
        """The copy that samples along `axis` are read from, if the array's own chunks cut across many of them."""
        return None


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

    def __init__(self, data: Any, name: str, decoding: Decoding | None, chunks: tuple[int, ...] | None) -> None:
        super().__init__(data, name, decoding)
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
        spool = self.spooled(axis)
        return self._direct(wanted, axis) if spool is None else spool.read(wanted, self.block)

    def spooled(self, axis: int) -> Spool | None:
        if self._spool is None and self.chunks and needs_spool(self.shape, self.chunks, self.dtype.itemsize, axis):
            self._spool = Spool(self.shape, self.chunks, self.dtype, axis, self.name)
        return self._spool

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

    def _warn_of_gaps(self) -> None:
        with self._reading():
            gaps = gaps_of(self.data)
        for gap in gaps:
            if gap.fill is None:
                raise InputError(f"{self.name} {gap.finding}. Put its sources where it expects them.")
            fill = self._stated(gap.fill) if self._stated else gap.fill
            message = (
                f"{self.name} {gap.finding}. Those cells are read as {fill}: check that it was written to the end."
            )
            warnings.warn(message, stacklevel=2)

    def fetch(self, key: Key) -> Any:
        with self._reading():
            if is_instance(self.data, "xarray", "Variable"):
                part = self.data[key]
                # `to_numpy` knows every kind of array, but imports Dask to find out.
                lazy = is_instance(part._data, "xarray.core.indexing", "ExplicitlyIndexed")
                return part.values if lazy else part.to_numpy()
            if is_instance(self.data, "netCDF4", "Variable"):
                return _stored_numbers(self.data, key)
            return self.data.oindex[key] if is_instance(self.data, "zarr", "Array") else self.data[key]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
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


def _stored_numbers(variable: Any, key: Key) -> Any:
    """Part of a netCDF4 variable as it is stored, whatever its owner has set it to mask and unpack."""
    mask, scale = variable.mask, variable.scale
    variable.set_auto_maskandscale(False)
    try:
        return variable[key]
    finally:
        variable.set_auto_mask(mask)
        variable.set_auto_scale(scale)


def pieces(shape: Sequence[int], chunks: Sequence[int], cells: int) -> Iterator[tuple[slice, ...]]:
    """Boxes of whole chunks that tile `shape`, each of at most `cells` cells or one chunk."""
    block = [max(chunk, 1) for chunk in chunks]
    for axis in reversed(range(len(block))):
        block[axis] = max(1, min(shape[axis], block[axis] * max(1, cells // math.prod(block))))
    for corner in np.ndindex(*(-(-length // side) for length, side in zip(shape, block, strict=True))):
        yield tuple(slice(i * side, min((i + 1) * side, n)) for i, side, n in zip(corner, block, shape, strict=True))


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


def open_source(data: Any, name: str, decoding: Decoding | None = None) -> Source:
    """The source for one array or xarray variable. Reads nothing from files."""
    if type(data) is np.ndarray and _mapping(data)[0] is None:
        return Source(data, name, decoding)
    if is_instance(data, "xarray", "Variable"):
        if data.chunks is None and not data._in_memory:
            stated = data.encoding.get("preferred_chunks") or {}
            chunks = tuple(int(np.max(stated.get(dim, 0))) for dim in data.dims)
            return StoreSource(data, name, decoding, chunks if any(chunks) else None)
        data = data.data
    if is_instance(data, "pint", "Quantity"):
        data = data.magnitude
    if is_instance(data, "torch", "Tensor"):
        check_tensor(data, name)
        return TensorSource(data, name)
    if is_instance(data, "dask.array", "Array"):
        if any(math.isnan(length) for length in data.shape):
            raise InputError(f"{name} is a Dask array of unknown shape. Call .compute_chunk_sizes() on it first.")
        return DaskSource(data, name, decoding)
    if is_instance(data, "h5py", "Dataset") or is_instance(data, "zarr", "Array"):
        return StoreSource(data, name, decoding, data.chunks)
    if is_instance(data, "netCDF4", "Variable"):
        stated = data.chunking()
        return StoreSource(data, name, decoding, tuple(stated) if isinstance(stated, list) else None)
    array = to_array(data, name)
    if _mapping(array)[0] is not None:
        return MappedSource(array, name, decoding, _mapped_chunks(array))
    return Source(array, name, decoding)

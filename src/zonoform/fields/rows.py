"""One input seen as flat float rows, read a block at a time."""

import copy
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from zonoform._types import Array, Floats, Indices
from zonoform.errors import GuaranteeWarning, InputError
from zonoform.fields.containers import Container
from zonoform.fields.description import Segments
from zonoform.fields.floats import as_floats
from zonoform.fields.labels import LabelMismatch, is_misplaced, is_shuffled_numbering, pairing
from zonoform.fields.matching import Match, check_same_reading
from zonoform.fields.roles import NUMBERED, inferred
from zonoform.fields.sample_checks import Side, check_sample_coordinates
from zonoform.fields.sources import DaskSource, Source
from zonoform.fields.tiles import Tile
from zonoform.fields.windows import BoxReader, Window
from zonoform.fields.wrapping import attach_labels, flatten, rearranged, split, strip_labels, unflatten

Index = Array | slice


class Rows:
    """A lazy `(samples, cells)` view of one input, with the cells in the order of a layout. See `Layout.rows`.

    Attributes:
        name: What the input is called in messages.
        shape: `(samples, cells)`.
        dtype: float32 if that holds every value exactly, else float64.
        labels: The sample labels `(samples,)` as numbers, dates or text, or None.
        sample_dim: The name of the sample dimension of an xarray object, else None.
        in_memory: Whether reading touches neither a file nor a cluster.
    """

    def __init__(self, name: str, container: Container, variables: Segments, match: Match) -> None:
        self._container, self._variables, self._match = container, variables, match
        self._sources = [(container.arrays[p.array], container.axes[p.array]) for p in match.placements]
        # The input's own place of each sample, once some were taken or `match_samples` has changed their order.
        self._order: Indices | None = None
        self._moved_by_label = False
        self._copy: Floats | None = None
        self.name = name
        self.shape = (container.arrays[0].shape[container.axes[0]], variables[-1].stop)
        single = all(source.dtype.char in "fF" for source, _ in self._sources)
        self.dtype: np.dtype[Any] = np.dtype(np.float32 if single else np.float64)
        self.labels, self.sample_dim = container.labels, container.dim
        self.in_memory = all(source.in_memory for source, _ in self._sources)

    def __len__(self) -> int:
        return self.shape[0]

    def read(self, index: Index) -> Floats:
        """The rows `(b, cells)` at `index`, NaN where missing. They may be the user's memory: never write to them."""
        return self._read(self._places(index))

    def take(self, index: Indices) -> "Rows":
        """The samples at `index`, which may be none, or hold one several times."""
        taken = copy.copy(self)
        taken.__dict__.pop("dask", None)
        taken._order = index if self._order is None else self._order[index]
        taken.shape = (len(index), self.shape[1])
        taken.labels = None if self.labels is None else self.labels[index]
        return taken

    def frozen(self) -> "Rows":
        """These rows over a private copy if they are in memory, so that the user can no longer change them."""
        if not self.in_memory:
            return self
        frozen = object.__new__(type(self))
        vars(frozen).update(vars(self), _copy=np.array(self._read(slice(None))))
        return frozen

    @cached_property
    def reordered(self) -> bool:
        """Whether an array of this input holds its cells in another order than the layout."""
        moved = any(placement.moved for placement in self._match.placements)
        numbers = unflatten(np.arange(float(self.shape[1]))[None], self._match) if moved else []
        return any((np.diff(part.real.ravel()) != 1).any() for part in numbers)

    def _read(self, places: slice | Indices) -> Floats:
        if self._copy is not None:
            return self._copy[places]
        blocks = [source.samples(places, axis) for source, axis in self._sources]
        return flatten(*blocks, placements=self._match.placements, flat_type=self.dtype)

    def window(self, tile: Tile) -> Window:
        """Where a tile lies in this input."""
        return Window.of(self._match, tile)

    def tile_reader(self) -> Callable[[Indices, Tile], Floats]:
        """For one pass: a function that gives the rows `(b, cells)` of a tile, as `read` does those of the field."""
        readers = {p.array: BoxReader(*pair) for p, pair in zip(self._match.placements, self._sources, strict=True)}

        def read(index: Indices, tile: Tile) -> Floats:
            places = self.places(index)
            if self._copy is not None:
                return self._copy[places, tile.run]
            window = self.window(tile)
            return window.flatten(readers[window.placement.array].read(places, window.box), self.dtype)

        return read

    def places(self, index: Indices) -> Indices:
        """The input's own samples for `index`."""
        return index if self._order is None else self._order[index]

    def lazy_arrays(self) -> dict[int, Any]:
        """By their number, those of the input's arrays that Dask holds: floats, samples first, in their own chunks."""
        pairs = zip(self._match.placements, self._sources, strict=True)
        return {p.array: _decoded(source, axis) for p, (source, axis) in pairs if isinstance(source, DaskSource)}

    def variable_of(self, window: Window) -> Any:
        """The name that the array of a window has in what `wrap_plain` gives, if that is a dict."""
        return self._container.arrays[window.placement.array].variable

    def fields(self, index: Index) -> Any:
        """The samples at `index` as `(b, *field_shape)` in the layout's order, or a dict for several variables."""
        blocks = split(self.read(index), self._variables)
        return blocks[0] if len(blocks) == 1 else {v.name: b for v, b in zip(self._variables, blocks, strict=True)}

    @cached_property
    def dask(self) -> Any:
        """All rows as a Dask array with whole fields in each chunk, or None if the input is not backed by Dask."""
        if not any(isinstance(source, DaskSource) for source, _ in self._sources):
            return None
        import dask.array as da

        arrays = [_lazy_fields(source, axis) for source, axis in self._sources]
        chunks = min((array.chunks[0] for array in arrays), key=max)
        arguments: list[Any] = []
        for place, array in enumerate(arrays):
            arguments += [array.rechunk({0: chunks}), ("sample", *(f"{place}.{a}" for a in range(1, array.ndim)))]
        flat = da.blockwise(
            flatten,
            ("sample", "cell"),
            *arguments,
            new_axes={"cell": self.shape[1]},
            concatenate=True,
            meta=np.empty((0, 0), self.dtype),
            placements=self._match.placements,
            flat_type=self.dtype,
        )
        return flat if self._order is None else flat[self._order]

    def wrap(self, flat: Any, index: Index | int | None = None) -> Any:
        """Rows `(b, cells)` in the kind, order and labels of this input, for its samples `index`.

        None means all samples, and an integer drops the sample axis. A Dask array gives a lazy result. In place of
        rows, a list has a block `(b, *field_shape)` for each variable.
        """
        places = self._places(slice(None) if index is None else index if isinstance(index, slice) else np.ravel(index))
        count = len(range(len(self))[places]) if isinstance(places, slice) else len(places)
        single = isinstance(index, int | np.integer)
        if not isinstance(flat, list):
            flat = flat.reshape(1, -1) if single else flat
            if flat.shape != (count, self.shape[1]):
                raise ValueError(f"Rows of shape {(count, self.shape[1])} are needed, got {flat.shape}.")
        blocks = self._own_blocks(flat)
        chosen = int(places[0]) if single and not isinstance(places, slice) else places
        return attach_labels(self._container, blocks, chosen)

    def wrap_plain(self, flat: Any) -> Any:
        """Rows `(b, cells)` as a bare array `(b, *field_shape)` in this input's order, or a dict of such arrays."""
        return strip_labels(self._container, self._own_blocks(flat))

    def _own_blocks(self, flat: Any) -> list[Any]:
        return rearranged(flat, self._match) if isinstance(flat, list) else unflatten(flat, self._match)

    def _places(self, index: Index) -> slice | Indices:
        """The input's own samples for `index`: a forward slice, or places from 0 up."""
        if self._order is not None:
            return self._order[index]
        if isinstance(index, slice):
            start, stop, step = index.indices(len(self))
            return slice(start, max(start, stop), step) if step > 0 else np.arange(start, stop, step)
        index = np.asarray(index)
        if index.ndim == 1 and index.dtype.kind in "iu" and index.size and 0 <= index.min() <= index.max() < len(self):
            return index.astype(np.intp, copy=False)
        # Masks, negative places and those out of range behave as they do in NumPy.
        return np.arange(len(self))[index if index.size else slice(0)]


def _decoded(source: Source, axis: int) -> Any:
    """`source` as a Dask array of floats, `(samples, *field_shape)`."""
    import dask.array as da

    array = source.data
    if not isinstance(source, DaskSource):
        array = array.chunk().data if hasattr(array, "chunk") else da.from_array(array)
    meta = np.empty((0,) * array.ndim, source.dtype)
    return da.moveaxis(array.map_blocks(as_floats, source.dtype, source.name, source.decoding, meta=meta), axis, 0)


def _lazy_fields(source: Source, axis: int) -> Any:
    """The same, cut only along the samples."""
    array = _decoded(source, axis)
    if array.numblocks[0] == array.npartitions and isinstance(source, DaskSource):
        return array
    return array.rechunk(("auto",) + (-1,) * (array.ndim - 1))


def match_samples(reference: Rows, other: Rows) -> Rows:
    """`other` with its samples in the order of `reference`: by label if both have labels, else as they stand."""
    names = (reference.name, other.name)
    if len(reference) != len(other):
        dated = all(rows.labels is not None and rows.labels.dtype.kind == "M" for rows in (reference, other))
        raise InputError(
            f"{names[0]} has {len(reference)} samples, but {names[1]} has {len(other)}.",
            "Both need the same samples, along their first axis."
            + (" zonoform.pair_forecast takes the dates that both have." if dated else ""),
            shell="Both need the same samples. --sample-axis says which axis counts them; --samples takes some.",
        )
    labelled = [rows._container.original for rows in (reference, other) if rows._container.is_xarray]
    worked_out = frozenset(key for data in labelled for key in inferred(data))
    if reference._variables is other._variables:
        check_same_reading(reference._match, other._match, names, worked_out)
    if reference.labels is None or other.labels is None:
        _check_positions(reference, other)
    elif (order := _label_order(reference, other, worked_out)) is not None:
        other = other.take(order)
        other._moved_by_label = True
    if len(labelled) == 2:
        check_sample_coordinates(_side(reference), _side(other))
    return other


def _side(rows: Rows) -> Side:
    return Side(
        rows.name, rows._container.original, rows._container.key(rows.sample_dim or ""), rows._places(slice(None))
    )


def _label_order(reference: Rows, other: Rows, worked_out: frozenset[str]) -> Indices | None:
    assert reference.labels is not None
    assert other.labels is not None
    names, dim = (reference.name, other.name), other.sample_dim
    try:
        return pairing(reference.labels, other.labels, names)
    except LabelMismatch as difference:
        cause = f"The sample labels of {names[0]} and {names[1]} differ: {difference}."
    remedy = f"{names[1]}.drop_vars({dim!r})" if dim else f"{names[1]}.reset_index(drop=True)"
    hint, unless = "Select the same samples in both", "or, if they do belong together in the order given,"
    misplaced = is_misplaced(reference.labels, other.labels)
    shell = f"{hint}." if misplaced else f"{hint}, {unless} add --by-position samples."
    if not worked_out & {reference.sample_dim, dim}:
        raise InputError(cause, f"{hint}, {unless} pass {remedy}.", shell=shell)
    cause = f"{cause} They were paired by position."
    warnings.warn(GuaranteeWarning(cause, f"{hint}, {unless} pass {remedy}.", shell=shell), stacklevel=4)
    return None


def _check_positions(reference: Rows, other: Rows) -> None:
    """Speak up where samples are paired by position although labels point to another pairing."""
    for labelled, plain in ((reference, other), (other, reference)):
        if labelled._moved_by_label:
            raise InputError(
                f"The samples of {labelled.name} were reordered to match by label, and {plain.name} has no labels to "
                f"say which order it has. Give {plain.name} its sample labels, or put all inputs in one order."
            )
        numbered = plain._container.numbered or (
            plain._container.is_xarray and NUMBERED in plain._container.original.encoding
        )
        if numbered and labelled.labels is not None and is_shuffled_numbering(labelled.labels):
            warning = GuaranteeWarning(
                f"{labelled.name} is indexed 0 to {len(plain) - 1} in a shuffled order and {plain.name} has pandas' "
                "default index, so their rows are paired by position.",
                f"To pair them by index, pass {labelled.name}.sort_index(); to confirm the positions, "
                f"{labelled.name}.reset_index(drop=True).",
                shell="To pair them by index, sort the rows; to confirm the positions, add --by-position samples.",
            )
            warnings.warn(warning, stacklevel=3)

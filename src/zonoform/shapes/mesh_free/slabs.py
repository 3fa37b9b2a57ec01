"""A large grid as slabs that fit in the processor's cache: some rows of one channel of one sample."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from zonoform._types import Array, Floats
from zonoform.fields.planes import Plane, Shapes, planes_of
from zonoform.fields.tiles import Tile

# Smaller ones fit the cache better, but threads then wait more for the interpreter.
_SLAB_CELLS = 2**17
_FEWEST_ROWS = 32


@dataclass(frozen=True)
class Slab:
    """The `rows` of a plane of one sample."""

    sample: int
    plane: Plane
    rows: slice

    @property
    def shape(self) -> tuple[int, ...]:
        """Its own."""
        return self.rows.stop - self.rows.start, *self.plane.lengths[1:]

    def widened(self, margin: int) -> "Slab":
        """With so many more rows on each side, where the plane has them."""
        rows = slice(max(0, self.rows.start - margin), min(self.plane.lengths[0], self.rows.stop + margin))
        return Slab(self.sample, self.plane, rows)

    def lies_in(self, tile: Tile) -> bool:
        """Whether `tile` holds all of it."""
        rows = tile.rows_of(self.plane)
        return rows is not None and rows.start <= self.rows.start and self.rows.stop <= rows.stop


class Patches:
    """The values of some tiles of a field, each `(1 or b, all of its cells)`, from which slabs are taken."""

    def __init__(self, *tiles: tuple[Tile, Array]) -> None:
        self._tiles = tiles

    @classmethod
    def in_use(cls, tiles: Sequence[tuple[Tile, Floats]]) -> "Patches":
        """From the cells in use. Masked ones are NaN."""
        return cls(*((tile, tile.grid.expand(values)) for tile, values in tiles))

    def __getitem__(self, slab: Slab) -> Array:
        """A view of the slab."""
        tile, flat = self._tiles[0] if len(self._tiles) == 1 else next(p for p in self._tiles if slab.lies_in(p[0]))
        box = tuple((cut.start, cut.stop) for cut in tile.box)
        run, shape, index = _place(tile.shapes, box, tile.variable is None, slab.plane, slab.rows.start, slab.rows.stop)
        return flat[slab.sample % len(flat), run].reshape(shape)[index]  # type: ignore[no-any-return]


@lru_cache(maxsize=256)
def _place(
    shapes: Shapes, box: tuple[tuple[int, int], ...], whole: bool, plane: Plane, start: int, stop: int
) -> tuple[slice, tuple[int, ...], tuple[Any, ...]]:
    """Where the plane's variable lies among the cells of a tile, its shape there, and the index of these rows."""
    box = tuple((0, length) for length in shapes[plane.variable]) if whole else box
    shape, first = tuple(last - first for first, last in box), whole * sum(map(math.prod, shapes[: plane.variable]))
    index: list[Any] = [slice(None) if at is None else at - cut[0] for at, cut in zip(plane.index, box, strict=True)]
    if None in plane.index:
        axis = plane.index.index(None)
        index[axis] = slice(start - box[axis][0], stop - box[axis][0])
    return slice(first, first + math.prod(shape)), shape, (*index, ... if None in plane.index else None)


def slabs_of(tile: Tile, samples: int = 1, cells: int | None = None) -> Iterator[Slab]:
    """Slabs of about so many cells that cover a tile of so many samples."""
    planes = [(plane, rows) for plane in planes_of(tile.shapes) if (rows := tile.rows_of(plane)) is not None]
    for sample in range(samples):
        for plane, rows in planes:
            length = rows.stop - rows.start
            count = -(-length // max(_FEWEST_ROWS, (cells or _SLAB_CELLS) // math.prod(plane.lengths[1:])))
            edges = [rows.start + k * length // count for k in range(count + 1)]
            yield from (Slab(sample, plane, slice(*edges[k : k + 2])) for k in range(count))

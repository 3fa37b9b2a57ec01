"""A large grid as slabs that fit in the processor's cache, each with the margin that its features need.

The features are few and strictly local, so no result depends on where the slabs are cut. They are file format.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Final

import numpy as np

from zonoform._types import Array, Floats
from zonoform.blocks.batch import Query
from zonoform.fields.grid import Grid
from zonoform.shapes.mesh_free.features import Feature, Kind
from zonoform.shapes.statistics.neighborhoods import MOST_AXES
from zonoform.shapes.statistics.windows import moving_mean
from zonoform.stored import Stored

_NEAR: Final = 3
_FAR: Final = 7
# An axis up to this long lists levels, leads or variables, if two others are at least so many times as long.
_LISTED: Final = 64
_LONGER: Final = 4
_MOST_INPUTS: Final = 4
_SLAB_CELLS = 2**16


@dataclass(frozen=True)
class Plane:
    """The cells of one channel of a variable: `flat[run].reshape(shape)[index]`."""

    number: int
    run: slice
    shape: tuple[int, ...]
    index: tuple[int | slice, ...]

    def of(self, flat: Array) -> Array:
        """A view of it in one flat field."""
        return flat[self.run].reshape(self.shape)[(*self.index, ...)]

    @property
    def lengths(self) -> tuple[int, ...]:
        """Its own shape."""
        return tuple(length for length, part in zip(self.shape, self.index, strict=True) if isinstance(part, slice))


@dataclass(frozen=True)
class Slab:
    """The `rows` of a plane of one sample."""

    sample: int
    plane: Plane
    rows: slice

    def of(self, flat: Array) -> Array:
        """A view of it in `(1 or b, all cells)`."""
        return np.atleast_1d(self.plane.of(flat[self.sample % len(flat)]))[self.rows]


def planes_of(grid: Grid) -> list[Plane]:
    """Every channel of every variable."""
    planes: list[Plane] = []
    for run, shape in grid.runs():
        axes = grid.spatial_axes(shape)
        second = sorted([0, 0, *shape])[-2]
        axes = tuple(axis for axis in axes if shape[axis] > _LISTED or _LONGER * shape[axis] > second)
        for place in np.ndindex(*(1 if axis in axes else length for axis, length in enumerate(shape))):
            index = tuple(slice(None) if axis in axes else number for axis, number in enumerate(place))
            planes.append(Plane(len(planes), run, shape, index))
    return planes


def slabs_of(grid: Grid, samples: int) -> Iterator[Slab]:
    """Slabs that cover so many fields."""
    planes = planes_of(grid)
    for sample in range(samples):
        for plane in planes:
            length, *rest = plane.lengths or (1,)
            count = -(-length // max(4 * _FAR, _SLAB_CELLS // math.prod(rest)))
            yield from (
                Slab(sample, plane, slice(k * length // count, (k + 1) * length // count)) for k in range(count)
            )


@dataclass(frozen=True, eq=False)
class SlabFeatures(Stored, tag="slab-features"):
    """The features of large fields. Arrays have a number for each plane.

    Attributes:
        offset: The mean prediction.
        spread: Its standard deviation.
        bias: The usual error.
        unit: The usual size of an error about that.
        input_offset: The same for each plane of `X` if `local`, or else for each of its columns.
        covariates: Which of `"X"`, `"scale"` and `"steps"` are used.
    """

    offset: Floats
    spread: Floats
    bias: Floats
    unit: Floats
    input_offset: Floats
    input_spread: Floats
    local: bool
    covariates: tuple[str, ...]

    def fields(self, query: Query) -> dict[str, Floats]:
        """What `of` reads, with masked cells in their places."""
        found = {name: query.covariates[name] for name in self.covariates}
        if "scale" in found and found["scale"].shape[1] > 1:
            found["scale"] = query.grid.expand(found["scale"])
        if self.local and query.input_grid is not None:
            found["X"] = query.input_grid.expand(found["X"])
        return found | {"y_pred": query.grid.expand(query.prediction)}

    def of(self, query: Query, fields: dict[str, Floats], slab: Slab, base: list[Floats]) -> list[Feature]:
        """Arrays that broadcast to the slab. `base` is the centre and the scale there of any band that is refined."""
        number, lengths = slab.plane.number, slab.plane.lengths or (1,)
        axes = min(MOST_AXES, max(len(plane.lengths) for plane in planes_of(query.grid)))
        values, core = _with_margin(slab, fields["y_pred"], self.offset[number], self.spread[number])
        detail = _mean(values, _NEAR) - values
        gradient = [np.gradient(values, 1 / n, axis=axis) if n > 1 else 0 * values for axis, n in enumerate(lengths)]
        steep = np.sqrt(sum(part * part for part in gradient), dtype=np.float32)
        signed = [values, detail, _mean(values, _FAR) - values, *(gradient[::-1] + [0 * values] * axes)[:axes]]
        sizes = [steep, _mean(steep, _FAR), _mean(np.abs(detail), _FAR)]
        found = [(Kind.SIGNED, part[core]) for part in signed] + [(Kind.SIZE, part[core]) for part in sizes]
        places = [
            place / np.float32(n)
            for place, n in zip(np.indices(lengths, np.float32, sparse=True), lengths, strict=True)
        ]
        places[0] = places[0][slab.rows]
        found += [(Kind.PLAIN, place) for place in (places[::-1] + [np.zeros(1)] * axes)[:axes]]
        if len(self.unit) > 1:
            found += [(Kind.PLAIN, np.full(1, number)), (Kind.SIZE, (self.unit / self.spread)[[number]])]
        if base:
            found += [(Kind.SIGNED, (base[0] / base[1]).astype(np.float32)), (Kind.SIZE, base[1] / self.unit[number])]
        return found + self._of_covariates(query, fields, slab)

    def _of_covariates(self, query: Query, fields: dict[str, Floats], slab: Slab) -> list[Feature]:
        found: list[Feature] = []
        if (scale := fields.get("scale")) is not None:
            own = (
                scale[slab.sample] / self.unit.mean()
                if scale.shape[1] == 1
                else slab.of(scale) / self.unit[slab.plane.number]
            )
            found.append((Kind.SIZE, np.nan_to_num(own)))
        if "steps" in fields:
            found.append((Kind.PLAIN, fields["steps"][slab.sample]))
        if "X" in fields and not self.local:
            found += [
                (Kind.PLAIN, value)
                for value in ((fields["X"][slab.sample] - self.input_offset) / self.input_spread)[:, None]
            ]
        elif self.local and query.input_grid is not None:
            planes = planes_of(query.input_grid)
            # An input with the field's own channels, such as the state before, is read in the cell's channel.
            for plane in [planes[slab.plane.number]] if len(planes) == len(self.unit) else planes[:_MOST_INPUTS]:
                units = self.input_offset[plane.number], self.input_spread[plane.number]
                values, core = _with_margin(Slab(slab.sample, plane, slab.rows), fields["X"], *units)
                found += [(Kind.SIGNED, values[core]), (Kind.SIGNED, (_mean(values, _NEAR) - values)[core])]
        return found


def _with_margin(slab: Slab, flat: Floats, offset: float, spread: float) -> tuple[Floats, slice]:
    """The standardized values around a slab, with masked cells filled, and where the slab lies in them."""
    first, margin = slab.rows.start, _FAR
    start = max(0, first - margin)
    values = Slab(slab.sample, slab.plane, slice(start, slab.rows.stop + margin)).of(flat)
    values = np.subtract(values, values.dtype.type(offset))
    values /= values.dtype.type(min(spread, 1e38))
    values = np.clip(values, -1e9, 1e9, out=values).astype(np.float32, copy=False)
    if np.isnan(values.sum()):
        used = ~np.isnan(values)
        values = np.nan_to_num(values, copy=False)
        values = np.where(used, values, _mean(values, _FAR) / (_mean(used.astype(np.float32), _FAR) + np.float32(1e-6)))
    return values, slice(first - start, slab.rows.stop - start)


def _mean(values: Floats, window: int) -> Floats:
    return moving_mean(values, [window if length > 1 else 1 for length in values.shape])

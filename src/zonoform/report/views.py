"""Which cells of a field one picture shows, and what its axes are called."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from zonoform._types import Array, Indices
from zonoform.errors import InputError
from zonoform.fields.description import COLUMN
from zonoform.fields.grid import SHORTEST_AXIS
from zonoform.fields.labels import show
from zonoform.fields.layout import Layout, Segment
from zonoform.report.meshes import Mesh
from zonoform.report.style import short, with_units

# More named outputs than this are drawn as a curve over their position.
MOST_OUTPUTS = 24
_EASTWARD = {"x", "lon", "longitude"}


@dataclass(frozen=True, eq=False)
class Axis:
    """The increasing or decreasing places of the cells along one axis; with `names`, they are separate outputs."""

    label: str
    values: Array
    names: tuple[str, ...] | None = None
    units: str | None = None


@dataclass(frozen=True, eq=False)
class View:
    """A line or a plane of cells, or the nodes of a mesh.

    Attributes:
        cells: Their places in the flat field, `(n,)` or `(rows, columns)`.
        axes: One for each axis of `cells`.
        name: Of the variable, or empty.
        place: Where the other axes were cut, or empty.
        mesh: Where the cells lie, if on a mesh in two or three dimensions.
    """

    cells: Indices
    axes: tuple[Axis, ...]
    name: str = ""
    units: str | None = None
    place: str = ""
    mesh: Mesh | None = None

    @property
    def is_map(self) -> bool:
        """Whether the values are drawn as colours."""
        return self.cells.ndim == 2 or self.mesh is not None

    @property
    def title(self) -> str:
        """What tells this view from the others of its field."""
        return " at ".join(filter(None, [self.name, self.place]))

    def label(self, what: str = "") -> str:
        """The label of the values, or of `what` is derived from them in the same units."""
        return with_units(what or self.name or "value", self.units)

    def along(self, *places: Any) -> "View":
        """With the user's own coordinates for each axis whose entry of `places` is not None."""
        axes = list(self.axes)
        for number, values in enumerate(places):
            if values is None:
                continue
            array, count = np.asarray(values), self.cells.shape[number]
            if array.shape != (count,) or not _is_ordered(array):
                raise InputError(
                    f"Coordinates must be {count} increasing or decreasing numbers or dates, one for each cell along "
                    f"the axis. Got {array.dtype} values of shape {array.shape}."
                )
            axes[number] = Axis(short(getattr(values, "name", None) or "xy"[len(axes) - 1 - number]), array)
        return replace(self, axes=tuple(axes))


def choose_view(
    layout: Layout, variable: str | None, select: Mapping[Any, int] | None, rank: int | None, through: int | None = None
) -> View:
    """The view of `rank` axes that a user asks for; for None, of as many as suit the variable.

    Axes that `select` does not cut are drawn, long ones and later ones first. Any others are cut at the cell
    `through`. Without one, a short axis, which lists channels, is cut at 0, and a long one in the middle.
    """
    if variable is None and not select and rank != 2 and not any(segment.shape for segment in layout.segments):
        return outputs_view(layout, np.arange(layout.cells))
    segment, cuts, place = wishes(layout, variable, select, through)
    free = [axis for axis in range(len(segment.shape)) if axis not in cuts]
    long = [axis for axis in free if axis in long_axes(layout, segment)]
    rank = min(2, max(1, len(long))) if rank is None else rank
    if len(free) < rank == 2:
        raise InputError(
            f"A map needs two axes, but the field of shape {segment.shape} has {len(free)} left to draw. Use "
            "plots.bands for a curve. If the cells are the nodes of a mesh, pass points= and faces=."
        )
    drawn = sorted(free, key=lambda axis: (axis in long, segment.shape[axis] > 1, axis))[-rank:]
    for axis in set(free) - set(drawn):
        cuts[axis] = place.get(axis, segment.shape[axis] // 2 if axis in long else 0)
    return cut_view(layout, segment, cuts)


def wishes(
    layout: Layout, variable: str | None, select: Mapping[Any, int] | None, through: int | None
) -> tuple[Segment, dict[int, int], dict[int, int]]:
    """The variable to draw, the user's cuts, and the place of the cell `through` if it is of that variable."""
    segment = _segment(layout, variable) if variable is not None or through is None else segment_of(layout, through)
    if variable is None and select and segment.shape != layout.segments[0].shape:
        # The axes in `select` were meant for the first variable.
        segment = layout.segments[0]
    own = through is not None and segment.start <= through < segment.stop
    return segment, _cuts(segment, select), place_in(segment, through or 0) if own else {}


def place_in(segment: Segment, cell: int) -> dict[int, int]:
    """The position on each axis of a cell of the flat field."""
    return {axis: int(index) for axis, index in enumerate(np.unravel_index(cell - segment.start, segment.shape))}


def cut_view(layout: Layout, segment: Segment, cuts: Mapping[int, int]) -> View:
    """The cells of `segment` at the position `cuts[axis]` of some axes. At most two axes remain."""
    drawn = [axis for axis in range(len(segment.shape)) if axis not in cuts]
    if len(drawn) == 2 and segment.dims and segment.dims[drawn[0]].lower() in _EASTWARD:
        drawn.reverse()
    steps = [math.prod(segment.shape[axis + 1 :]) for axis in range(len(segment.shape))]
    cells = np.asarray(segment.start + sum(steps[axis] * index for axis, index in cuts.items()))
    for axis in drawn:
        cells = np.add.outer(cells, steps[axis] * np.arange(segment.shape[axis]))
    axes = tuple(_axis(layout, segment, axis) for axis in drawn) or (Axis("", np.arange(1), ("",)),)
    return View(np.atleast_1d(cells), axes, short(segment.name or ""), segment.units, _place(layout, segment, cuts))


def outputs_view(layout: Layout, cells: Indices) -> View:
    """Any few `cells`, each under its own name."""
    units = {segment_of(layout, int(cell)).units for cell in cells}
    names = tuple(cell_name(layout, int(cell), len(units) > 1) for cell in cells)
    return View(cells, (Axis("", np.arange(len(cells)), names),), units=units.pop() if len(units) == 1 else None)


def long_axes(layout: Layout, segment: Segment) -> list[int]:
    """The axes along which cells have neighbours."""
    return [axis for axis in range(len(segment.shape)) if _axis(layout, segment, axis).names is None]


def segment_of(layout: Layout, cell: int) -> Segment:
    """The variable that a cell of the flat field belongs to."""
    return next(segment for segment in reversed(layout.segments) if segment.start <= cell)


def cell_name(layout: Layout, cell: int, units: bool = False) -> str:
    """What a reader calls one cell."""
    segment = segment_of(layout, cell)
    place = [int(index) for index in np.unravel_index(cell - segment.start, segment.shape)]
    if segment.dims == (COLUMN,) and COLUMN in layout.coords:
        where = str(layout.coords[COLUMN][place[0]])
    elif segment.dims is None and place:
        where = f"cell {place[0] if len(place) == 1 else tuple(place)}"
    else:
        where = _place(layout, segment, dict(enumerate(place)))
    variable = segment.name if len(layout.segments) > 1 or not where else None
    name = " at ".join(filter(None, [variable, where])) or "the only cell"
    return with_units(short(name, 90), segment.units if units else None)


def slice_name(layout: Layout, segment: Segment, cuts: Mapping[int, int]) -> str:
    """What a reader calls the cells of `segment` at `cuts`; empty for the whole of a nameless field."""
    return " at ".join(filter(None, [short(segment.name or ""), _place(layout, segment, cuts)]))


def _place(layout: Layout, segment: Segment, cuts: Mapping[int, int]) -> str:
    return ", ".join(_cut_name(layout, segment, axis, cuts[axis]) for axis in sorted(cuts) if segment.shape[axis] > 1)


def _segment(layout: Layout, variable: str | None) -> Segment:
    for segment in layout.segments:
        if variable in (None, segment.name):
            return segment
    names = [segment.name for segment in layout.segments if segment.name]
    raise InputError(f"The field has no variable {variable!r}. {f'Choose from {names}' if names else 'Leave it out'}.")


def _cuts(segment: Segment, select: Mapping[Any, int] | None) -> dict[int, int]:
    dims, count = segment.dims or (), len(segment.shape)
    cuts: dict[int, int] = {}
    if select is not None and not isinstance(select, Mapping):
        raise InputError(f"select must map axes to positions, such as {{0: 2}} or {{'time': -1}}, got {select!r}.")
    for key, index in (select or {}).items():
        if key not in dims and not (isinstance(key, Integral) and -count <= int(key) < count):
            raise InputError(
                f"select names the axis {key!r}, but one field has the axes {dims or tuple(range(count))}."
            )
        axis = dims.index(key) if key in dims else int(key) % count
        length = segment.shape[axis]
        if not isinstance(index, Integral) or not -length <= int(index) < length:
            raise InputError(f"select needs a position from 0 to {length - 1} on the axis {key!r}, got {index!r}.")
        cuts[axis] = int(index) % length
    return cuts


def _labels(layout: Layout, segment: Segment, axis: int) -> tuple[str, Array | None]:
    if segment.dims is None:
        return f"axis {axis}", None
    labels = layout.coords.get(segment.dims[axis])
    return segment.dims[axis], labels if labels is not None and len(labels) == segment.shape[axis] else None


def _axis(layout: Layout, segment: Segment, axis: int) -> Axis:
    (dim, labels), length = _labels(layout, segment, axis), segment.shape[axis]
    units, ordered = layout.coord_units.get(dim), labels is not None and _is_ordered(labels)
    textual = labels is not None and labels.dtype.kind not in "iufmM"
    if length < SHORTEST_AXIS or (textual and length <= MOST_OUTPUTS):
        names = range(length) if labels is None else labels if textual else map(show, labels)
        label = "" if dim == COLUMN else "cell" if segment.dims is None and len(segment.shape) == 1 else short(dim)
        return Axis(with_units(label, units), np.arange(length), tuple(short(name, 28) for name in names))
    if labels is None or not ordered:
        unnamed = segment.dims is None and len(segment.shape) == 1
        return Axis("cell" if unnamed else f"{short(dim)} (index)", np.arange(length))
    if labels.dtype.kind == "m":
        seconds = labels / np.timedelta64(1, "s")
        labels, units = (seconds / 3600, "h") if np.ptp(seconds) > 7200 else (seconds, "s")
    return Axis(with_units(short(dim), units), labels, units=units)


def _cut_name(layout: Layout, segment: Segment, axis: int, index: int) -> str:
    dim, labels = _labels(layout, segment, axis)
    if labels is None:
        return f"index {index} of {short(dim)}"
    if labels.dtype.kind == "f" and len(labels) > 1 and _is_ordered(labels):
        # Two digits finer than the grid: the rest is the noise of a short float.
        digits = 2 - math.floor(math.log10(np.abs(np.diff(labels.astype(float))).min()))
        return f"{short(dim)} = {round(float(labels[index]), digits) + 0.0:.12g}"
    return f"{short(dim)} = {short(labels[index] if labels.dtype.kind in 'UO' else show(labels[index]), 32)}"


def _is_ordered(values: Array) -> bool:
    if values.dtype.kind not in "iufmM" or not np.isfinite(values).all():
        return False
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())

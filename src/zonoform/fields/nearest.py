"""Find the cell at given coordinates: along axes, on a curvilinear grid, or among scattered points."""

from collections.abc import Mapping
from contextlib import suppress
from numbers import Real

import numpy as np

from zonoform._types import Array, Floats
from zonoform.errors import InputError
from zonoform.fields.description import Coordinate, Coordinates, Segment
from zonoform.fields.geography import LATITUDE, LONGITUDE, direction, on_sphere, turned_towards

# Coordinates held as float32 differ from what was typed, also where there is only one cell.
_ROUNDING = 2e-7


def nearest_cell(
    segment: Segment, coordinates: Coordinates, wanted: Mapping[str, object], name: str
) -> tuple[int, ...]:
    """The index of the cell of `segment` that is nearest to `wanted`. Dates and names must match exactly."""
    dims = segment.dims or ()
    known = {key: c for key, c in coordinates.items() if c.dims and set(c.dims) <= set(dims)}
    # Coordinates that run along the same dimensions, such as a curvilinear grid's two, give one position together.
    positions: dict[frozenset[str], dict[str, object]] = {}
    for key, value in wanted.items():
        found = _key_for(key, known)
        positions.setdefault(frozenset(known[found].dims if found in known else ()), {})[found] = value
    complete = all(0 < len(along) <= len(position) for along, position in positions.items())
    if not complete or sorted(dim for along in positions for dim in along) != sorted(dims):
        raise InputError(f"{name} gives {', '.join(wanted)}, which do not name one cell. {_remedy(dims, known)}.")
    place: dict[str, int] = {}
    for position in positions.values():
        (key, value), *others = position.items()
        if others:
            place |= _nearest_point({key: known[key] for key in position}, position, name)
        else:
            place[known[key].dims[0]] = nearest_label(key, known[key], value, name)
    return tuple(place[dim] for dim in dims)


def _key_for(key: str, known: Coordinates) -> str:
    """`key`, or the field's only latitude for `lat`."""
    kind = None if key in known else direction(key, None)
    alike = [other for other, c in known.items() if kind and direction(other, c.units) == kind]
    return alike[0] if len(alike) == 1 else key


def _remedy(dims: tuple[str, ...], known: Coordinates) -> str:
    if dims and set(dims) <= set(known):
        return f"Give exactly {', '.join(dims)}"
    if dims and {dim for c in known.values() for dim in c.dims} == set(dims):
        return f"Give indices, or a position along all of {', '.join(dims)}, in the coordinates {', '.join(known)}"
    return "Give indices"


def nearest_label(key: str, coordinate: Coordinate, wanted: object, name: str) -> int:
    """The place of `wanted` along a coordinate of one dimension."""
    values = coordinate.values
    if values.dtype.kind in "iuf" and isinstance(wanted, Real):
        line, target = values.astype(float), float(wanted)
        steps = np.diff(np.sort(line))
        if direction(key, coordinate.units) == LONGITUDE:
            # The widest gap of a circle is what a regional grid leaves out.
            steps = np.sort(np.diff(np.sort(line % 360), append=(line % 360).min() + 360))[:-1]
            line = turned_towards(line, target)
        apart = np.nan_to_num(np.abs(line - target), nan=np.inf)
        if apart.min() <= np.nanmax(steps, initial=0) / 2 + _ROUNDING * np.nanmax(np.abs(values)):
            return int(apart.argmin())
    elif values.dtype.kind not in "iuf":
        with suppress(ValueError, TypeError, IndexError):
            label = np.array(str(wanted) if values.dtype.kind == "U" else wanted, values.dtype.kind)
            return int(np.flatnonzero(values == label)[0])
    raise InputError(f"{name} is at {key}={wanted}, off the grid, which runs from {values[0]} to {values[-1]}.")


def _nearest_point(coordinates: Coordinates, wanted: Mapping[str, object], name: str) -> dict[str, int]:
    where = ", ".join(f"{key}={value}" for key, value in wanted.items())
    numeric = all(c.values.dtype.kind in "iuf" for c in coordinates.values())
    if not numeric or not all(isinstance(value, Real) for value in wanted.values()):
        raise InputError(f"{name} is at {where}, but a position needs numbers. Give numbers, one name, or indices.")
    dims = next(iter(coordinates.values())).dims
    arrays = [c.values.transpose([c.dims.index(dim) for dim in dims]).astype(float) for c in coordinates.values()]
    kinds = [direction(key, c.units) for key, c in coordinates.items()]
    points, target = _points(arrays, kinds), _points([np.array(value, float) for value in wanted.values()], kinds)
    apart = np.nan_to_num(np.linalg.norm(points - target, axis=-1), nan=np.inf)
    place = tuple(int(i) for i in np.unravel_index(apart.argmin(), apart.shape))
    if not apart[place] <= _reach(points, place) + _ROUNDING * np.nanmax(np.abs(points)):
        nearest = ", ".join(f"{key}={values[place]:g}" for key, values in zip(coordinates, arrays, strict=True))
        raise InputError(f"{name} is at {where}, off the grid, whose nearest cell is at {nearest}.")
    return dict(zip(dims, place, strict=True))


def _points(arrays: list[Array], kinds: list[str | None]) -> Floats:
    if len(kinds) == 2 and set(kinds) == {LATITUDE, LONGITUDE}:
        return on_sphere(arrays[kinds.index(LATITUDE)], arrays[kinds.index(LONGITUDE)])
    return np.stack(arrays, axis=-1)


def _reach(points: Floats, place: tuple[int, ...]) -> float:
    """How far from the cell at `place` a position is still on the grid: half the way to its farthest neighbour."""
    if len(place) > 1:
        points = points[tuple(slice(max(i - 1, 0), i + 2) for i in place)] - points[place]
        return float(np.nanmax(np.linalg.norm(points, axis=-1), initial=0)) / 2
    # Scattered points have no neighbours by index, so the eight nearest stand for those of a grid.
    return float(np.nanmax(np.sort(np.linalg.norm(points - points[place], axis=-1))[:9], initial=0)) / 2

"""Positions and times that a file holds without naming them as coordinates, or in another group."""

import posixpath
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

from zonoform.errors import InputError
from zonoform.fields.geography import direction
from zonoform.fields.roles import INFERRED, START, TIME, VALID, role
from zonoform.io.formats import catalog
from zonoform.io.formats.base import Reader, StoredArray

_POSITIONS = {"x", "y", "z", "latitude", "longitude", "projection_x_coordinate", "projection_y_coordinate"}


class Finder:
    """Finds the coordinates of the arrays of one file. Those that are `chosen` as data are no coordinates."""

    def __init__(self, reader: Reader, chosen: Collection[str]) -> None:
        self.reader, self.chosen = reader, chosen

    @cached_property
    def _by_name(self) -> dict[str, list[StoredArray]]:
        """The arrays that look like coordinates, by their name within their group."""
        found = defaultdict(list)
        for stored in catalog.everything(self.reader):
            if stored.dims and stored.name not in self.chosen and not stored.problem and _locates(stored):
                found[posixpath.basename(stored.name)].append(stored)
        return found

    def coordinates(self, stored: StoredArray) -> dict[str, Any]:
        """Those that `stored` names, without their groups, and those that can only be its own."""
        stated = catalog.coordinates(self.reader, stored)
        coords = {key: variable for key, variable in stated.items() if "/" not in key}
        for key in [key for key in stated if "/" in key]:
            coords.setdefault(posixpath.basename(key), _inferred(stated[key]))
        for name, arrays in self._by_name.items() if stored.dims else ():
            if name not in coords and (other := _nearest(stored, name, arrays)) is not None:
                path = f"/{other.name}"
                # Nothing says that it belongs to the array, so it is no reason to refuse that.
                with suppress(InputError, KeyError):
                    asking = replace(stored, attrs={"coordinates": path})
                    coords[name] = _inferred(catalog.coordinates(self.reader, asking)[path])
        return coords


def _inferred(variable: Any) -> Any:
    variable.encoding[INFERRED] = True
    return variable


def _locates(stored: StoredArray) -> bool:
    name, units = posixpath.basename(stored.name), stored.attrs.get("units")
    named = {name.lower(), str(stored.attrs.get("standard_name")), str(stored.attrs.get("axis")).lower()}
    is_time = role(name, stored.attrs) in (START, VALID, TIME) and " since " in str(units)
    is_position = named & _POSITIONS or direction(name, None if units is None else str(units))
    return stored.dims == (name,) or (stored.numeric and bool(is_time or is_position))


def _nearest(stored: StoredArray, name: str, arrays: list[StoredArray]) -> StoredArray | None:
    """Of `arrays` that fit `stored`, the one that shares most groups with it, unless several do."""
    sizes = dict(zip(stored.dims or (), stored.shape, strict=True))

    def fits(other: StoredArray) -> bool:
        dims = other.dims or ()
        along = other.shape == tuple(sizes.get(dim) for dim in dims) and (name not in sizes or dims == (name,))
        # An array as large as the data is data, whatever it is called.
        return along and (len(dims) < len(sizes) or dims == (name,) or " since " in str(other.attrs.get("units")))

    depths = defaultdict(list)
    for other in filter(fits, arrays):
        folders = (posixpath.dirname(each.name).split("/") for each in (stored, other))
        depths[len(posixpath.commonprefix(list(folders)))].append(other)
    best = depths[max(depths)] if depths else []
    return best[0] if len(best) == 1 else None

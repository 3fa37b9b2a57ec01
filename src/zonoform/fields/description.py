"""What is known about one field (its variables, axes and coordinates), and the form this takes in a model file."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zonoform._types import Array
from zonoform.checks import is_whole
from zonoform.errors import InputError
from zonoform.fields.labels import plain_labels

# The one field dimension of a table.
COLUMN = "column"


@dataclass(frozen=True)
class Segment:
    """One array of a field: a run of the flat vector from `start` on, in C order.

    `dims` is None where the axes have no names. A complex array lies as its real part and then its imaginary part.
    """

    name: str | None
    start: int
    shape: tuple[int, ...]
    dims: tuple[str, ...] | None = None
    units: str | None = None
    is_complex: bool = False

    @property
    def stop(self) -> int:
        """Where the next segment starts."""
        return self.start + math.prod(self.shape) * (2 if self.is_complex else 1)


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Labels along any number of field dimensions."""

    dims: tuple[str, ...]
    values: Array
    units: str | None = None


Segments = tuple[Segment, ...]
Coordinates = Mapping[str, Coordinate]


def in_sequence(segments: Iterable[Segment]) -> Segments:
    """The segments with each starting where the one before stops."""
    placed: list[Segment] = []
    for segment in segments:
        placed.append(replace(segment, start=placed[-1].stop if placed else 0))
    return tuple(placed)


def axis_labels(coordinates: Coordinates, dim: str) -> Array | None:
    """The coordinate that is named after the dimension `dim`, if there is one."""
    coordinate = coordinates.get(dim)
    return coordinate.values if coordinate is not None and coordinate.dims == (dim,) else None


def to_state(variables: Segments, coordinates: Coordinates) -> dict[str, Any]:
    """JSON values and numeric arrays. Names are values, never keys, so that any name is safe in any file format."""
    entries = [
        {
            "name": variable.name,
            "shape": list(variable.shape),
            "dims": None if variable.dims is None else list(variable.dims),
            "units": variable.units,
            "complex": variable.is_complex,
        }
        for variable in variables
    ]
    stored = {}
    for place, (name, coordinate) in enumerate(coordinates.items()):
        values, kind = coordinate.values.ravel(), coordinate.values.dtype.kind
        stored[str(place)] = {
            "name": name,
            "dims": list(coordinate.dims),
            "units": coordinate.units,
            "type": "text" if kind == "U" else str(values.dtype) if kind in "Mm" else "number",
            "values": values.tolist() if kind == "U" else values.view(np.int64) if kind in "Mm" else values,
        }
    return {"variables": entries, "coordinates": stored}


def from_state(state: Any) -> tuple[Segments, Coordinates]:
    """The inverse of `to_state`, for a state that may come from a damaged file."""
    try:
        variables = in_sequence(_variable(entry) for entry in state["variables"])
        names = {variable.name for variable in variables}
        _require(len(names) == len(variables) > 0, "variables are missing or share a name")
        _require(len(names) == 1 or None not in names, "one of several variables has no name")
        sizes: dict[str, int] = {}
        for variable in variables:
            for dim, length in zip(variable.dims or (), variable.shape, strict=False):
                _require(sizes.setdefault(dim, length) == length, f"dimension {dim!r} has two lengths")
        # A file format may leave out an empty mapping, or sort the keys of a full one.
        stored = state.get("coordinates", {})
        entries = [stored[str(place)] for place in range(len(stored))]
        coordinates = {_words([entry["name"]])[0]: _coordinate(entry, sizes) for entry in entries}
        _require(len(coordinates) == len(entries), "coordinates share a name")
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"The model's description of the field is damaged ({reason}). Calibrate it again.") from error
    return variables, coordinates


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _words(value: Any) -> tuple[str, ...]:
    _require(isinstance(value, list | tuple) and all(isinstance(word, str) for word in value), "a name is not text")
    return tuple(value)


def _optional_word(value: Any) -> str | None:
    return None if value is None else _words([value])[0]


def _dims(value: Any) -> tuple[str, ...]:
    _require(len(set(_words(value))) == len(value), "a dimension is repeated")
    return tuple(value)


def _variable(entry: Any) -> Segment:
    shape = tuple(entry["shape"])
    _require(all(is_whole(length, 1) for length in shape), "a length is not a positive integer")
    _require(len(shape) < 64 and math.prod(shape) < 2**60, "the shape is impossibly large")
    dims = None if entry["dims"] is None else _dims(entry["dims"])
    _require(dims is None or len(dims) == len(shape), "dimensions and shape disagree")
    _require(isinstance(entry["complex"], bool), "'complex' is neither true nor false")
    return Segment(_optional_word(entry["name"]), 0, shape, dims, _optional_word(entry["units"]), entry["complex"])


def _coordinate(entry: Any, sizes: Mapping[str, int]) -> Coordinate:
    dims, kind = _dims(entry["dims"]), entry["type"]
    if kind == "text":
        values = np.array(_words(entry["values"]), dtype=str)
    else:
        values = np.asarray(entry["values"])
        _require(values.dtype.kind in "iuf", "a coordinate is not numeric")
        if kind != "number":
            _require(kind.startswith(("datetime64", "timedelta64")), f"the coordinate type {kind!r} is unknown")
            values = values.astype(np.int64, casting="safe").view(kind)
    shape = tuple(sizes[dim] for dim in dims)
    return Coordinate(dims, plain_labels(values.reshape(shape)), _optional_word(entry["units"]))

"""Restate an input in a layout's conventions: its names for the same axes, and its axes of length 1. No cell moves."""

from collections.abc import Iterable
from dataclasses import replace

from zonoform.fields.description import COLUMN, Coordinate, Coordinates, Segment, Segments
from zonoform.fields.labels import is_numbering
from zonoform.fields.roles import meaning

#: The dimension along which the rows of a table are folded into a sample.
ROW = "row"


def is_default(key: str, coordinate: Coordinate) -> bool:
    """Whether these are the column numbers that pandas makes up."""
    return key == COLUMN and coordinate.dims == (COLUMN,) and is_numbering(coordinate.values)


def synonyms(variables: Segments, expected: Coordinates, arrays: Segments, found: Coordinates) -> dict[str, str]:
    """The layout's name for each dimension or coordinate that the input calls otherwise, such as `lat`."""
    ours, theirs = ([dim for variable in side for dim in variable.dims or ()] for side in (variables, arrays))
    wanted, given = variables[0].dims or (), arrays[0].dims or ()
    # A table's columns, or its folded rows, stand for the other side's one dimension, whatever that is called.
    if len(arrays) == len(wanted) == len(given) == 1 and {COLUMN, ROW} & {*wanted, *given}:
        return {} if given == wanted else {given[0]: wanted[0]}
    taken, own = {*ours, *expected}, {*theirs, *found}
    names = _alike(_meanings(set(ours) - own, expected), _meanings(set(theirs) - taken, found))
    only_ours, only_theirs = set(wanted) - set(given), set(given) - set(wanted)
    if len(arrays) == len(only_ours) == len(only_theirs) == 1 and COLUMN in only_ours | only_theirs:
        names[only_theirs.pop()] = only_ours.pop()
    left, right = set(expected) - own - set(ours), set(found) - taken - set(theirs)
    return names | _alike(_meanings(left, expected), _meanings(right, found))


def _meanings(keys: Iterable[str], coordinates: Coordinates) -> dict[str, list[str]]:
    by_meaning: dict[str, list[str]] = {}
    for key in keys:
        by_meaning.setdefault(meaning(key, coordinates[key].units if key in coordinates else None), []).append(key)
    return by_meaning


def _alike(ours: dict[str, list[str]], theirs: dict[str, list[str]]) -> dict[str, str]:
    return {keys[0]: ours[word][0] for word, keys in theirs.items() if len(keys) == len(ours.get(word, ())) == 1}


def renamed(arrays: Segments, found: Coordinates, names: dict[str, str]) -> tuple[Segments, Coordinates]:
    """The input under the `names` that `synonyms` gave."""

    def rename(dims: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(names.get(dim, dim) for dim in dims)

    coordinates = {
        names.get(key, key): replace(coordinate, dims=rename(coordinate.dims))
        for key, coordinate in found.items()
        if not (key in names.values() or (key in names and is_default(key, coordinate)))
    }
    return tuple(replace(array, dims=array.dims and rename(array.dims)) for array in arrays), coordinates


def with_unit_axes(wanted: Segment, given: Segment) -> Segment:
    """`given` with the axes of length 1 that `wanted` has, and no others, if that is all they differ in."""
    if wanted.dims is not None and given.dims is not None:
        sizes = {dim: n for dim, n in zip(given.dims, given.shape, strict=True) if n > 1 or dim in wanted.dims}
        sizes |= {dim: 1 for dim, n in zip(wanted.dims, wanted.shape, strict=True) if n == 1 and dim not in sizes}
        fits = set(sizes) == set(wanted.dims)
        return replace(given, shape=tuple(sizes.values()), dims=tuple(sizes)) if fits else given
    if given.shape == wanted.shape or [n for n in given.shape if n > 1] != [n for n in wanted.shape if n > 1]:
        return given
    long = [dim for dim, n in zip(given.dims or (), given.shape, strict=False) if n > 1]
    dims = tuple(long.pop(0) if n > 1 else f"dim_{axis + 1}" for axis, n in enumerate(wanted.shape)) if long else None
    return replace(given, shape=wanted.shape, dims=dims)


def on_axes(found: Coordinates, arrays: Iterable[Segment], expected: Coordinates) -> Coordinates:
    """The coordinates `found` once `with_unit_axes` has given `arrays`: an axis of length 1 is like a single value."""
    dims = {dim for array in arrays for dim in array.dims or ()}
    coordinates = {}
    for key, coordinate in found.items():
        gone = tuple(axis for axis, dim in enumerate(coordinate.dims) if dim not in dims)
        values, along = coordinate.values.squeeze(gone), tuple(dim for dim in coordinate.dims if dim in dims)
        if key in expected and values.size == expected[key].values.size == 1 and set(expected[key].dims) <= dims:
            values, along = values.reshape(expected[key].values.shape), expected[key].dims
        # Of single values only levels and lead times describe the field.
        if along or (values.dtype.kind in "iufm" and key != COLUMN):
            coordinates[key] = replace(coordinate, dims=along, values=values)
    return coordinates

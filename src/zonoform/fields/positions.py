"""Pair the cells of two fields by their coordinates, and compare all that both say about where a cell lies."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from zonoform._types import Array, Indices
from zonoform.errors import GuaranteeWarning, InputError
from zonoform.fields.conventions import ROW
from zonoform.fields.description import COLUMN, Coordinate, Coordinates
from zonoform.fields.geography import LONGITUDE, direction, on_one_turn
from zonoform.fields.labels import LabelMismatch, check_equal, is_misplaced, pairing
from zonoform.fields.times import SECONDS, as_spans, time_unit
from zonoform.fields.units import check_units

# What messages call the layout's data and the input.
Names = tuple[str, str]
ONE_GRID = ("Put both on one grid, as with .interp_like()", "Put both on one grid")
BARE_VALUES = "pass the bare values, which are matched by position."


def grid_error(cause: str, hints: tuple[str, str], by_position: str | None) -> InputError:
    """A refusal with `hints` for Python and the shell. It offers to go `by_position`, unless that is None."""
    if by_position is None:
        return InputError(cause, f"{hints[0]}.", shell=f"{hints[1]}.")
    python, shell = (f"{hint}, or, if the cells do correspond," for hint in hints)
    return InputError(cause, f"{python} {by_position}", shell=f"{shell} add --by-position cells.")


def comparable(key: str, wanted: Coordinate, given: Coordinate) -> tuple[Array, Array]:
    """The values of one coordinate on both sides: longitudes on one turn, and leads as durations if one side is."""
    first, second = wanted.values, given.values
    numeric = [c for c in (wanted, given) if c.values.dtype.kind in "iuf"]
    if len(numeric) == 2 and LONGITUDE in (direction(key, wanted.units), direction(key, given.units)):
        turned = on_one_turn(first), on_one_turn(second)
        # Where both lie on the same turn, messages show the files' own numbers.
        turns = [np.unique(np.round((t - v) / 360)) for t, v in zip(turned, (first, second), strict=True)]
        if not np.array_equal(turns[0], turns[1], equal_nan=True):
            return turned
    if len(numeric) == 1 and "m" in (first.dtype.kind, second.dtype.kind) and time_unit(numeric[0].units) in SECONDS:
        spans = as_spans(numeric[0].values, str(time_unit(numeric[0].units)))
        return (spans, second) if numeric[0] is wanted else (first, spans)
    return first, second


def axis_order(dim: str, wanted: Coordinate, given: Coordinate, names: Names) -> Indices | None:
    """The order of the input's places along `dim`, by its labels. Raises `LabelMismatch`."""
    try:
        return pairing(wanted.values, given.values, names)
    except LabelMismatch:
        with suppress(LabelMismatch):
            return pairing(*comparable(dim, wanted, given), names)
        raise


def point_order(dim: str, expected: Coordinates, found: Coordinates) -> Indices | None:
    """The order of scattered points along `dim`, if both sides hold the same distinct points in different orders."""
    keys = [key for key, c in expected.items() if key in found and c.dims == found[key].dims == (dim,)]
    # The hours of a day that starts at noon are those of any day, but it is another field.
    if not keys or dim in (ROW, COLUMN):
        return None
    pairs = [comparable(key, expected[key], found[key]) for key in keys]
    if _agree(pairs):
        return None
    orders = []
    for side in zip(*pairs, strict=True):
        columns = [values.astype(np.float32) if values.dtype.kind == "f" else values for values in side]
        orders.append(order := np.lexsort(columns))
        if np.all([values[order][1:] == values[order][:-1] for values in columns], axis=0).any():
            return None
    order = orders[1][np.argsort(orders[0])]
    return order if _agree([(first, second[order]) for first, second in pairs]) else None


def _agree(pairs: list[tuple[Array, Array]]) -> bool:
    try:
        for first, second in pairs:
            check_equal(first, second, ("", ""))
    except LabelMismatch:
        return False
    return True


def arranged(coordinate: Coordinate, orders: dict[str, Indices | None]) -> Coordinate:
    """`coordinate` with its values in the `orders` of its dimensions."""
    values = coordinate.values
    for axis, dim in enumerate(coordinate.dims):
        if (order := orders.get(dim)) is not None:
            values = np.take(values, order, axis)
    return replace(coordinate, values=values)


def check_coordinates(expected: Coordinates, found: Coordinates, names: Names, inferred: frozenset[str]) -> None:
    """Compare the coordinates that did not serve to pair the cells, now that the cells are paired."""
    for key, wanted in expected.items():
        given = found.get(key)
        if given is None or wanted.dims == given.dims == (key,):
            continue
        try:
            if set(wanted.dims) != set(given.dims):
                raise LabelMismatch(f"it runs along {given.dims} in {names[1]} and {wanted.dims} in {names[0]}")
            if wanted.dims and key not in inferred:
                check_units(wanted.units, given.units, f"{key!r} of {names[1]}", names[0])
            given = replace(given, values=given.values.transpose([given.dims.index(dim) for dim in wanted.dims]))
            if not _agree([comparable(key, wanted, given)]):
                check_equal(wanted.values, given.values, names)
        except LabelMismatch as difference:
            cause, remedy = f"The coordinate {key!r} of {names[1]} differs: {difference}.", f"use .drop_vars({key!r})."
            misplaced = is_misplaced(*comparable(key, wanted, given))
            if (wanted.dims or given.dims) and key not in inferred:
                raise grid_error(cause, ONE_GRID, None if misplaced else remedy) from None
            # A single value may be a level, which matters, or the number of an ensemble member, which does not.
            hint = "The guarantee needs the same field in both"
            warning = GuaranteeWarning(
                cause, f"{hint}; if it is, {remedy}", shell=f"{hint}; if it is, add --by-position cells."
            )
            warnings.warn(
                GuaranteeWarning(cause, f"{hint}, in the same order.") if misplaced else warning, stacklevel=2
            )

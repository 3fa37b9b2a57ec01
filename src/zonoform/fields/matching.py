"""Match the field of one input to that of another: by name and coordinate if both have them, else by position."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from zonoform._types import Indices
from zonoform.errors import GuaranteeWarning, InputError
from zonoform.fields.description import COLUMN, Coordinate, Coordinates, Segment, Segments, axis_labels
from zonoform.fields.labels import LabelMismatch, check_equal, is_numbering, is_shuffled_numbering, pairing
from zonoform.fields.units import same_units

MODEL = "the model's field"
_BY_POSITION = "pass the bare values, which are matched by position."
_BY_POSITION_FLAG = "add --by-position cells."

# What messages call the layout's data and the input.
Names = tuple[str, str]


@dataclass(frozen=True, eq=False)
class Placement:
    """How one array of an input becomes one variable of the layout.

    Attributes:
        variable: The layout's variable, with the input's names of its dimensions and any units that the layout lacks.
        array: Which array of the input it is.
        axes: For each axis of the layout, the field axis of the input.
        orders: For each axis of the layout, the input's places in the layout's order, or None if they are in order.
        blind: For each axis of the layout, whether the input has no labels along it.
    """

    variable: Segment
    array: int
    axes: tuple[int, ...]
    orders: tuple[Indices | None, ...]
    blind: tuple[bool, ...]

    @property
    def transposed(self) -> bool:
        return self.axes != tuple(range(len(self.axes)))

    @property
    def moved(self) -> bool:
        return self.transposed or any(order is not None for order in self.orders)


@dataclass(frozen=True, eq=False)
class Match:
    """One placement for each variable of the layout, and the input's coordinates that the layout lacks."""

    placements: tuple[Placement, ...]
    coordinates: Coordinates

    @property
    def variables(self) -> Segments:
        return tuple(placement.variable for placement in self.placements)


def match(
    variables: Segments, expected: Coordinates, arrays: Segments, found: Coordinates, names: Names, chosen: bool = False
) -> Match:
    """Place an input's `arrays` and coordinates `found` on a layout's `variables` and `expected`, or raise InputError.

    With `chosen`, other names are paired as best can be.
    """
    places = _pair_variables(variables, arrays, names, chosen)
    arrays, found = _adopt_column_name(variables[0].dims or (), arrays, found)
    pairs = [(wanted, arrays[place]) for wanted, place in zip(variables, places, strict=True)]
    axes = [_pair_axes(wanted, given, names) for wanted, given in pairs]
    shared = dict.fromkeys(dim for wanted, given in pairs if given.dims for dim in wanted.dims or ())
    orders = {dim: _pair_places(dim, expected, found, names, chosen) for dim in shared}
    arranged = {key: _arrange(coordinate, orders) for key, coordinate in found.items()}
    _check_coordinates(expected, arranged, names)

    by_number = COLUMN in expected and _is_default(COLUMN, expected[COLUMN])
    labelled = {dim for key, c in found.items() if by_number or not _is_default(key, c) for dim in c.dims}
    placements = []
    for place, order, (wanted, given) in zip(places, axes, pairs, strict=True):
        dims = None if given.dims is None else tuple(given.dims[axis] for axis in order)
        along = dims or (None,) * len(order)
        moves = tuple(orders.get(dim) if dim and wanted.dims else None for dim in along)
        variable = replace(wanted, dims=dims, units=None if wanted.units else given.units)
        placements.append(Placement(variable, place, order, moves, tuple(dim not in labelled for dim in along)))
    lacking = [key for key in arranged if key not in expected or _is_default(key, expected[key])]
    return Match(tuple(placements), {key: arranged[key] for key in lacking if not (chosen and key == COLUMN)})


def check_same_reading(first: Match, second: Match, names: Names) -> None:
    """Refuse two inputs that each fit the layout, but whose own labels show that their cells may not correspond."""
    for (one, other), (name, other_name) in (((first, second), names), ((second, first), names[::-1])):
        for moved, still in zip(one.placements, other.placements, strict=True):
            reordered = any(order is not None and blind for order, blind in zip(moved.orders, still.blind, strict=True))
            if reordered or (moved.transposed and still.variable.dims is None):
                raise InputError(
                    f"{name} has its cells in another order than the data that the model was fitted on, and "
                    f"{other_name} has no labels to say which of the two orders it has. Give {other_name} its labels, "
                    "or put both in the order of the fit."
                )
    between = match(first.variables, first.coordinates, second.variables, second.coordinates, names)
    if any(placement.moved for placement in between.placements):
        raise InputError(
            f"{names[0]} and {names[1]} have their cells in different orders, and the model was fitted on data without "
            "the labels to say which is right. Fit it on labelled data, or put both in the order of the fit."
        )


def _is_default(key: str, coordinate: Coordinate) -> bool:
    """Whether these are the column numbers that pandas makes up."""
    return key == COLUMN and coordinate.dims == (COLUMN,) and is_numbering(coordinate.values)


def _pair_variables(expected: Segments, found: Segments, names: Names, chosen: bool) -> list[int]:
    wanted, given = ([variable.name for variable in side] for side in (expected, found))
    if set(wanted) == set(given):
        return [given.index(name) for name in wanted]
    # A lone array is often named for its role, "truth" or "prediction", so its name says nothing.
    if len(wanted) == len(given) and (chosen or len(wanted) == 1):
        return _pair_stems(wanted, given) or list(range(len(wanted)))
    has, needs = (f"the variables {side}" if len(side) > 1 else "one array" for side in (given, wanted))
    cause, which = f"{names[1]} holds {has}, but {names[0]} holds {needs}.", f"{wanted}, renamed if need be."
    if len(wanted) == 1:
        raise InputError(cause, "Choose one.")
    raise InputError(
        cause, f"Pass a Dataset or dict of exactly {which}", shell=f"Name as FILE:A,B exactly the variables {which}"
    )


def _pair_stems(wanted: Sequence[object], given: Sequence[object]) -> list[int] | None:
    """The place of `pred_a` for `true_a`, if such names are in another order. Else None."""

    def stems(names: Sequence[object]) -> list[str]:
        texts = [str(name) for name in names]
        for _ in range(2):
            shared = len(list(takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))))
            texts = [text[shared:][::-1] for text in texts]
        return texts

    ours, theirs = stems(wanted), stems(given)
    if ours == theirs or sorted(ours) != sorted(theirs) or len(set(ours)) < len(ours):
        return None
    return [theirs.index(stem) for stem in ours]


def _adopt_column_name(wanted: tuple[str, ...], arrays: Segments, found: Coordinates) -> tuple[Segments, Coordinates]:
    """A table's columns, or its folded rows, stand for the other side's one dimension, whatever that is called."""
    given = arrays[0].dims or ()
    if len(arrays) > 1 or not len(wanted) == len(given) == 1 or not {COLUMN, "row"} & {*wanted, *given}:
        return arrays, found
    old, new = given[0], wanted[0]
    coordinates = {
        new if key == old else key: replace(coordinate, dims=(new,) * len(coordinate.dims))
        for key, coordinate in found.items()
        if old == new or not (key == new or _is_default(key, coordinate))
    }
    return (replace(arrays[0], dims=wanted),), coordinates


def _pair_axes(wanted: Segment, given: Segment, names: Names) -> tuple[int, ...]:
    source, name = names
    if given.name is not None and given.name == wanted.name:
        name = f"{name}[{given.name!r}]"
    axes = tuple(range(len(given.shape)))
    if wanted.dims is not None and given.dims is not None:
        if set(wanted.dims) != set(given.dims):
            raise InputError(
                f"{name} has the field dimensions {given.dims}, but {source} has {wanted.dims}.",
                f"Rename them with .rename(), or {_BY_POSITION}",
                shell=f"Give them the same names, or, if the cells do correspond, {_BY_POSITION_FLAG}",
            )
        axes = tuple(given.dims.index(dim) for dim in wanted.dims)
        for dim, length, axis in zip(wanted.dims, wanted.shape, axes, strict=True):
            if given.shape[axis] != length:
                raise InputError(
                    f"{name} has {given.shape[axis]} values along {dim!r}, but {source} has {length}. "
                    "Select the same cells in both, or interpolate onto one grid."
                )
    elif given.shape != wanted.shape:
        remedy, shell = _shape_remedies(wanted.shape, given.shape)
        raise InputError(
            f"{name} has fields of shape {given.shape}, but {source} has {wanted.shape}.", remedy, shell=shell
        )
    if wanted.is_complex != given.is_complex:
        has, needs = ("complex", "real") if given.is_complex else ("real", "complex")
        cause = f"{name} is {has}, but {source} is {needs}."
        raise InputError(cause, "Convert one, with .real or .astype(complex).", shell="Convert one.")
    _check_units(wanted.units, given.units, name, source)
    return axes


def _shape_remedies(wanted: tuple[int, ...], given: tuple[int, ...]) -> tuple[str, str | None]:
    """What to do in Python, and in a shell if that is something else."""
    if [length for length in wanted if length > 1] == [length for length in given if length > 1]:
        hint = "They differ only in axes of length 1:"
        return f"{hint} use .reshape{(-1, *wanted) if wanted else '(-1)'}.", f"{hint} save both in one shape."
    if sorted(wanted) == sorted(given):
        hint = "The axes seem to be in another order: transpose them,"
        return f"{hint} with the samples first.", f"{hint} or name the samples' axis with --sample-axis."
    return "Both need the shape (samples, *field_shape), on the same grid.", None


def _check_units(wanted: str | None, given: str | None, name: str, source: str) -> None:
    if wanted is not None and given is not None and not same_units(wanted, given):
        raise InputError(
            f"{name} is in units of {given!r}, but {source} is in {wanted!r}. Convert the values, and set the 'units' "
            f"attribute to {wanted!r}; if the two mean the same, set only the attribute."
        )


def _pair_places(dim: str, expected: Coordinates, found: Coordinates, names: Names, chosen: bool) -> Indices | None:
    wanted, given = axis_labels(expected, dim), axis_labels(found, dim)
    if wanted is None or given is None:
        return None
    _check_units(expected[dim].units, found[dim].units, f"{dim!r} of {names[1]}", names[0])
    # Default column numbers are names only to the same numbers in another order.
    shuffled = is_shuffled_numbering(wanted) or is_shuffled_numbering(given)
    if dim == COLUMN and (is_numbering(wanted) or is_numbering(given)) and not shuffled:
        return None
    try:
        return pairing(wanted, given, names)
    except LabelMismatch as difference:
        if chosen and dim == COLUMN:
            order = _pair_stems(list(wanted), list(given))
            return None if order is None else np.array(order)
        hint, how = (
            ("Give the columns the same names", "")
            if dim == COLUMN
            else ("Put both on one grid", ", as with .interp_like()")
        )
        raise InputError(
            f"The {dim!r} labels of {names[1]} differ: {difference}.",
            f"{hint}{how}, or, if the cells do correspond, {_BY_POSITION}",
            shell=f"{hint}, or, if the cells do correspond, {_BY_POSITION_FLAG}",
        ) from None


def _arrange(coordinate: Coordinate, orders: dict[str, Indices | None]) -> Coordinate:
    values = coordinate.values
    for axis, dim in enumerate(coordinate.dims):
        if (order := orders.get(dim)) is not None:
            values = np.take(values, order, axis)
    return replace(coordinate, values=values)


def _check_coordinates(expected: Coordinates, arranged: Coordinates, names: Names) -> None:
    """Compare the coordinates that did not serve to pair the cells, now that the cells are paired."""
    for key, wanted in expected.items():
        given = arranged.get(key)
        if given is None or wanted.dims == given.dims == (key,):
            continue
        try:
            if set(wanted.dims) != set(given.dims):
                raise LabelMismatch(f"it runs along {given.dims} in {names[1]} and {wanted.dims} in {names[0]}")
            if wanted.dims:
                _check_units(wanted.units, given.units, f"{key!r} of {names[1]}", names[0])
            check_equal(wanted.values, given.values.transpose([given.dims.index(dim) for dim in wanted.dims]), names)
        except LabelMismatch as difference:
            cause, remedy = f"The coordinate {key!r} of {names[1]} differs: {difference}.", f"use .drop_vars({key!r})."
            if wanted.dims or given.dims:
                hint = "Put both on one grid, or, if the cells do correspond,"
                raise InputError(cause, f"{hint} {remedy}", shell=f"{hint} {_BY_POSITION_FLAG}") from None
            # A single value may be a level, which matters, or the number of an ensemble member, which does not.
            hint = "The guarantee needs the same field in both; if it is,"
            warnings.warn(
                GuaranteeWarning(cause, f"{hint} {remedy}", shell=f"{hint} {_BY_POSITION_FLAG}"), stacklevel=2
            )

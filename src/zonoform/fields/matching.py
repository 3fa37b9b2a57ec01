"""Match the field of one input to that of another: by name and coordinate if both have them, else by position."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile

import numpy as np

from zonoform._types import Indices
from zonoform.errors import InputError
from zonoform.fields.conventions import is_default, on_axes, renamed, synonyms, with_unit_axes
from zonoform.fields.description import COLUMN, Coordinates, Segment, Segments, axis_labels
from zonoform.fields.labels import LabelMismatch, is_misplaced, is_numbering, is_shuffled_numbering
from zonoform.fields.positions import (
    BARE_VALUES,
    ONE_GRID,
    Names,
    arranged,
    axis_order,
    check_coordinates,
    comparable,
    grid_error,
    point_order,
)
from zonoform.fields.units import check_units

MODEL = "the model's field"


@dataclass(frozen=True, eq=False)
class Placement:
    """How one array of an input becomes one variable of the layout.

    Attributes:
        variable: The layout's variable, with the input's names of its dimensions and any units that the layout lacks.
        array: Which array of the input it is.
        axes: For each axis of the layout, the field axis of the input.
        orders: For each axis of the layout, the input's places in the layout's order, or None if they are in order.
        blind: For each axis of the layout, whether the input has no labels along it.
        shape: The input's own field shape. `axes` count its axes once those of length 1 are as in the layout.
    """

    variable: Segment
    array: int
    axes: tuple[int, ...]
    orders: tuple[Indices | None, ...]
    blind: tuple[bool, ...]
    shape: tuple[int, ...]

    @property
    def transposed(self) -> bool:
        long = [axis for axis, length in zip(self.axes, self.variable.shape, strict=True) if length > 1]
        return long != sorted(long)

    @cached_property
    def moved(self) -> bool:
        return self.transposed or any(order is not None for order in self.orders)


@dataclass(frozen=True, eq=False)
class Match:
    """One placement for each variable of the layout, and the input's coordinates that the layout lacks."""

    placements: tuple[Placement, ...]
    coordinates: Coordinates

    @cached_property
    def variables(self) -> Segments:
        return tuple(placement.variable for placement in self.placements)


def match(
    variables: Segments,
    expected: Coordinates,
    arrays: Segments,
    found: Coordinates,
    names: Names,
    chosen: bool = False,
    inferred: frozenset[str] = frozenset(),
) -> Match:
    """Place an input's `arrays` and coordinates `found` on a layout's `variables` and `expected`, or raise InputError.

    With `chosen`, other names are paired as best can be. The `inferred` coordinates may differ, with a warning.
    """
    places = _pair_variables(variables, arrays, names, chosen)
    others = synonyms(variables, expected, arrays, found)
    arrays, found = renamed(arrays, found, others)
    pairs = [(wanted, with_unit_axes(wanted, arrays[place])) for wanted, place in zip(variables, places, strict=True)]
    for wanted, given in pairs:
        _check_dimensions(wanted, expected, given, found, names)
    axes = [_pair_axes(wanted, given, names) for wanted, given in pairs]
    found = on_axes(found, (given for _, given in pairs), expected)
    shared = dict.fromkeys(dim for wanted, given in pairs if given.dims for dim in wanted.dims or ())
    orders = {dim: _pair_places(dim, expected, found, names, chosen) for dim in shared}
    ordered = {key: arranged(coordinate, orders) for key, coordinate in found.items()}
    check_coordinates(expected, ordered, names, frozenset(others.get(key, key) for key in inferred))

    by_number = COLUMN in expected and is_default(COLUMN, expected[COLUMN])
    labelled = {dim for key, c in found.items() if by_number or not is_default(key, c) for dim in c.dims}
    placements = []
    for place, order, (wanted, given) in zip(places, axes, pairs, strict=True):
        dims = None if given.dims is None else tuple(given.dims[axis] for axis in order)
        along = dims or (None,) * len(order)
        moves = tuple(orders.get(dim) if dim and wanted.dims else None for dim in along)
        variable = replace(wanted, dims=dims, units=None if wanted.units else given.units)
        blind = tuple(dim not in labelled for dim in along)
        placements.append(Placement(variable, place, order, moves, blind, arrays[place].shape))
    lacking = [key for key in ordered if key not in expected or is_default(key, expected[key])]
    return Match(tuple(placements), {key: ordered[key] for key in lacking if not (chosen and key == COLUMN)})


def check_same_reading(first: Match, second: Match, names: Names, inferred: frozenset[str]) -> None:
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
    between = match(first.variables, first.coordinates, second.variables, second.coordinates, names, False, inferred)
    if any(placement.moved for placement in between.placements):
        raise InputError(
            f"{names[0]} and {names[1]} have their cells in different orders, and the model was fitted on data without "
            "the labels to say which is right. Fit it on labelled data, or put both in the order of the fit."
        )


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


def _check_dimensions(wanted: Segment, expected: Coordinates, given: Segment, found: Coordinates, names: Names) -> None:
    if wanted.dims is None and not wanted.shape and given.dims:
        wanted = replace(wanted, dims=())
    if wanted.dims is None or given.dims is None or set(wanted.dims) == set(given.dims):
        return
    cause = f"{names[1]} has the field dimensions {given.dims}, but {names[0]} has {wanted.dims}."
    for name, more, fewer in ((names[1], given.dims, wanted.dims), (names[0], wanted.dims, given.dims)):
        if len(more) > len(fewer):
            extra = [dim for dim in more if dim not in fewer]
            raise InputError(
                f"{cause} Only {name} has {' and '.join(map(repr, extra))}.",
                "Pick one value with .sel(). For the members or leads of a forecast, use zonoform.pair_forecast.",
                shell=f"Pick one value with --select {extra[0]}=VALUE. If these are the members or leads of a "
                "forecast, name the axis with --member-axis or --lead-axis.",
            )
    labels = [(axis_labels(expected, a), axis_labels(found, b)) for a, b in zip(wanted.dims, given.dims, strict=True)]
    moved = any(dim in wanted.dims and wanted.dims[axis] != dim for axis, dim in enumerate(given.dims))
    moved = moved or any(a is not None and b is not None and is_misplaced(a, b) for a, b in labels)
    remedy = None if moved or wanted.shape != given.shape else BARE_VALUES
    raise grid_error(cause, ("Rename them with .rename()", "Give them the same names"), remedy)


def _pair_axes(wanted: Segment, given: Segment, names: Names) -> tuple[int, ...]:
    source, name = names
    if given.name is not None and given.name == wanted.name:
        name = f"{name}[{given.name!r}]"
    axes = tuple(range(len(given.shape)))
    if wanted.dims is not None and given.dims is not None:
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
    check_units(wanted.units, given.units, name, source)
    return axes


def _shape_remedies(wanted: tuple[int, ...], given: tuple[int, ...]) -> tuple[str, str | None]:
    """What to do in Python, and in a shell if that is something else."""
    if sorted(wanted) == sorted(given):
        hint = "The axes seem to be in another order: transpose them,"
        return f"{hint} with the samples first.", f"{hint} or name the samples' axis with --sample-axis."
    return "Both need the shape (samples, *field_shape), on the same grid.", None


def _pair_places(dim: str, expected: Coordinates, found: Coordinates, names: Names, chosen: bool) -> Indices | None:
    wanted, given = axis_labels(expected, dim), axis_labels(found, dim)
    if wanted is None or given is None:
        return point_order(dim, expected, found)
    check_units(expected[dim].units, found[dim].units, f"{dim!r} of {names[1]}", names[0])
    # Default column numbers are names only to the same numbers in another order.
    shuffled = is_shuffled_numbering(wanted) or is_shuffled_numbering(given)
    if dim == COLUMN and (is_numbering(wanted) or is_numbering(given)) and not shuffled:
        return None
    try:
        return axis_order(dim, expected[dim], found[dim], names)
    except LabelMismatch as difference:
        if chosen and dim == COLUMN:
            order = _pair_stems(list(wanted), list(given))
            return None if order is None else np.array(order)
        hint = ("Give the columns the same names",) * 2 if dim == COLUMN else ONE_GRID
        remedy = None if is_misplaced(*comparable(dim, expected[dim], found[dim])) else BARE_VALUES
        raise grid_error(f"The {dim!r} labels of {names[1]} differ: {difference}.", hint, remedy) from None

"""Compare all that two inputs say about their samples, beyond the labels that paired them."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from zonoform._types import Array, Indices
from zonoform.errors import GuaranteeWarning, InputError
from zonoform.fields.description import Coordinate
from zonoform.fields.labels import LabelMismatch, check_equal, is_misplaced, plain_labels
from zonoform.fields.positions import comparable
from zonoform.fields.roles import INFERRED, LEAD, MATCHED_NAME, MEMBER, START, TIME, VALID, role
from zonoform.fields.times import Times, holds_dates, valid_times
from zonoform.fields.units import same_units


@dataclass(frozen=True)
class Side:
    """An xarray object, its sample dimension, and the places of its samples in the paired order."""

    name: str
    data: Any
    dim: Any
    places: slice | Indices

    def values(self, variable: Any, sizes: dict[Any, int]) -> Array:
        """`variable` as `(samples, *sizes)`, with the cells in the order of their labels."""
        variable = variable.to_base_variable().set_dims({self.dim: self.data.sizes[self.dim], **sizes})
        orders = {dim: self.data.indexes[dim].argsort() for dim in sizes if dim in self.data.indexes}
        return plain_labels(variable.isel({self.dim: self.places, **orders}).values)

    @property
    def times(self) -> Times | None:
        with suppress(InputError):
            return valid_times(self.data, self.dim)
        return None


def check_sample_coordinates(first: Side, second: Side) -> None:
    """Refuse samples that a coordinate shows to be in different orders, and warn of any other difference."""
    names = (first.name, second.name)
    for key, what, one, other in _shared(first, second):
        sizes = {d: n for v, s in ((one, first), (other, second)) for d, n in v.sizes.items() if d != s.dim}
        if any(side.data.sizes.get(dim) != n for side in (first, second) for dim, n in sizes.items()):
            continue
        ours, theirs = (
            Coordinate((), side.values(variable, sizes), variable.attrs.get("units"))
            for side, variable in ((first, one), (second, other))
        )
        # Files that hold different numbers of samples cannot have the same names.
        if key == MATCHED_NAME and len(set(ours.values)) != len(set(theirs.values)):
            continue
        try:
            if ours.units and theirs.units and not same_units(str(ours.units), str(theirs.units)):
                raise LabelMismatch(f"{names[1]} counts in {theirs.units!r} and {names[0]} in {ours.units!r}")
            check_equal(*comparable(key, ours, theirs), names)
        except LabelMismatch as difference:
            cause = f"The samples of {names[0]} and {names[1]} differ in {what}: {difference}."
            misplaced = is_misplaced(ours.values, theirs.values)
            stated = not (one.encoding.get(INFERRED) or other.encoding.get(INFERRED))
            if misplaced and stated and _same_set(ours.values, theirs.values):
                raise InputError(cause, "They hold the same samples in different orders. Sort both alike.") from None
            hint = "They were paired all the same. Select the same samples in both"
            remedy = f"{hint}, or, if they do belong together, drop that coordinate with .drop_vars()."
            shell = f"{hint}." if misplaced else f"{hint}, or, if they do belong together, add --by-position samples."
            if key == VALID:
                remedy = "They were paired all the same. zonoform.pair_forecast pairs them by valid time."
            warnings.warn(GuaranteeWarning(cause, remedy, shell=shell), stacklevel=4)
            return


def _same_set(first: Array, second: Array) -> bool:
    distinct = np.unique(first)
    return first.ndim == 1 and len(distinct) == len(first) and np.array_equal(distinct, np.unique(second))


def _shared(first: Side, second: Side) -> Iterator[tuple[str, str, Any, Any]]:
    """What both state about their samples: a key, its name in a message, and each side's variable."""
    # A surrogate's inputs are rightly of another time than its predictions.
    timeless = "X" in (first.name, second.name)
    ours, theirs = first.times, second.times
    dated = ours is not None and theirs is not None and holds_dates(ours.values) and holds_dates(theirs.values)
    if ours and theirs and dated and not timeless:
        yield VALID, f"their valid times ({ours.source} and {theirs.source})", ours.values, theirs.values
    if first.dim in first.data.coords and second.dim in second.data.coords:
        one, other = (side.data[side.dim].variable for side in (first, second))
        if one.attrs.get("units") and other.attrs.get("units"):
            yield "", "the units of their labels", one, other
    # An observation and a forecast of one time rightly differ in their start, lead and member.
    apart = {LEAD, MEMBER, *([START] if ours or theirs else []), *([VALID, TIME] if timeless else [])}
    for key, one in first.data.coords.items():
        if key not in second.data.coords or key == first.dim == second.dim or role(key, one.attrs) in apart:
            continue
        other = second.data.coords[key]
        if (first.dim in one.dims or second.dim in other.dims) and not (timeless and holds_dates(one)):
            what = "the names that their patterns matched" if key == MATCHED_NAME else f"the coordinate {key!r}"
            yield str(key), what, one.variable, other.variable

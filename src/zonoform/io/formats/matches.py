"""The coordinates of the arrays that a pattern matched, once they are joined into one."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from zonoform.errors import GuaranteeWarning, InputError
from zonoform.fields.roles import INFERRED, LEAD, MATCHED_NAME, START, VALID, role
from zonoform.fields.times import holds_dates
from zonoform.fields.units import same_units
from zonoform.io.formats.base import Notify
from zonoform.io.formats.names import distinctions, first_gap
from zonoform.io.formats.spec import listing

Coords = dict[str, Any]


def announce(titles: Sequence[str], stack: bool, notify: Notify) -> None:
    """Say what a pattern matched. Matches are paired by position, so a gap in their numbers deserves a word."""
    how = "one sample each" if stack else "joined along the sample axis"
    notify(f"{len(titles):,} {'match' if len(titles) == 1 else 'matches'}, {how}: {listing(titles, most=4)}.")
    if (gap := first_gap(titles)) is not None:
        notify(f"The numbering skips from {titles[gap]} to {titles[gap + 1]}. Is a match missing?")


def matched_names(titles: Sequence[str], counts: Sequence[int], dim: str, coords: Mapping[Any, Any]) -> Coords:
    """The coordinate that says which match each sample is from, unless `coords` label the samples already."""
    if len(titles) < 2 or dim in coords or any(dim in c.dims and holds_dates(c) for c in coords.values()):
        return {}
    return {MATCHED_NAME: xr.Variable(dim, np.repeat(distinctions(titles), counts), encoding={INFERRED: True})}


def mismatch(difference: str, stack: bool) -> InputError:
    hint = " If each holds several samples, say along which axis with sample_axis." if stack else ""
    return InputError(f"{difference}. All matches of a pattern must be on one grid.{hint}")


def joint_coordinates(parts: Mapping[str, Coords], dim: str, stack: bool, notify: Notify) -> Coords:
    """The coordinates of the matches `parts`, by title, when they are stacked or joined along `dim`."""
    coords, (first, own) = {}, next(iter(parts.items()))
    for name, variable in own.items():
        odd = next((title for title, part in parts.items() if not _equal(part[name], variable)), None)
        versions = [part[name].to_base_variable() for part in parts.values()]
        if odd and _counts(variable) and not _same_units(parts[odd][name], variable):
            notify(f"{odd} and {first} count {name} from different dates, so it is left out.")
            continue
        if dim in variable.dims or (odd and stack and (not variable.dims or _is_dated(name, variable))):
            coords[name] = xr.Variable.concat(versions, dim)
        elif odd is None:
            coords[name] = variable
        elif variable.dims and variable.encoding.get(INFERRED):
            cause = f"{odd} and {first} differ in {name}, which looks like a coordinate."
            warnings.warn(GuaranteeWarning(cause, "The guarantee needs the same cells in all samples."), stacklevel=2)
        elif variable.dims:
            raise mismatch(f"{odd} and {first} differ in the coordinate {name}", stack)
    # Files that each count their samples from 0 do not label them.
    if dim in coords and coords[dim].dtype.kind in "iu" and not coords[dim].to_index().is_unique:
        del coords[dim]
    return coords


def _equal(first: Any, second: Any) -> bool:
    return bool(first.equals(second) and (not _counts(first) or _same_units(first, second)))


def _same_units(first: Any, second: Any) -> bool:
    return same_units(str(first.attrs.get("units")), str(second.attrs.get("units")))


def _counts(variable: Any) -> bool:
    return " since " in str(variable.attrs.get("units"))


def _is_dated(name: str, variable: Any) -> bool:
    """Whether these are the dates within one forecast, which differ from one to the next."""
    return variable.ndim == 1 and holds_dates(variable) and role(name, variable.attrs) != START


def as_rollouts(coords: Coords, dims: tuple[str, ...], title: str, notify: Notify) -> tuple[Coords, tuple[str, ...]]:
    """Stacked matches that each have dates of their own are forecasts: that axis becomes the lead."""
    axis = next((dim for dim in dims[1:] if dim in coords and dims[0] in coords[dim].dims), None)
    if axis is None:
        return coords, dims
    valid = coords[axis]
    starts = [c for key, c in coords.items() if c.dims == dims[:1] and role(key, c.attrs) == START and holds_dates(c)]
    start = (starts[0] if starts else valid[:, 0]).values
    leads = (valid.values - start[:, None]).astype("m8[us]")
    # Months differ in length, so their leads can only be counted.
    if np.abs(leads - leads[0]).max() > (
        np.timedelta64(3, "D") if (np.diff(leads) >= np.timedelta64(28, "D")).all() else 0
    ):
        raise mismatch(f"The matches of {title} differ in the coordinate {axis}, and in its steps too", True)
    name = axis if LEAD in (*dims, *coords) else LEAD
    renamed = tuple(name if dim == axis else dim for dim in dims)
    notify(
        f"Each match has its own {axis}, so each is one forecast, and {axis} is its axis {name!r}. If each holds "
        "several samples, say along which axis with sample_axis."
    )
    others = {key: c for key, c in coords.items() if key != axis} | {VALID: valid}
    result = {
        key: xr.Variable([name if dim == axis else dim for dim in c.dims], c.values, c.attrs, c.encoding)
        for key, c in others.items()
    }
    if (leads == leads[0]).all():
        result[name] = xr.Variable(name, leads[0])
    else:
        result[name] = xr.Variable(name, np.round(leads[0] / np.timedelta64(2629746, "s")), {"units": "months"})
    return result | {dims[0]: xr.Variable(dims[0], start, {"standard_name": "forecast_reference_time"})}, renamed

"""Pick parts of labelled arrays by coordinate: `level=500`, `lead=1:10`, `member=1,2`."""

import re
from collections.abc import Hashable, Mapping
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from zonoform._types import Array, Indices
from zonoform.errors import InputError
from zonoform.fields.geography import LONGITUDE, direction, turned_towards
from zonoform.fields.labels import plain_labels, show
from zonoform.fields.roles import TIME, meaning, role
from zonoform.fields.times import SECONDS, as_spans, holds_dates, time_unit
from zonoform.io.formats.base import Notify
from zonoform.io.formats.spec import listing, suggestion

_QUANTITY = re.compile(r"([-+]?[\d.]+(?:e[-+]?\d+)?) *([a-z]*)", re.IGNORECASE)


def select_all(arrays: Mapping[str, Any], key: str, value: object, notify: Notify) -> dict[str, Any]:
    """`arrays`, with `value` picked along `key` in each that has such an axis. One of them must."""
    picked, known = dict(arrays), False
    for name, data in arrays.items():
        if (found := _find(data, key)) is not None:
            places = _places(data[found], _parsed(value, data[found]), f"{found!r} of the {name}")
            picked[name], known = data.isel({data[found].dims[0]: places}), True
            picked[name].encoding = dict(data.encoding)
            notify(f"Taking {found}={_shown(np.atleast_1d(data[found].values[places]))} of the {name}.")
    if known:
        return picked
    for name, data in arrays.items():
        if key in data.coords and not data[key].ndim:
            single = data[key].reset_coords(drop=True).rename(None).expand_dims(key)
            _places(single.assign_coords({key: single.variable})[key], _parsed(value, single), f"{key!r} of the {name}")
            known = True
    if not known:
        axes = list(dict.fromkeys(str(dim) for data in arrays.values() for dim in data.dims))
        raise InputError(f"There is no axis {key!r} to select from, only {listing(axes)}.{suggestion(key, axes)}")
    return picked


def _find(data: Any, key: str) -> Hashable | None:
    """The axis, or the coordinate along one, that is called `key` or has that meaning."""
    keys = [other for other in dict.fromkeys([*data.dims, *data.coords]) if data[other].ndim == 1]
    if key in keys:
        return key
    wanted = {meaning(key), role(key)} - {None, TIME}
    alike = (k for k in keys if wanted & {meaning(str(k), data[k].attrs.get("units")), role(k, data[k].attrs)})
    return next(alike, None)


def _parsed(value: object, coordinate: Any) -> object:
    """Text as a list or a range, where it is one. The colon in a time of day makes no range."""
    if not isinstance(value, str) or (coordinate.dtype.kind in "OU" and value in coordinate.values.tolist()):
        return value
    if "," in value:
        return [part.strip() for part in value.split(",")]
    ends = re.split(r":(?=\d{4}|$)" if holds_dates(coordinate) else ":", value)
    return slice(*(end.strip() or None for end in ends)) if len(ends) == 2 else value


def _places(coordinate: Any, value: object, name: str) -> int | Indices | slice:
    """One place for one value, which drops the axis; else those of a list or of a range with both its ends."""
    try:
        if isinstance(value, list | tuple | np.ndarray):
            return np.concatenate(
                [np.atleast_1d(np.arange(coordinate.size)[_places(coordinate, v, name)]) for v in value]
            )
        low, high = (value.start, value.stop) if isinstance(value, slice) else (value, value)
        places = np.flatnonzero(_between(coordinate, low, high, name))
    except InputError:
        raise
    except (ValueError, TypeError, KeyError):
        places = np.arange(0)
    if not places.size:
        units = f" ({coordinate.attrs['units']})" if "units" in coordinate.attrs else ""
        wanted = f"from {value.start} to {value.stop}" if isinstance(value, slice) else value
        raise InputError(
            f"The coordinate {name} has no value {wanted}. Choose from {_shown(coordinate.values)}{units}."
        )
    if places.size == 1 and not isinstance(value, slice):
        return int(places[0])
    return slice(int(places[0]), int(places[-1]) + 1) if places[-1] - places[0] < places.size else places


def _between(coordinate: Any, low: Any, high: Any, name: str) -> Array:
    values = coordinate.values
    if holds_dates(coordinate):
        # The index knows that "2001" is a whole year.
        order = np.argsort(values, kind="stable")
        order = order[~pd.isna(values[order])]
        ends = (end if end is None or isinstance(end, date | np.datetime64) else str(end) for end in (low, high))
        within = xr.DataArray(order, {"time": values[order]}).sel(time=slice(*ends))
        return np.isin(np.arange(len(values)), within.values)
    if values.dtype.kind not in "iufm":
        values = plain_labels(values)
    low, high = (None if end is None else _label(coordinate, end, name) for end in (low, high))
    if values.dtype.kind in "iuf" and low is not None and high is not None:
        if direction(str(coordinate.name), coordinate.attrs.get("units")) == LONGITUDE:
            high = high + 360 if high < low else high
            values = turned_towards(values, (low + high) / 2)
        low, high = min(low, high), max(low, high)
    # Coordinates held as float32 differ from what was typed.
    slack = 2e-7 * np.abs(coordinate.values) * (values != np.round(values)) if values.dtype.kind == "f" else None
    above = True if low is None else (values if slack is None else values + slack) >= low
    below = True if high is None else (values if slack is None else values - slack) <= high
    return np.broadcast_to(above & below, values.shape)


def _label(coordinate: Any, value: Any, name: str) -> Any:
    """`value` in the type and the unit of `coordinate`."""
    kind = coordinate.dtype.kind
    if kind not in "iufm":
        return str(value)
    own = time_unit(coordinate.attrs.get("units") or coordinate.encoding.get("units"))
    if isinstance(value, timedelta | np.timedelta64):
        value = f"{pd.Timedelta(value).total_seconds()} s"
    if (parts := _QUANTITY.fullmatch(str(value).strip())) is None:
        raise ValueError(value)
    number, unit = float(parts[1]), time_unit(parts[2]) if parts[2] else own
    if kind == "m" and unit not in SECONDS:
        raise InputError(
            f"The coordinate {name} holds durations. Give one with its unit, such as {parts[1]}h or {parts[1]}d."
        )
    if kind == "m":
        return as_spans(np.array(number), str(unit))
    if not parts[2] or (own and unit == own) or parts[2] == coordinate.attrs.get("units"):
        return number
    return number * SECONDS[str(unit)] / SECONDS[str(own)]


def _shown(values: Array) -> str:
    return listing([show(label) for label in plain_labels(values)], most=6)

"""When the values of a labelled array are valid: at its dates, or at a forecast's start plus its lead."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from zonoform._types import Array
from zonoform.errors import InputError
from zonoform.fields.floats import is_instance
from zonoform.fields.roles import LEAD, START, TIME, VALID, role
from zonoform.fields.units import same_units

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_MONTHS = {"month": 1, "year": 12}
_SHORT = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day", "yr": "year"}
#: The length of each period in `date_keys`, where every month has room for 31 days.
PERIODS = {"day": 86400 * 10**6, "month": 31 * 86400 * 10**6, "year": 372 * 86400 * 10**6}
NO_DATE = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Times:
    """The valid times of an array.

    Attributes:
        values: An xarray variable of dates or numbers, along the samples and then any lead axis.
        source: Where they come from, for messages: `time`, or `init + lead`.
        period: The calendar period that each stands for, if the lead says so.
        units: Those of numbers, with their epoch.
    """

    values: Any
    source: str
    period: str | None = None
    units: str | None = None


def time_unit(text: object) -> str | None:
    """`hour` for `h`, `hours` or `hours since 2000-01-01`, and so on; None for what is no unit of time."""
    word = re.split(r"\s+since\s", str(text).strip().lower())[0]
    word = _SHORT.get(word) or _SHORT.get(word.removesuffix("s"), word.removesuffix("s"))
    return word if word in SECONDS or word in _MONTHS else None


def holds_dates(values: Any) -> bool:
    """Whether an array holds datetime64, or dates of a model calendar."""
    if values.dtype.kind == "O" and values.size:
        return is_instance(np.asarray(values).flat[0], "cftime", "datetime")
    return bool(values.dtype.kind == "M")


def date_keys(dates: Array) -> Array:
    """Whole numbers that order the dates of any calendar, and that `PERIODS` divide. `NO_DATE` for NaT."""
    if dates.dtype.kind == "M":
        months = dates.astype("M8[M]")
        within = (dates.astype("M8[us]") - months).astype(np.int64)
        return np.where(np.isnat(dates), NO_DATE, (months.astype(np.int64) + 1970 * 12) * PERIODS["month"] + within)
    days = np.array([(d.year * 12 + d.month - 1) * 31 + d.day - 1 for d in dates.flat])
    clock = np.array([((d.hour * 60 + d.minute) * 60 + d.second) * 10**6 + d.microsecond for d in dates.flat])
    return np.asarray(days * PERIODS["day"] + clock).reshape(dates.shape)


def with_role(data: Any, wanted: str) -> list[Hashable]:
    """The dimensions and coordinates of `data` that have the role `wanted`, dimensions first."""
    keys = dict.fromkeys([*data.dims, *data.coords])
    return [key for key in keys if role(key, data[key].attrs if key in data.coords else None) == wanted]


def lead_of(data: Any) -> Hashable | None:
    """The coordinate that holds the leads: one with that role, or else an axis of durations."""
    spans = [dim for dim in data.dims if dim in data.coords and data[dim].dtype.kind == "m"]
    keys = [key for key in (*with_role(data, LEAD), *spans) if key in data.coords]
    return next((key for key in keys if data[key].dtype.kind in "iufm"), None)


def valid_times(data: Any, samples: Hashable) -> Times | None:
    """The valid times of an xarray object whose samples lie along `samples`, or None if it does not tell."""

    def along(keys: list[Hashable]) -> list[Hashable]:
        found = [key for key in keys if key in data.coords and samples in data[key].dims]
        return [key for key in found if holds_dates(data[key].variable) or data[key].dtype.kind in "iuf"]

    lead = lead_of(data)
    lead = None if lead == samples else lead
    leads = [dim for dim in data[lead].dims if dim != samples] if lead is not None else []
    dated = [samples] if samples in data.coords and holds_dates(data[samples].variable) else []
    # Of `time` and `valid_time` that both claim to be the valid time, the second was added for a reason.
    valid = sorted(along(with_role(data, VALID)), key=lambda key: (-data[key].ndim, role(key) != VALID))
    starts, unmarked = along(with_role(data, START)), along([*dated, *with_role(data, TIME)])
    unmarked = [key for key in unmarked if key not in starts]
    if not valid and lead is not None and (starts or (unmarked and leads)):
        return _start_plus_lead(data, (starts or unmarked)[0], lead, samples)
    if (key := next(iter(valid or unmarked or starts), None)) is None:
        return None
    values = data[key].variable.to_base_variable()
    values = values.set_dims({dim: data.sizes[dim] for dim in dict.fromkeys([*values.dims, *leads])})
    return Times(values.transpose(samples, ...), str(key), units=data[key].attrs.get("units"))


def _start_plus_lead(data: Any, start: Hashable, lead: Hashable, samples: Hashable) -> Times:
    starts, leads = (data[key].variable.to_base_variable() for key in (start, lead))
    sizes = {dim: data.sizes[dim] for dim in dict.fromkeys([samples, *starts.dims, *leads.dims])}
    first, ahead = (variable.set_dims(sizes).values for variable in (starts, leads))
    units, stated = starts.attrs.get("units"), leads.attrs.get("units")
    unit, period = time_unit(stated), None
    if not holds_dates(first):
        # Numbers without units, such as bare years, count in the steps of their leads.
        alike = stated is None or (same_units(str(units), str(stated)) or unit == time_unit(units or "year"))
        if ahead.dtype.kind == "m" or not alike:
            raise InputError(
                f"The starts {start!r} are numbers{f' in {units!r}' if units else ''}, to which the leads {lead!r}"
                f"{f' in {stated!r}' if stated else ''} cannot be added. Save the starts as dates."
            )
        values = first + ahead
    elif unit in _MONTHS:
        values, period = _months_later(first, np.floor(ahead).astype(int) * _MONTHS[unit]), unit
    elif unit is None and ahead.dtype.kind != "m":
        raise InputError(
            f"The leads {lead!r} have {f'the unit {stated!r}' if stated else 'no unit'}, so it is unclear when the "
            "forecasts are valid.",
            "Give lead_unit: 'hours', 'days', 'weeks', 'months' or 'years'.",
            shell="Give --lead-unit: hours, days, weeks, months or years.",
        )
    else:
        spans = ahead if unit is None or ahead.dtype.kind == "m" else as_spans(ahead, unit)
        values = first + (spans if first.dtype.kind == "M" else spans.astype("m8[us]").astype(object))
        # The IRI Data Library labels a day's mean by its middle, and says so with this attribute.
        period = "day" if unit == "day" and leads.attrs.get("pointwidth") == 1 else None
    return Times(type(starts)(tuple(sizes), values), f"{start} + {lead}", period, units)


def as_spans(numbers: Array, unit: str) -> Array:
    """Numbers of a unit of fixed length as durations. Above seconds they are rounded to those, as float32 needs."""
    seconds = np.asarray(numbers, float) * SECONDS[unit]
    return np.asarray(np.round(1e6 * (seconds if unit == "second" else np.round(seconds)))).astype("m8[us]")


def _months_later(dates: Array, months: Array) -> Array:
    """The first day of the month that is so many later."""
    if dates.dtype.kind == "M":
        return np.asarray(dates.astype("M8[M]") + months.astype("m8[M]")).astype("M8[s]")
    counts = date_keys(dates) // PERIODS["month"] + months
    later = [d.replace(year=n // 12, month=n % 12 + 1, day=1) for d, n in zip(dates.flat, counts.flat, strict=True)]
    return np.array(later).reshape(dates.shape)

"""Archives whose leads do not count from 0, such as those in which month 1 is the month of the start."""

import math
import warnings
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from zonoform.errors import GuaranteeWarning, InputError
from zonoform.fields.roles import START, TIME, VALID
from zonoform.fields.times import PERIODS, date_keys, holds_dates, lead_of, time_unit, with_role
from zonoform.io.formats.base import Notify

# ECMWF's names, as in the C3S seasonal forecasts. Month 1 is the first whole calendar month from the start on.
_WHOLE_MONTHS = ("forecastmonth", "fcmonth", "leadtime_month")
# ECMWF's streams of monthly means and of their anomalies. cfgrib dates each by the end of its month.
_MONTHLY_STREAMS = ("msmm", "mmsa")


def whole_months(data: Any) -> Hashable | None:
    """The coordinate that numbers whole calendar months from 1, if `data` has one."""
    return next((key for key in data.coords if str(key).lower() in _WHOLE_MONTHS), None)


def counted_from_zero(arrays: Mapping[str, Any], forecast: str, offset: float | None, notify: Notify) -> dict[str, Any]:
    """`arrays`, with `offset` added to the leads of `forecast` and of all that share them.

    Without an offset, that of a known convention is taken.
    """
    data = arrays[forecast]
    lead = lead_of(data)
    if offset is None:
        if lead is None or lead != whole_months(data):
            return dict(arrays)
        offset = _offset_of_whole_months(data, lead)
    if isinstance(offset, bool) or not isinstance(offset, Real) or not math.isfinite(offset):
        raise InputError(f"lead_offset must be a number in the unit of the leads, such as -1, got {offset!r}.")
    if lead is None:
        raise InputError(
            "lead_offset is for leads, and the forecast has none.", "Leave it out, or name them with lead_axis."
        )
    if not offset:
        return dict(arrays)
    if data[lead].dtype.kind == "m":
        raise InputError(
            f"lead_offset is for leads that are plain numbers, and {lead!r} holds durations.",
            "Save the leads as numbers with a unit, or correct them in the file.",
        )
    # Under its old name, the output would be taken for the old convention.
    name = "lead" if lead == whole_months(data) and not any("lead" in a.coords for a in arrays.values()) else lead
    step = int(offset) if float(offset).is_integer() else float(offset)
    first = data[lead].values.min()
    notify(f"{lead}={first:g} is taken as {name}={first + step:g}, where lead 0 is the time of the start.")
    attrs = {key: data[lead].attrs[key] for key in ("standard_name", "units", "pointwidth") if key in data[lead].attrs}

    def shifted(array: Any) -> Any:
        # A stated valid time would be preferred to the start plus the lead.
        stated = [key for key in with_role(array, VALID) if key not in array.dims]
        leads = array[lead].variable.to_base_variable()
        result = array.drop_vars(stated).assign_coords({lead: (leads.dims, leads.values + np.array(step), attrs)})
        result = result if name == lead else result.rename({lead: name})
        result.encoding = dict(array.encoding)
        return result

    return {role: shifted(array) if lead in array.coords else array for role, array in arrays.items()}


def doubt_first_month(forecast: Any, truth: Any, offset: float | None) -> None:
    """Warn of monthly leads that may count from 1. `forecast` has all its leads, since a selection may lack lead 0."""
    if offset is not None or (lead := lead_of(forecast)) is None or lead == whole_months(forecast):
        return
    if lead_of(truth) is not None:
        return  # Both count in the same way.
    leads, arrays = forecast[lead], getattr(forecast, "data_vars", {"": forecast}).values()
    if leads.dtype.kind == "m" and any(array.attrs.get("GRIB_stream") in _MONTHLY_STREAMS for array in arrays):
        cause = (
            "These monthly means are dated by the end of their month, which is the first day of the next, so they may "
            "be paired with observations one month late."
        )
        warnings.warn(GuaranteeWarning(cause, "Get them as NetCDF, with the axis forecastMonth."), stacklevel=3)
    elif leads.dtype.kind != "m" and time_unit(leads.attrs.get("units")) == "month" and leads.values.min() == 1:
        cause = f"The leads {lead!r} count months from 1, and lead 1 was taken as the month after that of the start."
        remedy = "If it is the month of the start, give {}-1; if this is right, {}0 says so."
        warning = GuaranteeWarning(
            cause, remedy.format(*["lead_offset="] * 2), shell=remedy.format(*["--lead-offset "] * 2)
        )
        warnings.warn(warning, stacklevel=3)


def _offset_of_whole_months(data: Any, lead: Hashable) -> int:
    keys = [*with_role(data, START), *with_role(data, TIME), *data.dims]
    start = next((key for key in keys if key in data.coords and holds_dates(data[key].variable)), None)
    if start is None:
        return 0
    on_first = np.ravel(date_keys(data[start].values) % PERIODS["month"] < PERIODS["day"])
    if on_first.any() and not on_first.all():
        cause = (
            f"{lead} 1 is the month of a start on the 1st, and the next month for any other start. {start!r} has both."
        )
        remedy = "Select starts of one kind, or give {}-1 if it is always the month of the start."
        raise InputError(cause, remedy.format("lead_offset="), shell=remedy.format("--lead-offset "))
    return -1 if on_first.all() else 0

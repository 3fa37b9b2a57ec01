"""Find the starts, leads and members of a forecast, and turn it into predictions with the samples first."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from zonoform.errors import InputError
from zonoform.fields.roles import LEAD, MEMBER, START, TIME, VALID, meaning
from zonoform.fields.times import holds_dates, lead_of, time_unit, valid_times, with_role
from zonoform.io.forecasts.derived import Recipe, arrays_of, rebuilt
from zonoform.io.forecasts.offsets import whole_months
from zonoform.io.formats.base import Notify
from zonoform.io.formats.matches import as_rollouts
from zonoform.io.formats.spec import listing

#: The length of each axis of a field, by its name.
Sizes = Mapping[Hashable, int]


@dataclass(frozen=True)
class Axes:
    """What the user says of a forecast whose file does not."""

    start_axis: str | None = None
    lead_axis: str | None = None
    member_axis: str | None = None
    lead_unit: str | None = None

    def marked(self, forecast: Any) -> Any:
        """`forecast` with the CF attributes that say the same."""
        named = {
            "forecast_reference_time": self.start_axis,
            "forecast_period": self.lead_axis,
            "realization": self.member_axis,
        }
        for standard_name, key in named.items():
            if key is None:
                continue
            if key not in {*forecast.dims, *forecast.coords}:
                raise InputError(f"The forecast has no axis {key!r}. Name one of {listing(list(forecast.dims))}.")
            if key not in forecast.coords and standard_name != "realization":
                raise InputError(f"The axis {key!r} of the forecast has no coordinate. Save its times with it.")
            forecast = _with_attributes(forecast, key, standard_name=standard_name)
        if (months := whole_months(forecast)) is not None and self.lead_axis in (None, months):
            if lead_of(forecast) not in (None, months, *forecast.dims):
                forecast = forecast.drop_vars(lead_of(forecast))
            forecast = _with_attributes(forecast, months, standard_name="forecast_period", units="months")
        if (lead := lead_of(forecast)) in forecast.dims and not with_role(forecast, START):
            # Beside an axis of leads, a plain `time` is the start. It stays so once one lead is picked.
            times = [key for key in with_role(forecast, TIME) if key in forecast.coords]
            if times and lead not in forecast[times[0]].dims:
                forecast = _with_attributes(forecast, times[0], standard_name="forecast_reference_time")
        if self.lead_unit is None:
            return forecast
        if (unit := time_unit(self.lead_unit)) is None:
            raise InputError(
                f"lead_unit must be seconds, minutes, hours, days, weeks, months or years, got {self.lead_unit!r}."
            )
        if lead is None or forecast[lead].dtype.kind == "m":
            raise InputError(
                "lead_unit is for leads that are plain numbers, and the forecast has none.",
                "Leave it out, or name them with lead_axis.",
            )
        return _with_attributes(forecast, lead, units=f"{unit}s")


def _with_attributes(data: Any, key: Hashable, **attrs: str) -> Any:
    variable = data[key].variable.to_base_variable()
    variable.attrs = {**variable.attrs, **attrs}
    return with_coordinates(data, {key: variable})


def with_coordinates(data: Any, coords: Mapping[Hashable, Any]) -> Any:
    """`data` with these coordinates too, and still with its encoding."""
    result = data.assign_coords(coords)
    result.encoding = dict(data.encoding)
    return result


def field_sizes(data: Any) -> Sizes:
    """The axes after the first, of all arrays of `data`."""
    return {dim: n for array in arrays_of(data) for dim, n in list(array.sizes.items())[1:]}


def is_plain(forecast: Any, field: Sizes) -> bool:
    """Whether it has as many axes after the first as `field`, so that none is left for members or leads."""
    return sum(n > 1 for n in field_sizes(forecast).values()) == sum(n > 1 for n in field.values())


def _with_starts(forecast: Any, field: Sizes | None, notify: Notify) -> Any:
    """One forecast alone as one sample. It has its start as a single value, or only the dates that it is for."""
    lead = lead_of(forecast)
    dated = [dim for dim in forecast.dims if holds_dates(forecast[dim].variable)]
    start = next((key for key in with_role(forecast, START) if not forecast[key].ndim), None)
    rest = {dim: n for dim, n in forecast.sizes.items() if dim not in with_role(forecast, MEMBER) and n > 1}
    if field is not None and len(rest) != sum(n > 1 for n in field.values()):
        return forecast
    if start is not None and not dated:
        return _first(forecast, start)
    leads = [n for dim, n in (field or {}).items() if meaning(str(dim)) == LEAD]
    if lead in forecast.dims or len(dated) != 1 or leads != [forecast.sizes[dated[0]]]:
        return forecast
    if forecast.sizes.get("sample") != 1:
        forecast = _first(forecast, "sample")
    coords = {key: c.variable.to_base_variable() for key, c in forecast.coords.items()}
    coords |= {key: coords[key].set_dims(("sample", *coords[key].dims)) for key in (*dated, start) if key is not None}
    coords, dims = as_rollouts(coords, ("sample", str(dated[0])), "the forecast", notify)

    def change(variable: Any) -> Any:
        variable = variable.copy(deep=False)
        variable.dims = tuple(dims[1] if dim == dated[0] else dim for dim in variable.dims)
        return variable

    return rebuilt(forecast, change, dict(coords.items()))


def _first(forecast: Any, dim: Hashable) -> Any:
    result = forecast.expand_dims(dim)
    result.encoding = dict(forecast.encoding)
    return result


def as_predictions(
    forecast: Any, field: Sizes | None, notify: Notify, samples: Hashable | None = None, *, ensemble: bool = False
) -> tuple[Any, Any]:
    """The forecast, or the mean of its members, with the samples first; and their spread, or None.

    `field` is that of the truth or of a model, if there is one. An axis that it has is left as it is. Members along the
    first axis may be meant as samples, unless this is known to be an `ensemble`.
    """
    # A pattern with one match cannot show that each has dates of its own.
    if samples is None and forecast.sizes.get("sample") == 1 and lead_of(forecast) is None:
        forecast = _with_starts(forecast, field, notify)
    if field is not None and is_plain(forecast, field) and not ensemble:
        return forecast, None
    forecast = _with_starts(forecast, field, notify) if samples is None else forecast
    dims, known = arrays_of(forecast)[0].dims, {meaning(str(dim)) for dim in field or ()}
    others = [dim for dim in dims if meaning(str(dim)) not in known]
    members = next((dim for dim in with_role(forecast, MEMBER) if dim in others and dim != samples), None)
    others = [dim for dim in others if dim not in (members, lead_of(forecast), *with_role(forecast, LEAD))]
    if samples is None:
        dated = [dim for dim in others if holds_dates(forecast[dim].variable)]
        samples = next((dim for dim in (*with_role(forecast, START), *dated, *others) if dim in others), None)
    if samples is None:
        return forecast, None
    coords = {key: c.variable for key, c in forecast.coords.items() if members not in c.dims}

    def reduced(statistic: Any) -> Any:
        def change(variable: Any) -> Any:
            if samples not in variable.dims:
                return variable
            order = (samples, *(dim for dim in variable.dims if dim not in (samples, members)))
            return Recipe(order, members if members in variable.dims else None, statistic)(variable)

        return rebuilt(forecast, change, coords)

    if members is None:
        return (forecast if samples == dims[0] else reduced("mean")), None
    count = forecast.sizes[members]
    spread = count > 1 and all(members in a.dims and a.dtype.kind != "c" for a in arrays_of(forecast))
    notify(f"The prediction is the mean of the {count:,} member{'s' * (count > 1)} along {members!r}.")
    return reduced("mean"), reduced("spread") if spread else None


def with_valid_times(predictions: Any) -> Any:
    """`predictions` with the coordinate `valid_time`, if that is a start plus a lead."""
    try:
        times = valid_times(predictions, arrays_of(predictions)[0].dims[0])
    except InputError:
        return predictions
    if times is None or times.source in predictions.coords or VALID in predictions.coords:
        return predictions
    variable = times.values.copy(data=np.array(times.values.values))
    variable.attrs = {"standard_name": "time", **({"units": times.units} if times.units else {})}
    return with_coordinates(predictions, {VALID: variable})

"""A forecast archive and its observations as the samples of a conformalizer."""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from zonoform.errors import InputError
from zonoform.fields.floats import is_instance
from zonoform.io.formats.base import Notify, ignore

if TYPE_CHECKING:
    import xarray as xr

Label: TypeAlias = float | str | date | timedelta | np.generic
Selection: TypeAlias = Mapping[str, Label | Sequence[Label] | slice]


class Paired(NamedTuple):
    """What `pair_forecast` gives, under the names of a conformalizer's arguments.

    Attributes:
        y_true: The observations at the valid times, labelled like `y_pred`. None if none were given.
        y_pred: The forecast, or the mean of its members, with the starts along the first dimension.
        scale: The standard deviation of the members, or None if there are fewer than two.
    """

    y_true: "xr.DataArray | xr.Dataset | None"
    y_pred: "xr.DataArray | xr.Dataset"
    scale: "xr.DataArray | xr.Dataset | None"


def pair_forecast(
    observations: "xr.DataArray | xr.Dataset | None",
    forecast: "xr.DataArray | xr.Dataset",
    *,
    select: Selection | None = None,
    start_axis: str | None = None,
    lead_axis: str | None = None,
    member_axis: str | None = None,
    lead_unit: str | None = None,
    lead_offset: float | None = None,
    notify: Notify | None = None,
) -> Paired:
    """Pair each forecast with the observations at its valid times, which are its start plus its leads.

    One start is one sample, and its leads are an axis of the field. A forecast that lacks an observation at any of its
    leads is left out. The axes are known by their CF attributes or their usual names. Arrays in files stay there.

    Args:
        observations: The truth by date, along its first dimension. None for new forecasts, which have none yet.
        forecast: Predictions by start, and perhaps by lead and member, in any order.
        select: What to pick by coordinate, in each array that has it: a value, a list, or a slice with both its ends,
            as in `{"lead": 3, "level": [500, 850]}`.
        start_axis: The coordinate of the starts, if neither its name nor its attributes tell.
        lead_axis: The coordinate of the leads, likewise.
        member_axis: The dimension of an ensemble's members, likewise.
        lead_unit: The unit of leads that state none: `"hours"`, `"days"`, `"weeks"`, `"months"` or `"years"`.
        lead_offset: Added to the leads after `select`: -1 if lead 1 is the time of the start. The `forecastMonth` of
            ECMWF and C3S needs none.
        notify: Called with a sentence for each choice made, and with how many forecasts were left out.

    Returns:
        The named tuple `(y_true, y_pred, scale)`. `scale` is the spread of the members, or None without them.

    Raises:
        InputError: The valid times are unclear, or no forecast was observed.

    Examples:
        >>> import pandas as pd
        >>> import xarray as xr
        >>> import zonoform as zf
        >>> days = pd.date_range("2020-01-01", periods=6)
        >>> observed = xr.DataArray(np.arange(6.0), {"time": days})
        >>> axes = {"init": days[::2], "member": [1, 2], "lead": pd.to_timedelta([1, 2], "D")}
        >>> y_true, y_pred, scale = zf.pair_forecast(observed, xr.DataArray(np.ones((3, 2, 2)), axes))
        >>> y_true.dims, y_true.values.tolist()
        (('init', 'lead'), [[1.0, 2.0], [3.0, 4.0]])
    """
    from zonoform.io.forecasts.axes import Axes, as_predictions, field_sizes, with_valid_times
    from zonoform.io.forecasts.offsets import counted_from_zero, doubt_first_month
    from zonoform.io.forecasts.selection import select_all
    from zonoform.io.forecasts.verification import take_samples, verified

    arrays: dict[str, Any] = {"forecast": forecast, **({} if observations is None else {"observations": observations})}
    for name, data in arrays.items():
        if not is_instance(data, "xarray", "DataArray", "Dataset"):
            raise InputError(f"{name} is a {type(data).__name__}, which has no dates. Pass a DataArray or a Dataset.")
    notify = notify or ignore
    arrays["forecast"] = Axes(start_axis, lead_axis, member_axis, lead_unit).marked(forecast)
    if observations is not None:
        arrays["observations"] = Axes().marked(observations)
        doubt_first_month(arrays["forecast"], observations, lead_offset)
    for key, value in (select or {}).items():
        arrays = select_all(arrays, key, value, notify)
    arrays = counted_from_zero(arrays, "forecast", lead_offset, notify)
    truth = arrays.get("observations")
    field = None if truth is None else field_sizes(truth)
    y_pred, scale = as_predictions(arrays["forecast"], field, notify, ensemble=member_axis is not None)
    if truth is not None:
        truth, y_pred, kept = verified(truth, y_pred, notify)
        scale = scale if scale is None or kept is None else take_samples(scale, kept)
    return Paired(truth, with_valid_times(y_pred), scale)

"""What the labels of rows that are folded into a sample say about it."""

from typing import Any

import numpy as np
import xarray as xr

from zonoform._types import Array
from zonoform.fields.conventions import ROW
from zonoform.fields.roles import INFERRED
from zonoform.io.formats.base import Notify
from zonoform.io.tables.table import Table


def row_coordinates(table: Table, places: list[int], fold: int, notify: Notify) -> dict[str, Any]:
    """The first dates and the first other labels that change within a sample, and where in the calendar a row is."""
    coords: dict[str, Array] = {}
    for place in places:
        labels = table.columns[place].labels().reshape(-1, fold)
        name = "row_time" if labels.dtype.kind == "M" else "row_label"
        if name in coords or (labels == labels[:, :1]).all():
            continue
        repeats = len(labels) > 1 and (labels == labels[0]).all()
        coords[name] = labels[0] if repeats else labels
        if name == "row_time":
            _check_even_steps(table, labels, notify)
            _check_clock(table, labels, table.columns[place].clock(), notify)
            coords |= {key: part[0] for key, part in _calendar(labels).items() if _is_cycle(part)}
    return {key: xr.Variable(("sample", ROW)[-v.ndim :], v, encoding={INFERRED: True}) for key, v in coords.items()}


def _calendar(dates: Array) -> dict[str, Array]:
    days, months = dates.astype("M8[D]"), dates.astype("M8[M]")
    weekdays = np.array(["Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday"])
    parts = {"time_of_day": (dates - days).astype("m8[us]")}
    # Days that start before midnight in UTC also span two weekdays, but that tells nothing.
    if (span := days[0, -1] - days[0, 0]) > np.timedelta64(5, "D"):
        parts["weekday"] = weekdays[days.astype(np.int64) % 7]
    if span > np.timedelta64(300, "D"):
        parts["month"] = months.astype(np.int64) % 12 + 1
    return parts


def _is_cycle(part: Array) -> bool:
    return bool((part == part[0]).all() and (part[0] != part[0, 0]).any())


def _check_even_steps(table: Table, dates: Array, notify: Notify) -> None:
    # A lost hour shifts every later day, and the count of rows need not show it.
    steps = np.diff(dates)
    if (odd := np.argwhere(np.abs(steps - steps[0]) > np.abs(steps[0]) / 4)).size:
        sample, row = odd[0]
        before, after = np.datetime_as_string(dates[sample, row:][:2], unit="auto")
        notify(f"{table.path}: sample {sample} steps from {before} to {after}, unlike the first. Is a row missing?")


def _check_clock(table: Table, dates: Array, local: Array | None, notify: Notify) -> None:
    if local is None:
        return
    starts = local.reshape(dates.shape)[:, 0]
    offsets = starts - dates[:, 0]
    if (moved := np.flatnonzero((offsets != offsets[0]) & ~np.isnat(offsets))).size:
        first, later = np.datetime_as_string(starts[[0, moved[0]]], unit="m")
        notify(
            f"{table.path}: the local clock changes, as for daylight saving time. Sample 0 starts at {first} and "
            f"sample {moved[0]} at {later}, so in {moved.size:,} samples a row is another hour of the local day."
        )

"""Coordinates and sample labels as plain arrays, and how two sets of them are paired."""

import datetime
import numbers
import warnings
from typing import Any

import numpy as np

from zonoform._types import Array, Bools, Indices
from zonoform.fields.floats import is_instance

# A grid that was computed in single precision is off by a few roundings of its largest value.
_ROUNDING = 8 * float(np.finfo(np.float32).eps)


class LabelMismatch(Exception):
    """Two sets of labels cannot be paired. The text completes "A and B differ in their labels: ..."."""


def plain_labels(labels: Any) -> Array:
    """A read-only copy as numbers, datetime64 (UTC), timedelta64 or text: types that a file holds without pickle."""
    if getattr(getattr(labels, "dtype", None), "tz", None) is not None:
        labels = labels.tz_convert(None)
    values = np.array(labels)
    if values.dtype.kind not in "iufMmU":
        values = _from_objects(values.ravel().tolist()).reshape(values.shape)
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    values.flags.writeable = False
    return values


def _from_objects(items: list[Any]) -> Array:
    if all(isinstance(item, numbers.Real) and not isinstance(item, bool) for item in items):
        values = np.array(items)
        if values.dtype.kind in "iuf":
            return values
    return np.array([_text(item) for item in items], dtype=str)


def _text(item: Any) -> str:
    if isinstance(item, tuple):
        return f"({', '.join(_text(part) for part in item)})"
    if isinstance(item, bytes):
        return item.decode(errors="backslashreplace")
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, datetime.date) or is_instance(item, "cftime", "datetime"):
        return str(item.isoformat())
    if isinstance(item, float | np.floating):
        # Levels of a MultiIndex: single and double precision copies of one grid must read the same.
        return str(int(item)) if float(item).is_integer() else str(np.float32(item))
    return str(item)


def show(label: Any) -> str:
    """One label as it appears in a message."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    if isinstance(label, np.timedelta64) and not np.isnat(label):
        return str(label.astype("m8[us]").item())
    return repr(str(label)) if isinstance(label, str) else str(label)


def is_numbering(labels: Array) -> bool:
    """Whether the labels are just 0, 1, 2, ..."""
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def is_shuffled_numbering(labels: Array) -> bool:
    """Whether the labels are 0, 1, 2, ... in some other order."""
    return labels.dtype.kind in "iu" and is_numbering(np.sort(labels)) and not is_numbering(labels)


def is_misplaced(first: Array, second: Array) -> bool:
    """Whether both hold a label at different places, which shows that pairing them by position is wrong."""
    first, second = _comparable(first.ravel(), second.ravel())
    kinds = {first.dtype.kind, second.dtype.kind}
    if len(kinds) > 1 and not kinds <= set("iuf"):
        return False
    if np.float32 in (first.dtype, second.dtype):
        first, second = first.astype(np.float32), second.astype(np.float32)
    _, here, there = np.intersect1d(first, second, return_indices=True)
    # Two unrelated grids may well share a value or two.
    return bool(2 * np.count_nonzero(here != there) >= max(1, min(len(np.unique(first)), len(np.unique(second)))))


def _comparable(first: Array, second: Array) -> tuple[Array, Array]:
    """Both in one kind, where text from a table's header or a model calendar can be read as the other's kind."""
    if first.dtype.kind != "U" and second.dtype.kind == "U":
        return _comparable(second, first)[::-1]
    if first.dtype.kind == "U" and second.dtype.kind in "iufM":
        for dtype in {"M": ["M8"], "f": ["f8"]}.get(second.dtype.kind, ["i8", "f8"]):
            try:
                with warnings.catch_warnings(action="ignore"):
                    return first.astype(dtype), second
            except (ValueError, OverflowError):
                continue
    return first, second


def _agree(first: Array, second: Array, *, is_axis: bool) -> Bools:
    """Which labels are equal, up to the rounding of single precision."""
    kinds = {first.dtype.kind, second.dtype.kind}
    if len(kinds) > 1 and not kinds <= set("iuf"):
        return np.zeros(first.shape, bool)
    equal: Bools = (first == second) | ((first != first) & (second != second))
    if "f" not in kinds or equal.all():
        return equal
    with np.errstate(all="ignore"):
        if any(values.dtype == np.float32 for values in (first, second)):
            equal |= first.astype(np.float32) == second.astype(np.float32)
        first, second = first.astype(np.float64), second.astype(np.float64)
        finite = first[np.isfinite(first)]
        if not finite.size:
            return equal
        # Large values that lie close together, such as time stamps, must not slip by a step.
        if is_axis and len(first) > 1:
            gaps = np.abs(np.diff(first))
            limit = 0.1 * np.fmin(np.append(gaps, np.inf), np.append(np.inf, gaps))
        else:
            limit = 1e-3 * np.ptp(finite) or np.inf
        whole = (first == np.round(first)) & (second == np.round(second))
        equal |= ~whole & (np.abs(first - second) <= np.minimum(_ROUNDING * np.abs(finite).max(), limit))
    return equal


def check_equal(expected: Array, found: Array, names: tuple[str, str]) -> None:
    """Raise `LabelMismatch` unless two arrays of one shape hold the same labels in the same places."""
    expected, found = _comparable(expected, found)
    agree = np.asarray(_agree(expected, found, is_axis=False))
    if not agree.all():
        place = tuple(int(i) for i in np.unravel_index(agree.argmin(), agree.shape))
        where = f" at position {', '.join(map(str, place))}" if place else ""
        raise LabelMismatch(f"{names[1]} has {show(found[place])}{where} where {names[0]} has {show(expected[place])}")


def pairing(expected: Array, found: Array, names: tuple[str, str]) -> Indices | None:
    """The order that makes `found[order]` equal `expected`, both `(n,)`; None if they are equal already."""
    expected, found = _comparable(expected, found)
    in_place = _agree(expected, found, is_axis=True)
    # Spacing, which limits the tolerance, is only seen in sorted labels.
    by_expected, by_found = np.argsort(expected, kind="stable"), np.argsort(found, kind="stable")
    first, second = expected[by_expected], found[by_found]
    agree = _agree(first, second, is_axis=True)
    if not agree.all():
        place = agree.argmin()
        raise LabelMismatch(f"{names[1]} has {show(second[place])} where {names[0]} has {show(first[place])}")
    if np.array_equal(by_expected, by_found):
        return None
    for labels in (first, second):
        repeated = (labels[1:] == labels[:-1]) | (labels[:-1] != labels[:-1])
        if repeated.any():
            if in_place.all():
                return None
            raise LabelMismatch(
                f"the order differs from position {in_place.argmin()} on, and {show(labels[repeated.argmax()])} "
                "occurs more than once, so that they cannot be paired"
            )
    order = np.empty(len(expected), np.intp)
    order[by_expected] = by_found
    return order

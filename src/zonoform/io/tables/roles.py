"""Which columns of a table name the samples, and which hold the values."""

import fnmatch
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from zonoform.checks import is_whole
from zonoform.errors import InputError
from zonoform.io.formats.spec import has_wildcard, listing, suggestion
from zonoform.io.tables.options import Choice, TableOptions
from zonoform.io.tables.table import Table

_ALWAYS_LABELS = re.compile(r"(sample|case|run|row)?[ _]?(id|index|idx)|sample|date|datetime|timestamp|unnamed: \d+|#")
_LABELS_WHEN_FIRST = re.compile(r"time|step|case|run|row|year|day|name|label|no\.?|nr\.?")


def names_labels(name: str) -> bool:
    """Whether a first column of this name is taken as labels even if it holds numbers."""
    return bool(_ALWAYS_LABELS.fullmatch(name.casefold()) or _LABELS_WHEN_FIRST.fullmatch(name.casefold()))


def label_columns(table: Table, options: TableOptions) -> list[int]:
    if isinstance(options.labels, str) and options.labels == "none":
        return []
    if options.labels is not None:
        return choose(table, options.labels, "labels")
    found = [place for place in range(len(table.columns)) if _is_label(table, place)]
    # A table of one column called "time" is a table of times.
    return found if len(found) < len(table.columns) else [j for j in found if table.columns[j].is_label]


def _is_label(table: Table, place: int) -> bool:
    column, name = table.columns[place], table.names[place] if table.names else None
    if column.is_label or (name and _ALWAYS_LABELS.fullmatch(name.casefold())):
        return True
    if place or column.values is None or column.values.ndim > 1:
        return False
    if name is not None and (not name or names_labels(name)):
        return True
    counts = column.values[0] in (0, 1) and np.all(np.diff(column.values) == 1)
    return bool(counts and table.rows > 4)


def choose(table: Table, choice: Choice, option: str) -> list[int]:
    """The places of the columns that `choice` lists, in its order."""
    names = list(table.names or ())
    if isinstance(choice, str):
        items: list[Any] = [choice] if choice in names else [part.strip() for part in choice.split(",")]
    else:
        items = list(choice) if isinstance(choice, Iterable) else [choice]
    places = [place for item in items for place in _places(table, item, option)]
    if twice := [place for place, count in Counter(places).items() if count > 1]:
        raise InputError(f"{option} (--{option}) lists column {table.name(twice[0])} of {table.path} twice.")
    return places


def _places(table: Table, item: str | int, option: str) -> list[int]:
    names, count = list(table.names or ()), len(table.columns)
    if isinstance(item, str):
        if (named := _by_name(table, item)) is not None:
            return [named]
        if re.fullmatch(r"-?\d+", item):
            item = int(item)
        elif ends := re.fullmatch(r"(-?\d+)?:(-?\d+)?", item):
            start, stop = (None if end is None else int(end) for end in ends.groups())
            if all(end is None or -count <= end <= count for end in (start, stop)) and range(count)[start:stop]:
                return list(range(count)[start:stop])
        elif has_wildcard(item) and (found := [j for j, name in enumerate(names) if fnmatch.fnmatchcase(name, item)]):
            return found
    if is_whole(item, -count, count - 1):
        return [int(item) % count]
    held = f"Its columns are {listing([table.name(j) for j in range(count)], most=20)}" if names else "It has no header"
    numbers = f"numbers run from 0 to {count - 1}.{suggestion(str(item), names)}"
    raise InputError(
        f"{table.path} has no column {item!r}. {held}.",
        f"For {option}, {numbers}",
        shell=f"For --{option}, {numbers}",
    )


def _by_name(table: Table, name: str) -> int | None:
    names = table.names or ()
    found = [j for j, other in enumerate(names) if other == name]
    found = found or [j for j, other in enumerate(names) if other.casefold() == name.casefold()]
    if len(found) > 1:
        raise InputError(f"Columns {listing(found)} of {table.path} are all called {name!r}. Choose one by its number.")
    return found[0] if found else None

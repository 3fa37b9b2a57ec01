"""Label cells as dates, so that files which spell their dates differently still match."""

import re
import warnings

import numpy as np

from zonoform._types import Array

_ISO = r"\d{4}[-/]\d\d?[-/]\d\d?"
_DIGITS = r"\d\d?([-/.])\d\d?[-/.]\d{4}"
_NAMED = r"\d\d?[- ][A-Za-z]{3,9}[- ]\d{4}|[A-Za-z]{3,9} \d\d?,? \d{4}"
_TIME = r"([T ]\d\d?:\d\d(:\d\d(\.\d+)?)? ?([AP]M|Z|UTC|[-+]\d\d:?\d\d)?)?"
_DATE = re.compile(f"({_ISO}|{_DIGITS}|{_NAMED}){_TIME}")


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell.strip()) is not None


def local_clock(cells: list[str]) -> Array | None:
    """The dates as written, without their offsets from UTC. None if they have none."""
    bare = [re.sub(r"(:\d\d(\.\d+)?) ?[-+]\d\d:?\d\d$", r"\1", cell) for cell in cells]
    return None if bare == cells else as_dates(bare)


def as_dates(cells: list[str]) -> Array | None:
    """The cells as datetime64 in UTC. None unless all are dates with one reading: 01/02/2024 alone has two."""
    absent = np.array([cell in ("", "NaN", "NaT", "NA") for cell in cells])
    example = cells[absent.argmin()]
    if not is_date(example):
        return None
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    with warnings.catch_warnings(action="ignore"):
        digits = re.match(_DIGITS, example)
        formats = ["ISO8601" if re.match(_ISO, example) else "mixed"]
        if digits:
            guess = guess_datetime_format(f"31{digits[1]}01{digits[1]}2000{example[digits.end() :]}", dayfirst=True)
            formats = [guess] if guess else []
            if guess and digits[1] != ".":
                formats.append(guess.replace("%d", "%_").replace("%m", "%d").replace("%_", "%m"))
        elif formats == ["mixed"] and not np.all(absent | list(map(is_date, cells))):
            return None
        readings = [pd.to_datetime(cells, format=form, errors="coerce", utc=True) for form in formats]
    complete = [np.asarray(reading.tz_convert(None)) for reading in readings if np.array_equal(reading.isna(), absent)]
    return complete[0] if complete and np.array_equal(complete[0], complete[-1], equal_nan=True) else None

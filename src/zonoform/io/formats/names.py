"""The numbers and dates in the names of files, groups and parts: their order, what tells them apart, and gaps."""

import calendar
import itertools
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH = f"(?<![a-z])(?P<month>{'|'.join([*_MONTHS, 'sept', *(name[:3] for name in _MONTHS)])})(?![a-z])"
_YEAR, _MARK = r"(?P<year>[12]\d{3})", "[-_./ ]"
_ISO = rf"(?<!\d){_YEAR}(?P<mark>{_MARK})(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)(?!\d)"
#: Ways to write a date. Names are read in the first that makes a date of each.
_DATES = (
    _ISO,
    rf"(?<!\d)(?P<day>\d\d?)(?P<mark>{_MARK})(?P<month>\d\d?)(?P=mark){_YEAR}(?!\d)",
    rf"(?<!\d)(?P<month>\d\d?)(?P<mark>{_MARK})(?P<day>\d\d?)(?P=mark){_YEAR}(?!\d)",
    rf"(?<!\d)(?P<day>\d\d?){_MARK}?{_MONTH}{_MARK}?{_YEAR}(?!\d)",
    rf"{_MONTH}{_MARK}?(?P<day>\d\d?),?{_MARK}{_YEAR}(?!\d)",
    rf"(?<!\d){_YEAR}{_MARK}?{_MONTH}({_MARK}?(?P<day>\d\d?))?(?!\d)",
    rf"{_MONTH}{_MARK}?{_YEAR}(?!\d)",
    rf"(?<!\d){_YEAR}[-_/](?P<month>\d\d)(?!\d)",
    rf"(?<!\d)(?P<month>\d\d)[-_]{_YEAR}(?!\d)",
)
_STAMPS = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# A hyphen is a sign only where it joins nothing, and of several points none is a decimal point.
_REAL = re.compile(r"((?:(?<![^_=/ ])-)?(?:(?<!\d)(?<!\d\.)(?:\d+\.\d+(?:e[-+]?\d\d?)?|\d+e[-+]\d\d?)(?!\.?\d)|\d+))")


def _stamp(found: re.Match[str]) -> str:
    month, day = found["month"], found.groupdict().get("day")
    number = int(month) if month.isdigit() else [name[:3] for name in _MONTHS].index(month[:3]) + 1
    if not 1 <= int(day or 1) <= calendar.monthrange(int(found["year"]), number)[1] + 2 * (number == 2):
        raise ValueError(found[0])
    return f"{found['year']}{number:02}{f'{int(day):02}' if day else ''}"


def _with_stamps(names: Sequence[str]) -> list[str]:
    """The names in lower case, with their dates as `YYYYMMDD` and any time of day joined on."""
    texts = [name.casefold() for name in names]
    for pattern in _DATES:
        with suppress(ValueError):
            if len({len(re.findall(pattern, text)) for text in texts}) == 1:
                texts = [re.sub(pattern, _stamp, text) for text in texts]
    clock = r"(?<!\d)([12]\d{7})t(\d\d)(?:[-_:]?(\d\d))?(?:[-_:]?(\d\d))?(?!\d)"
    return [re.sub(clock, lambda found: "".join(found.groups("")), text) for text in texts]


def _tokens(names: Sequence[str]) -> list[tuple[str | float, ...]]:
    """Each name as text and numbers in turn."""
    texts = _with_stamps(names)
    split = [_REAL.split(text) for text in texts]
    real = [tuple(_number(part) if i % 2 else part for i, part in enumerate(parts)) for parts in split]
    # Where both 1.1 and 1.10 occur, the point parts two counts.
    if len(set(real)) == len(set(texts)):
        return real
    return [tuple(int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", text))) for text in texts]


def _number(text: str) -> float:
    return int(text) if text.lstrip("-").isdigit() else float(text)


def by_value(names: Iterable[str]) -> list[str]:
    """Sorted by the numbers and dates in them: `run2` before `run10`, `t0.25` before `t0.5`, `Jan` before `Feb`."""
    given = list(names)
    return [name for _, name in sorted(zip(_tokens(given), given, strict=True))]


def distinctions(names: Sequence[str]) -> list[str]:
    """Each name without what all have: `3` for `truth/run003.npy`, as for `prediction_3.npy`."""
    rows = [[part for token in row for part in _words(token)] for row in _tokens(names)]
    for _ in range(2):
        shared = len(list(itertools.takewhile(lambda column: len(set(column)) == 1, zip(*rows, strict=False))))
        rows = [row[shared:][::-1] for row in rows]
    if len({len(row) for row in rows}) == 1:
        # A number that stands in both the folder and the file counts once.
        columns = dict.fromkeys(column for column in zip(*rows, strict=True) if len(set(column)) > 1)
        rows = [[column[i] for column in columns] for i in range(len(rows))]
    return [" ".join(row) for row in rows]


def _words(token: str | float) -> list[str]:
    return re.findall(r"[^\W_]+", token) if isinstance(token, str) else [str(token).removesuffix(".0")]


def first_gap(names: Sequence[str]) -> int | None:
    """The place after which names that mostly count on by one, or by one step in time, skip."""
    labels = distinctions(names)
    if (steps := _time_steps(labels)) is not None:
        usual = min(steps)
    else:
        sums = [sum(int(run) for run in re.findall(r"\d+", label)) for label in labels]
        steps, usual = [b - a for a, b in itertools.pairwise(sums)], 1
    gaps = [i for i, step in enumerate(steps) if step > usual]
    return gaps[0] if gaps and steps.count(usual) >= len(gaps) else None


def _time_steps(labels: list[str]) -> list[int] | None:
    """The steps between labels that are all dates, with or without an hour: in months, or else in seconds."""
    stamps = [re.sub(r"^(\d{8}) (\d\d?)$", lambda found: found[1] + found[2].zfill(2), label) for label in labels]
    if (
        len(stamps) < 2
        or len({len(stamp) for stamp in stamps}) > 1
        or not all(re.fullmatch(r"(1[89]|2[0-2])\d+", s) for s in stamps)
    ):
        return None
    try:
        dates = [datetime.strptime(stamp, _STAMPS[len(stamp)]) for stamp in stamps]
    except (KeyError, ValueError):
        return None
    if len({(date.day, date.time()) for date in dates}) == 1:
        return [12 * (b.year - a.year) + b.month - a.month for a, b in itertools.pairwise(dates)]
    return [int((b - a).total_seconds()) for a, b in itertools.pairwise(dates)]

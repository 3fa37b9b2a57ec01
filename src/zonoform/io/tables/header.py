"""Where the data of a text table begin, and what their columns are called."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from zonoform.errors import InputError
from zonoform.io.formats.base import Notify
from zonoform.io.formats.spec import listing
from zonoform.io.tables.dates import is_date
from zonoform.io.tables.fields import PROBE, Records, split_line
from zonoform.io.tables.numbers import SPOILED, is_missing, is_number, normal
from zonoform.io.tables.roles import names_labels

_COLUMNS_LOOKED_AT = 200
_BASE_UNIT = (
    r"([kMGmµμunchd]?(m|g|s|Pa|N|J|W|Wh|V|A|K|Hz|mol|bar|l|L)|°?[CF]|°|deg\w*|rad|h|min|%|EUR|USD|[$€£]|units?)"
)
_UNIT = re.compile(rf"[\[(].*[\])]|-?|({_BASE_UNIT}(\^?-?[1-4²³])?[ /*.·]?)+|(?i:[ymd]{{2,4}}[-/.][-/.ymdhs: ]+)")


@dataclass(frozen=True)
class Header:
    """The data are `width` fields wide and begin at record `start`."""

    start: int
    width: int
    names: list[str] | None = None
    units: list[str] | None = None


def find_header(path: Path, records: Records, header: bool | int | None, notify: Notify) -> Header:
    first = 0 if isinstance(header, bool | None) else int(np.searchsorted(records.lines, header))
    top = _Top(path, records, first)
    found = top.guess() if header is None else top.as_told(header)
    if found.start >= len(records.lines):
        raise InputError(f"{path} holds no rows of numbers. Check the file, or give delimiter=.")
    if top.skipped:
        notify(f"{path}: skipped line{'s' * (len(top.skipped) > 1)} {listing(top.skipped, most=5)} above the data.")
    return found


class _Top:
    """The first rows of a table, each cell marked as a number (n), missing (m), empty (e) or text (t)."""

    def __init__(self, path: Path, records: Records, first: int) -> None:
        self.path, self.records, self.first = path, records, first
        self.skipped: list[int] = []
        fields = records.fields[first : first + PROBE]
        self.rows = [row.values[:_COLUMNS_LOOKED_AT].to_pylist() for row in fields]
        self.widths = [len(row) for row in fields]
        self.marks = ["".join(map(_mark, row)) for row in self.rows]
        numeric = [i for i, marks in enumerate(self.marks) if "n" in marks]
        numeric = numeric or [i for i, marks in enumerate(self.marks) if "m" in marks or marks == "e"]
        if not numeric:
            seen = f" Line {self._line(0)} reads {self._text(0)}." if self.rows else ""
            raise InputError(f"{path} holds no rows of numbers.{seen} Check it, or give delimiter=.")
        late = numeric[len(numeric) // 2 :]
        votes = Counter(self.widths[i] for i in late)
        self.width = max(votes, key=lambda width: (votes[width], self.widths.count(width)))
        self.body = [i for i in late if self.widths[i] == self.width]
        columns = ["".join(column) for column in zip(*(self.marks[i] for i in self.body), strict=True)]
        self.value_columns = [j for j, column in enumerate(columns) if column.count("n") >= column.count("t")]

    def as_told(self, header: bool | int) -> Header:
        if not header:
            return Header(self._below_titles(self._first_data()), self.width)
        if header is not True and header in self.records.comments:
            return self._named(split_line(self.records.comments[header], self.records.delimiter), 0, header)
        if header is not True and self._line(0) != header:
            raise InputError(f"Line {header} of {self.path} is empty.", "Give the line of names with header=.")
        return self._named(self._row(0), 1, self._line(0))

    def guess(self) -> Header:
        start = self._first_data()
        if self._has_numbers_for_names(start):
            self._skip(range(start))
            return self._named(self._row(start), start + 1, self._line(start))
        heads = [i for i in range(start) if self._is_wordy(i) and self._could_name(i)]
        while len(heads) > 1 and self._holds_units(heads[-1]):
            heads.pop()
        if not heads:
            return self._without_names(start)
        head, names = heads[-1], self._row(heads[-1])
        if len(heads) > 1 and self._line(heads[-2]) + 1 == self._line(head):
            above = self._row(heads[-2])
            if _is_complete(above) and len(above) == len(names) and self.widths[head] <= self.width:
                raise self._ask(
                    heads[-2], f"and line {self._line(head)} reads {self._text(head)}: either may hold the names"
                )
            if not _is_complete(names) and len(above) == len(names):
                names = _with_groups(above, names)
        self._skip(range(head))
        return self._named(names, head + 1, self._line(head))

    def _is_data(self, i: int) -> bool:
        if "n" not in self._marks_of_values(i) or self.widths[i] != self.width:
            return False
        # "Version,3,," above a header is a note.
        filled = len(self.marks[i].replace("e", ""))
        if self.marks[i][0] == "t" and filled <= 2 and (filled < self.width or 0 in self.value_columns):
            return not any(self._is_wordy(j) and self._could_name(j) for j in range(i + 1, self.body[0]))
        return True

    def _marks_of_values(self, i: int) -> str:
        marks = self.marks[i]
        return marks if self.widths[i] < self.width else "".join(marks[j] for j in self.value_columns)

    def _is_wordy(self, i: int) -> bool:
        marks = self._marks_of_values(i)
        cells = self.rows[i][1:] or self.rows[i]
        faulty = is_date(self.rows[i][0]) or any(SPOILED.fullmatch(normal(cell)) for cell in cells)
        return "t" in marks and "n" not in marks and not faulty

    def _could_name(self, i: int) -> bool:
        filled = len(self.marks[i].replace("e", ""))
        return (
            filled > 1
            or self.width == 1
            or self.marks[i][0] == "e"
            or (self.widths[i] == 1 == self.width - 1 and self._first_is_label())
        )

    def _first_is_label(self) -> bool:
        cells = [self.rows[i][0] for i in self.body]
        counts = all(cell.isdecimal() for cell in cells) and np.all(np.diff([int(cell) for cell in cells]) == 1)
        return 0 not in self.value_columns or bool(counts and len(cells) > 1)

    def _holds_units(self, i: int) -> bool:
        cells = [self.rows[i][j] for j in self.value_columns if j < len(self.rows[i])]
        return self.widths[i] == self.width and any(cells) and all(len(c) < 24 and _UNIT.fullmatch(c) for c in cells)

    def _has_numbers_for_names(self, i: int) -> bool:
        """Whether the first row with numbers is a header such as pandas' `,0,1,2` or `time,0.5,1.0`."""
        below = [self._value_cells(k) for k in range(i + 1, len(self.rows)) if self.widths[k] == self.width]
        if not below or any(self._is_wordy(j) and self._could_name(j) for j in range(i)):
            return False
        corner, cells = self.rows[i][0], self._value_cells(i)
        if names_labels(corner) or (not corner and self._first_is_label()):
            return True
        if is_date(self.rows[self.body[-1]][0]) and not re.search(r"\d", corner):
            return True
        if any(SPOILED.fullmatch(normal(cell)) for cell in cells):
            return False
        if words := [cell for cell in cells if _mark(cell) == "t"]:
            raise self._ask(i, f"which is either names or values with the faulty cell {words[0]!r}")
        # Whole numbers above rows that all have decimals, or a grid above rows that are none, stand out.
        stands_out = not any(map(_are_whole, below))
        counting = cells == [str(j) for j in range(len(cells))]
        if counting and stands_out and len(cells) > 1 and corner == "0":
            return True
        grid = _evenly_spaced(cells) and len(cells) > (2 if _are_whole(cells) else 3)
        if ((grid and (stands_out or counting)) or (counting and stands_out)) and not any(map(_evenly_spaced, below)):
            raise self._ask(i, "which may be names or a first row of values")
        return False

    def _value_cells(self, i: int) -> list[str]:
        return [self.rows[i][j] for j in self.value_columns if self.rows[i][j]]

    def _first_data(self) -> int:
        return next((i for i in range(len(self.rows)) if self._is_data(i)), self.body[0])

    def _below_titles(self, start: int) -> int:
        # Rows just above that are not titles belong to the data, though they may be faulty or all missing.
        while start and self._is_more_than_title(start - 1):
            start -= 1
        self._skip(range(start))
        return start

    def _without_names(self, start: int) -> Header:
        start = self._below_titles(start)
        names = split_line(self.records.comments.get(self._line(start) - 1, ""), self.records.delimiter)
        # numpy.savetxt writes its header as a comment.
        if len(names) == self.width > 1 and all(_mark(name) == "t" for name in names) and not start:
            return self._named(names, start, self._line(start) - 1)
        texts = [self.records.delimiter.join(row) for row in self.rows[start:]]
        padded = any(re.search(r",0\d", text) for text in texts)
        if (start or padded) and all(re.fullmatch(r"-?\d+,\d+", text) for text in texts):
            raise InputError(
                f"Line {self._line(start)} of {self.path} reads {self._text(start)}, which may be one number or two.",
                "Give decimal=',' for one, or header=0 for two.",
            )
        return Header(start, self.width)

    def _is_more_than_title(self, i: int) -> bool:
        marks, row = self.marks[i], self.rows[i]
        if is_date(row[0]) or marks.count("n") + marks.count("m") >= max(1, len(marks.replace("e", "")) / 2):
            return True
        labelled = (
            self.widths[i] == self.width and self._line(i) + 1 == self._line(i + 1) and 0 not in self.value_columns
        )
        return labelled or (self.width == 1 and marks == "e") or any(SPOILED.fullmatch(normal(cell)) for cell in row)

    def _named(self, names: list[str], start: int, line: int) -> Header:
        while len(names) > self.width and not names[-1]:
            names = names[:-1]
        if len(names) == self.width - 1 and all(self.marks[i][-1] == "e" for i in self.body):
            names = [*names, ""]
        elif len(names) == self.width - 1 and self._first_is_label():
            names = ["", *names]  # R leaves out the name of its row names.
        if len(names) != self.width:
            hint = "Give the delimiter (--delimiter), the decimal mark (--decimal) or the line of names (--header)."
            row = self.body[0]
            raise InputError(
                f"Line {line} of {self.path} has {len(names)} names, but line {self._line(row)} has {self.width} "
                f"fields: {self._text(row)}. {hint}"
            )
        units = None
        if start < len(self.rows) and self._is_wordy(start) and self._holds_units(start):
            units = [cell.strip("[]() ") for cell in self._row(start)]
            self._skip([start])
            start += 1
        return Header(self.first + start, self.width, names, units)

    def _ask(self, i: int, doubt: str) -> InputError:
        return InputError(
            f"Line {self._line(i)} of {self.path} reads {self._text(i)}, {doubt}.",
            "Give the line of names (--header), or 0 for none.",
        )

    def _skip(self, rows: range | list[int]) -> None:
        self.skipped += [self._line(i) for i in rows if any(self.rows[i])]

    def _row(self, i: int) -> list[str]:
        return self.records.row(self.first + i)

    def _line(self, i: int) -> int:
        return int(self.records.lines[self.first + i])

    def _text(self, i: int) -> str:
        text = self.records.delimiter.join(self.rows[i])
        return repr(text if len(text) <= 60 else f"{text[:57]}...")


def _mark(cell: str) -> str:
    if not cell:
        return "e"
    return "n" if is_number(cell) or cell.lower() in ("true", "false") else "m" if is_missing(cell) else "t"


def _is_complete(names: list[str]) -> bool:
    return all(names[1:]) and len(set(names)) == len(names)


def _with_groups(groups: list[str], names: list[str]) -> list[str]:
    joined, group = [], ""
    for above, name in zip(groups, names, strict=True):
        group = above or group
        joined.append(f"{group} {name}".strip())
    return joined


def _are_whole(cells: list[str]) -> bool:
    return bool(cells) and all(re.fullmatch(r"[-+]?\d+", cell) for cell in cells)


def _evenly_spaced(cells: list[str]) -> bool:
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return False
    return bool(len(steps) > 1 and np.isfinite(steps).all() and steps[0] > 0 and np.allclose(steps, steps[0], 1e-4, 0))

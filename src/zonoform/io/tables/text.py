"""CSV, TSV and columns set apart by spaces."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.compute as pc

from zonoform._types import Array
from zonoform.errors import InputError
from zonoform.io.formats.base import Notify
from zonoform.io.formats.spec import listing
from zonoform.io.tables import numbers
from zonoform.io.tables.dates import as_dates, local_clock
from zonoform.io.tables.fields import Records, split
from zonoform.io.tables.header import Header, find_header
from zonoform.io.tables.lines import read_text
from zonoform.io.tables.numbers import Reading
from zonoform.io.tables.options import TableOptions
from zonoform.io.tables.table import Column, Table

_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


def load(path: Path, options: TableOptions, notify: Notify) -> Table:
    records = split(path, read_text(path, options.encoding, notify), options)
    header = find_header(path, records, options.header, notify)
    rows = _data_rows(path, records, header, notify)
    starts = np.asarray(records.fields.offsets)[rows]
    cells = [records.fields.values.take(starts + place) for place in range(header.width)]
    names = header.names and [_without_apostrophe(name) for name in header.names]
    # Spreadsheets add columns that hold nothing. Without a header, one between others is a missing cell.
    keep = [place for place, column in enumerate(cells) if (names and names[place]) or not _is_empty(column)]
    if not keep:
        raise InputError(f"{path} holds no rows of numbers. Check the program that wrote it.")
    keep = keep if names else list(range(keep[-1] + 1))
    names = names and [names[place] for place in keep]
    sheet = _Sheet(path, [cells[place] for place in keep], records.lines[rows], names)
    units = [header.units[place] or None if header.units else None for place in keep]
    return Table(path, len(rows), sheet.columns(options.decimal, records.delimiter, units, notify), names)


def _is_empty(cells: Any) -> bool:
    return not cells[0].as_py() and not pc.max(pc.binary_length(cells)).as_py()


def _data_rows(path: Path, records: Records, header: Header, notify: Notify) -> Array:
    offsets = np.asarray(records.fields.offsets)
    widths = np.diff(offsets)
    filled = np.logical_or.reduceat(np.asarray(pc.binary_length(records.fields.values)) > 0, offsets[:-1])
    rows = np.arange(header.start, len(widths))
    # In a single column, "" is a missing value.
    empty = ~filled[rows] & (header.width > 1)
    if empty.all():
        raise InputError(f"{path} holds no rows of numbers. Check the program that wrote it.")
    skipped = rows[empty & (rows < rows[~empty][-1])].tolist()
    rows = rows[~empty]
    while len(rows) > 1 and _is_footer(records, rows, header.width):
        skipped.append(rows[-1])
        rows = rows[:-1]
    for row in rows[widths[rows] != header.width]:
        fields = records.row(row)
        if len(fields) < header.width or any(fields[header.width :]):
            cut = "Is the file cut off? " if row == rows[-1] and len(fields) < header.width else ""
            raise InputError(
                f"Line {records.lines[row]} of {path} has {len(fields)} fields ({listing(fields, most=6)}), and other "
                f"lines have {header.width}. {cut}Mend that line, or give the delimiter (--delimiter), the decimal "
                "mark (--decimal) or the line of names (--header)."
            )
    top = records.lines[header.start - 1] if header.start else 0
    # A comment among the data may be a row whose label starts with the mark.
    comments = [line for line, text in records.comments.items() if line > top and re.search(r"\d", text)]
    if lines := sorted([*records.lines[skipped].tolist(), *comments]):
        notify(f"{path}: skipped line{'s' * (len(lines) > 1)} {listing(lines, most=5)} (empty, totals or comments).")
    return rows


def _is_footer(records: Records, rows: Array, width: int) -> bool:
    last = records.row(rows[-1])
    if _TOTAL.fullmatch(next(filter(None, last), "")):
        return True
    # A note stands apart from the data. Anything else may be a row that was cut off, and must be reported.
    apart = records.lines[rows[-1]] > records.lines[rows[-2]] + 1
    apart = apart and (len(rows) < 3 or records.lines[rows[-2]] == records.lines[rows[-3]] + 1)
    words = sum(map(bool, last)) == 1 and " " in last[0] and last[0][0].isalpha()
    return bool(width > 1 and apart and words)


@dataclass(frozen=True)
class _Sheet:
    path: Path
    cells: list[Any]
    lines: Array
    names: list[str] | None

    def columns(self, decimal: str | None, delimiter: str, units: list[str | None], notify: Notify) -> list[Column]:
        plain = [None if decimal == "," else numbers.plain_values(cells) for cells in self.cells]
        readings = {j: Reading.of(cells) for j, cells in enumerate(self.cells) if plain[j] is None}
        numeric = {j: reading for j, reading in readings.items() if not _is_text(reading)}
        commas = any(numbers.first_with(reading.cells, ",") is not None for reading in numeric.values())
        doubtful = False
        if decimal is None and (commas or delimiter == ";"):
            # Where the comma may be the decimal mark, 1.234 is no longer plain.
            for j, cells in enumerate(self.cells):
                if plain[j] is not None and pc.any(pc.match_substring(cells, ".")).as_py():
                    plain[j], numeric[j] = None, Reading.of(cells)
            votes = numbers.evidence(list(numeric.values()))
            points = any(numbers.first_with(reading.cells, r"\.") is not None for reading in numeric.values())
            if votes["."] or votes[","]:
                decimal = "," if votes[","] > votes["."] else "."
                doubtful = all(votes.values())
            elif delimiter == ";" and not points:
                decimal = ","
            else:
                doubtful = True
            if decimal == "," and commas:
                notify(f"{self.path}: the decimal mark is the comma.")
        return [
            self._column(j, plain[j], numeric.get(j), decimal or ".", doubtful, units[j])
            for j in range(len(self.cells))
        ]

    def _column(
        self, j: int, values: Array | None, reading: Reading | None, decimal: str, doubtful: bool, units: str | None
    ) -> Column:
        problem, is_label = None, values is None and reading is None
        if is_label:
            problem = f"{self._cell(j, 0)}, which is not a number. Choose other columns (--columns)."
        elif reading is not None:
            problem = self._problem(j, reading, decimal, doubtful)
            values = None if problem else reading.values(decimal)
        cells = self.cells[j]
        return Column(
            values, partial(_labels, cells, values), problem, is_label, units, lambda: local_clock(cells.to_pylist())
        )

    def _problem(self, j: int, reading: Reading, decimal: str, doubtful: bool) -> str | None:
        if (row := numbers.first(~reading.fits[decimal])) is not None:
            if reading.numbers[row]:
                return (
                    f"{self._cell(j, row)}, but the table's decimal mark is taken to be {decimal!r}. Use one mark "
                    "throughout, or give the right one (--decimal)."
                )
            return (
                f"{self._cell(j, row)}, which is not a number. Mend the cell, leave it empty if it is missing, or "
                "leave the column out (--columns, --labels)."
            )
        undecided = doubtful and reading.fits["."].all() and reading.fits[","].all()
        if undecided and (row := numbers.first_with(reading.cells, "[.,]")) is not None:
            return (
                f"{self._cell(j, row)}, whose mark may stand for decimals or for thousands. Give the decimal mark "
                "(--decimal): '.' or ','."
            )
        return None

    def _cell(self, j: int, row: int) -> str:
        column = repr(self.names[j]) if self.names and self.names[j] else j
        return f"Line {self.lines[row]} of {self.path} has {self.cells[j][row].as_py()[:60]!r} in column {column}"


def _is_text(reading: Reading) -> bool:
    """Whether a column names things, as opposed to being numbers with faults."""
    present, count = int((~reading.missing).sum()), int(reading.numbers.sum())
    if 2 * count >= present or numbers.first_with(reading.cells.filter(reading.numbers), "[.,]") is not None:
        return False
    some = reading.cells.filter(~reading.missing)[:50].to_pylist()
    return 2 * sum(numbers.SPOILED.fullmatch(cell) is not None or not cell.strip("-.") for cell in some) < len(some)


def _without_apostrophe(text: str) -> str:
    """Text as a spreadsheet shows it, and as it was before `write_bounds` guarded it."""
    return re.sub(r"([;\t\r\n])'(?=[\s\"]*[-=+@'])", r"\1", text.removeprefix("'")) if "'" in text else text


def _labels(cells: Any, values: Array | None) -> Array:
    if values is not None:
        try:
            return np.asarray(cells.cast("int64"))
        except ValueError:
            whole = np.all(np.abs(values) < 2**53) and np.array_equal(values, np.round(values))
            if whole or not pc.all(pc.utf8_is_digit(cells)).as_py():
                return values.astype(np.int64) if whole else values
    words = cells.to_pylist()
    dates = as_dates(words)
    return np.array([_without_apostrophe(word) for word in words]) if dates is None else dates

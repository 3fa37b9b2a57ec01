"""From lines to fields: the delimiter, comments and quotes."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from zonoform._types import Array
from zonoform.errors import InputError
from zonoform.io.tables.numbers import is_missing, is_number
from zonoform.io.tables.options import SPACES, TableOptions

#: Lines that are looked at to find the delimiter and the header.
PROBE = 100
_UNIT = "\x1f"
# "#N/A" and "#12" may be cells. Other lines that start with these marks are comments, or a Markdown fence.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|\d+[,;\t]|[,;\t])|%(?![,;\t])|```)")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')


@dataclass(frozen=True)
class Records:
    """The rows of a text file that are not blank or comments.

    Attributes:
        fields: An Arrow list of trimmed text for each row.
        lines: The line on which each row starts, counted from 1.
        comments: The text of each comment, by its line.
    """

    fields: Any
    lines: Array
    delimiter: str
    comments: dict[int, str]

    def row(self, place: int) -> list[str]:
        return list(self.fields[place].as_py())


def split(path: Path, text: str, options: TableOptions) -> Records:
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?[\s,;]*', lines[0], re.IGNORECASE)
    if declared:
        lines = ["", *lines[1:]]
    quoted = '"' in text
    if quoted:
        lines = list(_join_open_quotes(path, lines))
    comments = {}
    if any(mark in text for mark in "#%`"):
        comments = {n: line.strip().lstrip("#%") for n, line in enumerate(lines, 1) if _COMMENT.match(line)}
    numbers = [n for n, line in enumerate(lines, 1) if line and not line.isspace() and n not in comments]
    if not numbers:
        raise InputError(f"{path} holds no rows. Check the program that wrote it.")
    kept = [lines[number - 1] for number in numbers]
    body = [line for n, line in zip(numbers[: PROBE * 10], kept, strict=False) if n >= (options.header or 0)]
    delimiter = options.separator or (declared[1] if declared else _find_delimiter(body or kept, options.decimal))
    if quoted:
        kept = [_UNIT.join(split_line(line, delimiter)) if '"' in line else _plain(line, delimiter) for line in kept]
    rows = pa.array(kept, pa.string() if len(text) < 2**28 else pa.large_string())
    if delimiter == SPACES and not quoted:
        fields = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(rows))
    else:
        fields = pc.split_pattern(rows, _UNIT if quoted else delimiter)
        edge = rf"\x{{{ord(_UNIT if quoted else delimiter):x}}}"
        padded = rf"(^|{edge})[\s\pZ]|[\s\pZ]($|{edge})"
        if pc.any(pc.match_substring_regex(rows, padded)).as_py():
            fields = pa.ListArray.from_arrays(fields.offsets, pc.utf8_trim_whitespace(fields.values))
    return Records(fields, np.array(numbers), delimiter, comments)


def _plain(line: str, delimiter: str) -> str:
    return _UNIT.join(line.split()) if delimiter == SPACES else line.replace(delimiter, _UNIT)


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return [bare or inside.replace('""', '"') for inside, bare in _WORD.findall(line)]
    fields = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
    )
    return [field.strip() for field in fields]


def _join_open_quotes(path: Path, lines: list[str]) -> Iterator[str]:
    """The lines, with a quoted field that spans several gathered in the first. The others are left blank."""
    rest = enumerate(lines, 1)
    for number, line in rest:
        parts = [line]
        # A mark in the middle of a field, as in 12" pipe, opens nothing.
        if line.count('"') % 2 and not _COMMENT.match(line) and re.search(r'(^|[,;\t|]) *"([^"]|"")*$', line):
            for _, more in rest:
                parts.append(more)
                if more.count('"') % 2:
                    break
            else:
                raise InputError(f"{path} opens a quote in line {number} and never closes it. Is the file cut off?")
        yield "\n".join(parts)
        yield from [""] * (len(parts) - 1)


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    # Quoted text says nothing about the delimiter, and neither does the far end of a long line.
    bare = (re.sub(r'"([^"]*)"', lambda m: "0" if is_number(m[1]) else "x", line[:2000]) for line in lines[:PROBE])
    probe = [line for line in bare if re.search(r"\d", line)] or lines[:PROBE]
    # Titles and notes come first, so the later lines decide.
    late = probe[len(probe) // 2 :]

    def separates(mark: str) -> bool:
        rows = [line.split(mark) for line in late if mark in line]
        return 2 * len(rows) >= len(late) and any(is_number(cell) or is_missing(cell) for row in rows for cell in row)

    def mostly(votes: Iterator[bool]) -> bool:
        count = Counter(votes)
        return count[True] >= count[False]

    # "1.500," could be a number with a decimal comma, but is far more likely one that a comma follows.
    comma_in_numbers = all(
        is_number(word) and word[-1] != "," for line in probe for word in line.split() if "," in word
    )
    for mark in ";\t|":
        if separates(mark):
            cells = (cell.strip() for line in late for cell in line.split(mark))
            if mark == "\t" and any(" " in c and not is_number(c) and all(map(is_number, c.split())) for c in cells):
                return SPACES
            if mark != "\t" or not mostly(",\t" in line for line in late):
                return mark
    if any("," in line for line in late) and decimal != ",":
        spaced = mostly(len(line.split()) > 1 for line in late)
        named_with_commas = any("," in line and " " not in line.strip() for line in lines[:PROBE])
        if not (spaced and comma_in_numbers) or named_with_commas:
            return ","
    if decimal == "," and any('",' in line or ',"' in line for line in lines[:PROBE]):
        return ","
    if mostly(len(words := line.split()) > 1 and any(map(is_number, words)) for line in late):
        return SPACES
    # One column, or no numbers at all.
    return next((mark for mark in ";\t" if all(mark in line for line in late)), _UNIT)

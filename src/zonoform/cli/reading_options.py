"""The options that say how files are read, and their values for each file."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Annotated, Any

from typer import Option

from zonoform.cli.messages import Refusal, flag
from zonoform.cli.options import KEYWORDS

ROLES = tuple(KEYWORDS)
_PANEL = f"Reading files (ROLE=VALUE is for one: {', '.join(ROLES[:-1])} or {ROLES[-1]})"
FOR_TABLES = ("columns", "rows_per_sample", "labels", "header", "delimiter", "decimal", "encoding")

Values = list[str] | None


class Positional(StrEnum):
    SAMPLES = "samples"
    CELLS = "cells"


def _option(flag: str, metavar: str, text: str) -> Any:
    return Option(flag, metavar=metavar, help=text, rich_help_panel=_PANEL)


def _forecast(flag: str, metavar: str, text: str) -> Any:
    panel = "Forecast archives (for what neither names nor CF attributes tell)"
    return Option(flag, metavar=metavar or None, help=text, rich_help_panel=panel)


@dataclass(frozen=True)
class Dialect:
    """What it takes to make sense of a file at all."""

    labels: Annotated[Values, _option("--labels", "COLUMNS", "Tables: the columns that name the samples, or none.")] = (
        None
    )
    header: Annotated[Values, _option("--header", "LINE", "Text: the line of column names, from 1; 0 for none.")] = None
    delimiter: Annotated[Values, _option("--delimiter", "MARK", "Text: one character, tab or space.")] = None
    decimal: Annotated[Values, _option("--decimal", "MARK", "Text: the decimal point or comma.")] = None
    encoding: Annotated[Values, _option("--encoding", "NAME", "Text: a codec, such as cp1252.")] = None
    valid_range: Annotated[
        Values, _option("--valid-range", "ignore", "Keep the values that a valid_range attribute would hide.")
    ] = None
    fill_absent_chunks: Annotated[
        bool,
        Option(
            "--fill-absent-chunks",
            help="Zarr, HDF5: read chunks that were never stored as the fill value.",
            rich_help_panel=_PANEL,
        ),
    ] = False

    def settings(self, role: str) -> dict[str, Any]:
        """The parsed values that hold for one file: its own, or else those for all."""
        return {name: values[key] for name, values in self.given().items() for key in (None, role) if key in values}

    def given(self) -> dict[str, dict[str | None, Any]]:
        """For each option that takes a role, its parsed values by role; None stands for all files."""
        found: dict[str, dict[str | None, Any]] = {}
        for name in [field.name for field in fields(self) if field.name in _PARSERS]:
            for text in getattr(self, name) or []:
                head, mark, rest = text.partition("=")
                role, value = (head, rest) if mark and head in ROLES else (None, text)
                if role in found.setdefault(name, {}):
                    raise Refusal(
                        f"{flag(name)} is given twice for {role or 'all files'}. Give it once, or for each file as "
                        f"ROLE=VALUE, where ROLE is one of {', '.join(ROLES)}."
                    )
                found[name][role] = _parsed(name, value)
        return found


@dataclass(frozen=True)
class Choice:
    """Which part of each file to take."""

    samples: Annotated[
        Values, _option("--samples", "START:STOP", "Take these samples, as a Python slice: :500, 500:, ::2.")
    ] = None
    select: Annotated[
        Values, _option("--select", "AXIS=VALUE", "Pick by coordinate: level=500, lead=1:10, member=1,2. Repeatable.")
    ] = None
    sample_axis: Annotated[
        Values, _option("--sample-axis", "AXIS", "The axis that counts the samples, by number or name.")
    ] = None
    by_position: Annotated[
        list[Positional] | None,
        Option(
            "--by-position",
            metavar="samples|cells",
            help="Pair the samples, or the cells, in the order given, whatever their labels.",
            rich_help_panel=_PANEL,
        ),
    ] = None
    columns: Annotated[
        Values, _option("--columns", "COLUMNS", "Tables: names, numbers, ranges or wildcards, joined by commas.")
    ] = None
    rows_per_sample: Annotated[
        Values, _option("--rows-per-sample", "N", "Tables: fold this many consecutive rows into one sample.")
    ] = None


@dataclass(frozen=True)
class Forecast:
    """What a forecast's file may leave unsaid."""

    start_axis: Annotated[str | None, _forecast("--start-axis", "NAME", "The coordinate of the starts.")] = None
    lead_axis: Annotated[str | None, _forecast("--lead-axis", "NAME", "The coordinate of the leads.")] = None
    member_axis: Annotated[str | None, _forecast("--member-axis", "NAME", "The axis of an ensemble's members.")] = None
    lead_unit: Annotated[
        str | None, _forecast("--lead-unit", "UNIT", "The unit of the leads: hours, days, weeks, months or years.")
    ] = None
    lead_offset: Annotated[
        float | None, _forecast("--lead-offset", "N", "Add this to the leads: -1 if lead 1 is the time of the start.")
    ] = None
    spread: Annotated[
        bool, _forecast("--spread/--no-spread", "", "Whether the spread of the members is the scale of a new model.")
    ] = True


def parse_slice(text: str) -> slice:
    """`START:STOP[:STEP]` with any part left out. Raises `ValueError` for anything else."""
    parts = [int(part) if part.strip() else None for part in text.split(":")]
    if len(parts) not in (2, 3) or parts[2:] == [0]:
        raise ValueError(text)
    return slice(*parts)


def number_or_name(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text


_PARSERS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(FOR_TABLES, str),
    "samples": parse_slice,
    "sample_axis": number_or_name,
    "rows_per_sample": int,
    "header": int,
    "valid_range": str,
}


def _parsed(name: str, text: str) -> Any:
    try:
        return _PARSERS[name](text)
    except ValueError:
        needed = "a range such as 0:500, 500: or ::2" if name == "samples" else "a whole number"
        roles = f" Before an equals sign may stand {', '.join(ROLES)}." if "=" in text else ""
        raise Refusal(f"{flag(name)} needs {needed}, got {text!r}.{roles}") from None

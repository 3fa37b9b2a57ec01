"""The options that say how files are read, and reading the files of one command with them."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from enum import StrEnum
from functools import cache, partial
from typing import Annotated, Any

from typer import Option

from zonoform.cli.console import note, tell
from zonoform.cli.messages import Refusal, about_files, flag, reworded
from zonoform.cli.options import KEYWORDS

ROLES = tuple(KEYWORDS)
_PANEL = f"Reading files (ROLE=VALUE is for one: {', '.join(ROLES[:-1])} or {ROLES[-1]})"
_FOR_TABLES = ("columns", "rows_per_sample", "labels", "header", "delimiter", "decimal", "encoding")

Values = list[str] | None


class Positional(StrEnum):
    SAMPLES = "samples"
    CELLS = "cells"


def _option(flag: str, metavar: str, text: str) -> Any:
    return Option(flag, metavar=metavar, help=text, rich_help_panel=_PANEL)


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
class _Choice:
    samples: Annotated[
        Values, _option("--samples", "START:STOP", "Take these samples, as a Python slice: :500, 500:, ::2.")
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
class Reading(Dialect, _Choice):
    """A dialect, and which part of each file to take."""

    def read(self, specs: Mapping[str, str | None], model: Any = None) -> dict[str, Any]:
        """The lazy data of each role that has a file, ready for `model`, or to learn one from."""
        return self.paired(self.opened(specs, model), learning=model is None)

    def opened(self, specs: Mapping[str, str | None], model: Any) -> dict[str, Any]:
        """The chosen samples of each role that has a file, with all their labels."""
        from zonoform.io.files import read

        files = {role: spec for role, spec in specs.items() if spec is not None}
        notify = cache(lambda message: note(reworded(message, files=False)))
        opening = partial(read, fill_absent_chunks=self.fill_absent_chunks, notify=notify)
        arrays: dict[str, Any] = {}
        field = {dim for v in model.describe()["variables"] for dim in v["dims"] or ()} if model else set()
        with about_files():
            settings = self._for_each(files)
            _warn_of_copies(files, settings)
            for role, spec in files.items():
                taken = settings[role].pop("samples", None)
                array = opening(spec, **settings[role])
                if (axis := _other_sample_dim(array, role, field, arrays)) is not None:
                    if "sample_axis" in settings[role]:
                        raise Refusal(f"The samples of {spec} lie along {axis!r}. Give that as its --sample-axis.")
                    array = opening(spec, **settings[role], sample_axis=axis)
                if model is None and role == "truth":
                    field = set(array.dims) - {sample_dim(array)}
                arrays[role] = array if taken is None else _take(array, taken, role)
        return arrays

    def paired(self, arrays: Mapping[str, Any], *, learning: bool = False) -> dict[str, Any]:
        """`arrays` without the labels to ignore. A model that is `learning` keeps those of the truth's cells."""
        ignored, found = self.by_position or (), {}
        for role, given in arrays.items():
            array = given
            if Positional.SAMPLES in ignored and role != "prediction":
                array = array.drop_vars([name for name, c in array.coords.items() if sample_dim(given) in c.dims])
            if Positional.CELLS in ignored and not (learning and role in ("truth", "inputs")):
                array = _without_cell_labels(array)
            array.encoding = given.encoding
            found[role] = array
        return found

    def _for_each(self, files: Mapping[str, str]) -> dict[str, dict[str, Any]]:
        """The settings of each file. Those for all files pass over the ones that they cannot be meant for."""
        from zonoform.io.formats.spec import locate

        settings: dict[str, dict[str, Any]] = {role: self.settings(role) for role in files}
        for name, values in self.given().items():
            if absent := [role for role in values if role is not None and role not in files]:
                raise Refusal(f"{flag(name)} is given for {absent[0]}, and there is no such file here. Leave it out.")
            if name not in _FOR_TABLES:
                continue
            if arrays := [role for role in values if role is not None and not is_table(files[role])]:
                raise Refusal(f"{flag(name)} is for tables, and {files[arrays[0]]} holds arrays. Leave it out.")
            if None not in values:
                continue
            others = [role for role in files if role not in values]
            unfit = [r for r in others if not is_table(files[r]) or (name == "columns" and locate(files[r]).name)]
            if unfit == others:
                which = "that names no columns after a colon" if name == "columns" else "that it could apply to"
                raise Refusal(f"{flag(name)} is for tables, and there is none here {which}. Leave it out.")
            for role in unfit:
                del settings[role][name]
        return settings


def is_table(spec: str) -> bool:
    from zonoform.io.formats.detect import TABLES, format_of
    from zonoform.io.formats.spec import locate

    return format_of(locate(spec).paths[0]) in TABLES


def variables(data: Any) -> list[Any]:
    """The arrays of a `Dataset`, or a `DataArray` alone."""
    return list(data.data_vars.values()) if hasattr(data, "data_vars") else [data]


def sample_dim(data: Any) -> Any:
    return variables(data)[0].dims[0]


def sample_count(data: Any) -> int:
    return int(variables(data)[0].shape[0])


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
    **dict.fromkeys(_FOR_TABLES, str),
    "samples": parse_slice,
    "sample_axis": number_or_name,
    "rows_per_sample": int,
    "header": int,
}


def _parsed(name: str, text: str) -> Any:
    try:
        return _PARSERS[name](text)
    except ValueError:
        needed = "a range such as 0:500, 500: or ::2" if name == "samples" else "a whole number"
        roles = f" Before an equals sign may stand {', '.join(ROLES)}." if "=" in text else ""
        raise Refusal(f"{flag(name)} needs {needed}, got {text!r}.{roles}") from None


def _other_sample_dim(array: Any, role: str, field: set[str], earlier: Mapping[str, Any]) -> str | None:
    """The axis that counts the samples, where names show that it is not the first, as in `(lat, lon, time)`."""
    first, *others = (dim if not re.search(r"(^|_)dim_\d+$", dim) else None for dim in variables(array)[0].dims)
    if role == "inputs":
        found = {sample_dim(earlier["prediction"])} & set(others)
    else:
        found = set(others) - field if first in field else set()
    return found.pop() if len(found) == 1 else None


def _take(array: Any, taken: slice, role: str) -> Any:
    count = sample_count(array)
    chosen = range(count)[taken]
    # Python would cut a range short without a word.
    beyond = any(end is not None and abs(end) > count for end in (taken.start, taken.stop))
    if beyond or not chosen:
        fault = "reaches beyond" if beyond else "takes none of"
        raise Refusal(f"--samples {fault} the {count:,} samples of the {role}. Give a range within 0:{count}.")
    counted = " Messages count these from 0." if chosen != range(len(chosen)) else ""
    note(f"Taking {len(chosen):,} of the {count:,} samples of the {role}, from {chosen[0]} to {chosen[-1]}.{counted}")
    return array.isel({sample_dim(array): taken})


def _without_cell_labels(data: Any) -> Any:
    """`data` with made-up names for the axes of its field, and no coordinates or units. It stays lazy."""
    samples = sample_dim(data)
    bare = data.drop_vars([name for name, coordinate in data.coords.items() if coordinate.dims != (samples,)])

    def unnamed(array: Any, prefix: str) -> Any:
        array = array.rename({dim: f"{prefix}dim_{axis}" for axis, dim in enumerate(array.dims) if axis})
        array.attrs = {key: value for key, value in array.attrs.items() if key != "units"}
        return array

    if hasattr(bare, "data_vars"):
        return type(bare)({name: unnamed(array, f"{name}_") for name, array in bare.data_vars.items()})
    return unnamed(bare, "")


def _warn_of_copies(files: Mapping[str, str], settings: Mapping[str, Mapping[str, Any]]) -> None:
    for role in files if "truth" in files else ():
        same_file = os.path.abspath(files[role]) == os.path.abspath(files["truth"])
        if role != "truth" and same_file and settings[role] == settings["truth"]:
            tell("Warning", f"The truth and the {role} are the same data. Choose each as FILE:NAME.")

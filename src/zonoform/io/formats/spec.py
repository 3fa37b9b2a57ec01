"""`FILE:NAME`: which files are meant, and which arrays in them."""

import difflib
import glob
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from zonoform.errors import InputError
from zonoform.io.formats.names import by_value


@dataclass(frozen=True)
class Spec:
    """The files of a `FILE:NAME`, in natural order, the glob that found them if any, and the text after the colon."""

    paths: tuple[Path, ...]
    pattern: str | None
    name: str | None


def has_wildcard(text: str) -> bool:
    return any(mark in text for mark in "*?[")


def natural_order(names: Iterable[str]) -> list[str]:
    """Sorted by the numbers and dates in them, so that `run2` comes before `run10`."""
    return by_value(names)


def listing(names: Sequence[object], most: int = 12) -> str:
    """Names for a message, with the middle left out when there are many."""
    shown = [str(name) for name in names]
    return ", ".join(shown if len(shown) <= most else [*shown[: most - 2], "...", shown[-1]])


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing."""
    folded = {other.casefold(): other for other in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def splits(text: str) -> list[tuple[str, str | None]]:
    """Every way to read `text` as a file and a name, longest file first. A drive letter's colon is no separator."""
    start = 2 if re.match(r"[A-Za-z]:[\\/]", text) else 1
    colons = [i for i in range(start, len(text)) if text[i] == ":"]
    return [(text, None), *((text[:i], text[i + 1 :] or None) for i in reversed(colons))]


def locate(spec: str | os.PathLike[str]) -> Spec:
    """Find the files. What exists on disk decides where the path ends, so both sides may hold colons."""
    if not isinstance(spec, str | os.PathLike):
        raise InputError(f"A file name such as 'run.npz:truth' is needed, got {type(spec).__name__}.")
    text = os.path.expanduser(spec)
    if re.match(r"[A-Za-z][A-Za-z0-9+]+://", text):
        raise InputError(f"{text} is an address, and only local files are read. Download it, or mount its storage.")
    readings = splits(text)
    for file, name in readings:
        if os.path.exists(file):
            return Spec((Path(file),), None, name)
    for file, name in readings:
        if has_wildcard(file) and (found := glob.glob(pattern := _escape_folders(file), recursive=True)):
            return Spec(tuple(map(Path, natural_order(found))), pattern, name)
    path = Path(next((file for file, _ in reversed(readings) if Path(file).suffix), text))
    if has_wildcard(str(path)):
        raise InputError(f"No file matches {path}. Check the pattern and the working folder.")
    try:
        hint = suggestion(path.name, os.listdir(path.parent))
    except (OSError, ValueError):
        hint = ""
    raise InputError(f"There is no file {str(path) if text else repr(text)}.{hint or ' Check the path.'}")


def _escape_folders(pattern: str) -> str:
    # A folder that exists is meant literally, also when it is called "runs [old]".
    folder = next((parent for parent in Path(pattern).parents if os.path.isdir(parent)), Path())
    return str(Path(glob.escape(str(folder)), Path(pattern).relative_to(folder)))

"""Results on standard output, and everything else on standard error. Text from files is only ever text."""

import json
import math
import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import IO, TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.console import Console

# Control characters, which a terminal would obey, and those that turn the direction of writing.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_STYLES = {"Note": "dim", "Warning": "yellow", "Error": "bold red", "Stopped": "bold red"}
_NO_WRAPPING = 10_000


def console(stream: IO[str]) -> "Console":
    """A console that reads no markup, and wraps only for a terminal."""
    from rich.console import Console

    width = None if stream.isatty() else _NO_WRAPPING
    return Console(file=stream, markup=False, emoji=False, highlight=False, width=width)


def printable(text: object) -> str:
    """`text` with escapes for the characters that could move the cursor or forge a line."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def tell(kind: str, message: str) -> None:
    """A note, a warning or an error on standard error. Nobody listening there is no reason to stop."""
    from rich.text import Text

    line = _rendered(Text.assemble((f"{kind}:", _STYLES[kind]), " ", printable(message)), sys.stderr, soft_wrap=True)
    try:
        sys.stderr.write(line)
        sys.stderr.flush()
    except OSError:
        silence(sys.stderr)


def note(message: str) -> None:
    tell("Note", message)


def silence(stream: IO[str]) -> None:
    """Send what is left for a broken stream nowhere, or Python would complain of it as it exits."""
    with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def say(text: str = "") -> None:
    """A line of the result."""
    print(printable(text))


def show_facts(facts: Iterable[tuple[str, object]]) -> None:
    """Named facts, one a line."""
    from rich.table import Column, Table

    table = Table.grid(Column(style="bold", overflow="fold"), Column(overflow="fold"), padding=(0, 2))
    for name, fact in facts:
        table.add_row(printable(name), printable(fact))
    _show(table)


def show_table(heads: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> None:
    """A table whose first `text_columns` are set to the left, and the others, numbers, to the right."""
    from rich.table import Column, Table

    columns = [Column(h, justify="left" if i < text_columns else "right", overflow="fold") for i, h in enumerate(heads)]
    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*map(printable, row))
    _show(table)


def show_json(result: object) -> None:
    """`result` as strict JSON: what is not finite becomes null."""
    print(json.dumps(_plain(result), indent=2, allow_nan=False))


def percent(share: float) -> str:
    """A measured share, with as many digits as keep it apart from 100%."""
    digits = 1 if share >= 1 else next((n for n in range(1, 14) if round(100 * share, n) < 100), 14)
    return f"{share:.{digits}%}"


def figure(value: float | None) -> str:
    """Four digits, or a dash for a measure that does not apply."""
    return "-" if value is None or math.isnan(value) else f"{value:.4g}"


def covered_part(cell_fraction: float | None, missing: str) -> str:
    """What a coverage is of."""
    if cell_fraction is not None:
        unobserved = " (an unobserved cell counts as inside)" * (missing == "skip")
        return f"{100 * cell_fraction:.6g}% of the cells{unobserved}, not the whole field"
    return "all observed cells" if missing == "skip" else "the whole field"


def _show(table: Any) -> None:
    print("\n".join(line.rstrip() for line in _rendered(table, sys.stdout).splitlines()))


def _rendered(item: Any, stream: IO[str], soft_wrap: bool = False) -> str:
    # Rich would end the process on a closed pipe, so it only renders.
    with (target := console(stream)).capture() as capture:
        target.print(item, soft_wrap=soft_wrap)
    return capture.get()


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

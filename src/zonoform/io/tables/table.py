"""A table after parsing, whatever its format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from zonoform._types import Array


@dataclass(frozen=True)
class Column:
    """One column.

    Attributes:
        values: The numbers `(rows, ...)`, NaN where missing. None if the column holds anything else.
        labels: Gives the cells as labels `(rows,)`: numbers, dates or text.
        problem: Why `values` is None, as a whole message.
        is_label: It holds text or dates throughout, or the file marks it as its index.
        clock: Gives the local times, if the labels are dates with a time zone, and else None.
    """

    values: Array | None
    labels: Callable[[], Array]
    problem: str | None = None
    is_label: bool = False
    units: str | None = None
    clock: Callable[[], Array | None] = lambda: None


@dataclass(frozen=True)
class Table:
    """Columns of one length, with their names if the file has a header, and any `index` that is no column."""

    path: Path
    rows: int
    columns: Sequence[Column]
    names: Sequence[str] | None
    index: Array | None = None

    def name(self, place: int) -> str:
        return (self.names[place] if self.names else "") or str(place)

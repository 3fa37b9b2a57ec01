"""The settings for reading a table, checked once."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass

from zonoform.checks import is_whole
from zonoform.errors import InputError

#: Stands for any run of spaces and tabs.
SPACES = " "
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}

Choice = Sequence[str | int] | str | None


@dataclass(frozen=True)
class TableOptions:
    """The table arguments of `zonoform.io.files.read`. None means "find out"."""

    columns: Choice = None
    rows_per_sample: int | None = None
    labels: Choice = None
    header: bool | int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if (rows := self.rows_per_sample) is not None and not is_whole(rows, 1):
            raise InputError(f"rows_per_sample must be a whole number from 1 up, such as 24, got {rows!r}.")
        if not isinstance(self.header, bool | None) and not is_whole(self.header, 0):
            raise InputError(f"header must be the line with the column names, or 0 for none, got {self.header!r}.")
        mark = self.separator
        if mark is not None and (not isinstance(mark, str) or len(mark) != 1 or mark.isalnum() or mark in '"\r\n'):
            raise InputError(f"delimiter must be one mark such as ';', or 'tab' or 'space', got {self.delimiter!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', got {self.decimal!r}.")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError):
                raise InputError(f"encoding {self.encoding!r} is unknown. Give one like 'utf-8' or 'cp1252'.") from None

    @property
    def separator(self) -> str | None:
        return _DELIMITER_NAMES.get(str(self.delimiter), self.delimiter)

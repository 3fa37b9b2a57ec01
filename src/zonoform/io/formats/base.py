"""What every array format offers: named arrays, described without reading them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from zonoform._types import Array
from zonoform.errors import InputError
from zonoform.io.formats.decoding import Decoding, value_type

Notify = Callable[[str], None]
Box = tuple[slice, ...]
#: Opens the file and gives an object that returns stored numbers for `[box]`. Picklable, and holds nothing open.
Opener = Callable[[], AbstractContextManager[Any]]


@dataclass(frozen=True)
class StoredArray:
    """One array as its file holds it.

    Attributes:
        dims: Names of the axes, in formats that have them.
        chunks: Shape of the pieces that are read whole, or None for one contiguous run in `order`.
        whole: The format cannot read a part, so the array is loaded at once.
        values: The stored numbers, if listing the file had to load them anyway.
        verify: Raises if the data are incomplete. Run only for arrays that are used, as it may take a pass.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    open: Opener
    dims: tuple[str, ...] | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    chunks: tuple[int, ...] | None = None
    order: str = "C"
    whole: bool = False
    values: Array | None = None
    verify: Callable[[], None] | None = None

    @property
    def numeric(self) -> bool:
        return value_type(self.dtype) is not None

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @cached_property
    def decoding(self) -> Decoding:
        return Decoding.of(self.dtype, self.attrs)


class Reader(ABC):
    """An open file of one format. Names inside groups are joined by `/`."""

    def __init__(self, path: Path, notify: Notify, fill_absent: bool) -> None:
        self.path, self.notify, self.fill_absent = path, notify, fill_absent
        # Lazy reads may come from another working folder, or from a Dask worker.
        self.location = path.absolute()
        self.resources = ExitStack()

    @abstractmethod
    def names(self) -> list[str]:
        """Every array in the file."""

    @abstractmethod
    def find(self, name: str) -> StoredArray | None:
        """The array of that name, if there is one."""

    def fetch(self, stored: StoredArray) -> Array:
        """All the stored numbers or text of a small array."""
        with stored.open() as source:
            return np.asarray(source[...])

    def title(self, name: str) -> str:
        return f"{self.path}:{name}" if name else str(self.path)

    def accept_absent(self, name: str, absent: int, total: int, fill: Array) -> None:
        """Decide about chunks that were never stored, which the libraries read as the decoded value `fill`."""
        if absent <= 0:
            return
        found = f"{self.title(name)} lacks {absent:,} of its {total:,} chunks"
        if fill.dtype.kind in "fc" and np.isnan(fill):
            self.notify(f"{found}. Their cells are read as missing.")
        elif not self.fill_absent:
            raise InputError(
                f"{found}, which would read as {fill}. Either it was not written or copied to the end, or its writer "
                f"left out chunks that hold only {fill}.",
                "If they do, pass fill_absent_chunks=True.",
                shell="If they do, pass --fill-absent-chunks.",
            )


class Loaded(Reader):
    """A format whose library loads arrays whole."""

    @abstractmethod
    def load(self, name: str | None) -> Mapping[str, Array]:
        """The arrays of the file: all of them for None, else at least the one of that name if it exists."""

    @cached_property
    def _seen(self) -> dict[str, Array]:
        return {}

    def names(self) -> list[str]:
        everything = self.load(None)
        self._seen.update(everything)
        return list(everything)

    def find(self, name: str) -> StoredArray | None:
        if name not in self._seen:
            self._seen.update(self.load(name))
        if (values := self._seen.get(name)) is None:
            return None
        opener = _Reload(type(self), self.location, name)
        return StoredArray(name, values.shape, values.dtype, opener, whole=True, values=values)


@dataclass(frozen=True)
class _Reload:
    reader: type[Loaded]
    path: Path
    name: str

    @contextmanager
    def __call__(self) -> Iterator[Array]:
        yield self.reader(self.path, ignore, False).load(self.name)[self.name]


def ignore(message: str) -> None:
    """The `notify` of a caller who gave none."""


def plain_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Attributes that are text or numbers, with bytes decoded and one-element arrays unwrapped."""
    plain = {}
    for key in attrs:
        try:
            value = attrs[key]
        except (OSError, TypeError):
            continue  # HDF5 has types that NumPy lacks.
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.ravel()[0]
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        numbers = isinstance(value, list) and all(isinstance(item, int | float) for item in value)
        if numbers or isinstance(value, str | int | float | np.number) or _is_numeric(value):
            plain[key] = value
    return plain


def _is_numeric(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iufc"

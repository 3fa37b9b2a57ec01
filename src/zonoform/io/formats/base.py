"""What every array format offers: named arrays, described without reading them."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from zonoform._types import Array
from zonoform.errors import InputError
from zonoform.fields.decoding import Decoding, value_type
from zonoform.fields.gaps import Gap
from zonoform.io.formats.policy import Policy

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
        limited: Values outside the valid range are missing.
        coordinates: Its coordinates by name, in a format where each array has its own.
        problem: Why it cannot be read, with the remedy. The file's other arrays do not suffer from it.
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
    limited: bool = True
    coordinates: Mapping[str, "StoredArray"] = field(default_factory=dict)
    problem: str | None = None

    @classmethod
    def unreadable(cls, name: str, problem: str) -> "StoredArray":
        return cls(name, (), np.dtype("V1"), nullcontext, problem=problem)

    @property
    def numeric(self) -> bool:
        return value_type(self.dtype) is not None

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @cached_property
    def decoding(self) -> Decoding:
        decoding = Decoding.of(self.dtype, self.attrs)
        return decoding if self.limited else decoding.without_limits()


class Reader(ABC):
    """An open file of one format. Names inside groups are joined by `/`."""

    def __init__(self, path: Path, notify: Notify, policy: Policy) -> None:
        self.path, self.notify, self.policy = path, notify, policy
        self.limited = policy.valid_range != "ignore"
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

    def alert(self, message: str) -> None:
        """Say what must not go unsaid: as a warning, if the caller takes no messages."""
        if self.notify is ignore:
            warnings.warn(message, stacklevel=2)
        else:
            self.notify(message)

    def accept_gaps(self, name: str, gaps: Iterable[Gap], attrs: Mapping[str, Any]) -> None:
        """Decide about the parts of an array that were never stored, which the libraries read as a fill value."""
        for gap in gaps:
            found = f"{self.title(name)} {gap.finding}"
            if gap.fill is None:
                raise InputError(f"{found}. Put its sources where it expects them.")
            decoding = Decoding.of(gap.fill.dtype, attrs)
            fill = (decoding if self.limited else decoding.without_limits())(gap.fill)
            if fill.dtype.kind in "fc" and np.isnan(fill).all():
                self.alert(f"{found}. Those cells are read as missing.")
            elif self.policy.fill_absent:
                self.notify(f"{found}. Those cells are read as {fill}.")
            else:
                raise InputError(
                    f"{found}, which would read as {fill}. Either it was not written or copied to the end, or its "
                    f"writer left out parts that hold only {fill}.",
                    "If they do, pass fill_absent_chunks=True.",
                    shell="If they do, pass --fill-absent-chunks.",
                )


class Loaded(Reader):
    """A format whose library loads arrays whole."""

    @abstractmethod
    def load(self, name: str | None) -> Mapping[str, Array | str]:
        """The arrays of the file: all of them for None, else at least the one of that name if it exists.

        An array that cannot be read is given as the message that says why.
        """

    @cached_property
    def _seen(self) -> dict[str, Array | str]:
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
        if isinstance(values, str):
            return StoredArray.unreadable(name, values)
        opener = _Reload(type(self), self.location, name)
        return StoredArray(name, values.shape, values.dtype, opener, whole=True, values=values)


@dataclass(frozen=True)
class _Reload:
    reader: type[Loaded]
    path: Path
    name: str

    @contextmanager
    def __call__(self) -> Iterator[Array]:
        if isinstance(values := self.reader(self.path, ignore, Policy()).load(self.name)[self.name], str):
            raise InputError(values)
        yield values


def ignore(message: str) -> None:
    """The `notify` of a caller who gave none."""

"""MATLAB files: up to v7 through SciPy, and v7.3, which is HDF5 with every axis reversed."""

import io
import itertools
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from zonoform._types import Array
from zonoform.errors import InputError, TooLargeError
from zonoform.io.formats.base import Box, Loaded, StoredArray
from zonoform.io.formats.hdf5 import Hdf5, open_dataset
from zonoform.io.formats.limits import GREATEST_COMPRESSION, check_claim, check_memory, damaged, reading

_NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_FLOATS = {"double": np.float64, "single": np.float32}
_HEADER_BYTES = 128
# Enough of a variable, compressed or not, to hold its name, class and shape.
_DESCRIBING_BYTES = 2**16


class Matlab5(Loaded):
    def load(self, name: str | None) -> dict[str, Array | str]:
        size = self.path.stat().st_size
        arrays: dict[str, Array | str] = {}
        for variable, shape, kind in self._variables(size):
            if variable.startswith("__") or (name is not None and name.partition("/")[0] != variable):
                continue
            if kind not in _NUMERIC and kind not in ("struct", "cell"):
                arrays[variable] = np.broadcast_to(np.zeros((), "U1" if kind == "char" else "V1"), shape)
                continue
            try:
                with reading(self.title(variable)):
                    arrays.update(_members(variable, self._load(variable, shape, kind, size)))
            except InputError as error:
                if name is not None or isinstance(error, TooLargeError):
                    raise
                arrays[variable] = str(error)
        return arrays

    def _load(self, variable: str, shape: tuple[int, ...], kind: str, size: int) -> Any:
        from scipy.io import loadmat

        check_claim(self.title(variable), shape, 1, size)
        check_memory(self.title(variable), 8 * int(np.prod(shape, dtype=float)), "Save it with -v7.3")
        value = loadmat(self.location, appendmat=False, variable_names=[variable])[variable]
        # MATLAB stores whole doubles as small integers. SciPy's mat_dtype undoes that, but drops imaginary parts.
        return value.astype(_FLOATS[kind]) if kind in _FLOATS and value.dtype.kind in "iu" else value

    def _variables(self, size: int) -> list[tuple[str, tuple[int, ...], str]]:
        """The name, shape and class of each variable that SciPy can read."""
        from scipy.io import whosmat

        with open(self.path, "rb") as file:
            head, starts = file.read(_HEADER_BYTES), [_HEADER_BYTES]
            if 0 in head[:4]:
                return list(whosmat(file))  # Version 4 has neither this header nor tags.
            while starts[-1] + 8 <= size:
                file.seek(starts[-1] + 4)
                starts.append(starts[-1] + 8 + struct.unpack("<I" if head[126:] == b"IM" else ">I", file.read(4))[0])
            # SciPy stops quietly at the end of a file that was cut, so the later variables would just seem absent.
            if starts[-1] != size:
                raise damaged(self.path, f"its variables take {starts[-1]:,} bytes, and it holds {size:,}")
            variables = []
            for start, stop in itertools.pairwise(starts):
                file.seek(start)
                # They are listed one by one, since SciPy fails on an object, such as a string or a table.
                try:
                    variables += whosmat(io.BytesIO(head + file.read(min(stop - start, _DESCRIBING_BYTES))))
                except TypeError as error:
                    if "NoneType" not in str(error):
                        raise
        if (objects := len(starts) - 1 - len(variables)) and all(name.startswith("__") for name, _, _ in variables):
            raise InputError(
                f"{self.path} holds only MATLAB objects, such as tables or strings. Save plain arrays of numbers."
            )
        if objects:
            self.notify(f"{self.path} also holds MATLAB objects, such as tables or strings, which are not read.")
        return variables


def _members(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names:
        for key in value.dtype.names:
            yield from _members(f"{name}/{key}", value[key].flat[0] if value.size == 1 else value[key])
    elif value.dtype.hasobject:
        # Cells, and the elements of a struct array, count from 1 as in MATLAB.
        for number, element in enumerate(value.ravel(order="F"), 1):
            yield from _members(f"{name}/{number}", element)
    else:
        yield name, value


class _Reversed:
    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset

    def __getitem__(self, box: Box) -> Array:
        return np.asarray(self.dataset[box[::-1]]).T


@contextmanager
def _open_reversed(path: Path, name: str) -> Iterator[_Reversed]:
    with open_dataset(path, name) as dataset:
        yield _Reversed(dataset)


class Matlab73(Hdf5):
    def names(self) -> list[str]:
        names = []
        for name in super().names():
            cells = self._cells(name)
            names += [name] if cells is None else [f"{name}/{number + 1}" for number in range(cells.size)]
        return names

    def _cells(self, name: str) -> Any:
        """The dataset of references that stands for a cell array, if `name` is one."""
        dataset = self.file.get(name) if name else None
        if not isinstance(dataset, h5py.Dataset) or h5py.check_ref_dtype(dataset.dtype) is None:
            return None
        check_claim(self.title(name), dataset.shape, GREATEST_COMPRESSION, self.path.stat().st_size)
        return dataset

    def find(self, name: str) -> StoredArray | None:
        inner, (parent, _, number) = name, name.rpartition("/")
        if number.isdecimal() and (cells := self._cells(parent)) is not None:
            if not 1 <= int(number) <= cells.size:
                return None
            inner = self._referenced[self.file[cells[np.unravel_index(int(number) - 1, cells.shape)]].id]
        if self._cells(inner) is not None or (stored := super().find(inner)) is None:
            return None
        if stored.problem:
            return stored
        # Text, objects, empty arrays and the parts of a sparse matrix are all stored as integers.
        kind = stored.attrs.get("MATLAB_class", "double")
        numeric = kind in _NUMERIC and "MATLAB_sparse" not in self.file[inner].parent.attrs
        return replace(
            stored,
            name=name,
            shape=(0, 0) if stored.attrs.get("MATLAB_empty") else stored.shape[::-1],
            dtype=stored.dtype if numeric else np.dtype("U1" if kind == "char" else "V1"),
            open=partial(_open_reversed, self.location, inner),
            dims=None,
            attrs={},
            chunks=stored.chunks and stored.chunks[::-1],
            order="F",
        )

    @cached_property
    def _referenced(self) -> dict[Any, str]:
        # HDF5 would search the whole file for the name of each referenced object.
        return {item.id: f"#refs#/{key}" for key, item in self.file["#refs#"].items()}

"""NumPy's .npy and .npz. NumPy parses the headers; the numbers are read in place, without a memory mapping."""

import math
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from zonoform._types import Array
from zonoform.errors import InputError
from zonoform.io.formats.base import Box, Reader, StoredArray
from zonoform.io.formats.limits import damaged

_BUFFER = 2**23
_WORTH_A_SEEK = 2**15


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]
    length: int

    @classmethod
    def parse(cls, file: IO[bytes], size: int, title: str) -> "_Header":
        old = np.lib.format.read_magic(file) == (1, 0)
        shape, fortran, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
            file
        )
        needed, held = math.prod(shape) * dtype.itemsize, size - file.tell()
        if not dtype.hasobject and (needed != held or min(shape, default=0) < 0):
            if held > needed > 0 and _is_followed(file, needed):
                raise InputError(f"{title} holds several arrays, one after the other. Save them as one, or as .npz.")
            raise damaged(title, f"the shape {shape} of {dtype} takes {needed:,} bytes, and it holds {held:,}")
        return cls(shape, fortran, dtype, file.tell())

    def stored(self, name: str, opener: Any, **more: Any) -> StoredArray:
        return StoredArray(name, self.shape, self.dtype, opener, order="F" if self.fortran else "C", **more)


def _is_followed(file: IO[bytes], nbytes: int) -> bool:
    file.seek(nbytes, 1)
    return file.read(6) == np.lib.format.MAGIC_PREFIX


class _Run:
    """Boxes of an array that lies in one run of a file's bytes."""

    def __init__(self, file: Any, header: _Header, start: int) -> None:
        self.file, self.header, self.start = file, header, start

    def __getitem__(self, box: Box) -> Array:
        step = -1 if self.header.fortran else 1
        shape, box, dtype = self.header.shape[::step], box[::step], self.header.dtype
        strides = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]
        out = np.empty([part.stop - part.start for part in box], dtype)
        self._fill(out, self.start + sum(part.start * s for part, s in zip(box, strides, strict=True)), strides)
        return out.T if self.header.fortran else out

    def _fill(self, out: Array, start: int, strides: list[int]) -> None:
        spans = [(length - 1) * stride for length, stride in zip(out.shape, strides, strict=True)]
        span = sum(spans) + out.itemsize
        if span == out.nbytes:
            self.file.seek(start)
            if self.file.readinto(out.reshape(-1).view(np.uint8)) != span:
                raise EOFError("it has become shorter since it was opened")
        elif len(out) == 1 or strides[0] > min(_BUFFER // 2, span - spans[0] + _WORTH_A_SEEK):
            for i in range(len(out)):
                self._fill(out[i, ...], start + i * strides[0], strides[1:])
        elif span > _BUFFER:
            rows = _BUFFER // strides[0]
            for i in range(0, len(out), rows):
                self._fill(out[i : i + rows], start + i * strides[0], strides)
        else:
            buffer = np.empty(span, np.uint8)
            self._fill(buffer, start, [1])
            out[...] = np.ndarray(out.shape, out.dtype, buffer, strides=strides)


@contextmanager
def _open_run(path: Path, header: _Header, start: int) -> Iterator[_Run]:
    with open(path, "rb") as file:
        yield _Run(file, header, start + header.length)


@contextmanager
def _open_compressed(path: Path, member: str) -> Iterator[Array]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        yield np.lib.format.read_array(file, allow_pickle=False)


def verify_checksum(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
    """Read a member to its end, where `zipfile` compares the checksum."""
    with archive.open(member) as file:
        while file.read(_BUFFER):
            pass


class Npy(Reader):
    def names(self) -> list[str]:
        return [""]

    def find(self, name: str) -> StoredArray | None:
        if name:
            return None
        with open(self.path, "rb") as file:
            header = _Header.parse(file, self.path.stat().st_size, str(self.path))
        return header.stored(name, partial(_open_run, self.location, header, 0))


class Npz(Reader):
    @cached_property
    def _archive(self) -> zipfile.ZipFile:
        return self.resources.enter_context(zipfile.ZipFile(self.path))

    def names(self) -> list[str]:
        return [name.removesuffix(".npy") for name in self._archive.namelist() if name.endswith(".npy")]

    def find(self, name: str) -> StoredArray | None:
        try:
            member = self._archive.getinfo(f"{name}.npy")
        except KeyError:
            return None
        with self._archive.open(member) as file:
            header = _Header.parse(file, member.file_size, self.title(name))
        if member.compress_type != zipfile.ZIP_STORED:
            return header.stored(name, partial(_open_compressed, self.location, member.filename), whole=True)
        with open(self.path, "rb") as raw:
            # A member's own header is 30 bytes and ends with the lengths of two fields that follow it.
            raw.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4)))
        if start + member.file_size > self.path.stat().st_size:
            raise damaged(self.title(name), f"it claims the shape {header.shape}, more than the file holds")
        opener = partial(_open_run, self.location, header, start)
        return header.stored(name, opener, verify=partial(verify_checksum, self._archive, member))

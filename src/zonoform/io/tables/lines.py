"""From the bytes of a text file to its lines."""

import bz2
import codecs
import gzip
import lzma
import re
from pathlib import Path
from typing import Any

from zonoform.errors import InputError, TooLargeError
from zonoform.io.formats.base import Notify
from zonoform.io.formats.limits import damaged, spare_memory
from zonoform.memory import in_bytes

LARGEST_TEXT = 2**30
_MEMORY_PER_BYTE = 16
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_text(path: Path, encoding: str | None, notify: Notify) -> str:
    """The text, unpacked and decoded, with every line end as a line feed."""
    text = _decode(path, _read_bytes(path), encoding, notify)
    # Files that were joined bring their byte-order marks along, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{path} has zero bytes in line {line}, so it is damaged or not text.",
            "Check its extension, or give encoding=.",
        )
    return text


def _read_bytes(path: Path) -> bytes:
    limit = min(LARGEST_TEXT, spare_memory() // _MEMORY_PER_BYTE)
    with open(path, "rb") as file:
        start = file.read(8)
    unpack = next((opener for magic, opener in _UNPACKERS.items() if start.startswith(magic)), None)
    unpack = unpack or (bz2.open if path.suffix.lower() == ".bz2" else open)
    parts, size = [], 0
    with unpack(path, "rb") as file:
        while max(size, path.stat().st_size) <= limit and (part := file.read(2**24)):
            parts.append(part)
            size += len(part)
    if max(size, path.stat().st_size) > limit:
        raise TooLargeError(
            f"{path} holds more than {in_bytes(limit)} of text, the most that can be read here. "
            "Save it as Parquet, .npy, HDF5, NetCDF or Zarr."
        )
    return b"".join(parts)


def _decode(path: Path, data: bytes, encoding: str | None, notify: Notify) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, whatever its name. Save the sheet as CSV.")
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(data[:2000])
    try:
        return data.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if known and known != encoding:
            raise damaged(path, f"line {line} is not the {known.upper()} that the file begins with") from None
        if known:
            raise InputError(
                f"{path} is not {known}: line {line} has the byte {data[error.start]:#04x}.", "Give another encoding=."
            ) from None
        # Digits and separators are the same in every code page, so only names depend on this choice.
        notify(f"{path} is not UTF-8 (line {line}), and was read as Windows-1252. If names look wrong, give encoding=.")
        text = data.decode(errors="surrogateescape")
        stray, beyond_ascii = (len(re.findall(kind, text)) for kind in ("[\udc80-\udcff]", r"[^\0-\x7f]"))
        # Mostly UTF-8, with a few bytes pasted in from elsewhere, or a code page throughout.
        if 2 * stray > beyond_ascii:
            return _western(data)
        return re.sub("[\udc80-\udcff]", lambda byte: _western(byte[0].encode(errors="surrogateescape")), text)


def _western(data: bytes) -> str:
    return data.decode("cp1252", errors="backslashreplace")


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None

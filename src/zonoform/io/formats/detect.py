"""Which format a file has: its content decides, and its extension only where the content cannot."""

import bz2
import gzip
import importlib
import lzma
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from zonoform.errors import InputError
from zonoform.io.atomic import ZARR_MARKERS, is_zarr_store
from zonoform.io.formats.base import Notify, Reader
from zonoform.io.formats.limits import damaged, reading
from zonoform.io.formats.policy import Policy
from zonoform.io.formats.spec import listing

TABLES = ("text", "parquet")
_HEAD = 4096
#: Array formats are named `module.Reader`, and imported only when a file needs them.
_EXTENSIONS = {
    "npy.Npy": ".npy",
    "npy.Npz": ".npz",
    "hdf5.Hdf5": ".h5 .hdf5 .hdf .he5",
    "netcdf.NetCdf": ".nc .nc3 .nc4 .cdf .netcdf",
    "grib.Grib": ".grib .grb .grib1 .grib2 .grb2",
    "matlab.Matlab5": ".mat",
    "tensors.Torch": ".pt .pth .ckpt",
    "tensors.Safetensors": ".safetensors",
    "text": ".csv .tsv .tab .txt .dat .data .asc .out",
    "parquet": ".parquet .pq",
}
_BY_EXTENSION = {extension: kind for kind, extensions in _EXTENSIONS.items() for extension in extensions.split()}
#: Patterns for the first bytes.
_READ = {
    rb"\x93NUMPY": "npy.Npy",
    rb"CDF[\x01\x02\x05]": "netcdf.NetCdf",
    # The version and the byte order follow 124 bytes of free text.
    rb"[^\0]{4}.{120}(\0\x02IM|\x02\0MI)|MATLAB 7\.3 MAT": "matlab.Matlab73",
    rb"[^\0]{4}.{120}(\0\x01IM|\x01\0MI)|MATLAB 5\.0 MAT": "matlab.Matlab5",
    rb"PAR1\x15": "parquet",
    rb'.{4}\0{4}\{\s*"': "tensors.Safetensors",
    rb"\x80.{0,16}l\xfc\x9cF\xf9 j\xa8P\x19": "tensors.Torch",
    # A bulletin's heading may come before the first message.
    rb"(?!PK).{0,200}GRIB.{3}[\x01\x02]": "grib.Grib",
}
_CONVERT = "Convert it to NetCDF"
_PICKLE = "a pickle, and nothing is unpickled. Save the arrays as .npz"
_WORKBOOK = "a workbook. Save the sheet as CSV"
_OCTAVE = "in Octave's own format. Save it there with -v7"
_ARCHIVE = "an archive. Unpack it first"
_NOT_READ = {
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Run: git lfs pull",
    rb"/annex/objects/": "a git-annex pointer, not the data. Run: git annex get",
    rb"(?i)\s*<(!doctype html|html)": "a web page, not the data. Check the download that saved it",
    rb"\x0e\x03\x13\x01": "HDF4, which is not read. Convert it to HDF5, as with h4toh5",
    rb"\xcd\xf3\0\x01|\xcd\xf2\x60\x02": f"NASA's CDF, which is not read. {_CONVERT}",
    rb"BUFR.{3}[\x02-\x04]": f"BUFR, which is not read. {_CONVERT} or CSV",
    rb"II[*+]\0|MM\0[*+]": f"TIFF, which is not read. {_CONVERT}, as with gdal_translate",
    rb"SIMPLE  = ": f"FITS, which is not read. {_CONVERT}",
    rb"\x89PNG|\xff\xd8\xff|%PDF-": "a picture or a document. Give the data that it was drawn from",
    rb"ARROW1\0|FEA1\0": "an Arrow or Feather file, which is not read. Save it as Parquet",
    rb"PARE.*\0": "encrypted Parquet, which is not read. Save it without encryption",
    rb"SQLite format 3\0": "an SQLite database. Export the table as CSV",
    rb"RD[ABX][23]\n|X\n\0\0\0[\x02\x03]": f"R data, which is not read. {_CONVERT} or CSV",
    rb"Octave-1-": _OCTAVE,
    rb"\xd0\xcf\x11\xe0": _WORKBOOK,
    rb"\x80[\x02-\x05]": _PICKLE,
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|\x04\x22\x4d\x18|\x1f\x9d|.{257}ustar[\0 ][0 ]": _ARCHIVE,
}
_ADVICE = {".pkl .pickle .joblib": _PICKLE, ".xlsx .xls .ods": _WORKBOOK, ".zip .tar .tgz .7z .gz .bz2 .xz": _ARCHIVE}
_UNPACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_KNOWN = ".npy, .npz, .h5, .nc, .grib, .zarr, .mat, .pt, .safetensors, .csv, .tsv, .txt or .parquet"


def format_of(path: Path) -> str:
    """One of `TABLES`, or the reader's name for `opened`."""
    with reading(path):
        if path.is_dir():
            return _folder_format(path)
        if not path.is_file() and os.path.exists(path):
            raise InputError(f"{path} is a pipe or a device, which can be read only once. Save it to a file first.")
        with open(path, "rb") as file:
            if not (start := file.read(_HEAD)):
                raise damaged(path, "it is empty")
            found = _first_match(_READ, start)
            if found != "matlab.Matlab73" and (start.startswith(_HDF5) or (not found and _has_user_block(file))):
                # NetCDF 4 is HDF5, and its reader leaves to h5py a file that is no more than that.
                return "netcdf.NetCdf"
        if found:
            return str(found)
        if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _zip_format(path) if zipfile.is_zipfile(path) else _cut_zip_format(path)
        if unpack := _first_match(_UNPACKERS, start):
            return _packed_format(path, unpack)
    if what := _first_match(_NOT_READ, start):
        raise InputError(f"{path} is {what}.")
    return _unmarked_format(path, start)


def _first_match(patterns: dict[bytes, Any], start: bytes) -> Any:
    return next((value for pattern, value in patterns.items() if re.match(pattern, start, re.DOTALL)), None)


def _folder_format(path: Path) -> str:
    if is_zarr_store(path):
        return "zarr.Zarr"
    if _BY_EXTENSION.get(path.suffix.lower()) == "parquet":
        return "parquet"
    example = str(path / f"*{next((file.suffix for file in sorted(path.iterdir()) if file.suffix), '.npy')}")
    raise InputError(f"{path} is a folder and not a Zarr store. For one sample a file, give {example!r}.")


def _has_user_block(file: IO[bytes]) -> bool:
    """Whether HDF5 begins after a block of other content, which is 512 bytes times a power of two long."""
    for power in range(9, os.fstat(file.fileno()).st_size.bit_length()):
        file.seek(2**power)
        if file.read(len(_HDF5)) == _HDF5:
            return True
    return False


def _zip_format(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if any(member.flag_bits & 1 for member in archive.infolist()):
            raise InputError(f"{path} is an archive with a password. Unpack it first.")
    if any(name.rpartition("/")[2] in ZARR_MARKERS for name in names):
        return "zarr.Zarr"
    if any(name.endswith("/data.pkl") for name in names):
        return "tensors.Torch"
    if "model.json" in names:
        raise InputError(f"{path} is a saved model, where data are needed. Check the order of the arguments.")
    if not names or any(name.endswith(".npy") for name in names):
        return "npy.Npz"
    if "xl/workbook.xml" in names or "content.xml" in names:
        raise InputError(f"{path} is {_WORKBOOK}.")
    raise InputError(f"{path} is a zip archive of {listing(names, most=4)}. Unpack it first.")


def _cut_zip_format(path: Path) -> str:
    """The list of members ends an archive. Without it, the name is all that tells what the file was."""
    if path.suffix.lower() in (".xlsx", ".ods"):
        raise InputError(f"{path} is {_WORKBOOK}.")
    if _BY_EXTENSION.get(path.suffix.lower()) == "tensors.Torch":
        return "tensors.Torch"
    raise damaged(path, "it is a zip archive without its end")


def _packed_format(path: Path, unpack: Any) -> str:
    with unpack(path, "rb") as file:
        start = file.read(_HEAD)
    is_binary = start.startswith((_HDF5, b"PK\x03\x04")) or _first_match(_READ | _NOT_READ, start)
    named = {_BY_EXTENSION.get(suffix.lower()) for suffix in path.suffixes[-2:]}
    if not is_binary and ("text" in named or _is_table(start)):
        return "text"
    raise InputError(f"{path} is {_ARCHIVE}.")


def _is_table(start: bytes) -> bool:
    """Whether these bytes are text whose last whole lines are rows with numbers."""
    lines = start.splitlines()[: -1 if len(start) == _HEAD else None][-2:] or [start]
    is_text = not re.search(rb"[\0-\x08\x0e-\x19]|\A\s*(<|\{|\[|# vtk|\$Mesh)", start)
    return is_text and all(re.search(rb"(^|[\s,;|])[-+]?\.?\d[\d.eE+-]*([\s,;|]|$)", line) for line in lines)


def _unmarked_format(path: Path, start: bytes) -> str:
    extension = path.suffix.lower()
    named = _BY_EXTENSION.get(extension)
    if named != "text" and start.startswith(b"# Created by Octave"):
        raise InputError(f"{path} is {_OCTAVE}.")
    if named == "text" or _is_table(start):
        return "text"
    # MATLAB's version 4 has no mark, and Parquet's is checked at its end.
    if (
        named == "parquet"
        or (named == "matlab.Matlab5" and 0 in start[:4])
        or (named == "grib.Grib" and b"GRIB" in start)
    ):
        return named
    if named and (len(start) < 8 or not start.strip(b"\0")):
        raise damaged(
            path, f"it holds only {len(start)} bytes" if len(start) < 8 else "it begins with nothing but zeros"
        )
    if named:
        raise InputError(
            f"{path} begins with {start[:40]!r}, as no {extension} file does, nor any other known format. "
            "Check the program or the download that saved it."
        )
    advice = next((text for extensions, text in _ADVICE.items() if extension in extensions.split()), None)
    raise InputError(f"{path} is {advice or f'in no format that is known by its content or name. Use {_KNOWN}'}.")


@contextmanager
def opened(path: Path, notify: Notify, policy: Policy) -> Iterator[Reader]:
    """The reader of an array file. Whatever goes wrong inside the block becomes an `InputError` that names the file."""
    kind = format_of(path)
    if kind in TABLES:
        raise InputError(f"{path} is a table among array files. Narrow the pattern to one kind of file.")
    module, name = kind.split(".")
    reader: Reader = getattr(importlib.import_module(f"{__package__}.{module}"), name)(path, notify, policy)
    with reading(path), reader.resources:
        yield reader

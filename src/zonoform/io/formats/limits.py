"""Refusing damaged files and impossible sizes before any work is done."""

import errno
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager

from zonoform.errors import InputError, TooLargeError
from zonoform.memory import available_memory, in_bytes

#: An array may claim this many bytes whatever the size of its file,
FREE_CLAIM = 2**30
#: and beyond that, this many for each byte on disk. The best codecs reach about 30,000 on a constant field.
GREATEST_COMPRESSION = 100_000
GET_FILTER = "For the usual ones, run: pip install 'zonoform[hdf5-filters]'. For another, set HDF5_PLUGIN_PATH."
_NEVER_CHECKED = 2**26
# What the system says of itself, and not of the file's content.
_SYSTEM_ERRORS = {errno.EIO, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ESTALE, errno.ELOOP, errno.ENAMETOOLONG}


def spare_memory() -> int:
    """Half of the memory that is available now, in bytes."""
    return max(available_memory(), 0) // 2


def check_memory(what: str, needed: int, remedy: str = "Save it as .npy, HDF5, NetCDF or Zarr") -> None:
    if needed > _NEVER_CHECKED and needed > (spare := spare_memory()):
        raise TooLargeError(
            f"{what} needs {in_bytes(needed)} of memory at once, and {in_bytes(spare)} can be spared. {remedy}."
        )


def check_claim(what: object, shape: tuple[int, ...], itemsize: int, on_disk: int) -> None:
    claimed = math.prod(shape) * itemsize
    if min(shape, default=0) < 0 or claimed > max(FREE_CLAIM, GREATEST_COMPRESSION * on_disk):
        raise InputError(
            f"{what} claims the shape {shape}, which {in_bytes(on_disk)} on disk cannot hold. Either most of it was "
            "never written, or its header is damaged. Check the program that wrote it."
        )


def damaged(what: object, cause: str) -> InputError:
    return InputError(f"{what} is damaged or cut off: {cause.rstrip('.')}. Copy or write the file again.")


@contextmanager
def reading(what: object) -> Iterator[None]:
    """Turn whatever a format's library raises into an `InputError` that names the file."""
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise TooLargeError(f"{what} does not fit in memory, or its header is damaged. Check the file.") from error
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot read {what}: {error.strerror or error}. Check the path and its rights.") from error
    except BlockingIOError as error:
        raise InputError(f"Cannot read {what}: another program is writing it. Close it there first.") from error
    except Exception as error:
        # What follows a library's first sentence is advice on its own functions.
        cause = re.split(r"\n|; |[.?] (?=[A-Z])", str(error).strip() or type(error).__name__)[0][:200].rstrip(".")
        if isinstance(error, OSError) and error.errno in _SYSTEM_ERRORS:
            raise InputError(f"Cannot read {what}: {cause}. Check its storage and the system's limits.") from error
        if "already open for write" in str(error) or "is already open for" in str(error):
            raise InputError(
                f"Cannot read {what}: it is marked as open for writing. Close it there first, or if that program has "
                "ended, run: h5clear -s"
            ) from error
        if re.search(r"(?i)required filter|undefined filter|find plugin|open directory", str(error)):
            raise InputError(f"{what} is compressed with an HDF5 filter that is not installed. {GET_FILTER}") from error
        if isinstance(error, NotImplementedError | ImportError) or "is not supported" in cause:
            raise InputError(f"{what} uses a feature that is not read here: {cause}. Save it plainly.") from error
        # Parsers meet damage with anything from KeyError to zlib.error.
        raise damaged(what, cause) from error

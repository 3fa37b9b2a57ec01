"""One process at a time for a file that is read, changed and replaced."""

import errno
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real

from zonoform._types import FilePath
from zonoform.errors import InputError
from zonoform.io.atomic import resolve_destination

_RETRY_SECONDS = 0.05
_HELD = (errno.EACCES, errno.EAGAIN, errno.EDEADLK)


@contextmanager
def locked(path: FilePath, timeout: float) -> Iterator[None]:
    """Hold the lock of `path`, after waiting at most `timeout` seconds for it.

    The lock is the operating system's, so it ends with its process however that ends. It is taken on an empty file
    beside `path`, since `path` itself gets replaced. That file stays: were it removed, two processes could each lock
    their own.
    """
    if isinstance(timeout, bool) or not isinstance(timeout, Real) or not float(timeout) >= 0:
        raise InputError(f"timeout must be a number of seconds, 0 or more, got {timeout!r}.")
    target = resolve_destination(path)
    deadline, descriptor = time.monotonic() + timeout, None
    try:
        try:
            descriptor = os.open(target.with_name(f".{target.name}.lock"), os.O_RDWR | os.O_CREAT, 0o666)
            while not _take(descriptor):
                if time.monotonic() >= deadline:
                    raise InputError(
                        f"Another job has held {path} for more than {timeout:g} seconds, so nothing was done.",
                        "Run again when it has ended, or pass a longer timeout.",
                        shell="Run again when it has ended.",
                    )
                time.sleep(_RETRY_SECONDS)
        except OSError as error:
            raise InputError(
                f"Cannot lock {path}: {error.strerror or error}. Keep it in a folder that all jobs may write to, on a "
                "file system with locks."
            ) from error
        try:
            yield
        finally:
            _release(descriptor)
    finally:
        if descriptor is not None:
            os.close(descriptor)


def _take(descriptor: int) -> bool:
    try:
        _set_lock(descriptor, True)
    except OSError as error:
        if error.errno not in _HELD:
            raise
        return False
    return True


def _release(descriptor: int) -> None:
    # Closing is not enough: a child that was forked meanwhile shares the lock, and would keep it.
    _set_lock(descriptor, False)


def _set_lock(descriptor: int, held: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK if held else msvcrt.LK_UNLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if held else fcntl.LOCK_UN)

"""Writing a file or a folder so that it appears whole or not at all."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from zonoform.errors import InputError, TooLargeError

ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")


def is_zarr_store(path: Path) -> bool:
    """Whether `path` is a folder with Zarr metadata (format 2 or 3) at its top."""
    return any((path / marker).is_file() for marker in ZARR_MARKERS)


def resolve_destination(path: str | os.PathLike[str]) -> Path:
    """Where writing to `path` would land, links followed. Raises `InputError` if nothing can be written there."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    try:
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
        if target.is_dir():
            if not is_zarr_store(target) and any(target.iterdir()):
                raise InputError(f"Cannot write {path}: it is a folder and not a Zarr store. Choose another name.")
        elif target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is a device or a pipe. Give the name of a file.")
        if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
            raise InputError(f"Cannot write {path}: it or its folder is read-only. Choose another place.")
    except OSError as error:
        raise _refusal(path, error) from error
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, and move what was written there to `path` if the block ends normally.

    The temporary path does not exist yet. It has the same file name as `path` and lies in a hidden folder beside it,
    so the move never crosses file systems. After any exception, `KeyboardInterrupt` included, the hidden folder is
    gone and an earlier `path` is unchanged. A folder replaces only a Zarr store or an empty folder, and a file
    replaces only a file.

    Raises:
        InputError: `path` cannot be written, or the block raised `OSError` (`TooLargeError` for a full disk).
    """
    target = resolve_destination(path)
    try:
        with tempfile.TemporaryDirectory(prefix=".zonoform-", dir=target.parent, ignore_cleanup_errors=True) as folder:
            fresh = Path(folder, Path(path).name or target.name)
            yield fresh
            if target.exists() and target.is_dir() != fresh.is_dir():
                kind = "folder" if target.is_dir() else "file"
                raise InputError(f"Cannot write {path}: a {kind} of that name is in the way. Choose another name.")
            if fresh.is_dir():
                _move_folder(fresh, resolve_destination(path))
            else:
                _move_file(fresh, target)
    except OSError as error:
        raise _refusal(path, error) from error


def _inherit(earlier: Path, fresh: Path) -> None:
    """Give `fresh` the owner, group, mode and access lists of `earlier`, as far as it exists and the system allows."""
    try:
        status = earlier.stat()
    except OSError:
        return
    # Only root may change the owner, and anyone may choose among their own groups.
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError, AttributeError):
            os.chown(fresh, owner, group)
    for acl in ("system.posix_acl_access", "system.posix_acl_default"):
        with suppress(OSError, AttributeError):
            os.setxattr(fresh, acl, os.getxattr(earlier, acl))
    with suppress(OSError):
        shutil.copymode(earlier, fresh)


def _inherit_throughout(earlier: Path, fresh: Path) -> None:
    """What has no namesake in the `earlier` store gets the permissions of its top folder, or of its metadata file."""
    marker = next((earlier / name for name in ZARR_MARKERS if (earlier / name).is_file()), None)
    for path in [*fresh.rglob("*"), fresh]:
        namesake = earlier / path.relative_to(fresh)
        is_alike = namesake.is_dir() if path.is_dir() else namesake.is_file()
        if model := namesake if is_alike else earlier if path.is_dir() else marker:
            _inherit(model, path)


def _move_file(fresh: Path, target: Path) -> None:
    # A network or quota-bound disk may report that it is full only now.
    with open(fresh, "rb+") as file:
        os.fsync(file.fileno())
    _inherit(target, fresh)
    os.replace(fresh, target)


def _move_folder(fresh: Path, target: Path) -> None:
    # No portable call swaps two folders, so the earlier one steps aside and comes back if the new one did not arrive.
    earlier = fresh.with_name("earlier" if fresh.name != "earlier" else "former")
    try:
        if target.exists():
            _inherit_throughout(target, fresh)
            os.rename(target, earlier)
        os.rename(fresh, target)
    finally:
        if earlier.exists() and not target.exists():
            os.rename(earlier, target)


def _refusal(path: str | os.PathLike[str], error: OSError) -> InputError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return TooLargeError(f"Cannot write {path}: the disk or its quota is full. Free some space or write elsewhere.")
    return InputError(f"Cannot write {path}: {error.strerror or error}. Check the path, or write elsewhere.")

"""How much memory a model may take, how NumPy uses it, and refusing work that would not fit."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path, PurePosixPath

from zonoform.errors import TooLargeError

DEFAULT_BLOCK_MB = 32.0
# The numbers in one learned table of (rows, cells): 128 MiB of float64. It does not depend on the machine, so that
# every machine learns the same model.
_TABLE_VALUES = 2**24
_FEWEST_ROWS = 32
_NEGLIGIBLE_BYTES = 2**26
_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
# By the version of cgroups: the files with the limit and the use, and the prefix of the totals in memory.stat.
_CGROUP_FILES = {
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("memory.max", "memory.current", ""),
}


def table_rows(cells: int) -> int:
    """How many field-sized rows, such as modes, one learned table may hold."""
    return max(_FEWEST_ROWS, _TABLE_VALUES // cells)


@cache
def keep_freed_memory() -> None:
    """Let the allocator keep the temporaries of one block for the next, and not fetch their pages anew each time.

    glibc keeps up to twice the largest allocation of at most 32 MiB that it has seen freed. This one is never touched.
    """
    import numpy as np

    np.empty(2**25 - 2**16, np.uint8)


@contextmanager
def short_buffers() -> Iterator[None]:
    """Let NumPy work on rows of a few hundred cells in place. It copies any that is shorter than its buffer."""
    import numpy as np

    with np.errstate():
        np.setbufsize(256)
        yield


def available_memory() -> int:
    """Bytes that this process can still take, within the limits of its cgroup and of those above it."""
    import psutil

    free = int(psutil.virtual_memory().available)
    for folder, version in _cgroups():
        limit_file, use_file, prefix = _CGROUP_FILES[version]
        with suppress(OSError, ValueError):
            limit, used = int((folder / limit_file).read_text()), psutil.Process().memory_info().rss
            with suppress(OSError, ValueError):
                used = int((folder / use_file).read_text())
                # Cached files count as used, and give way.
                stat = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                used -= sum(int(stat.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
            free = min(free, limit - used)
    return max(free, 0)


def _cgroups() -> Iterator[tuple[Path, int]]:
    """The folder and version of each cgroup that may limit this process's memory: its own, and those above it."""
    paths, mounts = {1: "/", 2: "/"}, {1: (_CGROUPS / "memory", "/"), 2: (_CGROUPS, "/")}
    with suppress(OSError, ValueError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                paths[1 if controllers else 2] = path
    usual = list(mounts.items())
    with suppress(OSError, ValueError, IndexError):
        for line in (_PROCESS / "mountinfo").read_text().splitlines():
            mount, system = (part.split() for part in line.split(" - ", 1))
            if system[0] == "cgroup2" or (system[0] == "cgroup" and "memory" in system[-1].split(",")):
                mounts[2 if system[0] == "cgroup2" else 1] = (Path(mount[4]), mount[3])
    for version, (folder, root) in dict.fromkeys([*usual, *mounts.items()]):
        # A container sees only the part of the tree below `root`.
        own = PurePosixPath(paths[version])
        own = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
        yield from ((folder / part, version) for part in (own, *own.parents))


def require_memory(values: float, work: str, remedy: str, *, shell: str | None = None) -> None:
    """Raise `TooLargeError` unless this many float64 `values` fit in the memory that is free."""
    needed = 8 * values
    if needed > _NEGLIGIBLE_BYTES and needed > (free := available_memory()):
        cause = f"{work} needs about {in_gigabytes(needed)} of memory, and {in_gigabytes(free)} is free."
        raise TooLargeError(cause, remedy, shell=shell)


def in_bytes(size: float) -> str:
    """A number of bytes in the unit that suits it, such as `1.5 GB` or `50 kB`."""
    power = min(int(math.log10(max(size, 1))) // 3, 6)
    return f"{size / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB', 'EB')[power]}"


def in_gigabytes(size: float) -> str:
    """An estimate of memory, always in GB, so that two in one message compare at a glance."""
    return f"{size / 1e9:,.{1 if size >= 1e9 else 2}f} GB"

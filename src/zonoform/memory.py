"""How much memory a model may take, and refusing work that would not fit."""

import math
from contextlib import suppress
from pathlib import Path

from zonoform.errors import TooLargeError

DEFAULT_BLOCK_MB = 32.0
# The numbers in one learned table of (rows, cells): 128 MiB of float64. It does not depend on the machine, so that
# every machine learns the same model.
_TABLE_VALUES = 2**24
_FEWEST_ROWS = 32
_NEGLIGIBLE_BYTES = 2**26


def table_rows(cells: int) -> int:
    """How many field-sized rows, such as modes, one learned table may hold."""
    return max(_FEWEST_ROWS, _TABLE_VALUES // cells)


def available_memory() -> int:
    """Bytes that this process can still take, within a container's limit if it has one."""
    import psutil

    free = int(psutil.virtual_memory().available)
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            free = min(free, int(Path(limit).read_text()) - psutil.Process().memory_info().rss)
    return free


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

"""Running a pass through Dask, on the current client if there is one. Fields stay where their chunks are.

Everything is in the task graph and nothing is scattered, so the scheduler can redo the work of a worker it loses.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np

from zonoform._types import Array
from zonoform.blocks import progress
from zonoform.blocks.chunks import Chunks, Part
from zonoform.blocks.products import GATHERED_ROWS
from zonoform.blocks.row_blocks import RowBlocks
from zonoform.blocks.scan import Scan
from zonoform.errors import TooLargeError
from zonoform.memory import in_gigabytes, require_memory

# A result can be as large as the model, so a worker is given no more than two to join.
_JOINED_AT_ONCE = 2
# The client holds this many blocks of what it sends or receives, or one for each thread of the cluster.
_BLOCKS_AT_ONCE = 4


def scan(samples: RowBlocks, plan: Scan, stage: str) -> tuple[Any, ...]:
    """The result of the pass, joined on the workers as a tree."""
    chunks, shared = Chunks(samples), _shared(plan)
    # Every task gives a result as large as the model, so it should not be for a sample or two.
    parts = _checked(samples, chunks, chunks.parts(max(plan.block_rows, GATHERED_ROWS)))
    sent = chunks.local_row_bytes() * max(len(part.rows) for part in parts)
    at_once = max(1, int(_blocks_at_once() * samples.block_mb * 2**20 / sent)) if sent else len(parts)

    def joined(wave: Sequence[Part]) -> tuple[Any, ...]:
        results = [chunks.task(shared, part) for part in wave]
        while len(results) > 1:
            groups = [results[start : start + _JOINED_AT_ONCE] for start in range(0, len(results), _JOINED_AT_ONCE)]
            results = [dask.delayed(Scan.fold)(shared, group) if len(group) > 1 else group[0] for group in groups]
        with _large_graphs():
            return results[0].compute()  # type: ignore[no-any-return]

    result = plan.fold(map(joined, _waves(parts, at_once, stage)))
    # What came over the network may be read-only, and callers work in place.
    return tuple(np.require(item, requirements="W") if isinstance(item, np.ndarray) else item for item in result)


def stream(samples: RowBlocks, plan: Scan, stage: str) -> Iterator[tuple[Array, ...]]:
    """The result of each block in turn, a few computed at a time."""
    chunks = Chunks(samples)
    parts = _checked(samples, chunks, chunks.parts(plan.block_rows, split=True))
    with _large_graphs():
        shared = _shared(plan).persist()
    for wave in _waves(parts, _blocks_at_once(), stage):
        with _large_graphs():
            chunks.hold(wave)
            results = list(dask.compute(*(chunks.task(shared, part) for part in wave)))
        while results:
            yield results.pop(0)


def lazy_rows(samples: RowBlocks, plan: Scan, width: int) -> Any:
    """The one `(samples, width)` result of the pass as a Dask array that is not yet computed."""
    chunks, shared = Chunks(samples), _shared(plan)
    require_memory(
        chunks.local_row_bytes() * len(samples) / 8,
        "Putting the inputs that are not Dask arrays into the task graph",
        "Pass them all as Dask arrays, or go through iter_bounds().",
    )
    parts = _checked(samples, chunks, chunks.parts(plan.block_rows, split=True))
    return da.concatenate([da.from_delayed(chunks.task(shared, p)[0], (len(p.rows), width), float) for p in parts])


def require_worker_memory(needed: float, work: str, remedy: str) -> None:
    """Raise `TooLargeError` unless some worker of the current client may hold `needed` bytes."""
    if (client := _client()) is None:
        require_memory(needed / 8, work, remedy)
        return
    limits = [worker["memory_limit"] for worker in client.scheduler_info(n_workers=-1)["workers"].values()]
    if limits and all(limits) and needed > max(limits):
        raise TooLargeError(
            f"{work} needs about {in_gigabytes(needed)} of memory on a worker, and the largest has "
            f"{in_gigabytes(max(limits))}. {remedy} Or start workers with a larger --memory-limit."
        )


def _checked(samples: RowBlocks, chunks: Chunks, parts: list[Part]) -> list[Part]:
    require_worker_memory(
        max(map(chunks.chunk_bytes, parts)) + 8 * samples.pass_values(),
        f"A pass over these chunks of {samples.width:,} cells a field",
        "Put fewer samples in each chunk, or lower block_mb.",
    )
    return parts


def _waves(parts: Sequence[Part], count: int, stage: str) -> Iterator[Sequence[Part]]:
    done, total = 0, sum(len(part.rows) for part in parts)
    for start in range(0, len(parts), count):
        progress.report(stage, done, total)
        yield (wave := parts[start : start + count])
        done += sum(len(part.rows) for part in wave)
    progress.report(stage, done, total)


def _client() -> Any:
    """The `distributed.Client` that Dask would compute on, or None."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def _blocks_at_once() -> int:
    client = _client()
    return _BLOCKS_AT_ONCE if client is None else max(_BLOCKS_AT_ONCE, int(sum(client.nthreads().values())))


def _shared(plan: Scan) -> Any:
    # One named node, so the model travels once and is not hashed.
    return dask.delayed(plan, name=f"zonoform-pass-{uuid4().hex}", traverse=False)


def _large_graphs() -> AbstractContextManager[Any]:
    if _client() is None:
        return nullcontext()
    # Dask would advise scattering the model, which a lost worker could take with it.
    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"})  # type: ignore[no-any-return]

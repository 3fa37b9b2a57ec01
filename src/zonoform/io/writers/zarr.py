"""Bounds as a Zarr store in format 2, which every Zarr library reads, laid out as xarray does."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from zonoform._types import Array
from zonoform.fields.sources import pieces as boxes
from zonoform.io.writers.plan import Field, Piece, Plan

_CHUNK_CELLS = 2**18


def disk_needed(plan: Plan) -> int:
    return plan.nbytes


def write(path: Path, plan: Plan, pieces: Iterable[Piece]) -> None:
    # zarr writes from threads of its own, which would go on after an interruption and bring back the folder that was
    # just removed. A worker that is never interrupted, and that is waited for, keeps that from happening.
    with ThreadPoolExecutor(1) as worker:
        arrays = worker.submit(_create, path, plan).result()
        for samples, values in pieces:
            for name, block in values.items():
                worker.submit(_store, arrays[name], samples, block).result()
        worker.submit(zarr.consolidate_metadata, zarr.storage.LocalStore(path), zarr_format=2).result()


def _create(path: Path, plan: Plan) -> dict[str, Any]:
    store = zarr.storage.LocalStore(path)
    plan.small.to_zarr(store, zarr_format=2, consolidated=False, write_empty_chunks=True)
    group = zarr.open_group(store, mode="a", zarr_format=2)
    return {
        field.name: group.create_array(
            field.name,
            shape=field.shape,
            dtype=field.dtype,
            chunks=_chunks(field),
            fill_value=np.nan if field.dtype.kind == "f" else None,
            attributes={**field.attrs, "_ARRAY_DIMENSIONS": list(field.dims)},
            config={"write_empty_chunks": True},
        )
        for field in plan.fields
    }


def _chunks(field: Field) -> tuple[int, ...]:
    first = next(boxes(field.shape, (1,) * len(field.shape), _CHUNK_CELLS), None)
    return tuple(part.stop for part in first) if first else (1,) * len(field.shape)


def _store(array: Any, samples: slice, block: Array) -> None:
    # One chunk a call: when a write fails, no other is still under way.
    length, rest = array.chunks[0], array.chunks[1:]
    for edge in range(samples.start - samples.start % length, samples.stop, length):
        start, stop = max(edge, samples.start), min(edge + length, samples.stop)
        for box in boxes(array.shape[1:], rest, 1):
            array[start:stop, *box] = block[start - samples.start : stop - samples.start, *box]

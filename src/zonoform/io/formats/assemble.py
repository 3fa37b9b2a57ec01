"""From stored arrays to xarray objects with the samples first."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core.indexing import LazilyIndexedArray

from zonoform.checks import is_whole
from zonoform.errors import InputError
from zonoform.fields.roles import INFERRED, MATCHED_NAME
from zonoform.io.formats import catalog
from zonoform.io.formats.base import Notify, StoredArray
from zonoform.io.formats.detect import opened
from zonoform.io.formats.lazy import Joined, OnDisk
from zonoform.io.formats.matches import announce, as_rollouts, joint_coordinates, matched_names, mismatch
from zonoform.io.formats.policy import Policy
from zonoform.io.formats.spec import Spec, listing
from zonoform.io.formats.unmarked import Finder


@dataclass(frozen=True)
class _Part:
    title: str
    stored: StoredArray
    coords: dict[str, Any]


def read_arrays(spec: Spec, title: str, sample_axis: int | str | None, notify: Notify, policy: Policy) -> Any:
    """The `DataArray`, or for several names the `Dataset`, that `spec` points at."""
    parts: dict[str, list[_Part]] = {}
    many = spec.pattern is not None
    for path in spec.paths:
        path, name = _enclosing_store(path, spec.name)
        with opened(path, notify, policy) as reader:
            chosen = catalog.choose(reader, name)
            if parts and chosen.keys() != parts.keys():
                raise InputError(
                    f"{path} holds {listing(list(chosen))}, but {spec.paths[0]} holds {listing(list(parts))}. "
                    "Narrow the pattern to files of one kind."
                )
            many = many or any(isinstance(found, list) for found in chosen.values())
            groups = {key: found if isinstance(found, list) else [found] for key, found in chosen.items()}
            finder = Finder(reader, {stored.name for group in groups.values() for stored in group})
            for key, found in groups.items():
                parts.setdefault(key, []).extend(_part(finder, stored, keep_values=not many) for stored in found)
    arrays = {}
    for key, group in parts.items():
        arrays[key] = _join(group, title, sample_axis, notify) if many else _single(group[0], sample_axis)
        arrays[key].name = key or None
        if not many and group[0].stored.dims and sample_axis is None:
            dim = arrays[key].dims[0]
            others = (other[0].stored.dims or () for other in parts.values())
            sample_axis = dim if all(dim in dims for dims in others) else None
    return next(iter(arrays.values())) if len(arrays) == 1 else _dataset(arrays, title)


def _enclosing_store(path: Path, name: str | None) -> tuple[Path, str | None]:
    # `run.zarr/u` is `run.zarr:u`, which finds the coordinates too.
    inner = name is None and ((path / ".zarray").is_file() or (path / "zarr.json").is_file())
    if inner and ((path.parent / ".zgroup").is_file() or (path.parent / "zarr.json").is_file()):
        return (path, None) if path.suffix.lower() == ".zarr" else (path.parent, path.name)
    return path, name


def _part(finder: Finder, stored: StoredArray, keep_values: bool) -> _Part:
    reader = finder.reader
    catalog.check_usable(reader, stored)
    if stored.dims and len(set(stored.dims)) != len(stored.shape):
        stored = replace(stored, dims=None)  # xarray cannot hold one dimension twice, as in a covariance.
    coords = finder.coordinates(stored)
    return _Part(reader.title(stored.name), stored if keep_values else replace(stored, values=None), coords)


def axis_order(
    title: str, shape: Sequence[int], dims: Sequence[str] | None, sample_axis: int | str | None
) -> list[int]:
    """The axes with the sample axis moved to the front."""
    if not shape:
        raise InputError(f"{title} is a single number. An array with one sample a row is needed.")
    axis: Any = 0 if sample_axis is None else sample_axis
    if isinstance(axis, str) and dims and axis in dims:
        axis = list(dims).index(axis)
    elif isinstance(axis, str) and (number := re.fullmatch(r"(?:dim_)?([-+]?\d+)", axis)):
        axis = int(number[1])
    if isinstance(axis, str) or not is_whole(axis, -len(shape), len(shape) - 1):
        names = f" or one of the names {listing(dims)}" if dims else ", as its axes have no names"
        raise InputError(
            f"{title} has the shape {tuple(shape)} and no axis {sample_axis!r}. For sample_axis, give "
            f"a number from {-len(shape)} to {len(shape) - 1}{names}."
        )
    first = int(axis) % len(shape)
    return [first, *(other for other in range(len(shape)) if other != first)]


def _on_disk(part: _Part, sample_axis: int | str | None) -> tuple[OnDisk, tuple[str, ...] | None]:
    stored = part.stored
    axes = axis_order(part.title, stored.shape, stored.dims, sample_axis)
    return OnDisk(stored, part.title, axes), stored.dims and tuple(stored.dims[axis] for axis in axes)


def _single(part: _Part, sample_axis: int | str | None) -> Any:
    lazy, dims = _on_disk(part, sample_axis)
    stored = part.stored
    if not stored.whole:
        return _labelled(lazy, dims, part.coords, part, part.title)
    values = lazy.load() if stored.values is None else stored.decoding(stored.values).transpose(lazy.axes)
    return _labelled(values, dims, part.coords, part, part.title)


def _labelled(data: Any, dims: tuple[str, ...] | None, coords: dict[str, Any], first: _Part, title: str) -> Any:
    dims = dims or tuple(f"dim_{axis}" for axis in range(len(data.shape)))
    encoding: dict[str, Any] = {"source": title}
    if not isinstance(data, np.ndarray):
        encoding["preferred_chunks"] = dict(zip(dims, data.chunks, strict=True))
        data = LazilyIndexedArray(data)
    array = xr.DataArray(xr.Variable(dims, data, catalog.public_attributes(first.stored)), coords=coords)
    array.encoding = encoding
    return array


def _join(parts: list[_Part], title: str, sample_axis: int | str | None, notify: Notify) -> Any:
    # What only some matches happen to hold beside the array says nothing about them all.
    shared = set.intersection(*(set(part.coords) for part in parts))
    parts = [
        replace(p, coords={k: c for k, c in p.coords.items() if k in shared or INFERRED not in c.encoding})
        for p in parts
    ]
    first = parts[0]
    lead = (first.stored.dims or ("",))[0]
    # One time step a file is usually stored with a time axis of length 1.
    if sample_axis is None and all(lead in part.coords and part.stored.shape[0] == 1 for part in parts):
        sample_axis = None if len(parts) > 1 and first.coords[lead].equals(parts[-1].coords[lead]) else 0
    stack = sample_axis is None
    pairs = [(OnDisk(p.stored, p.title), p.stored.dims) if stack else _on_disk(p, sample_axis) for p in parts]
    (head, dims), skip = pairs[0], 0 if stack else 1
    for part, (lazy, its_dims) in zip(parts, pairs, strict=True):
        for what, mine, theirs in (
            ("dimensions", its_dims, dims),
            ("field shape", lazy.shape[skip:], head.shape[skip:]),
            ("units", part.stored.attrs.get("units"), first.stored.attrs.get("units")),
            ("coordinates", sorted(part.coords), sorted(first.coords)),
        ):
            if mine != theirs:
                raise mismatch(f"{part.title} has the {what} {mine}, but {first.title} has {theirs}", stack)
    if dims and stack:
        dims = (next(name for name in ("sample", "match", "match_") if name not in dims), *dims)
    joined = Joined([lazy for lazy, _ in pairs], title, stack)
    titles = [part.title for part in parts]
    announce(titles, stack, notify)
    coords: dict[str, Any] = {}
    if dims:
        coords = joint_coordinates({part.title: part.coords for part in parts}, dims[0], stack, notify)
        coords, dims = as_rollouts(coords, dims, title, notify)
    coords |= matched_names(titles, np.diff(joined.starts).tolist(), dims[0] if dims else "dim_0", coords)
    return _labelled(joined, dims, coords, first, title)


def _dataset(arrays: dict[str, Any], title: str) -> Any:
    first_name, first = next(iter(arrays.items()))
    sizes: dict[str, int] = {}
    renamed = {}
    for name, array in arrays.items():
        if (array.dims[0], len(array)) != (first.dims[0], len(first)):
            raise InputError(
                f"In {title}, {first_name} has {len(first)} samples along {first.dims[0]} and {name} has {len(array)} "
                f"along {array.dims[0]}. Name arrays with the same samples, or set sample_axis."
            )
        # Axes without names are shared only where their lengths agree.
        clashes = {dim: f"{name}_{dim}" for dim, n in array.sizes.items() if sizes.setdefault(dim, n) != n}
        renamed[name] = array.rename(clashes) if clashes else array
        if name != first_name:
            renamed[name] = renamed[name].drop_vars(MATCHED_NAME, errors="ignore")
            renamed[name].encoding = array.encoding
        if chunks := array.encoding.get("preferred_chunks"):
            renamed[name].encoding["preferred_chunks"] = {clashes.get(dim, dim): n for dim, n in chunks.items()}
    try:
        xr.align(*renamed.values(), join="exact", copy=False)
        dataset = xr.Dataset(renamed)
    except ValueError as error:
        raise InputError(f"The arrays of {title} give one coordinate different values. Read them apart.") from error
    # The user listed these arrays, so they pair in this order with arrays of other names.
    dataset.encoding = {"source": title, "chosen_columns": True}
    return dataset

"""From stored arrays to xarray objects with the samples first."""

import itertools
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
from zonoform.io.formats import catalog
from zonoform.io.formats.base import Notify, Reader, StoredArray
from zonoform.io.formats.detect import opened
from zonoform.io.formats.lazy import Joined, OnDisk
from zonoform.io.formats.spec import Spec, listing


@dataclass(frozen=True)
class _Part:
    title: str
    stored: StoredArray
    coords: dict[str, Any]


def read_arrays(spec: Spec, title: str, sample_axis: int | str | None, notify: Notify, fill_absent: bool) -> Any:
    """The `DataArray`, or for several names the `Dataset`, that `spec` points at."""
    parts: dict[str, list[_Part]] = {}
    many = spec.pattern is not None
    for path in spec.paths:
        path, name = _enclosing_store(path, spec.name)
        with opened(path, notify, fill_absent) as reader:
            chosen = catalog.choose(reader, name)
            if parts and chosen.keys() != parts.keys():
                raise InputError(
                    f"{path} holds {listing(list(chosen))}, but {spec.paths[0]} holds {listing(list(parts))}. "
                    "Narrow the pattern to files of one kind."
                )
            for key, found in chosen.items():
                many = many or isinstance(found, list)
                for stored in found if isinstance(found, list) else [found]:
                    parts.setdefault(key, []).append(_part(reader, stored, keep_values=not many))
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


def _part(reader: Reader, stored: StoredArray, keep_values: bool) -> _Part:
    catalog.check_usable(reader, stored)
    stored.decoding  # noqa: B018  A bad attribute is reported here, while the file's name is at hand.
    if stored.dims and len(set(stored.dims)) != len(stored.shape):
        stored = replace(stored, dims=None)  # xarray cannot hold one dimension twice, as in a covariance.
    coords = catalog.coordinates(reader, stored)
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
                raise _mismatch(f"{part.title} has the {what} {mine}, but {first.title} has {theirs}", stack)
    if dims and stack:
        dims = (next(name for name in ("sample", "match", "match_") if name not in dims), *dims)
    joined = Joined([lazy for lazy, _ in pairs], title, stack)
    announce([part.title for part in parts], stack, notify)
    return _labelled(joined, dims, _joint_coordinates(parts, dims, stack) if dims else {}, first, title)


def _joint_coordinates(parts: list[_Part], dims: tuple[str, ...], stack: bool) -> dict[str, Any]:
    coords = {}
    for name, variable in parts[0].coords.items():
        versions = [part.coords[name] for part in parts]
        odd = next((part for part in parts if not part.coords[name].equals(variable)), None)
        if dims[0] in variable.dims or (odd and stack and not variable.dims):
            coords[name] = xr.Variable.concat([version.to_base_variable() for version in versions], dims[0])
        elif odd is None:
            coords[name] = variable
        elif variable.dims:
            raise _mismatch(f"{odd.title} and {parts[0].title} differ in the coordinate {name}", stack)
    # Files that each count their samples from 0 do not label them.
    if dims[0] in coords and coords[dims[0]].dtype.kind in "iu" and not coords[dims[0]].to_index().is_unique:
        del coords[dims[0]]
    return coords


def _mismatch(difference: str, stack: bool) -> InputError:
    hint = " If each holds several samples, say along which axis with sample_axis." if stack else ""
    return InputError(f"{difference}. All matches of a pattern must be on one grid.{hint}")


def announce(titles: Sequence[str], stack: bool, notify: Notify) -> None:
    """Say what a pattern matched. Matches are paired by position, so a gap in their numbers deserves a word."""
    how = "one sample each" if stack else "joined along the sample axis"
    notify(f"{len(titles):,} {'match' if len(titles) == 1 else 'matches'}, {how}: {listing(titles, most=4)}.")
    numbers = [[int(run) for run in re.findall(r"\d+", title)] for title in titles]
    steps = [sum(b) - sum(a) for a, b in itertools.pairwise(numbers)]
    gaps = [i for i, step in enumerate(steps) if step > 1]
    if gaps and steps.count(1) >= len(gaps):
        notify(f"The numbering skips from {titles[gaps[0]]} to {titles[gaps[0] + 1]}. Is a match missing?")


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

"""Arrays that are worked out from others a few samples at a time, so that a file stays in its file."""

import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr
from xarray.core.indexing import LazilyIndexedArray

from zonoform._types import Array, Indices
from zonoform.io.formats.lazy import Lazy

_STEP_BYTES = 2**25


def arrays_of(data: Any) -> list[Any]:
    """The arrays of a `Dataset`, or a `DataArray` alone."""
    return list(data.data_vars.values()) if isinstance(data, xr.Dataset) else [data]


def rebuilt(data: Any, change: Callable[[Any], Any], coords: dict[Hashable, Any]) -> Any:
    """`data` with `change` applied to the variable of each of its arrays, and with other coordinates."""
    if isinstance(data, xr.Dataset):
        result: Any = xr.Dataset(
            {key: change(array.variable) for key, array in data.data_vars.items()}, coords, data.attrs
        )
        result.encoding = dict(data.encoding)
        return result
    variable = change(data.variable)
    result = xr.DataArray(variable, coords, name=data.name)
    result.encoding = dict(variable.encoding)
    return result


@dataclass(frozen=True, eq=False)
class Recipe:
    """How one variable follows from another.

    Attributes:
        dims: Those of the result, samples first.
        members: A dimension of the source that is reduced to its `statistic`, over the members that are present.
        times: A dimension of the source that is read at `places`, a variable along some of `dims`.
    """

    dims: tuple[Hashable, ...]
    members: Hashable | None = None
    statistic: Literal["mean", "spread"] = "mean"
    times: Hashable | None = None
    places: Any = None

    def __call__(self, source: Any) -> Any:
        """The result: in memory, on Dask or in a file, as `source` is."""
        if source.dims == self.dims and self.times is None:
            return source
        if source.chunks is not None or source._in_memory:
            result = self.compute(source, self.places)
        else:
            lazy = _Derived(source, self)
            result = xr.Variable(self.dims, LazilyIndexedArray(lazy))
            result.encoding["preferred_chunks"] = dict(zip(self.dims, lazy.chunks, strict=True))
        result.attrs = dict(source.attrs)
        result.encoding |= {key: source.encoding[key] for key in ("source", "chosen_columns") if key in source.encoding}
        return result

    def compute(self, source: Any, places: Any) -> Any:
        if self.times is not None:
            source = source.isel({self.times: places})
        if self.members is not None:
            for key in {"_FillValue", "missing_value"} & set(source.attrs):
                source = source.where(~source.isin(source.attrs[key]))
            # Masked cells have no member at all, which NumPy would warn of.
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                source = source.mean(self.members) if self.statistic == "mean" else source.std(self.members, ddof=1)
        return source.transpose(*self.dims)


class _Derived(Lazy):
    def __init__(self, source: Any, recipe: Recipe) -> None:
        self.source, self.recipe, self.title = source, recipe, str(source.encoding.get("source", "The forecast"))
        gathered = {} if recipe.places is None else dict(recipe.places.sizes)
        sizes = {**source.sizes, **gathered}
        stored = {**source.encoding.get("preferred_chunks", {}), **gathered}
        if gathered:
            stored[recipe.dims[0]] = 1
        self.shape = tuple(sizes[dim] for dim in recipe.dims)
        self.chunks = tuple(
            int(np.max(stored.get(dim, sizes[dim] if axis else 1))) for axis, dim in enumerate(recipe.dims)
        )
        self.dtype = source.dtype if recipe.members is None or source.dtype.kind in "fc" else np.dtype(float)

    def take(self, index: Sequence[Indices]) -> Array:
        out = np.empty([len(part) for part in index], self.dtype)
        members = self.source.sizes.get(self.recipe.members, 1)
        step = max(self.chunks[0], _STEP_BYTES // (members * math.prod(out.shape[1:]) * out.itemsize))
        for start in range(0, len(out), step):
            rows = slice(start, start + step)
            out[rows] = self._piece(dict(zip(self.recipe.dims, (index[0][rows], *index[1:]), strict=True)))
        return out

    def _piece(self, index: dict[Hashable, Indices]) -> Array:
        places = self.recipe.places
        if places is not None:
            places = places.isel({dim: index.pop(dim) for dim in places.dims})
            # Forecasts overlap, so each time is read once and then repeated.
            index[self.recipe.times], inverse = np.unique(places.values, return_inverse=True)
            places = places.copy(data=inverse.reshape(places.shape))
        runs = {dim: slice(at[0], at[-1] + 1) if at[-1] - at[0] < len(at) else at for dim, at in index.items()}
        return np.asarray(self.recipe.compute(self.source.isel(runs).load(), places).values)

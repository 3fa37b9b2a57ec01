"""Cut a surrogate's inputs into batches, take them from a loader, and join the results."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from zonoform._types import FieldData
from zonoform.errors import InputError
from zonoform.fields.floats import is_instance, to_array


class _Dataset(Protocol):
    def __getitem__(self, index: Any, /) -> Any: ...


# A model's inputs: arrays with the samples first, a loader of batches, or a PyTorch Dataset.
ModelInputs: TypeAlias = FieldData | Iterable[Any] | _Dataset


class LoaderBatch(NamedTuple):
    """Inputs, their truths if the loader has them, and the other entries of a loader's dict."""

    x: Any
    y: Any
    extras: Mapping[str, Any]


def is_xarray(data: Any) -> bool:
    return is_instance(data, "xarray", "DataArray", "Dataset")


def is_pandas(data: Any) -> bool:
    return is_instance(data, "pandas", "DataFrame", "Series")


def is_labelled(data: Any) -> bool:
    return is_xarray(data) or is_pandas(data)


def is_loader(data: Any) -> bool:
    """Whether `data` yields batches, as opposed to being an array of samples."""
    if isinstance(data, list | tuple):
        first = data[0] if data else None
        if isinstance(first, list | tuple) and first and getattr(first[0], "ndim", 0) > 0:
            raise InputError(
                "X is a list of groups of arrays, which could be batches or samples. Pass iter(X) if they are "
                "batches (x, y), or numpy.stack(X) if they are samples."
            )
        return isinstance(first, Mapping)
    if is_instance(data, "torch.utils.data", "Dataset"):
        return True
    return isinstance(data, Iterable) and not (hasattr(data, "shape") or isinstance(data, Mapping | str | bytes))


def sample_dim(data: Any, preferred: Any = None) -> Any:
    """The dimension `preferred` if the xarray object has it, else its first."""
    dims = (next(iter(data.values()), data) if is_instance(data, "xarray", "Dataset") else data).dims
    return preferred if preferred in dims else next(iter(dims), None)


def count(data: Any, name: str, dim: Any = None) -> int:
    """The number of samples in an array, a labelled array or a dict of arrays."""
    if is_xarray(data):
        lengths = {data.sizes.get(sample_dim(data, dim))}
    elif isinstance(data, Mapping):
        lengths = {count(value, f"{name}[{key!r}]", dim) for key, value in data.items()}
    else:
        lengths = {len(data) if isinstance(data, list | tuple) else next(iter(getattr(data, "shape", ())), None)}
    if len(lengths) != 1 or not (length := lengths.pop()):
        raise InputError(f"{name} holds no samples along a first axis. An array of shape (samples, ...) is needed.")
    return int(length)


def take(data: Any, index: Any, dim: Any = None) -> Any:
    """The samples `index` of `data`, as the same kind of object."""
    if is_xarray(data):
        return data.isel({sample_dim(data, dim): index})
    if isinstance(data, Mapping):
        return {key: take(value, index, dim) for key, value in data.items()}
    return data.iloc[index] if is_pandas(data) else data[index]


def private(data: Any, name: str, *, on_host: bool = False) -> Any:
    """A copy in memory: models work in place, and loaders and models reuse their buffers.

    It is of the same kind, unless `on_host` asks for one that holds no device memory and no gradients.
    """
    if is_xarray(data):
        return data.compute().copy()
    if isinstance(data, Mapping):
        return {key: private(value, name, on_host=on_host) for key, value in data.items()}
    if not on_host and is_instance(data, "torch", "Tensor"):
        return data.detach().clone()
    special = is_instance(data, "scipy.sparse", "sparray", "spmatrix") or is_instance(data, "jax", "Array")
    return data.copy() if is_pandas(data) or (special and not on_host) else to_array(data, name).copy()


def join(parts: list[Any], name: str, dim: Any = None) -> Any:
    """One object from batches that are on the host."""
    first = parts[0]
    try:
        if is_xarray(first):
            import xarray as xr

            options = {"data_vars": "minimal"} if isinstance(first, Mapping) else {}
            return xr.concat(parts, sample_dim(first, dim), coords="minimal", compat="equals", join="exact", **options)
        if is_pandas(first):
            import pandas as pd

            if first.ndim == 2 and not all(part.columns.equals(first.columns) for part in parts):
                raise ValueError("their columns differ")
            # An index that starts again in every batch labels nothing.
            numbered = all(isinstance(p.index, pd.RangeIndex) and p.index.equals(pd.RangeIndex(len(p))) for p in parts)
            return pd.concat(parts, ignore_index=numbered)
        if isinstance(first, Mapping):
            if any(part.keys() != first.keys() for part in parts):
                raise ValueError("their keys differ")
            return {key: join([part[key] for part in parts], name, dim) for key in first}
        masked = any(isinstance(part, np.ma.MaskedArray) for part in parts)
        return (np.ma if masked else np).concatenate(parts)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"The batches of {name} do not fit together ({error}). All need the same grid.") from error


def from_loader(loader: Any, batch_size: int, *, with_truth: bool) -> Iterator[LoaderBatch]:
    """One pass over a loader. Without truths the results must come in an order that the caller knows."""
    if is_instance(loader, "torch.utils.data", "Dataset"):
        import torch

        loader = torch.utils.data.DataLoader(loader, batch_size)
    if is_instance(loader, "torch.utils.data", "DataLoader"):
        _check_sampling(loader, with_truth)
    for item in loader:
        if isinstance(item, Mapping) and not is_xarray(item):
            batch = LoaderBatch(item.get("x"), item.get("y"), {k: v for k, v in item.items() if k not in ("x", "y")})
            found = f"a dict with the keys {list(item)}"
        elif isinstance(item, list | tuple):
            batch = LoaderBatch(item[0] if len(item) in (1, 2) else None, item[1] if len(item) == 2 else None, {})
            found = f"a group of {len(item)}"
        else:
            batch, found = LoaderBatch(item, None, {}), f"one {type(item).__name__}"
        if batch.x is None or (with_truth and batch.y is None):
            raise InputError(
                f"The loader yields {found}, but pairs (x, y) or dicts with the keys 'x' and 'y' are needed. "
                "Pass a generator that picks them from each batch."
            )
        yield batch


def _check_sampling(loader: Any, with_truth: bool) -> None:
    sampler = getattr(loader.batch_sampler, "sampler", loader.sampler)
    if with_truth and getattr(sampler, "replacement", False):
        raise InputError(
            "The loader draws samples with replacement, but the guarantee needs each sample once. "
            "Make a DataLoader without that sampler."
        )
    shuffles = is_instance(sampler, "torch.utils.data", "RandomSampler", "SubsetRandomSampler", "WeightedRandomSampler")
    if not with_truth and (shuffles or getattr(sampler, "shuffle", False) or loader.drop_last):
        raise InputError(
            "The loader shuffles or drops samples, so the results could not be told apart. "
            "Make a DataLoader with shuffle=False and drop_last=False, or pass loader.dataset."
        )

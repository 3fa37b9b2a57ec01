"""Node coordinates, and fields whose samples each have their own nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from zonoform._types import Array, Floats, Indices
from zonoform.errors import InputError
from zonoform.fields.floats import as_floats, float_type, is_instance, to_array
from zonoform.fields.labels import LabelMismatch, check_equal, plain_labels

# The labels along each axis of an array; None where it has none.
AxisLabels = tuple[Array | None, ...]


def is_sequence(data: Any) -> bool:
    """Whether `data` lists an array for each sample. Any sequence but a list or tuple is lazy, and not read."""
    if isinstance(data, list | tuple):
        return len(data) > 0 and np.ndim(data[0]) > 0
    return isinstance(data, Sequence) and not isinstance(data, str | bytes | range)


def has_own_nodes(points: Any, y_pred: Any) -> bool:
    """Whether `points` holds a mesh for each sample, and not one for all."""
    if not is_sequence(points):
        return getattr(points, "ndim", 0) == 3
    if not isinstance(points, list | tuple) or np.ndim(points[0]) == 2:
        return True
    # Rows of numbers are the nodes of one mesh, or the coordinates of each sample's nodes on a line.
    return is_sequence(y_pred) and len(y_pred) == len(points) and len(y_pred[0]) == len(points[0])


def as_numbers(data: Any, name: str) -> Floats:
    """One array of any library as real floats, with NaN where it is masked."""
    array = to_array(data, name)
    if (dtype := float_type(array.dtype, name)).kind == "c":
        raise InputError(f"{name} is complex. On a mesh, give the real and imaginary parts as two channels.")
    return as_floats(array, dtype, name)


def as_points(data: Any, name: str = "points") -> Floats:
    """A checked copy of the coordinates of one mesh, `(nodes, dimensions)`."""
    points = np.array(as_numbers(data, name), float)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not len(points) or not 1 <= points.shape[1] <= 3:
        hint = " Transpose it." if points.ndim == 2 and 1 <= len(points) <= 3 else ""
        raise InputError(f"{name} has the shape {points.shape}, but (nodes, 1 to 3 dimensions) is needed.{hint}")
    if not (finite := np.isfinite(points).all(axis=1)).all():
        raise InputError(f"{name} has no finite position for node {finite.argmin()}. Give it one, or remove the node.")
    return points


def axis_labels(data: Any) -> AxisLabels:
    """Those of a pandas or xarray object, but for pandas' default index. Anything else has three axes with none."""
    if is_instance(data, "xarray", "DataArray"):
        indexes = [data.indexes.get(dim) for dim in data.dims]
    elif is_instance(data, "pandas", "Series", "DataFrame"):
        indexes = [None if _is_default(index) else index for index in data.axes]
    else:
        return None, None, None
    return *(None if index is None else plain_labels(index) for index in indexes), None, None


def _is_default(index: Any) -> bool:
    return is_instance(index, "pandas", "RangeIndex") and (index.start, index.step) == (0, 1)


def require_same_labels(labels: Mapping[str, Array | None], what: str) -> None:
    """Refuse inputs, by name, whose `labels` show that pairing their `what` by position would be wrong."""
    known = [(name, found) for name, found in labels.items() if found is not None]
    for (name, expected), (other, found) in pairwise(known):
        try:
            # Of unequal lengths there is more to say elsewhere.
            if len(expected) == len(found):
                check_equal(expected, found, (name, other))
        except LabelMismatch as difference:
            raise InputError(
                f"With points, {what} are paired by position, but their labels differ: {difference}. Put both in one "
                "order or, if they do belong together as they stand, drop the labels of one."
            ) from None


@dataclass(frozen=True, eq=False)
class NodeRows:
    """An input with its own nodes in each sample, read one sample at a time. It stands in for `Rows`.

    Attributes:
        items: An array `(nodes, *channels)` for each sample of the user's data.
        channels: The shape that each has after its nodes.
        order: The samples in use.
        index: The user's label of each of `items`, if they have any.
        inner_labels: Those of the nodes and channels of each of `items`; empty if they are in files.
    """

    name: str
    items: Any
    channels: tuple[int, ...]
    order: Indices
    index: Array | None = None
    inner_labels: tuple[AxisLabels, ...] = ()
    dask = None
    labels = None
    sample_dim = None
    reordered = False

    @classmethod
    def of(cls, data: Any, name: str, channels: tuple[int, ...] | None = None) -> "NodeRows":
        """All samples of `data`. Without `channels`, the first sample sets them."""
        if not (is_sequence(data) or getattr(data, "ndim", 0) > 1) or not len(data):
            raise InputError(
                f"Each sample has its own points, so {name} must be a list with an array (nodes,) or (nodes, channels) "
                f"for each sample, got {type(data).__name__} {getattr(data, 'shape', '')}. "
                f"For one sample, pass [{name}]."
            )
        index, *inner = axis_labels(data)
        rows = cls(
            name, data.to_numpy() if is_instance(data, "pandas", "DataFrame") else data, (), np.arange(len(data))
        )
        each = map(axis_labels, data) if isinstance(data, list | tuple) else [tuple(inner)] * len(data) * rows.in_memory
        rows = replace(rows, index=index, inner_labels=tuple(each))
        return replace(rows, channels=rows._array(0).shape[1:] if channels is None else channels)

    def __len__(self) -> int:
        return len(self.order)

    @property
    def in_memory(self) -> bool:
        """Whether reading touches no file."""
        return isinstance(self.items, list | tuple | np.ndarray) or not isinstance(self.items, Sequence)

    @property
    def sample_index(self) -> Array | None:
        """The user's labels of the samples in use."""
        return None if self.index is None else self.index[self.order]

    def labels_along(self, axis: int, sample: int) -> Array | None:
        """The user's labels of the nodes, or along `axis` 1 of the channels, at the position `sample`."""
        return self.inner_labels[self.order[sample]][axis] if self.inner_labels else None

    def where(self, sample: int) -> str:
        """What messages call this input at the position `sample`."""
        names, place = getattr(self.items, "names", None), int(self.order[sample])
        return f"{self.name} of sample {place}" + (
            f" ({names[place]})" if isinstance(names, Sequence) and not self.in_memory else ""
        )

    def field(self, sample: int) -> Floats:
        """The values `(nodes, *channels)` at the position `sample`."""
        values = self._array(sample)
        if not values.ndim or not len(values) or values.shape[1:] != self.channels:
            needed = str(("nodes", *self.channels)).replace("'", "")
            raise InputError(
                f"{self.where(sample)} has the shape {values.shape}, but {needed} is needed, as in the others."
            )
        return values

    def read(self, index: Array | slice) -> Floats:
        """The one sample at `index`, as `(1, nodes, *channels)`."""
        (sample,) = np.arange(len(self))[index]
        return self.field(sample)[None]

    def take(self, index: Indices) -> "NodeRows":
        """The samples at `index`."""
        return replace(self, order=self.order[index])

    def frozen(self) -> "NodeRows":
        """These rows over a private copy if they are in memory, so that the user can no longer change them."""
        if not self.in_memory:
            return self
        return replace(
            self,
            items=[np.array(self.field(sample)) for sample in range(len(self))],
            order=np.arange(len(self)),
            index=self.sample_index,
            inner_labels=tuple(self.inner_labels[place] for place in self.order) if self.inner_labels else (),
        )

    def _array(self, sample: int) -> Floats:
        convert = as_points if self.name == "points" else as_numbers
        return convert(self.items[int(self.order[sample])], self.where(sample))

"""A small network in NumPy, from the features of a cell to its centre and its two scales. This is file format."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Final

import numpy as np

from zonoform._types import Floats, Indices
from zonoform.fields.tiles import Box
from zonoform.shapes.mesh_free.standardizer import Feature, Standardizer
from zonoform.stored import Stored

# The shift of the centre in scales, the logarithm of the scale, and that of its lean upwards, are at most these.
LIMITS: Final = np.array([4, 8, 3], np.float32)[:, None]
_LEAST = -LIMITS
# In the inputs and the first layer together. Fewer fit the cache better, but threads then wait for the interpreter.
_VALUES_AT_ONCE = 750_000


@dataclass(frozen=True, eq=False)
class Network(Stored, tag="cell-network"):
    """The mean of a few members, each with two hidden layers of rectified units and a linear path beside them.

    Attributes:
        first: `(members, hidden + 3, features + 1)`: the first layer and then the linear path, with biases last.
        second: `(members, hidden, hidden)`.
        bias: `(members, hidden, 1)`, of the second layer.
        last: `(members, 3, hidden)`.
    """

    first: Floats
    second: Floats
    bias: Floats
    last: Floats

    def outputs(self, inputs: Floats) -> Floats:
        """`(3, cells)`, within `LIMITS`, for standardized `(features + 1, cells)` whose last row is 1."""
        return self._outputs(self._joined, inputs)

    def on_cells(self, standardizer: Standardizer, features: Sequence[Feature], shape: tuple[int, ...]) -> Floats:
        """`(3, *shape)`, for raw features that broadcast to `shape`.

        Their spreads, and those that are the same in all cells, go into the weights of the first layer.
        """
        rows = standardizer.rows(features)
        varying, fixed = tuple(k for k, v in enumerate(rows) if v.size > 1), [v.ravel() for v in rows if v.size == 1]
        own, first = self._folded(standardizer, varying)
        if fixed:
            others = tuple(k for k, values in enumerate(rows) if values.size == 1)
            first, rows = first.copy(), [rows[k] for k in varying]
            first[:, -1:] += self._joined.take(others, axis=1) @ standardizer.part(others).standard(fixed, (1,))
        outputs, at_once = np.empty((3, math.prod(shape)), np.float32), _VALUES_AT_ONCE // sum(first.shape)
        stop = 0
        for box, lengths in _boxes(shape, at_once):
            table = np.empty((len(rows) + 1, math.prod(lengths)), np.float32)
            table[-1] = 1
            if rows:
                own.centred([_within(values, box) for values in rows] if box else rows, lengths, table[:-1])
            self._outputs(first, table, outputs[:, stop : (stop := stop + table.shape[1])])
        return outputs.reshape(3, *shape)

    def by_members(
        self, members: Indices, standardizer: Standardizer, features: Sequence[Feature], shape: tuple[int, ...]
    ) -> Floats:
        """As `on_cells`, by just one of the `members` for each sample."""
        if len(self.first) == 1:
            return self.on_cells(standardizer, features, shape)
        outputs = np.empty((3, *shape), np.float32)
        for number in np.unique(members):
            own = members == number
            some = [(kind, values if len(values) == 1 else values[own]) for kind, values in features]
            member = Network(*(weights[number : number + 1] for weights in self.weights))
            outputs[:, own] = member.on_cells(standardizer, some, (int(own.sum()), *shape[1:]))
        return outputs

    def times(self, factors: Floats) -> "Network":
        """With each of the three outputs multiplied by its factor."""
        rows = np.concatenate([np.ones(self.second.shape[1], np.float32), factors])[:, None]
        return Network(self.first * rows, self.second, self.bias, self.last * rows[-3:])

    @property
    def weights(self) -> tuple[Floats, ...]:
        """All its arrays."""
        return self.first, self.second, self.bias, self.last

    def _outputs(self, first: Floats, inputs: Floats, out: Floats | None = None) -> Floats:
        """With a `first` layer like `_joined`."""
        sums, cells = first @ inputs, inputs.shape[1]
        upper = self.second @ rectify(sums[:-3]).reshape(len(self.second), -1, cells)
        upper += self.bias
        sums[-3:] += self._mean_last @ rectify(upper).reshape(-1, cells)
        return np.asarray(sums[-3:].clip(_LEAST, LIMITS, out=out))

    @cached_property
    def _joined(self) -> Floats:
        """The first layers of all members, and then the mean of their linear paths."""
        return np.concatenate([*self.first[:, :-3], self.first[:, -3:].mean(axis=0)])

    @cached_property
    def _mean_last(self) -> Floats:
        return np.asarray(np.concatenate(list(self.last), axis=1) / np.float32(len(self.last)))

    def _folded(self, standardizer: Standardizer, rows: tuple[int, ...]) -> tuple[Standardizer, Floats]:
        """The standardizer of some rows, and `_joined` for those rows once they are centred."""
        if (own := standardizer.part(rows)) not in self._first_layers:
            self._first_layers[own] = np.hstack([self._joined.take(rows, axis=1) / own.std.T, self._joined[:, -1:]])
        return own, self._first_layers[own]

    @cached_property
    def _first_layers(self) -> dict[Standardizer, Floats]:
        return {}


def rectify(values: Floats) -> Floats:
    """The positive part, in place. NumPy compares with a row of zeros three times as fast as with one."""
    return np.maximum(values, np.zeros(values.shape[-1], values.dtype), out=values)


def _boxes(shape: tuple[int, ...], cells: int) -> Iterator[tuple[Box, tuple[int, ...]]]:
    """Runs of at most so many consecutive cells that cover an array, each with its shape."""
    if math.prod(shape) <= cells:
        yield (), shape
        return
    cut = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= cells)
    count = -(-shape[cut] // (cells // math.prod(shape[cut + 1 :])))
    for place in np.ndindex(*shape[:cut], count):
        start, stop = (k * shape[cut] // count for k in (place[-1], place[-1] + 1))
        box = (*(slice(k, k + 1) for k in place[:-1]), slice(start, stop))
        yield box, (*[1] * cut, stop - start, *shape[cut + 1 :])


def _within(values: Floats, box: Box) -> Floats:
    """The part in `box` of an array that is to be broadcast."""
    return values[tuple(cut if length > 1 else slice(None) for cut, length in zip(box, values.shape, strict=False))]

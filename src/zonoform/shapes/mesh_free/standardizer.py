"""From raw features to the inputs of the network. This is file format."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import cached_property
from typing import Self

import numpy as np

from zonoform._types import Array, Floats, Indices
from zonoform.stored import Stored

_SIGN = np.int32(-(2**31))
# What a compressed feature grows by when the raw one grows by a thousandth.
_FAINT = 1e-3 * 2**23 / 0.6931471805599453


class Kind(IntEnum):
    """How a feature is compressed before the network sees it: with its sign, as one that has none, or not at all."""

    SIGNED = 0
    SIZE = 1
    PLAIN = 2


Feature = tuple[Kind, Floats]


@dataclass(frozen=True, eq=False)
class Standardizer(Stored, tag="standardizer"):
    """Compresses each feature, cuts it to the range that it had in the fit, and gives it unit spread.

    The compression is `log(1 + size / knee)`, with the logarithm that the bits of a float are: a straight line between
    powers of two. All arrays have a row for each feature, sorted by kind, so one operation serves all of a kind.

    Attributes:
        order: Where each row stands in the list of features.
        origin: What is taken from a plain feature while it still has all its digits.
        knee: Where the compression of any other sets in.
        least: The least compressed value of the fit.
        most: The largest.
    """

    order: Indices
    kinds: Indices
    origin: Floats
    knee: Floats
    least: Floats
    most: Floats
    mean: Floats
    std: Floats

    @classmethod
    def of(cls, kinds: Sequence[int], table: Floats) -> Self:
        """For features of these `kinds` with the values `(features, cells)`."""
        order = np.argsort(kinds, kind="stable")
        own, table = np.array(kinds)[order, None], table[order]
        plain, sizes = own == Kind.PLAIN, np.sqrt(np.abs(table)).mean(axis=1, dtype=float, keepdims=True) ** 2
        knee = (np.where(own == Kind.SIZE, 0.1, 1) * sizes + 1e-6).clip(0, 1e30).astype(np.float32)
        origin = plain * table.mean(axis=1, dtype=float, keepdims=True)
        most = np.full_like(knee, np.inf)
        bare = cls(order, own[:, 0], origin[:, 0], knee, -most, most, 0 * knee, 0 * knee)
        packed = bare.compressed(list(table), table.shape[1:])
        mean, std = packed.mean(axis=1, dtype=float, keepdims=True), packed.std(axis=1, dtype=float, keepdims=True)
        # A feature that varies by rounding alone is silenced.
        std = np.where(std > 1e-4 * np.abs(mean + origin) + _FAINT * ~plain, std, np.inf)
        least, most = packed.min(axis=1, keepdims=True), packed.max(axis=1, keepdims=True)
        return replace(bare, least=least, most=most, mean=mean.astype(np.float32), std=std.astype(np.float32))

    def part(self, rows: tuple[int, ...]) -> "Standardizer":
        """That of some rows."""
        if rows not in self._parts:
            self._parts[rows] = Standardizer(*(getattr(self, field.name)[list(rows)] for field in fields(self)))
        return self._parts[rows]

    def rows(self, features: Sequence[Feature]) -> list[Array]:
        """The values of its rows, out of all features."""
        return [features[place][1] for place in self.order.tolist()]

    def compressed(self, rows: Sequence[Array], shape: tuple[int, ...], out: Floats | None = None) -> Floats:
        """`(rows, cells)`, for the values of its rows, which broadcast to `shape`."""
        signed, packed = self._counts
        raw = np.empty((packed, *shape), np.float32)
        out = np.empty((len(rows), *shape), np.float32) if out is None else out.reshape(len(rows), *shape)
        # What is too large for single precision will be cut anyway.
        with np.errstate(over="ignore"):
            for k in range(packed):
                raw[k] = rows[k]
            for k, origin in enumerate(self.origin[packed:].tolist(), packed):
                out[k] = rows[k] - origin
        raw, out = raw.reshape(packed, out[0].size), out.reshape(len(rows), -1)
        bits, knee = raw.view(np.int32), self.knee[:packed]
        signs = bits[:signed] & _SIGN
        np.abs(raw[:signed], out=raw[:signed])
        raw += knee
        bits -= knee.view(np.int32)
        out[:packed] = bits
        np.bitwise_or(out[:signed].view(np.int32), signs, out=out[:signed].view(np.int32))
        return out

    def centred(self, rows: Sequence[Array], shape: tuple[int, ...], out: Floats | None = None) -> Floats:
        """As `compressed`, within the range of the fit and less the mean."""
        table = self.compressed(rows, shape, out)
        return np.subtract(table.clip(self.least, self.most, out=table), self.mean, out=table)

    def standard(self, rows: Sequence[Array], shape: tuple[int, ...]) -> Floats:
        """`(rows, cells)`: the network's inputs."""
        return np.divide(table := self.centred(rows, shape), self.std, out=table)

    def excess(self, features: Sequence[Feature], shape: tuple[int, int]) -> Floats:
        """`(samples,)`: how many spreads beyond their range those features are that have one value for all nodes."""
        part = self.part(tuple(k for k, values in enumerate(self.rows(features)) if values.shape[-1] == 1))
        table = part.compressed(part.rows(features), (*shape, 1))
        beyond = np.maximum(table - part.most, part.least - table) / part.std
        return np.asarray(beyond.reshape(-1, *shape).max(axis=(0, 2), initial=0).clip(0, 1e15))

    @cached_property
    def _counts(self) -> tuple[int, int]:
        """How many rows are signed, and how many are compressed."""
        return int((self.kinds == Kind.SIGNED).sum()), int((self.kinds != Kind.PLAIN).sum())

    @cached_property
    def _parts(self) -> dict[tuple[int, ...], "Standardizer"]:
        return {}

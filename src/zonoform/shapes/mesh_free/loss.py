"""What the network is trained for: narrow whole-field sets that hold as often for hard samples as for easy ones.

The loss of a sample is the logarithm of its mean width, plus a steep function of a high norm of its ratios of residual
to scale. Scaling one sample's set changes no other's loss, so nothing is gained by giving up on the hard ones.
"""

from dataclasses import dataclass

import numpy as np

from zonoform._types import Array, Floats

# The pull of a sample grows with this power of its norm, up to this limit, so that no outlier decides.
_STEEPNESS, _MOST_PULL = 3.0, 6.0
# The weight of a likelihood for each cell. It lets all cells teach the centre, and not only the worst.
_LIKELIHOOD = 0.5


@dataclass(frozen=True, eq=False)
class Examples:
    """Some cells of each fit sample. Arrays are `(samples, cells)`, and lengths are in units of the base scale.

    Attributes:
        inputs: `(samples, features + 1, cells)`.
        residuals: The error less the base centre.
        weights: The share of its field that each cell stands for.
        costs: Those shares times the base scale, in units that give every channel a say.
        room: `(samples, 2, cells)`: how far the value range reaches below and above the base centre.
        norm: The power of 2 that stands in for the largest ratio, or for a quantile of the ratios.
    """

    inputs: Floats
    residuals: Floats
    weights: Floats
    costs: Floats
    room: Floats | None
    norm: int

    def __len__(self) -> int:
        return len(self.residuals)

    def part(self, rows: Array) -> "Examples":
        """Those of some samples."""
        arrays = (values[rows] for values in (self.inputs, self.residuals, self.weights, self.costs))
        return Examples(*arrays, None if self.room is None else self.room[rows], self.norm)  # type: ignore[call-arg,arg-type]

    @property
    def table(self) -> Floats:
        """The inputs as the network takes them."""
        return self.inputs.transpose(1, 0, 2).reshape(self.inputs.shape[1], -1)


def norm_for(cell_fraction: float | None) -> int:
    """The norm of the ratios that goes best with the score."""
    return 8 if cell_fraction is None else int(2 ** np.clip(round(np.log2(-np.log(1 - cell_fraction))), 1, 3))


def held_out_loss(outputs: Floats, examples: Examples) -> float:
    """The mean loss of `(3, cells)` outputs, once all scales have the common factor that calibration would give."""
    bands = Bands.of(outputs, examples)
    for _ in range(2):
        bands = bands.times(np.exp(np.clip(-bands.slope_by_factor() / 2.5, -0.7, 1.5)))
    return float(bands.loss().mean())


class Bands:
    """The centre and the scales at the cells of some examples, and what the loss and its slopes share."""

    def __init__(self, examples: Examples, scale: Floats, lean: Floats, center: Floats) -> None:
        self.examples, self.scale, self.lean, self.unclipped = examples, scale, lean, center
        self.up, self.down = scale * lean, scale / lean
        spans = self.by_sides = [self.down, self.up]
        if (room := examples.room) is not None:
            self.free = (center > -room[:, 0]) & (center < room[:, 1])
            center = np.clip(center, -room[:, 0], room[:, 1])
            # What the range cuts off costs nothing. The threshold is about twice the norm.
            left = [np.maximum(room[:, 0] + center, 0) / 2 + 1e-6, np.maximum(room[:, 1] - center, 0) / 2 + 1e-6]
            cut = [1 / np.hypot(1, span / most) for span, most in zip(spans, left, strict=True)]
            spans = [span * share for span, share in zip(spans, cut, strict=True)]
            self.filled = [span / most for span, most in zip(spans, left, strict=True)]
            self.by_sides = [span * share * share for span, share in zip(spans, cut, strict=True)]
        self.center, self.width = center, _sums(examples.costs, spans[0] + spans[1])
        offsets = examples.residuals - center
        # Signs that are all but random make `np.where` several times as slow as this.
        self.side = np.copysign(np.float32(1), offsets)
        self.own = np.maximum(self.side * self.up, self.side * -self.down)
        self.ratios = offsets / self.own
        self.squares = self.ratios**2 + np.float32(1e-4)
        peak = self.squares.max(axis=1, keepdims=True)
        self.powers = (self.squares / peak).clip(np.float32(1e-12 ** (2 / examples.norm)), np.float32(1))
        for _ in range(examples.norm.bit_length() - 2):
            self.powers *= self.powers
        self.total = _sums(self.powers, examples.weights)
        self.score = np.log(peak) / 2 + np.log(self.total) / examples.norm
        self.soft = np.sqrt(self.squares + np.float32(0.05))

    @classmethod
    def of(cls, outputs: Floats, examples: Examples) -> "Bands":
        """From the `(3, cells)` outputs of a network."""
        shift, size, lean = outputs.reshape(3, len(examples), -1)
        return cls(examples, scale := np.exp(size), np.exp(lean), scale * shift)

    def times(self, factor: float) -> "Bands":
        """With wider scales about the same centre."""
        return Bands(self.examples, self.scale * float(factor), self.lean, self.unclipped)

    def loss(self) -> Floats:
        """Of each sample."""
        steep = np.logaddexp(0, _STEEPNESS * self.score - np.float32(np.log(_MOST_PULL))) * (_MOST_PULL / _STEEPNESS)
        likelihood = _sums(self.examples.weights, 1.5 * self.soft + np.log(self.up + self.down))
        return np.asarray(np.log(self.width) + steep + _LIKELIHOOD * likelihood)[:, 0]

    def slope_by_factor(self) -> float:
        """Of the mean loss, by the logarithm of what `times` takes."""
        widths = _sums(self.examples.costs, self.by_sides[0] + self.by_sides[1]) / self.width
        rest = _LIKELIHOOD * self.examples.weights.sum(axis=1, keepdims=True) - _sums(self._by_ratio(), self.ratios)
        return float(np.mean(widths + rest))

    def slopes(self) -> Floats:
        """`(3, samples, cells)`: the derivatives of the loss by the outputs."""
        costs, even = self.examples.costs / self.width, _LIKELIHOOD * self.examples.weights
        by_ratio, (by_down, by_up) = self._by_ratio(), self.by_sides
        by_center, by_own = -by_ratio / self.own, by_ratio * self.ratios
        if self.examples.room is not None:
            by_center = (by_center + costs * (self.filled[0] ** 3 - self.filled[1] ** 3) / 2) * self.free
        by_size = by_center * self.center - by_own + costs * (by_down + by_up) + even
        by_lean = costs * (by_up - by_down) - self.side * by_own + even * (self.up - self.down) / (self.up + self.down)
        return np.stack([by_center * self.scale, by_size, by_lean])

    def _by_ratio(self) -> Floats:
        pull = 1 / (np.exp(-np.maximum(_STEEPNESS * self.score, -30)) + 1 / _MOST_PULL) / self.total
        slopes = pull * self.powers / self.squares + 1.5 * _LIKELIHOOD / self.soft
        return np.asarray(slopes * self.ratios * self.examples.weights)


def _sums(first: Floats, second: Floats) -> Floats:
    """`(samples, 1)`: of the products, and never zero."""
    return np.asarray(np.vecdot(first, second)[:, None] + np.float32(1e-30))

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
    outputs = outputs.copy()
    for _ in range(3):
        loss, slopes = loss_and_slopes(outputs, examples)
        # The centre is in units of the scale, and is to stay where it is.
        slope = (slopes[1] - slopes[0] * outputs[0].reshape(len(examples), -1)).sum() / len(examples)
        step = np.float32(np.clip(-slope / 2.5, -0.7, 1.5))
        outputs[1] += step
        outputs[0] *= np.exp(-step)
    return float(loss.mean())


def loss_and_slopes(outputs: Floats, examples: Examples) -> tuple[Floats, Floats]:
    """The loss of each sample, and its derivatives by the outputs."""
    shift, size, lean = outputs.reshape(3, len(examples), -1)
    scale, weights = np.exp(size), examples.weights
    up, down, center, free = scale * np.exp(lean), scale * np.exp(-lean), scale * shift, np.ones(1, bool)
    spans, slopes, gained = [down, up], [down, up], np.zeros(1, np.float32)
    if (room := examples.room) is not None:
        free = (center > -room[:, 0]) & (center < room[:, 1])
        center = np.clip(center, -room[:, 0], room[:, 1])
        # What the range cuts off costs nothing. The threshold is about twice the norm.
        left = [np.maximum(room[:, 0] + center, 0) / 2 + 1e-6, np.maximum(room[:, 1] - center, 0) / 2 + 1e-6]
        cut = [1 / np.hypot(1, span / most) for span, most in zip(spans, left, strict=True)]
        gained = ((down * cut[0] / left[0]) ** 3 - (up * cut[1] / left[1]) ** 3) / 2
        spans, slopes = (
            [s * c for s, c in zip(spans, cut, strict=True)],
            [s * c**3 for s, c in zip(spans, cut, strict=True)],
        )
    width = (examples.costs * (spans[0] + spans[1])).sum(axis=1, keepdims=True) + np.float32(1e-30)
    offsets = examples.residuals - center
    above = offsets > 0
    own = np.where(above, up, down)
    ratios = offsets / own
    squares = ratios**2 + np.float32(1e-4)
    peak = squares.max(axis=1, keepdims=True)
    powers = np.maximum(squares / peak, np.float32(1e-12 ** (2 / examples.norm)))
    for _ in range(examples.norm.bit_length() - 2):
        powers *= powers
    powers *= weights
    total = powers.sum(axis=1, keepdims=True) + np.float32(1e-30)
    score = np.log(peak) / 2 + np.log(total) / examples.norm
    pull = 1 / (np.exp(-np.maximum(_STEEPNESS * score, -30)) + 1 / _MOST_PULL)
    loss = np.log(width) + _MOST_PULL / _STEEPNESS * np.logaddexp(
        0, _STEEPNESS * score - np.float32(np.log(_MOST_PULL))
    )
    soft = np.sqrt(squares + np.float32(0.05))
    loss += _LIKELIHOOD * (weights * (1.5 * soft + np.log(up + down))).sum(axis=1, keepdims=True)
    by_ratio = ratios * (pull / total * powers / squares + 1.5 * _LIKELIHOOD * weights / soft)
    costs, even = examples.costs / width, _LIKELIHOOD * weights
    by_center, by_own = (costs * gained - by_ratio / own) * free, -by_ratio * ratios
    by_size = by_own + by_center * center + costs * (slopes[0] + slopes[1]) + even
    by_lean = np.where(above, by_own, -by_own) + costs * (slopes[1] - slopes[0]) + even * (up - down) / (up + down)
    return loss[:, 0], np.stack([by_center * scale, by_size, by_lean])

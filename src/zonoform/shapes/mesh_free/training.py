"""Training one member of the network."""

from functools import cache

import numpy as np

from zonoform._types import Floats, Indices
from zonoform.shapes.mesh_free.loss import Bands, Examples, held_out_loss
from zonoform.shapes.mesh_free.network import LIMITS, Network, rectify
from zonoform.shapes.statistics.subsampling import first_best

_HIDDEN = 24
_CELLS_A_STEP = 1536
_RATE, _DECAY = 0.015, 0.2
# On top of a band; a network that stands alone has more to learn.
_EPOCHS, _FEWEST_STEPS, _MOST_STEPS = 40, 48, 360
_ALONE = 2.5
_CHECKS, _FEW = 6, 16
# The bias that hidden units start with. One that is zero in most cells would hardly learn.
_AWAKE = 0.5
_TRUSTS = (0.0, 0.5, 0.75, 1.0)
# A unit's slope is taken to rise over this much, and not to jump. A jump would let rounding change what is learned.
_RAMP = np.float32(0.1)


def train(
    examples: Examples,
    held: Examples,
    correct_center: bool,
    alone: bool,
    rng: np.random.Generator,
    hidden: int = _HIDDEN,
) -> Network:
    """By Adam, from a network that changes nothing. Of its running averages, the one that does best on `held`."""
    count, features, cells = examples.inputs.shape
    first = np.pad(rng.normal(0, 0.8 * features**-0.5, (1, hidden, features)), [(0, 0), (0, 3), (0, 0)])
    first[:, :-3, -1] = _AWAKE
    second = rng.normal(0, 1.3 * hidden**-0.5, (1, hidden, hidden))
    start = [first, second, np.full((1, hidden, 1), _AWAKE), np.zeros((1, 3, hidden))]
    flat = np.concatenate([part.ravel() for part in start]).astype(np.float32)
    edges = np.cumsum([part.size for part in start])[:-1]

    def network(values: Floats) -> Network:
        return Network(*(part.reshape(like.shape) for part, like in zip(np.split(values, edges), start, strict=True)))

    size = min(count, max(4, min(count // 3, _CELLS_A_STEP // cells)))
    between = int(np.clip(_EPOCHS * count / size, _FEWEST_STEPS, _MOST_STEPS) * (_ALONE if alone else 1)) // _CHECKS
    steps = between * _CHECKS
    order = np.concatenate([rng.permutation(count) for _ in range(-(-steps * size // count))])
    current, average, mean, squares = network(flat), flat.copy(), np.zeros_like(flat), np.zeros_like(flat)
    # Where errors are often nil at the end of a range, fast steps on few samples shrink a scale to almost nothing.
    rate = _RATE / 3 if examples.room is not None and count < _FEW else _RATE
    table, best, since = held.table, flat.copy(), 0
    least = last = held_out_loss(np.zeros((3, table.shape[1]), np.float32), held)
    for step in range(1, steps + 1):
        gradient = _gradient(current, examples.part(order[(step - 1) * size : step * size]), correct_center)
        mean += 0.1 * (gradient - mean)
        squares += 0.02 * (gradient**2 - squares)
        move = mean / (1 - 0.9**step) / (np.sqrt(squares / (1 - 0.98**step)) + 1e-3) + _DECAY * flat
        flat -= rate * min(1, step / 10) * (1.05 - step / steps) * move
        average += max(8 / steps, 2 / (step + 1)) * (flat - average)
        if step % between == 0:
            if (loss := held_out_loss(network(average).outputs(table), held)) < least - 2e-3:
                best, least, since = average.copy(), loss, step
            elif step - since >= 2 * between and loss > last - 2e-3:
                break
            elif not since:
                # There is little to learn, and the noise of these steps hides it.
                rate /= 3
            last = loss
    return network(best)


def held_out_gain(member: Network, held: Examples) -> float:
    """By how much less the loss is with the network than without."""
    outputs = member.outputs(held.table)
    return held_out_loss(0 * outputs, held) - held_out_loss(outputs, held)


def trusted_shares(
    members: list[Network], examples: Examples, folds: Indices, correct_center: bool
) -> tuple[Floats, float]:
    """How much of the shift, the scale and the lean pays on samples that each member has not seen; and the gain."""
    places = [np.flatnonzero(folds == fold) for fold in range(len(members))]
    outputs = np.hstack([member.outputs(examples.part(own).table) for member, own in zip(members, places, strict=True)])
    held, trust = examples.part(np.concatenate(places)), np.array([correct_center, 1, 1], np.float32)
    loss = cache(lambda *factors: held_out_loss(np.array(factors, np.float32)[:, None] * outputs, held))
    for output in range(not correct_center, 3):
        options = [np.where(np.arange(3) == output, np.float32(value), trust) for value in _TRUSTS]
        trust = options[first_best([loss(*option) for option in options], 1e-3)]
    return trust, loss(0, 0, 0) - loss(*trust)


def _gradient(network: Network, examples: Examples, correct_center: bool) -> Floats:
    table = examples.table
    (first,), (second,), (bias,), (last,) = network.weights
    sums = first @ table
    lower = rectify(sums[:-3])
    upper = second @ lower
    upper += bias
    raw = last @ rectify(upper) + sums[-3:]
    outer = Bands.of(raw.clip(-LIMITS, LIMITS), examples).slopes().reshape(3, -1)
    outer *= (LIMITS + 1 - np.abs(raw)).clip(0, 1) / len(examples)
    outer[0] *= correct_center
    ramp = np.full(table.shape[1], _RAMP)
    by_upper = (last.T / _RAMP) @ outer * np.minimum(upper, ramp)
    by_lower = (second.T / _RAMP) @ by_upper * np.minimum(lower, ramp)
    parts = [by_lower @ table.T, outer @ table.T, by_upper @ lower.T, by_upper.sum(axis=1), outer @ upper.T]
    return np.concatenate([part.ravel() for part in parts])

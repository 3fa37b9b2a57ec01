"""From bounds on the error to bounds on the field, with room for rounding."""

from collections.abc import Callable

import numpy as np

from zonoform._types import Floats
from zonoform.blocks.batch import Batch
from zonoform.errors import TooLargeError
from zonoform.geometry.zonotope import Zonotope
from zonoform.memory import require_memory
from zonoform.shapes.base import Bounds, Region, Shape
from zonoform.shapes.enclosure import Enclosure, Matrix, apply

_EPSILON = float(np.finfo(float).eps)
# The generators of an exported zonotope: 1 GiB.
_MOST_DENSE = 2**27


def cell_bounds(shape: Shape, region: Region, batch: Batch, threshold: float) -> tuple[Floats, Floats, Floats]:
    """The centre and the bounds of each cell. NaN where the prediction is missing."""
    lower, upper = region.bounds(threshold)
    slack = _slack(shape, (lower, upper), np.abs(batch.prediction, dtype=float), 16)
    prediction = batch.prediction if batch.observed is None else np.where(batch.observed, batch.prediction, np.nan)
    return prediction + region.core, prediction + (lower - slack), prediction + (upper + slack)


def linear_bounder(shape: Shape, matrix: Matrix, threshold: float) -> Callable[[Region, Batch], tuple[Floats, ...]]:
    """A function that gives the centre and the bounds of `matrix` times the field, each `(b, m)`."""
    bounder, absolute = shape.bounder(matrix), abs(matrix)
    # The user's own sum rounds too, by about the square root of its number of terms.
    ulps = 16 + 2 * np.sqrt(np.ravel((absolute > 0).sum(axis=1)))

    def bounds(region: Region, batch: Batch) -> tuple[Floats, ...]:
        lower, upper = bounder(region, threshold)
        largest = np.abs(batch.prediction) + np.maximum(*np.abs(region.bounds(threshold)))
        slack = _slack(shape, (lower, upper), apply(absolute, largest), ulps)
        values = apply(matrix, batch.prediction.astype(float))
        if batch.observed is not None:
            values[apply(absolute, (~batch.observed).astype(float)) > 0] = np.nan
        return values + apply(matrix, region.core), values + (lower - slack), values + (upper + slack)

    return bounds


def zonotope_arrays(
    shape: Shape, region: Region, batch: Batch, threshold: float, matrix: Matrix | None
) -> tuple[Floats, Floats]:
    """The centre and the generators of a zonotope around the set of a batch of one, or around its image."""

    def log_size(candidate: Enclosure) -> float:
        return float(np.log((candidate if matrix is None else candidate.mapped(matrix)).reach() + 1e-300).sum())

    enclosure = min(region.enclosures(threshold), key=log_size)
    cells = enclosure.radius.shape[1]
    rows = cells if matrix is None else matrix.shape[0]
    used = np.arange(cells) if matrix is None else np.flatnonzero(np.ravel(abs(matrix).sum(axis=0)))
    spine = _spine(enclosure)
    if (size := rows * (len(used) + len(spine))) > _MOST_DENSE:
        raise TooLargeError(
            f"A dense zonotope with {len(used) + len(spine):,} generators in {rows:,} dimensions would take "
            f"{size * 8 / 1e9:,.1f} GB. Map the set to fewer values first, such as "
            "sets.map(zonoform.quantities.coarsen(8)).zonotope(), or use interval."
        )
    require_memory(3 * size, "A dense zonotope", "Map the set to fewer values first.")
    reach = enclosure.reach()
    radius = enclosure.radius + _slack(
        shape, (enclosure.center - reach, enclosure.center + reach), np.abs(batch.prediction), 16
    )
    center = (batch.prediction + enclosure.center)[0]
    if matrix is None:
        return center, np.concatenate([spine.T, np.diag(radius[0])], axis=1)
    columns = matrix[:, used] if isinstance(matrix, np.ndarray) else matrix[:, used].toarray()
    spine = apply(matrix, spine)
    if enclosure.spine is not None and enclosure.spine.round and len(spine) > rows:
        # The same ellipsoid on as few axes as the image has, so that the cube around it adds less.
        spine = np.asarray(np.linalg.qr(spine, mode="r"))
    return apply(matrix, center[None])[0], np.concatenate([spine.T, columns * radius[0, used]], axis=1)


def as_zonotope(center: Floats, generators: Floats) -> Zonotope:
    """The zonotope without its generators of zero."""
    return Zonotope(center, generators[:, generators.any(axis=0)])


def _spine(enclosure: Enclosure) -> Floats:
    # The cube around the unit ball encloses an ellipsoid.
    return enclosure.radius[:0] if enclosure.spine is None else enclosure.stretch * enclosure.spine.of_sample(0)


def _slack(shape: Shape, bounds: Bounds, magnitude: Floats, ulps: float | Floats) -> Floats:
    lower, upper = bounds
    own = shape.rounding * (upper - lower) + ulps * _EPSILON * np.maximum(np.abs(lower), np.abs(upper))
    return np.asarray(own + ulps * _EPSILON * magnitude)

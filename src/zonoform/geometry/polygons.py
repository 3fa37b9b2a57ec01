"""Zonotopes in the plane, where sorting the generators by angle gives the boundary."""

import numpy as np
from numpy.typing import ArrayLike

from zonoform._types import Floats
from zonoform.errors import InputError
from zonoform.geometry.checks import as_floats
from zonoform.geometry.facets import batches
from zonoform.geometry.frame import FLAT


def zonotope_areas(generators: ArrayLike) -> Floats:
    """The areas `4 * sum(|det(g_i, g_j)| for i < j)` of many 2-D zonotopes, in O(m log m) each.

    Args:
        generators: Shape `(pairs, 2, m)`. Pad with zero columns where the counts differ.

    Returns:
        Shape `(pairs,)`.

    Examples:
        >>> zonotope_areas([[[3, 0, 0], [0, 1, 0]], [[1, 0, 1], [0, 1, 1]]])
        array([12., 12.])
    """
    stack = as_floats(generators, "generators")
    if stack.ndim != 3 or stack.shape[1] != 2:
        raise InputError(f"generators must have shape (pairs, 2, m), got shape {stack.shape}.")
    areas = np.empty(len(stack))
    for batch in batches(len(stack), 4 * stack.shape[2]):
        x, y = _by_angle(stack[batch])
        areas[batch] = 4 * (np.cumsum(x, axis=1) * y - np.cumsum(y, axis=1) * x).sum(axis=1)
    return np.maximum(areas, 0.0)


def polygon_vertices(generators: Floats) -> Floats:
    """The corners of the zonotope with `(2, m)` generators about the origin, anticlockwise, each once."""
    generators = generators[:, generators.any(axis=0)]
    if not generators.size:
        return np.zeros((1, 2))
    edges = np.concatenate(_by_angle(generators[None]))
    angles = _angles(edges[None])[0]
    corners = 2 * (np.cumsum(edges, axis=1) - edges) - edges.sum(axis=1, keepdims=True)
    # A corner lies only where the boundary turns. The edge before the first is the last, reversed.
    corners = corners[:, np.diff(angles, prepend=angles[-1] - np.pi) > FLAT]
    return np.concatenate([corners.T, -corners.T])


def _by_angle(stack: Floats) -> tuple[Floats, Floats]:
    """The x and y of generators that are turned into the upper half-plane and sorted anticlockwise."""
    x, y = stack[:, 0], stack[:, 1]
    upper = stack * np.where((y < 0) | ((y == 0) & (x < 0)), -1.0, 1.0)[:, None]
    order = np.argsort(_angles(upper), axis=1)
    return np.take_along_axis(upper[:, 0], order, axis=1), np.take_along_axis(upper[:, 1], order, axis=1)


def _angles(stack: Floats) -> Floats:
    # With axes in very different units, all raw angles would round to the same few values.
    peak = np.abs(stack).max(axis=2, keepdims=True, initial=0.0)
    scaled = stack / np.where(peak > 0, peak, 1.0)
    return np.asarray(np.arctan2(scaled[:, 1], scaled[:, 0]))

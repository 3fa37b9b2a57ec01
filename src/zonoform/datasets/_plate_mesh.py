"""Triangles for a square plate with an elliptical hole, small where the stress changes fast."""

import itertools

import numpy as np

from zonoform._types import Array, Floats, Indices

# From the hole outwards, each ring of nodes lies this share of its spacing beyond the last: equilateral triangles.
_RING_STEP = 0.866


def mesh_plate(hole: Floats, resolution: int) -> tuple[Floats, Indices]:
    """The nodes `(nodes, 2)` and anticlockwise triangles of `[-1, 1]²` less the hole `x, y, a, b, angle`.

    The first `resolution` nodes lie on the hole. The others lie on the plate's edge and on confocal ellipses, evenly in
    the elliptic angle. Those coordinates are conformal, so triangles keep their shape while they grow with the distance
    from the hole, and they are smallest at its tips.
    """
    from scipy.spatial import Delaunay

    x, y, a, b, angle = hole
    centre, turn = complex(x, y), np.exp(1j * angle)
    step, largest = 2 * np.pi / resolution, 5 / resolution

    def ring(radius: float, angles: Array) -> tuple[Array, Array]:
        """Points of the Joukowski map of a circle, and the length of an edge at each."""
        outer, inner = (a + b) / 2 * radius * np.exp(1j * angles), (a - b) / 2 / radius * np.exp(-1j * angles)
        return centre + turn * (outer + inner), step * np.abs(outer - inner)

    # The plate's edge gets closer nodes where the hole is near.
    corners, along = np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j, -1 - 1j]), np.linspace(0, 1, 101)
    edge = []
    for start, end in itertools.pairwise(corners):
        density = 1 / np.minimum(step * np.abs(start + (end - start) * along - centre), largest)
        count = np.concatenate([[0], np.cumsum(density[1:] + density[:-1]) * along[1]])
        places = np.linspace(0, count[-1], max(2, round(count[-1])), endpoint=False)
        edge.append(start + (end - start) * np.interp(places, count, along))

    nodes, radius = [ring(1, step * np.arange(resolution))[0]], 1.0
    while True:
        coarseness = min(1, largest / (step * radius * (a + b) / 2))
        radius *= np.exp(_RING_STEP * step * coarseness)
        around = round(resolution / coarseness)
        points, sizes = ring(radius, 2 * np.pi * (np.arange(around) + len(nodes) % 2 / 2) / around)
        room = 1 - np.maximum(np.abs(points.real), np.abs(points.imag))
        if room.max() < 0:
            break
        nodes.append(points[room > 0.6 * sizes * coarseness])

    joined = np.concatenate([*nodes, *edge])
    positions = np.column_stack([joined.real, joined.imag])
    triangles = Delaunay(positions).simplices.astype(np.intp)
    # The hole is convex, so the triangles in it are those with all corners on it.
    return positions, triangles[(triangles >= resolution).any(axis=1)]

"""A mesh as pictures need it: in as few dimensions as it has, with its triangles if known, and thinned."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from zonoform._types import Array, Floats, Indices
from zonoform.errors import InputError
from zonoform.fields.floats import to_array

# Coordinates that were once held in single precision are flat to this share of the mesh's size.
_FLAT = 1e-6
# The corners of a tetrahedron: between them they see all of a convex surface, and none of it edge-on.
_EYES = ((1, -1, 1), (-1, 1, 1), (1, 1, -1), (-1, -1, -1))
_MOST_OBLONG = 4
# At its true proportions, a mesh more oblong than this would be a line.
_STRETCHED = 25
_NO_TRIANGLES = np.empty((0, 3), np.intp)


@dataclass(frozen=True, eq=False)
class Side:
    """One look at a mesh: `points @ turn + shift` runs to the right, upwards and, in 3-D, towards the eye."""

    turn: Floats
    shift: Floats
    caption: str = ""


@dataclass(frozen=True, eq=False)
class Mesh:
    """Where the values of a field lie. Without triangles they are drawn as dots, so no hole is ever filled.

    Attributes:
        points: `(nodes, dimensions)`, one for each value.
        labels: The name of each dimension.
        vertices: The corners of the triangles: `points`, unless the values belong to the elements.
        triangles: Rows of `vertices`, `(triangles, 3)`.
        owners: For each corner of each triangle, the row of `points` that colours it.
    """

    points: Floats
    labels: tuple[str, ...]
    vertices: Floats
    triangles: Indices
    owners: Indices
    _drawn: dict[int, tuple["Mesh", Indices]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, points: Floats, faces: Any = None) -> "Mesh":
        """From nodes and a user's `faces`, or the surface that a mesh file gives."""
        own = hasattr(faces, "vertices") and hasattr(faces, "cells")
        vertices = faces.vertices[:, : points.shape[1]] if own and len(faces.triangles) else points
        turn, labels = _frame(vertices)
        triangles = faces.triangles if own else _triangles(faces, len(points), len(labels))
        owners = faces.cells[:, None].repeat(3, axis=1) if own and faces.cells is not None else triangles
        return cls(points @ turn, labels, vertices @ turn, triangles, owners)

    @property
    def dimensions(self) -> int:
        """1 for a line, 2 for a flat mesh, and 3."""
        return len(self.labels)

    def drawn(self, most: int) -> tuple["Mesh", Indices]:
        """A mesh of at most `most` of the nodes that can be seen, and their rows in `points`."""
        if most not in self._drawn:
            self._drawn[most] = self._fewer_triangles(most) if len(self.triangles) else self._fewer_points(most)
        return self._drawn[most]

    def largest(self, most: int, counts: Array) -> Array:
        """For each drawn node, the largest of `counts` over the nodes that are nearest to it. No miss is lost."""
        from scipy.spatial import KDTree

        part, kept = self.drawn(most)
        found, others = counts[kept], np.setdiff1d(np.flatnonzero(counts > 0), kept)
        if len(others):
            np.fmax.at(found, KDTree(part.points).query(self.points[others])[1], counts[others])
        return found

    @cached_property
    def sides(self) -> list[Side]:
        """A flat mesh as it is, and any other from four sides, in two rows."""
        if self.dimensions < 3:
            return [Side(np.eye(2), np.zeros(2))]
        turns = [_facing(eye) for eye in _EYES]
        boxes = np.array([_box(self.vertices @ turn) for turn in turns])
        pitch = np.ptp(boxes, axis=1).max(axis=0)
        pitch += np.array([0.08, 0.18, 0]) * pitch[:2].max()
        return [
            Side(turn, pitch * [k % 2, -(k // 2), 0] - box.mean(axis=0), _caption(eye))
            for k, (turn, box, eye) in enumerate(zip(turns, boxes, _EYES, strict=True))
        ]

    @cached_property
    def frames(self) -> Floats:
        """The lower left and upper right corner of each side, `(sides, 2, 2)`."""
        return np.array([_box(self.vertices @ side.turn + side.shift)[:, :2] for side in self.sides])

    @cached_property
    def _window(self) -> tuple[Floats, float]:
        box = _box(self.frames.reshape(-1, 2))
        size = np.ptp(box, axis=0)
        if 1 / _STRETCHED < size[0] / size[1] < _STRETCHED:
            size += (0.1 if self.dimensions == 3 else 0.02 if len(self.triangles) else 0.06) * size.max()
            size = np.maximum(size, [size[1] / 2, size[0] / _MOST_OBLONG])
            return box.mean(axis=0) + np.outer([-0.5, 0.5], size), float(size[0] / size[1])
        return box.mean(axis=0) + np.outer([-0.53, 0.53], size), 1.5

    @property
    def limits(self) -> Floats:
        """The lower left and upper right corner of the picture."""
        return self._window[0]

    @property
    def aspect(self) -> float:
        """The picture's width over its height. Proportions are true unless the mesh would be a sliver."""
        return self._window[1]

    @cached_property
    def radii(self) -> Floats:
        """Of dots that about touch their neighbours, as shares of the picture's width."""
        from scipy.spatial import KDTree

        width, height = np.ptp(self.limits, axis=0)
        places = self.points / (width if self.dimensions == 3 else [width, height * self.aspect])
        apart = KDTree(places).query(places, [min(4, len(places))])[0][:, 0]
        return np.asarray(np.clip((0.85 if self.dimensions == 3 else 0.6) * apart, 0.005, 0.013))

    def _fewer_points(self, most: int) -> tuple["Mesh", Indices]:
        kept = np.sort(_clusters(self.points, most, 0)[0])
        return replace(self, points=self.points[kept], vertices=self.points[kept]), kept

    def _fewer_triangles(self, most: int) -> tuple["Mesh", Indices]:
        """By vertex clustering: the corners in one small cube become one, and triangles that collapse are dropped."""
        used, corners = _renumbered(self.triangles)
        at_nodes, owners = np.array_equal(self.owners, self.triangles), self.owners
        # Where each triangle has a value, there are about twice as many values as corners.
        if len(used) > (room := most if at_nodes else most // 2):
            vertices = self.vertices[used]
            first, cluster = _clusters(vertices, room, _bearings(vertices, corners) if self.dimensions == 3 else 0)
            used, corners = used[first], cluster[corners]
            ordered = np.sort(corners, axis=1)
            whole = np.flatnonzero((np.diff(ordered, axis=1) > 0).all(axis=1))
            if not len(whole):
                return replace(self, triangles=_NO_TRIANGLES, owners=_NO_TRIANGLES).drawn(most)
            chosen = whole[np.unique(ordered[whole], axis=0, return_index=True)[1]]
            corners, owners = corners[chosen], used[corners[chosen]] if at_nodes else owners[chosen]
        kept, owners = _renumbered(owners)
        return Mesh(self.points[kept], self.labels, self.vertices[used], corners, owners), kept


def faces_of(faces: Any, sample: int, samples: int) -> Any:
    """The faces of one of so many `samples`, from one array for all or a sequence with one for each."""
    several = getattr(faces, "ndim", 0) == 3 or getattr(faces, "dtype", None) == np.dtype(object)
    if isinstance(faces, Sequence) and len(faces):
        several = not isinstance(faces, str | list | tuple) or np.ndim(faces[0]) == 2
    if several and len(faces) != samples:
        raise InputError(
            f"faces has {len(faces)} meshes, but there are {samples} samples. Give one array for each, or one for all."
        )
    return faces[sample] if several else faces


def _triangles(faces: Any, nodes: int, dimensions: int) -> Indices:
    if faces is None:
        return _NO_TRIANGLES
    found = to_array(faces, "faces")
    if found.ndim != 2 or found.shape[1] not in (2, 3, 4) or found.dtype.kind not in "iu":
        raise InputError(
            f"faces holds {found.dtype} values of the shape {found.shape}, but node numbers (elements, 3 or 4) are "
            "needed. Give the corners of triangles, quadrilaterals or tetrahedra, or leave it out to draw the nodes."
        )
    if found.size and not 0 <= found.min() <= found.max() < nodes:
        raise InputError(
            f"faces names the nodes {found.min()} to {found.max()}, but the mesh has {nodes:,}, numbered from 0. "
            + ("Subtract 1." if (found.min(), found.max()) == (1, nodes) else "Pass the faces of this very mesh.")
        )
    found = found.astype(np.intp)
    if found.shape[1] == 2 or dimensions == 1:
        return _NO_TRIANGLES
    if found.shape[1] == 3:
        return found
    if dimensions == 3:
        # Tetrahedra share three nodes with a neighbour, and quadrilaterals at most two.
        sides = found[:, [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]]].reshape(-1, 3)
        _, first, counts = np.unique(np.sort(sides, axis=1), axis=0, return_index=True, return_counts=True)
        if (counts > 1).mean() > 0.1:
            return np.asarray(sides[first[counts == 1]])
    return np.asarray(found[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3))


def _frame(points: Floats) -> tuple[Floats, tuple[str, ...]]:
    """A matrix that drops the directions in which `points` do not extend, and names for the others."""
    extent = np.ptp(points, axis=0)
    # Each axis by itself, since they may have different units; and beside the others, for noise about zero.
    varying = (extent > 1e-7 * np.abs(points).max(axis=0)) & (extent > 1e-12 * extent.max())
    columns = np.flatnonzero(varying) if varying.any() else np.zeros(1, int)
    turn, offsets = np.eye(len(extent))[:, columns], points - points.mean(axis=0)
    if len(columns) == 3:
        directions = np.linalg.eigh(offsets.T @ offsets)[1][:, ::-1]
        if (rank := int((np.ptp(offsets @ directions, axis=0) > _FLAT * extent.max()).sum())) < 3:
            return directions[:, :rank], ("along the mesh", "across the mesh")[:rank]
    return turn, tuple("xyz"[column] for column in columns)


def _facing(eye: tuple[int, int, int]) -> Floats:
    towards = np.array(eye) / np.sqrt(3)
    right = np.cross([0, 0, 1], towards)
    right /= np.linalg.norm(right)
    return np.column_stack([right, np.cross(towards, right), towards])


def _caption(eye: tuple[int, int, int]) -> str:
    signs = ["+" if part > 0 else "\N{MINUS SIGN}" for part in eye]
    return "from " + " ".join(sign + axis for sign, axis in zip(signs, "xyz", strict=True))


def _box(points: Floats) -> Floats:
    return np.array([points.min(axis=0), points.max(axis=0)])


def _renumbered(rows: Indices) -> tuple[Indices, Indices]:
    used, numbers = np.unique(rows, return_inverse=True)
    return used, numbers.reshape(rows.shape)


def _bearings(vertices: Floats, triangles: Indices) -> Indices:
    """Which of six ways the surface faces at each vertex, so that the two sides of a thin wing stay apart."""
    edges = triangles * len(vertices) + np.roll(triangles, 1, axis=1)
    if len(np.unique(edges)) < 0.99 * edges.size:
        # Neighbours that go round the same way run along their edge in opposite directions. These do not.
        return np.zeros(len(vertices), np.intp)
    first, second, third = (vertices[corner] for corner in triangles.T)
    normals = np.cross(second - first, third - first)
    summed = np.column_stack([np.bincount(triangles.ravel(), part.repeat(3), len(vertices)) for part in normals.T])
    return np.asarray(np.hstack([summed, -summed]).argmax(axis=1))


def _clusters(points: Floats, most: int, kinds: Indices | int) -> tuple[Indices, Indices]:
    """At most `most` groups of nearby points of one of six `kinds`: the middle one of each, and each point's group."""
    if len(points) <= most:
        return np.arange(len(points)), np.arange(len(points))
    extent = np.ptp(points, axis=0)
    places = (points - points.min(axis=0)) / np.minimum(extent.max(), _STRETCHED * extent).clip(1e-300)
    cubes = 3 * np.sqrt(most)
    while True:
        keys = (places * cubes).astype(np.int64) @ (int(cubes) + 1) ** np.arange(points.shape[1])
        _, cluster, sizes = np.unique(6 * keys + kinds, return_inverse=True, return_counts=True)
        if len(sizes) <= most:
            break
        cubes *= 0.97 * (most / len(sizes)) ** (1 / points.shape[1])
    middles = np.column_stack([np.bincount(cluster, column) / sizes for column in places.T])
    apart = np.linalg.norm(places - middles[cluster], axis=1)
    return np.lexsort([apart, cluster])[np.cumsum(sizes) - sizes], cluster

"""The positions in a mesh file, whether or not it holds arrays."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from zonoform._types import FilePath, Floats
from zonoform.errors import InputError
from zonoform.io.formats.spec import listing, locate
from zonoform.io.meshes.fields import MeshFields
from zonoform.io.meshes.loading import MeshFile, load
from zonoform.io.meshes.selection import LOCATIONS, Selection, array_names, mesh_of, positions_of, select
from zonoform.io.meshes.surface import Surface, surface_of


@dataclass(frozen=True, eq=False)
class Nodes:
    """One mesh, and whether its values lie at its nodes or in its cells."""

    file: MeshFile
    chosen: Selection

    @classmethod
    def read(cls, spec: FilePath) -> "Nodes":
        """`FILE` for the nodes, `FILE:cells` for the centres of the cells, or `FILE:NAME` for where that array lies."""
        found = locate(spec)
        if len(found.paths) > 1:
            raise InputError(f"{spec} matches {len(found.paths):,} files, and one mesh is needed.", "Name one file.")
        file = load(found.paths[0])
        known = {name for mesh in file.blocks.values() for place in LOCATIONS for name in array_names(mesh, place)}
        block, _, word = (found.name or "points").rpartition("/")
        if found.name in known or word not in ("points", "cells"):
            return cls(file, select(file, found.name))
        if not block and len(file.blocks) > 1:
            raise InputError(
                f"{file.path} holds {len(file.blocks)} blocks: {listing(list(file.blocks))}.",
                f"After the colon, choose one with '{next(iter(file.blocks))}/{word}', or join all with '*/{word}'.",
            )
        return cls(file, Selection(block or next(iter(file.blocks)), "cell" if word == "cells" else "point", (), ()))

    @classmethod
    def of(cls, fields: MeshFields) -> "Nodes":
        """The mesh of the first of `fields`."""
        return cls(*fields._open(0))

    @property
    def points(self) -> Floats:
        """`(nodes, 3)`."""
        return positions_of(self.file, self.chosen)

    def surface(self) -> Surface:
        """The triangles that show it."""
        return surface_of(mesh_of(self.file, self.chosen.block), self.chosen.location)


class SharedMesh(MeshFields):
    """One mesh in the place of a file for each sample, for `write_meshes`: `plate.vtu` gives `plate_0.vtu` and so on.

    Args:
        nodes: The mesh.
        numbers: Those of the samples.
        arrays: The variables that make the channels, each with its number of components.
    """

    def __init__(self, nodes: Nodes, numbers: Iterable[int], arrays: Mapping[str, int]) -> None:
        path, self._file = nodes.file.path, nodes.file
        self.paths, self._spec = tuple(path.with_stem(f"{path.stem}_{number}") for number in numbers), str(path)
        self._chosen = replace(nodes.chosen, arrays=tuple(arrays), components=tuple(arrays.values()))

    def _open(self, index: int) -> tuple[MeshFile, Selection]:
        return self._file, self._chosen


def flattened(points: Floats, dimensions: int | None) -> Floats:
    """`points` without the axes beyond `dimensions`, if those are all zero: a mesh file has three even in a plane."""
    return points if dimensions is None or points[:, dimensions:].any() else points[:, :dimensions]


@dataclass(frozen=True, eq=False)
class FlattenedPoints(Sequence[Floats]):
    """The `flattened` points of each of some meshes, read when they are asked for."""

    points: Sequence[Floats]
    dimensions: int

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return FlattenedPoints(self.points[index], self.dimensions)
        return flattened(self.points[index], self.dimensions)

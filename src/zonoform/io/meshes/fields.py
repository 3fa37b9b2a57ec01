"""Mesh files as a sequence of fields that is read one file at a time."""

import copy
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self, overload

import numpy as np

from zonoform._types import FilePath, Floats
from zonoform.errors import InputError
from zonoform.io.formats.spec import listing, locate
from zonoform.io.meshes.loading import MeshFile, load, stamp
from zonoform.io.meshes.pairing import check_same_nodes, partners
from zonoform.io.meshes.selection import Location, Selection, mesh_of, positions_of, select, values_of
from zonoform.io.meshes.surface import Surface, surface_of


class MeshFields(Sequence[Floats]):
    """The fields of mesh files, as `read_meshes` gives them. Item `i` is read from file `i` when it is asked for.

    A slice is again such a sequence, and reads nothing.

    Args:
        spec: `FILE:NAME`, where `FILE` may be a pattern.

    Attributes:
        paths: The file of each sample.
    """

    def __init__(self, spec: FilePath) -> None:
        found = locate(spec)
        self.paths: tuple[Path, ...] = found.paths
        self._spec, self._name = os.fspath(spec), found.name
        self._stamps = {path: stamp(path) for path in self.paths}
        self._like: MeshFields | None = None
        self._held: MeshFile | None = load(self.paths[0])
        self._first, self._chosen = self.paths[0], select(self._held, self._name)

    @property
    def names(self) -> list[str]:
        """What messages call each sample: its file."""
        return [str(path) for path in self.paths]

    @property
    def location(self) -> Location:
        """`"point"` for values at the nodes, and `"cell"` for a value in each cell."""
        return self._chosen.location

    @property
    def arrays(self) -> dict[str, int]:
        """The arrays that make the channels, in order, each with its number of components."""
        return dict(zip(self._chosen.arrays, self._chosen.components, strict=True))

    @property
    def points(self) -> "MeshPoints":
        """Where the values of each sample lie, `(nodes, 3)`: the nodes, or for cell data the centres of the cells."""
        return MeshPoints(self)

    def surface(self, sample: int) -> Surface:
        """The triangles that show a sample: the mesh itself, or the boundary of a volume.

        Args:
            sample: Which sample.

        Returns:
            The `vertices`, the `triangles` and, for cell data, the `cells` that they belong to.
        """
        return surface_of(source_mesh(self, sample), self.location)

    def paired_with(self, other: "MeshFields", notify: Callable[[str], None] | None = None) -> Self:
        """These fields in the order of the files of `other`, each checked when it is read to lie on the same nodes.

        Args:
            other: Fields of the same samples, such as the truths of these predictions.
            notify: Called with a sentence if the names of the files are unrelated, so that their order pairs them.

        Returns:
            A sequence whose item `i` belongs to `other[i]`.
        """
        if self.location != other.location:
            raise InputError(
                f"{other._spec} is {other.location} data, but {self._spec} is {self.location} data.",
                "Convert one of them, as ParaView's filter Cell Data to Point Data does.",
            )
        order = partners(other.paths, self.paths)
        if order is None and notify:
            notify(
                f"The files are paired in order, as their names are unrelated: {other.paths[0]} with {self.paths[0]}."
            )
        paired = copy.copy(self)
        paired.paths = self.paths if order is None else tuple(self.paths[i] for i in order)
        paired._like, self._held = other, None
        if paired.paths:
            paired._open(0)
        return paired

    def __len__(self) -> int:
        return len(self.paths)

    @overload
    def __getitem__(self, index: int) -> Floats: ...
    @overload
    def __getitem__(self, index: slice) -> Self: ...
    def __getitem__(self, index: int | slice) -> Floats | Self:
        if not isinstance(index, slice):
            return values_of(*self._open(index))
        part = copy.copy(self)
        part.paths, part._held = self.paths[index], None
        part._like = None if self._like is None else self._like[index]
        return part

    def __iter__(self) -> Iterator[Floats]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return f"<MeshFields: {self._chosen} of {listing(self.paths, most=3) or 'no file'}>"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_held": None}

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def _open(self, index: int) -> tuple[MeshFile, Selection]:
        path = self.paths[index]
        if stamp(path) != self._stamps[path]:
            raise InputError(f"{path} has changed since it was opened.", "Let its writer finish, then start again.")
        if self._held is not None and self._held.path != path:
            self._held = None  # Let go first, so that the earlier file and this one are not both in memory.
        self._held = file = load(path)
        mine, first = select(file, self._name), self._chosen
        if (mine.location, mine.arrays, mine.components) != (first.location, first.arrays, first.components):
            raise InputError(
                f"{path} holds {mine}, but {self._first} holds {first}.", "Narrow the pattern to files of one kind."
            )
        if self._like is not None:
            other, theirs = self._like._open(index)
            if other is not file or theirs.block != mine.block:
                titles = (f"{other.path}:{','.join(theirs.arrays)}", f"{path}:{','.join(mine.arrays)}")
                noun = "node" if self.location == "point" else "cell centre"
                check_same_nodes(positions_of(other, theirs), positions_of(file, mine), titles, noun)
        return file, mine


class MeshPoints(Sequence[Floats]):
    """The positions that belong to `MeshFields`, from the same read of each file."""

    def __init__(self, fields: MeshFields) -> None:
        self._fields = fields

    @property
    def names(self) -> list[str]:
        return self._fields.names

    def surface(self, sample: int) -> Any:
        """As `MeshFields.surface`."""
        return self._fields.surface(sample)

    def __len__(self) -> int:
        return len(self._fields)

    @overload
    def __getitem__(self, index: int) -> Floats: ...
    @overload
    def __getitem__(self, index: slice) -> "MeshPoints": ...
    def __getitem__(self, index: int | slice) -> "Floats | MeshPoints":
        if isinstance(index, slice):
            return MeshPoints(self._fields[index])
        return np.array(positions_of(*self._fields._open(index)), np.float64)


def source_mesh(fields: MeshFields, sample: int) -> Any:
    """The PyVista mesh of a sample. It is shared, so copy it before changing it."""
    file, chosen = fields._open(sample)
    return mesh_of(file, chosen.block)


def source_spec(fields: MeshFields) -> str:
    return fields._spec


def read_meshes(
    spec: FilePath, *, like: MeshFields | None = None, notify: Callable[[str], None] | None = None
) -> MeshFields:
    """Open mesh files as fields, one sample a file, each with its own nodes. Needs `pip install 'zonoform[mesh]'`.

    It reads VTK's formats (.vtu, .vtp, .vtk, .vts, .vtr, .vti, .vtkhdf, .vtm, .pvtu) and, through PyVista, others such
    as EnSight, Exodus and CGNS. Only the first file is read now. The others are read when they are needed, one
    at a time, and fields and points from one file share that read:

        truth = zonoform.read_meshes("old/*.vtu:T")
        prediction = zonoform.read_meshes("old/*.vtu:T_net", like=truth)
        model.fit_conformalize(truth, prediction, points=truth.points)

    Args:
        spec: `FILE:NAME`. `FILE` may be a pattern, whose matches are taken in natural order: `run2` before `run10`.
            `NAME` is an array of point data or cell data, or several as channels, `p,U`. A vector gives a channel for
            each component. `p@cells` or `p@points` chooses where a file has both. In a file of several blocks,
            `wing/p` takes one block and `*/p` joins all. A file with one array needs no name.
        like: Other fields of the same samples, such as the truth. Files are then paired with its files by name, and a
            pair that does not lie on the same nodes is refused.
        notify: Called with a sentence for each thing worth knowing, such as what a pattern matched.

    Returns:
        A sequence of arrays, `(nodes,)` or `(nodes, channels)`. Its `points` are the positions `(nodes, 3)` of each
        sample, which for cell data are the centres of the cells. Its `names` are the files, and `surface(i)` gives
        triangles for drawing.

    Raises:
        InputError: A file is damaged, lacks the array, holds several time steps or does not match its partner. For
            files after the first this is raised when they are read.
    """
    if like is not None and not isinstance(like, MeshFields):
        raise InputError(f"like must be a result of read_meshes, got {type(like).__name__}.")
    fields = MeshFields(spec)
    if notify and len(fields) > 1:
        from zonoform.io.formats.matches import announce

        announce(fields.names, True, notify)
    if notify and (unended := [path for path in fields.paths if _ends_in_a_number(path)]):
        notify(f"No line break follows the last number of {listing(unended, most=4)}. Was the file cut short?")
    return fields if like is None else fields.paired_with(like, notify)


def _ends_in_a_number(path: Path) -> bool:
    # A legacy text file that is cut inside its last number is still a valid file.
    if path.suffix.lower() != ".vtk" or not path.is_file() or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        if b"ASCII" not in b"".join(file.read(400).upper().splitlines()[2:3]):
            return False
        file.seek(-1, os.SEEK_END)
        return not file.read(1).isspace()

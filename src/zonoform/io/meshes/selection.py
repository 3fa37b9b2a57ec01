"""What the text after the colon picks in a mesh file: `[BLOCK/]A,B[@points|@cells]`."""

import fnmatch
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from zonoform._types import Array, Floats
from zonoform.errors import InputError
from zonoform.io.formats.spec import listing, suggestion
from zonoform.io.meshes.loading import MeshFile, damaged

Location = Literal["point", "cell"]
LOCATIONS: tuple[Location, ...] = ("point", "cell")
# VTK's own bookkeeping, which is never the field that is meant.
_INTERNAL = ("vtkGhostType", "vtkOriginalPointIds", "vtkOriginalCellIds", "vtkValidPointMask")


@dataclass(frozen=True)
class Selection:
    """Arrays of one mesh. `block` names or matches the blocks that make it, and `components` has a count an array."""

    block: str
    location: Location
    arrays: tuple[str, ...]
    components: tuple[int, ...]

    def __str__(self) -> str:
        parts = (
            name if n == 1 else f"{name} ({n} components)" for name, n in zip(self.arrays, self.components, strict=True)
        )
        return f"the {self.location} data {', '.join(parts)}"


def data_of(mesh: Any, location: Location) -> Any:
    return mesh.point_data if location == "point" else mesh.cell_data


def array_names(mesh: Any, location: Location) -> list[str]:
    return [name for name in data_of(mesh, location) if name not in _INTERNAL]


def select(file: MeshFile, text: str | None) -> Selection:
    """The arrays that `text` names. Without a text, the only array of the file."""
    text, locations = text or "", LOCATIONS
    known = {name for mesh in file.blocks.values() for place in LOCATIONS for name in array_names(mesh, place)}
    for place in LOCATIONS:
        if text not in known and text.endswith((f"@{place}", f"@{place}s")):
            text, locations = text.rpartition("@")[0], (place,)
    block = None
    if "" not in file.blocks and "/" in text and not set(text.split(",")) <= known:
        block, _, text = text.rpartition("/")
    if not text and len(known) != 1:
        remedy = f"Name one, as in '{file.path}:{min(known)}'." if known else "Save the field with the mesh."
        raise InputError(f"{file.path} holds {_contents(file)}.", remedy)
    names = [text] if text in known else [part.strip() for part in text.split(",")] if text else list(known)
    if len(set(names)) < len(names):
        raise InputError(f"{file.path}:{text} names an array twice.", "Name each once.")
    if absent := [name for name in names if name not in known]:
        hint = suggestion(absent[0], known).strip()
        raise InputError(
            f"{file.path} has no array {absent[0]!r}. It holds {_contents(file)}.", hint or "Name one of its arrays."
        )
    block = _block_with(file, names[0]) if block is None else block
    mesh = mesh_of(file, block)
    places = [place for place in locations if set(names) <= set(array_names(mesh, place))]
    if len(places) > 1:
        raise InputError(
            f"{file.path} holds {listing(names)} both as point data and as cell data.",
            f"Choose by ending the name with @points or @cells, as in '{','.join(names)}@cells'.",
        )
    if not places:
        raise InputError(
            f"{file.path} does not hold all of {listing(names)} as {' or as '.join(locations)} data"
            f"{f' in {block}' if block else ''}. It holds {_contents(file)}.",
            "Name arrays that lie in the same place.",
        )
    arrays = [data_of(mesh, places[0])[name] for name in names]
    for name, array in zip(names, arrays, strict=True):
        if array.dtype.kind not in "fiub":
            raise InputError(f"{file.path}:{name} does not hold real numbers.", "Name an array that does.")
    return Selection(block, places[0], tuple(names), tuple(array.size // len(array) for array in arrays))


def _block_with(file: MeshFile, name: str) -> str:
    blocks = [key for key, mesh in file.blocks.items() if any(name in data_of(mesh, place) for place in LOCATIONS)]
    if len(blocks) > 1:
        raise InputError(
            f"{file.path} holds {name} in {len(blocks)} blocks: {listing(blocks)}.",
            f"After the colon, choose one with '{blocks[0]}/{name}', or join them all with '*/{name}'.",
        )
    return blocks[0]


def _contents(file: MeshFile) -> str:
    found = [
        f"the {place} data {listing(names, most=30)}{f' in {block}' if block else ''}"
        for block, mesh in file.blocks.items()
        for place in LOCATIONS
        if (names := array_names(mesh, place))
    ]
    return "; ".join(found[:8]) + ("; and more" if found[8:] else "") or "no point data and no cell data"


def mesh_of(file: MeshFile, block: str) -> Any:
    """The block of that name, or all that match it, joined in their order with no node merged."""
    if block in file.blocks:
        return file.blocks[block]
    if block not in file.derived:
        import pyvista

        patterns = (block, f"*/{block}", f"{block}/*")
        chosen = [mesh for key, mesh in file.blocks.items() if any(fnmatch.fnmatchcase(key, p) for p in patterns)]
        if not chosen:
            raise InputError(f"{file.path} has no block {block!r}.", f"Name one of {listing(list(file.blocks))}.")
        file.derived[block] = chosen[0] if len(chosen) == 1 else pyvista.MultiBlock(chosen).combine(merge_points=False)
    return file.derived[block]


def values_of(file: MeshFile, chosen: Selection) -> Floats:
    """A copy of the arrays side by side: `(nodes,)` or `(nodes, channels)`, in float32 only if all are."""
    data = data_of(mesh_of(file, chosen.block), chosen.location)
    columns = [np.asarray(data[name]).reshape(-1, n) for name, n in zip(chosen.arrays, chosen.components, strict=True)]
    single = all(column.dtype == np.float32 for column in columns)
    values: Array = np.concatenate(columns, axis=1, dtype=np.float32 if single else np.float64)
    return values[:, 0] if values.shape[1] == 1 else values


def positions_of(file: MeshFile, chosen: Selection) -> Floats:
    """Where the values lie, `(nodes, 3)`: the nodes, or the centres of the cells. It is the file's own array."""
    mesh, key = mesh_of(file, chosen.block), (chosen.block, chosen.location)
    if key not in file.derived:
        found = np.asarray(
            mesh.points if chosen.location == "point" else without_data(mesh).cell_centers(vertex=False).points
        )
        if chosen.location == "cell" and len(found) != mesh.n_cells:
            raise damaged(file.path, "some of its cells are empty")
        file.derived[key] = found
    return np.asarray(file.derived[key])


def without_data(mesh: Any) -> Any:
    bare = mesh.copy(deep=False)
    bare.clear_data()
    return bare

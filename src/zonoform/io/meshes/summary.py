"""What a mesh file holds, for `zonoform info`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from zonoform._types import FilePath
from zonoform.io.formats.spec import locate
from zonoform.io.meshes.loading import load
from zonoform.io.meshes.selection import LOCATIONS, array_names, data_of, select
from zonoform.io.summary import ArrayInfo


@dataclass(frozen=True)
class MeshInfo:
    """One mesh: a file, or one block of it.

    Attributes:
        path: The file.
        files: How many files the pattern matched, of which this is the first.
        block: The name of the block, or "".
        nodes: The number of nodes.
        cells: The number of cells of each type, such as `{"triangle": 980}`.
        extent: The least and the greatest x, y and z.
        arrays: Point data, whose first axis is `node`, and cell data, whose first axis is `cell`.
        notes: The field data that is one text or one number, such as the promise of written bounds.
    """

    path: Path
    files: int
    block: str
    nodes: int
    cells: dict[str, int]
    extent: tuple[tuple[float, float], ...]
    arrays: list[ArrayInfo]
    notes: dict[str, str | float]

    def __str__(self) -> str:
        title = f"{self.path}{f', block {self.block}' if self.block else ''}"
        title += f" (the first of {self.files:,} files)" if self.files > 1 else ""
        cells = ", ".join(f"{count:,} {kind}" for kind, count in self.cells.items()) or "none"
        extent = ", ".join(f"{x} {low:.4g} to {high:.4g}" for x, (low, high) in zip("xyz", self.extent, strict=True))
        return f"{title}: {self.nodes:,} nodes; cells: {cells}; {extent}"


def summarize_meshes(spec: FilePath) -> list[MeshInfo]:
    """The meshes of the first file of `spec`. If it names arrays, only those are listed."""
    found = locate(spec)
    file = load(found.paths[0])
    wanted = select(file, found.name).arrays if found.name else None
    return [
        MeshInfo(
            file.path,
            len(found.paths),
            block,
            mesh.n_points,
            _cell_counts(mesh),
            tuple(zip(mesh.bounds[::2], mesh.bounds[1::2], strict=True)),
            _arrays(mesh, f"{block}/" if len(file.blocks) > 1 else "", wanted),
            {name: np.asarray(value).item() for name, value in mesh.field_data.items() if np.size(value) == 1},
        )
        for block, mesh in file.blocks.items()
    ]


def _cell_counts(mesh: Any) -> dict[str, int]:
    import pyvista

    if not mesh.n_cells:
        return {}
    if mesh.IsA("vtkUnstructuredGrid") or mesh.IsA("vtkPolyData"):
        counts = np.bincount(mesh.cast_to_unstructured_grid().celltypes)
    else:
        counts = mesh.n_cells * np.bincount([mesh.GetCellType(0)])
    return {pyvista.CellType(kind).name.lower().replace("_", " "): int(n) for kind, n in enumerate(counts) if n}


def _arrays(mesh: Any, prefix: str, wanted: tuple[str, ...] | None) -> list[ArrayInfo]:
    found = []
    for place in LOCATIONS:
        for name in array_names(mesh, place):
            if wanted is None or name in wanted:
                array = np.asarray(data_of(mesh, place)[name])
                title = prefix + name + (f"@{place}s" if name in mesh.point_data and name in mesh.cell_data else "")
                dims = ("node" if place == "point" else "cell", "component")[: array.ndim]
                if array.dtype.kind in "fiub":
                    missing = int(np.isnan(array).sum())
                    found.append(ArrayInfo(title, array.shape, array.dtype.name, dims, None, missing, "values"))
                else:
                    dtype = "text" if array.dtype.kind in "US" else "other"
                    found.append(ArrayInfo(title, array.shape, dtype, dims, None, None, "other"))
    return found

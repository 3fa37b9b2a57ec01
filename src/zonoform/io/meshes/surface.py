"""The outside of a mesh as triangles, for drawing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from zonoform._types import Floats, Indices
from zonoform.io.meshes.selection import Location, without_data


@dataclass(frozen=True, eq=False)
class Surface:
    """A surface mesh itself, or the boundary of a volume mesh. A mesh of lines or lone points has no triangles.

    Attributes:
        vertices: All nodes of the mesh, `(vertices, 3)`. For point data these are the sample's points.
        triangles: Rows of `vertices`, `(triangles, 3)`.
        cells: For cell data, the row of the field that colours each triangle, `(triangles,)`. None for point data.
    """

    vertices: Floats
    triangles: Indices
    cells: Indices | None


def surface_of(mesh: Any, location: Location) -> Surface:
    import pyvista
    from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

    vertices, numbered = np.array(mesh.points, np.float64), without_data(mesh)
    numbered.point_data["node"], numbered.cell_data["cell"] = np.arange(mesh.n_points), np.arange(mesh.n_cells)
    # Curved cells are split at their own nodes. Where that would invent nodes, their corners must do.
    for level in (1, 0):
        outside = vtkDataSetSurfaceFilter()
        outside.SetInputData(numbered)
        outside.SetNonlinearSubdivisionLevel(level)
        outside.Update()
        skin = pyvista.wrap(outside.GetOutput())
        if not skin.GetNumberOfPolys() + skin.GetNumberOfStrips():
            return Surface(vertices, np.empty((0, 3), np.intp), None if location == "point" else np.empty(0, np.intp))
        skin = skin.triangulate(pass_verts=False, pass_lines=False)
        nodes = np.array(skin.point_data["node"], np.intp)
        if np.allclose(vertices.take(nodes, axis=0, mode="clip"), skin.points, rtol=1e-6, atol=1e-9 * mesh.length):
            break
    cells = None if location == "point" else np.array(skin.cell_data["cell"], np.intp)
    return Surface(vertices, nodes[skin.regular_faces], cells)

"""Values on a mesh, drawn with Matplotlib: triangles or dots, and in 3-D from four sides."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from zonoform._types import Floats
from zonoform.errors import InputError
from zonoform.report import style
from zonoform.report.meshes import Mesh

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# By the mesh's dimensions. More nodes than this would be smaller than a pixel.
_MOST_NODES = {2: 60_000, 3: 12_000}
# A surface that is seen edge-on is this much darker, which shows its form.
SHADING = 0.3


def draw_mesh(ax: Axes, mesh: Mesh, values: Floats, kind: str, look: dict[str, Any]) -> Any:
    """One of `values` for each node. A triangle has the mean of its corners. Returns what a colour bar needs."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import EllipseCollection, PolyCollection
    from matplotlib.colors import Normalize

    most = _MOST_NODES[mesh.dimensions]
    part, kept = mesh.drawn(most)
    shown = mesh.largest(most, values) if kind in ("count", "flag") else values[kept]
    if kind == "class":
        shown = np.where((shown == 0) & mesh.largest(most, values > 0), 1, shown)
    if kind == "ratio":
        shown = np.where(mesh.largest(most, np.abs(values) > 1), 2.0, shown)
    if len(part.triangles):
        shown = _by_triangle(shown[part.owners], kind)
    colours = ScalarMappable(Normalize(look["vmin"], look["vmax"]), look["cmap"])
    for side, frame in zip(part.sides, part.frames, strict=True):
        places = part.vertices @ side.turn + side.shift
        drawn: Any
        if len(part.triangles):
            corners = places[part.triangles]
            order = np.argsort(corners[..., 2].sum(axis=1)) if part.dimensions == 3 else np.arange(len(corners))
            drawn = PolyCollection(list(corners[order, :, :2]), antialiased=False, linewidths=0)
        else:
            order = np.argsort(places[:, 2] if part.dimensions == 3 else -part.radii, kind="stable")
            sizes = np.outer(np.ptp(part.limits, axis=0) * [2, 2 * part.aspect], part.radii[order])
            where: dict[str, Any] = {"offsets": places[order, :2], "offset_transform": ax.transData, "units": "xy"}
            drawn = EllipseCollection(sizes[0], sizes[1], 0, edgecolors="#00000030", linewidths=0.3, **where)
        if len(part.triangles) and part.dimensions == 3:
            drawn.set_facecolor(colours.to_rgba(np.ma.masked_invalid(shown[order]))[:, :3] * _light(corners[order]))
        else:
            drawn.set(array=shown[order], cmap=colours.cmap, norm=colours.norm)
        drawn.set_rasterized(True)
        ax.add_collection(drawn, autolim=False)
        if side.caption:
            place = frame[:, 0].mean(), frame[0, 1] - 0.015 * np.ptp(part.limits[:, 0])
            ax.text(*place, side.caption, ha="center", va="top", fontsize="x-small", color=style.GREY)
    ax.set(xlim=part.limits[:, 0], ylim=part.limits[:, 1], box_aspect=1 / part.aspect)
    if part.dimensions == 3:
        ax.set(xticks=[], yticks=[], frame_on=False)
    else:
        ax.set(xlabel=part.labels[0], ylabel=part.labels[1])
    return colours


def place_of(mesh: Mesh, node: int) -> Floats:
    """Where a node is in the picture: on the sides that show it or, if it is hidden from all, on each."""
    part = mesh.drawn(_MOST_NODES[mesh.dimensions])[0]
    places = np.array([mesh.points[node] @ side.turn + side.shift for side in part.sides])
    if mesh.dimensions < 3:
        return places
    # It is hidden if a vertex lies within about two edges of its line of sight, and well before it.
    reach, seen = np.ptp(part.frames[0], axis=0).max() * max(0.03, 2 / np.sqrt(len(part.vertices))), []
    for side, place in zip(part.sides, places, strict=True):
        offsets = (part.vertices @ side.turn + side.shift - place) / reach
        seen.append(not ((np.hypot(*offsets.T[:2]) < 1) & (offsets[:, 2] > 3)).any())
    return places[seen if any(seen) else slice(None), :2]


def triangulated(mesh: Any, cells: int) -> Mesh:
    """What a user passed as `mesh`, checked against the number of `cells` that lie on it."""
    from matplotlib.tri import Triangulation

    try:
        found = mesh if isinstance(mesh, Triangulation) else Triangulation(*mesh)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"mesh must be a Triangulation, (x, y) or (x, y, triangles). Here: {error}") from error
    if cells not in (len(found.x), len(found.triangles)):
        raise InputError(
            f"The mesh has {len(found.x)} points and {len(found.triangles)} triangles, but the field has "
            f"{cells} cells along the axis to draw. Pass its own mesh, or cut the other axes with select=."
        )
    vertices, triangles = np.column_stack([found.x, found.y]), found.triangles.astype(np.intp)
    shown = np.arange(len(triangles)) if found.mask is None else np.flatnonzero(~found.mask)
    if cells == len(vertices):
        return Mesh(vertices, ("x", "y"), vertices, triangles[shown], triangles[shown])
    return Mesh(vertices[triangles].mean(axis=1), ("x", "y"), vertices, triangles[shown], shown[:, None].repeat(3, 1))


def _by_triangle(corners: Floats, kind: str) -> Floats:
    """The mean, except where that would hide a single node that is out of bounds or blur counts and classes."""
    if kind in ("count", "flag"):
        return np.asarray(corners.max(axis=1))
    means = corners.mean(axis=1)
    if kind == "class":
        return np.where((means > 0) & (means < 2), 1, means)
    return np.where((corners > 1).any(axis=1), 2.0, means) if kind == "ratio" else np.asarray(means)


def _light(corners: Floats) -> Floats:
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals[:, 2:]) / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-300)
    return np.asarray(1 - SHADING * (1 - facing))

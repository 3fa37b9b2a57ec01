"""One sample as maps, on a grid or a mesh."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from zonoform._types import FieldData, Floats, Points
from zonoform.checks import check_choice
from zonoform.errors import InputError
from zonoform.prediction.prediction_sets import PredictionSets, lazy_sets
from zonoform.report import messages, snapshots, style
from zonoform.report.curves import cell_edges, mark_axis
from zonoform.report.mesh_maps import draw_mesh, place_of, triangulated
from zonoform.report.parts import Parts
from zonoform.report.scenes import Scenes
from zonoform.report.views import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

_PANELS = ("prediction", "center", "half-width", "truth", "error", "ratio")
# A map that is more oblong than this would be a sliver at its true proportions.
_MOST_OBLONG = 4
# With more cells along a side, one that is out of bounds could fall between the pixels.
_MOST_RESOLVED = 200
# The kinds of values that count 0, 1, ..., with the name and the colour of each.
_CLASSES = {
    "class": {"no": "#e4eef6", "possibly": "#f3c567", "surely": style.VERMILION},
    "flag": {"no": "#e4eef6", "yes": style.VERMILION},
}


def field(
    sets: PredictionSets,
    y_true: FieldData | None = None,
    *,
    sample: int = 0,
    show: str | Sequence[str] | None = None,
    variable: str | None = None,
    select: Mapping[Any, int] | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    mesh: style.Mesh | None = None,
    points: Points | None = None,
    faces: style.Faces | None = None,
    ax: style.Panels = None,
) -> style.Panels:
    """One sample as maps: by default its prediction, its half-width and, with truths, its error over the half-width.

    Masked cells are grey. In the last map, cells where the truth passes its bounds are black. A sample that is outside
    its set is called so, and cut through its worst cell, which has a ring, unless `variable` and `select` say
    otherwise. A model with `points` is drawn on them: flat, or in three dimensions from four sides.

    Args:
        sets: From `predict_set`. The maps are at their confidence level.
        y_true: The true fields of all of `sets`, if known.
        sample: The position of the sample to draw.
        show: One or more of `"prediction"`, `"center"`, `"half-width"`, `"truth"`, `"error"` (truth minus prediction)
            and `"ratio"` (truth minus centre, over the half-width on that side: -1 and 1 at the bounds).
        variable: Which variable, where there are several. By default the first.
        select: Where to cut the other axes of the field, as positions by axis name or number: `{"time": -1}`.
        x: The coordinates along the horizontal axis, in place of those that came with the data.
        y: The same for the vertical axis.
        mesh: For a model without `points`, whose cells are the points or the triangles of a mesh: a Matplotlib
            `Triangulation`, `(x, y, triangles)`, or `(x, y)` to triangulate the points, which fills any holes.
        points: The nodes, `(nodes, dimensions)`, if the model was fitted without them.
        faces: The node numbers of the triangles, quadrilaterals or tetrahedra between the points, as one array or
            one for each of `sets`. Without them nodes are dots, unless they come from mesh files.
        ax: Where to draw: one Axes for each map. By default a new pyplot figure.

    Returns:
        The axes: one if `show` is a string, else an array.
    """
    lazy = lazy_sets(sets, y_true)
    usual = ["prediction", "half-width"] + ([] if y_true is None else ["ratio"])
    names = [show] if isinstance(show, str) else list(usual if show is None else show) or usual
    for name in names:
        check_choice("show", name, _PANELS)
        if y_true is None and name in _PANELS[3:]:
            raise InputError(f"show={name!r} needs the true fields. Pass y_true.")
    scene = Scenes(lazy, faces, points)[sample]
    shot = scene.shot([sets.confidence_level])
    view = map_view(scene.parts, variable, select, (y, x), mesh, worst := shot.failure(0))
    prediction, center, lower, upper = (a[view.cells] for a in (shot.prediction, shot.center, *shot.lower, *shot.upper))
    truth = center if shot.truth is None else shot.truth[view.cells]
    maps = {
        "prediction": ("Prediction", prediction, "value", view.label("value")),
        "center": ("Centre of the set", center, "value", view.label("value")),
        "truth": ("Truth", truth, "value", view.label("value")),
        "error": ("Truth minus prediction", truth - prediction, "signed", view.label("error")),
        "half-width": (
            f"Half-width at {style.percent(sets.confidence_level)}{messages.scope(lazy)}",
            (upper - lower) / 2,
            "size",
            view.label("half-width"),
        ),
        "ratio": (
            "Error over half-width",
            snapshots.reach_ratio(truth, center, lower, upper),
            "ratio",
            "black: outside",
        ),
    }
    found = map_panels(ax, len(names), view)
    for one, name in zip(found, names, strict=True):
        title, values, kind, label = maps[name]
        caption = scene.caption(shot, 0, view) if name == ("ratio" if "ratio" in names else names[-1]) else ""
        draw_map(one, view, "\n".join(filter(None, [title, caption])), values, kind, label)
        if caption and worst is not None:
            ring(one, view, worst)
    return found[0] if isinstance(show, str) else np.array(found, dtype=object)


def map_view(
    parts: Parts,
    variable: str | None,
    select: Mapping[Any, int] | None,
    places: tuple[Any, ...],
    mesh: style.Mesh | None,
    through: int | None = None,
) -> View:
    """The map that a user asks for, with their coordinates `places` of the rows and columns, or on their `mesh`."""
    if mesh is not None:
        view = Parts(parts.layout, parts.grid).choose(variable, select, 1, through)
        return replace(view, mesh=triangulated(mesh, view.cells.size))
    view = parts.choose(variable, select, 2, through)
    if not view.is_map:
        raise InputError("A map needs two dimensions, but these nodes lie on a line. Use plots.bands for a curve.")
    if view.mesh is not None and any(place is not None for place in places):
        raise InputError("x and y place the cells of a grid, but these nodes lie at their points. Leave both out.")
    return view.along(*places)


def ring(ax: Axes, view: View, cell: int) -> None:
    """Point out a cell of the flat field, if `view` has it. A node inside a body gets a ring from every side."""
    for place in np.argwhere(view.cells == cell):
        if view.mesh is None:
            across, up = view.axes[1].values[place[1:]], view.axes[0].values[place[:1]]
        else:
            across, up = place_of(view.mesh, place[0]).T
        look: dict[str, Any] = {"markersize": 13, "mfc": "none", "scalex": False, "scaley": False, "clip_on": False}
        for colour, width in (("white", 3), (style.INK, 1.2)):
            ax.plot(across, up, "o", mec=colour, mew=width, in_layout=False, **look)


def map_panels(ax: Any, count: int, view: View) -> list[Axes]:
    """Axes for `count` maps of `view`: side by side, or stacked if the maps are wide."""
    size = (7.0, 2.6) if is_wide(view) else (4.6, 3.8)
    return style.panels(ax, count, size, stacked=is_wide(view), layout="compressed" if true_aspect(view) else None)


def is_wide(view: View) -> bool:
    """Whether a map of `view` needs a whole row."""
    aspect = true_aspect(view)
    return aspect >= 2 if aspect else view.cells.ndim == 2 and view.cells.shape[1] > 3 * len(view.cells)


def draw_map(ax: Axes, view: View, title: str, values: Floats, kind: str, label: str) -> None:
    """`values` at the cells of `view`, in the colours of their `kind`, with a colour bar."""
    known = values[np.isfinite(values)]
    peak = float(np.abs(known).max(initial=0)) or 1.0
    spread = (known.min(), known.max()) if len(known) else (0, 1)
    limits = {"value": spread, "signed": (-peak, peak), "ratio": (-1, 1)}.get(kind, (0, peak))
    limits = (-0.5, len(_CLASSES[kind]) - 0.5) if kind in _CLASSES else limits
    look: dict[str, Any] = {"cmap": colour_map(kind), "vmin": limits[0], "vmax": limits[1], "rasterized": True}
    # An infinite ratio is outside, not masked.
    values = values.clip(-2, 2) if kind == "ratio" else values
    if view.mesh is None:
        rows, columns = view.axes
        image: Any = ax.pcolormesh(cell_edges(columns.values), cell_edges(rows.values), values, **look)
        if kind == "ratio" and max(values.shape) > _MOST_RESOLVED:
            down, across = np.nonzero(np.abs(values) > 1)
            ax.plot(columns.values[across], rows.values[down], "ks", markersize=1, rasterized=True)
            ax.set_ylim(*np.sort(cell_edges(rows.values))[[0, -1]])
        mark_axis(ax, columns, 0.5)
        if rows.names is not None:
            ax.set_yticks(rows.values, [style.literal(name) for name in rows.names])
        ax.set(xlabel=style.literal(columns.label), ylabel=style.literal(rows.label))
        ax.set_aspect("equal" if true_aspect(view) else "auto")
    else:
        image = draw_mesh(ax, view.mesh, values, kind, look)
    ax.set_title(style.literal(style.wrapped("\n".join(filter(None, [title, view.title])), 46)), fontsize="medium")
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), extend="both" if kind == "ratio" else None)
    bar.set_label(style.literal(style.wrapped(label, 22 if is_wide(view) else 34)))
    if kind in _CLASSES:
        bar.set_ticks(range(len(_CLASSES[kind])), labels=list(_CLASSES[kind]))
    if kind == "count":
        bar.ax.locator_params(axis="y", integer=True)


def colour_map(kind: str) -> Colormap:
    """For a `"value"`, a `"size"` or `"count"`, a `"signed"` value, classes, or a `"ratio"` that is black beyond 1."""
    from matplotlib import colormaps, colors

    if kind in _CLASSES:
        return colors.ListedColormap(list(_CLASSES[kind].values())).with_extremes(bad=style.MASKED)
    if kind == "ratio":
        # Without its dark ends, so that black stands out.
        inner = colors.ListedColormap(colormaps["RdBu_r"](np.linspace(0.15, 0.85, 255)))
        return inner.with_extremes(bad=style.MASKED, under="black", over="black")
    return colormaps[{"value": "viridis", "signed": "RdBu_r"}.get(kind, "YlOrBr")].with_extremes(bad=style.MASKED)


def true_aspect(view: View) -> float | None:
    """Width over height, if both axes are in the same units and a map of that shape is legible."""
    if view.mesh is not None:
        return view.mesh.aspect
    if len(view.axes) < 2 or any(axis.names is not None or axis.values.dtype.kind == "M" for axis in view.axes):
        return None
    height, width = (float(np.ptp(cell_edges(axis.values))) for axis in view.axes)
    units = {(axis.units or "").split("_")[0] for axis in view.axes}
    return width / height if len(units) == 1 and 1 / 2 <= width / height <= _MOST_OBLONG else None

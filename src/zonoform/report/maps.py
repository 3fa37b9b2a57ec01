"""One sample as maps, on a grid or a triangle mesh."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from zonoform._types import FieldData, Floats
from zonoform.checks import check_choice
from zonoform.errors import InputError
from zonoform.prediction.prediction_sets import PredictionSets, lazy_sets
from zonoform.report import snapshots, style
from zonoform.report.curves import cell_edges, mark_axis
from zonoform.report.views import View, choose_view

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

_PANELS = ("prediction", "center", "half-width", "truth", "error", "ratio")
# A map that is more oblong than this would be a sliver at its true proportions.
_MOST_OBLONG = 4
# With more cells along a side, one that is out of bounds could fall between the pixels.
_MOST_RESOLVED = 200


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
    ax: style.Panels = None,
) -> style.Panels:
    """One sample as maps: by default its prediction, its half-width and, with truths, its error over the half-width.

    Masked cells are grey. In the last map, cells where the truth passes its bounds are black.

    Args:
        sets: From `predict_set`. The maps are at their confidence level.
        y_true: The true fields of all of `sets`, if known.
        sample: The position of the sample to draw.
        show: One or more of `"prediction"`, `"center"`, `"half-width"`, `"truth"`, `"error"` (truth minus prediction)
            and `"ratio"` (truth minus centre over the half-width, which is -1 and 1 at the bounds).
        variable: Which variable, where there are several. By default the first.
        select: Where to cut the other axes of the field, as positions by axis name or number: `{"time": -1}`.
        x: The coordinates along the horizontal axis, in place of those that came with the data.
        y: The same for the vertical axis.
        mesh: For cells that are the points or the triangles of a mesh: a Matplotlib `Triangulation`,
            `(x, y, triangles)`, or `(x, y)` to triangulate the points.
        ax: Where to draw: one Axes for each map. By default a new pyplot figure.

    Returns:
        The axes: one if `show` is a string, else an array.
    """
    lazy = lazy_sets(sets, y_true)
    layout = lazy.predictor.domain.layout
    usual = ["prediction", "half-width"] + ([] if y_true is None else ["ratio"])
    names = [show] if isinstance(show, str) else list(usual if show is None else show) or usual
    for name in names:
        check_choice("show", name, _PANELS)
        if y_true is None and name in _PANELS[3:]:
            raise InputError(f"show={name!r} needs the true fields. Pass y_true.")
    view = (
        choose_view(layout, variable, select, 2).along(y, x)
        if mesh is None
        else choose_view(layout, variable, select, 1)
    )
    triangles = None if mesh is None else triangulation(mesh, view)
    shot = snapshots.snapshot(lazy, sample, [sets.confidence_level])
    prediction, center, lower, upper = (a[view.cells] for a in (shot.prediction, shot.center, *shot.lower, *shot.upper))
    truth = center if shot.truth is None else shot.truth[view.cells]
    scope = "" if sets.cell_fraction is None else f"\nfor {style.percent(sets.cell_fraction)} of cells"
    maps = {
        "prediction": ("Prediction", prediction, "value", view.label("value")),
        "center": ("Centre of the set", center, "value", view.label("value")),
        "truth": ("Truth", truth, "value", view.label("value")),
        "error": ("Truth minus prediction", truth - prediction, "signed", view.label("error")),
        "half-width": (
            f"Half-width at {style.percent(sets.confidence_level)}{scope}",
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
        draw_map(one, view, *maps[name], triangles)
    return found[0] if isinstance(show, str) else np.array(found, dtype=object)


def map_panels(ax: Any, count: int, view: View) -> list[Axes]:
    """Axes for `count` maps of `view`: side by side, or stacked if the maps are wide."""
    return style.panels(ax, count, (7.0, 2.3) if is_wide(view) else (4.1, 3.3), stacked=is_wide(view))


def is_wide(view: View) -> bool:
    """Whether a map of `view` needs a whole row."""
    aspect = true_aspect(view)
    return aspect >= 2 if aspect else view.cells.ndim == 2 and view.cells.shape[1] > 3 * len(view.cells)


def draw_map(ax: Axes, view: View, title: str, values: Floats, kind: str, label: str, triangles: Any = None) -> None:
    """`values` at the cells of `view`, in the colours of their `kind`, with a colour bar."""
    peak = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    limits = {"value": (None, None), "signed": (-peak, peak), "ratio": (-1, 1)}.get(kind, (0, peak))
    look: dict[str, Any] = {"cmap": colour_map(kind), "vmin": limits[0], "vmax": limits[1], "rasterized": True}
    # An infinite ratio is outside, not masked.
    values = values.clip(-2, 2) if kind == "ratio" else values
    if triangles is None:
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
        image = _draw_mesh(ax, triangles, values, kind == "ratio", look)
    ax.set_title(style.literal("\n".join(filter(None, [title, view.title]))), fontsize="medium")
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), extend="both" if kind == "ratio" else None)
    bar.set_label(style.literal(label))
    if kind == "count":
        bar.ax.locator_params(axis="y", integer=True)


def colour_map(kind: str) -> Colormap:
    """For a `"value"`, a `"size"` or `"count"`, a `"signed"` value, or a `"ratio"` that is black beyond its range."""
    from matplotlib import colormaps, colors

    if kind == "ratio":
        # Without its dark ends, so that black stands out.
        inner = colors.ListedColormap(colormaps["RdBu_r"](np.linspace(0.15, 0.85, 255)))
        return inner.with_extremes(bad=style.MASKED, under="black", over="black")
    return colormaps[{"value": "viridis", "signed": "RdBu_r"}.get(kind, "YlOrBr")].with_extremes(bad=style.MASKED)


def true_aspect(view: View) -> float | None:
    """Width over height, if both axes are in the same units and a map of that shape is legible."""
    if len(view.axes) < 2 or any(axis.names is not None or axis.values.dtype.kind == "M" for axis in view.axes):
        return None
    height, width = (float(np.ptp(cell_edges(axis.values))) for axis in view.axes)
    units = {(axis.units or "").split("_")[0] for axis in view.axes}
    return width / height if len(units) == 1 and 1 / 2 <= width / height <= _MOST_OBLONG else None


def triangulation(mesh: Any, view: View) -> Any:
    """The user's mesh, checked against the cells of `view`."""
    from matplotlib.tri import Triangulation

    try:
        found = mesh if isinstance(mesh, Triangulation) else Triangulation(*mesh)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"mesh must be a Triangulation, (x, y) or (x, y, triangles). Here: {error}") from error
    if view.cells.size not in (len(found.x), len(found.triangles)):
        raise InputError(
            f"The mesh has {len(found.x)} points and {len(found.triangles)} triangles, but the field has "
            f"{view.cells.size} cells along the axis to draw. Pass its own mesh, or cut the other axes with select=."
        )
    return found


def _draw_mesh(ax: Axes, mesh: Any, values: Floats, ratios: bool, look: dict[str, Any]) -> Any:
    ax.set(xlabel="x", ylabel="y", aspect="equal", xlim=(mesh.x.min(), mesh.x.max()), ylim=(mesh.y.min(), mesh.y.max()))
    if len(values) == len(mesh.x):
        corners = values[mesh.triangles]
        values = corners.mean(axis=1)
        if ratios:
            # A mean would hide a single point that is outside.
            values = np.where((np.abs(corners) > 1).any(axis=1), 2.0, values)
    return ax.tripcolor(mesh, facecolors=values, antialiased=False, **look)

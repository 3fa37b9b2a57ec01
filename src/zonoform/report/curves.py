"""One sample as a curve with nested bands."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from zonoform._types import Array, Bools, FieldData
from zonoform.errors import InputError
from zonoform.prediction.prediction_sets import PredictionSets, lazy_sets
from zonoform.report import messages, snapshots, style
from zonoform.report.scenes import Scenes
from zonoform.report.views import Axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def bands(
    sets: PredictionSets,
    y_true: FieldData | None = None,
    *,
    sample: int = 0,
    levels: Iterable[float] | None = None,
    relative: bool = False,
    variable: str | None = None,
    select: Mapping[Any, int] | None = None,
    x: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One sample along one axis: its bounds at nested confidence levels, its centre and its truth.

    Cells where the truth passes the bounds of `sets` are marked, or the outermost bounds if `levels` lacks their level.
    A sample that is outside its set is called so, and cut through its worst cell unless `variable` and `select` say
    otherwise. Separate outputs, such as the columns of a table, are drawn as bars. Masked cells are grey.

    Args:
        sets: From `predict_set`.
        y_true: The true fields of all of `sets`, if known.
        sample: The position of the sample to draw.
        levels: The confidence levels. By default that of `sets`, with 0.5 and 0.99 where the calibration allows them.
        relative: Subtract the centre. Use it where the bands are too thin to see beside the curve.
        variable: Which variable, where there are several. By default the first.
        select: Where to cut the other axes of the field, as positions by axis name or number: `{"time": -1}`.
        x: The coordinates of the cells, in place of those that came with the data.
        ax: Where to draw. By default a new pyplot figure.

    Returns:
        The axes.
    """
    lazy = lazy_sets(sets, y_true)
    scene = Scenes(lazy)[sample]
    chosen = snapshots.offered_levels(lazy, [0.5, 0.99]) if levels is None else snapshots.ordered_levels(levels)
    own = snapshots.ordered_levels(sets.confidence_level)[0]
    shot, judged = scene.shot(chosen), chosen.index(own) if own in chosen else -1
    view = scene.parts.choose(variable, select, 1, shot.failure(judged)).along(x)
    if view.mesh is not None and x is None:
        raise InputError(
            f"These nodes lie on a mesh in {view.mesh.dimensions} dimensions, not on a line. Draw it with plots.field. "
            "If the nodes are in order along a curve, pass their places on it as x=."
        )
    ax, axis, cells = style.axes(ax), view.axes[0], view.cells
    places, separate = axis.values, axis.names is not None
    origin = shot.center[cells] if relative else 0.0
    lower, upper, center = shot.lower[:, cells] - origin, shot.upper[:, cells] - origin, shot.center[cells] - origin
    scope = messages.scope(lazy)
    for k, (level, colour) in enumerate(zip(chosen, style.shades(len(chosen)), strict=True)):
        look: dict[str, Any] = {"label": style.literal(style.percent(level) + scope), "zorder": 1 - k / len(chosen)}
        if separate:
            ax.bar(places, upper[k] - lower[k], 0.5, lower[k], color=colour, **look)
        else:
            ax.fill_between(places, lower[k], upper[k], color=colour, linewidth=0, **look)
    if separate:
        ax.use_sticky_edges = False
        ax.hlines(center, places - 0.25, places + 0.25, color=style.BLUE, label="centre")
    else:
        ax.plot(places, center, color=style.BLUE, linewidth=1, linestyle="--", label="centre")
    if shot.truth is not None:
        truth = shot.truth[cells] - origin
        ax.plot(places, truth, "o" if separate else "-", color=style.INK, linewidth=1.1, markersize=5, label="truth")
        if (out := shot.outside[judged, cells]).any():
            label = style.literal(f"past the {style.percent(chosen[judged])} bounds")
            ax.plot(places[out], truth[out], "x", color=style.VERMILION, markersize=9 if separate else 4, label=label)
    shade_masked(ax, axis, np.isnan(center))
    mark_axis(ax, axis)
    name = style.with_units(f"{view.name or 'value'} minus centre", view.units) if relative else view.label()
    ylabel = "\n".join(filter(None, [name, view.place]))
    return style.finish(ax, axis.label, ylabel, 2 if scope else 6, scene.caption(shot, judged, view))


def mark_axis(ax: Axes, axis: Axis, margin: float = 0.6) -> None:
    """Set the horizontal ticks and limits: names for separate outputs, and short labels for dates."""
    if axis.names is not None:
        slanted: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        crowded = len(axis.names) * max(map(len, axis.names)) > 40
        ax.set_xticks(axis.values, [style.literal(name) for name in axis.names], **(slanted if crowded else {}))
        ax.set_xlim(-margin, len(axis.names) - 1 + margin)
        return
    edges = cell_edges(axis.values)
    ax.set_xlim(edges.min(), edges.max())
    if axis.values.dtype.kind == "M":
        style.short_dates(ax)


def shade_masked(ax: Axes, axis: Axis, masked: Bools) -> None:
    """Grey out the cells of a curve that have no value."""
    if masked.any():
        sides = cell_edges(axis.values).repeat(2)[1:-1]
        look: dict[str, Any] = {"color": style.MASKED, "alpha": 0.5, "linewidth": 0, "label": "masked"}
        ax.fill_between(sides, 0, 1, where=masked.repeat(2).tolist(), transform=ax.get_xaxis_transform(), **look)


def cell_edges(places: Array) -> Array:
    """The `n + 1` borders of cells whose middles are at the `n` numbers or dates `places`."""
    places = places.astype("datetime64[us]" if places.dtype.kind == "M" else float)
    if len(places) == 1:
        return np.concatenate([places - 0.5, places + 0.5])
    half = np.diff(places) / 2
    return np.concatenate([places[:1] - half[:1], places[:-1] + half, places[-1:] + half[-1:]])

"""The samples that the page carries, so that a reader can pick one and a confidence level."""

import base64
import json
from collections.abc import Sequence
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from zonoform._types import Floats, Indices
from zonoform.evaluation.coverage import Evaluation
from zonoform.prediction.lazy_sets import LazySets
from zonoform.report import maps, messages, snapshots, style
from zonoform.report.curves import cell_edges
from zonoform.report.miss_statistics import MissStatistics, statuses
from zonoform.report.parts import Parts, Picture
from zonoform.report.views import Axis

LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)
MOST_SAMPLES = 40
MOST_BYTES = 6_000_000
# The cells that are drawn of one sample. At about 40 bytes a cell, eight samples always fit.
_MOST_CELLS = 2**14


def explorer_data(sets: LazySets, evaluation: Evaluation, found: MissStatistics, worst: Indices) -> dict[str, Any]:
    """Plain values for the page's script: the `worst` samples and others of all sizes of score, as many as fit."""
    domain = sets.predictor.domain
    parts, levels = Parts(domain.layout, domain.grid), snapshots.offered_levels(sets, LEVELS)
    usual = [parts.view_at(cell) for cell in parts.usual()]
    # Where the usual views leave cells out, each sample also gets the one through its worst cell.
    complete = sum(view.cells.size for view in usual) >= domain.layout.cells
    most = _MOST_CELLS // (len(usual) + (not complete))
    pictures = {int(view.cells.flat[0]): Picture.of(view, most) for view in usual}
    always, chosen, size = list(pictures), {}, 0
    views = {key: _view(picture) for key, picture in pictures.items()}
    ranked = np.argsort(-evaluation.scores, kind="stable")
    for place in _by_interest(ranked, worst):
        own = Picture.of(parts.view_at(int(found.worst_cell[place])), most)
        key = int(own.whole.cells.flat[0])
        shown = {**{other: pictures[other] for other in always}, key: own}
        shot = snapshots.snapshot(sets, place, levels)
        entry = {
            "place": place,
            "name": messages.sample_name(sets, place),
            "inside": shot.inside,
            "status": statuses(sets, shot, place),
            "worstView": key,
            "panes": _panes(shot, shown),
        }
        size += len(json.dumps([entry, None if key in views else _view(own)]))
        if size > MOST_BYTES:
            break
        chosen[place], views[key], pictures[key] = entry, _view(own), own
    return {
        "levels": [style.percent(level) for level in levels],
        "level": levels.index(snapshots.ordered_levels(sets.level.confidence_level)[0]),
        "coverage": [messages.coverage_at(sets, evaluation.scores, level) for level in levels],
        "words": ["outside", "inside"] if evaluation.cell_fraction is None else ["not covered", "covered"],
        "views": views,
        "samples": [chosen[place] for place in ranked[np.isin(ranked, list(chosen))]],
        "first": next(iter(chosen)),
        "thinned": any(picture.thinned for picture in pictures.values()),
        "sliced": sum(view.cells.size for view in usual) < domain.grid.cells,
        "colours": {kind: _colours(kind) for kind in ("value", "size", "ratio")},
    }


def _by_interest(ranked: Indices, worst: Indices) -> list[int]:
    """The median sample, and then by turns the worst and ever finer quantiles."""
    shares = [0.5, 1.0, *(k / 2**depth for depth in range(2, 8) for k in range(1, 2**depth, 2))]
    spread = ranked[np.round(np.array(shares) * (len(ranked) - 1)).astype(int)]
    turns = chain.from_iterable(zip_longest(spread, worst))
    return list(dict.fromkeys(int(place) for place in turns if place is not None))[:MOST_SAMPLES]


def _panes(shot: snapshots.Snapshot, pictures: dict[int, Picture]) -> dict[int, Any]:
    assert shot.truth is not None
    # Sets are nested, so a cell that is outside at k levels is outside at the lowest k.
    depth = shot.outside.sum(axis=0, dtype=np.uint8)
    panes = {}
    for key, picture in pictures.items():
        cells = picture.view.cells.ravel()
        center = shot.center[cells]
        # Each output of a list has a scale of its own.
        kind = "<f2" if picture.view.axes[0].names is None else "<f8"
        panes[key] = {
            "center": _packed(center, "<f4" if kind == "<f2" else kind),
            "error": _packed(shot.truth[cells] - center, kind),
            "below": [_packed(center - bound[cells], kind) for bound in shot.lower],
            "above": [_packed(bound[cells] - center, kind) for bound in shot.upper],
            "outside": base64.b64encode(picture.largest(depth).tobytes()).decode(),
        }
    return panes


def _packed(values: Floats, kind: str) -> dict[str, Any]:
    """`values = origin + unit * data`, scaled so that no magnitude overflows a short float."""
    known = values[np.isfinite(values)]
    origin = float(np.median(known)) if kind == "<f4" and len(known) else 0.0
    unit = (float(np.abs(known - origin).max(initial=0)) / 2**15) or 1.0
    data = ((values - origin) / unit).astype(kind)
    return {"origin": origin, "unit": unit, "bytes": data.itemsize, "data": base64.b64encode(data.tobytes()).decode()}


def _view(picture: Picture) -> dict[str, Any]:
    view = picture.view
    return {
        "title": view.title or "the field",
        "label": view.label(),
        "deviation": style.with_units("minus the centre", view.units),
        "halfWidth": style.with_units("Half-width", view.units),
        "center": style.with_units("Centre of the set", view.units),
        "units": style.short(view.units or "", 24),
        "wide": maps.is_wide(picture.whole),
        "aspect": maps.true_aspect(picture.whole),
        "axes": [_axis(axis) for axis in view.axes],
    }


def _axis(axis: Axis) -> dict[str, Any]:
    edges, dates = cell_edges(axis.values), axis.values.dtype.kind == "M"
    places = [
        (a.astype("datetime64[us]").astype(float) / 1000 if dates else a.astype(float)) for a in (axis.values, edges)
    ]
    return {
        "label": axis.label,
        "names": axis.names,
        "dates": dates,
        "places": _packed(places[0], "<f8"),
        "edges": _packed(places[1], "<f8"),
    }


def _colours(kind: str) -> Sequence[Any]:
    return maps.colour_map(kind)(np.linspace(0, 1, 128), bytes=True)[:, :3].tolist()  # type: ignore[no-any-return]

"""Fitting the network of large grids on some cells of some samples, with no array kept for each cell."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from zonoform._types import Array, Floats
from zonoform.blocks.batch import Batch
from zonoform.blocks.samples import Samples
from zonoform.blocks.scan import STACK
from zonoform.fields.grid import Grid
from zonoform.shapes.base import HeldOutFit, score_batch
from zonoform.shapes.cellwise.learned import LearnedBand
from zonoform.shapes.mesh_free.examples import as_examples, channel_units, moments, pick_cells
from zonoform.shapes.mesh_free.features import MOST_PARAMETERS
from zonoform.shapes.mesh_free.slab_shape import SlabShape, base_of
from zonoform.shapes.mesh_free.slabs import SlabFeatures, planes_of, slabs_of
from zonoform.shapes.mesh_free.training import train
from zonoform.shapes.statistics.criterion import losses, tail_penalty, width_at_99
from zonoform.shapes.statistics.subsampling import first_best, some_samples, spaced

# From this many cells on, a field counts as large.
LARGE = 2**17
# How many values the network is trained on and its floor is chosen on, and the fewest samples for each.
_TRAINED, _TRIED = (2**23, 24), (2**22, 6)
_CELLS_A_SAMPLE = 1024
_HIDDEN = 12
_FLOORS = np.array([1e-5, 0.01, 0.03, 0.1, 0.3, 1])
_MEASURED_CELLS = 2**14
_PROBES = 2048


def fit_slab_features(samples: Samples, correct_center: bool) -> SlabFeatures:
    """The units of each plane, from some cells of some samples."""
    grid, inputs = samples.grid, samples.intake.input_grid if samples.offers("X") else None
    lengths = {plane.lengths for own in (grid, inputs) if own is not None for plane in planes_of(own)}
    local = inputs is not None and len(lengths) == 1
    listed = inputs is not None and inputs.cells <= MOST_PARAMETERS

    def measured(own: Grid, values: Floats) -> Floats:
        fields = own.expand(values)
        cells = [
            [(view := plane.of(row)).flat[spaced(view.size, _MEASURED_CELLS)] for row in fields]
            for plane in planes_of(own)
        ]
        return np.concatenate([moments(np.array(plane)[:, None]) for plane in cells], axis=2)

    def step(batch: Batch) -> tuple[Floats, ...]:
        errors = batch.errors if batch.observed is None else np.where(batch.observed, batch.errors, np.nan)
        X = batch.query.covariates.get("X", errors)
        own = measured(inputs, X) if local and inputs else moments(X[:, : MOST_PARAMETERS * listed, None])
        return measured(grid, batch.prediction), measured(grid, errors), own

    found = some_samples(samples, *_TRAINED).scan("Measuring the channels", step, [STACK] * 3)
    names = [*["X"] * (local or listed), *(name for name in ("scale", "steps") if samples.offers(name))]
    return SlabFeatures(*channel_units(found[0], found[1], found[2], correct_center), local, tuple(names))


def fit_slab_shape(
    samples: Samples,
    features: SlabFeatures,
    base: HeldOutFit | None,
    table: Floats | None,
    settings: LearnedBand,
    rng: np.random.Generator,
) -> tuple[HeldOutFit, Floats, float]:
    """The network, alone or on the `table` of a pooled `base`.

    Returns:
        The fit; the losses of its held-out samples; and how much of what is left there belongs to single cells.
    """
    folds = samples.folds(3)
    trained, held = (
        some_samples(samples.subset(folds > 0), *_TRAINED),
        some_samples(samples.subset(folds == 0), *_TRIED),
    )
    used = samples.subset(np.isin(samples.rows, [*trained.rows, *held.rows]))

    def table_for(batch: Batch, row: int) -> Floats | None:
        if base is None:
            return None
        region: Any = batch.remember(base, lambda: base.place(batch))
        return batch.query.grid.expand(np.stack([region.center[row], region.scale[row]]))

    found = used.scan("Collecting cells", _collector(features, table_for, int(rng.integers(2**16))), [STACK] * 6)
    examples, standardizer = as_examples(found, settings.cell_fraction)
    unseen = np.isin(used.rows, held.rows)
    network = train(examples.part(~unseen), examples.part(unseen), settings.correct_center, True, rng, _HIDDEN)
    shape = SlabShape(features, standardizer, network, table, 0.0, settings.cell_fraction)

    def placer(shape: SlabShape) -> Callable[[Batch], Any]:
        # The held-out samples share one fold of the base, and so one table.
        return lambda batch: replace(shape, table=_unmasked(table_for(batch, 0))).place(batch.query)

    held_out = placer(shape)
    scores, widths, ratios = held.scan("Trying floors", _tryer(features, held_out), [STACK] * 3)
    tried = [(scores[:, k], widths + floor) for k, floor in enumerate(_FLOORS)][::-1]
    least = min(width_at_99(*own) for own in tried)
    options = [losses(*own, settings.even_coverage) + tail_penalty(width_at_99(*own), least) for own in tried]
    best = first_best([float(own.mean()) for own in options], 0.1 / len(held))
    shape = replace(shape, floor=float(_FLOORS[::-1][best]))
    return HeldOutFit(shape, held, placer(shape), moves_center=True), options[best], _persistence(ratios)


def _unmasked(table: Floats | None) -> Floats | None:
    """`table` with any number in the masked cells."""
    return None if table is None else np.nan_to_num(table, nan=1.0)


def _collector(
    features: SlabFeatures, table_for: Callable[[Batch, int], Floats | None], seed: int
) -> Callable[[Batch], tuple[Array, ...]]:
    def step(batch: Batch) -> tuple[Array, ...]:
        query, grid = batch.query, batch.query.grid
        fields, errors = (
            features.fields(query),
            batch.errors if batch.observed is None else np.where(batch.observed, batch.errors, np.nan),
        )
        errors, slabs = grid.expand(errors), list(slabs_of(grid, 1))
        ends = query.value_range and [end if len(end) == 1 else grid.expand(end)[None] for end in query.value_range]
        samples = []
        for row in range(len(batch)):
            table, parts = _unmasked(table_for(batch, row)), []
            for number in spaced(len(slabs), _CELLS_A_SAMPLE // 16):
                slab = replace(slabs[number], sample=row)
                origin, unit = base_of(features, table, slab)
                ratios = (slab.of(errors) - origin) / unit
                count = _CELLS_A_SAMPLE // min(len(slabs), _CELLS_A_SAMPLE // 16)
                picks, weights = pick_cells(
                    np.nan_to_num(np.abs(ratios)).reshape(1, -1), count, batch.rows[[row]] + seed + number
                )
                place, shape = np.unravel_index(picks[0], ratios.shape), ratios.shape

                def at(values: Array, place: Any = place, shape: Any = shape) -> Array:
                    return np.asarray(np.broadcast_to(values, shape)[place])

                found = features.of(query, fields, slab, [] if table is None else [origin, unit])
                weights = weights[0] * ratios.size * ~np.isnan(at(ratios))
                center = np.nan_to_num(at(slab.of(fields["y_pred"]))) + at(origin)
                reach = [
                    (at(end if len(end) == 1 and end.ndim == 1 else slab.of(end)) - center) / at(unit)
                    for end in ends or ()
                ]
                room = np.nan_to_num(np.array([-reach[0], reach[1]])) if reach else np.empty((0, count))
                costs = weights * at(unit) / features.unit[slab.plane.number]
                parts.append(
                    (np.array([at(values) for _, values in found]), np.nan_to_num(at(ratios)), weights, costs, room)
                )
            own, residuals, weights, costs, room = (
                np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)
            )
            total = weights.sum() + 1e-30
            samples.append(
                (own, residuals, weights / total, costs / total, room, np.array([kind for kind, _ in found]))
            )
        return tuple(map(np.stack, zip(*samples, strict=True)))

    return step


def _tryer(features: SlabFeatures, place: Callable[[Batch], Any]) -> Callable[[Batch], tuple[Floats, ...]]:
    def step(batch: Batch) -> tuple[Floats, ...]:
        region, grid = place(batch), batch.query.grid
        units = np.empty(grid.all_cells, region.scale.dtype)
        for plane in planes_of(grid):
            plane.of(units)[...] = features.unit[plane.number]
        units = grid.select(units)
        widths = ((region.scale + region.below) / units).mean(axis=1, dtype=float) / 2
        probes = spaced(grid.cells, _PROBES)
        ratios = (batch.errors[:, probes] - region.center[:, probes]) / (
            region.scale[:, probes] + region.below[:, probes]
        )
        scores = []
        for rise in np.diff(_FLOORS, prepend=0).tolist():
            for side in (region.scale, region.below):
                side += rise * units
            scores.append(score_batch(region, batch))
        return np.column_stack(scores), widths, ratios

    return step


def _persistence(ratios: Floats) -> float:
    """How well the ratios of a cell in half of the samples foretell their mean, or their size, in the other half."""
    if len(ratios) < 4 or not ratios.any():
        return 0.0
    halves, usual = (ratios[::2], ratios[1::2]), np.abs(ratios).mean()
    means = np.mean(np.prod([np.tanh(half / usual).mean(axis=0) for half in halves], axis=0))
    sizes = np.cov([np.log(np.abs(half).mean(axis=0) + 0.01 * usual) for half in halves])[0, 1]
    return float(max(means, sizes))

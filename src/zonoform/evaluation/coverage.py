"""Coverage and width on test samples, and whether they agree with the promise."""

import warnings
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from zonoform._types import Array, Bools, Floats
from zonoform.blocks.batch import Batch
from zonoform.blocks.domain import require_observed
from zonoform.blocks.scan import STACK
from zonoform.calibration import exchangeability
from zonoform.calibration.ranks import conformal_rank
from zonoform.calibration.reuse import reused
from zonoform.errors import GuaranteeWarning, InputError
from zonoform.models.conformalizer import FieldConformalizer
from zonoform.prediction.prediction_sets import PredictionSets
from zonoform.shapes.base import deviations, score_batch
from zonoform.shapes.combined.declared import DeclaredShape
from zonoform.shapes.enclosure import apply


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What was promised and what was measured.

    Attributes:
        promise: The guarantee in a sentence.
        confidence_level: The promised coverage.
        reliability: As given to `predict_set`.
        cell_fraction: None if coverage is of the whole field, else the fraction of its cells that it is of.
        samples: The number of test samples.
        covered: How many are in their set.
        coverage: Their share.
        coverage_interval: Its 95% Clopper-Pearson interval.
        chance_range: Where 95% of measured coverages fall if the guarantee holds, given both sample counts.
        coverage_failed: Whether coverage is lower than chance explains.
        mean_width: The mean of `upper - lower` over samples and cells.
        variable_widths: The same for each variable, where the field has several.
        quantities: For each declared quantity, its own `coverage` and `mean_width`.
        quartiles: The `samples`, `coverage` and `mean_width` of each quarter of the samples by the size of their set,
            smallest first; empty if all sets have one size. The guarantee is for all samples, not for each quarter.
        shift_p_value: The p-value of a Kolmogorov-Smirnov test of the new scores against the calibration scores.
        warnings: Reasons to doubt the guarantee or this measurement. On exchangeable data there is one in 1% of runs.
        scores: The score of each sample.
        inside: Whether each sample is in its set.
        widths: The mean width of each sample's set.
    """

    promise: str
    confidence_level: float
    reliability: float | None
    cell_fraction: float | None
    samples: int
    covered: int
    coverage: float
    coverage_interval: tuple[float, float]
    chance_range: tuple[float, float]
    coverage_failed: bool
    mean_width: float
    variable_widths: dict[str, float]
    quantities: dict[str, dict[str, float]]
    quartiles: list[dict[str, float]]
    shift_p_value: float
    warnings: list[str]
    scores: Floats = field(repr=False)
    inside: Bools = field(repr=False)
    widths: Floats = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the arrays, ready for JSON."""
        return {item.name: getattr(self, item.name) for item in fields(self) if item.repr}

    def __repr__(self) -> str:
        low, high = self.coverage_interval
        of = "the whole field" if self.cell_fraction is None else f"{self.cell_fraction:.4g} of the cells"
        head = (
            f"coverage of {of} {self.coverage:.3f} ({low:.3f} to {high:.3f}) on {self.samples} samples, "
            f"{self.confidence_level} promised, mean width {self.mean_width:.4g}"
        )
        return "<Evaluation: " + "\n  ".join([head, *self.warnings]) + ">"


def evaluate(
    model: FieldConformalizer,
    y_true: Any,
    y_pred: Any,
    X: Any = None,
    confidence_level: float = 0.9,
    *,
    reliability: float | None = None,
    scale: Any = None,
) -> Evaluation:
    """Measure a calibrated model on samples that it has not seen, in one pass. Doubts are also `GuaranteeWarning`s."""
    if not isinstance(model, FieldConformalizer):
        raise InputError(f"evaluate takes a calibrated FieldConformalizer first, got {type(model).__name__}.")
    sets = model.predict_set(y_pred, X, confidence_level, reliability=reliability, scale=scale)
    evaluation = evaluate_sets(sets, y_true)
    for message in evaluation.warnings:
        warnings.warn(message, GuaranteeWarning, stacklevel=2)
    return evaluation


def evaluate_sets(sets: PredictionSets, y_true: Any) -> Evaluation:
    """As `evaluate`, for sets that are already made, and without raising warnings."""
    from scipy.stats import binomtest

    calibration = sets._calibration
    scores, fingerprints, by_variable, held, spans = _measure(sets, y_true)
    inside, cells = (
        scores <= sets.threshold,
        np.bincount(calibration.domain.grid.variables(), minlength=by_variable.shape[1]),
    )
    widths = by_variable.sum(axis=1) / cells.sum()
    count, covered, known = len(scores), int(inside.sum()), len(calibration.scores)
    rank = conformal_rank(known, sets.confidence_level, sets.reliability)
    shortfall = exchangeability.shortfall_p_value(covered, count, rank, known)
    shift = exchangeability.shift_p_value(calibration.scores, scores)
    failed = shortfall < exchangeability.LEVEL and covered < sets.confidence_level * count
    interval = binomtest(covered, count).proportion_ci()
    names = [segment.name for segment in calibration.domain.layout.segments]
    return Evaluation(
        promise=sets.promise,
        confidence_level=float(sets.confidence_level),
        reliability=None if sets.reliability is None else float(sets.reliability),
        cell_fraction=sets.cell_fraction,
        samples=count,
        covered=covered,
        coverage=covered / count,
        coverage_interval=(float(interval.low), float(interval.high)),
        chance_range=exchangeability.chance_range(count, rank, known),
        coverage_failed=failed,
        mean_width=float(widths.mean()),
        variable_widths={
            str(name): float(total / size)
            for name, total, size in zip(names, by_variable.mean(axis=0), cells, strict=True)
            if len(names) > 1 and size
        },
        quantities={
            name: {"coverage": float(held[:, k].mean()), "mean_width": float(spans[:, k].mean())}
            for k, name in enumerate(sets.quantities)
        },
        quartiles=_quartiles(inside, widths),
        shift_p_value=shift,
        warnings=_warnings(sets, scores, fingerprints, shortfall if failed else None, shift),
        scores=scores,
        inside=inside,
        widths=widths,
    )


def _measure(sets: PredictionSets, y_true: Any) -> tuple[Array, ...]:
    """For each sample: its score, fingerprint, summed width by variable, and each quantity's hit and mean width."""
    shape, threshold, grid = sets._calibration.shape, sets.threshold, sets._calibration.domain.grid
    matrices = [view.matrix for view in shape.views] if isinstance(shape, DeclaredShape) else []
    bounders = [shape.bounder(matrix) for matrix in matrices]
    edges = np.searchsorted(grid.variables(), np.arange(len(grid.shapes) + 1))

    def step(batch: Batch) -> tuple[Array, ...]:
        require_observed(batch)
        region = shape.place(batch)
        lower, upper = region.bounds(threshold)
        sums = np.column_stack([part.sum(axis=1) for part in np.split(upper - lower, edges[1:-1], axis=1)])
        held, spans = np.empty((len(batch), len(matrices)), bool), np.empty((len(batch), len(matrices)))
        for k, (matrix, bounder) in enumerate(zip(matrices, bounders, strict=True)):
            lower, upper = bounder(region, threshold)
            values = apply(matrix, region.core + deviations(region, batch))
            slack = shape.rounding * (upper - lower + np.abs(values))
            held[:, k] = ((lower - slack <= values) & (values <= upper + slack)).all(axis=1)
            spans[:, k] = (upper - lower).mean(axis=1)
        return (
            score_batch(region, batch),
            batch.fingerprints,
            np.broadcast_to(sums, (len(batch), sums.shape[1])),
            held,
            spans,
        )

    return sets._selection.with_truths(y_true).scan("Evaluating", step, [STACK] * 5)


def _quartiles(inside: Bools, widths: Floats) -> list[dict[str, float]]:
    if len(widths) < 4 or np.ptp(widths) <= 1e-6 * widths.max():
        return []
    return [
        {"samples": len(part), "coverage": float(inside[part].mean()), "mean_width": float(widths[part].mean())}
        for part in np.array_split(np.argsort(widths, kind="stable"), 4)
    ]


def _warnings(
    sets: PredictionSets, scores: Floats, fingerprints: Array, shortfall: float | None, shift: float
) -> list[str]:
    calibration, found = sets._calibration, []
    for use, earlier in (("fit", calibration.fit_fingerprints), ("calibrate", calibration.calibration_fingerprints)):
        if count := reused(earlier, fingerprints):
            found.append(
                f"{count} of these {len(scores)} samples were used to {use} the model, so the measured coverage says "
                "little about new ones. Evaluate on samples that it has not seen."
            )
    if shortfall is not None:
        found.append(
            f"Coverage failed: it is lower than chance explains ({_chance(shortfall)}). These samples are not like the "
            "calibration samples. Calibrate on samples from the same source as these."
        )
    if shift < exchangeability.LEVEL:
        way = "larger" if np.median(scores) > np.median(calibration.scores) else "no larger"
        found.append(
            f"The scores of these samples are distributed unlike the calibration scores ({_chance(shift)}; their "
            f"median is {way}). The guarantee needs both to come from one source."
        )
    if (order := exchangeability.order_p_value(scores)) < exchangeability.LEVEL:
        found.append(
            f"Consecutive samples have similar scores ({_chance(order)}), as in a time series or a sorted sweep. If "
            "they depend on each other, the guarantee does not apply, and the intervals here are too narrow."
        )
    return found


def _chance(p_value: float) -> str:
    return "p < 1e-9" if p_value < 1e-9 else f"p = {p_value:.1g}"

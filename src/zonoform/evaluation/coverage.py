"""Coverage and width on test samples, and whether they agree with the promise."""

import warnings
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from zonoform._types import Array, Bools, FieldData, Floats
from zonoform.blocks.domain import require_observed
from zonoform.blocks.scan import STACK
from zonoform.errors import GuaranteeWarning, InputError
from zonoform.models.conformalizer import FieldConformalizer
from zonoform.prediction.batch_sets import BatchSets
from zonoform.prediction.lazy_sets import LazySets
from zonoform.prediction.prediction_sets import lazy_sets
from zonoform.shapes.base import deviations
from zonoform.shapes.combined.declared import DeclaredShape
from zonoform.shapes.enclosure import apply


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What was promised and what was measured.

    Attributes:
        promise: The guarantee in a sentence.
        confidence_level: The promised coverage.
        reliability: The probability that this calibration set keeps the promise, if one was asked for.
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
        """The result as plain values.

        Returns:
            Everything but the arrays, ready for JSON.
        """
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
    y_true: FieldData,
    y_pred: FieldData,
    X: FieldData | None = None,
    confidence_level: float = 0.9,
    *,
    reliability: float | None = None,
    scale: FieldData | None = None,
) -> Evaluation:
    """Measure a calibrated model on samples that it has not seen, in one pass.

    Args:
        model: A calibrated model.
        y_true: The true fields.
        y_pred: The predictions.
        X: The inputs, if the model uses them.
        confidence_level: The promise to test.
        reliability: The probability that this calibration set keeps it, if not the average one is meant.
        scale: Your own spread, if the model uses it.

    Returns:
        Coverage, width and doubts. Each doubt is also raised as a `GuaranteeWarning`.

    Examples:
        >>> truth = np.random.default_rng(0).normal(size=(300, 16))
        >>> model = FieldConformalizer("band").fit_conformalize(truth[:200], 0.9 * truth[:200])
        >>> result = evaluate(model, truth[200:], 0.9 * truth[200:])
        >>> result.samples, result.coverage_failed
        (100, False)
    """
    if not isinstance(model, FieldConformalizer):
        raise InputError(f"evaluate takes a calibrated FieldConformalizer first, got {type(model).__name__}.")
    sets = model.predict_set(y_pred, X, confidence_level, reliability=reliability, scale=scale)
    evaluation = evaluate_sets(lazy_sets(sets).with_truths(y_true))
    for message in evaluation.warnings:
        warnings.warn(message, GuaranteeWarning, stacklevel=2)
    return evaluation


def evaluate_sets(sets: LazySets) -> Evaluation:
    """As `evaluate`, for sets with their truths, and without raising warnings."""
    from scipy.stats import binomtest

    predictor, level = sets.predictor, sets.level
    scores, fingerprints, widths, by_variable, held, spans = _measure(sets)
    inside, names = scores <= sets.thresholds, [segment.name for segment in predictor.domain.layout.segments]
    count, covered = len(scores), int(inside.sum())
    check = predictor.calibrator.check_coverage(level, inside, scores, sets.samples)
    interval = binomtest(covered, count).proportion_ci()
    cells = np.bincount(predictor.domain.grid.variables(), minlength=len(names))
    reuse = [
        f"{seen} of these {count} samples were used to {use} the model, so the measured coverage says little about "
        "new ones. Evaluate on samples that it has not seen."
        for use, seen in predictor.seen(fingerprints).items()
        if seen
    ]
    return Evaluation(
        promise=sets.promise,
        confidence_level=float(level.confidence_level),
        reliability=None if level.reliability is None else float(level.reliability),
        cell_fraction=predictor.shape.cell_fraction,
        samples=count,
        covered=covered,
        coverage=covered / count,
        coverage_interval=(float(interval.low), float(interval.high)),
        chance_range=check.chance_range,
        coverage_failed=check.failed,
        mean_width=float(widths.mean()),
        variable_widths={
            str(name): float(total / size)
            for name, total, size in zip(names, by_variable.mean(axis=0), cells, strict=True)
            if len(names) > 1 and size
        },
        quantities={
            name: {"coverage": float(held[:, k].mean()), "mean_width": float(spans[:, k].mean())}
            for k, name in enumerate(predictor.quantities)
        },
        quartiles=_quartiles(inside, widths),
        shift_p_value=check.shift_p_value,
        warnings=reuse + check.warnings,
        scores=scores,
        inside=inside,
        widths=widths,
    )


def _measure(tested: LazySets) -> tuple[Array, ...]:
    """For each sample: its score, fingerprint, width, summed width by variable, and each quantity's hit and width."""
    shape, grid = tested.predictor.shape, tested.predictor.domain.grid
    matrices = [view.matrix for view in shape.views] if isinstance(shape, DeclaredShape) else []
    bounders = [shape.bounder(matrix) for matrix in matrices]
    edges = np.searchsorted(grid.variables(), np.arange(1, len(grid.shapes)))

    def step(sets: BatchSets) -> tuple[Array, ...]:
        batch, region = sets.batch, sets.region
        require_observed(batch)
        sums = np.column_stack([part.sum(axis=1) for part in np.split(sets.widths, edges, axis=1)])
        held, spans = np.empty((len(batch), len(matrices)), bool), np.empty((len(batch), len(matrices)))
        for k, (matrix, bounder) in enumerate(zip(matrices, bounders, strict=True)):
            lower, upper = bounder(region, sets.thresholds)
            values = apply(matrix, region.core + deviations(region, batch))
            slack = shape.rounding * (upper - lower + np.abs(values))
            held[:, k] = ((lower - slack <= values) & (values <= upper + slack)).all(axis=1)
            spans[:, k] = (upper - lower).mean(axis=1)
        return sets.scores(), batch.fingerprints, sets.mean_widths(), sums, held, spans

    return tested.scan("Evaluating", step, [STACK] * 6)


def _quartiles(inside: Bools, widths: Floats) -> list[dict[str, float]]:
    if len(widths) < 4 or np.ptp(widths) <= 1e-6 * widths.max():
        return []
    return [
        {"samples": len(part), "coverage": float(inside[part].mean()), "mean_width": float(widths[part].mean())}
        for part in np.array_split(np.argsort(widths, kind="stable"), 4)
    ]

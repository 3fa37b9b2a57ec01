"""The sentences of the report. Each says what coverage is of: the whole field, or a fraction of its cells."""

from dataclasses import dataclass

import numpy as np

from zonoform._types import Floats
from zonoform.evaluation.coverage import Evaluation
from zonoform.fields.labels import show
from zonoform.prediction.lazy_sets import LazySets
from zonoform.report import style


@dataclass(frozen=True)
class Verdict:
    """Whether the promise and the measurement agree. `tone` is `"kept"`, `"unsure"` or `"failed"`."""

    tone: str
    headline: str
    reason: str


def verdict(sets: LazySets, evaluation: Evaluation, seen: int) -> Verdict:
    """The verdict on `evaluation`, of whose samples the model has `seen` so many."""
    (low, high), count = evaluation.chance_range, evaluation.samples
    known = len(sets.predictor.calibrator.scores)
    subject = (
        "Coverage"
        if sets.predictor.shape.cell_fraction is None
        else f"Coverage of {style.percent(sets.predictor.shape.cell_fraction)} of the cells"
    )
    chance = (
        f"With {counted(known, 'calibration sample')} and {counted(count, 'test sample')}, chance alone puts the "
        f"measured coverage between {share(low)} and {share(high)} in 19 cases out of 20."
    )
    if evaluation.coverage_failed:
        remedy = "Do not rely on these sets for such samples. Calibrate on samples from the same source as these."
        return Verdict("failed", f"{subject} failed", f"No. {chance} {share(evaluation.coverage)} is too low. {remedy}")
    if seen:
        reason = f"The model has already seen {seen:,} of these samples, so they cannot test it. Use new ones."
        return Verdict("unsure", "These samples cannot test the promise", reason)
    # The check says little if it would pass sets that hold fewer than half as many as promised.
    if round(low * count) <= int(count * evaluation.confidence_level / 2):
        return Verdict("unsure", "Too few samples to test the promise", f"It is too early to say. {chance}")
    if evaluation.coverage < min(low, evaluation.confidence_level):
        reason = f"Barely. {chance} This is below that range, but not clearly a failure. Test on more samples."
        return Verdict("unsure", f"{subject} is lower than expected", reason)
    reason = f"Yes. {chance}" + (" More than that keeps the promise." if evaluation.coverage > high else "")
    if evaluation.warnings:
        return Verdict("unsure", f"{subject} agrees with the promise, but see the warnings", reason)
    return Verdict("kept", f"{subject} agrees with the promise", reason)


def measured(sets: LazySets, covered: int, count: int) -> str:
    """How many samples are in their sets."""
    what = "the whole field is in its set"
    if sets.predictor.shape.cell_fraction is not None:
        what = f"at least {style.percent(sets.predictor.shape.cell_fraction)} of the cells are within bounds"
    elif sets.predictor.domain.stand_ins is not None:
        what = "all observed cells are in the set"
    return f"In {covered:,} of {counted(count, 'sample')} ({share(covered / count)}), {what}."


def coverage_at(sets: LazySets, scores: Floats, level: float) -> str:
    """As `measured`, at another level."""
    return measured(sets, int((scores <= sets.at(level).thresholds).sum()), len(scores))


def status(sets: LazySets, inside: bool, cells_outside: int, quantity: str | None) -> str:
    """Whether one sample is in its set, and if not, why. `quantity` is a declared one that it misses."""
    cells = sets.predictor.domain.grid.cells
    passing = f"{cells_outside:,} of {counted(cells, 'cell')} {'is' if cells_outside == 1 else 'are'} out of bounds"
    if (fraction := sets.predictor.shape.cell_fraction) is not None:
        amount = "at least" if inside else "fewer than"
        head = f"{'Covered' if inside else 'Not covered'}: {amount} {style.percent(fraction)} of the cells"
        return f"{head} are within bounds; {passing}."
    if inside:
        return "Inside its set."
    if cells_outside:
        return f"Outside its set: {passing}."
    cause = "the pattern of its errors is not one that the set allows"
    if quantity is not None:
        cause = f"the quantity “{style.short(quantity)}” is out of bounds"
    return f"Outside its set, though every cell is within its own bounds: {cause}."


def sample_name(sets: LazySets, place: int) -> str:
    """A sample's position from 0, with the user's own label if it has another."""
    labels = sets.predictions.labels
    label = str(place) if labels is None else style.short(show(labels[place]), 32)
    return label if label == str(place) else f"{place} ({label})"


def span(ratios: Floats) -> str | None:
    """One ratio or the range of several, as `0.21 times` or `0.21 to 1.4 times`; None if none is known."""
    known = ratios[np.isfinite(ratios)]
    ends = dict.fromkeys(style.number(value, 2) for value in np.sort(known)[[0, -1]]) if len(known) else {}
    return f"{' to '.join(ends)} times" if ends else None


def share(value: float) -> str:
    """A measured share. Only all and none read as 100% and 0%."""
    return f"{value:.0%}" if value in (0, 1) else f"{min(max(value, 0.001), 0.999):.1%}"


def counted(count: int, noun: str) -> str:
    """`1 cell`, `1,024 cells`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"

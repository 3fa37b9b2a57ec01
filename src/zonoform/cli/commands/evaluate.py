"""`zonoform evaluate`."""

from typing import TYPE_CHECKING

from zonoform.cli.console import covered_part, figure, percent, say, show_facts, show_json, show_table
from zonoform.cli.models import open_model
from zonoform.cli.options import Companions, Confidence, Json, Model, Prediction, Reliability, Truth, by_keyword
from zonoform.cli.progress import showing_progress
from zonoform.cli.reading import Reading
from zonoform.cli.resources import Resources

if TYPE_CHECKING:
    from zonoform.evaluation.coverage import Evaluation
    from zonoform.models.conformalizer import FieldConformalizer


def evaluate(
    model_file: Model,
    truth: Truth,
    prediction: Prediction,
    *,
    confidence: Confidence = 0.9,
    reliability: Reliability = None,
    companions: Companions,
    as_json: Json = False,
    reading: Reading,
    resources: Resources,
) -> None:
    """Measure coverage and width on samples that the model has not seen."""
    from zonoform.evaluation import coverage

    specs = companions.specs(truth=truth, prediction=prediction)
    model = open_model(model_file, specs, resources.block_mb, confidence, reliability)
    with showing_progress("Reading"), resources.placing(reading.read(specs, model), specs) as data:
        result = coverage.evaluate(model, **by_keyword(data), confidence_level=confidence, reliability=reliability)
    show_evaluation(result, model, as_json)


def show_evaluation(result: "Evaluation", model: "FieldConformalizer", as_json: bool) -> None:
    if as_json:
        show_json(result.to_dict())
        return
    facts = model.describe()
    units = {variable["name"]: variable["units"] or "" for variable in facts["variables"]}
    widths = [f"{name} {figure(width)} {units[name]}".strip() for name, width in result.variable_widths.items()]
    interval, chance = (" to ".join(map(percent, ends)) for ends in (result.coverage_interval, result.chance_range))
    part = covered_part(result.cell_fraction, facts["missing"])
    show_facts(
        [
            ("Promise", result.promise),
            ("Coverage", f"{percent(result.coverage)}: {result.covered:,} of {result.samples:,} samples ({part})"),
            ("95% interval", interval),
            ("Verdict", f"{_verdict(result)}; if the guarantee holds, 95% of such tests give {chance}"),
            ("Mean width", ", ".join(widths) or f"{figure(result.mean_width)} {next(iter(units.values()))}"),
        ]
    )
    if result.quantities:
        say()
        rows = [(name, percent(q["coverage"]), figure(q["mean_width"])) for name, q in result.quantities.items()]
        show_table(["Quantity", "Coverage", "Mean width"], rows)
    if result.quartiles:
        say()
        quarters = zip(("smallest quarter", "second", "third", "largest quarter"), result.quartiles, strict=True)
        rows = [(name, percent(q["coverage"]), figure(q["mean_width"])) for name, q in quarters]
        show_table(["Sets by size", "Coverage", "Mean width"], rows)


def _verdict(result: "Evaluation") -> str:
    if result.coverage_failed:
        return "Coverage failed"
    if result.warnings:
        return "In doubt (see the warnings)"
    low, high = result.chance_range
    return (
        "Low, but not beyond chance"
        if result.coverage < low
        else "Higher than expected"
        if result.coverage > high
        else "As promised"
    )

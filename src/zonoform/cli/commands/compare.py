"""`zonoform compare`."""

import math
from typing import Annotated

from typer import Option

from zonoform.cli.console import covered_part, figure, note, percent, say, show_json, show_table
from zonoform.cli.labelled import sample_count
from zonoform.cli.methods import NAMES, MethodSettings
from zonoform.cli.options import Confidence, Inputs, Json, Missing, OnMissing, Prediction, Seed, Truth, by_keyword
from zonoform.cli.progress import showing_progress
from zonoform.cli.reading import Reading

_SIZES = {
    "mean_width": "Mean width",
    "random_area": "Random area",
    "neighbor_area": "Neighbour area",
    "log_volume": "Log volume",
}


def compare(
    truth: Truth,
    prediction: Prediction,
    *,
    methods: Annotated[
        list[str] | None, Option("--method", metavar="NAME", help=f"{NAMES}. Repeatable; by default all that apply.")
    ] = None,
    confidence: Confidence = 0.9,
    splits: Annotated[int, Option("--splits", metavar="N", help="How many splits to average over.")] = 3,
    companions: Inputs,
    missing: Missing = OnMissing.RAISE,
    seed: Seed = 0,
    as_json: Json = False,
    settings: MethodSettings,
    reading: Reading,
) -> None:
    """Tabulate the coverage, size and time of the methods on the same splits.

    Each split fits on half of the samples, calibrates on a quarter and tests on the rest.
    """
    from zonoform.evaluation import comparison

    chosen = dict(zip(methods or [], settings.configure(methods or []), strict=True))
    with showing_progress("Reading"):
        data = reading.read(companions.specs(truth=truth, prediction=prediction))
        table = comparison.compare(
            **by_keyword(data),
            methods=chosen or None,
            confidence_level=confidence,
            splits=splits,
            random_state=seed,
            missing=missing.value,
        )
    note("Choosing a method by this table uses up these samples: calibrate it on others. auto chooses validly.")
    records = table.reset_index().to_dict("records")
    if as_json:
        count = sample_count(data["truth"])
        show_json({"confidence_level": confidence, "samples": count, "splits": splits, "methods": records})
        return
    sizes = {key: head for key, head in _SIZES.items() if table[key].notna().any()}
    rows = [
        [r["method"], percent(r["coverage"]), *(figure(r[key]) for key in sizes), f"{r['seconds']:.2f}"]
        for r in records
    ]
    show_table(["Method", "Coverage", *sizes.values(), "Seconds"], rows)
    say()
    say(
        f"Promised: {100 * confidence:.6g}% for {covered_part(None, missing)}. One split's coverage has a standard "
        f"error of {percent(records[0]['coverage_error'])}."
    )
    for record in records:
        if not math.isnan(fraction := record["cell_fraction"]):
            say(f"The coverage of {record['method']} is of {covered_part(fraction, missing)}.")
    if {"random_area", "neighbor_area"} & set(sizes):
        say("Areas are those of the sets' projections on pairs of cells.")

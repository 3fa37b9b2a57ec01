"""`zonoform compare`."""

import math
from typing import Annotated

from typer import Option

from zonoform.cli.console import covered_part, figure, note, percent, say, show_json, show_table
from zonoform.cli.data import read_data
from zonoform.cli.methods import NAMES, MethodSettings, needs_one_mesh
from zonoform.cli.options import Companions, Confidence, Json, Missing, OnMissing, Prediction, Seed, Truth, WholeGroup
from zonoform.cli.progress import showing_progress
from zonoform.cli.reading import Reading
from zonoform.cli.vocabulary import ValueRanges, Vocabulary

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
    companions: Companions,
    whole_group: WholeGroup = False,
    value_ranges: ValueRanges = None,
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
        # Members give a scale only when asked, since some methods would drop out.
        specs = {k: v for k, v in companions.specs(truth=truth, prediction=prediction).items() if v is not None}
        data = read_data(specs, companions, reading, one_mesh=needs_one_mesh(methods or []))
        table = comparison.compare(
            **data.keywords(),
            whole_group=whole_group,
            value_range=Vocabulary.to_learn(data).value_range(value_ranges or []),
            methods=chosen or None,
            confidence_level=confidence,
            splits=splits,
            random_state=seed,
            missing=missing.value,
        )
    note("Choosing a method by this table uses up these samples: calibrate it on others. auto chooses validly.")
    records = table.reset_index().to_dict("records")
    scope = covered_part(None, missing) + _scope(companions, whole_group)
    if as_json:
        promise = {"confidence_level": confidence, "covers": scope}
        show_json({**promise, "samples": data.count, "splits": splits, "methods": records})
        return
    sizes = {key: head for key, head in _SIZES.items() if table[key].notna().any()}
    rows = [
        [r["method"], percent(r["coverage"]), *(figure(r[key]) for key in sizes), f"{r['seconds']:.2f}"]
        for r in records
    ]
    show_table(["Method", "Coverage", *sizes.values(), "Seconds"], rows)
    say()
    say(
        f"Promised: {100 * confidence:.6g}% for {scope}. One split's coverage has a standard "
        f"error of {percent(records[0]['coverage_error'])}."
    )
    for record in records:
        if not math.isnan(fraction := record["cell_fraction"]):
            say(f"The coverage of {record['method']} is of {covered_part(fraction, missing)}.")
    if {"random_area", "neighbor_area"} & set(sizes):
        say("Areas are those of the sets' projections on pairs of cells.")


def _scope(companions: Companions, whole_group: bool) -> str:
    steps = " at all steps of a new run at once" if whole_group else " at a random step of a new run"
    return steps * (companions.groups is not None) + ", in each stratum" * (companions.strata is not None)

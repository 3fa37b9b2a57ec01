"""`zonoform calibrate`."""

from typing import Annotated

from typer import Option

from zonoform.cli.console import note, show_json, tell
from zonoform.cli.methods import NAMES, MethodSettings
from zonoform.cli.models import highest_confidence, show_model
from zonoform.cli.options import Companions, Json, Missing, OnMissing, Prediction, Seed, Truth, by_keyword
from zonoform.cli.progress import showing_progress
from zonoform.cli.quantities import Quantities, parse_quantities, weight_files
from zonoform.cli.reading import Reading
from zonoform.cli.resources import Resources
from zonoform.cli.writing import check_output


def calibrate(
    truth: Truth,
    prediction: Prediction,
    *,
    output: Annotated[str, Option("--output", "-o", metavar="MODEL", help="The model file to write.")],
    method: Annotated[str, Option("--method", metavar="NAME", help=f"{NAMES}.")] = "auto",
    quantities: Quantities = None,
    companions: Companions,
    calibration_fraction: Annotated[
        float | None,
        Option(
            "--calibration-fraction", metavar="SHARE", help="The share of the samples that calibrate; by default half."
        ),
    ] = None,
    missing: Missing = OnMissing.RAISE,
    seed: Seed = 0,
    as_json: Json = False,
    settings: MethodSettings,
    reading: Reading,
    resources: Resources,
) -> None:
    """Make a model from truths and predictions that the surrogate has not seen.

    A random part of the samples gives the sets their shape, and the rest their size at every confidence level.
    """
    from zonoform.calibration.ranks import samples_needed
    from zonoform.fields.layout import Layout
    from zonoform.models.conformalizer import FieldConformalizer

    specs = companions.specs(truth=truth, prediction=prediction)
    (configured,) = settings.configure([method])
    check_output(output, [*specs.values(), *weight_files(quantities or [])])
    with showing_progress("Reading"):
        arrays = reading.read(specs)
        variables = [segment.name for segment in Layout.of(arrays["truth"], "y_true").segments if segment.name]
        declared = parse_quantities(quantities or [], variables)
        model = FieldConformalizer(configured, declared, seed, missing=missing.value, block_mb=resources.block_mb)
        with resources.placing(arrays, specs) as data:
            model.fit_conformalize(**by_keyword(data), calibration_fraction=calibration_fraction)
        model.save(output)
    facts = model.describe()
    note(f"Wrote {output}.")
    if (count := facts["calibration_samples"]) < (needed := samples_needed(0.9)):
        tell(
            "Warning",
            f"With {count} calibration samples, --confidence can be at most {highest_confidence(count)}. "
            f"The default of 0.9 needs {needed}.",
        )
    (show_json if as_json else show_model)(facts)

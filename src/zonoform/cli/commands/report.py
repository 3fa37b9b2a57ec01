"""`zonoform report`."""

from typing import Annotated, Any

from typer import Option

from zonoform.cli.commands.evaluate import show_evaluation
from zonoform.cli.console import note
from zonoform.cli.data import read_data
from zonoform.cli.models import open_model
from zonoform.cli.options import Companions, Confidence, Json, Model, Prediction, Reliability, Truth, WholeGroup
from zonoform.cli.progress import showing_progress
from zonoform.cli.reading import Reading
from zonoform.cli.resources import Resources
from zonoform.cli.writing import check_output


def report(
    model_file: Model,
    truth: Truth,
    prediction: Prediction,
    *,
    output: Annotated[str, Option("--output", "-o", metavar="PAGE", help="The HTML file to write.")],
    title: Annotated[str | None, Option("--title", metavar="TEXT", help="The heading of the page.")] = None,
    confidence: Confidence = 0.9,
    reliability: Reliability = None,
    companions: Companions,
    whole_group: WholeGroup = False,
    as_json: Json = False,
    reading: Reading,
    resources: Resources,
) -> None:
    """Evaluate a model on samples that it has not seen, and write the verdict and plots as one offline HTML page."""
    from zonoform.report import write_report

    specs = companions.specs(truth=truth, prediction=prediction)
    level: dict[str, Any] = {"confidence_level": confidence, "reliability": reliability, "whole_group": whole_group}
    model = open_model(model_file, companions, resources.block_mb, level)
    check_output(output, companions.files(model_file, truth, prediction))
    with showing_progress("Reading"):
        data = read_data(specs, companions, reading, model)
        faces: Any = data.nodes.surface() if data.nodes and "points" in data.others else None
        with data.placed(resources) as given:
            result = write_report(output, model, **given, **level, title=title, faces=faces)
    note(f"Wrote {output}.")
    show_evaluation(result, model, as_json)

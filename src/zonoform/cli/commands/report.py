"""`zonoform report`."""

from typing import Annotated

from typer import Option

from zonoform.cli.commands.evaluate import show_evaluation
from zonoform.cli.console import note
from zonoform.cli.models import open_model
from zonoform.cli.options import Companions, Confidence, Json, Model, Prediction, Reliability, Truth, by_keyword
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
    as_json: Json = False,
    reading: Reading,
    resources: Resources,
) -> None:
    """Evaluate a model on samples that it has not seen, and write the verdict and plots as one offline HTML page."""
    from zonoform.report import write_report

    specs = companions.specs(truth=truth, prediction=prediction)
    model = open_model(model_file, specs, resources.block_mb, confidence, reliability)
    check_output(output, [model_file, *specs.values()])
    with showing_progress("Reading"), resources.placing(reading.read(specs, model), specs) as data:
        result = write_report(
            output, model, **by_keyword(data), confidence_level=confidence, reliability=reliability, title=title
        )
    note(f"Wrote {output}.")
    show_evaluation(result, model, as_json)

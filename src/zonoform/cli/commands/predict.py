"""`zonoform predict`."""

from collections import Counter
from contextlib import ExitStack
from typing import Annotated, Any

from typer import Option

from zonoform import __version__
from zonoform.cli.console import note, show_facts, show_json
from zonoform.cli.messages import Refusal, about_files
from zonoform.cli.models import open_model
from zonoform.cli.options import Companions, Confidence, Json, Model, Prediction, Reliability, by_keyword
from zonoform.cli.progress import showing_progress
from zonoform.cli.quantities import Quantities, parse_quantities, weight_files
from zonoform.cli.quantity_outputs import mapped_sets, parse_limits, quantity_bounds, verdicts
from zonoform.cli.reading import Reading
from zonoform.cli.resources import Resources

_VERDICTS = ("within", "beyond", "undecided")


def _limit(side: str, most: str) -> Any:
    text = f"The {most} allowed value: a number or a file, or NAME=VALUE for a variable or quantity. Repeatable."
    return Option(f"--{side}-limit", metavar="VALUE", help=text)


def predict(
    model_file: Model,
    prediction: Prediction,
    *,
    output: Annotated[
        str,
        Option("--output", "-o", metavar="OUT", help="The file to write: .npz, .nc, .zarr, .h5, .mat, .csv or .tsv."),
    ],
    confidence: Confidence = 0.9,
    reliability: Reliability = None,
    companions: Companions,
    quantities: Quantities = None,
    lower_limits: Annotated[list[str] | None, _limit("lower", "least")] = None,
    upper_limits: Annotated[list[str] | None, _limit("upper", "largest")] = None,
    as_json: Json = False,
    reading: Reading,
    resources: Resources,
) -> None:
    """Write the center, lower and upper bounds of the set around each prediction.

    The bounds of the model's quantities go in the same file. So does, given limits, a verdict for each sample.
    """
    from zonoform.io.output import check_destination, write_bounds

    specs = companions.specs(prediction=prediction)
    model = open_model(model_file, specs, resources.block_mb, confidence, reliability)
    facts = model.describe()
    variables = [variable["name"] for variable in facts["variables"] if variable["name"]]
    wanted = parse_quantities(quantities or [], variables)
    if twice := [name for name in facts["quantities"] if name in wanted]:
        raise Refusal(f"The model has a quantity {twice[0]!r}, which is written anyway. Leave yours out, or name it.")
    wanted = {name: name for name in facts["quantities"]} | wanted
    limits, limit_files = parse_limits({"lower": lower_limits or [], "upper": upper_limits or []}, variables, wanted)
    protect = [model_file, *filter(None, specs.values()), *weight_files(quantities or []), *limit_files]
    with about_files():
        check_destination(output, protect)

    with showing_progress("Reading"), ExitStack() as stack:
        arrays = reading.opened(specs, model)
        data = stack.enter_context(resources.placing(reading.paired(arrays), specs))
        sets = model.predict_set(**by_keyword(data), confidence_level=confidence, reliability=reliability)
        rows = int(min(len(sets), 1 + resources.block_mb * 2**17 / (facts["cells"] + facts["masked_cells"])))
        images = mapped_sets(sets, wanted)
        checks = verdicts(sets, images, limits, rows)
        extras = quantity_bounds(images, output, rows, stack) | checks
        attrs = {"promise": sets.promise, "method": facts["method"], "source": f"zonoform {__version__}"}
        attrs |= {k: v for k, v in (("reliability", reliability), ("cell_fraction", sets.cell_fraction)) if v}
        if limits:
            sides = (">=", lower_limits), ("<=", upper_limits)
            attrs["limits"] = "; ".join(_limit_text(sign, text) for sign, texts in sides for text in texts or [])
        write_bounds(
            output,
            arrays["prediction"],
            sets.iter_bounds(),
            confidence_level=confidence,
            attrs=attrs,
            extras=extras,
            protect=protect,
        )
    note(f"Wrote {output}.")
    written = [name for name in wanted if f"{name}_lower" in extras]
    if as_json:
        promise = {
            name: getattr(sets, name) for name in ("promise", "confidence_level", "reliability", "cell_fraction")
        }
        show_json({**promise, "samples": len(sets), "quantities": written, "verdicts": checks})
        return
    lines = [("Promise", sets.promise), ("Samples", f"{len(sets):,}"), ("Quantities", ", ".join(written))]
    for name, found in checks.items():
        counts = Counter(found.tolist())
        lines.append((name, ", ".join(f"{counts[verdict]:,} {verdict}" for verdict in _VERDICTS)))
    show_facts(line for line in lines if line[1])


def _limit_text(sign: str, text: str) -> str:
    name, _, value = text.rpartition("=")
    return f"{name or 'field'} {sign} {value}"

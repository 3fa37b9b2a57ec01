"""`zonoform predict`."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Annotated, Any

from typer import Option

from zonoform import __version__
from zonoform.cli.console import show_facts, show_json
from zonoform.cli.data import read_data
from zonoform.cli.messages import Refusal
from zonoform.cli.models import check_level, holding, is_online, load_model, prepared
from zonoform.cli.options import Companions, Json, Model, Prediction, Reliability, Time, WholeGroup
from zonoform.cli.predictions import Destination, input_p_values
from zonoform.cli.progress import showing_progress
from zonoform.cli.quantities import Quantities, parse_quantities, weight_files
from zonoform.cli.quantity_outputs import limit_files, mapped_sets, parse_level, parse_limits, quantity_bounds, verdicts
from zonoform.cli.reading import Reading
from zonoform.cli.resources import Resources
from zonoform.cli.vocabulary import Vocabulary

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
        Option(
            "--output",
            "-o",
            metavar="OUT",
            help="The file to write: .npz, .nc, .zarr, .h5, .mat, .csv or .tsv; or meshes, as in 'bounds/*.vtu'.",
        ),
    ],
    confidence: Annotated[
        float | None,
        Option(
            "--confidence",
            metavar="P",
            help="The probability that a set holds the whole true field; 0.9 by default. An online model has its own.",
        ),
    ] = None,
    reliability: Reliability = None,
    companions: Companions,
    whole_group: WholeGroup = False,
    time: Time = None,
    quantities: Quantities = None,
    lower_limits: Annotated[list[str] | None, _limit("lower", "least")] = None,
    upper_limits: Annotated[list[str] | None, _limit("upper", "largest")] = None,
    levels: Annotated[
        list[str] | None,
        Option(
            "--exceedance",
            metavar="LEVEL",
            help="Also write the cells that are surely, and possibly, above this: a number, a file or NAME=LEVEL.",
        ),
    ] = None,
    as_json: Json = False,
    reading: Reading,
    resources: Resources,
) -> None:
    """Write the center, lower and upper bounds of the set around each prediction.

    The bounds of the model's quantities go in the same file, with a p-value for how usual each prediction is. So
    does, given limits, a verdict for each sample. An online model notes the sets, which then wait for `update`.
    """
    sides = {"lower": lower_limits or [], "upper": upper_limits or []}
    files = [*weight_files(quantities or []), *limit_files([*sides["lower"], *sides["upper"], *(levels or [])])]
    destination = Destination(output, companions.files(model_file, prediction, time, *files))
    asked = {"confidence_level": confidence, "reliability": reliability, "whole_group": whole_group}
    with showing_progress("Reading"), ExitStack() as stack:
        # An online model is saved before the bounds are written, so that it knows of every set that anyone has seen.
        with _opened(model_file, companions, resources, asked, time) as (model, level):
            destination.check()
            data = read_data(companions.specs(prediction=prediction), companions, reading, model, time=time)
            destination.check(data)
            facts = model.describe()
            words = Vocabulary([variable["name"] for variable in facts["variables"] if variable["name"]], data.meshes)
            wanted = _wanted(facts["quantities"], parse_quantities(quantities or [], words))
            limits, above = parse_limits(sides, words, wanted), parse_level(levels or [], words)
            given = stack.enter_context(data.placed(resources))
            sets = model.predict_set(**given, **level)
            region = None if above is None else sets.exceedance(above)
            rows = int(min(len(sets), 1 + resources.block_mb * 2**17 / (facts["cells"] + facts["masked_cells"])))
            rows = 1 if facts["own_nodes"] else rows
            images = mapped_sets(sets, wanted)
            checks, at_nodes = verdicts(sets, images, limits, rows), destination.at_nodes(images, data)
            by_sample = {name: image for name, image in images.items() if name not in at_nodes}
            extras = quantity_bounds(by_sample, output, rows, stack) | checks
            if (p_values := input_p_values(model, sets, given)) is not None:
                extras["input_p_value"] = p_values
        promise = next((image.promise for image in images.values()), sets.promise)
        attrs = {"promise": promise, "method": facts["method"], "source": f"zonoform {__version__}"}
        attrs |= {k: v for k, v in (("reliability", reliability), ("cell_fraction", sets.cell_fraction)) if v}
        if limits:
            attrs["limits"] = _in_words({">=": sides["lower"], "<=": sides["upper"]})
        if region is not None:
            attrs |= {"exceedance": _in_words({">": levels or []}), "exceedance_promise": region.promise}
        destination.write(data, sets, region, at_nodes, attrs=attrs, extras=extras)
    summary = {name: getattr(sets, name) for name in ("confidence_level", "reliability", "cell_fraction")}
    summary |= {name: attrs[name] for name in ("promise", "exceedance_promise") if name in attrs}
    written = [name for name in wanted if f"{name}_lower" in extras or name in at_nodes]
    summary |= {"samples": len(sets), "quantities": written, "verdicts": checks, "input_p_value": p_values}
    (show_json if as_json else _show)(summary)


@contextmanager
def _opened(
    path: str, companions: Companions, resources: Resources, asked: Mapping[str, Any], time: str | None
) -> Iterator[tuple[Any, dict[str, Any]]]:
    """The model, and the arguments by which its `predict_set` takes the promise that is `asked` for."""
    confidence = asked["confidence_level"]
    if not is_online(model := load_model(path)):
        if time is not None:
            raise Refusal(f"--time is for an online model, and {path} is none. Leave it out.")
        level = {**asked, "confidence_level": 0.9 if confidence is None else confidence}
        check_level(model, path, level)
        yield prepared(model, companions, resources.block_mb), level
        return
    if confidence not in (None, model.confidence_level):
        raise Refusal(
            f"{path} is an online model, which tracks --confidence {model.confidence_level} alone. For another level, "
            "make another with `zonoform calibrate --online`."
        )
    others = {"reliability": asked["reliability"], "whole-group": asked["whole_group"] or None}
    for name, value in (others | {"groups": companions.groups, "scheduler": resources.scheduler}).items():
        if value is not None:
            raise Refusal(f"--{name} does not apply to an online model. Leave it out.")
    with holding(path, companions, resources.block_mb) as model:
        yield model, {}


def _wanted(declared: Sequence[str], others: Mapping[str, Any]) -> dict[str, Any]:
    if twice := [name for name in declared if name in others]:
        raise Refusal(f"The model has a quantity {twice[0]!r}, which is written anyway. Leave yours out, or name it.")
    return {name: name for name in declared} | dict(others)


def _in_words(given: Mapping[str, Sequence[str]]) -> str:
    parts = [(sign, *text.rpartition("=")[::2]) for sign, texts in given.items() for text in texts]
    return "; ".join(f"{name or 'field'} {sign} {value}" for sign, name, value in parts)


def _show(summary: Mapping[str, Any]) -> None:
    lines = [("Promise", summary["promise"]), ("Exceedance", summary.get("exceedance_promise"))]
    lines += [("Samples", f"{summary['samples']:,}"), ("Quantities", ", ".join(summary["quantities"]))]
    if (p_values := summary["input_p_value"]) is not None:
        least = f"{p_values.min():.3g} at the least, in sample {p_values.argmin()}"
        lines.append(("input_p_value", f"{least}; it is small where a sample is unlike those calibrated on"))
    for name, found in summary["verdicts"].items():
        counts = Counter(found.tolist())
        lines.append((name, ", ".join(f"{counts[verdict]:,} {verdict}" for verdict in _VERDICTS)))
    show_facts(line for line in lines if line[1])

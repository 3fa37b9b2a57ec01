"""The report: one HTML file that needs no network."""

import base64
import hashlib
import platform
import warnings
from importlib import metadata, resources
from typing import Any

import numpy as np

import zonoform
from zonoform._types import FieldData, FilePath, Floats, Indices
from zonoform.errors import GuaranteeWarning, InputError
from zonoform.evaluation.coverage import Evaluation, evaluate_sets
from zonoform.io.atomic import replacing, resolve_destination
from zonoform.models.conformalizer import FieldConformalizer
from zonoform.prediction.lazy_sets import LazySets
from zonoform.prediction.prediction_sets import lazy_sets
from zonoform.report import messages, snapshots, style
from zonoform.report.explorer import explorer_data
from zonoform.report.figures import figures
from zonoform.report.miss_statistics import MissStatistics, miss_statistics, plain_band, plain_band_needs, statuses
from zonoform.report.parts import MOST_CHANNELS, Parts
from zonoform.report.views import cell_name, segment_of

_WORST_SAMPLES = 8


def write_report(
    path: FilePath,
    model: FieldConformalizer,
    y_true: FieldData,
    y_pred: FieldData,
    X: FieldData | None = None,
    *,
    confidence_level: float = 0.9,
    reliability: float | None = None,
    scale: FieldData | None = None,
    title: str | None = None,
) -> Evaluation:
    """Test a calibrated model on samples that it has not seen, and write the result as one offline HTML file.

    The page opens with a verdict on the coverage, of the whole field or of its `cell_fraction`. It stays under 10 MB:
    of large data it carries some samples, the worst among them, on a thinned grid. Every verdict and count comes from
    all samples and all cells, which are read in blocks. The file appears whole or not at all.

    Args:
        path: Where to write.
        model: A calibrated `FieldConformalizer`.
        y_true: The true fields.
        y_pred: The predictions.
        X: The inputs, if the model uses them.
        confidence_level: The promise to test. The reader can look at others too.
        reliability: The probability that this calibration set keeps it, if not the average one is meant.
        scale: Your own spread, if the model uses it.
        title: The heading of the page.

    Returns:
        What `evaluate` returns. As there, its doubts are also `GuaranteeWarning`s.
    """
    if not isinstance(model, FieldConformalizer):
        raise InputError(
            f"model must be a calibrated FieldConformalizer, got {type(model).__name__}. Read a model file with "
            "zonoform.load; of a ConformalSurrogate, pass .conformalizer."
        )
    if y_true is None:
        raise InputError("y_true is None. A report tests the sets on true fields, shaped like the predictions.")
    resolve_destination(path)
    sets = model.predict_set(y_pred, X, confidence_level, reliability=reliability, scale=scale)
    tested = lazy_sets(sets, y_true)
    evaluation = evaluate_sets(tested)
    page = _render(_content(model, tested, evaluation), title)
    with replacing(path) as fresh:
        fresh.write_bytes(page.encode())
    for message in evaluation.warnings:
        warnings.warn(message, GuaranteeWarning, stacklevel=2)
    return evaluation


def _content(model: FieldConformalizer, sets: LazySets, evaluation: Evaluation) -> dict[str, Any]:
    found, worst = miss_statistics(sets), np.argsort(-evaluation.scores, kind="stable")[:_WORST_SAMPLES]
    data = explorer_data(sets, evaluation, found, worst)
    return {
        "evaluation": evaluation,
        "verdict": messages.verdict(sets, evaluation, found.seen),
        "measured": messages.measured(sets, evaluation.covered, evaluation.samples),
        "widths": _widths(sets, found),
        "figures": figures(sets, evaluation, found),
        "worst": _worst(sets, evaluation, found, worst),
        "data": data,
        "carried": {entry["place"] for entry in data["samples"]},
        "facts": model.describe(),
        "most_rows": MOST_CHANNELS,
        "versions": {
            "zonoform": zonoform.__version__,
            "Python": platform.python_version(),
            **{name: metadata.version(name) for name in ("numpy", "scipy", "scikit-learn", "matplotlib")},
        },
    }


def _widths(sets: LazySets, found: MissStatistics) -> dict[str, Any]:
    """The mean width of each channel, beside its variation and a plain band."""
    domain, band = sets.predictor.domain, plain_band(sets)
    names, groups = Parts(domain.layout, domain.grid).channels()
    sizes = np.bincount(groups, minlength=len(names))
    used = np.flatnonzero(sizes)

    def means(values: Floats) -> Floats:
        return np.asarray(np.bincount(groups, values, len(names))[used] / sizes[used])

    width, variation = means(found.width), means(found.variation)
    plain = np.full(len(used), np.nan) if band is None else means(band.width)
    to_variation, to_plain = (width / np.where(other > 0, other, np.nan) for other in (variation, plain))
    columns = zip((names[k] for k in used), width, variation, to_variation, plain, to_plain, strict=True)
    return {
        "rows": [(name, style.short(units or "", 24), *values) for (name, units), *values in columns],
        "to_variation": messages.span(to_variation),
        "to_plain": messages.span(to_plain),
        "band": band,
        "band_needs": plain_band_needs(sets),
    }


def _worst(sets: LazySets, evaluation: Evaluation, found: MissStatistics, worst: Indices) -> list[dict[str, Any]]:
    p_values, rows = sets.predictor.calibrator.p_values(evaluation.scores[worst], sets.samples.subset(worst)), []
    for place, p_value in zip(worst.tolist(), p_values, strict=True):
        (status,) = statuses(sets, snapshots.snapshot(sets, place, [evaluation.confidence_level]), place)
        layout, cell = sets.predictor.domain.layout, int(found.worst_cell[place])
        *values, ratio = found.worst_values[place]
        # Enough digits to tell the truth from the bound beside it.
        gap = min(abs(values[0] - values[1]), abs(values[0] - values[2]), (values[2] - values[1]) / 10)
        digits = int(np.clip(2 + np.log10(np.abs(values).max() / gap), 3, 15)) if gap else 3
        rows.append(
            {
                "place": place,
                "name": messages.sample_name(sets, place),
                "p_value": p_value,
                "status": status,
                "cell": cell_name(layout, cell),
                "units": style.short(segment_of(layout, cell).units or "", 24),
                "numbers": [style.number(value, digits) for value in values],
                "ratio": ratio,
            }
        )
    return rows


def _render(content: dict[str, Any], title: str | None) -> str:
    import jinja2

    files = resources.files(__package__) / "templates"
    names = ("report.html", "report.css", "drawing.js", "explorer.js")
    template, styles, *scripts = ((files / name).read_text(encoding="utf-8") for name in names)
    engine = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    engine.filters |= {
        "number": lambda value, digits=3: "n/a" if np.isnan(value) else style.number(value, digits),
        "percent": style.percent,
        "share": messages.share,
        "short": style.short,
        "counted": messages.counted,
    }
    # The page may run its own script and nothing else.
    script = "\n".join(scripts)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    heading = "Prediction set report" if title is None else style.short(title, 200)
    return engine.from_string(template).render(content, title=heading, styles=styles, script=script, digest=digest)

"""Methods side by side, on the same splits."""

import math
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from zonoform._types import FieldData
from zonoform.blocks.domain import Domain
from zonoform.blocks.sample_data import SampleData
from zonoform.blocks.samples import Samples
from zonoform.calibration.base import Level
from zonoform.calibration.ranks import samples_needed
from zonoform.checks import check_choice, check_count
from zonoform.errors import InputError, TooLargeError
from zonoform.evaluation.efficiency import efficiency
from zonoform.memory import DEFAULT_BLOCK_MB
from zonoform.prediction.lazy_sets import LazySets
from zonoform.prediction.prediction_sets import PredictionSets
from zonoform.prediction.predictor import Predictor
from zonoform.shapes.base import Method
from zonoform.shapes.combined.intersection import resolve_method
from zonoform.shapes.registry import METHODS

if TYPE_CHECKING:
    import pandas as pd


def compare(
    y_true: FieldData,
    y_pred: FieldData,
    X: FieldData | None = None,
    *,
    methods: Sequence[str | Method] | Mapping[str, str | Method] | None = None,
    confidence_level: float = 0.9,
    splits: int = 3,
    random_state: int = 0,
    missing: Literal["raise", "skip"] = "raise",
) -> "pd.DataFrame":
    """Coverage, size and time of each method. Each split fits on half, calibrates on a quarter and tests on the rest.

    Choosing a method by this table uses up its samples: calibrate the chosen one on others. `auto` chooses validly.

    Args:
        y_true: The true fields.
        y_pred: The predictions.
        X: The surrogate's inputs, for the methods that use them.
        methods: Names or configured methods, or a dict that labels them. By default all that apply.
        confidence_level: The promised coverage.
        splits: How many seeded splits to average over.
        random_state: Their seed.
        missing: What to do about a NaN outside the mask: `"raise"`, or `"skip"` to score the observed cells.

    Returns:
        A row for each method. `coverage` is of the whole field unless `cell_fraction` gives a fraction of its cells;
        `coverage_error` is the standard error that one split has. Then the fields of `Efficiency`, and the `seconds`
        to fit and calibrate. NaN marks a measure that does not apply.
    """
    import pandas as pd

    check_count("splits", splits, 1)
    check_count("random_state", random_state, 0)
    check_choice("missing", missing, ["raise", "skip"])
    chosen = _labelled(METHODS if methods is None else methods)
    data = SampleData(y_true=y_true, y_pred=y_pred, X=X)
    whole = Domain.of(data)
    samples = whole.open_all(data, DEFAULT_BLOCK_MB)
    count = len(samples)
    if count // 4 < (needed := samples_needed(confidence_level)):
        raise InputError(
            f"Comparing at confidence_level={confidence_level} needs at least {4 * needed} samples, since a quarter "
            f"calibrate; got {count}. Add samples or lower the confidence."
        )
    records = []
    for split in range(splits):
        order = np.random.default_rng([random_state, split]).permutation(count)
        rows = [np.sort(part) for part in np.split(order, [count // 2, count // 2 + count // 4])]
        domain = whole.masked(samples.subset(rows[0]), missing == "skip")
        parts = [domain.bind(samples.subset(part)) for part in rows]
        for label, method in list(chosen.items()):
            if methods is None and not _applies(method, parts[0]):
                continue
            try:
                rng = np.random.default_rng([random_state, split, 1])
                records.append({"method": label, **_run(method, domain, parts, confidence_level, rng)})
            except TooLargeError as error:
                if methods is not None:
                    raise
                warnings.warn(f"{label} is left out. {error}", stacklevel=2)
                del chosen[label]
    # A method that dropped out after a split or two would be averaged over other splits than the rest.
    records = [record for record in records if record["method"] in chosen]
    if not records:
        raise TooLargeError("No method fits in memory on these data. Compare on fewer cells or samples.")
    return pd.DataFrame(records).set_index("method").astype(float).groupby("method", sort=False).mean()


def _labelled(methods: Any) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        chosen = {str(label): resolve_method(method) for label, method in methods.items()}
    else:
        listed = [methods] if isinstance(methods, str | Method) else methods
        chosen = {method if isinstance(method, str) else repr(method): resolve_method(method) for method in listed}
    if not chosen:
        raise InputError("methods is empty. Name at least one, or leave it out to compare all.")
    return chosen


def _applies(method: Method, samples: Samples) -> bool:
    try:
        method.check(samples)
    except InputError:
        return False
    return True


def _run(
    method: Method, domain: Domain, parts: list[Samples], level: float, rng: np.random.Generator
) -> dict[str, float | None]:
    fit, held, test = parts
    start = time.perf_counter()
    predictor = Predictor.fit(domain, fit, method, {}, rng, held)
    seconds = time.perf_counter() - start
    tested = LazySets(predictor, test.alone(), Level(level), predictor.calibrator.thresholds(Level(level), test))
    sets = PredictionSets(tested)
    return {
        "coverage": float(np.mean(tested.scores() <= tested.thresholds)),
        "coverage_error": math.sqrt(level * (1 - level) * (1 / len(test) + 1 / (len(held) + 2))),
        **asdict(efficiency(sets)),
        "seconds": seconds,
        "cell_fraction": sets.cell_fraction,
    }

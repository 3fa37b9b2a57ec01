"""Every registered method, and the options that change a score, each with data and a calibrated model."""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pytest

import zonoform as zf
from zonoform.shapes.registry import METHODS

FIT, CALIBRATION, TEST = slice(0, 120), slice(120, 160), slice(160, 190)


@dataclass(frozen=True)
class Data:
    truth: np.ndarray
    prediction: np.ndarray
    X: np.ndarray | None = None
    scale: np.ndarray | None = None
    steps: np.ndarray | None = None
    # One mesh for all samples.
    points: np.ndarray | None = None

    def __getitem__(self, rows):
        own = {name: array for name, array in vars(self).items() if array is not None and name != "points"}
        return replace(self, **{name: array[rows] for name, array in own.items()})

    @property
    def pair(self):
        return {"y_true": self.truth, **self.given}

    @property
    def given(self):
        rare = {name: array for name in ("steps", "points") if (array := getattr(self, name)) is not None}
        return {"y_pred": self.prediction, "X": self.X, "scale": self.scale, **rare}


def fronts(count=190, cells=40, seed=0):
    """A front that the surrogate misplaces: errors that can be learned, and too many cells for a full covariance."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, cells)
    place, height = rng.uniform(0.2, 0.8, (count, 1)), rng.uniform(1, 2, (count, 1))
    prediction = height * np.tanh((x - place) / 0.08)
    spread = 0.002 + 0.02 * np.exp(-(((x - place) / 0.08) ** 2))
    truth = height * np.tanh((x - place - 0.01) / 0.07) + spread * rng.normal(size=prediction.shape)
    return Data(truth, prediction, np.hstack([place, height]), spread)


def noise(count=190, shape=(2, 3), seed=1):
    """Few outputs with skewed, correlated and biased errors, of which the prediction and X say nothing."""
    rng, cells = np.random.default_rng(seed), int(np.prod(shape))
    errors = rng.gamma(6, size=(count, cells)) @ (np.eye(cells) + 0.3 * rng.normal(size=(cells, cells)))
    prediction = rng.normal(size=(count, *shape))
    truth = prediction + 0.1 * errors.reshape(prediction.shape)
    return Data(truth, prediction, rng.normal(size=(count, 2)), rng.uniform(1, 2, count))


def fronts_on_a_mesh():
    """The cells are nodes scattered across the front."""
    across = np.random.default_rng(4).uniform(0, 0.2, 40)
    return replace(fronts(), points=np.column_stack([np.linspace(0, 1, 40), across]))


def fronts_at_lead_steps():
    """Each sample is one step of a run of its own, and errors grow with the step."""
    data, steps = fronts(), np.random.default_rng(5).integers(1, 4, 190)
    return replace(data, truth=data.prediction + steps[:, None] * (data.truth - data.prediction), steps=steps)


def needs_inputs(method):
    """Whether a method refuses to be fitted without X."""
    data = noise(20)
    try:
        zf.FieldConformalizer(method).fit(data.truth, data.prediction)
    except zf.InputError:
        return True
    return False


@dataclass(frozen=True, eq=False)
class Case:
    method: Any
    source: Any = fronts
    inputs: bool = False
    scale: bool = False
    masked: bool = False
    declared: bool = False
    options: dict = field(default_factory=dict)

    def data(self):
        data = self.source()
        if self.masked:
            data.truth[:, 5:8] = np.nan
            data.prediction[:, 5], data.prediction[:, 6] = np.nan, 1e30
        if self.options.get("missing") == "skip":
            data.truth[np.random.default_rng(2).random(data.truth.shape) < 0.05] = np.nan
        used = self.inputs or _needs_inputs(self.method)
        return replace(data, X=data.X if used else None, scale=data.scale if self.scale else None)

    def fitted(self, data, **options):
        quantities = {"mean": zf.quantities.mean(), "steps": zf.quantities.differences()} if self.declared else None
        return zf.FieldConformalizer(self.method, quantities, **self.options, **options).fit(**data[FIT].pair)

    def calibrated(self, data, **options):
        return self.fitted(data, **options).conformalize(**data[CALIBRATION].pair)


_needs_inputs = cache(needs_inputs)

CASES = {
    **{f"{name}-{source.__name__}": Case(name, source) for name in METHODS for source in (fronts, noise)},
    "band-constant": Case(zf.Band("constant")),
    "band-trimmed": Case(zf.Band("trimmed-max")),
    "band-scale": Case("band", scale=True),
    "band-one-scale-a-sample": Case("band", noise, scale=True),
    "box-tukey": Case(zf.RotatedBox(modes=3, depth="tukey")),
    "adaptive-inputs-scale": Case("adaptive", inputs=True, scale=True),
    "adaptive-uncorrected": Case(zf.Adaptive(correct_center=False)),
    "auto-one-mesh": Case("auto", fronts_on_a_mesh),
    "auto-uneven-steps": Case(zf.Auto(even_coverage=False), fronts_at_lead_steps),
    "intersection": Case("band+rotated-box", noise),
    "intersection-adaptive": Case("adaptive+ellipsoid"),
    "declared-auto": Case("auto", declared=True),
    "declared-ellipsoid": Case("ellipsoid", noise, declared=True),
    "masked-declared": Case("auto", masked=True, declared=True),
    "masked-zonotope": Case("zonotope", masked=True),
    "skip-auto": Case("auto", masked=True, options={"missing": "skip"}),
    "skip-ellipsoid": Case("ellipsoid", options={"missing": "skip"}),
}
every_case = pytest.mark.parametrize("name", CASES)
every_method = pytest.mark.parametrize("method", METHODS)


@cache
def prepared(name):
    """The calibrated model of a case, which tests must not change, and its read-only data."""
    data = CASES[name].data()
    for array in vars(data).values():
        if array is not None:
            array.setflags(write=False)
    return CASES[name].calibrated(data), data


def flat(fields):
    return np.reshape(fields, (len(fields), -1))


def within(lower, values, upper):
    """Whether each sample's values are within their bounds wherever both are known."""
    return ~flat((values < lower) | (values > upper)).any(axis=1)


def with_inputs(method, truth, prediction):
    """The data, with an X if the method needs one."""
    inputs = np.random.default_rng(3).normal(size=(len(truth), 2)) if _needs_inputs(method) else None
    return Data(truth, prediction, inputs)

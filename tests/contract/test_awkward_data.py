"""Data that must simply work, with every method and without a warning."""

import math

import numpy as np
import pytest

import zonoform as zf
from tests.contract.cases import every_method, with_inputs, within
from zonoform.shapes.registry import METHODS

pytestmark = pytest.mark.filterwarnings("error")
COUNT = 70


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(COUNT, *shape))


def constant_cells():
    errors = normal(10, seed=1)
    errors[:, :3] = 0, 0.25, -3
    return normal(10) + errors, normal(10)


def zero_edges():
    inner = np.r_[0, np.ones(38), 0]
    return (normal(40) + normal(40, seed=1)) * inner, normal(40) * inner


def whole(dtype, *shape, seed, high=4):
    return np.random.default_rng(seed).integers(high, size=(COUNT, *shape)).astype(dtype)


AWKWARD = {
    "perfect": lambda: (normal(3, 4), normal(3, 4)),
    "all zero": lambda: (np.zeros((COUNT, 9)), np.zeros((COUNT, 9))),
    "constant error": lambda: (normal(12) + 0.1, normal(12)),
    "constant cells": constant_cells,
    "zero edges": zero_edges,
    "constant prediction": lambda: (normal(12), np.ones((COUNT, 12))),
    "tied scores": lambda: (whole(float, 2, seed=1, high=2), np.zeros((COUNT, 2))),
    "one cell": lambda: (normal(1), normal(1, seed=1)),
    "no field axis": lambda: (normal(), normal(seed=1)),
    "four axes": lambda: (normal(2, 1, 3, 8), normal(2, 1, 3, 8, seed=1)),
    "unsigned": lambda: (whole(np.uint8, 9, seed=1, high=256), whole(np.uint8, 9, seed=2, high=256)),
    "integer": lambda: (whole(np.int64, 5, seed=1), whole(np.int64, 5, seed=2)),
    "float16": lambda: ((1e4 * normal(9)).astype(np.float16), (1e4 * normal(9, seed=1)).astype(np.float16)),
    "float32 near 1e5": lambda: (np.float32(1e5 + normal(40) + 0.1 * normal(40, seed=1)), np.float32(1e5 + normal(40))),
    "errors near 1e-12": lambda: (normal(9) + 1e-12 * normal(9, seed=1), normal(9)),
    "values near 1e-12": lambda: (1e-12 * normal(9), 1e-12 * normal(9, seed=1)),
    "rank one": lambda: (normal(1) * np.arange(40), np.zeros((COUNT, 40))),
    "mixed scales": lambda: (normal(7) * np.logspace(-9, 9, 7), normal(7, seed=1) * np.logspace(-9, 9, 7)),
}


@every_method
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_data_gives_finite_valid_sets(method, kind):
    data = with_inputs(method, *AWKWARD[kind]())
    held = data[40:]
    model = zf.FieldConformalizer(method).fit(**data[:40].pair).conformalize(**held.pair)
    sets = model.predict_set(**held.given, confidence_level=0.8)
    inside = sets.contains(held.truth)
    # The threshold is one of these very scores. Ties can only add to the count.
    assert inside.sum() >= math.ceil(31 * 0.8)
    assert np.isfinite([sets.lower, sets.upper]).all()
    assert sets.lower.shape == held.truth.shape
    assert within(sets.lower, held.truth, sets.upper)[inside].all()
    assert within(sets.lower, sets.center, sets.upper).all()
    errors = data.truth.astype(float) - data.prediction
    assert (sets.upper - sets.lower).mean() <= 100 * np.ptp(errors, axis=0).mean() + 1e-11 * np.abs(data.truth).max()
    for row in (0, 29):
        one = model.predict_set(**held[[row]].given, confidence_level=0.8)
        assert one.contains(held.truth[[row]]).tolist() == [inside[row]]


@every_method
def test_the_fewest_samples_that_a_method_accepts_are_enough(method):
    fewest = max(1, METHODS[method].fewest_samples)
    data = with_inputs(method, normal(5), normal(5, seed=1))
    for count in range(fewest, fewest + 4):
        model = zf.FieldConformalizer(method).fit(**data[:count].pair).conformalize(**data[-9:].pair)
        sets = model.predict_set(**data[-9:].given)
        assert sets.contains(data.truth[-9:]).all()
        assert within(sets.lower, data.truth[-9:], sets.upper).all()
        assert (sets.upper - sets.lower).max() < 1e4

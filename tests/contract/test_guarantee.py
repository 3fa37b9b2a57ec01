"""Coverage, nestedness and p-values, for every method."""

import copy
import math
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest

from tests.contract.cases import CALIBRATION, TEST, every_case, prepared, within

LEVELS = [0.1, 0.5, 0.8, 0.9, 0.95]


def test_the_cases_take_auto_both_ways():
    for name in ["auto-fronts", "declared-auto", "masked-declared", "skip-auto"]:
        assert prepared(name)[0].describe()["shape"].startswith("adaptive band")
    assert prepared("auto-noise")[0].describe()["shape"].startswith("band")


@every_case
@pytest.mark.parametrize("count", [9, 19, 25])
def test_exactly_the_promised_number_of_left_out_samples_is_covered(name, count):
    """No chance is involved: without ties, this is the guarantee itself, and a rank that is off by one fails."""
    fitted, data = prepared(name)
    model, pool = copy.copy(fitted), data[CALIBRATION][: count + 1]
    covered = dict.fromkeys(["0.56", "0.9"], 0)
    for left_out in range(count + 1):
        model.conformalize(**pool[np.arange(count + 1) != left_out].pair)
        new = pool[[left_out]]
        sets = model.predict_set(**new.given)
        for level in covered:
            covered[level] += int(sets.at(float(level)).contains(new.truth)[0])
    assert covered == {level: math.ceil((count + 1) * Fraction(level)) for level in covered}


@every_case
def test_calibration_sets_the_threshold_and_nothing_else(name):
    fitted, data = prepared(name)
    other = copy.copy(fitted).conformalize(**{**data[TEST].pair, "y_true": 3 * data[TEST].truth})
    assert other.scores_[-1] > fitted.scores_[-1]
    np.testing.assert_array_equal(other.nonconformity(**data.pair), fitted.nonconformity(**data.pair))


@every_case
def test_a_score_depends_on_its_own_sample_alone(name):
    model, data = prepared(name)
    test = data[TEST]
    scores = model.nonconformity(**test.pair)
    alone = [model.nonconformity(**test[[row]].pair)[0] for row in range(len(scores))]
    np.testing.assert_allclose(alone, scores, rtol=model._predictor.shape.rounding / 2)


@every_case
def test_sets_are_nested_about_their_center(name):
    model, data = prepared(name)
    test = data[TEST]
    nested = list(model.predict_set(**test.given).nested(LEVELS).values())
    for inner, outer in pairwise(nested):
        assert inner.threshold < outer.threshold
        assert within(outer.lower, inner.lower, inner.upper).all()
        assert within(inner.lower, inner.upper, outer.upper).all()
        assert (inner.contains(test.truth) <= outer.contains(test.truth)).all()
        np.testing.assert_array_equal(inner.center, outer.center)
    assert nested[0].contains(nested[0].center).all()


@every_case
def test_contains_agrees_with_the_p_value(name):
    fitted, data = prepared(name)
    # With 19 scores every level here is a whole rank, where p equals 1 - level for some fields.
    model = copy.copy(fitted).conformalize(**data[CALIBRATION][:19].pair)
    new = data[CALIBRATION.start :]
    p_values, sets = model.p_value(**new.pair), model.predict_set(**new.given)
    np.testing.assert_array_equal(sets.plausibility(new.truth), p_values)
    for level in LEVELS:
        inside = sets.at(level).contains(new.truth)
        np.testing.assert_array_equal(inside, p_values > 1 - level)
        np.testing.assert_array_equal(inside, p_values > round(1 - level, 2))

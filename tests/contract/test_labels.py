"""The promises by group and by stratum, for every method. No chance is involved: each part is left out in turn."""

import copy
import math
from fractions import Fraction
from functools import cache

import numpy as np
import pytest

import zonoform as zf
from tests.contract.cases import every_method, fronts, with_inputs

LEVELS = [Fraction("0.56"), Fraction("0.8")]
LENGTHS = [1, 2, 3, 5, 4, 5, 2]
RUNS = np.repeat(np.arange(len(LENGTHS)), LENGTHS)


@cache
def fitted(method):
    data = fronts(62, cells=12)
    data = with_inputs(method, data.truth, data.prediction)
    return zf.FieldConformalizer(method).fit(**data[:40].pair), data[40:]


def left_out(method, units, whole_group=False, **labels):
    """For each level, whether each sample is covered when its unit is left out of the calibration."""
    model, pool = fitted(method)
    model, inside = copy.copy(model), np.empty((len(LEVELS), len(units)), bool)
    for unit in np.unique(units):
        out = units == unit
        model.conformalize(**pool[~out].pair, **{name: values[~out] for name, values in labels.items()})
        new = {name: values[out] for name, values in labels.items()}
        sets = model.predict_set(**pool[out].given, confidence_level=0.5, whole_group=whole_group, **new)
        p_values = sets.plausibility(pool[out].truth)
        for row, level in zip(inside, LEVELS, strict=True):
            row[out] = sets.at(float(level)).contains(pool[out].truth)
            np.testing.assert_array_equal(row[out], p_values > float(1 - level))
    return zip(LEVELS, inside, strict=True)


@every_method
def test_exactly_the_promised_number_of_whole_runs_is_covered(method):
    for level, inside in left_out(method, RUNS, True, groups=RUNS):
        assert sum(inside[run == RUNS].all() for run in range(7)) == math.ceil(7 * level)


@every_method
def test_the_steps_of_left_out_runs_are_covered_as_their_weights_say(method):
    model, pool = fitted(method)
    scores, weights = model.nonconformity(**pool.pair), np.array([Fraction(1, LENGTHS[run]) for run in RUNS])
    for level, inside in left_out(method, RUNS, groups=RUNS):
        below = [weights[(scores < score) & (run != RUNS)].sum() for score, run in zip(scores, RUNS, strict=True)]
        assert inside.tolist() == [weight < 7 * level for weight in below]
        assert 7 * level <= weights[inside].sum() <= 7 * level + 2


@every_method
@pytest.mark.filterwarnings("error")
def test_exactly_the_promised_number_of_each_stratum_is_covered(method):
    strata = np.array(list("abbabbabbabbabbabbabbb"))
    for level, inside in left_out(method, np.arange(22), strata=strata):
        assert [inside[strata == name].sum() for name in "ab"] == [math.ceil(7 * level), math.ceil(15 * level)]


@every_method
def test_exactly_the_promised_number_of_whole_runs_of_each_stratum_is_covered(method):
    runs = np.arange(22) // 2
    for level, inside in left_out(method, runs, True, groups=runs, strata=runs % 2):
        whole = inside.reshape(11, 2).all(axis=1)
        assert [whole[::2].sum(), whole[1::2].sum()] == [math.ceil(6 * level), math.ceil(5 * level)]


def test_runs_that_pass_through_strata_are_covered_whole_and_in_each():
    runs, strata = np.arange(22) // 2, np.arange(22) % 2
    for level, inside in left_out("band", runs, True, groups=runs, strata=strata):
        assert inside.reshape(11, 2).all(axis=1).sum() == math.ceil(11 * level)
    for level, inside in left_out("band", runs, groups=runs, strata=strata):
        assert inside.reshape(11, 2).sum(axis=0).tolist() == [math.ceil(11 * level)] * 2

"""A range that the truth never leaves."""

import numpy as np
import pandas as pd
import pytest

import zonoform as zf
from tests.contract.cases import every_method, with_inputs, within
from tests.contract.test_enclosure import last_members

RNG = np.random.default_rng(0)
CLOUDS = RNG.normal(size=(80, 12))
RAIN, FORECAST = np.maximum(CLOUDS + 0.5 * RNG.normal(size=CLOUDS.shape), 0), CLOUDS


@every_method
def test_sets_and_centres_stay_in_the_range_and_still_enclose_their_members(method, tmp_path):
    data = with_inputs(method, RAIN, FORECAST)
    zf.FieldConformalizer(method, value_range=(0, None)).fit(**data[:40].pair).conformalize(**data[40:59].pair).save(
        tmp_path / "m"
    )
    model = zf.load(tmp_path / "m")
    sets = model.predict_set(**data[40:].given)
    assert model.value_range == (0, None)
    assert sets.lower.min() == 0
    assert within(sets.lower, sets.center, sets.upper).all()
    assert sets.contains(sets.center).all()
    assert sets.contains(RAIN[40:])[:19].sum() == 18
    np.testing.assert_allclose(sets.mean_width(), (sets.upper - sets.lower).mean(axis=1), rtol=1e-3)
    members = last_members(sets, sets.upper - sets.center, steps=40)
    low, high = sets.interval(np.ones(12))
    assert within(sets.lower, members, sets.upper).all()
    assert within(low, members.sum(axis=1), high).all()
    assert low.min() > -0.01


def test_a_truth_outside_the_range_is_refused_with_its_place():
    model, wrong = zf.FieldConformalizer("band", value_range=(0, None)), RAIN.copy()
    wrong[7, 3] = -0.5
    for step in (model.fit, model.fit(RAIN[40:], FORECAST[40:]).conformalize):
        with pytest.raises(zf.InputError, match=r"-0\.5 in sample 7, cell \(3,\), outside value_range"):
            step(wrong[:40], FORECAST[:40])


@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_each_variable_or_column_has_its_own_range(kind):
    truth, prediction = (kind({"rain": a[:, 0], "wind": b[:, 1]}) for a, b in ((RAIN, RAIN - 1), (FORECAST, FORECAST)))
    sets = (
        zf.FieldConformalizer("band", value_range={"rain": (0, 6)})
        .fit_conformalize(truth, prediction)
        .predict_set(prediction)
    )
    assert sets.lower["rain"].min() == 0
    assert sets.lower["wind"].min() < -1


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (0, "must be \\(low, high\\)"),
        ((1, 0), "below its high end"),
        ({"u": (0, 1)}, "does not hold"),
        ((np.zeros(5), None), "broadcasts"),
    ],
)
def test_a_range_that_makes_no_sense_is_refused(given, words):
    with pytest.raises(zf.InputError, match=words):
        zf.FieldConformalizer("band", value_range=given).fit(RAIN, FORECAST)

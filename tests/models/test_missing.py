"""Masks, and stray missing values."""

import numpy as np
import pytest

import zonoform as zf
from tests.contract.cases import every_method, noise, with_inputs

DATA = noise(90, (3, 4))
SEA = np.ones((3, 4), bool)
SEA[0, 1] = SEA[2, 2:] = False
TRUTH, PREDICTION = np.where(SEA, DATA.truth, np.nan), DATA.prediction


def band(truth, prediction, **options):
    return zf.FieldConformalizer("band", **options).fit_conformalize(truth, prediction)


@every_method
def test_what_the_prediction_holds_in_a_masked_cell_does_not_matter(method):
    found = []
    for value in (0.0, np.resize([np.nan, 1e30, np.inf], SEA.shape)):
        data = with_inputs(method, TRUTH[:24], np.where(SEA, PREDICTION[:24], value))
        sets = zf.FieldConformalizer(method).fit_conformalize(**data.pair).predict_set(**data.given)
        assert (np.isnan([sets.center, sets.lower, sets.upper]) == ~SEA).all()
        found.append([sets.upper, sets.interval(SEA), sets.contains(data.truth)])
    np.testing.assert_equal(*found)


def test_a_mask_gives_the_sets_of_the_other_cells_alone():
    masked = np.ma.masked_array(DATA.truth, np.isnan(TRUTH))
    expected = band(TRUTH[:, SEA], PREDICTION[:, SEA]).predict_set(PREDICTION[:, SEA])
    for truth in (TRUTH, masked):
        model = band(truth, PREDICTION)
        np.testing.assert_array_equal(model.predict_set(PREDICTION).lower[:, SEA], expected.lower)
        assert (model.describe()["cells"], model.describe()["masked_cells"]) == (9, 3)


def test_messages_name_cells_of_the_whole_grid():
    model, stray = band(TRUTH, PREDICTION), TRUTH.copy()
    stray[4, 1, 3] = np.nan
    with pytest.raises(zf.InputError, match=r"NaN\) in sample 4, cell \(1, 3\).*missing='skip'"):
        model.p_value(stray, PREDICTION)
    with pytest.raises(zf.InputError, match=r"has a value in sample 0, cell \(0, 1\), which was missing"):
        model.predict_set(PREDICTION).contains(DATA.truth)
    with pytest.raises(zf.InputError, match=r"masked cell \(0, 1\)"):
        model.predict_set(PREDICTION).interval(np.ones((3, 4)))
    with pytest.raises(zf.InputError, match="every cell of every fit sample"):
        band(TRUTH * np.nan, PREDICTION)


def test_limits_may_be_missing_in_masked_cells_only():
    sets = band(TRUTH, PREDICTION).predict_set(PREDICTION)[:1]
    assert sets.check(sets.lower[0], np.ma.masked_invalid(sets.upper[0])) == ["within"]
    steps = sets.map(zf.quantities.differences())
    assert steps.check(steps.lower[0], steps.upper[0]) == ["within"]
    with pytest.raises(zf.InputError, match="holds NaN"):
        sets.check(upper=np.ma.masked_array(np.ones((3, 4)), SEA))


def gappy():
    return np.where(np.random.default_rng(0).random(TRUTH.shape) < 0.2, np.nan, TRUTH)


def test_skip_changes_nothing_where_nothing_is_missing():
    np.testing.assert_array_equal(band(TRUTH, PREDICTION, missing="skip").scores_, band(TRUTH, PREDICTION).scores_)


def test_skip_asks_exactly_that_the_observed_cells_are_within_bounds():
    truth = gappy()
    sets = band(truth, PREDICTION, missing="skip").predict_set(PREDICTION, confidence_level=0.6)
    expected = ~((truth < sets.lower) | (truth > sets.upper)).any(axis=(1, 2))
    np.testing.assert_array_equal(sets.contains(truth), expected)
    assert 30 < expected.sum() < 80
    assert "observed cells" in sets.promise


def test_a_missing_prediction_has_no_bounds_and_spoils_only_what_rests_on_it():
    prediction = PREDICTION[:2].copy()
    prediction[1, 0, 0] = np.nan
    sets = band(gappy(), PREDICTION, missing="skip").predict_set(prediction)
    np.testing.assert_array_equal(np.isnan(sets.upper), np.isnan(prediction) | ~SEA)
    assert np.isnan(sets.interval(zf.quantities.mean())[0]).tolist() == [False, True]
    assert np.isfinite(sets.interval(zf.quantities.probe(1, 1))).all()
    assert sets.check(upper=1e3).tolist() == ["within", "undecided"]
    assert sets.check(upper=np.where(np.isnan(prediction[1]), np.inf, 1e3)).tolist() == ["within", "within"]
    with pytest.raises(zf.InputError, match="missing cells"):
        sets[1].zonotope()


def test_a_wholly_missing_sample_neither_calibrates_nor_counts_as_covered():
    model, truth = band(gappy(), PREDICTION, missing="skip"), TRUTH + 1
    truth[7] = np.nan
    for step in (model.fit, model.conformalize, model.p_value, lambda *pair: zf.evaluate(model, *pair)):
        with pytest.raises(zf.InputError, match="Sample 7 has no cell"):
            step(truth, PREDICTION)


def test_skip_still_refuses_infinity():
    truth = gappy()
    truth[3, 0, 0] = np.inf
    with pytest.raises(zf.InputError, match="infinite in sample 3"):
        band(truth, PREDICTION, missing="skip")

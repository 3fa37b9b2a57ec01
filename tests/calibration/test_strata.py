"""Calibration by stratum: a hidden hard class, the split and the refusals."""

import numpy as np
import pytest

import zonoform as zf
from tests.calibration.labelled import band, calibrated, rollouts, without

pytestmark = pytest.mark.filterwarnings("error")


def classes(easy, hard, seed=0):
    """Errors of the hard class are ten times as large, and the prediction does not show it."""
    rng, strata = np.random.default_rng(seed), np.repeat(["easy", "hard"], [easy, hard])
    prediction = rng.normal(size=(len(strata), 4))
    truth = prediction + np.where(strata == "hard", 10, 1)[:, None] * rng.normal(size=prediction.shape)
    return {"y_true": truth, "y_pred": prediction, "strata": strata}


def test_a_hard_class_that_the_prediction_hides_is_covered():
    """With 199 calibration and 1,000 test samples of it, coverage has a standard deviation of 0.023."""
    new = classes(1000, 1000, seed=1)
    result = zf.evaluate(band(classes(3600, 400)), **new)
    assert [row["coverage"] for row in result.by_stratum.values()] == pytest.approx([0.9, 0.9], abs=0.075)
    assert result.chance_range[0] < 0.9 < result.chance_range[1]
    old = classes(3600, 400)
    order = np.random.default_rng(0).permutation(4000)
    with pytest.warns(zf.GuaranteeWarning) as caught:
        blind = zf.evaluate(band({name: old[name][order] for name in ("y_true", "y_pred")}), **new)
    assert any("calibrated without strata" in str(warning.message) for warning in caught)
    assert blind.by_stratum["hard"]["coverage"] < 0.3


@pytest.mark.parametrize(
    ("easy", "hard", "options", "counts"),
    [
        (200, 10, {}, [None, 9]),
        (200, 4, {}, [None, 4]),
        (200, 30, {"reliability": 0.95}, [None, 29]),
        (200, 10, {"calibration_fraction": 0.3}, [60, 3]),
    ],
)
def test_the_split_gives_every_stratum_its_due(easy, hard, options, counts):
    facts = band(classes(easy, hard), **options).describe()
    assert facts["strata"] == {"easy": counts[0] or facts["strata"]["easy"], "hard": counts[1]}
    assert facts["highest_confidence"] == counts[1] / (counts[1] + 1)


def test_the_fit_takes_what_it_lacks_from_a_stratum_that_is_too_small_anyway():
    model = zf.FieldConformalizer("ellipsoid").fit_conformalize(**classes(9, 8))
    assert model.describe()["strata"]["easy"] == 9


def test_strata_lose_alike_if_none_can_be_saved():
    model = zf.FieldConformalizer("band", {"mean": zf.quantities.mean()}).fit_conformalize(**classes(12, 12))
    assert model.describe()["strata"] == {"easy": 4, "hard": 4}


def test_a_small_or_new_stratum_is_refused_by_name_and_the_others_are_served():
    model, prediction = band(classes(100, 4)), np.zeros((2, 4))
    assert len(model.predict_set(prediction, strata=["easy"] * 2)) == 2
    with pytest.raises(zf.InputError, match=r"9 calibration samples in each stratum, but 'hard' has 4.* at most 0.8\."):
        model.predict_set(prediction, strata=["easy", "hard"])
    with pytest.raises(zf.InputError, match=r"stratum 'icy'; this model has 'easy', 'hard'.* needs 9"):
        model.predict_set(prediction, strata=["easy", "icy"])
    with pytest.raises(zf.InputError, match=r"19 calibration samples in each stratum, but 'hard' has 4"):
        band(classes(100, 4), confidence_level=0.95)


def test_strata_are_needed_where_they_were_calibrated_and_nowhere_else():
    data = classes(60, 60)
    with pytest.raises(zf.InputError, match="Pass strata"):
        band(data).predict_set(data["y_pred"])
    with pytest.raises(zf.InputError, match="Pass strata here too"):
        zf.FieldConformalizer("band").fit(**data).conformalize(**without(classes(20, 0, seed=1), "strata"))
    plain = band(without(classes(60, 0), "strata"))
    with pytest.raises(zf.InputError, match="calibrated without strata"):
        plain.predict_set(**without(data, "y_true"))
    with pytest.raises(zf.InputError, match="calibrated without strata"):
        plain.p_value(**data)


def test_each_stratum_has_the_threshold_that_it_would_have_alone_however_its_label_is_written():
    data = classes(70, 40)
    model = calibrated({**data, "strata": np.repeat([12, 3], [70, 40])})
    alone = [{name: data[name][rows] for name in ("y_true", "y_pred")} for rows in np.s_[70:, :70]]
    expected = [calibrated(part).predict_set(np.zeros((1, 4)), reliability=0.9).threshold for part in alone]
    for labels in ([3, 12], [3.0, 12.0], ["3", "12"]):
        assert model.predict_set(np.zeros((2, 4)), strata=labels, reliability=0.9).threshold.tolist() == expected


def test_input_p_values_are_those_of_the_stratum_or_else_the_largest():
    model, far = calibrated(classes(49, 19)), np.full((2, 4), 100.0)
    np.testing.assert_allclose(model.input_p_value(far, strata=["easy", "hard"]), [0.02, 0.05])
    np.testing.assert_allclose(model.input_p_value(far), 0.05)


def test_a_run_may_change_stratum_only_if_calibration_runs_do():
    data, new = rollouts([4] * 20), without(rollouts([4]), "y_true")
    with pytest.raises(zf.InputError, match="samples in several strata"):
        calibrated({**data, "strata": data["groups"] % 2}).predict_set(**new, strata=[0, 0, 1, 1], whole_group=True)
    model = calibrated({**data, "strata": data["steps"] // 3})
    assert "any one stratum" in model.predict_set(**new, strata=[0, 0, 1, 1], whole_group=True).promise


def test_the_split_grows_for_a_stratum_that_few_runs_pass_through():
    data = rollouts([3] * 100)
    facts = band({**data, "strata": (data["groups"] < 14) & (data["steps"] == 3)}).describe()
    assert facts["strata"]["True"] >= 9
    assert 50 < facts["calibration_runs"] < 95


def test_strata_that_runs_pass_through_promise_nothing_for_all_steps_together():
    # Each run stays long, and errs much, in one of twenty strata, and has one easy step in each of the others.
    rng, long = np.random.default_rng(0), np.repeat(np.arange(40) % 20, 40)
    place = np.tile(np.arange(40), 40)
    labels = {"groups": np.repeat(np.arange(40), 40), "strata": np.where(place < 20, place, long)}
    old, new = rng.normal(size=(2, 1600, 4)) * np.where(labels["strata"] == long, 1000, 1)[:, None]
    model = calibrated({"y_true": old, "y_pred": 0 * old, **labels})
    sets = model.predict_set(0 * new, **labels)
    assert sets.contains(new).mean() < 0.5
    assert "90%, in each stratum by itself, at a step" in sets.promise
    assert "nor for a run's steps in all strata together" in sets.promise

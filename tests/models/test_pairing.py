"""Labels, nodes and limits meet the samples and cells that they belong to, or are refused."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import zonoform as zf

xr = pytest.importorskip("xarray")
RNG = np.random.default_rng(0)
PREDICTION, POINTS = RNG.normal(size=(24, 12)), RNG.random((24, 12, 2))
TRUTH = PREDICTION + 0.1 * RNG.normal(size=PREDICTION.shape)
NAMES, NODES = [f"part {k}" for k in range(24)], np.arange(100, 112)


def band(**settings):
    return zf.FieldConformalizer("band", **settings)


def labelled(values):
    return xr.DataArray(values, coords={"sample": NAMES, "node": NODES})


@cache
def own_nodes():
    return zf.FieldConformalizer("mesh-free").fit_conformalize(TRUTH, PREDICTION, points=POINTS)


@pytest.mark.parametrize("gap", [np.nan, np.float32("nan"), None, pd.NA, pd.NaT, np.datetime64("NaT")])
def test_a_gap_among_text_labels_is_no_label(gap):
    with pytest.raises(zf.InputError, match="groups has no label for sample 23"):
        band().fit(TRUTH, PREDICTION, groups=[*NAMES[:23], gap])


def test_numpy_numbers_among_other_labels_are_labels():
    strata = np.array([np.int64(1), "a", 1.0, "a"] * 6, object)
    for given in (strata, list(strata)):
        model = band().fit(TRUTH + 1, PREDICTION).conformalize(TRUTH, PREDICTION, strata=given)
        assert model.describe()["strata"] == {"1": 12, "a": 12}


@pytest.mark.parametrize("wrap", [labelled, lambda values: labelled(values).to_pandas()])
def test_own_nodes_refuse_labels_that_contradict_the_positions(wrap):
    model, truth, prediction = own_nodes(), wrap(TRUTH), wrap(PREDICTION)
    expected = model.nonconformity(TRUTH, PREDICTION, points=POINTS)
    np.testing.assert_allclose(model.nonconformity(truth, prediction, points=POINTS), expected, rtol=1e-6)
    sets = model.predict_set(prediction, points=POINTS)
    np.testing.assert_array_equal(sets[3:9].contains(truth[3:9]), expected[3:9] <= sets.threshold)
    for wrong, what in ((truth[::-1], "samples"), (truth.T[::-1].T, "the nodes of sample 0")):
        with pytest.raises(zf.InputError, match=f"{what} are paired by position"):
            model.nonconformity(wrong, prediction, points=POINTS)
        with pytest.raises(zf.InputError, match=f"{what} are paired by position"):
            sets.contains(wrong)
    with pytest.raises(zf.InputError, match="groups has 'part 23'"):
        model.nonconformity(truth, prediction, points=POINTS, groups=pd.Series(range(24), NAMES[::-1]))


def test_own_nodes_refuse_a_table_whose_rows_or_columns_are_in_another_order():
    points = [pd.DataFrame(mesh, NODES, ["x", "y"]) for mesh in POINTS[:3]]
    prediction = [pd.Series(field, NODES) for field in PREDICTION[:3]]
    with pytest.raises(zf.InputError, match="the nodes of sample 2 are paired"):
        own_nodes().predict_set(prediction, points=[*points[:2], points[2][::-1]])
    with pytest.raises(zf.InputError, match="points of sample 2 has 'y'"):
        own_nodes().predict_set(prediction, points=[*points[:2], points[2][["y", "x"]]])


def test_the_points_of_one_mesh_are_in_the_order_of_the_fields():
    points = pd.DataFrame(POINTS[0], NODES)
    assert band().fit(labelled(TRUTH), labelled(PREDICTION), points=points).describe()["cells"] == 12
    with pytest.raises(zf.InputError, match="points has 111"):
        band().fit(labelled(TRUTH), labelled(PREDICTION), points=points[::-1])


def test_a_model_without_points_does_not_pass_over_them():
    with pytest.raises(zf.InputError, match="fitted without points"):
        band().fit_conformalize(TRUTH, PREDICTION).predict_set(PREDICTION, points=POINTS[0])


def test_a_labelled_value_range_goes_by_its_labels():
    highs = np.abs(TRUTH).max(axis=0)
    cases = [
        (labelled, (None, xr.DataArray(highs, {"node": NODES})[::-1])),
        (lambda values: pd.DataFrame(values, columns=NODES), (None, pd.Series(highs, NODES)[::-1])),
        (
            lambda values: labelled(values).to_dataset(name="u"),
            {"u": (None, xr.DataArray(highs, {"node": NODES})[::-1])},
        ),
    ]
    for wrap, value_range in cases:
        model = band(value_range=value_range).fit(wrap(TRUTH), wrap(PREDICTION))
        assert model.describe()["value_range"] == (None, highs.tolist())


def test_evaluate_sends_an_online_model_to_backtest():
    with pytest.raises(zf.InputError, match=r"zonoform\.backtest"):
        zf.evaluate(zf.OnlineConformalizer("band").fit(TRUTH, PREDICTION), TRUTH, PREDICTION)


def test_inputs_that_no_set_depends_on_are_no_reason_to_refuse():
    X = POINTS[:, 0]
    model, gaps = band().fit_conformalize(TRUTH, PREDICTION, X), np.where(X > 0.9, np.nan, X)
    for faulty in (gaps, X[:, :1]):
        np.testing.assert_array_equal(model.predict_set(PREDICTION, faulty).upper, model.predict_set(PREDICTION).upper)
        with pytest.raises(zf.InputError, match=r"^X "):
            model.input_p_value(PREDICTION, faulty)
    assert len(model.conformalize(TRUTH + 1, PREDICTION, gaps).scores_) == 24


def test_another_resolution_takes_inputs_of_the_same_form():
    truth, prediction = np.repeat(TRUTH, 2, axis=1), np.repeat(PREDICTION, 2, axis=1)
    model = zf.FieldConformalizer("mesh-free").fit(TRUTH[:12], PREDICTION[:12], PREDICTION[:12] ** 2)
    for wrong, form in (
        (prediction[:, :5], "5 values for each sample"),
        (np.stack([prediction] * 2, 2), "2 values at"),
    ):
        with pytest.raises(zf.InputError, match=f"1 values at each node, and these data have {form}"):
            model.conformalize(truth[13:], prediction[13:], wrong[13:])
    assert model.conformalize(truth[13:], prediction[13:], prediction[13:] ** 2).describe()["cells"] == 24


def test_labelled_strata_follow_labelled_truths_when_the_predictions_have_no_labels():
    strata = pd.Series(["calm"] * 20 + ["wild"] * 20, np.arange(100, 140))
    errors = np.random.default_rng(0).normal(size=(80, 3)) * np.tile(np.where(strata == "calm", 1, 100), 2)[:, None]
    model = zf.FieldConformalizer("band").fit(errors[40:], np.zeros((40, 3)))
    model.conformalize(pd.DataFrame(errors[:40], strata.index), np.zeros((40, 3)), strata=strata[::-1])
    calm, wild = model.predict_set(np.zeros((2, 3)), strata=["calm", "wild"]).mean_width()
    assert wild > 2 * calm

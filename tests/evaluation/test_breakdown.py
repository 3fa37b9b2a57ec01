"""Coverage counted in runs, and by step, lead and time; `compare` and `efficiency` with labels and meshes."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import zonoform as zf
from tests.calibration.labelled import band, calibrated, rollouts, without

pytestmark = pytest.mark.filterwarnings("error")
DATA, NEW = rollouts([2, 5] * 30), rollouts([2, 5] * 25, seed=1, first=100)


@pytest.mark.parametrize("whole", [False, True])
def test_the_figures_count_runs(whole):
    model = calibrated(DATA)
    result = zf.evaluate(model, **NEW, confidence_level=0.7, whole_group=whole)
    inside = model.predict_set(NEW["y_pred"], None, 0.7, whole_group=whole).contains(NEW["y_true"])
    shares = np.array([inside[NEW["groups"] == run].mean() for run in range(100, 150)])
    hits = (shares == 1).sum() if whole else shares.sum()
    assert (result.samples, result.runs, result.whole_run_coverage) == (175, 50, np.mean(shares == 1))
    assert result.coverage == pytest.approx(hits / 50)
    assert result.coverage_interval == pytest.approx(
        stats.beta.ppf([0.025, 0.975], [hits, hits + 1], [51 - hits, 50 - hits])
    )
    expected = [(step, pytest.approx(inside[NEW["steps"] == step].mean())) for step in range(1, 6)]
    assert [(row["step"], row["coverage"]) for row in result.by_step] == expected
    by_place = zf.evaluate(model, **without(NEW, "steps"), confidence_level=0.7, whole_group=whole)
    assert by_place.by_step == result.by_step
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["runs"] == 50


def test_repeating_each_step_adds_no_certainty_and_no_doubt():
    model, once = calibrated(without(rollouts([1] * 99), "groups")), rollouts([1] * 30, seed=3)
    often = {name: np.repeat(values, 20, axis=0) for name, values in once.items()}
    with pytest.warns(zf.GuaranteeWarning, match="Consecutive samples"):
        zf.evaluate(model, **without(often, "groups"))
    first, second = zf.evaluate(model, **once), zf.evaluate(model, **often)
    assert (first.coverage_interval, first.chance_range) == (second.coverage_interval, second.chance_range)


def doubts(model, data, **options):
    with pytest.warns(zf.GuaranteeWarning):
        return " ".join(zf.evaluate(model, **data, **options).warnings)


def test_what_the_promise_does_not_reach_is_measured_with_a_doubt():
    model = calibrated(DATA)
    assert "steps 1 to 5" in doubts(model, rollouts([6], first=100))
    assert "have no groups" in doubts(model, without(rollouts([1] * 9, seed=1), "groups"))
    assert "label of a run that was used to calibrate" in doubts(model, rollouts([2] * 3, seed=1, first=7))
    assert "Coverage failed" in doubts(model, {**NEW, "y_true": NEW["y_pred"] + 3 * (NEW["y_true"] - NEW["y_pred"])})
    with pytest.raises(zf.InputError, match="Pass groups"):
        zf.evaluate(model, **without(NEW, "groups"), whole_group=True)


def test_a_bad_stretch_shows_in_the_rolling_coverage():
    model, new = (without(rollouts([1] * 400, seed), "groups", "steps") for seed in (0, 1))
    new["y_true"][200:260] += 9
    with pytest.warns(zf.GuaranteeWarning):
        result = zf.evaluate(band(model), **new)
    np.testing.assert_allclose(result.rolling_coverage, np.convolve(result.inside, np.ones(90) / 90, "valid"))
    assert result.worst_window <= 1 / 3 < result.rolling_range[0] < result.chance_range[0]


def test_an_axis_of_time_gives_coverage_and_width_by_lead():
    errors = np.random.default_rng(0).normal(size=(300, 2, 3)) * [1, 2, 4]
    errors[:, 0, 1] = np.nan
    truth = xr.DataArray(errors, {"lead": [6, 12, 18]}, ("run", "site", "lead"))
    model = zf.FieldConformalizer("band").fit_conformalize(truth[:200], 0 * truth[:200])
    result, sets = zf.evaluate(model, truth[200:], 0 * truth[200:]), model.predict_set(0 * truth[200:])
    missed = ((truth[200:] < sets.lower) | (truth[200:] > sets.upper)).any("site")
    assert (result.lead_axis, [row["step"] for row in result.by_lead]) == ("lead", [6, 12, 18])
    np.testing.assert_allclose([row["coverage"] for row in result.by_lead], 1 - missed.mean("run"))
    widths = (sets.upper - sets.lower).mean(["run", "site"])
    np.testing.assert_allclose([row["mean_width"] for row in result.by_lead], widths, rtol=1e-3)


def test_a_quantity_is_judged_on_the_samples_that_have_all_its_cells():
    data = without(rollouts([1] * 200), "groups", "steps")
    truth, prediction = data["y_true"], data["y_pred"]
    truth[::4, 0] = np.nan
    model = zf.FieldConformalizer("band", {"mean": zf.quantities.mean()}, missing="skip")
    found = zf.evaluate(model.fit_conformalize(truth[:100], prediction[:100]), truth[100:], prediction[100:], None, 0.5)
    (lower, upper), means = model.predict_set(prediction[100:], None, 0.5).quantity("mean"), truth[100:].mean(axis=1)
    assert found.quantities["mean"]["samples"] == 75
    assert found.quantities["mean"]["coverage"] == np.sum((lower <= means) & (means <= upper)) / 75


def test_compare_keeps_runs_whole_and_counts_them():
    data = rollouts([5] * 80)
    step, whole = (zf.compare(**data, methods=["band"], whole_group=flag).loc["band"] for flag in (False, True))
    assert step.coverage_error == pytest.approx(np.sqrt(0.09 * (1 / 20 + 1 / 22)))
    assert whole.mean_width > step.mean_width
    assert 60 * whole.coverage == pytest.approx(round(60 * whole.coverage))
    with pytest.raises(zf.InputError, match=r"36 runs in each stratum, .* got 10 in 'True'"):
        zf.compare(**data, strata=data["groups"] < 10)


def test_a_wrapper_is_evaluated_and_compared_on_its_own_predictions():
    data = without(rollouts([1] * 200), "groups", "steps")
    X, y = data["y_pred"] / 2, data["y_true"]
    wrapper = zf.ConformalSurrogate(lambda inputs: 2 * inputs, zf.FieldConformalizer("band")).fit_conformalize(
        X[:100], y[:100]
    )
    expected = zf.evaluate(wrapper.conformalizer, y[100:], 2 * X[100:], X[100:])
    assert zf.evaluate(wrapper, X[100:], y[100:]).to_dict() == expected.to_dict()
    tables = zf.compare(wrapper, X, y, methods="band"), zf.compare(y, 2 * X, X, methods="band")
    assert tables[0].mean_width.item() == tables[1].mean_width.item()


def test_samples_with_their_own_nodes():
    rng = np.random.default_rng(0)
    points = [rng.random((count, 2)) for count in rng.integers(20, 30, 48)]
    prediction = [rng.random(len(nodes)) for nodes in points]
    truth = [field + 0.1 * rng.normal(size=len(field)) for field in prediction]
    model = zf.FieldConformalizer(zf.MeshFree()).fit_conformalize(truth[:36], prediction[:36], points=points[:36])
    result = zf.evaluate(model, truth[36:], prediction[36:], points=points[36:])
    sets = model.predict_set(prediction[36:], points=points[36:])
    assert result.coverage == sets.contains(truth[36:]).mean()
    sizes = zf.efficiency(sets)
    assert sizes.mean_width == pytest.approx(result.mean_width)
    assert sizes.neighbor_area == pytest.approx(result.mean_width**2, rel=0.5)
    assert set(zf.compare(truth, prediction, points=points, splits=1).index) == {"auto", "mesh-free"}

"""Runs, strata, and the daily job of an online model."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import zonoform as zf
from zonoform.cli import models
from zonoform.io.locking import locked

DAYS = pd.date_range("2020-01-01", periods=120)
BAND = "--method band -o m.zf"


@pytest.fixture
def series(cli):
    """120 days of 3 cells, whose errors are ten times as large in a storm."""
    rng = np.random.default_rng(0)
    regime = np.where(np.arange(120) % 3, "calm", "storm")
    prediction = xr.DataArray(rng.normal(size=(120, 3)), {"time": DAYS, "x": range(3)}, name="u")
    truth = prediction + rng.normal(size=(120, 3)) * np.where(regime == "storm", 1, 0.1)[:, None]
    truth.to_netcdf("o.nc")
    prediction.assign_coords(regime=("time", regime)).to_netcdf("f.nc")
    return truth, prediction, regime


def test_strata_are_the_same_from_a_coordinate_an_array_and_a_dated_table(cli, series):
    truth, prediction, regime = series
    np.save("r.npy", regime)
    pd.DataFrame({"date": DAYS, "regime": regime})[::-1].to_csv("r.csv", index=False)
    Path("r.txt").write_text("\n".join(regime))
    model = zf.FieldConformalizer("band").fit_conformalize(truth[10:], prediction[10:], strata=regime[10:])
    expected = model.predict_set(prediction[1:5], strata=regime[1:5])
    for source in ("regime", "r.npy", "r.csv", "r.txt", "f.nc:regime"):
        assert "in each stratum" in cli(f"calibrate o.nc f.nc --strata {source} --samples 10: {BAND}").out
        cli(f"predict m.zf f.nc --strata {source} --samples 1:5 -o b.nc")
        np.testing.assert_allclose(zf.read("b.nc:upper"), expected.upper)
    line = "evaluate m.zf o.nc f.nc --strata regime --samples :10"
    assert {name: row["samples"] for name, row in cli(f"{line} --json").json["by_stratum"].items()} == {
        "calm": 6,
        "storm": 4,
    }
    assert "storm" in cli(line).out


def test_parts_of_dates_follow_the_pairing(cli, series):
    series[0][40:].to_netcdf("late.nc")
    strata = cli(f"calibrate late.nc f.nc --strata time.month --calibration-fraction 0.5 {BAND} --json").json["strata"]
    assert strata == {"2": 10, "3": 16, "4": 14}


def test_runs_and_steps_from_columns(cli, refused, series):
    columns = {"t": series[0][:, 0], "p": series[1][:, 0], "trial": np.arange(120) // 3, "k": np.arange(120) % 3 + 1}
    pd.DataFrame(columns).to_csv("a.csv", index=False)
    files = "a.csv:t a.csv:p --groups trial --steps k"
    made = cli(f"calibrate {files} --samples :90 {BAND} --json").json
    assert "not a promise for any one lead step" in made["promise"]
    assert "all steps of a new run" in made["whole_group_promise"]
    result = cli(f"evaluate m.zf {files} --samples 90: --whole-group --json").json
    assert (result["runs"], result["whole_group"], [row["step"] for row in result["by_step"]]) == (10, True, [1, 2, 3])
    assert "of 10 runs at all their steps" in cli(f"evaluate m.zf {files} --samples 90: --whole-group").out
    assert "also taken as part of the field" in refused(f"calibrate a.csv:t,k a.csv:p,k --steps k {BAND}")


def test_runs_from_the_files_of_a_pattern(cli, series):
    for run in range(12):
        days = slice(10 * run, 10 * run + 2 + run % 3)
        np.savez(f"run{run}.npz", t=series[0][days], p=series[1][days])
    cli(f"calibrate 'run*.npz:t' 'run*.npz:p' --sample-axis 0 --groups file {BAND}")
    result = cli("evaluate m.zf 'run*.npz:t' 'run*.npz:p' --sample-axis 0 --groups file --samples 2: --json").json
    assert [(row["step"], row["runs"]) for row in result["by_step"]] == [(1, 11), (2, 11), (3, 8), (4, 4)]


def test_coverage_over_time(cli, series):
    cli(f"calibrate o.nc f.nc --samples :40 {BAND}")
    result = cli("evaluate m.zf o.nc f.nc --samples 40: --json").json
    assert (len(result["rolling_coverage"]), min(result["rolling_coverage"])) == (61, result["worst_window"])
    assert "in 20 consecutive samples" in cli("evaluate m.zf o.nc f.nc --samples 40:").out


@pytest.fixture
def online(cli, series):
    assert "in the long run" in cli(f"calibrate o.nc f.nc --online --samples :100 --refit-every 2 {BAND}").out
    return zf.OnlineConformalizer("band", refit_every=2).fit(series[0][:100], series[1][:100])


def test_a_daily_job_that_runs_twice_equals_the_library(cli, series, online):
    truth, prediction, _ = series
    for day in range(100, 104):
        truth[day].to_netcdf("seen.nc")
        prediction[day].to_netcdf("today.nc")
        sets = online.predict_set(prediction[[day]])
        for _ in range(2):
            cli("predict m.zf today.nc -o b.npz")
            np.testing.assert_allclose(np.load("b.npz")["upper"], sets.upper)
        verdict = online.update(truth[[day]], prediction[[day]]).tolist()
        assert cli("update m.zf seen.nc today.nc --json").json["verdicts"] == verdict
        assert cli("update m.zf o.nc today.nc --json").json["verdicts"] == ["repeated"]
    facts = cli("info m.zf --json").json
    assert (facts["judged"], facts["waiting"], facts["misses"]) == (4, 0, online.describe()["misses"])


def test_a_crash_or_another_job_changes_nothing(cli, refused, online, monkeypatch):
    cli("predict m.zf f.nc --samples 100:102 -o b.npz")
    update, before = "update m.zf o.nc f.nc --samples 100:102", Path("m.zf").read_bytes()
    monkeypatch.setattr(models, "PATIENCE_SECONDS", 0)
    with locked("m.zf", 0):
        for line in (update, "predict m.zf f.nc --samples 102:103 -o b.npz", f"calibrate o.nc f.nc --online {BAND}"):
            assert "Another job" in refused(line)
    assert "names no variable" in refused("predict m.zf f.nc --samples 102:103 -o b.npz --upper-limit w=1")

    def full(*_):
        raise OSError("No space left on device")

    with monkeypatch.context() as broken:
        broken.setattr("os.replace", full)
        assert "No space left" in refused(update)
    assert Path("m.zf").read_bytes() == before
    assert cli(f"{update} --json").json["judged"] == 2


def test_equal_predictions_are_told_apart_by_their_time(cli, series):
    for name, values in zip("tp", series, strict=False):
        np.save(f"{name}.npy", values)
    cli(f"calibrate t.npy p.npy --online --samples :100 {BAND}")
    for day in ("2021-01-01", "2021-01-02"):
        cli(f"predict m.zf p.npy --samples=-1: --time {day} -o b.npz")
    result = cli("update m.zf t.npy p.npy --samples=-1: --time 2021-01-02 --json").json
    assert (result["judged"], result["waiting"]) == (1, 1)


def test_backtest(cli, series):
    line = "backtest o.nc f.nc --method band --history 100 --delay 3 --rolling 5"
    expected = zf.backtest(*series[:2], model=zf.OnlineConformalizer("band"), history=100, delay=3, rolling=5)
    result = cli(f"{line} --json").json
    assert (result["inside"], result["time"][0]) == (expected.inside.tolist(), "2020-04-10")
    assert result["mean_width"] == pytest.approx(expected.mean_width)
    assert "storm" in cli(f"{line} --strata regime -o m.zf").out
    assert zf.load("m.zf").describe()["judged"] == 20


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("predict m.zf f.nc -o b.nc --confidence 0.8", "tracks --confidence 0.9 alone"),
        ("predict m.zf f.nc -o b.nc --whole-group", "does not apply to an online model"),
        ("evaluate m.zf o.nc f.nc", "zonoform backtest"),
        ("calibrate o.nc f.nc --from m.zf -o n.zf", "zonoform update"),
        ("calibrate o.nc f.nc --online --groups time.month -o n.zf", "leave out --online"),
        ("calibrate o.nc f.nc --window 50 -o n.zf", "--window is for an online model"),
        ("calibrate o.nc f.nc --strata regim -o n.zf", "it has time, regime"),
        ("calibrate o.nc f.nc --strata regime.month -o n.zf", "no dates"),
        ("calibrate o.nc f.nc --strata o.nc -o n.zf", "more than one label"),
    ],
)
def test_refusals(refused, online, line, words):
    assert words in refused(line)


def test_a_plain_model_has_no_time(refused, model):
    assert "calibrate --online" in refused("update m.zf t.npy p.npy")
    assert "Calibrate with --groups" in refused("predict m.zf p.npy -o b.nc --whole-group")
    np.save("few.npy", np.arange(100))
    assert "100 rows, and the prediction has 200" in refused(
        "evaluate m.zf t.npy p.npy --groups few.npy --samples 100:"
    )

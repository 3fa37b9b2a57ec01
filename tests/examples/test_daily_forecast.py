"""The daily job, over a short autumn."""

import runpy
from pathlib import Path

import matplotlib
import pytest

import zonoform as zf


@pytest.mark.filterwarnings("ignore::zonoform.GuaranteeWarning")
def test_the_online_band_outlasts_one_that_is_calibrated_once(tmp_path):
    matplotlib.use("agg")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "daily_forecast.py"))
    result = example["main"](days=70, output=tmp_path)
    assert result["once"] < 0.75 < result["online"]
    facts = zf.load(tmp_path / "load.zf").describe()
    assert facts["judged"] + facts["waiting"] == 70
    assert (tmp_path / "daily_forecast.png").stat().st_size

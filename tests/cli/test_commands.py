"""Each command gives what the library gives."""

import json

import numpy as np
import pytest

import zonoform as zf


def test_calibrate_predict_and_evaluate_agree_with_the_library(cli, fields):
    truth, prediction = fields
    said = cli("calibrate t.npy p.npy -o m.zf --samples :120 --seed 3 --calibration-fraction 0.4")
    model = zf.FieldConformalizer(random_state=3)
    model.fit_conformalize(truth[:120], prediction[:120], calibration_fraction=0.4)
    assert model.describe()["shape"] in said.out
    assert "chosen because" in said.out
    assert "72 to fit, 48 to calibrate" in said.out

    level = "--samples 120: --confidence 0.8 --reliability 0.9"
    sets = model.predict_set(prediction[120:], confidence_level=0.8, reliability=0.9)
    assert sets.promise in cli(f"predict m.zf p.npy -o out.npz {level} --block-mb 0.002").out
    with np.load("out.npz") as written:
        for name in ("center", "lower", "upper"):
            np.testing.assert_allclose(written[name], getattr(sets, name), rtol=1e-10)
        assert written["confidence_level"] == 0.8
        assert json.loads(written["attributes"].item())["reliability"] == 0.9

    result = cli(f"evaluate m.zf t.npy p.npy {level} --json").json
    assert (result["samples"], result["coverage"]) == (80, sets.contains(truth[120:]).mean())
    assert result["mean_width"] == pytest.approx((sets.upper - sets.lower).mean())
    assert f"{result['covered']} of 80 samples (the whole field)" in cli(f"evaluate m.zf t.npy p.npy {level}").out


@pytest.mark.parametrize(
    ("flags", "method"),
    [
        ("rotated-box --modes 3 --depth euclidean", zf.RotatedBox(modes=3, depth="euclidean")),
        ("ellipsoid --variance 0.5", zf.GlobalEllipsoid(variance=0.5)),
        ("band --modulation constant --cell-fraction 0.9", zf.Band("constant", cell_fraction=0.9)),
        ("adaptive --no-center-correction --even-coverage", zf.Adaptive(False, True)),
        (
            "band+ellipsoid --modes 2 --modulation constant",
            zf.Intersection([zf.Band("constant"), zf.GlobalEllipsoid(2)]),
        ),
    ],
)
def test_settings_reach_the_method(cli, fields, flags, method):
    assert cli(f"calibrate t.npy p.npy -o m.zf --samples :40 --json --method {flags}").json["settings"] == repr(method)


def test_inputs_and_scale_are_used_and_then_needed(cli, refused, fields):
    truth, prediction = fields
    extra = np.random.default_rng(1).uniform(1, 2, size=200)
    np.save("x.npy", extra)
    for flag, method, keyword in (("--inputs", "local-ellipsoid", "X"), ("--scale", "band", "scale")):
        cli(f"calibrate t.npy p.npy -o m.zf --method {method} {flag} x.npy")
        expected = zf.FieldConformalizer(method).fit_conformalize(truth, prediction, **{keyword: extra})
        cli(f"predict m.zf p.npy -o out.npz {flag} x.npy")
        np.testing.assert_allclose(zf.read("out.npz:upper"), expected.predict_set(prediction, **{keyword: extra}).upper)
        assert f"Give {flag} FILE" in refused("evaluate m.zf t.npy p.npy")
    assert "does not use --inputs" in cli("evaluate m.zf t.npy p.npy --scale x.npy --inputs x.npy").err


def test_every_output_under_cell_fraction_says_so(cli, fields):
    settings = "--method band --cell-fraction 0.75"
    for line in (
        f"calibrate t.npy p.npy -o m.zf {settings}",
        "info m.zf",
        "predict m.zf p.npy -o out.csv",
        "evaluate m.zf t.npy p.npy",
        f"compare t.npy p.npy --splits 1 {settings}",
    ):
        text = cli(line).out
        assert "75% of" in text
        assert "not the whole field" in text
        result = cli(f"{line} --json").json
        assert result.get("methods", [result])[0]["cell_fraction"] == 0.75
    with open("out.csv") as file:
        assert "not the whole field" in file.read()


def test_stray_missing_values_are_refused_or_skipped(cli, refused, fields):
    truth = fields[0].copy()
    truth[7, 1, 2] = np.nan
    np.save("t.npy", truth)
    message = refused("calibrate t.npy p.npy -o m.zf --method band")
    assert all(words in message for words in ("TRUTH is missing", "7", "(1, 2)", "with --missing skip to"))
    assert "all observed cells" in cli("calibrate t.npy p.npy -o m.zf --method band --missing skip").out


def test_evaluate_says_when_coverage_fails_or_samples_were_seen(cli, fields, model):
    np.save("shifted.npy", fields[0] + 1)
    result = cli("evaluate m.zf shifted.npy p.npy --samples 100:")
    assert "Coverage failed" in result.out
    assert "Warning: Coverage failed" in result.err
    result = cli("evaluate m.zf t.npy p.npy --json")
    assert "were used to fit" in result.json["warnings"][0]
    assert "were used to fit" in result.err


def test_a_model_too_small_for_the_default_level_says_what_it_can_do(cli, refused, fields):
    assert "at most 0.888. The default of 0.9 needs 9" in (
        cli("calibrate t.npy p.npy -o m.zf --method band --samples :16 --calibration-fraction 0.5").err
    )
    assert "--confidence 0.9 needs at least 9 calibration samples, got 8" in refused("predict m.zf p.npy -o out.npz")
    cli("predict m.zf p.npy -o out.npz --confidence 0.888")


def test_compare(cli, fields):
    line = "compare t.npy p.npy --method band --method ellipsoid --modes 2 --splits 2 --seed 1 --confidence 0.8"
    methods = {"band": "band", "ellipsoid": zf.GlobalEllipsoid(modes=2)}
    expected = zf.compare(*fields, methods=methods, splits=2, random_state=1, confidence_level=0.8)
    rows = cli(f"{line} --json").json["methods"]
    assert [row["method"] for row in rows] == ["band", "ellipsoid"]
    assert [row["mean_width"] for row in rows] == pytest.approx(list(expected["mean_width"]))
    assert rows[1]["log_volume"] is None
    assert f"{expected['coverage']['band']:.1%}" in cli(line).out


def test_info(cli, model):
    assert cli("info m.zf --json").json == model.describe() | {
        "promise": "The whole field is in its set with probability at least 90%."
    }
    arrays = {array["name"]: array for array in cli("info labelled.nc --json").json["arrays"]}
    assert (arrays["truth"]["shape"], arrays["truth"]["units"], arrays["lat"]["role"]) == ([200, 4, 6], "K", "labels")
    np.save("gaps.npy", [[1, np.nan, np.nan]])
    assert cli("info gaps.npy").out.splitlines()[1].split() == ["-", "values", "1", "x", "3", "float64", "2"]


def test_samples_needed(cli):
    assert cli("samples-needed --confidence 0.99").out == "99\n"
    assert cli("samples-needed --reliability 0.95 --excess 0.02 --json").json[
        "calibration_samples"
    ] == zf.samples_needed(0.9, 0.95, 0.02)

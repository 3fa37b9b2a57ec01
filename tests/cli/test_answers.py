"""Ranges, levels, novelty, nonlinear quantities and exceedance."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import zonoform as zf
from zonoform import quantities as q


def written(path, name):
    if path.endswith(".csv"):
        return pd.read_csv(path)[name].dropna().to_numpy()
    return np.ravel(zf.read(f"{path}:{name}"))


@pytest.mark.parametrize("suffix", ["npz", "nc", "zarr", "h5", "mat", "csv"])
def test_regions_and_p_values_in_every_format(cli, fields, model, suffix):
    said = cli(f"predict m.zf p.npy --samples 190: --exceedance 0.5 --block-mb 0.001 -o b.{suffix}")
    region = model.predict_set(fields[1][190:]).exceedance(0.5)
    assert region.promise in said.out
    for name in ("surely", "possibly"):
        np.testing.assert_array_equal(written(f"b.{suffix}", name), getattr(region, name).ravel())
    np.testing.assert_allclose(written(f"b.{suffix}", "input_p_value"), model.input_p_value(fields[1][190:]))


@pytest.mark.parametrize("name", ["far.npy", "far.csv"])
def test_an_unlike_batch_is_warned_of_once(cli, fields, name):
    truth, prediction = (values.reshape(200, -1) for values in fields)
    zf.FieldConformalizer("band").fit_conformalize(truth[:100], prediction[:100]).save("m.zf")
    for factor, count in ((1, 0), (3, 1)):
        np.save("far.npy", factor * prediction[100:])
        np.savetxt("far.csv", factor * prediction[100:], delimiter=",")
        assert cli(f"predict m.zf {name} -o b.npz").err.count("See input_p_value in the output") == count


def test_a_model_without_novelty_writes_no_p_value(cli, fields):
    cli("calibrate t.npy p.npy --samples :9 -o m.zf")
    assert cli("predict m.zf p.npy -o b.npz --json").json["input_p_value"] is None
    assert "input_p_value" not in np.load("b.npz")


def test_settings_reach_the_model(cli, fields):
    line = "calibrate t.npy p.npy --samples :40 --method adaptive -o m.zf --json"
    assert "even_coverage=True" in cli(line).json["settings"]
    facts = cli(f"{line} --no-even-coverage --cell-fraction 0.9 --value-range -9: --confidence 0.96").json
    assert "even_coverage=False" in facts["settings"]
    assert facts["value_range"] == [-9, None]
    assert facts["calibration_samples"] >= zf.samples_needed(0.96) > 20
    assert (
        "90% of a field's cells, not the whole field, are within bounds with probability at least 96%"
        in facts["promise"]
    )
    assert "at least 75%" in cli("calibrate t.npy p.npy --samples :3 -o few.zf").out


def test_from_keeps_the_shape(cli, fields, model):
    cli("calibrate t.npy p.npy --samples 100: --from m.zf -o n.zf")
    np.testing.assert_allclose(zf.load("n.zf").scores_, np.sort(model.nonconformity(fields[0][100:], fields[1][100:])))


def test_nonlinear_quantities_declared_and_not(cli, fields):
    truth, prediction = ({"u": values[:, :2], "v": values[:, 2:]} for values in fields)
    for name, data in (("t", truth), ("p", prediction)):
        xr.Dataset({key: (("n", "y", "x"), values) for key, values in data.items()}).to_netcdf(f"{name}.nc")
    np.save("area.npy", area := np.arange(1.0, 13).reshape(2, 6))
    np.save("wall.npy", wall := area > 6)
    texts = "-q top=maximum:magnitude=u,v,region=wall.npy -q wet=v.fraction-above:0.5,weights=area.npy"
    cli(f"calibrate t.nc:u,v p.nc:u,v --method band --value-range u=-9:9 {texts} -o m.zf")
    asked = "-q u.rms:area.npy -q minimum -q magnitude:u,v --upper-limit top=2.5 --exceedance v=1"
    found = cli(f"predict m.zf p.nc:u,v --samples :20 {asked} -o b.npz --json").json
    sets, out = zf.load("m.zf").predict_set({key: values[:20] for key, values in prediction.items()}), np.load("b.npz")
    speed = np.hypot(out["center_u"], out["center_v"])
    np.testing.assert_allclose(out["magnitude_center"], speed.reshape(20, -1))
    np.testing.assert_allclose(out["top_center"], speed[:, wall].max(axis=1))
    np.testing.assert_allclose(out["wet_center"], ((out["center_v"] > 0.5) * area).sum(axis=(1, 2)) / area.sum())
    np.testing.assert_allclose(out["u_rms_upper"], sets.interval(q.rms(area, variable="u"))[1])
    np.testing.assert_allclose(out["v_minimum_lower"], out["lower_v"].min(axis=(1, 2)))
    assert found["verdicts"]["top_verdict"] == sets.check(upper=2.5, quantity="top").tolist()
    assert out["possibly_v"].any()
    assert not out["possibly_u"].any()


def test_a_function_of_the_user_is_refused_but_described(cli, refused, fields):
    model = zf.FieldConformalizer("band", {"energy": q.function(lambda field: float((field**2).sum()))})
    model.fit_conformalize(fields[0][:60], fields[1][:60]).save("m.zf")
    assert "energy" in cli("info m.zf").out
    assert "holds no code" in refused("predict m.zf p.npy -o b.nc")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--value-range 0", "needs LOW:HIGH"),
        ("--value-range 2:1", "low end below"),
        ("--value-range 0:", "outside --value-range"),
        ("--value-range 0: --value-range u=1:", "once for the whole field"),
        ("--method band --no-even-coverage", "--no-even-coverage is for"),
        ("--confidence 0.999", "at least 999"),
        ("-q fraction_above", "like fraction_above:0.5"),
        ("-q maximum:region=", "once and with a value"),
        ("--from m.zf --method band", "--method is for a new fit"),
        ("--from m.zf", "leave out --from"),
        ("--from m.zf -q mean", "--quantity is for a new fit"),
        ("--from m.zf --samples 100:110 --confidence 0.95", "at least 19 calibration samples, got 10"),
    ],
)
def test_refusals(refused, model, options, words):
    assert words in refused(f"calibrate t.npy p.npy -o n.zf {options}")

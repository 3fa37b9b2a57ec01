"""Labelled data and wrapped models, from the fit to the bounds."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import zonoform as zf
from zonoform.errors import InputError
from zonoform.fields import spool

FIT, NEW = slice(0, 120), slice(120, 140)


def weather(samples=140, seed=0):
    """Truths and predictions on a square grid, with errors that differ from cell to cell and by 10^6 in size."""
    rng = np.random.default_rng(seed)
    coords = {"time": pd.date_range("2020", periods=samples), "lat": [10.1, 20.2, 30.3], "lon": [0.0, 1.0, 2.0]}
    pressure = (("time", "lat", "lon"), 1e5 + rng.normal(size=(samples, 3, 3)), {"units": "Pa"})
    y_pred = xr.Dataset({"p": pressure, "q": (("time", "lat"), rng.random((samples, 3)), {"units": "kg/kg"})}, coords)
    y_true = y_pred.copy(deep=True)
    y_true["p"] += 100 * np.arange(1, 10).reshape(3, 3) * rng.normal(size=(samples, 3, 3))
    y_true["q"] += 1e-4 * rng.normal(size=(samples, 3))
    return y_true, y_pred


def calibrated(y_true, y_pred, method="band"):
    return zf.FieldConformalizer(method).fit_conformalize(y_true, y_pred)


def rearranged(data):
    return data.isel(lat=slice(None, None, -1), lon=[1, 2, 0]).transpose("lon", "time", "lat")


@pytest.mark.parametrize("method", ["band", "rotated-box"])
@pytest.mark.parametrize("chosen", ["p", ["p", "q"]])
def test_labelled_in_labelled_out_in_any_order_and_after_saving(method, chosen, tmp_path):
    y_true, y_pred = (data[chosen] for data in weather())
    sets = calibrated(y_true.isel(time=FIT), y_pred.isel(time=FIT), method).predict_set(y_pred.isel(time=NEW))
    xr.testing.assert_identical(xr.zeros_like(sets.lower), xr.zeros_like(y_pred.isel(time=NEW)))
    calibrated(y_true.isel(time=slice(119, None, -1)), rearranged(y_pred).isel(time=FIT), method).save(tmp_path / "m")
    model = zf.load(tmp_path / "m")
    other = model.predict_set(rearranged(y_pred).isel(time=NEW))
    for bound in ("center", "lower", "upper"):
        xr.testing.assert_allclose(getattr(other, bound), rearranged(getattr(sets, bound)), rtol=1e-9)
    inside = np.asarray(sets.contains(y_true.isel(time=NEW)))
    np.testing.assert_array_equal(other.contains(y_true.isel(time=slice(None, 119, -1))), inside)
    with pytest.raises(InputError, match="'lat' labels"):
        model.predict_set(y_pred.assign_coords(lat=y_pred.lat + 1))


def test_variables_in_different_units_share_one_guarantee():
    """Coverage is Beta(901, 100), and its estimate from 4,000 samples has a standard deviation of 0.0106.

    The limits lie 4 of these from 0.9, a false-alarm rate under 1e-4. A guarantee for each variable would give 0.81.
    """
    y_true, y_pred = weather(5200)
    fit, calibration, test = ({"time": part} for part in (slice(200), slice(200, 1200), slice(1200, None)))
    model = zf.FieldConformalizer("band").fit(y_true[fit], y_pred[fit])
    sets = model.conformalize(y_true[calibration], y_pred[calibration]).predict_set(y_pred[test])
    within = (sets.lower <= y_true[test]) & (y_true[test] <= sets.upper)
    assert 0.857 < (within.p.all(["lat", "lon"]) & within.q.all("lat")).mean() < 0.943
    width = sets.upper - sets.lower
    assert width.q.max() < 2e-3 < 200 < width.p.min()
    assert (sets.lower.p.units, sets.upper.q.units) == ("Pa", "kg/kg")
    lower, upper = sets.interval({"q": xr.DataArray([1, 0, 0], {"lat": [30.3, 20.2, 10.1]})})
    np.testing.assert_allclose([lower, upper], [sets.lower.q[:, 2], sets.upper.q[:, 2]], atol=1e-6)
    with pytest.raises(InputError, match="'hPa'"):
        model.predict_set(y_pred.assign(p=(y_pred.p / 100).assign_attrs(units="hPa")))


def test_labels_that_only_the_prediction_has_are_kept():
    y_true, y_pred = (data.p for data in weather())
    model = calibrated(y_true.values, y_pred)
    xr.testing.assert_allclose(model.predict_set(rearranged(y_pred)).upper, rearranged(model.predict_set(y_pred).upper))


def test_a_transposed_truth_with_a_bare_prediction_is_refused():
    y_true, y_pred = (data.p for data in weather())
    with pytest.raises(InputError, match="y_pred has no labels"):
        calibrated(y_true, y_pred).p_value(y_true.transpose("time", "lon", "lat"), y_pred.values)


def test_dask_backed_data_in_another_order():
    pytest.importorskip("dask.array")
    y_true, y_pred = weather()
    expected = calibrated(y_true, y_pred).predict_set(y_pred).upper
    lazy = rearranged(y_pred).chunk(time=50, lon=2)
    upper = calibrated(y_true.chunk(time=60), lazy).predict_set(lazy).upper.compute()
    xr.testing.assert_allclose(upper, rearranged(expected), rtol=1e-9)


def test_tables():
    y_true, y_pred = (data.p[:, 0].to_pandas().set_axis(list("abc"), axis=1) for data in weather())
    expected = calibrated(y_true.to_numpy(), y_pred.to_numpy()).predict_set(y_pred.to_numpy()).lower
    lower = calibrated(y_true[::-1], y_pred.iloc[:, ::-1]).predict_set(y_pred[["b", "c", "a"]]).lower
    pd.testing.assert_frame_equal(lower, pd.DataFrame(expected, y_pred.index, y_pred.columns)[["b", "c", "a"]])


def test_a_complex_field_is_its_two_channels():
    channels = [data.p.values[:, :2] for data in weather()]
    fields = [data[:, 0] + 1j * data[:, 1] for data in channels]
    expected = calibrated(*channels).predict_set(channels[1]).upper
    np.testing.assert_allclose(calibrated(*fields).predict_set(fields[1]).upper, expected[:, 0] + 1j * expected[:, 1])


def test_spooled_storage_gives_the_same_sets(monkeypatch):
    monkeypatch.setattr(spool, "BLOCK_BYTES", 1000)
    arrays = [data.p.values for data in weather()]
    stored = [zarr.create_array({}, data=array, chunks=(140, 1, 2)) for array in arrays]
    expected = calibrated(*arrays).predict_set(arrays[1]).upper
    np.testing.assert_allclose(calibrated(*stored).predict_set(stored[1]).upper, expected, rtol=1e-12)


def test_a_fourier_neural_operator():
    torch = pytest.importorskip("torch")
    models = pytest.importorskip("neuralop.models")
    from neuralop.data.datasets.tensor_dataset import TensorDataset

    torch.manual_seed(0)
    fno = models.FNO(n_modes=(4, 4), in_channels=1, out_channels=2, hidden_channels=4, n_layers=1)
    X = torch.randn(70, 1, 8, 6)
    y_pred = fno(X)
    y_true = y_pred.detach() + 0.1 * X * torch.randn(70, 2, 8, 6)
    surrogate = zf.ConformalSurrogate(fno, zf.FieldConformalizer("band"))
    surrogate.fit(X[:30].double().numpy(), y_true[:30])
    surrogate.conformalize(torch.utils.data.DataLoader(TensorDataset(X[30:60], y_true[30:60]), 7, shuffle=True))
    direct = zf.FieldConformalizer("band").fit(y_true[:30], y_pred[:30]).conformalize(y_true[30:60], y_pred[30:60])
    sets, expected = surrogate.predict_set(X[60:], 0.8), direct.predict_set(y_pred[60:], confidence_level=0.8)
    assert (sets.lower.shape, fno.training) == ((10, 2, 8, 6), True)
    np.testing.assert_allclose([sets.lower, sets.upper], [expected.lower, expected.upper], atol=1e-4)

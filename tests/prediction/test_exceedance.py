"""The regions of an exceedance are the bounds against the level, in the user's own kind of array."""

import numpy as np
import pytest
import xarray as xr

import zonoform as zf

RNG = np.random.default_rng(0)
PREDICTION = RNG.normal(size=(60, 2, 9))
TRUTH = PREDICTION + 0.2 * RNG.normal(size=PREDICTION.shape)


def labelled(values):
    variables = {name: (("run", "x"), values[:, k], {"units": "m"}) for k, name in enumerate("uv")}
    return xr.Dataset(variables, {"x": np.arange(9.0)})


def test_regions_are_labelled_and_take_levels_by_variable():
    model = zf.FieldConformalizer("band").fit_conformalize(labelled(TRUTH), labelled(PREDICTION))
    sets, level = model.predict_set(labelled(PREDICTION).isel(x=slice(None, None, -1))), labelled(TRUTH).u[0]
    region = sets.exceedance({"u": level})
    xr.testing.assert_equal(region.surely.u, sets.lower.u > level[::-1])
    xr.testing.assert_equal(region.possibly.u, sets.upper.u > level[::-1])
    xr.testing.assert_equal(sets[4].exceedance({"u": level}).surely, region.surely.isel(run=4))
    assert not region.possibly.v.any()
    assert not region.surely.u.attrs
    assert sets.lower.u.attrs == {"units": "m"}
    (bounds,), (run,) = sets.iter_bounds(), region.iter_regions()
    np.testing.assert_equal(region.from_bounds(bounds), run)
    with pytest.raises(zf.InputError, match="by variable"):
        sets.exceedance(0)


def test_a_missing_prediction_is_possible_and_a_masked_cell_is_not():
    truth, prediction = TRUTH.copy(), PREDICTION.copy()
    truth[:, 0, 0], prediction[0, 1, 1] = np.nan, np.nan
    model = zf.FieldConformalizer("band", missing="skip", block_mb=1e-3).fit_conformalize(truth, prediction)
    sets = model.predict_set(prediction)
    region = sets.exceedance(99)
    assert np.argwhere(region.possibly).tolist() == [[0, 1, 1]]
    assert (~sets.exceedance(-99).surely).sum() == len(truth) + 1
    assert "observed cells" in region.promise
    assert "masked" in region.promise
    runs = [region.from_bounds(bounds)["possibly"] for bounds in sets.iter_bounds()]
    assert len(runs) > 1
    np.testing.assert_array_equal(np.concatenate(runs), region.possibly, strict=True)
    assert sets[:0].exceedance(0).surely.shape == (0, 2, 9)


def test_with_a_cell_fraction_few_cells_are_on_the_wrong_side():
    sets = zf.FieldConformalizer(zf.Band(cell_fraction=0.5)).fit_conformalize(TRUTH, PREDICTION).predict_set(PREDICTION)
    level = sets.upper[0]
    region, above = sets.exceedance(level), level < TRUTH
    wrong = ((region.surely > above) | (above > region.possibly)).mean(axis=(1, 2))[sets.contains(TRUTH)]
    assert 0 < wrong.max() <= 0.5
    assert "except in at most 50% of all cells" in region.promise


def test_dask_arrays_give_lazy_regions():
    da = pytest.importorskip("dask.array")
    model = zf.FieldConformalizer("band").fit_conformalize(TRUTH, PREDICTION)
    found = model.predict_set(da.from_array(PREDICTION, (20, 2, 9))).exceedance(0.3).possibly
    assert isinstance(found, da.Array)
    np.testing.assert_array_equal(found.compute(), model.predict_set(PREDICTION).upper > 0.3, strict=True)

"""One grid under two conventions, and all that two inputs say about their samples."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from zonoform.errors import GuaranteeWarning, InputError
from zonoform.fields.layout import Layout
from zonoform.fields.nearest import nearest_cell
from zonoform.fields.rows import match_samples
from zonoform.fields.units import same_units

DAYS = pd.date_range("2020-01-01", periods=3)
AXES = {"time": DAYS, "lat": [-30.0, 30], "lon": np.float32([0.1, 90.1, 180.1, 359.9])}
GRID = xr.DataArray(np.arange(24.0).reshape(3, 2, 4), AXES)
WEST = GRID.assign_coords(lon=[0.1, 90.1, -179.9, -0.1]).sortby("lon")


def paired(truth, prediction, name="y_pred"):
    layout = Layout.of(truth, "y_true")
    return match_samples(layout.rows(truth, "y_true"), layout.rows(prediction, name))


@pytest.mark.parametrize(
    ("truth", "prediction"),
    [
        (GRID, WEST),
        (GRID, WEST.rename(lat="latitude", lon="Longitude").transpose("Longitude", "latitude", "time")),
        (GRID, GRID.rename(lon="X").assign_coords(X=("X", AXES["lon"], {"units": "degrees_east"}))),
        (GRID, WEST.expand_dims(height=[2.0])),
        (GRID.expand_dims(height=[2.0], axis=2), WEST.transpose("time", "lon", "lat")),
        (GRID, GRID.values[:, None, :, :, None]),
        (GRID.values[:, :, None], GRID),
        (GRID.expand_dims(plev=[500], axis=1), GRID.assign_coords(level=500)),
    ],
)
def test_one_grid_gives_the_same_cells_and_results_keep_the_inputs_form(truth, prediction):
    rows = paired(truth, prediction)
    flat = rows.read(slice(None))
    np.testing.assert_array_equal(flat, GRID.values.reshape(3, -1))
    same = xr.testing.assert_identical if isinstance(prediction, xr.DataArray) else np.testing.assert_array_equal
    same(rows.wrap(flat), prediction)


def test_an_axis_of_length_one_is_still_compared():
    with pytest.warns(GuaranteeWarning, match="850 where y_true has 500"):
        paired(GRID.assign_coords(level=500), GRID.expand_dims(level=[850], axis=1))


def test_scattered_points_are_paired_by_position_on_the_globe():
    points = GRID.stack(point=("lat", "lon")).reset_index("point")
    other = WEST.stack(point=("lon", "lat")).reset_index("point").rename(lat="latitude")
    np.testing.assert_array_equal(paired(points, other).read(slice(None)), points)


@pytest.mark.parametrize(
    ("prediction", "advised"),
    [
        (GRID.assign_coords(lat=[-31.0, 31]), True),
        (GRID.rename(lat="j"), True),
        (GRID.assign_coords(lat=[30.0, 90]), False),
        (GRID.rename(lat="j")[:, ::-1], False),
        (GRID.expand_dims(depth=2, axis=1), False),
        (GRID.assign_coords(time=DAYS + pd.Timedelta(days=1)), False),
    ],
)
def test_going_by_position_is_not_advised_against_the_labels(prediction, advised):
    with pytest.raises(InputError) as refusal:
        paired(GRID, prediction)
    assert ("--by-position" in refusal.value.shell_remedy) == advised


def counted(units):
    return GRID.assign_coords(time=("time", [0, 1, 2], {"units": units}))


@pytest.mark.parametrize(
    ("truth", "prediction", "message"),
    [
        (counted("months since 2000-01-01"), counted("months since 1990-01-01"), "1990"),
        (counted("hours"), counted("days"), "counts in 'days'"),
        (GRID.assign_coords(re=("time", [1, 2, 3])), GRID.assign_coords(re=("time", [1, 2, 4])), "'re'.* has 4"),
        (GRID, GRID.assign_coords(valid_time=("time", DAYS + pd.Timedelta(days=3))), "valid times"),
        (GRID, GRID.rename(time="init").assign_coords(lead=np.timedelta64(6, "h")), "init \\+ lead"),
    ],
)
def test_every_coordinate_along_the_samples_is_compared(truth, prediction, message):
    with pytest.warns(GuaranteeWarning, match=message):
        paired(truth, prediction)


@pytest.mark.filterwarnings("error")
def test_coordinates_that_rightly_differ_pass():
    tagged = GRID.assign_coords(re=("time", [1, 2, 3]), forecast_reference_time=("time", DAYS))
    earlier = tagged.assign_coords(forecast_reference_time=("time", DAYS - pd.Timedelta(days=1)))
    np.testing.assert_array_equal(paired(tagged, earlier[::-1]).labels, DAYS)
    ahead = GRID.assign_coords(valid_time=("time", DAYS + pd.Timedelta(days=3)))
    np.testing.assert_array_equal(paired(ahead, GRID, "X").labels, DAYS)


def test_samples_that_a_coordinate_shows_to_be_shuffled_are_refused():
    runs = GRID.drop_vars("time").assign_coords(case=("time", list("abc")))
    with pytest.raises(InputError, match="different orders"):
        paired(runs, runs[::-1])


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        ("MPa m^0.5", "MPa mm^0.5", False),
        ("MPa m^0.5", "MPa m^(1/2)", True),
        ("m**1.5", "m m^.5", True),
        ("m^-0.5", "m^0.5", False),
        ("m2.s-1", "m^2/s", True),
        ("days since 2000-1-1", "d since 2000-01-01T00:00:00Z", True),
        ("days since 2000-01-01", "days since 2000-01-10", False),
        ("days since 2000-01-01", "days since 2000-01-01 00:30", False),
        ("days since 2000-01-01", "days", False),
    ],
)
def test_fractional_powers_and_epochs(first, second, same):
    assert same_units(first, second) == same


def test_the_nearest_cell_is_found_on_a_curvilinear_grid():
    j, i = np.mgrid[:3, :4].astype(float)
    coords = {"TLAT": (("j", "i"), j + 0.3 * i), "TLONG": (("i", "j"), (358 + i + 0.3 * j).T % 360), "z": [5, 15]}
    layout = Layout.of(xr.DataArray(np.zeros((1, 2, 3, 4)), coords, ("s", "z", "j", "i")), "y_true")

    def nearest(**position):
        return nearest_cell(layout.segments[0], layout.coordinates, position, "The probe")

    assert nearest(z=14, TLAT=1.8, TLONG=1.2) == (1, 1, 3)
    assert nearest(z=5, lat=2.2, lon=-0.3) == (0, 2, 1)
    with pytest.raises(InputError, match=r"off the grid, whose nearest cell is at TLAT=2\.9"):
        nearest(z=5, TLAT=9, TLONG=2)
    with pytest.raises(InputError, match="do not name one cell"):
        nearest(z=5, TLAT=1)

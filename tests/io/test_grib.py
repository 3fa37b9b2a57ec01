import os
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from zonoform.errors import InputError
from zonoform.io.files import describe, read

pytest.importorskip("cfgrib")
eccodes = pytest.importorskip("eccodes")

GRID = {"Ni": 3, "Nj": 2, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
GRID |= {"latitudeOfFirstGridPointInDegrees": 1, "latitudeOfLastGridPointInDegrees": 0}
GRID |= {"longitudeOfFirstGridPointInDegrees": 0, "longitudeOfLastGridPointInDegrees": 2}
CELLS = np.arange(6.0).reshape(2, 3)


def write(path, messages, edition=2):
    """One message for each dict of keys. The n-th holds `CELLS + 10 n`."""
    with open(path, "wb") as file:
        for n, keys in enumerate(messages):
            message = eccodes.codes_grib_new_from_samples(f"regular_ll_pl_grib{edition}")
            for key, value in (GRID | {"dataDate": 20200101, "dataTime": 0, "bitsPerValue": 16} | keys).items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, CELLS.ravel() + 10 * n)
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


@pytest.mark.parametrize("edition", [1, 2])
def test_values_and_labels_with_no_index_file(tmp_path, edition):
    array = read(write(tmp_path / "download", [{"dataDate": 20200102}, {}], edition))
    assert (array.dims, array.units) == (("time", "latitude", "longitude"), "K")
    assert_array_equal(array.time, np.array(["2020-01-01", "2020-01-02"], "M8[ns]"))
    assert_array_equal(pickle.loads(pickle.dumps(array)), [CELLS + 10, CELLS])
    assert_array_equal(array[1:, 1, [2, 0]], [[5, 3]])
    assert os.listdir(tmp_path) == ["download"]


def test_each_array_keeps_its_own_levels(tmp_path):
    messages = [{"level": 500}, {"level": 850}, {"paramId": 131, "level": 200}, {"paramId": 131, "level": 300}]
    path = write(tmp_path / "a.grib", [*messages, {"typeOfLevel": "hybrid", "level": 1}])
    assert {info.name for info in describe(path) if info.role == "values"} == {"isobaricInhPa/t", "hybrid/t", "u"}
    assert_array_equal(read(f"{path}:isobaricInhPa/t").sel(isobaricInhPa=850), CELLS + 10)
    assert_array_equal(read(f"{path}:u").sel(isobaricInhPa=200), CELLS + 20)


def test_absent_repeated_and_cut_messages(tmp_path):
    notes = []
    path = write(tmp_path / "a.grib", [{"step": 0}, {"step": 6}, {"dataDate": 20200102}])
    assert np.isnan(read(path, notify=notes.append)).sum() == 6
    assert "no message for 1 of its 4" in notes[0]
    os.truncate(path, path.stat().st_size - 10)
    with pytest.raises(InputError, match="cut off"):
        read(path)
    with pytest.raises(InputError, match="different messages for the same time"):
        read(write(path, [{}, {}]))

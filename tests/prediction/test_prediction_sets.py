"""The questions that sets answer, against brute force."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import zonoform as zf
from tests.contract.cases import TEST, noise, prepared

DATA = noise(100)
MATRIX = np.random.default_rng(0).normal(size=(4, 6))


@cache
def band_sets():
    return zf.FieldConformalizer("band").fit_conformalize(DATA.truth, DATA.prediction).predict_set(DATA.prediction)


def corners(one):
    return np.array(list(product(*zip(one.lower.ravel(), one.upper.ravel(), strict=True))))


@pytest.mark.parametrize(
    "index", [3, -1, np.int8(2), slice(2, 9, 3), slice(None, None, -1), [4, 4, 0], np.r_[:30] > 20]
)
def test_indexing_picks_samples_as_numpy_does(index):
    model, data = prepared("declared-auto")
    test = data[TEST]
    sets = model.predict_set(**test.given, confidence_level=0.5)
    answers = [
        lambda s: s.lower,
        lambda s: s.center,
        lambda s: s.mean_width(),
        lambda s: s.quantity("mean")[0],
        lambda s: s.quantity("steps")[1],
    ]
    for answer in answers:
        np.testing.assert_allclose(answer(sets[index]), answer(sets)[index], atol=1e-6, strict=True)
    np.testing.assert_allclose(sets.map("steps")[index].lower, sets.map("steps").lower[index], atol=1e-6, strict=True)
    np.testing.assert_array_equal(
        sets[index].contains(test.truth[index]), sets.contains(test.truth)[index], strict=True
    )
    np.testing.assert_array_equal(sets[index].check(upper=1.5), sets.check(upper=1.5)[index], strict=True)


def test_selections_compose_iterate_and_may_be_empty():
    sets = band_sets()
    np.testing.assert_array_equal([one.upper for one in sets[10:20][::-3]], sets.upper[10:20][::-3])
    np.testing.assert_array_equal(np.concatenate([part["lower"] for part in sets.iter_bounds()]), sets.lower)
    none = sets[:0]
    assert (none.lower.shape, none.interval(MATRIX)[0].shape, none.check(0).shape) == ((0, 2, 3), (0, 4), (0,))
    for bad in (lambda: sets[100], lambda: sets[0][0], lambda: sets[0, 1], lambda: sets[None]):
        with pytest.raises(IndexError):
            bad()
    with pytest.raises(zf.InputError, match="1 samples, but y_true has 100"):
        sets[0].contains(DATA.truth)
    with pytest.raises(TypeError, match="call contains"):
        assert DATA.truth[0] in sets


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, sparse.coo_matrix, np.ndarray.tolist])
def test_intervals_of_a_band_are_the_extremes_over_its_corners(kind):
    sets = band_sets()[:3]
    values = np.array([corners(one) @ MATRIX.T for one in sets])
    np.testing.assert_allclose(sets.interval(kind(MATRIX)), [values.min(axis=1), values.max(axis=1)], atol=1e-8)
    np.testing.assert_allclose(sets.interval(MATRIX[0].reshape(2, 3))[1], values.max(axis=1)[:, 0], atol=1e-8)
    np.testing.assert_allclose(sets.map(kind(MATRIX)).center, values.mean(axis=1), atol=1e-8)


def test_maps_compose_without_losing_how_values_co_vary():
    sets, outer = band_sets()[:3], np.array([[1, -1, 0, 0], [0, 2, 0, 1]])
    twice, once = sets.map(MATRIX).map(outer), sets.map(outer @ MATRIX)
    np.testing.assert_allclose([twice.lower, twice.upper], [once.lower, once.upper], atol=1e-12)
    np.testing.assert_allclose(sets.map(MATRIX).map(outer[1]).upper, once.upper[:, 1], atol=1e-12, strict=True)
    np.testing.assert_allclose(sets.map(MATRIX)[0].zonotope().support(outer), once.upper[0], atol=1e-8)


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (np.ones(6), r"\(2, 3\)"),
        (np.ones((3, 2)), r"matrix \(m, 6\)"),
        (np.ones((0, 6)), "no rows"),
        (MATRIX * np.nan, "finite"),
        (sparse.csr_array(MATRIX * 1j), "real"),
        ([[1, 2], [3]], "different lengths"),
        ("mean", "No quantity 'mean' was declared"),
    ],
)
def test_bad_weights_are_refused(weights, words):
    with pytest.raises(zf.InputError, match=words):
        band_sets().interval(weights)


def test_verdicts_are_those_of_the_corners():
    sets, upper = band_sets(), np.array([[2.0, 2, np.inf], [3, 2, 2]])
    fields = np.array([corners(one) for one in sets])
    for found, values, least, most in [
        (sets.check(-1.5, upper), fields, -1.5, upper.ravel()),
        (sets.check(upper=[0, 0], quantity=MATRIX[:2]), fields @ MATRIX[:2].T, -np.inf, 0),
    ]:
        beyond = ((values < least).all(axis=1) | (values > most).all(axis=1)).any(axis=1)
        within = ((values >= least) & (values <= most)).all(axis=(1, 2))
        np.testing.assert_array_equal(found, np.select([within, beyond], ["within", "beyond"], "undecided"))
        assert len(set(found)) == 3


@pytest.mark.parametrize(
    ("limits", "words"),
    [((), "needs a limit"), ((2, 1), "Swap"), ((np.ones(3),), r"shape \(3,\)"), ((np.nan,), "NaN"), ((1j,), "real")],
)
def test_bad_limits_are_refused(limits, words):
    with pytest.raises(zf.InputError, match=words):
        band_sets().check(*limits)


def labelled(values):
    coords = {"lat": [0.0, 10.0], "lon": [1.0, 2.0, 3.0]}
    return xr.DataArray(values, coords, ("sample", "lat", "lon")[-values.ndim :], attrs={"units": "K"})


def test_labelled_limits_go_by_label_and_units():
    model = zf.FieldConformalizer("band").fit_conformalize(labelled(DATA.truth), labelled(DATA.prediction))
    sets, upper = model.predict_set(labelled(DATA.prediction)), np.array([[0.5, np.inf, 3], [4, 5, 2]])
    flipped = labelled(upper).T.isel(lon=[2, 0, 1])
    np.testing.assert_array_equal(sets.check(upper=flipped), band_sets().check(upper=upper))
    np.testing.assert_array_equal(sets.check(upper=flipped.min()), band_sets().check(upper=0.5))
    with pytest.raises(zf.InputError, match="'degC', but the field is in 'K'"):
        sets.check(upper=flipped.assign_attrs(units="degC"))


def test_positions_are_refused_where_the_predictions_are_in_another_order():
    def both(values):
        return xr.Dataset({"u": labelled(values), "v": labelled(2 * values)})

    model = zf.FieldConformalizer("band").fit_conformalize(both(DATA.truth), both(DATA.prediction))
    sets, plain = model.predict_set(both(DATA.prediction).isel(lat=[1, 0])), MATRIX[0].reshape(2, 3)
    for question in (sets.interval, sets.check, lambda values: sets.interval(zf.quantities.mean(values, variable="u"))):
        with pytest.raises(zf.InputError, match="another order"):
            question({"u": plain})
    np.testing.assert_allclose(sets.interval({"u": labelled(plain)}), band_sets().interval(plain))
    np.testing.assert_array_equal(sets.check(upper={"v": 4.0}), band_sets().check(upper=2.0))
    with pytest.raises(zf.InputError, match="by variable"):
        sets.check(upper=4.0)


def test_limits_of_a_table_go_by_column():
    truth, prediction = (pd.DataFrame(a.reshape(-1, 6), columns=list("abcdef")) for a in (DATA.truth, DATA.prediction))
    sets = zf.FieldConformalizer("band").fit_conformalize(truth, prediction).predict_set(prediction)
    upper = pd.Series([0.5, np.inf, 3, 4, 5, 2], list("abcdef"))
    np.testing.assert_array_equal(sets.check(upper=upper[::-1]), band_sets().check(upper=upper.values.reshape(2, 3)))


def test_the_set_of_one_sample_takes_a_dict_of_variables():
    truth, prediction = ({"a": array[:, 0, 0], "b": array[:, 1]} for array in (DATA.truth, DATA.prediction))
    one = zf.FieldConformalizer("band").fit_conformalize(truth, prediction).predict_set(prediction)[5]
    assert one.contains(one.center)
    assert not one.contains({**one.center, "a": 99.0})


def test_a_declared_quantity_tightens_the_intervals_that_follow_from_it():
    model, data = prepared("declared-auto")
    sets, cells = model.predict_set(**data[TEST].given), data.truth.shape[1]
    lower, upper = sets.quantity("mean")
    np.testing.assert_allclose(sets.interval(np.full(cells, -2.0)), [-2 * cells * upper, -2 * cells * lower], atol=1e-6)
    assert (upper - lower).mean() < 0.5 * sets.mean_width().mean()


def test_a_zonotope_that_is_too_large_is_refused_and_its_image_is_not():
    truth = np.random.default_rng(0).normal(size=(12, 20_000))
    sets = zf.FieldConformalizer("band").fit_conformalize(truth, 0 * truth).predict_set(truth[:2])
    with pytest.raises(zf.TooLargeError, match=r"3\.2 GB"):
        sets[0].zonotope()
    with pytest.raises(zf.InputError, match=r"sets\[0\]"):
        sets.zonotope()
    assert sets[0].map(zf.quantities.coarsen(10_000)).zonotope().dimension == 2

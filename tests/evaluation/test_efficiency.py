"""Areas and volumes against the geometry package, and methods side by side."""

from itertools import combinations

import numpy as np
import pytest

import zonoform as zf
from tests.contract.cases import TEST, noise, prepared
from zonoform.shapes.registry import METHODS

DATA = noise(120, (3,))
PAIRS = [list(pair) for pair in combinations(range(3), 2)]


def one_set(method):
    model = zf.FieldConformalizer(method).fit_conformalize(DATA.truth, DATA.prediction, DATA.X)
    return model.predict_set(DATA.prediction, DATA.X)[0]


@pytest.mark.parametrize("method", ["band", "copula", "rotated-box", "zonotope"])
def test_measures_of_zonotopes_are_exact(method):
    one = one_set(method)
    zonotope, found = one.zonotope(), zf.efficiency(one)
    areas = [zonotope.project(pair).area() for pair in PAIRS]
    expected = [np.mean(one.upper - one.lower), zonotope.log_volume(), np.mean(areas), np.mean(areas[::2])]
    assert list(vars(found).values()) == pytest.approx(expected, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("method", ["ellipsoid", "local-ellipsoid"])
def test_measures_of_ellipsoids_are_exact(method):
    one = one_set(method)
    ellipsoid, found = zf.Ellipsoid(one.center, one.zonotope().generators[:, :3]), zf.efficiency(one)
    assert found.log_volume == pytest.approx(ellipsoid.log_volume())
    assert found.random_area == pytest.approx(np.mean([np.exp(ellipsoid.project(p).log_volume()) for p in PAIRS]))


def test_areas_with_a_remainder_are_those_of_the_enclosing_zonotope():
    one = one_set(zf.RotatedBox(modes=2))
    found = zf.efficiency(one)
    assert found.random_area == pytest.approx(np.mean([one.zonotope().project(p).area() for p in PAIRS]))
    assert found.log_volume is None


def test_neighbours_skip_masked_cells_and_measures_are_means_over_samples():
    model, data = prepared("skip-auto")
    sets = model.predict_set(**data[TEST].given)
    widths, found = sets.upper - sets.lower, zf.efficiency(sets)
    assert found.neighbor_area == pytest.approx(np.nanmean(widths[:, 1:] * widths[:, :-1]), rel=1e-4)
    assert found.log_volume == pytest.approx(np.nansum(np.log(widths)) / 30, rel=1e-4)


@pytest.mark.parametrize("shape", [(), (1,)])
def test_one_cell_has_no_pairs(shape):
    data = noise(30, shape)
    model = zf.FieldConformalizer("band").fit_conformalize(data.truth, data.prediction)
    found = zf.efficiency(model.predict_set(data.truth))
    assert (found.random_area, found.neighbor_area) == (None, None)
    assert found.log_volume == pytest.approx(np.log(found.mean_width))


def test_compare_runs_every_method_that_applies():
    table = zf.compare(DATA.truth, DATA.prediction, splits=1)
    assert list(table.index) == [name for name in METHODS if name != "local-ellipsoid"]
    assert np.isfinite(table.drop(columns="cell_fraction")).all(axis=None)
    assert "local-ellipsoid" in zf.compare(DATA.truth, DATA.prediction, DATA.X, splits=1).index


def test_compare_gives_what_the_same_splits_give_by_hand():
    methods = {"whole": "band", "most": zf.Band(cell_fraction=0.6)}
    table = zf.compare(DATA.truth, DATA.prediction, methods=methods, confidence_level=0.8, splits=2, random_state=7)
    for label, method in methods.items():
        rows = []
        for split in range(2):
            fit, held, test = (DATA[r] for r in np.split(np.random.default_rng([7, split]).permutation(120), [60, 90]))
            model = (
                zf.FieldConformalizer(method).fit(fit.truth, fit.prediction).conformalize(held.truth, held.prediction)
            )
            sets = model.predict_set(test.prediction, confidence_level=0.8)
            rows.append([sets.contains(test.truth).mean(), sets.mean_width().mean()])
        np.testing.assert_allclose(table.loc[label, ["coverage", "mean_width"]], np.mean(rows, axis=0))
    np.testing.assert_array_equal(table["cell_fraction"], [np.nan, 0.6])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"confidence_level": 0.99}, "at least 396 samples"),
        ({"methods": []}, "empty"),
        ({"methods": ["local-ellipsoid"]}, "Pass X"),
        ({"splits": 0}, "splits"),
    ],
)
def test_compare_refuses_what_it_cannot_do(options, words):
    with pytest.raises(zf.InputError, match=words):
        zf.compare(DATA.truth, DATA.prediction, **options)

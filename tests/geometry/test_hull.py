"""The hull fit encloses, is small, and does not depend on units."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.spatial import QhullError

from zonoform.errors import InputError, TooLargeError
from zonoform.geometry import Zonotope
from zonoform.geometry.fitting import least_total_length
from zonoform.geometry.hull import enclosing_zonotope

RNG = np.random.default_rng(0)
TURN = np.linspace(0, 2 * np.pi, 600, endpoint=False)
CLOUDS = {
    "one point": np.array([[1.0, -2.0]]),
    "one point repeated": np.full((7, 3), 0.1),
    "one dimension": RNG.normal(size=(30, 1)),
    "collinear": RNG.normal(size=(30, 1)) * [1, -2, 3] + 5,
    "constant column": np.column_stack([RNG.normal(size=(30, 2)), np.full(30, 0.1)]),
    "flat": RNG.normal(size=(40, 2)) @ RNG.normal(size=(2, 5)) + 1e3,
    "fewer points than dimensions": RNG.normal(size=(4, 50)),
    "repeated": np.repeat(RNG.normal(size=(6, 2)), 20, axis=0),
    "correlated": RNG.normal(size=(100, 1)) + 1e-3 * RNG.normal(size=(100, 4)),
    "mixed units": RNG.normal(size=(60, 3)) * [1e-9, 1, 1e9],
    "heavy tails": RNG.standard_cauchy(size=(200, 3)),
    "lattice": np.array(list(product(range(3), repeat=3)), dtype=float),
    "circle": np.column_stack([np.cos(TURN), np.sin(TURN)]),
    "too many dimensions for Qhull": RNG.normal(size=(14, 9)),
    "too many dimensions to search": RNG.normal(size=(60, 25)),
}


@cache
def fitted(name):
    return enclosing_zonotope(CLOUDS[name])


def principal_volume(points):
    axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2]
    return np.ptp(points @ axes.T, axis=0).prod()


@pytest.mark.parametrize("name", CLOUDS)
def test_every_point_is_enclosed_with_no_room_to_spare(name):
    zonotope, points = fitted(name), CLOUDS[name]
    assert zonotope.contains(points).all()
    assert len(zonotope.facets()[0]) <= 1000
    if np.ptp(points, axis=0).any():
        assert not Zonotope(zonotope.center, zonotope.generators * (1 - 1e-6)).contains(points).all()


@pytest.mark.parametrize("name", CLOUDS)
@pytest.mark.parametrize("unit", [1e-9, 0.37e9])
def test_a_change_of_units_scales_the_result(name, unit):
    zonotope, scaled = fitted(name), enclosing_zonotope(CLOUDS[name] * unit)
    assert scaled.generators.shape == zonotope.generators.shape
    allowed = 1e-9 * zonotope.bounding_box().radius
    assert (np.abs(scaled.generators / unit - zonotope.generators) <= allowed[:, None]).all()
    assert (np.abs(scaled.center / unit - zonotope.center) <= allowed + 1e-15 * np.abs(zonotope.center)).all()


@pytest.mark.parametrize(
    ("name", "rank"), [("one point repeated", 0), ("collinear", 1), ("flat", 2), ("fewer points than dimensions", 3)]
)
def test_flat_data_give_a_flat_zonotope(name, rank):
    assert np.count_nonzero(np.linalg.svd(fitted(name).generators, compute_uv=False) > 1e-14) == rank


@pytest.mark.parametrize("distance", [1e6, 1e12, 1e15])
@pytest.mark.parametrize("name", ["flat", "repeated"])
def test_points_far_from_the_origin(name, distance):
    points = CLOUDS[name] + distance * np.eye(CLOUDS[name].shape[1])[0]
    assert enclosing_zonotope(points).contains(points).all()


def test_one_point_just_off_a_line_is_not_lost_as_noise():
    points = np.linspace(0, 1, 10_000)[:, None] * [1, 1] + 1e9
    points[5_000, 0] += 1e-5
    assert enclosing_zonotope(points).contains(points).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_half_moon_needs_less_than_the_rotated_box(seed):
    rng = np.random.default_rng(seed)
    angles = rng.uniform(0, np.pi, 200)
    moon = np.column_stack([np.cos(angles), np.sin(angles)]) + rng.normal(scale=0.1, size=(200, 2))
    assert enclosing_zonotope(moon).area() < 0.99 * principal_volume(moon)


@pytest.mark.parametrize("name", ["correlated", "heavy tails", "circle", "too many dimensions for Qhull"])
def test_the_volume_is_well_below_the_rotated_box(name):
    assert fitted(name).volume() < 0.8 * principal_volume(CLOUDS[name])


def test_known_least_volumes():
    interval = enclosing_zonotope([[3], [-1], [0]]).bounding_box()
    assert (interval.lower[0], interval.upper[0]) == pytest.approx((-1, 3))
    assert fitted("lattice").volume() == pytest.approx(8, rel=1e-5)
    octagon = Zonotope([5, 5], [[3, 1, -2, 0], [-1, 1, 2, 1]])
    points = np.vstack([octagon.vertices(), octagon.sample(30, 0)])
    assert enclosing_zonotope(points).area() == pytest.approx(octagon.area(), rel=1e-5)


def test_the_program_of_the_appendix_finds_the_lengths_of_a_hexagon():
    directions = np.array([[1, 0, 0.6], [0, 1, 0.8]])
    lengths, _ = least_total_length(Zonotope([1, 1], directions * [1, 2, 3]).vertices(), directions)
    np.testing.assert_allclose(lengths, [1, 2, 3])


def test_more_directions_fit_a_circle_better():
    fits = [enclosing_zonotope(CLOUDS["circle"][::5], max_directions=most) for most in (2, 4, 16)]
    assert [fit.generators.shape[1] for fit in fits] == [2, 4, 16]
    assert fits[0].area() > fits[1].area() > fits[2].area() > np.pi


def test_a_failure_of_qhull_still_encloses(monkeypatch):
    def refuse(points):
        raise QhullError("precision error")

    monkeypatch.setattr("scipy.spatial.ConvexHull", refuse)
    assert enclosing_zonotope(CLOUDS["repeated"]).contains(CLOUDS["repeated"]).all()


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="reshape"):
        enclosing_zonotope([1, 2, 3])
    with pytest.raises(InputError, match="empty"):
        enclosing_zonotope(np.empty((0, 2)))
    with pytest.raises(InputError, match="finite"):
        enclosing_zonotope([[0, 1], [np.inf, 2]])
    with pytest.raises(InputError, match="at least 4"):
        enclosing_zonotope(CLOUDS["correlated"], max_directions=3)
    with pytest.raises(TooLargeError, match="Use at most"):
        enclosing_zonotope(CLOUDS["correlated"], max_directions=500)

"""What every set type promises, checked on each of them."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from zonoform.errors import InputError, TooLargeError
from zonoform.geometry import Box, Ellipsoid, Zonotope

RNG = np.random.default_rng(0)
SETS = {
    "box": Box([1, -2, 3], [1, 0.5, 2]),
    "flat box": Box([1, -2, 3], [1, 0, 2]),
    "ellipsoid": Ellipsoid([1, -2, 3], RNG.normal(size=(3, 5))),
    "flat ellipsoid": Ellipsoid([1, -2, 3], RNG.normal(size=(3, 2))),
    "zonotope": Zonotope([1, -2, 3], RNG.normal(size=(3, 6))),
    "flat zonotope": Zonotope([1, -2, 3], RNG.normal(size=(3, 2)) @ RNG.normal(size=(2, 5))),
    "thin zonotope": Zonotope([1, -2, 3], RNG.normal(size=(1, 6)) + 1e-4 * RNG.normal(size=(3, 6))),
    "zonotope without facets": Zonotope([1, -2, 3], RNG.normal(size=(3, 500)) / 100),
}
DIRECTIONS = RNG.normal(size=(12, 3))


@pytest.fixture(params=SETS)
def region(request):
    return SETS[request.param]


def extreme_offsets(region):
    """The members that reach furthest in each of DIRECTIONS, less the centre."""
    if isinstance(region, Box):
        return np.sign(DIRECTIONS) * region.radius
    if isinstance(region, Zonotope):
        return np.sign(DIRECTIONS @ region.generators) @ region.generators.T
    pulled = DIRECTIONS @ region.factor
    return pulled / np.linalg.norm(pulled, axis=1, keepdims=True) @ region.factor.T


def rebuilt(region, center, units):
    if isinstance(region, Box):
        return Box(center, region.radius * units)
    matrix = region.generators if isinstance(region, Zonotope) else region.factor
    return type(region)(center, matrix * np.reshape(units, (-1, 1)))


def test_support_is_reached_by_a_member_and_passed_by_none(region):
    extremes = region.center + extreme_offsets(region)
    np.testing.assert_allclose(region.support(DIRECTIONS), (DIRECTIONS * extremes).sum(axis=1))
    assert (region.sample(200, 0) @ DIRECTIONS.T <= region.support(DIRECTIONS)).all()


@pytest.mark.parametrize("units", [1e-9, 1.0, 1e9, [1e-9, 1, 1e9], [1e160, 1e-170, 1]], ids=str)
@pytest.mark.parametrize(("distance", "step"), [(1, 1e-7), (1e7, 1e-2)])
def test_the_boundary_is_sharp_in_any_units_and_far_from_the_origin(region, units, distance, step):
    moved = rebuilt(region, region.center * units * distance, units)
    offsets = extreme_offsets(region) * units
    assert moved.contains(moved.center + offsets).all()
    assert not moved.contains(moved.center + offsets * (1 + step)).any()


def test_an_axis_below_the_rounding_of_its_centre_does_not_blur_the_others():
    hexagon = Zonotope([1e9, 0, 0], [[1e-9, 0, 0, 0], [0, 1, 0, 1], [0, 0, 1, 1]])
    assert hexagon.contains([[1e9, 2, 2], [1e9, 1.01, -1.01]]).tolist() == [True, False]


def test_one_vector_gives_one_answer_and_a_batch_gives_a_row(region):
    assert np.shape(region.support(DIRECTIONS[0])) == np.shape(region.contains(region.center)) == ()
    assert region.support(DIRECTIONS[:1]).shape == region.contains(DIRECTIONS[:1]).shape == (1,)
    assert region.support(DIRECTIONS[:0]).shape == region.contains(DIRECTIONS[:0]).shape == (0,)


def test_samples_are_seeded_members(region):
    points = region.sample(50, random_state=1)
    assert region.contains(points).all()
    np.testing.assert_array_equal(points, region.sample(50, np.random.default_rng(1)))
    assert len(np.unique(points, axis=0)) == 50
    assert region.sample(0).shape == (0, 3)


def test_the_bounding_box_touches_the_set(region):
    box = region.bounding_box()
    np.testing.assert_allclose(box.upper, region.support(np.eye(3)))
    np.testing.assert_allclose(box.lower, -region.support(-np.eye(3)))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.coo_matrix])
@pytest.mark.parametrize("outputs", [1, 5])
def test_linear_maps_are_exact(region, form, outputs):
    rng = np.random.default_rng(1)
    matrix, directions = rng.normal(size=(outputs, 3)), rng.normal(size=(9, outputs))
    image = region.linear_map(form(matrix))
    np.testing.assert_allclose(image.support(directions), region.support(directions @ matrix))
    assert image.contains(region.sample(20, 0) @ matrix.T).all()


def test_projection_keeps_the_type_and_the_order_of_axes(region):
    shadow = region.project([-1, 0])
    assert type(shadow) is type(region)
    np.testing.assert_allclose(shadow.support(DIRECTIONS[:, :2]), region.support(DIRECTIONS[:, :2] @ np.eye(3)[[2, 0]]))


@pytest.mark.parametrize("name", ["box", "ellipsoid", "zonotope"])
def test_volume_matches_the_share_of_a_larger_box(name):
    """Five standard errors: a false alarm has probability 6e-7."""
    around = Box(SETS[name].center, 1.1 * SETS[name].bounding_box().radius)
    share = SETS[name].volume() / around.volume()
    hits = SETS[name].contains(around.sample(100_000, 0)).mean()
    assert abs(hits - share) < 5 * np.sqrt(share * (1 - share) / 100_000)


@pytest.mark.parametrize("name", ["flat box", "flat ellipsoid", "flat zonotope"])
def test_flat_sets_have_no_volume_and_no_thickness(name):
    flat = SETS[name]
    assert (flat.volume(), flat.log_volume()) == (0, -np.inf)
    across = np.linalg.svd(extreme_offsets(flat))[2][-1]
    assert not flat.contains(flat.center + 1e-7 * across)


@pytest.mark.parametrize(
    "point", [Box([0, 5], 0), Ellipsoid([0, 5], []), Zonotope([0, 5], []), Zonotope([0, 5], [[0], [0]])]
)
def test_a_single_point(point):
    assert point.contains([[0, 5], [1e-30, 5], [0, 5 + 1e-12]]).tolist() == [True, False, False]
    assert (point.support([1, 2]), point.volume()) == (10, 0)
    assert point.sample(2).tolist() == [[0, 5], [0, 5]]


def test_log_volume_survives_where_volume_underflows():
    box = Box(np.zeros(100), 5e-10)
    assert box.log_volume() == pytest.approx(100 * np.log(1e-9))
    assert box.to_zonotope().log_volume() == pytest.approx(box.log_volume())


def test_sets_are_immutable_also_after_a_copy(region):
    for same in (region, copy.deepcopy(region), pickle.loads(pickle.dumps(region))):
        np.testing.assert_array_equal(same.support(DIRECTIONS), region.support(DIRECTIONS))
        with pytest.raises(AttributeError):
            same.center = np.zeros(3)
        with pytest.raises(ValueError, match="read-only"):
            same.center[0] = 0
    assert len(repr(region)) < 50


def test_a_set_does_not_share_its_arguments():
    generators = np.eye(2)
    square = Zonotope([0, 0], generators)
    generators *= 2
    assert square.area() == 4


def test_ellipsoid_samples_are_uniform():
    """A quarter of a disc lies within half its radius. Five standard errors: false alarms at 6e-7."""
    flat = SETS["flat ellipsoid"]
    inner = Ellipsoid(flat.center, flat.factor / 2)
    assert abs(inner.contains(flat.sample(30_000, 0)).mean() - 0.25) < 5 * 0.0025


@pytest.mark.parametrize("correlation", [0.5, 0.9999999, 1.0])
def test_an_ellipsoid_from_a_covariance(correlation):
    deviation = np.array([1e-9, 1e9, 0])
    covariance = np.array([[1, correlation, 0], [correlation, 1, 0], [0, 0, 1]]) * np.outer(deviation, deviation)
    ellipsoid = Ellipsoid.from_covariance([0, 0, 0], covariance, radius=2)
    np.testing.assert_allclose(ellipsoid.factor @ ellipsoid.factor.T, 4 * covariance)
    across = 2 * np.sqrt((1 - correlation) / 2) * deviation * [1, -1, 0]
    assert ellipsoid.contains([0.999 * across, 1.001 * across + [1e-17, 0, 0]]).tolist() == [True, False]


BOX = SETS["box"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Zonotope([0, 0], np.ones((5, 2))), "transpose"),
        (lambda: Zonotope([0, 0], [1, 1]), r"shape \(2, columns\)"),
        (lambda: Zonotope([[0, 0]], np.eye(2)), "one vector"),
        (lambda: Zonotope([0, np.nan], np.eye(2)), "finite"),
        (lambda: Zonotope([0, 1j], np.eye(2)), "real numbers"),
        (lambda: Zonotope([0, 0], [[1, 2], [3]]), "rectangular"),
        (lambda: Box([0, 0], [1, -1]), "at least 0"),
        (lambda: Box([0, 0], [1]), r"shape \(2,\)"),
        (lambda: Ellipsoid.from_covariance([0, 0], [[1, 2], [2, 1]]), "semi-definite"),
        (lambda: Ellipsoid.from_covariance([0, 0], [[1, 0], [0, -1e-20]]), "semi-definite"),
        (lambda: Ellipsoid.from_covariance([0, 0], [[1, 0], [1, 1]]), "symmetric"),
        (lambda: BOX.contains([0]), r"shape \(3,\)"),
        (lambda: BOX.contains([0, 0, np.nan]), "finite"),
        (lambda: BOX.contains(np.ma.array([0, 0, 0], mask=[0, 1, 0])), "masked"),
        (lambda: BOX.project([3]), "between -3 and 2"),
        (lambda: BOX.project([2, -1]), "distinct"),
        (lambda: BOX.project([True, False, True]), "whole numbers"),
        (lambda: BOX.linear_map(np.ones(3)), r"\(outputs, 3\)"),
        (lambda: BOX.sample(2.5), "whole number"),
        (lambda: BOX.sample(2, "seed"), "random_state"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_huge_box_refuses_dense_generators():
    with pytest.raises(TooLargeError, match="GiB"):
        Box(np.zeros(100_000), 1).to_zonotope()


def test_importing_the_geometry_loads_no_solver():
    code = "import sys, zonoform.geometry.hull; sys.exit(bool({'scipy.optimize', 'scipy.spatial'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

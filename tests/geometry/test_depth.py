"""Depths against their definitions, and cores that would lie on the boundary."""

import numpy as np
import pytest

from zonoform.errors import InputError
from zonoform.geometry import Box, NestedZonotopes, Zonotope
from zonoform.geometry.depth import deepest_point, strictly_inside
from zonoform.geometry.hull import enclosing_zonotope

DEPTHS = ["euclidean", "mahalanobis", "tukey"]


def skewed(seed):
    return np.random.default_rng(seed).exponential(size=(80, 3)) @ [[10, 9, 0], [0, 1, 0], [0, 0.1, 0.1]]


@pytest.mark.parametrize("seed", range(4))
def test_distances_follow_their_definitions(seed):
    points = skewed(seed)
    offsets = points - points.mean(axis=0)
    for depth, metric in [("euclidean", np.eye(3)), ("mahalanobis", np.linalg.inv(np.cov(points.T)))]:
        nearest = np.einsum("ni,ij,nj->n", offsets, metric, offsets).argmin()
        np.testing.assert_array_equal(deepest_point(points, depth), points[nearest])


@pytest.mark.parametrize("seed", range(6))
def test_tukey_depth_follows_its_definition_also_with_ties(seed):
    rng = np.random.default_rng(seed)
    points, normals = skewed(seed).round(), rng.integers(-3, 4, size=(5, 3))
    normals = np.vstack([normals, -normals])
    depths = ((points[None] - points[:, None]) @ normals.T >= 0).sum(axis=1).min(axis=1)
    for given in (normals, normals[:5]):
        chosen = (points == deepest_point(points, "tukey", given)).all(axis=1).argmax()
        assert depths[chosen] == depths.max()


def test_tukey_depth_is_the_median_on_a_line_even_for_many_points():
    points = np.random.default_rng(0).lognormal(size=(200_001, 1))
    assert deepest_point(points, "tukey") == np.median(points)


@pytest.mark.parametrize("depth", DEPTHS)
@pytest.mark.parametrize("unit", [1e-9, 0.3, 1e9])
def test_units_do_not_change_the_choice_even_among_ties(depth, unit):
    for points in (skewed(0), skewed(0)[:4], np.array([[0.1, 0.1], [0.1, 0.7], [0.7, 0.1], [0.7, 0.7]])):
        np.testing.assert_array_equal(deepest_point(points * unit, depth), deepest_point(points, depth) * unit)


def test_mahalanobis_depth_ignores_redundant_columns_and_the_units_of_each():
    points = skewed(1)
    wide = np.column_stack([points * [1e-9, 1, 1e9], points.sum(axis=1) + 1e7, np.full(80, 0.1)])
    np.testing.assert_array_equal(deepest_point(wide)[:3], deepest_point(points) * [1e-9, 1, 1e9])


@pytest.mark.parametrize("depth", DEPTHS)
def test_identical_points(depth):
    assert deepest_point(np.full((3, 2), 0.1), depth).tolist() == [0.1, 0.1]


@pytest.mark.parametrize("depth", DEPTHS)
def test_a_deepest_point_on_the_boundary_becomes_a_usable_core(depth):
    triangle = np.array([[0, 0], [1, 0], [0, 1]])
    zonotope = enclosing_zonotope(triangle)
    deepest = deepest_point(triangle, depth, zonotope.facets()[0])
    assert NestedZonotopes(zonotope).score(deepest) == pytest.approx(1, abs=1e-5)
    family = NestedZonotopes(zonotope, strictly_inside(deepest, zonotope))
    assert family.score(triangle).max() == pytest.approx(1)
    assert family.score(deepest + 0.01 * (deepest - zonotope.center)) < 1.3


@pytest.mark.parametrize("base", [Box([1, 0], [2, 0]), Zonotope([1, 0], [[2], [0]])])
def test_only_points_near_the_boundary_or_outside_are_moved(base):
    assert strictly_inside([2.5, 0], base).tolist() == [2.5, 0]
    assert strictly_inside([2.99, 0], base) == pytest.approx([2.9, 0])
    assert strictly_inside([-50, 0], base, margin=0.5) == pytest.approx([0, 0])
    assert strictly_inside([2, 1], base).tolist() == [1, 0]


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="'tukey'"):
        deepest_point(skewed(0), "median")
    with pytest.raises(InputError, match=r"\(n, 3\)"):
        deepest_point(skewed(0), "tukey", np.eye(2))
    with pytest.raises(InputError, match="nonzero"):
        deepest_point(skewed(0), "tukey", np.zeros((1, 3)))
    with pytest.raises(InputError, match="margin"):
        strictly_inside([0], Box([0], 1), margin=0)

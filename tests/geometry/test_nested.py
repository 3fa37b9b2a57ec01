"""Nested families against Proposition 1 and against the linear program that defines the score."""

import pickle
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import linprog

from zonoform.errors import InputError
from zonoform.geometry import Box, NestedBoxes, NestedZonotopes, Zonotope, facets

HEXAGON = Zonotope([1, 2], [[3, 1, -2], [-1, 1, 2]])
FAMILIES = [NestedZonotopes(HEXAGON, [3, 3]), NestedBoxes(Box([1, 2], [3, 2]), [3, 3])]
POINTS = np.random.default_rng(0).normal(2, 4, size=(200, 2))
PROPERTY = settings(max_examples=80, deadline=None, derandomize=True, database=None)


def reference_score(center, generators, core, point):
    """The least t with point - core = t (center - core) + generators @ eta and |eta| <= t, as it is written."""
    count = generators.shape[1]
    result = linprog(
        np.eye(count + 1)[0],
        A_ub=np.column_stack([-np.ones(2 * count), np.vstack([np.eye(count), -np.eye(count)])]),
        b_ub=np.zeros(2 * count),
        A_eq=np.column_stack([center - core, generators]),
        b_eq=point - core,
        bounds=[(0, None)] + [(None, None)] * count,
    )
    assert result.status in (0, 2)
    return result.fun if result.status == 0 else np.inf


@st.composite
def cases(draw):
    """Small whole numbers make zero, parallel and coplanar generators and flat sets common."""
    dimension, count = draw(st.integers(1, 5)), draw(st.integers(1, 8))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    whole = arrays(float, (dimension, count), elements=st.integers(-2, 2))
    generators = draw(whole | st.just(rng.normal(size=(dimension, count))))
    center = rng.normal(size=dimension)
    core = center + generators @ rng.uniform(-0.9, 0.9, count)
    points = center + np.vstack([rng.normal(size=(2, count)) @ generators.T, rng.normal(size=dimension)])
    return center, generators, core, points, 10.0 ** draw(arrays(int, dimension, elements=st.integers(-9, 9)))


@PROPERTY
@given(cases())
def test_zonotope_scores_agree_with_an_independent_program_in_any_units(case):
    center, generators, core, points, units = case
    expected = [reference_score(center, generators, core, point) for point in points]
    for most_facets in (facets.MAX_FACET_PAIRS, 0):
        with mock.patch.object(facets, "MAX_FACET_PAIRS", most_facets):
            family = NestedZonotopes(Zonotope(center * units, generators * units[:, None]), core * units)
            np.testing.assert_allclose(family.score(points * units), expected, rtol=1e-7)


@PROPERTY
@given(cases())
def test_box_scores_agree_with_an_independent_program_in_any_units(case):
    center, generators, core, points, units = case
    radius = np.abs(generators).sum(axis=1)
    expected = [reference_score(center, np.diag(radius), core, point) for point in points]
    family = NestedBoxes(Box(center * units, radius * units), core * units)
    np.testing.assert_allclose(family.score(points * units), expected, rtol=1e-7)


def test_scores_in_many_dimensions():
    rng = np.random.default_rng(0)
    generators, points = rng.normal(size=(25, 70)), 5 * rng.normal(size=(4, 25))
    core = generators @ rng.uniform(-0.5, 0.5, 70)
    expected = [reference_score(np.zeros(25), generators, core, point) for point in points]
    scores = NestedZonotopes(Zonotope(np.zeros(25), generators), core).score([*points, core])
    np.testing.assert_allclose(scores, [*expected, 0], rtol=1e-7)


def test_sets_follow_the_formulas_of_the_proposition_and_its_corollary():
    zonotope, box = (family.at(0.25) for family in FAMILIES)
    assert zonotope.center.tolist() == box.center.tolist() == [1.5, 2.25]
    np.testing.assert_array_equal(zonotope.generators, 0.75 * HEXAGON.generators)
    assert box.radius.tolist() == [2.25, 1.5]


@pytest.mark.parametrize("family", FAMILIES, ids=["zonotopes", "boxes"])
class TestEveryFamily:
    def test_sets_are_nested_and_shrink_to_the_core(self, family):
        supports = np.array([family.at(level).support(POINTS) for level in np.linspace(-1, 1, 9)])
        assert (np.diff(supports, axis=0) < 0).all()
        np.testing.assert_allclose(supports[-1], POINTS @ family.core)

    def test_the_score_is_the_least_factor_that_holds_the_point(self, family):
        for point, score in zip(POINTS[:30], family.score(POINTS), strict=False):
            assert family.scaled(score).contains(point)
            assert not family.scaled(score * (1 - 1e-7)).contains(point)

    def test_grid_membership_is_the_search_of_the_paper(self, family):
        inside = POINTS[family.at(0).contains(POINTS)]
        searched = np.max([level * family.at(level).contains(inside) for level in np.linspace(0, 1, 10)], axis=0)
        np.testing.assert_allclose(family.membership(inside, grid=10), searched, atol=1e-15)

    @pytest.mark.parametrize("grid", [2, 10, 1000, 10**6])
    def test_grid_membership_is_conservative_and_converges(self, family, grid):
        exact = family.membership(POINTS)
        np.testing.assert_array_equal(exact, 1 - family.score(POINTS))
        shortfall = exact - family.membership(POINTS, grid=grid)
        assert shortfall.min() >= 0
        assert 0.9 < shortfall.max() * (grid - 1) <= 1

    def test_a_pickled_family_scores_alike(self, family):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(family)).score(POINTS), family.score(POINTS))

    def test_shapes_of_results(self, family):
        assert family.score(family.core) == 0
        assert np.shape(family.membership(family.core, grid=5)) == ()
        assert family.score(POINTS[:0]).shape == (0,)


def test_a_family_of_one_point():
    for family in (NestedZonotopes(Zonotope([1, 2], []), [1, 2]), NestedBoxes(Box([1, 2], 0), [1, 2])):
        assert family.score([[1, 2], [1, 2.001]]).tolist() == [0, np.inf]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NestedZonotopes(HEXAGON, HEXAGON.vertices()[0]), "on its boundary"),
        (lambda: NestedZonotopes(Zonotope([0, 0], [[1], [1]]), [0.1, 0]), "outside"),
        (lambda: NestedBoxes(Box([0, 0], 1), [1, 0]), "strictly_inside"),
        (lambda: NestedBoxes(HEXAGON), "needs a Box"),
        (lambda: NestedZonotopes(HEXAGON, [0]), r"shape \(2,\)"),
        (lambda: FAMILIES[0].scaled(-0.1), "at least 0"),
        (lambda: FAMILIES[0].scaled(np.inf), "finite"),
        (lambda: FAMILIES[0].at(90), "at most 1"),
        (lambda: FAMILIES[0].membership(POINTS, grid=1), "at least 2"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()

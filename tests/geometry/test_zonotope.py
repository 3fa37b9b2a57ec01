"""Zonotopes against brute force: all corners of the cube, and Qhull on them."""

from itertools import combinations, product
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from zonoform.errors import InputError, TooLargeError
from zonoform.geometry import Box, Ellipsoid, NestedZonotopes, Zonotope, facets, zonotope_areas

RNG = np.random.default_rng(0)
GENERATORS = {
    "line": [[1, -2, 0]],
    "plane": RNG.normal(size=(2, 7)),
    "space": RNG.normal(size=(3, 6)),
    "five dimensions": RNG.normal(size=(5, 7)),
    "repeated": [[1, 1, 0, 0], [0, 0, 1, 1]],
    "parallel": [[1, -3, 0.1, 2, -1], [2, -6, 0.2, 0, 0]],
    "nearly parallel": [[1, 1, 0, 0], [0, 1e-10, 1, 0], [0, 0, 0, 1]],
    "zero": [[0, 1, 0, 1], [0, 0, 0, 1]],
    "coplanar": [[1, 0, 1, 0], [0, 1, 1, 0], [0, 0, 0, 1]],
    "flat": [[1, 1, 0], [0, 1, 1], [0, 0, 0]],
    "slanted flat": RNG.normal(size=(4, 2)) @ RNG.normal(size=(2, 5)),
    "short and long": RNG.normal(size=(3, 7)) * np.logspace(-9, 0, 7),
    "correlated": RNG.normal(size=(1, 6)) + 1e-6 * RNG.normal(size=(3, 6)),
}


def named(name):
    return Zonotope(np.arange(len(GENERATORS[name])), GENERATORS[name])


def corners(zonotope):
    return (
        zonotope.center + np.array(list(product([-1, 1], repeat=zonotope.generators.shape[1]))) @ zonotope.generators.T
    )


@pytest.mark.parametrize("name", GENERATORS)
@pytest.mark.parametrize("by_program", [False, True])
def test_every_vertex_is_a_member_and_nothing_beyond(name, by_program, monkeypatch):
    if by_program:
        monkeypatch.setattr(facets, "MAX_FACET_PAIRS", 0)
    zonotope = named(name)
    points = corners(zonotope)
    assert zonotope.contains(points).all()
    vertices = points[(np.random.default_rng(0).normal(size=(10, zonotope.dimension)) @ points.T).argmax(axis=1)]
    assert not zonotope.contains(vertices + 1e-6 * (vertices - zonotope.center)).any()


@pytest.mark.parametrize("name", GENERATORS)
def test_facets_touch_the_set_and_agree_with_contains(name):
    zonotope = named(name)
    normals, offsets = zonotope.facets()
    np.testing.assert_allclose(np.linalg.norm(normals, axis=1), 1)
    np.testing.assert_allclose((corners(zonotope) @ normals.T).max(axis=0), offsets, atol=1e-12)
    near = Zonotope(zonotope.center, 2 * zonotope.generators).sample(300, 0)
    points = np.vstack([near, near + 0.1 * np.random.default_rng(0).normal(size=near.shape)])
    np.testing.assert_array_equal((points @ normals.T <= offsets + 1e-13).all(axis=1), zonotope.contains(points))


@pytest.mark.parametrize("name", ["plane", "space", "five dimensions", "repeated", "parallel", "zero", "coplanar"])
def test_facets_and_volume_are_those_of_qhull(name):
    zonotope = named(name)
    hull = ConvexHull(corners(zonotope))
    normals, offsets = zonotope.facets()
    assert len(normals) == len(np.unique(hull.equations.round(7), axis=0))
    gaps = np.abs(hull.equations[:, None] - np.column_stack([normals, -offsets])).max(axis=2)
    assert gaps.min(axis=1).max() < 1e-8
    assert zonotope.volume() == pytest.approx(hull.volume, rel=1e-10)


def test_a_flat_hexagon_has_six_sides_and_two_faces():
    flat = Zonotope([0, 0, 0], GENERATORS["flat"])
    points = np.array([[9, 0, 0], [2, -2, 0], [0, 0, 1e-9], [2, 2, 0], [1, -1, 0]])
    normals, offsets = flat.facets()
    assert len(normals) == 8
    assert flat.contains(points).tolist() == [False, False, False, True, True]
    assert (points @ normals.T <= offsets + 1e-12).all(axis=1).tolist() == [False, False, False, True, True]


@pytest.mark.parametrize("thickness", 10.0 ** np.arange(-16, -8, 0.5))
def test_vertices_stay_members_as_a_zonotope_turns_flat(thickness):
    thin = Zonotope([0, 0], [[1, 1, 1], [1, 1 + thickness, 1 - thickness]])
    assert thin.contains(corners(thin)).all()
    assert not thin.contains([0, 1e-7])


def test_no_generators():
    point = Zonotope([1, 2], np.empty((2, 0)))
    normals, offsets = point.facets()
    assert (normals.tolist(), offsets.tolist()) == ([[1, 0], [0, 1], [-1, 0], [0, -1]], [1, 2, -1, -2])
    assert (point.vertices().tolist(), point.area()) == ([[1, 2]], 0)


@pytest.mark.parametrize("name", ["plane", "repeated", "parallel", "zero"])
@pytest.mark.parametrize("units", [[1, 1], [1e-9, 1e9], [1e9, 1e-9]])
def test_vertices_run_anticlockwise_and_area_matches(name, units):
    zonotope = named(name)
    hull = ConvexHull(corners(zonotope))
    stretched = zonotope.linear_map(np.diag(units))
    vertices, expected = stretched.vertices() / units, hull.points[hull.vertices]
    start = np.abs(expected - vertices[0]).sum(axis=1).argmin()
    np.testing.assert_allclose(vertices, np.roll(expected, -start, axis=0), atol=1e-12)
    assert stretched.area() == pytest.approx(hull.volume)
    assert stretched.volume() == pytest.approx(hull.volume)


@pytest.mark.parametrize("generators", [[[1, -2], [1, -2]], [[1, -2], [0, 0]], [[0, 0], [-1, 2]]])
def test_a_segment_has_two_vertices(generators):
    segment = Zonotope([0, 0], generators)
    end = np.abs(generators).sum(axis=1)
    assert sorted(segment.vertices().tolist()) == [list(-end), list(end)]
    assert segment.area() == 0


def test_a_polygon_with_very_many_generators_is_nearly_a_disc():
    angles = np.arange(100_000) * np.pi / 100_000
    disc = Zonotope([0, 0], np.array([np.cos(angles), np.sin(angles)]) * np.pi / 200_000)
    assert disc.area() == pytest.approx(np.pi)
    np.testing.assert_allclose(np.linalg.norm(disc.vertices(), axis=1), np.ones(200_000))


def test_many_areas_equal_the_sum_of_determinants():
    stack = np.random.default_rng(0).integers(-2, 3, size=(50_000, 2, 6)).astype(float)
    pairs = combinations(stack.transpose(2, 1, 0), 2)
    np.testing.assert_array_equal(zonotope_areas(stack), 4 * sum(abs(g[0] * h[1] - g[1] * h[0]) for g, h in pairs))
    assert zonotope_areas(np.empty((3, 2, 0))).tolist() == [0, 0, 0]


def test_minkowski_sum_adds_supports():
    first, second, directions = named("space"), Box([1, 0, -1], [1, 2, 0]), np.random.default_rng(0).normal(size=(9, 3))
    total = first.minkowski_sum(second)
    np.testing.assert_allclose(total.support(directions), first.support(directions) + second.support(directions))


def test_cartesian_product_keeps_its_factors_independent():
    first, second = named("plane"), named("space")
    both = first.cartesian_product(second)
    assert both.volume() == pytest.approx(first.volume() * second.volume())
    assert both.contains(np.hstack([corners(first)[:64], corners(second)[::-1]])).all()


@pytest.mark.parametrize("name", GENERATORS)
@pytest.mark.parametrize("spare", [0, 1])
def test_reduction_encloses_and_keeps_the_span(name, spare):
    zonotope = named(name)
    rank = np.linalg.matrix_rank(zonotope.generators)
    reduced = zonotope.reduce(rank + spare)
    assert reduced.generators.shape[1] <= rank + spare
    assert np.linalg.matrix_rank(reduced.generators) == rank
    assert reduced.contains(corners(zonotope)).all()
    assert reduced.volume() <= 3**rank * zonotope.volume()


def test_reduction_of_parallel_generators_loses_nothing():
    assert named("parallel").reduce(2).area() == pytest.approx(named("parallel").area())


@pytest.mark.parametrize("method", ["facets", "volume"])
def test_intractable_work_is_refused(method):
    with pytest.raises(TooLargeError, match="reduce"):
        getattr(Zonotope(np.zeros(30), np.random.default_rng(0).normal(size=(30, 90))), method)()


def test_a_failed_program_raises_and_never_means_outside(monkeypatch):
    generators = np.random.default_rng(0).normal(size=(10, 40))
    zonotope, vertex = Zonotope(np.zeros(10), generators), generators @ np.sign(generators[0])
    assert zonotope.contains(0.999 * vertex)
    monkeypatch.setattr("scipy.optimize.linprog", lambda *_, **__: SimpleNamespace(status=2, message="infeasible"))
    for ask in (zonotope.contains, NestedZonotopes(zonotope).score):
        with pytest.raises(RuntimeError, match="no answer"):
            ask(0.999 * vertex)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: named("space").area(), "project"),
        (lambda: named("space").vertices(), "project"),
        (lambda: named("space").reduce(2), "at least 3"),
        (lambda: named("space").minkowski_sum(named("plane")), "3 and 2"),
        (lambda: named("plane").cartesian_product(Ellipsoid([0], [[1]])), "Zonotope or a Box"),
        (lambda: zonotope_areas(np.eye(2)), r"\(pairs, 2, m\)"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()

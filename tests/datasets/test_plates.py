"""The plates against exact solutions, and their meshes."""

import sys

import numpy as np
import pytest

from zonoform.datasets import make_plates, solve_plates
from zonoform.datasets._plate_mesh import mesh_plate
from zonoform.errors import InputError

pytest.importorskip("skfem")


def test_a_small_round_hole_gives_kirschs_field_at_second_order():
    radius, errors = 0.02, []
    for resolution in (24, 48):
        plate = solve_plates([[0, 0, radius, radius, 0]], resolution=resolution)
        x, y = plate.points[0].T
        q, twice = radius**2 / (x**2 + y**2), 2 * np.arctan2(y, x)
        radial = (1 - q + (1 - 4 * q + 3 * q**2) * np.cos(twice)) / 2
        hoop = (1 + q - (1 + 3 * q**2) * np.cos(twice)) / 2
        shear = (1 + 2 * q - 3 * q**2) * np.sin(twice) / 2
        exact = np.sqrt(radial**2 - radial * hoop + hoop**2 + 3 * shear**2)
        errors.append(np.sqrt(np.mean((plate.stress[0] - exact) ** 2)))
    assert plate.stress[0].max() == pytest.approx(3, rel=0.015)
    assert errors[1] < min(0.015, errors[0] / 3)


@pytest.mark.parametrize("angle", [np.pi / 2, 0.6])
def test_a_small_ellipse_gives_inglis_stress_along_its_edge(angle):
    a, b, resolution = 0.02, 0.01, 64
    plate = solve_plates([[0.1, -0.2, a, b, angle]], resolution=resolution)
    m, eta = (a - b) / (a + b), 2 * np.pi * np.arange(resolution) / resolution
    hoop = (1 - m**2 + 2 * m * np.cos(2 * angle) - 2 * np.cos(2 * (eta + angle))) / (1 - 2 * m * np.cos(2 * eta) + m**2)
    np.testing.assert_allclose(plate.stress[0][:resolution], np.abs(hoop), atol=0.04 * hoop.max())


def test_the_peak_of_a_large_hole_converges():
    hole = [[0.2, 0.25, 0.3, 0.2, np.pi / 2]]
    coarse, middle, fine = (solve_plates(hole, resolution=n).stress[0].max() for n in (20, 40, 80))
    assert abs(fine - middle) < min(abs(middle - coarse) / 2.5, 0.03 * fine)


@pytest.mark.parametrize("resolution", [12, 20, 48])
def test_triangles_tile_the_plate_and_leave_the_hole(resolution):
    drawn = np.random.default_rng(0).uniform([-0.3, -0.3, 0.12, 0.12, 0], [0.3, 0.3, 0.35, 0.35, np.pi], (25, 5))
    extreme = [[0, 0, 0.8, 0.8, 0], [0, 0.6, 0.8, 0.2, 0], [0.79, -0.79, 0.001, 0.004, 1], [0.6, 0, 0.2, 0.8, 0]]
    for hole in [*drawn, *np.array(extreme)]:
        points, triangles = mesh_plate(hole, resolution)
        areas = np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]]) / 2
        polygon = hole[2] * hole[3] * resolution * np.sin(2 * np.pi / resolution) / 2
        assert areas.min() > 0
        assert areas.sum() == pytest.approx(4 - polygon, abs=1e-12)
        assert len(np.unique(triangles)) == len(points)


def test_each_plate_has_its_own_mesh_and_an_imperfect_estimate():
    plates = make_plates(3)
    assert len({len(points) for points in plates.points}) == 3
    for points, stress, estimate in zip(plates.points, plates.stress, plates.coarse_stress, strict=True):
        assert stress.shape == estimate.shape == (len(points),)
        assert 0.01 < np.linalg.norm(estimate - stress) / np.linalg.norm(stress) < 0.3


def test_a_seed_fixes_the_plates():
    first, again, other = (make_plates(1, resolution=16, random_state=seed) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first.stress[0], again.stress[0])
    assert not np.allclose(first.parameters, other.parameters)


@pytest.mark.parametrize(
    "bad",
    [
        [0, 0, 0.2, 0.2, 0],
        [[0, 0, 0, 0, 0]],
        [[0, 0, 0.5, 0.1, 0]],
        [[0, 0.5, 0.4, 0.1, 1.5]],
        [[0, 0, 0.2, 0.2, np.nan]],
    ],
)
def test_bad_holes_are_refused(bad):
    with pytest.raises(InputError, match="parameters"):
        solve_plates(bad)


@pytest.mark.parametrize("name", ["samples", "resolution", "coarse_resolution", "random_state", "sampling"])
def test_bad_settings_are_named(name):
    with pytest.raises(InputError, match=f"^{name}"):
        make_plates(**{"samples": 1, name: -1})


def test_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "skfem", None)
    with pytest.raises(InputError, match=r"zonoform\[fem\]"):
        make_plates(1)

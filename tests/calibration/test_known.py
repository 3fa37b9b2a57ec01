"""Calibration from known distributions against exact Gaussian results, and on plain sample points.

Each comparison within five standard errors has a false-alarm rate of about 6e-7.
"""

import numpy as np
import pytest
from scipy import stats

from zonoform.calibration import known
from zonoform.calibration.known import calibrate_on_distribution
from zonoform.calibration.points import calibrate_on_points
from zonoform.errors import InputError
from zonoform.geometry import Box, NestedBoxes, NestedZonotopes, Zonotope

SQUARES = NestedBoxes(Box([0, 0], [1, 2]), core=[0.3, -0.5])
INTERVALS = NestedBoxes(Box([0], 1))


def gaussian_mass(box):
    """The exact probability of a box under independent normals with standard deviations 1 and 2."""
    return np.prod(stats.norm.cdf(box.upper / [1, 2]) - stats.norm.cdf(box.lower / [1, 2]))


@pytest.mark.parametrize(
    "distribution",
    [
        stats.multivariate_normal([0, 0], np.diag([1, 4])),
        stats.norm(scale=[1, 2]),
        [stats.norm(), stats.norm(scale=2)],
        lambda count, rng: rng.normal(size=(count, 2)) * [1, 2],
    ],
    ids=["multivariate", "array parameters", "marginals", "sampler"],
)
def test_sets_have_their_exact_gaussian_probability(distribution):
    result = calibrate_on_distribution(SQUARES, distribution)
    for level in (0.1, 0.9, 0.999):
        assert abs(gaussian_mass(result.set_at(level)) - level) < 5 * result.integration_error(level) < 0.005
    value, error = result.probability(1.5)
    assert abs(value - gaussian_mass(SQUARES.scaled(1.5))) < 5 * error < 0.01


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")
def test_scipy_random_variables():
    result = calibrate_on_distribution(SQUARES, stats.Normal(mu=0, sigma=[1, 2]))
    assert abs(gaussian_mass(result.set_at(0.9)) - 0.9) < 5 * result.integration_error(0.9)


def test_a_correlated_gaussian_in_a_slanted_zonotope():
    factor = np.array([[1, 0, 0], [1, 0.01, 0], [-2, 1, 3]])
    family = NestedZonotopes(Zonotope([5, 6, 7], factor))
    result = calibrate_on_distribution(family, stats.multivariate_normal([5, 6, 7], factor @ factor.T))
    assert abs((2 * stats.norm.cdf(result.threshold(0.9)) - 1) ** 3 - 0.9) < 5 * result.integration_error(0.9)


def test_the_reported_error_is_the_true_spread():
    """Over 400 runs a spread is known to 4%, so 20% is five standard errors."""
    runs = [calibrate_on_distribution(INTERVALS, lambda n, rng: rng.normal(size=n), 499, seed) for seed in range(400)]
    masses = 2 * stats.norm.cdf([run.threshold(0.9) for run in runs]) - 1
    assert masses.std() == pytest.approx(runs[0].integration_error(0.9), rel=0.2)
    assert np.std([run.probability(1).value for run in runs]) == pytest.approx(runs[0].probability(1).error, rel=0.2)
    assert runs[0].probability(50).error > 0


def test_draws_in_batches_are_all_used_and_must_be_fresh(monkeypatch):
    whole = calibrate_on_distribution(INTERVALS, stats.norm(), 1001)
    monkeypatch.setattr(known, "_BATCH_ENTRIES", 100)
    np.testing.assert_array_equal(calibrate_on_distribution(INTERVALS, stats.norm(), 1001).scores, whole.scores)
    with pytest.raises(InputError, match="same draws"):
        calibrate_on_distribution(INTERVALS, lambda count, _: np.random.default_rng(0).normal(size=count), 1001)


def test_points_give_exactly_the_conformal_coverage():
    """Leaving out each of 26 points in turn covers exactly ceil(26 * 0.9) = 24: a rank off by one fails."""
    points = np.random.default_rng(0).normal(size=(26, 2))
    covered = 0
    for index, point in enumerate(points):
        result = calibrate_on_points(SQUARES, np.delete(points, index, axis=0))
        inside = result.set_at(0.9).contains(point)
        assert inside == (result.p_value(point) > 0.1)
        covered += inside
    assert covered == 24


def test_grid_calibration_is_conservative_and_converges():
    points = np.random.default_rng(0).normal(size=(200, 2))
    exact = calibrate_on_points(SQUARES, points)
    for grid in (2, 10, 1000, 10**6):
        coarse = calibrate_on_points(SQUARES, points, grid=grid)
        for level in (0.2, 0.5, 0.9, 0.99):
            assert 0 < coarse.threshold(level) - exact.threshold(level) <= 1 / (grid - 1)


def test_reliability_enlarges_the_set():
    result = calibrate_on_distribution(SQUARES, stats.norm(scale=[1, 2]), 500)
    assert result.set_at(0.9, reliability=0.99).volume() > result.set_at(0.9).volume()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: calibrate_on_distribution(SQUARES, stats.norm()), "one for each axis"),
        (lambda: calibrate_on_distribution(SQUARES, [stats.norm()]), "as many marginals"),
        (lambda: calibrate_on_distribution(INTERVALS, stats.norm), "not frozen"),
        (lambda: calibrate_on_distribution(SQUARES, np.zeros((9, 2))), "calibrate_on_points"),
        (lambda: calibrate_on_distribution(SQUARES, lambda count: 0), "two arguments"),
        (lambda: calibrate_on_distribution(SQUARES, lambda n, rng: rng.normal(size=(2, n))), "must have shape"),
        (lambda: calibrate_on_distribution(INTERVALS, lambda n, rng: np.full(n, np.nan)), "finite"),
        (lambda: calibrate_on_distribution(INTERVALS, stats.norm(), 50).set_at(0.99), "at least 99"),
        (lambda: calibrate_on_points(Box([0], 1), [[0]]), "nested family"),
        (lambda: calibrate_on_points(NestedBoxes(Box([0, 0], [1, 0])), np.ones((9, 2))).set_at(0.9), "off its span"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()

"""Shapes on modes, against a linear program and a dense SVD."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import zonoform as zf

MODAL = ["rotated-box", "zonotope", "ellipsoid"]


def skewed(count, cells, seed=0):
    rng = np.random.default_rng(seed)
    return rng.gamma(2, size=(count, cells)) @ rng.normal(size=(cells, cells))


def decaying(count, cells, seed=0):
    rng = np.random.default_rng(seed)
    modes = np.linalg.qr(rng.normal(size=(cells, 30)))[0].T
    return (rng.normal(size=(count, 30)) * 0.6 ** np.arange(30)) @ modes + 1e-5 * rng.normal(size=(count, cells))


def fit(method, errors, X=None):
    return zf.FieldConformalizer(method).fit(errors, 0 * errors, X)


def scores(model, errors, X=None):
    return model.nonconformity(errors, 0 * errors, X)


def least_factor(point, center, generators, core):
    """The least `t` with `point - core = t (center - core) + generators @ eta` and `|eta| <= t`."""
    count = generators.shape[1]
    limits = np.column_stack([-np.ones(2 * count), np.vstack([np.eye(count), -np.eye(count)])])
    equations = np.column_stack([center - core, generators])
    solution = linprog(np.eye(count + 1)[0], limits, np.zeros(2 * count), equations, point - core, (None, None))
    assert solution.success
    return solution.fun


@settings(max_examples=12)
@given(st.integers(0, 999), st.integers(1, 5), st.sampled_from(["mahalanobis", "euclidean", "tukey"]), st.booleans())
def test_closed_form_scores_agree_with_a_linear_program(seed, cells, depth, hull):
    errors = skewed(44, cells, seed)
    model = fit(zf.HullZonotope(depth=depth, hull_modes=3) if hull else zf.RotatedBox(depth=depth), errors[:40])
    shape = model._predictor.shape
    (enclosure,) = shape.place(None).enclosures(np.ones(1))
    core, points = shape.place(None).core[0], errors[40:] * [[1], [1], [5], [-1]]
    expected = [least_factor(point, enclosure.center[0], enclosure.spine.generators.T, core) for point in points]
    np.testing.assert_allclose(scores(model, points), expected, rtol=1e-7)
    # At threshold 1 the set is the paper's: it just encloses the fit samples.
    assert scores(model, errors[:40]).max() == pytest.approx(1, abs=1e-6)


def test_the_rotated_box_is_the_papers_on_a_dense_svd():
    errors = skewed(260, 4)
    old, new = errors[:200] - errors[:200].mean(axis=0), errors[200:] - errors[:200].mean(axis=0)
    left, _, right = np.linalg.svd(old, full_matrices=False)
    known, asked = old @ right.T, new @ right.T
    core = known[(left**2).sum(axis=1).argmin()]
    reach = np.where(asked > core, known.max(axis=0), known.min(axis=0)) - core
    found = scores(fit("rotated-box", errors[:200]), errors[200:])
    np.testing.assert_allclose(found, ((asked - core) / reach).max(axis=1), rtol=1e-7)


@pytest.mark.parametrize("units", [np.ones(4), np.array([1e-9, 1, 1e3, 1e9])])
def test_the_full_ellipsoid_is_the_mahalanobis_distance_in_any_units(units):
    errors = skewed(120, 4)
    offsets = errors[100:] - errors[:100].mean(axis=0)
    expected = np.sqrt(np.einsum("ij,jk,ik->i", offsets, np.linalg.inv(np.cov(errors[:100].T)), offsets))
    np.testing.assert_allclose(scores(fit("ellipsoid", errors[:100] * units), errors[100:] * units), expected, 1e-7)


@pytest.mark.parametrize("settings", [{}, {"variance": 0.8}, {"modes": 7}])
def test_kept_modes_and_remainder_are_those_of_a_dense_svd(settings):
    errors = decaying(90, 500)
    model = fit(zf.GlobalEllipsoid(**settings), errors[:80])
    shape = model._predictor.shape
    # The modes are learned on three quarters of the fit samples: find them by their mean.
    shares = np.linalg.lstsq(errors[:80].T, shape.frame.mean)[0]
    used = errors[:80][shares > 0.5 / 60]
    _, values, right = np.linalg.svd(used - used.mean(axis=0), full_matrices=False)
    explained = np.cumsum(values**2) / (values**2).sum()
    kept = settings.get("modes") or int((explained < settings.get("variance", 0.99)).sum()) + 1
    assert (len(used), len(shape.frame.basis)) == (60, kept)
    assert shape.variance == pytest.approx(explained[kept - 1])
    offsets = errors[80:] - used.mean(axis=0)
    along = offsets @ right[:kept].T
    body = np.linalg.norm(along / values[:kept], axis=1) * np.sqrt(59) / shape.weight
    remainder = np.abs((offsets - along @ right[:kept]) / shape.frame.unit / shape.remainder_scale).max(axis=1)
    np.testing.assert_allclose(scores(model, errors[80:]), np.maximum(body, remainder), rtol=1e-6)
    assert 0 < (body > remainder).sum() < 10


@pytest.mark.parametrize("method", MODAL)
def test_cells_far_outnumber_samples(method):
    """On its own samples a basis leaves no remainder. A scale taken from them would make the threshold huge."""
    errors = np.random.default_rng(0).normal(size=(40, 20_000))
    model = fit(method, errors[:20]).conformalize(errors[20:], 0 * errors[20:])
    sets = model.predict_set(0 * errors[:1])
    assert 0.2 < sets.threshold < 3
    assert 8 < sets.mean_width()[0] < 40
    assert not sets.contains(np.eye(1, 20_000) * 50)[0]


@pytest.mark.parametrize("method", MODAL)
def test_flat_data_gives_a_flat_set(method):
    errors = skewed(100, 2) @ np.array([[1, 1, 0, 0], [0, 1, 1, 0.0]])
    sets = fit(method, errors[:60]).conformalize(errors[60:], 0 * errors[60:]).predict_set(0 * errors[60:])
    assert sets.contains(errors[60:]).sum() == 37
    for normal in ([1, -1, 1, 0], [0, 0, 0, 1]):
        assert not sets.contains(errors[60:] + 1e-3 * np.array(normal)).any()
        assert np.abs(sets.interval(np.array(normal))).max() < 1e-4


@pytest.mark.parametrize("method", MODAL)
@pytest.mark.parametrize("gap", [1e-2, 1e-5])
def test_outputs_correlated_above_four_nines_stay_thin(method, gap):
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(200, 1)) + gap * rng.normal(size=(200, 3))
    sets = fit(method, errors[:100]).conformalize(errors[100:], 0 * errors[100:]).predict_set(0 * errors[100:])
    lower, upper = sets.interval(np.array([1, -1, 0]))
    inside, differences = sets.contains(errors[100:]), errors[100:, 0] - errors[100:, 1]
    assert inside.sum() == 91
    assert ((lower <= differences) & (differences <= upper))[inside].all()
    assert 4 * gap < (upper - lower)[0] < 20 * gap


def test_the_local_ellipsoid_is_messoudis():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(230, 2)) * [1, 1000]
    errors = skewed(230, 3) * np.exp(X[:, :1] / 2)
    standard, expected = X / X[:200].std(axis=0), []
    for row in range(200, 230):
        near = np.argsort(np.linalg.norm(standard[:200] - standard[row], axis=1))[:10]
        covariance = 0.95 * np.cov(errors[near].T) + 0.05 * np.cov(errors[:200].T)
        offset = errors[row] - errors[:200].mean(axis=0)
        expected.append(np.sqrt(offset @ np.linalg.solve(covariance, offset)))
    model = fit("local-ellipsoid", errors[:200], X[:200]).conformalize(errors[200:], 0 * errors[200:], X[200:])
    np.testing.assert_allclose(scores(model, errors[200:], X[200:]), expected, rtol=1e-7)
    last = model.predict_set(0 * errors[-1:], X[-1:])
    np.testing.assert_allclose((last.upper - last.center)[0], last.threshold * np.sqrt(np.diag(covariance)), rtol=1e-6)
    with pytest.raises(zf.InputError, match="X was used to fit"):
        model.predict_set(errors)

"""Whatever `contains` accepts lies within every bound, to the last bit."""

from dataclasses import astuple, replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import zonoform as zf
from tests.contract.cases import TEST, every_case, every_method, flat, noise, prepared, with_inputs, within
from zonoform.prediction.prediction_sets import lazy_sets


def last_members(sets, directions, steps=62):
    """Along each direction from the centre, the farthest field that `contains` accepts."""
    center = sets.center
    low, high = np.zeros((len(center),) + (1,) * (center.ndim - 1)), 4.0
    assert not sets.contains(center + high * directions).any()
    for _ in range(steps):
        middle = (low + high) / 2
        inside = sets.contains(center + middle * directions).reshape(low.shape)
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    return center + low * directions


def some_weights(known):
    """A cell, a difference, the sum and a random row, over the cells that are not masked."""
    rows = np.zeros((4, known.sum()))
    rows[0, 1], rows[1, :2], rows[2], rows[3] = 1, (-1, 1), 1, np.random.default_rng(0).normal(size=known.sum())
    weights = np.zeros((4, len(known)))
    weights[:, known] = rows
    return weights


def extreme_directions(one, weights, known):
    """Towards where a box, a zonotope or an ellipsoid touches its bound on each row of `weights`."""
    generators = one.zonotope().generators
    loads = weights[:, known] @ generators
    offsets = np.vstack([np.sign(loads), loads / np.linalg.norm(loads, axis=1, keepdims=True)]) @ generators.T
    directions = np.zeros((len(offsets), len(known)))
    directions[:, known] = offsets
    directions = np.vstack([directions, -directions])
    half = np.ravel(one.upper - one.lower)[known] / 2
    return directions / np.abs(directions[:, known] / half).max(axis=1, keepdims=True)


@cache
def probed(name):
    """Sets, members on their boundary followed by the true fields, and weights to bound."""
    model, data = prepared(name)
    test = data[TEST]
    sets = model.predict_set(**test.given)
    known = ~np.isnan(flat(sets.center)[0])
    weights = some_weights(known)
    directions = np.vstack([extreme_directions(sets[row], weights, known) for row in range(2)])
    rows = np.repeat(np.arange(2), len(directions) // 2)
    members = last_members(sets[rows], directions.reshape(-1, *test.truth.shape[1:]))
    inside = np.flatnonzero(sets.contains(test.truth))
    # A cell that was not observed counts as lying at the centre.
    truths = np.where(np.isnan(test.truth), sets.center, test.truth)[inside]
    return sets[np.concatenate([rows, inside])], np.concatenate([members, truths]), weights


@every_case
def test_members_are_within_the_cell_bounds(name):
    sets, members, _ = probed(name)
    assert sets.contains(members).mean() > 0.5
    assert within(sets.lower, members, sets.upper).all()


@every_case
def test_members_are_within_intervals_and_quantities(name):
    sets, members, weights = probed(name)
    values = np.nan_to_num(flat(members)) @ weights.T
    lower, upper = sets.interval(weights)
    assert np.isfinite([lower, upper]).all()
    assert within(lower, values, upper).all()
    lower, upper = sets.interval(weights[3].reshape(members.shape[1:]))
    assert within(lower, values[:, 3], upper).all()
    declared = {"mean": np.nanmean(flat(members), axis=1), "steps": flat(np.diff(members))}
    for quantity in sets.quantities:
        lower, upper = sets.quantity(quantity)
        np.testing.assert_array_equal(np.isnan(lower), np.isnan(declared[quantity]))
        assert within(lower, declared[quantity], upper).all()


@every_case
def test_members_of_a_batch_are_within_the_bounds_of_their_own_set(name):
    sets, members, weights = probed(name)
    for row in range(0, len(sets), 5):
        one, values = sets[row], weights @ np.nan_to_num(members[row].ravel())
        lower, upper = one.interval(weights)
        assert within(one.lower, members[row], one.upper).all()
        assert within(lower, values, upper).all()


@every_case
def test_members_are_in_the_exported_zonotopes(name):
    sets, members, weights = probed(name)
    points, known = flat(members)[:16], ~np.isnan(flat(members)[0])
    zonotope = sets[0].zonotope()
    assert zonotope.contains(points[::5, known]).all()
    directions = np.vstack([weights[:, known], -weights[:, known]])
    assert (points[:, known] @ directions.T <= zonotope.support(directions)).all()
    assert sets[0].map(weights[:2]).zonotope().contains(np.nan_to_num(points) @ weights[:2].T).all()


def placed(one):
    return lazy_sets(one).scan("Placing", lambda sets: (sets.region,), [None])[0]


@every_method
def test_bounds_are_reached_where_the_set_is_one_part(method):
    """So the probes above do lie where a bound that is a little too tight would fail."""
    sets, members, weights = probed(f"{method}-noise")
    lower, upper = sets[0].interval(weights)
    values = flat(members)[:16] @ weights.T
    # Where the centre is not the middle of the box, rays from it miss the corners.
    lopsided = method == "copula" or isinstance(getattr(placed(sets[0]), "below", None), np.ndarray)
    if not lopsided:
        reached = 0.2 if method in ("rotated-box", "zonotope", "local-ellipsoid") else 1e-4
        assert (upper - values.max(axis=0) < reached * (upper - lower)).all()
    else:
        assert np.isclose(
            flat(members)[:16], sets[0].upper.ravel(), rtol=1e-8 if method == "copula" else 1e-4, atol=0
        ).any()


@every_method
@settings(max_examples=4)
@given(st.integers(0, 999), st.sampled_from([1e-9, 1.0, 1e9]), st.sampled_from([0, 1e3, 1e11]), st.integers(1, 40))
def test_boundary_members_are_enclosed_at_any_scale_and_offset(method, seed, unit, offset, cells):
    plain = noise(50, (cells,), seed)
    data = with_inputs(method, unit * (plain.truth + offset), unit * (plain.prediction + offset))
    model = zf.FieldConformalizer(method).fit(**data[:24].pair).conformalize(**data[24:44].pair)
    sets = model.predict_set(**data[44:].given)
    corners = np.where(np.random.default_rng(seed).random(sets.center.shape) < 0.5, sets.lower, sets.upper)
    members = last_members(sets, corners - sets.center, steps=50)
    lower, upper = sets.interval(np.ones(cells))
    assert within(sets.lower, members, sets.upper).all()
    assert within(lower, members.sum(axis=1), upper).all()


@every_case
@pytest.mark.parametrize("count", [6, 7])
def test_each_sample_may_have_its_own_threshold(name, count):
    """With six samples of six cells, a threshold along the wrong axis would still broadcast."""
    model, data = prepared(name)
    test, levels = data[TEST][:count], np.linspace(0.3, 0.9, count).round(2)
    sets = model.predict_set(**test.given)
    own = [sets[[row]].at(level) for row, level in enumerate(levels)]
    mixed = zf.PredictionSets(replace(lazy_sets(sets), thresholds=np.array([one.threshold for one in own])))

    def answers(some, truth):
        bounds = [some.lower, some.upper, *some.interval(zf.quantities.mean())]
        return [*bounds, *(some.quantity(q)[1] for q in some.quantities), some.mean_width(), some.contains(truth)]

    expected = zip(*(answers(one, test.truth[[row]]) for row, one in enumerate(own)), strict=True)
    for found, parts in zip(answers(mixed, test.truth), expected, strict=True):
        np.testing.assert_allclose(found, np.concatenate(parts), rtol=1e-5, atol=1e-6, strict=True)
    sizes = np.array([astuple(zf.efficiency(one)) for one in own], float).mean(axis=0)
    np.testing.assert_allclose(np.array(astuple(zf.efficiency(mixed)), float), sizes, rtol=1e-5)

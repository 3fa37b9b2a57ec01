"""Whenever a field is in its set, every nonlinear quantity and both regions of an exceedance are right."""

from functools import cache

import numpy as np
import pytest

import zonoform as zf
from tests.contract.cases import CALIBRATION, FIT, TEST, every_case, flat, fronts, noise, within
from tests.contract.test_enclosure import last_members, probed
from zonoform import quantities as q


def questions(shape, level):
    """Quantities of fields of this shape, each with its value in NumPy for flat fields with NaN in masked cells."""
    areas = np.random.default_rng(0).uniform(0.5, 2, shape)
    left = np.arange(areas.size).reshape(shape) < areas.size // 2

    def mean(values, fields):
        weights = areas.ravel() * ~np.isnan(fields)
        return np.nansum(weights * values, axis=1) / weights.sum(axis=1)

    return {
        "maximum": (q.maximum(), lambda u: np.nanmax(u, axis=1)),
        "minimum": (q.minimum(region=left), lambda u: np.nanmin(u[:, left.ravel()], axis=1)),
        "rms": (q.rms(areas), lambda u: np.sqrt(mean(u**2, u))),
        "share": (q.fraction_above(level), lambda u: (u > level).sum(axis=1) / (~np.isnan(u)).sum(axis=1)),
        "area": (q.fraction_above(level, areas), lambda u: mean(u > level, u)),
    }


@every_case
def test_undeclared_quantities_and_regions_hold_for_members(name):
    sets, members, _ = probed(name)
    level = float(np.nanmedian(members))
    for quantity, value in questions(members.shape[1:], level).values():
        lower, upper = sets.interval(quantity)
        assert np.isfinite([lower, upper]).all()
        assert within(lower, value(flat(members)), upper).all()
    region = sets.exceedance(level)
    assert (region.surely <= (members > level)).all()
    assert ((members > level) <= region.possibly).all()
    assert (region.surely < region.possibly).any()


DECLARED = {
    "adaptive": ("adaptive", fronts, {}),
    "auto-in-range": ("auto", fronts, {"value_range": (-1.2, None)}),
    "band-masked": ("band", fronts, {}),
    "ellipsoid": ("ellipsoid", noise, {}),
}


@cache
def declared(name):
    """Sets with all kinds declared, fields at their edge followed by true members, and each quantity in NumPy."""
    method, source, options = DECLARED[name]
    data = source()
    if "masked" in name:
        data.truth[:, 5:8] = np.nan
    if options:
        np.maximum(data.truth, -1.2, out=data.truth)
    asked = questions(data.truth.shape[1:], 0.5)
    asked["own"] = (q.function(lambda u: np.nansum(np.abs(u) ** 3)), lambda u: np.nansum(np.abs(u) ** 3, axis=1))
    asked["mean"] = (q.mean(), lambda u: np.nanmean(u, axis=1))
    model = zf.FieldConformalizer(method, {key: pair[0] for key, pair in asked.items()}, **options)
    for step, rows in ((model.fit, FIT), (model.conformalize, CALIBRATION)):
        step(data.truth[rows], data.prediction[rows])
    sets, truth = model.predict_set(data.prediction[TEST]), data.truth[TEST]
    # Towards the corners that move a quantity most: all up, all down, away from 0 and towards it.
    some = sets[np.repeat(np.arange(3), 4)]
    signs = np.tile([1.0, -1, 1, -1], 3).reshape(-1, *[1] * (truth.ndim - 1)) * np.ones(some.center.shape)
    signs[2::4], signs[3::4] = np.sign(some.center[2::4]), -np.sign(some.center[3::4])
    directions = np.where(signs > 0, some.upper, some.lower) - some.center
    if options:
        directions = np.maximum(directions, (-1.2 - some.center) / 4.01)
    inside = np.flatnonzero(sets.contains(truth))
    members = np.concatenate([last_members(some, directions, steps=24), truth[inside]])
    return sets[np.concatenate([np.repeat(np.arange(3), 4), inside])], members, asked


@pytest.mark.parametrize("name", DECLARED)
def test_declared_quantities_hold_for_members_and_are_reached(name):
    sets, members, asked = declared(name)
    gaps = []
    for key, (_, value) in asked.items():
        (lower, upper), values = sets.quantity(key), value(flat(members))
        assert within(lower, values, upper).all(), key
        assert within(lower, value(flat(sets.center)), upper).all(), key
        if key not in ("share", "area", "mean"):
            gaps.append(np.minimum(values - lower, upper - values) / (upper - lower))
    # So the fields at the edge do lie where a bound that is a little too tight would fail.
    assert np.min(gaps) < 1e-3 or name == "ellipsoid"  # Rays to the corners of its box leave it first.


@pytest.mark.parametrize("name", DECLARED)
def test_declared_quantities_are_never_wider_than_the_cell_bounds_imply(name):
    sets, _, asked = declared(name)
    low, high = flat(sets.lower), flat(sets.upper)
    for key in ("maximum", "minimum", "rms", "share", "area"):
        ends = (np.clip(0, low, high), np.maximum(-low, high)) if key == "rms" else (low, high)
        least, most = map(asked[key][1], ends)
        lower, upper = sets.quantity(key)
        assert (lower >= least - 1e-13).all()
        assert (upper <= most + 1e-13).all()


@pytest.mark.parametrize("name", DECLARED)
def test_the_centre_is_a_member_at_a_low_level(name):
    sets = declared(name)[0].at(0.05)
    assert sets.contains(sets.center).all()

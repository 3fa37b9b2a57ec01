"""Nonlinear quantities: what they mean, what declaring them gains, and how a user's function comes back."""

import pickle
from functools import cache

import numpy as np
import pytest
import xarray as xr

import zonoform as zf
from zonoform import quantities as q
from zonoform.prediction.prediction_sets import lazy_sets
from zonoform.prediction.quantity_checks import quantity_checker

RNG = np.random.default_rng(0)
PREDICTION = RNG.normal(size=(300, 2, 12))
TRUTH = PREDICTION + 0.1 * RNG.normal(size=PREDICTION.shape)
AREAS = RNG.uniform(1, 2, 12)


def energy(field):
    return (field**2).sum()


def fitted(quantities=None, truth=TRUTH, prediction=PREDICTION, **options):
    return zf.FieldConformalizer("band", quantities, **options).fit_conformalize(truth[:200], prediction[:200])


@cache
def plain():
    return fitted().predict_set(PREDICTION[200:])


@cache
def with_energy():
    return fitted({"energy": q.function(energy), "mean": q.mean(), "rms": q.rms()})


def labelled(values):
    return xr.Dataset({name: (("sample", "x"), values[:, k]) for k, name in enumerate("uv")}, {"x": np.arange(12.0)})


def speed(fields):
    return np.hypot(fields[:, 0], fields[:, 1])


def checked(sets, truth):
    lazy = lazy_sets(sets, truth)
    return lazy.scan("Checking", quantity_checker(lazy.predictor), [None, None])


@pytest.mark.parametrize(
    ("quantity", "value"),
    [
        (q.magnitude(), speed),
        (q.maximum(q.magnitude(axis=0)), lambda u: speed(u).max(axis=1)),
        (q.mean(AREAS, of=q.magnitude(0, 1)), lambda u: speed(u) @ AREAS / AREAS.sum()),
        (q.integral(-AREAS, of=q.magnitude()), lambda u: -speed(u) @ AREAS),
        (q.fraction_above(1, q.magnitude()), lambda u: (speed(u) > 1).mean(axis=1)),
        (q.minimum(AREAS, channel=1, region=AREAS > 1.5), lambda u: u[:, 1, AREAS > 1.5].min(axis=1)),
        (q.mean(AREAS, channel=-1), lambda u: u[:, 1] @ AREAS / AREAS.sum()),
        (q.maximum(q.magnitude(0)), lambda u: np.abs(u[:, 0]).max(axis=1)),
    ],
)
def test_a_quantity_means_what_numpy_does(quantity, value):
    sets, quantity = plain(), pickle.loads(pickle.dumps(quantity))
    image, inside = sets.map(quantity), sets.contains(TRUTH[200:])
    np.testing.assert_allclose(image.center, value(sets.center), rtol=1e-12, strict=True)
    assert ((image.lower <= value(TRUTH[200:])) & (value(TRUTH[200:]) <= image.upper))[inside].all()
    np.testing.assert_allclose(image[3].upper, image.upper[3], rtol=1e-12, strict=True)
    assert image[:0].upper.shape == image.upper[:0].shape


def test_components_may_be_variables_or_the_parts_of_a_complex_field():
    expected = plain().interval(q.rms(AREAS, of=q.magnitude()))
    model = zf.FieldConformalizer("band").fit_conformalize(labelled(TRUTH[:200]), labelled(PREDICTION[:200]))
    backwards = xr.DataArray(AREAS, {"x": np.arange(12.0)})[::-1]
    found = model.predict_set(labelled(PREDICTION[200:])).interval(q.rms(backwards, of=q.magnitude("u", "v")))
    np.testing.assert_allclose(found, expected)
    truth, prediction = (values[:, 0] + 1j * values[:, 1] for values in (TRUTH, PREDICTION))
    sets = fitted({"own": q.function(lambda u: np.abs(u).max())}, truth, prediction).predict_set(prediction[200:])
    np.testing.assert_allclose(sets.map("own").center, sets.map(q.maximum(q.magnitude())).center)


def test_a_declared_magnitude_is_nan_where_a_component_is_masked():
    truth = TRUTH.copy()
    truth[:, 1, 4] = np.nan
    sets = fitted({"speed": q.magnitude()}, truth).predict_set(PREDICTION[200:])
    (lower, upper), values = sets.quantity("speed"), speed(truth[200:])
    np.testing.assert_array_equal(np.isnan(lower), np.isnan(values))
    assert not ((values < lower) | (values > upper))[sets.contains(truth[200:])].any()


def test_declaring_narrows_a_quantity_and_keeps_the_coverage():
    sets = with_energy().predict_set(PREDICTION[200:])
    declared, implied = (np.diff(some.interval(q.rms()), axis=0).mean() for some in (sets, plain()))
    assert declared < 0.3 * implied
    assert sets.mean_width().mean() < 1.3 * plain().mean_width().mean()
    assert sets.contains(TRUTH[200:]).mean() > 0.75
    assert set(sets.check(upper=200, quantity="energy")) == {"within"}
    assert set(sets.check(upper=0.1, quantity="rms")) == {"beyond"}


def test_the_interval_follows_the_sample():
    """The error of an energy grows with the field, although the band is the same for all."""
    sizes = np.tile([1, 10], 150)[:, None, None]
    model = fitted({"energy": q.function(energy)}, sizes * PREDICTION + TRUTH - PREDICTION, sizes * PREDICTION)
    widths = np.diff(model.predict_set((sizes * PREDICTION)[200:]).quantity("energy"), axis=0)[0]
    assert widths[1::2].mean() > 3 * widths[::2].mean()


@pytest.mark.parametrize("level", [2.2, 50])
def test_a_count_that_is_mostly_exact_does_not_widen_the_cells(level):
    declared = {"share": q.fraction_above(level), "count": q.function(lambda u: (u > level).sum())}
    sets = fitted(declared).predict_set(PREDICTION[200:])
    assert sets.mean_width().mean() < 1.5 * plain().mean_width().mean()


def test_an_event_that_no_fit_sample_had_does_not_widen_the_cells():
    prediction = np.zeros((60, 400))
    truth = np.tile(np.random.default_rng(1).uniform(-1, 1, (60, 1)), 400)
    truth[:20] *= 0.7
    widths = [
        zf.FieldConformalizer("band", declared)
        .fit(truth[:20], prediction[:20])
        .conformalize(truth[20:], prediction[20:])
        .predict_set(prediction[:1])
        .mean_width()
        for declared in (None, {"flooded": q.fraction_above(0.7)})
    ]
    assert (truth[20:, 0] > 0.7).mean() > 0.1
    assert widths[1] < 5 * widths[0]


def test_a_truth_at_the_level_is_not_above_it():
    truth = np.maximum(TRUTH, 0.1)
    model = fitted({"wet": q.fraction_above(0.1)}, truth, value_range=(0.1, None))
    sets = model.predict_set(PREDICTION[200:])
    (lower, upper), values = sets.quantity("wet"), (truth[200:] > 0.1).mean(axis=(1, 2))
    np.testing.assert_array_equal(checked(sets, truth[200:])[0][:, 0], (lower <= values) & (values <= upper))


@pytest.mark.parametrize("method", ["band", "rotated-box"])
@pytest.mark.parametrize("runs", [1, 2, 8])
def test_sixteen_fit_samples_in_any_runs_will_do(method, runs):
    model = zf.FieldConformalizer(method, {"peak": q.maximum(), "mean": q.mean()})
    model.fit(TRUTH[:16], PREDICTION[:16], groups=np.arange(16) % runs)
    sets = model.conformalize(TRUTH[16:99], PREDICTION[16:99], groups=np.arange(16, 99)).predict_set(PREDICTION[200:])
    assert sets.contains(TRUTH[200:]).mean() > 0.75
    assert np.diff(sets.quantity("peak"), axis=0).mean() < sets.mean_width().mean()


def test_a_function_is_given_back_on_loading(tmp_path):
    with_energy().save(tmp_path / "m.zf")
    sets, bare = (model.predict_set(PREDICTION[200:]) for model in (with_energy(), zf.load(tmp_path / "m.zf")))
    np.testing.assert_array_equal(bare.upper, sets.upper)
    np.testing.assert_array_equal(bare.quantity("rms"), sets.quantity("rms"))
    np.testing.assert_array_equal(bare.quantity("mean"), sets.quantity("mean"))
    for ask in (lambda: bare.contains(TRUTH[200:]), lambda: bare.quantity("energy")):
        with pytest.raises(zf.InputError, match=r"load\(path, functions=\{'energy': f\}\)"):
            ask()
    model = zf.load(tmp_path / "m.zf", functions={"energy": energy})
    np.testing.assert_array_equal(model.predict_set(PREDICTION[200:]).quantity("energy"), sets.quantity("energy"))
    assert model.fit(TRUTH[:50], PREDICTION[:50]).describe()["quantities"] == ["energy", "mean", "rms"]
    for functions, message in [({"energy": lambda u: energy(u) / 2}, "another function"), ({"rms": energy}, "'rms'")]:
        with pytest.raises(zf.InputError, match=message):
            zf.load(tmp_path / "m.zf", functions=functions)


def test_with_gaps_only_what_was_observed_is_judged():
    truth, prediction = TRUTH.copy(), PREDICTION.copy()
    truth[::2, 0, 3], truth[:, 0, 0], prediction[201, 1, 1] = np.nan, np.nan, np.nan
    declared = {"mean": q.mean(), "peak": q.maximum(), "other": q.maximum(channel=1)}
    sets = fitted(declared, truth, prediction, missing="skip").predict_set(prediction[200:206])
    held, spans = checked(sets, truth[200:206])
    np.testing.assert_array_equal(np.isnan(held).T, [[1, 1, 1, 0, 1, 0]] * 2 + [[0, 1, 0, 0, 0, 0]])
    np.testing.assert_array_equal(np.isnan(spans).any(axis=1), [0, 1, 0, 0, 0, 0])
    assert sets.check(upper=99, quantity="peak").tolist() == ["within", "undecided", *["within"] * 4]
    assert "1 masked" in sets.promise
    assert "not for the complete field" in sets.promise


def test_the_checker_sees_a_miss_of_one_quantity():
    sets = with_energy().predict_set(PREDICTION[200:203])
    held, spans = checked(sets, np.roll(sets.center, 1, axis=0) * [[[0]], [[9]], [[1]]] + [[[0]], [[0]], [[9]]])
    assert not held[:, [0, 2]].any()
    assert checked(sets, sets.center)[0].all()
    np.testing.assert_allclose(spans.T, [np.diff(sets.quantity(name), axis=0)[0] for name in sets.quantities])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: plain().interval(q.function(energy)), "not declared"),
        (lambda: plain().map(q.rms()).zonotope(), "not one linear function"),
        (lambda: plain().interval(q.rms(-AREAS, channel=0)), "negative weight"),
        (lambda: plain().interval(q.maximum(region=AREAS > 9, channel=0)), "add up to 0"),
        (lambda: plain().interval(q.maximum(region=AREAS, channel=0)), "True or False"),
        (lambda: plain().interval(q.magnitude("u", "v")), "channel 'u'"),
        (lambda: plain().interval(q.mean(q.input_column(0))), "made without"),
        (lambda: q.fraction_above(np.nan), "finite number"),
        (lambda: q.maximum("u"), "variable="),
        (lambda: q.maximum(q.differences()), "function"),
        (lambda: fitted({"f": q.function(np.abs)}), "one real number"),
        (lambda: fitted({"f": q.function(lambda u: np.nan)}), "finite number"),
        (lambda: fitted({"f": energy}), r"function\(f\)"),
        (lambda: zf.FieldConformalizer(zf.Band(cell_fraction=0.9), {"m": q.rms()}).fit(TRUTH, PREDICTION), "no quant"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(zf.InputError, match=message):
        ask()

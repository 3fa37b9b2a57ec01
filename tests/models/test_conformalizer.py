"""The steps of a model, and the messages for bad input."""

import copy
import pickle

import numpy as np
import pytest
import xarray as xr

import zonoform as zf
from tests.contract.cases import noise

DATA = noise(100)
TRUTH, PREDICTION = DATA.truth, DATA.prediction


def fitted(method="band", **options):
    return zf.FieldConformalizer(method, **options).fit(TRUTH[:50], PREDICTION[:50])


def calibrated(method="band", **options):
    return fitted(method, **options).conformalize(TRUTH[50:], PREDICTION[50:])


def spoiled(array, value):
    array = array.copy()
    array[17, 1, 2] = value
    return array


STEPS = {
    "fit": lambda model, *pair: model.fit(*pair),
    "fit_conformalize": lambda model, *pair: model.fit_conformalize(*pair),
    "conformalize": lambda model, *pair: model.conformalize(*pair),
    "p_value": lambda model, *pair: model.p_value(*pair),
    "contains": lambda model, truth, prediction: model.predict_set(prediction).contains(truth),
    "evaluate": zf.evaluate,
}
NEW = noise(40, seed=5)
BAD_PAIRS = {
    "fewer samples": (NEW.truth[:39], NEW.prediction, "40 samples, but y_true has 39"),
    "one sample to broadcast": (NEW.truth[:1], NEW.prediction, "40 samples, but y_true has 1"),
    "an axis to broadcast": (NEW.truth[:, :1], NEW.prediction, r"\(1, 3\)"),
    "an extra axis": (np.stack([NEW.truth] * 2, axis=-1), NEW.prediction, r"\(2, 3, 2\)"),
    "transposed": (NEW.truth.transpose(0, 2, 1), NEW.prediction, "another order"),
    "NaN truth": (spoiled(NEW.truth, np.nan), NEW.prediction, r"y_true is missing \(NaN\) in sample 17, cell \(1, 2\)"),
    "NaN prediction": (NEW.truth, spoiled(NEW.prediction, np.nan), r"y_pred is missing .* 17, cell \(1, 2\).*skip"),
    "infinite truth": (spoiled(NEW.truth, np.inf), NEW.prediction, r"y_true is infinite in sample 17, cell \(1, 2\)"),
    "both infinite": (spoiled(NEW.truth, np.inf), spoiled(NEW.prediction, np.inf), "infinite in sample 17"),
    "a fill value": (spoiled(NEW.truth, -1.7e308), NEW.prediction, r"sample 17, cell \(1, 2\).*fill value"),
    "text": (np.full((40, 2, 3), "a"), NEW.prediction, "y_true"),
    "no truth": (None, NEW.prediction, "y_true"),
    "no samples": (NEW.truth[:0], NEW.prediction[:0], "is empty"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("fault", BAD_PAIRS)
def test_bad_data_is_refused_at_every_step_and_leaves_the_model_as_it_was(step, fault):
    model, (truth, prediction, words) = calibrated(), BAD_PAIRS[fault]
    before = model.p_value(TRUTH, PREDICTION)
    with pytest.raises(zf.InputError, match=words):
        STEPS[step](model, truth, prediction)
    np.testing.assert_array_equal(model.p_value(TRUTH, PREDICTION), before)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: zf.FieldConformalizer().conformalize(TRUTH, PREDICTION), "Call fit"),
        (lambda: zf.FieldConformalizer().predict_set(PREDICTION), "Call fit"),
        (lambda: zf.FieldConformalizer().save("never-written"), "Call fit"),
        (lambda: fitted().predict_set(PREDICTION), "Call conformalize"),
        (lambda: fitted().p_value(TRUTH, PREDICTION), "Call conformalize"),
        (lambda: calibrated().fit(TRUTH, PREDICTION).predict_set(PREDICTION), "Call conformalize"),
    ],
)
def test_steps_out_of_order_name_the_missing_step(call, words):
    with pytest.raises(zf.NotReadyError, match=words):
        call()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: calibrated().predict_set(PREDICTION, confidence_level=90), "pass 0.9"),
        (lambda: calibrated().predict_set(PREDICTION, 0.9), "confidence_level=0.9"),
        (lambda: calibrated().predict_set(PREDICTION, np.array(0.8)), "confidence_level=0.8"),
        (lambda: calibrated().predict_set(PREDICTION, [0.8, 0.95]), "call nested"),
        (lambda: zf.evaluate(calibrated().predict_set(PREDICTION), TRUTH, PREDICTION), "got PredictionSets"),
        (lambda: zf.efficiency(calibrated().predict_set(PREDICTION).map(np.eye(6))), "got MappedSets"),
        (lambda: calibrated().predict_set(PREDICTION, reliability=95), "reliability .* pass 0.95"),
        (lambda: calibrated().predict_set(PREDICTION, confidence_level=0.99), "at least 99 .* got 50"),
        (lambda: calibrated().predict_set(PREDICTION[0]), r"y_pred\[None\]"),
        (lambda: fitted("boxes"), "Choose from band"),
        (lambda: fitted(zf.Band), "Unknown method"),
        (lambda: fitted("local-ellipsoid"), "Pass X"),
        (lambda: fitted(missing="drop"), "'raise', 'skip'"),
        (lambda: fitted(block_mb=0), "block_mb"),
        (lambda: fitted(random_state=-1), "random_state"),
        (lambda: fitted(quantities=[np.ones((2, 3))]), "map names to weights"),
        (lambda: fitted(quantities={"sum": np.ones((3, 2))}), r"'sum' has the shape \(3, 2\)"),
        (lambda: zf.FieldConformalizer("band").fit(TRUTH[:1], PREDICTION[:1]), "at least 2 .* got 1"),
        (lambda: zf.FieldConformalizer("band").fit_conformalize(TRUTH[:2], PREDICTION[:2]), "at least 11 samples"),
        (lambda: fitted().fit_conformalize(TRUTH, PREDICTION, calibration_fraction=0.999), "Change the fraction"),
        (lambda: fitted("copula").fit(TRUTH, PREDICTION, scale=DATA.scale), "cannot use a scale"),
        (lambda: fitted().fit(TRUTH, PREDICTION, scale=-DATA.scale), "not negative"),
        (lambda: fitted().fit(TRUTH, PREDICTION, scale=DATA.scale).conformalize(*[NEW.truth] * 2), "Pass scale"),
        (lambda: zf.RotatedBox(modes=2, variance=0.5), "one of them"),
        (lambda: zf.HullZonotope(hull_modes=9), "from 1 to 6"),
        (lambda: zf.LocalEllipsoid(locality=1), "locality"),
        (lambda: zf.Intersection(["band"]), "two or more"),
    ],
)
def test_bad_settings_are_refused_with_the_remedy(call, words):
    with pytest.raises(zf.InputError, match=words):
        call()


@pytest.mark.parametrize("per_sample", [True, False])
def test_a_scale_must_keep_its_form(per_sample):
    """Calibrating with one form and predicting with the other would apply the threshold to another score."""
    first, second = (DATA.scale, np.ones_like(TRUTH))[:: 1 if per_sample else -1]
    model = zf.FieldConformalizer("band").fit_conformalize(TRUTH, PREDICTION, scale=first)
    with pytest.raises(zf.InputError, match=r"scale was .* when this model was fitted"):
        model.predict_set(PREDICTION, scale=second)


@pytest.mark.parametrize(
    ("total", "quantities", "fraction", "counts"),
    [
        (100, None, None, (50, 50)),
        (12, None, None, (3, 9)),
        (100, None, 0.3, (70, 30)),
        (26, {"mean": zf.quantities.mean()}, None, (17, 9)),
    ],
)
def test_the_split_gives_each_step_what_it_needs(total, quantities, fraction, counts):
    model = zf.FieldConformalizer("band", quantities)
    facts = model.fit_conformalize(TRUTH[:total], PREDICTION[:total], calibration_fraction=fraction).describe()
    assert (facts["fit_samples"], facts["calibration_samples"]) == counts


@pytest.mark.parametrize("method", ["auto", "adaptive", "ellipsoid"])
@pytest.mark.parametrize("missing", ["raise", "skip"])
def test_the_split_learns_nothing_from_its_calibration_part(method, missing):
    def learn(truth, prediction, X):
        return zf.FieldConformalizer(method, missing=missing).fit_conformalize(truth, prediction, X)

    model = learn(TRUTH, PREDICTION, DATA.X)
    scores = model.nonconformity(TRUTH, PREDICTION, DATA.X)
    held = np.isclose(scores[:, None], model.scores_, rtol=1e-6, atol=0).any(axis=1)
    assert held.sum() == 50
    changed = [array.copy() for array in (TRUTH, PREDICTION, DATA.X)]
    for factor, array in enumerate(changed, 3):
        array[held] *= factor
    gappy = spoiled(PREDICTION, np.nan) if missing == "skip" else PREDICTION
    np.testing.assert_array_equal(*(m.nonconformity(TRUTH, gappy, DATA.X) for m in (model, learn(*changed))))


def test_the_seed_decides_the_split():
    first, again, other = (fitted(random_state=seed).fit_conformalize(TRUTH, PREDICTION) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.scores_, again.scores_)
    assert (first.scores_ != other.scores_).all()
    fresh = fitted(random_state=None).fit_conformalize(TRUTH, PREDICTION)
    repeated = fitted(random_state=fresh.describe()["random_state"]).fit_conformalize(TRUTH, PREDICTION)
    np.testing.assert_array_equal(fresh.scores_, repeated.scores_)


def labelled(values):
    return xr.DataArray(values, {"run": np.arange(len(values)) * 7, "y": [5, 6], "x": [1, 2, 3]})


@pytest.mark.parametrize("shuffled", range(3))
def test_the_split_is_the_same_when_one_labelled_input_is_shuffled(shuffled):
    given = [labelled(TRUTH), labelled(PREDICTION), labelled(np.exp(PREDICTION))]
    expected = fitted().fit_conformalize(TRUTH, PREDICTION, scale=np.exp(PREDICTION)).scores_
    given[shuffled] = given[shuffled][np.random.default_rng(0).permutation(100)]
    np.testing.assert_array_equal(fitted().fit_conformalize(*given[:2], scale=given[2]).scores_, expected)


def test_labels_that_first_come_with_calibration_are_kept():
    model = fitted().conformalize(labelled(TRUTH[50:]), labelled(PREDICTION[50:]))
    upper = model.predict_set(labelled(PREDICTION)[:, ::-1]).upper
    np.testing.assert_array_equal(upper[:, ::-1], calibrated().predict_set(PREDICTION).upper)


def test_sets_outlive_changes_to_their_model_and_their_predictions():
    model, prediction = calibrated(), PREDICTION.copy()
    expected, sets = model.predict_set(prediction).upper, model.predict_set(prediction)
    prediction += 1
    assert len(model.conformalize(NEW.truth, NEW.prediction).scores_) == 40
    np.testing.assert_array_equal(sets.upper, expected)


def test_a_model_can_be_pickled_and_copied():
    model = calibrated(quantities={"slope": zf.quantities.differences(spacing=0.5)})
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        np.testing.assert_equal(*(m.predict_set(PREDICTION).quantity("slope") for m in (model, twin)))
        np.testing.assert_array_equal(twin.fit(TRUTH[:50], PREDICTION[:50]).describe()["quantities"], ["slope"])


def test_scikit_learn_clones_the_settings_and_not_what_was_learned():
    from sklearn.base import clone

    fields = np.random.default_rng(0).normal(size=(40, 3))
    model = zf.FieldConformalizer(zf.Band("constant"), random_state=3).fit_conformalize(fields, 0.9 * fields)
    twin = clone(model).set_params(missing="skip")
    assert twin.get_params() == {**model.get_params(), "missing": "skip"}
    with pytest.raises(zf.NotReadyError):
        twin.predict_set(fields)


def test_another_level_keeps_the_reliability():
    fields = np.random.default_rng(0).normal(size=(200, 3))
    sets = zf.FieldConformalizer("band").fit_conformalize(fields, 0.9 * fields).predict_set(fields, reliability=0.95)
    assert sets.at(0.9).threshold == sets.threshold

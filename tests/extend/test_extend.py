"""Methods written outside the package: good ones pass the contract, and each broken rule is named."""

import json
import zipfile
from dataclasses import dataclass

import numpy as np
import pytest

import zonoform as zf
from tests.contract.cases import every_method, noise
from zonoform.extend import BandRegion, Enclosure, Method, Shape, check_method, register_method
from zonoform.shapes.registry import METHODS

DATA = noise(40)


class TooTight(BandRegion):
    def enclosures(self, thresholds):
        return [Enclosure(self.center, 0.99 * thresholds[:, None] * self.scale)]


class FirstThreshold(BandRegion):
    def enclosures(self, thresholds):
        return [Enclosure(self.center, thresholds[0] * self.scale)]


@dataclass(frozen=True, eq=False)
class OwnShape(Shape, tag="own-shape"):
    size: float
    fault: str

    def place(self, query):
        scale = self.size + np.abs(query.prediction)
        if self.fault == "batch":
            scale = scale + query.prediction.std()
        if self.fault == "peeks":
            scale = scale + np.abs(query.errors)
        kind = {"tight": TooTight, "first": FirstThreshold}.get(self.fault, BandRegion)
        return kind(np.zeros((1, scale.shape[1])), scale)

    def describe(self):
        return "own"


class Untagged(OwnShape):
    pass


@dataclass(frozen=True)
class Own(Method, tag="own"):
    fault: str = ""

    def fit(self, samples, rng):
        reduce = np.max if self.fault == "blocks" else np.sum
        size = samples.total("Measuring", lambda batch: reduce(np.abs(batch.errors))) / len(samples)
        return (Untagged if self.fault == "tag" else OwnShape)(float(size), self.fault)


@every_method
def test_the_built_in_methods_keep_the_contract(method):
    assert check_method(METHODS[method]) is None


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("batch", "other samples of its batch"),
        ("tight", "outside the bounds"),
        ("first", "threshold for each sample"),
        ("blocks", "any size of batch"),
        ("tag", "Untagged has no tag of its own"),
    ],
)
def test_a_broken_rule_is_named(fault, words):
    with pytest.raises(AssertionError, match=words):
        check_method(Own(fault))


def test_a_shape_cannot_see_the_errors():
    with pytest.raises(AttributeError, match="errors"):
        check_method(Own("peeks"))


def version(model, path):
    model.fit_conformalize(DATA.truth, DATA.prediction).save(path)
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("model.json"))["version"]


def test_a_registered_method_has_a_name_and_is_saved_as_format_2(tmp_path, monkeypatch):
    monkeypatch.setattr("zonoform.shapes.registry.METHODS", dict(METHODS))
    register_method(Own())
    model = zf.FieldConformalizer("own+band")
    assert version(model, tmp_path / "own") == 2
    np.testing.assert_array_equal(*(m.predict_set(DATA.prediction).upper for m in (model, zf.load(tmp_path / "own"))))
    assert version(zf.FieldConformalizer("band"), tmp_path / "band") == 1


def test_a_subclass_without_a_tag_works_but_is_not_saved_as_its_parent(tmp_path):
    class Mine(zf.Band):
        pass

    model = zf.FieldConformalizer(Mine()).fit_conformalize(DATA.truth, DATA.prediction)
    with pytest.raises(zf.InputError, match="Mine has no tag of its own"):
        model.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_built_in_tags_and_names_cannot_be_taken():
    with pytest.raises(zf.InputError, match=r"'band-shape', which belongs to zonoform\..*Choose another"):
        type("BandShape", (OwnShape,), {}, tag="band-shape")
    with pytest.raises(zf.InputError, match="built-in name"):
        register_method(zf.Band("constant"))

"""Writes the version-1 model files that every later release must read, with their inputs and results.

    python -m tests.models.model_fixtures [NAME ...]

Once a release has shipped, never write an existing fixture again. A new stored type gets a new entry, and only that.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

import zonoform as zf
from tests.contract.cases import fronts

FOLDER = Path(__file__).parent / "fixtures" / "v1"
DECLARED = {"mean": zf.quantities.mean(), "steps": zf.quantities.differences()}
# The settings of each model, and what it is given beside truths and predictions.
FIXTURES = {
    "band-labelled": ({"method": zf.Band("trimmed-max", cell_fraction=0.9)}, ["labels"]),
    "band-scale-skip": ({"method": "band", "missing": "skip"}, ["scale", "mask"]),
    "copula": ({"method": "copula"}, []),
    "ellipsoid": ({"method": zf.GlobalEllipsoid(modes=3)}, []),
    "local-ellipsoid": ({"method": zf.LocalEllipsoid(modes=3)}, ["X"]),
    "rotated-box": ({"method": "rotated-box"}, []),
    "zonotope": ({"method": zf.HullZonotope(modes=3, hull_modes=2)}, []),
    "intersection": ({"method": "adaptive+band"}, ["X", "scale"]),
    "adaptive-filter": ({"method": "adaptive"}, ["lag"]),
    "adaptive-relative": ({"method": zf.Adaptive(correct_center=False)}, ["relative"]),
    "auto-declared": ({"method": "auto", "quantities": DECLARED}, ["mask"]),
}


def arguments(name, arrays, rows=slice(None)):
    """The keyword arguments of `fit` from plain arrays."""
    given = {key: arrays[key][rows] for key in ("y_true", "y_pred", "X", "scale") if key in arrays}
    if "labels" in FIXTURES[name][1]:
        x = {"x": np.arange(given["y_pred"].shape[1]) / 8}
        return {key: xr.DataArray(value, x, ("sample", "x"), attrs={"units": "m"}) for key, value in given.items()}
    return given


def results(model, given):
    """What the model says about these samples."""
    sets = model.predict_set(**{key: value for key, value in given.items() if key != "y_true"}, confidence_level=0.8)
    found = {"bounds": [sets.center, sets.lower, sets.upper], "scores": model.nonconformity(**given)}
    found |= {"p_values": model.p_value(**given), **{name: sets.quantity(name) for name in sets.quantities}}
    return {name: np.asarray(values) for name, values in found.items()}


def write(name, folder=FOLDER):
    """Write NAME.model, and NAME.npz with new samples and their results."""
    (settings, extras), data = FIXTURES[name], fronts(84, 16)
    if "lag" in extras:
        data.truth[:, 1:] += np.diff(data.pair["y_pred"])
    if "relative" in extras:
        data.truth[:] += np.exp(2 * data.pair["y_pred"]) * np.random.default_rng(0).normal(size=data.truth.shape)
    if "mask" in extras:
        data.truth[:, 3] = np.nan
    arrays = {key: value for key, value in data.pair.items() if key in ["y_true", "y_pred", *extras]}
    model = zf.FieldConformalizer(**settings).fit(**arguments(name, arrays, slice(60)))
    model.conformalize(**arguments(name, arrays, slice(60, 80)))
    folder.mkdir(parents=True, exist_ok=True)
    model.save(folder / f"{name}.model")
    new = {key: value[80:] for key, value in arrays.items()}
    np.savez(folder / f"{name}.npz", **new, **results(model, arguments(name, new)))


if __name__ == "__main__":
    for chosen in sys.argv[1:] or FIXTURES:
        write(chosen)

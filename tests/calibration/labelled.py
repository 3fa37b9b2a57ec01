"""Runs whose steps share most of their error, and models of them."""

import numpy as np

import zonoform as zf


def rollouts(lengths, seed=0, first=0):
    """The arguments of `conformalize` for runs of these lengths, labelled from `first`. Errors grow along a run."""
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(len(lengths)), lengths)
    steps = np.concatenate([np.arange(1, length + 1) for length in lengths])
    prediction = rng.normal(size=(len(groups), 4))
    errors = rng.normal(size=(len(lengths), 4))[groups] + 0.2 * rng.normal(size=prediction.shape)
    truth = prediction + (1 + 0.1 * steps[:, None]) * errors
    return {"y_true": truth, "y_pred": prediction, "groups": first + groups, "steps": steps}


def without(data, *names):
    return {name: values for name, values in data.items() if name not in names}


def band(data, **options):
    return zf.FieldConformalizer("band").fit_conformalize(**data, **options)


def calibrated(data):
    """A model whose calibration samples are exactly `data`."""
    fit = without(rollouts([1] * 30, seed=99), "groups", "steps")
    return zf.FieldConformalizer("band").fit(**fit).conformalize(**data)

"""Folders of truths and predictions, and the simple bands that widths are divided by.

A file is an `.npz` with `truth` and `prediction`, and perhaps `inputs`, `points` and `time`. Where each sample has its
own nodes they are joined, and `offsets` says where each starts.
"""

import math
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Fields:
    """The keyword arguments of `fit`, of which all but the `points` of one mesh have an item for each sample."""

    name: str
    arrays: dict
    in_time_order: bool = False

    def __len__(self):
        return len(self.arrays["y_true"])

    @property
    def own_nodes(self):
        return isinstance(self.arrays["y_true"], list)

    def known(self, rows):
        """The arguments for these samples, with their truths."""
        if self.own_nodes:
            return {key: [values[row] for row in rows] for key, values in self.arrays.items()}
        return {key: values if key == "points" else values[rows] for key, values in self.arrays.items()}

    def new(self, rows):
        """The same without."""
        return {key: values for key, values in self.known(rows).items() if key != "y_true"}

    def errors(self, rows):
        """One flat array for each sample, without the masked cells."""
        given = self.known(rows)
        errors = (np.subtract(y, p, dtype=float).ravel() for y, p in zip(given["y_true"], given["y_pred"], strict=True))
        return [values[~np.isnan(values)] for values in errors]


def read_folder(folder):
    for path in sorted(Path(folder).glob("*.npz")):
        with np.load(path) as file:
            names = {"truth": "y_true", "prediction": "y_pred", "inputs": "X", "points": "points"}
            arrays = {key: file[name] for name, key in names.items() if name in file}
            if "offsets" in file:
                arrays = {key: np.split(values, file["offsets"][1:-1]) for key, values in arrays.items()}
            yield Fields(path.stem, arrays, "time" in file)


def simple_band_widths(fields, fit, held):
    """The mean width at confidence 0.9 of each band that a few lines of NumPy give.

    The centre is zero or the mean error. The scale is a constant or, on one grid, each cell's standard deviation with
    or without their mean added.
    """
    known, rank = fields.errors(fit), math.ceil(9 * (len(held) + 1) / 10)
    if fields.own_nodes:
        centers, scales = [0, np.concatenate(known).mean()], [np.ones(1)]
    else:
        deviation = np.std(known, axis=0) + 1e-12
        centers, scales = [0, np.mean(known, axis=0)], [np.ones(1), deviation, deviation + deviation.mean()]
    errors = fields.errors(held)
    return [
        2 * scale.mean() * sorted(np.max(np.abs(values - center) / scale) for values in errors)[rank - 1]
        for center, scale in product(centers, scales)
    ]

"""The rotated box as the paper states it, with the truncation box outside the score. It has no guarantee.

Where the paper leaves a choice, it is made in the method's favour: membership is exact, and goes on below 0.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import zonoform as zf
from zonoform.checks import exact_level
from zonoform.geometry import zonotope_areas

VARIANCE = 0.99


def box_around(points: np.ndarray) -> zf.Box:
    return zf.Box((points.max(axis=0) + points.min(axis=0)) / 2, np.ptp(points, axis=0) / 2)


@dataclass(frozen=True)
class PublishedSet:
    """The product of a box on the kept modes and the box `E` on all others, if there are any."""

    modes: np.ndarray
    kept: zf.Box
    discarded: zf.Box | None

    @cached_property
    def box(self) -> zf.Box:
        parts = [self.kept] if self.discarded is None else [self.kept, self.discarded]
        return zf.Box(*(np.concatenate([getattr(part, name) for part in parts]) for name in ("center", "radius")))

    def contains(self, coefficients: np.ndarray, modes: int | None = None) -> np.ndarray:
        """Whether each error is inside: in all modes, which is the whole field, or only in the leading `modes`."""
        return zf.Box(self.box.center[:modes], self.box.radius[:modes]).contains(coefficients[:, :modes])

    def mean_width(self) -> float:
        return float(2 * self.box.radius @ np.abs(self.modes).mean(axis=1))

    def mean_area(self, pairs: np.ndarray, modes: int | None = None) -> float:
        """The mean area on `(count, 2)` pairs of cells, of the set or of its part on the leading `modes`."""
        return float(zonotope_areas(self.modes.T[pairs, :modes] * self.box.radius[:modes]).mean())


class PublishedFit:
    """Steps 2 and 3: the SVD of `(samples, cells)` errors, a box on the kept modes, and its Mahalanobis core."""

    def __init__(self, errors: np.ndarray) -> None:
        # With more cells than samples the basis must be completed, or the set is flat and holds no new field.
        _, values, self.modes = np.linalg.svd(errors, full_matrices=errors.shape[1] > len(errors))
        self.kept = int(np.searchsorted(np.cumsum(values**2), VARIANCE * np.sum(values**2))) + 1
        self.spanned = len(values)
        points = errors @ self.modes[: self.kept].T
        box = box_around(points)
        self.family = zf.NestedBoxes(box, zf.strictly_inside(zf.deepest_point(points), box))

    def coefficients(self, errors: np.ndarray) -> np.ndarray:
        return errors @ self.modes.T

    def calibrate(self, coefficients: np.ndarray, confidence_level: float) -> PublishedSet:
        """Steps 4 and 5: the `ceil(εn)`-th smallest membership, and the range of the same errors on the other modes."""
        kept, discarded = np.hsplit(coefficients, [self.kept])
        rank = math.ceil((1 - exact_level(confidence_level)) * len(kept))
        membership = np.sort(self.family.membership(kept))[rank - 1]
        return PublishedSet(self.modes, self.family.at(membership), box_around(discarded) if discarded.size else None)

"""A zonotope in the coordinates of its frame, where membership and scores are worked out."""

from functools import cached_property

import numpy as np

from zonoform._types import Bools, Floats
from zonoform.geometry import facets
from zonoform.geometry.frame import TOLERANCE, Frame
from zonoform.geometry.programs import scores_by_program


class RoundZonotope:
    """A zonotope about the origin, of full rank in its own span, that holds the unit ball.

    Attributes:
        frame: The change of coordinates.
        whitener: `(rank, dimension)`, from offsets to these coordinates.
        generators: `(rank, m)`, none zero or parallel.
    """

    def __init__(self, generators: Floats) -> None:
        self.frame = Frame.of(generators)
        self.whitener = self.frame.whitener
        self.generators = facets.merge_parallel(self.whitener @ generators)
        self.has_facets = facets.facets_tractable(*self.generators.shape)

    @cached_property
    def halfspaces(self) -> tuple[Floats, Floats]:
        """`(normals, offsets)` of all facets."""
        normals = facets.facet_normals(self.generators)
        return np.concatenate([normals, -normals]), np.tile(facets.half_widths(normals, self.generators), 2)

    def scores(self, offsets: Floats, core: Floats) -> Floats:
        """The scores of offsets from a core, which is itself an offset from the centre. Both lie in the span."""
        points, start = offsets @ self.whitener.T, self.whitener @ core
        if not self.has_facets:
            return scores_by_program(points, self.generators, start)
        normals, reach = self.halfspaces
        return facets.largest_products(points, normals / (reach - normals @ start)[:, None])

    def holds(self, offsets: Floats, slack: Floats) -> Bools:
        """Membership of offsets from the centre that are known to `slack` on each axis."""
        inside = self.frame.spans(offsets, slack)
        points, blur = offsets[inside] @ self.whitener.T, self.whitener * slack
        if self.has_facets:
            normals, reach = self.halfspaces
            gauge = facets.largest_products(points, normals / (reach + facets.half_widths(normals, blur))[:, None])
        else:
            padded = np.hstack([self.generators, blur[:, np.abs(blur).max(axis=0) > TOLERANCE / (10 * len(slack))]])
            gauge = _gauge_bounds(points, padded)
        inside[inside] = gauge <= 1 + TOLERANCE
        return inside


def _gauge_bounds(points: Floats, generators: Floats) -> Floats:
    """A bound on each point's score about the centre that is on the same side of 1. Most need no program."""
    coefficients = np.linalg.lstsq(generators, points.T)[0]
    gauge: Floats = np.abs(coefficients).max(axis=0)
    separated = (points**2).sum(axis=1) > facets.half_widths(points, generators) * (1 + TOLERANCE)
    undecided = (gauge > 1) & ~separated
    gauge[undecided] = scores_by_program(points[undecided], generators, np.zeros(len(generators)))
    return gauge

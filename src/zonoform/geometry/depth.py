"""The core of a nested family: the sample that lies deepest in a cloud of points."""

from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from zonoform._types import Floats, Indices
from zonoform.checks import check_choice
from zonoform.errors import InputError
from zonoform.geometry.box import Box
from zonoform.geometry.checks import as_cloud, as_number, as_rows, as_vector
from zonoform.geometry.facets import batches
from zonoform.geometry.frame import EPSILON, TOLERANCE, Frame, row_lengths
from zonoform.geometry.nested import NestedBoxes, NestedZonotopes
from zonoform.geometry.zonotope import Zonotope

Depth = Literal["mahalanobis", "euclidean", "tukey"]


def deepest_point(points: ArrayLike, depth: Depth = "mahalanobis", normals: ArrayLike | None = None) -> Floats:
    """The row of `points` with the greatest depth. Ties go to the first, whatever the units.

    Args:
        points: Shape `(n, k)`.
        depth: `"euclidean"` takes the point nearest to the mean. `"mahalanobis"` measures that distance in the
            covariance of the points, which may be singular. `"tukey"` maximises the least number of points in a
            closed half-space through the point, over the given normals and their opposites, in O(n log n) a
            normal; among equally deep points the Mahalanobis distance decides.
        normals: Shape `(f, k)`, read by `"tukey"` alone: usually `zonotope.facets()[0]`. The default is the
            principal axes of the standardised points.

    Returns:
        Shape `(k,)`. It may lie on the boundary of an enclosing set: see `strictly_inside`.

    Examples:
        >>> deepest_point([[0, 0], [4, 0], [0, 4], [1, 1]])
        array([1., 1.])
    """
    check_choice("depth", depth, get_args(Depth))
    cloud = as_cloud(points)
    offsets = centered(cloud)[1]
    if depth == "euclidean":
        distance = row_lengths(offsets)
    else:
        whitener = cloud_frame(cloud, offsets).whitener
        distance = row_lengths(offsets @ whitener.T)
        if depth == "tukey":
            directions = whitener if normals is None else _as_normals(normals, cloud.shape[1])
            counts = _halfspace_counts(offsets, directions)
            distance[counts < counts.max()] = np.inf
    nearest = distance <= distance.min() + TOLERANCE * distance[np.isfinite(distance)].max()
    return np.array(cloud[nearest.argmax()])


def strictly_inside(point: ArrayLike, zonotope: Zonotope | Box, margin: float = 0.05) -> Floats:
    """`point`, pulled towards the centre if it lies outside the set, on its boundary or near it.

    A core on the boundary would give an infinite score to everything beyond that facet.

    Args:
        point: Shape `(k,)`. If the set is flat and the point lies off its span, the centre is returned.
        zonotope: The base set of the nested family.
        margin: The share of the way from the boundary to the centre that is kept clear, from 1e-6 to 1.

    Returns:
        Shape `(k,)`: the point itself, or where the line from it to the centre leaves the margin.

    Examples:
        >>> strictly_inside([3, 0], Box([0, 0], [1, 1])).round(6)
        array([0.95, 0.  ])
    """
    limit = 1 - as_number(margin, "margin", least=1e-6, most=1)
    family = NestedBoxes(zonotope) if isinstance(zonotope, Box) else NestedZonotopes(zonotope)
    core = np.array(as_vector(point, "point", family.dimension))
    score = family.score(core)
    if score <= limit:
        return core
    core = family.core + limit / score * (core - family.core)
    # A set only a few floats wide may have nothing between its boundary and its centre.
    return core if family.score(core) <= (1 + limit) / 2 else np.array(family.core)


def centered(cloud: Floats) -> tuple[Floats, Floats]:
    """The mean and the offsets from it. A constant column gives exact zeros."""
    shifted = cloud - cloud[0]
    mean = shifted.mean(axis=0)
    return cloud[0] + mean, shifted - mean


def cloud_frame(cloud: Floats, offsets: Floats) -> Frame:
    """The frame in which the offsets have unit covariance, less the directions that hold only rounding noise."""
    frame = Frame.of(offsets.T / np.sqrt(len(cloud)))
    noise = np.abs(frame.whitener) @ (EPSILON * np.abs(cloud).max(axis=0))
    # A column that varies only in its last bits adds noise to every direction, but leaves none of them thin.
    real = (noise < 1) | (frame.spread > 1e-3)
    return Frame(frame.scale, frame.basis[:, real], frame.spread[real])


def _as_normals(normals: ArrayLike, dimension: int) -> Floats:
    rows = as_rows(normals, "normals", dimension)[0]
    if not rows.any():
        raise InputError("normals must hold at least one nonzero row. Pass None to use the principal axes.")
    return rows


def _halfspace_counts(offsets: Floats, normals: Floats) -> Indices:
    """For each point, the fewest points on one side of a plane through it, those on the plane included."""
    count = len(offsets)
    fewest = np.full(count, count, dtype=np.intp)
    half = len(normals) // 2
    if np.array_equal(normals[:half], -normals[half:]):
        normals = normals[:half]
    # Points that share a plane must tie, however their heights were rounded.
    blur = 1e-12 * np.abs(normals) @ np.abs(offsets).max(axis=0)
    for batch in batches(len(normals), count):
        for heights, tie in zip(normals[batch] @ offsets.T, blur[batch], strict=True):
            order = np.argsort(heights)
            ranked = heights[order]
            below = np.searchsorted(ranked, ranked + tie, side="right")
            above = count - np.searchsorted(ranked, ranked - tie, side="left")
            fewest[order] = np.minimum(fewest[order], np.minimum(below, above))
    return fewest

"""A small zonotope around a cloud of points (Gray et al. 2025, section 3.1 and appendix B.2).

The points are whitened and Qhull finds their hull. Its edges and the axes of a small enclosing parallelotope are the
first candidate directions. The appendix's linear program picks among them, and its multipliers suggest better ones
for the next round. Each round's pick is refitted for volume, and the smallest wins.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from zonoform._types import Floats, Indices
from zonoform.checks import check_count
from zonoform.errors import InputError, TooLargeError
from zonoform.geometry import facets
from zonoform.geometry.checks import as_cloud
from zonoform.geometry.depth import centered, cloud_frame
from zonoform.geometry.fitting import Fit, least_total_length, least_volume, log_size, parallelotope, slant
from zonoform.geometry.frame import Frame
from zonoform.geometry.zonotope import Zonotope

_DEFAULT_DIRECTIONS = 12
_DEFAULT_FACET_PAIRS = 500
_MAX_DIRECTIONS = 48
_MAX_FACET_PAIRS = 2_500
# The appendix's program has a variable for each pair of a vertex and a direction.
_PROGRAM_VERTICES = 60
_SLANT_VERTICES = 200
_ROUNDS = 4
# Beyond this the programs take many seconds, and the principal box is returned.
_SEARCH_DIMENSIONS = 20
# The number of points that Qhull is given, by dimension. Facets multiply quickly with both.
_QHULL_POINTS = {2: 10**6, 3: 20_000, 4: 2_000, 5: 200, 6: 60}
# Every choice is made on whitened points rounded to this step. A change of units, which alters only their last
# bits, then gives Qhull and HiGHS the very same numbers, and ties break the same way. The step is irrational so that
# tidy inputs do not fall halfway between two multiples.
_STEP = 1e-7 * math.e


def enclosing_zonotope(points: ArrayLike, max_directions: int | None = None) -> Zonotope:
    """A zonotope of small volume that holds every point.

    It is never larger than the box along the principal axes, up to rounding. Flat data give a flat zonotope, and
    multiplying the points by a positive number multiplies the result by it. Points that span more than 20
    dimensions get the principal box itself.

    Args:
        points: Shape `(n, k)`.
        max_directions: The most generators, no fewer than the dimension of the span of the points. The default
            is 12 (two more than the span, above 10 dimensions), or fewer to stay within 1,000 facets.

    Returns:
        A zonotope in `k` dimensions. Its volume is small, but need not be the least possible.

    Raises:
        TooLargeError: If `max_directions` would allow more than 5,000 facets.

    Examples:
        >>> triangle = [[0, 0], [1, 0], [0, 1]]
        >>> round(enclosing_zonotope(triangle).area(), 4)
        1.0
    """
    cloud = as_cloud(points)
    mean, offsets = centered(cloud)
    frame = cloud_frame(cloud, offsets)
    zonotope = _fit(mean, offsets, frame, max_directions)
    if frame.rank < len(mean) and not zonotope.contains(cloud).all():
        # What passed for rounding noise on average is more than that at some point.
        return _fit(mean, offsets, Frame.of(offsets.T / math.sqrt(len(cloud))), max_directions)
    return zonotope


def _fit(mean: Floats, offsets: Floats, frame: Frame, max_directions: int | None) -> Zonotope:
    limit = _direction_limit(frame.rank, max_directions)
    if not frame.rank:
        return Zonotope(mean, [])
    turn = _steady_rotation(frame)
    rounded, restorer = offsets @ frame.whitener.T @ turn, frame.restorer @ turn
    axes = np.linalg.svd(_snap(restorer / np.abs(restorer).max()), full_matrices=False).Vh.T
    center, generators = _tighten(rounded, *_choose(_snap(rounded), axes, limit))
    return Zonotope(mean + restorer @ center, restorer @ generators)


def _direction_limit(rank: int, max_directions: int | None) -> int:
    def most(pairs: int) -> int:
        count = rank
        while rank > 1 and math.comb(count + 1, rank - 1) <= pairs and facets.facets_tractable(rank, count + 1):
            count += 1
        return count

    if max_directions is None:
        return min(most(_DEFAULT_FACET_PAIRS), max(_DEFAULT_DIRECTIONS, rank + 2))
    if check_count("max_directions", max_directions, 1) < rank:
        raise InputError(
            f"The points span {rank} dimensions, so max_directions must be at least {rank}, got {max_directions}."
        )
    if rank > 1 and max_directions > most(_MAX_FACET_PAIRS):
        raise TooLargeError(
            f"max_directions={max_directions} in {rank} dimensions allows too many facets to fit. "
            f"Use at most {most(_MAX_FACET_PAIRS)}."
        )
    return min(max_directions, max(_MAX_DIRECTIONS, rank))


def _snap(values: Floats) -> Floats:
    # Adding 0 turns -0.0 into 0.0: LAPACK reads the sign.
    return np.asarray(np.rint(values / _STEP) * _STEP + 0.0)


def _steady_rotation(frame: Frame) -> Floats:
    """A rotation of the whitened points that undoes the arbitrary signs and bases which an SVD returns."""
    reference = np.random.default_rng(0).standard_normal(frame.basis.shape)
    left, _, right = np.linalg.svd(frame.basis.T @ reference)
    return np.asarray(left @ right)


def _choose(points: Floats, axes: Floats, limit: int) -> Fit:
    """The smallest zonotope found around whitened points, starting from the box along `axes`."""
    rank = len(axes)
    best = parallelotope(points, axes)
    if not 1 < rank <= _SEARCH_DIMENSIONS:
        return best
    vertices, edges = _hull(points)
    slanted = slant(vertices[_outermost(vertices, _SLANT_VERTICES)], axes)
    best = _smaller(best, parallelotope(vertices, slanted))
    outer = vertices[_outermost(vertices, _PROGRAM_VERTICES)]
    count = max(limit + limit // 2, rank + 16)
    candidates = _spread_out(slanted, edges, count)
    for _ in range(0 if limit == rank else _ROUNDS if rank <= 8 else 1):
        lengths, promising = least_total_length(outer, candidates)
        # The small addition keeps unused directions in reserve, in case the outer vertices do not span the space.
        generators = candidates * (lengths + _STEP)
        best = _smaller(best, least_volume(vertices, _longest(generators, limit)))
        used = max(rank, min(int(np.count_nonzero(lengths > _STEP)), count - 6))
        candidates = _spread_out(_longest(generators, used), promising, count)
    return best


def _smaller(old: Fit, new: Fit) -> Fit:
    return new if log_size(new[1]) < log_size(old[1]) - 1e-5 else old


def _hull(points: Floats) -> tuple[Floats, Floats]:
    """Points that have the same hull, and the vectors along its edges."""
    from scipy.spatial import ConvexHull, QhullError

    rank = points.shape[1]
    if rank in _QHULL_POINTS:
        chosen = points[_outermost(points, _QHULL_POINTS[rank])]
        try:
            hull = ConvexHull(chosen)
        except QhullError:
            pass  # Nearly coplanar points can defeat Qhull. The hull only suggests directions, so chords will do.
        else:
            first, second = np.triu_indices(rank, 1)
            ends = np.unique(np.sort(hull.simplices[:, [first, second]].transpose(0, 2, 1).reshape(-1, 2)), axis=0)
            vertices = chosen[hull.vertices] if len(chosen) == len(points) else points
            return vertices, chosen[ends[:, 0]] - chosen[ends[:, 1]]
    outer = points[_outermost(points, _PROGRAM_VERTICES)]
    first, second = np.triu_indices(len(outer), 1)
    return points, outer[first] - outer[second]


def _outermost(points: Floats, count: int) -> Indices:
    """The indices of at most `count` points that are extreme in directions all round."""
    if len(points) <= count:
        return np.arange(len(points))
    directions = np.random.default_rng(0).standard_normal((min(8 * count, 2000), points.shape[1]))
    parts = facets.batches(len(directions), len(points))
    winners, wins = np.unique(
        np.concatenate([(directions[part] @ points.T).argmax(axis=1) for part in parts]), return_counts=True
    )
    return winners[np.argsort(-wins, kind="stable")[:count]]


def _spread_out(first: Floats, edges: Floats, count: int) -> Floats:
    """Unit columns: `first`, then the rows of `edges` that are long and far from parallel to those before."""
    edges = edges[edges.any(axis=1)]
    units, lengths = facets.unit_rows(edges), np.linalg.norm(edges, axis=1)
    chosen = list(first.T)
    cosine = np.abs(units @ first).max(axis=1)
    while len(chosen) < count:
        merit = lengths**2 * (1 - cosine**2)
        if merit.max(initial=0.0) < 1e-8:
            break
        chosen.append(units[merit.argmax()])
        cosine = np.maximum(cosine, np.abs(units @ chosen[-1]))
    return np.array(chosen).T


def _longest(generators: Floats, limit: int) -> Floats:
    """Unit directions of at most `limit` long generators that span the space."""
    from scipy.linalg import qr

    spanning = qr(generators, mode="r", pivoting=True)[1][: len(generators)]
    others = [
        index for index in np.argsort(-np.linalg.norm(generators, axis=0), kind="stable") if index not in spanning
    ]
    return facets.unit_rows(generators.T[[*spanning, *others][:limit]]).T


def _tighten(points: Floats, center: Floats, generators: Floats) -> Fit:
    """The zonotope resized to just hold the exact points, so that enclosure rests on no solver's tolerance."""
    if generators.shape[1] == len(generators):
        return parallelotope(points, generators)
    normals = facets.facet_normals(generators)
    normals /= facets.half_widths(normals, generators)[:, None]
    return center, generators * facets.largest_products(points - center, np.vstack([normals, -normals])).max()

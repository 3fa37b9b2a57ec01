"""Linear programs that fit a zonotope around points of unit spread. Points are rows and directions are columns."""

import numpy as np

from zonoform._types import Floats
from zonoform.geometry import facets
from zonoform.geometry.programs import solve
from zonoform.geometry.zonotope import Zonotope

Fit = tuple[Floats, Floats]  # centre and generators


def least_total_length(vertices: Floats, directions: Floats) -> tuple[Floats, Floats]:
    """The lengths `a` of least sum such that each vertex is `c + directions @ b` with `|b| <= a`.

    This is the program in appendix B.2 of Gray et al. 2025. Writing `b = u - a` with `0 <= u <= 2a` halves the
    inequalities. The variables are `c - directions @ a`, `a` and each vertex's `u`.

    Returns:
        The lengths, and as rows further directions that would lower the sum, each scaled by its rate of gain.
    """
    from scipy import sparse

    (rank, count), ones = directions.shape, np.ones((len(vertices), 1))
    weights = len(vertices) * count
    equations = sparse.hstack(
        [
            sparse.kron(ones, sparse.eye_array(rank)),
            sparse.coo_array((vertices.size, count)),
            sparse.kron(sparse.eye_array(len(vertices)), directions),
        ]
    )
    limits = sparse.hstack(
        [sparse.coo_array((weights, rank)), sparse.kron(ones, -2 * sparse.eye_array(count)), sparse.eye_array(weights)]
    )
    result = solve(
        np.repeat([0.0, 1.0, 0.0], [rank, count, weights]),
        "the directions of an enclosing zonotope",
        A_eq=equations,
        b_eq=vertices.ravel(),
        A_ub=limits,
        b_ub=np.zeros(weights),
        bounds=[(None, None)] * rank + [(0, None)] * (count + weights),
    )
    # With multipliers y, a unit direction d costs 1 and saves sum(|y @ d|). Climb to local maxima of the saving.
    multipliers = result.eqlin.marginals.reshape(-1, rank)
    trials: Floats = np.random.default_rng(0).standard_normal((200, rank))
    for _ in range(3):
        trials = facets.unit_rows(np.sign(trials @ multipliers.T) @ multipliers)
    gains = np.maximum(facets.half_widths(trials, multipliers.T) - 1, 0.0)
    return np.maximum(result.x[rank : rank + count], 0.0), trials * gains[:, None]


def least_volume(vertices: Floats, directions: Floats) -> Fit:
    """The centre and generators, along `directions`, that hold the vertices at a locally least volume.

    The facet normals depend on the directions alone, so the same constraints can be written with one row for each
    facet, however many vertices there are. The k-th root of the volume is concave in the lengths, so taking its
    gradient as the cost never raises the volume.
    """
    rank, count = directions.shape
    normals = facets.facet_normals(directions)
    normals = np.vstack([normals, -normals])
    reach = facets.largest_products(normals, vertices)
    rows = -np.hstack([normals, np.abs(normals @ directions)])
    bounds = [(None, None)] * rank + [(0, None)] * count
    cost, size = np.ones(count), np.inf
    for _ in range(8):
        solution = solve(
            np.append(np.zeros(rank), cost), "an enclosing zonotope", A_ub=rows, b_ub=-reach, bounds=bounds
        ).x
        lengths = solution[rank:]
        used = lengths > 1e-5
        generators = (directions * lengths)[:, used]
        previous, size = size, log_size(generators)
        if size > previous - 1e-4:
            break
        # The volume is linear in each length, so a difference gives the exact slope.
        grown = [log_size(np.column_stack([generators, direction])) for direction in directions.T]
        cost = np.expm1(np.array(grown) - size)
    return solution[:rank], generators


def log_size(generators: Floats) -> float:
    """The log volume of a zonotope with these generators."""
    return Zonotope(np.zeros(len(generators)), generators).log_volume()


def parallelotope(points: Floats, directions: Floats) -> Fit:
    """The least zonotope around the points with one generator along each of `k` independent directions."""
    coordinates = np.linalg.solve(directions, points.T)
    lower, upper = coordinates.min(axis=1), coordinates.max(axis=1)
    return directions @ (lower + upper) / 2, directions * (upper - lower) / 2


def slant(points: Floats, directions: Floats) -> Floats:
    """`k` unit directions whose parallelotope around the points is no larger than that of `directions`.

    A parallelotope is `|normals @ x - shifts| <= 1`, with a volume of `2**k / |det(normals)|`. The determinant is
    linear in each normal, so one program finds the best normal while the others stay.
    """
    rank = len(directions)
    # A few small steps from the origin keep the program bounded even if the points are flat.
    points = np.vstack([points, 1e-3 * np.eye(rank), -1e-3 * np.eye(rank)])
    normals = np.linalg.inv(parallelotope(points, directions)[1])
    lifted = np.column_stack([points, np.ones(len(points))])
    rows = np.vstack([lifted, -lifted])
    for _ in range(max(2, 40 // rank)):
        growth = 1.0
        for axis in range(rank):
            cost = np.append(-np.linalg.inv(normals)[:, axis], 0.0)
            result = solve(cost, "an enclosing parallelotope", A_ub=rows, b_ub=np.ones(len(rows)), bounds=(None, None))
            normals[axis] = result.x[:rank]
            growth *= -result.fun
        if growth < 1.001:
            break
    return facets.unit_rows(np.linalg.inv(normals).T).T

"""The wave equation on the square [-1, 1]², with fixed edges."""

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike, DTypeLike

from zonoform._types import Floats
from zonoform.checks import check_count
from zonoform.datasets._arguments import equal_steps, positive, precision, square_fields
from zonoform.datasets._simulations import Sampling, Simulations, draw_parameters
from zonoform.errors import InputError

# Samples that advance together: few enough to stay in the processor's cache.
_GROUP = 8


def chebyshev_points(points: int) -> Floats:
    """The grid of `solve_wave` along each axis.

    Args:
        points: How many, at least 4.

    Returns:
        `-cos(π j / (points - 1))`, shape `(points,)`, rising from -1 to 1.
    """
    return np.asarray(chebyshev.chebpts2(check_count("points", points, 4)))


def solve_wave(
    initial: ArrayLike, *, speed: float = 1.0, end_time: float = 0.5336, time_step: float | None = None
) -> Floats:
    """Solve `u_tt = speed² (u_xx + u_yy)` from rest, with `u = 0` on the edges.

    The method is Chebyshev collocation with leapfrog steps, and is of second order in time.

    Args:
        initial: `(samples, points, points)`, on `chebyshev_points(points)` along both axes. Values on the edges are
            replaced by zero. float32 is solved in float32.
        speed: The wave speed.
        end_time: When to stop.
        time_step: The longest step to take. The default is 0.9 of the longest stable one, which is about
            `6.4 / (speed * (points - 1)²)`.

    Returns:
        The fields at `end_time`, on the same grid.
    """
    fields = square_fields(initial, "initial", 2)
    points = fields.shape[1]
    inner = chebyshev_points(points)[1:-1]
    second = positive(speed, "speed") ** 2 * _evaluation(points, inner, derivative=2)[:, 1:-1]
    # Leapfrog needs step² λ < 4 for each eigenvalue λ of minus the Laplacian, and those reach twice the 1-D ones.
    limit = float(np.sqrt(2 / np.abs(np.linalg.eigvals(second)).max()))
    count, step = equal_steps(end_time, 0.9 * limit if time_step is None else time_step)
    if step >= limit:
        raise InputError(
            f"time_step={time_step} is unstable on {points} Chebyshev points at speed={speed}. "
            f"Use less than {limit:.4g}, or leave it out."
        )
    along_x = (step**2 * second).astype(fields.dtype)
    along_y = np.ascontiguousarray(along_x.T)
    result = np.zeros_like(fields)
    for start in range(0, len(fields), _GROUP):
        u = fields[start : start + _GROUP, 1:-1, 1:-1].copy()
        # Carrying the change per step, not the previous field, keeps rounding errors from growing as count².
        change = (along_x @ u + u @ along_y) / 2
        for _ in range(count):
            u += change
            change += along_x @ u + u @ along_y
        result[start : start + _GROUP, 1:-1, 1:-1] = u
    return result


def make_wave(
    samples: int,
    *,
    points: int = 64,
    solver_points: int = 49,
    end_time: float = 0.5336,
    sampling: Sampling = "independent",
    dtype: DTypeLike = "float32",
    random_state: int = 0,
) -> Simulations:
    """Solve the wave equation at speed 1 from `exp(-a ((x - b)² + (y - c)²))`.

    `a` is uniform in [10, 50], and `b` and `c` in [0.1, 0.5]. The widest bumps reach 0.08 at an edge, where they are
    cut to zero. That jump costs about 2% of accuracy; other cases are far more exact.

    Args:
        samples: How many cases.
        points: Fields are returned at the centres of `points` x `points` equal cells.
        solver_points: The size of the Chebyshev grid that they are solved on and interpolated from.
        end_time: When to stop.
        sampling: `"latin-hypercube"` spreads the parameters more evenly, which suits training. Calibration and test
            samples must be `"independent"`: a new case is not exchangeable with the members of a hypercube.
        dtype: `"float32"` or `"float64"`, for the arithmetic and the fields.
        random_state: The seed. Give training and held-out samples different seeds.

    Returns:
        `initial` and `final` fields `(samples, points, points)`, and the `parameters` `a, b, c`, `(samples, 3)`.

    Examples:
        >>> make_wave(2, points=16).final.shape
        (2, 16, 16)
    """
    kind = precision(dtype)
    centres = (2 * np.arange(check_count("points", points, 1)) + 1) / points - 1
    nodes = chebyshev_points(check_count("solver_points", solver_points, 4))
    parameters = draw_parameters(samples, [(10, 50), (0.1, 0.5), (0.1, 0.5)], sampling, random_state)
    a, b, c = parameters.T[:, :, None, None]

    def bumps(axis: Floats) -> Floats:
        fields = np.exp(-a * (axis[:, None] - b) ** 2) * np.exp(-a * (axis - c) ** 2)
        # The far tails would be subnormal in float32, which slows whatever is computed from them.
        return np.where(fields < 1e-20, 0, fields).astype(kind)

    interpolate = _evaluation(solver_points, centres).astype(kind)
    final = interpolate @ solve_wave(bumps(nodes), end_time=end_time) @ interpolate.T
    return Simulations(bumps(centres), final, parameters)


def _evaluation(points: int, at: Floats, derivative: int = 0) -> Floats:
    """The matrix from values on the Chebyshev grid to a derivative of their interpolant, `(len(at), points)`."""
    coefficients = np.linalg.inv(chebyshev.chebvander(chebyshev_points(points), points - 1))
    return np.asarray(chebyshev.chebval(at, chebyshev.chebder(coefficients, derivative))).T

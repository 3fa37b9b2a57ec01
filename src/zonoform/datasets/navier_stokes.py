"""Incompressible flow on the periodic unit square, in vorticity form."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from zonoform._types import Array, Floats
from zonoform.checks import check_count
from zonoform.datasets._arguments import equal_steps, positive, precision, square_fields
from zonoform.datasets._etdrk import advance
from zonoform.datasets._simulations import Simulations, generator
from zonoform.errors import InputError


def solve_navier_stokes(
    initial: ArrayLike,
    *,
    viscosity: float = 1e-3,
    end_time: float = 10.0,
    time_step: float = 0.05,
    forcing: ArrayLike | None = None,
) -> Floats:
    """Solve `w_t + u w_x + v w_y = viscosity * (w_xx + w_yy) + forcing`, where `w = v_x - u_y` and `u_x + v_y = 0`.

    The method is Fourier collocation with the two-thirds rule, and is of fourth order in time. The mean velocity is
    zero.

    Args:
        initial: The vorticity, `(samples, points, points)`, at `arange(points) / points` along `x`, then `y`.
            float32 is solved in float32, which is faster.
        viscosity: The kinematic viscosity.
        end_time: When to stop.
        time_step: The longest step to take. Keep it below about `1 / (points * largest speed)`.
        forcing: A steady source of vorticity, `(points, points)`.

    Returns:
        The vorticity at `end_time`, shaped like `initial`.
    """
    from scipy import fft

    fields = square_fields(initial, "initial", 2)
    count, step = equal_steps(end_time, time_step)
    points = fields.shape[1]
    if forcing is None:
        forcing = np.zeros((points, points))
    if np.shape(forcing) != (points, points):
        raise InputError(f"forcing must be shaped like one field, {(points, points)}, got {np.shape(forcing)}.")
    spectra = fft.rfft2(fields)
    source = fft.rfft2(square_fields(np.asanyarray(forcing)[None], "forcing", 2)).astype(spectra.dtype)

    kx, ky = _wavenumbers(points)
    squared = kx**2 + ky**2
    kept = (points + 2) // 3
    resolved = np.maximum(np.abs(kx), ky) < 2 * np.pi * (kept - 0.5)
    stream = resolved / np.where(squared > 0, squared, 1)
    to_velocity = np.stack([1j * ky * stream, -1j * kx * stream])[:, None, :, :kept].astype(spectra.dtype)
    from_products = (resolved * np.stack([kx**2 - ky**2, kx * ky]))[:, None, :, :kept].astype(spectra.dtype)

    def tendency(w: Array) -> Array:
        # u w_x + v w_y = (∂xx - ∂yy)(u v) + ∂xy (v² - u²) takes four transforms, not five. Those along x are needed
        # only for the columns that the two-thirds rule keeps.
        flow = fft.irfft(fft.ifft(to_velocity * w[..., :kept], axis=-2, overwrite_x=True), points)
        u, v = flow
        flow[0], flow[1] = u * v, v * v - u * u
        terms = from_products * fft.fft(fft.rfft(flow)[..., :kept], axis=-2)
        rate = np.repeat(source, len(w), axis=0)
        rate[..., :kept] += terms[0] + terms[1]
        return rate

    spectra = advance(spectra, -positive(viscosity, "viscosity") * squared, tendency, count, step)
    return np.asarray(fft.irfft2(spectra, (points, points)))


def make_navier_stokes(
    samples: int,
    *,
    points: int = 64,
    viscosity: float = 1e-3,
    end_time: float = 10.0,
    time_step: float = 0.05,
    dtype: DTypeLike = "float32",
    random_state: int = 0,
) -> Simulations:
    """Solve the forced flow of Li et al. (2021) from independent Gaussian random fields.

    The initial vorticity has mean zero and covariance `2 * 7³ (49 - Δ)^-2.5`. The forcing is
    `0.1 (sin(2π (x + y)) + cos(2π (x + y)))`.

    Args:
        samples: How many cases.
        points: The size of the grid along each axis.
        viscosity: The kinematic viscosity.
        end_time: When to stop.
        time_step: The longest step to take. Keep it below about `1 / (points * largest speed)`.
        dtype: `"float32"` or `"float64"`, for the arithmetic and the fields.
        random_state: The seed. Give training and held-out samples different seeds.

    Returns:
        The `initial` and `final` vorticity, `(samples, points, points)`. `parameters` has no columns.

    Examples:
        >>> make_navier_stokes(2, points=16, end_time=1).final.shape
        (2, 16, 16)
    """
    from scipy import fft

    kx, ky = _wavenumbers(check_count("points", points, 4))
    deviation = np.sqrt(2 * 7**3 * (49 + kx**2 + ky**2) ** -2.5)
    deviation[0, 0] = 0
    noise = generator(random_state).standard_normal((check_count("samples", samples, 1), points, points))
    initial = fft.irfft2(points * deviation * fft.rfft2(noise), (points, points)).astype(precision(dtype))
    phase = 2 * np.pi * np.add.outer(np.arange(points), np.arange(points)) / points
    forcing = 0.1 * (np.sin(phase) + np.cos(phase))
    final = solve_navier_stokes(initial, viscosity=viscosity, end_time=end_time, time_step=time_step, forcing=forcing)
    return Simulations(initial, final, np.empty((samples, 0)))


def _wavenumbers(points: int) -> tuple[Floats, Floats]:
    """Angular wavenumbers in the layout of `rfft2`: `(points, 1)` along `x` and `(1, points // 2 + 1)` along `y`."""
    spacing = 1 / (2 * np.pi * points)
    return np.fft.fftfreq(points, spacing)[:, None], np.fft.rfftfreq(points, spacing)[None]

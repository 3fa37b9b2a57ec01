"""Time the hull fit, and compare its sets with the box along the principal axes.

Run `python benchmarks/hull.py`. It exits with status 1 if a fit takes 5 s or encloses more volume than the box.
"""

import sys
import time

import numpy as np

from zonoform.calibration.points import calibrate_on_points
from zonoform.geometry import NestedZonotopes, Zonotope
from zonoform.geometry.depth import deepest_point, strictly_inside
from zonoform.geometry.hull import enclosing_zonotope

SECONDS_ALLOWED = 5.0
SEEDS = 20


def gaussian(rng, count, dimension):
    return rng.standard_normal((count, dimension)) @ (np.eye(dimension) + 0.5)


def skewed(rng, count, dimension):
    return rng.exponential(size=(count, dimension)) @ (np.eye(dimension) + 0.5)


def sphere(rng, count, dimension):
    """Every point is a vertex of the hull."""
    points = rng.standard_normal((count, dimension))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def half_moon(rng, count, dimension):
    angles = rng.uniform(0, np.pi, count)
    return np.column_stack([np.cos(angles), np.sin(angles)]) + 0.1 * rng.standard_normal((count, dimension))


def principal_box(points):
    axes = np.linalg.eigh(np.cov(points.T))[1]
    lower, upper = (points @ axes).min(axis=0), (points @ axes).max(axis=0)
    return Zonotope(axes @ (lower + upper) / 2, axes * (upper - lower) / 2)


def nested(zonotope, fit):
    return NestedZonotopes(zonotope, strictly_inside(deepest_point(fit), zonotope))


def volumes(enclose, fit, held_out):
    """Of the enclosing set, of its calibrated set, and of that after a refit on the inner 90% of the points."""
    whole = nested(enclose(fit), fit)
    scores = whole.score(fit)
    inner = nested(enclose(fit[scores <= np.quantile(scores, 0.9)]), fit)
    calibrated = [calibrate_on_points(family, held_out).set_at(0.9) for family in (whole, inner)]
    return np.array([zonotope.volume() for zonotope in (whole.zonotope, *calibrated)])


def speed():
    enclosing_zonotope(gaussian(np.random.default_rng(0), 20, 2))  # Loads SciPy outside the timings.
    print("data         points  dimensions  generators  CPU seconds (worst of 3)")
    slowest = 0.0
    for draw, count, dimension in [
        (gaussian, 1_000, 4),
        (gaussian, 80_000, 2),
        (sphere, 1_000, 4),
        (sphere, 80_000, 2),
        (gaussian, 80_000, 4),
        (gaussian, 1_000, 8),
    ]:
        seconds = 0.0
        for seed in range(3):
            points = draw(np.random.default_rng(seed), count, dimension)
            start = time.process_time()
            zonotope = enclosing_zonotope(points)
            seconds = max(seconds, time.process_time() - start)
        print(f"{draw.__name__:10}{count:9,}{dimension:12}{zonotope.generators.shape[1]:12}{seconds:13.2f}")
        slowest = max(slowest, seconds)
    return slowest < SECONDS_ALLOWED


def size():
    print(f"\nVolume over that of the principal box: median (largest) of {SEEDS} seeds")
    print("data         points  dimensions      enclosing     calibrated   both trimmed")
    met = True
    for draw, count, dimension in [
        (half_moon, 200, 2),
        (half_moon, 2_000, 2),
        (gaussian, 1_000, 4),
        (skewed, 1_000, 4),
    ]:
        ratios = []
        for seed in range(SEEDS):
            fit, held_out = np.split(draw(np.random.default_rng(seed), 2 * count, dimension), 2)
            ratios.append(volumes(enclosing_zonotope, fit, held_out) / volumes(principal_box, fit, held_out))
        median, largest = np.median(ratios, axis=0), np.max(ratios, axis=0)
        cells = "".join(f"{middle:8.2f} ({top:.2f})" for middle, top in zip(median, largest, strict=True))
        print(f"{draw.__name__:10}{count:9,}{dimension:12}{cells}")
        met &= largest[0] <= 1
    return met


def main(fields=None):
    return all([speed(), size()])


if __name__ == "__main__":
    sys.exit(0 if main() else 1)

"""The paper's four illustrations, drawn with the library's geometry. Run alone, it writes them to a folder."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from PIL import Image
from scipy.spatial import ConvexHull

from zonoform.calibration.points import CalibratedFamily, calibrate_on_points
from zonoform.geometry import Box, NestedBoxes, NestedZonotopes, Zonotope
from zonoform.geometry.depth import deepest_point, strictly_inside
from zonoform.geometry.hull import enclosing_zonotope

Sampler = Callable[[int, np.random.Generator], np.ndarray]
SHADES = colormaps["Blues_r"]
LEVELS = np.arange(1, 10) / 10
CORE = {"color": "tab:red", "marker": "x", "linestyle": ""}


def gaussian(count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], count)


def half_moon(count: int, rng: np.random.Generator) -> np.ndarray:
    angle = np.pi * rng.beta(2, 4, count)
    return np.column_stack([np.cos(angle), np.sin(angle)]) + rng.normal(0, 0.07, (count, 2))


def sine(count: int, rng: np.random.Generator) -> np.ndarray:
    x = rng.uniform(0, 2 * np.pi, count)
    return np.column_stack([x, np.sin(x) + rng.normal(0, 0.1, count)])


def rotated_box(points: np.ndarray) -> Zonotope:
    axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False).Vh.T
    turned = points @ axes
    return Box((turned.max(axis=0) + turned.min(axis=0)) / 2, np.ptp(turned, axis=0) / 2).linear_map(axes)


def calibrated(zonotope: Zonotope, fit: np.ndarray, calibration: np.ndarray) -> CalibratedFamily:
    return calibrate_on_points(NestedZonotopes(zonotope, strictly_inside(deepest_point(fit), zonotope)), calibration)


def families(samples: int) -> Figure:
    figure = Figure(figsize=(9, 6.8), layout="constrained")
    top, middle, bottom = figure.subplots(3, 3)
    examples = [([[3, 0], [0, 1]], (0, 0)), ([[3, 1], [-1, 1]], (-2, 1)), ([[3, 1, -2], [-1, 1, 2]], (2, 2))]
    nested = []
    for axes, (generators, core) in zip(top, examples, strict=True):
        zonotope = Zonotope([0, 0], generators)
        # The paper's third core is a corner, where no score is finite beyond it.
        nested.append(NestedZonotopes(zonotope, strictly_inside(core, zonotope, margin=0.01)))
        _draw_sets(axes, nested[-1].scaled, nested[-1].core, [*LEVELS, 1])
        axes.set(title=f"{len(generators[0])} generators, core {core}", aspect="equal", xlim=(-7, 7), ylim=(-5, 5))
    family, memberships = nested[1], np.linspace(0, 1, 101)
    for plane, margin, power in zip(middle, bottom, (1 / 3, 1, 3), strict=True):
        _draw_sets(plane, lambda level, power=power: family.at((1 - level) ** power), family.core, [*LEVELS, 1])
        plane.set(title=f"membership $(1 - level)^{{{power:.2g}}}$", aspect="equal", xlim=(-4.5, 4.5), ylim=(-3, 3))
        boxes = [family.at(membership**power).bounding_box() for membership in memberships]
        margin.fill_betweenx(memberships, [box.lower[0] for box in boxes], [box.upper[0] for box in boxes], alpha=0.6)
        margin.set(xlabel="first axis", ylabel="1 - level", xlim=(-4.5, 4.5), ylim=(0, 1))
    figure.colorbar(ScalarMappable(cmap=SHADES), ax=[*top, *middle], label="level", shrink=0.6)
    return figure


def fits(samples: int) -> Figure:
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    rng = np.random.default_rng(0)
    cases = {"half-moon": half_moon, "Gaussian": gaussian}
    for row, (case, draw) in zip(figure.subplots(2, 3, sharex="row", sharey="row"), cases.items(), strict=True):
        fit, calibration = draw(500, rng), draw(500, rng)
        row[0].plot(*fit.T, ".", color="0.5", markersize=2)
        row[0].fill(*fit[ConvexHull(fit).vertices].T, fill=False, linestyle=":", label="convex hull")
        shapes = {"rotated box": rotated_box(fit), "hull zonotope": enclosing_zonotope(fit)}
        for axes, color, (name, zonotope) in zip(row[1:], ("tab:orange", "tab:blue"), shapes.items(), strict=True):
            row[0].fill(*zonotope.vertices().T, fill=False, color=color, label=name)
            sets = calibrated(zonotope, fit, calibration)
            _draw_sets(axes, sets.set_at, sets.family.core, LEVELS, calibration)
            axes.set_title(f"{name}\narea {sets.set_at(0.9).area():.2f} at 0.9")
        row[0].set_title(f"{case}\n500 fit points")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.colorbar(ScalarMappable(cmap=SHADES), ax=figure.axes, label="confidence level", shrink=0.6)
    return figure


def grid(samples: int) -> Figure:
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    calibration, test = np.random.default_rng(0).standard_normal((2, samples, 2))
    family = NestedBoxes(Box([0, 0], 5))
    levels = np.arange(1, 200) / 200
    for axes, size in zip(figure.subplots(1, 4, sharey=True), (5, 20, 100, None), strict=True):
        sets = calibrate_on_points(family, calibration, grid=size)
        _draw_coverage(axes, levels, _coverage(sets, levels, family.score(test)))
        axes.set_title(f"{size} grid points" if size else "exact membership")
        axes.label_outer()
    figure.suptitle(f"Standard normal in 2-D: {samples:,} calibration points, and as many to test")
    return figure


def calibration(samples: int) -> Figure:
    figure = Figure(figsize=(9, 8), layout="constrained")
    rng = np.random.default_rng(0)
    cases = {"Gaussian": (gaussian, 2000), "half-moon": (half_moon, 200), "sine": (sine, 25)}
    for (data, plane, curve), (name, (draw, count)) in zip(figure.subplots(3, 3), cases.items(), strict=True):
        fit, points = draw(count, rng), draw(count, rng)
        zonotope = enclosing_zonotope(fit)
        sets = calibrated(zonotope, fit, points)
        data.plot(*fit.T, ".", color="0.5", markersize=3)
        data.fill(*zonotope.vertices().T, fill=False, color="tab:blue")
        data.set_title(f"{name}: {count:,} fit points")
        plane.sharex(data)
        plane.sharey(data)
        _draw_sets(plane, sets.set_at, sets.family.core, LEVELS, points)
        plane.set_title(f"{count:,} other points calibrate")

        # The promise is about the average calibration set, so one curve alone may dip below the diagonal.
        levels, scores = np.arange(1, 97) / 100, sets.family.score(draw(min(samples, 100_000), rng))
        repeats = [_coverage(calibrate_on_points(sets.family, draw(count, rng)), levels, scores) for _ in range(200)]
        curve.fill_between(levels, *np.quantile(repeats, [0.05, 0.95], axis=0), color="0.88", label="90% of 200 sets")
        curve.plot(levels, np.mean(repeats, axis=0), color="tab:orange", label="their mean")
        _draw_coverage(curve, levels, _coverage(sets, levels, scores))
        curve.legend(fontsize="small", loc="lower right")
    return figure


def write_illustrations(folder: Path, samples: int) -> None:
    """Write `paper-*.png`. `samples` is how many points measure a probability."""
    folder.mkdir(parents=True, exist_ok=True)
    for draw in (families, fits, grid, calibration):
        path = folder / f"paper-{draw.__name__}.png"
        draw(samples).savefig(path, dpi=90)
        with Image.open(path) as image:
            image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def _draw_sets(axes: Axes, set_at: Callable, core: np.ndarray, levels: list, points: np.ndarray | None = None) -> None:
    for level in reversed(levels):
        axes.fill(*set_at(level).vertices().T, facecolor=SHADES(float(level)), edgecolor="0.3", linewidth=0.4)
    if points is not None:
        # More points than these would hide the sets.
        axes.plot(*points[:200].T, ".", color="tab:orange", markersize=2.5)
    axes.plot(*core, **CORE)


def _coverage(sets: CalibratedFamily, levels: np.ndarray, scores: np.ndarray) -> np.ndarray:
    thresholds = [sets.threshold(level) for level in levels]
    return np.searchsorted(np.sort(scores), thresholds, side="right") / len(scores)


def _draw_coverage(axes: Axes, levels: np.ndarray, coverage: np.ndarray) -> None:
    axes.plot(levels, coverage, label="this calibration set")
    axes.plot([0, 1], [0, 1], "k--", linewidth=0.8)
    axes.set(xlabel="confidence level", ylabel="coverage", xlim=(0, 1), ylim=(0, 1.02))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int, default=2_000_000)
    write_illustrations(**vars(parser.parse_args()))

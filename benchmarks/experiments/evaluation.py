"""One method on one pool: coverage, size and time over repeated splits. All methods meet the same splits."""

import json
import time
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import numpy as np

import zonoform as zf
from benchmarks.experiments.cache import Arrays, location, stage
from benchmarks.experiments.figures import Record
from benchmarks.experiments.presets import CONFIDENCE_LEVELS, PUBLISHED, Preset
from benchmarks.experiments.published import PublishedFit
from benchmarks.experiments.surrogates import Pool
from zonoform.evaluation.efficiency import _neighbor_pairs, _random_pairs
from zonoform.fields.grid import Grid

# Sizes are measured on this many test samples of each split. Only those of `auto` differ between samples.
MEASURED_SETS = 256


def part_sizes(samples: int, preset: Preset) -> tuple[int, int, int]:
    """How many of a pool's samples fit, calibrate and test."""
    samples = min(samples, preset.most_samples)
    return samples // 2, samples // 4, samples - samples // 2 - samples // 4


def splits(samples: int, preset: Preset) -> Iterator[tuple[np.ndarray, list[list[np.ndarray]]]]:
    """For each fit its rows, and the calibration and test rows of each split of the others."""
    rng = np.random.default_rng(0)
    to_fit, to_calibrate, _ = part_sizes(samples, preset)
    for _ in range(preset.fits):
        fit, rest = np.split(rng.permutation(samples)[: preset.most_samples], [to_fit])
        yield fit, [np.split(rng.permutation(rest), [to_calibrate]) for _ in range(preset.splits)]


def evaluate(name: str, pool: Pool, method: str, preset: Preset, cache: Path, redo: bool) -> Record:
    """The means over all splits, by confidence level. The cache keeps each split's own figures."""

    def compute() -> Arrays:
        records = _published(pool, preset) if method == PUBLISHED else _library(pool, method, preset)
        return {"records": np.asarray(json.dumps(list(records)))}

    settings = [pool.key, CONFIDENCE_LEVELS, preset.fits, preset.splits, preset.most_samples, preset.pairs]
    stored = stage(location(cache, f"{name}.{method}", settings), compute, redo)
    records = json.loads(stored["records"].item())
    levels = {str(level): _summary([r for r in records if r["level"] == level]) for level in CONFIDENCE_LEVELS}
    return {"first_shape": records[0]["shape"], "evaluation_seconds": float(stored["cpu_seconds"]), "levels": levels}


def _library(pool: Pool, method: str, preset: Preset) -> Iterator[Record]:
    def take(rows: np.ndarray) -> list[np.ndarray]:
        return [array[rows] for array in (pool.truth, pool.prediction, pool.inputs)]

    for seed, (fit, others) in enumerate(splits(len(pool.truth), preset)):
        start = time.process_time()
        model = zf.FieldConformalizer(method, random_state=seed).fit(*take(fit))
        fitting = time.process_time() - start
        for calibration, test in others:
            start = time.process_time()
            model.conformalize(*take(calibration))
            common = {"seconds": fitting + time.process_time() - start, "shape": model.describe()["shape"]}
            truth, prediction, inputs = take(test)
            for level in CONFIDENCE_LEVELS:
                sets = model.predict_set(prediction, inputs, confidence_level=level)
                sizes = asdict(zf.efficiency(sets[:MEASURED_SETS], preset.pairs))
                yield {"level": level, "coverage": sets.contains(truth).mean(), **sizes, **common}


def _published(pool: Pool, preset: Preset) -> Iterator[Record]:
    errors = (pool.truth.astype(float) - pool.prediction).reshape(len(pool.truth), -1)
    # The very pairs that `zonoform.efficiency` draws, so that the areas compare.
    rng, grid = np.random.default_rng(0), Grid((pool.truth.shape[1:],))
    random, neighbors = _random_pairs(grid.cells, preset.pairs, rng), _neighbor_pairs(grid, preset.pairs, rng)
    for fit, others in splits(len(errors), preset):
        start = time.process_time()
        fitted = PublishedFit(errors[fit])
        fitting = time.process_time() - start
        rest = np.sort(np.concatenate(others[0]))
        start = time.process_time()
        coefficients = fitted.coefficients(errors[rest])
        projecting = (time.process_time() - start) / len(rest)
        for rows in others:
            calibration, test = (coefficients[np.searchsorted(rest, part)] for part in rows)
            for level in CONFIDENCE_LEVELS:
                start = time.process_time()
                region = fitted.calibrate(calibration, level)
                yield {
                    "seconds": fitting + projecting * len(calibration) + time.process_time() - start,
                    "level": level,
                    "shape": f"rotated box on {fitted.kept} of {grid.cells} modes",
                    "coverage": region.contains(test).mean(),
                    "mean_width": region.mean_width(),
                    "log_volume": region.box.log_volume(),
                    "random_area": region.mean_area(random),
                    "neighbor_area": region.mean_area(neighbors),
                    "kept_modes": fitted.kept,
                    "kept_coverage": region.contains(test, fitted.kept).mean(),
                    "spanned_coverage": region.contains(test, fitted.spanned).mean(),
                    "kept_random_area": region.mean_area(random, fitted.kept),
                    "kept_neighbor_area": region.mean_area(neighbors, fitted.kept),
                }


def _summary(records: list[Record]) -> Record:
    columns = {
        name: np.array([r[name] for r in records], float) for name in records[0] if name not in ("level", "shape")
    }
    means = {name: float(values.mean()) if np.isfinite(values).all() else None for name, values in columns.items()}
    # Splits of one pool share their samples, so more of them do not shrink this.
    return means | {"coverage_error": float(columns["coverage"].std(ddof=1))}

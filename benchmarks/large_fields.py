"""`auto` on large fields, on all cores, beside the first release. That is taken from this repository's history."""

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.measuring import Table, duration, figure, median_seconds

RELEASE, ROUNDS, BURSTS = "4b8fcda", 3, 25
# The rows on single predictions: the method, and the size of a ripple that similar samples foretell.
ONE_BY_ONE = {"": ("auto", 0), ", where tables pay": ("auto", 0.3), ", by `band`": ("band", 0)}
ROOT = Path(__file__).resolve().parent.parent


def write_rings(folder, count, shape, seed=0):
    """A ring-shaped front with a random centre and radius. The truth has a slightly other radius, and noise."""
    rng, (rows, columns) = np.random.default_rng(seed), (np.linspace(0, 1, n, dtype="f4") for n in shape[-2:])
    truth, prediction = (np.lib.format.open_memmap(folder / f"{n}.npy", "w+", "f4", (count, *shape)) for n in "tp")
    for place in np.ndindex(count, *shape[:-2]):
        middle, radius = rng.uniform(0.35, 0.65, 2).tolist(), rng.uniform(0.1, 0.3)
        across = np.hypot(rows[:, None] - middle[0], columns - middle[1]) - radius
        prediction[place] = np.tanh(40 * across)
        truth[place] = np.tanh(40 * (across - 0.003 * rng.normal())) + 0.003 * rng.standard_normal(across.shape, "f4")


def rings(zf, folder):
    truth, prediction, clocks = zf.read(folder / "t.npy"), zf.read(folder / "p.npy"), []
    clocks.append((time.perf_counter(), time.process_time()))
    model = zf.FieldConformalizer().fit_conformalize(truth, prediction)
    model.save(folder / "model")
    clocks.append((time.perf_counter(), time.process_time()))
    zf.evaluate(model, truth, prediction)
    clocks.append((time.perf_counter(), time.process_time()))
    (calibrate, busy), (evaluate, _) = np.diff(clocks, axis=0)
    width = model.predict_set(zf.read(folder / "new" / "p.npy")).mean_width().mean()
    return [calibrate, evaluate, busy / calibrate, (folder / "model").stat().st_size, width]


def one_field(zf, folder):
    """For each line that it is sent, the median time of a short burst of predictions for the row of that number."""
    truth, prediction = np.load(folder / "t.npy"), np.load(folder / "p.npy")
    ripples = np.sin(20 * prediction.mean(axis=(1, 2), keepdims=True) + np.arange(64) / 4)
    models = [
        zf.FieldConformalizer(method).fit_conformalize((truth + size * ripples)[1:], prediction[1:])
        for method, size in ONE_BY_ONE.values()
    ]
    for line in sys.stdin:
        model = models[int(line)]
        print(median_seconds({0: lambda model=model: model.predict_set(prediction[:1]).upper}, 1)[0], flush=True)


def start(task, folder, source):
    """`task` in a new process that imports zonoform from `source`."""
    settings = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
    command = [sys.executable, "-m", "benchmarks.large_fields", task.__name__, str(folder)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=ROOT, env=settings | {"PYTHONPATH": str(source)}, **pipes)


def run(task, folder, source):
    return json.loads(start(task, folder, source).communicate()[0])


def single_predictions(folder, sources):
    """`(rows, sources)`: the median times. The processes take turns several times a second."""

    def burst(process, row):
        print(row, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    processes = [start(one_field, folder, source) for source in sources]
    times = [[[burst(process, row) for process in processes] for row in range(len(ONE_BY_ONE))] for _ in range(BURSTS)]
    for process in processes:
        process.communicate()
    return np.median(times, axis=0)


def main(fields=None):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.run(["git", "archive", RELEASE, "src"], cwd=ROOT, stdout=subprocess.PIPE, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as release:
            release.extractall(folder, filter="data")
        (folder / "new").mkdir()
        sources = folder / "src", ROOT / "src"
        # As an installation does, so that neither is timed while it is compiled.
        for source in sources:
            compileall.compile_dir(source, quiet=1)
        write_rings(folder, 340, (512, 512))
        for part in "tp":
            values = np.load(folder / f"{part}.npy")
            np.save(folder / "new" / f"{part}.npy", values[300:])
            np.save(folder / f"{part}.npy", values[:300])
        # They take turns, so drift reaches both alike.
        old, new = np.median([[run(rings, folder, source) for source in sources] for _ in range(ROUNDS)], axis=0)
        write_rings(folder, 301, (64, 64))
        singles = single_predictions(folder, sources)
    table = Table("`auto`", "Release 0.1", "Now")
    for label, show, first, second in zip(
        [
            "Calibrate on 300 fields of 512 x 512",
            "Evaluate on them",
            "Processor time over wall time, calibrating",
            "Model file",
            "Mean width on 40 others",
        ],
        [duration, duration, figure, lambda count: f"{figure(count / 1e6)} MB", figure],
        old,
        new,
        strict=True,
    ):
        table.row(label, show(first), show(second))
    for name, times in zip(ONE_BY_ONE, singles, strict=True):
        table.row(f"Bounds for one field of 64 x 64{name}", *map(duration, times))
    table.at_least("Times as fast, calibrating", old[0] / new[0], 3)
    table.at_least("Times as fast, evaluating", old[1] / new[1], 2)
    table.at_least("Processor time over wall time", new[2], 1.7)
    table.at_most("Bytes of the model", new[3], 25e6)
    table.at_most("Width over the release's", new[4] / old[4], 1.05)
    table.at_most("Time for one field over the release's", singles[0, 1] / singles[0, 0], 0.5)
    return table.met


if __name__ == "__main__":
    import zonoform

    warnings.simplefilter("ignore", zonoform.GuaranteeWarning)
    print(json.dumps(globals()[sys.argv[1]](zonoform, Path(sys.argv[2]))))

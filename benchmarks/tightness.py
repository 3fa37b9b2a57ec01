"""Coverage at confidence 0.9, and width against the best simple band.

    python -m benchmarks.tightness [--fields FOLDER] [--only NAME ...] [--method NAME ...] [--runs N | --online]

A seeded split fits on half the samples, calibrates on a quarter and tests on the rest. There are 20 splits, or 5 of 800
samples or more. Without a folder, the fields are made up.
"""

import argparse
import warnings

import numpy as np

import zonoform as zf
from benchmarks.field_files import Fields, read_folder, simple_band_widths
from benchmarks.hard_cases import CASES
from benchmarks.measuring import Table, figure

MOST_TESTED_AFTER_FEW = 200


def on_splits(fields, method="auto", runs=None, **settings):
    """The coverage, that of the worst quarter of the sets by width, and the geometric mean of the relative width.

    With `runs`, only that many samples are given, to `fit_conformalize`.
    """
    quarters, widths, simple = [], [], []
    for seed in range(5 if len(fields) >= 800 and not runs else 20):
        order = np.random.default_rng(seed).permutation(len(fields))
        given = runs or 3 * len(fields) // 4
        fit, held, test = np.split(order, [(runs or len(fields)) // 2, given])
        model = zf.FieldConformalizer(method, random_state=seed, **settings)
        if runs:
            model, test = model.fit_conformalize(**fields.known(order[:runs])), test[:MOST_TESTED_AFTER_FEW]
        else:
            model.fit(**fields.known(fit)).conformalize(**fields.known(held))
        result = zf.evaluate(model, **fields.known(test))
        by_width = result.inside[np.argsort(result.widths, kind="stable")]
        quarters.append([quarter.mean() for quarter in np.array_split(by_width, 4)])
        widths.append(result.mean_width)
        simple.append(simple_band_widths(fields, fit, held))
    best = np.log(simple).mean(axis=0).min()
    return np.mean(quarters), np.mean(quarters, axis=0).min(), np.exp(np.log(widths).mean() - best)


def in_order(fields, method="auto", delay=0):
    """The coverage, that of the worst 90 steps, and the width over that of the best fixed band in hindsight."""
    history, later = np.split(np.arange(len(fields)), [len(fields) // 4])
    model = zf.OnlineConformalizer(method)
    result = zf.backtest(**fields.known(np.arange(len(fields))), model=model, history=len(history), delay=delay)
    return result.coverage, result.worst_window, result.mean_width / min(simple_band_widths(fields, history, later))


def made_up():
    for seed, (name, make) in enumerate(CASES.items()):
        truth, prediction = make(np.random.default_rng(seed))
        yield Fields(name, {"y_true": truth, "y_pred": prediction})


def main(fields=None, only=None, methods=("auto",), runs=None, online=False, delay=0):
    warnings.simplefilter("ignore", zf.GuaranteeWarning)
    table = Table("Data", "Method", "Coverage", "Worst window" if online else "Worst quarter", "Width")
    for data in made_up() if fields is None else read_folder(fields):
        if (only and data.name not in only) or (online and not data.in_time_order):
            continue
        for method in methods:
            found = in_order(data, method, delay) if online else on_splits(data, method, runs)
            table.row(data.name, f"`{method}`", *map(figure, found))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fields", metavar="FOLDER", help="See benchmarks/field_files.py.")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="Some of its files, without .npz.")
    parser.add_argument("--method", dest="methods", nargs="+", default=["auto"], metavar="NAME")
    parser.add_argument("--runs", type=int, help="Give only this many samples in all.")
    parser.add_argument(
        "--online", action="store_true", help="Replay the files that have a time, after their first quarter."
    )
    parser.add_argument("--delay", type=int, default=0, help="By how many steps each truth is late.")
    main(**vars(parser.parse_args()))

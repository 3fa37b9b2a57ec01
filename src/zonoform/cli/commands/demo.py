"""`zonoform demo`."""

import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from zonoform.cli.console import percent, say, show_facts, show_table
from zonoform.cli.messages import Refusal
from zonoform.cli.options import Seed
from zonoform.cli.progress import showing_progress
from zonoform.cli.writing import check_output

if TYPE_CHECKING:
    from zonoform.cli.demo.study import Study

_FILES = {"Picture": "demo.png", "Report": "report.html", "Model": "model.zf", "Test data": "test.npz"}


def demo(
    *,
    output: Annotated[str, Option("--output", "-o", metavar="FOLDER", help="Where to write.")] = "zonoform-demo",
    seed: Seed = 0,
) -> None:
    """Solve Burgers' equation, train a quick surrogate, calibrate it, and test the promise. All offline."""
    import numpy as np

    from zonoform.cli.demo.picture import save_picture
    from zonoform.cli.demo.study import CONFIDENCE, run_study
    from zonoform.io.atomic import replacing
    from zonoform.report import write_report

    with _folder(output) as folder, showing_progress("Solving Burgers' equation"):
        paths = {name: folder / file for name, file in _FILES.items()}
        for path in paths.values():
            check_output(str(path), [])
        study = run_study(seed)
        truth, prediction = study.tests
        title = "Burgers' equation with a kernel surrogate"
        # The files arrive only once all of them are ready.
        with (
            replacing(paths["Picture"]) as picture,
            replacing(paths["Report"]) as page,
            replacing(paths["Model"]) as model,
            replacing(paths["Test data"]) as data,
        ):
            save_picture(study, picture)
            write_report(page, study.model, truth, prediction, confidence_level=CONFIDENCE, title=title)
            study.model.save(model)
            np.savez(data, truth=truth, prediction=prediction)
    _show(study)
    say()
    words = [str(paths["Model"]), f"{paths['Test data']}:truth", f"{paths['Test data']}:prediction"]
    show_facts([*paths.items(), ("Try next", f"zonoform evaluate {shlex.join(words)} --confidence 0.99")])


@contextmanager
def _folder(name: str) -> Iterator[Path]:
    """The folder, made if need be, and then removed again if nothing was written."""
    folder = Path(os.path.expanduser(name))
    new = not os.path.exists(folder)
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise Refusal(f"Cannot make the folder {name}: {error.strerror}. Choose another with --output.") from error
    try:
        yield folder
    finally:
        with suppress(OSError):
            if new:
                folder.rmdir()


def _show(study: "Study") -> None:
    from zonoform.cli.demo.study import CONFIDENCE, HELD_OUT, POINTS, TESTS, TRAINING

    show_facts(
        [
            ("Solved", f"Burgers' equation on {POINTS} points, {TRAINING + HELD_OUT + TESTS:,} times"),
            ("Surrogate", f"kernel regression on {TRAINING:,} runs; its relative error is {study.relative_error:.0%}"),
            ("Calibrated", f"on {HELD_OUT:,} other runs: {study.model.describe()['shape'].partition(';')[0]}"),
            ("Promised", f"{CONFIDENCE:.0%} of true fields lie wholly inside their bounds"),
        ]
    )
    say()
    rows = [
        (o.name, percent(o.coverage), f"{o.mean_width:.3f}", f"{o.mean_width / study.plain.mean_width:.2f}")
        for o in (study.per_cell, study.plain, study.chosen)
    ]
    show_table([f"Measured on {TESTS:,} new runs", "Whole-field coverage", "Mean width", "/ plain band"], rows)
    say()
    say(f"Per-cell intervals hold each cell {CONFIDENCE:.0%} of the time, which says little of all {POINTS} at once.")
    say("zonoform also learns from the held-out runs where and which way the surrogate errs, and so is narrower.")

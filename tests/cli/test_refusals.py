"""Bad input exits with 2, in the words of the command line, and changes nothing."""

import os
import re
from pathlib import Path

import numpy as np
import pytest

from zonoform.cli.messages import for_shell, reworded
from zonoform.errors import GuaranteeWarning, InputError

CALIBRATE, PREDICT = "calibrate t.npy p.npy -o new.zf", "predict m.zf p.npy -o out.npz"
PYTHON = re.compile(r"y_true|y_pred|\bX\b|[a-z]_[a-z]+[= ]|\w='|zonoform\.[A-Za-z]+\(|\.\w+\(")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("calibrate absent.npy p.npy -o new.zf", "There is no file absent.npy"),
        ("calibrate labelled.nc p.npy -o new.zf", "prediction, truth|truth, prediction|truth.*prediction"),
        ("calibrate t.npy narrow.npy -o new.zf", r"PREDICTION has fields of shape \(4, 1\), but TRUTH"),
        ("calibrate t.npy p.npy -o absent/new.zf", "does not exist"),
        ("calibrate t.npy p.npy -o .", "names a folder"),
        ("calibrate t.npy p.npy -o ''", "names a folder"),
        ("calibrate t.npy p.npy", "Missing option"),
        (f"{CALIBRATE} --samples :2 --method band", "Give at least"),
        (f"{CALIBRATE} --samples :201", "reaches beyond the 200 samples"),
        (f"{CALIBRATE} --samples 5:5", "takes none"),
        (f"{CALIBRATE} --samples 50", "needs a range"),
        (f"{CALIBRATE} --samples ::0", "needs a range"),
        (f"{CALIBRATE} --samples pred=:50", "may stand truth, prediction"),
        (f"{CALIBRATE} --samples truth=:50", "TRUTH has 50.*--sample-axis"),
        (f"{CALIBRATE} --samples :50 --samples :60", "given twice"),
        (f"{CALIBRATE} --samples inputs=:50", "no such file here"),
        (f"{CALIBRATE} --sample-axis time", "time"),
        (f"{CALIBRATE} --columns a", "--columns is for tables"),
        (f"{CALIBRATE} --columns truth=a", "^Error: --columns is for tables"),
        (f"{CALIBRATE} --decimal truth=,", "--decimal is for tables"),
        (f"{CALIBRATE} --method best", "Choose from band, .* to intersect them.$"),
        (f"{CALIBRATE} --method local-ellipsoid", "--method local-ellipsoid needs .* Pass --inputs"),
        (f"{CALIBRATE} --modes 3", "--modes is for ellipsoid, .* auto has no such setting"),
        (
            f"{CALIBRATE} --method band --no-center-correction",
            "--no-center-correction is for adaptive, mesh-free, auto",
        ),
        (f"{CALIBRATE} --method band+copula --depth tukey", r"band\+copula has no such setting"),
        (f"{CALIBRATE} --method ellipsoid --modes 0", "--modes must be"),
        (f"{CALIBRATE} --method ellipsoid --modes 2 --variance 0.9", "--modes and --variance"),
        (f"{CALIBRATE} --method band --cell-fraction 95", "--cell-fraction must"),
        (f"{CALIBRATE} --method band --cell-fraction 0.9 --missing skip", "combined with --missing skip"),
        (f"{CALIBRATE} --calibration-fraction 1", "--calibration-fraction must"),
        (f"{CALIBRATE} --seed -1", "--seed must"),
        (f"{CALIBRATE} --block-mb 0", "--block-mb must"),
        (f"{CALIBRATE} --scale p.npy --method band", "--scale "),
        (f"{CALIBRATE} -q peak", "no known kind"),
        (f"{CALIBRATE} -q probe:a,b", "Write it like probe:3,7"),
        (f"{CALIBRATE} -q probe:9,9", "does not fit"),
        (f"{CALIBRATE} -q probe:0,0 -q probe:1,1", "Two quantities are called 'probe'"),
        (f"{CALIBRATE} -q integral:narrow.npy", "one weight for each cell"),
        (f"{PREDICT} --confidence 90", "--confidence must .* pass 0.9"),
        (f"{PREDICT} --confidence nan", "--confidence must"),
        (f"{PREDICT} --confidence 0.99", "--confidence 0.99 needs at least 99 calibration samples, got 50"),
        (f"{PREDICT} --reliability 0.9999", "--confidence 0.9 with --reliability 0.9999 needs"),
        (f"{PREDICT} --block-mb nan", "--block-mb must"),
        (f"{PREDICT} -q top=probe:9,9", "The quantity 'top' does not fit"),
        (f"{PREDICT} --upper-limit inf", "All limits are infinite"),
        (f"{PREDICT} --upper-limit mean=1", "names no variable or quantity"),
        (f"{PREDICT} --upper-limit 1 --upper-limit 2", "given twice"),
        (f"{PREDICT} --upper-limit 1 --lower-limit 2", "Swap them"),
        ("predict m.zf p.npy -o out.xlsx", "Cannot tell a format"),
        ("predict m.zf narrow.npy -o out.npz", "but the model"),
        ("predict p.npy m.zf -o out.npz", "not a zonoform model"),
        ("evaluate cut.zf t.npy p.npy", "damaged or cut off"),
        ("info cut.zf", "damaged or cut off"),
        ("info t.npy --header truth=1", "takes no role"),
        ("compare t.npy p.npy --modes 2", "no method is named"),
        ("compare t.npy p.npy --splits 0", "--splits must"),
        ("compare t.npy p.npy --samples :20", "Comparing at --confidence 0.9 needs at least 36"),
        ("samples-needed --excess 2", "--excess must"),
        ("demo -o t.npy", "Cannot make the folder"),
        ("report m.zf t.npy p.npy -o absent/page.html", "does not exist"),
    ],
)
def test_bad_input(refused, fields, model, line, words):
    np.save("narrow.npy", fields[1][..., :1])
    Path("cut.zf").write_bytes(Path("m.zf").read_bytes()[:-100])
    message = refused(line)
    assert re.search(words, message)
    assert not PYTHON.search(message)


@pytest.mark.parametrize(
    "line",
    [
        "calibrate t.npy p.npy -o p.npy",
        "calibrate t.npy p.npy -o link.npz",
        "calibrate labelled.nc:truth p.npy -o ./labelled.nc",
        "calibrate t.npy p.npy --inputs w.npz -o w.npz",
        "calibrate t.npy p.npy --scale w.npz -o w.npz",
        "calibrate t.npy p.npy -q integral:w.npz:w -o w.npz",
        "predict m.zf labelled.nc:prediction -o labelled.nc",
        "predict model.npz p.npy -o model.npz",
        "predict m.zf p.npy -o link.npz",
        "predict m.zf p.npy --upper-limit w.npz -o w.npz",
        "predict m.zf p.npy -q mean:w.npz -o w.npz",
        "report m.zf t.npy p.npy -o m.zf",
        "report m.zf t.npy p.npy -o t.npy",
    ],
)
def test_no_input_is_overwritten(refused, model, line):
    np.savez("w.npz", w=np.ones((4, 6)))
    model.save("model.npz")
    os.link("p.npy", "link.npz")
    assert "would overwrite" in refused(line)


def test_the_destination_is_checked_before_the_data_are_read(refused, model):
    for line in ("calibrate absent.npy p.npy", "predict m.zf absent.npy", "report m.zf absent.npy p.npy"):
        assert "Cannot write" in refused(f"{line} -o absent/out.npz")


def test_names_from_files_are_not_reworded(refused):
    np.savez("y_true.npz", y_true=np.ones(3), X=np.ones(3), sample_axis=np.ones(3))
    message = refused("calibrate y_true.npz y_true.npz -o m.zf")
    assert {"y_true.npz", "y_true", "X"} <= set(re.findall(r"[\w.]*\w", message))
    assert reworded("X of runs/X/y_pred.npy:y_true and 'X'") == "--inputs of runs/X/y_pred.npy:y_true and 'X'"


def test_text_from_files_is_only_text(cli, refused, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    names = ["[red]a[/red]", "[/b]", ":smile:", "\x1b]0;title\x07"]
    np.savez("odd.npz", **dict.fromkeys(names, np.ones(3)))
    for text in (cli("info odd.npz").out, refused("calibrate odd.npz odd.npz -o m.zf")):
        assert all(name in text for name in [*names[:3], r"\x1b]0;title\x07"])
        assert "\x07" not in text


@pytest.mark.parametrize(
    ("error", "text"),
    [
        (InputError("y_true is odd.", "Call .mend().", shell="Give --mend."), "TRUTH is odd. Give --mend."),
        (GuaranteeWarning("The scale drifts.", "Pass scale=, or X."), "The scale drifts. Pass --scale, or --inputs."),
        (InputError("No header.", "Give header=0 or labels='none'."), "No header. Give --header 0 or --labels none."),
        (InputError("Odd.", "Give decimal=',' or encoding=."), "Odd. Give --decimal ',' or --encoding."),
        (InputError("modes must be 1.", "Keep fewer modes.", shell=""), "--modes must be 1."),
    ],
)
def test_the_shell_gets_its_own_remedy_and_flags(error, text):
    assert for_shell(error) == text

"""The library's messages in the words of the command line."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from zonoform.errors import InputError


class Refusal(InputError):
    """Bad input, in a message that is already worded for the command line."""


_FLAGS = {
    "confidence_level": "--confidence",
    "random_state": "--seed",
    "correct_center": "--no-center-correction",
    **{
        name: "--" + name.replace("_", "-")
        for name in ("block_mb", "calibration_fraction", "cell_fraction", "rows_per_sample", "sample_axis")
    },
}
_ROLES = {"y_true": "TRUTH", "y_pred": "PREDICTION", "X": "--inputs"}
# Names that are also plain words count only where they open a sentence or are given a value.
_PLAIN = "decimal|delimiter|encoding|excess|header|labels|method|missing|modes|reliability|splits|variance"
_SUBJECTS = "decimal|delimiter|depth|encoding|excess|header|modes|modulation|reliability|scale|splits|variance"

# Remedies that need Python, and what to do here instead.
_REMEDIES = [
    (r"pass \w+\.(drop_vars|reset_index)\([^)]*\)", "add --by-position samples"),
    (r"use \.drop_vars\([^)]*\)|pass the bare values, which are matched by position", "add --by-position cells"),
    (r"Rename them with \.rename\(\), or", "Give them the same names, or, if the cells do correspond,"),
    (r", as with \.interp_like\(\)", ""),
    (r"Pass a Dataset or dict of exactly", "Name as FILE:A,B exactly the variables"),
    (r"; or pass a configured method such as zonoform\.\w+\([^)]*\)", ""),
    (r", or use `interval` on the sets", ", or give --quantity to predict"),
    (r"zonoform\.quantities\.mean\(\)", "--quantity mean"),
    (r", or expand it with numpy\.broadcast_to or xarray's \.broadcast_like\(\)", ""),
    (r"transpose them, with the samples first", "transpose them, or name the samples' axis with --sample-axis"),
    (r"samples, along their first axis\.", "samples. --sample-axis says which axis counts them; --samples takes some."),
    (r"add the sample axis: \w+\S+\.$", "save it with a first axis of length 1."),
    (r"^modes and variance both", "--modes and --variance both"),
    (r"(?<=Pass )scale(?=,)|(?<=, but )scale(?= has)", "--scale"),
    (r"check needs a limit\. Pass lower, upper or both", "All limits are infinite. Give a finite one"),
    (r"with modes=,", "with --modes,"),
    (r"fit with (?=missing=)", "calibrate with "),
    (r"Fit (?=without cell_fraction)", "Calibrate "),
]


def _whole(names: str) -> str:
    """A pattern for one of `names` that is no part of a path, a quoted name or an array's name."""
    return rf"(?<![\w./\\:'\"-])({names})(?![\w/\\:'\"-]|\.\w)"


def with_flags(message: str) -> str:
    """`message` with flags for the keyword arguments that it names."""
    # The library gives some in both forms: "header=0 (--header)", "missing='skip' (--missing skip)".
    message = re.sub(r"\w+=\S+ \((--[a-z-]+ \w+)\)|\w+=True \((--[a-z-]+)\)", lambda m: m[1] or m[2], message)
    message = re.sub(r"\w+=(\S+(?: or \S+)?) \((--[a-z-]+)\)", r"\2 \1", message)
    message = re.sub(r"(?<!the )\b(\w+) \((--[a-z-]+)\)", lambda m: m[2] if flag(m[1]) == m[2] else m[0], message)
    keywords = "|".join(_FLAGS)
    message = re.sub(
        _whole(f"{keywords}|{_PLAIN}") + r"=(?:'([\w+-]+)')?", lambda m: f"{flag(m[1])} {m[2] or ''}", message
    )
    message = re.sub(rf"^({_SUBJECTS})(?= (must|is|has|was|holds|'))", r"--\1", message)
    return re.sub(_whole(keywords), lambda m: flag(m[1]), message)


def reworded(message: str) -> str:
    """`message` with the command line's names for the data too, and remedies that need no Python."""
    for pattern, remedy in _REMEDIES:
        message = re.sub(pattern, remedy, message)
    return re.sub(_whole("|".join(_ROLES)), lambda m: _ROLES[m[1]], with_flags(message))


@contextmanager
def about_files() -> Iterator[None]:
    """Keep the names in errors from reading: a file may well hold arrays called `y_true` and `X`."""
    try:
        yield
    except Refusal:
        raise
    except InputError as error:
        raise Refusal(with_flags(str(error))) from error


def flag(keyword: str) -> str:
    """The option that stands for a keyword argument."""
    return _FLAGS.get(keyword, "--" + keyword.replace("_", "-"))

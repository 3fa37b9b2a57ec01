"""The library's messages in the words of the command line."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from zonoform.cli.options import KEYWORDS
from zonoform.errors import InputError, Message


class Refusal(InputError):
    """Bad input, in a message that is already worded for the command line."""


_FLAGS = {"confidence_level": "--confidence", "random_state": "--seed", "correct_center": "--no-center-correction"}
_FILES = {keyword: f"--{role}" for role, keyword in KEYWORDS.items()} | {"y_true": "TRUTH", "y_pred": "PREDICTION"}
_OPTIONS = [*_FLAGS, "block_mb", "calibration_fraction", "cell_fraction", "rows_per_sample", "sample_axis"]
_OPTIONS += ["start_axis", "lead_axis", "member_axis", "lead_unit", "lead_offset"]
_OPTIONS += ["max_delay", "refit_every", "value_range", "whole_group"]
# Names that are also plain words count only before an equals sign, or as the subject that opens a message.
_WORDS = [
    *("columns", "decimal", "delimiter", "depth", "encoding", "excess", "header", "labels", "method", "missing"),
    *("modes", "modulation", "reliability", "splits", "variance"),
    *("delay", "groups", "history", "rolling", "steps", "strata", "time", "window"),
    *(keyword for role, keyword in KEYWORDS.items() if keyword == role),
]
# A word that is no part of a path, a quoted name or an array's name, and the value that it is given, if any.
_NAME = re.compile(r"""(?<![\w./\\:'"-])(\w+)(?![\w/\\:'"-]|\.\w)(=(?:'([\w+-]+)'|(?=([^\s,.;)]|\.\d)))?)?""")
_SUBJECT = re.compile(r"\w+( and \w+)?(?= (must|is|has|was|holds|both|'))")


def flag(keyword: str) -> str:
    """The option that stands for a keyword argument."""
    return _FLAGS.get(keyword, "--" + keyword.replace("_", "-"))


def reworded(text: str, *, files: bool = True) -> str:
    """`text` with flags for the arguments that it names. Unless `files`, such names as `y_true` and `X` stay."""
    subject_end = opening.end() if (opening := _SUBJECT.match(text)) else 0

    def substitute(found: re.Match[str]) -> str:
        name, equals, quoted, unquoted = found.groups()
        subject = found.start() < subject_end
        if not ((equals or subject) if name in _WORDS else name in _OPTIONS or (files and name in _FILES)):
            return found[0]
        return _FILES.get(name, flag(name)) + (f" {quoted or ''}" if quoted or unquoted else "")

    return _NAME.sub(substitute, text)


def for_shell(message: object, *, files: bool = True) -> str:
    """The cause of an error or a warning, and its remedy for the command line."""
    text = f"{message.cause} {message.shell_remedy}".strip() if isinstance(message, Message) else str(message)
    return text if isinstance(message, Refusal) else reworded(text, files=files)


@contextmanager
def about_files() -> Iterator[None]:
    """Keep the names in errors from reading: a file may well hold arrays called `y_true` and `X`."""
    try:
        yield
    except InputError as error:
        raise Refusal(for_shell(error, files=False)) from error

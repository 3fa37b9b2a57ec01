"""The arguments and single options that mean the same in every command."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any

from typer import Argument, Option


class OnMissing(StrEnum):
    RAISE = "raise"
    SKIP = "skip"


Truth = Annotated[str, Argument(metavar="TRUTH", help="The true fields, samples first: FILE or FILE:NAME.")]
Prediction = Annotated[
    str, Argument(metavar="PREDICTION", help="The surrogate's predictions, samples first: FILE or FILE:NAME.")
]
Model = Annotated[str, Argument(metavar="MODEL", help="A file that calibrate wrote.")]

Confidence = Annotated[
    float, Option("--confidence", metavar="P", help="The probability that a set holds the whole true field.")
]
Reliability = Annotated[
    float | None,
    Option(
        "--reliability",
        metavar="P",
        help="Keep the promise for this calibration set with this probability, and not just on average.",
    ),
]
Seed = Annotated[int, Option("--seed", metavar="N", help="Seeds every split and random choice.")]
Missing = Annotated[
    OnMissing,
    Option(
        "--missing",
        metavar="raise|skip",
        help="Stray missing values: refuse them, or score each sample on its observed cells.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]


WholeGroup = Annotated[
    bool, Option("--whole-group", help="For a model calibrated with --groups: promise all steps of a run at once.")
]
_PANEL = "Runs, strata and time (LABELS: FILE[:NAME], a column, a coordinate, time.month, file, folder or all=VALUE)"


def _file(flag: str, text: str) -> Any:
    return Option(flag, metavar="FILE", help=text)


def _labels(flag: str, text: str) -> Any:
    return Option(flag, metavar="LABELS", help=text, rich_help_panel=_PANEL)


Time = Annotated[str | None, _labels("--time", "Online: what names each sample. By default the prediction's dates.")]


@dataclass(frozen=True)
class Companions:
    """What comes with each sample. A field here is read, paired and passed on by every command."""

    inputs: Annotated[
        str | None, _file("--inputs", "The surrogate's inputs. A model that uses them needs them every time.")
    ] = None
    scale: Annotated[
        str | None,
        _file(
            "--scale", "Your own spread, such as an ensemble's: shaped like the predictions, or one number a sample."
        ),
    ] = None
    points: Annotated[
        str | None, _file("--points", "The nodes of the one mesh of all samples: an array or a mesh file.")
    ] = None
    groups: Annotated[str | None, _labels("--groups", "The run of each sample. Only runs need be exchangeable.")] = None
    strata: Annotated[str | None, _labels("--strata", "A class for each sample. Each gets the promise by itself.")] = (
        None
    )
    steps: Annotated[str | None, _labels("--steps", "How far ahead each sample lies. The width may depend on it.")] = (
        None
    )

    def specs(self, **fields: str) -> dict[str, str | None]:
        """The file of each role: those of `fields`, then these."""
        return fields | {role: getattr(self, role) for role in COMPANIONS}

    def labels(self) -> dict[str, str | None]:
        """What gives each kind of label."""
        return {role: getattr(self, role) for role in LABELS}

    def files(self, *others: str | None) -> list[str]:
        """All that may name a file to read, here and among `others`."""
        return [text for text in (*vars(self).values(), *others) if text]


COMPANIONS, LABELS = ("inputs", "scale"), ("groups", "strata", "steps")
#: The library's keyword for the data of each role.
KEYWORDS = {"truth": "y_true", "prediction": "y_pred", "inputs": "X", "scale": "scale"}


def by_keyword(data: Mapping[str, Any]) -> dict[str, Any]:
    """The data of each role as the library's keyword arguments."""
    return {KEYWORDS[role]: array for role, array in data.items()}

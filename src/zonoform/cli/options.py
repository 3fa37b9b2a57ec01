"""The arguments and single options that mean the same in every command."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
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


def _file(flag: str, text: str) -> Any:
    return Option(flag, metavar="FILE", help=text)


@dataclass(frozen=True)
class Inputs:
    """The part of `Companions` that `compare` takes."""

    inputs: Annotated[
        str | None, _file("--inputs", "The surrogate's inputs. A model that uses them needs them every time.")
    ] = None

    def specs(self, **fields: str) -> dict[str, str | None]:
        """The file of each role: those of `fields`, then these."""
        return fields | asdict(self)


@dataclass(frozen=True)
class Companions(Inputs):
    """The files of what comes with each sample. A field here is read, paired and passed on by every command."""

    scale: Annotated[
        str | None,
        _file(
            "--scale", "Your own spread, such as an ensemble's: shaped like the predictions, or one number a sample."
        ),
    ] = None


COMPANIONS = tuple(field.name for field in fields(Companions))
#: The library's keyword for the data of each role.
KEYWORDS = {"truth": "y_true", "prediction": "y_pred", **{role: role for role in COMPANIONS}} | {"inputs": "X"}


def by_keyword(data: Mapping[str, Any]) -> dict[str, Any]:
    """The data of each role as the library's keyword arguments."""
    return {KEYWORDS[role]: array for role, array in data.items()}

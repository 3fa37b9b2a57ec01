"""The settings of an online model."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

from typer import Option


def _option(flag: str, text: str) -> Any:
    return Option(flag, metavar="N", help=text, rich_help_panel="Settings of an online model")


@dataclass(frozen=True)
class OnlineSettings:
    refit_every: Annotated[
        int | None, _option("--refit-every", "Renew the shape after this many truths; 60 by default, 0 for never.")
    ] = None
    window: Annotated[int | None, _option("--window", "Renew it from this many of the latest samples.")] = None
    max_delay: Annotated[
        int | None, _option("--max-delay", "Give a set up after this many later ones; 500 by default.")
    ] = None

    def given(self) -> dict[str, Any]:
        """The settings that were given, as the library's arguments."""
        given: dict[str, Any] = {name: value for name, value in asdict(self).items() if value is not None}
        return given | ({"refit_every": None} if self.refit_every == 0 else {})

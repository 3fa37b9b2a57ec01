"""The commands by name. Only the one that is asked for is imported."""

import importlib
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from zonoform import __version__

#: Each is the function of that name in the module of that name in `commands`.
COMMANDS = {
    "calibrate": "Make a model from held-out truths and predictions.",
    "predict": "Write the bounds of the set around each prediction.",
    "update": "Give an online model the truths of its sets.",
    "evaluate": "Measure coverage and width on new samples.",
    "backtest": "Replay a history through an online model.",
    "compare": "Tabulate the methods side by side.",
    "report": "Write an evaluation as one HTML page.",
    "info": "List what a file holds, or describe a model.",
    "samples-needed": "Say how many calibration samples a promise needs.",
    "demo": "See it work on Burgers' equation.",
}


def build(words: list[str]) -> typer.Typer:
    """The application that can answer the arguments `words`."""
    # Rich's help would take longer to import than all the rest.
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_zonoform)
    asked = next((word for word in words if word in COMMANDS), None)
    for name, summary in COMMANDS.items():
        app.command(name, short_help=summary, cls=_Sectioned)(_load(name) if name == asked else lambda: None)
    return app


def _load(name: str) -> Any:
    from zonoform.cli.groups import flattened

    function = name.replace("-", "_")
    return flattened(getattr(importlib.import_module(f"zonoform.cli.commands.{function}"), function))


class _Sectioned(TyperCommand):
    """Plain help that keeps the options under their headings."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                heading = getattr(parameter, "rich_help_panel", None) or f"{parameter.param_type_name.title()}s"
                sections.setdefault(heading, []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"zonoform {__version__}")
        raise typer.Exit


def _zonoform(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Sets around a surrogate's predictions that hold the whole true field with a chosen probability.

    Name an array inside a file as FILE:NAME, as in run.npz:truth.
    """

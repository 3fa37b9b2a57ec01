"""The command line. It parses, calls the library and prints.

The commands, and the modules that they import, load NumPy and the library inside their functions, so that `--help`
answers at once.
"""

import sys
from collections.abc import Sequence

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `zonoform` with `arguments`, by default those of the process, and return the exit status.

    Args:
        arguments: The words after `zonoform`. Without them, Ctrl-C ends the process as that signal does.

    Returns:
        The exit status, 0 for success.
    """
    from zonoform.cli.app import build
    from zonoform.cli.exit_status import INTERRUPTED, end_by_interrupt, run

    # Given a list, Typer leaves wildcards alone on Windows too.
    words = list(sys.argv[1:] if arguments is None else arguments)
    status = run(lambda: build(words)(words, prog_name="zonoform"))
    if status == INTERRUPTED and arguments is None:
        end_by_interrupt()
    return status

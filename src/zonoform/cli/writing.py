"""Checking a destination before the work starts."""

import os
from collections.abc import Iterable

from zonoform.cli.messages import Refusal, about_files


def check_output(path: str, inputs: Iterable[str | None]) -> None:
    """Refuse unless one file can be written at `path`, and that leaves all `inputs` as they are."""
    from zonoform.io.output import check_not_input

    if not path or path.endswith(("/", os.sep)) or os.path.isdir(os.path.expanduser(path)):
        raise Refusal(f"Cannot write {path or repr(path)}: it names a folder. Give the name of a file.")
    with about_files():
        check_not_input(path, [spec for spec in inputs if spec is not None])

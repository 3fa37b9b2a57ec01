"""`zonoform info`."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from typing import Annotated, Any

from typer import Argument

from zonoform.cli.console import note, say, show_facts, show_json, show_table
from zonoform.cli.messages import Refusal, about_files, flag, reworded
from zonoform.cli.models import show_model
from zonoform.cli.options import Json
from zonoform.cli.progress import showing_progress
from zonoform.cli.reading_options import Dialect


def info(
    file: Annotated[str, Argument(metavar="FILE", help="A data or mesh file, FILE:NAME, or a model.")],
    *,
    as_json: Json = False,
    dialect: Dialect,
) -> None:
    """List the arrays or columns of a file, or describe a model."""
    from zonoform.io.meshes.loading import is_mesh_spec
    from zonoform.io.model_file import is_model_file

    if by_role := [name for name, values in dialect.given().items() if list(values) != [None]]:
        raise Refusal(f"info reads one file, so {flag(by_role[0])} takes no role. Give just the value.")
    if is_model_file(os.path.expanduser(file)):
        from zonoform.models.loading import load

        with about_files():
            model = load(file)
        show_model(model, as_json)
        return
    if is_mesh_spec(file):
        _show_meshes(file, as_json)
        return
    from zonoform.io.files import describe

    with showing_progress("Reading"), about_files():
        arrays = describe(
            file,
            **dialect.settings(""),
            fill_absent_chunks=dialect.fill_absent_chunks,
            notify=lambda message: note(reworded(message, files=False)),
        )
    if as_json:
        show_json({"arrays": [asdict(array) for array in arrays]})
    else:
        _show_arrays(arrays)


def _show_meshes(file: str, as_json: bool) -> None:
    from zonoform.io.meshes.summary import summarize_meshes

    with about_files():
        meshes = summarize_meshes(file)
    if as_json:
        records = [asdict(mesh) | {"path": str(mesh.path)} for mesh in meshes]
        show_json({"arrays": [array for record in records for array in record["arrays"]], "meshes": records})
        return
    for mesh in meshes:
        say(str(mesh))
        if mesh.arrays:
            _show_arrays(mesh.arrays)
        if mesh.notes:
            show_facts(mesh.notes.items())


def _show_arrays(arrays: Sequence[Any]) -> None:
    rows = [
        [
            array.name or "-",
            array.role,
            " x ".join(map(str, array.shape)) or "scalar",
            ", ".join(array.dims or ()),
            array.dtype,
            array.units or "",
            "" if array.missing is None else f"{array.missing:,}",
        ]
        for array in arrays
    ]
    heads = ["Name", "Role", "Shape", "Axes", "Type", "Units", "Missing"]
    kept = [i for i, head in enumerate(heads) if head not in ("Axes", "Units") or any(row[i] for row in rows)]
    show_table([heads[i] for i in kept], [[row[i] for i in kept] for row in rows], len(kept) - 1)

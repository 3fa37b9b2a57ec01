"""Writing each mesh again under its own name, with its bounds as further arrays."""

import html
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from zonoform._types import Array, FilePath
from zonoform.checks import exact_level
from zonoform.errors import InputError
from zonoform.io.atomic import replacing, resolve_destination
from zonoform.io.formats.spec import locate
from zonoform.io.meshes.fields import MeshFields, source_mesh, source_spec
from zonoform.io.meshes.loading import INDEXES, stamp, vtk_complaints
from zonoform.io.meshes.selection import data_of
from zonoform.io.output import check_not_input

_CLASSES = {
    ".vtu": "vtkUnstructuredGrid",
    ".vtp": "vtkPolyData",
    ".vtk": "vtkDataSet",
    ".vts": "vtkStructuredGrid",
    ".vtr": "vtkRectilinearGrid",
    ".vti": "vtkImageData",
}
# VTK's numbers of the cell types that each list of a .vtp file can hold.
_POLY_CELLS = {"faces": (5, 7, 9), "lines": (3, 4), "verts": (1, 2), "strips": (6,)}


def mesh_destinations(pattern: FilePath, source: MeshFields, protect: Iterable[FilePath] = ()) -> list[Path]:
    """The file that `write_meshes` would write for each sample, after every check that needs no bounds."""
    targets = _targets(os.path.expanduser(pattern), source.paths)
    specs = [source_spec(source), *([protect] if isinstance(protect, str | os.PathLike) else protect)]
    inputs = {stamp(path)[:2]: path for path in _input_files(specs)}
    taken: dict[str, Path] = {}
    with _folders(targets):
        for path, target in zip(source.paths, targets, strict=True):
            landing = resolve_destination(target)
            # Some disks ignore letter case.
            if (earlier := taken.setdefault(str(landing).casefold(), path)) != path:
                raise InputError(
                    f"{earlier} and {path} would both be written to {target}.",
                    "Rename one, or keep their folders with a pattern such as 'bounds/**/*.vtu'.",
                )
            if landing.is_dir():
                raise InputError(f"Cannot write {target}: a folder of that name is in the way.", "Choose another name.")
            if landing.exists() and (same := inputs.get(stamp(landing)[:2])):
                raise InputError(f"Writing {target} would overwrite the input {same}.", "Choose another folder.")
        check_not_input(targets[0], specs)
    _converted(source_mesh(source, 0), source.paths[0], targets[0])
    return targets


def write_meshes(
    pattern: FilePath,
    source: MeshFields,
    blocks: Iterable[Mapping[str, Sequence[Array]]],
    *,
    confidence_level: float,
    attrs: Mapping[str, str | float] | None = None,
    extras: Mapping[str, Array] | None = None,
    protect: Iterable[FilePath] = (),
    notify: Callable[[str], None] | None = None,
) -> list[Path]:
    """Write each mesh of `source` with all that it held, and `center`, `lower`, `upper` and `width` beside its field.

    Where the channels came from several arrays, each gets its own: `lower_p`, `lower_U`. No file appears until all
    are written, and missing folders are made.

    Args:
        pattern: Such as `bounds/*.vtu`. The `*` stands for the name of the source file, and a folder `**` for the
            folders in which the source files differ. The suffix sets the format. One mesh needs no `*`.
        source: The predictions.
        blocks: `{"center": a, "lower": a, "upper": a}` for consecutive runs of samples, each `a` a list with an array
            for each sample. Further keys become further arrays. One block is held at a time.
        confidence_level: The probability that a set holds the whole field. It is kept as field data.
        attrs: Text and numbers to keep as field data of every file, such as the promise.
        extras: Arrays `(samples,)` or `(samples, m)`. Each file gets its own row as field data.
        protect: Other inputs, which like `source` are never overwritten.
        notify: Called with a sentence if an array of the source is renamed to make room.

    Returns:
        The files written, in the order of the samples.
    """
    targets = mesh_destinations(pattern, source, protect)
    notes = {**(attrs or {}), "confidence_level": float(exact_level(confidence_level))}
    for name, rows in (extras or {}).items():
        if len(rows) != len(source):
            raise InputError(f"{name} has {len(rows):,} rows for {len(source):,} meshes.", "Give a row for each mesh.")
    renamed: dict[str, str] = {}
    with _folders(targets), ExitStack() as finished:
        for i, bounds in enumerate(_samples(blocks, len(source))):
            mesh = _converted(source_mesh(source, i), source.paths[i], targets[i])
            renamed |= _add_arrays(mesh, source, bounds, source.paths[i])
            _add_notes(mesh, {**notes, **{name: rows[i] for name, rows in (extras or {}).items()}})
            _save(mesh, finished.enter_context(replacing(targets[i])))
    if notify:
        for name, other in renamed.items():
            notify(f"The meshes already had an array {name}. In the output it is called {other}.")
    return targets


def _targets(pattern: str, sources: Sequence[Path]) -> list[Path]:
    *folders, name = Path(pattern).parts or ("",)
    if Path(name).suffix.lower() not in _CLASSES:
        raise InputError(f"Cannot write meshes as {pattern}.", f"End the name with one of {', '.join(_CLASSES)}.")
    if not sources:
        raise InputError(f"There is no mesh to write to {pattern}.", "Give at least one sample.")
    stars = name.count("*")
    if stars > 1 or "?" in name or [part for part in folders if "*" in part] not in ([], ["**"]):
        raise InputError(f"Cannot fill in {pattern}.", "Use one * in the file's name, as in 'bounds/*.vtu'.")
    if not stars and "**" not in folders and len(sources) > 1:
        raise InputError(
            f"{pattern} is one file, and there are {len(sources):,} meshes.",
            "Put a * for the name of each, as in 'bounds/*.vtu'.",
            shell="Put a * for the name of each, in quotes, as in 'bounds/*.vtu'.",
        )
    homes = [Path(os.path.abspath(source)).parent for source in sources]
    root = os.path.commonpath(homes)
    return [
        Path(*(home.relative_to(root) if part == "**" else part for part in folders), name.replace("*", source.stem))
        for source, home in zip(sources, homes, strict=True)
    ]


def _input_files(specs: Iterable[FilePath]) -> Iterator[Path]:
    for spec in specs:
        with suppress(InputError):  # What does not exist cannot be overwritten.
            for path in locate(spec).paths:
                yield path
                if path.suffix.lower() in INDEXES and path.is_file():
                    listed = re.findall(r'(?:file|fileName|Source)="([^"]+)"', path.read_text(errors="replace"))
                    yield from filter(Path.exists, (path.parent / html.unescape(piece) for piece in listed))


@contextmanager
def _folders(targets: Iterable[Path]) -> Iterator[None]:
    """Make the folders that are missing, and afterwards remove those of them that stayed empty."""
    made = []
    try:
        for folder in sorted({parent for target in targets for parent in target.parents}):
            if not os.path.isdir(folder):
                try:
                    folder.mkdir()
                except OSError as error:
                    raise InputError(
                        f"Cannot make the folder {folder}: {error.strerror}.", "Write elsewhere."
                    ) from error
                made.append(folder)
        yield
    finally:
        for folder in reversed(made):
            with suppress(OSError):
                folder.rmdir()


def _samples(blocks: Iterable[Mapping[str, Sequence[Array]]], expected: int) -> Iterator[dict[str, Array]]:
    count = 0
    for block in blocks:
        for arrays in zip(*block.values(), strict=True):
            count += 1
            if count <= expected:
                yield dict(zip(block, map(np.asarray, arrays), strict=True))
    if count != expected:
        raise InputError(f"There are bounds for {count:,} samples and {expected:,} meshes.", "Give one for each mesh.")


def _converted(mesh: Any, path: Path, target: Path) -> Any:
    """A shallow copy of the type that the target's suffix needs, with nodes and cells in the same order."""
    import pyvista

    suffix = target.suffix.lower()
    if mesh.IsA(_CLASSES[suffix]):
        return mesh.copy(deep=False)
    if suffix in (".vtu", ".vtp"):
        grid = mesh.cast_to_unstructured_grid()
        grid.GetFieldData().ShallowCopy(mesh.GetFieldData())
        if suffix == ".vtu":
            return grid
        for kind, types in _POLY_CELLS.items():
            if np.isin(grid.celltypes, types).all():
                flat = pyvista.PolyData(grid.points, **({kind: grid.cells} if grid.n_cells else {}))
                flat.CopyAttributes(grid)
                return flat
    raise InputError(f"A {suffix} file cannot hold the cells of {path}.", "Write .vtu, which holds any mesh.")


def _add_arrays(mesh: Any, source: MeshFields, bounds: dict[str, Array], path: Path) -> dict[str, str]:
    """Add the bounds of one sample. Returns the new name of each array that was in the way."""
    data, rows = data_of(mesh, source.location), mesh.n_points if source.location == "point" else mesh.n_cells
    ends = np.cumsum(list(source.arrays.values()))
    added: dict[str, Array] = {}
    for name, values in {**bounds, "width": np.subtract(bounds["upper"], bounds["lower"], dtype=np.float64)}.items():
        if values.ndim not in (1, 2) or len(values) != rows:
            raise InputError(
                f"{name} has the shape {values.shape}, but {path} has {rows:,} {source.location}s.",
                "Give the bounds in the order of the meshes.",
            )
        values = values.astype({"b": np.uint8, "f": np.float64}.get(values.dtype.kind, values.dtype))
        if len(ends) > 1 and values.shape[1:] == (ends[-1],):
            parts = zip(source.arrays, np.split(values, ends[:-1], axis=1), strict=True)
            added |= {f"{name}_{array}": part for array, part in parts}
        else:
            added[name] = values
    renamed = {}
    for name, values in added.items():
        if name in data:
            other = f"{name}_input"
            while other in data or other in added:
                other += "_"
            data.set_array(np.array(data[name]), other)
            renamed[name] = other
        data.set_array(np.ascontiguousarray(values), name)
    # ParaView colours by the active scalars when it opens a file.
    data.VTKObject.SetActiveScalars(next(name for name in added if name.startswith("width")))
    return renamed


def _add_notes(mesh: Any, notes: Mapping[str, Any]) -> None:
    from vtkmodules.vtkCommonCore import vtkStringArray

    for name, value in notes.items():
        if isinstance(value, str):
            text = vtkStringArray()  # PyVista's own conversion takes only ASCII.
            text.SetName(name)
            text.InsertNextValue(value)
            mesh.GetFieldData().AddArray(text)
        else:
            mesh.field_data[name] = np.array(value, np.float64, ndmin=1)


def _save(mesh: Any, path: Path) -> None:
    # PyVista's `save` stores the range of each vector, and VTK cannot read that back where a bound is infinite.
    from vtkmodules.vtkIOLegacy import vtkDataSetWriter
    from vtkmodules.vtkIOXML import vtkXMLDataSetWriter

    writer: Any
    if path.suffix.lower() == ".vtk":
        writer = vtkDataSetWriter()
        writer.SetFileTypeToBinary()
    else:
        writer = vtkXMLDataSetWriter()
        writer.SetDataModeToAppended()
        writer.SetHeaderTypeToUInt64()
    writer.SetFileName(str(path))
    writer.SetInputData(mesh)
    with vtk_complaints(strict=False) as complaint:
        if not writer.Write() or complaint():
            raise OSError(f"{complaint() or 'VTK failed'} (is the disk or its quota full?)")

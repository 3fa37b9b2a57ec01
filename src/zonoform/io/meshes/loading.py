"""One mesh file in memory: read through PyVista, checked, and shared by all who need it at the time."""

import os
import re
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from zonoform._types import FilePath
from zonoform.errors import InputError, TooLargeError
from zonoform.io.formats.limits import reading
from zonoform.io.formats.netcdf3 import verify_length
from zonoform.io.formats.spec import locate, splits

_NATIVE = (".vtu", ".vtp", ".vtk", ".vts", ".vtr", ".vti")
INDEXES = (".pvtu", ".pvtr", ".pvti", ".pvtk", ".vtm", ".vtmb", ".vtpd", ".pvd")
# PyVista also claims pictures, and .h5, .hdf and .dat, which more often hold plain arrays. Its reader of .xdmf fails
# on a file without times, and fills an array that is too short with zeros.
_FOREIGN = (".vtkhdf", ".cgns", ".case", ".foam", ".e", ".exo", ".ex2", ".exii", ".cas", ".ply", ".stl", ".obj")
SUFFIXES = (*_NATIVE, *INDEXES, *_FOREIGN)

Stamp = tuple[int, ...]


@dataclass(eq=False)
class MeshFile:
    """The meshes of a file by block name ("" for a plain file), and what has been worked out from them."""

    path: Path
    blocks: dict[str, Any]
    derived: dict[object, Any] = field(default_factory=dict)


# A file stays here only while someone holds it, so truth and prediction share one read and nothing lingers.
_IN_USE: "weakref.WeakValueDictionary[tuple[Path, Stamp], MeshFile]" = weakref.WeakValueDictionary()


def is_mesh_spec(spec: object) -> bool:
    """Whether a `FILE:NAME` or an output pattern means mesh files. It goes by suffix, and needs no PyVista."""
    if not isinstance(spec, str | os.PathLike):
        return False
    try:
        files = [str(path) for path in locate(spec).paths]
    except InputError:
        files = [next((file for file, _ in reversed(splits(os.fspath(spec))) if Path(file).suffix), "")]
    return any(Path(file).suffix.lower() in SUFFIXES for file in files)


def import_pyvista(path: FilePath) -> Any:
    try:
        import pyvista
    except ImportError:
        raise InputError(f"The mesh file {path} needs PyVista.", "Run: pip install 'zonoform[mesh]'") from None
    return pyvista


@contextmanager
def vtk_complaints(*, strict: bool) -> Iterator[Callable[[], str]]:
    """Yield a function that gives VTK's first error, or if `strict` warning, or "". VTK itself only prints them."""
    import pyvista
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    window, earlier = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()

    def first() -> str:
        text = window.GetOutput() or ""
        text = text.decode(errors="replace") if isinstance(text, bytes) else text
        kinds = "ERROR|Warning" if strict else "ERROR"
        found = re.search(rf"(?:{kinds}): In .*\n(?:(?:\w+ )?\(\w+\): )?(.*)", text)
        return ("".join(filter(str.isprintable, found[1]))[:160].rstrip(".! ") or "VTK failed") if found else ""

    vtkOutputWindow.SetInstance(window)
    try:
        with pyvista.vtk_verbosity("off"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield first
    finally:
        vtkOutputWindow.SetInstance(earlier)


def stamp(path: Path) -> Stamp:
    """What changes when a file does."""
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.", "Check the path.") from error
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def load(path: Path) -> MeshFile:
    """The file, read now unless it is in memory already."""
    key = (path, stamp(path))
    if (found := _IN_USE.get(key)) is None:
        _IN_USE[key] = found = MeshFile(path, _read(path))
    return found


def _read(path: Path) -> dict[str, Any]:
    pyvista, suffix = import_pyvista(path), path.suffix.lower()
    if suffix not in SUFFIXES or not path.is_file():
        raise InputError(f"{path} is not a mesh file.", f"Name only files that end in {', '.join(SUFFIXES)}.")
    if not os.access(path, os.R_OK):
        raise InputError(f"Cannot read {path}: permission denied.", "Make it readable.")
    with reading(path):
        verify_length(path)  # Exodus is NetCDF, whose library reads zeros past the end of a file.
    failure, steps, blocks = None, 0, {}
    with vtk_complaints(strict=suffix not in _FOREIGN) as complaint:
        try:
            reader = pyvista.get_reader(str(path), force_ext=suffix)
            steps = getattr(reader, "number_time_points", 1)
            if steps <= 1:
                # Reading first and wrapping after keeps PyVista from sending a failure to the root logger.
                reader.reader.Update()
                blocks = {} if complaint() else dict(_leaves(reader.read(), ""))
        except MemoryError as error:
            raise TooLargeError(f"{path} does not fit in memory, or is damaged.", "Use a smaller mesh.") from error
        except Exception as error:  # Each of PyVista's readers fails in its own way.
            failure = error
    if complaint() or failure:
        raise damaged(path, complaint() or str(failure).split("\n")[0].rstrip(".")) from failure
    if steps > 1:
        raise InputError(
            f"{path} holds {steps} time steps, and a mesh file is read as one sample.",
            "Save each step as a file of its own, and name them with a pattern such as 'steps/*.vtu'.",
        )
    if not blocks:
        raise damaged(path, "it has no nodes")
    for mesh in blocks.values():
        _check(path, mesh)
    return blocks


def _leaves(data: Any, name: str) -> Iterator[tuple[str, Any]]:
    if hasattr(data, "n_blocks") or hasattr(data, "n_partitions"):
        keys = data.keys() if hasattr(data, "n_blocks") else [None] * len(data)
        for i, key in enumerate(keys):
            own = key if key and keys.count(key) == 1 else f"{key or 'block'}{i}"
            yield from _leaves(data[i], f"{name}/{own}" if name else own)
    elif data is not None and data.n_points:
        yield name, data


def _check(path: Path, mesh: Any) -> None:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    for data, count in ((mesh.GetPointData(), mesh.n_points), (mesh.GetCellData(), mesh.n_cells)):
        for array in map(data.GetAbstractArray, range(data.GetNumberOfArrays())):
            if array.GetNumberOfTuples() != count:
                raise damaged(path, f"{array.GetName()} has {array.GetNumberOfTuples():,} values, not {count:,}")
    if not np.isfinite(mesh.points).all():
        raise damaged(path, f"node {np.isfinite(mesh.points).all(axis=1).argmin()} has no finite position")
    # VTK's filters trust these numbers, and would read outside the array of points.
    kinds = ("GetPolys", "GetLines", "GetVerts", "GetStrips") if mesh.IsA("vtkPolyData") else ()
    for kind in ("GetCells",) if mesh.IsA("vtkUnstructuredGrid") else kinds:
        if (cells := getattr(mesh, kind)()) is not None and cells.GetNumberOfCells():
            corners = vtk_to_numpy(cells.GetConnectivityArray())
            if not cells.IsValid() or (corners.size and not 0 <= corners.min() <= corners.max() < mesh.n_points):
                raise damaged(path, "a cell names a node that is not there")


def damaged(path: Path, reason: str) -> InputError:
    return InputError(
        f"{path} is damaged, cut short or not a {path.suffix} file: {reason}.", "Copy or export it again."
    )

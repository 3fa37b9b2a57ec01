"""Samples from files of arrays or tables, with their labels and any points."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from zonoform._types import Array
from zonoform.cli.console import note
from zonoform.cli.label_files import read_labels
from zonoform.cli.labelled import FILE, PLACE, sample_count, sample_dim
from zonoform.cli.messages import Refusal
from zonoform.cli.models import point_dimensions
from zonoform.cli.reading import Reading, is_table
from zonoform.cli.reading_options import Positional
from zonoform.cli.sample_labels import Chosen
from zonoform.cli.samples import Data
from zonoform.fields.description import COLUMN
from zonoform.fields.roles import MATCHED_NAME
from zonoform.io.files import read
from zonoform.io.formats.base import ignore
from zonoform.io.formats.spec import locate, splits
from zonoform.io.meshes.loading import is_mesh_spec
from zonoform.io.meshes.nodes import Nodes, flattened
from zonoform.io.tables.options import TableOptions


def read_from_arrays(
    specs: Mapping[str, str | None], points: str | None, labels: Mapping[str, str], reading: Reading, model: Any
) -> Data:
    """The samples of `specs`, with the `labels` and `points` that these texts name."""
    if meshes := [role for role, spec in specs.items() if is_mesh_spec(spec)]:
        raise Refusal(f"--{meshes[0]} is in mesh files, and the prediction is not. Save both in the same way.")
    if points is None and model is not None and model.describe()["own_nodes"]:
        raise Refusal("This model takes each sample with its nodes. Give mesh files, or arrays with --points FILE.")
    arrays = reading.opened(specs, model, marked=bool(labels or points))
    marked, others, nodes, places = arrays["prediction"], {}, None, None
    arrays = {role: _unmarked(array) for role, array in arrays.items()}
    template, paired = arrays["prediction"], reading.paired(arrays, learning=model is None)
    if labels or points:
        chosen = _chosen(marked, str(specs["prediction"]), reading)
        options, places = partial(_table_options, reading, specs), chosen.places
        others = {role: _like(template, chosen.labels(role, text, options)) for role, text in labels.items()}
    if points:
        located, nodes = read_points(points, point_dimensions(model))
        others["points"] = located[chosen.rows(None, len(located), points)] if located.ndim == 3 else located
    return Data(specs, paired, template, sample_count(template), others, None, nodes, places)


def read_points(spec: str, dimensions: int | None) -> tuple[Array, Nodes | None]:
    """The points of --points, and their mesh if they come from one."""
    if is_mesh_spec(spec):
        nodes = Nodes.read(spec)
        return flattened(nodes.points, dimensions), nodes
    found = read(spec, notify=note)
    if not hasattr(found, "data_vars"):
        return np.asarray(found.values), None
    axes = [axis.values for axis in found.data_vars.values()]
    if len({axis.shape for axis in axes}) > 1:
        raise Refusal(f"The arrays of --points {spec} differ in shape. Name one for each axis, as in FILE:x,y.")
    return np.stack(axes, axis=-1), None


def _unmarked(array: Any) -> Any:
    if not (marks := [name for name in (PLACE, FILE) if name in array.coords]):
        return array
    bare = array.drop_vars(marks)
    bare.encoding = array.encoding
    return bare


def _like(template: Any, values: Array) -> Any:
    """`values` under the sample labels of `template`, so that the order of a file changes no split."""
    import xarray as xr

    dim = sample_dim(template)
    if dim not in template.indexes or not template.indexes[dim].is_unique:
        return values
    return xr.DataArray(values, {dim: template[dim].variable}, (dim,))


def _table_options(reading: Reading, specs: Mapping[str, str | None], spec: str) -> TableOptions:
    """A table that is read in some role too is read in the same way. Any other has a row for each sample."""
    paths = locate(spec).paths
    role = next((role for role, other in specs.items() if other and locate(other).paths == paths), None)
    names = ("labels", "header", "delimiter", "decimal", "encoding", "rows_per_sample") if role else ()
    return TableOptions(**{name: value for name, value in reading.settings(role or "").items() if name in names})


def _chosen(marked: Any, spec: str, reading: Reading) -> Chosen:
    dim, found = sample_dim(marked), locate(spec)
    places, total = marked[PLACE].values, marked[PLACE].attrs["total"]
    coords = {str(key): c for key, c in marked.coords.items() if c.dims in ((), (dim,)) and key not in (PLACE, FILE)}
    dated = dim in marked.indexes and Positional.SAMPLES not in (reading.by_position or ())

    def own(name: str) -> Array | None:
        if name in coords:
            return np.broadcast_to(coords[name].values, len(places))
        if name in np.ravel(marked.coords.get(COLUMN, ())).tolist():
            raise Refusal(
                f"The column {name!r} of {spec} is also taken as part of the field. Choose the field's columns after "
                "a colon or with --columns."
            )
        if not is_table(spec) or name not in _columns(found.paths[0], reading):
            return None
        file = found.pattern or str(found.paths[0])
        options = _table_options(reading, {"prediction": spec}, spec)
        values = read_labels(f"{file}:{name}", options, ignore, total).values
        if len(values) != total:
            raise Refusal(f"The column {name!r} has {len(values):,} rows for {total:,} samples. Give each sample one.")
        return np.asarray(values[places])

    def files() -> list[Path]:
        if FILE in marked.coords and marked[FILE].dims == (dim,):
            return [found.paths[number] for number in marked[FILE].values]
        if MATCHED_NAME in coords:
            return [Path(splits(spec)[-1][0], str(name)) for name in coords[MATCHED_NAME].values]
        if len(found.paths) > 1:
            raise Refusal(f"Each sample comes from several of the files {spec}, so they cannot label it.")
        return [found.paths[0]] * len(places)

    return Chosen(places, total, marked[dim].values if dated else None, files, own, list(coords))


def _columns(path: Path, reading: Reading) -> Any:
    from zonoform.io.tables.samples import load

    return load(path, _table_options(reading, {"prediction": str(path)}, str(path)), ignore).names or ()

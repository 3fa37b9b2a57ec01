"""Samples from mesh files, one a file, with what comes with them in the meshes or in a table."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from zonoform._types import Array
from zonoform.cli.arrays import read_points
from zonoform.cli.console import note, tell
from zonoform.cli.labelled import chosen_range, sample_count, sample_dim
from zonoform.cli.messages import Refusal, flag
from zonoform.cli.models import model_points, point_dimensions
from zonoform.cli.reading import Reading, is_table
from zonoform.cli.reading_options import FOR_TABLES
from zonoform.cli.sample_labels import Chosen
from zonoform.cli.samples import Data, Meshes
from zonoform.errors import InputError
from zonoform.io.files import read
from zonoform.io.meshes.fields import MeshFields, read_meshes, source_mesh
from zonoform.io.meshes.loading import is_mesh_spec
from zonoform.io.meshes.nodes import FlattenedPoints, Nodes, flattened
from zonoform.io.meshes.pairing import check_same_nodes
from zonoform.io.tables.options import TableOptions

_NOT_FOR_MESHES = ["select", "sample_axis", "by_position", "valid_range", "fill_absent_chunks", "rows_per_sample"]
_NOT_FOR_MESHES += ["start_axis", "lead_axis", "member_axis", "lead_unit", "lead_offset"]


def read_from_meshes(
    specs: Mapping[str, str | None],
    points: str | None,
    labels: Mapping[str, str],
    reading: Reading,
    model: Any,
    one_mesh: bool | None,
) -> Data:
    """The samples of `specs`, with the `labels` and `points` that these texts name."""
    taken = _range(reading, specs)
    wholes: dict[str, MeshFields] = {}
    for role, spec in specs.items():
        if spec is not None and is_mesh_spec(spec):
            wholes[role] = read_meshes(spec, like=next(iter(wholes.values()), None), notify=note)
    whole = wholes["prediction"]
    _check_fields(wholes, specs)
    places = np.array(chosen_range(len(whole), taken, "meshes") if taken != slice(None) else range(len(whole)))
    fields = {role: meshes[taken] for role, meshes in wholes.items()}
    predictions = fields["prediction"]
    own = partial(_field_data, predictions)
    known = list(source_mesh(predictions, 0).field_data)
    chosen = Chosen(places, len(whole), None, lambda: predictions.paths, own, known, whole.paths)
    dialect = {name: value for name, value in reading.settings("").items() if name in FOR_TABLES and name != "columns"}
    others: dict[str, Any] = {
        role: chosen.labels(role, text, lambda _: TableOptions(**dialect)) for role, text in labels.items()
    }
    rows = {r: _rows(spec, r, reading, chosen) for r, spec in specs.items() if spec is not None and r not in wholes}
    if model is not None and "scale" in model.describe()["needs"] and specs.get("scale") is None:
        raise Refusal("This model was calibrated with --scale, so every sample needs it. Give --scale FILE.")
    channels = {
        name: part for role in ("truth", "prediction") if role in fields for name, part in _places(fields[role])
    }
    columns = dict(_places(fields["inputs"])) if "inputs" in fields else {}
    dimensions, arrays, template, mesh = point_dimensions(model), dict[str, Any](fields), None, None
    if one_mesh is None:
        one_mesh = model is not None and not model.describe()["own_nodes"]
    if one_mesh or points is not None:
        mesh = Nodes.of(predictions)
        nodes, title = (mesh.points, predictions.names[0]) if points is None else (read_points(points, None)[0], points)
        if points is None and dimensions is not None:
            nodes, title = model_points(model), "The model's mesh"
        arrays = _stacked(fields, nodes, title)
        template = _template(arrays["prediction"], predictions)
        if model is None or dimensions is not None or points is not None:
            others["points"] = flattened(np.reshape(nodes, (len(nodes), -1)), dimensions)
        else:
            tell("Warning", "This model was made without points, so the nodes are taken as its cells, in their order.")
    else:
        located = predictions.points
        others["points"] = located if dimensions in (None, 3) else FlattenedPoints(located, int(dimensions or 3))
    meshes = Meshes(whole, taken, channels, columns, None if template is None else template.shape[1:])
    return Data(specs, arrays | rows, template, len(places), others, meshes, mesh)


def _range(reading: Reading, specs: Mapping[str, str | None]) -> slice:
    """What --samples takes, once no other option is left that mesh files would pass over."""
    given = reading.given()
    tables = any(spec is not None and not is_mesh_spec(spec) and is_table(spec) for spec in specs.values())
    for name in (*_NOT_FOR_MESHES, *["columns"] * (not tables)):
        if getattr(reading, name) not in (None, False, [], ()):
            raise Refusal(f"{flag(name)} does not apply to mesh files, of which each is one sample. Leave it out.")
    if set(given.get("samples", ())) - {None}:
        raise Refusal("Mesh files are paired by name, so --samples takes the same of all. Give it without a role.")
    taken: slice = given.get("samples", {}).get(None, slice(None))
    return taken


def _check_fields(wholes: Mapping[str, MeshFields], specs: Mapping[str, str | None]) -> None:
    if (truth := wholes.get("truth")) is None:
        return
    ours, theirs = (list(fields.arrays.values()) for fields in (truth, wholes["prediction"]))
    if sum(ours) != sum(theirs) or (len(ours) == len(theirs) and ours != theirs):
        raise Refusal(
            f"The arrays of {specs['truth']} have {', '.join(map(str, ours))} components, and those of "
            f"{specs['prediction']} {', '.join(map(str, theirs))}. Name the same quantities, in the same order."
        )
    for role, fields in wholes.items():
        if role != "truth" and (fields.paths, fields.arrays) == (truth.paths, truth.arrays):
            tell("Warning", f"The truth and the {role} are the same data. Choose each as FILE:NAME.")


def _places(fields: MeshFields) -> list[tuple[str, range]]:
    ends = np.cumsum(list(fields.arrays.values())).tolist()
    return [(name, range(end - count, end)) for (name, count), end in zip(fields.arrays.items(), ends, strict=True)]


def _field_data(fields: MeshFields, name: str) -> Array | None:
    if name not in source_mesh(fields, 0).field_data:
        return None
    values = []
    for sample, path in enumerate(fields.paths):
        if np.size(value := source_mesh(fields, sample).field_data.get(name, ())) != 1:
            raise Refusal(f"{path} does not have one value of {name!r} as field data. Give every mesh one.")
        values.append(np.asarray(value).item())
    return np.array(values)


def _rows(spec: str, role: str, reading: Reading, chosen: Chosen) -> Any:
    """What a table or an array has for each file as a whole."""
    settings = {name: value for name, value in reading.settings(role).items() if name in FOR_TABLES}
    array = read(spec, notify=note, **(settings if is_table(spec) else {}))
    dim = sample_dim(array)
    rows = chosen.rows(array[dim].values if dim in array.indexes else None, sample_count(array), spec)
    return array.isel({dim: rows}).drop_vars([name for name, c in array.coords.items() if dim in c.dims]).load()


def _stacked(fields: Mapping[str, MeshFields], nodes: Array, title: str) -> dict[str, Any]:
    """The fields of files that all have these `nodes`, as arrays."""
    predictions, nodes = fields["prediction"], np.reshape(nodes, (len(nodes), -1))
    nodes = np.pad(nodes, [(0, 0), (0, max(0, 3 - nodes.shape[1]))])
    stacks: dict[str, list[Array]] = {role: [] for role in fields}
    for sample, name in enumerate(predictions.names):
        try:
            check_same_nodes(nodes, predictions.points[sample], (title, name), "node")
        except InputError as error:
            if error.cause.startswith(title):
                raise Refusal(
                    f"{error.cause} Here all samples need one mesh. For meshes that differ, calibrate on mesh files "
                    "with --method auto or mesh-free, and without --points."
                ) from None
            raise
        for role, stack in stacks.items():
            stack.append(fields[role][sample])
    return {role: np.stack(stack) for role, stack in stacks.items()}


def _template(values: Array, files: MeshFields) -> Any:
    import xarray as xr

    return xr.DataArray(values, {"file": files.names}, ("file", "node", "channel")[: values.ndim])

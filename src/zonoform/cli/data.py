"""The one way from the arguments of a command to its samples."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from zonoform.cli.messages import Refusal, about_files
from zonoform.cli.options import Companions
from zonoform.cli.reading import Reading

if TYPE_CHECKING:
    from zonoform.cli.samples import Data


def read_data(
    specs: Mapping[str, str | None],
    companions: Companions,
    reading: Reading,
    model: Any = None,
    *,
    time: str | None = None,
    one_mesh: bool | None = None,
) -> "Data":
    """The samples of `specs`, ready for `model` or to learn one from.

    `one_mesh` says whether mesh files must all have the same nodes. By default they must if the model has one mesh.
    """
    from zonoform.io.meshes.loading import is_mesh_spec

    labels = {role: text for role, text in (companions.labels() | {"time": time}).items() if text is not None}
    fields = {role: is_mesh_spec(spec) for role, spec in specs.items() if role in ("truth", "prediction")}
    if len(set(fields.values())) > 1:
        raise Refusal(
            "One of the truth and the prediction is in mesh files and the other is not, so nothing shows that they "
            "lie on the same nodes. Save both with the meshes, or both as arrays with --points."
        )
    with about_files():
        if fields["prediction"]:
            from zonoform.cli.meshes import read_from_meshes

            return read_from_meshes(specs, companions.points, labels, reading, model, one_mesh)
        from zonoform.cli.arrays import read_from_arrays

        return read_from_arrays(specs, companions.points, labels, reading, model)

"""All that a command has read about its samples, and the one way from its arguments to that."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from zonoform.cli.messages import Refusal, about_files
from zonoform.cli.options import Companions, by_keyword

if TYPE_CHECKING:
    from zonoform.cli.meshes import Meshes
    from zonoform.cli.reading import Reading
    from zonoform.cli.resources import Resources


@dataclass(frozen=True, eq=False)
class Data:
    """The samples of one command.

    Attributes:
        arrays: By role: labelled arrays, or sequences of fields that each have their own nodes.
        template: The predictions with all their labels, for the output. None if each has its own nodes.
        others: The library's further arguments: points, groups, strata, steps and time.
        meshes: The mesh files, if the fields are from such.
        faces: Gives the triangles of the one mesh of all samples, if it came from a mesh file.
    """

    specs: Mapping[str, str | None]
    arrays: Mapping[str, Any]
    template: Any
    count: int
    others: Mapping[str, Any] = field(default_factory=dict)
    meshes: "Meshes | None" = None
    faces: Any = None

    def keywords(self) -> dict[str, Any]:
        """As the library's arguments."""
        return by_keyword(self.arrays) | dict(self.others)

    @contextmanager
    def placed(self, resources: "Resources") -> Iterator[dict[str, Any]]:
        """The library's arguments, for work in this process or on the cluster."""
        if self.meshes is not None and resources.scheduler is not None:
            raise Refusal("Mesh files are read here, one at a time, and not on a cluster. Leave out --scheduler.")
        with resources.placing(self.arrays, self.specs) as arrays:
            yield by_keyword(arrays) | dict(self.others)


def read_data(
    specs: Mapping[str, str | None],
    companions: Companions,
    reading: "Reading",
    model: Any = None,
    *,
    time: str | None = None,
    one_mesh: bool | None = None,
) -> Data:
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

"""All that a command has read about its samples."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from zonoform._types import Indices
from zonoform.cli.messages import Refusal
from zonoform.cli.options import by_keyword
from zonoform.cli.resources import Resources
from zonoform.cli.sample_labels import is_file
from zonoform.io.formats.spec import locate
from zonoform.io.meshes.fields import MeshFields, read_meshes, source_spec
from zonoform.io.meshes.nodes import Nodes
from zonoform.threads import limit_threads, thread_count


@dataclass(frozen=True, eq=False)
class Meshes:
    """The mesh files of a command.

    Attributes:
        whole: All predictions, of which --samples has `taken` some.
        channels: The channels of each array of the field, by the names in the truth and in the prediction.
        columns: The same for --inputs, if those are at the nodes.
        shared: The shape of a field, if all samples have one mesh.
    """

    whole: MeshFields
    taken: slice
    channels: Mapping[str, range]
    columns: Mapping[str, range]
    shared: tuple[int, ...] | None

    @property
    def predictions(self) -> MeshFields:
        return self.whole[self.taken]

    def field(self, text: str) -> Any:
        """Weights or a limit: `FILES:NAME`, or an array of the predictions' files. Of one mesh, that of the first."""
        if not is_file(text) and ":" not in text:
            found = locate(source_spec(self.whole))
            text = f"{found.pattern or found.paths[0]}:{text}"
        if self.shared is None:
            return read_meshes(text, like=self.whole)[self.taken]
        first, *others = read_meshes(text)
        if not all(np.array_equal(first, other, equal_nan=True) for other in others):
            raise Refusal(f"{text} differs between its files, and samples on one mesh share it. Name one file.")
        return first


@dataclass(frozen=True, eq=False)
class Data:
    """The samples of one command.

    Attributes:
        arrays: By role: labelled arrays, or sequences of fields that each have their own nodes.
        template: The predictions with all their labels, for the output. None if each has its own nodes.
        others: The library's further arguments: points, groups, strata, steps and time.
        meshes: The mesh files, if the fields are from such.
        nodes: The one mesh of all samples, if it came from a mesh file.
        places: With --points, that of each sample in its file.
    """

    specs: Mapping[str, str | None]
    arrays: Mapping[str, Any]
    template: Any
    count: int
    others: Mapping[str, Any] = field(default_factory=dict)
    meshes: Meshes | None = None
    nodes: Nodes | None = None
    places: Indices | None = None

    def keywords(self) -> dict[str, Any]:
        """As the library's arguments."""
        return by_keyword(self.arrays) | dict(self.others)

    @contextmanager
    def placed(self, resources: Resources) -> Iterator[dict[str, Any]]:
        """The library's arguments, for work in this process or on the cluster."""
        if self.meshes is not None and resources.scheduler is not None:
            raise Refusal("Mesh files are read here, one at a time, and not on a cluster. Leave out --scheduler.")
        with limit_threads(resources.threads or thread_count()), resources.placing(self.arrays, self.specs) as arrays:
            yield by_keyword(arrays) | dict(self.others)

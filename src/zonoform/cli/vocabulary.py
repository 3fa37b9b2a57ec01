"""What the names and the files in a quantity, a limit or a range stand for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from zonoform.cli.console import note
from zonoform.cli.messages import Refusal, about_files
from zonoform.cli.reading import is_table

if TYPE_CHECKING:
    from zonoform.cli.samples import Data, Meshes

ValueRanges = Annotated[
    list[str] | None,
    Option(
        "--value-range",
        metavar="LOW:HIGH",
        help="The range that the truth never leaves, such as 0: for rain, or NAME=LOW:HIGH for a variable. Repeatable.",
    ),
]


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """The `variables` of a field, and its `meshes` if it is from such files.

    Attributes:
        declaring: Whether quantities are for a new model, and so for samples that are yet to come.
    """

    variables: Sequence[str]
    meshes: "Meshes | None" = None
    declaring: bool = False

    @classmethod
    def to_learn(cls, data: "Data") -> "Vocabulary":
        from zonoform.fields.layout import Layout

        segments = () if data.meshes else Layout.of(data.arrays["truth"], "y_true").segments
        return cls([segment.name for segment in segments if segment.name], data.meshes, declaring=True)

    @property
    def channels(self) -> Mapping[str, range]:
        """Those of each array of the mesh files."""
        return self.meshes.channels if self.meshes else {}

    @property
    def channel_count(self) -> int:
        return max((part.stop for part in self.channels.values()), default=0)

    def by_channel(self, given: Mapping[str, Any], default: float) -> Any:
        """A number for some arrays of the mesh files, as one for each channel."""
        import numpy as np

        values = np.full(self.channel_count, default)
        for name, value in given.items():
            values[self.channels[name]] = value
        return values if len(values) > 1 else values.item()

    def value(self, text: str) -> Any:
        """A number, or the one field that a file holds; where each sample has its own nodes, one for each."""
        from zonoform.cli.sample_labels import is_file
        from zonoform.io.meshes.loading import is_mesh_spec

        if is_number(text):
            return float(text)
        with about_files():
            if self.meshes and (is_mesh_spec(text) or not (is_file(text) or "." in text)):
                return self.meshes.field(text)
            if self.meshes and self.meshes.shared is None:
                raise Refusal(f"Each sample has its own nodes, so {text} cannot fit all. Name an array of the meshes.")
            return _one_mesh(text) if is_mesh_spec(text) else _one_field(text)

    def weights(self, text: str) -> Any:
        """`value`, for weights or a region. Those that a model must find again on new meshes are among its inputs."""
        from zonoform.quantities import input_column

        if not self.meshes or self.meshes.shared is not None or not self.declaring or is_number(text):
            return self.value(text)
        if (name := text.rpartition(":")[2]) not in self.meshes.columns:
            raise Refusal(
                f"Each sample has its own nodes, so a model needs {name!r} with every mesh. Name it among the arrays "
                "of --inputs, or give this quantity to `zonoform predict` instead."
            )
        return input_column(*self.meshes.columns[name])

    def value_range(self, texts: Sequence[str]) -> Any:
        """The library's `value_range` for these --value-range."""
        pairs: dict[str, tuple[float | None, float | None]] = {}
        for text in texts:
            name, _, ends = text.rpartition("=")
            if name in pairs or (pairs and "" in (name, *pairs)):
                raise Refusal("Give --value-range once for the whole field, or once for each NAME that has a range.")
            pairs[name] = _ends(ends, text)
        if not pairs or "" in pairs:
            return pairs.get("")
        if not self.meshes:
            return pairs
        if unknown := [name for name in pairs if name not in self.channels]:
            raise Refusal(f"--value-range is for {unknown[0]!r}. Name one of {', '.join(self.channels)}.")
        return tuple(
            self.by_channel({name: pair[side] for name, pair in pairs.items() if pair[side] is not None}, default)
            for side, default in enumerate((-float("inf"), float("inf")))
        )


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _ends(ends: str, text: str) -> tuple[float | None, float | None]:
    words = [word.strip() for word in ends.split(":")]
    if len(words) != 2 or not any(words) or not all(is_number(word) for word in words if word):
        raise Refusal(f"--value-range needs LOW:HIGH, such as 0:1, or 0: with an open end; got {text!r}.")
    low, high = (float(word) if word else None for word in words)
    if not (-float("inf") if low is None else low) < (float("inf") if high is None else high):
        raise Refusal(f"--value-range {text} must have its low end below its high end.")
    return low, high


def _one_mesh(text: str) -> Any:
    from zonoform.io.meshes.fields import read_meshes

    if len(fields := read_meshes(text)) > 1:
        raise Refusal(f"{text} matches {len(fields):,} files, and one field is needed. Name one file.")
    return fields[0]


def _one_field(text: str) -> Any:
    from zonoform.io.files import read

    field = read(text, notify=note).load()
    if not is_table(text):
        # Bare values get the library's checks of what goes by position.
        return field.values if not hasattr(field, "data_vars") and _is_bare(field) else field
    # The rows of this table are no samples. A single one may name its columns.
    return field.isel({field.dims[0]: 0}, drop=True) if len(field) == 1 and field.ndim > 1 else field.values


def _is_bare(field: Any) -> bool:
    return not field.coords and field.dims == tuple(f"dim_{axis}" for axis in range(field.ndim))

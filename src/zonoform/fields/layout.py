"""The description of one field as the user holds it. The core only ever sees the flat rows that this gives."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from zonoform._types import Array, Bools, Floats
from zonoform.errors import GuaranteeWarning, InputError
from zonoform.fields.containers import Container, describe, locate_samples, open_container
from zonoform.fields.description import Coordinates, Segment, Segments, axis_labels, from_state, in_sequence, to_state
from zonoform.fields.floats import is_instance
from zonoform.fields.labels import show
from zonoform.fields.matching import MODEL, Match, match
from zonoform.fields.roles import inferred, meaning
from zonoform.fields.rows import Rows
from zonoform.fields.weights import read_weights

__all__ = ["Layout", "Segment"]

_SAMPLE_NAMES = {"sample", "samples", "batch"}
_SPACE_NAMES = {"lat", "latitude", "lon", "longitude"}


@dataclass(frozen=True, eq=False)
class Layout:
    """The variables, axes, coordinates and units of one field, and the order of its cells in a flat vector."""

    variables: Segments
    coordinates: Coordinates
    # What messages call the data that the layout was taken from.
    _source: str = MODEL

    @classmethod
    def of(cls, data: Any, name: str) -> "Layout":
        """The layout of one field of `data`, whose first axis holds the samples. `name` is for messages."""
        container = locate_samples(open_container(data, name), name)
        layout = cls(*describe(container), name)
        if container.dim is not None:
            _check_first_dimension(container.dim, layout._dims, name)
        return layout

    def refined(self, data: Any, name: str) -> "Layout":
        """This layout with the dimension names, coordinates and units that only `data` has. No cell moves."""
        extra = self.rows(data, name)._match
        variables = tuple(
            replace(own, dims=own.dims or other.dims, units=own.units or other.units)
            for own, other in zip(self.variables, extra.variables, strict=True)
        )
        return Layout(variables, {**self.coordinates, **extra.coordinates})

    @cached_property
    def segments(self) -> Segments:
        """The real arrays of the field. A complex `u` gives `u.real` and `u.imag`, a nameless one `real`, `imag`."""
        segments: list[Segment] = []
        for variable in self.variables:
            prefix = "" if variable.name is None else f"{variable.name}."
            names = (f"{prefix}real", f"{prefix}imag") if variable.is_complex else (variable.name,)
            segments += [replace(variable, name=name, is_complex=False) for name in names]
        return in_sequence(segments)

    @property
    def cells(self) -> int:
        """The length of the flat vector. A complex value counts twice."""
        return self.variables[-1].stop

    @property
    def _dims(self) -> set[str]:
        return {dim for variable in self.variables for dim in variable.dims or ()}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the field if it is one real array, else `(cells,)`."""
        return self.segments[0].shape if len(self.segments) == 1 else (self.cells,)

    @property
    def coords(self) -> Mapping[str, Array]:
        """The one-dimensional coordinates: numbers, datetime64, timedelta64 or text (also for model calendars)."""
        return {key: c.values for key, c in self.coordinates.items() if len(c.dims) == 1}

    @property
    def coord_units(self) -> Mapping[str, str]:
        """The units of those `coords` that state them."""
        return {key: c.units for key, c in self.coordinates.items() if len(c.dims) == 1 and c.units}

    @property
    def labelled(self) -> bool:
        """Whether the field's dimensions or variables are matched by name."""
        return len(self.variables) > 1 or self.variables[0].dims is not None

    def rows(self, data: Any, name: str, single: bool = False, *, sample_dim: str | None = None) -> Rows:
        """`data` as lazy flat rows in this layout's order of cells. Raises InputError if it is another field.

        With `single`, `data` is one field and may lack the sample axis, which xarray objects get as `sample_dim`.
        """
        container = open_container(self._with_sample_axis(data, sample_dim or "sample") if single else data, name)
        self._check_sample_axis(container, name)
        container = locate_samples(container, name, self._sample_dim(container))
        if container.kind != "array" or (array := container.arrays[0]).dims or array.units or array.variable:
            return Rows(name, container, self.variables, self._match(container, name))
        if (form := (array.shape[1:], array.dtype.kind)) not in self._bare_matches:
            self._bare_matches[form] = self._match(container, name)
        return Rows(name, container, self.variables, self._bare_matches[form])

    def _match(self, container: Container, name: str) -> Match:
        names = (self._source if self._source != name else MODEL, name)
        worked_out = inferred(container.original) if container.is_xarray else frozenset()
        return match(self.variables, self.coordinates, *describe(container), names, container.chosen, worked_out)

    @cached_property
    def _bare_matches(self) -> dict[tuple[tuple[int, ...], str], Match]:
        """For arrays without any label, by their shape and kind. An optimiser passes one after another."""
        return {}

    def _sample_dim(self, container: Container) -> str | None:
        """The dimension that is not the field's under any name. Of several, all but one can only be of length 1."""
        if not (container.is_xarray and self._dims):
            return None
        array, known = container.arrays[0], {meaning(dim) for dim in self._dims}
        others = {dim: n for dim, n in zip(array.dims or (), array.shape, strict=True) if dim not in self._dims}
        if len(others) > 1:
            others = {dim: n for dim, n in others.items() if meaning(dim) not in known} or others
        # With too few axes left for the field, a long one is the field's under another name.
        spare = sum(n > 1 for n in array.shape) > max(sum(n > 1 for n in v.shape) for v in self.variables)
        return next((dim for dim, n in others.items() if n > 1 and spare), next(iter(others), None))

    def _with_sample_axis(self, data: Any, dim: str, key: str | None = None) -> Any:
        if is_instance(data, "xarray", "DataArray", "Dataset"):
            return data if dim in data.dims else data.expand_dims(dim)
        if isinstance(data, Mapping):
            return {key: self._with_sample_axis(part, dim, key) for key, part in data.items()}
        if hasattr(data, "to_frame"):
            return data.to_frame().T
        data = data if hasattr(data, "ndim") else np.asarray(data)
        shape = next((s.shape for s in self.segments if s.name in (key, f"{key}.real")), self.segments[0].shape)
        return data[None] if data.ndim <= len(shape) else data

    def _check_sample_axis(self, container: Container, name: str) -> None:
        variables, array = self.variables, container.arrays[0]
        if len(variables) != len(container.arrays):
            return
        variable = next((variable for variable in variables if variable.name == array.variable), variables[0])
        by_name = container.is_xarray and variable.dims is not None and set(array.dims or ()) == set(variable.dims)
        if variable.shape and (by_name or array.shape == variable.shape):
            remedy = ".expand_dims('sample')" if container.is_xarray else "[None]"
            remedy = ".to_frame().T" if container.kind == "Series" else remedy
            raise InputError(
                f"{name} has the shape {array.shape} of a single field, but (samples, *field_shape) is needed.",
                f"For one sample, add the sample axis: {name}{remedy}.",
                shell="For one sample, save it with a first axis of length 1.",
            )

    def describe_cell(self, flat_index: int) -> str:
        """Where a cell is, for a message: `(3, 7)`, or `u at lat=10.0, lon=5.0`."""
        if not 0 <= flat_index < self.cells:
            raise IndexError(f"Cell {flat_index} is not among the {self.cells} of the field.")
        segment = next(segment for segment in reversed(self.segments) if segment.start <= flat_index)
        place = tuple(int(i) for i in np.unravel_index(flat_index - segment.start, segment.shape))
        if not place:
            return segment.name or "the only cell"
        if segment.dims is None:
            return f"{segment.name} at {place}" if len(self.segments) > 1 else str(place)
        parts = []
        for dim, i in zip(segment.dims, place, strict=True):
            labels = axis_labels(self.coordinates, dim)
            parts.append(f"{dim}[{i}]" if labels is None else f"{dim}={show(labels[i])}")
        return ("" if segment.name is None else f"{segment.name} at ") + ", ".join(parts)

    def weights(self, w: Any, name: str, keep: Bools | None = None) -> Floats:
        """One field of weights as a finite float64 vector `(cells,)`.

        A field of several segments takes a Dataset or dict by segment name, where a segment that is left out has
        weight zero, or else the flat vector itself. A missing weight is zero in the cells that are not in `keep`.
        """
        flat = read_weights(w, name, self.segments, self.coordinates)
        if keep is not None:
            flat[~keep & np.isnan(flat)] = 0
        if not np.isfinite(flat).all():
            cell = int(np.isfinite(flat).argmin())
            raise InputError(
                f"{name} is {flat[cell]} at {self.describe_cell(cell)}, but weights must be finite. "
                "Give the cells that do not count the weight 0."
            )
        return flat

    def state(self) -> dict[str, Any]:
        """A nested dict of JSON values and one-dimensional numeric arrays, for the model file."""
        return to_state(self.variables, self.coordinates)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Layout":
        """The layout that gave `state`. Raises InputError if it is damaged."""
        return cls(*from_state(state))


def _check_first_dimension(dim: str, others: set[str], name: str) -> None:
    likelier = [other for other in sorted(others) if other.lower() in _SAMPLE_NAMES]
    if dim.lower() in _SPACE_NAMES or (likelier and dim.lower() not in _SAMPLE_NAMES):
        warning = GuaranteeWarning(
            f"The samples of {name} are taken along its first dimension, {dim!r}.",
            f"If they lie along another, put that first: {name}.transpose({(likelier or ['time'])[0]!r}, ...).",
            shell="If they lie along another, name that with --sample-axis.",
        )
        warnings.warn(warning, stacklevel=3)

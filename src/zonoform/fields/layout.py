"""The description of one field as the user holds it. The core only ever sees the flat rows that this gives."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from zonoform._types import Array, Bools, Floats
from zonoform.errors import GuaranteeWarning, InputError
from zonoform.fields.containers import Container, describe, locate_samples, open_container
from zonoform.fields.description import COLUMN, Coordinate, Description, Variable, from_state, to_state
from zonoform.fields.floats import is_instance
from zonoform.fields.labels import plain_labels, show
from zonoform.fields.matching import match
from zonoform.fields.rows import Rows
from zonoform.fields.wrapping import flatten

_SAMPLE_NAMES = {"sample", "samples", "batch"}
_SPACE_NAMES = {"lat", "latitude", "lon", "longitude"}
_MODEL = "the model's field"


@dataclass(frozen=True)
class Segment:
    """One real array of a field: a run of the flat vector from `start` on, in C order.

    A complex variable `u` gives the two segments `u.real` and `u.imag`; one without a name, `real` and `imag`.
    """

    name: str | None
    start: int
    shape: tuple[int, ...]
    dims: tuple[str, ...] | None
    units: str | None


@dataclass(frozen=True, eq=False)
class Layout:
    """The variables, axes, coordinates and units of one field, and the order of its cells in a flat vector."""

    _description: Description
    # What messages call the data that the layout was taken from.
    _source: str = _MODEL

    @classmethod
    def of(cls, data: Any, name: str) -> "Layout":
        """The layout of one field of `data`, whose first axis holds the samples. `name` is for messages."""
        container = open_container(data, name)
        samples = locate_samples(container, name)
        description = describe(container, samples)
        if samples.dim is not None:
            _check_first_dimension(samples.dim, description, name)
        return cls(description, name)

    def refined(self, data: Any, name: str) -> "Layout":
        """This layout with the dimension names, coordinates and units that only `data` has. No cell moves."""
        extra = self.rows(data, name)._match.extra
        variables = tuple(
            replace(own, dims=own.dims or other.dims, units=own.units or other.units)
            for own, other in zip(self._description.variables, extra.variables, strict=True)
        )
        return Layout(Description(variables, {**self._description.coordinates, **extra.coordinates}))

    @cached_property
    def segments(self) -> tuple[Segment, ...]:
        """The real arrays of the field, in their order in the flat vector."""
        segments, start = [], 0
        for variable in self._description.variables:
            prefix = "" if variable.name is None else f"{variable.name}."
            for name in (f"{prefix}real", f"{prefix}imag") if variable.is_complex else (variable.name,):
                segments.append(Segment(name, start, variable.shape, variable.dims, variable.units))
                start += math.prod(variable.shape)
        return tuple(segments)

    @property
    def cells(self) -> int:
        """The length of the flat vector. A complex value counts twice."""
        return sum(variable.cells for variable in self._description.variables)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the field if it is one real array, else `(cells,)`."""
        return self.segments[0].shape if len(self.segments) == 1 else (self.cells,)

    @property
    def coords(self) -> Mapping[str, Array]:
        """The one-dimensional coordinates: numbers, datetime64, timedelta64 or text (also for model calendars)."""
        return {key: c.values for key, c in self._description.coordinates.items() if len(c.dims) == 1}

    @property
    def coord_units(self) -> Mapping[str, str]:
        """The units of those `coords` that state them."""
        return {key: c.units for key, c in self._description.coordinates.items() if len(c.dims) == 1 and c.units}

    @property
    def labelled(self) -> bool:
        """Whether the field's dimensions or variables are matched by name."""
        variables = self._description.variables
        return len(variables) > 1 or variables[0].dims is not None

    def rows(self, data: Any, name: str, single: bool = False, *, sample_dim: str | None = None) -> Rows:
        """`data` as lazy flat rows in this layout's order of cells. Raises InputError if it is another field.

        With `single`, `data` is one field and may lack the sample axis, which xarray objects get as `sample_dim`.
        """
        container = open_container(self._with_sample_axis(data, sample_dim or "sample") if single else data, name)
        self._check_sample_axis(container, name)
        samples = locate_samples(container, name, self._sample_dim(container))
        found = describe(container, samples)
        source = self._source if self._source != name else _MODEL
        matched = match(self._description, found, (source, name), chosen=container.chosen)
        return Rows(name, container, samples, self._description, matched)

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

    def _sample_dim(self, container: Container) -> str | None:
        """The one dimension of an xarray object that is not a dimension of the field, if names can tell."""
        field_dims = {dim for variable in self._description.variables for dim in variable.dims or ()}
        if not container.is_xarray or not field_dims:
            return None
        others = [dim for dim in container.members[0].dims or () if dim not in field_dims]
        # With several left, the match fails in any case; the first gives the clearest message.
        return others[0] if others else None

    def _check_sample_axis(self, container: Container, name: str) -> None:
        variables, member = self._description.variables, container.members[0]
        if len(variables) != len(container.members):
            return
        variable = next((variable for variable in variables if variable.name == member.name), variables[0])
        by_name = container.is_xarray and variable.dims is not None and set(member.dims or ()) == set(variable.dims)
        if variable.shape and (by_name or member.source.shape == variable.shape):
            remedy = ".expand_dims('sample')" if container.is_xarray else "[None]"
            remedy = ".to_frame().T" if container.kind == "Series" else remedy
            raise InputError(
                f"{name} has the shape {member.source.shape} of a single field, but (samples, *field_shape) is "
                f"needed. For one sample, add the sample axis: {name}{remedy}."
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
            labels = self._description.axis_labels(dim)
            parts.append(f"{dim}[{i}]" if labels is None else f"{dim}={show(labels[i])}")
        return ("" if segment.name is None else f"{segment.name} at ") + ", ".join(parts)

    def weights(self, w: Any, name: str, keep: Bools | None = None) -> Floats:
        """One field of weights as a finite float64 vector `(cells,)`.

        A field of several segments takes a Dataset or dict by segment name, where a segment that is left out has
        weight zero, or else the flat vector itself. A missing weight is zero in the cells that are not in `keep`.
        """
        segments = {segment.name: segment for segment in self.segments}
        flat = np.zeros(self.cells)
        if is_instance(w, "xarray", "Dataset") or isinstance(w, Mapping):
            if not len(w) or not all(str(key) in segments for key in w):
                known = [key for key in segments if key is not None]
                remedy = f"Name one or more of {known}" if known else "Pass one array shaped like the field"
                raise InputError(f"{name} has weights for {list(w)}, which the field does not hold. {remedy}.")
            for key in w:
                segment = segments[str(key)]
                values = self._segment_weights(segment, w[key], f"{name}[{key!r}]")
                flat[segment.start : segment.start + len(values)] = values
        elif len(segments) == 1:
            flat[:] = self._segment_weights(self.segments[0], w, name)
        else:
            container = open_container(w, name)
            if container.kind != "array" or container.members[0].source.shape != self.shape:
                raise InputError(
                    f"{name} is one array, but the field has the parts {list(segments)}. Pass a dict or Dataset with "
                    "weights for one or more of them."
                )
            flat[:] = self._segment_weights(Segment(None, 0, self.shape, None, None), w, name)
        if keep is not None:
            flat[~keep & np.isnan(flat)] = 0
        if not np.isfinite(flat).all():
            cell = int(np.isfinite(flat).argmin())
            raise InputError(
                f"{name} is {flat[cell]} at {self.describe_cell(cell)}, but weights must be finite. "
                "Give the cells that do not count the weight 0."
            )
        return flat

    def _segment_weights(self, segment: Segment, w: Any, name: str) -> Floats:
        if is_instance(w, "pandas", "DataFrame") and {w.index.name, w.columns.name} == set(segment.dims or ()):
            import xarray as xr

            w = xr.DataArray(w)
        elif is_instance(w, "pandas", "DataFrame"):
            if segment.dims is not None:
                raise InputError(
                    f"{name} is a DataFrame whose axes are not named {segment.dims}. Pass a Series for the columns "
                    "of a table, name the axes with .rename_axis(), or pass .to_numpy() to go by position."
                )
            w = w.to_numpy()
        container = open_container(w, name)
        if container.kind == "Series":
            columns = {COLUMN: Coordinate((COLUMN,), plain_labels(w.index))}
            found = Description((Variable(None, (len(w),), (COLUMN,), None, w.dtype.kind == "c"),), columns)
        else:
            found = describe(container, None)
        # Weights have units of their own.
        expected = Description((Variable(None, segment.shape, segment.dims),), self._description.coordinates)
        if len(shape := found.variables[0].shape) != len(segment.shape):
            raise InputError(
                f"{name} has the shape {shape}, but one weight for each cell is needed: {segment.shape}. "
                "Reshape it, or expand it with numpy.broadcast_to or xarray's .broadcast_like()."
            )
        matched = match(expected, found, (_MODEL, name))
        values = container.members[0].source.block((slice(None),) * len(segment.shape))
        return flatten(values[None], placements=matched.placements, flat_type=np.dtype(np.float64))[0]  # type: ignore[no-any-return]

    def state(self) -> dict[str, Any]:
        """A nested dict of JSON values and one-dimensional numeric arrays, for the model file."""
        return to_state(self._description)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Layout":
        """The layout that gave `state`. Raises InputError if it is damaged."""
        return cls(from_state(state))


def _check_first_dimension(dim: str, description: Description, name: str) -> None:
    others = {other for variable in description.variables for other in variable.dims or ()}
    likelier = [other for other in sorted(others) if other.lower() in _SAMPLE_NAMES]
    if dim.lower() in _SPACE_NAMES or (likelier and dim.lower() not in _SAMPLE_NAMES):
        warnings.warn(
            f"The samples of {name} are taken along its first dimension, {dim!r}. If they lie along another, put "
            f"that first: {name}.transpose({(likelier or ['time'])[0]!r}, ...).",
            GuaranteeWarning,
            stacklevel=3,
        )

"""Read one field of weights, which has no sample axis, into the order of a layout's cells."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from zonoform._types import Floats
from zonoform.errors import InputError
from zonoform.fields.containers import describe, open_container
from zonoform.fields.description import COLUMN, Coordinate, Coordinates, Segment, Segments
from zonoform.fields.floats import is_instance
from zonoform.fields.labels import plain_labels
from zonoform.fields.matching import MODEL, match
from zonoform.fields.wrapping import flatten


def read_weights(w: Any, name: str, segments: Segments, coordinates: Coordinates) -> Floats:
    """`w` as a new float64 vector `(cells,)`, which is zero in the segments that it leaves out."""
    by_name, flat = {segment.name: segment for segment in segments}, np.zeros(segments[-1].stop)
    if is_instance(w, "xarray", "Dataset") or isinstance(w, Mapping):
        if not len(w) or not all(str(key) in by_name for key in w):
            known = [key for key in by_name if key is not None]
            remedy = f"Name one or more of {known}" if known else "Pass one array shaped like the field"
            raise InputError(f"{name} has weights for {list(w)}, which the field does not hold. {remedy}.")
        parts = [(by_name[str(key)], w[key], f"{name}[{key!r}]") for key in w]
    elif len(by_name) == 1:
        parts = [(segments[0], w, name)]
    elif (container := open_container(w, name)).kind == "array" and container.arrays[0].shape == flat.shape:
        parts = [(Segment(None, 0, flat.shape), container, name)]
    else:
        raise InputError(
            f"{name} is one array, but the field has the parts {list(by_name)}.",
            "Pass a dict or Dataset with weights for one or more of them.",
            shell="Name as FILE:A,B the weights for one or more of them.",
        )
    for segment, values, label in parts:
        flat[segment.start : segment.stop] = _segment_weights(values, label, segment, coordinates)
    return flat


def _segment_weights(w: Any, name: str, segment: Segment, coordinates: Coordinates) -> Floats:
    if is_instance(w, "pandas", "DataFrame") and {w.index.name, w.columns.name} == set(segment.dims or ()):
        import xarray as xr

        w = xr.DataArray(w)
    elif is_instance(w, "pandas", "DataFrame"):
        if segment.dims is not None:
            raise InputError(
                f"{name} is a DataFrame whose axes are not named {segment.dims}.",
                "Pass a Series for the columns of a table, name the axes with .rename_axis(), or pass .to_numpy() to "
                "go by position.",
                shell="Save the weights as an array shaped like the field.",
            )
        w = w.to_numpy()
    container = open_container(w, name)
    arrays, found = describe(container)
    if container.kind == "Series":
        arrays = (Segment(None, 0, (len(w),), (COLUMN,), None, w.dtype.kind == "c"),)
        found = {COLUMN: Coordinate((COLUMN,), plain_labels(w.index))}
    if len(arrays[0].shape) != len(segment.shape):
        raise InputError(
            f"{name} has the shape {arrays[0].shape}, but one weight for each cell is needed: {segment.shape}.",
            "Reshape it, or expand it with numpy.broadcast_to or xarray's .broadcast_like().",
            shell="Reshape it.",
        )
    # Weights have units of their own.
    matched = match((Segment(None, 0, segment.shape, segment.dims),), coordinates, arrays, found, (MODEL, name))
    values = container.arrays[0].block((slice(None),) * len(segment.shape))
    return flatten(values[None], placements=matched.placements, flat_type=np.dtype(np.float64)).ravel()

"""Labels that come with the samples, such as their run or their stratum, put in the order of the predictions."""

from typing import Any

import numpy as np

from zonoform._types import Array
from zonoform.errors import InputError
from zonoform.fields.floats import is_instance, to_array
from zonoform.fields.labels import plain_labels
from zonoform.fields.layout import Layout
from zonoform.fields.rows import Rows, match_samples


def is_labelled(data: Any) -> bool:
    """Whether `data` says which sample each of its values belongs to."""
    return is_instance(data, "pandas", "Series") or is_instance(data, "xarray", "DataArray")


def sample_labels(data: Any, name: str, count: int, reference: Rows | None) -> Array:
    """`(count,)` numbers, dates or text. A Series or DataArray is matched to the samples of `reference` by label."""
    try:
        values = np.asarray(to_array(data, name) if is_instance(data, "torch", "Tensor") else data)
    except ValueError:
        values = np.asarray(None)
    if values.shape != (count,):
        raise InputError(
            f"{name} has the shape {values.shape}, but one label for each of the {count} samples is needed."
        )
    # NumPy makes text of all items of a list that has some, even of a NaN.
    if isinstance(data, list | tuple) and values.dtype.kind in "US":
        values = np.array(data, object)
    absent = np.array([_is_absent(item) for item in values.tolist()], bool)
    if (absent := absent | np.ma.getmaskarray(data if np.ma.isMA(data) else absent)).any():
        raise InputError(f"{name} has no label for sample {absent.argmax()}. Give every sample one.")
    values = plain_labels(values)
    if reference is None or not is_labelled(data):
        return values
    places = np.arange(count)
    numbers = data.drop_attrs().copy(data=places) if hasattr(data, "dims") else type(data)(places, data.index)
    order = match_samples(reference, Layout.of(numbers, name).rows(numbers, name)).read(slice(None))
    return values[order[:, 0].astype(np.intp)]


def _is_absent(item: Any) -> bool:
    """None, NaN, NaT, or pandas' NA, which is neither equal to itself nor unequal."""
    return item is None or not isinstance(same := item == item, bool | np.bool_) or not same

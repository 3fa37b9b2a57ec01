"""The samples and the labels of the arrays that a command has opened."""

from typing import Any

from zonoform.cli.console import note
from zonoform.cli.messages import Refusal

#: Coordinates that follow each prediction through the choosing and pairing: its place, and the number of its file.
PLACE, FILE = "zonoform place", "zonoform file"


def variables(data: Any) -> list[Any]:
    """The arrays of a `Dataset`, or a `DataArray` alone."""
    return list(data.data_vars.values()) if hasattr(data, "data_vars") else [data]


def sample_dim(data: Any) -> Any:
    return variables(data)[0].dims[0]


def sample_count(data: Any) -> int:
    return int(variables(data)[0].shape[0])


def take_range(array: Any, taken: slice, role: str) -> Any:
    """The samples that --samples asks for."""
    chosen_range(sample_count(array), taken, role)
    return array.isel({sample_dim(array): taken})


def chosen_range(count: int, taken: slice, role: str) -> range:
    """The places that --samples asks for, among `count`."""
    chosen = range(count)[taken]
    # Python would cut a range short without a word.
    beyond = any(end is not None and abs(end) > count for end in (taken.start, taken.stop))
    if beyond or not chosen:
        fault = "reaches beyond" if beyond else "takes none of"
        raise Refusal(f"--samples {fault} the {count:,} samples of the {role}. Give a range within 0:{count}.")
    counted = " Messages count these from 0." if chosen != range(len(chosen)) else ""
    note(f"Taking {len(chosen):,} of the {count:,} samples of the {role}, from {chosen[0]} to {chosen[-1]}.{counted}")
    return chosen


def with_mark(array: Any, name: str, numbers: Any) -> Any:
    """`array` with a number for each sample as the coordinate `name`."""
    from zonoform.io.forecasts.axes import with_coordinates

    return with_coordinates(array, {name: (sample_dim(array), list(numbers), {"total": sample_count(array)})})


def with_sample_axis(data: Any, field: set[str] | None) -> Any:
    """One day's file as one sample: it has a single date and, if that is known, just the axes of the `field`."""
    from zonoform.fields.roles import TIME, VALID, meaning
    from zonoform.fields.times import holds_dates, lead_of, with_role

    dates = [key for key in (*with_role(data, TIME), *with_role(data, VALID)) if holds_dates(data[key].variable)]
    if not dates or any(data[key].ndim for key in dates) or lead_of(data) is not None:
        return data
    if field is not None and {meaning(str(dim)) for dim in data.dims} != set(map(meaning, field)):
        return data
    sample = data.expand_dims(dates[0])
    sample.encoding = data.encoding
    return sample


def without_cell_labels(data: Any) -> Any:
    """`data` with made-up names for the axes of its field, and no coordinates or units. It stays lazy."""
    samples = sample_dim(data)
    bare = data.drop_vars([name for name, coordinate in data.coords.items() if coordinate.dims != (samples,)])

    def unnamed(array: Any, prefix: str) -> Any:
        array = array.rename({dim: f"{prefix}dim_{axis}" for axis, dim in enumerate(array.dims) if axis})
        array.attrs = {key: value for key, value in array.attrs.items() if key != "units"}
        return array

    if hasattr(bare, "data_vars"):
        return type(bare)({name: unnamed(array, f"{name}_") for name, array in bare.data_vars.items()})
    return unnamed(bare, "")

"""Reading the files of one command, with the options that say how."""

import os
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from zonoform.cli.console import note, tell
from zonoform.cli.forecasts import by_valid_time, selected
from zonoform.cli.labelled import (
    FILE,
    PLACE,
    sample_count,
    sample_dim,
    take_range,
    variables,
    with_mark,
    with_sample_axis,
    without_cell_labels,
)
from zonoform.cli.messages import Refusal, about_files, flag, reworded
from zonoform.cli.reading_options import FOR_TABLES, Choice, Dialect, Forecast, Positional

__all__ = ["Reading", "is_table", "sample_count", "sample_dim", "variables"]


@dataclass(frozen=True)
class Reading(Forecast, Dialect, Choice):
    """All the options for reading, and the steps from files to paired samples."""

    def opened(self, specs: Mapping[str, str | None], model: Any, *, marked: bool = False) -> dict[str, Any]:
        """The chosen samples of each role that has a file, with all their labels. If `marked`, with their origin."""
        files = {role: spec for role, spec in specs.items() if spec is not None}
        with about_files():
            settings = self._for_each(files)
            if not self.select:
                _warn_of_copies(files, settings)
            ranges = {role: settings[role].pop("samples", None) for role in files}
            arrays = self._whole(files, settings, model)
            lacks_scale = model is not None and "scale" in model.describe()["needs"] and "scale" not in files
            if marked and (numbers := self._file_numbers(files["prediction"], settings["prediction"], arrays)):
                arrays["prediction"] = with_mark(arrays["prediction"], FILE, numbers)
            spread = self._find_forecast(arrays, model, "sample_axis" in settings["prediction"], lacks_scale)
            if marked:
                arrays["prediction"] = with_mark(arrays["prediction"], PLACE, range(sample_count(arrays["prediction"])))
            for role, taken in ranges.items():
                arrays[role] = arrays[role] if taken is None else take_range(arrays[role], taken, role)
            if spread is not None and (
                lacks_scale or (model is None and self.spread and specs.get("scale", "") is None)
            ):
                note("The spread of the members is the scale.")
                arrays["scale"] = spread.isel({sample_dim(spread): ranges["prediction"] or slice(None)})
            elif lacks_scale:
                raise Refusal(
                    "This model was calibrated with --scale or on the spread of an ensemble, so every sample needs "
                    "it. Give --scale FILE, or a prediction with its members."
                )
            if Positional.SAMPLES in (self.by_position or ()):
                return arrays
            if "truth" in files and _is_copy(files, settings, "prediction") and not self.select:
                _check_not_shifted(arrays["truth"], arrays["prediction"])
            return by_valid_time(arrays)

    def _whole(self, files: Mapping[str, str], settings: Mapping[str, Mapping[str, Any]], model: Any) -> dict[str, Any]:
        """All samples of each file, along its first axis."""
        from zonoform.io.files import read

        notify = cache(lambda message: note(reworded(message, files=False)))
        opening = partial(read, fill_absent_chunks=self.fill_absent_chunks, notify=notify)
        arrays: dict[str, Any] = {}
        field = {dim for v in model.describe()["variables"] for dim in v["dims"] or ()} if model else set()
        for role, spec in files.items():
            array = opening(spec, **settings[role])
            if model is not None and "sample_axis" not in settings[role]:
                array = with_sample_axis(array, None if role == "inputs" else field)
            if (axis := _other_sample_dim(array, role, field, arrays)) is not None:
                if "sample_axis" in settings[role]:
                    raise Refusal(f"The samples of {spec} lie along {axis!r}. Give that as its --sample-axis.")
                array = opening(spec, **settings[role], sample_axis=axis)
            if model is None and role == "truth":
                field = set(array.dims) - {sample_dim(array)}
            arrays[role] = array
        return arrays

    def _file_numbers(self, spec: str, settings: Mapping[str, Any], arrays: Mapping[str, Any]) -> list[int]:
        """For a pattern, which of its files each prediction is from."""
        from zonoform.io.files import read
        from zonoform.io.formats.spec import locate

        found, count = locate(spec), sample_count(arrays["prediction"])
        if len(found.paths) in (1, count):
            return list(range(count)) if len(found.paths) > 1 else []
        specs = (f"{path}:{found.name}" if found.name else path for path in found.paths)
        counts = (sample_count(read(one, fill_absent_chunks=self.fill_absent_chunks, **settings)) for one in specs)
        numbers = [number for number, length in enumerate(counts) for _ in range(length)]
        return numbers if len(numbers) == count else []

    def _find_forecast(self, arrays: dict[str, Any], model: Any, axis_given: bool, lacks_scale: bool) -> Any:
        """Apply --select to `arrays`, and make predictions of a forecast. Gives the spread of any members."""
        from zonoform.io.forecasts.axes import Axes, as_predictions, field_sizes, with_valid_times
        from zonoform.io.forecasts.offsets import counted_from_zero, doubt_first_month

        axes = Axes(self.start_axis, self.lead_axis, self.member_axis, self.lead_unit)
        samples = sample_dim(arrays["prediction"]) if axis_given else None
        if "truth" in arrays:
            arrays["truth"] = Axes().marked(arrays["truth"])
        arrays["prediction"] = axes.marked(arrays["prediction"])
        if "truth" in arrays and Positional.SAMPLES not in (self.by_position or ()):
            doubt_first_month(arrays["prediction"], arrays["truth"], self.lead_offset)
        arrays |= counted_from_zero(selected(arrays, self.select or ()), "prediction", self.lead_offset, note)
        field = field_sizes(arrays["truth"]) if "truth" in arrays else _field_of(model)
        ensemble = lacks_scale or self.member_axis is not None
        arrays["prediction"], spread = as_predictions(arrays["prediction"], field, note, samples, ensemble=ensemble)
        if "truth" not in arrays:
            arrays["prediction"] = with_valid_times(arrays["prediction"])
        return spread

    def paired(self, arrays: Mapping[str, Any], *, learning: bool = False) -> dict[str, Any]:
        """`arrays` without the labels to ignore. A model that is `learning` keeps those of the truth's cells."""
        ignored, found = self.by_position or (), {}
        for role, given in arrays.items():
            array = given
            if Positional.SAMPLES in ignored and role != "prediction":
                array = array.drop_vars([name for name, c in array.coords.items() if sample_dim(given) in c.dims])
            if Positional.CELLS in ignored and not (learning and role in ("truth", "inputs")):
                array = without_cell_labels(array)
            array.encoding = given.encoding
            found[role] = array
        return found

    def _for_each(self, files: Mapping[str, str]) -> dict[str, dict[str, Any]]:
        """The settings of each file. Those for all files pass over the ones that they cannot be meant for."""
        from zonoform.io.formats.spec import locate

        settings: dict[str, dict[str, Any]] = {role: self.settings(role) for role in files}
        for name, values in self.given().items():
            if absent := [role for role in values if role is not None and role not in files]:
                raise Refusal(f"{flag(name)} is given for {absent[0]}, and there is no such file here. Leave it out.")
            if name not in FOR_TABLES:
                continue
            if arrays := [role for role in values if role is not None and not is_table(files[role])]:
                raise Refusal(f"{flag(name)} is for tables, and {files[arrays[0]]} holds arrays. Leave it out.")
            if None not in values:
                continue
            others = [role for role in files if role not in values]
            unfit = [r for r in others if not is_table(files[r]) or (name == "columns" and locate(files[r]).name)]
            if unfit == others:
                which = "that names no columns after a colon" if name == "columns" else "that it could apply to"
                raise Refusal(f"{flag(name)} is for tables, and there is none here {which}. Leave it out.")
            for role in unfit:
                del settings[role][name]
        return settings


def is_table(spec: str) -> bool:
    from zonoform.io.formats.detect import TABLES, format_of
    from zonoform.io.formats.spec import locate

    return format_of(locate(spec).paths[0]) in TABLES


def _field_of(model: Any) -> dict[Hashable, int]:
    described = model.describe()["variables"]
    return {(v["dims"] or range(len(v["shape"])))[axis]: n for v in described for axis, n in enumerate(v["shape"])}


def _other_sample_dim(array: Any, role: str, field: set[str], earlier: Mapping[str, Any]) -> str | None:
    """The axis that counts the samples, where names show that it is not the first, as in `(lat, lon, time)`."""
    from zonoform.fields.roles import meaning

    first, *others = (dim if not re.search(r"(^|_)dim_\d+$", dim) else None for dim in variables(array)[0].dims)
    if role == "inputs":
        found = {sample_dim(earlier["prediction"])} & set(others)
    else:
        known = {meaning(dim) for dim in field}
        found = (
            {dim for dim in others if dim is None or meaning(dim) not in known}
            if meaning(first or "") in known
            else set()
        )
    return found.pop() if len(found) == 1 else None


def _is_copy(files: Mapping[str, str], settings: Mapping[str, Mapping[str, Any]], role: str) -> bool:
    return os.path.abspath(files[role]) == os.path.abspath(files["truth"]) and settings[role] == settings["truth"]


def _check_not_shifted(truth: Any, prediction: Any) -> None:
    """Two parts of one array would pair by their labels as each field and its own copy."""
    ours, theirs = (data.indexes.get(sample_dim(data)) for data in (truth, prediction))
    if ours is not None and theirs is not None and not ours.equals(theirs):
        raise Refusal(
            "The truth and the prediction are parts of one array, and their sample labels differ. To predict each "
            "sample by another, in the order given, add --by-position samples."
        )


def _warn_of_copies(files: Mapping[str, str], settings: Mapping[str, Mapping[str, Any]]) -> None:
    for role in files if "truth" in files else ():
        if role != "truth" and _is_copy(files, settings, role):
            tell("Warning", f"The truth and the {role} are the same data. Choose each as FILE:NAME.")

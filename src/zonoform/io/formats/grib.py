"""GRIB 1 and 2, through cfgrib. The index of the messages is kept in memory, so nothing is written beside the file."""

import math
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from zonoform.errors import InputError
from zonoform.fields.attributes import plain_attributes
from zonoform.fields.gaps import Gap
from zonoform.io.formats.base import Reader, StoredArray

# ecCodes switches its support for messages of several fields on and off for the whole process.
_LOCK = threading.RLock()


@contextmanager
def _holding(source: Any) -> Iterator[Any]:
    with _LOCK:
        yield source


def _cubes(index: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """The messages of one parameter as arrays, split by the keys on which they differ, such as the type of level."""
    from cfgrib.dataset import DatasetBuildError, open_from_index

    try:
        yield path, open_from_index(index, errors="raise")
    except DatasetBuildError as error:
        key = error.args[1]
        for value in index[key]:
            yield from _cubes(index.subindex(**{key: value}), (*path, str(value)))


class Grib(Reader):
    @cached_property
    def _index(self) -> Any:
        try:
            from cfgrib import dataset, messages
        except (ImportError, RuntimeError):
            raise InputError(f"{self.path} is GRIB, which needs cfgrib. Run: pip install 'zonoform[grib]'") from None
        stream = messages.FileStream(str(self.location), errors="raise")
        return dataset.open_fileindex(stream, indexpath="", index_keys=dataset.compute_index_keys())

    @cached_property
    def _arrays(self) -> dict[str, StoredArray]:
        found: list[tuple[int, StoredArray]] = []
        with _LOCK:
            for parameter in self._index["paramId"]:
                index = self._index.subindex(paramId=parameter)
                try:
                    found += [(parameter, self._stored(path, cube)) for path, cube in _cubes(index, ())]
                except (ValueError, KeyError, IndexError) as error:
                    name = f"paramId_{parameter}"
                    problem = f"{self.title(name)} is GRIB that cfgrib cannot arrange as an array ({error})."
                    found.append((parameter, StoredArray.unreadable(name, f"{problem} Convert it to NetCDF.")))
        counts = Counter(stored.name for _, stored in found)
        fields = [replace(one, name=f"{one.name}_{number}") if counts[one.name] > 1 else one for number, one in found]
        # A coordinate is listed only if every array that has it agrees on it.
        versions: dict[str, list[StoredArray]] = {}
        for stored in fields:
            for name, coordinate in stored.coordinates.items():
                versions.setdefault(name, []).append(coordinate)
        shared = [all_[0] for all_ in versions.values() if len({self.fetch(one).tobytes() for one in all_}) == 1]
        return {stored.name: stored for stored in shared + fields}

    def _stored(self, path: tuple[str, ...], cube: Any) -> StoredArray:
        def describe(name: str, variable: Any, data: Any) -> StoredArray:
            attrs = plain_attributes({key: x for key, x in variable.attributes.items() if not key.startswith("GRIB_")})
            attrs = {key: value for key, value in attrs.items() if not (isinstance(value, str) and value == "unknown")}
            opener = partial(_holding, data)
            return StoredArray(name, tuple(data.shape), np.dtype(data.dtype), opener, tuple(variable.dimensions), attrs)

        others = dict(cube.variables)
        name = next(name for name, variable in others.items() if hasattr(variable.data, "field_id_index"))
        variable = others.pop(name)
        data, name = variable.data, "/".join((*path, name))
        return replace(
            describe(name, variable, data),
            chunks=(1,) * (len(data.shape) - data.geo_ndim) + tuple(data.shape[-data.geo_ndim :]),
            coordinates={key: describe(key, other, np.asarray(other.data)) for key, other in others.items()},
            verify=partial(self._verify, name, data),
        )

    def _verify(self, name: str, data: Any) -> None:
        # cfgrib takes the first of several messages with the same keys, and leaves NaN where there is none.
        with _LOCK:
            for first, *copies in data.field_id_index.values():
                values = (data.index.get_field(message)["values"] for message in (first, *copies))
                if copies and len({np.asarray(each).tobytes() for each in values}) > 1:
                    raise InputError(
                        f"{self.title(name)} has different messages for the same time, step, level and member. "
                        "Split the file by the key that tells them apart, as with grib_copy."
                    )
        total = math.prod(data.shape[: -data.geo_ndim])
        if absent := total - len(data.field_id_index):
            finding = f"has no message for {absent:,} of its {total:,} combinations of time, step, level and member"
            self.accept_gaps(name, [Gap(finding, np.asarray(np.nan))], {})

    def names(self) -> list[str]:
        return list(self._arrays)

    def find(self, name: str) -> StoredArray | None:
        return self._arrays.get(name)

"""Finding arrays in a file by name or pattern, and the coordinates that belong to them."""

import fnmatch
import posixpath
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from zonoform.errors import InputError
from zonoform.fields.decoding import STORAGE_ATTRIBUTES
from zonoform.io.formats.base import Reader, StoredArray
from zonoform.io.formats.lazy import OnDisk
from zonoform.io.formats.limits import check_memory, reading
from zonoform.io.formats.policy import Hidden
from zonoform.io.formats.spec import has_wildcard, listing, natural_order, suggestion

BOUNDS = ("center", "lower", "upper")
_REFERENCES = ("coordinates", "bounds", "climatology", "grid_mapping")


def everything(reader: Reader) -> list[StoredArray]:
    """All the arrays of a file. One that cannot even be described is among them, with its problem."""
    arrays = []
    for name in natural_order(reader.names()):
        try:
            with reading(reader.title(name)):
                stored = reader.find(name)
        except InputError as error:
            stored = StoredArray.unreadable(name, str(error))
        arrays += [] if stored is None else [stored]
    return arrays


def supporting(arrays: list[StoredArray]) -> set[str]:
    """Names of the arrays that only describe others: coordinates, cell bounds and map projections."""
    names = {stored.name for stored in arrays if stored.dims and stored.dims[0] == posixpath.basename(stored.name)}
    for stored in arrays:
        for key in _REFERENCES:
            folder = posixpath.dirname(stored.name)
            # A grid mapping may be written as "crs: x y".
            others = str(stored.attrs.get(key, "")).replace(":", " ").split()
            names.update(posixpath.normpath(posixpath.join(folder, other)).strip("/") for other in others)
        names.update(stored.coordinates)
    return names


def choose(reader: Reader, name: str | None) -> dict[str, list[StoredArray] | StoredArray]:
    """The arrays that `name` asks for, by variable name. A pattern gives a list of its matches."""
    if name is None:
        only = _only(reader)
        return {only.name: only}
    if (found := reader.find(name.strip("/"))) is not None:
        return {found.name: found}
    if name in BOUNDS:
        # The bounds of several variables are written as lower_u, lower_v and so on.
        names = reader.names()
        variables = [other.removeprefix("center_") for other in names if other.startswith("center_")]
        variables = [variable for variable in variables if {f"lower_{variable}", f"upper_{variable}"} <= set(names)]
        if variables:
            return {variable: _named(reader, f"{name}_{variable}") for variable in variables}
    parts = [part.strip().strip("/") for part in name.split(",")]
    if len(set(parts)) < len(parts):
        raise InputError(f"{reader.title(name)} names an array twice. Name each once.")
    short = [posixpath.basename(part) for part in parts]
    keys = short if len(set(short)) == len(short) else parts
    return {key: _named(reader, part) for key, part in zip(keys, parts, strict=True)}


def _named(reader: Reader, name: str) -> list[StoredArray] | StoredArray:
    # A field of a MATLAB struct is usually written with a dot.
    if found := reader.find(name) or reader.find(name.replace(".", "/").strip("/")):
        return found
    names = reader.names()
    if has_wildcard(name):
        matches = [reader.find(other) for other in natural_order(names) if _matches(other, name)]
        if any(matches):
            return [stored for stored in matches if stored]
    if names == [""]:
        raise InputError(f"{reader.path} holds one array, without a name. Leave out ':{name}'.")
    inside = [stored for stored in everything(reader) if stored.name.startswith(f"{name}/")]
    if inside:
        raise InputError(
            f"{reader.title(name)} is a group of {_inventory(inside)}. Name one, or stack one sample a match with "
            f"'{reader.title(name)}/*'."
        )
    held = _inventory(everything(reader))
    raise InputError(f"{reader.path} has no array {name!r}. It holds {held}.{suggestion(name, names)}")


def _matches(name: str, pattern: str) -> bool:
    parts, wanted = name.split("/"), pattern.split("/")
    return len(parts) == len(wanted) and all(map(fnmatch.fnmatchcase, parts, wanted))


def _only(reader: Reader) -> StoredArray:
    arrays = everything(reader)
    aside = supporting(arrays)
    fields = [stored for stored in arrays if stored.numeric and stored.shape and stored.name not in aside]
    odd = [stored for stored in arrays if stored.problem and stored.name not in aside]
    if len(fields) == 1 and odd:
        reader.alert(f"{reader.title(fields[0].name)} is taken, as the only array that can be read. {odd[0].problem}")
    if len(fields) == 1 or len(arrays) == 1 or (odd and not fields):
        return (fields or odd or arrays)[0]
    if not fields:
        raise InputError(f"{reader.path} holds no array of numbers, only {_inventory(arrays)}. Check the file.")
    first = fields[0].name
    _, slash, tail = first.partition("/")
    example = reader.title(first)
    if sum(stored.name.partition("/")[2] == tail and stored.name[0].isdigit() for stored in fields) > 1:
        example += f", or stack one sample a match with '{reader.title(f'*{slash}{tail}')}'"
    raise InputError(f"{reader.path} holds several arrays: {_inventory(fields)}. Name one, as in {example}.")


def _inventory(arrays: list[StoredArray]) -> str:
    entries = [f"{stored.name} {'(unreadable)' if stored.problem else stored.shape}" for stored in arrays]
    return listing(entries, most=20) or "nothing"


def check_usable(reader: Reader, stored: StoredArray) -> None:
    """Raise `InputError` unless `stored` is a complete array of numbers."""
    title = reader.title(stored.name)
    if stored.problem:
        raise InputError(stored.problem)
    if stored.dtype.kind == "O":
        raise InputError(f"{title} holds Python objects or text, and nothing is unpickled. Save an array of numbers.")
    if not stored.numeric:
        held = {"U": "text", "S": "text", "T": "text", "M": "dates", "m": "durations"}.get(stored.dtype.kind)
        if stored.dtype.names:
            held = f"records with the fields {listing(stored.dtype.names)}"
        raise InputError(f"{title} holds {held or 'a type that cannot be read'}. A plain array of numbers is needed.")
    if 0 in stored.shape:
        raise InputError(f"{title} is empty: its shape is {stored.shape}. Check the program that wrote it.")
    inspect(reader, stored)


def inspect(reader: Reader, stored: StoredArray) -> None:
    """Check that `stored` is complete and can be decoded, and count the values that its valid range hides."""
    title = reader.title(stored.name)
    try:
        decoding = stored.decoding
    except ValueError as error:
        raise InputError(f"{title} cannot be unpacked: {error}. Correct the attribute, or remove it.") from None
    with reading(title):
        if stored.verify:
            stored.verify()
        if decoding.ignored:
            reader.alert(f"{title} has the {decoding.ignored}, which is no range of numbers and is ignored.")
        if decoding.limits and 0 not in stored.shape:
            hidden, total = decoding.count_hidden(OnDisk(stored, title).stored_blocks())
            if hidden:
                reader.policy.found.append(Hidden(title, decoding.limits, hidden, total))


def public_attributes(stored: StoredArray) -> dict[str, Any]:
    return {
        key: value for key, value in stored.attrs.items() if key not in STORAGE_ATTRIBUTES and key not in _REFERENCES
    }


def coordinates(reader: Reader, stored: StoredArray) -> dict[str, Any]:
    """The coordinates of `stored` as xarray variables, with times decoded."""
    if stored.dims is None:
        return {}
    sizes, found = dict(zip(stored.dims, stored.shape, strict=True)), {}
    for name in dict.fromkeys([*stored.dims, *str(stored.attrs.get("coordinates", "")).split()]):
        other = stored.coordinates.get(name) or next(filter(None, map(reader.find, _outwards(stored.name, name))), None)
        if other is None or other.name == stored.name:
            continue
        if other.problem:
            if name in sizes:
                raise InputError(other.problem)
            reader.alert(f"The coordinate {name} is left out. {other.problem}")
            continue
        dims = other.dims or ((name,) if name in sizes and other.shape else ())
        letters = other.dtype == "S1" and bool(dims) and dims[-1] not in sizes
        dims = dims[:-1] if letters else dims
        if other.shape[: len(other.shape) - letters] != tuple(sizes.get(dim) for dim in dims):
            if dims == (name,):
                raise InputError(
                    f"{reader.title(stored.name)} has {sizes.get(name)} steps along {name}, and that coordinate has "
                    f"the shape {other.shape}. Was the file written to the end?"
                )
            continue
        with reading(reader.title(other.name)):
            found[name] = _coordinate(reader, other, dims, letters)
    return found


def _outwards(start: str, name: str) -> Iterator[str]:
    while start:
        start = posixpath.dirname(start)
        yield posixpath.normpath(posixpath.join(start, name)).strip("/")


def _coordinate(reader: Reader, stored: StoredArray, dims: tuple[str, ...], letters: bool) -> Any:
    inspect(reader, stored)
    check_memory(reader.title(stored.name), stored.nbytes, "Check the file")
    values = reader.fetch(stored)
    if letters:
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
    if values.dtype.kind in "SOT":
        words = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values.ravel().tolist()]
        values = np.array(words).reshape(values.shape)
    elif stored.numeric:
        decoded = stored.decoding(values)
        # Whole numbers stay whole: a float cannot hold nanoseconds since 1970.
        exact = values.dtype.kind in "iu" and np.array_equal(values, decoded)
        values = values.astype(values.dtype.newbyteorder("=")) if exact else decoded
    variable = xr.Variable(dims, values, public_attributes(stored))
    if "units" not in stored.attrs or not stored.numeric:
        return variable
    try:
        with warnings.catch_warnings(action="ignore"):
            return xr.decode_cf(xr.Dataset({"\0": variable}))["\0"].variable.load()
    except (ValueError, OverflowError, TypeError):
        return variable  # "months since 2000-01" is no fixed span, and the numbers label the steps just as well.

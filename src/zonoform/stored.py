"""Immutable values that go into a model file, and their conversion to plain dicts and arrays.

A tag and the stored names of its fields are file format. To rename a field, keep its old name in `stored_as`. Give a
new field a default. Constants that the scores of a stored shape depend on are marked `Final`: to use another value,
add a class with a new tag.
"""

import dataclasses
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np

from zonoform.errors import InputError

# The types of format 1, and their fields. A file that holds anything else is of format 2.
FORMAT_1 = {
    "adaptive": "correct_center even_coverage",
    "adaptive-shape": "clues regression spread",
    "auto": "correct_center even_coverage",
    "band": "modulation trim cell_fraction",
    "band-shape": "mean scale modulation fraction gain",
    "box-body": "lower upper core",
    "chosen-shape": "shape reason",
    "copula": "",
    "copula-shape": "median steps",
    "declared-shape": "field weight views spreads",
    "ellipsoid": "modes variance",
    "ellipsoid-body": "radii core",
    "embedding": "source mean unit basis spread",
    "field-clues": "target quiet_level uses_scale",
    "functional": "matrix scalar",
    "grid": "shapes keep",
    "hull-body": "lead_center lead_generators slopes box core",
    "intersection": "parts",
    "intersection-shape": "parts weights",
    "kernel": "metric length smooth",
    "kernel-regression": "kernel points mixing table echo",
    "local-ellipsoid": "modes variance neighbors locality",
    "local-ellipsoid-body": "embedding points whitened radii core neighbors locality factors",
    "metric": "embeddings stretch",
    "mixer": "least most slopes intercepts",
    "modal-frame": "mean unit basis",
    "modal-shape": "name frame body weight remainder_scale variance",
    "neighbors": "metric points",
    "quantity-view": "matrix mean unit",
    "regression-target": "mean unit mean_prediction relief gain blend stencil",
    "relief": "grid offset unit",
    "rotated-box": "modes variance depth",
    "spread": "neighbors squares log_sizes usual mixer unit floor",
    "stencil": "grid coefficients",
    "texture-embedding": "source mean unit basis spread relief",
    "zonotope": "modes variance depth hull_modes max_directions",
}
_TYPES: dict[str, type["Stored"]] = {}


class UnknownTypeError(KeyError):
    """A file names a tag that no class has."""


class Stored:
    """Base of the frozen dataclasses that a model file may hold. Only tagged subclasses are ever built from a file."""

    tag: ClassVar[str]
    _stored_as: ClassVar[Mapping[str, str]] = {}

    def __init_subclass__(cls, tag: str | None = None, stored_as: Mapping[str, str] | None = None) -> None:
        cls._stored_as = {**cls._stored_as, **(stored_as or {})}
        if tag is None:
            return
        owner = _TYPES.get(tag, cls)
        # Running a notebook's cell again defines the same class anew.
        if (owner.__module__, owner.__name__) != (cls.__module__, cls.__name__):
            raise InputError(
                f"{cls.__name__} has the tag {tag!r}, which belongs to {owner.__module__}.{owner.__name__}, so saved "
                "models could not tell them apart. Choose another tag."
            )
        cls.tag, _TYPES[tag] = tag, cls

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)


def check_storable(kind: type) -> None:
    """Raise `InputError` unless a file can give back an object of the class `kind`, and not one of its parent."""
    if "tag" not in vars(kind) or _TYPES.get(vars(kind)["tag"], object).__name__ != kind.__name__:
        raise InputError(
            f"{kind.__name__} has no tag of its own, so a model file could not give it back. Declare one, as in "
            f"class {kind.__name__}({kind.__mro__[1].__name__}, tag='my-{kind.__name__.lower()}')."
        )
    if "__dataclass_fields__" not in vars(kind):
        raise InputError(
            f"{kind.__name__} is no dataclass, so what it holds would be lost. Declare it a @dataclass(frozen=True)."
        )


def to_state(value: Any, seen: dict[int, int] | None = None) -> Any:
    """`value` as nested dicts and lists of JSON values and arrays. An object met twice is written once."""
    seen = {} if seen is None else seen
    if isinstance(value, Stored):
        if id(value) in seen:
            return {"same": seen[id(value)]}
        check_storable(type(value))
        number = seen[id(value)] = len(seen)
        return {"type": value.tag, "id": number, "fields": {n: to_state(v, seen) for n, v in _fields(value).items()}}
    if isinstance(value, tuple | list):
        return [to_state(item, seen) for item in value]
    if getattr(value, "format", None) == "csr":
        return {"csr": [value.data, value.indices, value.indptr], "shape": list(value.shape)}
    if isinstance(value, Fraction | Decimal):
        return float(value)
    return value.item() if isinstance(value, np.generic) else value


def from_state(state: Any, seen: dict[int, Stored] | None = None) -> Any:
    """The inverse of `to_state`."""
    seen = {} if seen is None else seen
    if isinstance(state, list):
        return tuple(from_state(item, seen) for item in state)
    if not isinstance(state, dict):
        return state
    if "same" in state:
        return seen[state["same"]]
    if "csr" in state:
        from scipy import sparse

        matrix = sparse.csr_array(tuple(state["csr"]), shape=tuple(state["shape"]))
        matrix.check_format(full_check=True)
        return matrix
    if (kind := _TYPES.get(state["type"])) is None:
        raise UnknownTypeError(state["type"])
    names = {stored: name for name, stored in kind._stored_as.items()}
    seen[state["id"]] = kind(**{names.get(n, n): from_state(item, seen) for n, item in state["fields"].items()})
    return seen[state["id"]]


def format_of(state: Any) -> int:
    """The oldest version of the file format that holds all stored values in `state`."""
    if isinstance(state, dict) and {"type", "fields"} <= state.keys():
        known = FORMAT_1.get(state["type"])
        if known is None or state["fields"].keys() - set(known.split()):
            return 2
    parts = state.values() if isinstance(state, dict) else state if isinstance(state, list) else ()
    return max(map(format_of, parts), default=1)


def _fields(value: Any) -> dict[str, Any]:
    """By stored name. A field that format 1 lacks is left out while it has its default, so that format 1 will do."""
    known, found = FORMAT_1.get(value.tag), {}
    for field in dataclasses.fields(value):
        name, item = value._stored_as.get(field.name, field.name), getattr(value, field.name)
        if known is None or name in known.split() or item is not field.default:
            found[name] = item
    return found

"""From stored numbers to physical values: fill values, valid ranges and packing, as the CF conventions define them.

Files and arrays that were opened elsewhere go through the same `Decoding`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zonoform._types import Array

_FILLS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset")
_RANGES = {"valid_range": 2, "valid_min": 1, "valid_max": 1}
#: Not in any file: under this key, a reader states what NetCDF puts in cells that were never written.
DEFAULT_FILL = "_DefaultFillValue"
#: Attributes that describe the stored numbers and are wrong for the decoded ones.
STORAGE_ATTRIBUTES = frozenset({*_FILLS, *_PACKING, *_RANGES, DEFAULT_FILL, "_Unsigned", "_Encoding"})


def value_type(stored: np.dtype[Any]) -> np.dtype[Any] | None:
    """The native NumPy type that holds `stored` exactly, or None if it is not a number."""
    if stored.names in (("r", "i"), ("real", "imag"), ("re", "im")):
        return np.result_type(stored[0], np.complex64)
    if stored.name.startswith(("bfloat", "float8")):
        return np.dtype(np.float32)
    return stored.newbyteorder("=") if stored.kind in "biufc" else None


@dataclass(frozen=True)
class Decoding:
    """`value = stored * scale + offset`, and NaN where `stored` is a fill value or is invalid.

    Attributes:
        integers: The type that stored integers are meant as, if its sign differs from that of their own.
        unpacked: The stored type, if another library has applied `scale` and `offset` already.
        invalid: NetCDF's default fill value, where it lies among the ordinary numbers, as after a change of sign.
        limits: What declares values invalid, in words. Empty if nothing does.
        ignored: The attributes that state no usable range, in words.
        doubtful: The values may have been replaced since the limits were stated, so these only earn a warning.
    """

    dtype: np.dtype[Any]
    fills: tuple[Any, ...] = ()
    stored_range: tuple[Any, Any] = (None, None)
    value_range: tuple[Any, Any] = (None, None)
    scale: float = 1.0
    offset: float = 0.0
    integers: np.dtype[Any] | None = None
    unpacked: np.dtype[Any] | None = None
    invalid: tuple[Any, ...] = ()
    limits: str = ""
    ignored: str = ""
    doubtful: bool = False

    @classmethod
    def of(cls, stored: np.dtype[Any], attrs: Mapping[str, Any]) -> "Decoding":
        """Raises `ValueError` if the packing is not given by numbers."""
        plain = value_type(stored)
        if plain is None or plain.kind == "b":
            return cls(stored if plain is None else plain)
        given = {key: _numbers(attrs[key]) for key in (*_FILLS, *_PACKING, *_RANGES, DEFAULT_FILL) if key in attrs}
        packing = {key: given[key] for key in _PACKING if key in given}
        for key, number in packing.items():
            if number.size != 1 or not np.isfinite(number[0]):
                raise ValueError(f"its attribute {key} is {attrs[key]!r}, where one finite number is needed")
        ranges = {key: given[key] for key, size in _RANGES.items() if key in given and given[key].size == size}
        ignored = " and ".join(f"{key} {attrs[key]!r}" for key in _RANGES if key in given and key not in ranges)
        if "valid_range" in ranges:
            ranges = {"valid_range": ranges["valid_range"]}
        low, high = ranges.get("valid_range", [ranges.get(key, [None])[0] for key in ("valid_min", "valid_max")])
        # Reanalyses give the range of packed integers in physical units. Its type tells.
        physical = bool(packing) and plain.kind in "iu" and any(x.dtype.kind == "f" for x in ranges.values())
        meant = _meant_type(plain, attrs.get("_Unsigned"), *((None, None) if physical else (low, high)))

        def as_stored(number: Any) -> Any:
            if number is None:
                return None
            if plain.kind in "fc":
                # 1e20 as a double is not 1e20 as a float.
                with np.errstate(over="ignore"):
                    return plain.type(number)
            wraps = meant != plain and np.iinfo(plain).min <= number <= np.iinfo(plain).max
            return np.asarray(number).astype(plain).astype(meant)[()] if wraps else number

        fills = [as_stored(x) for key in _FILLS for x in given.get(key, ()) if not np.isnan(x)]
        default = [] if "_FillValue" in attrs else [as_stored(x) for x in given.get(DEFAULT_FILL, ())]
        limits = [f"{key} of {' to '.join(f'{x:g}' for x in numbers)}" for key, numbers in ranges.items()]
        limits += [f"default fill value of {x}" for x in default if meant != plain]
        dtype = meant
        if packing or fills or default or ranges:
            dtype = np.result_type(dtype, np.float32, *(x.dtype for x in packing.values()))
        return cls(
            dtype,
            tuple(fills + default if meant == plain else fills),
            (None, None) if physical else (as_stored(low), as_stored(high)),
            (low, high) if physical else (None, None),
            float(given.get("scale_factor", [1])[0]),
            float(given.get("add_offset", [0])[0]),
            integers=None if meant == plain else meant,
            invalid=() if meant == plain else tuple(default),
            limits=" and ".join(limits),
            ignored=ignored,
        )

    @property
    def packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def without_limits(self) -> "Decoding":
        """The decoding that keeps values outside the valid range."""
        return replace(self, stored_range=(None, None), value_range=(None, None), invalid=(), limits="", ignored="")

    def __call__(self, stored: Array) -> Array:
        values, filled, invalid = self._decode(stored)
        for mask in filled + invalid:
            if mask.any():
                values = np.where(mask, np.nan, values)
        return values

    def count_hidden(self, blocks: Iterable[Array]) -> tuple[int, int]:
        """How many values in the stored `blocks` only the `limits` make missing, and how many values there are."""
        hidden = total = 0
        for block in blocks:
            values, filled, invalid = self._decode(block)
            present = ~np.logical_or.reduce([np.isnan(values), *filled])
            hidden += int(np.count_nonzero(present & np.logical_or.reduce(invalid)))
            total += int(np.count_nonzero(present))
        return hidden, total

    def _decode(self, stored: Array) -> tuple[Array, list[Array], list[Array]]:
        if stored.dtype.names and self.dtype.kind == "c":
            real, imaginary = (stored[part] for part in stored.dtype.names)
            stored = np.empty(stored.shape, self.dtype)
            stored.real, stored.imag = real, imaginary
        if self.integers is not None and stored.dtype.kind in "iu":
            stored = stored.astype(self.integers)
        values = stored
        if self.packed and self.unpacked is not None:
            stored = (values.astype(np.float64) - self.offset) / self.scale
            stored = stored.astype(self.unpacked) if self.unpacked.kind == "f" else np.rint(stored)
        elif self.packed:
            values = stored.astype(self.dtype) * self.scale + self.offset
        invalid = [stored == fill for fill in self.invalid] + _outside(stored, *self.stored_range)
        invalid += _outside(values, *self.value_range, slack=abs(self.scale) / 2)
        return np.asarray(values, self.dtype), [stored == fill for fill in self.fills], invalid


def _meant_type(plain: np.dtype[Any], unsigned: object, low: Any, high: Any) -> np.dtype[Any]:
    if plain.kind not in "iu":
        return plain
    # The NetCDF User's Guide has a byte unsigned if its valid range says so.
    by_range = plain == np.int8 and high is not None and 127 < high <= 255 and (low is None or low >= 0)
    kind = {"true": "u", "false": "i"}.get(str(unsigned).lower(), "u" if by_range else plain.kind)
    return np.dtype(f"{kind}{plain.itemsize}")


def _numbers(value: Any) -> Array:
    """The numbers in an attribute. A word such as "none" holds none."""
    try:
        numbers = np.ravel(value)
        return numbers if numbers.dtype.kind in "iufc" else numbers.astype(np.float64)
    except (TypeError, ValueError):
        return np.empty(0)


def _outside(values: Array, low: Any, high: Any, slack: float = 0) -> list[Array]:
    return ([] if low is None else [values < low - slack]) + ([] if high is None else [values > high + slack])

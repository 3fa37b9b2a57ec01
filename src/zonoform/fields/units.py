"""Tell units that differ from units that are only spelled differently. Nothing is ever converted.

UDUNITS needs a C library and Pint does not read the CF spelling `m s-1`, while all that is asked here is equality.
A word that is not in the tables is a unit of its own, so the worst outcome is a needless refusal.
"""

import math
import re
from collections import Counter
from fractions import Fraction

from zonoform.errors import InputError

# Powers are counted in these parts, so that halves and thirds add up exactly.
_PARTS = 3600
_Unit = tuple[float, Counter[str]]

# Symbol, its definition in the symbols above it (None for a base unit), and its names in lower case.
_TABLE = (
    ("m", None, "meter metre"),
    ("g", None, "gram"),
    ("s", None, "sec second"),
    ("A", None, "amp ampere"),
    ("mol", None, "mole"),
    ("K", None, "kelvin degk deg_k degreek degree_k degrees_k degree_kelvin degrees_kelvin °k"),
    ("degC", None, "celsius degc deg_c degreec degree_c degrees_c degree_celsius degrees_celsius °c ℃"),
    ("degF", None, "fahrenheit degf deg_f degree_f degrees_f degree_fahrenheit degrees_fahrenheit °f"),
    ("rad", None, "radian"),
    ("deg", None, "degree °"),
    ("degN", "deg", "degrees_north degree_north degrees_n degree_n degreesn degreen deg_n"),
    ("degE", "deg", "degrees_east degree_east degrees_e degree_e degreese degreee deg_e"),
    ("C", "degC", ""),
    ("min", "60 s", "minute"),
    ("h", "3600 s", "hr hour"),
    ("d", "86400 s", "day"),
    ("Hz", "s-1", "hertz"),
    ("N", "kg m s-2", "newton"),
    ("Pa", "N m-2", "pascal"),
    ("bar", "1e5 Pa", "bar"),
    ("mb", "mbar", ""),
    ("J", "N m", "joule"),
    ("W", "J s-1", "watt"),
    ("V", "W A-1", "volt"),
    ("T", "V s m-2", "tesla"),
    ("eV", None, "electronvolt"),
    ("%", "0.01", "percent"),
    ("one", "1", "dimensionless unitless none fraction"),
)
_PREFIXES = {"n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "M": 1e6, "G": 1e9}
_LONG_PREFIXES = {"nano": 1e-9, "micro": 1e-6, "milli": 1e-3, "centi": 1e-2, "hecto": 1e2, "kilo": 1e3, "mega": 1e6}
_DEFINITIONS = {symbol: definition for symbol, definition, _ in _TABLE}
_NAMES = {word: symbol for symbol, _, words in _TABLE for word in words.split()}
_RAISED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹·", "-0123456789 ")
# Without brackets, `m2/3` is a third of a square metre. In `m2.s-1` the point multiplies.
_POWER = r"(?:\^?(?P<power>[({][-+]?\d+(?:[./]\d+)?[)}]|[-+]?\d+(?:\.\d+)?|(?<=\^)[-+]?\.\d+))?"
_TOKEN = re.compile(rf"(?P<number>\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)|(?P<word>(?:[^\W\d]|[°℃%])+|\)){_POWER}|[^\s.*]")


def same_units(first: str, second: str) -> bool:
    """Whether two spellings mean one unit: `m/s` and `m s-1` do, `K` and `degC` or `Pa` and `hPa` do not."""
    if first.split() == second.split():
        return True
    (first, *epoch), (second, *other_epoch) = (re.split(r"\s+since\s+", text) for text in (first, second))
    if [_date_parts(text) for text in epoch] != [_date_parts(text) for text in other_epoch]:
        return False
    try:
        (scale, powers), (other_scale, other_powers) = _parse(first), _parse(second)
    except (ValueError, ArithmeticError):
        return False
    return powers == other_powers and math.isclose(scale, other_scale)


def check_units(wanted: str | None, given: str | None, name: str, source: str) -> None:
    """Refuse `name` if it and `source` both state units, and different ones."""
    if wanted is not None and given is not None and not same_units(wanted, given):
        raise InputError(
            f"{name} is in units of {given!r}, but {source} is in {wanted!r}. Convert the values, and set the 'units' "
            f"attribute to {wanted!r}; if the two mean the same, set only the attribute."
        )


def _date_parts(epoch: str) -> str:
    """One spelling for `2000-1-1` and `2000-01-01T00:00:00Z`."""
    short = re.sub(r"(?<![\d.])0+(?=\d)", "", re.sub(r"\s*(Z|UTC)$", "", epoch.strip()).replace("T", " "))
    return re.sub(r"([ :+.]+0+)+$", "", short)


def _parse(text: str) -> _Unit:
    """The factor and the powers of the base units. Raises ValueError on anything but a product of powers."""
    text = text.strip().translate(_RAISED).replace("**", "^")
    text = re.sub(r"(?i)\b(deg|degrees?) +([CFKNE]|celsius|kelvin|fahrenheit|north|east)\b", r"\1_\2", text)
    if text == "-":
        return 1.0, Counter()
    unit: _Unit = (1.0, Counter())
    outer: list[tuple[_Unit, int]] = []
    sign = 1
    for token in _TOKEN.finditer(text):
        if token[0] in ("/", "per"):
            sign = -1
            continue
        if token[0] == "(":
            outer.append((unit, sign))
            unit, sign = (1.0, Counter()), 1
            continue
        if token["number"]:
            factor: _Unit = (float(token["number"]), Counter())
        elif token["word"] == ")" and outer:
            factor, (unit, sign) = unit, outer.pop()
        elif token["word"] not in (None, ")"):
            factor = _word(token["word"])
        else:
            raise ValueError(text)
        power = sign * Fraction((token["power"] or "1").strip("(){}"))
        if any((count * power).denominator > 1 for count in factor[1].values()):
            raise ValueError(text)
        unit[1].update({base: int(count * power) for base, count in factor[1].items()})
        unit, sign = (unit[0] * factor[0] ** float(power), unit[1]), 1
    if outer:
        raise ValueError(text)
    return unit


def _word(word: str) -> _Unit:
    lower = word.lower()
    readings = [(1.0, word), (_PREFIXES.get(word[0]), word[1:])]
    for prefix, scale in {"": 1.0, **_LONG_PREFIXES}.items():
        if lower.startswith(prefix):
            rest = lower.removeprefix(prefix)
            readings.append((scale, _NAMES.get(rest) or _NAMES.get(rest.removesuffix("s"), "")))
    for factor, symbol in readings:
        if factor is not None and symbol in _DEFINITIONS:
            definition = _DEFINITIONS[symbol]
            scale, powers = _parse(definition) if definition else (1.0, Counter({symbol: _PARTS}))
            return factor * scale, powers
    return 1.0, Counter({word: _PARTS})

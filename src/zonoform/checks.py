"""Checks of plain arguments: choices, counts, flags and probabilities."""

import math
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from numbers import Integral, Real

from zonoform.errors import InputError


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    """Raise `InputError` unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def is_whole(value: object, least: float = -math.inf, most: float = math.inf) -> bool:
    """Whether `value` is a whole number in the range. True and False are not."""
    return not isinstance(value, bool) and isinstance(value, Integral) and least <= int(value) <= most


def check_count(name: str, value: object, least: int, most: float = math.inf) -> int:
    """`value` as an int. Raises `InputError` unless it is a whole number in the range."""
    if not is_whole(value, least, most):
        span = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number, {span}, got {value!r}.")
    return int(value)  # type: ignore[call-overload,no-any-return]


def check_share(name: str, value: object) -> None:
    """Raise `InputError` unless `0 < value <= 1`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= 1:
        raise InputError(f"{name} must be a fraction above 0 and at most 1, got {value!r}.")


def check_flag(name: str, value: object) -> None:
    """Raise `InputError` unless `value` is True or False."""
    if not isinstance(value, bool) and getattr(value, "dtype", None) != "bool":
        raise InputError(f"{name} must be True or False, got {value!r}.")


def exact_level(value: object, name: str = "confidence_level") -> Fraction:
    """`value` as an exact fraction strictly between 0 and 1, as the user wrote it: 0.9 means nine tenths."""
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise InputError(f"{name} must be a number between 0 and 1, such as 0.9, got {value!r}.")
    number = float(value)
    if not 0 < number < 1:
        hint = f"For {number:g}%, pass {number / 100:g}." if 1 < number < 100 else "Use a value such as 0.9."
        raise InputError(f"{name} must lie strictly between 0 and 1, got {value}. {hint}")
    # The shortest decimal that gives the float back is what was typed, also for float32.
    return _fraction(str(value))


_fraction = lru_cache(maxsize=64)(Fraction)

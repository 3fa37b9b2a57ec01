"""Which file of one pattern goes with which of another, and whether both have the same nodes."""

import itertools
import re
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np

from zonoform._types import Floats
from zonoform.errors import InputError
from zonoform.io.formats.spec import listing

Key = tuple[str | Decimal, ...]
# Text files keep about six digits, so the same node may move by this share of the mesh's size.
_TOLERANCE = 1e-5


def partners(first: Sequence[Path], second: Sequence[Path]) -> list[int] | None:
    """For each of `first`, the place in `second` of the file with its name. None if the names say nothing.

    Names agree if they are equal, or equal in the part that varies: `truth_7.vtu` goes with `net/007/out.vtp`.
    """
    if list(first) == list(second) or len(first) == len(second) == 1:
        return list(range(len(first)))
    stems: list[list[Key]] = [[(path.stem,) for path in paths] for paths in (first, second)]
    varying = [_varying(first), _varying(second)]
    numbers: list[list[Key]] = [[tuple(w for w in key if isinstance(w, Decimal)) for key in keys] for keys in varying]
    usable = [keys for keys in (stems, varying, numbers) if all(len(set(k)) == len(k) for k in keys)]
    for mine, theirs in usable:
        if set(mine) == set(theirs):
            places = {key: i for i, key in enumerate(theirs)}
            return [places[key] for key in mine]
        if set(mine) & set(theirs) or mine is numbers[0]:
            common = set(mine) & set(theirs)
            pairs = zip([*first, *second], [*mine, *theirs], strict=True)
            alone = [path for path, key in pairs if key not in common]
            raise InputError(
                f"Files are paired by name, and {listing(alone, most=6)} {'has' if len(alone) == 1 else 'have'} "
                f"no partner among the {len(first):,} and {len(second):,} files of the two patterns.",
                "Add what is missing, narrow the patterns, or give the files of a sample the same name or number.",
            )
    if len(first) != len(second):
        raise InputError(
            f"One pattern matches {len(first):,} ({listing(first, most=4)}) and the other {len(second):,} "
            f"({listing(second, most=4)}).",
            "Give one file of each for every sample.",
        )
    return None


def _varying(paths: Sequence[Path]) -> list[Key]:
    """The words and numbers of each path, less those that all paths start or end with."""
    texts = (str(path.with_suffix("")).casefold() for path in paths)
    found = (re.findall(r"((?:(?<=[_=])-)?\d+(?:\.\d+)?)|([^\W\d_]+)", text) for text in texts)
    keys = [tuple(word or Decimal(number) for number, word in words) for words in found]
    for _ in range(2):
        columns = zip(*keys, strict=False)
        shared = len(list(itertools.takewhile(lambda column: len(set(column)) == 1, columns)))
        keys = [key[shared:][::-1] for key in keys]
    return keys


def check_same_nodes(first: Floats, second: Floats, titles: tuple[str, str], noun: str) -> None:
    """Raise `InputError` with the first place where two lists of positions differ by more than rounding."""
    remedy = "Save both on the same mesh with the same numbering, or interpolate one onto the mesh of the other."
    if len(first) != len(second):
        raise InputError(f"{titles[0]} has {len(first):,} {noun}s, but {titles[1]} has {len(second):,}.", remedy)
    single = np.float32 in (first.dtype, second.dtype)
    rounding = np.finfo(np.float32 if single else np.float64).eps * np.abs(first).max(axis=0)
    apart = (np.abs(first - second) > _TOLERANCE * np.ptp(first, axis=0).max() + rounding).any(axis=1)
    if apart.any():
        node = int(apart.argmax())
        here, there = (
            ", ".join(f"{x:.9g}" if x.itemsize > 4 else f"{x:.7g}" for x in p[node]) for p in (first, second)
        )
        raise InputError(
            f"{titles[0]} and {titles[1]} differ in {apart.sum():,} of {len(first):,} {noun}s: {noun} {node} is at "
            f"({here}) in the first and at ({there}) in the second.",
            remedy,
        )

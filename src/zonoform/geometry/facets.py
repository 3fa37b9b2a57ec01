"""Facets and volume of a zonotope from subsets of its generators, which must be round and of full rank."""

import math
from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from zonoform._types import Floats, Indices
from zonoform.errors import TooLargeError
from zonoform.geometry.frame import FLAT, row_lengths

MAX_FACET_PAIRS = 100_000
MAX_DETERMINANTS = 2_000_000
_MAX_OPERATIONS = 4 * 10**9
_BATCH_ENTRIES = 2**20


def merge_parallel(generators: Floats) -> Floats:
    """The same zonotope without zero generators and with parallel ones added up."""
    columns = generators.T[generators.any(axis=0)]
    first, group, signs = _lines(columns)
    merged = np.zeros((len(first), len(generators)))
    np.add.at(merged, group, columns * signs[:, None])
    return merged[np.argsort(first)].T


def facets_tractable(rank: int, count: int) -> bool:
    """Whether the facets of `count` generators in `rank` dimensions can be listed in a few seconds."""
    if count <= rank:
        return True
    pairs = math.comb(count, rank - 1)
    return pairs <= MAX_FACET_PAIRS and pairs * rank * (rank**2 + count) <= _MAX_OPERATIONS


def facet_normals(generators: Floats) -> Floats:
    """One unit normal for each pair of opposite facets, as rows. Each is orthogonal to `rank - 1` generators."""
    rank, count = generators.shape
    if not facets_tractable(rank, count):
        raise TooLargeError(
            f"A zonotope with {count:,} generators in {rank:,} dimensions has up to "
            f"{_roughly(2 * math.comb(count, rank - 1))} facets, too many to list. "
            "Use reduce() or project() first; contains() and support() need no facets."
        )
    if rank <= 1:
        return np.ones((rank, rank))
    units = unit_rows(generators.T)
    if count == rank:
        return unit_rows(np.linalg.inv(units).T)
    found = []
    for subsets in _subsets(count, rank - 1):
        q, r = np.linalg.qr(units[subsets].transpose(0, 2, 1), mode="complete")
        found.append(q[np.abs(np.diagonal(r, axis1=1, axis2=2)).min(axis=1) > FLAT, :, -1])
    normals = np.concatenate(found)
    return normals[np.sort(_lines(normals)[0])]


def half_widths(directions: Floats, generators: Floats) -> Floats:
    """`sum(|direction @ g| for g in generators)` for each row of `directions`."""
    widths = np.empty(len(directions))
    for batch in batches(len(directions), generators.shape[1]):
        widths[batch] = np.abs(directions[batch] @ generators).sum(axis=1)
    return widths


def largest_products(points: Floats, rows: Floats) -> Floats:
    """`max(0, max(rows @ point))` for each point, without holding all the products at once."""
    largest = np.empty(len(points))
    for batch in batches(len(points), len(rows)):
        largest[batch] = (points[batch] @ rows.T).max(axis=1, initial=0.0)
    return largest


def log_volume(generators: Floats) -> float:
    """The log of `2**rank * sum(|det(subset)|)` over all subsets of `rank` generators."""
    rank, count = generators.shape
    terms = math.comb(count, rank)
    if count > rank and (terms > MAX_DETERMINANTS or terms * rank**3 > _MAX_OPERATIONS):
        raise TooLargeError(
            f"The exact volume of a zonotope with {count:,} generators in {rank:,} dimensions is a sum of "
            f"{_roughly(terms)} determinants, too many to compute. Use reduce() first, for an upper bound."
        )
    logs = [np.logaddexp.reduce(np.linalg.slogdet(generators.T[part]).logabsdet) for part in _subsets(count, rank)]
    return float(rank * math.log(2) + np.logaddexp.reduce(logs))


def unit_rows(rows: Floats) -> Floats:
    """Nonzero rows scaled to length 1."""
    return rows / row_lengths(rows)[:, None]


def batches(count: int, width: int) -> Iterator[slice]:
    """Slices of `count` rows, few enough at a time that `width` numbers for each stay small."""
    step = max(1, _BATCH_ENTRIES // max(1, width))
    return (slice(start, start + step) for start in range(0, count, step))


def _lines(rows: Floats) -> tuple[Indices, Indices, Floats]:
    """Group parallel rows: the first of each group, each row's group, and the signs that align them.

    Rounding may split a group, which costs a duplicate and nothing else.
    """
    units = unit_rows(rows)
    signs = np.where(units @ np.sin(np.arange(1.0, rows.shape[1] + 1)) < 0, -1.0, 1.0)
    keys = np.rint(units * signs[:, None] * 1e12).astype(np.int64)
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return first, group.ravel(), signs


def _subsets(count: int, size: int) -> Iterator[Indices]:
    remaining = combinations(range(count), size)
    while batch := list(islice(remaining, max(1, _BATCH_ENTRIES // (size + 1) ** 2))):
        yield np.array(batch, dtype=np.intp)


def _roughly(number: int) -> str:
    return f"{number:,}" if number < 10**12 else f"10^{math.log10(number):.0f}"

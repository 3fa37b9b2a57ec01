"""Fingerprints that passes pick up on their way, so that no pass is made for them alone."""

import numpy as np

from zonoform._types import Array, Bools, Indices


class FingerprintCache:
    """The fingerprints seen so far among the first `count` rows of some data."""

    def __init__(self, count: int) -> None:
        self._values: Array = np.zeros(count, complex)
        self._seen = np.zeros(count, bool)

    def lacks(self, rows: Indices) -> Bools:
        """Which of `rows` no pass has read yet."""
        return ~self._seen[rows]

    def enter(self, rows: Indices, fingerprints: Array) -> None:
        """Record the fingerprints of `rows`."""
        self._values[rows], self._seen[rows] = fingerprints, True

    def of(self, rows: Indices) -> Array:
        """The recorded fingerprints of `rows`."""
        return self._values[rows]

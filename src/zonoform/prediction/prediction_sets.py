"""Prediction sets, and the questions that they answer."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from zonoform._types import Array, Floats
from zonoform.blocks.batch import Batch
from zonoform.errors import InputError
from zonoform.geometry.zonotope import Zonotope
from zonoform.memory import require_memory
from zonoform.prediction.bounds import cell_bounds
from zonoform.prediction.functionals import Quantity, as_functional, goes_by_position
from zonoform.prediction.limits import check_order, field_limit, verdicts
from zonoform.prediction.mapped_sets import MappedSets
from zonoform.prediction.sets_base import SetsBase
from zonoform.shapes.combined.declared import DeclaredShape


class PredictionSets(SetsBase):
    """A set for each prediction that holds the whole true field with probability at least `confidence_level`.

    `FieldConformalizer.predict_set` makes them. Index them by sample: `sets[2:5]`, or `sets[3]`, whose results have
    no sample axis. Nothing is computed until it is asked for. All statements about one sample hold at once, whenever
    its field is in its set.
    """

    def __getitem__(self, index: Any) -> "PredictionSets":
        return PredictionSets(self._calibration, self._selection.take(index), self.confidence_level, self.reliability)

    def __iter__(self) -> Iterator["PredictionSets"]:
        return (self[number] for number in range(len(self)))

    def __repr__(self) -> str:
        count = "1 sample" if len(self) == 1 else f"{len(self)} samples"
        return f"<PredictionSets: {count} of shape {self._calibration.domain.layout.shape}. {self.promise}>"

    @property
    def center(self) -> Any:
        """The field that is in the set at every confidence level, shaped and labelled like the predictions."""
        return self._fields[0]

    @property
    def lower(self) -> Any:
        """The lower bound of each cell, shaped and labelled like the predictions. NaN in masked cells."""
        return self._fields[1]

    @property
    def upper(self) -> Any:
        """The upper bound of each cell, shaped and labelled like the predictions. NaN in masked cells."""
        return self._fields[2]

    @property
    def quantities(self) -> tuple[str, ...]:
        """The names of the declared quantities."""
        return tuple(self._calibration.quantities)

    def contains(self, y_true: Any) -> Any:
        """`(samples,)`: whether each whole field is in its set; with `cell_fraction`, that fraction of its cells.

        The test is exact. A member lies within every bound, but a field within the bounds need not be a member.
        """
        return self._selection.per_sample(self._scores(y_true) <= self.threshold)

    def plausibility(self, y_true: Any) -> Any:
        """`(samples,)`: the p-value of each field. It is in the sets of all confidence levels above 1 minus this."""
        return self._selection.per_sample(self._calibration.p_values(self._scores(y_true)))

    def at(self, confidence_level: float, *, reliability: float | None = None) -> "PredictionSets":
        """The sets of the same predictions at another confidence level, and this one's reliability unless given.

        A higher level never gives a smaller set.
        """
        reliability = self.reliability if reliability is None else reliability
        return PredictionSets(self._calibration, self._selection, confidence_level, reliability)

    def nested(self, confidence_levels: Iterable[float]) -> dict[float, "PredictionSets"]:
        """The sets at each of `confidence_levels`, with this one's reliability: a consonant belief function."""
        return {level: self.at(level) for level in confidence_levels}

    def map(self, weights: Any) -> MappedSets:
        """The sets carried through a linear map, such as a slice, a probe, a coarser grid or a derivative.

        Args:
            weights: A dense or sparse `(m, cells)` matrix, one array shaped like a field, one of
                `zonoform.quantities`, or the name of a declared quantity.
        """
        self._require_whole_field("a sum over cells")
        calibration = self._calibration
        if isinstance(weights, str):
            if weights not in calibration.quantities or not isinstance(calibration.shape, DeclaredShape):
                known = f"Choose from {list(self.quantities)}" if self.quantities else "Declare it with quantities="
                raise InputError(f"No quantity {weights!r} was declared. {known}, or pass its weights to interval.")
            matrix = calibration.shape.views[self.quantities.index(weights)].matrix
            return MappedSets(self, calibration.quantities[weights], matrix)
        if weights.by_position if isinstance(weights, Quantity) else goes_by_position(weights):
            self._require_same_order("weights")
        name = "The quantity" if isinstance(weights, Quantity) else "weights"
        functional = as_functional(weights, calibration.domain, name)
        return MappedSets(self, functional, functional.restricted(calibration.domain, name))

    def interval(self, weights: Any) -> tuple[Any, Any]:
        """The lower and upper bounds of `sum(weights * field)`, each `(samples,)`; for a matrix, `(samples, m)`.

        They are the tightest that any one part of the set gives, or that a declared quantity gives with the field's
        bounds on the rest. `weights` are as for `map`.
        """
        mapped = self.map(weights)
        return mapped.lower, mapped.upper

    def quantity(self, name: str) -> tuple[Any, Any]:
        """The lower and upper bounds of a declared quantity, each `(samples,)` or `(samples, m)`."""
        return self.interval(str(name))

    def check(self, lower: Any = None, upper: Any = None, *, quantity: Any = None) -> Any:
        """For each sample, `"within"`, `"beyond"` or `"undecided"`.

        `"within"` means that every cell of every field in the set keeps the limits, and `"beyond"` that some cell
        surely breaks them. A verdict is wrong only if the true field is outside its set.

        Args:
            lower: The least allowed value: a number, or an array shaped like a field; for several variables, a dict.
            upper: The largest allowed value.
            quantity: Check this, given as for `map`, and not the cells.
        """
        if quantity is not None:
            return self.map(quantity).check(lower, upper)
        self._require_whole_field("a limit")
        least, most = self._limit(lower, -np.inf, "lower"), self._limit(upper, np.inf, "upper")
        check_order(least, most)
        shape, threshold = self._calibration.shape, self.threshold

        def step(batch: Batch) -> Array:
            return verdicts(*cell_bounds(shape, shape.place(batch), batch, threshold)[1:], least, most)

        return self._per_sample("Checking the limits", step)

    def mean_width(self) -> Any:
        """`(samples,)`: the mean of `upper - lower` over the cells, without holding either."""
        shape, threshold = self._calibration.shape, self.threshold

        def step(batch: Batch) -> Floats:
            lower, upper = shape.place(batch).bounds(threshold)
            return np.broadcast_to((upper - lower).mean(axis=1), len(batch))

        return self._per_sample("Measuring the sets", step)

    def zonotope(self) -> Zonotope:
        """A zonotope that encloses the set of one sample, over its unmasked cells in C order: `sets[3].zonotope()`."""
        self._require_whole_field("a zonotope")
        return self._zonotope(None)

    def iter_bounds(self) -> Iterator[dict[str, Any]]:
        """`center`, `lower` and `upper` as plain arrays, for one run of samples after another. Memory is one run."""
        for arrays in self._flat_bounds():
            yield dict(
                zip(("center", "lower", "upper"), map(self._selection.prediction.wrap_plain, arrays), strict=True)
            )

    def _scores(self, y_true: Any) -> Floats:
        return self._calibration.score(self._selection.with_truths(y_true))[0] if len(self) else np.empty(0)

    def _bounds_step(self, items: slice = slice(None)) -> Any:
        shape, threshold, grid = self._calibration.shape, self.threshold, self._calibration.domain.grid
        return lambda batch: tuple(map(grid.expand, cell_bounds(shape, shape.place(batch), batch, threshold)[items]))

    def _flat_bounds(self) -> Iterator[tuple[Floats, ...]]:
        return (
            self._selection.samples().stream("Computing the bounds", self._bounds_step(), 3) if len(self) else iter(())
        )

    @cached_property
    def _fields(self) -> tuple[Any, ...]:
        samples, cells = self._selection.samples(), self._calibration.domain.grid.all_cells
        if samples.on_cluster and len(self):
            from zonoform.blocks.cluster import lazy_rows

            plans = [samples.plan(self._bounds_step(slice(item, item + 1)), [None]) for item in range(3)]
            return tuple(self._selection.wrap(lazy_rows(samples, plan, cells)) for plan in plans)
        require_memory(
            3 * len(self) * cells,
            f"Holding the bounds of {len(self):,} fields of {cells:,} cells",
            "Take fewer samples, as in sets[:100], or go through iter_bounds().",
        )
        fields, start = [np.empty((len(self), cells)) for _ in range(3)], 0
        for arrays in self._flat_bounds():
            for field, values in zip(fields, arrays, strict=True):
                field[start : start + len(values)] = values
            start += len(arrays[0])
        return tuple(self._selection.wrap(field) for field in fields)

    def _limit(self, limit: Any, default: float, name: str) -> Floats:
        if limit is None:
            return np.array([default])
        if goes_by_position(limit):
            self._require_same_order(f"The {name} limit")
        return field_limit(limit, self._calibration.domain, default, name)

    def _require_same_order(self, name: str) -> None:
        if self._selection.reordered:
            raise InputError(
                f"{name} would go by position, but these predictions hold their cells in another order than the fit "
                "samples did. Pass a labelled array, or put the predictions in the order of the fit samples."
            )

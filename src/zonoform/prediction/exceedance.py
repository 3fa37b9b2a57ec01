"""The region where a field is above a level, between one that surely is and one that possibly is."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from zonoform._types import Array, Bools, Floats, LikePredictions
from zonoform.calibration.base import percent
from zonoform.fields.tiles import Tile
from zonoform.prediction.batch_sets import BatchSets
from zonoform.prediction.cell_outputs import CellOutputs
from zonoform.prediction.lazy_sets import LazySets, SetsStep

NAMES = ("surely", "possibly")


def regions(lower: Array, upper: Array, level: Any) -> tuple[Bools, Bools]:
    """The cells that are surely above `level`, and those that possibly are: also any whose bounds are NaN."""
    return lower > level, ~(upper <= level) & (level < np.inf)


class Exceedance:
    """Two regions for each sample. Whenever a field is in its set, `surely <= (field > level) <= possibly`.

    `PredictionSets.exceedance` makes them. Masked cells, and variables without a level, are in neither region.

    Examples:
        >>> import zonoform as zf
        >>> truth = np.random.default_rng(0).normal(size=(103, 16))
        >>> model = zf.FieldConformalizer("band").fit_conformalize(truth[3:], 0.9 * truth[3:])
        >>> region = model.predict_set(0.9 * truth[:3]).exceedance(1.0)
        >>> region.surely.shape, bool((region.surely <= region.possibly).all())
        ((3, 16), True)
    """

    def __init__(self, lazy: LazySets, level: Floats) -> None:
        self._lazy, self._level = lazy, level

    def __len__(self) -> int:
        return len(self._lazy)

    def __repr__(self) -> str:
        return f"<Exceedance: {len(self)} sample{'s' * (len(self) != 1)}. {self.promise}>"

    @property
    def surely(self) -> LikePredictions:
        """True where the lower bound is above the level, shaped and labelled like the predictions."""
        return self._fields[0]

    @property
    def possibly(self) -> LikePredictions:
        """True where the upper bound is above the level, or where a missing prediction leaves no bound."""
        return self._fields[1]

    @property
    def promise(self) -> str:
        """The guarantee in a sentence."""
        lazy = self._lazy
        event = "The true region above the level lies between the sure and the possible one"
        if (cells := lazy.cells()) is not None:
            event += f" on the {cells}"
        if (fraction := lazy.predictor.shape.cell_fraction) is not None:
            event += f", except in at most {percent(1 - fraction)} of all cells,"
        return lazy.predictor.calibrator.promise(lazy.level, event)

    def iter_regions(self) -> Iterator[dict[str, LikePredictions]]:
        """Go through regions that are too large to hold. Memory is one run of samples.

        Returns:
            `surely` and `possibly` as plain arrays, for one run of samples after another.
        """
        yield from self._outputs().runs()

    def from_bounds(self, bounds: Mapping[str, LikePredictions], start: int = 0) -> dict[str, LikePredictions]:
        """Get the regions from bounds that are already at hand, with no further pass.

        Args:
            bounds: One run of `iter_bounds` of the same sets.
            start: The number of the run's first sample. It matters where samples have a level each.

        Returns:
            `surely` and `possibly` as plain arrays for that run.
        """
        level = self._lazy.predictions.wrap_plain(self._lazy.samples.grid.expand(self._level[None]))
        if not isinstance(level, dict):
            return dict(zip(NAMES, regions(bounds["lower"], bounds["upper"], level), strict=True))
        found = {key: regions(bounds["lower"][key], bounds["upper"][key], part) for key, part in level.items()}
        return {name: {key: pair[item] for key, pair in found.items()} for item, name in enumerate(NAMES)}

    def _level_on(self, tile: Tile) -> Floats:
        return tile.grid.expand(tile.of(self._level[None]))

    def _outputs(self) -> CellOutputs:
        def step_for(tile: Tile) -> SetsStep:
            level = self._level_on(tile)

            def step(sets: BatchSets) -> tuple[Bools, Bools]:
                lower, upper = map(sets.batch.query.grid.expand, sets.cell_bounds()[1:])
                return regions(lower, upper, level)

            return step

        return CellOutputs(self._lazy, "Finding the regions", step_for, dict.fromkeys(NAMES, bool))

    @cached_property
    def _fields(self) -> tuple[Any, ...]:
        return tuple(map(_without_attributes, self._outputs().held("regions", "iter_regions")))


def _without_attributes(region: Any) -> Any:
    """The field's units and names do not describe True and False."""
    for part in region.data_vars.values() if hasattr(region, "data_vars") else [region]:
        if hasattr(part, "attrs"):
            part.attrs = {}
    return region

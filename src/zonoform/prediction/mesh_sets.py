"""Prediction sets of samples that each have their own nodes."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from zonoform._types import LikePredictions, SampleIndex
from zonoform.prediction.lazy_sets import LazySets
from zonoform.prediction.prediction_sets import PredictionSets


class MeshSets(PredictionSets):
    """Their fields are lists with an array for each sample. Each question goes to the set of one mesh at a time."""

    def __getitem__(self, index: SampleIndex) -> "MeshSets":
        return MeshSets(self._lazy.take(index))

    def __repr__(self) -> str:
        return f"<PredictionSets: {len(self)} sample{'s' * (len(self) != 1)}, each on its own nodes. {self.promise}>"

    def iter_bounds(self) -> Iterator[dict[str, LikePredictions]]:
        channels = self._lazy.predictor.domain.layout.shape[1:]
        for arrays in self._lazy.samples.stream(
            "Computing the bounds", self._lazy.placed(lambda sets: sets.cell_bounds()), 3
        ):
            yield {
                name: [flat.reshape(-1, *channels)]
                for name, flat in zip(("center", "lower", "upper"), arrays, strict=True)
            }

    @cached_property
    def _fields(self) -> tuple[Any, ...]:
        runs = list(self.iter_bounds())
        fields = ([run[name][0] for run in runs] for name in ("center", "lower", "upper"))
        return tuple(field[0] if self._lazy.single else field for field in fields)


def sets_of(lazy: LazySets) -> PredictionSets:
    """The public face of `lazy`."""
    return (MeshSets if lazy.predictor.domain.own_nodes else PredictionSets)(lazy)

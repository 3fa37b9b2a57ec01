"""Split conformal prediction: one threshold, the score of a fixed rank, for exchangeable samples."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from zonoform._types import Bools, Floats
from zonoform.blocks.samples import Samples
from zonoform.calibration import exchangeability, ranks
from zonoform.calibration.base import Calibrator, CoverageCheck, Level, percent


@dataclass(frozen=True, eq=False)
class SplitCalibrator(Calibrator):
    """Promises a new field, if it and the calibration samples are exchangeable."""

    independent = True

    def thresholds(self, level: Level, samples: Samples) -> Floats:
        return np.full(len(samples), self._threshold(level))

    def shared_threshold(self, level: Level, thresholds: Floats) -> float:
        return self._threshold(level)

    def _threshold(self, level: Level) -> float:
        return ranks.threshold(self._sorted, level.confidence_level, level.reliability, self.tolerance)

    def p_values(self, scores: Floats, samples: Samples) -> Floats:
        return ranks.p_values(self._sorted, scores, self.tolerance)

    def promise(self, level: Level, event: str) -> str:
        sure = "" if level.reliability is None else f", for {percent(level.reliability)} of calibration sets"
        return f"{event} with probability at least {percent(level.confidence_level)}{sure}."

    def samples_needed(self, level: Level) -> int:
        return ranks.samples_needed(level.confidence_level, level.reliability)

    def chance_range(self, level: Level, samples: Samples) -> tuple[float, float]:
        return exchangeability.chance_range(len(samples), self._rank(level), len(self.scores))

    def check_coverage(self, level: Level, inside: Bools, scores: Floats, samples: Samples) -> CoverageCheck:
        covered, count = int(inside.sum()), len(inside)
        shortfall = exchangeability.shortfall_p_value(covered, count, self._rank(level), len(self.scores))
        failed = shortfall < exchangeability.LEVEL and covered < level.confidence_level * count
        shift = exchangeability.shift_p_value(self.scores, scores)
        warnings = exchangeability.doubts(self.scores, scores, shortfall if failed else None, shift)
        return CoverageCheck(self.chance_range(level, samples), failed, shift, warnings)

    def state(self) -> dict[str, Any]:
        # Format 1 holds sorted scores. The first release passes over the entry that gives their order back.
        return {"scores": self._sorted, "score_order": np.argsort(self.scores, kind="stable")}

    @classmethod
    def from_state(cls, state: Mapping[str, Any], tolerance: float) -> "SplitCalibrator":
        """The inverse of `state`. Scores whose order was not saved stay sorted."""
        scores = state["scores"]
        order = state.get("score_order", np.arange(len(scores)))
        if scores.ndim != 1 or not (np.diff(scores, prepend=0) >= 0).all() or len(order) != len(scores):
            raise ValueError("its scores are not what a model holds")
        return cls(scores[np.argsort(order)], tolerance)

    @cached_property
    def _sorted(self) -> Floats:
        return np.sort(self.scores)

    def _rank(self, level: Level) -> int:
        return ranks.conformal_rank(len(self.scores), level.confidence_level, level.reliability)

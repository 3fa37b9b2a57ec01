"""The weights with which several scale features add up to a scale, chosen to make the sets narrow."""

from dataclasses import dataclass

import numpy as np

from zonoform._types import Bools, Floats
from zonoform.stored import Stored

# For scores whose logarithm is normal, its mean over the highest quarter is the 90% quantile; and it is convex.
_TAIL = 0.25
_SOFTNESS = 0.15
# The largest ratio is smoothed into this norm.
_NORM = 32
# The norm's full curvature holds only near a tie between two cells, and would make the steps timid.
_CURVATURE = 3
_STEPS = 8
# In samples' worth of evidence: against a level acting differently on each feature, against its acting at all, and
# against features having unequal weights.
_PENALTIES = (8.0, 1.0, 0.1)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the fit samples say about the features.

    Attributes:
        levels: `(samples, levels)` positive numbers that describe each sample as a whole.
        means: `(samples, features)` the mean of each feature over the cells.
        features: `(samples, features, cells)` the features at those cells of each sample that may decide its score.
        sizes: `(samples, cells)` the absolute held-out residuals there.
    """

    levels: Floats
    means: Floats
    features: Floats
    sizes: Floats

    def part(self, chosen: Bools) -> "Evidence":
        """The evidence of some samples."""
        return Evidence(self.levels[chosen], self.means[chosen], self.features[chosen], self.sizes[chosen])


@dataclass(frozen=True, eq=False)
class ScaleWeights(Stored, tag="mixer"):
    """The logarithm of each feature's weight is linear in the logarithms of a sample's levels.

    Levels are clipped to `least` and `most`, the range of the fit samples, so that nothing is extrapolated.
    """

    least: Floats
    most: Floats
    slopes: Floats
    intercepts: Floats

    def weights(self, levels: Floats) -> Floats:
        """`(b, features)` for the levels `(b, levels)`."""
        return np.asarray(np.exp(self.intercepts + np.log(np.clip(levels, self.least, self.most)) @ self.slopes))


def fit_scale_weights(evidence: Evidence, even_coverage: bool) -> ScaleWeights:
    """Minimise the logarithm of the mean width times a high quantile of the scores.

    With `even_coverage` the mean is geometric, which gains nothing by giving up on the hardest samples.
    """
    most = np.maximum(evidence.levels.max(axis=0), 1e-30)
    least = np.maximum(evidence.levels.min(axis=0), 1e-4 * np.maximum(evidence.levels.mean(axis=0), 1e-30))
    logs = np.log(np.clip(evidence.levels, least, most))
    # A level that hardly varies is not blown up to unit spread.
    middle, spread = logs.mean(axis=0), np.maximum(logs.std(axis=0), 0.25)
    typical = evidence.means.mean(axis=0)
    typical = np.where(typical > 1e-20, typical, 1.0)
    design = np.column_stack([np.ones(len(logs)), (logs - middle) / spread])
    sizes = evidence.sizes + (1e-4 * evidence.sizes.mean() or 1.0)
    problem = _Problem(design, evidence.means / typical, evidence.features / typical[:, None], sizes, even_coverage)
    solution = problem.solve()
    slopes = solution[1:] / spread[:, None]
    return ScaleWeights(least, most, slopes, solution[0] - middle @ slopes - np.log(typical))


@dataclass(frozen=True, eq=False)
class _Problem:
    design: Floats
    means: Floats
    features: Floats
    sizes: Floats
    even: bool

    def solve(self) -> Floats:
        """A fixed number of Gauss-Newton steps. Unlike a quasi-Newton path, these do not amplify rounding."""
        levels, features = self.design.shape[1], self.means.shape[1]
        penalty = self._penalty()
        solution = np.zeros((levels, features))
        solution[0] = np.quantile(self._evaluate(solution, penalty)[1], 1 - _TAIL)
        pairs = (self.design[:, :, None] * self.design[:, None, :]).reshape(len(self.design), -1)
        state = self._evaluate(solution, penalty)
        for _ in range(_STEPS):
            gradients, curvatures = self._derivatives(*state[1:])
            gradient = (self.design.T @ gradients).ravel() + penalty @ solution.ravel()
            hessian = (pairs.T @ curvatures.reshape(len(pairs), -1)).reshape(levels, levels, features, features)
            hessian = hessian.transpose(0, 2, 1, 3).reshape(penalty.shape) + penalty + 1e-3 * np.eye(len(penalty))
            step = np.linalg.solve(hessian, gradient).reshape(solution.shape)
            for length in (1.5, 0.5, 0.15, 0.04):
                if (trial := self._evaluate(solution - length * step, penalty))[0] <= state[0]:
                    solution, state = solution - length * step, trial
                    break
        return solution

    def _penalty(self) -> Floats:
        levels, features = self.design.shape[1], self.means.shape[1]
        common = np.full((features, features), 1 / features)
        first = np.diag(np.arange(levels) == 0).astype(float)
        on_levels = _PENALTIES[0] * (np.eye(features) - common) + _PENALTIES[1] * common
        penalty = np.kron(np.eye(levels) - first, on_levels) + np.kron(
            first, _PENALTIES[2] * (np.eye(features) - common)
        )
        return np.asarray(penalty / len(self.design))

    def _evaluate(self, solution: Floats, penalty: Floats) -> tuple[float, Floats, Floats, Floats, Floats]:
        """The loss; and the log scores, the weights, the scales and each cell's share in its sample's score."""
        weights = np.exp(np.clip(self.design @ solution, -100, 100))
        scales = (weights[:, None, :] @ self.features)[:, 0]
        shares = self.sizes / scales
        peaks = shares.max(axis=1, keepdims=True)
        # The floor keeps the powers clear of subnormal numbers, which are slow.
        shares = np.maximum(shares / peaks, 1e-2)
        for _ in range(_NORM.bit_length() - 1):
            shares *= shares
        sums = shares.sum(axis=1, keepdims=True)
        scores = (np.log(peaks) + np.log(sums) / _NORM)[:, 0]
        widths = (weights * self.means).sum(axis=1)
        loss = np.log(widths).mean() if self.even else np.log(widths.mean())
        loss += _SOFTNESS * np.logaddexp(0, scores / _SOFTNESS).mean() / _TAIL
        loss += solution.ravel() @ penalty @ solution.ravel() / 2
        return float(loss), scores, weights, scales, shares / sums

    def _derivatives(self, scores: Floats, weights: Floats, scales: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """For each sample, the gradient and a positive part of the Hessian by the logarithms of its weights."""
        count, features = weights.shape
        widths = weights * self.means
        widths /= widths.sum(axis=1, keepdims=True) * count if self.even else widths.sum()
        above = (1 + np.tanh(scores / _SOFTNESS / 2)) / 2
        pull = weights * (self.features @ (shares / scales)[:, :, None])[:, :, 0]
        roots = self.features * (np.sqrt(shares) / scales)[:, None, :]
        second = roots @ roots.transpose(0, 2, 1)
        outer = pull[:, :, None] * pull[:, None, :]
        scatter = second * weights[:, :, None] * weights[:, None, :] - outer
        curvatures = above[:, None, None] * ((1 - above)[:, None, None] / _SOFTNESS * outer + _CURVATURE * scatter)
        gradients = widths - above[:, None] * pull / (_TAIL * count)
        return gradients, curvatures / (_TAIL * count) + widths[:, :, None] * np.eye(features)

"""What `auto` does on large fields, where a table with a row for each cell must pay for its size."""

import numpy as np

from zonoform._types import Floats
from zonoform.blocks.batch import Batch
from zonoform.blocks.domain import Domain
from zonoform.blocks.sample_data import SampleData
from zonoform.blocks.samples import Samples
from zonoform.blocks.scan import STACK
from zonoform.shapes.adaptive.method import Adaptive, drawn_samples, fit_adaptive
from zonoform.shapes.base import HeldOutFit, deviations
from zonoform.shapes.cellwise.band import BandShape
from zonoform.shapes.cellwise.learned import LearnedBand
from zonoform.shapes.cellwise.pooled import fit_pooled_band
from zonoform.shapes.mesh_free.method import MeshFree
from zonoform.shapes.mesh_free.slab_fit import fit_slab_features, fit_slab_shape
from zonoform.shapes.statistics.moments import summarize_errors
from zonoform.shapes.statistics.outliers import cell_unit
from zonoform.shapes.statistics.subsampling import some_samples, spaced

# No table is kept for more cells than this: a row takes 17 MB.
_MOST_TABLED = 2**21
_PROBES = 512
_PROBED_VALUES = 2**25
# The adaptive band's tables pay if its centre leaves no more than this share of the errors.
_LEFT = 0.5
# The two rows of a pooled band are tried if this much of what the network leaves is persistent, and must gain this.
_PERSISTENT, _WORTHWHILE = 0.08, 0.05


def regression_pays(samples: Samples, settings: LearnedBand, rng: np.random.Generator) -> bool:
    """Whether similar samples foretell a sample's error, judged at a few cells."""
    if (
        not settings.correct_center
        or samples.cells > _MOST_TABLED
        or len(np.unique(samples.runs())) < Adaptive.fewest_samples
    ):
        return False
    some, probes, inputs = some_samples(samples, _PROBED_VALUES), spaced(samples.cells, _PROBES), samples.offers("X")

    def step(batch: Batch) -> tuple[Floats, ...]:
        X = batch.query.covariates["X"] if inputs else batch.prediction[:, :1]
        return batch.errors[:, probes], batch.prediction[:, probes].astype(float), X[:, spaced(X.shape[1], _PROBES)]

    errors, prediction, X = some.scan("Probing the errors", step, [STACK] * 3)
    data = SampleData(
        y_true=prediction + errors, y_pred=prediction, X=X if inputs else None, groups=some.label("groups")
    )
    small = drawn_samples(Domain.of(data).open_all(data, samples.block_mb), rng)
    if (summary := summarize_errors(small)).constant.all():
        return False
    place = fit_adaptive(small, summary, settings, rng).place
    left = small.total("Probing the errors", lambda batch: np.abs(deviations(place(batch), batch)).sum(axis=0)) / len(
        small
    )
    sizes = np.abs(errors - summary.mean).mean(axis=0)
    weights = 1 / cell_unit(summary, small)
    return bool(left @ weights < _LEFT * (sizes @ weights))


def fit_large(samples: Samples, settings: LearnedBand, rng: np.random.Generator) -> tuple[HeldOutFit, str]:
    """A local network, on a pooled band if that pays; and why."""
    alone = "the field is large, and a table with a row for each cell did not pay"
    if samples.grid.points is not None:
        return MeshFree(**vars(settings)).fit_held_out(samples, rng), alone
    features = fit_slab_features(samples, settings.correct_center)
    best, losses, persistence = fit_slab_shape(samples, features, None, None, settings, rng)
    if samples.cells > _MOST_TABLED:
        return best, "the field is too large for a table with a row for each cell"
    if persistence < _PERSISTENT:
        return best, alone
    summary = summarize_errors(samples)
    unit = cell_unit(summary, samples)
    pooled = fit_pooled_band(samples, summary, unit, settings.correct_center, settings.even_coverage, folds=3)
    assert isinstance(pooled.shape, BandShape)
    table = np.nan_to_num(samples.grid.expand(np.stack([pooled.shape.mean, pooled.shape.scale])), nan=1.0)
    tabled, own, _ = fit_slab_shape(samples, features, pooled, table, settings, rng)
    if (gain := float(np.mean(losses - own))) < _WORTHWHILE:
        return best, alone
    return tabled, f"with a table for its cells it had {np.exp(-gain):.2g} of the width on held-out fit samples"

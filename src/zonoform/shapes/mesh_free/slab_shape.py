"""The network on large grids. It works a slab at a time, in single precision, and on all cores."""

from dataclasses import dataclass

import numpy as np

from zonoform._types import Floats
from zonoform.blocks.batch import Query
from zonoform.shapes.base import Shape
from zonoform.shapes.cellwise.band import BandRegion, cells_inside
from zonoform.shapes.mesh_free.features import Feature
from zonoform.shapes.mesh_free.network import Network, Standardizer
from zonoform.shapes.mesh_free.shape import NETWORK_ROUNDING
from zonoform.shapes.mesh_free.slabs import Slab, SlabFeatures, slabs_of
from zonoform.threads import in_threads, thread_count


@dataclass(frozen=True, eq=False)
class SlabShape(Shape, tag="slab-shape"):
    """As a `NetworkShape`, with features that look no farther than a few cells.

    Attributes:
        table: The centre and the scale of each cell that the network refines, `(2, all cells)`, if those pay.
        floor: What is added to every scale, in the unit of its plane.
        fraction: The share of the cells that must be within their bounds, if not all.
    """

    features: SlabFeatures
    standardizer: Standardizer
    network: Network
    table: Floats | None
    floor: float
    fraction: float | None

    def place(self, query: Query) -> BandRegion:
        grid, fields = query.grid, self.features.fields(query)
        center = np.empty((len(query), grid.all_cells))
        # Scales in very large or very small units would leave the range of single precision.
        narrow = self.features.unit.min() > 1e-20 and self.features.unit.max() < 1e20
        up, down = np.empty((2, *center.shape), np.float32 if narrow else float)

        def fill(slab: Slab) -> None:
            origin, unit = base_of(self.features, self.table, slab)
            found = self.features.of(query, fields, slab, [] if self.table is None else [origin, unit])
            shift, size, lean = self._outputs(found, slab.of(center).shape)
            scale, lean = np.exp(size, out=size) * unit.astype(up.dtype), np.exp(lean, out=lean)
            floor = up.dtype.type(self.floor * self.features.unit[slab.plane.number])
            np.add(scale * shift, origin, out=slab.of(center), dtype=float)
            np.add(scale * lean, floor, out=slab.of(up))
            np.add(scale / lean, floor, out=slab.of(down))

        for _ in in_threads(fill, slabs_of(grid, len(query)), thread_count()):
            pass
        inside = cells_inside(self.fraction, grid.cells)
        return BandRegion(grid.select(center), grid.select(up), inside, below=grid.select(down))

    def _outputs(self, features: list[Feature], shape: tuple[int, ...]) -> Floats:
        inputs = self.standardizer.apply([(kind, values[None, None]) for kind, values in features], beyond=False)[0]
        flat = [
            values.reshape(1, 1, 1) if values.size == 1 else np.broadcast_to(values[0, 0], shape).reshape(1, 1, -1)
            for values in inputs
        ]
        return self.network.on_fields(flat, (1, 1, int(np.prod(shape)))).reshape(3, *shape)

    def describe(self) -> str:
        using = f", using {' and '.join(sorted(self.needs))}" if self.needs else ""
        return ("mesh-free band" if self.table is None else "band (pooled), refined by a local network") + using

    @property
    def needs(self) -> frozenset[str]:
        return frozenset(self.features.covariates)

    @property
    def mesh_free(self) -> bool:
        return self.table is None

    @property
    def rounding(self) -> float:
        return NETWORK_ROUNDING

    @property
    def cell_fraction(self) -> float | None:
        return self.fraction


def base_of(features: SlabFeatures, table: Floats | None, slab: Slab) -> tuple[Floats, Floats]:
    """The centre and the scale that the network refines in a slab."""
    if table is None:
        return features.bias[[slab.plane.number]], features.unit[[slab.plane.number]]
    return slab.of(table[:1]), slab.of(table[1:])

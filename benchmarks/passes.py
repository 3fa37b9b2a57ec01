"""What a fit reads, holds and would send, in tables and blocks as they are on very large fields.

Sizes are in fields of float64, so they carry over to any number of cells.
"""

import math
import tracemalloc
from collections import namedtuple
from unittest.mock import patch

import cloudpickle

import zonoform as zf
from benchmarks.fields import Bumps
from benchmarks.measuring import Table
from zonoform import memory
from zonoform.blocks import batch_cache
from zonoform.blocks.products import GATHERED_ROWS
from zonoform.blocks.samples import Samples

SHAPE, SAMPLES = (256, 256), 64
FIELD_BYTES = 8 * SHAPE[0] * SHAPE[1]
# So many samples fit, and as many calibrate.
LARGE_CELLS, LARGE_SAMPLES = 10**8, 500
Cost = namedtuple("Cost", "passes reads model peak sent returned")
METHODS = {
    "`band`": "band",
    "`RotatedBox(modes=4)`": zf.RotatedBox(modes=4),
    "`rotated-box`, table full": zf.RotatedBox(variance=0.9999),
}


def fields_in(value):
    # Arrays go to the callback uncopied, so measuring them adds nothing to the peak.
    arrays = []
    rest = cloudpickle.dumps(value, protocol=5, buffer_callback=arrays.append)
    return (len(rest) + sum(array.raw().nbytes for array in arrays)) / FIELD_BYTES


def count(method, data):
    passes, run = [], Samples.run

    def counted(samples, stage, plan):
        result = run(samples, stage, plan)
        passes.append((len(samples) / SAMPLES, fields_in(plan), fields_in(result)))
        return result

    model = zf.FieldConformalizer(method, block_mb=FIELD_BYTES / 2**20)
    # Loads the modules that the method needs.
    model.fit(*Bumps((16, 16)).draw(SAMPLES))
    tracemalloc.start()
    with patch.object(Samples, "run", counted):
        model.fit(*data)
    peak = tracemalloc.get_traced_memory()[1] / FIELD_BYTES
    tracemalloc.stop()
    # The look at one sample for a mask is no pass.
    reads, sent, returned = map(sum, zip(*passes[1:], strict=True))
    return Cost(len(passes) - 1, reads, fields_in(model._predictor.shape), peak, sent, returned)


def on_paper(cost):
    """The bytes read, passed between workers, sent to each, held by one process and saved, for the large case."""
    # A float32 truth and prediction together take as much as one field of float64.
    read = (cost.reads + 1) * LARGE_SAMPLES
    between = read + cost.returned * math.ceil(LARGE_SAMPLES / GATHERED_ROWS)
    return [f"{8 * LARGE_CELLS * fields / 1e9:,.0f} GB" for fields in (read, between, cost.sent, cost.peak, cost.model)]


def main(fields=None):
    data = Bumps(SHAPE).draw(SAMPLES)
    # At the large size, a table has the fewest rows and no batch is kept between passes.
    with patch.object(memory, "_TABLE_VALUES", 1), patch.object(batch_cache, "_BLOCKS", 0):
        costs = {name: count(method, data) for name, method in METHODS.items()}
    table = Table("Method", "Passes", "Reads of a fit sample", "Model", "Peak", "Sent", "Returned")
    for name, cost in costs.items():
        table.row(name, str(cost.passes), f"{cost.reads:g}", *(f"{size:.0f}" for size in cost[2:]))
    table = Table("At 10⁸ cells", "Read", "Between workers, at most", "Sent to each worker", "Peak", "Model")
    for name, cost in costs.items():
        table.row(name, *on_paper(cost))

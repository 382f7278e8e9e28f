"""The table for the kernel's ziggurat method of exponential sampling (Marsaglia and Tsang 2000)."""

import math
from functools import cache

from qcli.numerics.arrays import Array
from qcli.simulation.kernel.sampling import LAYERS, TAIL_START
from qcli.simulation.kernel.world import ZigguratLayer
from qcli.simulation.lowering.tables import table


@cache
def layers() -> Array:
    """Return rectangles of equal area under exp(-x), from the base up. The base has the tail."""
    area = (TAIL_START + 1) * math.exp(-TAIL_START)
    edges = [TAIL_START + 1, TAIL_START]
    while len(edges) < LAYERS:
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    return table(ZigguratLayer, map(ZigguratLayer, edges, [*edges[1:], 0.0]))

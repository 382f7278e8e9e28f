"""The `scaled-room` approximation: G/G/c/K as M/M/c/K with a scaled buffer (Whitt 2004).

In the diffusion limit, doubling the variance of the queue's increments is equivalent to halving its
buffer.
"""

import math

import numpy as np

from qcli.analytic.distributions.counts import GeometricCounts
from qcli.analytic.single_station.ggc.formulas import TwoMomentQueue
from qcli.analytic.single_station.ggc.queue import FCFSWaits
from qcli.errors import NotApplicableError

_MIN_PLACES = 10  # heuristic: a diffusion approximation is poor for a smaller buffer


class ScaledCapacityWaits(FCFSWaits):
    """The blocking probability and mean wait, with the buffer divided by the average SCV."""

    def __init__(self, queue: TwoMomentQueue, capacity: int) -> None:
        servers, load, service, ca, cs = queue
        places, variability = capacity - servers, (ca + cs) / 2
        if places < _MIN_PLACES * max(variability, 1) or not variability:
            raise NotApplicableError("there are too few waiting places for an approximation")
        scaled_buffer, log_ratio = places / variability, math.log(load)
        # Log probabilities, relative to P(N = c), of a free server, of waiting, and of blocking.
        free = float(
            np.logaddexp.reduce(np.cumsum(np.log(np.arange(servers, 0, -1) / (servers * load))))
        )
        queued = GeometricCounts(0, scaled_buffer, log_ratio)
        waiting, full = log_ratio * queued.peak + math.log(queued.total), log_ratio * scaled_buffer
        admitted = float(np.logaddexp(free, waiting))
        self.blocking = math.exp(full - np.logaddexp(admitted, full))
        self.probability = math.exp(waiting - admitted)
        self.mean = self.probability * (1 + queued.offset) * variability * service / servers

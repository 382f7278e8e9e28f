"""The `scaled-room` approximation: G/G/c/K as M/M/c/K with a scaled buffer (Whitt 2004).

In the diffusion limit, doubling the variance of the queue's increments is equivalent to halving its
buffer.
"""

import math

import numpy as np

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
        waiting, full = _log_geometric_sum(log_ratio, scaled_buffer), log_ratio * scaled_buffer
        admitted = float(np.logaddexp(free, waiting))
        self.blocking = math.exp(full - np.logaddexp(admitted, full))
        self.probability = math.exp(waiting - admitted)
        ahead = 1 + _truncated_geometric_mean(log_ratio, scaled_buffer)
        self.mean = self.probability * ahead * variability * service / servers


def _log_geometric_sum(log_ratio: float, terms: float) -> float:
    """Return the log of the sum of exp(log_ratio * n) for 0 <= n < terms."""
    if log_ratio == 0:
        return math.log(terms)
    from_largest = math.expm1(-abs(log_ratio) * terms) / math.expm1(-abs(log_ratio))
    return max(log_ratio, 0) * (terms - 1) + math.log(from_largest)


def _truncated_geometric_mean(log_ratio: float, terms: float) -> float:
    """The mean of n under the weights of `_log_geometric_sum`."""
    decay = abs(log_ratio)
    if decay * terms < 1e-4:
        return (terms - 1) / 2
    from_largest = 1 / math.expm1(decay) - terms / math.expm1(min(decay * terms, 700))
    return from_largest if log_ratio < 0 else terms - 1 - from_largest

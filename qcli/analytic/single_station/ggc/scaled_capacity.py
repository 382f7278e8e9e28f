"""G/G/c/K as M/M/c/K whose waiting places are scaled by the variability (Whitt 2004).

In the diffusion limit, doubling the variance of a queue's steps is like halving its room.
"""

import math

import numpy as np

from qcli.analytic.single_station.ggc.formulas import TwoMomentQueue
from qcli.analytic.single_station.ggc.queue import FCFSWaits
from qcli.errors import NotApplicableError

_FEWEST_PLACES = 10


class ScaledCapacityWaits(FCFSWaits):
    def __init__(self, given: TwoMomentQueue, capacity: int) -> None:
        servers, load, service, ca, cs = given
        places, variability = capacity - servers, (ca + cs) / 2
        if places < _FEWEST_PLACES * max(variability, 1) or not variability:
            raise NotApplicableError("there are too few waiting places for an approximation")
        room, growth = places / variability, math.log(load)
        # Logarithms of the time with a server free, with all busy, and full, over that with c.
        free = float(
            np.logaddexp.reduce(np.cumsum(np.log(np.arange(servers, 0, -1) / (servers * load))))
        )
        waiting, full = _log_geometric_sum(growth, room), growth * room
        admitted = float(np.logaddexp(free, waiting))
        self.blocking = math.exp(full - np.logaddexp(admitted, full))
        self.probability = math.exp(waiting - admitted)
        ahead = 1 + _mean_place(growth, room)
        self.mean = self.probability * ahead * variability * service / servers


def _log_geometric_sum(growth: float, terms: float) -> float:
    """Of exp(growth n) for n from 0 up to but not including `terms`."""
    if growth == 0:
        return math.log(terms)
    from_largest = math.expm1(-abs(growth) * terms) / math.expm1(-abs(growth))
    return max(growth, 0) * (terms - 1) + math.log(from_largest)


def _mean_place(growth: float, terms: float) -> float:
    """The mean of n under the weights of `_log_geometric_sum`."""
    decay = abs(growth)
    if decay * terms < 1e-4:
        return (terms - 1) / 2
    from_largest = 1 / math.expm1(decay) - terms / math.expm1(min(decay * terms, 700))
    return from_largest if growth < 0 else terms - 1 - from_largest

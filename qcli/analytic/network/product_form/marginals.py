"""The number of tasks at a station of a product-form network."""

import math
from functools import cached_property

import numpy as np

from qcli.analytic.single_station.ggc import two_moment
from qcli.analytic.station import Occupancy
from qcli.numerics.arrays import Complexes, Floats


def erlang_c(servers: float, utilization: float) -> float:
    """In plain floats, as numpy's would warn of the overflow by which it gets to 0."""
    return two_moment.mmc_wait_probability(float(servers), float(utilization))


def log_factorials(max_count: int) -> Floats:
    return np.fromiter(map(math.lgamma, range(1, max_count + 2)), float, max_count + 1)


def log_weights(servers: float, other_load: float, max_count: int) -> Floats:
    """log f(n) for n = 0 ... most, where n tasks of load a have the weight f(n) a^n.

    `others` is the load of open traffic that shares the station and is not counted. With F the
    normalizing sum of an M/M/c as a function of its load, f is the Taylor series of F at `others`.
    From n = c on it falls by the factor c - others.
    """
    n = np.arange(max_count + 1)
    if math.isinf(servers) or (servers >= max_count and not other_load):
        return -log_factorials(max_count)
    c, log_load, log_spare = (
        int(servers),
        math.log(other_load or 1e-300),
        math.log(servers - other_load),
    )
    factorials, j = log_factorials(c), np.arange(c + 1)
    binomial = j * log_spare + (c - j) * log_load - factorials - factorials[::-1]
    weights = (
        np.logaddexp.accumulate(binomial)[np.minimum(n, c)] + math.log(c) - (n + 1) * log_spare
    )
    free = n[:c]  # with a server to spare
    poisson = np.logaddexp.accumulate(j * log_load - factorials)[c - 1 - free] - factorials[free]
    weights[free] = np.logaddexp(weights[free], poisson)
    return np.asarray(weights)


class MarginalQueueLength(Occupancy):
    """P(n) = head[n], and past the head it falls by `ratio` at each step."""

    def __init__(self, head: Floats, ratio: float = 0.0) -> None:
        self.ratio, self.odds = ratio, ratio / (1 - ratio)
        self.head = head / (head.sum() + head[-1] * self.odds)
        self.last = len(head) - 1

    @classmethod
    def open(cls, servers: float, load: float, other_load: float = 0.0) -> "MarginalQueueLength":
        """Of the tasks that bring `load` to an M/M/c which also carries `others`."""
        max_count = int(min(servers, load + other_load + 40 * math.sqrt(load + other_load) + 200))
        if max_count < servers:  # so many servers are never all busy
            servers = math.inf
        logs = log_weights(servers, other_load, max_count) + np.arange(max_count + 1) * math.log(
            load or 1e-300
        )
        return cls(np.exp(logs - logs.max()), load / (servers - other_load))

    def equals(self, n: int) -> float:
        return float(self.head[min(n, self.last)] * self.ratio ** max(n - self.last, 0))

    def over(self, n: int) -> float:
        return float(self.head[n + 1 :].sum() + self.equals(max(n, self.last)) * self.odds)

    @cached_property
    def mean(self) -> float:
        tail_mean = self.head[-1] * self.odds * (self.last + 1 + self.odds)
        return float(self.head @ np.arange(self.last + 1) + tail_mean)

    def variance(self) -> float:
        deviations = np.arange(self.last + 1) - self.mean
        tail_moment = (deviations[-1] + 1 + self.odds) ** 2 + self.odds * (1 + self.odds)
        return float(self.head @ deviations**2 + self.head[-1] * self.odds * tail_moment)

    def pgf(self, z: Complexes) -> Complexes:
        """E[z^N]."""
        total = self.head[-1] / (1 - self.ratio * z)
        for probability in self.head[-2::-1].tolist():
            total = total * z + probability
        return np.asarray(total)

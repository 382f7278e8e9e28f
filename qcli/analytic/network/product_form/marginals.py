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


def log_factorials(most: int) -> Floats:
    return np.fromiter(map(math.lgamma, range(1, most + 2)), float, most + 1)


def log_weights(servers: float, others: float, most: int) -> Floats:
    """log f(n) for n = 0 ... most, where n tasks of load a have the weight f(n) a^n.

    `others` is the load of open traffic that shares the station and is not counted. With F the
    normalizing sum of an M/M/c as a function of its load, f is the Taylor series of F at `others`.
    From n = c on it falls by the factor c - others.
    """
    n = np.arange(most + 1)
    if math.isinf(servers) or (servers >= most and not others):
        return -log_factorials(most)
    c, log_load, log_spare = int(servers), math.log(others or 1e-300), math.log(servers - others)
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
    def open(cls, servers: float, load: float, others: float = 0.0) -> "MarginalQueueLength":
        """Of the tasks that bring `load` to an M/M/c which also carries `others`."""
        most = int(min(servers, load + others + 40 * math.sqrt(load + others) + 200))
        if most < servers:  # so many servers are never all busy
            servers = math.inf
        logs = log_weights(servers, others, most) + np.arange(most + 1) * math.log(load or 1e-300)
        return cls(np.exp(logs - logs.max()), load / (servers - others))

    def equals(self, n: int) -> float:
        return float(self.head[min(n, self.last)] * self.ratio ** max(n - self.last, 0))

    def over(self, n: int) -> float:
        return float(self.head[n + 1 :].sum() + self.equals(max(n, self.last)) * self.odds)

    @cached_property
    def mean(self) -> float:
        beyond = self.head[-1] * self.odds * (self.last + 1 + self.odds)
        return float(self.head @ np.arange(self.last + 1) + beyond)

    def variance(self) -> float:
        gaps = np.arange(self.last + 1) - self.mean
        far = (gaps[-1] + 1 + self.odds) ** 2 + self.odds * (1 + self.odds)
        return float(self.head @ gaps**2 + self.head[-1] * self.odds * far)

    def generating(self, z: Complexes) -> Complexes:
        """E[z^N]."""
        total = self.head[-1] / (1 - self.ratio * z)
        for chance in self.head[-2::-1].tolist():
            total = total * z + chance
        return np.asarray(total)

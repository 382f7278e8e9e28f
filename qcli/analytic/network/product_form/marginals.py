"""The marginal queue-length distribution at a station of a product-form network."""

import math

import numpy as np

from qcli.analytic.distributions.counts import TabulatedOccupancy
from qcli.numerics.arrays import Floats


def log_factorials(max_count: int) -> Floats:
    """Return log(n!) for n = 0 to `max_count`."""
    return np.fromiter(map(math.lgamma, range(1, max_count + 2)), float, max_count + 1)


def log_weights(servers: float, other_load: float, max_count: int) -> Floats:
    """Return log f(n) for n = 0 to `max_count`, where n tasks of load a have the weight f(n) a^n.

    `other_load` is the load of open traffic that shares the station and is not counted. With F the
    normalizing constant of M/M/c as a function of its load, f(n) are the Taylor coefficients of F
    at `other_load`. From n = c on, each is the last divided by c - `other_load`.
    """
    n = np.arange(max_count + 1)
    if math.isinf(servers) or (servers >= max_count and not other_load):
        return -log_factorials(max_count)
    c = int(servers)
    log_load, log_spare = math.log(other_load or 1e-300), math.log(servers - other_load)
    factorials, j = log_factorials(c), np.arange(c + 1)
    binomial = j * log_spare + (c - j) * log_load - factorials - factorials[::-1]
    weights = (
        np.logaddexp.accumulate(binomial)[np.minimum(n, c)] + math.log(c) - (n + 1) * log_spare
    )
    free = n[:c]  # the counts that leave a server free
    poisson = np.logaddexp.accumulate(j * log_load - factorials)[c - 1 - free] - factorials[free]
    weights[free] = np.logaddexp(weights[free], poisson)
    return np.asarray(weights)


def open_queue_length(servers: float, load: float, other_load: float = 0.0) -> TabulatedOccupancy:
    """Return the distribution of the number at an M/M/c station of an open (Jackson) network.

    Only the tasks that bring `load` are counted; the station also carries `other_load`.
    """
    max_count = int(min(servers, load + other_load + 40 * math.sqrt(load + other_load) + 200))
    if max_count < servers:  # so many servers are practically never all busy
        servers = math.inf
    logs = log_weights(servers, other_load, max_count)
    logs += np.arange(max_count + 1) * math.log(load or 1e-300)
    weights = np.exp(logs - logs.max())
    return TabulatedOccupancy.from_weights(weights, ratio=load / (servers - other_load))

"""Published two-moment approximations to the mean wait in G/G/c.

In the formulas, `ca` and `cs` are the squared coefficients of variation (SCVs) of the interarrival
and service times.
"""

import math
from typing import NamedTuple

import numpy as np

from qcli.analytic.single_station.ggc import two_moment
from qcli.analytic.single_station.ggc.queue import (
    GGcQueue,
    TabulatedWaits,
    pooled_queue,
)
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.model.distributions import Deterministic, Exponential
from qcli.numerics.arrays import Floats


class TwoMomentQueue(NamedTuple):
    """A G/G/c queue described by two moments. `load` is the utilization of each server."""

    servers: int
    load: float
    mean_service: float
    arrival_scv: float
    service_scv: float

    @property
    def markovian_wait(self) -> float:
        """The mean wait in M/M/c at the same utilization."""
        return two_moment.allen_cunneen(self.servers, self.load, self.mean_service, 1, 1)


def two_moment_queue(model: Model) -> TwoMomentQueue:
    """Reduce a model to two moments, merging arrival streams as in QNA (Whitt 1983)."""
    queue = pooled_queue(model)
    shares = np.array([task_class.arrival_rate for task_class in model.classes]) / queue.rate
    own = float(
        shares
        @ [task_class.arrivals.scv if task_class.arrivals else 1 for task_class in model.classes]
    )
    weight = 1 / (1 + 4 * max(1 - queue.load, 0) ** 2 * (1 / float(shares @ shares) - 1))
    if math.isinf(own + queue.service.scv):
        raise NotApplicableError("a variance is infinite")
    arrival_scv = max(1 + weight * (own - 1), 0.0)
    return TwoMomentQueue(
        queue.servers, queue.load, queue.service.mean, arrival_scv, queue.service.scv
    )


def allen_cunneen(queue: TwoMomentQueue) -> float:
    """Return the Allen-Cunneen approximation (Allen 1978)."""
    return two_moment.allen_cunneen(*queue)


def kingman(queue: TwoMomentQueue) -> float:
    """Kingman's (1961) formula, with Sakasegawa's (1977) power of the load for several servers."""
    servers, load, service, ca, cs = queue
    busy = math.pow(load, math.sqrt(2 * (servers + 1)) - 1)
    return (ca + cs) / 2 * busy * service / (servers * (1 - load))


def whitt(queue: TwoMomentQueue) -> float:
    """Whitt (1993): Allen-Cunneen, corrected towards Cosmetatos's M/D/c and D/M/c."""
    servers, load, _, ca, cs = queue
    if ca + cs == 0:
        return 0.0
    gamma = min(
        (1 - load) * (servers - 1) * (math.sqrt(4 + 5 * servers) - 2) / (16 * servers * load), 0.24
    )
    m_d_c = 1 + gamma
    d_m_c = (1 - 4 * gamma) * math.exp(-2 * (1 - load) / (3 * load))
    equal_scv = math.pow(min((m_d_c + d_m_c) / 2, 1), max(2 - ca - cs, 0))
    if ca >= cs:
        factor = (4 * (ca - cs) * m_d_c + cs * equal_scv) / (4 * ca - 3 * cs)
    else:
        factor = ((cs - ca) * d_m_c + (cs + 3 * ca) * equal_scv) / (2 * (ca + cs))
    return factor * allen_cunneen(queue)


def kimura(queue: TwoMomentQueue) -> float:
    """Kimura (1986): an interpolation between the exact M/M/c, M/D/c and D/M/c."""
    from qcli.analytic.single_station.ggc.gmc import GMc
    from qcli.analytic.single_station.ggc.mdc import MDc

    servers, load, service, ca, cs = queue
    interarrival, markovian = service / (servers * load), queue.markovian_wait
    if markovian < 1e-14 * service or ca + cs == 0:
        return allen_cunneen(queue)
    m_d_c = MDc(GGcQueue(Exponential(interarrival), Deterministic(service), servers)).mean
    d_m_c = GMc(GGcQueue(Deterministic(interarrival), Exponential(service), servers)).mean
    parts = ((1 - cs, m_d_c), (1 - ca, max(d_m_c, 1e-300)))
    if ca > 1:
        return (ca + cs - 1) * markovian + sum(weight * wait for weight, wait in parts)
    return (ca + cs) / (2 * (ca + cs - 1) / markovian + sum(w / wait for w, wait in parts))


class FormulaWaits(TabulatedWaits):
    """Waits with a given mean, where a delayed task's wait is exponential, as in heavy traffic."""

    def __init__(self, queue: TwoMomentQueue, mean: float) -> None:
        super().__init__()
        self.mean = mean
        self.probability: float = two_moment.wait_probability(*queue) if mean > 0 else 0.0
        self._conditional_wait = mean / self.probability if self.probability else 1.0

    def second_moment(self) -> float:
        return 2 * self.probability * self._conditional_wait**2

    def tails(self, times: Floats) -> Floats:
        return self.probability * np.exp(-times / self._conditional_wait)

"""Published formulas for the mean wait in G/G/c, from two moments of each distribution."""

import math
from typing import NamedTuple

import numpy as np

from qcli.analytic.single_station.ggc import two_moment
from qcli.analytic.single_station.ggc.gmc import GMc
from qcli.analytic.single_station.ggc.mdc import MDc
from qcli.analytic.single_station.ggc.queue import (
    GGcQueue,
    TabulatedWaits,
    pooled_queue,
    require_stable,
)
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.model.distributions import Deterministic, Exponential
from qcli.numerics.arrays import Floats


class TwoMomentQueue(NamedTuple):
    """The arguments of the functions in `two_moment`."""

    servers: int
    load: float
    mean_service: float
    arrival_scv: float
    service_scv: float

    @property
    def markovian_wait(self) -> float:
        return two_moment.allen_cunneen(self.servers, self.load, self.mean_service, 1, 1)


def two_moment_queue(model: Model) -> TwoMomentQueue:
    """Several streams merge as in Whitt (1983): the lighter the load, the more like Poisson."""
    queue = pooled_queue(model)
    if queue.capacity is None:
        require_stable(queue.load)
    shares = np.array([tasks.arrival_rate for tasks in model.classes]) / queue.rate
    own = float(shares @ [tasks.arrivals.scv if tasks.arrivals else 1 for tasks in model.classes])
    weight = 1 / (1 + 4 * max(1 - queue.load, 0) ** 2 * (1 / float(shares @ shares) - 1))
    if math.isinf(own + queue.service.scv):
        raise NotApplicableError("a variance is infinite")
    arrival_scv = max(1 + weight * (own - 1), 0.0)
    return TwoMomentQueue(
        queue.servers, queue.load, queue.service.mean, arrival_scv, queue.service.scv
    )


def allen_cunneen(given: TwoMomentQueue) -> float:
    return two_moment.allen_cunneen(*given)


def kingman(given: TwoMomentQueue) -> float:
    """Kingman's (1961) formula, with Sakasegawa's (1977) power of the load for several servers."""
    servers, load, service, ca, cs = given
    busy = math.pow(load, math.sqrt(2 * (servers + 1)) - 1)
    return (ca + cs) / 2 * busy * service / (servers * (1 - load))


def whitt(given: TwoMomentQueue) -> float:
    """Whitt (1993): Allen-Cunneen, corrected towards Cosmetatos's M/D/c and D/M/c."""
    servers, load, _, ca, cs = given
    if ca + cs == 0:
        return 0.0
    bend = min(
        (1 - load) * (servers - 1) * (math.sqrt(4 + 5 * servers) - 2) / (16 * servers * load), 0.24
    )
    fixed_service = 1 + bend
    fixed_gaps = (1 - 4 * bend) * math.exp(-2 * (1 - load) / (3 * load))
    alike = math.pow(min((fixed_service + fixed_gaps) / 2, 1), max(2 - ca - cs, 0))
    if ca >= cs:
        factor = (4 * (ca - cs) * fixed_service + cs * alike) / (4 * ca - 3 * cs)
    else:
        factor = ((cs - ca) * fixed_gaps + (cs + 3 * ca) * alike) / (2 * (ca + cs))
    return factor * allen_cunneen(given)


def kimura(given: TwoMomentQueue) -> float:
    """Kimura (1986): an interpolation between the exact M/M/c, M/D/c and D/M/c."""
    servers, load, service, ca, cs = given
    gap, markovian = service / (servers * load), given.markovian_wait
    if markovian < 1e-14 * service or ca + cs == 0:
        return allen_cunneen(given)
    fixed_service = MDc(GGcQueue(Exponential(gap), Deterministic(service), servers)).mean
    fixed_gaps = GMc(GGcQueue(Deterministic(gap), Exponential(service), servers)).mean
    assert fixed_service is not None and fixed_gaps is not None
    parts = ((1 - cs, fixed_service), (1 - ca, max(fixed_gaps, 1e-300)))
    if ca > 1:
        return (ca + cs - 1) * markovian + sum(weight * wait for weight, wait in parts)
    return (ca + cs) / (2 * (ca + cs - 1) / markovian + sum(w / wait for w, wait in parts))


class FormulaWaits(TabulatedWaits):
    """Those who wait are taken to do so for an exponential time, as they do in heavy traffic."""

    def __init__(self, given: TwoMomentQueue, mean: float) -> None:
        super().__init__()
        self._chance = two_moment.wait_probability(*given) if mean > 0 else 0.0
        self._if_waiting = mean / self._chance if self._chance else 1.0
        self.mean, self.probability = mean, self._chance

    def second_moment(self) -> float:
        return 2 * self._chance * self._if_waiting**2

    def tails(self, times: Floats) -> Floats:
        return self._chance * np.exp(-times / self._if_waiting)

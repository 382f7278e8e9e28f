"""Waits by Lindley's (1952) equation, for servers that take tasks in turn.

One server does, and so do several whose service time is fixed: each then sees every c-th arrival.
Servers whose times vary little nearly do.
"""

import math

import numpy as np

from qcli.analytic.single_station.ggc.distributional_little import DistributionalLittleNumber
from qcli.analytic.single_station.ggc.queue import GGcQueue, TabulatedWaits
from qcli.analytic.single_station.ggc.random_walk import StepTerm, random_walk_maximum
from qcli.errors import NotApplicableError
from qcli.model.distributions import Deterministic, Distribution, Normal
from qcli.model.families import empirical
from qcli.numerics.arrays import Floats

_MEMORY = 0.3  # calibrated: the rounds that decide a wait, for each unit of variance over slack^2
_NEIGHBOURS = 60  # on each side, that a service may overtake


class LindleyWaits(TabulatedWaits):
    def __init__(self, queue: GGcQueue) -> None:
        super().__init__()
        gaps, service = queue.gaps, queue.service
        terms = [StepTerm(service, 1), StepTerm(gaps, -queue.servers)]
        if queue.servers > 1 and service.scv > 1e-12:
            thinned, varying = _sorted_round(queue)
            shift = service.mean - varying.mean - queue.servers * (gaps.mean - thinned.mean)
            terms = [StepTerm(varying, 1), StepTerm(thinned, -queue.servers)]
            terms.append(StepTerm(Deterministic(abs(shift)), 1 if shift > 0 else -1))
            service = _recentred(varying, service.mean)
        spread = math.sqrt(sum(abs(draws) * law.variance for law, draws in terms))
        self._peak = random_walk_maximum(terms, min(spread, service.mean))
        self.mean, self.probability = self._peak.mean, self.tail(0.0)
        self.occupancy = DistributionalLittleNumber(gaps, service, self.tails, self._peak.longest)

    def second_moment(self) -> float:
        return self._peak.second_moment

    def tails(self, times: Floats) -> Floats:
        return self._peak.tail(times)


def _sorted_round(queue: GGcQueue) -> tuple[Distribution, Distribution]:
    """The gaps and the service of servers in turn that would wait alike.

    A task takes the first server that is free, which sorts the times at which services end, and
    the sorted times vary less. Over several rounds they vary less again for each round.
    """
    gaps, servers = queue.gaps, queue.servers
    if math.isinf(gaps.variance):
        raise NotApplicableError("the variance of the gaps is infinite")
    spread = math.sqrt(queue.service.variance) / gaps.mean  # in gaps, as the slack is
    slack = servers - queue.offered
    service, rounds = _sorted_service(queue.service, gaps.mean), 1.0
    own = service.variance / gaps.mean**2
    shape = own / _sorted_variance(spread, servers)  # 1 for a normal law
    for _ in range(30):
        even = _sorted_variance(spread * math.sqrt(rounds), servers) / rounds
        variance = (1 - gaps.scv) * even * (1 + (shape - 1) / rounds)
        variance += gaps.scv * spread**2 / servers * (1 - 1 / rounds)
        rounds = 1 + _MEMORY * (variance + servers * gaps.scv) / slack**2
    if variance < 0:  # varied services thin out bursts
        return gaps.scaled(math.sqrt(1 + variance / (servers * gaps.scv))), Deterministic(0.0)
    return gaps, service.scaled(math.sqrt(variance / own)) if own * variance else Deterministic(0.0)


def _sorted_service(service: Distribution, gap: float) -> Distribution:
    """When services begin `gap` apart, the time from the k-th beginning to the k-th end."""
    spread = math.sqrt(service.variance) / gap
    if spread > _NEIGHBOURS / 6:
        return Normal(service.mean, gap * math.sqrt(_sorted_variance(spread, math.inf)))
    low, high = service.inverse_tail(np.array([1 - 1e-9, 1e-9]))
    reach = 7 * gap * math.sqrt(spread) + gap
    times = np.linspace(max(low, service.mean - reach), min(high, service.mean + reach), 2000)
    neighbours = min(math.ceil((high - low) / gap), _NEIGHBOURS)
    unfinished = np.zeros((2 * neighbours + 2, len(times)))  # the law of their number, at each time
    unfinished[0] = 1.0
    for place in range(-neighbours, neighbours + 1):
        more = unfinished[:-1] * service.tail(times - place * gap)
        unfinished[:-1] -= more
        unfinished[1:] += more
    chances = -np.diff(unfinished[neighbours + 1 :].sum(axis=0), prepend=1.0, append=0.0)
    values = np.r_[times[0], (times[:-1] + times[1:]) / 2, times[-1]]
    return empirical(values.tolist(), chances.tolist())


def _recentred(law: Distribution, mean: float) -> Distribution:
    if isinstance(law, Normal):
        return Normal(mean, law.sigma)
    atoms = law.atoms()
    return empirical(
        (np.maximum(np.array(list(atoms)) + mean - law.mean, 0)).tolist(), atoms.values()
    )


def _sorted_variance(spread: float, servers: float) -> float:
    """Of the k-th smallest of so many evenly spaced times, once each has had a normal error added:
    the error's own while they keep their order, and that of their mean once they are well mixed."""
    knee = 1 / (2 * math.sqrt(math.pi))
    if spread > knee * servers:
        return spread**2 / servers + knee**2 * (servers - 1)
    return spread**2 if spread < knee else knee * (2 * spread - knee)

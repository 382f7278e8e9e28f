"""Waits by Lindley's (1952) equation, for servers that take tasks in cyclic order.

This holds for G/G/1, and for G/D/c, where each server receives every c-th arrival. For G/G/c with
nearly constant service times it is a heuristic.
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

# Heuristic, calibrated on simulations and checked by benchmarks/ggc_grid.py: the number of rounds
# of service that determine a wait, per unit of variance / slack^2.
_ROUNDS_FACTOR = 0.3
_NEIGHBOURS = 60  # the services on each side that one service may overtake


class LindleyWaits(TabulatedWaits):
    """The wait as the maximum of a random walk with steps of a service less c interarrivals."""

    def __init__(self, queue: GGcQueue) -> None:
        super().__init__()
        interarrival, service = queue.interarrival, queue.service
        terms = [StepTerm(service, 1), StepTerm(interarrival, -queue.servers)]
        if queue.servers > 1 and service.scv > 1e-12:
            thinned, varying = _equivalent_cyclic_queue(queue)
            shift = service.mean - varying.mean - queue.servers * (interarrival.mean - thinned.mean)
            terms = [StepTerm(varying, 1), StepTerm(thinned, -queue.servers)]
            terms.append(StepTerm(Deterministic(abs(shift)), 1 if shift > 0 else -1))
            service = _recentred(varying, service.mean)
        spread = math.sqrt(sum(abs(term.draws) * term.distribution.variance for term in terms))
        self._maximum = random_walk_maximum(terms, min(spread, service.mean))
        self.mean, self.probability = self._maximum.mean, self.tail(0.0)
        self.occupancy = DistributionalLittleNumber(
            interarrival, service, self.tails, self._maximum.upper_bound
        )

    def second_moment(self) -> float:
        return self._maximum.second_moment

    def tails(self, times: Floats) -> Floats:
        return self._maximum.tail(times)


def _equivalent_cyclic_queue(queue: GGcQueue) -> tuple[Distribution, Distribution]:
    """Return the interarrival and service times of a cyclic queue with similar waits (a heuristic).

    A task takes the first free server, which sorts the completion times. The sorted times vary less
    than the service times, and less again per round when a wait builds up over several rounds.
    """
    interarrival, servers = queue.interarrival, queue.servers
    if math.isinf(interarrival.variance):
        raise NotApplicableError("the variance of the interarrival times is infinite")
    spread = math.sqrt(queue.service.variance) / interarrival.mean  # in interarrival times
    slack = servers - queue.offered
    service, rounds = _sorted_service(queue.service, interarrival.mean), 1.0
    own = service.variance / interarrival.mean**2
    shape = own / _sorted_variance(spread, servers)  # 1 for a normal distribution
    for _ in range(30):
        per_round = _sorted_variance(spread * math.sqrt(rounds), servers) / rounds
        variance = (1 - interarrival.scv) * per_round * (1 + (shape - 1) / rounds)
        variance += interarrival.scv * spread**2 / servers * (1 - 1 / rounds)
        rounds = 1 + _ROUNDS_FACTOR * (variance + servers * interarrival.scv) / slack**2
    if variance < 0:  # variable service times smooth out bursts of arrivals
        factor = math.sqrt(1 + variance / (servers * interarrival.scv))
        return interarrival.scaled(factor), Deterministic(0.0)
    if not own * variance:
        return interarrival, Deterministic(0.0)
    return interarrival, service.scaled(math.sqrt(variance / own))


def _sorted_service(service: Distribution, mean_interarrival: float) -> Distribution:
    """Return the time from the k-th start to the k-th completion, if starts are evenly spaced."""
    spread = math.sqrt(service.variance) / mean_interarrival
    if spread > _NEIGHBOURS / 6:
        return Normal(
            service.mean, mean_interarrival * math.sqrt(_sorted_variance(spread, math.inf))
        )
    low, high = service.inverse_tail(np.array([1 - 1e-9, 1e-9]))
    half_width = 7 * mean_interarrival * math.sqrt(spread) + mean_interarrival
    times = np.linspace(
        max(low, service.mean - half_width), min(high, service.mean + half_width), 2000
    )
    neighbours = min(math.ceil((high - low) / mean_interarrival), _NEIGHBOURS)
    unfinished = np.zeros((2 * neighbours + 2, len(times)))  # P(k unfinished) by time
    unfinished[0] = 1.0
    for offset in range(-neighbours, neighbours + 1):
        more = unfinished[:-1] * service.tail(times - offset * mean_interarrival)
        unfinished[:-1] -= more
        unfinished[1:] += more
    probabilities = -np.diff(unfinished[neighbours + 1 :].sum(axis=0), prepend=1.0, append=0.0)
    values = np.r_[times[0], (times[:-1] + times[1:]) / 2, times[-1]]
    return empirical(values.tolist(), probabilities.tolist())


def _recentred(distribution: Distribution, mean: float) -> Distribution:
    """Shift a normal or discrete distribution to the given mean."""
    if isinstance(distribution, Normal):
        return Normal(mean, distribution.sigma)
    atoms = distribution.atoms()
    return empirical(
        (np.maximum(np.array(list(atoms)) + mean - distribution.mean, 0)).tolist(), atoms.values()
    )


def _sorted_variance(spread: float, servers: float) -> float:
    """Approximate the variance of an order statistic of evenly spaced times with normal noise.

    It is the noise variance while the times keep their order, and approaches the variance of their
    mean once they are well mixed. `spread` is the noise's standard deviation, and `servers` the
    number of times.
    """
    knee = 1 / (2 * math.sqrt(math.pi))
    if spread > knee * servers:
        return spread**2 / servers + knee**2 * (servers - 1)
    return spread**2 if spread < knee else knee * (2 * spread - knee)

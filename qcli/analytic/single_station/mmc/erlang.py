"""M/M/c with unlimited room (Erlang 1917). The usual measures need no arrays, for speed."""

import math
from functools import cached_property

from qcli.analytic.station import Occupancy, Stream


def erlang_b(servers: int, load: float) -> float:
    """The share of arrivals that find every server busy, where there is no room to wait."""
    if load == 0:
        return 0.0
    # The recursion forgets its start, so it can begin some deviations below the mass.
    first = max(int(min(load, servers) - 10 * math.sqrt(servers)) - 10, 0)
    inverse = 1.0
    for n in range(first + 1, servers + 1):
        inverse = 1 + inverse * n / load
        if inverse > 1e300:
            return 0.0
    return 1 / inverse


def erlang_c(servers: int, load: float) -> float:
    """The share of arrivals that must wait, for a load below the number of servers."""
    blocked = erlang_b(servers, load)
    return servers * blocked / (servers - load + load * blocked)


def exponential_response_tail(delayed: float, waiting: float, serving: float) -> float:
    """P(response > t), where a share `delayed` wait, and waits and services are exponential.

    `waiting` and `serving` are t over the mean wait of those who wait, and over the mean service.
    """
    apart = abs(serving - waiting)
    blend = math.exp(-min(serving, waiting)) * (-math.expm1(-apart) / apart if apart else 1.0)
    return math.exp(-serving) + delayed * serving * blend


class MMcNumber(Occupancy):
    """The number present of a class that makes up `share` of the load."""

    def __init__(self, servers: int, load: float, delayed: float, share: float = 1.0) -> None:
        self.servers, self.load, self.delayed, self.share = servers, load, delayed, share

    def equals(self, n: int) -> float | None:
        if n or self.share < 1:
            return self._whole.equals(n)
        if self.delayed == 0:
            return math.exp(-self.load)
        at_servers = math.log(self.delayed) + math.log1p(-self.load / self.servers)
        steps_down = math.lgamma(self.servers + 1) - self.servers * math.log(self.load)
        return math.exp(at_servers + steps_down)

    def over(self, n: int) -> float | None:
        return self._whole.over(n)

    def variance(self) -> float | None:
        return self._whole.variance()

    @cached_property
    def _whole(self) -> Occupancy:
        from qcli.analytic.single_station.mmc.chain import birth_death_distribution
        from qcli.analytic.single_station.number_in_system import ThinnedNumber

        return ThinnedNumber(birth_death_distribution(self.servers, {0: self.load}), self.share)


class MMcMeans(Stream):
    """What holds in any order of service that is blind to the lengths of tasks."""

    def __init__(
        self, rate: float, mean: float, number: MMcNumber, *, starts_at_once: bool = False
    ) -> None:
        super().__init__(rate, mean)
        self.number, self.delayed, self.starts_at_once = number, number.delayed, starts_at_once
        self.utilization = number.load / number.servers
        self.backlog = mean / (number.servers - number.load)  # the mean wait of those who wait

    def mean_wait(self) -> float:
        return self.delayed * self.backlog

    def wait_probability(self) -> float:
        return 0.0 if self.starts_at_once else self.delayed

    def occupancy(self) -> Occupancy:
        return self.number


class MMcFCFS(MMcMeans):
    """First come first served: a wait, if there is one, is exponential."""

    def wait_variance(self) -> float:
        return self.delayed * (2 - self.delayed) * self.backlog**2

    def response_variance(self) -> float:
        return self.wait_variance() + self.mean_service**2

    def wait_tail(self, t: float) -> float:
        return self.delayed * math.exp(-t / self.backlog)

    def response_tail(self, t: float) -> float:
        return exponential_response_tail(self.delayed, t / self.backlog, t / self.mean_service)

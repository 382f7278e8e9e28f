"""M/M/c with unlimited capacity: the Erlang C model (Erlang 1917).

The Erlang B and C formulas themselves are in `qcli.numerics.erlang`.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from qcli.analytic.single_station.streams import MeansOnlyStream
from qcli.analytic.station import Occupancy


def exponential_response_tail(delay_probability: float, waiting: float, serving: float) -> float:
    """Return P(response > t) where the service time and any positive wait are exponential.

    `waiting` is t over the mean wait of delayed tasks, and `serving` is t over the mean service
    time.
    """
    difference = abs(serving - waiting)
    convolution = math.exp(-min(serving, waiting)) * (
        -math.expm1(-difference) / difference if difference else 1.0
    )
    return math.exp(-serving) + delay_probability * serving * convolution


@dataclass
class MMcNumber(Occupancy):
    """The number in system in M/M/c, for a class that makes up `share` of the offered load."""

    servers: int
    load: float
    delay_probability: float
    share: float = 1.0

    def equals(self, n: int) -> float | None:
        if n or self.share < 1:
            return self._distribution.equals(n)
        if self.delay_probability == 0:
            return math.exp(-self.load)
        at_servers = math.log(self.delay_probability) + math.log1p(-self.load / self.servers)
        steps_down = math.lgamma(self.servers + 1) - self.servers * math.log(self.load)
        return math.exp(at_servers + steps_down)

    def over(self, n: int) -> float | None:
        return self._distribution.over(n)

    def variance(self) -> float | None:
        return self._distribution.variance()

    @cached_property
    def _distribution(self) -> Occupancy:
        from qcli.analytic.single_station.mmc.chain import birth_death_distribution
        from qcli.analytic.single_station.number_in_system import ThinnedNumber

        return ThinnedNumber(birth_death_distribution(self.servers, {0: self.load}), self.share)


class MMcMeans(MeansOnlyStream):
    """The M/M/c results that hold under any discipline that ignores service times."""

    wait: float
    delay_probability: float

    def __init__(
        self, rate: float, mean: float, number: MMcNumber, *, starts_on_arrival: bool = False
    ) -> None:
        self.servers, self.utilization = number.servers, number.load / number.servers
        self.conditional_wait = mean / (number.servers - number.load)  # E[W | W > 0]
        wait = number.delay_probability * self.conditional_wait
        delay_probability = 0.0 if starts_on_arrival else number.delay_probability
        super().__init__(rate, mean, wait, delay_probability, number)


class MMcFCFS(MMcMeans):
    """A class in M/M/c under FCFS, where the wait of a delayed task is exponential."""

    def wait_variance(self) -> float:
        return self.delay_probability * (2 - self.delay_probability) * self.conditional_wait**2

    def response_variance(self) -> float:
        return self.wait_variance() + self.mean_service**2

    def wait_tail(self, t: float) -> float:
        return self.delay_probability * math.exp(-t / self.conditional_wait)

    def response_tail(self, t: float) -> float:
        return exponential_response_tail(
            self.delay_probability, t / self.conditional_wait, t / self.mean_service
        )

"""M/M/c with preemptive priorities and one exponential service time for all classes."""

import math
from functools import cached_property

import numpy as np

from qcli.analytic.single_station.budget import InversionBudget
from qcli.analytic.single_station.delay_cycle.traffic import mm1_busy_period_one_minus_lst
from qcli.analytic.single_station.mmc.birth_death import mmc_streams
from qcli.analytic.single_station.mmc.erlang import MMcNumber
from qcli.analytic.single_station.station_model import StationModel
from qcli.analytic.station import Stream
from qcli.numerics import poisson
from qcli.numerics.arrays import Complexes
from qcli.numerics.erlang import erlang_c
from qcli.numerics.inversion import LaplaceInverse, label_probability


def preemptive_streams(station: StationModel, stable: int, mean: float) -> dict[int, Stream]:
    """Return the streams, by class index, of the first `stable` levels."""
    servers, higher, budget = int(station.servers), 0.0, InversionBudget(station)
    streams: dict[int, Stream] = {}
    for members in station.levels[:stable]:
        load = higher + station.load(members)
        if higher == 0:
            number = MMcNumber(servers, load, erlang_c(servers, load))
            streams.update(zip(members, mmc_streams(station, members, number), strict=True))
        else:
            level = _HigherRankedCount(servers, higher, load, budget)
            stream_type = _MMcPreemptedFCFS if station.discipline == "fcfs" else _MMcPreemptedMeans
            for index in members:
                streams[index] = stream_type(
                    station.rates[index], mean, level, starts_on_arrival=station.starts_on_arrival
                )
        higher = load
    return streams


class _HigherRankedCount:
    """The number of tasks that rank above a tagged task, as a birth-death process.

    The tagged task is in service while this count is less than the number of servers. The count
    starts as the number in M/M/c at `load`, the offered load of the task's level and those above
    it. It rises with arrivals to the `higher` levels and falls with departures. Time is in units of
    the mean service time.
    """

    def __init__(self, servers: int, higher: float, load: float, budget: InversionBudget) -> None:
        self.servers, self.higher, self.load, self.budget = servers, higher, load, budget
        # Heuristic cutoff: from a lower count, the task finishes before the servers can fill.
        self.first = max(int(servers - 16 * math.sqrt(servers) - 40), 0)
        self.states = servers - self.first
        noise = 1e-15 * servers / (servers - load)
        self.inverses = {
            False: LaplaceInverse(
                lambda s: self.one_minus_lst(s, with_service=False) / s, noise=noise
            ),
            True: LaplaceInverse(
                lambda s: self.one_minus_lst(s, with_service=True) / s, noise=noise
            ),
        }

    @cached_property
    def delay_probability(self) -> float:
        """The probability that the tagged task cannot start on arrival (Erlang C)."""
        return erlang_c(self.servers, self.load)

    @cached_property
    def _found_on_arrival(self) -> list[float]:
        """The probabilities that an arrival finds first, ..., servers - 1 tasks ranked above it."""
        logs = poisson.log_pmf(np.arange(self.first, self.servers + 1.0), self.load)
        at_servers = self.delay_probability * (1 - self.load / self.servers)
        scale = math.log(at_servers) - logs[-1] if at_servers > 1e-280 else 0.0
        return list(np.exp(logs[:-1] + scale).tolist())

    def one_minus_lst(self, s: Complexes, *, with_service: bool) -> Complexes:
        """Return 1 - E[exp(-sX)], where X is the wait, or the response time if `with_service`."""
        if with_service:
            self.budget.time.spend(200 + self.states * (10 + len(s) / 50))
        busy = mm1_busy_period_one_minus_lst(self.higher, self.servers, s)
        return np.asarray(self._one_minus_lst(busy, s if with_service else 0.0))

    def _one_minus_lst(self, busy: Complexes, s_in_service: Complexes | float) -> Complexes:
        """Solve the tridiagonal first-step equations for 1 - LST by forward elimination.

        `busy` is 1 - LST of one period out of service. `s_in_service` is the transform variable for
        time in service, or 0 if that time is not counted. Each state's value is `base` plus `slope`
        times that of the next, and the sum so far is `total` plus `weight` times the same.
        """
        base, slope = s_in_service / (1 + s_in_service), 0 * s_in_service
        total, weight = (
            base * max(1 - self.delay_probability - math.fsum(self._found_on_arrival), 0.0),
            0 * s_in_service,
        )
        for n, probability in enumerate(self._found_on_arrival, self.first):
            leaving = s_in_service + 1 + self.higher + n * (1 - slope)
            base, slope = (s_in_service + n * base) / leaving, self.higher / leaving
            total, weight = total + (weight + probability) * base, (weight + probability) * slope
        last = (base + slope * busy) / (1 - slope * (1 - busy))
        ratio = self.load / self.servers
        queued = busy / (1 - ratio + ratio * busy)
        out = total + weight * (busy + (1 - busy) * last)
        return np.asarray(out + self.delay_probability * (queued + (1 - queued) * last))

    def moments(self, *, with_service: bool) -> tuple[float, float]:
        """Return the first two moments by complex-step differentiation, free of cancellation."""
        step = 1e-9 * (1 - self.load / self.servers) ** 2
        value = complex(self.one_minus_lst(np.array([1j * step]), with_service=with_service)[0])
        return value.imag / step, 2 * value.real / step**2

    @cached_property
    def wait_moments(self) -> tuple[float, float]:
        return self.moments(with_service=False)

    def tail(self, t: float, *, with_service: bool) -> float:
        """Return P(wait > t), or P(response > t) if `with_service`."""
        if t == 0:
            return (
                1.0
                if with_service
                else float(self._one_minus_lst(np.ones(1, complex), 0.0)[0].real)
            )
        value, error = self.inverses[with_service](t)
        return label_probability(max(value, 0.0), error)


class _MMcPreemptedMeans(Stream):
    """The results for a class below the top level that hold under any discipline."""

    def __init__(
        self, rate: float, mean: float, count: _HigherRankedCount, *, starts_on_arrival: bool
    ) -> None:
        super().__init__(rate, mean)
        self.count, self.starts_on_arrival = count, starts_on_arrival

    def mean_wait(self) -> float:
        return self.count.wait_moments[0] * self.mean_service

    def wait_probability(self) -> float:
        count = self.count
        return (
            erlang_c(count.servers, count.higher)
            if self.starts_on_arrival
            else count.delay_probability
        )


class _MMcPreemptedFCFS(_MMcPreemptedMeans):
    """A class below the top level, with FCFS within its level."""

    def wait_second_moment(self) -> float:
        return self.count.wait_moments[1] * self.mean_service**2

    def response_second_moment(self) -> float:
        return self.count.moments(with_service=True)[1] * self.mean_service**2

    def wait_tail(self, t: float) -> float:
        return self.count.tail(t / self.mean_service, with_service=False)

    def response_tail(self, t: float) -> float:
        return self.count.tail(t / self.mean_service, with_service=True)

"""The levels of M/M/c. While all servers are busy, they act as one that is c times as fast."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from qcli.analytic.distributions.counts import log_poisson
from qcli.analytic.single_station.budget import InversionBudget
from qcli.analytic.single_station.delay_cycle.streams import MeansOnlyStream, NonPreemptedStream
from qcli.analytic.single_station.delay_cycle.traffic import mm1_busy_period_one_minus_lst
from qcli.analytic.single_station.mg1.priority_levels import level_delay_cycles
from qcli.analytic.single_station.mmc.birth_death import mmc_streams
from qcli.analytic.single_station.mmc.erlang import MMcNumber, erlang_c
from qcli.analytic.single_station.overload import overloaded_streams, stable_levels
from qcli.analytic.single_station.station_model import StationModel
from qcli.analytic.station import Occupancy, StationSolution, Stream, UnboundedOccupancy
from qcli.errors import NotApplicableError
from qcli.model.distributions import Exponential
from qcli.numerics.arrays import Complexes
from qcli.numerics.inversion import LaplaceInverse, label_probability


def solve_priorities(stage: StationModel) -> StationSolution:
    mean = stage.exponential_mean()
    if mean is None:
        raise NotApplicableError("the classes do not share one exponential service time")
    servers, load = int(stage.servers), stage.load()
    stable, spare = stable_levels(stage)
    keeps_up = stable == len(stage.levels)
    delayed = erlang_c(servers, load) if keeps_up else 1.0
    if stage.preemption == "none":
        by_class = _without_preemption(stage, delayed * servers / min(load, servers))
    else:
        by_class = _with_preemption(stage, stable, mean)
    if not keeps_up:
        by_class |= overloaded_streams(stage, stable, spare, erlang_c(servers, servers - spare))
    number = MMcNumber(servers, load, delayed) if keeps_up else UnboundedOccupancy()
    return StationSolution(stage.model, [by_class[i] for i in range(len(by_class))], number)


def newest_first(
    stage: StationModel, whole: MMcNumber, numbers: Sequence[Occupancy]
) -> list[Stream]:
    """One level, served last come first served."""
    streams = _without_preemption(stage, whole.delayed * whole.servers / whole.load)
    for stream, number in zip(streams.values(), numbers, strict=True):
        assert isinstance(stream, MeansOnlyStream)
        stream.number = number
    return list(streams.values())


def _without_preemption(stage: StationModel, share: float) -> dict[int, Stream]:
    """`share` is the chance of a wait, over what it would be at the one fast server."""
    fast = Exponential(stage.laws[0].mean / stage.servers)
    pooled = replace(stage, servers=1, laws=[fast] * len(stage.laws))
    streams: dict[int, Stream] = {}
    for members, alone in zip(stage.levels, level_delay_cycles(pooled), strict=False):
        position = replace(alone, share=share, newest_first=stage.discipline == "lcfs")
        for index in members:
            rate, law = stage.rates[index], stage.laws[index]
            if stage.discipline == "random":
                streams[index] = MeansOnlyStream(
                    rate, law.mean, position.moments[0], position.delayed
                )
            else:
                streams[index] = NonPreemptedStream(rate, law, position)
    return streams


def _with_preemption(stage: StationModel, stable: int, mean: float) -> dict[int, Stream]:
    servers, higher, effort = int(stage.servers), 0.0, InversionBudget(stage)
    streams: dict[int, Stream] = {}
    for members in stage.levels[:stable]:
        load = higher + stage.load(members)
        if higher == 0:
            number = MMcNumber(servers, load, erlang_c(servers, load))
            streams.update(zip(members, mmc_streams(stage, members, number), strict=True))
        else:
            level = _HigherRankedCount(servers, higher, load, effort)
            kind = _MMcPreemptedFCFS if stage.discipline == "fcfs" else _MMcPreemptedMeans
            for index in members:
                streams[index] = kind(stage.rates[index], mean, level, stage.serves_newcomers)
        higher = load
    return streams


class _HigherRankedCount:
    """The number of tasks that rank above a given one, which is served while they are fewer than
    the servers. It starts as the number in M/M/c at `load`, rises with the arrivals of `higher`,
    and falls with their departures. Time is in mean service times."""

    def __init__(self, servers: int, higher: float, load: float, effort: InversionBudget) -> None:
        self.servers, self.higher, self.load, self.effort = servers, higher, load, effort
        # From further down the task is done before the servers could ever fill.
        self.first = max(int(servers - 16 * math.sqrt(servers) - 40), 0)
        self.states = servers - self.first
        noise = 1e-15 * servers / (servers - load)
        self.inverses = {
            False: LaplaceInverse(lambda s: self.gap(s, with_service=False) / s, noise=noise),
            True: LaplaceInverse(lambda s: self.gap(s, with_service=True) / s, noise=noise),
        }

    @cached_property
    def delayed(self) -> float:
        return erlang_c(self.servers, self.load)

    @cached_property
    def _found(self) -> list[float]:
        """The chances that an arrival finds first, first + 1, ... servers - 1 tasks above it."""
        logs = log_poisson(np.arange(self.first, self.servers + 1.0), self.load)
        at_servers = self.delayed * (1 - self.load / self.servers)
        scale = math.log(at_servers) - logs[-1] if at_servers > 1e-280 else 0.0
        return list(np.exp(logs[:-1] + scale).tolist())

    def gap(self, s: Complexes, *, with_service: bool) -> Complexes:
        """1 - E[exp(-sX)] for the wait or the response."""
        if with_service:
            self.effort.spend(200 + self.states * (10 + len(s) / 50))
        busy = mm1_busy_period_one_minus_lst(self.higher, self.servers, s)
        return np.asarray(self._gap(busy, s if with_service else 0.0))

    def _gap(self, busy: Complexes, clock: Complexes | float) -> Complexes:
        """`busy` is the gap of a spell out of service, and `clock` counts the time in service.

        Going up the states, each one's gap is `base + slope` times that of the next, and the sum
        over the states so far is `total + weight` times the same.
        """
        base, slope = clock / (1 + clock), 0 * clock
        total, weight = base * max(1 - self.delayed - math.fsum(self._found), 0.0), 0 * clock
        for n, chance in enumerate(self._found, self.first):
            leaving = clock + 1 + self.higher + n * (1 - slope)
            base, slope = (clock + n * base) / leaving, self.higher / leaving
            total, weight = total + (weight + chance) * base, (weight + chance) * slope
        last = (base + slope * busy) / (1 - slope * (1 - busy))
        ratio = self.load / self.servers
        queued = busy / (1 - ratio + ratio * busy)
        out = total + weight * (busy + (1 - busy) * last)
        return np.asarray(out + self.delayed * (queued + (1 - queued) * last))

    def moments(self, *, with_service: bool) -> tuple[float, float]:
        """A tiny imaginary step gives both, with no difference to lose digits in."""
        step = 1e-9 * (1 - self.load / self.servers) ** 2
        gap = complex(self.gap(np.array([1j * step]), with_service=with_service)[0])
        return gap.imag / step, 2 * gap.real / step**2

    @cached_property
    def wait_moments(self) -> tuple[float, float]:
        return self.moments(with_service=False)

    def tail(self, t: float, *, with_service: bool) -> float:
        if t == 0:
            return 1.0 if with_service else float(self._gap(np.ones(1, complex), 0.0)[0].real)
        value, error = self.inverses[with_service](t)
        return label_probability(max(value, 0.0), error)


class _MMcPreemptedMeans(Stream):
    def __init__(
        self, rate: float, mean: float, rank: _HigherRankedCount, serves_newcomers: bool
    ) -> None:
        super().__init__(rate, mean)
        self.rank, self.serves_newcomers = rank, serves_newcomers

    def mean_wait(self) -> float:
        return self.rank.wait_moments[0] * self.mean_service

    def wait_probability(self) -> float:
        rank = self.rank
        return erlang_c(rank.servers, rank.higher) if self.serves_newcomers else rank.delayed


class _MMcPreemptedFCFS(_MMcPreemptedMeans):
    def wait_second_moment(self) -> float:
        return self.rank.wait_moments[1] * self.mean_service**2

    def response_second_moment(self) -> float:
        return self.rank.moments(with_service=True)[1] * self.mean_service**2

    def wait_tail(self, t: float) -> float:
        return self.rank.tail(t / self.mean_service, with_service=False)

    def response_tail(self, t: float) -> float:
        return self.rank.tail(t / self.mean_service, with_service=True)

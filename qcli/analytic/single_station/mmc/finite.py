"""Stations with limited room, balking or a population, whose number present is a simple chain."""

import math
from bisect import bisect_right
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from qcli.analytic.distributions.counts import CountMixture, TabulatedCounts, poisson_rule
from qcli.analytic.single_station.mmc.chain import birth_death_distribution
from qcli.analytic.single_station.number_in_system import ThinnedNumber
from qcli.analytic.single_station.overload import overloaded_streams
from qcli.analytic.single_station.station_model import StationModel, saturates
from qcli.analytic.single_station.streams import (
    BlockingStream,
    FullyBlockedStream,
    NoWaitStream,
    OverloadedStream,
)
from qcli.analytic.station import StationSolution, Stream, UnboundedOccupancy
from qcli.errors import NotApplicableError

Balk = tuple[tuple[int, float], ...]


def _balking(balk: Balk, present: float) -> float:
    step = bisect_right(balk, (present, math.inf))
    return balk[step - 1][1] if step else 0.0


class _Admission:
    """What the arrivals with one rule of balking find, and which of them come in."""

    def __init__(self, seen: CountMixture, balk: Balk, stage: StationModel) -> None:
        self.servers = stage.servers
        kept, self.lost = [], 0.0
        for log, part in seen.log_parts:
            leaving = 1.0 if part.start >= stage.capacity else _balking(balk, part.start)
            self.lost += leaving * math.exp(log)
            if leaving < 1:
                kept.append((log + math.log1p(-leaving), part))
        self.admitted = math.fsum(math.exp(log) for log, _ in kept)
        self.found = CountMixture(kept) if kept else None
        parts = self.found.log_parts if self.found else []
        queued = [(log, part) for log, part in parts if part.start >= stage.servers]
        self.delayed = math.fsum(math.exp(log) for log, _ in queued)
        self.queued = CountMixture(queued) if queued else None  # what those who must wait find
        self.tail = cache(self._tail)

    @cached_property
    def turns(self) -> tuple[float, float]:
        """The mean and variance of a wait, in units of the mean time between two departures."""
        if self.queued is None:
            return 0.0, 0.0
        ahead = self.queued.mean_above(self.servers - 1)
        spread = self.queued.variance + ahead + (1 - self.delayed) * ahead**2
        return self.delayed * ahead, self.delayed * spread

    def _tail(self, services: float, with_service: bool) -> float:
        """P(wait or response > so many mean service times). While all servers are busy departures
        are Poisson, and once a task is in service each is its own with the chance 1 / servers."""
        undelayed = (1 - self.delayed) * math.exp(-services) if with_service else 0.0
        if self.queued is None:
            return undelayed
        departures, probabilities = poisson_rule(services * self.servers)
        cleared = departures + self.servers - 1  # a task that found no more than this has started
        left = self.queued.over(cleared)
        if with_service and self.servers == 1:
            left = left + self.queued.at(cleared)
        elif with_service:
            left = left + self.queued.discounted_cdf(cleared, -math.log1p(-1 / self.servers))
        return undelayed + self.delayed * float(probabilities @ left)


class _BirthDeathMeans(BlockingStream):
    def __init__(
        self,
        rate: float,
        mean: float,
        door: _Admission,
        number: ThinnedNumber | None,
        stage: StationModel,
    ) -> None:
        super().__init__(rate, mean, door.admitted, door.lost, number)
        self.door, self.stage = door, stage
        self.between_departures = mean / stage.servers

    def mean_wait(self) -> float | None:
        # Where classes balk differently, the order of service moves waits from one to another.
        if self.number is None and self.stage.discipline != "fcfs":
            return None
        return self.door.turns[0] * self.between_departures

    def wait_probability(self) -> float:
        return 0.0 if self.stage.serves_newcomers else self.door.delayed


class _BirthDeathFCFS(_BirthDeathMeans):
    def wait_variance(self) -> float:
        return self.door.turns[1] * self.between_departures**2

    def response_variance(self) -> float:
        return self.wait_variance() + self.mean_service**2

    def wait_tail(self, t: float) -> float:
        return self.door.tail(t / self.mean_service, False)

    def response_tail(self, t: float) -> float:
        return self.door.tail(t / self.mean_service, True)


def solve_birth_death(stage: StationModel) -> StationSolution:
    """For one level whose classes share an exponential service time, or in which only the mean
    matters and all classes balk alike. A population must be the only class."""
    classes = stage.model.classes
    if len(classes) > 1 and any(tasks.population is not None for tasks in classes):
        raise NotApplicableError("a population shares the station with other classes")
    if classes[0].population is None:
        loads = _admitted_loads(stage)
        endless = stage.capacity == math.inf and all(loads.values())
        if endless and saturates(loads[max(loads)], stage.servers):
            return _overloaded(stage)
        present = seen = birth_death_distribution(stage.servers, loads, stage.capacity)
    else:
        present, seen = _population_laws(stage)
    doors = {balk: _Admission(seen, balk, stage) for balk in {tasks.balk for tasks in classes}}
    load = stage.load()
    streams = []
    for index, tasks in enumerate(classes):
        share = stage.load([index]) / load if load else 1.0
        number = ThinnedNumber(present, share) if len(doors) == 1 else None
        streams.append(_stream(stage, index, doors[tasks.balk], number))
    return StationSolution(stage.model, streams, ThinnedNumber(present))


def _stream(
    stage: StationModel, index: int, door: _Admission, number: ThinnedNumber | None
) -> Stream:
    tasks, law, rate = stage.model.classes[index], stage.laws[index], stage.rates[index]
    if tasks.population is not None and tasks.think is not None:
        response = law.mean * (1 + door.turns[0] / stage.servers)
        rate = tasks.population / (tasks.think.mean + door.admitted * response)
    if door.found is None:
        return FullyBlockedStream(rate, law.mean)
    if (len(stage.laws) == 1 and door.queued is None) or not stage.has_queue:
        return NoWaitStream(rate, law, door.admitted, door.lost, number)
    kind = _BirthDeathFCFS if stage.discipline == "fcfs" else _BirthDeathMeans
    return kind(rate, law.mean, door, number, stage)


def _admitted_loads(stage: StationModel) -> dict[int, float]:
    offered: dict[Balk, float] = {}
    for index, tasks in enumerate(stage.model.classes):
        offered[tasks.balk] = offered.get(tasks.balk, 0.0) + stage.load([index])
    steps = {0, *(n for balk in offered for n, _ in balk)}
    return {
        n: math.fsum(load * (1 - _balking(balk, n)) for balk, load in offered.items())
        for n in steps
    }


def _population_laws(stage: StationModel) -> tuple[CountMixture, CountMixture]:
    """The number present over time, and as an arrival finds it: as if its source were not there."""
    tasks = stage.model.classes[0]
    assert tasks.population is not None and tasks.think is not None
    counts = (tasks.population, tasks.population - 1)
    if tasks.think.mean == math.inf:
        raise NotApplicableError("the mean think time is infinite")
    if tasks.think.mean > 0:
        load = stage.laws[0].mean / tasks.think.mean
        loads = {0: load} | {n: load * (1 - share) for n, share in tasks.balk}
        present, seen = (
            birth_death_distribution(stage.servers, loads, stage.capacity, n) for n in counts
        )
    elif tasks.balk or tasks.population > stage.capacity:
        raise NotApplicableError("a source that is turned away would come back in no time")
    elif stage.discipline == "lcfs":
        raise NotApplicableError("with no think time, last come first served strands some tasks")
    else:
        present, seen = (CountMixture([(0.0, TabulatedCounts(n, np.ones(1)))]) for n in counts)
    return present, seen


def _overloaded(stage: StationModel) -> StationSolution:
    """In the long run every arrival finds the last step of its balking."""
    lost = [_balking(tasks.balk, math.inf) for tasks in stage.model.classes]
    rates = [rate * (1 - share) for rate, share in zip(stage.rates, lost, strict=True)]
    by_class = overloaded_streams(replace(stage, rates=rates), 0, stage.servers)
    for index, stream in by_class.items():
        assert isinstance(stream, OverloadedStream)
        stream.arrival_rate, stream.lost = stage.rates[index], lost[index]
        stream.admitted = 1 - lost[index]
        if lost[index] == 1:
            by_class[index] = FullyBlockedStream(stage.rates[index], stream.mean_service)
    streams = [by_class[index] for index in range(len(lost))]
    return StationSolution(stage.model, streams, UnboundedOccupancy(), totals={"utilization": 1.0})

"""Birth-death queues with a finite capacity, balking or a finite population.

They include M/M/c/K, the Erlang B loss model and the machine-repair model.
"""

import math
from bisect import bisect_right
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from qcli.analytic.distributions.counts import CountMixture, TabulatedCounts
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
from qcli.numerics import poisson

Balk = tuple[tuple[int, float], ...]


def _balk_probability(balk: Balk, present: float) -> float:
    """Return the probability that an arrival balks when it finds `present` tasks."""
    step = bisect_right(balk, (present, math.inf))
    return balk[step - 1][1] if step else 0.0


class _Admission:
    """What happens to the arrivals that share one balking rule.

    `seen` is the distribution of the number in system at their arrival. `found` is the same given
    that they are admitted, and `queued` given that they must also wait.
    """

    def __init__(self, seen: CountMixture, balk: Balk, station: StationModel) -> None:
        self.servers = station.servers
        kept, self.lost = [], 0.0
        for log, part in seen.log_parts:
            loss_probability = (
                1.0 if part.start >= station.capacity else _balk_probability(balk, part.start)
            )
            self.lost += loss_probability * math.exp(log)
            if loss_probability < 1:
                kept.append((log + math.log1p(-loss_probability), part))
        self.admitted = math.fsum(math.exp(log) for log, _ in kept)
        self.found = CountMixture(kept) if kept else None
        parts = self.found.log_parts if self.found else []
        queued = [(log, part) for log, part in parts if part.start >= station.servers]
        self.delay_probability = math.fsum(math.exp(log) for log, _ in queued)
        self.queued = CountMixture(queued) if queued else None  # as seen by delayed tasks
        self.tail = cache(self._tail)

    @cached_property
    def wait_moments(self) -> tuple[float, float]:
        """The mean and variance of the FCFS wait, in units of the mean time between departures."""
        if self.queued is None:
            return 0.0, 0.0
        ahead = self.queued.mean_above(self.servers - 1)
        variance = self.queued.variance + ahead + (1 - self.delay_probability) * ahead**2
        return self.delay_probability * ahead, self.delay_probability * variance

    def _tail(self, t: float, *, with_service: bool) -> float:
        """Return P(wait > t), or P(response > t), with t in units of the mean service time.

        While all servers are busy, departures are Poisson. Once a task is in service, each
        departure is its own with probability 1 / servers.
        """
        undelayed = (1 - self.delay_probability) * math.exp(-t) if with_service else 0.0
        if self.queued is None:
            return undelayed
        departures, probabilities = poisson.expectation_rule(t * self.servers)
        cleared = departures + self.servers - 1  # tasks that found at most this have started
        left = self.queued.over(cleared)
        if with_service and self.servers == 1:
            left = left + self.queued.at(cleared)
        elif with_service:
            left = left + self.queued.discounted_cdf(cleared, -math.log1p(-1 / self.servers))
        return undelayed + self.delay_probability * float(probabilities @ left)


class _BirthDeathMeans(BlockingStream):
    """The results for a class that do not require FCFS."""

    def __init__(
        self,
        rate: float,
        mean: float,
        admission: _Admission,
        number: ThinnedNumber | None,
        station: StationModel,
    ) -> None:
        super().__init__(rate, mean, admission.admitted, admission.lost, number)
        self.admission, self.station = admission, station
        self.between_departures = mean / station.servers

    def mean_wait(self) -> float | None:
        # Where classes balk differently, the order of service moves waits from one to another.
        if self.number is None and self.station.discipline != "fcfs":
            return None
        return self.admission.wait_moments[0] * self.between_departures

    def wait_probability(self) -> float:
        return 0.0 if self.station.starts_on_arrival else self.admission.delay_probability


class _BirthDeathFCFS(_BirthDeathMeans):
    """A class under FCFS, whose wait is a mixture of Erlang distributions."""

    def wait_variance(self) -> float:
        return self.admission.wait_moments[1] * self.between_departures**2

    def response_variance(self) -> float:
        return self.wait_variance() + self.mean_service**2

    def wait_tail(self, t: float) -> float:
        return self.admission.tail(t / self.mean_service, with_service=False)

    def response_tail(self, t: float) -> float:
        return self.admission.tail(t / self.mean_service, with_service=True)


def solve_birth_death(station: StationModel) -> StationSolution:
    """Solve one priority level as a birth-death process.

    The classes must share an exponential service time, or the queue must be insensitive and all
    classes balk alike. A finite population must be the only class.
    """
    classes = station.model.classes
    if len(classes) > 1 and any(task_class.population is not None for task_class in classes):
        raise NotApplicableError("a population shares the station with other classes")
    if classes[0].population is None:
        loads = _admitted_loads(station)
        unlimited = station.capacity == math.inf and all(loads.values())
        if unlimited and saturates(loads[max(loads)], station.servers):
            return _solve_overloaded(station)
        present = seen = birth_death_distribution(station.servers, loads, station.capacity)
    else:
        present, seen = _population_distributions(station)
    admissions = {
        balk: _Admission(seen, balk, station)
        for balk in {task_class.balk for task_class in classes}
    }
    load = station.load()
    streams = []
    for index, task_class in enumerate(classes):
        share = station.load([index]) / load if load else 1.0
        number = ThinnedNumber(present, share) if len(admissions) == 1 else None
        streams.append(_stream(station, index, admissions[task_class.balk], number))
    return StationSolution(station.model, streams, ThinnedNumber(present))


def _stream(
    station: StationModel, index: int, admission: _Admission, number: ThinnedNumber | None
) -> Stream:
    task_class, service, rate = (
        station.model.classes[index],
        station.services[index],
        station.rates[index],
    )
    if task_class.population is not None and task_class.think is not None:
        response = service.mean * (1 + admission.wait_moments[0] / station.servers)
        rate = task_class.population / (task_class.think.mean + admission.admitted * response)
    if admission.found is None:
        return FullyBlockedStream(rate, service.mean)
    if (len(station.services) == 1 and admission.queued is None) or not station.has_queue:
        return NoWaitStream(rate, service, admission.admitted, admission.lost, number)
    stream_type = _BirthDeathFCFS if station.discipline == "fcfs" else _BirthDeathMeans
    return stream_type(rate, service.mean, admission, number, station)


def _admitted_loads(station: StationModel) -> dict[int, float]:
    """Return the admitted load from each number in system at which a balking rule changes."""
    offered: dict[Balk, float] = {}
    for index, task_class in enumerate(station.model.classes):
        offered[task_class.balk] = offered.get(task_class.balk, 0.0) + station.load([index])
    steps = {0, *(n for balk in offered for n, _ in balk)}
    return {
        n: math.fsum(load * (1 - _balk_probability(balk, n)) for balk, load in offered.items())
        for n in steps
    }


def _population_distributions(station: StationModel) -> tuple[CountMixture, CountMixture]:
    """Return the distribution of the number in system over time, and as seen by an arrival.

    By the arrival theorem, an arriving source sees the steady state of the system without itself.
    """
    task_class = station.model.classes[0]
    assert task_class.population is not None and task_class.think is not None
    counts = (task_class.population, task_class.population - 1)
    if task_class.think.mean == math.inf:
        raise NotApplicableError("the mean think time is infinite")
    if task_class.think.mean > 0:
        load = station.services[0].mean / task_class.think.mean
        loads = {0: load} | {n: load * (1 - share) for n, share in task_class.balk}
        present, seen = (
            birth_death_distribution(station.servers, loads, station.capacity, n) for n in counts
        )
    elif task_class.balk or task_class.population > station.capacity:
        raise NotApplicableError("a blocked source with no think time would return instantly")
    elif station.discipline == "lcfs":
        raise NotApplicableError("with no think time, LCFS never serves some tasks")
    else:
        present, seen = (CountMixture([(0.0, TabulatedCounts(n, np.ones(1)))]) for n in counts)
    return present, seen


def _solve_overloaded(station: StationModel) -> StationSolution:
    """Solve an unstable queue, in which every arrival balks as if the queue were infinite."""
    lost = [_balk_probability(task_class.balk, math.inf) for task_class in station.model.classes]
    rates = [rate * (1 - share) for rate, share in zip(station.rates, lost, strict=True)]
    by_class = overloaded_streams(replace(station, rates=rates), 0, station.servers)
    for index, stream in by_class.items():
        assert isinstance(stream, OverloadedStream)
        stream.arrival_rate, stream.lost = station.rates[index], lost[index]
        stream.admitted = 1 - lost[index]
        if lost[index] == 1:
            by_class[index] = FullyBlockedStream(station.rates[index], stream.mean_service)
    streams = [by_class[index] for index in range(len(lost))]
    return StationSolution(
        station.model, streams, UnboundedOccupancy(), totals={"utilization": 1.0}
    )

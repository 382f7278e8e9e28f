"""Rare, large things in a model. A run that has not met them looks sure of a wrong answer."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.model.distributions import Distribution, Empirical, Mixture
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.lowering.totals import Moments, Totals, compound, is_cut, moments_of

Rates = dict[Distribution, float]  # draws of each law in a unit of time

_ORDINARY_TAIL = 10  # E[S^4] / E[S^2]^2; the exponential's is 6
_ORDINARY_SKEW = 10  # E[X^3]^2 / E[X^2]^3; the exponential's is 4.5
_SWAY = 0.005  # the share of a sum that is worth waiting for
_SIGHTINGS = 30
_LONG_BURST = 1000  # attempts in one service time


class Gaps(NamedTuple):
    """Times between events. A rare long one sways every average over time."""

    name: str
    law: Distribution
    rate: float


class Rarities:
    def __init__(self, loads: LoadAnalysis) -> None:
        self.loads, self._model = loads, loads.model

    @cached_property
    def services(self) -> dict[int, Rates]:
        """By station, if `allot` or a deadline does not cut off their tails."""
        return {} if all(map(is_cut, self._model.classes)) else self.loads.services

    @cached_property
    def repairs(self) -> dict[int, Rates]:
        found = {}
        for s, station in enumerate(self._model.stations):
            if station.breakdowns and self.loads.load[s] > 0:
                every, repair = station.breakdowns.every, station.breakdowns.repair
                if rate := station.servers / (every.mean + repair.mean):
                    found[s] = {repair.scaled(self.loads.speed(s)): rate}
        return found

    @cached_property
    def gaps(self) -> list[Gaps]:
        """Of the classes that count for something. A run with an end cuts them off."""
        loads, found = self.loads, list[Gaps]()
        if self._model.horizon is not None:
            return found
        busy = sum(work for _, work in loads.class_work.values())
        for k, (rate, work) in loads.class_work.items():
            tasks = self._model.classes[k]
            if (law := tasks.arrivals or tasks.think) and (
                rate > _SWAY * loads.task_rate or work > _SWAY * busy
            ):
                kind = "time between arrivals" if tasks.arrivals else "think time"
                found.append(Gaps(f"{kind} of {tasks.name}", law, self.arrival_rate(k)))
        for s, laws in self.repairs.items():
            station = self._model.stations[s]
            assert station.breakdowns
            name = f"time between breakdowns at {station.name}"
            found.append(Gaps(name, station.breakdowns.every, sum(laws.values())))
        return [gaps for gaps in found if gaps.rate > 0]

    def arrival_rate(self, k: int) -> float:
        """That of a class's batches, or of its tasks if they come singly."""
        batch = self._model.classes[k].batch
        return self.loads.class_work[k][0] / ((batch.mean if batch else 1.0) or 1.0)

    @cached_property
    def _lumps(self) -> list[Rates]:
        """At each busy station, what holds up its queue in one piece. Waits go by their squares."""
        loads, found = self.loads, defaultdict[int, Rates](dict)
        given = [*self.services.items(), *self.repairs.items(), *self._batches()]
        for s, laws in given:
            for law, rate in laws.items():
                found[s][law] = found[s].get(law, 0.0) + rate
        busiest = max(loads.load)
        return [
            {law: rate for law, rate in laws.items() if law.moment(4) < math.inf}
            for s, laws in found.items()
            if loads.load[s] > 0.1 * busiest
            and sum(loads.services[s].values()) > loads.visit_rate / 100
        ]

    def _batches(self) -> Iterator[tuple[int, Rates]]:
        flows = self.loads.flows
        for k in self.loads.class_work:
            tasks, work = self._model.classes[k], defaultdict[int, float](float)
            if tasks.batch and (rate := self.arrival_rate(k)):
                for visit, n in flows.visits(k):
                    work[visit.station] += n * flows.mean(tasks, visit)
                for s, each in work.items():
                    if 0 < each < math.inf:
                        yield s, {tasks.batch.scaled(each): rate}

    @cached_property
    def tail_visits(self) -> float:
        """About one in so many visits meets a lump large enough to sway the mean wait."""
        most = 0.0
        for laws in self._lumps:
            second, fourth = (sum(n * law.moment(k) for law, n in laws.items()) for k in (2, 4))
            if second > 0:
                most = max(most, fourth / second / second - _ORDINARY_TAIL / sum(laws.values()))
        return most * self.loads.visit_rate

    @cached_property
    def visits_for_waits(self) -> float:
        between = max(map(_time_between_largest, self._lumps), default=0.0)
        return max(200 * self.tail_visits, _SIGHTINGS * between * self.loads.visit_rate)

    @cached_property
    def visits_for_sums(self) -> float:
        """Until the sums of work and of gaps are nearly normal, which goes by squared skewness."""
        _, by_arrival = self._work
        sums = filter(_has_sway, [by_arrival, *self._gap_sums])
        times = [(m[3] / m[2]) ** 2 / m[2] - _ORDINARY_SKEW / m[0] for m in sums]
        return float(max(50 * max([0.0, *times]), self._time_for_bursts) * self.loads.visit_rate)

    @cached_property
    def _time_for_bursts(self) -> float:
        """A source with a very short think time seldom loses its place, but is then dropped again
        and again. It is a heuristic that any other task may take the place while it thinks."""
        loads, classes = self.loads, self._model.classes
        sources = sum(tasks.population or math.inf for tasks in classes)
        times = [0.0]
        for k, (rate, _) in loads.class_work.items():
            think = classes[k].think
            if not (think and think.mean and rate):
                continue
            for visit, _ in loads.flows.visits(k):
                station = self._model.stations[visit.station]
                places = (station.sections or {}).get(k, station.capacity)
                may_drop = classes[k].balk or (places is not None and places < sources)
                if (
                    may_drop
                    and loads.mean_services.get(visit.station, 0) > _LONG_BURST * think.mean
                ):
                    times.append(200 / (rate * loads.task_rate * think.mean))
                break  # it is at the first visit that a task comes straight back
        return max(times)

    @cached_property
    def visits_for_spread(self) -> dict[int, float]:
        """By station, the visits in all that a run needs to meet the services that make up most
        of their variance. It goes by E[S^4] / E[S^2]^2."""
        found = {}
        for s, laws in self.services.items():
            second, fourth = (sum(n * law.moment(k) for law, n in laws.items()) for k in (2, 4))
            if (
                second > 0
                and _ORDINARY_TAIL < fourth / second * sum(laws.values()) / second < math.inf
            ):
                found[s] = 5 * fourth / second / second * self.loads.visit_rate
        return found

    @cached_property
    def longest_time(self) -> float:
        """About the length of the long tasks or gaps that sway a sum."""
        by_task, _ = self._work
        sums = filter(_has_sway, [by_task, *self._gap_sums])
        return float(max((m[3] / m[2] for m in sums), default=0.0))

    @cached_property
    def _gap_sums(self) -> list[Moments]:
        return [gaps.rate * moments_of(gaps.law) for gaps in self.gaps]

    @cached_property
    @np.errstate(all="ignore")
    def _work(self) -> tuple[Moments, Moments]:
        """The moments of the work of a task, and of a whole arrival, times their rates."""
        totals, by_task, by_arrival = Totals(self.loads), np.zeros(4), np.zeros(4)
        for k, (rate, _) in self.loads.class_work.items():
            own, batch = totals.of_task(k), self._model.classes[k].batch
            by_task += rate * own
            by_arrival += self.arrival_rate(k) * (compound(batch, own) if batch else own)
        return by_task, by_arrival


def _has_sway(sums: Moments) -> bool:
    """Whether the terms that make the sum skew are also a share of it."""
    _, first, second, third = sums.tolist()
    return bool(0 < third < math.inf and second / third * second > _SWAY * first > 0)


def _time_between_largest(laws: Rates) -> float:
    """Between the largest lumps that together make a share of the sum of squares."""
    parts = sorted((part for law, rate in laws.items() for part in _parts(law, rate)), reverse=True)
    whole, rates = sum(square * rate for square, rate in parts), 0.0
    left, usual = 2 * _SWAY * whole, whole / (sum(laws.values()) or 1.0)
    for square, rate in parts:
        left, rates = left - square * rate, rates + rate
        if square <= 10 * usual:
            break
        if left <= 0:
            return 1 / rates
    return 0.0


def _parts(law: Distribution, rate: float) -> Iterator[tuple[float, float]]:
    """The mean square and the rate of each of the alternatives that a law lists."""
    if isinstance(law, Mixture):
        for weight, part in zip(law.weights, law.parts, strict=True):
            yield from _parts(part, rate * weight)
    elif isinstance(law, Empirical):
        yield from ((value * value, rate * chance) for value, chance in law.atoms().items())
    else:
        yield law.moment(2), rate

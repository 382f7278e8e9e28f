"""The minimum length of a run for a model that has rare, large events.

If a rare event dominates a mean, a short run may miss it and report a narrow, wrong interval. All
the rules here are heuristics, described in docs/background/simulation.md.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.model.distributions import Distribution, Empirical, Mixture
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.lowering.work_moments import (
    Moments,
    TaskWorkMoments,
    compound,
    is_truncated,
    moments_of,
)

Rates = dict[Distribution, float]  # draws from each distribution per unit of time

_ORDINARY_TAIL = 10  # E[S^4] / E[S^2]^2; the exponential's is 6
_ORDINARY_SKEW = 10  # E[X^3]^2 / E[X^2]^3; the exponential's is 4.5
_MATERIAL_SHARE = 0.005  # a rare event matters if it makes up this share of a sum
_MIN_OCCURRENCES = 30
_LONG_BURST = 1000  # attempts in one service time


class EventSpacing(NamedTuple):
    """The time between events of one kind. A rare long one affects every time average."""

    name: str
    distribution: Distribution
    rate: float


class RunLengthRules:
    """Derives from a model how many visits a run needs."""

    def __init__(self, loads: LoadAnalysis) -> None:
        self.loads, self._model = loads, loads.model

    @cached_property
    def services(self) -> dict[int, Rates]:
        """The service distributions by station, unless `allot` or deadlines truncate them all."""
        return {} if all(map(is_truncated, self._model.classes)) else self.loads.services

    @cached_property
    def repairs(self) -> dict[int, Rates]:
        """The repair distributions by station, in units of work."""
        found = {}
        for s, station in enumerate(self._model.stations):
            if station.breakdowns and self.loads.load[s] > 0:
                every, repair = station.breakdowns.every, station.breakdowns.repair
                if rate := station.servers / (every.mean + repair.mean):
                    found[s] = {repair.scaled(self.loads.speed(s)): rate}
        return found

    @cached_property
    def spacings(self) -> list[EventSpacing]:
        """The interarrival, think and up times that matter. There are none with a horizon."""
        loads, found = self.loads, list[EventSpacing]()
        if self._model.horizon is not None:
            return found
        busy = sum(work for _, work in loads.class_work.values())
        for k, (rate, work) in loads.class_work.items():
            tasks = self._model.classes[k]
            if (distribution := tasks.arrivals or tasks.think) and (
                rate > _MATERIAL_SHARE * loads.task_rate or work > _MATERIAL_SHARE * busy
            ):
                kind = "time between arrivals" if tasks.arrivals else "think time"
                found.append(
                    EventSpacing(f"{kind} of {tasks.name}", distribution, self.arrival_rate(k))
                )
        for s, distributions in self.repairs.items():
            station = self._model.stations[s]
            assert station.breakdowns
            name = f"time between breakdowns at {station.name}"
            found.append(EventSpacing(name, station.breakdowns.every, sum(distributions.values())))
        return [spacings for spacings in found if spacings.rate > 0]

    def arrival_rate(self, k: int) -> float:
        """Return the arrival rate of a class's batches, or of its tasks if they arrive singly."""
        batch = self._model.classes[k].batch
        return self.loads.class_work[k][0] / ((batch.mean if batch else 1.0) or 1.0)

    @cached_property
    def _work_units(self) -> list[Rates]:
        """Each busy station's services, repairs and batches. Waits depend on their squares."""
        loads, found = self.loads, defaultdict[int, Rates](dict)
        given = [*self.services.items(), *self.repairs.items(), *self._batches()]
        for s, distributions in given:
            for distribution, rate in distributions.items():
                found[s][distribution] = found[s].get(distribution, 0.0) + rate
        busiest = max(loads.load)
        return [
            {
                distribution: rate
                for distribution, rate in distributions.items()
                if distribution.moment(4) < math.inf
            }
            for s, distributions in found.items()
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
        """About one in this many visits meets a job large enough to affect the mean wait."""
        most = 0.0
        for distributions in self._work_units:
            second, fourth = (
                sum(n * distribution.moment(k) for distribution, n in distributions.items())
                for k in (2, 4)
            )
            if second > 0:
                most = max(
                    most, fourth / second / second - _ORDINARY_TAIL / sum(distributions.values())
                )
        return most * self.loads.visit_rate

    @cached_property
    def visits_for_waits(self) -> float:
        """The visits needed to see enough of the work that dominates the mean wait."""
        between = max(map(_time_between_largest, self._work_units), default=0.0)
        return max(200 * self.tail_visits, _MIN_OCCURRENCES * between * self.loads.visit_rate)

    @cached_property
    def visits_for_sums(self) -> float:
        """The visits needed for sums of work and of spacings to be nearly normal.

        The number grows with their squared skewness, as in Cochran's rule.
        """
        _, by_arrival = self._work
        sums = filter(_skew_is_material, [by_arrival, *self._spacing_sums])
        times = [(m[3] / m[2]) ** 2 / m[2] - _ORDINARY_SKEW / m[0] for m in sums]
        return float(max(50 * max([0.0, *times]), self._time_for_bursts) * self.loads.visit_rate)

    @cached_property
    def _time_for_bursts(self) -> float:
        """The time needed to see enough bursts of dropped attempts.

        A source with a very short think time rarely loses its place, but is then dropped many times
        in a row. Any other task is assumed to be able to take the place while it thinks.
        """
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
                break  # only the first visit can be retried immediately
        return max(times)

    @cached_property
    def visits_for_variance(self) -> dict[int, float]:
        """By station, the total visits needed to see the services that dominate their variance."""
        found = {}
        for s, distributions in self.services.items():
            second, fourth = (
                sum(n * distribution.moment(k) for distribution, n in distributions.items())
                for k in (2, 4)
            )
            if (
                second > 0
                and _ORDINARY_TAIL
                < fourth / second * sum(distributions.values()) / second
                < math.inf
            ):
                found[s] = 5 * fourth / second / second * self.loads.visit_rate
        return found

    @cached_property
    def longest_time(self) -> float:
        """Roughly the length of the long tasks or spacings that materially affect a sum."""
        by_task, _ = self._work
        sums = filter(_skew_is_material, [by_task, *self._spacing_sums])
        return float(max((m[3] / m[2] for m in sums), default=0.0))

    @cached_property
    def _spacing_sums(self) -> list[Moments]:
        return [spacings.rate * moments_of(spacings.distribution) for spacings in self.spacings]

    @cached_property
    @np.errstate(all="ignore")
    def _work(self) -> tuple[Moments, Moments]:
        """The moments of the work of a task and of a whole arrival, weighted by their rates."""
        totals, by_task, by_arrival = TaskWorkMoments(self.loads), np.zeros(4), np.zeros(4)
        for k, (rate, _) in self.loads.class_work.items():
            own, batch = totals.of_task(k), self._model.classes[k].batch
            by_task += rate * own
            by_arrival += self.arrival_rate(k) * (compound(batch, own) if batch else own)
        return by_task, by_arrival


def _skew_is_material(sums: Moments) -> bool:
    """Return whether the terms that make a sum skewed are also a material share of it."""
    _, first, second, third = sums.tolist()
    return bool(0 < third < math.inf and second / third * second > _MATERIAL_SHARE * first > 0)


def _time_between_largest(distributions: Rates) -> float:
    """Return the mean time between the largest units that make a material share of E[X^2]."""
    parts = sorted(
        (
            part
            for distribution, rate in distributions.items()
            for part in _parts(distribution, rate)
        ),
        reverse=True,
    )
    whole, rates = sum(square * rate for square, rate in parts), 0.0
    left, usual = 2 * _MATERIAL_SHARE * whole, whole / (sum(distributions.values()) or 1.0)
    for square, rate in parts:
        left, rates = left - square * rate, rates + rate
        if square <= 10 * usual:
            break
        if left <= 0:
            return 1 / rates
    return 0.0


def _parts(distribution: Distribution, rate: float) -> Iterator[tuple[float, float]]:
    """Yield the mean square and the rate of each mixture part or listed value."""
    if isinstance(distribution, Mixture):
        for weight, part in zip(distribution.weights, distribution.parts, strict=True):
            yield from _parts(part, rate * weight)
    elif isinstance(distribution, Empirical):
        yield from (
            (value * value, rate * probability)
            for value, probability in distribution.atoms().items()
        )
    else:
        yield distribution.moment(2), rate

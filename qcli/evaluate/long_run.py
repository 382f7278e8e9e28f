"""A model's steady state after its profiles stop changing, and default times for its curves."""

import math
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from qcli.analytic.ctmc.segments import longest_period
from qcli.analytic.network.traffic.flows import TrafficFlows
from qcli.analytic.network.traffic.routes import FlowConditions
from qcli.analytic.network.traffic.visits import VisitTypes
from qcli.analytic.selector import solve
from qcli.measures.query import Answer, Query
from qcli.model.core import Model, PerSize, Station, TaskClass
from qcli.model.distributions import Exponential
from qcli.model.measure_registry import Measure
from qcli.text.quantities import SECONDS, Units

MEAN_QUEUE = Query(Measure("mean_queue"))
_RESPONSE = Query(Measure("mean_response"))
_MAX_DEFAULT_STEPS = 48
_ROUND_SECONDS = (
    *(1, 2, 5, 10, 15, 30),
    *(60 * minutes for minutes in (1, 2, 5, 10, 15, 30)),
    *(3600 * hours for hours in (1, 2, 3, 4, 6, 8, 12, 24, 48)),
)


def with_constant_profiles(model: Model, time: float) -> Model | None:
    """The model with its profiles held at their values at `time`, or None if one of those is 0."""
    classes, stations = [], []
    for tasks in model.classes:
        rate = tasks.arrival_profile.at(time) if tasks.arrival_profile else None
        if rate == 0:
            return None
        arrivals = Exponential(1 / rate) if rate else tasks.arrivals
        classes.append(replace(tasks, arrivals=arrivals, arrival_profile=None))
    for station in model.stations:
        servers = station.shifts.at(time) if station.shifts else station.servers
        speed = station.speed * (station.speed_profile.at(time) if station.speed_profile else 1)
        if not servers or not speed:
            return None
        plain = replace(station, shifts=None, speed_profile=None, at_shift_end="finish")
        stations.append(replace(plain, servers=servers, speed=speed))
    return replace(
        model,
        classes=tuple(classes),
        stations=tuple(stations),
        period=None,
        horizon=None,
        standards=(),
    )


class LongRunBehavior:
    """What a model converges to, and roughly how long that takes."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._last_change = max((profile.starts[-1] for profile in model.profiles), default=0.0)
        self._is_periodic = any(profile.period for profile in model.profiles)
        self._final = (
            None if self._is_periodic else with_constant_profiles(model, self._last_change)
        )

    def queue(self, until: float) -> Answer:
        """The steady-state mean queue after the last change, exact or approximate, if known.

        If a profile changes after `until`, the steady state at `until` is used where it is lower.
        """
        if self._is_periodic:
            return Answer(None)
        times = {self._last_change, min(until, self._last_change)}
        levels = [self._steady_queue(time) for time in sorted(times)]
        return min(levels, key=lambda level: -1.0 if level.value is None else level.value)

    def first_change(self, until: float) -> float | None:
        """When the profiles first change, or None unless they end at their initial values."""
        profiles = self._model.profiles
        if self._is_periodic or any(p.values[0] != p.values[-1] for p in profiles):
            return None
        changes = [
            start
            for profile in profiles
            for start, value in zip(profile.starts, profile.values, strict=True)
            if value != profile.values[0]
        ]
        return min([until, *changes])

    def _steady_queue(self, time: float) -> Answer:
        model = self._model
        if held := with_constant_profiles(model, time):
            return solve(held, [MEAN_QUEUE])[MEAN_QUEUE]
        if not all(_service_capacity(station, time) for station in model.stations):
            abandons = any(tasks.patience for tasks in model.classes)
            return Answer(None) if abandons else Answer(math.inf, "exact")
        profiles = [tasks.arrival_profile for tasks in model.classes]
        has_stopped = all(profile and not profile.at(time) for profile in profiles)
        return Answer(0.0, "exact") if has_stopped else Answer(None)

    def default_until(self, backlog: int) -> float:
        """One period, or else a heuristic round time by which the model is near steady state."""
        model = self._model
        if model.period:
            return model.period
        load, servers = self._busiest
        response = self._long_run.get(_RESPONSE, Answer(None)).value or math.inf
        service = self._longest_service
        memory = response if response < math.inf else 5 * service
        slack = max(1 - load, 0.05) if response < math.inf else 0.5
        relaxation = memory * max(8, 3 / (slack * math.sqrt(servers)))
        draining = 1.5 * backlog * service / (servers * slack)
        if self._last_change:  # what a surge leaves behind takes a while to clear
            relaxation = min(max(relaxation, self._last_change / 2), 3 * self._last_change)
            draining += 1.5 * self._fluid_clearing_time()
        until = self._last_change + relaxation + draining
        return round_up(max(until, longest_period(model)), model.units)

    def _fluid_clearing_time(self) -> float:
        """The time after the last change to clear the work left by a surge, in a fluid model."""
        model, end = self._model, self._last_change
        visits = VisitTypes(model)
        times = np.where(np.isfinite(visits.mean), visits.mean, 0.0)
        holds = np.array([not s.capacity and s.servers < math.inf for s in model.stations])

        def excess(time: float) -> np.ndarray:
            rates = np.array([_accumulating_rate(tasks, time) for tasks in model.classes])
            work = visits.sum_by_station(
                TrafficFlows(visits, rates, FlowConditions()).arrival_rates * times
            )
            done = np.array([_service_capacity(station, time) for station in model.stations])
            return np.asarray((work - done)[holds])

        changes = sorted({start for profile in model.profiles for start in profile.starts})
        left = np.zeros(holds.sum())
        for start, stop in pairwise(changes):
            left = np.maximum(left + (stop - start) * excess(start), 0.0)
        spare = -excess(end)
        clears = spare > 1e-9
        return float(np.max(left[clears] / spare[clears], initial=0.0))

    @cached_property
    def _long_run(self) -> dict[Query, Answer]:
        if self._final is None:
            return {}
        loads = [Query(Measure("utilization"), station.name) for station in self._final.stations]
        return solve(self._final, [_RESPONSE, *loads])

    @property
    def _busiest(self) -> tuple[float, float]:
        """The utilization and the servers of the busiest station."""
        loads = []
        for station in (self._final or self._model).stations:
            found = self._long_run.get(Query(Measure("utilization"), station.name), Answer(None))
            loads.append((0.5 if found.value is None else found.value, max(station.servers, 1)))
        return max(loads)

    @property
    def _longest_service(self) -> float:
        model = self._model
        services = [station.service for station in model.stations]
        services += [tasks.service for tasks in model.classes]
        services += [
            service for tasks in model.classes for service in (tasks.service_at or {}).values()
        ]
        services += [option.service for tasks in model.classes for option in tasks.options]
        means = [
            service.mean for service in services if service and not isinstance(service, PerSize)
        ]
        intervals = [1 / tasks.arrival_rate for tasks in model.classes if tasks.arrival_rate]
        longest = max(
            (mean for mean in means if 0 < mean < math.inf), default=min(intervals, default=1)
        )
        return longest / min(station.speed for station in model.stations)


def _accumulating_rate(tasks: TaskClass, time: float) -> float:
    """The arrival rate at `time`, or 0 for a class whose queue cannot grow without bound."""
    if tasks.patience or tasks.population:
        return 0.0
    if tasks.arrival_profile is None:
        return tasks.arrival_rate
    return tasks.arrival_profile.at(time) * (tasks.batch.mean if tasks.batch else 1.0)


def _service_capacity(station: Station, time: float) -> float:
    """The number of servers at `time`, multiplied by the value of the speed profile."""
    servers = station.shifts.at(time) if station.shifts else station.servers
    return servers * (station.speed_profile.at(time) if station.speed_profile else 1.0)


def default_step(model: Model, until: float) -> float:
    """The profiles' shortest step if that gives a useful number of rows, or else a round time."""
    intervals = [b - a for profile in model.profiles for a, b in pairwise(profile.starts)]
    if (
        intervals
        and _MAX_DEFAULT_STEPS / 2 <= round(until / min(intervals), 6) <= _MAX_DEFAULT_STEPS
    ):
        return min(intervals)
    return round_up(until / _MAX_DEFAULT_STEPS, model.units)


def round_up(time: float, units: Units) -> float:
    """Round up to a round clock time, or to 1, 2 or 5 times a power of ten if there is none."""
    time *= 1 - 1e-9
    unit = SECONDS[units.time] if units.time else None
    if unit and 1 <= time * unit <= _ROUND_SECONDS[-1]:
        return next(seconds for seconds in _ROUND_SECONDS if seconds >= time * unit) / unit
    base = 1.0 if not unit else (SECONDS["day"] if time * unit > 1 else 1.0) / unit
    power = math.floor(math.log10(time / base))
    return base * next(n for m in (1, 2, 5, 10) if (n := float(f"{m}e{power}")) * base >= time)

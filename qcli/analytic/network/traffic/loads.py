"""The offered loads of the open classes.

With `if_busy` steps or overloaded stations, the flows depend on the loads that they cause. The two
are then solved together as a fixed point.
"""

from functools import cached_property

import numpy as np

from qcli.analytic.network.traffic.flows import TrafficFlows
from qcli.analytic.network.traffic.routes import FlowConditions, priority_rank
from qcli.analytic.network.traffic.visits import VisitTypes
from qcli.errors import NotApplicableError
from qcli.model.core import IfBusy, Model, Station, steps_of
from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.numerics.erlang import erlang_c
from qcli.numerics.fixed_point import fixed_point
from qcli.numerics.roots import find_root

FULL_UTILIZATION = 1 - 1e-12  # a utilization within rounding error of 1 counts as 1


class PriorityLevels:
    """The priority levels of all stations, ordered by station and then by urgency.

    `of_visit` gives the level of each visit type. `per_station` and `first` are by station, and the
    other arrays by level.
    """

    def __init__(self, visits: VisitTypes) -> None:
        stations = visits.model.stations
        span = int(visits.priority.max(initial=0)) + 1
        codes, self.of_visit = np.unique(
            visits.station * span + visits.priority, return_inverse=True
        )
        self.station, self.priority = np.divmod(codes, span)
        self.count = len(codes)
        self.per_station = np.bincount(self.station, minlength=len(stations))
        self.first = np.cumsum(self.per_station) - self.per_station
        self.servers = np.array([station.servers for station in stations], float)[self.station]
        depth = np.arange(self.count) - self.first[self.station]
        bounds = np.cumsum(np.bincount(depth))
        self._by_depth = np.split(np.argsort(depth, kind="stable"), bounds[:-1])[1:]

    def sum_by_level(self, values: Floats) -> Floats:
        """Sum values by visit type into values by level."""
        return np.asarray(np.bincount(self.of_visit, values, self.count), float)

    def above(self, values: Floats) -> Floats:
        """For each level, return the sum over the more urgent levels at its station."""
        sums = np.zeros_like(values)
        for levels in self._by_depth:
            sums[..., levels] = sums[..., levels - 1] + values[..., levels - 1]
        return sums

    def at(self, station: int) -> Ints:
        """Return the levels at a station."""
        return np.arange(self.first[station], self.first[station] + self.per_station[station])


class StationLoads:
    """The offered load of each priority level and each station, in erlangs.

    `saturated` marks the levels whose load is at least the capacity left to them, and
    `served_fraction` is the fraction of each level's arrivals that is served.
    """

    def __init__(self, flows: TrafficFlows, levels: PriorityLevels) -> None:
        self.flows, self.levels, self.visits = flows, levels, flows.visits
        stations = self.visits.model.stations
        self.servers = np.array([station.servers for station in stations], float)
        self.rate = self.visits.sum_by_station(flows.arrival_rates)
        self.by_level = levels.sum_by_level(flows.arrival_rates * self.visits.mean)
        self.by_station = self.visits.sum_by_station(flows.arrival_rates * self.visits.mean)
        # The load that interruptions would add if every arrival found all servers busy.
        self.interrupt_load = self.rate * np.array([station.interrupt_cost for station in stations])
        capacity = (self.servers - self.interrupt_load)[levels.station]
        capacity -= levels.above(self.by_level)
        rounding = (1 - FULL_UTILIZATION) * np.minimum(levels.servers, 1e9)
        self.saturated: Bools = self.by_level >= capacity - rounding
        self.served_fraction = np.where(capacity > 0, 1.0, 0.0)
        partly_served = (capacity > 0) & (self.by_level > capacity)
        np.divide(capacity, self.by_level, out=self.served_fraction, where=partly_served)

    @cached_property
    def shared(self) -> Bools:
        """The stations for which `is_shared` holds."""
        return np.array([is_shared(station) for station in self.visits.model.stations])

    @cached_property
    def grouped(self) -> Bools:
        """The stations that have server groups."""
        return np.array([bool(station.groups) for station in self.visits.model.stations])

    @cached_property
    def inflation(self) -> Floats:
        """For each station, the factor by which `interrupt_cost` lengthens the service times."""
        factors = np.ones(len(self.servers))
        for station in np.flatnonzero((self.interrupt_load > 0) & np.isfinite(self.servers)):
            factors[station] = _inflation(
                self.servers[station], self.by_station[station], self.interrupt_load[station]
            )
        return factors

    def wait_probability(self, index: int, priority: int) -> float:
        """Approximate the probability that a task cannot start at once, by Erlang C."""
        station, levels = self.visits.model.stations[index], self.levels.at(index)
        ranks = self.levels.priority[levels]
        if is_shared(station):
            levels = levels[ranks < priority]
        elif station.preemption != "none":
            levels = levels[ranks <= priority]
        load = self.by_level[levels].sum() * self.inflation[index]
        return erlang_c(station.servers, load)


def is_shared(station: Station) -> bool:
    """Whether the discipline is PS or preemptive LCFS, under which a task starts at once and is
    delayed by later arrivals of its priority.
    """
    if station.discipline == "lcfs":
        return station.preemption == "resume"
    return station.discipline == "ps"


def _inflation(servers: float, load: float, interrupt_load: float) -> float:
    """Solve busy = load + interrupt_load * ErlangC(busy), and return busy / load."""
    if load + interrupt_load >= servers * FULL_UTILIZATION or load == 0:
        return servers / max(servers - interrupt_load, 1e-12)
    if servers == 1:
        return 1 / (1 - interrupt_load)

    def excess(busy: float) -> float:
        return load + interrupt_load * erlang_c(servers, busy) - busy

    return find_root(excess, load, load + interrupt_load) / load


def if_busy_conditions(model: Model) -> list[tuple[int, int]]:
    """Return the distinct (station, priority rank) pairs that `if_busy` steps test."""
    tested = (
        (step.station, priority_rank(model, step.station, tasks.priority))
        for tasks in model.classes
        for step in steps_of(tasks.route)
        if isinstance(step, IfBusy)
    )
    return list(dict.fromkeys(tested))


def solve_open_loads(visits: VisitTypes, levels: PriorityLevels) -> StationLoads:
    """Return the loads of the open classes. An overloaded station passes on only what it serves."""
    if not np.isfinite(visits.mean).all():
        raise NotApplicableError("a service time has no finite mean")
    rates = np.array([tasks.arrival_rate for tasks in visits.model.classes])
    tested = if_busy_conditions(visits.model)
    keys = list(zip(levels.station.tolist(), levels.priority.tolist(), strict=True))

    def loads_at(point: Floats) -> StationLoads:
        served_fraction = {
            keys[level]: float(point[level]) for level in np.flatnonzero(point[: len(keys)] < 1)
        }
        busy = dict(zip(tested, point[len(keys) :].tolist(), strict=True))
        flows = TrafficFlows(visits, rates, FlowConditions(busy, served_fraction))
        return StationLoads(flows, levels)

    def update(point: Floats) -> Floats:
        loads = loads_at(point)
        busy = [loads.wait_probability(*condition) for condition in tested]
        return np.concatenate([loads.served_fraction, busy])

    start = np.concatenate([np.ones(len(keys)), np.zeros(len(tested))])
    loads = loads_at(start)
    if tested or (loads.served_fraction < 1).any():
        loads = loads_at(fixed_point(update, start))
    return loads

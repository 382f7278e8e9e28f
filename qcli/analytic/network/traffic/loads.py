"""The open traffic that settles when `if_busy` and overload both depend on the loads."""

from functools import cached_property

import numpy as np

from qcli.analytic.network.product_form.marginals import erlang_c
from qcli.analytic.network.traffic.flows import TrafficFlows
from qcli.analytic.network.traffic.routes import FlowConditions, priority_rank
from qcli.analytic.network.traffic.visits import VisitTypes
from qcli.errors import NotApplicableError
from qcli.model.core import IfBusy, Model, Station, steps_of
from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.numerics.fixed_point import fixed_point
from qcli.numerics.roots import find_root

FULL_UTILIZATION = 1 - 1e-12  # a utilization that differs from 1 by rounding is 1


class PriorityLevels:
    """The priorities at each station, by station and then most urgent first."""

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

    def sum_by_station(self, values: Floats) -> Floats:
        """From visits to levels."""
        return np.asarray(np.bincount(self.of_visit, values, self.count), float)

    def above(self, values: Floats) -> Floats:
        """For each level, the sum over the more urgent ones at its station."""
        sums = np.zeros_like(values)
        for levels in self._by_depth:
            sums[..., levels] = sums[..., levels - 1] + values[..., levels - 1]
        return sums

    def at(self, station: int) -> Ints:
        return np.arange(self.first[station], self.first[station] + self.per_station[station])


class StationLoads:
    """What some flows put on each level and station, in erlangs."""

    def __init__(self, flows: TrafficFlows, levels: PriorityLevels) -> None:
        self.flows, self.levels, self.visits = flows, levels, flows.visits
        stations = self.visits.model.stations
        self.servers = np.array([station.servers for station in stations], float)
        self.rate = self.visits.sum_by_station(flows.arrival_rates)
        self.by_level = levels.sum_by_station(flows.arrival_rates * self.visits.mean)
        self.by_station = self.visits.sum_by_station(flows.arrival_rates * self.visits.mean)
        # What interruptions would take if every arrival found all servers busy.
        self.interruption_load = self.rate * np.array(
            [station.interrupt_cost for station in stations]
        )
        capacity = (self.servers - self.interruption_load)[levels.station] - levels.above(
            self.by_level
        )
        self.saturated: Bools = self.by_level >= capacity - (1 - FULL_UTILIZATION) * np.minimum(
            levels.servers, 1e9
        )
        self.served_fraction = np.where(capacity > 0, 1.0, 0.0)
        np.divide(
            capacity,
            self.by_level,
            out=self.served_fraction,
            where=(capacity > 0) & (self.by_level > capacity),
        )

    @cached_property
    def inflation(self) -> Floats:
        """By station: the factor by which interruptions lengthen the services."""
        factors = np.ones(len(self.servers))
        for station in np.flatnonzero((self.interruption_load > 0) & np.isfinite(self.servers)):
            factors[station] = _inflation(
                self.servers[station], self.by_station[station], self.interruption_load[station]
            )
        return factors

    def wait_probability(self, index: int, priority: int) -> float:
        """The chance that a task could not start at once, taking the station as an M/M/c."""
        station, levels = self.visits.model.stations[index], self.levels.at(index)
        ranks = self.levels.priority[levels]
        if is_shared(station):
            levels = levels[ranks < priority]
        elif station.preemption != "none":
            levels = levels[ranks <= priority]
        load = self.by_level[levels].sum() * self.inflation[index]
        return erlang_c(station.servers, load / station.servers)


def is_shared(station: Station) -> bool:
    """Whether a task starts at once among its equals, and is slowed by those that follow."""
    return station.discipline == "ps" or (station.discipline, station.preemption) == (
        "lcfs",
        "resume",
    )


def _inflation(servers: float, load: float, interruption_load: float) -> float:
    if load + interruption_load >= servers * FULL_UTILIZATION or load == 0:
        return servers / max(servers - interruption_load, 1e-12)
    if servers == 1:
        return 1 / (1 - interruption_load)

    def excess(busy: float) -> float:
        return load + interruption_load * erlang_c(servers, busy / servers) - busy

    return find_root(excess, load, load + interruption_load) / load


def if_busy_conditions(model: Model) -> list[tuple[int, int]]:
    """Each station and priority of which an `if_busy` asks."""
    tested = (
        (step.station, priority_rank(model, step.station, tasks.priority))
        for tasks in model.classes
        for step in steps_of(tasks.route)
        if isinstance(step, IfBusy)
    )
    return list(dict.fromkeys(tested))


def solve_open_loads(visits: VisitTypes, levels: PriorityLevels) -> StationLoads:
    """The loads of the open classes, where a saturated station passes on what it can serve."""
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
        return StationLoads(
            TrafficFlows(visits, rates, FlowConditions(busy, served_fraction)), levels
        )

    def update(point: Floats) -> Floats:
        loads = loads_at(point)
        return np.concatenate(
            [loads.served_fraction, [loads.wait_probability(*condition) for condition in tested]]
        )

    start = np.concatenate([np.ones(len(keys)), np.zeros(len(tested))])
    loads = loads_at(start)
    if tested or (loads.served_fraction < 1).any():
        loads = loads_at(fixed_point(update, start))
    return loads

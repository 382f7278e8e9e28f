"""Every kind of visit in a model, as arrays.

A route's visits belong to its class. After the route, classes that are alike share their visits (a
`RoutedVisits`), so that the work grows with the model and not with classes times stations.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qcli.analytic.network.memo import for_latest_model
from qcli.analytic.network.traffic.routes import (
    DistributionIndex,
    FlowConditions,
    RouteFlow,
    VisitKey,
    rank,
)
from qcli.analytic.network.traffic.traffic_equations import RoutingMatrix
from qcli.model.core import Model, PerSize, TaskClass
from qcli.model.distributions import Distribution, Exponential, Gamma
from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.numerics.graph import int_array


@dataclass
class RoutedVisits:
    """The visits that `next` adds to the routes of classes that are alike."""

    tasks: TaskClass  # one of them
    size: int
    ends: dict[tuple[int, int], int] = field(default_factory=dict)  # (class, station) -> its place
    ends_of: dict[int, list[int]] = field(default_factory=dict)  # those places, by class
    table: RoutingMatrix = field(init=False)
    classes: Ints = field(init=False)  # of each end
    starts: Ints = field(init=False)  # of each end, in the table
    reached: Ints = field(init=False)  # in the table
    span: slice = field(init=False)  # of all visits; it goes with `reached`

    def spread(self, values: Floats) -> Floats:
        """From all visits to the stations of the table."""
        spread = np.zeros(self.table.size)
        spread[self.reached] = values[self.span]
        return spread


class VisitTypes:
    """Each array has an entry for each kind of visit; the routes' come first."""

    def __init__(self, model: Model) -> None:
        self.model, self.laws = model, DistributionIndex()
        self.stops: dict[tuple[int, VisitKey], int] = {}
        self.tails: list[RoutedVisits] = []
        self.tail_of: dict[tuple[int, int], RoutedVisits] = {}  # by class and size
        self.unit_walks = self.walks(FlowConditions())
        self._list_routes()
        columns = [np.array([stop for _, stop in self.stops], np.intp).reshape(-1, 4).T]
        tables: dict[int, list[RoutingMatrix]] = defaultdict(list)
        count = len(self.stops)
        for tail in self.tails:
            columns.append(self._list_tail(tail, tables[id(tail.tasks.next)], count))
            count = tail.span.stop
        self.station, self.service, self.priority, self.size = np.hstack(columns)
        self.owner = int_array(owner for owner, _ in self.stops)  # of the routes' visits only
        self._describe()

    def walks(self, conditions: FlowConditions) -> list[RouteFlow]:
        return [RouteFlow(self.model, self.laws, tasks, conditions) for tasks in self.model.classes]

    def law(self, visit: int) -> Distribution:
        """Of the service time."""
        law, factor = self._law(self._time_law[visit]), float(self._factor[visit])
        return law if factor == 1 else law.scaled(factor)

    def size_law(self, visit: int) -> Distribution:
        return self._law(self.size[visit])

    def at(self, station: int) -> Ints:
        order, bounds = self._by_station
        return order[bounds[station] : bounds[station + 1]]

    def sum_by_station(self, values: Floats | Bools) -> Floats:
        """By station."""
        return np.asarray(np.bincount(self.station, values, len(self.model.stations)), float)

    def alike(self, values: Floats, groups: Ints, count: int) -> Bools:
        """For each group of visits, whether they have one value."""
        least, most = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(least, groups, values)
        np.maximum.at(most, groups, values)
        return np.asarray(most <= least * (1 + 1e-12))

    @cached_property
    def _by_station(self) -> tuple[Ints, Ints]:
        order = np.argsort(self.station, kind="stable")
        return order, np.searchsorted(self.station[order], np.arange(len(self.model.stations) + 1))

    def _list_routes(self) -> None:
        kinds: dict[Hashable, RoutedVisits] = {}
        for index, walk in enumerate(self.unit_walks):
            for (_, stop), rate in walk.arrival_rates.items():
                if rate > 0:
                    self.stops.setdefault((index, stop), len(self.stops))
            for (station, size), rate in walk.leaving.items():
                if rate > 0 and station >= 0 and self.model.next_stations(walk.tasks, station):
                    if (index, size) not in self.tail_of:
                        tail = kinds.setdefault(
                            (self._kind(index), size), RoutedVisits(walk.tasks, size)
                        )
                        self.tail_of[index, size] = tail
                    tail = self.tail_of[index, size]
                    tail.ends_of.setdefault(index, []).append(len(tail.ends))
                    tail.ends[index, station] = len(tail.ends)
        self.tails = list(kinds.values())

    def _kind(self, index: int) -> Hashable:
        tasks = self.model.classes[index]
        if tasks.population:
            return index
        own = frozenset((at, self.laws.number(law)) for at, law in (tasks.service_at or {}).items())
        service = self.laws.number(tasks.service)
        return id(tasks.next), service, own, tasks.priority, tasks.success, tasks.redraws_size

    def _list_tail(self, tail: RoutedVisits, tables: list[RoutingMatrix], first: int) -> Ints:
        tasks, starts = tail.tasks, frozenset(station for _, station in tail.ends)
        found = next((table for table in tables[-8:] if starts <= table.place.keys()), None)
        table = tail.table = found or RoutingMatrix(self.model, tasks, starts)
        if not found:
            tables.append(table)
        tail.classes = int_array(index for index, _ in tail.ends)
        tail.starts = int_array(table.place[station] for _, station in tail.ends)
        tail.reached = table.reached_from(tail.starts)
        tail.span = slice(first, first + len(tail.reached))
        stations = table.stations[tail.reached]
        services = self._station_services.copy()
        if tasks.service:
            services[:] = self.laws.number(tasks.service)
        for station, law in (tasks.service_at or {}).items():
            services[station] = self.laws.number(law)
        ranks = self._ranks[stations] * (tasks.priority + 1)
        return np.array([stations, services[stations], ranks, np.full(len(stations), tail.size)])

    @cached_property
    def _station_services(self) -> Ints:
        return int_array(self.laws.number(station.service) for station in self.model.stations)

    @cached_property
    def _ranks(self) -> Ints:
        return int_array(
            rank(self.model, station, 0) for station in range(len(self.model.stations))
        )

    def _describe(self) -> None:
        listed = self.laws.listed
        per_size = np.array([law.time if isinstance(law, PerSize) else np.nan for law in listed])
        self.per_size = ~np.isnan(per_size)[self.service]
        self._time_law = np.where(self.per_size, self.size, self.service)
        self.speeds = np.array([_mean_speed(self.model, at) for at in range(len(self._ranks))])
        self._factor = np.where(self.per_size, per_size[self.service], 1.0)
        self._factor /= self.speeds[self.station]
        means = self._of_laws(lambda law: law.mean)
        squares = self._of_laws(lambda law: law.moment(2))
        self.mean = means[self._time_law] * self._factor
        self.square = squares[self._time_law] * self._factor**2
        self.exponential = (self._of_laws(is_exponential) > 0)[self._time_law]
        self.mean_size = means[self.size]
        with np.errstate(invalid="ignore"):
            independent = np.where(self.mean > 0, self.mean_size * self.mean, 0.0)
        self.size_by_time = np.where(self.per_size, squares[self.size] * self._factor, independent)
        self.closed = self._of_classes(lambda tasks: bool(tasks.population)) > 0
        self.keeps_size = self._of_classes(lambda tasks: not tasks.redraws_size) > 0
        self.success = self._of_classes(lambda tasks: tasks.success)

    def _law(self, number: int) -> Distribution:
        law = self.laws.listed[number]
        assert isinstance(law, Distribution)
        return law

    def _of_laws(self, value: Callable[[Distribution], float]) -> Floats:
        laws = self.laws.listed
        return np.array([0.0 if isinstance(law, PerSize) else value(law) for law in laws], float)

    def _of_classes(self, value: Callable[[TaskClass], float]) -> Floats:
        routes = np.array([value(tasks) for tasks in self.model.classes], float)[self.owner]
        tails = (np.full(len(tail.reached), value(tail.tasks)) for tail in self.tails)
        return np.concatenate([routes, *tails])


visit_types_of = for_latest_model(VisitTypes)


def is_exponential(law: Distribution) -> bool:
    return isinstance(law, Exponential) or (isinstance(law, Gamma) and law.shape == 1)


def _mean_speed(model: Model, index: int) -> float:
    station = model.stations[index]
    if not station.groups:
        return station.speed
    return station.speed * sum(g.count * g.speed for g in station.groups) / station.servers

"""The types of visit in a model, with their parameters as arrays.

Visits are of one type if they have the same station, service distribution, priority and size
distribution. The visits on a class's route belong to that class. Classes with the same parameters
share the visits that `next` adds after their routes, so the work grows with the size of the model
and not with classes times stations.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qcli.analytic.network.traffic.model_cache import cache_for_last_model
from qcli.analytic.network.traffic.routes import (
    DistributionIndex,
    FlowConditions,
    RouteFlow,
    VisitKey,
    priority_rank,
)
from qcli.analytic.network.traffic.traffic_equations import RoutingMatrix
from qcli.model.core import Model, PerSize, TaskClass
from qcli.model.distributions import Distribution, Exponential, Gamma
from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.numerics.graph import int_array


@dataclass(eq=False)
class RoutedVisits:
    """The visits that `next` adds to the routes of a group of classes with the same parameters.

    An entry is a pair of a class and a station at which its route can end.
    """

    tasks: TaskClass  # any one class of the group
    size: int  # the index of the size distribution
    entries: dict[tuple[int, int], int] = field(default_factory=dict)  # entry -> its number
    entries_of: dict[int, list[int]] = field(default_factory=dict)  # class -> its entries' numbers
    matrix: RoutingMatrix = field(init=False)
    classes: Ints = field(init=False)  # the class of each entry
    starts: Ints = field(init=False)  # the matrix position of each entry's station
    reached: Ints = field(init=False)  # the matrix positions that tasks can go on to
    types: slice = field(init=False)  # the visit types, one for each of `reached`

    def to_matrix_order(self, values: Floats) -> Floats:
        """Map values by visit type to values by station of the routing matrix."""
        result = np.zeros(self.matrix.size)
        result[self.reached] = values[self.types]
        return result


class VisitTypes:
    """The parameters of all types of visit. Each array has an element for each type.

    The types on routes come first, and `owner` gives their classes. `mean` and `second_moment` are
    of the service time at the station's speed, and `size_by_time` is E[size * service time].
    `speeds` is by station: the mean speed of its servers.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.distributions = model, DistributionIndex()
        self.type_index: dict[tuple[int, VisitKey], int] = {}
        self.routed: list[RoutedVisits] = []
        self.routed_of: dict[tuple[int, int], RoutedVisits] = {}  # by class and size
        self.unit_flows = self.route_flows(FlowConditions())
        self._list_routes()
        columns = [np.array([key for _, key in self.type_index], np.intp).reshape(-1, 4).T]
        matrices: dict[int, list[RoutingMatrix]] = defaultdict(list)
        count = len(self.type_index)
        for routed in self.routed:
            columns.append(self._list_routed(routed, matrices[id(routed.tasks.next)], count))
            count = routed.types.stop
        self.station, self.service, self.priority, self.size = np.hstack(columns)
        self.owner = int_array(owner for owner, _ in self.type_index)
        self.per_station = np.bincount(self.station, minlength=len(model.stations))
        self._compute_moments()

    def route_flows(self, conditions: FlowConditions) -> list[RouteFlow]:
        """Return the flow of each class along its route."""
        return [
            RouteFlow(self.model, self.distributions, tasks, conditions)
            for tasks in self.model.classes
        ]

    def distribution(self, visit: int) -> Distribution:
        """Return the distribution of a visit type's service time, at the station's speed."""
        dist, factor = self._distribution(self._time_index[visit]), float(self._factor[visit])
        return dist if factor == 1 else dist.scaled(factor)

    def size_distribution(self, visit: int) -> Distribution:
        return self._distribution(self.size[visit])

    def at(self, station: int) -> Ints:
        """Return the visit types at a station."""
        order, bounds = self._by_station
        return order[bounds[station] : bounds[station + 1]]

    def sum_by_station(self, values: Floats | Bools) -> Floats:
        """Sum values by visit type into values by station."""
        return np.asarray(np.bincount(self.station, values, len(self.model.stations)), float)

    def any_at_station(self, marked: Bools) -> Bools:
        """Return which stations have a visit of a marked type."""
        return self.sum_by_station(marked) > 0

    def alike(self, values: Floats, groups: Ints, count: int) -> Bools:
        """For each of `count` groups of visit types, return whether all its values are equal."""
        least, most = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(least, groups, values)
        np.maximum.at(most, groups, values)
        return np.asarray(most <= least * (1 + 1e-12))

    @cached_property
    def _by_station(self) -> tuple[Ints, Ints]:
        order = np.argsort(self.station, kind="stable")
        return order, np.searchsorted(self.station[order], np.arange(len(self.model.stations) + 1))

    def _list_routes(self) -> None:
        """Number the visit types on routes, and group the classes that continue by `next`."""
        groups: dict[Hashable, RoutedVisits] = {}
        for index, route_flow in enumerate(self.unit_flows):
            for (_, key), rate in route_flow.arrival_rates.items():
                if rate > 0:
                    self.type_index.setdefault((index, key), len(self.type_index))
            tasks = route_flow.tasks
            for (station, size), rate in route_flow.departures.items():
                if rate > 0 and station >= 0 and self.model.next_stations(tasks, station):
                    if (index, size) not in self.routed_of:
                        group = self._routing_key(index), size
                        self.routed_of[index, size] = groups.setdefault(
                            group, RoutedVisits(tasks, size)
                        )
                    routed = self.routed_of[index, size]
                    routed.entries_of.setdefault(index, []).append(len(routed.entries))
                    routed.entries[index, station] = len(routed.entries)
        self.routed = list(groups.values())

    def _routing_key(self, index: int) -> Hashable:
        """Return a key that is equal for classes that can share their `RoutedVisits`."""
        tasks = self.model.classes[index]
        if tasks.population:
            return index
        own = frozenset(
            (at, self.distributions.index_of(dist)) for at, dist in (tasks.service_at or {}).items()
        )
        service = self.distributions.index_of(tasks.service)
        return id(tasks.next), service, own, tasks.priority, tasks.success, tasks.redraws_size

    def _list_routed(self, routed: RoutedVisits, matrices: list[RoutingMatrix], first: int) -> Ints:
        """Complete `routed`, and return its types as one row for each field of `VisitKey`."""
        tasks, starts = routed.tasks, frozenset(station for _, station in routed.entries)
        # Reuse a recent matrix that covers these stations, and with it its factorization.
        found = next((matrix for matrix in matrices[-8:] if starts <= matrix.position.keys()), None)
        matrix = routed.matrix = found or RoutingMatrix(self.model, tasks, starts)
        if not found:
            matrices.append(matrix)
        routed.classes = int_array(index for index, _ in routed.entries)
        routed.starts = int_array(matrix.position[station] for _, station in routed.entries)
        routed.reached = matrix.reached_from(routed.starts)
        routed.types = slice(first, first + len(routed.reached))
        stations = matrix.stations[routed.reached]
        services = self._station_services.copy()
        if tasks.service:
            services[:] = self.distributions.index_of(tasks.service)
        for station, dist in (tasks.service_at or {}).items():
            services[station] = self.distributions.index_of(dist)
        ranks = self._ranks[stations] * (tasks.priority + 1)
        return np.array([stations, services[stations], ranks, np.full(len(stations), routed.size)])

    @cached_property
    def _station_services(self) -> Ints:
        return int_array(
            self.distributions.index_of(station.service) for station in self.model.stations
        )

    @cached_property
    def _ranks(self) -> Ints:
        return int_array(
            priority_rank(self.model, station, 0) for station in range(len(self.model.stations))
        )

    def _compute_moments(self) -> None:
        values = self.distributions.values
        per_size = np.array([dist.time if isinstance(dist, PerSize) else np.nan for dist in values])
        self.per_size = ~np.isnan(per_size)[self.service]
        self._time_index = np.where(self.per_size, self.size, self.service)
        self.speeds = np.array([_mean_speed(self.model, at) for at in range(len(self._ranks))])
        self._factor = np.where(self.per_size, per_size[self.service], 1.0)
        self._factor /= self.speeds[self.station]
        means = self._per_distribution(lambda dist: dist.mean)
        squares = self._per_distribution(lambda dist: dist.moment(2))
        self.mean = means[self._time_index] * self._factor
        self.second_moment = squares[self._time_index] * self._factor**2
        self.exponential = (self._per_distribution(is_exponential) > 0)[self._time_index]
        self.mean_size = means[self.size]
        with np.errstate(invalid="ignore"):
            independent = np.where(self.mean > 0, self.mean_size * self.mean, 0.0)
        self.size_by_time = np.where(self.per_size, squares[self.size] * self._factor, independent)
        self.closed = self._per_class(lambda tasks: bool(tasks.population)) > 0
        self.keeps_size = self._per_class(lambda tasks: not tasks.redraws_size) > 0
        self.success = self._per_class(lambda tasks: tasks.success)

    def _distribution(self, index: int) -> Distribution:
        dist = self.distributions.values[index]
        assert isinstance(dist, Distribution)
        return dist

    def _per_distribution(self, value: Callable[[Distribution], float]) -> Floats:
        distributions = self.distributions.values
        return np.array(
            [0.0 if isinstance(dist, PerSize) else value(dist) for dist in distributions], float
        )

    def _per_class(self, value: Callable[[TaskClass], float]) -> Floats:
        """Evaluate a property of classes for each visit type."""
        routes = np.array([value(tasks) for tasks in self.model.classes], float)[self.owner]
        after = (np.full(len(routed.reached), value(routed.tasks)) for routed in self.routed)
        return np.concatenate([routes, *after])


visit_types_of = cache_for_last_model(VisitTypes)


def is_exponential(dist: Distribution) -> bool:
    """Whether a distribution is exponential, including a gamma distribution of shape 1."""
    return isinstance(dist, Exponential) or (isinstance(dist, Gamma) and dist.shape == 1)


def _mean_speed(model: Model, index: int) -> float:
    station = model.stations[index]
    if not station.groups:
        return station.speed
    return station.speed * sum(g.count * g.speed for g in station.groups) / station.servers

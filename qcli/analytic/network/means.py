"""The measures that are sums over visits: rates, utilizations, and means by Little's law."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from qcli.analytic.network.analysis import MethodValues, VisitAnalysis
from qcli.analytic.network.methods import MethodValue, NetworkMethod
from qcli.analytic.network.traffic.flows import TrafficFlows
from qcli.errors import NotApplicableError
from qcli.numerics.arrays import Floats, Ints

# The quantity per visit that gives each measure when it is summed over the arrival rates.
_PER_VISIT: dict[str, Callable[[VisitAnalysis], MethodValues]] = {
    "arrival_rate": lambda analysis: analysis.arrivals,
    "throughput": lambda analysis: analysis.served,
    "offered_load": lambda analysis: analysis.offered,
    "utilization": lambda analysis: analysis.busy,
    "mean_queue": lambda analysis: analysis.wait,
    "mean_number": lambda analysis: analysis.response,
    "mean_storage": lambda analysis: analysis.storage,
    "success": lambda analysis: analysis.succeeded,
}
# These measures are one of the sums above divided by the arrival rate.
_AVERAGES = {
    "mean_wait": "mean_queue",
    "mean_response": "mean_number",
    "success": "success",
    "reward_share": "success",
}
NO_TASKS = "no task arrives at this station"
_NO_LOSS = ("blocking", "abandonment")
MEASURES = frozenset({*_PER_VISIT, *_AVERAGES, *_NO_LOSS})
_EXACT_ZERO = 0.0, NetworkMethod.TRAFFIC_EQUATIONS


class ClassVisits(NamedTuple):
    """The visit types of one class, or of all classes, with their arrival rates."""

    types: Ints
    rates: Floats
    positions: Ints  # the position of each type's station among the stations visited
    position: dict[int, int]  # station -> its position

    def at(self, station: int) -> tuple[Ints, Floats]:
        """Return the types at a station and their rates."""
        there = self.positions == self.position.get(station, -1)
        return self.types[there], self.rates[there]


class NetworkMeans:
    """Evaluates the `MEASURES` of a network. A `class_index` of None means all classes."""

    def __init__(self, analysis: VisitAnalysis) -> None:
        self.analysis, self.model = analysis, analysis.model
        self.class_visits = cache(self._class_visits)
        self._by_station = cache(self._sum_by_station)
        self._per_task = cache(self._sum_per_task)

    def _class_visits(self, class_index: int | None) -> ClassVisits:
        flows = self.analysis.flows
        types, rates = np.arange(len(flows.arrival_rates)), flows.arrival_rates
        if class_index is not None and len(self.model.classes) > 1:
            types, counts = flows.of_class(class_index)
            rates = counts * flows.class_rates[class_index]
        stations, positions = np.unique(flows.visits.station[types], return_inverse=True)
        position = {station: index for index, station in enumerate(stations.tolist())}
        return ClassVisits(types, rates, positions, position)

    def at_station(self, kind: str, station: int, class_index: int | None) -> MethodValue | None:
        """Return a measure at one station."""
        overloaded = self.analysis.structure.certainly_overloaded
        if kind == "utilization" and class_index is None and overloaded[station]:
            return 1.0, NetworkMethod.TRAFFIC_EQUATIONS
        if kind not in _AVERAGES and kind not in _NO_LOSS:
            value, method = self._sum(kind, station, class_index)
            servers = self.model.stations[station].servers
            return (value / servers if kind == "utilization" else value), method
        mixes_rewards = kind == "reward_share" and class_index is None
        if mixes_rewards and len({tasks.reward for tasks in self.model.classes}) > 1:
            return None
        rate, _ = self._sum("arrival_rate", station, class_index)
        if not rate:
            raise NotApplicableError(NO_TASKS)
        if kind in _NO_LOSS:
            return _EXACT_ZERO
        value, method = self._sum(_AVERAGES[kind], station, class_index)
        return value / rate, method

    def of_system(self, kind: str, class_index: int | None) -> MethodValue | None:
        """Return a measure of the whole network, or None if it has no meaning there."""
        chosen = slice(None) if class_index is None else slice(class_index, class_index + 1)
        rates = self.analysis.flows.class_rates[chosen]
        if kind in _NO_LOSS:
            return _EXACT_ZERO
        if kind in ("utilization", "offered_load"):
            return None
        if kind == "reward_share":
            rates = rates * [each.reward for each in self.model.classes[chosen]]
        values, methods = self._per_task(_AVERAGES.get(kind, kind))
        counted = rates > 0
        total = math.inf
        if not (values[chosen] == math.inf).any():
            total = float(rates[counted] @ values[chosen][counted])
        method = _combined_method(values[chosen], methods[chosen])
        if kind not in _AVERAGES:
            return total, method
        return (total / float(rates.sum()), method) if counted.any() else None

    def _sum(self, name: str, station: int, class_index: int | None) -> MethodValue:
        """Sum a quantity per visit over the arrival rates at a station."""
        sums = self._by_station(name, class_index)
        position = self.class_visits(class_index).position.get(station)
        return _EXACT_ZERO if position is None else sums[position]

    def _sum_by_station(self, name: str, class_index: int | None) -> list[MethodValue]:
        """Return `_sum` at each station that the class visits, in order of position."""
        own = self.class_visits(class_index)
        per_visit = _PER_VISIT[name](self.analysis)
        values, count = per_visit.values[own.types], len(own.position)
        values = np.where(own.rates > 0, values, 0.0)
        sums = np.asarray(np.bincount(own.positions, own.rates * values, count), float)
        sums[own.positions[values == math.inf]] = math.inf
        methods = np.zeros(count, np.intp)
        decisive = (values == math.inf) | (sums[own.positions] != math.inf)
        np.maximum.at(methods, own.positions[decisive], per_visit.methods[own.types][decisive])
        return list(zip(sums.tolist(), methods.tolist(), strict=True))

    def _sum_per_task(self, name: str) -> MethodValues:
        """For each class, return a quantity per visit as a total over a task's visits."""
        analysis, flows = self.analysis, self.analysis.flows
        if name == "arrival_rate":
            return MethodValues(np.ones(len(flows.class_rates)), analysis.class_methods)
        per_visit = _PER_VISIT[name](analysis)
        if name == "throughput":
            values = flows.completion_probability
        elif name == "success":
            values = self._successful.completion_probability
        else:
            values = flows.per_task(per_visit.values)
        methods = analysis.class_methods.copy()
        for method in np.unique(per_visit.methods).tolist():
            visiting = flows.classes_visiting(per_visit.methods == method)
            methods[visiting & (methods < method)] = method
        # One term that is certainly infinite decides the sum, however inexact the others.
        certain = per_visit.methods == NetworkMethod.TRAFFIC_EQUATIONS
        certain &= per_visit.values == math.inf
        methods[flows.classes_visiting(certain)] = NetworkMethod.TRAFFIC_EQUATIONS
        return MethodValues(values, methods)

    @cached_property
    def _successful(self) -> TrafficFlows:
        """The flows of the tasks whose services have all succeeded so far."""
        flows = self.analysis.flows
        return TrafficFlows(
            flows.visits, flows.class_rates, flows.conditions._replace(successes_only=True)
        )


def _combined_method(values: Floats, methods: Ints) -> int:
    """Return the method of a sum: the best of its infinite terms, or else the worst of all."""
    unbounded = values == math.inf
    return int(methods[unbounded].min() if unbounded.any() else methods.max())

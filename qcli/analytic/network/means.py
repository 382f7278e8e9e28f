"""The figures that are sums over visits: rates, utilizations, and means by Little's law."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.analytic.network.analysis import MethodValues, NetworkMethod, VisitAnalysis
from qcli.analytic.network.traffic.flows import TrafficFlows
from qcli.errors import NotApplicableError
from qcli.numerics.arrays import Floats, Ints

MethodValue = tuple[float, int]  # a value and its grade

# The array of `Analysis` behind each measure: summed over the rates, or averaged over them.
_SUMS = {
    "arrival_rate": "arrivals",
    "throughput": "served",
    "offered_load": "offered",
    "utilization": "busy",
    "mean_queue": "wait",
    "mean_number": "response",
    "mean_storage": "storage",
}
_AVERAGES = {"mean_wait": "wait", "mean_response": "response", "success": "succeeded"}
NO_TASKS = "no task arrives there"
_NO_LOSS = ("blocking", "abandonment")
MEASURES = frozenset({*_SUMS, *_AVERAGES, *_NO_LOSS, "reward_share"})


class ClassVisits(NamedTuple):
    """The visits of one class, or of all."""

    types: Ints
    rates: Floats
    positions: Ints  # of each kind, among the stations visited
    position: dict[int, int]  # of each of those stations

    def at(self, station: int) -> tuple[Ints, Floats]:
        there = self.positions == self.position.get(station, -1)
        return self.types[there], self.rates[there]


class NetworkMeans:
    def __init__(self, analysis: VisitAnalysis) -> None:
        self.analysis, self.model = analysis, analysis.model
        self._class_visits: dict[int | None, ClassVisits] = {}
        self._by_station: dict[tuple[str, int | None], list[MethodValue]] = {}
        self._by_class: dict[str, MethodValues] = {}

    def class_visits(self, class_index: int | None) -> ClassVisits:
        if class_index not in self._class_visits:
            flows = self.analysis.flows
            types, rates = np.arange(len(flows.arrival_rates)), flows.arrival_rates
            if class_index is not None and len(self.model.classes) > 1:
                types, counts = flows.of_class(class_index)
                rates = counts * flows.class_rates[class_index]
            stations, positions = np.unique(flows.visits.station[types], return_inverse=True)
            position = {station: index for index, station in enumerate(stations.tolist())}
            self._class_visits[class_index] = ClassVisits(types, rates, positions, position)
        return self._class_visits[class_index]

    def at_station(self, kind: str, station: int, class_index: int | None) -> MethodValue | None:
        overloaded = self.analysis.structure.certainly_overloaded
        if kind == "utilization" and class_index is None and overloaded[station]:
            return 1.0, NetworkMethod.TRAFFIC_EQUATIONS
        if kind in _SUMS:
            value, method = self._sum(_SUMS[kind], station, class_index)
            servers = self.model.stations[station].servers
            return (value / servers if kind == "utilization" else value), method
        if kind == "reward_share":
            alike = (
                class_index is not None or len({each.reward for each in self.model.classes}) == 1
            )
            return self.at_station("success", station, class_index) if alike else None
        rate, _ = self._sum("arrivals", station, class_index)
        if not rate:
            raise NotApplicableError(NO_TASKS)
        if kind in _NO_LOSS:
            return 0.0, NetworkMethod.TRAFFIC_EQUATIONS
        value, method = self._sum(_AVERAGES[kind], station, class_index)
        return value / rate, method

    def of_system(self, kind: str, class_index: int | None) -> MethodValue | None:
        chosen = slice(None) if class_index is None else slice(class_index, class_index + 1)
        rates = self.analysis.flows.class_rates[chosen]
        if kind in _NO_LOSS:
            return 0.0, NetworkMethod.TRAFFIC_EQUATIONS
        if kind in ("utilization", "offered_load"):
            return None
        if kind == "reward_share":
            rates = rates * [each.reward for each in self.model.classes[chosen]]
        values, methods = self._per_task(_SUMS.get(kind) or _AVERAGES.get(kind) or "succeeded")
        counted = rates > 0
        total = (
            math.inf
            if (values[chosen] == math.inf).any()
            else float(rates[counted] @ values[chosen][counted])
        )
        method = _combined_method(values[chosen], methods[chosen])
        if kind in _SUMS:
            return total, method
        return (total / float(rates.sum()), method) if counted.any() else None

    def _sum(self, name: str, station: int, class_index: int | None) -> MethodValue:
        own = self.class_visits(class_index)
        if (name, class_index) not in self._by_station:
            graded: MethodValues = getattr(self.analysis, name)
            values, count = graded.values[own.types], len(own.position)
            values = np.where(own.rates > 0, values, 0.0)
            sums = np.asarray(np.bincount(own.positions, own.rates * values, count), float)
            sums[own.positions[values == math.inf]] = math.inf
            methods = np.zeros(count, np.intp)
            decisive = (values == math.inf) | (sums[own.positions] != math.inf)
            np.maximum.at(methods, own.positions[decisive], graded.methods[own.types][decisive])
            self._by_station[name, class_index] = list(
                zip(sums.tolist(), methods.tolist(), strict=True)
            )
        position = own.position.get(station)
        return (
            (0.0, NetworkMethod.TRAFFIC_EQUATIONS)
            if position is None
            else self._by_station[name, class_index][position]
        )

    def _per_task(self, name: str) -> MethodValues:
        """By class."""
        if name not in self._by_class:
            analysis, flows = self.analysis, self.analysis.flows
            if name == "arrivals":
                return MethodValues(np.ones(len(flows.class_rates)), analysis.class_methods)
            graded: MethodValues = getattr(analysis, name)
            if name in ("served", "succeeded"):
                values = (flows if name == "served" else self._successful).completion_probability
            else:
                values = flows.per_task(graded.values)
            methods = analysis.class_methods.copy()
            for method in np.unique(graded.methods).tolist():
                methods[flows.classes_visiting(graded.methods == method) & (methods < method)] = (
                    method
                )
            # One part that surely grows for ever settles it, however rough the others are.
            certain = (graded.values == math.inf) & (
                graded.methods == NetworkMethod.TRAFFIC_EQUATIONS
            )
            methods[flows.classes_visiting(certain)] = NetworkMethod.TRAFFIC_EQUATIONS
            self._by_class[name] = MethodValues(values, methods)
        return self._by_class[name]

    @cached_property
    def _successful(self) -> TrafficFlows:
        flows = self.analysis.flows
        return TrafficFlows(
            flows.visits, flows.class_rates, flows.conditions._replace(successes_only=True)
        )


def _combined_method(values: Floats, methods: Ints) -> int:
    unbounded = values == math.inf
    return int(methods[unbounded].min() if unbounded.any() else methods.max())

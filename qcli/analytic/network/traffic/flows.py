"""The arrival rate of every visit type, from the routes and the traffic equations."""

from collections import defaultdict
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.analytic.network.traffic.routes import FlowConditions
from qcli.analytic.network.traffic.traffic_equations import RoutingMatrix, TrafficEquations
from qcli.analytic.network.traffic.visits import RoutedVisits, VisitTypes
from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.numerics.graph import int_array


class StationTransfers(NamedTuple):
    """The flows into stations. For a flow from `OUTSIDE`, `classes` gives its class."""

    origins: Ints
    targets: Ints
    rates: Floats
    classes: Ints


class TrafficFlows:
    """The solution of the traffic equations for given arrival rates of the classes.

    `arrival_rates` holds the rate of each visit type. For a closed class, pass its throughput.
    """

    def __init__(self, visits: VisitTypes, rates: Floats, conditions: FlowConditions) -> None:
        self.visits, self.class_rates, self.conditions = visits, rates, conditions
        self._route_flows = visits.route_flows(conditions) if any(conditions) else visits.unit_flows
        self.arrival_rates = np.zeros(len(visits.station))
        self._entering = {routed: np.zeros(len(routed.entries)) for routed in visits.routed}
        self._leaving_after_route = np.zeros(len(rates))  # by class: a probability
        self._transfers: list[tuple[int, int, float, int]] = []
        for index, rate in enumerate(rates.tolist()):
            self._add_route(index, rate)
        self._solved = {routed: self._equations(routed) for routed in visits.routed}
        for routed in visits.routed:
            arrivals = self._solved[routed].arrivals(self._route_departures(routed, rates))
            self.arrival_rates[routed.types] = arrivals[routed.reached]

    def of_class(self, index: int) -> tuple[Ints, Floats]:
        """Return the visit types of a class, and the mean number of visits of each per task."""
        visits, counts = self.visits, defaultdict[int, float](float)
        for (_, key), count in self._route_flows[index].arrival_rates.items():
            if (index, key) in visits.type_index:
                counts[visits.type_index[index, key]] += count
        types, numbers = [int_array(counts)], [np.fromiter(counts.values(), float)]
        for size in dict.fromkeys(size for _, size in visits.unit_flows[index].departures):
            if routed := visits.routed_of.get((index, size)):
                own = routed.entries_of[index]
                starts, entering = routed.starts[own], self._entering[routed][own]
                departures = np.bincount(starts, entering, routed.matrix.size).astype(float)
                reached = routed.matrix.reached_from(starts)
                types.append(routed.types.start + np.searchsorted(routed.reached, reached))
                numbers.append(self._solved[routed].arrivals(departures)[reached])
        return np.concatenate(types), np.concatenate(numbers)

    def per_task(self, values: Floats) -> Floats:
        """For each class, return the mean sum of `values` over the visits of a task."""
        visits, count = self.visits, len(self.class_rates)
        finite = np.where(np.isfinite(values), values, 0.0)
        routes = slice(len(visits.owner))
        totals = np.zeros(count)
        np.add.at(totals, visits.owner, (self.arrival_rates * finite)[routes])
        totals /= np.maximum(self.class_rates, 1e-300)
        for routed in visits.routed:
            entering = self._entering[routed]
            if routed.classes[0] == routed.classes[-1]:
                own = self.arrival_rates[routed.types] @ finite[routed.types]
                totals[routed.classes[0]] += own / max(self.class_rates[routed.classes[0]], 1e-300)
            else:
                sum_ahead = self._solved[routed].sum_ahead(routed.to_matrix_order(finite))
                np.add.at(totals, routed.classes, entering * sum_ahead[routed.starts])
        totals[self.classes_visiting(np.isnan(values))] = np.nan
        totals[self.classes_visiting(np.isinf(values))] = np.inf
        return totals

    def classes_visiting(self, marked: Bools) -> Bools:
        """Return which classes can make a visit of a marked type."""
        visits, found = self.visits, np.zeros(len(self.class_rates), dtype=bool)
        found[visits.owner[marked[: len(visits.owner)]]] = True
        for routed in visits.routed if marked.any() else ():
            leading = routed.matrix.leading_to(routed.to_matrix_order(marked.astype(float)) > 0)
            found[routed.classes[leading[routed.starts]]] = True
        return found

    @cached_property
    def completion_probability(self) -> Floats:
        """For each class, the probability that a task completes all its visits."""
        if not (self.conditions.served_fraction or self.conditions.successes_only):
            return np.ones(len(self.class_rates))
        shares = self._leaving_after_route.copy()
        for routed in self.visits.routed:
            equations, leaving = self._solved[routed], routed.matrix.leaving
            through = leaving + equations.sum_ahead(leaving * equations.served_fraction)
            np.add.at(shares, routed.classes, self._entering[routed] * through[routed.starts])
        return shares

    @cached_property
    def transfers(self) -> StationTransfers:
        """The flows from station to station, and from outside."""
        parts = [np.array(self._transfers, float).reshape(-1, 4).T]
        departing: dict[RoutingMatrix, Floats] = {}
        for routed in self.visits.routed:
            served = routed.to_matrix_order(self.arrival_rates)
            served *= self._solved[routed].served_fraction
            served += self._route_departures(routed, self.class_rates)
            departing[routed.matrix] = departing.get(routed.matrix, 0.0) + served
        for matrix, served in departing.items():
            ends = matrix.stations[matrix.sources], matrix.stations[matrix.targets]
            rates = served[matrix.sources] * matrix.shares
            parts.append(np.array([*ends, rates, np.full(len(rates), -1)]))
        origins, targets, rates, classes = np.hstack(parts)
        return StationTransfers(
            origins.astype(np.intp), targets.astype(np.intp), rates, classes.astype(np.intp)
        )

    def _add_route(self, index: int, rate: float) -> None:
        visits, route_flow = self.visits, self._route_flows[index]
        for (origin, key), count in route_flow.arrival_rates.items():
            if count > 0 and (index, key) in visits.type_index:
                self.arrival_rates[visits.type_index[index, key]] += rate * count
                self._transfers.append((origin, key.station, rate * count, index))
        for (station, size), share in route_flow.departures.items():
            routed = visits.routed_of.get((index, size))
            if routed and (index, station) in routed.entries:
                self._entering[routed][routed.entries[index, station]] = share
            else:
                self._leaving_after_route[index] += share

    def _route_departures(self, routed: RoutedVisits, rates: Floats) -> Floats:
        """Return the rate at which routes end at each station of the routing matrix."""
        entering = self._entering[routed] * rates[routed.classes]
        return np.asarray(np.bincount(routed.starts, entering, routed.matrix.size), float)

    def _equations(self, routed: RoutedVisits) -> TrafficEquations:
        matrix, tasks = routed.matrix, routed.tasks
        served_fraction = np.full(
            matrix.size, tasks.success if self.conditions.successes_only else 1.0
        )
        for (station, priority), share in self.conditions.served_fraction.items():
            if station in matrix.position and priority in (0, tasks.priority + 1):
                served_fraction[matrix.position[station]] *= share
        return matrix.equations(served_fraction)

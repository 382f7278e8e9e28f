"""The rate of every kind of visit, for given class rates and conditions."""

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
    """Flows into stations. Where the origin is `OUTSIDE`, `classes` says whose they are."""

    origins: Ints
    targets: Ints
    rates: Floats
    classes: Ints


class TrafficFlows:
    def __init__(self, visits: VisitTypes, rates: Floats, conditions: FlowConditions) -> None:
        self.visits, self.class_rates, self.conditions = visits, rates, conditions
        plain = not any(conditions)
        self._walks = visits.unit_walks if plain else visits.walks(conditions)
        self.arrival_rates = np.zeros(len(visits.station))
        self._joining = {id(tail): np.zeros(len(tail.ends)) for tail in visits.tails}
        self._stopping = np.zeros(len(rates))  # the share that ends with the route
        self._moves: list[tuple[int, int, float, int]] = []
        for index, rate in enumerate(rates.tolist()):
            self._add_route(index, rate)
        self._tables = {id(tail): self._equations(tail) for tail in visits.tails}
        for tail in visits.tails:
            arrivals = self._tables[id(tail)].arrivals(self._ending(tail, rates))
            self.arrival_rates[tail.span] = arrivals[tail.reached]

    def of_class(self, index: int) -> tuple[Ints, Floats]:
        """The kinds of visit that a class makes, and how many of each for one of its tasks."""
        visits, counts = self.visits, defaultdict[int, float](float)
        for (_, stop), count in self._walks[index].arrival_rates.items():
            if (index, stop) in visits.stops:
                counts[visits.stops[index, stop]] += count
        kinds, numbers = [int_array(counts)], [np.fromiter(counts.values(), float)]
        for size in dict.fromkeys(size for _, size in visits.unit_walks[index].leaving):
            if tail := visits.tail_of.get((index, size)):
                own = tail.ends_of[index]
                joining = self._joining[id(tail)][own]
                ending = np.bincount(tail.starts[own], joining, tail.table.size).astype(float)
                reached = tail.table.reached_from(tail.starts[own])
                kinds.append(tail.span.start + np.searchsorted(tail.reached, reached))
                numbers.append(self._tables[id(tail)].arrivals(ending)[reached])
        return np.concatenate(kinds), np.concatenate(numbers)

    def per_task(self, values: Floats) -> Floats:
        """For each class, the mean sum of `values` over the visits of a task."""
        visits, count = self.visits, len(self.class_rates)
        finite = np.where(np.isfinite(values), values, 0.0)
        routes = slice(len(visits.owner))
        totals = np.zeros(count)
        np.add.at(totals, visits.owner, (self.arrival_rates * finite)[routes])
        totals /= np.maximum(self.class_rates, 1e-300)
        for tail in visits.tails:
            joining = self._joining[id(tail)]
            if tail.classes[0] == tail.classes[-1]:
                own = self.arrival_rates[tail.span] @ finite[tail.span]
                totals[tail.classes[0]] += own / max(self.class_rates[tail.classes[0]], 1e-300)
            else:
                to_come = self._tables[id(tail)].to_come(tail.spread(finite))
                np.add.at(totals, tail.classes, joining * to_come[tail.starts])
        totals[self.meets(np.isnan(values))] = np.nan
        totals[self.meets(np.isinf(values))] = np.inf
        return totals

    def meets(self, marked: Bools) -> Bools:
        """The classes that can make a marked visit."""
        visits, found = self.visits, np.zeros(len(self.class_rates), dtype=bool)
        found[visits.owner[marked[: len(visits.owner)]]] = True
        for tail in visits.tails if marked.any() else ():
            leading = tail.table.leading_to(tail.spread(marked.astype(float)) > 0)
            found[tail.classes[leading[tail.starts]]] = True
        return found

    @cached_property
    def finishing(self) -> Floats:
        """For each class, the share of its tasks that get to the end."""
        if not (self.conditions.passed or self.conditions.successes_only):
            return np.ones(len(self.class_rates))
        shares = self._stopping.copy()
        for tail in self.visits.tails:
            equations, leaving = self._tables[id(tail)], tail.table.leaving
            through = leaving + equations.to_come(leaving * equations.passed)
            np.add.at(shares, tail.classes, self._joining[id(tail)] * through[tail.starts])
        return shares

    @cached_property
    def moves(self) -> StationTransfers:
        parts = [np.array(self._moves, float).reshape(-1, 4).T]
        departing: dict[RoutingMatrix, Floats] = {}
        for tail in self.visits.tails:
            served = tail.spread(self.arrival_rates) * self._tables[id(tail)].passed
            served += self._ending(tail, self.class_rates)
            departing[tail.table] = departing.get(tail.table, 0.0) + served
        for table, served in departing.items():
            ends = table.stations[table.sources], table.stations[table.targets]
            rates = served[table.sources] * table.shares
            parts.append(np.array([*ends, rates, np.full(len(rates), -1)]))
        origins, targets, rates, classes = np.hstack(parts)
        return StationTransfers(
            origins.astype(np.intp), targets.astype(np.intp), rates, classes.astype(np.intp)
        )

    def _add_route(self, index: int, rate: float) -> None:
        visits, walk = self.visits, self._walks[index]
        for (origin, stop), count in walk.arrival_rates.items():
            if count > 0 and (index, stop) in visits.stops:
                self.arrival_rates[visits.stops[index, stop]] += rate * count
                self._moves.append((origin, stop.station, rate * count, index))
        for (station, size), share in walk.leaving.items():
            tail = visits.tail_of.get((index, size))
            if tail and (index, station) in tail.ends:
                self._joining[id(tail)][tail.ends[index, station]] = share
            else:
                self._stopping[index] += share

    def _ending(self, tail: RoutedVisits, rates: Floats) -> Floats:
        joining = self._joining[id(tail)] * rates[tail.classes]
        return np.asarray(np.bincount(tail.starts, joining, tail.table.size), float)

    def _equations(self, tail: RoutedVisits) -> TrafficEquations:
        table, tasks = tail.table, tail.tasks
        passed = np.full(table.size, tasks.success if self.conditions.successes_only else 1.0)
        for (station, priority), share in self.conditions.passed.items():
            if station in table.place and priority in (0, tasks.priority + 1):
                passed[table.place[station]] *= share
        return table.equations(passed)

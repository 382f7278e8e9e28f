"""Closed classes whose long-run behaviour depends on the state in which they start.

The product form is always one stationary distribution of a BCMP network. It is the long-run
distribution only if the network is ergodic, and a closed network can fail to be in three ways:

- Tasks whose times all take discrete values can stay synchronized.
- Under LCFS, tasks that return at once can keep others at the bottom of the stack, and two
  preemptive stacks that pass tasks back and forth never change their order.
- Without overtaking, the cyclic order of the tasks is fixed. The means and the distribution of the
  total number still hold, but the distribution of one class's number does not.

The conditions are not taken from a theorem. The tests compare them with the complete state spaces
of small networks.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.analytic.network.traffic.loads import StationLoads, is_shared
from qcli.model.core import Repeat, Station, Visit, steps_of
from qcli.model.distributions import Deterministic
from qcli.numerics.arrays import Floats, Ints


class ClosedClass(NamedTuple):
    """The properties of a closed class that decide whether its tasks can change their order."""

    population: int
    think: float  # the mean think time
    stations: frozenset[int]  # those at which a visit takes time
    is_discrete: bool  # all its times take discrete values
    keeps_order: bool  # it is possible that its tasks never overtake each other

    @property
    def stays_at_one_station(self) -> bool:
        """Whether its tasks return at once to the only station at which they spend time."""
        return self.think == 0 and len(self.stations) == 1


class Ergodicity:
    """The stations and measures for which the product form may not be the long-run distribution."""

    def __init__(self, loads: StationLoads, components: Ints) -> None:
        """`components` labels the stations, with one label for those that share closed traffic."""
        self.loads, self.model, self.components = loads, loads.visits.model, components
        self.classes = {
            index: self._describe(index)
            for index, tasks in enumerate(self.model.classes)
            if tasks.population
        }
        self._visitors = Counter[int]()  # the closed tasks that can be at each station
        for tasks in self.classes.values():
            self._visitors.update(dict.fromkeys(tasks.stations, tasks.population))

    @cached_property
    def synchronized(self) -> set[int]:
        """The stations at which tasks that may stay synchronized compete for the servers.

        Other disciplines have no product form with discrete service times in any case.
        """
        moving: dict[int, list[ClosedClass]] = defaultdict(list)
        for tasks in self.classes.values():
            if self._may_synchronize(tasks) and all(map(self._serves_immediately, tasks.stations)):
                moving[int(self.components[min(tasks.stations)])].append(tasks)
        return {
            station
            for group in moving.values()
            if sum(tasks.population for tasks in group) > 1
            for tasks in group
            for station in tasks.stations
            if self._can_queue(station)
        }

    @cached_property
    def stacked(self) -> set[int]:
        """The LCFS stations at which some tasks never change their place in the stack."""
        confined: dict[frozenset[int], list[int]] = defaultdict(list)
        for index, tasks in self.classes.items():
            is_lcfs = all(self.model.stations[at].discipline == "lcfs" for at in tasks.stations)
            if is_lcfs and tasks.think == 0:
                confined[tasks.stations].append(index)
        found: set[int] = set()
        for stations, members in confined.items():
            if self._is_stack_fixed(stations, members):
                found |= stations
        return found

    def is_number_known(self, present: list[int], *, of_one_class: bool) -> bool:
        """Whether the product form gives the distribution of the number of tasks at one place.

        `present` lists the classes that are counted and that spend time there.
        """
        counted = [self.classes[index] for index in present]
        if sum(tasks.population for tasks in counted if self._may_synchronize(tasks)) > 1:
            return False
        if not (of_one_class and counted):
            return True
        (tasks,) = counted
        if tasks.stays_at_one_station or not tasks.keeps_order:
            return True
        # With one task of its own, or one of other classes, there is only one cyclic order.
        others = self._in_cyclic_order[tasks.stations, tasks.think] - tasks.population
        return min(tasks.population, others) <= 1

    @cached_property
    def _in_cyclic_order(self) -> Counter[Hashable]:
        """How many tasks follow each cycle without overtaking."""
        counts = Counter[Hashable]()
        for tasks in self.classes.values():
            if tasks.keeps_order:
                counts[tasks.stations, tasks.think] += tasks.population
        return counts

    def _may_synchronize(self, tasks: ClosedClass) -> bool:
        return tasks.is_discrete and bool(tasks.stations) and not tasks.stays_at_one_station

    def _serves_immediately(self, station: int) -> bool:
        """Whether every arrival starts service at once."""
        return self.model.has_infinite_servers(station) or is_shared(self.model.stations[station])

    def _can_queue(self, station: int) -> bool:
        servers = self.loads.servers[station]
        has_open_tasks = self.loads.rate[station] > 0
        return bool(servers < math.inf and (has_open_tasks or self._visitors[station] > servers))

    def _is_stack_fixed(self, stations: frozenset[int], members: list[int]) -> bool:
        """`members` are the classes that spend all their time at these LCFS stations."""
        population = sum(self.classes[index].population for index in members)
        depths = [_arrival_depth(self.model.stations[at]) for at in stations]
        is_alone = all(
            self._visitors[at] == population and self.loads.rate[at] == 0 for at in stations
        )
        if len(stations) == 1:
            # A task that returns goes above all but `depth` others, so those never leave.
            return population > depths[0] + is_alone
        if depths != [0, 0] or population == 1:
            return False
        # The order is fixed, which does not matter if the tasks are interchangeable.
        return not (is_alone and len(members) == 1 and self._has_one_stage_each(members[0]))

    def _has_one_stage_each(self, index: int) -> bool:
        """Whether the station at which a task is tells all about where it goes next."""
        route = self.model.classes[index].route
        visits = [step for step in route if isinstance(step, Visit)]
        if len(visits) < len(route):
            return False
        if len(visits) == 1:
            return visits[0] == Visit(visits[0].station)
        distinct = len({visit.station for visit in visits}) == len(visits)
        return distinct and not self.model.next_stations(
            self.model.classes[index], visits[-1].station
        )

    def _describe(self, index: int) -> ClosedClass:
        visits, tasks = self.loads.visits, self.model.classes[index]
        types, counts = self.loads.flows.of_class(index)
        timed = visits.mean[types] > 0
        types, counts = types[timed], counts[timed]
        think = tasks.think or Deterministic(0.0)
        is_discrete = keeps_order = think.is_discrete
        for visit_type in types.tolist():
            if not keeps_order:
                break
            station = self.model.stations[visits.station[visit_type]]
            if not visits.distribution(visit_type).is_discrete:
                is_discrete = False
                keeps_order = station.servers == 1 and station.discipline == "fcfs"
        return ClosedClass(
            population=tasks.population or 0,
            think=think.mean,
            stations=frozenset(visits.station[types].tolist()),
            is_discrete=is_discrete,
            keeps_order=keeps_order and self._follows_one_cycle(index, types, counts),
        )

    def _follows_one_cycle(self, index: int, types: Ints, counts: Floats) -> bool:
        """Whether the route is fixed, or is random but visits all its stations equally often."""
        tasks = self.model.classes[index]
        by_station = np.bincount(self.loads.visits.station[types], counts)
        by_station = by_station[by_station > 0]
        if np.allclose(by_station, by_station.max(initial=0.0), rtol=1e-9, atol=0):
            return True
        is_fixed = all(
            isinstance(step, Visit)
            or (isinstance(step, Repeat) and isinstance(step.count, Deterministic))
            for step in steps_of(tasks.route)
        )
        return is_fixed and bool(np.allclose(by_station, by_station.round()))


def _arrival_depth(station: Station) -> float:
    """How many of the tasks present stay ahead of an arrival at an LCFS station."""
    return station.servers if station.preemption == "none" else station.servers - 1

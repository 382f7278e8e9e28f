"""The rate and the mean times of every kind of visit, each by the best method that holds there."""

from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.analytic.network.closed import Circuit, circuits
from qcli.analytic.network.isolated import Isolated, isolate
from qcli.analytic.network.product_form.conditions import Structure
from qcli.analytic.network.qna import Decomposition
from qcli.analytic.network.traffic.flows import TrafficFlows
from qcli.analytic.network.traffic.loads import PriorityLevels, StationLoads, is_shared, settle
from qcli.analytic.network.traffic.visits import visit_types_of
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.numerics.arrays import Bools, Floats, Ints

_MOST_ISOLATED = 20  # stations solved one by one for their means; each may take a while


class Grade(IntEnum):
    """How a number was found, best first. A sum has the worst grade of its parts."""

    TRAFFIC = 0
    PRODUCT_FORM = 1
    ISOLATED = 2  # the last that is exact
    MEAN_VALUES = 3
    DECOMPOSITION = 4
    INDEPENDENCE = 5
    AT_RISK = 6
    SYNCHRONIZED = 7  # from here on, no method gives a value
    STACKED = 8


class Graded(NamedTuple):
    """For each kind of visit."""

    values: Floats
    grades: Ints


class _Times(NamedTuple):
    base: Floats  # a response is `base` plus `slope` times the service time
    slope: Floats
    grades: Ints
    proportional: Bools  # whether that holds for each task, and not only on average


class Analysis:
    def __init__(self, model: Model, *, isolating: bool) -> None:
        self.model, self.visits, self.isolating = model, visit_types_of(model), isolating
        if not len(self.visits.station):
            raise NotApplicableError("no task visits a station")
        self.levels = PriorityLevels(self.visits)
        self.loads = settle(self.visits, self.levels)
        self.structure = Structure(self.loads)
        self.circuits = circuits(self.structure)
        self.circuit_at: dict[int, Circuit] = {
            station: circuit for circuit in self.circuits for station in circuit.stations.tolist()
        }
        self.class_grades = np.zeros(len(model.classes), np.intp)  # of their rates
        rates = self.loads.flows.class_rates.copy()
        for circuit in self.circuits:
            rates[circuit.classes] = circuit.throughputs
            self.class_grades[circuit.classes] = _grade_of(circuit)
        conditions = self.loads.flows.conditions
        self.flows = (
            TrafficFlows(self.visits, rates, conditions) if self.circuits else self.loads.flows
        )
        self.saturated: Bools = self.loads.saturated[self.levels.of_visit]
        self._isolated: dict[int, Isolated | None] = {}

    def isolated(self, station: int) -> Isolated | None:
        if self.isolating and station not in self._isolated:
            self._isolated[station] = isolate(self.structure, station)
        return self._isolated.get(station)

    @cached_property
    def decomposition(self) -> Decomposition:
        if not self.circuits:
            return Decomposition(self.loads)
        loads = StationLoads(
            self.flows, self.levels
        )  # what the populations add, they can never overload
        loads.saturated, loads.passed = self.loads.saturated, self.loads.passed
        return Decomposition(loads, skipping=self.circuit_at.keys())

    @cached_property
    def arrivals(self) -> Graded:
        visits = self.visits
        grades = self._unless_sure(self.structure.unsure_input)
        for circuit in self.circuits:
            own = visits.closed & np.isin(visits.station, circuit.stations)
            grades[own] = _grade_of(circuit)
        return Graded(np.ones(len(grades)), grades)

    @cached_property
    def served(self) -> Graded:
        grades = np.maximum(self.arrivals.grades, self._unless_sure(self.structure.unsure_output))
        return Graded(self.loads.passed[self.levels.of_visit], grades)

    @cached_property
    def succeeded(self) -> Graded:
        return Graded(self.served.values * self.visits.success, self.served.grades)

    @cached_property
    def offered(self) -> Graded:
        visits, stations = self.visits, self.model.stations
        of_groups = visits.speeds / np.array([station.speed for station in stations])
        return Graded(visits.mean * of_groups[visits.station], self.arrivals.grades)

    @cached_property
    def busy(self) -> Graded:
        visits, structure, loads = self.visits, self.structure, self.loads
        factors = loads.inflation.copy()
        working = ~structure.plain & ~structure.saturated & (loads.by_station > 0)
        for index in np.flatnonzero(working).tolist():
            if self.model.stations[index].groups:
                busy = self.decomposition.group_busy[index].sum()
                factors[index] *= busy / self.decomposition.whole[1, index]
        # One server's interruptions are exact for Poisson arrivals, but not their split by class.
        counted = self._by_formula & (visits.sum_by_station(np.ones(len(visits.station))) == 1)
        # Under overload, groups serve each class at their mean speed, unless priorities differ.
        evenly = structure.saturated & (self.levels.per_station == 1) & (loads.overhead == 0)
        unsure = ~structure.plain & ~counted & ~evenly
        grades = np.maximum(self.served.grades, self._unless_sure(unsure))
        grades[counted[visits.station] & (loads.overhead > 0)[visits.station]] = Grade.ISOLATED
        return Graded(self.served.values * visits.mean * factors[visits.station], grades)

    @cached_property
    def wait(self) -> Graded:
        times, visits = self._times, self.visits
        grouped = np.array([bool(station.groups) for station in self.model.stations])
        # Under groups the slope is the speed of the servers used, and no part of the wait.
        slowing = np.where(grouped[visits.station], 0.0, times.slope - 1)
        return Graded(times.base + slowing * visits.mean, times.grades)

    @cached_property
    def response(self) -> Graded:
        return Graded(self._times.base + self._times.slope * self.visits.mean, self._times.grades)

    @cached_property
    def storage(self) -> Graded:
        """Size times response."""
        times, visits, structure = self._times, self.visits, self.structure
        sized, queues = visits.mean_size > 0, np.isfinite(self.loads.servers)[visits.station]
        values = np.zeros(len(sized))
        waiting = sized & (times.base != 0)
        values[waiting] = times.base[waiting] * visits.mean_size[waiting]
        values[sized] += times.slope[sized] * visits.size_by_time[sized]
        tied = (structure.size_matters[visits.station] & visits.keeps_size & queues) | (
            visits.per_size & ~times.proportional
        )
        tied |= structure.gets_smaller_tasks[visits.station] & visits.keeps_size
        rough = np.maximum(times.grades, Grade.DECOMPOSITION * (tied & ~self.saturated))
        return Graded(values, np.where(sized, rough, Grade.TRAFFIC))

    @cached_property
    def _times(self) -> _Times:
        structure, at, of_visit = self.structure, self.visits.station, self.levels.of_visit
        grades = np.select(
            [
                np.isinf(self.loads.servers),
                structure.product_form,
                self._by_formula,
                self._may_jam,
                structure.reuses_size & (self.visits.sum_by_station(~self.visits.per_size) == 0),
            ],
            [Grade.TRAFFIC, Grade.PRODUCT_FORM, Grade.ISOLATED, Grade.AT_RISK, Grade.INDEPENDENCE],
            Grade.DECOMPOSITION,
        )
        base, slope = self.decomposition.base[of_visit], self.decomposition.slope[of_visit]
        # With several servers, preemptive LCFS interrupts a task less the longer it has run.
        stations = self.model.stations
        linear = structure.symmetric | ~np.array([is_shared(station) for station in stations])
        times = _Times(base, slope, grades[at], (structure.plain & linear)[at])
        for circuit in self.circuits:
            base[circuit.kinds], slope[circuit.kinds] = circuit.base, circuit.slope
            times.grades[circuit.kinds] = _grade_of(circuit)
        unsolved = structure.on_its_own & (grades > Grade.ISOLATED) & (self.loads.rate > 0)
        for station in self._busiest_first(unsolved)[:_MOST_ISOLATED]:
            self._solve_alone(station, times)
        np.maximum(times.grades, self.arrivals.grades, out=times.grades)
        times.grades[self.saturated & structure.surely_overloaded[at]] = Grade.TRAFFIC
        base[self._on_a_knife_edge | (self.saturated & structure.may_avoid_overload[at])] = np.nan
        return times

    def _busiest_first(self, chosen: Bools) -> list[int]:
        """In an order that does not depend on that of the stations in the file."""
        usage = np.round(self.loads.by_station / self.loads.servers, 9).tolist()
        stations = self.model.stations
        return sorted(np.flatnonzero(chosen).tolist(), key=lambda i: (-usage[i], stations[i].name))

    def _solve_alone(self, index: int, times: _Times) -> None:
        alone, kinds = self.isolated(index), self.visits.at(index)
        kinds = kinds[~self.saturated[kinds]]
        if alone and len(kinds) and (found := alone.times(kinds)):
            wait, response = np.array(found).T
            station = self.model.stations[index]
            times.base[kinds], times.grades[kinds] = wait, Grade.ISOLATED
            times.slope[kinds] = 1.0
            if station.groups:
                finite = np.isfinite(response)
                serving = response[finite] - wait[finite]
                times.slope[kinds[finite]] = serving / self.visits.mean[kinds[finite]]
            times.proportional[kinds] &= station.preemption == "none" and not is_shared(station)

    @cached_property
    def _by_formula(self) -> Bools:
        """The stations of one server for which the decomposition's formulas are exact."""
        structure, loads = self.structure, self.loads
        simple = np.array(
            [not (station.groups or is_shared(station)) for station in self.model.stations]
        )
        one_level = (self.levels.per_station == 1) & ~structure.saturated
        fed = structure.on_its_own & ~structure.bursty & (structure.plain | one_level)
        fed |= structure.self_fed & structure.plain & one_level
        return np.asarray(fed & simple & (loads.servers == 1) & ~structure.unsure_output)

    @property
    def _on_a_knife_edge(self) -> Bools:
        """At a load of exactly 1 a queue stays short if its work arrives like clockwork."""
        visits, structure, loads = self.visits, self.structure, self.loads
        random = (visits.square > visits.mean**2 * (1 + 1e-12)) & ~(
            visits.per_size & visits.keeps_size
        )
        # The lower priorities are never served, so their service times do not count.
        random_kinds = self.levels.sum_by_station(random.astype(float))
        drifts = random_kinds + self.levels.above(random_kinds) > 0
        drifts |= (structure.on_its_own & ~structure.bursty)[self.levels.station]
        just_full = loads.passed > 1 - 1e-9
        return np.asarray(self.saturated & (just_full & ~drifts)[self.levels.of_visit])

    @cached_property
    def _may_jam(self) -> Bools:
        """At risk, on a loop that is not plainly overloaded already."""
        structure = self.structure
        if not structure.at_risk.any():
            return structure.at_risk
        loop = structure.paths.components
        return structure.at_risk & ~np.isin(loop, loop[structure.saturated])

    def _unless_sure(self, unsure: Bools) -> Ints:
        grades = np.where(self._may_jam, Grade.AT_RISK, Grade.DECOMPOSITION)
        return np.asarray((grades * unsure)[self.visits.station])


def _grade_of(circuit: Circuit) -> Grade:
    if circuit.exact:
        return Grade.PRODUCT_FORM
    ergodicity, stations = circuit.structure.ergodicity, circuit.stations.tolist()
    if not ergodicity.stacked.isdisjoint(stations):
        return Grade.STACKED
    if not ergodicity.synchronized.isdisjoint(stations):
        return Grade.SYNCHRONIZED
    return Grade.MEAN_VALUES

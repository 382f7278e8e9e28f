"""The rate and the mean times of every kind of visit, each by the best method that holds there."""

from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.analytic.network.closed import ClosedSubnetwork, closed_subnetworks
from qcli.analytic.network.isolated import IsolatedStation, isolate
from qcli.analytic.network.product_form.conditions import NetworkStructure
from qcli.analytic.network.qna import QueueingNetworkAnalyzer
from qcli.analytic.network.traffic.flows import TrafficFlows
from qcli.analytic.network.traffic.loads import (
    PriorityLevels,
    StationLoads,
    is_shared,
    solve_open_loads,
)
from qcli.analytic.network.traffic.visits import visit_types_of
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.numerics.arrays import Bools, Floats, Ints

_MAX_ISOLATED = 20  # stations solved one by one for their means; each may take a while


class NetworkMethod(IntEnum):
    """How a number was found, best first. A sum has the worst grade of its parts."""

    TRAFFIC_EQUATIONS = 0
    PRODUCT_FORM = 1
    ISOLATED = 2  # the last that is exact
    AMVA = 3
    QNA = 4
    INDEPENDENCE = 5
    MAY_BE_UNSTABLE = 6
    SYNCHRONIZED = 7  # from here on, no method gives a value
    STACKED = 8


class MethodValues(NamedTuple):
    """For each kind of visit."""

    values: Floats
    methods: Ints


class _ResponseTimes(NamedTuple):
    base: Floats  # a response is `base` plus `slope` times the service time
    slope: Floats
    methods: Ints
    proportional: Bools  # whether that holds for each task, and not only on average


class VisitAnalysis:
    def __init__(self, model: Model, *, isolating: bool) -> None:
        self.model, self.visits, self.isolating = model, visit_types_of(model), isolating
        if not len(self.visits.station):
            raise NotApplicableError("no task visits a station")
        self.levels = PriorityLevels(self.visits)
        self.loads = solve_open_loads(self.visits, self.levels)
        self.structure = NetworkStructure(self.loads)
        self.subnetworks = closed_subnetworks(self.structure)
        self.subnetwork_at: dict[int, ClosedSubnetwork] = {
            station: subnetwork
            for subnetwork in self.subnetworks
            for station in subnetwork.stations.tolist()
        }
        self.class_methods = np.zeros(len(model.classes), np.intp)  # of their rates
        rates = self.loads.flows.class_rates.copy()
        for subnetwork in self.subnetworks:
            rates[subnetwork.classes] = subnetwork.throughputs
            self.class_methods[subnetwork.classes] = _method_of(subnetwork)
        conditions = self.loads.flows.conditions
        self.flows = (
            TrafficFlows(self.visits, rates, conditions) if self.subnetworks else self.loads.flows
        )
        self.saturated: Bools = self.loads.saturated[self.levels.of_visit]
        self._isolated: dict[int, IsolatedStation | None] = {}

    def isolated(self, station: int) -> IsolatedStation | None:
        if self.isolating and station not in self._isolated:
            self._isolated[station] = isolate(self.structure, station)
        return self._isolated.get(station)

    @cached_property
    def qna(self) -> QueueingNetworkAnalyzer:
        if not self.subnetworks:
            return QueueingNetworkAnalyzer(self.loads)
        loads = StationLoads(
            self.flows, self.levels
        )  # what the populations add, they can never overload
        loads.saturated, loads.served_fraction = self.loads.saturated, self.loads.served_fraction
        return QueueingNetworkAnalyzer(loads, skip=self.subnetwork_at.keys())

    @cached_property
    def arrivals(self) -> MethodValues:
        visits = self.visits
        methods = self._approximate_where(self.structure.inexact_input)
        for subnetwork in self.subnetworks:
            own = visits.closed & np.isin(visits.station, subnetwork.stations)
            methods[own] = _method_of(subnetwork)
        return MethodValues(np.ones(len(methods)), methods)

    @cached_property
    def served(self) -> MethodValues:
        methods = np.maximum(
            self.arrivals.methods, self._approximate_where(self.structure.inexact_output)
        )
        return MethodValues(self.loads.served_fraction[self.levels.of_visit], methods)

    @cached_property
    def succeeded(self) -> MethodValues:
        return MethodValues(self.served.values * self.visits.success, self.served.methods)

    @cached_property
    def offered(self) -> MethodValues:
        visits, stations = self.visits, self.model.stations
        of_groups = visits.speeds / np.array([station.speed for station in stations])
        return MethodValues(visits.mean * of_groups[visits.station], self.arrivals.methods)

    @cached_property
    def busy(self) -> MethodValues:
        visits, structure, loads = self.visits, self.structure, self.loads
        factors = loads.inflation.copy()
        working = ~structure.constant_speed & ~structure.saturated & (loads.by_station > 0)
        for index in np.flatnonzero(working).tolist():
            if self.model.stations[index].groups:
                busy = self.qna.group_busy[index].sum()
                factors[index] *= busy / self.qna.station_sums[1, index]
        # One server's interruptions are exact for Poisson arrivals, but not their split by class.
        exact_by_qna = self._qna_is_exact & (
            visits.sum_by_station(np.ones(len(visits.station))) == 1
        )
        # Under overload, groups serve each class at their mean speed, unless priorities differ.
        evenly = (
            structure.saturated & (self.levels.per_station == 1) & (loads.interruption_load == 0)
        )
        inexact = ~structure.constant_speed & ~exact_by_qna & ~evenly
        methods = np.maximum(self.served.methods, self._approximate_where(inexact))
        methods[exact_by_qna[visits.station] & (loads.interruption_load > 0)[visits.station]] = (
            NetworkMethod.ISOLATED
        )
        return MethodValues(self.served.values * visits.mean * factors[visits.station], methods)

    @cached_property
    def wait(self) -> MethodValues:
        times, visits = self._times, self.visits
        grouped = np.array([bool(station.groups) for station in self.model.stations])
        # Under groups the slope is the speed of the servers used, and no part of the wait.
        slowing = np.where(grouped[visits.station], 0.0, times.slope - 1)
        return MethodValues(times.base + slowing * visits.mean, times.methods)

    @cached_property
    def response(self) -> MethodValues:
        return MethodValues(
            self._times.base + self._times.slope * self.visits.mean, self._times.methods
        )

    @cached_property
    def storage(self) -> MethodValues:
        """Size times response."""
        times, visits, structure = self._times, self.visits, self.structure
        sized, queues = visits.mean_size > 0, np.isfinite(self.loads.servers)[visits.station]
        values = np.zeros(len(sized))
        waiting = sized & (times.base != 0)
        values[waiting] = times.base[waiting] * visits.mean_size[waiting]
        values[sized] += times.slope[sized] * visits.size_by_time[sized]
        correlated = (
            structure.arrival_depends_on_size[visits.station] & visits.keeps_size & queues
        ) | (visits.per_size & ~times.proportional)
        correlated |= structure.gets_smaller_tasks[visits.station] & visits.keeps_size
        methods = np.maximum(times.methods, NetworkMethod.QNA * (correlated & ~self.saturated))
        return MethodValues(values, np.where(sized, methods, NetworkMethod.TRAFFIC_EQUATIONS))

    @cached_property
    def _times(self) -> _ResponseTimes:
        structure, at, of_visit = self.structure, self.visits.station, self.levels.of_visit
        methods = np.select(
            [
                np.isinf(self.loads.servers),
                structure.product_form,
                self._qna_is_exact,
                self._may_be_unstable,
                structure.reuses_size & (self.visits.sum_by_station(~self.visits.per_size) == 0),
            ],
            [
                NetworkMethod.TRAFFIC_EQUATIONS,
                NetworkMethod.PRODUCT_FORM,
                NetworkMethod.ISOLATED,
                NetworkMethod.MAY_BE_UNSTABLE,
                NetworkMethod.INDEPENDENCE,
            ],
            NetworkMethod.QNA,
        )
        base, slope = self.qna.base[of_visit], self.qna.slope[of_visit]
        # With several servers, preemptive LCFS interrupts a task less the longer it has run.
        stations = self.model.stations
        linear = structure.symmetric | ~np.array([is_shared(station) for station in stations])
        times = _ResponseTimes(base, slope, methods[at], (structure.constant_speed & linear)[at])
        for subnetwork in self.subnetworks:
            base[subnetwork.types], slope[subnetwork.types] = subnetwork.base, subnetwork.slope
            times.methods[subnetwork.types] = _method_of(subnetwork)
        unsolved = structure.isolable & (methods > NetworkMethod.ISOLATED) & (self.loads.rate > 0)
        for station in self._busiest_first(unsolved)[:_MAX_ISOLATED]:
            self._solve_isolated(station, times)
        np.maximum(times.methods, self.arrivals.methods, out=times.methods)
        times.methods[self.saturated & structure.certainly_overloaded[at]] = (
            NetworkMethod.TRAFFIC_EQUATIONS
        )
        base[self._critically_loaded | (self.saturated & structure.may_avoid_overload[at])] = np.nan
        return times

    def _busiest_first(self, chosen: Bools) -> list[int]:
        """In an order that does not depend on that of the stations in the file."""
        usage = np.round(self.loads.by_station / self.loads.servers, 9).tolist()
        stations = self.model.stations
        return sorted(np.flatnonzero(chosen).tolist(), key=lambda i: (-usage[i], stations[i].name))

    def _solve_isolated(self, index: int, times: _ResponseTimes) -> None:
        isolated, types = self.isolated(index), self.visits.at(index)
        types = types[~self.saturated[types]]
        if isolated and len(types) and (found := isolated.times(types)):
            wait, response = np.array(found).T
            station = self.model.stations[index]
            times.base[types], times.methods[types] = wait, NetworkMethod.ISOLATED
            times.slope[types] = 1.0
            if station.groups:
                finite = np.isfinite(response)
                serving = response[finite] - wait[finite]
                times.slope[types[finite]] = serving / self.visits.mean[types[finite]]
            times.proportional[types] &= station.preemption == "none" and not is_shared(station)

    @cached_property
    def _qna_is_exact(self) -> Bools:
        """The stations of one server for which the decomposition's formulas are exact."""
        structure, loads = self.structure, self.loads
        simple = np.array(
            [not (station.groups or is_shared(station)) for station in self.model.stations]
        )
        one_level = (self.levels.per_station == 1) & ~structure.saturated
        poisson_input = (
            structure.isolable
            & ~structure.non_poisson_input
            & (structure.constant_speed | one_level)
        )
        poisson_input |= structure.isolable_with_feedback & structure.constant_speed & one_level
        return np.asarray(poisson_input & simple & (loads.servers == 1) & ~structure.inexact_output)

    @property
    def _critically_loaded(self) -> Bools:
        """At a load of exactly 1 a queue stays short if its work arrives like clockwork."""
        visits, structure, loads = self.visits, self.structure, self.loads
        random = (visits.second_moment > visits.mean**2 * (1 + 1e-12)) & ~(
            visits.per_size & visits.keeps_size
        )
        # The lower priorities are never served, so their service times do not count.
        random_types = self.levels.sum_by_station(random.astype(float))
        fluctuates = random_types + self.levels.above(random_types) > 0
        fluctuates |= (structure.isolable & ~structure.non_poisson_input)[self.levels.station]
        at_capacity = loads.served_fraction > 1 - 1e-9
        return np.asarray(self.saturated & (at_capacity & ~fluctuates)[self.levels.of_visit])

    @cached_property
    def _may_be_unstable(self) -> Bools:
        """At risk, on a loop that is not plainly overloaded already."""
        structure = self.structure
        if not structure.may_be_unstable.any():
            return structure.may_be_unstable
        component = structure.paths.components
        return structure.may_be_unstable & ~np.isin(component, component[structure.saturated])

    def _approximate_where(self, inexact: Bools) -> Ints:
        methods = np.where(self._may_be_unstable, NetworkMethod.MAY_BE_UNSTABLE, NetworkMethod.QNA)
        return np.asarray((methods * inexact)[self.visits.station])


def _method_of(subnetwork: ClosedSubnetwork) -> NetworkMethod:
    if subnetwork.exact:
        return NetworkMethod.PRODUCT_FORM
    ergodicity, stations = subnetwork.structure.ergodicity, subnetwork.stations.tolist()
    if not ergodicity.stacked.isdisjoint(stations):
        return NetworkMethod.STACKED
    if not ergodicity.synchronized.isdisjoint(stations):
        return NetworkMethod.SYNCHRONIZED
    return NetworkMethod.AMVA

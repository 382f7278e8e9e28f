"""The rate and mean times of every visit type, each by the best method that applies to it."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from qcli.analytic.network.closed import ClosedSubnetwork
from qcli.analytic.network.isolated import IsolatedStation, isolate
from qcli.analytic.network.methods import NetworkMethod
from qcli.analytic.network.qna import QueueingNetworkAnalyzer
from qcli.analytic.network.throughputs import throughputs_of
from qcli.analytic.network.traffic.loads import StationLoads, is_shared
from qcli.analytic.solver import SubmodelSolver
from qcli.model.core import Model
from qcli.numerics.arrays import Bools, Floats, Ints

_MAX_ISOLATED = 20  # at most this many stations are solved in isolation, to limit the time


class MethodValues(NamedTuple):
    """An array of values, and the `NetworkMethod` that found each."""

    values: Floats
    methods: Ints


class _ResponseTimes(NamedTuple):
    """By visit type: the mean response time is `base` plus `slope` times the service time."""

    base: Floats
    slope: Floats
    methods: Ints
    proportional: Bools  # whether that holds for each task, and not only on average


class VisitAnalysis:
    """The mean values for each visit type of a network.

    The properties that return `MethodValues` give a quantity per visit. Multiplied by the arrival
    rates, they give throughputs and, by Little's law, mean numbers. Stations that behave like a
    single-station model are passed to `solve_isolated`, if it is given.
    """

    def __init__(self, model: Model, solve_isolated: SubmodelSolver | None) -> None:
        self.model, self._solve_submodel, throughputs = model, solve_isolated, throughputs_of(model)
        self.structure, self.subnetworks = throughputs.structure, throughputs.subnetworks
        self.flows, self.loads = throughputs.flows, self.structure.loads
        self.visits, self.levels = self.loads.visits, self.loads.levels
        self.subnetwork_at: dict[int, ClosedSubnetwork] = {
            station: subnetwork
            for subnetwork in self.subnetworks
            for station in subnetwork.stations.tolist()
        }
        self.class_methods = np.zeros(len(model.classes), np.intp)  # for their throughputs
        for subnetwork in self.subnetworks:
            self.class_methods[subnetwork.classes] = _method_of(subnetwork)
        self.saturated: Bools = self.loads.saturated[self.levels.of_visit]
        self.isolated = cache(self._isolate)

    def _isolate(self, station: int) -> IsolatedStation | None:
        """Return the station as a single-station model, or None if it cannot be isolated."""
        solve = self._solve_submodel
        return isolate(self.structure, station, solve) if solve else None

    @cached_property
    def qna(self) -> QueueingNetworkAnalyzer:
        """The QNA solution of the stations that no closed class visits."""
        if not self.subnetworks:
            return QueueingNetworkAnalyzer(self.loads)
        # Closed classes add load, but cannot overload a station.
        loads = StationLoads(self.flows, self.levels)
        loads.saturated, loads.served_fraction = self.loads.saturated, self.loads.served_fraction
        return QueueingNetworkAnalyzer(loads, skip=self.subnetwork_at.keys())

    @cached_property
    def arrivals(self) -> MethodValues:
        """1 for each visit, with the method that found its arrival rate."""
        visits = self.visits
        methods = self._approximate_where(self.structure.inexact_input)
        for subnetwork in self.subnetworks:
            own = visits.closed & np.isin(visits.station, subnetwork.stations)
            methods[own] = _method_of(subnetwork)
        return MethodValues(np.ones(len(methods)), methods)

    @cached_property
    def served(self) -> MethodValues:
        """The probability that a visit is served."""
        methods = np.maximum(
            self.arrivals.methods, self._approximate_where(self.structure.inexact_output)
        )
        return MethodValues(self.loads.served_fraction[self.levels.of_visit], methods)

    @cached_property
    def succeeded(self) -> MethodValues:
        """The probability that a visit is served and succeeds."""
        return MethodValues(self.served.values * self.visits.success, self.served.methods)

    @cached_property
    def offered(self) -> MethodValues:
        """The mean service time, without the speed factors of server groups."""
        visits, stations = self.visits, self.model.stations
        of_groups = visits.speeds / np.array([station.speed for station in stations])
        return MethodValues(visits.mean * of_groups[visits.station], self.arrivals.methods)

    @cached_property
    def busy(self) -> MethodValues:
        """The mean time for which a visit keeps a server busy."""
        visits, structure, loads = self.visits, self.structure, self.loads
        factors = loads.inflation.copy()
        working = ~structure.constant_speed & ~structure.saturated & (loads.by_station > 0)
        for index in np.flatnonzero(working).tolist():
            if self.model.stations[index].groups:
                busy = self.qna.group_busy[index].sum()
                factors[index] *= busy / self.qna.station_sums[1, index]
        # With one server and Poisson arrivals the time lost to interruptions is exact in total, but
        # not its split among visit types.
        exact_by_qna = self._qna_is_exact & (visits.per_station == 1)
        # Under overload, groups serve each class at their mean speed, unless priorities differ.
        evenly = structure.saturated & (self.levels.per_station == 1) & (loads.interrupt_load == 0)
        inexact = ~structure.constant_speed & ~exact_by_qna & ~evenly
        methods = np.maximum(self.served.methods, self._approximate_where(inexact))
        interrupted = exact_by_qna & (loads.interrupt_load > 0)
        methods[interrupted[visits.station]] = NetworkMethod.ISOLATED
        return MethodValues(self.served.values * visits.mean * factors[visits.station], methods)

    @cached_property
    def wait(self) -> MethodValues:
        """The mean waiting time, including delays after service has begun."""
        times, visits = self._times, self.visits
        # With server groups, the slope reflects the speed of the servers and is not waiting.
        slowing = np.where(self.loads.grouped[visits.station], 0.0, times.slope - 1)
        return MethodValues(times.base + slowing * visits.mean, times.methods)

    @cached_property
    def response(self) -> MethodValues:
        """The mean response time."""
        return MethodValues(
            self._times.base + self._times.slope * self.visits.mean, self._times.methods
        )

    @cached_property
    def storage(self) -> MethodValues:
        """E[size * response time], which gives the mean storage by Little's law."""
        times, visits, structure = self._times, self.visits, self.structure
        sized, queues = visits.mean_size > 0, np.isfinite(self.loads.servers)[visits.station]
        values = np.zeros(len(sized))
        waiting = sized & (times.base != 0)
        values[waiting] = times.base[waiting] * visits.mean_size[waiting]
        values[sized] += times.slope[sized] * visits.size_by_time[sized]
        correlated = structure.arrival_depends_on_size[visits.station] & visits.keeps_size & queues
        correlated |= visits.per_size & ~times.proportional
        correlated |= structure.gets_smaller_tasks[visits.station] & visits.keeps_size
        # The product of the means is only approximate where size and delay are correlated.
        inexact = correlated & ~self.saturated
        methods = np.where(inexact, np.maximum(times.methods, NetworkMethod.QNA), times.methods)
        return MethodValues(values, np.where(sized, methods, NetworkMethod.TRAFFIC_EQUATIONS))

    @cached_property
    def _times(self) -> _ResponseTimes:
        structure, at, of_visit = self.structure, self.visits.station, self.levels.of_visit
        all_by_size = ~self.visits.any_at_station(~self.visits.per_size)
        applies = {  # by station; the first that applies is used
            NetworkMethod.TRAFFIC_EQUATIONS: np.isinf(self.loads.servers),
            NetworkMethod.PRODUCT_FORM: structure.product_form,
            NetworkMethod.ISOLATED: self._qna_is_exact,
            NetworkMethod.MAY_BE_UNSTABLE: self._may_be_unstable,
            NetworkMethod.INDEPENDENCE: structure.reuses_size & all_by_size,
        }
        methods = np.select(list(applies.values()), list(applies), NetworkMethod.QNA)
        base, slope = self.qna.base[of_visit], self.qna.slope[of_visit]
        # With several servers, preemptive LCFS interrupts a task less the longer it has run.
        linear = structure.symmetric | ~self.loads.shared
        times = _ResponseTimes(base, slope, methods[at], (structure.constant_speed & linear)[at])
        for subnetwork in self.subnetworks:
            base[subnetwork.types], slope[subnetwork.types] = subnetwork.base, subnetwork.slope
            times.methods[subnetwork.types] = _method_of(subnetwork)
        unsolved = structure.isolable & (methods > NetworkMethod.ISOLATED) & (self.loads.rate > 0)
        for station in self._busiest_first(unsolved)[:_MAX_ISOLATED]:
            self._solve_isolated(station, times)
        np.maximum(times.methods, self.arrivals.methods, out=times.methods)
        unbounded = self.saturated & structure.certainly_overloaded[at]
        times.methods[unbounded] = NetworkMethod.TRAFFIC_EQUATIONS
        base[self._critically_loaded | (self.saturated & structure.may_avoid_overload[at])] = np.nan
        return times

    def _busiest_first(self, chosen: Bools) -> list[int]:
        """Sort stations by utilization, then by name, so that the file's order does not matter."""
        usage = np.round(self.loads.by_station / self.loads.servers, 9).tolist()
        stations = self.model.stations
        return sorted(np.flatnonzero(chosen).tolist(), key=lambda i: (-usage[i], stations[i].name))

    def _solve_isolated(self, index: int, times: _ResponseTimes) -> None:
        """Overwrite the times at a station with exact ones, if a single-station solver has them."""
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
        """The single-server stations at which QNA reduces to an exact M/G/1 formula."""
        structure, loads = self.structure, self.loads
        simple = ~(loads.grouped | loads.shared)
        one_level = (self.levels.per_station == 1) & ~structure.saturated
        poisson_input = structure.isolable & ~structure.non_poisson_input
        poisson_input &= structure.constant_speed | one_level
        poisson_input |= structure.isolable_with_feedback & structure.constant_speed & one_level
        return np.asarray(poisson_input & simple & (loads.servers == 1) & ~structure.inexact_output)

    @property
    def _critically_loaded(self) -> Bools:
        """The visit types with a load of exactly 1 whose queue may stay bounded, because both
        arrivals and service may be deterministic.
        """
        visits, structure, loads = self.visits, self.structure, self.loads
        random = visits.second_moment > visits.mean**2 * (1 + 1e-12)
        random &= ~(visits.per_size & visits.keeps_size)
        # The lower priorities are never served, so their service times do not count.
        random_types = self.levels.sum_by_level(random.astype(float))
        fluctuates = random_types + self.levels.above(random_types) > 0
        fluctuates |= (structure.isolable & ~structure.non_poisson_input)[self.levels.station]
        at_capacity = loads.served_fraction > 1 - 1e-9
        return np.asarray(self.saturated & (at_capacity & ~fluctuates)[self.levels.of_visit])

    @cached_property
    def _may_be_unstable(self) -> Bools:
        """The stations on a loop that may be unstable although none on it is overloaded."""
        structure = self.structure
        if not structure.may_be_unstable.any():
            return structure.may_be_unstable
        component = structure.paths.components
        return structure.may_be_unstable & ~np.isin(component, component[structure.saturated])

    def _approximate_where(self, inexact: Bools) -> Ints:
        """Return a method for each visit type: approximate at the marked stations, else exact."""
        methods = np.where(self._may_be_unstable, NetworkMethod.MAY_BE_UNSTABLE, NetworkMethod.QNA)
        methods[~inexact] = NetworkMethod.TRAFFIC_EQUATIONS
        return np.asarray(methods[self.visits.station])


def _method_of(subnetwork: ClosedSubnetwork) -> NetworkMethod:
    if subnetwork.exact:
        return NetworkMethod.PRODUCT_FORM
    ergodicity, stations = subnetwork.structure.ergodicity, subnetwork.stations.tolist()
    if not ergodicity.stacked.isdisjoint(stations):
        return NetworkMethod.STACKED
    if not ergodicity.synchronized.isdisjoint(stations):
        return NetworkMethod.SYNCHRONIZED
    return NetworkMethod.AMVA

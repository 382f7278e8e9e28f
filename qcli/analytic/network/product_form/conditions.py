"""Which stations theory solves exactly. It depends on a station and on all that feeds it."""

from functools import cached_property

import numpy as np

from qcli.analytic.network.product_form.ergodicity import Ergodicity
from qcli.analytic.network.traffic.flows import TrafficFlows
from qcli.analytic.network.traffic.loads import FULL_UTILIZATION, StationLoads, is_shared
from qcli.analytic.network.traffic.routes import OUTSIDE, FlowConditions
from qcli.analytic.network.traffic.visits import is_exponential
from qcli.model.core import IfBusy, Station, TaskClass, Visit, steps_of
from qcli.model.reach import route_stations
from qcli.numerics.arrays import Bools, Ints
from qcli.numerics.graph import Graph, int_array


def is_poisson(tasks: TaskClass) -> bool:
    """A population counts too: in a product form, its think time may have any law."""
    return tasks.arrivals is None or (is_exponential(tasks.arrivals) and not tasks.batch)


def is_symmetric(station: Station) -> bool:
    """Whether, with one priority, its numbers depend on the mean service times alone."""
    stack = (station.discipline, station.preemption, station.servers) == ("lcfs", "resume", 1)
    return stack or station.discipline == "ps" or station.servers == np.inf


class NetworkStructure:
    """Each mask goes with the stations."""

    def __init__(self, loads: StationLoads) -> None:
        self.loads, self.visits, self.levels = loads, loads.visits, loads.levels
        self.model, self.size = self.visits.model, len(loads.servers)
        stations = self.model.stations
        # Under even chances and no overload, every path that can be taken is.
        self.transfers = TrafficFlows(
            self.visits, np.ones(len(self.model.classes)), FlowConditions()
        ).transfers
        inside = (self.transfers.origins != OUTSIDE) & (self.transfers.rates > 0)
        self.paths = Graph(
            self.size, self.transfers.origins[inside], self.transfers.targets[inside]
        )
        self.graph = self._graph_with_closed_returns()
        self.saturated = self._mask(self.levels.station[loads.saturated])
        self.symmetric = np.array([is_symmetric(station) for station in stations])
        self.constant_speed = (loads.interruption_load == 0) & np.array(
            [not station.groups for station in stations]
        )
        self.fcfs = self._has_discipline("fcfs")
        self.one_mean = self.visits.alike(self.visits.mean, self.visits.station, self.size)
        self.one_exponential = self.one_mean & (
            self.visits.sum_by_station(~self.visits.exponential) == 0
        )

    @cached_property
    def product_form(self) -> Bools:
        """It and all upstream are quasi-reversible (Kelly 1979), and all input is Poisson."""
        return ~(
            self._violates_product_form | self.graph.downstream_of(self._violates_product_form)
        )

    @cached_property
    def ergodicity(self) -> Ergodicity:
        """What the closed classes have to meet besides."""
        return Ergodicity(self.loads, self.graph.components)

    @cached_property
    def isolable(self) -> Bools:
        """It behaves as a model of one station: its input is independent streams of known laws."""
        return self._has_known_input & ~self.on_loop

    @cached_property
    def isolable_with_feedback(self) -> Bools:
        """As `on_its_own` with Poisson input, but that a task may rejoin it by chance."""
        only_self_loop = self._has_self_loop & ~self._on_longer_loop
        return (
            self._has_known_input
            & ~self.non_poisson_input
            & only_self_loop
            & self._has_jackson_routing
        )

    @cached_property
    def on_loop(self) -> Bools:
        return self._on_longer_loop | self._has_self_loop

    @cached_property
    def non_poisson_input(self) -> Bools:
        """It gets tasks from outside that are not Poisson."""
        poisson = np.array([is_poisson(tasks) for tasks in self.model.classes])
        outside = self.transfers.origins == OUTSIDE
        return self._mask(self.transfers.targets[outside & ~poisson[self.transfers.classes]])

    @cached_property
    def arrival_depends_on_size(self) -> Bools:
        """When a task gets there depends on its size, which has held up others on the way."""
        keeping = self.visits.sum_by_station(self.visits.keeps_size) > 0
        return self.paths.downstream_of(self._serves_by_size & ~self._insensitive) & keeping

    @cached_property
    def reuses_size(self) -> Bools:
        """Its service times are tied to those upstream."""
        return self.arrival_depends_on_size & self._serves_by_size

    @cached_property
    def gets_smaller_tasks(self) -> Bools:
        """It follows an overloaded, shared station, which finishes only the smaller tasks."""
        shared = np.array([is_shared(station) for station in self.model.stations])
        return self.paths.downstream_of(self.saturated & shared & self._serves_by_size)

    @cached_property
    def _serves_by_size(self) -> Bools:
        return self.visits.sum_by_station(self.visits.per_size & self.visits.keeps_size) > 0

    @cached_property
    def may_be_unstable(self) -> Bools:
        """A loop of stations can jam with none of them full (Rybko & Stolyar 1992; Bramson 1994).

        It cannot if their utilizations add up to less than 1, or if each station has one mean
        service time for each level and the classes keep one order of priority throughout.
        """
        visits, levels, loads = self.visits, self.levels, self.loads
        queues = np.isfinite(loads.servers) & (levels.per_station > 0)
        uneven = ~visits.alike(visits.mean, levels.of_visit, levels.count)
        suspect = self._mask(levels.station[uneven]) & ~self.symmetric
        suspect |= self._has_discipline("sjf") & queues  # it ranks the tasks anew at each visit
        if self._priorities_vary:
            suspect |= levels.per_station > 1
        component = self.paths.components
        usage = np.where(queues, (loads.by_station + loads.interruption_load) / loads.servers, 0.0)
        risky = np.bincount(component, suspect & queues, self.size) > 0
        risky &= (np.bincount(component, queues, self.size) > 1) & (
            np.bincount(component, usage, self.size) >= FULL_UTILIZATION
        )
        return np.asarray(risky[component])

    @cached_property
    def inexact_input(self) -> Bools:
        """Its arrival rates rest on an approximation."""
        return self._inexact_even_if_stable | self.graph.downstream_of(self._inexact_overload)

    @cached_property
    def certainly_overloaded(self) -> Bools:
        """Its saturated levels grow for ever, however rough the flows round its own loop are."""
        alone = (self.saturated.sum() == 1) & (self.levels.per_station == 1)
        known_input = ~self.inexact_input | (alone & ~self._inexact_even_if_stable)
        return np.asarray(self.saturated & known_input & ~self.may_avoid_overload)

    @cached_property
    def may_avoid_interruptions(self) -> Bools:
        """It has an `interrupt_cost`, but its tasks may be so regular that none finds it busy.

        A queue is sure to form at some time if a service can be of any length, or if an
        interarrival time can be. Distributions without kinks have that support.
        """
        visits, transfers = self.visits, self.transfers
        costly = self.loads.interruption_load > 0
        if not costly.any():
            return np.asarray(costly)
        any_length = np.array(
            [not visits.distribution(visit_type).kinks() for visit_type in range(len(visits.mean))]
        )
        irregular = visits.sum_by_station(any_length) > 0
        sources = np.array([not (t.arrivals and t.arrivals.kinks()) for t in self.model.classes])
        outside = transfers.origins == OUTSIDE
        feeding = np.where(outside, sources[transfers.classes], irregular[transfers.origins])
        return np.asarray(costly & ~irregular & ~self._mask(transfers.targets[feeding]))

    @cached_property
    def may_avoid_overload(self) -> Bools:
        """Only interruptions would overload it, and they may never begin."""
        has_time = self.loads.by_station <= self.loads.servers / FULL_UTILIZATION
        return np.asarray(self.saturated & has_time & self.may_avoid_interruptions)

    @cached_property
    def _inexact_even_if_stable(self) -> Bools:
        # A population of higher priority may leave the open classes too little.
        has_closed_priorities = (self.visits.sum_by_station(self.visits.closed) > 0) & (
            self.levels.per_station > 1
        )
        inexact = (
            self._state_dependent_input
            | self.may_be_unstable
            | (has_closed_priorities & (self.loads.rate > 0))
        )
        inexact |= self.gets_smaller_tasks & self._serves_by_size
        return inexact | self.graph.downstream_of(inexact)

    @cached_property
    def inexact_output(self) -> Bools:
        return self.inexact_input | self._inexact_overload

    @cached_property
    def _inexact_overload(self) -> Bools:
        """In order of arrival, a saturated station serves the mix of tasks that it is sent."""
        keeps_mix = self.fcfs | (
            self.one_exponential & self._has_one_visit_type & ~self._selects_tasks
        )
        return np.asarray(
            self.saturated
            & ~(keeps_mix & (self.loads.interruption_load == 0) & self._input_mix_is_known)
        )

    @property
    def _selects_tasks(self) -> Bools:
        """Overloaded LCFS finishes the tasks that few others follow, which can favour a stream."""
        lcfs = self.saturated & self._has_discipline("lcfs")
        if not lcfs.any():
            return lcfs
        reshaping = self.non_poisson_input | ~(
            self._insensitive | (self.one_exponential & self.constant_speed)
        )
        not_poisson = (
            self.non_poisson_input
            | self.graph.downstream_of(reshaping)
            | self.arrival_depends_on_size
        )
        streams = np.bincount(self.transfers.targets[self.transfers.rates > 0], minlength=self.size)
        one_stream = (streams == 1) & (len(self.model.classes) == 1) & ~self.arrival_depends_on_size
        return np.asarray(lcfs & not_poisson & ~(one_stream | self._has_jackson_routing))

    @cached_property
    def _violates_product_form(self) -> Bools:
        """It is not quasi-reversible, or its input is not what a product form needs."""
        if_stable = self._insensitive | (self.one_exponential & self.constant_speed)
        # Busy for ever, exponential servers are a Poisson source (Goodman & Massey 1984).
        if_saturated = self.one_exponential & self.constant_speed & ~self._inexact_overload
        quasi_reversible = np.where(self.saturated, if_saturated, if_stable) & (
            self.levels.per_station <= 1
        )
        if self.visits.closed.any():
            quasi_reversible &= ~self._mask(
                int_array(self.ergodicity.synchronized | self.ergodicity.stacked)
            )
        return np.asarray(
            ~quasi_reversible
            | self.non_poisson_input
            | self._state_dependent_input
            | self.reuses_size
        )

    @cached_property
    def _has_known_input(self) -> Bools:
        between = self.graph.sources != self.graph.targets
        not_product_form = ~self.product_form
        after_violation = self._mask(
            self.graph.targets[between & not_product_form[self.graph.sources]]
        )
        return ~(after_violation | self._state_dependent_input | self.reuses_size)

    @property
    def _insensitive(self) -> Bools:
        return np.asarray(
            self.symmetric & self.constant_speed & (self.levels.per_station <= 1) & ~self.saturated
        )

    @property
    def _input_mix_is_known(self) -> Bools:
        return ~self.on_loop | self._has_jackson_routing

    @cached_property
    def _has_one_visit_type(self) -> Bools:
        return np.asarray(
            (self.visits.sum_by_station(np.ones(len(self.visits.station))) == 1)
            | self._has_jackson_routing
        )

    @property
    def _has_self_loop(self) -> Bools:
        return self._mask(self.graph.sources[self.graph.sources == self.graph.targets])

    @cached_property
    def _on_longer_loop(self) -> Bools:
        component = self.graph.components
        return np.asarray(np.bincount(component)[component] > 1) | (
            self.visits.sum_by_station(self.visits.closed) > 0
        )

    @cached_property
    def _has_jackson_routing(self) -> Bools:
        """As in Jackson's network: one class, whose next move and service depend on its station."""
        first, *others = self.model.classes
        step, *later = first.route or (None,)
        simple = (
            not others and not later and isinstance(step, Visit) and step == Visit(step.station)
        )
        return np.full(self.size, simple)

    @cached_property
    def _priorities_vary(self) -> bool:
        return any(station.priorities == "ignore" for station in self.model.stations) or any(
            isinstance(step, Visit) and step.priority not in (None, tasks.priority)
            for tasks in self.model.classes
            for step in steps_of(tasks.route)
        )

    @cached_property
    def _state_dependent_input(self) -> Bools:
        """It is, or can be, the next visit after a step that looks at a queue."""
        found: set[int] = set()
        for tasks in self.model.classes:
            steps = [step for step in steps_of(tasks.route) if isinstance(step, IfBusy)]
            if steps:
                found.update(*(route_stations((step,))[0] for step in steps))
                ends = route_stations(tasks.route)[1]
                found.update(
                    station for end in ends for station, _ in self.model.next_stations(tasks, end)
                )
        return self._mask(int_array(found))

    def _graph_with_closed_returns(self) -> Graph:
        """The paths, and a ring through the stations of each population, as its tasks return."""
        sources, targets = [self.paths.sources], [self.paths.targets]
        for index, tasks in enumerate(self.model.classes):
            if tasks.population:
                ring = np.unique(self.visits.station[self.loads.flows.of_class(index)[0]])
                sources.append(ring)
                targets.append(np.roll(ring, 1))
        if len(sources) == 1:
            return self.paths
        return Graph(self.size, np.concatenate(sources), np.concatenate(targets))

    def _has_discipline(self, discipline: str) -> Bools:
        return np.array([station.discipline == discipline for station in self.model.stations])

    def _mask(self, stations: Ints) -> Bools:
        return np.bincount(stations, minlength=self.size) > 0

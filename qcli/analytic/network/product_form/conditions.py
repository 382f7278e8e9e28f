"""The conditions under which a station of a network has an exact solution.

The main one is the product form of Jackson (1957) and of Baskett, Chandy, Muntz and Palacios
(1975), known as BCMP. It is tested station by station, because it depends only on a station and on
those upstream of it.
"""

from functools import cached_property

import numpy as np

from qcli.analytic.network.product_form.ergodicity import Ergodicity
from qcli.analytic.network.traffic.flows import TrafficFlows
from qcli.analytic.network.traffic.loads import FULL_UTILIZATION, StationLoads
from qcli.analytic.network.traffic.routes import OUTSIDE, FlowConditions
from qcli.analytic.network.traffic.visits import is_exponential
from qcli.model.core import IfBusy, Station, TaskClass, Visit, steps_of
from qcli.model.reach import route_stations
from qcli.numerics.arrays import Bools, Ints
from qcli.numerics.graph import Graph, int_array


def is_poisson(tasks: TaskClass) -> bool:
    """Whether a class has Poisson arrivals, or is closed (then any think time will do)."""
    return tasks.arrivals is None or (is_exponential(tasks.arrivals) and not tasks.batch)


def is_symmetric(station: Station) -> bool:
    """Whether a station is a symmetric queue (Kelly 1979): PS, infinite-server, or preemptive LCFS
    with one server. With one priority, its queue length depends only on the mean service times.
    """
    stack = (station.discipline, station.preemption, station.servers) == ("lcfs", "resume", 1)
    return stack or station.discipline == "ps" or station.servers == np.inf


class NetworkStructure:
    """Properties of the stations of a network, each as a mask with one element for each station.

    `paths` is the routing graph, and `graph` adds the returns of closed tasks to it.
    `constant_speed` means that a station has neither server groups nor an `interrupt_cost`, and
    `one_exponential` that all its visits have the same exponential service time.
    """

    def __init__(self, loads: StationLoads) -> None:
        self.loads, self.visits, self.levels = loads, loads.visits, loads.levels
        self.model, self.size = self.visits.model, len(loads.servers)
        stations = self.model.stations
        # With nominal branch probabilities and no overload, every possible path has some flow.
        flows = TrafficFlows(self.visits, np.ones(len(self.model.classes)), FlowConditions())
        self.transfers = transfers = flows.transfers
        inside = (transfers.origins != OUTSIDE) & (transfers.rates > 0)
        self.paths = Graph(self.size, transfers.origins[inside], transfers.targets[inside])
        self.graph = self._graph_with_closed_returns()
        self.saturated = self._mask(self.levels.station[loads.saturated])
        self.symmetric = np.array([is_symmetric(station) for station in stations])
        self.constant_speed = ~loads.grouped & (loads.interrupt_load == 0)
        self.fcfs = self._has_discipline("fcfs")
        one_mean = self.visits.alike(self.visits.mean, self.visits.station, self.size)
        self.one_exponential = one_mean & ~self.visits.any_at_station(~self.visits.exponential)

    @cached_property
    def product_form(self) -> Bools:
        """The station and all upstream are quasi-reversible (Kelly 1979), with Poisson input."""
        violating = self._violates_product_form
        return ~(violating | self.graph.downstream_of(violating))

    @cached_property
    def ergodicity(self) -> Ergodicity:
        """The further conditions that closed classes must meet."""
        return Ergodicity(self.loads, self.graph.components)

    @cached_property
    def isolable(self) -> Bools:
        """The input is independent streams of known kind, so the station can be solved alone."""
        return self._has_known_input & ~self.on_loop

    @cached_property
    def isolable_with_feedback(self) -> Bools:
        """The input is Poisson, apart from Bernoulli feedback of the station to itself."""
        only_self_loop = self._has_self_loop & ~self._on_longer_loop
        poisson_input = self._has_known_input & ~self.non_poisson_input
        return poisson_input & only_self_loop & self._has_jackson_routing

    @cached_property
    def on_loop(self) -> Bools:
        """A task can return to the station."""
        return self._on_longer_loop | self._has_self_loop

    @cached_property
    def non_poisson_input(self) -> Bools:
        """Some arrivals from outside are not Poisson."""
        poisson = np.array([is_poisson(tasks) for tasks in self.model.classes])
        outside = self.transfers.origins == OUTSIDE
        return self._mask(self.transfers.targets[outside & ~poisson[self.transfers.classes]])

    @cached_property
    def arrival_depends_on_size(self) -> Bools:
        """A task's arrival time depends on its size, which has delayed others upstream."""
        keeping = self.visits.any_at_station(self.visits.keeps_size)
        return self.paths.downstream_of(self._serves_by_size & ~self._insensitive) & keeping

    @cached_property
    def reuses_size(self) -> Bools:
        """The service times depend on sizes that have already caused queueing upstream.

        This is the correlation that Kleinrock's independence assumption ignores.
        """
        return self.arrival_depends_on_size & self._serves_by_size

    @cached_property
    def gets_smaller_tasks(self) -> Bools:
        """An overloaded PS or preemptive LCFS station upstream finishes only the smaller tasks."""
        return self.paths.downstream_of(self.saturated & self.loads.shared & self._serves_by_size)

    @cached_property
    def _serves_by_size(self) -> Bools:
        return self.visits.any_at_station(self.visits.per_size & self.visits.keeps_size)

    @cached_property
    def may_be_unstable(self) -> Bools:
        """The station is on a loop that may be unstable with all utilizations below 1.

        See Rybko and Stolyar (1992) and Bramson (1994). This cannot happen if the utilizations on
        the loop add up to less than 1, or if each priority level has one mean service time and the
        classes keep one order of priority throughout.
        """
        visits, levels, loads = self.visits, self.levels, self.loads
        queues = np.isfinite(loads.servers) & (levels.per_station > 0)
        uneven = ~visits.alike(visits.mean, levels.of_visit, levels.count)
        suspect = self._mask(levels.station[uneven]) & ~self.symmetric
        suspect |= self._has_discipline("sjf") & queues  # SJF ranks tasks anew at each visit
        if self._priorities_vary:
            suspect |= levels.per_station > 1
        component = self.paths.components
        usage = np.where(queues, (loads.by_station + loads.interrupt_load) / loads.servers, 0.0)
        risky = np.bincount(component, suspect & queues, self.size) > 0
        risky &= np.bincount(component, queues, self.size) > 1
        risky &= np.bincount(component, usage, self.size) >= FULL_UTILIZATION
        return np.asarray(risky[component])

    @cached_property
    def inexact_input(self) -> Bools:
        """The arrival rates depend on an approximation."""
        return self._inexact_even_if_stable | self.graph.downstream_of(self._inexact_overload)

    @cached_property
    def certainly_overloaded(self) -> Bools:
        """The saturated levels are unbounded, even if the flows on their own loop are inexact."""
        alone = (self.saturated.sum() == 1) & (self.levels.per_station == 1)
        known_input = ~self.inexact_input | (alone & ~self._inexact_even_if_stable)
        return np.asarray(self.saturated & known_input & ~self.may_avoid_overload)

    @cached_property
    def may_avoid_interruptions(self) -> Bools:
        """The station has an `interrupt_cost`, but may be so regular that no arrival finds it busy.

        A queue is certain to form if a service time or an interarrival time can have any length,
        which holds for distributions without kinks.
        """
        visits, transfers = self.visits, self.transfers
        costly = self.loads.interrupt_load > 0
        if not costly.any():
            return np.asarray(costly)
        any_length = np.array(
            [not visits.distribution(visit_type).kinks() for visit_type in range(len(visits.mean))]
        )
        irregular = visits.any_at_station(any_length)
        sources = np.array([not (t.arrivals and t.arrivals.kinks()) for t in self.model.classes])
        outside = transfers.origins == OUTSIDE
        feeding = np.where(outside, sources[transfers.classes], irregular[transfers.origins])
        return np.asarray(costly & ~irregular & ~self._mask(transfers.targets[feeding]))

    @cached_property
    def may_avoid_overload(self) -> Bools:
        """Only interruptions would overload the station, and they may never begin."""
        has_time = self.loads.by_station <= self.loads.servers / FULL_UTILIZATION
        return np.asarray(self.saturated & has_time & self.may_avoid_interruptions)

    @cached_property
    def _inexact_even_if_stable(self) -> Bools:
        inexact = self._state_dependent_input | self.may_be_unstable
        # A closed class of higher priority may leave the open classes too little capacity.
        mixed = self.visits.any_at_station(self.visits.closed) & (self.loads.rate > 0)
        inexact |= mixed & (self.levels.per_station > 1)
        inexact |= self.gets_smaller_tasks & self._serves_by_size
        return inexact | self.graph.downstream_of(inexact)

    @cached_property
    def inexact_output(self) -> Bools:
        """The throughputs depend on an approximation."""
        return self.inexact_input | self._inexact_overload

    @cached_property
    def _inexact_overload(self) -> Bools:
        """The station is saturated, and may not serve the same mix of tasks that arrives."""
        unbiased = self.one_exponential & self._has_one_visit_type & ~self._selects_tasks
        keeps_mix = (self.fcfs | unbiased) & (self.loads.interrupt_load == 0)
        input_mix_is_known = ~self.on_loop | self._has_jackson_routing
        return np.asarray(self.saturated & ~(keeps_mix & input_mix_is_known))

    @property
    def _selects_tasks(self) -> Bools:
        """Overloaded LCFS finishes tasks that few others follow, which can favour one stream."""
        lcfs = self.saturated & self._has_discipline("lcfs")
        if not lcfs.any():
            return lcfs
        reshaping = self.non_poisson_input | ~self._quasi_reversible_if_stable
        not_poisson = self.non_poisson_input | self.arrival_depends_on_size
        not_poisson |= self.graph.downstream_of(reshaping)
        streams = np.bincount(self.transfers.targets[self.transfers.rates > 0], minlength=self.size)
        one_stream = (streams == 1) & (len(self.model.classes) == 1) & ~self.arrival_depends_on_size
        return np.asarray(lcfs & not_poisson & ~(one_stream | self._has_jackson_routing))

    @cached_property
    def _violates_product_form(self) -> Bools:
        """The station is not quasi-reversible, or its input rules out a product form."""
        # Exponential servers that are always busy are a Poisson source (Goodman and Massey 1984).
        if_saturated = self.one_exponential & self.constant_speed & ~self._inexact_overload
        quasi_reversible = np.where(self.saturated, if_saturated, self._quasi_reversible_if_stable)
        quasi_reversible &= self.levels.per_station <= 1
        if self.visits.closed.any():
            not_ergodic = self.ergodicity.synchronized | self.ergodicity.stacked
            quasi_reversible &= ~self._mask(int_array(not_ergodic))
        wrong_input = self.non_poisson_input | self._state_dependent_input | self.reuses_size
        return np.asarray(~quasi_reversible | wrong_input)

    @property
    def _quasi_reversible_if_stable(self) -> Bools:
        return np.asarray(self._insensitive | (self.one_exponential & self.constant_speed))

    @cached_property
    def _has_known_input(self) -> Bools:
        """All input comes from outside or from product-form stations, whatever the state."""
        sources, targets = self.graph.sources, self.graph.targets
        after_violation = self._mask(targets[(sources != targets) & ~self.product_form[sources]])
        return ~(after_violation | self._state_dependent_input | self.reuses_size)

    @property
    def _insensitive(self) -> Bools:
        """The queue length depends on the service times only through their means."""
        return np.asarray(
            self.symmetric & self.constant_speed & (self.levels.per_station <= 1) & ~self.saturated
        )

    @cached_property
    def _has_one_visit_type(self) -> Bools:
        return np.asarray((self.visits.per_station == 1) | self._has_jackson_routing)

    @property
    def _has_self_loop(self) -> Bools:
        return self._mask(self.graph.sources[self.graph.sources == self.graph.targets])

    @cached_property
    def _on_longer_loop(self) -> Bools:
        component = self.graph.components
        has_closed = self.visits.any_at_station(self.visits.closed)
        return np.asarray(has_closed | (np.bincount(component)[component] > 1))

    @cached_property
    def _has_jackson_routing(self) -> Bools:
        """There is one class, and its service and next station depend only on where it is."""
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
        """The station can be the next visit after an `if_busy` step."""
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
        """Return the routing graph plus a cycle through the stations of each closed class."""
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

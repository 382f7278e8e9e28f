"""Which stations theory solves exactly. It depends on a station and on all that feeds it."""

from functools import cached_property

import numpy as np

from qcli.analytic.network.product_form.ergodicity import Ergodicity
from qcli.analytic.network.traffic.flows import TrafficFlows
from qcli.analytic.network.traffic.loads import FULL, StationLoads, is_shared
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


class Structure:
    """Each mask goes with the stations."""

    def __init__(self, loads: StationLoads) -> None:
        self.loads, self.visits, self.levels = loads, loads.visits, loads.levels
        self.model, self.size = self.visits.model, len(loads.servers)
        stations = self.model.stations
        # Under even chances and no overload, every path that can be taken is.
        self.moves = TrafficFlows(
            self.visits, np.ones(len(self.model.classes)), FlowConditions()
        ).moves
        inside = (self.moves.origins != OUTSIDE) & (self.moves.rates > 0)
        self.paths = Graph(self.size, self.moves.origins[inside], self.moves.targets[inside])
        self.graph = self._with_sources()
        self.saturated = self._marked(self.levels.station[loads.saturated])
        self.symmetric = np.array([is_symmetric(station) for station in stations])
        self.plain = (loads.overhead == 0) & np.array([not station.groups for station in stations])
        self.first_come = self._has_discipline("fcfs")
        self.one_mean = self.visits.alike(self.visits.mean, self.visits.station, self.size)
        self.one_exponential = self.one_mean & (
            self.visits.sum_by_station(~self.visits.exponential) == 0
        )

    @cached_property
    def product_form(self) -> Bools:
        """It and all upstream are quasi-reversible (Kelly 1979), and all input is Poisson."""
        return ~(self._faulty | self.graph.downstream_of(self._faulty))

    @cached_property
    def ergodicity(self) -> Ergodicity:
        """What the closed classes have to meet besides."""
        return Ergodicity(self.loads, self.graph.components)

    @cached_property
    def on_its_own(self) -> Bools:
        """It behaves as a model of one station: its input is independent streams of known laws."""
        return self._well_fed & ~self.on_loop

    @cached_property
    def self_fed(self) -> Bools:
        """As `on_its_own` with Poisson input, but that a task may rejoin it by chance."""
        only_rejoined = self._rejoined & ~self._on_long_loop
        return self._well_fed & ~self.bursty & only_rejoined & self._memoryless

    @cached_property
    def on_loop(self) -> Bools:
        return self._on_long_loop | self._rejoined

    @cached_property
    def bursty(self) -> Bools:
        """It gets tasks from outside that are not Poisson."""
        poisson = np.array([is_poisson(tasks) for tasks in self.model.classes])
        outside = self.moves.origins == OUTSIDE
        return self._marked(self.moves.targets[outside & ~poisson[self.moves.classes]])

    @cached_property
    def size_matters(self) -> Bools:
        """When a task gets there depends on its size, which has held up others on the way."""
        keeping = self.visits.sum_by_station(self.visits.keeps_size) > 0
        return self.paths.downstream_of(self._reads_size & ~self._insensitive) & keeping

    @cached_property
    def reuses_size(self) -> Bools:
        """Its service times are tied to those upstream."""
        return self.size_matters & self._reads_size

    @cached_property
    def gets_smaller_tasks(self) -> Bools:
        """It follows an overloaded, shared station, which finishes only the smaller tasks."""
        shared = np.array([is_shared(station) for station in self.model.stations])
        return self.paths.downstream_of(self.saturated & shared & self._reads_size)

    @cached_property
    def _reads_size(self) -> Bools:
        return self.visits.sum_by_station(self.visits.per_size & self.visits.keeps_size) > 0

    @cached_property
    def at_risk(self) -> Bools:
        """A loop of stations can jam with none of them full (Rybko & Stolyar 1992; Bramson 1994).

        It cannot if their utilizations add up to less than 1, or if each station has one mean
        service time for each level and the classes keep one order of priority throughout.
        """
        visits, levels, loads = self.visits, self.levels, self.loads
        queues = np.isfinite(loads.servers) & (levels.per_station > 0)
        uneven = ~visits.alike(visits.mean, levels.of_visit, levels.count)
        suspect = self._marked(levels.station[uneven]) & ~self.symmetric
        suspect |= self._has_discipline("sjf") & queues  # it ranks the tasks anew at each visit
        if self._ranks_change:
            suspect |= levels.per_station > 1
        loop = self.paths.components
        usage = np.where(queues, (loads.by_station + loads.overhead) / loads.servers, 0.0)
        risky = np.bincount(loop, suspect & queues, self.size) > 0
        risky &= (np.bincount(loop, queues, self.size) > 1) & (
            np.bincount(loop, usage, self.size) >= FULL
        )
        return np.asarray(risky[loop])

    @cached_property
    def unsure_input(self) -> Bools:
        """Its arrival rates rest on an approximation."""
        return self._unsure_even_if_stable | self.graph.downstream_of(self._unsure_overload)

    @cached_property
    def surely_overloaded(self) -> Bools:
        """Its saturated levels grow for ever, however rough the flows round its own loop are."""
        alone = (self.saturated.sum() == 1) & (self.levels.per_station == 1)
        known_input = ~self.unsure_input | (alone & ~self._unsure_even_if_stable)
        return np.asarray(self.saturated & known_input & ~self.may_avoid_overload)

    @cached_property
    def may_avoid_interruptions(self) -> Bools:
        """It has an `interrupt_cost`, but its tasks may be so regular that none finds it busy.

        A queue is sure to form at some time if a service can be of any length, or if an
        interarrival time can be. Distributions without kinks have that support.
        """
        visits, moves = self.visits, self.moves
        costly = self.loads.overhead > 0
        if not costly.any():
            return np.asarray(costly)
        any_length = np.array([not visits.law(kind).kinks() for kind in range(len(visits.mean))])
        irregular = visits.sum_by_station(any_length) > 0
        sources = np.array([not (t.arrivals and t.arrivals.kinks()) for t in self.model.classes])
        outside = moves.origins == OUTSIDE
        feeding = np.where(outside, sources[moves.classes], irregular[moves.origins])
        return np.asarray(costly & ~irregular & ~self._marked(moves.targets[feeding]))

    @cached_property
    def may_avoid_overload(self) -> Bools:
        """Only interruptions would overload it, and they may never begin."""
        has_time = self.loads.by_station <= self.loads.servers / FULL
        return np.asarray(self.saturated & has_time & self.may_avoid_interruptions)

    @cached_property
    def _unsure_even_if_stable(self) -> Bools:
        # A population of higher priority may leave the open classes too little.
        crowded = (self.visits.sum_by_station(self.visits.closed) > 0) & (
            self.levels.per_station > 1
        )
        doubtful = self._adaptive | self.at_risk | (crowded & (self.loads.rate > 0))
        doubtful |= self.gets_smaller_tasks & self._reads_size
        return doubtful | self.graph.downstream_of(doubtful)

    @cached_property
    def unsure_output(self) -> Bools:
        return self.unsure_input | self._unsure_overload

    @cached_property
    def _unsure_overload(self) -> Bools:
        """In order of arrival, a saturated station serves the mix of tasks that it is sent."""
        fair = self.first_come | (self.one_exponential & self._one_kind & ~self._selects_tasks)
        return np.asarray(
            self.saturated & ~(fair & (self.loads.overhead == 0) & self._sequence_is_known)
        )

    @property
    def _selects_tasks(self) -> Bools:
        """Overloaded LCFS finishes the tasks that few others follow, which can favour a stream."""
        lcfs = self.saturated & self._has_discipline("lcfs")
        if not lcfs.any():
            return lcfs
        reshaping = self.bursty | ~(self._insensitive | (self.one_exponential & self.plain))
        not_poisson = self.bursty | self.graph.downstream_of(reshaping) | self.size_matters
        streams = np.bincount(self.moves.targets[self.moves.rates > 0], minlength=self.size)
        one_stream = (streams == 1) & (len(self.model.classes) == 1) & ~self.size_matters
        return np.asarray(lcfs & not_poisson & ~(one_stream | self._memoryless))

    @cached_property
    def _faulty(self) -> Bools:
        """It is not quasi-reversible, or its input is not what a product form needs."""
        steady = self._insensitive | (self.one_exponential & self.plain)
        # Busy for ever, exponential servers are a Poisson source (Goodman & Massey 1984).
        source = self.one_exponential & self.plain & ~self._unsure_overload
        sound = np.where(self.saturated, source, steady) & (self.levels.per_station <= 1)
        if self.visits.closed.any():
            sound &= ~self._marked(
                int_array(self.ergodicity.synchronized | self.ergodicity.stacked)
            )
        return np.asarray(~sound | self.bursty | self._adaptive | self.reuses_size)

    @cached_property
    def _well_fed(self) -> Bools:
        between = self.graph.sources != self.graph.targets
        spoilt = ~self.product_form
        fed_badly = self._marked(self.graph.targets[between & spoilt[self.graph.sources]])
        return ~(fed_badly | self._adaptive | self.reuses_size)

    @property
    def _insensitive(self) -> Bools:
        return np.asarray(
            self.symmetric & self.plain & (self.levels.per_station <= 1) & ~self.saturated
        )

    @property
    def _sequence_is_known(self) -> Bools:
        return ~self.on_loop | self._memoryless

    @cached_property
    def _one_kind(self) -> Bools:
        return np.asarray(
            (self.visits.sum_by_station(np.ones(len(self.visits.station))) == 1) | self._memoryless
        )

    @property
    def _rejoined(self) -> Bools:
        return self._marked(self.graph.sources[self.graph.sources == self.graph.targets])

    @cached_property
    def _on_long_loop(self) -> Bools:
        loop = self.graph.components
        return np.asarray(np.bincount(loop)[loop] > 1) | (
            self.visits.sum_by_station(self.visits.closed) > 0
        )

    @cached_property
    def _memoryless(self) -> Bools:
        """As in Jackson's network: one class, whose next move and service depend on its station."""
        first, *others = self.model.classes
        step, *later = first.route or (None,)
        simple = (
            not others and not later and isinstance(step, Visit) and step == Visit(step.station)
        )
        return np.full(self.size, simple)

    @cached_property
    def _ranks_change(self) -> bool:
        return any(station.priorities == "ignore" for station in self.model.stations) or any(
            isinstance(step, Visit) and step.priority not in (None, tasks.priority)
            for tasks in self.model.classes
            for step in steps_of(tasks.route)
        )

    @cached_property
    def _adaptive(self) -> Bools:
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
        return self._marked(int_array(found))

    def _with_sources(self) -> Graph:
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

    def _marked(self, stations: Ints) -> Bools:
        return np.bincount(stations, minlength=self.size) > 0

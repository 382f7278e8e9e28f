"""Facts that follow from a model's structure: where no task can wait, be dropped or be outranked.

Nothing here depends on rates or times. Where it is unclear, the answer is that a thing can happen.
Classes that reach the same stations are handled together, and each fact is computed on first use.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from qcli.model import reach
from qcli.model.core import POLICIES, Model, Shortest, TaskClass, Visit, steps_of

StationSet = frozenset[int]


@dataclass(slots=True)
class _VisitorTotals:
    """Totals over some classes."""

    classes: int = 0
    open_classes: int = 0
    population: int = 0  # of the closed classes
    balk_limit: float = 0  # with this many tasks present, every arrival balks
    has_patience: bool = False

    def add(self, other: "_VisitorTotals") -> None:
        self.classes += other.classes
        self.open_classes += other.open_classes
        self.population += other.population
        self.balk_limit = max(self.balk_limit, other.balk_limit)
        self.has_patience |= other.has_patience


class StructuralFacts:
    """Facts about one model. Stations and classes are given by index."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.reached = reach.reachable_stations(model)
        self._maxima: dict[tuple[Callable[..., float], StationSet], float] = {}
        self._left_by_next: dict[int, StationSet] = {}
        self._overridden: dict[tuple[int, str], StationSet] = {}

    def max_over_stations(
        self, fact: Callable[["StructuralFacts", int], float], task_class: int
    ) -> float:
        """Return the largest value of a fact over the stations that a class reaches."""
        key = (fact, self.reached[task_class])
        if key not in self._maxima:
            self._maxima[key] = max((fact(self, station) for station in key[1]), default=0)
        return self._maxima[key]

    @cached_property
    def visited(self) -> StationSet:
        """The stations that some class reaches."""
        return frozenset().union(*set(self.reached))

    @cached_property
    def has_policy(self) -> bool:
        return any(station.discipline in POLICIES for station in self.model.stations)

    # Numbers of tasks

    @cached_property
    def _visitors(self) -> list[_VisitorTotals]:
        by_reach: dict[StationSet, _VisitorTotals] = {}
        for tasks, reached in zip(self.model.classes, self.reached, strict=True):
            population = tasks.population or 0
            own = _VisitorTotals(
                1, not population, population, _balk_limit(tasks), bool(tasks.patience)
            )
            by_reach.setdefault(reached, _VisitorTotals()).add(own)
        visitors = [_VisitorTotals() for _ in self.model.stations]
        for reached, totals in by_reach.items():
            for station in reached:
                visitors[station].add(totals)
        return visitors

    @cached_property
    def _max_without_capacity(self) -> list[float]:
        """For each station, the most tasks that could be present if it had no overall capacity."""
        demand: list[float] = []
        for index, visitors in enumerate(self._visitors):
            unlimited, total = visitors.open_classes, visitors.population
            sections = self.model.stations[index].sections or {}
            for task_class, section in sections.items():
                if index not in self.reached[task_class]:
                    continue
                if population := self.model.classes[task_class].population:
                    total -= max(population - section, 0)
                else:
                    unlimited, total = unlimited - 1, total + section
            # A task that is blocked for a section enters later, and does not balk then.
            balk_limit = math.inf if sections else visitors.balk_limit
            demand.append(min(math.inf if unlimited else total, balk_limit))
        return demand

    def max_present(self, station: int) -> float:
        """Return the most tasks that can be at a station."""
        return min(
            self._max_without_capacity[station], self.model.stations[station].capacity or math.inf
        )

    def max_seen_on_arrival(self, station: int) -> float:
        """The most tasks that an arriving task can find present."""
        visitors = self._visitors[station]
        others = math.inf if visitors.open_classes else visitors.population - 1
        return min(self.max_present(station), others)

    def longest_queue(self, station: int) -> float:
        """The most tasks that can be present without a server of their own."""
        at = self.model.stations[station]
        if at.servers == math.inf:
            return 0
        if at.breakdowns or at.has_skills:
            return self.max_present(station)
        return max(
            self.max_present(station) - (min(at.shifts.values) if at.shifts else at.servers), 0
        )

    def can_queue(self, station: int) -> bool:
        return self.longest_queue(station) > 0

    def can_delay_start(self, station: int) -> bool:
        """Whether a task can be present before its service starts."""
        at = self.model.stations[station]
        if at.discipline != "ps":
            return self.can_queue(station)
        is_closed_at_times = at.shifts is not None and 0 in at.shifts.values
        return is_closed_at_times or (self.can_queue(station) and self.priorities_matter(station))

    def has_deadlines(self, station: int) -> bool:
        """Whether some class that visits the station has patience."""
        return self._visitors[station].has_patience

    # Capacity

    def can_turn_away(self, station: int) -> bool:
        """Whether a task can find the station, or its own section there, full."""
        sections = self.model.stations[station].sections or ()
        return self.can_fill(station) or any(self.can_fill_section(station, c) for c in sections)

    def can_fill(self, station: int) -> bool:
        """Whether an arrival can find the station at its overall capacity."""
        return (self.model.stations[station].capacity or math.inf) < self._max_without_capacity[
            station
        ]

    def can_fill_section(self, station: int, task_class: int) -> bool:
        """Whether an arrival can find the section of its class full."""
        section = (self.model.stations[station].sections or {}).get(task_class, math.inf)
        population = self.model.classes[task_class].population or math.inf
        return station in self.reached[task_class] and section < population

    def can_be_dropped(self, task_class: int) -> bool:
        if (
            self.max_over_stations(StructuralFacts._drops, task_class)
            or task_class in self._dropped_by_sections
        ):
            return True
        return any(  # a task from outside is dropped even under `when_full: block`
            self.can_fill(station) or self.can_fill_section(station, task_class)
            for station in reach.first_stations(self.model.classes[task_class].route)
        )

    def _drops(self, station: int) -> bool:
        return self.model.stations[station].when_full == "drop" and self.can_fill(station)

    @cached_property
    def _dropped_by_sections(self) -> set[int]:
        return {
            task_class
            for index, station in enumerate(self.model.stations)
            for task_class in station.sections or ()
            if station.when_full == "drop" and self.can_fill_section(index, task_class)
        }

    # Routes

    @cached_property
    def _next_targets(self) -> StationSet:
        own = {id(tasks.next): tasks.next for tasks in self.model.classes if tasks.next}
        next_stations = [self.model.stations[station].next for station in self.visited]
        next_stations += [shares for table in own.values() for shares in table.values()]
        return frozenset(target for shares in next_stations for target, _ in shares)

    @cached_property
    def entered_from_stations(self) -> StationSet:
        """The stations that a task can come to from a station, and not only from outside."""
        later = (reach.later_stations(tasks.route) for tasks in self.model.classes)
        return self._next_targets.union(*later)

    def left_by_next(self, task_class: int) -> StationSet:
        """The stations that a class can leave with its route used up."""
        if task_class not in self._left_by_next:
            tasks = self.model.classes[task_class]
            ends = reach.route_stations(tasks.route)[1]
            self._left_by_next[task_class] = reach.reachable_by_next(self.model, tasks, ends)
        return self._left_by_next[task_class]

    @cached_property
    def own_next_used(self) -> StationSet:
        """The stations whose own `next` some class follows."""
        plain = (tasks.route for tasks in self.model.classes if not tasks.next)
        ends = frozenset().union(*(reach.route_stations(route)[1] for route in plain))
        used = set(reach.reachable_by_next(self.model, TaskClass(""), ends))
        for index, tasks in enumerate(self.model.classes):
            if tasks.next:
                used |= self.left_by_next(index).difference(tasks.next)
        return frozenset(used)

    def overridden(self, task_class: int, field: str) -> StationSet:
        """The stations at which every visit of a class has a `service` or `priority` of its own."""
        if (task_class, field) in self._overridden:
            return self._overridden[task_class, field]
        own: set[int] = set()
        plain: set[int] = set()
        for step in steps_of(self.model.classes[task_class].route):
            if isinstance(step, Shortest):
                plain.update(step.stations)
            elif isinstance(step, Visit) and getattr(step, field) is None:
                plain.add(step.station)
            elif isinstance(step, Visit):
                own.add(step.station)
        found = frozenset(station for station in own - plain if station not in self._next_targets)
        return self._overridden.setdefault((task_class, field), found)

    def without_service_at(self, task_classes: Iterable[int]) -> StationSet:
        """The stations where one of the classes has neither a step's service nor `service_at`."""
        covered: dict[StationSet, StationSet] = {}
        for task_class in task_classes:
            own, reached = self._own_service_stations(task_class), self.reached[task_class]
            covered[reached] = covered.get(reached, own) & own
        return frozenset().union(*(reached - own for reached, own in covered.items()))

    def has_own_service_everywhere(self, task_class: int) -> bool:
        return self.reached[task_class] <= self._own_service_stations(task_class)

    def _own_service_stations(self, task_class: int) -> StationSet:
        service_at = self.model.classes[task_class].service_at or ()
        return self.overridden(task_class, "service").union(service_at)

    # Priorities

    @cached_property
    def _priorities(self) -> list[set[int]]:
        """For each station, the priorities seen there. With more than two, some may be omitted."""
        stations = self.model.stations
        by_reach: dict[tuple[StationSet, StationSet], set[int]] = {}
        for index, tasks in enumerate(self.model.classes):
            key = (self.reached[index], self.overridden(index, "priority"))
            if len(found := by_reach.setdefault(key, set())) < 2:
                found.add(tasks.priority)
        levels: list[set[int]] = [set() for _ in stations]
        for (reached, overridden), priorities in by_reach.items():
            for station in reached:
                # The check that ps sees only one priority counts overridden ones too.
                if station not in overridden or stations[station].discipline == "ps":
                    levels[station] |= priorities
        for station, priority in self._step_priorities():
            levels[station].add(priority)
        return levels

    def _step_priorities(self) -> Iterator[tuple[int, int]]:
        for tasks in self.model.classes:
            for step in steps_of(tasks.route):
                if isinstance(step, Visit) and step.priority is not None:
                    yield step.station, step.priority

    def has_several_priorities(self, station: int) -> bool:
        """Whether tasks of different priorities come to the station."""
        return len(self._priorities[station]) > 1

    def obeys_priorities(self, station: int) -> bool:
        """Whether priorities would matter here, if tasks differed in them.

        With one priority, `priorities: ignore` is itself without effect, so it is not relied on.
        """
        at = self.model.stations[station]
        obeys = at.priorities == "obey" or not self.has_several_priorities(station)
        return obeys and (at.discipline == "ps" or self.can_queue(station))

    def priorities_matter(self, station: int) -> bool:
        """Whether priorities decide who is served here."""
        return self.obeys_priorities(station) and self.has_several_priorities(station)

    def priorities_could_matter(self, station: int) -> bool:
        """Whether priorities would matter here, after a change to that of one class."""
        is_shared = self._visitors[station].classes > 1 or station in self._with_step_priorities
        return is_shared and self.obeys_priorities(station)

    @cached_property
    def _with_step_priorities(self) -> StationSet:
        return frozenset(station for station, _ in self._step_priorities())

    @cached_property
    def priorities_matter_somewhere(self) -> bool:
        return any(map(self.priorities_matter, self.visited))


def _balk_limit(tasks: TaskClass) -> float:
    """The number present from which every task of the class balks."""
    limit = math.inf
    for present, share in reversed(tasks.balk):
        if share < 1:
            break
        limit = present
    return limit

"""The plain form of one scenario: no units, defaults or shorthand are left.

Times are in the model's time unit. Stations and classes refer to each other by index. Any field
that differs from its default is a feature (see `features.py`), so a new field rules out every
solver that has not been taught it. `docs/reference/semantics.md` says what each field means where
features meet.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeVar

from qcli.model.distributions import Deterministic, Distribution, Empirical
from qcli.model.measure_registry import Measure
from qcli.model.profile import Profile
from qcli.text.quantities import Units

Discipline = Literal[
    "fcfs", "lcfs", "random", "sjf", "ps", "edf", "smart_fcfs", "myopic", "optimal"
]
Preemption = Literal["none", "resume", "restart", "resample"]
Count = Deterministic | Empirical  # on whole numbers
NextStations = tuple[tuple[int, float], ...]  # (station, share); the rest leave

T = TypeVar("T")

POLICIES = frozenset({"smart_fcfs", "myopic", "optimal"})


@dataclass(frozen=True, slots=True)
class PerSize:
    """A service time proportional to the task's size."""

    time: float


Service = Distribution | PerSize


@dataclass(frozen=True, slots=True)
class Visit:
    """A route step. A value left as None is the class's or the station's."""

    station: int
    service: Service | None = None
    priority: int | None = None
    size: Distribution | None = None


@dataclass(frozen=True, slots=True)
class Repeat:
    count: Count
    route: "Route"


@dataclass(frozen=True, slots=True)
class Choose:
    branches: tuple[tuple[float, "Route"], ...]  # the chances are positive and add up to 1


@dataclass(frozen=True, slots=True)
class Shortest:
    stations: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class IfBusy:
    station: int
    route: "Route"
    otherwise: "Route"


Step = Visit | Repeat | Choose | Shortest | IfBusy
Route = tuple[Step, ...]


def steps_of(route: Route) -> Iterator[Step]:
    """Every step of a route, the nested ones too."""
    for step in route:
        yield step
        if isinstance(step, Repeat):
            yield from steps_of(step.route)
        elif isinstance(step, Choose):
            for _, branch in step.branches:
                yield from steps_of(branch)
        elif isinstance(step, IfBusy):
            yield from steps_of(step.route + step.otherwise)


@dataclass(frozen=True, slots=True)
class ServerGroup:
    count: int
    speed: float = 1.0  # on top of the station's
    classes: frozenset[int] | None = None  # None: all


@dataclass(frozen=True, slots=True)
class Breakdowns:
    every: Distribution
    repair: Distribution


@dataclass(frozen=True, slots=True)
class Station:
    name: str
    servers: float = 1  # a whole number or inf; the total of `groups`; the peak of `shifts`
    speed: float = 1.0  # service times are divided by it; times `speed_profile` if there is one
    service: Service | None = None
    cost: float = 1.0  # of one server
    groups: tuple[ServerGroup, ...] = ()
    pick: Literal["first", "random"] = "first"
    shifts: Profile | None = None
    at_shift_end: Literal["finish", "hand_back"] = "finish"
    speed_profile: Profile | None = None
    capacity: int | None = None
    sections: Mapping[int, int] | None = None  # class -> its own capacity; others have no limit
    when_full: Literal["drop", "block"] = "drop"
    discipline: Discipline = "fcfs"
    preemption: Preemption = "none"
    priorities: Literal["obey", "ignore"] = "obey"
    interrupt_cost: float = 0.0
    breakdowns: Breakdowns | None = None
    next: NextStations = ()

    @property
    def has_skills(self) -> bool:
        return any(group.classes is not None for group in self.groups)


@dataclass(frozen=True, slots=True)
class Retry:
    after: Distribution
    probability: float


@dataclass(frozen=True, slots=True)
class Option:
    """A way to serve that a policy may choose."""

    name: str  # empty for the only way of a class that lists no options
    service: Distribution
    allot: float | None = None  # as TaskClass.allot
    success: float = 1.0


@dataclass(frozen=True, slots=True)
class TaskClass:
    """It has exactly one of `arrivals`, `arrival_profile` and `population`."""

    name: str
    route: Route = (Visit(0),)
    priority: int = 1  # lower is more urgent
    arrivals: Distribution | None = None  # the gaps between arrivals
    service: Service | None = None
    service_at: Mapping[int, Service] | None = None
    arrival_profile: Profile | None = None  # Poisson rates
    batch: Count | None = None
    population: int | None = None
    think: Distribution | None = None  # given with `population`; Deterministic(0) closes the loop
    next: Mapping[int, NextStations] | None = None  # a station that is not named keeps its own
    size: Distribution | None = None
    redraws_size: bool = False  # at every visit, as under `lengths: redrawn`
    balk: tuple[tuple[int, float], ...] = ()  # (from n present on, share), by rising n
    retry: Retry | None = None
    supersede: bool = False
    patience: Distribution | None = None
    expires: Literal["in_queue", "in_service", "unnoticed"] = "in_queue"
    allot: float | None = None  # None: never, or a policy's choice. inf: never, under a policy too
    completion: Literal["noticed", "unnoticed"] = "noticed"
    success: float = 1.0
    reward: float = 1.0
    # Under a policy every class lists its open options here, at least one. Otherwise the option in
    # use is already in `service`, `allot` and `success`.
    options: tuple[Option, ...] = ()

    @property
    def arrival_rate(self) -> float:
        """Tasks, not batches, in a unit of time in the long run; 0 for a population."""
        per_arrival = self.batch.mean if self.batch else 1.0
        if self.arrival_profile:
            return self.arrival_profile.mean * per_arrival
        return per_arrival / self.arrivals.mean if self.arrivals else 0.0


@dataclass(frozen=True, slots=True)
class Link:
    """One direction of a link in a message net."""

    source: str
    target: str
    capacity: float  # of one channel, in size per unit of time
    channels: int = 1
    delay: float = 0.0
    file_index: int = 0  # its index under network.links in the file


@dataclass(frozen=True, slots=True)
class Flow:
    source: str
    target: str
    tasks: TaskClass  # its name, arrivals, priority and size; the expansion adds the routing
    file_index: int = 0  # its index under network.traffic in the file


@dataclass(frozen=True, slots=True)
class MessageNet:
    """The `network` shorthand, kept beside the stations and classes that it expands to."""

    links: tuple[Link, ...]
    flows: tuple[Flow, ...]
    lengths: Literal["kept", "redrawn"]
    routing: Literal["shortest", "random", "optimal"]
    handling: tuple[Station, ...] = ()  # each is named after its node


@dataclass(frozen=True, slots=True)
class Standard:
    """One bound, with `class: each` and the default of each station already expanded."""

    measure: Measure
    station: str | None = None
    task_class: str | None = None
    minimum: float | None = None
    maximum: float | None = None
    per: float | None = None
    name: str | None = None


@dataclass(frozen=True)
class Model:
    stations: tuple[Station, ...]
    classes: tuple[TaskClass, ...]
    standards: tuple[Standard, ...] = ()
    name: str | None = None
    scenario: str = "base"
    units: Units = field(default_factory=Units)
    period: float | None = None  # after which all the profiles repeat together
    horizon: float | None = None  # --until: figures are over [0, horizon], from empty
    net: MessageNet | None = None
    nodes: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # node -> outgoing links
    inactive_classes: tuple[str, ...] = ()  # classes with no arrivals at all, left out of `classes`
    warnings: tuple[str, ...] = ()

    @cached_property
    def station_index(self) -> dict[str, int]:
        return {station.name: index for index, station in enumerate(self.stations)}

    @cached_property
    def class_index(self) -> dict[str, int]:
        return {tasks.name: index for index, tasks in enumerate(self.classes)}

    @cached_property
    def group_index(self) -> dict[str, tuple[int, int]]:
        """`desk/2` -> (station, group), for the stations that have groups."""
        return {
            f"{station.name}/{group + 1}": (index, group)
            for index, station in enumerate(self.stations)
            for group in range(len(station.groups))
        }

    @cached_property
    def profiles(self) -> tuple[Profile, ...]:
        found = [tasks.arrival_profile for tasks in self.classes]
        found += [p for station in self.stations for p in (station.shifts, station.speed_profile)]
        return tuple(profile for profile in found if profile)

    def memoized(self, derive: Callable[["Model"], T]) -> T:
        """`derive(self)`, worked out once."""
        known: dict[str, T] = vars(self)  # where the cached properties are kept too
        name = f"{derive.__module__}.{derive.__qualname__}"
        if name not in known:
            known[name] = derive(self)
        return known[name]

    def service(self, tasks: TaskClass, visit: Visit | int) -> Service:
        """The service that applies to a visit, or to a plain visit to a station, before `speed`."""
        station = visit if isinstance(visit, int) else visit.station
        found = (
            (None if isinstance(visit, int) else visit.service)
            or (tasks.service_at and tasks.service_at.get(station))
            or tasks.service
            or self.stations[station].service
        )
        if not found:
            raise LookupError(f"{tasks.name} has no service at {self.stations[station].name}")
        return found

    def service_time(self, tasks: TaskClass, station: int = 0) -> Distribution:
        """The law of a plain visit's service time at the station's speed."""
        service, speed = self.service(tasks, station), self.stations[station].speed
        if isinstance(service, PerSize):
            assert tasks.size is not None
            return tasks.size.scaled(service.time / speed)
        return service if speed == 1 else service.scaled(1 / speed)

    def next_stations(self, tasks: TaskClass, station: int) -> NextStations:
        """Where a task goes from a station once its route is used up."""
        if tasks.next is not None and station in tasks.next:
            return tasks.next[station]
        return self.stations[station].next

    def has_infinite_servers(self, station: int) -> bool:
        return math.isinf(self.stations[station].servers)

"""The plain form of one scenario, in which no units, defaults or shorthand are left.

Times are in the model's time unit. Stations and classes refer to each other by index. Any field
that differs from its default is a feature (see `features.py`), so a new field rules out every
solver that does not list it. `docs/reference/semantics.md` says how the features interact.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeVar, assert_never

from qcli.model.distributions import Deterministic, Distribution, Empirical
from qcli.model.measure_registry import Measure
from qcli.model.profile import Profile
from qcli.text.quantities import Units

Discipline = Literal[
    "fcfs", "lcfs", "random", "sjf", "ps", "edf", "smart_fcfs", "myopic", "optimal"
]
Preemption = Literal["none", "resume", "restart", "resample"]
Count = Deterministic | Empirical  # on whole numbers
NextStations = tuple[tuple[int, float], ...]  # (station, probability); the rest leave

T = TypeVar("T")

POLICIES = frozenset({"smart_fcfs", "myopic", "optimal"})


@dataclass(frozen=True, slots=True)
class PerSize:
    """A service time proportional to the task's size."""

    time: float


Service = Distribution | PerSize


@dataclass(frozen=True, slots=True)
class Visit:
    """A route step that visits one station. A field left as None is taken from the class or
    station.
    """

    station: int
    service: Service | None = None
    priority: int | None = None
    size: Distribution | None = None


@dataclass(frozen=True, slots=True)
class Repeat:
    """A route step that takes a route a fixed or random number of times."""

    count: Count
    route: "Route"


@dataclass(frozen=True, slots=True)
class Choose:
    """A route step that takes one of several routes at random."""

    branches: tuple[tuple[float, "Route"], ...]  # the probabilities are positive and add up to 1


@dataclass(frozen=True, slots=True)
class Shortest:
    """A route step that visits the station with the fewest tasks (join the shortest queue)."""

    stations: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class IfBusy:
    """A route step that takes `route` if the task would wait at `station`, else `otherwise`."""

    station: int
    route: "Route"
    otherwise: "Route"


Step = Visit | Repeat | Choose | Shortest | IfBusy
Route = tuple[Step, ...]


def branches(step: Step) -> tuple[tuple[float, Route], ...]:
    """Return the routes within a step, each with the mean number of times that it is taken.

    That number is a probability, except for `Repeat`. `Shortest` and `IfBusy` depend on the state
    of the system, so their branches get equal nominal weights. A visit has no branches.
    """
    match step:
        case Visit():
            return ()
        case Repeat():
            return ((step.count.mean, step.route),)
        case Choose():
            return step.branches
        case Shortest():
            return tuple((1 / len(step.stations), (Visit(each),)) for each in step.stations)
        case IfBusy():
            return (0.5, step.route), (0.5, step.otherwise)
        case _:
            assert_never(step)


def steps_of(route: Route) -> Iterator[Step]:
    """Yield every step that is written in a route, nested steps included."""
    for step in route:
        yield step
        if not isinstance(step, (Visit, Shortest)):
            for _, branch in branches(step):
                yield from steps_of(branch)


@dataclass(frozen=True, slots=True)
class ServerGroup:
    """The servers of a station that have the same speed and serve the same classes."""

    count: int
    speed: float = 1.0  # multiplies the station's speed
    classes: frozenset[int] | None = None  # None: all


@dataclass(frozen=True, slots=True)
class Breakdowns:
    """The distributions of each server's time between failures and of its repair time."""

    every: Distribution
    repair: Distribution


@dataclass(frozen=True, slots=True)
class Station:
    """A queue with its servers."""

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
        """Whether some group of servers serves only certain classes."""
        return any(group.classes is not None for group in self.groups)


@dataclass(frozen=True, slots=True)
class Retry:
    """How a dropped task tries again: after what time, and with what probability."""

    after: Distribution
    probability: float


@dataclass(frozen=True, slots=True)
class Option:
    """One way to serve a class, which a policy may choose."""

    name: str  # empty if the class lists no options
    service: Distribution
    allot: float | None = None  # as TaskClass.allot
    success: float = 1.0


@dataclass(frozen=True, slots=True)
class TaskClass:
    """A class of tasks. It has exactly one of `arrivals`, `arrival_profile` and `population`."""

    name: str
    route: Route = (Visit(0),)
    priority: int = 1  # lower is more urgent
    arrivals: Distribution | None = None  # interarrival times
    service: Service | None = None
    service_at: Mapping[int, Service] | None = None
    arrival_profile: Profile | None = None  # Poisson rates
    batch: Count | None = None
    population: int | None = None
    think: Distribution | None = None  # given with `population`; Deterministic(0) closes the loop
    next: Mapping[int, NextStations] | None = None  # a station that is not named keeps its own
    size: Distribution | None = None
    redraws_size: bool = False  # at every visit, as under `lengths: redrawn`
    balk: tuple[tuple[int, float], ...] = ()  # (n, probability with n or more present), by n
    retry: Retry | None = None
    supersede: bool = False
    patience: Distribution | None = None
    expires: Literal["in_queue", "in_service", "unnoticed"] = "in_queue"
    allot: float | None = None  # None: never, or a policy's choice. inf: never, under a policy too
    completion: Literal["noticed", "unnoticed"] = "noticed"
    success: float = 1.0
    reward: float = 1.0
    # Under a policy every class lists its options here, at least one. Otherwise the option in use
    # is already in `service`, `allot` and `success`.
    options: tuple[Option, ...] = ()

    @property
    def arrival_rate(self) -> float:
        """The long-run arrival rate of tasks (not of batches); 0 for a closed class."""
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
    """The messages from one node of a message net to another."""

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
    """A bound on a measure. `class: each` and the default of all stations are already expanded."""

    measure: Measure
    station: str | None = None
    task_class: str | None = None
    minimum: float | None = None
    maximum: float | None = None
    per: float | None = None
    name: str | None = None


@dataclass(frozen=True)
class Model:
    """One scenario of a model file: all that the solvers and the simulator read."""

    stations: tuple[Station, ...]
    classes: tuple[TaskClass, ...]
    standards: tuple[Standard, ...] = ()
    name: str | None = None
    scenario: str = "base"
    units: Units = field(default_factory=Units)
    period: float | None = None  # after which all the profiles repeat together
    horizon: float | None = None  # --until: measures cover [0, horizon], starting empty
    net: MessageNet | None = None
    nodes: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # node -> outgoing links
    inactive_classes: tuple[str, ...] = ()  # those with no arrivals; not in `classes`
    warnings: tuple[str, ...] = ()

    @cached_property
    def station_index(self) -> dict[str, int]:
        return {station.name: index for index, station in enumerate(self.stations)}

    @cached_property
    def class_index(self) -> dict[str, int]:
        return {tasks.name: index for index, tasks in enumerate(self.classes)}

    @cached_property
    def group_index(self) -> dict[str, tuple[int, int]]:
        """The indices of the station and the group for each name such as `desk/2`."""
        return {
            f"{station.name}/{group + 1}": (index, group)
            for index, station in enumerate(self.stations)
            for group in range(len(station.groups))
        }

    @cached_property
    def profiles(self) -> tuple[Profile, ...]:
        """All the profiles of arrivals, shifts and speeds."""
        found = [tasks.arrival_profile for tasks in self.classes]
        found += [p for station in self.stations for p in (station.shifts, station.speed_profile)]
        return tuple(profile for profile in found if profile)

    def memoized(self, derive: Callable[["Model"], T]) -> T:
        """Return `derive(self)`, which is computed once for each model."""
        known: dict[str, T] = vars(self)  # where the cached properties are kept too
        name = f"{derive.__module__}.{derive.__qualname__}"
        if name not in known:
            known[name] = derive(self)
        return known[name]

    def service(self, tasks: TaskClass, visit: Visit | int) -> Service:
        """Return the service of a visit, or of a plain visit to a station, before `speed`."""
        station, found = (visit, None) if isinstance(visit, int) else (visit.station, visit.service)
        if not found and tasks.service_at:
            found = tasks.service_at.get(station)
        found = found or tasks.service or self.stations[station].service
        if not found:
            raise LookupError(f"{tasks.name} has no service at {self.stations[station].name}")
        return found

    def service_time(self, tasks: TaskClass, station: int = 0) -> Distribution:
        """Return the service time distribution of a plain visit, at the station's speed."""
        service, speed = self.service(tasks, station), self.stations[station].speed
        if isinstance(service, PerSize):
            assert tasks.size is not None
            return tasks.size.scaled(service.time / speed)
        return service if speed == 1 else service.scaled(1 / speed)

    def next_stations(self, tasks: TaskClass, station: int) -> NextStations:
        """Return where a task goes from a station once its route is used up."""
        if tasks.next is not None and station in tasks.next:
            return tasks.next[station]
        return self.stations[station].next

    def has_infinite_servers(self, station: int) -> bool:
        return math.isinf(self.stations[station].servers)

"""The mean flow of visits through a model, from its routes and `next` tables.

It is deliberately independent of the traffic equations in `analytic`, so that agreement between the
two packages is evidence.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, assert_never

import numpy as np

from qcli.model.core import (
    POLICIES,
    Choose,
    IfBusy,
    Model,
    PerSize,
    Repeat,
    Route,
    Shortest,
    Step,
    TaskClass,
    Visit,
    branches,
)
from qcli.model.distributions import Distribution
from qcli.numerics.arrays import Array, Floats
from qcli.simulation.lowering.skills import SkillQueues

_MAX_DENSE = 300
_MAX_ITERATIONS = 5_000


class QueueLevel(NamedTuple):
    """One priority level of one queue at a station."""

    station: int
    queue: int
    priority: int


Continuation = Callable[
    [TaskClass, QueueLevel], float
]  # the share of visits after which a task goes on


class NextTable:
    """One class's `next` routing probabilities, on the stations that they involve."""

    def __init__(self, model: Model, tasks: TaskClass) -> None:
        senders = {s for s, station in enumerate(model.stations) if station.next}.union(
            tasks.next or ()
        )
        hops = [(s, to, share) for s in senders for to, share in model.next_stations(tasks, s)]
        self.stations = sorted({s for hop in hops for s in hop[:2]})
        self.position = {s: index for index, s in enumerate(self.stations)}
        self.sources = np.array([self.position[s] for s, _, _ in hops], dtype=np.int64)
        self.targets = np.array([self.position[to] for _, to, _ in hops], dtype=np.int64)
        self.shares = np.array([hop[2] for hop in hops])

    def visits(self, leaving: Mapping[int, float], continuation: Floats) -> Floats:
        """Return the visit rates that follow when tasks leave some stations at these rates."""
        start = np.zeros(len(self.stations))
        for s, rate in leaving.items():
            if s in self.position:
                start[self.position[s]] = rate
        return _solve(self.sources, self.targets, self.shares, start, continuation)

    def visits_to(self, station: int) -> dict[int, float]:
        """Return the mean number of future visits to `station`, after leaving each station."""
        if station not in self.position:
            return {}
        goal = (np.array(self.stations) == station).astype(float)
        return dict(zip(self.stations, self.expected_ahead(goal).tolist(), strict=True))

    def expected_ahead(self, reward: Floats) -> Floats:
        """Return the expected total `reward` of all future visits, after leaving each station."""
        return _solve(self.targets, self.sources, self.shares, reward, np.ones(len(reward)))


def _solve(sources: Array, targets: Array, shares: Floats, start: Floats, keep: Floats) -> Floats:
    """Solve the traffic equations x = P (start + keep x).

    Large systems are iterated from below, so stopping early gives a lower bound.
    """
    size, found = len(start), np.zeros(len(start))
    if size <= _MAX_DENSE:
        matrix = np.zeros((size, size))
        np.add.at(matrix, (targets, sources), shares)
        damping = 1 - 1e-15  # a loop that no task reaches may have no way out
        return np.asarray(
            np.linalg.solve(np.eye(size) - damping * matrix * keep, matrix @ start)
        ).clip(min=0)
    for _ in range(_MAX_ITERATIONS):
        weights = shares * (start + keep * found)[sources]
        before, found = found, np.bincount(targets, weights, size).astype(float)
        if (found - before).max() <= 1e-13 * found.max():
            break
    return found


class MeanFlows:
    """Computes the mean visits and service times of each class."""

    def __init__(self, model: Model, skills: list[SkillQueues]) -> None:
        self.model, self._skills = model, skills
        self._next_tables: dict[int, NextTable] = {}

    def next_table(self, tasks: TaskClass) -> NextTable:
        """Return the class's `next` table. Classes with the same table share one object."""
        if id(tasks.next) not in self._next_tables:
            self._next_tables[id(tasks.next)] = NextTable(self.model, tasks)
        return self._next_tables[id(tasks.next)]

    def distribution(self, tasks: TaskClass, visit: Visit) -> Distribution:
        """Return the distribution of a visit's service time, at speed 1."""
        if self.model.stations[visit.station].discipline in POLICIES:
            return tasks.options[0].service
        service = self.model.service(tasks, visit)
        if not isinstance(service, PerSize):
            return service
        size = visit.size or tasks.size
        if size is None:
            raise LookupError(f"the size of {tasks.name} is drawn on the way")
        return size.scaled(service.time) if service.time else size.scaled(1e-300)

    def mean(self, tasks: TaskClass, visit: Visit) -> float:
        """Return the mean service time of a visit at speed 1, or 0 if it has none."""
        try:
            return self.distribution(tasks, visit).mean
        except LookupError:  # a station that the class never reaches need have no service for it
            return 0.0

    def level(self, k: int, visit: Visit) -> QueueLevel:
        """Return the queue and priority level that class `k` joins on this visit."""
        own = self.model.classes[k].priority if visit.priority is None else visit.priority
        station = self.model.stations[visit.station]
        ranked = station.priorities == "obey" and station.discipline not in POLICIES
        return QueueLevel(
            visit.station, self._skills[visit.station].queue_of.get(k, 0), own if ranked else 0
        )

    def route_ends(self, k: int) -> "RouteEnds":
        """Return the share of the class's tasks whose route ends at each station."""
        return _FlowWalk(self, k, None).route(self.model.classes[k].route, 1.0, {})[1]

    def visits(
        self, k: int, continuation: Continuation | None = None
    ) -> Iterable[tuple[Visit, float]]:
        """Yield each visit of class `k`, with the mean number of times that one task makes it.

        Without `continuation`, no task is lost and state-dependent steps split evenly. With it, the
        counts are lower bounds, and the flow stops at a state-dependent step.
        """
        tasks, walk = self.model.classes[k], _FlowWalk(self, k, continuation)
        leaving = walk.route(tasks.route, 1.0, {})[1]
        yield from walk.found
        next_table = self.next_table(tasks)
        if any(s in next_table.position for s in leaving):
            keep = [
                walk.continuing_share(Visit(s)) if continuation else 1.0
                for s in next_table.stations
            ]
            counts = next_table.visits(leaving, np.array(keep)).tolist()
            yield from (
                (Visit(s), n) for s, n in zip(next_table.stations, counts, strict=True) if n > 0
            )


RouteEnds = dict[int, float]  # by the station last visited


class _FlowWalk:
    """Follows a flow along a route, collecting the visits in `found`."""

    def __init__(self, flows: MeanFlows, k: int, continuation: Continuation | None) -> None:
        self._flows, self._k, self._continuation = flows, k, continuation
        self.found: list[tuple[Visit, float]] = []

    def continuing_share(self, visit: Visit) -> float:
        if self._continuation is None:
            return 1.0
        return self._continuation(
            self._flows.model.classes[self._k], self._flows.level(self._k, visit)
        )

    def route(self, route: Route, flow: float, last: RouteEnds) -> tuple[float, RouteEnds]:
        """Return the flow that completes the route, and the stations where it ends."""
        for step in route:
            if flow <= 0:
                break
            match step:
                case Visit():
                    self.found.append((step, flow))
                    flow *= self.continuing_share(step)
                    last = {step.station: flow}
                case Repeat():
                    flow, last = self._repeat(step, flow, last)
                case Shortest() | IfBusy() if self._continuation:
                    flow, last = 0.0, {}
                case Choose() | Shortest() | IfBusy():
                    flow, last = self._split(step, flow, last)
                case _:
                    assert_never(step)
        return flow, last

    def _split(self, step: Step, flow: float, last: RouteEnds) -> tuple[float, RouteEnds]:
        total, leaving = 0.0, defaultdict[int, float](float)
        for share, branch in branches(step):
            out, ends = self.route(branch, flow * share, _scaled(last, share))
            total += out
            for s, rate in ends.items():
                leaving[s] += rate
        return total, leaving

    def _repeat(self, step: Repeat, flow: float, last: RouteEnds) -> tuple[float, RouteEnds]:
        counts, first = step.count.atoms(), len(self.found)
        kept, ends = self.route(step.route, 1.0, {})
        rounds = step.count.mean
        if kept < 1 - 1e-12:
            rounds = math.fsum(p * (1 - kept**n) / (1 - kept) for n, p in counts.items())
        self.found[first:] = [(visit, n * flow * rounds) for visit, n in self.found[first:]]
        kept = min(kept, 1.0)
        leaving = defaultdict[int, float](float, _scaled(last, counts.get(0, 0.0)))
        last_round = flow * math.fsum(p * kept ** (n - 1) for n, p in counts.items() if n)
        for s, rate in ends.items():
            leaving[s] += last_round * rate
        return flow * counts.get(0, 0.0) + last_round * kept, leaving


def _scaled(leaving: RouteEnds, factor: float) -> RouteEnds:
    return {s: rate * factor for s, rate in leaving.items()}

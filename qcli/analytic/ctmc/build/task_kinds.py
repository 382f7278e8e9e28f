"""Routes as a finite automaton. A kind of task is a class at one point of its route."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, assert_never

import numpy as np

from qcli.errors import NotApplicableError
from qcli.model.core import Choose, IfBusy, Model, PerSize, Repeat, Route, Shortest, Visit, branches
from qcli.model.distributions import Deterministic, Distribution

MAX_KINDS = 60
MAX_PHASES = 50
_MAX_STEPS = 2_000
_ROUNDING = 2e-15  # the relative error of a sum of rates


class SparsePhaseType(NamedTuple):
    """A phase-type distribution, as lists of its nonzero entries."""

    mean: float
    start: tuple[tuple[int, float], ...]  # (phase, initial probability)
    onward: tuple[tuple[tuple[int, float], ...], ...]  # for each phase: (next phase, rate)
    exit: tuple[float, ...]  # for each phase, the absorption rate
    remaining: tuple[float, ...]  # for each phase, the mean time to absorption

    @classmethod
    def of(cls, distribution: Distribution, what: str) -> "SparsePhaseType":
        """Convert a distribution, or raise `NotApplicableError` with `what` as its name."""
        form = distribution.phase_type()
        if form is None:
            raise NotApplicableError(f"{what} is neither exponential nor phase-type")
        if len(form.start) > MAX_PHASES:
            raise NotApplicableError(f"{what} has more than {MAX_PHASES} phases")
        rows = form.generator.tolist()
        return cls(
            distribution.mean,
            tuple(
                (phase, probability)
                for phase, probability in enumerate(form.start.tolist())
                if probability
            ),
            tuple(tuple((to, rate) for to, rate in enumerate(row) if rate > 0) for row in rows),
            tuple(map(_absorption_rate, rows)),
            tuple(np.linalg.solve(-form.generator, np.ones(len(rows))).tolist()),
        )


def _absorption_rate(row: list[float]) -> float:
    """The absorption rate of a row of a subgenerator. A rounding error must add no transition."""
    rate = -math.fsum(row)
    return rate if rate > _ROUNDING * -min(row) else 0.0


class ShortestQueueChoice(NamedTuple):
    """A `shortest` step: the task becomes the kind whose station holds the fewest tasks."""

    kinds: tuple[int, ...]


class IfBusyChoice(NamedTuple):
    """An `if_busy` step: the successors depend on whether the task would wait at `station`."""

    station: int
    if_busy: "Successors"
    otherwise: "Successors"


# Where a task goes next, as (probability, target). A target is the index of a kind, a choice that
# depends on the state, or None for leaving the system.
Successors = tuple[tuple[float, int | ShortestQueueChoice | IfBusyChoice | None], ...]


@dataclass(frozen=True, slots=True)
class TaskKind:
    """A class of tasks during one visit, together with where it can go afterwards."""

    index: int
    task_class: int
    station: int
    priority: int
    service: SparsePhaseType  # at the station's own speed
    then: Successors = ()
    tagged_copy_of: int | None = None  # for a kind of the tagged task: the ordinary kind it copies


class RouteAutomaton:
    """The kinds of task in a model, and in `entries` the first successors of each class.

    Raises `NotApplicableError` if a service time is not phase-type or there are too many kinds.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._steps = 0
        self._indices: dict[tuple[int, Visit, Route], int] = {}
        self._remaining_routes: list[Route] = []
        self.kinds: list[TaskKind] = []
        self.entries = [
            self._successors(k, tasks.route, None) for k, tasks in enumerate(model.classes)
        ]
        for index, kind in enumerate(self.kinds):  # the list grows during the loop
            then = self._successors(kind.task_class, self._remaining_routes[index], kind.station)
            self.kinds[index] = replace(kind, then=then)

    def _successors(self, task_class: int, route: Route, last: int | None) -> Successors:
        """Where a task goes if `route` remains and it has just left the station `last`."""
        self._steps += 1
        if self._steps > _MAX_STEPS:
            raise NotApplicableError("the routes have too many branches")
        if not route:
            tasks = self._model.classes[task_class]
            onward = () if last is None else self._model.next_stations(tasks, last)
            successors = tuple((p, self._kind(task_class, Visit(to), ())) for to, p in onward if p)
            leaves = 1 - sum(share for _, share in onward)
            return (*successors, (leaves, None)) if leaves > 1e-12 else successors
        step, rest = route[0], route[1:]
        match step:
            case Visit():
                return ((1.0, self._kind(task_class, step, rest)),)
            case Shortest():
                kinds = (self._kind(task_class, Visit(to), rest) for to in step.stations)
                return ((1.0, ShortestQueueChoice(tuple(kinds))),)
            case IfBusy():
                if step.station == last:
                    raise NotApplicableError(
                        "it does not support if_busy on the station that a task is leaving"
                    )
                if_busy = self._successors(task_class, step.route + rest, last)
                otherwise = self._successors(task_class, step.otherwise + rest, last)
                return ((1.0, IfBusyChoice(step.station, if_busy, otherwise)),)
            case Choose():
                alternatives = branches(step)
            case Repeat():
                alternatives = _unrolled(step)
            case _:
                assert_never(step)
        return tuple(
            (probability * share, target)
            for probability, branch in alternatives
            for share, target in self._successors(task_class, branch + rest, last)
        )

    def _kind(self, task_class: int, visit: Visit, rest: Route) -> int:
        """The index of the kind for this visit and remaining route, which is added if it is new."""
        key = (task_class, visit, rest)
        if key not in self._indices:
            if len(self.kinds) == MAX_KINDS:
                raise NotApplicableError("the classes make too many different visits")
            tasks, station = self._model.classes[task_class], self._model.stations[visit.station]
            distribution = self._model.service(tasks, visit)
            assert not isinstance(distribution, PerSize)
            service = SparsePhaseType.of(
                distribution.scaled(1 / station.speed), f"the service of {tasks.name}"
            )
            priority = tasks.priority if visit.priority is None else visit.priority
            rank = 0 if station.priorities == "ignore" else priority
            self._indices[key] = len(self.kinds)
            self._remaining_routes.append(rest)
            self.kinds.append(TaskKind(len(self.kinds), task_class, visit.station, rank, service))
        return self._indices[key]


def targets(successors: Successors) -> Iterator[int]:
    """The indices of all kinds that the successors can lead to."""
    for _, target in successors:
        if isinstance(target, ShortestQueueChoice):
            yield from target.kinds
        elif isinstance(target, IfBusyChoice):
            yield from targets(target.if_busy + target.otherwise)
        elif target is not None:
            yield target


def _unrolled(step: Repeat) -> tuple[tuple[float, Route], ...]:
    """One route for each possible count, with its probability. The mean count is not enough."""
    counts = step.count.atoms()
    if max(counts) > MAX_KINDS:
        raise NotApplicableError("a route repeats too often")
    return tuple((p, _repeated(step.route, round(count))) for count, p in counts.items())


def _repeated(route: Route, count: int) -> Route:
    return (*route, Repeat(Deterministic(count - 1), route)) if count > 1 else route * count

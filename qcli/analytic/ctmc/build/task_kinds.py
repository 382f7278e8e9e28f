"""Routes as a finite machine. A kind is a class at one point of its route."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qcli.errors import NotApplicableError
from qcli.model.core import Choose, IfBusy, Model, PerSize, Repeat, Route, Shortest, Visit
from qcli.model.distributions import Deterministic, Distribution

MAX_KINDS = 60
MAX_PHASES = 50
_MOST_STEPS = 2_000


class SparsePhaseType(NamedTuple):
    """A phase-type law, as short lists."""

    mean: float
    start: tuple[tuple[int, float], ...]  # (phase, chance)
    onward: tuple[tuple[tuple[int, float], ...], ...]  # for each phase: (next phase, rate)
    exit: tuple[float, ...]  # for each phase, the rate at which the time ends
    remaining: tuple[float, ...]  # for each phase, the mean time until the end

    @classmethod
    def of(cls, law: Distribution, what: str) -> "SparsePhaseType":
        form = law.phase_type()
        if form is None:
            raise NotApplicableError(f"{what} is neither exponential nor phase-type")
        if len(form.start) > MAX_PHASES:
            raise NotApplicableError(f"{what} has more than {MAX_PHASES} phases")
        rows = form.generator.tolist()
        return cls(
            law.mean,
            tuple((phase, chance) for phase, chance in enumerate(form.start.tolist()) if chance),
            tuple(tuple((to, rate) for to, rate in enumerate(row) if rate > 0) for row in rows),
            tuple(max(-sum(row), 0.0) for row in rows),
            tuple(np.linalg.solve(-form.generator, np.ones(len(rows))).tolist()),
        )


class ShortestQueueChoice(NamedTuple):
    kinds: tuple[int, ...]


class IfBusyChoice(NamedTuple):
    """`if_busy`."""

    station: int
    if_busy: "Successors"
    otherwise: "Successors"


# Where a task goes next, with what chance: a kind, a choice that depends on the state, or out.
Successors = tuple[tuple[float, int | ShortestQueueChoice | IfBusyChoice | None], ...]


@dataclass(frozen=True, slots=True)
class TaskKind:
    index: int
    task_class: int
    station: int
    priority: int
    service: SparsePhaseType  # at the station's own speed
    then: Successors = ()
    twin_of: int | None = None  # the tagged task has kinds of its own


class RouteAutomaton:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._steps = 0
        self._found: dict[tuple[int, Visit, Route], int] = {}
        self._rests: list[Route] = []
        self.kinds: list[TaskKind] = []
        self.entries = [self._fork(k, tasks.route, None) for k, tasks in enumerate(model.classes)]
        for index, kind in enumerate(self.kinds):  # the list grows on the way
            then = self._fork(kind.task_class, self._rests[index], kind.station)
            self.kinds[index] = replace(kind, then=then)

    def _fork(self, task_class: int, route: Route, last: int | None) -> Successors:
        self._steps += 1
        if self._steps > _MOST_STEPS:
            raise NotApplicableError("the routes have too many branches")
        if not route:
            tasks = self._model.classes[task_class]
            onward = () if last is None else self._model.next_stations(tasks, last)
            fork = tuple((p, self._kind(task_class, Visit(to), ())) for to, p in onward if p)
            leaves = 1 - sum(share for _, share in onward)
            return (*fork, (leaves, None)) if leaves > 1e-12 else fork
        step, rest = route[0], route[1:]
        if isinstance(step, Visit):
            return ((1.0, self._kind(task_class, step, rest)),)
        if isinstance(step, Shortest):
            kinds = (self._kind(task_class, Visit(to), rest) for to in step.stations)
            return ((1.0, ShortestQueueChoice(tuple(kinds))),)
        if isinstance(step, IfBusy):
            if step.station == last:
                raise NotApplicableError(
                    "it does not take if_busy on the station that a task leaves"
                )
            forks = (self._fork(task_class, r + rest, last) for r in (step.route, step.otherwise))
            return ((1.0, IfBusyChoice(step.station, *forks)),)
        return tuple(
            (chance * share, target)
            for chance, branch in _branches(step)
            for share, target in self._fork(task_class, branch + rest, last)
        )

    def _kind(self, task_class: int, visit: Visit, rest: Route) -> int:
        key = (task_class, visit, rest)
        if key not in self._found:
            if len(self.kinds) == MAX_KINDS:
                raise NotApplicableError("the classes make too many different visits")
            tasks, station = self._model.classes[task_class], self._model.stations[visit.station]
            law = self._model.service(tasks, visit)
            assert not isinstance(law, PerSize)
            service = SparsePhaseType.of(
                law.scaled(1 / station.speed), f"the service of {tasks.name}"
            )
            priority = tasks.priority if visit.priority is None else visit.priority
            rank = 0 if station.priorities == "ignore" else priority
            self._found[key] = len(self.kinds)
            self._rests.append(rest)
            self.kinds.append(TaskKind(len(self.kinds), task_class, visit.station, rank, service))
        return self._found[key]


def targets(fork: Successors) -> Iterator[int]:
    """The kinds that a fork can lead to."""
    for _, target in fork:
        if isinstance(target, ShortestQueueChoice):
            yield from target.kinds
        elif isinstance(target, IfBusyChoice):
            yield from targets(target.if_busy + target.otherwise)
        elif target is not None:
            yield target


def _branches(step: Repeat | Choose) -> list[tuple[float, Route]]:
    if isinstance(step, Choose):
        return list(step.branches)
    counts = step.count.atoms()
    if max(counts) > MAX_KINDS:
        raise NotApplicableError("a route repeats too often")
    return [(chance, _repeated(step.route, round(count))) for count, chance in counts.items()]


def _repeated(route: Route, count: int) -> Route:
    return (*route, Repeat(Deterministic(count - 1), route)) if count > 1 else route * count

"""What a state of the chain is: which lines there are, and which of them need their order."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from qcli.analytic.ctmc.budget import ChainBudget
from qcli.analytic.ctmc.build.lines import NO_TASK, UNDRAWN, OrderTable, TaskLine, TaskToken
from qcli.analytic.ctmc.build.task_kinds import RouteAutomaton, SparsePhaseType, TaskKind, targets
from qcli.analytic.ctmc.scope import hands_back, is_one_visit, returns_at_once
from qcli.analytic.ctmc.segments import INFINITE_COUNT, regime_at, staff_changes
from qcli.errors import NotApplicableError
from qcli.model.core import Model, ServerGroup, Station
from qcli.model.distributions import Exponential

STAFFING_COLUMN = 0  # the column that numbers the staffing in force
LevelKey = tuple[int, int]  # station, priority


class EncodingOptions(NamedTuple):
    """The choices that make one chain of a model differ from another."""

    endless: frozenset[LevelKey] = frozenset()  # queues that are taken to be overloaded
    draws_late: bool = True  # not with a backlog, whose classes come in fixed numbers
    tagged: int | None = None  # the class of the tagged task


@dataclass
class EncodedLevel:
    """The tasks of one priority at one station."""

    key: LevelKey
    kinds: list[TaskKind]
    fresh: TaskLine  # waiting, not yet started
    returned: TaskLine  # interrupted; the same as `fresh` where nothing tells the two apart
    serving: TaskLine  # in the order of starting
    shares: dict[int, float]  # kind -> the chance that an undrawn task is of it

    @property
    def queues(self) -> list[TaskLine]:
        return [self.fresh] if self.returned is self.fresh else [self.returned, self.fresh]


@dataclass
class EncodedNode:
    index: int
    station: Station
    groups: tuple[ServerGroup, ...]
    repair: SparsePhaseType | None
    levels: dict[int, EncodedLevel]  # by priority, the highest first
    overtime: TaskLine
    down: TaskLine  # idle servers under repair
    blocked: TaskLine  # tasks that wait on servers elsewhere for room here
    occupied: list[list[int]] = field(default_factory=list)  # for each group, its columns

    def serves(self, group: int, task_class: int) -> bool:
        classes = self.groups[group].classes
        return classes is None or task_class in classes


class DelayPool(NamedTuple):
    """Delays that end in an arrival: thinking, the wait to retry, the gap between arrivals."""

    role: Literal["think", "retry", "gap"]
    task_class: int
    kind: int  # that retries
    law: SparsePhaseType
    line: TaskLine


class TaskCounter(NamedTuple):
    """A column that counts tasks at a station."""

    column: int
    kind: TaskKind
    share: float  # of the count that is of this kind
    server: int | None  # the group that is at work on them
    line: TaskLine


class StateEncoding:
    def __init__(
        self,
        model: Model,
        plan: EncodingOptions,
        effort: ChainBudget,
        orders: OrderTable | None = None,
    ):
        self.model, self.plan, self.effort, self.orders = (
            model,
            plan,
            effort,
            orders or OrderTable(),
        )
        self.one_visit = is_one_visit(model)
        routes = RouteAutomaton(model)
        self.entries, self.kinds = routes.entries, routes.kinds
        self.twins: dict[int, int] = {}
        for kind in [kind for kind in self.kinds if kind.task_class == plan.tagged]:
            self.twins[kind.index] = len(self.kinds)
            self.kinds.append(replace(kind, index=len(self.kinds), twin_of=kind.index))
        self.changes = sorted(staff_changes(model))
        staffs = [regime_at(model, 0.0).staff, *(after for _, after in self.changes)]
        self.staffings = list(dict.fromkeys(staffs))
        self.lines: list[TaskLine] = []
        self.width = STAFFING_COLUMN + 1
        self.desks = [self._desk(index, station) for index, station in enumerate(model.stations)]
        self.pools = list(self._pools())
        self.seats = [seat for desk in self.desks for seat in self._seats(desk)]
        for desk in self.desks:
            desk.occupied = [self._occupied(desk, group) for group in range(len(desk.groups))]

    def seats_of(self, station: int | None, task_class: int | None = None) -> list[TaskCounter]:
        return [
            seat
            for seat in self.seats
            if station in (None, seat.kind.station) and task_class in (None, seat.kind.task_class)
        ]

    def with_twin(self, kind: TaskKind) -> list[int]:
        plain = kind.index if kind.twin_of is None else kind.twin_of
        return [plain, self.twins[plain]] if plain in self.twins else [plain]

    def _line(self, tokens: Sequence[TaskToken], *, ordered: bool = False) -> TaskLine:
        orders = self.orders if ordered and len(tokens) > 1 else None
        self.lines.append(TaskLine(tokens, self.width, orders, self.effort))
        self.width = self.lines[-1].columns.stop
        return self.lines[-1]

    def _desk(self, index: int, station: Station) -> EncodedNode:
        kinds = [kind for kind in self.kinds if kind.station == index]
        priorities = sorted({kind.priority for kind in kinds})
        _check_levels(station, len(priorities))
        groups = station.groups or (ServerGroup(round(min(station.servers, INFINITE_COUNT))),)
        repair = _repair(station)
        repairs = range(len(repair.exit) if repair else 0)
        finishing = kinds if station.shifts and station.at_shift_end == "finish" else []
        desk = EncodedNode(
            index,
            station,
            groups,
            repair,
            levels={},
            overtime=self._line(
                [TaskToken(k.index, phase) for k in finishing for phase in _phases(k)]
            ),
            down=self._line(
                [TaskToken(NO_TASK, 0, g, r) for g in range(len(groups)) for r in repairs]
            ),
            blocked=self._line(list(self._blocked_tokens(index)), ordered=True),
        )
        for priority in priorities:
            ranked = [kind for kind in kinds if kind.priority == priority]
            outranked = priority > priorities[0] or station.discipline == "lcfs"
            desk.levels[priority] = self._level(desk, ranked, outranked)
        return desk

    def _level(self, desk: EncodedNode, kinds: list[TaskKind], outranked: bool) -> EncodedLevel:
        station, key = desk.station, (desk.index, kinds[0].priority)
        classes = [self.model.classes[kind.task_class] for kind in kinds]
        preempted = outranked and station.preemption != "none"
        shares = self._shares(station, [kind for kind in kinds if kind.twin_of is None])
        known = (
            kinds
            if not shares or station.has_skills
            else [k for k in kinds if k.index not in shares]
        )
        fresh = self._line(
            [TaskToken(kind.index) for kind in known] + [UNDRAWN] * bool(shares),
            ordered=station.discipline != "random",
        )
        fresh.endless = key in self.plan.endless
        returned = fresh
        if (preempted or hands_back(station)) and (
            shares
            or station.discipline == "random"
            or any(tasks.patience or tasks.supersede for tasks in classes)
            or any(len(kind.service.exit) > 1 for kind in kinds)
        ):
            anew = preempted and station.preemption == "resample"
            tokens = [TaskToken(kind.index) for kind in kinds] * anew
            if hands_back(station) or not anew:
                tokens += [
                    TaskToken(kind.index, phase) for kind in kinds for phase in _phases(kind)
                ]
            returned = self._line(tokens, ordered=True)
        repairs = [None, *range(len(desk.repair.exit) if desk.repair else 0)]
        serving = self._line(
            [
                TaskToken(kind.index, phase, group, repair)
                for kind in kinds
                for phase in _phases(kind)
                for group in range(len(desk.groups))
                for repair in repairs
                if desk.serves(group, kind.task_class)
            ],
            ordered=(preempted or bool(station.shifts)) and 1 < station.servers < math.inf,
        )
        return EncodedLevel(key, kinds, fresh, returned, serving, shares)

    def _shares(self, station: Station, kinds: list[TaskKind]) -> dict[int, float]:
        """Where classes arrive alike and wait alike, a task's class can be drawn when it matters.

        The classes of those in the queue are then independent of each other and of all the rest,
        so the order of the queue need not be kept, and nothing is lost.
        """
        classes = [self.model.classes[kind.task_class] for kind in kinds]
        if not (self.plan.draws_late and self.one_visit and len(kinds) > 1) or (
            station.sections
            or station.discipline == "ps"
            or math.isinf(station.servers)
            or (station.has_skills and (station.discipline, station.preemption) != ("fcfs", "none"))
            or (station.discipline == "lcfs" and station.preemption != "none")
            or any(tasks.batch or tasks.retry or tasks.supersede for tasks in classes)
            or len({(tasks.balk, tasks.patience) for tasks in classes}) > 1
        ):
            return {}
        if all(isinstance(tasks.arrivals, Exponential) for tasks in classes):
            rates = [tasks.arrival_rate for tasks in classes]
        else:
            profiles = [tasks.arrival_profile for tasks in classes if tasks.arrival_profile]
            rates = [max(profile.values) for profile in profiles]
            shapes = {
                (p.starts, p.period, tuple(round(value / (top or 1), 13) for value in p.values))
                for p, top in zip(profiles, rates, strict=True)
            }
            if len(profiles) < len(classes) or len(shapes) > 1 or not all(rates):
                return {}
        return {kind.index: rate / sum(rates) for kind, rate in zip(kinds, rates, strict=True)}

    def _blocked_tokens(self, index: int) -> Iterator[TaskToken]:
        if self.model.stations[index].when_full != "block":
            return
        for kind in self.kinds:
            sender = self.model.stations[kind.station]
            for target in dict.fromkeys(targets(kind.then)):
                if self.kinds[target].station != index or kind.station == index:
                    continue
                if sender.shifts or sender.breakdowns or sender.discipline == "ps":
                    raise NotApplicableError(
                        "it does not take the blocking of a station with shifts, breakdowns or ps"
                    )
                becomes = target if kind.twin_of is None else self.twins[target]
                yield from (
                    TaskToken(kind.index, becomes, g) for g in range(len(sender.groups) or 1)
                )

    def _pools(self) -> Iterator[DelayPool]:
        def pool(
            role: Literal["think", "retry", "gap"], law: SparsePhaseType, kind: int = 0
        ) -> DelayPool:
            line = self._line([TaskToken(0, phase) for phase in range(len(law.exit))])
            return DelayPool(role, index, kind, law, line)

        for index, tasks in enumerate(self.model.classes):
            if tasks.think and not returns_at_once(tasks):
                yield pool(
                    "think", SparsePhaseType.of(tasks.think, f"the thinking time of {tasks.name}")
                )
            if tasks.arrivals and not isinstance(tasks.arrivals, Exponential):
                yield pool(
                    "gap", SparsePhaseType.of(tasks.arrivals, f"the gap between {tasks.name}")
                )
            for kind in self.kinds if tasks.retry else ():
                station = self.model.stations[kind.station]
                fills = station.capacity is not None or index in (station.sections or ())
                if tasks.retry and fills and (kind.task_class, kind.twin_of) == (index, None):
                    law = SparsePhaseType.of(tasks.retry.after, f"the retry time of {tasks.name}")
                    yield pool("retry", law, kind.index)

    def _seats(self, desk: EncodedNode) -> Iterator[TaskCounter]:
        for level in desk.levels.values():
            for line in level.queues:
                for token, column in line.column.items():
                    shares = level.shares if token == UNDRAWN else {token.kind: 1.0}
                    for kind, share in shares.items():
                        yield TaskCounter(column, self.kinds[kind], share, None, line)
        for line in (*(level.serving for level in desk.levels.values()), desk.overtime):
            for token, column in line.column.items():
                server = token.group if token.repair is None else None
                yield TaskCounter(column, self.kinds[token.kind], 1.0, server, line)
        for token, column in desk.blocked.column.items():
            yield TaskCounter(column, self.kinds[token.kind], 1.0, None, desk.blocked)

    def _occupied(self, desk: EncodedNode, group: int) -> list[int]:
        own = [desk.down, *(level.serving for level in desk.levels.values())]
        found = [item for line in own for item in line.column.items()]
        found += [
            (token, column)
            for other in self.desks
            for token, column in other.blocked.column.items()
            if self.kinds[token.kind].station == desk.index
        ]
        return [column for token, column in found if token.group == group]


def _phases(kind: TaskKind) -> range:
    return range(len(kind.service.exit))


def _repair(station: Station) -> SparsePhaseType | None:
    if station.breakdowns is None:
        return None
    if not isinstance(station.breakdowns.every, Exponential):
        raise NotApplicableError("the time between breakdowns is not exponential")
    return SparsePhaseType.of(station.breakdowns.repair, "the repair time")


def _check_levels(station: Station, levels: int) -> None:
    preempts = station.preemption != "none"
    if levels > 1 and (station.discipline == "ps" or (station.discipline == "lcfs" and preempts)):
        raise NotApplicableError("it does not take priorities with ps or preemptive lcfs")
    if levels > 2 and preempts and station.has_skills and station.breakdowns:
        raise NotApplicableError(
            "it does not take three preemptive levels with skills and breakdowns"
        )

"""The encoding of a state as a row of integers: which lines there are, and which keep an order."""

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

STAFFING_COLUMN = 0  # holds the index of the current staffing
DelayRole = Literal["think", "retry", "interarrival"]
LevelKey = tuple[int, int]  # station, priority


class EncodingOptions(NamedTuple):
    """The choices that distinguish different chains of the same model."""

    saturated: frozenset[LevelKey] = frozenset()  # queues that are treated as never empty
    defers_class_draw: bool = True  # False with a backlog, whose class counts are fixed
    tagged: int | None = None  # the class of the tagged task


@dataclass
class EncodedLevel:
    """The lines of one priority level at one station."""

    key: LevelKey
    kinds: list[TaskKind]
    fresh: TaskLine  # waiting, not yet started
    returned: TaskLine  # interrupted; is `fresh` itself if the two behave alike
    serving: TaskLine  # in service, in the order in which they started
    shares: dict[int, float]  # kind -> the probability that an undrawn task is of that kind

    @property
    def queues(self) -> list[TaskLine]:
        """The lines of waiting tasks, in the order in which servers take from them."""
        return [self.fresh] if self.returned is self.fresh else [self.returned, self.fresh]


@dataclass
class EncodedNode:
    """A station and the lines that encode its state."""

    index: int
    station: Station
    groups: tuple[ServerGroup, ...]
    repair: SparsePhaseType | None
    levels: dict[int, EncodedLevel]  # by priority, the highest first
    overtime: TaskLine  # tasks being finished by servers whose shift has ended
    down: TaskLine  # idle servers under repair
    blocked: TaskLine  # tasks that hold a server elsewhere until there is space here
    occupied: list[list[int]] = field(default_factory=list)  # per group, the columns using it

    def serves(self, group: int, task_class: int) -> bool:
        """Whether a server group has the skill for a class."""
        classes = self.groups[group].classes
        return classes is None or task_class in classes


class DelayPool(NamedTuple):
    """Phase-type delays that end in an arrival: think, retry or interarrival times."""

    role: DelayRole
    task_class: int
    kind: int  # the kind that retries; 0 for the other roles
    distribution: SparsePhaseType
    line: TaskLine


class TaskCounter(NamedTuple):
    """A column of the state that counts tasks of one kind at a station."""

    column: int
    kind: TaskKind
    share: float  # the expected fraction of the count that is of this kind
    server: int | None  # the server group that is serving them, if any
    line: TaskLine


class StateEncoding:
    """The assignment of a state's `width` columns to the stations and delays of a model.

    If a class is tagged, each of its kinds has a copy for the tagged task, listed in
    `tagged_kinds`.
    """

    def __init__(
        self,
        model: Model,
        options: EncodingOptions,
        budget: ChainBudget,
        orders: OrderTable | None = None,
    ):
        self.model = model
        self.options = options
        self.budget = budget
        self.orders = orders or OrderTable()
        self.one_visit = is_one_visit(model)
        routes = RouteAutomaton(model)
        self.entries, self.kinds = routes.entries, routes.kinds
        self.tagged_kinds: dict[int, int] = {}
        for kind in [kind for kind in self.kinds if kind.task_class == options.tagged]:
            self.tagged_kinds[kind.index] = len(self.kinds)
            self.kinds.append(replace(kind, index=len(self.kinds), tagged_copy_of=kind.index))
        self.changes = sorted(staff_changes(model))
        staffs = [regime_at(model, 0.0).staff, *(after for _, after in self.changes)]
        self.staffings = list(dict.fromkeys(staffs))
        self.lines: list[TaskLine] = []
        self.width = STAFFING_COLUMN + 1
        self.nodes = [self._node(index, station) for index, station in enumerate(model.stations)]
        self.pools = list(self._pools())
        self.counters = [counter for node in self.nodes for counter in self._counters(node)]
        for node in self.nodes:
            node.occupied = [self._occupied(node, group) for group in range(len(node.groups))]

    def counters_of(self, station: int | None, task_class: int | None = None) -> list[TaskCounter]:
        """The counters of a station and class. None means all."""
        return [
            counter
            for counter in self.counters
            if station in (None, counter.kind.station)
            and task_class in (None, counter.kind.task_class)
        ]

    def with_tagged_copy(self, kind: TaskKind) -> list[int]:
        """The index of the ordinary kind, followed by that of its tagged copy if it has one."""
        untagged = kind.index if kind.tagged_copy_of is None else kind.tagged_copy_of
        return (
            [untagged, self.tagged_kinds[untagged]] if untagged in self.tagged_kinds else [untagged]
        )

    def _line(self, tokens: Sequence[TaskToken], *, ordered: bool = False) -> TaskLine:
        """Allocate the columns of a new line."""
        orders = self.orders if ordered and len(tokens) > 1 else None
        self.lines.append(TaskLine(tokens, self.width, orders, self.budget))
        self.width = self.lines[-1].columns.stop
        return self.lines[-1]

    def _node(self, index: int, station: Station) -> EncodedNode:
        kinds = [kind for kind in self.kinds if kind.station == index]
        priorities = sorted({kind.priority for kind in kinds})
        _check_levels(station, len(priorities))
        groups = station.groups or (ServerGroup(round(min(station.servers, INFINITE_COUNT))),)
        repair = _repair(station)
        repairs = range(len(repair.exit) if repair else 0)
        finishing = kinds if station.shifts and station.at_shift_end == "finish" else []
        node = EncodedNode(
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
            node.levels[priority] = self._level(node, ranked, outranked=outranked)
        return node

    def _level(self, node: EncodedNode, kinds: list[TaskKind], *, outranked: bool) -> EncodedLevel:
        station, key = node.station, (node.index, kinds[0].priority)
        classes = [self.model.classes[kind.task_class] for kind in kinds]
        preempted = outranked and station.preemption != "none"
        shares = self._class_probabilities(
            station, [kind for kind in kinds if kind.tagged_copy_of is None]
        )
        known = (
            kinds
            if not shares or station.has_skills
            else [k for k in kinds if k.index not in shares]
        )
        fresh = self._line(
            [TaskToken(kind.index) for kind in known] + ([UNDRAWN] if shares else []),
            ordered=station.discipline != "random",
        )
        fresh.saturated = key in self.options.saturated
        returned = fresh
        if (preempted or hands_back(station)) and (
            shares
            or station.discipline == "random"
            or any(tasks.patience or tasks.supersede for tasks in classes)
            or any(len(kind.service.exit) > 1 for kind in kinds)
        ):
            resamples = preempted and station.preemption == "resample"
            tokens = [TaskToken(kind.index) for kind in kinds] if resamples else []
            if hands_back(station) or not resamples:
                tokens += [
                    TaskToken(kind.index, phase) for kind in kinds for phase in _phases(kind)
                ]
            returned = self._line(tokens, ordered=True)
        repairs = [None, *range(len(node.repair.exit) if node.repair else 0)]
        serving = self._line(
            [
                TaskToken(kind.index, phase, group, repair)
                for kind in kinds
                for phase in _phases(kind)
                for group in range(len(node.groups))
                for repair in repairs
                if node.serves(group, kind.task_class)
            ],
            ordered=(preempted or bool(station.shifts)) and 1 < station.servers < math.inf,
        )
        return EncodedLevel(key, kinds, fresh, returned, serving, shares)

    def _class_probabilities(self, station: Station, kinds: list[TaskKind]) -> dict[int, float]:
        """The probability of each kind if a waiting task's class can be drawn late, or else {}.

        This is an exact lumping. If Poisson classes arrive in fixed proportions and behave alike
        while they wait, the classes in the queue are independent of each other and of the rest of
        the state. A class can then be drawn when a server examines the task, and the queue needs no
        order.
        """
        classes = [self.model.classes[kind.task_class] for kind in kinds]
        if not (self.options.defers_class_draw and self.one_visit and len(kinds) > 1) or (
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
        """The tokens of all tasks that can be blocked on their way to station `index`."""
        if self.model.stations[index].when_full != "block":
            return
        for kind in self.kinds:
            sender = self.model.stations[kind.station]
            for target in dict.fromkeys(targets(kind.then)):
                if self.kinds[target].station != index or kind.station == index:
                    continue
                if sender.shifts or sender.breakdowns or sender.discipline == "ps":
                    raise NotApplicableError(
                        "it does not support blocking a station with shifts, breakdowns or ps"
                    )
                becomes = target if kind.tagged_copy_of is None else self.tagged_kinds[target]
                yield from (
                    TaskToken(kind.index, becomes, g) for g in range(len(sender.groups) or 1)
                )

    def _pools(self) -> Iterator[DelayPool]:
        def pool(role: DelayRole, distribution: SparsePhaseType, kind: int = 0) -> DelayPool:
            line = self._line([TaskToken(0, phase) for phase in range(len(distribution.exit))])
            return DelayPool(role, index, kind, distribution, line)

        for index, tasks in enumerate(self.model.classes):
            if tasks.think and not returns_at_once(tasks):
                yield pool(
                    "think", SparsePhaseType.of(tasks.think, f"the think time of {tasks.name}")
                )
            if tasks.arrivals and not isinstance(tasks.arrivals, Exponential):
                yield pool(
                    "interarrival",
                    SparsePhaseType.of(tasks.arrivals, f"the interarrival time of {tasks.name}"),
                )
            if not tasks.retry:
                continue
            for kind in self.kinds:
                station = self.model.stations[kind.station]
                fills = station.capacity is not None or index in (station.sections or ())
                if fills and (kind.task_class, kind.tagged_copy_of) == (index, None):
                    distribution = SparsePhaseType.of(
                        tasks.retry.after, f"the retry time of {tasks.name}"
                    )
                    yield pool("retry", distribution, kind.index)

    def _counters(self, node: EncodedNode) -> Iterator[TaskCounter]:
        for level in node.levels.values():
            for line in level.queues:
                for token, column in line.column.items():
                    shares = level.shares if token == UNDRAWN else {token.kind: 1.0}
                    for kind, share in shares.items():
                        yield TaskCounter(column, self.kinds[kind], share, None, line)
        for line in (*(level.serving for level in node.levels.values()), node.overtime):
            for token, column in line.column.items():
                server = token.group if token.repair is None else None
                yield TaskCounter(column, self.kinds[token.kind], 1.0, server, line)
        for token, column in node.blocked.column.items():
            yield TaskCounter(column, self.kinds[token.kind], 1.0, None, node.blocked)

    def _occupied(self, node: EncodedNode, group: int) -> list[int]:
        """The columns that count servers of a group that are busy, down or blocked."""
        own = [node.down, *(level.serving for level in node.levels.values())]
        found = [item for line in own for item in line.column.items()]
        found += [
            (token, column)
            for other in self.nodes
            for token, column in other.blocked.column.items()
            if self.kinds[token.kind].station == node.index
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
        raise NotApplicableError("it does not support priorities with ps or preemptive lcfs")
    if levels > 2 and preempts and station.has_skills and station.breakdowns:
        raise NotApplicableError(
            "it does not support three preemptive levels with skills and breakdowns"
        )

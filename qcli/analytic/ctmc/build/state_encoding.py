"""What a state of the chain is: which lines there are, and which of them need their order."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from qcli.analytic.ctmc.budget import Effort
from qcli.analytic.ctmc.build.kinds import Kind, Phases, Routes, targets
from qcli.analytic.ctmc.build.lines import NO_TASK, UNDRAWN, Line, Orders, Token
from qcli.analytic.ctmc.scope import hands_back, is_one_visit, returns_at_once
from qcli.analytic.ctmc.segments import ENDLESS, regime_at, staff_changes
from qcli.errors import NotApplicableError
from qcli.model.core import Model, ServerGroup, Station
from qcli.model.distributions import Exponential

STAFF = 0  # the column that numbers the staffing in force
LevelKey = tuple[int, int]  # station, priority


class Plan(NamedTuple):
    """The choices that make one chain of a model differ from another."""

    endless: frozenset[LevelKey] = frozenset()  # queues that are taken to be overloaded
    draws_late: bool = True  # not with a backlog, whose classes come in fixed numbers
    tagged: int | None = None  # the class of the tagged task


@dataclass
class Level:
    """The tasks of one priority at one station."""

    key: LevelKey
    kinds: list[Kind]
    fresh: Line  # waiting, not yet started
    returned: Line  # interrupted; the same as `fresh` where nothing tells the two apart
    serving: Line  # in the order of starting
    shares: dict[int, float]  # kind -> the chance that an undrawn task is of it

    @property
    def queues(self) -> list[Line]:
        return [self.fresh] if self.returned is self.fresh else [self.returned, self.fresh]


@dataclass
class Desk:
    index: int
    station: Station
    groups: tuple[ServerGroup, ...]
    repair: Phases | None
    levels: dict[int, Level]  # by priority, the highest first
    overtime: Line
    down: Line  # idle servers under repair
    blocked: Line  # tasks that wait on servers elsewhere for room here
    occupied: list[list[int]] = field(default_factory=list)  # for each group, its columns

    def serves(self, group: int, task_class: int) -> bool:
        classes = self.groups[group].classes
        return classes is None or task_class in classes


class Pool(NamedTuple):
    """Delays that end in an arrival: thinking, the wait to retry, the gap between arrivals."""

    role: Literal["think", "retry", "gap"]
    task_class: int
    kind: int  # that retries
    law: Phases
    line: Line


class Seat(NamedTuple):
    """A column that counts tasks at a station."""

    column: int
    kind: Kind
    share: float  # of the count that is of this kind
    server: int | None  # the group that is at work on them
    line: Line


class Layout:
    def __init__(self, model: Model, plan: Plan, effort: Effort, orders: Orders | None = None):
        self.model, self.plan, self.effort, self.orders = model, plan, effort, orders or Orders()
        self.one_visit = is_one_visit(model)
        routes = Routes(model)
        self.entries, self.kinds = routes.entries, routes.kinds
        self.twins: dict[int, int] = {}
        for kind in [kind for kind in self.kinds if kind.task_class == plan.tagged]:
            self.twins[kind.index] = len(self.kinds)
            self.kinds.append(replace(kind, index=len(self.kinds), twin_of=kind.index))
        self.changes = sorted(staff_changes(model))
        staffs = [regime_at(model, 0.0).staff, *(after for _, after in self.changes)]
        self.staffings = list(dict.fromkeys(staffs))
        self.lines: list[Line] = []
        self.width = STAFF + 1
        self.desks = [self._desk(index, station) for index, station in enumerate(model.stations)]
        self.pools = list(self._pools())
        self.seats = [seat for desk in self.desks for seat in self._seats(desk)]
        for desk in self.desks:
            desk.occupied = [self._occupied(desk, group) for group in range(len(desk.groups))]

    def seats_of(self, station: int | None, task_class: int | None = None) -> list[Seat]:
        return [
            seat
            for seat in self.seats
            if station in (None, seat.kind.station) and task_class in (None, seat.kind.task_class)
        ]

    def with_twin(self, kind: Kind) -> list[int]:
        plain = kind.index if kind.twin_of is None else kind.twin_of
        return [plain, self.twins[plain]] if plain in self.twins else [plain]

    def _line(self, tokens: Sequence[Token], *, ordered: bool = False) -> Line:
        orders = self.orders if ordered and len(tokens) > 1 else None
        self.lines.append(Line(tokens, self.width, orders, self.effort))
        self.width = self.lines[-1].columns.stop
        return self.lines[-1]

    def _desk(self, index: int, station: Station) -> Desk:
        kinds = [kind for kind in self.kinds if kind.station == index]
        priorities = sorted({kind.priority for kind in kinds})
        _check_levels(station, len(priorities))
        groups = station.groups or (ServerGroup(round(min(station.servers, ENDLESS))),)
        repair = _repair(station)
        repairs = range(len(repair.exit) if repair else 0)
        finishing = kinds if station.shifts and station.at_shift_end == "finish" else []
        desk = Desk(
            index,
            station,
            groups,
            repair,
            levels={},
            overtime=self._line([Token(k.index, phase) for k in finishing for phase in _phases(k)]),
            down=self._line([Token(NO_TASK, 0, g, r) for g in range(len(groups)) for r in repairs]),
            blocked=self._line(list(self._blocked_tokens(index)), ordered=True),
        )
        for priority in priorities:
            ranked = [kind for kind in kinds if kind.priority == priority]
            outranked = priority > priorities[0] or station.discipline == "lcfs"
            desk.levels[priority] = self._level(desk, ranked, outranked)
        return desk

    def _level(self, desk: Desk, kinds: list[Kind], outranked: bool) -> Level:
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
            [Token(kind.index) for kind in known] + [UNDRAWN] * bool(shares),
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
            tokens = [Token(kind.index) for kind in kinds] * anew
            if hands_back(station) or not anew:
                tokens += [Token(kind.index, phase) for kind in kinds for phase in _phases(kind)]
            returned = self._line(tokens, ordered=True)
        repairs = [None, *range(len(desk.repair.exit) if desk.repair else 0)]
        serving = self._line(
            [
                Token(kind.index, phase, group, repair)
                for kind in kinds
                for phase in _phases(kind)
                for group in range(len(desk.groups))
                for repair in repairs
                if desk.serves(group, kind.task_class)
            ],
            ordered=(preempted or bool(station.shifts)) and 1 < station.servers < math.inf,
        )
        return Level(key, kinds, fresh, returned, serving, shares)

    def _shares(self, station: Station, kinds: list[Kind]) -> dict[int, float]:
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

    def _blocked_tokens(self, index: int) -> Iterator[Token]:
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
                yield from (Token(kind.index, becomes, g) for g in range(len(sender.groups) or 1))

    def _pools(self) -> Iterator[Pool]:
        def pool(role: Literal["think", "retry", "gap"], law: Phases, kind: int = 0) -> Pool:
            line = self._line([Token(0, phase) for phase in range(len(law.exit))])
            return Pool(role, index, kind, law, line)

        for index, tasks in enumerate(self.model.classes):
            if tasks.think and not returns_at_once(tasks):
                yield pool("think", Phases.of(tasks.think, f"the thinking time of {tasks.name}"))
            if tasks.arrivals and not isinstance(tasks.arrivals, Exponential):
                yield pool("gap", Phases.of(tasks.arrivals, f"the gap between {tasks.name}"))
            for kind in self.kinds if tasks.retry else ():
                station = self.model.stations[kind.station]
                fills = station.capacity is not None or index in (station.sections or ())
                if tasks.retry and fills and (kind.task_class, kind.twin_of) == (index, None):
                    law = Phases.of(tasks.retry.after, f"the retry time of {tasks.name}")
                    yield pool("retry", law, kind.index)

    def _seats(self, desk: Desk) -> Iterator[Seat]:
        for level in desk.levels.values():
            for line in level.queues:
                for token, column in line.column.items():
                    shares = level.shares if token == UNDRAWN else {token.kind: 1.0}
                    for kind, share in shares.items():
                        yield Seat(column, self.kinds[kind], share, None, line)
        for line in (*(level.serving for level in desk.levels.values()), desk.overtime):
            for token, column in line.column.items():
                server = token.group if token.repair is None else None
                yield Seat(column, self.kinds[token.kind], 1.0, server, line)
        for token, column in desk.blocked.column.items():
            yield Seat(column, self.kinds[token.kind], 1.0, None, desk.blocked)

    def _occupied(self, desk: Desk, group: int) -> list[int]:
        own = [desk.down, *(level.serving for level in desk.levels.values())]
        found = [item for line in own for item in line.column.items()]
        found += [
            (token, column)
            for other in self.desks
            for token, column in other.blocked.column.items()
            if self.kinds[token.kind].station == desk.index
        ]
        return [column for token, column in found if token.group == group]


def _phases(kind: Kind) -> range:
    return range(len(kind.service.exit))


def _repair(station: Station) -> Phases | None:
    if station.breakdowns is None:
        return None
    if not isinstance(station.breakdowns.every, Exponential):
        raise NotApplicableError("the time between breakdowns is not exponential")
    return Phases.of(station.breakdowns.repair, "the repair time")


def _check_levels(station: Station, levels: int) -> None:
    preempts = station.preemption != "none"
    if levels > 1 and (station.discipline == "ps" or (station.discipline == "lcfs" and preempts)):
        raise NotApplicableError("it does not take priorities with ps or preemptive lcfs")
    if levels > 2 and preempts and station.has_skills and station.breakdowns:
        raise NotApplicableError(
            "it does not take three preemptive levels with skills and breakdowns"
        )

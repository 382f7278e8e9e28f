"""The chain as one arriving task sees it, from its arrival until it leaves."""

from collections import defaultdict
from functools import cached_property

import numpy as np
from scipy import sparse

from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError
from qcli.analytic.ctmc.build.generator import Matrix, TruncatedChain
from qcli.analytic.ctmc.build.lines import Runs, TaskLine, sum_columns
from qcli.analytic.ctmc.build.state_encoding import STAFFING_COLUMN, EncodedLevel, StateEncoding
from qcli.analytic.ctmc.build.state_space import StateSpace
from qcli.analytic.ctmc.build.transitions import StateRows, Transitions
from qcli.analytic.ctmc.build.truncated_dimensions import distance_terms
from qcli.analytic.ctmc.quantities import Quantity
from qcli.analytic.ctmc.scope import hands_back, returns_at_once
from qcli.analytic.ctmc.segments import Regime
from qcli.errors import NotApplicableError
from qcli.model.reach import can_be_empty
from qcli.numerics.arrays import Bools, Floats, Ints

_SECONDS_A_STATE = 1e-5


class StateReducer:
    """Clears from a state whatever can no longer touch the tagged task."""

    def __init__(self, layout: StateEncoding) -> None:
        self._twins = set(layout.twins.values())
        seats = [seat for seat in layout.seats if seat.kind.index in self._twins]
        self.present = [seat.column for seat in seats]
        self._desk, station = layout.desks[0], layout.desks[0].station
        self._level = self._desk.levels[seats[0].kind.priority] if layout.one_visit else None
        self._safe: list[int] = []
        self._outranked: list[EncodedLevel] = []
        self.forgets_later_tasks = False
        if self._level is None or station.discipline == "ps":
            return
        rank, levels = self._level.key[1], self._desk.levels
        higher = any(priority < rank for priority in levels)
        preempts = station.preemption != "none"
        preempted = preempts and (higher or station.discipline == "lcfs")
        if not (preempted or hands_back(station) or station.breakdowns):
            self._safe = [seat.column for seat in seats if seat.line is self._level.serving]
        self._safe += [seat.column for seat in seats if seat.line is self._desk.overtime]
        # Others can still matter by the room they take up, or by which server they hold.
        crowds = station.capacity is not None or any(t.balk for t in layout.model.classes)
        superseded = layout.model.classes[seats[0].kind.task_class].supersede
        passed = higher or superseded or station.discipline != "fcfs"
        unlike = (preempts or hands_back(station)) and (station.groups or station.breakdowns)
        # Or by holding a server, and being handed back first, where a higher priority would not be.
        shields = hands_back(station) and higher and not preempts
        if not (unlike or shields or (passed and (crowds or station.has_skills))):
            self._outranked = [level for priority, level in levels.items() if priority > rank]
            self.forgets_later_tasks = station.discipline == "fcfs"
        self._preempts = preempts

    @property
    def forgets_lower_levels(self) -> bool:
        return bool(self._outranked)

    def __call__(self, rows: StateRows) -> None:
        for level in self._outranked:
            for line in (*level.queues, *[level.serving] * self._preempts):
                rows[:, line.columns] = 0
        if self.forgets_later_tasks and self._level:
            self._forget_behind(rows, self._level)
        gone = sum_columns(rows, self.present) == 0
        safe = (sum_columns(rows, self._safe) > 0).nonzero()[0]
        others = np.setdiff1d(np.arange(STAFFING_COLUMN + 1, rows.shape[1]), self._safe)
        rows[safe[:, None], others] = 0
        if self._level and self._level.serving.orders:
            self._restore_order(rows, self._level.serving)
        rows[gone, STAFFING_COLUMN + 1 :] = 0

    def _restore_order(self, rows: StateRows, line: TaskLine) -> None:
        assert line.orders
        for token, column in line.column.items():
            if column in self._safe:
                rows[rows[:, column] > 0, line.order_column] = line.orders.number(((token, 1),))

    def _forget_behind(self, rows: StateRows, level: EncodedLevel) -> None:
        ahead: Bools = np.zeros(len(rows), dtype=bool)  # the tagged task is in an earlier line
        for line in (level.serving, *level.queues):
            rows[ahead, line.columns] = 0
            here = (
                sum_columns(rows, [c for t, c in line.column.items() if t.kind in self._twins]) > 0
            )
            if line.orders and here.any() and (line is not level.serving or self._preempts):
                line.rewrite(rows, here.nonzero()[0], self._up_to_tag)
            ahead |= here

    def _up_to_tag(self, runs: Runs) -> Runs:
        return runs[: 1 + next(i for i, (token, _) in enumerate(runs) if token.kind in self._twins)]


class TaggedChain:
    """Once the task has left, the chain rests in a state that holds nothing.

    A `scale` under 1 tightens the truncation. Tasks then enter only from the `covered` states.
    """

    def __init__(
        self, base: TruncatedChain, task_class: int, effort: ChainBudget, scale: float = 1.0
    ) -> None:
        plain = base.layout
        _check(plain, task_class)
        plan, self.effort = plain.plan._replace(tagged=task_class), effort
        layout = StateEncoding(plain.model, plan, effort, plain.orders.copy())
        self.base, self._forget = base, StateReducer(layout)
        self._scale = scale
        distance = distance_terms(
            base.rows, base.space.gauges, [scale * n for n in base.space.limits]
        )
        self.covered: Bools = (distance.sum(0) <= 1) | (scale == 1)
        self._check_size(task_class)
        space = StateSpace(layout, self._forget)
        entries = self._enter(space, task_class)
        seeds = [targets for parts in entries.values() for _, targets, _ in parts]
        space.explore(self._limits(space), np.concatenate([np.zeros(0, np.int64), *seeds]))
        self.chain = TruncatedChain(space)
        self._entries = {channel: self._entry(parts) for channel, parts in entries.items()}

    def entry(self, regime: Regime) -> Matrix:
        """The rate at which admitted tasks find each plain state and make it each tagged one."""
        found = sparse.csr_array((self.base.size(regime), self.chain.size(regime)))
        for channel, matrix in self._entries.items():
            found += (
                regime.factors[channel] * matrix[self.base.part(regime)][:, self.chain.part(regime)]
            )
        return found

    def vector(self, name: str, regime: Regime) -> Floats:
        """`present`, `serving` and `waiting` are 1 or 0, or shares under ps. The rest are rates."""
        rows = self.chain.rows[self.chain.part(regime)]
        if name in ("present", "serving", "waiting"):
            return self._flag(name, rows)
        if name in ("finished", "edge"):
            return self.chain.vector(regime, Quantity(name))
        stations = range(len(self.chain.layout.desks))
        return np.asarray(sum(self.chain.vector(regime, Quantity(name, s)) for s in stations))

    @property
    def is_sharing(self) -> bool:
        return any(desk.station.discipline == "ps" for desk in self.chain.layout.desks)

    @cached_property
    def is_interrupted(self) -> bool:
        """Whether the task can wait again after it has been in service."""
        serving, waiting = (self._flag(name, self.chain.rows) for name in ("serving", "waiting"))
        return any(serving @ matrix @ waiting > 0 for matrix in self.chain.matrices.values())

    def _flag(self, name: str, rows: StateRows) -> Floats:
        present, serving = np.zeros(len(rows)), np.zeros(len(rows))
        for seat in self.chain.layout.seats:
            if seat.kind.twin_of is not None:
                present += rows[:, seat.column]
                serving += rows[:, seat.column] * self.chain.service_share(seat, rows)
        return {"present": present, "serving": serving, "waiting": present - serving}[name]

    def _check_size(self, task_class: int) -> None:
        """Unless later tasks are forgotten, each task of each state gives a state of its own."""
        seats = self.base.layout.seats_of(None, task_class)
        random = all(desk.station.discipline in ("random", "ps") for desk in self.base.layout.desks)
        states = self.covered.sum() / (1 + 2 * self._forget.forgets_lower_levels)
        if not random and not self._forget.forgets_later_tasks:
            states = float(
                sum_columns(self.base.rows[self.covered], {seat.column for seat in seats}).sum()
            )
        is_ordered = any(gauge.is_ordered for gauge in self.base.space.gauges)
        if states * _SECONDS_A_STATE * (1 + 6 * is_ordered) > self.effort.left:
            raise TooLargeError("the chain that follows one task is too large")

    def _enter(
        self, space: StateSpace, task_class: int
    ) -> dict[int, list[tuple[Ints, Ints, Floats]]]:
        self.effort.require_memory(16 * len(self.base.rows) * space.layout.width)
        rows = np.zeros((len(self.base.rows), space.layout.width), dtype=np.int32)
        rows[:, STAFFING_COLUMN] = self.base.rows[:, STAFFING_COLUMN]
        for line, plain in zip(space.layout.lines, self.base.layout.lines, strict=True):
            line.copy_from(rows, plain, self.base.rows)
        states = Transitions(np.arange(len(rows)), rows, np.ones(len(rows))).times(
            1.0 * self.covered
        )
        entries = defaultdict(list)
        for moves in space.events.arrivals(states, task_class, tagged=True):
            moves, _ = moves.split(sum_columns(moves.rows, self._forget.present) > 0)
            if moves:
                entries[moves.channel].append((moves.source, space.number(moves.rows), moves.rate))
        return entries

    def _limits(self, space: StateSpace) -> list[float]:
        """A little beyond those of the plain chain, to leave room for the task itself."""
        plain = self.base.space
        known = {
            (plain.layout.lines.index(gauge.line), gauge.skipped): limit
            for gauge, limit in zip(plain.gauges, plain.limits, strict=True)
        }
        keys = [(space.layout.lines.index(gauge.line), gauge.skipped) for gauge in space.gauges]
        return [
            known[key] if gauge.first else 1.05 * self._scale * known.get(key, np.inf) + 1
            for gauge, key in zip(space.gauges, keys, strict=True)
        ]

    def _entry(self, parts: list[tuple[Ints, Ints, Floats]]) -> Matrix:
        source, target, rate = map(np.concatenate, zip(*parts, strict=True))
        shape = (len(self.base.states), len(self.chain.states))
        return sparse.csr_array((rate, (source, self.chain.place[target])), shape=shape)


def _check(layout: StateEncoding, task_class: int) -> None:
    tasks = layout.model.classes[task_class]
    if returns_at_once(tasks) or can_be_empty(tasks.route) or (tasks.batch and tasks.supersede):
        raise NotApplicableError(f"the chain cannot follow single tasks of {tasks.name}")
    if layout.plan.endless and not layout.one_visit:
        raise NotApplicableError("the chain does not follow tasks through an overloaded network")

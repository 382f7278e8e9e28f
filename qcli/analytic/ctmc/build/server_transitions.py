"""The rules by which tasks get a server, lose it, and wait for one."""

from collections.abc import Callable

import numpy as np

from qcli.analytic.ctmc.build.lines import NEW_SERVICE, UNDRAWN, TaskLine, TaskToken, sum_columns
from qcli.analytic.ctmc.build.state_encoding import (
    STAFFING_COLUMN,
    EncodedLevel,
    EncodedNode,
    StateEncoding,
)
from qcli.analytic.ctmc.build.task_kinds import TaskKind
from qcli.analytic.ctmc.build.transitions import StateRows, Transitions
from qcli.analytic.ctmc.quantities import Quantity
from qcli.analytic.ctmc.segments import INFINITE_COUNT
from qcli.numerics.arrays import Bools, Ints

CountEvent = Callable[[Quantity, Transitions, float], None]
_NEVER = 1e-16  # a longer run of tasks that a server cannot serve is lost in rounding


class ServerRules:
    def __init__(self, layout: StateEncoding, tally: CountEvent) -> None:
        self.layout, self._tally = layout, tally
        self._staff = np.array(layout.staffings)

    def free(self, rows: StateRows, desk: EncodedNode, group: int) -> Ints:
        """Negative just after the staff has fallen."""
        occupied = sum_columns(rows, desk.occupied[group])
        if desk.station.shifts:
            return np.asarray(self._staff[rows[:, STAFFING_COLUMN], desk.index] - occupied)
        sharing = desk.station.discipline == "ps"
        return (INFINITE_COUNT if sharing else desk.groups[group].count) - occupied

    def would_wait(
        self, rows: StateRows, desk: EncodedNode, task_class: int, priority: int
    ) -> Bools:
        waits = np.ones(len(rows), dtype=bool)
        for group in self._groups(desk, task_class):
            waits &= self.free(rows, desk, group) <= 0
        for level, tokens in self._victims(desk, task_class, priority):
            waits &= sum_columns(rows, [level.serving.column[token] for token in tokens]) == 0
        return waits

    def admit(self, moves: Transitions, kind: TaskKind) -> Transitions:
        """Start, preempt or queue."""
        desk = self.layout.desks[kind.station]
        done, rest = self._place(moves, desk, kind)
        if rest:
            level = desk.levels[kind.priority]
            self._tally(Quantity("waited", desk.index, kind.task_class), rest, 1.0)
            if kind.index in level.shares:
                unseen, rest = rest.split(self._all_taken(rest.rows, desk, level))
                done.append(self._enqueue(unseen, desk, level, UNDRAWN))
            done.append(self._enqueue(rest, desk, level, TaskToken(kind.index)))
        return moves.join(done)

    def take_next(self, moves: Transitions, desk: EncodedNode, group: int) -> Transitions:
        """A server of the group, if one is free, starts on the queue."""
        return moves.join(self._take_next(moves, desk, group))

    def take_all(self, moves: Transitions, desk: EncodedNode) -> Transitions:
        for group in range(len(desk.groups)):
            done = []
            while moves:
                moves, rest = self._take_next(moves, desk, group)
                done.append(rest)
                moves = moves.merged()
            moves = moves.join(done)
        return moves

    def is_claimed(self, rows: StateRows, desk: EncodedNode, token: TaskToken) -> Bools:
        """Whether a task waits that would preempt this one, were its server not down."""
        rank = self.layout.kinds[token.kind].priority
        columns = [
            seat.column
            for seat in self.layout.seats_of(desk.index)
            if seat.kind.priority < rank
            and seat.line in desk.levels[seat.kind.priority].queues
            and desk.serves(token.group, seat.kind.task_class)
        ]
        return sum_columns(rows, columns * (desk.station.preemption != "none")) > 0

    def hand_over(self, moves: Transitions, desk: EncodedNode, victim: TaskToken) -> Transitions:
        """The victim has been taken off its server, which goes to the task that claimed it."""
        level = desk.levels[self.layout.kinds[victim.kind].priority]
        return self._displace(self.take_next(moves, desk, victim.group), desk, level, victim)

    def send_home(self, moves: Transitions, desk: EncodedNode) -> Transitions:
        """After the staff has fallen, the busy servers that are too many go off duty."""
        done = []
        for level in reversed(desk.levels.values()):
            while moves:
                moves, enough = moves.split(self.free(moves.rows, desk, 0) < 0)
                done.append(enough)
                found, moves = level.serving.choose(moves, level.serving.tokens, last=True)
                parts = [self._go_off_duty(part, desk, level, token) for token, part in found]
                moves = moves.join([moves, *parts])
                if not found:
                    break
        return moves.join([*done, moves])

    def _go_off_duty(
        self, moves: Transitions, desk: EncodedNode, level: EncodedLevel, token: TaskToken
    ) -> Transitions:
        moves = level.serving.swap(moves, token, None, last=True)
        if desk.station.at_shift_end == "finish":
            return desk.overtime.push(moves, token)
        return self._put_back(moves, level, token.kind, token.phase)

    def _groups(self, desk: EncodedNode, task_class: int) -> list[int]:
        return [group for group in range(len(desk.groups)) if desk.serves(group, task_class)]

    def _all_taken(self, rows: StateRows, desk: EncodedNode, level: EncodedLevel) -> Bools:
        """Whether a task of any class of the level would have had to wait."""
        taken = np.ones(len(rows), dtype=bool)
        for kind in level.kinds if desk.station.has_skills else ():
            taken &= self.would_wait(rows, desk, kind.task_class, kind.priority)
        return taken

    def _victims(
        self, desk: EncodedNode, task_class: int, priority: int
    ) -> list[tuple[EncodedLevel, list[TaskToken]]]:
        if desk.station.preemption == "none":
            return []
        return [
            (
                level,
                [
                    t
                    for t in level.serving.tokens
                    if t.repair is None and desk.serves(t.group, task_class)
                ],
            )
            for rank, level in reversed(desk.levels.items())
            if rank > priority or (rank == priority and desk.station.discipline == "lcfs")
        ]

    def _on_free_server(
        self, moves: Transitions, desk: EncodedNode, task: TaskToken
    ) -> tuple[list[Transitions], Transitions]:
        """Those in which the task finds one, and the rest."""
        groups = self._groups(desk, self.layout.kinds[task.kind].task_class)
        done = []
        if desk.station.pick == "random" and len(groups) > 1:
            free = np.array([self.free(moves.rows, desk, group) for group in groups])
            for group, chance in zip(groups, free / np.maximum(free.sum(0), 1), strict=True):
                done.append(self._start(moves.times(chance), desk, task, group))
            return done, moves.times(free.sum(0) == 0)
        for group in groups:
            starts, moves = moves.split(self.free(moves.rows, desk, group) > 0)
            done.append(self._start(starts, desk, task, group))
        return done, moves

    def _place(
        self, moves: Transitions, desk: EncodedNode, kind: TaskKind
    ) -> tuple[list[Transitions], Transitions]:
        """Those in which a newcomer gets a server at once, and the rest."""
        done, moves = self._on_free_server(moves, desk, TaskToken(kind.index))
        for level, tokens in self._victims(desk, kind.task_class, kind.priority):
            found, moves = level.serving.choose(moves, tokens, last=True)
            for victim, part in found:
                part = level.serving.swap(part, victim, None, last=True)
                part = self._start(part, desk, TaskToken(kind.index), victim.group)
                done.append(self._displace(part, desk, level, victim))
        return done, moves

    def _displace(
        self, moves: Transitions, desk: EncodedNode, level: EncodedLevel, victim: TaskToken
    ) -> Transitions:
        phase = NEW_SERVICE if desk.station.preemption == "resample" else victim.phase
        done: list[Transitions] = []
        if desk.station.has_skills:  # a server that the newcomer could not use may suit the victim
            done, moves = self._on_free_server(moves, desk, TaskToken(victim.kind, phase))
        return moves.join([*done, self._put_back(moves, level, victim.kind, phase)])

    def _put_back(
        self, moves: Transitions, level: EncodedLevel, kind: int, phase: int
    ) -> Transitions:
        if level.returned is not level.fresh:
            return level.returned.push(moves, TaskToken(kind, phase), front=True)
        self._count_endless("joined", moves, level, level.fresh)
        return level.fresh.push(moves, TaskToken(kind), front=True)

    def _enqueue(
        self, moves: Transitions, desk: EncodedNode, level: EncodedLevel, token: TaskToken
    ) -> Transitions:
        self._count_endless("joined", moves, level, level.fresh)
        return level.fresh.push(moves, token, front=desk.station.discipline == "lcfs")

    def _count_endless(
        self, name: str, moves: Transitions, level: EncodedLevel, line: TaskLine
    ) -> None:
        if line.endless:
            self._tally(Quantity(name, level.key[0], None, level.key[1]), moves, 1.0)

    def _start(
        self, moves: Transitions, desk: EncodedNode, task: TaskToken, group: int
    ) -> Transitions:
        if not moves:
            return moves
        kind = self.layout.kinds[task.kind]
        serving = desk.levels[kind.priority].serving
        phases = kind.service.start if task.phase == NEW_SERVICE else ((task.phase, 1.0),)
        return moves.join(
            serving.push(
                moves.times(p) if len(phases) > 1 else moves, TaskToken(task.kind, phase, group)
            )
            for phase, p in phases
        )

    def _take_next(
        self, moves: Transitions, desk: EncodedNode, group: int
    ) -> tuple[Transitions, Transitions]:
        """Those in which a task was started, and the rest."""
        idle, busy = moves.split(self.free(moves.rows, desk, group) > 0)
        started = []
        for level in desk.levels.values():
            kinds = {kind.index for kind in level.kinds if desk.serves(group, kind.task_class)}
            for line in level.queues if kinds else ():
                allowed = [
                    token for token in line.tokens if token.kind in kinds or token == UNDRAWN
                ]
                looking, passed, odds = idle, [], 1.0
                while looking and odds > _NEVER:
                    odds *= sum(p for kind, p in level.shares.items() if kind not in kinds)
                    found, rest = line.choose(looking, allowed)
                    passed.append(rest)
                    skipped = []
                    for token, part in found:
                        for task, drawn in _draws(level, token, part):
                            if task.kind in kinds:
                                self._count_endless("drawn", drawn, level, line)
                                drawn = line.swap(drawn, token, None)
                                started.append(self._start(drawn, desk, task, group))
                            else:
                                skipped.append(line.swap(drawn, token, task))
                    looking = moves.join(skipped)
                idle = moves.join(passed)
        return moves.join(started), moves.join([idle, busy])


def _draws(
    level: EncodedLevel, token: TaskToken, moves: Transitions
) -> list[tuple[TaskToken, Transitions]]:
    if token != UNDRAWN:
        return [(token, moves)]
    return [(TaskToken(kind), moves.times(share)) for kind, share in level.shares.items()]

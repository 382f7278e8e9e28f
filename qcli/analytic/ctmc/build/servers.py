"""The rules by which tasks get a server, lose it, and wait for one."""

from collections.abc import Callable

import numpy as np

from qcli.analytic.ctmc.build.kinds import Kind
from qcli.analytic.ctmc.build.lines import ANEW, UNDRAWN, Line, Token, total
from qcli.analytic.ctmc.build.moves import Moves, Rows
from qcli.analytic.ctmc.build.state_encoding import STAFF, Desk, Layout, Level
from qcli.analytic.ctmc.quantities import Quantity
from qcli.analytic.ctmc.segments import ENDLESS
from qcli.numerics.arrays import Bools, Ints

Tally = Callable[[Quantity, Moves, float], None]
_NEVER = 1e-16  # a longer run of tasks that a server cannot serve is lost in rounding


class Servers:
    def __init__(self, layout: Layout, tally: Tally) -> None:
        self.layout, self._tally = layout, tally
        self._staff = np.array(layout.staffings)

    def free(self, rows: Rows, desk: Desk, group: int) -> Ints:
        """Negative just after the staff has fallen."""
        occupied = total(rows, desk.occupied[group])
        if desk.station.shifts:
            return np.asarray(self._staff[rows[:, STAFF], desk.index] - occupied)
        sharing = desk.station.discipline == "ps"
        return (ENDLESS if sharing else desk.groups[group].count) - occupied

    def would_wait(self, rows: Rows, desk: Desk, task_class: int, priority: int) -> Bools:
        waits = np.ones(len(rows), dtype=bool)
        for group in self._groups(desk, task_class):
            waits &= self.free(rows, desk, group) <= 0
        for level, tokens in self._victims(desk, task_class, priority):
            waits &= total(rows, [level.serving.column[token] for token in tokens]) == 0
        return waits

    def admit(self, moves: Moves, kind: Kind) -> Moves:
        """Start, preempt or queue."""
        desk = self.layout.desks[kind.station]
        done, rest = self._place(moves, desk, kind)
        if rest:
            level = desk.levels[kind.priority]
            self._tally(Quantity("waited", desk.index, kind.task_class), rest, 1.0)
            if kind.index in level.shares:
                unseen, rest = rest.split(self._all_taken(rest.rows, desk, level))
                done.append(self._enqueue(unseen, desk, level, UNDRAWN))
            done.append(self._enqueue(rest, desk, level, Token(kind.index)))
        return moves.join(done)

    def take_next(self, moves: Moves, desk: Desk, group: int) -> Moves:
        """A server of the group, if one is free, starts on the queue."""
        return moves.join(self._take_next(moves, desk, group))

    def take_all(self, moves: Moves, desk: Desk) -> Moves:
        for group in range(len(desk.groups)):
            done = []
            while moves:
                moves, rest = self._take_next(moves, desk, group)
                done.append(rest)
                moves = moves.merged()
            moves = moves.join(done)
        return moves

    def is_claimed(self, rows: Rows, desk: Desk, token: Token) -> Bools:
        """Whether a task waits that would preempt this one, were its server not down."""
        rank = self.layout.kinds[token.kind].priority
        columns = [
            seat.column
            for seat in self.layout.seats_of(desk.index)
            if seat.kind.priority < rank
            and seat.line in desk.levels[seat.kind.priority].queues
            and desk.serves(token.group, seat.kind.task_class)
        ]
        return total(rows, columns * (desk.station.preemption != "none")) > 0

    def hand_over(self, moves: Moves, desk: Desk, victim: Token) -> Moves:
        """The victim has been taken off its server, which goes to the task that claimed it."""
        level = desk.levels[self.layout.kinds[victim.kind].priority]
        return self._displace(self.take_next(moves, desk, victim.group), desk, level, victim)

    def send_home(self, moves: Moves, desk: Desk) -> Moves:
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

    def _go_off_duty(self, moves: Moves, desk: Desk, level: Level, token: Token) -> Moves:
        moves = level.serving.swap(moves, token, None, last=True)
        if desk.station.at_shift_end == "finish":
            return desk.overtime.push(moves, token)
        return self._put_back(moves, level, token.kind, token.phase)

    def _groups(self, desk: Desk, task_class: int) -> list[int]:
        return [group for group in range(len(desk.groups)) if desk.serves(group, task_class)]

    def _all_taken(self, rows: Rows, desk: Desk, level: Level) -> Bools:
        """Whether a task of any class of the level would have had to wait."""
        taken = np.ones(len(rows), dtype=bool)
        for kind in level.kinds if desk.station.has_skills else ():
            taken &= self.would_wait(rows, desk, kind.task_class, kind.priority)
        return taken

    def _victims(
        self, desk: Desk, task_class: int, priority: int
    ) -> list[tuple[Level, list[Token]]]:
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

    def _on_free_server(self, moves: Moves, desk: Desk, task: Token) -> tuple[list[Moves], Moves]:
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

    def _place(self, moves: Moves, desk: Desk, kind: Kind) -> tuple[list[Moves], Moves]:
        """Those in which a newcomer gets a server at once, and the rest."""
        done, moves = self._on_free_server(moves, desk, Token(kind.index))
        for level, tokens in self._victims(desk, kind.task_class, kind.priority):
            found, moves = level.serving.choose(moves, tokens, last=True)
            for victim, part in found:
                part = level.serving.swap(part, victim, None, last=True)
                part = self._start(part, desk, Token(kind.index), victim.group)
                done.append(self._displace(part, desk, level, victim))
        return done, moves

    def _displace(self, moves: Moves, desk: Desk, level: Level, victim: Token) -> Moves:
        phase = ANEW if desk.station.preemption == "resample" else victim.phase
        done: list[Moves] = []
        if desk.station.has_skills:  # a server that the newcomer could not use may suit the victim
            done, moves = self._on_free_server(moves, desk, Token(victim.kind, phase))
        return moves.join([*done, self._put_back(moves, level, victim.kind, phase)])

    def _put_back(self, moves: Moves, level: Level, kind: int, phase: int) -> Moves:
        if level.returned is not level.fresh:
            return level.returned.push(moves, Token(kind, phase), front=True)
        self._count_endless("joined", moves, level, level.fresh)
        return level.fresh.push(moves, Token(kind), front=True)

    def _enqueue(self, moves: Moves, desk: Desk, level: Level, token: Token) -> Moves:
        self._count_endless("joined", moves, level, level.fresh)
        return level.fresh.push(moves, token, front=desk.station.discipline == "lcfs")

    def _count_endless(self, name: str, moves: Moves, level: Level, line: Line) -> None:
        if line.endless:
            self._tally(Quantity(name, level.key[0], None, level.key[1]), moves, 1.0)

    def _start(self, moves: Moves, desk: Desk, task: Token, group: int) -> Moves:
        if not moves:
            return moves
        kind = self.layout.kinds[task.kind]
        serving = desk.levels[kind.priority].serving
        phases = kind.service.start if task.phase == ANEW else ((task.phase, 1.0),)
        return moves.join(
            serving.push(
                moves.times(p) if len(phases) > 1 else moves, Token(task.kind, phase, group)
            )
            for phase, p in phases
        )

    def _take_next(self, moves: Moves, desk: Desk, group: int) -> tuple[Moves, Moves]:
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


def _draws(level: Level, token: Token, moves: Moves) -> list[tuple[Token, Moves]]:
    if token != UNDRAWN:
        return [(token, moves)]
    return [(Token(kind), moves.times(share)) for kind, share in level.shares.items()]

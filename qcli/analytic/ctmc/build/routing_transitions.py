"""The rules by which tasks enter, move between stations and leave."""

import numpy as np

from qcli.analytic.ctmc.build.lines import TaskToken, sum_columns
from qcli.analytic.ctmc.build.server_transitions import CountEvent, ServerRules
from qcli.analytic.ctmc.build.state_encoding import DelayPool, EncodedNode, StateEncoding
from qcli.analytic.ctmc.build.task_kinds import (
    IfBusyChoice,
    ShortestQueueChoice,
    Successors,
    TaskKind,
)
from qcli.analytic.ctmc.build.transitions import StateRows, Transitions
from qcli.analytic.ctmc.quantities import Quantity
from qcli.analytic.ctmc.scope import returns_at_once
from qcli.analytic.ctmc.segments import INFINITE_COUNT
from qcli.errors import NotApplicableError
from qcli.numerics.arrays import Bools, Ints

_DEEPEST_RETURN = 20


class RoutingRules:
    def __init__(self, layout: StateEncoding, tally: CountEvent) -> None:
        self.layout, self.classes, self._tally = layout, layout.model.classes, tally
        self.servers = ServerRules(layout, tally)
        self._present: dict[tuple[int, int | None], tuple[set[int], int]] = {}
        self._returns = 0

    def count(
        self,
        name: str,
        station: int | None,
        kind: TaskKind,
        moves: Transitions,
        weight: float = 1.0,
    ) -> None:
        """In a chain with a tagged task, only its own events are counted."""
        if moves and (self.layout.plan.tagged is None or kind.twin_of is not None):
            self._tally(Quantity(name, station, kind.task_class), moves, weight)

    def enter(self, moves: Transitions, task_class: int, *, tagged: bool = False) -> Transitions:
        """One task comes from outside."""
        self._count_untagged("arrived", task_class, moves)
        done = []
        for kind, part in self._ways(moves, self.layout.entries[task_class], task_class, tagged):
            if kind:
                done.append(self.arrive(part, kind, None))
            else:
                for name in ("admitted", "finished"):
                    self._count_untagged(name, task_class, part)
                done.append(self.leave(part, task_class))
        return moves.join(done)

    def retry(self, moves: Transitions, index: int, *, tagged: bool) -> Transitions:
        """Each attempt counts as an arrival from outside."""
        kind = self.layout.kinds[self.layout.twins[index] if tagged else index]
        self.count("arrived", None, kind, moves)
        return self.arrive(moves, kind, None)

    def move_on(self, moves: Transitions, token: TaskToken) -> Transitions:
        """A task has finished its service, and is off its server unless it turns out blocked."""
        kind = self.layout.kinds[token.kind]
        desk = self.layout.desks[kind.station]
        self.count("finished", desk.index, kind, moves)
        done = []
        for then, part in self._ways(moves, kind.then, kind.task_class, kind.twin_of is not None):
            if then is None:
                self.count("finished", None, kind, part)
                done.append(self.leave(self.vacate(part, kind, token.group), kind.task_class))
            elif then.station == desk.index:
                # It keeps its room, but not its server.
                part = self.servers.take_next(part, desk, token.group)
                done.append(self._release(self.arrive(part, then, token), desk, kind.task_class))
            else:
                ahead = self.layout.desks[then.station]
                if ahead.station.when_full == "block":
                    full, part = part.split(self._is_full(part.rows, ahead, kind.task_class))
                    done.append(self.vacate(self.arrive(full, then, token), kind, token.group))
                # What its leaving sets off comes before its arrival.
                done.append(self.arrive(self.vacate(part, kind, token.group), then, token))
        return moves.join(done)

    def vacate(self, moves: Transitions, kind: TaskKind, group: int | None) -> Transitions:
        """A task has left its station, and maybe a server of `group`."""
        desk = self.layout.desks[kind.station]
        if group is not None and moves:
            moves = self.servers.take_next(moves, desk, group)
        return self._release(moves, desk, kind.task_class)

    def leave(self, moves: Transitions, task_class: int) -> Transitions:
        """A task has gone for good, so its source, if it has one, starts to think."""
        tasks = self.classes[task_class]
        if not moves or not tasks.population:
            return moves
        if not returns_at_once(tasks):
            return self.delay(moves, self._pool("think", task_class))
        if self._returns == _DEEPEST_RETURN:
            raise NotApplicableError(f"{tasks.name} can be turned away and return at one instant")
        self._returns += 1
        moves = self.enter(moves, task_class)
        self._returns -= 1
        return moves

    def delay(self, moves: Transitions, pool: DelayPool) -> Transitions:
        return moves.join(
            pool.line.push(moves.times(p), TaskToken(0, at)) for at, p in pool.law.start
        )

    def arrive(self, moves: Transitions, kind: TaskKind, sender: TaskToken | None) -> Transitions:
        """Balk, supersede, look for room, and be admitted. `sender` is the task's last seat."""
        if not moves:
            return moves
        desk, tasks = self.layout.desks[kind.station], self.classes[kind.task_class]
        done = []
        if tasks.balk:
            steps = np.searchsorted(
                [n for n, _ in tasks.balk], self.present(moves.rows, desk), "right"
            )
            share = np.array([0.0, *(share for _, share in tasks.balk)])[steps]
            balks, moves = moves.times(share), moves.times(1 - share)
            self._count_arrival("dropped", balks, kind, sender)
            done.append(self.leave(balks, kind.task_class))
        if tasks.supersede:
            replaced, moves = self._supersede(moves, desk, kind, sender)
            done += replaced
        full, moves = moves.split(self._is_full(moves.rows, desk, kind.task_class))
        if full and sender and desk.station.when_full == "block":
            done.append(desk.blocked.push(full, TaskToken(sender.kind, kind.index, sender.group)))
        elif full:
            self._count_arrival("dropped", full, kind, sender)
            if tasks.retry and kind.twin_of is None:
                pool = self._pool("retry", kind.task_class, kind.index)
                done.append(self.delay(full.times(tasks.retry.probability), pool))
                full = full.times(1 - tasks.retry.probability)
            done.append(self.leave(full, kind.task_class))
        self._count_arrival("admitted", moves, kind, sender)
        return moves.join([*done, self.servers.admit(moves, kind) if moves else moves])

    def present(self, rows: StateRows, desk: EncodedNode, task_class: int | None = None) -> Ints:
        key = (desk.index, task_class)
        if key not in self._present:
            seats = self.layout.seats_of(*key)
            endless = any(seat.line.endless for seat in seats)
            self._present[key] = {seat.column for seat in seats}, 2 * INFINITE_COUNT * endless
        columns, beyond = self._present[key]
        return sum_columns(rows, columns) + beyond

    def _count_untagged(self, name: str, task_class: int, moves: Transitions) -> None:
        """Count a whole-system event of a task that has no kind, and so is not the tagged task."""
        if self.layout.plan.tagged is None:
            self._tally(Quantity(name, None, task_class), moves, 1.0)

    def _count_arrival(
        self, name: str, moves: Transitions, kind: TaskKind, sender: TaskToken | None
    ) -> None:
        """`name` is "admitted" or "dropped". A blocked task arrives only when it is let in."""
        self.count("arrived", kind.station, kind, moves)
        self.count("offered", kind.station, kind, moves, kind.service.mean)
        self.count(name, kind.station, kind, moves)
        if sender is None:
            self.count(name, None, kind, moves)

    def _pool(self, role: str, task_class: int, kind: int = 0) -> DelayPool:
        return next(pool for pool in self.layout.pools if pool[:3] == (role, task_class, kind))

    def _is_full(self, rows: StateRows, desk: EncodedNode, task_class: int) -> Bools:
        station = desk.station
        if station.sections and task_class in station.sections:
            return self.present(rows, desk, task_class) >= station.sections[task_class]
        if station.capacity is None:
            return np.zeros(len(rows), dtype=bool)
        return self.present(rows, desk) >= station.capacity

    def _supersede(
        self, moves: Transitions, desk: EncodedNode, kind: TaskKind, sender: TaskToken | None
    ) -> tuple[list[Transitions], Transitions]:
        same = self.layout.with_twin(kind)
        seats = self.layout.seats_of(desk.index, kind.task_class)
        if any(seat.kind.index not in same for seat in seats):
            raise NotApplicableError("a class that supersedes visits a station in different roles")
        line = desk.levels[kind.priority].fresh
        found, rest = line.choose(moves, [TaskToken(index) for index in same])
        done = []
        for old, part in found:
            self._count_arrival("admitted", part, kind, sender)
            self.count("waited", desk.index, kind, part)
            self.count("abandoned", desk.index, self.layout.kinds[old.kind], part)
            done.append(self.leave(line.swap(part, old, TaskToken(kind.index)), kind.task_class))
        return done, rest

    def _release(self, moves: Transitions, desk: EncodedNode, task_class: int) -> Transitions:
        """The room that a task of this class has left goes to the first that is blocked for it."""
        if not moves or not desk.blocked.tokens:
            return moves
        kinds = self.layout.kinds
        allowed = [
            token
            for token in desk.blocked.tokens
            if not desk.station.sections or kinds[token.kind].task_class == task_class
        ]
        full, moves = moves.split(self._is_full(moves.rows, desk, task_class))
        found, rest = desk.blocked.choose(moves, allowed)
        done = [full, rest]
        for token, part in found:
            self.count("released", desk.index, kinds[token.kind], part)
            self._count_arrival("admitted", part, kinds[token.phase], token)
            part = self.servers.admit(desk.blocked.swap(part, token, None), kinds[token.phase])
            done.append(self.vacate(part, kinds[token.kind], token.group))
        return moves.join(done)

    def _ways(
        self, moves: Transitions, fork: Successors, task_class: int, tagged: bool
    ) -> list[tuple[TaskKind | None, Transitions]]:
        """The moves sorted by the task's next visit."""

        def kind_of(index: int) -> TaskKind:
            return self.layout.kinds[self.layout.twins[index] if tagged else index]

        found: list[tuple[TaskKind | None, Transitions]] = []
        for chance, target in fork:
            part = moves.times(chance) if len(fork) > 1 else moves
            if isinstance(target, ShortestQueueChoice):
                kinds = [kind_of(index) for index in target.kinds]
                held = np.array(
                    [self.present(part.rows, self.layout.desks[k.station]) for k in kinds]
                )
                least = held == held.min(0)
                shares = least / least.sum(0)
                found += [(kind, part.times(p)) for kind, p in zip(kinds, shares, strict=True)]
            elif isinstance(target, IfBusyChoice):
                desk = self.layout.desks[target.station]
                rank = (
                    0 if desk.station.priorities == "ignore" else self.classes[task_class].priority
                )
                busy, free = part.split(self.servers.would_wait(part.rows, desk, task_class, rank))
                found += self._ways(busy, target.if_busy, task_class, tagged)
                found += self._ways(free, target.otherwise, task_class, tagged)
            else:
                found.append((None if target is None else kind_of(target), part))
        return [(kind, part) for kind, part in found if part]

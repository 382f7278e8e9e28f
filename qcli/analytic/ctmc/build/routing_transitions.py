"""The transition rules for tasks that enter the system, move between stations and leave."""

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

_MAX_RETURN_DEPTH = 20


class RoutingRules:
    """Applies routing, balking, capacity, blocking and retries to batches of transitions."""

    def __init__(self, encoding: StateEncoding, count_event: CountEvent) -> None:
        self.encoding = encoding
        self.classes = encoding.model.classes
        self._count_event = count_event
        self.servers = ServerRules(encoding, count_event)
        self._present: dict[tuple[int, int | None], tuple[set[int], int]] = {}
        self._return_depth = 0

    def count(
        self,
        name: str,
        station: int | None,
        kind: TaskKind,
        transitions: Transitions,
        weight: float = 1.0,
    ) -> None:
        """Record an event of a task. A tagged chain records only the events of the tagged task."""
        if transitions and (
            self.encoding.options.tagged is None or kind.tagged_copy_of is not None
        ):
            self._count_event(Quantity(name, station, kind.task_class), transitions, weight)

    def enter(
        self, transitions: Transitions, task_class: int, *, tagged: bool = False
    ) -> Transitions:
        """Let one task arrive from outside and start its route."""
        self._count_untagged("arrived", task_class, transitions)
        done = []
        for kind, part in self._split_by_successor(
            transitions, self.encoding.entries[task_class], task_class, tagged=tagged
        ):
            if kind:
                done.append(self.arrive(part, kind, None))
            else:
                for name in ("admitted", "finished"):
                    self._count_untagged(name, task_class, part)
                done.append(self.leave(part, task_class))
        return transitions.join(done)

    def retry(self, transitions: Transitions, index: int, *, tagged: bool) -> Transitions:
        """Let a task of kind `index` retry. Each attempt counts as an external arrival."""
        kind = self.encoding.kinds[self.encoding.tagged_kinds[index] if tagged else index]
        self.count("arrived", None, kind, transitions)
        return self.arrive(transitions, kind, None)

    def move_on(self, transitions: Transitions, token: TaskToken) -> Transitions:
        """Route a task that has finished service and been taken off its server.

        If its next station blocks it, it occupies the server again.
        """
        kind = self.encoding.kinds[token.kind]
        node = self.encoding.nodes[kind.station]
        self.count("finished", node.index, kind, transitions)
        done = []
        for then, part in self._split_by_successor(
            transitions, kind.then, kind.task_class, tagged=kind.tagged_copy_of is not None
        ):
            if then is None:
                self.count("finished", None, kind, part)
                done.append(self.leave(self.vacate(part, kind, token.group), kind.task_class))
            elif then.station == node.index:
                # A task that revisits the station keeps its place in it, but not its server.
                part = self.servers.take_next(part, node, token.group)
                done.append(self._release(self.arrive(part, then, token), node, kind.task_class))
            else:
                destination = self.encoding.nodes[then.station]
                if destination.station.when_full == "block":
                    full, part = part.split(self._is_full(part.rows, destination, kind.task_class))
                    done.append(self.vacate(self.arrive(full, then, token), kind, token.group))
                # The consequences of its departure come before its arrival.
                done.append(self.arrive(self.vacate(part, kind, token.group), then, token))
        return transitions.join(done)

    def vacate(self, transitions: Transitions, kind: TaskKind, group: int | None) -> Transitions:
        """Refill the place that a task has left, and its server if it had one in `group`."""
        node = self.encoding.nodes[kind.station]
        if group is not None and transitions:
            transitions = self.servers.take_next(transitions, node, group)
        return self._release(transitions, node, kind.task_class)

    def leave(self, transitions: Transitions, task_class: int) -> Transitions:
        """Let a task leave the system. In a closed class, its source starts to think."""
        tasks = self.classes[task_class]
        if not transitions or not tasks.population:
            return transitions
        if not returns_at_once(tasks):
            return self.delay(transitions, self._pool("think", task_class))
        if self._return_depth == _MAX_RETURN_DEPTH:
            raise NotApplicableError(
                f"{tasks.name} can be turned away and return at the same instant"
            )
        self._return_depth += 1
        transitions = self.enter(transitions, task_class)
        self._return_depth -= 1
        return transitions

    def delay(self, transitions: Transitions, pool: DelayPool) -> Transitions:
        """Start one delay in the pool, with its initial phase drawn."""
        return transitions.join(
            pool.line.push(transitions.times(p), TaskToken(0, at))
            for at, p in pool.distribution.start
        )

    def arrive(
        self, transitions: Transitions, kind: TaskKind, sender: TaskToken | None
    ) -> Transitions:
        """Let a task arrive at a station, where it may balk, supersede, be blocked or be dropped.

        `sender` is its token at the previous station, or None for an external arrival.
        """
        if not transitions:
            return transitions
        node, tasks = self.encoding.nodes[kind.station], self.classes[kind.task_class]
        done = []
        if tasks.balk:
            steps = np.searchsorted(
                [n for n, _ in tasks.balk], self.present(transitions.rows, node), "right"
            )
            share = np.array([0.0, *(share for _, share in tasks.balk)])[steps]
            balks, transitions = transitions.times(share), transitions.times(1 - share)
            self._count_arrival("dropped", balks, kind, sender)
            done.append(self.leave(balks, kind.task_class))
        if tasks.supersede:
            replaced, transitions = self._supersede(transitions, node, kind, sender)
            done += replaced
        full, transitions = transitions.split(
            self._is_full(transitions.rows, node, kind.task_class)
        )
        if full and sender and node.station.when_full == "block":
            done.append(node.blocked.push(full, TaskToken(sender.kind, kind.index, sender.group)))
        elif full:
            self._count_arrival("dropped", full, kind, sender)
            if tasks.retry and kind.tagged_copy_of is None:
                pool = self._pool("retry", kind.task_class, kind.index)
                done.append(self.delay(full.times(tasks.retry.probability), pool))
                full = full.times(1 - tasks.retry.probability)
            done.append(self.leave(full, kind.task_class))
        self._count_arrival("admitted", transitions, kind, sender)
        return transitions.join(
            [*done, self.servers.admit(transitions, kind) if transitions else transitions]
        )

    def present(self, rows: StateRows, node: EncodedNode, task_class: int | None = None) -> Ints:
        """The number of tasks at a station in each state; huge if a queue is saturated."""
        key = (node.index, task_class)
        if key not in self._present:
            counters = self.encoding.counters_of(*key)
            saturated = any(counter.line.saturated for counter in counters)
            self._present[key] = (
                {counter.column for counter in counters},
                2 * INFINITE_COUNT if saturated else 0,
            )
        columns, offset = self._present[key]
        return sum_columns(rows, columns) + offset

    def _count_untagged(self, name: str, task_class: int, transitions: Transitions) -> None:
        """Count a whole-system event of a task that has no kind, and so is not the tagged task."""
        if self.encoding.options.tagged is None:
            self._count_event(Quantity(name, None, task_class), transitions, 1.0)

    def _count_arrival(
        self, name: str, transitions: Transitions, kind: TaskKind, sender: TaskToken | None
    ) -> None:
        """Record an arrival as "admitted" or "dropped". A blocked task arrives when admitted."""
        self.count("arrived", kind.station, kind, transitions)
        self.count("offered", kind.station, kind, transitions, kind.service.mean)
        self.count(name, kind.station, kind, transitions)
        if sender is None:
            self.count(name, None, kind, transitions)

    def _pool(self, role: str, task_class: int, kind: int = 0) -> DelayPool:
        return next(pool for pool in self.encoding.pools if pool[:3] == (role, task_class, kind))

    def _is_full(self, rows: StateRows, node: EncodedNode, task_class: int) -> Bools:
        station = node.station
        if station.sections and task_class in station.sections:
            return self.present(rows, node, task_class) >= station.sections[task_class]
        if station.capacity is None:
            return np.zeros(len(rows), dtype=bool)
        return self.present(rows, node) >= station.capacity

    def _supersede(
        self, transitions: Transitions, node: EncodedNode, kind: TaskKind, sender: TaskToken | None
    ) -> tuple[list[Transitions], Transitions]:
        """The transitions in which the task replaces a waiting one of its kind, and the rest."""
        same = self.encoding.with_tagged_copy(kind)
        counters = self.encoding.counters_of(node.index, kind.task_class)
        if any(counter.kind.index not in same for counter in counters):
            raise NotApplicableError("a class that supersedes visits a station in different roles")
        line = node.levels[kind.priority].fresh
        found, rest = line.choose(transitions, [TaskToken(index) for index in same])
        done = []
        for old, part in found:
            self._count_arrival("admitted", part, kind, sender)
            self.count("waited", node.index, kind, part)
            self.count("abandoned", node.index, self.encoding.kinds[old.kind], part)
            done.append(self.leave(line.swap(part, old, TaskToken(kind.index)), kind.task_class))
        return done, rest

    def _release(self, transitions: Transitions, node: EncodedNode, task_class: int) -> Transitions:
        """Give the place that a task of this class has left to the first blocked task it suits."""
        if not transitions or not node.blocked.tokens:
            return transitions
        kinds = self.encoding.kinds
        allowed = [
            token
            for token in node.blocked.tokens
            if not node.station.sections or kinds[token.kind].task_class == task_class
        ]
        full, transitions = transitions.split(self._is_full(transitions.rows, node, task_class))
        found, rest = node.blocked.choose(transitions, allowed)
        done = [full, rest]
        for token, part in found:
            self.count("released", node.index, kinds[token.kind], part)
            self._count_arrival("admitted", part, kinds[token.phase], token)
            part = self.servers.admit(node.blocked.swap(part, token, None), kinds[token.phase])
            done.append(self.vacate(part, kinds[token.kind], token.group))
        return transitions.join(done)

    def _split_by_successor(
        self, transitions: Transitions, successors: Successors, task_class: int, *, tagged: bool
    ) -> list[tuple[TaskKind | None, Transitions]]:
        """Split the transitions by the task's next kind, which is None if it leaves."""

        def kind_of(index: int) -> TaskKind:
            return self.encoding.kinds[self.encoding.tagged_kinds[index] if tagged else index]

        found: list[tuple[TaskKind | None, Transitions]] = []
        for probability, target in successors:
            part = transitions.times(probability) if len(successors) > 1 else transitions
            if isinstance(target, ShortestQueueChoice):
                kinds = [kind_of(index) for index in target.kinds]
                held = np.array(
                    [self.present(part.rows, self.encoding.nodes[k.station]) for k in kinds]
                )
                least = held == held.min(0)
                shares = least / least.sum(0)
                found += [(kind, part.times(p)) for kind, p in zip(kinds, shares, strict=True)]
            elif isinstance(target, IfBusyChoice):
                node = self.encoding.nodes[target.station]
                rank = (
                    0 if node.station.priorities == "ignore" else self.classes[task_class].priority
                )
                busy, free = part.split(self.servers.would_wait(part.rows, node, task_class, rank))
                found += self._split_by_successor(busy, target.if_busy, task_class, tagged=tagged)
                found += self._split_by_successor(free, target.otherwise, task_class, tagged=tagged)
            else:
                found.append((None if target is None else kind_of(target), part))
        return [(kind, part) for kind, part in found if part]

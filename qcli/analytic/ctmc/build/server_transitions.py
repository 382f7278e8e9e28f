"""The transition rules for tasks that get a server, are preempted, or join a queue."""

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
_NEGLIGIBLE = 1e-16  # a less likely run of tasks that a server must skip is ignored


class ServerRules:
    """Applies priorities, disciplines, skills, preemption and shifts to batches of transitions."""

    def __init__(self, encoding: StateEncoding, count_event: CountEvent) -> None:
        self.encoding, self._count_event = encoding, count_event
        self._staff = np.array(encoding.staffings)

    def free(self, rows: StateRows, node: EncodedNode, group: int) -> Ints:
        """The number of idle servers in a group. It can be negative just after a shift change."""
        occupied = sum_columns(rows, node.occupied[group])
        if node.station.shifts:
            return np.asarray(self._staff[rows[:, STAFFING_COLUMN], node.index] - occupied)
        sharing = node.station.discipline == "ps"
        return (INFINITE_COUNT if sharing else node.groups[group].count) - occupied

    def would_wait(
        self, rows: StateRows, node: EncodedNode, task_class: int, priority: int
    ) -> Bools:
        """Whether an arriving task would find neither an idle server nor a task to preempt."""
        waits = np.ones(len(rows), dtype=bool)
        for group in self._groups(node, task_class):
            waits &= self.free(rows, node, group) <= 0
        for level, tokens in self._victims(node, task_class, priority):
            waits &= sum_columns(rows, [level.serving.column[token] for token in tokens]) == 0
        return waits

    def admit(self, transitions: Transitions, kind: TaskKind) -> Transitions:
        """Start an admitted task on an idle server or by preemption, or else queue it."""
        node = self.encoding.nodes[kind.station]
        done, rest = self._place(transitions, node, kind)
        if rest:
            level = node.levels[kind.priority]
            self._count_event(Quantity("waited", node.index, kind.task_class), rest, 1.0)
            if kind.index in level.shares:
                undrawn, rest = rest.split(self._all_taken(rest.rows, node, level))
                done.append(self._enqueue(undrawn, node, level, UNDRAWN))
            done.append(self._enqueue(rest, node, level, TaskToken(kind.index)))
        return transitions.join(done)

    def take_next(self, transitions: Transitions, node: EncodedNode, group: int) -> Transitions:
        """If a server of the group is idle, start the next waiting task that it can serve."""
        return transitions.join(self._take_next(transitions, node, group))

    def take_all(self, transitions: Transitions, node: EncodedNode) -> Transitions:
        """Start waiting tasks until no idle server can serve any."""
        for group in range(len(node.groups)):
            done = []
            while transitions:
                transitions, rest = self._take_next(transitions, node, group)
                done.append(rest)
                transitions = transitions.merged()
            transitions = transitions.join(done)
        return transitions

    def is_claimed(self, rows: StateRows, node: EncodedNode, token: TaskToken) -> Bools:
        """Whether a waiting task would preempt this one if its server were not under repair."""
        rank = self.encoding.kinds[token.kind].priority
        columns = [
            counter.column
            for counter in self.encoding.counters_of(node.index)
            if counter.kind.priority < rank
            and counter.line in node.levels[counter.kind.priority].queues
            and node.serves(token.group, counter.kind.task_class)
        ]
        return sum_columns(rows, columns if node.station.preemption != "none" else []) > 0

    def hand_over(
        self, transitions: Transitions, node: EncodedNode, victim: TaskToken
    ) -> Transitions:
        """Give the server of a removed task to the task that claimed it, and requeue the victim."""
        level = node.levels[self.encoding.kinds[victim.kind].priority]
        return self._displace(self.take_next(transitions, node, victim.group), node, level, victim)

    def end_shifts(self, transitions: Transitions, node: EncodedNode) -> Transitions:
        """After the staffing has fallen, take the surplus busy servers off duty.

        Those with the lowest priority task go first, and among them the one that started last.
        """
        done = []
        for level in reversed(node.levels.values()):
            while transitions:
                transitions, enough = transitions.split(self.free(transitions.rows, node, 0) < 0)
                done.append(enough)
                found, transitions = level.serving.choose(
                    transitions, level.serving.tokens, last=True
                )
                parts = [self._go_off_duty(part, node, level, token) for token, part in found]
                transitions = transitions.join([transitions, *parts])
                if not found:
                    break
        return transitions.join([*done, transitions])

    def _go_off_duty(
        self, transitions: Transitions, node: EncodedNode, level: EncodedLevel, token: TaskToken
    ) -> Transitions:
        transitions = level.serving.swap(transitions, token, None, last=True)
        if node.station.at_shift_end == "finish":
            return node.overtime.push(transitions, token)
        return self._put_back(transitions, level, token.kind, token.phase)

    def _groups(self, node: EncodedNode, task_class: int) -> list[int]:
        return [group for group in range(len(node.groups)) if node.serves(group, task_class)]

    def _all_taken(self, rows: StateRows, node: EncodedNode, level: EncodedLevel) -> Bools:
        """Whether a task of any class of the level would have had to wait."""
        taken = np.ones(len(rows), dtype=bool)
        for kind in level.kinds if node.station.has_skills else ():
            taken &= self.would_wait(rows, node, kind.task_class, kind.priority)
        return taken

    def _victims(
        self, node: EncodedNode, task_class: int, priority: int
    ) -> list[tuple[EncodedLevel, list[TaskToken]]]:
        """The tokens in service that a task could preempt, by level, lowest priority first."""
        if node.station.preemption == "none":
            return []
        return [
            (
                level,
                [
                    t
                    for t in level.serving.tokens
                    if t.repair is None and node.serves(t.group, task_class)
                ],
            )
            for rank, level in reversed(node.levels.items())
            if rank > priority or (rank == priority and node.station.discipline == "lcfs")
        ]

    def _on_free_server(
        self, transitions: Transitions, node: EncodedNode, task: TaskToken
    ) -> tuple[list[Transitions], Transitions]:
        """The transitions in which the task starts on an idle server, and the rest."""
        groups = self._groups(node, self.encoding.kinds[task.kind].task_class)
        done = []
        if node.station.pick == "random" and len(groups) > 1:
            free = np.array([self.free(transitions.rows, node, group) for group in groups])
            for group, probability in zip(groups, free / np.maximum(free.sum(0), 1), strict=True):
                done.append(self._start(transitions.times(probability), node, task, group))
            return done, transitions.times(free.sum(0) == 0)
        for group in groups:
            starts, transitions = transitions.split(self.free(transitions.rows, node, group) > 0)
            done.append(self._start(starts, node, task, group))
        return done, transitions

    def _place(
        self, transitions: Transitions, node: EncodedNode, kind: TaskKind
    ) -> tuple[list[Transitions], Transitions]:
        """The transitions in which an arriving task starts at once, and the rest."""
        done, transitions = self._on_free_server(transitions, node, TaskToken(kind.index))
        for level, tokens in self._victims(node, kind.task_class, kind.priority):
            found, transitions = level.serving.choose(transitions, tokens, last=True)
            for victim, part in found:
                part = level.serving.swap(part, victim, None, last=True)
                part = self._start(part, node, TaskToken(kind.index), victim.group)
                done.append(self._displace(part, node, level, victim))
        return done, transitions

    def _displace(
        self, transitions: Transitions, node: EncodedNode, level: EncodedLevel, victim: TaskToken
    ) -> Transitions:
        """Move a preempted task to another idle server if one suits it, or else to the queue."""
        phase = NEW_SERVICE if node.station.preemption == "resample" else victim.phase
        done: list[Transitions] = []
        if node.station.has_skills:  # a server that the newcomer could not use may suit the victim
            done, transitions = self._on_free_server(
                transitions, node, TaskToken(victim.kind, phase)
            )
        return transitions.join([*done, self._put_back(transitions, level, victim.kind, phase)])

    def _put_back(
        self, transitions: Transitions, level: EncodedLevel, kind: int, phase: int
    ) -> Transitions:
        if level.returned is not level.fresh:
            return level.returned.push(transitions, TaskToken(kind, phase), front=True)
        self._count_if_saturated("joined", transitions, level, level.fresh)
        return level.fresh.push(transitions, TaskToken(kind), front=True)

    def _enqueue(
        self, transitions: Transitions, node: EncodedNode, level: EncodedLevel, token: TaskToken
    ) -> Transitions:
        self._count_if_saturated("joined", transitions, level, level.fresh)
        return level.fresh.push(transitions, token, front=node.station.discipline == "lcfs")

    def _count_if_saturated(
        self, name: str, transitions: Transitions, level: EncodedLevel, line: TaskLine
    ) -> None:
        if line.saturated:
            self._count_event(Quantity(name, level.key[0], None, level.key[1]), transitions, 1.0)

    def _start(
        self, transitions: Transitions, node: EncodedNode, task: TaskToken, group: int
    ) -> Transitions:
        if not transitions:
            return transitions
        kind = self.encoding.kinds[task.kind]
        serving = node.levels[kind.priority].serving
        phases = kind.service.start if task.phase == NEW_SERVICE else ((task.phase, 1.0),)
        return transitions.join(
            serving.push(
                transitions.times(p) if len(phases) > 1 else transitions,
                TaskToken(task.kind, phase, group),
            )
            for phase, p in phases
        )

    def _take_next(
        self, transitions: Transitions, node: EncodedNode, group: int
    ) -> tuple[Transitions, Transitions]:
        """The transitions in which a server of the group starts a waiting task, and the rest."""
        idle, busy = transitions.split(self.free(transitions.rows, node, group) > 0)
        started = []
        for level in node.levels.values():
            kinds = {kind.index for kind in level.kinds if node.serves(group, kind.task_class)}
            for line in level.queues if kinds else ():
                allowed = [
                    token for token in line.tokens if token.kind in kinds or token == UNDRAWN
                ]
                looking, passed, run_probability = idle, [], 1.0
                while looking and run_probability > _NEGLIGIBLE:
                    run_probability *= sum(
                        p for kind, p in level.shares.items() if kind not in kinds
                    )
                    found, rest = line.choose(looking, allowed)
                    passed.append(rest)
                    skipped = []
                    for token, part in found:
                        for task, drawn in _draw_class(level, token, part):
                            if task.kind in kinds:
                                self._count_if_saturated("drawn", drawn, level, line)
                                drawn = line.swap(drawn, token, None)
                                started.append(self._start(drawn, node, task, group))
                            else:
                                skipped.append(line.swap(drawn, token, task))
                    looking = transitions.join(skipped)
                idle = transitions.join(passed)
        return transitions.join(started), transitions.join([idle, busy])


def _draw_class(
    level: EncodedLevel, token: TaskToken, transitions: Transitions
) -> list[tuple[TaskToken, Transitions]]:
    """Branch on the kind of an undrawn task. Any other task is returned as it is."""
    if token != UNDRAWN:
        return [(token, transitions)]
    return [(TaskToken(kind), transitions.times(share)) for kind, share in level.shares.items()]

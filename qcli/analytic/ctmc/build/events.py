"""The transitions out of a state: arrivals, services, abandonment, breakdowns and shift changes."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from qcli.analytic.ctmc.build.lines import UNDRAWN, TaskLine, TaskToken
from qcli.analytic.ctmc.build.routing_transitions import RoutingRules
from qcli.analytic.ctmc.build.server_transitions import CountEvent
from qcli.analytic.ctmc.build.state_encoding import (
    STAFFING_COLUMN,
    DelayPool,
    EncodedLevel,
    EncodedNode,
    StateEncoding,
)
from qcli.analytic.ctmc.build.transitions import Transitions
from qcli.analytic.ctmc.scope import returns_at_once
from qcli.model.distributions import Exponential


class EventRules:
    """Generates the transitions out of many states at once.

    Channels are numbered as in `Regime.factors`, followed by one for the change to each staffing.
    """

    def __init__(self, encoding: StateEncoding, count_event: CountEvent) -> None:
        self.encoding, self.model = encoding, encoding.model
        self.routing = RoutingRules(encoding, count_event)
        self.servers = self.routing.servers
        self.first_shift = 1 + len(self.model.classes) + len(self.model.stations)

    def after(self, states: Transitions) -> Iterator[Transitions]:
        """All transitions out of `states`, which must have rate 1 and are not modified."""
        for task_class in range(len(self.model.classes)):
            yield from self.arrivals(states, task_class)
        for pool in self.encoding.pools:
            for token in pool.line.tokens:
                for phase, rate in pool.distribution.onward[token.phase]:
                    yield pool.line.swap_any(states, token, TaskToken(0, phase), rate)
        for node in self.encoding.nodes:
            for level in node.levels.values():
                yield from self._services(states, node, level.serving)
                yield from self._departures_from_queue(states, node, level)
            yield from self._services(states, node, node.overtime)
            yield from self._breakdowns(states, node)
        yield from self._shift_changes(states)

    def arrivals(
        self, states: Transitions, task_class: int, *, tagged: bool = False
    ) -> Iterator[Transitions]:
        """The external arrivals and retries of a class.

        With `tagged`, each arriving task gives its own transitions, in which it is the tagged task.
        """
        tasks = self.model.classes[task_class]
        if tasks.arrival_profile:
            transitions = replace(states.times(1.0), channel=1 + task_class)
            yield from self._batch(transitions, task_class, tagged=tagged)
        elif isinstance(tasks.arrivals, Exponential):
            yield from self._batch(states.times(1 / tasks.arrivals.mean), task_class, tagged=tagged)
        for pool in self.encoding.pools:
            if pool.task_class == task_class and (transitions := self._delay_ends(states, pool)):
                if pool.role == "retry":
                    yield self.routing.retry(transitions, pool.kind, tagged=tagged)
                else:
                    if pool.role == "interarrival":  # the next interarrival time starts at once
                        transitions = self.routing.delay(transitions, pool)
                    yield from self._batch(transitions, task_class, tagged=tagged)

    def initial_states(
        self, backlog: Mapping[int, int], *, in_any_order: bool = False
    ) -> Transitions:
        """The states at time 0, with their probabilities in place of rates.

        `backlog` maps classes to numbers of tasks. The tasks of closed classes enter class by
        class, or in random order with `in_any_order`.
        """
        rows = np.zeros((1, self.encoding.width), dtype=np.int32)
        transitions = Transitions(np.zeros(1, dtype=np.int64), rows, np.ones(1))
        for line in self.encoding.lines:
            rows[:, line.counts] = line.saturated
        for pool in self.encoding.pools:
            tasks = self.model.classes[pool.task_class]
            thinking = (tasks.population or 0) - backlog.get(pool.task_class, 0)
            count = {"interarrival": 1, "think": thinking, "retry": 0}[pool.role]
            if len(pool.distribution.start) == 1:
                transitions.rows[
                    :, pool.line.column[TaskToken(0, pool.distribution.start[0][0])]
                ] = count
            else:
                for _ in range(count):
                    self.encoding.budget.spend(6e-5)
                    transitions = self.routing.delay(transitions, pool).merged()
        for node in self.encoding.nodes:
            transitions = self.servers.take_all(transitions, node)
        classes = enumerate(self.model.classes)
        closed = {index: t.population or 0 for index, t in classes if returns_at_once(t)}
        for group in [closed] if in_any_order else [{k: count} for k, count in closed.items()]:
            transitions = self._interleave(transitions, group)
        return self._interleave(transitions, backlog)

    def _interleave(self, transitions: Transitions, backlog: Mapping[int, int]) -> Transitions:
        """Let the given number of tasks of each class enter in uniformly random order."""
        by_remaining = {tuple(backlog.values()): transitions}
        for left in range(sum(backlog.values()), 0, -1):
            parts: dict[tuple[int, ...], list[Transitions]] = {}
            for counts, partial_entry in by_remaining.items():
                self.encoding.budget.spend(6e-5)
                for place, task_class in enumerate(backlog):
                    if part := partial_entry.times(counts[place] / left):
                        fewer = (*counts[:place], counts[place] - 1, *counts[place + 1 :])
                        parts.setdefault(fewer, []).append(self.routing.enter(part, task_class))
            by_remaining = {
                counts: transitions.join(found).merged() for counts, found in parts.items()
            }
        return transitions.join(by_remaining.values())

    def _batch(
        self, transitions: Transitions, task_class: int, *, tagged: bool
    ) -> Iterator[Transitions]:
        """Let the tasks of a batch enter one at a time, branching on the batch size."""
        batch = self.model.classes[task_class].batch
        if batch is None:
            yield self.routing.enter(transitions, task_class, tagged=tagged)
            return
        sizes = {round(size): probability for size, probability in batch.atoms().items()}
        with_tag = transitions.none()
        for entered in range(1, max(sizes) + 1):
            self.encoding.budget.spend((1 + 2 * tagged) * (8e-5 + 2e-7 * len(transitions.rate)))
            if tagged:
                earlier = self.routing.enter(with_tag, task_class)
                now = self.routing.enter(transitions.times(1.0), task_class, tagged=True)
                with_tag = transitions.join([earlier, now]).merged()
            transitions = self.routing.enter(transitions, task_class).merged()
            reached = sum(probability for size, probability in sizes.items() if size >= entered)
            ends = sizes.get(entered, 0.0) / reached
            if ends:
                yield (with_tag if tagged else transitions).times(ends)
                transitions, with_tag = transitions.times(1 - ends), with_tag.times(1 - ends)

    def _delay_ends(self, states: Transitions, pool: DelayPool) -> Transitions:
        return states.join(
            pool.line.swap_any(states, token, None, pool.distribution.exit[token.phase])
            for token in pool.line.tokens
        )

    def _services(
        self, states: Transitions, node: EncodedNode, line: TaskLine
    ) -> Iterator[Transitions]:
        """Phase changes, completions and expiry of the tasks in service in one line."""
        channel = 1 + len(self.model.classes) + node.index if node.station.speed_profile else 0
        working = replace(states, channel=channel)
        if node.station.discipline == "ps":
            sharers = np.maximum(line.length(states.rows), 1)
            working.rate = np.minimum(1.0, node.station.servers / sharers)
        for token in line.tokens:
            if token.repair is not None:
                continue
            kind, speed = self.encoding.kinds[token.kind], node.groups[token.group].speed
            for phase, rate in kind.service.onward[token.phase]:
                yield line.swap_any(working, token, token._replace(phase=phase), rate * speed)
            if transitions := line.swap_any(
                working, token, None, kind.service.exit[token.phase] * speed
            ):
                yield self.routing.move_on(transitions, token)
            tasks = self.model.classes[kind.task_class]
            if tasks.patience and tasks.expires == "in_service":
                transitions = line.swap_any(states, token, None, 1 / tasks.patience.mean)
                self.routing.count("left_started", node.index, kind, transitions)
                yield self.routing.leave(
                    self.routing.vacate(transitions, kind, token.group), kind.task_class
                )

    def _departures_from_queue(
        self, states: Transitions, node: EncodedNode, level: EncodedLevel
    ) -> Iterator[Transitions]:
        """Abandonment by waiting tasks."""
        for line in level.queues:
            started = line is not level.fresh
            for token in line.tokens:
                shares = level.shares if token == UNDRAWN else {token.kind: 1.0}
                for index, share in shares.items():
                    kind = self.encoding.kinds[index]
                    tasks = self.model.classes[kind.task_class]
                    if not tasks.patience or (started and tasks.expires == "in_queue"):
                        continue
                    transitions = line.swap_any(states, token, None, share / tasks.patience.mean)
                    self.routing.count("abandoned", node.index, kind, transitions)
                    if started:
                        self.routing.count("left_started", node.index, kind, transitions)
                    yield self.routing.leave(
                        self.routing.vacate(transitions, kind, None), kind.task_class
                    )

    def _breakdowns(self, states: Transitions, node: EncodedNode) -> Iterator[Transitions]:
        """Failures of idle and busy servers, phase changes of repairs, and their completion."""
        if node.repair is None or node.station.breakdowns is None:
            return
        first = {phase: p / node.station.breakdowns.every.mean for phase, p in node.repair.start}
        for token in node.down.tokens:
            idle = self.servers.free(states.rows, node, token.group)
            yield node.down.push(states.times(idle * first.get(token.repair or 0, 0.0)), token)
        for line in (node.down, *(level.serving for level in node.levels.values())):
            for token in line.tokens:
                rates = first.items() if token.repair is None else node.repair.onward[token.repair]
                for phase, rate in rates:
                    yield line.swap_any(states, token, token._replace(repair=phase), rate)
                if token.repair is not None and (rate := node.repair.exit[token.repair]):
                    yield from self._repairs(states.times(rate), node, line, token)

    def _repairs(
        self, transitions: Transitions, node: EncodedNode, line: TaskLine, token: TaskToken
    ) -> Iterator[Transitions]:
        if line is node.down:
            yield self.servers.take_next(
                line.swap_any(transitions, token, None, 1.0), node, token.group
            )
            return
        claimed, transitions = transitions.split(
            self.servers.is_claimed(transitions.rows, node, token)
        )
        yield line.swap_any(transitions, token, token._replace(repair=None), 1.0)
        if claimed := line.swap_any(claimed, token, None, 1.0):
            yield self.servers.hand_over(claimed, node, token)

    def _shift_changes(self, states: Transitions) -> Iterator[Transitions]:
        staffings = self.encoding.staffings
        for index, staff in enumerate(staffings):
            before = [staffings.index(old) for old, new in self.encoding.changes if new == staff]
            if not before:
                continue
            transitions = states.at(np.isin(states.rows[:, STAFFING_COLUMN], before).nonzero()[0])
            transitions.rows[:, STAFFING_COLUMN] = index
            transitions.channel = self.first_shift + index
            for node in self.encoding.nodes:
                if node.station.shifts:
                    transitions = self.servers.take_all(
                        self.servers.end_shifts(transitions, node), node
                    )
            yield transitions

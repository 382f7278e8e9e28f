"""Everything that can happen next, in many states at once."""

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
    """Channels are numbered as in `Regime.factors`; after these comes a change to each staffing."""

    def __init__(self, layout: StateEncoding, tally: CountEvent) -> None:
        self.layout, self.model = layout, layout.model
        self.travel = RoutingRules(layout, tally)
        self.servers = self.travel.servers
        self.first_shift = 1 + len(self.model.classes) + len(self.model.stations)

    def after(self, states: Transitions) -> Iterator[Transitions]:
        """`states` have a rate of 1, and are left as they are."""
        for task_class in range(len(self.model.classes)):
            yield from self.arrivals(states, task_class)
        for pool in self.layout.pools:
            for token in pool.line.tokens:
                for phase, rate in pool.law.onward[token.phase]:
                    yield pool.line.swap_any(states, token, TaskToken(0, phase), rate)
        for desk in self.layout.desks:
            for level in desk.levels.values():
                yield from self._services(states, desk, level.serving)
                yield from self._departures_from_queue(states, desk, level)
            yield from self._services(states, desk, desk.overtime)
            yield from self._breakdowns(states, desk)
        yield from self._shift_changes(states)

    def arrivals(
        self, states: Transitions, task_class: int, *, tagged: bool = False
    ) -> Iterator[Transitions]:
        """With `tagged`, one set of moves for each arriving task, in which it is the tagged one."""
        tasks = self.model.classes[task_class]
        if tasks.arrival_profile:
            moves = replace(states.times(1.0), channel=1 + task_class)
            yield from self._batch(moves, task_class, tagged)
        elif isinstance(tasks.arrivals, Exponential):
            yield from self._batch(states.times(1 / tasks.arrivals.mean), task_class, tagged)
        for pool in self.layout.pools:
            if pool.task_class == task_class and (moves := self._delay_ends(states, pool)):
                if pool.role == "retry":
                    yield self.travel.retry(moves, pool.kind, tagged=tagged)
                else:
                    moves = self.travel.delay(moves, pool) if pool.role == "gap" else moves
                    yield from self._batch(moves, task_class, tagged)

    def beginning(self, backlog: Mapping[int, int], *, in_any_order: bool = False) -> Transitions:
        """The states at time 0, with their chances as rates.

        The tasks of closed classes enter class by class, or with `in_any_order` at random.
        """
        rows = np.zeros((1, self.layout.width), dtype=np.int32)
        moves = Transitions(np.zeros(1, dtype=np.int64), rows, np.ones(1))
        for line in self.layout.lines:
            rows[:, line.counts] = line.endless
        for pool in self.layout.pools:
            tasks = self.model.classes[pool.task_class]
            thinking = (tasks.population or 0) - backlog.get(pool.task_class, 0)
            count = {"gap": 1, "think": thinking, "retry": 0}[pool.role]
            if len(pool.law.start) == 1:
                moves.rows[:, pool.line.column[TaskToken(0, pool.law.start[0][0])]] = count
            else:
                for _ in range(count):
                    self.layout.effort.spend(6e-5)
                    moves = self.travel.delay(moves, pool).merged()
        for desk in self.layout.desks:
            moves = self.servers.take_all(moves, desk)
        classes = enumerate(self.model.classes)
        closed = {index: t.population or 0 for index, t in classes if returns_at_once(t)}
        for group in [closed] if in_any_order else [{k: count} for k, count in closed.items()]:
            moves = self._interleave(moves, group)
        return self._interleave(moves, backlog)

    def _interleave(self, moves: Transitions, backlog: Mapping[int, int]) -> Transitions:
        """The tasks enter in random order. `ways` is keyed by how many of each are yet to come."""
        ways = {tuple(backlog.values()): moves}
        for left in range(sum(backlog.values()), 0, -1):
            parts: dict[tuple[int, ...], list[Transitions]] = {}
            for counts, way in ways.items():
                self.layout.effort.spend(6e-5)
                for place, task_class in enumerate(backlog):
                    if part := way.times(counts[place] / left):
                        fewer = (*counts[:place], counts[place] - 1, *counts[place + 1 :])
                        parts.setdefault(fewer, []).append(self.travel.enter(part, task_class))
            ways = {counts: moves.join(found).merged() for counts, found in parts.items()}
        return moves.join(ways.values())

    def _batch(self, moves: Transitions, task_class: int, tagged: bool) -> Iterator[Transitions]:
        """The tasks of a batch enter one by one, for as long as it has more."""
        batch = self.model.classes[task_class].batch
        if batch is None:
            yield self.travel.enter(moves, task_class, tagged=tagged)
            return
        sizes: dict[int, float] = {}
        for size, chance in batch.atoms().items():
            sizes[max(round(size), 1)] = sizes.get(max(round(size), 1), 0.0) + chance
        with_tag = moves.none()
        for entered in range(1, max(sizes) + 1):
            self.layout.effort.spend((1 + 2 * tagged) * (8e-5 + 2e-7 * len(moves.rate)))
            if tagged:
                earlier = self.travel.enter(with_tag, task_class)
                now = self.travel.enter(moves.times(1.0), task_class, tagged=True)
                with_tag = moves.join([earlier, now]).merged()
            moves = self.travel.enter(moves, task_class).merged()
            reached = sum(chance for size, chance in sizes.items() if size >= entered)
            ends = sizes.get(entered, 0.0) / reached
            if ends:
                yield (with_tag if tagged else moves).times(ends)
                moves, with_tag = moves.times(1 - ends), with_tag.times(1 - ends)

    def _delay_ends(self, states: Transitions, pool: DelayPool) -> Transitions:
        return states.join(
            pool.line.swap_any(states, token, None, pool.law.exit[token.phase])
            for token in pool.line.tokens
        )

    def _services(
        self, states: Transitions, desk: EncodedNode, line: TaskLine
    ) -> Iterator[Transitions]:
        channel = 1 + len(self.model.classes) + desk.index if desk.station.speed_profile else 0
        working = replace(states, channel=channel)
        if desk.station.discipline == "ps":
            sharers = np.maximum(line.length(states.rows), 1)
            working.rate = np.minimum(1.0, desk.station.servers / sharers)
        for token in line.tokens:
            if token.repair is not None:
                continue
            kind, speed = self.layout.kinds[token.kind], desk.groups[token.group].speed
            for phase, rate in kind.service.onward[token.phase]:
                yield line.swap_any(working, token, token._replace(phase=phase), rate * speed)
            if moves := line.swap_any(working, token, None, kind.service.exit[token.phase] * speed):
                yield self.travel.move_on(moves, token)
            tasks = self.model.classes[kind.task_class]
            if tasks.patience and tasks.expires == "in_service":
                moves = line.swap_any(states, token, None, 1 / tasks.patience.mean)
                self.travel.count("left_started", desk.index, kind, moves)
                yield self.travel.leave(
                    self.travel.vacate(moves, kind, token.group), kind.task_class
                )

    def _departures_from_queue(
        self, states: Transitions, desk: EncodedNode, level: EncodedLevel
    ) -> Iterator[Transitions]:
        for line in level.queues:
            started = line is not level.fresh
            for token in line.tokens:
                shares = level.shares if token == UNDRAWN else {token.kind: 1.0}
                for index, share in shares.items():
                    kind = self.layout.kinds[index]
                    tasks = self.model.classes[kind.task_class]
                    if not tasks.patience or (started and tasks.expires == "in_queue"):
                        continue
                    moves = line.swap_any(states, token, None, share / tasks.patience.mean)
                    self.travel.count("abandoned", desk.index, kind, moves)
                    if started:
                        self.travel.count("left_started", desk.index, kind, moves)
                    yield self.travel.leave(self.travel.vacate(moves, kind, None), kind.task_class)

    def _breakdowns(self, states: Transitions, desk: EncodedNode) -> Iterator[Transitions]:
        if desk.repair is None or desk.station.breakdowns is None:
            return
        first = {phase: p / desk.station.breakdowns.every.mean for phase, p in desk.repair.start}
        for token in desk.down.tokens:
            idle = self.servers.free(states.rows, desk, token.group)
            yield desk.down.push(states.times(idle * first.get(token.repair or 0, 0.0)), token)
        for line in (desk.down, *(level.serving for level in desk.levels.values())):
            for token in line.tokens:
                rates = first.items() if token.repair is None else desk.repair.onward[token.repair]
                for phase, rate in rates:
                    yield line.swap_any(states, token, token._replace(repair=phase), rate)
                if token.repair is not None and (rate := desk.repair.exit[token.repair]):
                    yield from self._repairs(states.times(rate), desk, line, token)

    def _repairs(
        self, moves: Transitions, desk: EncodedNode, line: TaskLine, token: TaskToken
    ) -> Iterator[Transitions]:
        if line is desk.down:
            yield self.servers.take_next(line.swap_any(moves, token, None, 1.0), desk, token.group)
            return
        claimed, moves = moves.split(self.servers.is_claimed(moves.rows, desk, token))
        yield line.swap_any(moves, token, token._replace(repair=None), 1.0)
        if claimed := line.swap_any(claimed, token, None, 1.0):
            yield self.servers.hand_over(claimed, desk, token)

    def _shift_changes(self, states: Transitions) -> Iterator[Transitions]:
        staffings = self.layout.staffings
        for index, staff in enumerate(staffings):
            before = [staffings.index(old) for old, new in self.layout.changes if new == staff]
            if not before:
                continue
            moves = states.at(np.isin(states.rows[:, STAFFING_COLUMN], before).nonzero()[0])
            moves.rows[:, STAFFING_COLUMN], moves.channel = index, self.first_shift + index
            for desk in self.layout.desks:
                if desk.station.shifts:
                    moves = self.servers.take_all(self.servers.send_home(moves, desk), desk)
            yield moves

"""The tagged customer's absorbing CTMC, from the arrival of one task until it leaves."""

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

_SECONDS_PER_STATE = 1e-5


class StateReducer:
    """Lumps the states of a tagged chain by clearing whatever cannot affect the tagged task.

    At a single station this can include lower priorities, later arrivals, and everything else once
    the task is in a service that cannot be interrupted. The lumping is exact.
    """

    def __init__(self, encoding: StateEncoding) -> None:
        self._tagged_kinds = set(encoding.tagged_kinds.values())
        counters = [
            counter for counter in encoding.counters if counter.kind.index in self._tagged_kinds
        ]
        self.present = [counter.column for counter in counters]
        self._node, station = encoding.nodes[0], encoding.nodes[0].station
        self._level = self._node.levels[counters[0].kind.priority] if encoding.one_visit else None
        self._uninterruptible: list[int] = []
        self._lower_levels: list[EncodedLevel] = []
        self.drops_later_tasks = False
        if self._level is None or station.discipline == "ps":
            return
        rank, levels = self._level.key[1], self._node.levels
        higher = any(priority < rank for priority in levels)
        preempts = station.preemption != "none"
        preempted = preempts and (higher or station.discipline == "lcfs")
        if not (preempted or hands_back(station) or station.breakdowns):
            self._uninterruptible = [
                counter.column for counter in counters if counter.line is self._level.serving
            ]
        self._uninterruptible += [
            counter.column for counter in counters if counter.line is self._node.overtime
        ]
        # Other tasks can still matter through the capacity they use or the server they hold.
        has_limits = station.capacity is not None or any(t.balk for t in encoding.model.classes)
        superseded = encoding.model.classes[counters[0].kind.task_class].supersede
        can_be_overtaken = higher or superseded or station.discipline != "fcfs"
        has_unequal_servers = (preempts or hands_back(station)) and (
            station.groups or station.breakdowns
        )
        # A lower priority also matters if it holds a server and is handed back before this task.
        shields = hands_back(station) and higher and not preempts
        if not (
            has_unequal_servers
            or shields
            or (can_be_overtaken and (has_limits or station.has_skills))
        ):
            self._lower_levels = [level for priority, level in levels.items() if priority > rank]
            self.drops_later_tasks = station.discipline == "fcfs"
        self._preempts = preempts

    @property
    def drops_lower_levels(self) -> bool:
        """Whether the tasks of lower priorities are cleared."""
        return bool(self._lower_levels)

    def __call__(self, rows: StateRows) -> None:
        for level in self._lower_levels:
            for line in [*level.queues, level.serving] if self._preempts else level.queues:
                rows[:, line.columns] = 0
        if self.drops_later_tasks and self._level:
            self._drop_behind(rows, self._level)
        gone = sum_columns(rows, self.present) == 0
        uninterruptible = (sum_columns(rows, self._uninterruptible) > 0).nonzero()[0]
        others = np.setdiff1d(np.arange(STAFFING_COLUMN + 1, rows.shape[1]), self._uninterruptible)
        rows[uninterruptible[:, None], others] = 0
        if self._level and self._level.serving.orders:
            self._restore_order(rows, self._level.serving)
        rows[gone, STAFFING_COLUMN + 1 :] = 0

    def _restore_order(self, rows: StateRows, line: TaskLine) -> None:
        """Make the ordering of the line match its counts, where only the tagged task is left."""
        assert line.orders
        for token, column in line.column.items():
            if column in self._uninterruptible:
                rows[rows[:, column] > 0, line.order_column] = line.orders.number(((token, 1),))

    def _drop_behind(self, rows: StateRows, level: EncodedLevel) -> None:
        """Clear the tasks of the same level that are behind the tagged task."""
        ahead: Bools = np.zeros(len(rows), dtype=bool)  # the tagged task is in an earlier line
        for line in (level.serving, *level.queues):
            rows[ahead, line.columns] = 0
            here = (
                sum_columns(
                    rows, [c for t, c in line.column.items() if t.kind in self._tagged_kinds]
                )
                > 0
            )
            if line.orders and here.any() and (line is not level.serving or self._preempts):
                line.rewrite(rows, here.nonzero()[0], self._up_to_tag)
            ahead |= here

    def _up_to_tag(self, runs: Runs) -> Runs:
        return runs[
            : 1 + next(i for i, (token, _) in enumerate(runs) if token.kind in self._tagged_kinds)
        ]


class TaggedChain:
    """The chain `base` with one task of a class tagged, absorbed when that task leaves.

    A `scale` below 1 tightens the truncation. Tasks then enter only from the `covered` states.
    """

    def __init__(
        self, base: TruncatedChain, task_class: int, budget: ChainBudget, scale: float = 1.0
    ) -> None:
        untagged = base.encoding
        _check_supported(untagged, task_class)
        options, self.budget = untagged.options._replace(tagged=task_class), budget
        encoding = StateEncoding(untagged.model, options, budget, untagged.orders.copy())
        self.base, self._reducer = base, StateReducer(encoding)
        self._scale = scale
        distance = distance_terms(
            base.rows, base.space.dimensions, [scale * n for n in base.space.limits]
        )
        self.covered: Bools = (distance.sum(0) <= 1) | (scale == 1)
        self._check_size(task_class)
        space = StateSpace(encoding, self._reducer)
        entries = self._enter(space, task_class)
        seeds = [targets for parts in entries.values() for _, targets, _ in parts]
        space.explore(self._limits(space), np.concatenate([np.zeros(0, np.int64), *seeds]))
        self.chain = TruncatedChain(space)
        self._entries = {channel: self._entry(parts) for channel, parts in entries.items()}

    def entry(self, regime: Regime) -> Matrix:
        """The rates of admitted arrivals, from each untagged state into each tagged state."""
        found = sparse.csr_array((self.base.size(regime), self.chain.size(regime)))
        for channel, matrix in self._entries.items():
            found += (
                regime.factors[channel]
                * matrix[self.base.slice_of(regime)][:, self.chain.slice_of(regime)]
            )
        return found

    def vector(self, name: str, regime: Regime) -> Floats:
        """A function of the tagged task's state.

        `present`, `serving` and `waiting` are indicators, or fractions under processor sharing. Any
        other name is that of an event, and gives its rate.
        """
        rows = self.chain.rows[self.chain.slice_of(regime)]
        if name in ("present", "serving", "waiting"):
            return self._indicator(name, rows)
        if name in ("finished", "boundary"):
            return self.chain.vector(regime, Quantity(name))
        stations = range(len(self.chain.encoding.nodes))
        return np.asarray(sum(self.chain.vector(regime, Quantity(name, s)) for s in stations))

    @property
    def is_sharing(self) -> bool:
        """Whether any station uses processor sharing."""
        return any(node.station.discipline == "ps" for node in self.chain.encoding.nodes)

    @cached_property
    def is_interrupted(self) -> bool:
        """Whether the task can wait again after it has been in service."""
        serving, waiting = (
            self._indicator(name, self.chain.rows) for name in ("serving", "waiting")
        )
        return any(serving @ matrix @ waiting > 0 for matrix in self.chain.matrices.values())

    def _indicator(self, name: str, rows: StateRows) -> Floats:
        present, serving = np.zeros(len(rows)), np.zeros(len(rows))
        for counter in self.chain.encoding.counters:
            if counter.kind.tagged_copy_of is not None:
                present += rows[:, counter.column]
                serving += rows[:, counter.column] * self.chain.service_share(counter, rows)
        return {"present": present, "serving": serving, "waiting": present - serving}[name]

    def _check_size(self, task_class: int) -> None:
        """Raise `TooLargeError` early, from a heuristic estimate of the number of states."""
        counters = self.base.encoding.counters_of(None, task_class)
        random = all(
            node.station.discipline in ("random", "ps") for node in self.base.encoding.nodes
        )
        states = self.covered.sum() / (1 + 2 * self._reducer.drops_lower_levels)
        if not random and not self._reducer.drops_later_tasks:
            states = float(
                sum_columns(
                    self.base.rows[self.covered], {counter.column for counter in counters}
                ).sum()
            )
        is_ordered = any(dimension.is_ordered for dimension in self.base.space.dimensions)
        if states * _SECONDS_PER_STATE * (1 + 6 * is_ordered) > self.budget.left:
            raise TooLargeError("the chain that follows one task is too large")

    def _enter(
        self, space: StateSpace, task_class: int
    ) -> dict[int, list[tuple[Ints, Ints, Floats]]]:
        """By channel, the arrivals of the tagged task as (untagged state, tagged state, rate)."""
        self.budget.require_memory(16 * len(self.base.rows) * space.encoding.width)
        rows = np.zeros((len(self.base.rows), space.encoding.width), dtype=np.int32)
        rows[:, STAFFING_COLUMN] = self.base.rows[:, STAFFING_COLUMN]
        for line, untagged in zip(space.encoding.lines, self.base.encoding.lines, strict=True):
            line.copy_from(rows, untagged, self.base.rows)
        states = Transitions(np.arange(len(rows)), rows, np.ones(len(rows))).times(
            1.0 * self.covered
        )
        entries = defaultdict(list)
        for transitions in space.events.arrivals(states, task_class, tagged=True):
            transitions, _ = transitions.split(
                sum_columns(transitions.rows, self._reducer.present) > 0
            )
            if transitions:
                entries[transitions.channel].append(
                    (transitions.source, space.number(transitions.rows), transitions.rate)
                )
        return entries

    def _limits(self, space: StateSpace) -> list[float]:
        """Limits slightly above those of the untagged chain, to allow for the task itself."""
        untagged = self.base.space
        known = {
            (untagged.encoding.lines.index(dimension.line), dimension.skipped): limit
            for dimension, limit in zip(untagged.dimensions, untagged.limits, strict=True)
        }
        keys = [
            (space.encoding.lines.index(dimension.line), dimension.skipped)
            for dimension in space.dimensions
        ]
        return [
            known[key] if dimension.own_limit else 1.05 * self._scale * known.get(key, np.inf) + 1
            for dimension, key in zip(space.dimensions, keys, strict=True)
        ]

    def _entry(self, parts: list[tuple[Ints, Ints, Floats]]) -> Matrix:
        source, target, rate = map(np.concatenate, zip(*parts, strict=True))
        shape = (len(self.base.states), len(self.chain.states))
        return sparse.csr_array((rate, (source, self.chain.place[target])), shape=shape)


def _check_supported(encoding: StateEncoding, task_class: int) -> None:
    tasks = encoding.model.classes[task_class]
    if returns_at_once(tasks) or can_be_empty(tasks.route) or (tasks.batch and tasks.supersede):
        raise NotApplicableError(f"the chain cannot follow individual tasks of {tasks.name}")
    if encoding.options.saturated and not encoding.one_visit:
        raise NotApplicableError("the chain does not follow tasks through an overloaded network")

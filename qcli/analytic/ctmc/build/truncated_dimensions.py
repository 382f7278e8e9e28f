"""The dimensions in which the state space is truncated, and estimates of its size."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qcli.analytic.ctmc.budget import ChainBudget, too_many_states
from qcli.analytic.ctmc.build.lines import UNDRAWN, TaskLine, sum_columns
from qcli.analytic.ctmc.build.state_encoding import (
    EncodedLevel,
    EncodedNode,
    EncodingOptions,
    StateEncoding,
)
from qcli.analytic.ctmc.build.transitions import StateRows
from qcli.model.core import Model
from qcli.numerics.arrays import Floats, Ints

# Heuristic: several lines are seldom all long at once, so the states kept lie in a ball of this
# p-norm rather than in a box.
_NORM = 1.5
_MIN_SECONDS_PER_STATE = 1e-5
_SHORT_LINE = 6  # a line that can never be longer is not truncated


class TruncatedDimension(NamedTuple):
    """A line whose length can be large or infinite, and so is given a limit."""

    line: TaskLine
    max_length: float  # the greatest length that the model allows
    drains: bool  # its departure rate grows with its length, as with abandonment
    level: EncodedLevel | None = None  # the priority level, if the line is a queue
    skipped: int = 0  # if only tasks that a server skipped count: their number of kinds
    own_limit: int = 0  # only for overtime, which is truncated independently
    is_orbit: bool = False  # the line is a retrial orbit

    def length(self, rows: StateRows) -> Ints:
        """The length that is limited, in each state."""
        columns = self.line.column.items()
        return sum_columns(
            rows, [c for token, c in columns if not self.skipped or token != UNDRAWN]
        )

    @property
    def token_count(self) -> int:
        """The number of different tokens that contribute to the number of states."""
        return self.skipped or (1 if self.level and self.level.shares else len(self.line.tokens))

    @property
    def is_ordered(self) -> bool:
        """Whether the number of states grows exponentially with the length."""
        return self.line.orders is not None and self.token_count > 1

    def states(self, limit: float) -> float:
        """The approximate number of configurations of the line up to this length."""
        length = int(min(limit, self.max_length))
        if self.is_ordered:
            return math.exp(min(length * math.log(self.token_count), 200))
        return float(math.comb(length + self.token_count, self.token_count))


def truncated_dimensions(encoding: StateEncoding) -> list[TruncatedDimension]:
    """The queues, retrial orbits and other lines of an encoding that need a limit."""
    found = [dimension for node in encoding.nodes for dimension in _node_dimensions(encoding, node)]
    for pool in encoding.pools:
        if pool.role == "retry":
            max_length = _population(encoding, {pool.task_class})
            found.append(TruncatedDimension(pool.line, max_length, drains=False, is_orbit=True))
    return [
        g for g in found if g.line.tokens and not g.line.saturated and g.max_length > _SHORT_LINE
    ]


def distance_terms(
    rows: StateRows, dimensions: Sequence[TruncatedDimension], limits: Sequence[float]
) -> Floats:
    """Each dimension's term (a row) in each state's scaled distance from the empty state.

    A state lies within the truncation if its terms sum to at most 1.
    """
    parts = np.zeros((len(dimensions), len(rows)))
    for index, (dimension, limit) in enumerate(zip(dimensions, limits, strict=True)):
        if dimension.own_limit:
            parts[index] = 2.0 * (dimension.length(rows) > limit)
        elif limit < dimension.max_length:
            parts[index] = (dimension.length(rows) / (limit + 0.5)) ** _NORM
    return parts


def can_overload(encoding: StateEncoding, dimension: TruncatedDimension) -> bool:
    """Whether the chain can be solved with this queue saturated, that is, never empty."""
    level = dimension.level
    return bool(
        level
        and math.isinf(dimension.max_length)
        and not dimension.drains
        and len(dimension.line.tokens) == 1
        and not (level.shares and encoding.nodes[level.key[0]].station.has_skills)
    )


def check_size(model: Model, budget: ChainBudget) -> None:
    """Raise `TooLargeError` for a clearly oversized chain, before SciPy is even imported."""
    states = _min_states(StateEncoding(model, EncodingOptions(), budget))
    if not budget.affords(states, _MIN_SECONDS_PER_STATE):
        raise too_many_states(states)


def _min_states(encoding: StateEncoding) -> float:
    """A rough lower estimate of the states: server configurations times short queues."""
    population = _population(encoding, set(range(len(encoding.model.classes))))
    states, places = 1.0, 0
    for node in encoding.nodes:
        servers = int(min(node.station.servers, population, node.station.capacity or math.inf, 1e9))
        sharing = node.station.discipline == "ps" or math.isinf(node.station.servers)
        lines = [level.serving for level in node.levels.values()]
        tokens = sum(len(line.tokens) for line in lines) // len(node.groups)
        places += tokens
        ways = math.comb((_SHORT_LINE if sharing else servers) + tokens, tokens)
        for line in lines:
            if line.orders and not node.station.sections and not node.station.groups:
                ways = max(ways, 2 ** min(servers, 200))
        states *= min(ways, 10**15)
    states *= math.prod(
        g.states(min(g.own_limit or _SHORT_LINE, _SHORT_LINE - 1))
        for g in truncated_dimensions(encoding)
        if math.isinf(g.max_length)
    )
    if math.isfinite(population):
        states = min(states, min(math.comb(int(population) + places - 1, places - 1), 10**15))
    return states


def _node_dimensions(encoding: StateEncoding, node: EncodedNode) -> Iterator[TruncatedDimension]:
    station = node.station
    for level in node.levels.values():
        indices = {kind.task_class for kind in level.kinds}
        classes = [encoding.model.classes[index] for index in indices]
        max_length = min(station.capacity or math.inf, _population(encoding, indices, node))
        if station.discipline == "ps" or math.isinf(station.servers):
            yield TruncatedDimension(level.serving, max_length, drains=math.isinf(station.servers))
            continue
        waiting = len(classes) if all(tasks.supersede for tasks in classes) else max_length
        if station.capacity and not (station.shifts or station.breakdowns or station.has_skills):
            waiting = min(waiting, station.capacity - station.servers)
        drains = any(tasks.patience for tasks in classes)
        if level.returned is level.fresh or station.discipline != "lcfs":
            yield TruncatedDimension(level.fresh, waiting, drains, level)
        elif level.returned.tokens:  # under preemptive lcfs every task starts at once
            yield TruncatedDimension(level.returned, max_length, drains=False)
        if level.shares and station.has_skills:
            groups = range(len(node.groups))
            skipped = sum(not all(node.serves(g, index) for g in groups) for index in indices)
            if skipped:
                yield TruncatedDimension(level.fresh, waiting, drains, level, skipped)
    if station.shifts:
        staff = station.shifts.values * (2 if station.shifts.period else 1)
        falls = [round(old - new) for old, new in pairwise(staff) if old > new] or [1]
        own_limit = max(falls) + 1 if station.shifts.period else sum(falls)
        yield TruncatedDimension(node.overtime, math.inf, drains=True, own_limit=own_limit)


def _population(
    encoding: StateEncoding, indices: set[int], node: EncodedNode | None = None
) -> float:
    """The greatest possible number of tasks of these classes, in all or at one station."""
    classes = {index: encoding.model.classes[index] for index in indices}
    sections = (node and node.station.sections) or {}
    max_length = sum(
        min(t.population or math.inf, sections.get(k, math.inf)) for k, t in classes.items()
    )
    all_balk = (
        t.balk[-1][0] if t.balk and t.balk[-1][1] == 1 else math.inf for t in classes.values()
    )
    return min(max_length, max(all_balk)) if node else max_length

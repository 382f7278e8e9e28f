"""The lines that are truncated, and how large a chain will be before it is built."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qcli.analytic.ctmc.budget import ChainBudget, can_afford_states, too_many_states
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

# Several lines are seldom all long at once, so the states kept are those in a ball of this norm.
_NORM = 1.5
_LEAST_SECONDS_A_STATE = 1e-5
_SHORT = 6  # a line that can never be longer is not truncated


class TruncatedDimension(NamedTuple):
    line: TaskLine
    most: float  # that the model lets it hold
    drains: bool  # the longer it is, the faster it empties
    level: EncodedLevel | None = None  # of a queue
    skipped: int = 0  # if it counts only the tasks that a server passed over: of how many kinds
    first: int = 0  # for overtime, which is cut off on its own: the limit to start with
    is_orbit: bool = False  # it holds the tasks that wait to retry

    def length(self, rows: StateRows) -> Ints:
        columns = self.line.column.items()
        return sum_columns(
            rows, [c for token, c in columns if not self.skipped or token != UNDRAWN]
        )

    @property
    def symbols(self) -> int:
        """How many tokens multiply its states."""
        return self.skipped or (1 if self.level and self.level.shares else len(self.line.tokens))

    @property
    def is_ordered(self) -> bool:
        return self.line.orders is not None and self.symbols > 1

    def states(self, limit: float) -> float:
        """About how many states it has up to this length."""
        length = int(min(limit, self.most))
        if self.is_ordered:
            return math.exp(min(length * math.log(self.symbols), 200))
        return float(math.comb(length + self.symbols, self.symbols))


def truncated_dimensions(layout: StateEncoding) -> list[TruncatedDimension]:
    found = [gauge for desk in layout.desks for gauge in _desk_gauges(layout, desk)]
    for pool in layout.pools:
        if pool.role == "retry":
            most = _population(layout, {pool.task_class})
            found.append(TruncatedDimension(pool.line, most, drains=False, is_orbit=True))
    return [g for g in found if g.line.tokens and not g.line.endless and g.most > _SHORT]


def distance_terms(
    rows: StateRows, gauges: Sequence[TruncatedDimension], limits: Sequence[float]
) -> Floats:
    """For each gauge, its part of each state's distance from empty. The edge is at a sum of 1."""
    parts = np.zeros((len(gauges), len(rows)))
    for index, (gauge, limit) in enumerate(zip(gauges, limits, strict=True)):
        if gauge.first:
            parts[index] = 2.0 * (gauge.length(rows) > limit)
        elif limit < gauge.most:
            parts[index] = (gauge.length(rows) / (limit + 0.5)) ** _NORM
    return parts


def can_overload(layout: StateEncoding, gauge: TruncatedDimension) -> bool:
    """Whether the chain can be solved with this queue taken as never empty."""
    level = gauge.level
    return bool(
        level
        and math.isinf(gauge.most)
        and not gauge.drains
        and len(gauge.line.tokens) == 1
        and not (level.shares and layout.desks[level.key[0]].station.has_skills)
    )


def check_size(model: Model, effort: ChainBudget) -> None:
    """Refuse, before scipy is loaded or a state is built, a chain that is plainly too large."""
    states = _least_states(StateEncoding(model, EncodingOptions(), effort))
    if not can_afford_states(effort, states, _LEAST_SECONDS_A_STATE):
        raise too_many_states(states)


def _least_states(layout: StateEncoding) -> float:
    """From the ways in which the servers can be busy, and short queues where they are endless."""
    everyone = _population(layout, set(range(len(layout.model.classes))))
    states, places = 1.0, 0
    for desk in layout.desks:
        servers = int(min(desk.station.servers, everyone, desk.station.capacity or math.inf, 1e9))
        sharing = desk.station.discipline == "ps" or math.isinf(desk.station.servers)
        lines = [level.serving for level in desk.levels.values()]
        tokens = sum(len(line.tokens) for line in lines) // len(desk.groups)
        places += tokens
        ways = math.comb((_SHORT if sharing else servers) + tokens, tokens)
        for line in lines:
            if line.orders and not desk.station.sections and not desk.station.groups:
                ways = max(ways, 2 ** min(servers, 200))
        states *= min(ways, 10**15)
    states *= math.prod(
        g.states(min(g.first or _SHORT, _SHORT - 1))
        for g in truncated_dimensions(layout)
        if math.isinf(g.most)
    )
    if math.isfinite(everyone):
        states = min(states, min(math.comb(int(everyone) + places - 1, places - 1), 10**15))
    return states


def _desk_gauges(layout: StateEncoding, desk: EncodedNode) -> Iterator[TruncatedDimension]:
    station = desk.station
    for level in desk.levels.values():
        indices = {kind.task_class for kind in level.kinds}
        classes = [layout.model.classes[index] for index in indices]
        most = min(station.capacity or math.inf, _population(layout, indices, desk))
        if station.discipline == "ps" or math.isinf(station.servers):
            yield TruncatedDimension(level.serving, most, drains=math.isinf(station.servers))
            continue
        waiting = len(classes) if all(tasks.supersede for tasks in classes) else most
        if station.capacity and not (station.shifts or station.breakdowns or station.has_skills):
            waiting = min(waiting, station.capacity - station.servers)
        drains = any(tasks.patience for tasks in classes)
        if level.returned is level.fresh or station.discipline != "lcfs":
            yield TruncatedDimension(level.fresh, waiting, drains, level)
        elif level.returned.tokens:  # under preemptive lcfs every task starts at once
            yield TruncatedDimension(level.returned, most, drains=False)
        if level.shares and station.has_skills:
            groups = range(len(desk.groups))
            skipped = sum(not all(desk.serves(g, index) for g in groups) for index in indices)
            yield from [TruncatedDimension(level.fresh, waiting, drains, level, skipped)] * bool(
                skipped
            )
    if station.shifts:
        staff = station.shifts.values * (2 if station.shifts.period else 1)
        falls = [round(old - new) for old, new in pairwise(staff) if old > new] or [1]
        first = max(falls) + 1 if station.shifts.period else sum(falls)
        yield TruncatedDimension(desk.overtime, math.inf, drains=True, first=first)


def _population(layout: StateEncoding, indices: set[int], desk: EncodedNode | None = None) -> float:
    """The most tasks of these classes that there can be, anywhere or at one station."""
    classes = {index: layout.model.classes[index] for index in indices}
    sections = (desk and desk.station.sections) or {}
    most = sum(min(t.population or math.inf, sections.get(k, math.inf)) for k, t in classes.items())
    all_balk = (
        t.balk[-1][0] if t.balk and t.balk[-1][1] == 1 else math.inf for t in classes.values()
    )
    return min(most, max(all_balk)) if desk else most

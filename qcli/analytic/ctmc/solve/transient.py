"""The chances of the states through time, piece by piece, and their periodic steady state."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple, Protocol

import numpy as np

from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError
from qcli.analytic.ctmc.occupation import (
    NO_OMITTED_MOMENTS,
    ChainStates,
    OccupationTimes,
    OmittedMoments,
)
from qcli.analytic.ctmc.segments import Regime, TimeSegment, index_of_instant
from qcli.numerics.arrays import Floats

_SETTLED = 1e-12
_ROUNDING = 3e-14
_MEMORY = 60  # cycles that the acceleration looks back on
_MANY_PIECES = 200


class ChainDynamics(Protocol):
    """How a chain moves. A spill is the chance that the truncation came into play, by gauge."""

    effort: ChainBudget

    @property
    def states(self) -> ChainStates: ...

    def with_effort(self, effort: ChainBudget) -> "ChainDynamics":
        """A copy that charges another allowance, and shares no cache that affects the charges."""

    def advance(self, p: Floats, regime: Regime, time: float) -> tuple[Floats, Floats, Floats]:
        """The end, the integral and the spill."""

    def cross(self, p: Floats, before: Regime, after: Regime) -> tuple[Floats, Floats]:
        """Over a change of regime: what `p` becomes, and the spill."""

    def at(self, p: Floats, regime: Regime, times: Floats) -> Floats: ...

    def pace(self, regime: Regime) -> float:
        """The greatest rate at which a state that matters is left."""

    def mass(self, p: Floats) -> float: ...


class SegmentSolution(NamedTuple):
    piece: TimeSegment
    start: Floats
    integral: Floats
    end: Floats


@dataclass
class ForwardSolution:
    dynamics: ChainDynamics
    records: list[SegmentSolution]
    after: Regime  # that follows the last piece
    final: Floats  # under that regime
    spill: Floats
    error: float = 0.0  # beside the spill
    periodic: bool = False
    excess: OmittedMoments = NO_OMITTED_MOMENTS

    def __post_init__(self) -> None:
        self.times = [record.piece.start for record in self.records] + [self.records[-1].piece.end]

    def with_effort(self, effort: ChainBudget) -> "ForwardSolution":
        """A copy whose later work is charged to `effort`, and leaves this course as it is."""
        return replace(self, dynamics=self.dynamics.with_effort(effort), records=list(self.records))

    def span(self, start: float, end: float) -> OccupationTimes:
        records = self.between(start, end)
        whole = self.periodic and len(records) == len(self.records)
        following = [*(record.piece.regime for record in records[1:]), self.after] if whole else []
        jumps = [
            (record.piece.regime, after, record.end)
            for record, after in zip(records, following, strict=False)
            if after.staff != record.piece.regime.staff
        ]
        stays = [(record.piece.regime, record.integral) for record in records]
        return OccupationTimes(
            self.dynamics.states, stays, end - start, self.doubt, whole, jumps, self.excess
        )

    def instant(self, time: float) -> OccupationTimes:
        """Just after any change that falls at this time."""
        index = self._cut(time)
        record = self.records[index] if index < len(self.records) else None
        stay = (record.piece.regime, record.start) if record else (self.after, self.final)
        return OccupationTimes(self.dynamics.states, [stay], 1.0, self.doubt, excess=self.excess)

    def between(self, start: float, end: float) -> list[SegmentSolution]:
        first = self._cut(start)
        return self.records[first : self._cut(end)]

    @property
    def doubt(self) -> float:
        return self.error + float(self.spill.sum())

    def _cut(self, time: float) -> int:
        """The index of the record that starts at `time`; one that runs across it is split."""
        if (index := index_of_instant(self.times, time)) is not None:
            return index
        index = bisect_right(self.times, time)
        piece, start, _, end = self.records[index - 1]
        middle, early, _ = self.dynamics.advance(start, piece.regime, time - piece.start)
        late = self.dynamics.advance(middle, piece.regime, piece.end - time)[1]
        self.records[index - 1 : index] = [
            SegmentSolution(piece._replace(end=time), start, early, middle),
            SegmentSolution(piece._replace(start=time), middle, late, end),
        ]
        self.times.insert(index, time)
        return index


def solve_forward(
    dynamics: ChainDynamics, p: Floats, pieces: Sequence[TimeSegment], after: Regime
) -> ForwardSolution:
    if not dynamics.effort.has_memory(3 * len(pieces) * p.nbytes):
        raise TooLargeError("the chain is too large for so many steps of time")
    records, spills = [], []
    for piece, following in zip(
        pieces, [*(later.regime for later in pieces[1:]), after], strict=True
    ):
        end, integral, spill = dynamics.advance(p, piece.regime, piece.length)
        records.append(SegmentSolution(piece, p, integral, end))
        p, at_change = dynamics.cross(end, piece.regime, following)
        spills.append(spill + at_change)
    return ForwardSolution(dynamics, records, after, p, np.sum(spills, axis=0))


def solve_periodic(
    dynamics: ChainDynamics, p: Floats, pieces: Sequence[TimeSegment], slowest: float
) -> ForwardSolution:
    """The course that ends as it starts, by Anderson's acceleration of one cycle after another.

    `slowest` is the mean duration of the model's longest activity. A disturbance can last so long,
    even if it changes too little in one cycle to be seen.
    """
    p = _first_guess(dynamics, p, pieces)
    least_lasting = max(slowest / (pieces[-1].end - pieces[0].start), 1.0)
    starts: list[Floats] = []
    changes: list[Floats] = []
    for cycles in count(1):
        course = solve_forward(dynamics, p, pieces, pieces[0].regime)
        if dynamics.mass(course.final) <= 0:
            raise TooLargeError("too many servers work overtime for the chain")
        starts.append(p)
        changes.append(course.final / dynamics.mass(course.final) - p)
        change = _size(changes[-1])
        if len(starts) > _MEMORY + 1:  # the first is kept, as it lay furthest off
            del starts[1], changes[1]
        dynamics.effort.require_memory(6 * len(starts) * p.nbytes)
        dynamics.effort.spend(len(starts) * (2e-5 + len(p) * (1e-8 + 4e-10 * len(starts))))
        # How many cycles a disturbance lasts: how far each start lay off, over how far it moved.
        lasting = max(
            _size(p + changes[-1] - start) / max(_size(moved), _ROUNDING)
            for start, moved in zip(starts, changes, strict=True)
        )
        lasting = max(lasting, least_lasting)
        enough = max(_SETTLED / lasting, min(1e-7, 1e-2 * float(course.spill.sum())))
        if change <= max(enough, _ROUNDING * max(1.0, cycles / 10)):
            break
        p = _accelerated(starts[-_MEMORY:], changes[-_MEMORY:])
        p /= dynamics.mass(p)
    course.spill = course.spill * lasting
    course.error, course.periodic = max(change * lasting, 1e-16 * least_lasting), True
    return course


def _first_guess(dynamics: ChainDynamics, p: Floats, pieces: Sequence[TimeSegment]) -> Floats:
    """Most queues forget their start in a small part of a long cycle, so its end is run first."""
    first = pieces[0].regime
    if len(pieces) < _MANY_PIECES:
        return p
    index = max(i for i in range(7 * len(pieces) // 8) if pieces[i].regime.staff == first.staff)
    guess = solve_forward(dynamics, p, pieces[index:], first).final if index else p
    return guess / dynamics.mass(guess) if dynamics.mass(guess) > 0 else p


def _size(vector: Floats) -> float:
    return float(np.abs(vector).sum())


def _accelerated(starts: list[Floats], changes: list[Floats]) -> Floats:
    """The mixture of the last cycles' ends whose starts, mixed alike, would have moved least."""
    ends = np.array(starts) + np.array(changes)
    if len(starts) > 1:
        steps = np.diff(np.array(changes), axis=0)
        scales = np.linalg.norm(steps, axis=1)[:, None] + 1e-300
        weights = np.linalg.lstsq((steps / scales).T, changes[-1], rcond=1e-12)[0]
        mixed = np.maximum(ends[-1] - weights @ (np.diff(ends, axis=0) / scales), 0.0)
        if mixed.sum() > 0.5:
            return np.asarray(mixed)
    return np.asarray(np.maximum(ends[-1], 0.0))

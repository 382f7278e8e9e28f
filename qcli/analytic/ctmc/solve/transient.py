"""Kolmogorov's forward equations with piecewise constant rates, and their periodic steady state."""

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
from qcli.numerics.fixed_point import anderson_step

_TOLERANCE = 1e-12
_ROUNDING = 3e-14
_MEMORY = 60  # the number of past cycles that Anderson acceleration uses
_MANY_SEGMENTS = 200


class ChainDynamics(Protocol):
    """Evolves a chain's distribution `p` through time.

    The boundary mass is, for each dimension, the probability flow that the truncation drops. It
    bounds the truncation error (Munsky and Khammash, 2006).
    """

    budget: ChainBudget

    @property
    def states(self) -> ChainStates:
        """The chain's states."""

    def with_budget(self, budget: ChainBudget) -> "ChainDynamics":
        """A copy that charges another budget, and shares no cache that affects the charges."""

    def advance(self, p: Floats, regime: Regime, time: float) -> tuple[Floats, Floats, Floats]:
        """The distribution after `time`, its integral over that time, and the boundary mass."""

    def change_regime(self, p: Floats, before: Regime, after: Regime) -> tuple[Floats, Floats]:
        """The distribution just after a change of regime, and the boundary mass."""

    def at(self, p: Floats, regime: Regime, times: Floats) -> Floats:
        """The distribution after each of `times`, as rows."""

    def max_rate(self, regime: Regime) -> float:
        """The greatest exit rate of any state that has non-negligible probability."""

    def mass(self, p: Floats) -> float:
        """The total probability in a state vector."""


class SegmentSolution(NamedTuple):
    """The distribution at the start and the end of a time segment, and its integral over it."""

    segment: TimeSegment
    start: Floats
    integral: Floats
    end: Floats


@dataclass
class ForwardSolution:
    """The solution of the forward equations over consecutive time segments."""

    dynamics: ChainDynamics
    records: list[SegmentSolution]
    after: Regime  # the regime that follows the last segment
    final: Floats  # the distribution at the end, in the states of that regime
    boundary_mass: Floats
    error: float = 0.0  # in addition to the boundary mass
    periodic: bool = False
    omitted: OmittedMoments = NO_OMITTED_MOMENTS

    def __post_init__(self) -> None:
        self.times = [record.segment.start for record in self.records] + [
            self.records[-1].segment.end
        ]

    def with_budget(self, budget: ChainBudget) -> "ForwardSolution":
        """An independent copy whose later work is charged to `budget`."""
        return replace(self, dynamics=self.dynamics.with_budget(budget), records=list(self.records))

    def occupation(self, start: float, end: float) -> OccupationTimes:
        """The occupation times of the interval from `start` to `end`."""
        records = self.between(start, end)
        whole = self.periodic and len(records) == len(self.records)
        following = (
            [*(record.segment.regime for record in records[1:]), self.after] if whole else []
        )
        jumps = [
            (record.segment.regime, after, record.end)
            for record, after in zip(records, following, strict=False)
            if after.staff != record.segment.regime.staff
        ]
        stays = [(record.segment.regime, record.integral) for record in records]
        return OccupationTimes(
            self.dynamics.states, stays, end - start, self.total_error, whole, jumps, self.omitted
        )

    def occupation_at(self, time: float) -> OccupationTimes:
        """The distribution at an instant, just after any change of regime at that time."""
        index = self._cut(time)
        record = self.records[index] if index < len(self.records) else None
        stay = (record.segment.regime, record.start) if record else (self.after, self.final)
        return OccupationTimes(
            self.dynamics.states, [stay], 1.0, self.total_error, omitted=self.omitted
        )

    def between(self, start: float, end: float) -> list[SegmentSolution]:
        """The records that cover exactly this interval. Records are split where needed."""
        first = self._cut(start)
        return self.records[first : self._cut(end)]

    @property
    def total_error(self) -> float:
        """The error of the distributions in the 1-norm, including that of the truncation."""
        return self.error + float(self.boundary_mass.sum())

    def _cut(self, time: float) -> int:
        """The index of the record that starts at `time`, splitting a record if necessary."""
        if (index := index_of_instant(self.times, time)) is not None:
            return index
        index = bisect_right(self.times, time)
        segment, start, _, end = self.records[index - 1]
        middle, early, _ = self.dynamics.advance(start, segment.regime, time - segment.start)
        late = self.dynamics.advance(middle, segment.regime, segment.end - time)[1]
        self.records[index - 1 : index] = [
            SegmentSolution(segment._replace(end=time), start, early, middle),
            SegmentSolution(segment._replace(start=time), middle, late, end),
        ]
        self.times.insert(index, time)
        return index


def solve_forward(
    dynamics: ChainDynamics, p: Floats, segments: Sequence[TimeSegment], after: Regime
) -> ForwardSolution:
    """Solve the forward equations from the distribution `p`. `after` is the regime at the end."""
    if not dynamics.budget.has_memory(3 * len(segments) * p.nbytes):
        raise TooLargeError("the chain is too large for so many time steps")
    records, boundary_masses = [], []
    for segment, following in zip(
        segments, [*(later.regime for later in segments[1:]), after], strict=True
    ):
        end, integral, boundary_mass = dynamics.advance(p, segment.regime, segment.length)
        records.append(SegmentSolution(segment, p, integral, end))
        p, at_change = dynamics.change_regime(end, segment.regime, following)
        boundary_masses.append(boundary_mass + at_change)
    return ForwardSolution(dynamics, records, after, p, np.sum(boundary_masses, axis=0))


def solve_periodic(
    dynamics: ChainDynamics, p: Floats, segments: Sequence[TimeSegment], slowest: float
) -> ForwardSolution:
    """The periodic steady state: the fixed point of one cycle, by Anderson acceleration from `p`.

    `slowest` is the mean duration of the model's longest activity. It is a lower bound on the
    relaxation time, which cannot be observed if a mode changes very little in one cycle.
    """
    p = _first_guess(dynamics, p, segments)
    min_relaxation = max(slowest / (segments[-1].end - segments[0].start), 1.0)
    starts: list[Floats] = []
    changes: list[Floats] = []
    for cycles in count(1):
        forward = solve_forward(dynamics, p, segments, segments[0].regime)
        if dynamics.mass(forward.final) <= 0:
            raise TooLargeError("too many servers work overtime for the chain")
        starts.append(p)
        changes.append(forward.final / dynamics.mass(forward.final) - p)
        change = _norm(changes[-1])
        if len(starts) > _MEMORY + 1:  # keep the first, which is furthest from the fixed point
            del starts[1], changes[1]
        dynamics.budget.require_memory(6 * len(starts) * p.nbytes)
        dynamics.budget.spend(len(starts) * (2e-5 + len(p) * (1e-8 + 4e-10 * len(starts))))
        # The relaxation time in cycles: each start's distance from the solution over its step.
        relaxation = max(
            _norm(p + changes[-1] - start) / max(_norm(moved), _ROUNDING)
            for start, moved in zip(starts, changes, strict=True)
        )
        relaxation = max(relaxation, min_relaxation)
        tolerance = max(
            _TOLERANCE / relaxation, min(1e-7, 1e-2 * float(forward.boundary_mass.sum()))
        )
        if change <= max(tolerance, _ROUNDING * max(1.0, cycles / 10)):
            break
        p = _accelerated(starts[-_MEMORY:], changes[-_MEMORY:])
        p /= dynamics.mass(p)
    forward.boundary_mass = forward.boundary_mass * relaxation
    forward.error, forward.periodic = max(change * relaxation, 1e-16 * min_relaxation), True
    return forward


def _first_guess(dynamics: ChainDynamics, p: Floats, segments: Sequence[TimeSegment]) -> Floats:
    """Improve `p` by solving the last part of a long cycle, as most queues soon forget a start."""
    first = segments[0].regime
    if len(segments) < _MANY_SEGMENTS:
        return p
    index = max(i for i in range(7 * len(segments) // 8) if segments[i].regime.staff == first.staff)
    guess = solve_forward(dynamics, p, segments[index:], first).final if index else p
    return guess / dynamics.mass(guess) if dynamics.mass(guess) > 0 else p


def _norm(vector: Floats) -> float:
    return float(np.abs(vector).sum())


def _accelerated(starts: list[Floats], changes: list[Floats]) -> Floats:
    """The next start by Anderson acceleration, or the last cycle's end if that step fails."""
    mixed = np.maximum(anderson_step(starts, changes, rcond=1e-12, normalize=True), 0.0)
    return np.asarray(mixed if mixed.sum() > 0.5 else np.maximum(starts[-1] + changes[-1], 0.0))

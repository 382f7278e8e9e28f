"""The outcomes of the tasks that arrive during an interval, when rates change over time.

Kolmogorov's backward equations of the tagged chain give a task's expected future reward in each
state at each time. The forward equations give the states in which the arriving tasks start.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from itertools import groupby, pairwise
from typing import NamedTuple, Protocol

import numpy as np

from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError
from qcli.analytic.ctmc.measures import OutcomeName, TimeName
from qcli.analytic.ctmc.segments import (
    Regime,
    TimeSegment,
    index_of_instant,
    last_change,
    longest_period,
    regime_at,
    split_into_segments,
)
from qcli.analytic.ctmc.solve.time_scales import longest_holding_time
from qcli.analytic.ctmc.solve.transient import ForwardSolution, SegmentSolution
from qcli.analytic.ctmc.solve.uniformization import Uniformization
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.numerics.accuracy import ValueWithError
from qcli.numerics.arrays import Floats

# The rewards that are times, and the states in which each accrues. The other rewards are counts of
# events, and `stuck`, which is 1 for a task that never leaves.
_TIME_REWARDS = {"wait": "waiting", "response": "present"}
_RESOLVED = 1e-14
_MAX_NODES = 1_000
_SECONDS_PER_SEGMENT = 3e-5  # nominal, in addition to the work of uniformization
_SECONDS_PER_QUADRATURE = 2e-4
_PERCENTILE_STEPS = 4  # the search for a percentile evaluates at least this many probabilities


class TaggedDynamics(Protocol):
    """A tagged task's chain over time. Values are row vectors over its states."""

    @property
    def has_boundary(self) -> bool:
        """Whether the truncation drops any transition."""

    @property
    def abandonment_rate(self) -> float | None:
        """The rate at which the task abandons while it waits, if that is constant."""

    def with_budget(self, budget: ChainBudget) -> "TaggedDynamics":
        """A copy that charges another budget, and shares no cache that affects the charges."""

    def follow(self, forward: ForwardSolution) -> tuple[Floats, float]:
        """The expected tasks in each state at the end, and the number that met the boundary."""

    def check_wait_clock(self) -> None:
        """Raise `NotApplicableError` unless the wait is a single interval from the arrival."""

    def can_be_dropped(self, regime: Regime) -> bool:
        """Whether an admitted task can be dropped at a later visit."""

    def key(self, regime: Regime) -> Hashable:
        """A key that is equal for regimes that have the same effect on the task."""

    def vector(self, name: str, regime: Regime) -> Floats:
        """As `TaggedChain.vector`."""

    def backward_propagator(self, regime: Regime, *, stopped: bool) -> Uniformization:
        """The propagator of the backward equations. With `stopped`, service is absorbing."""

    def pull_back(self, values: Floats, before: Regime, after: Regime) -> Floats:
        """The values just before a change of regime, from those just after it."""

    def enter(self, p: Floats, regime: Regime) -> Floats:
        """The arrival rate into each state, given distributions `p` of the untagged chain."""

    def cohort(self, record: SegmentSolution) -> tuple[Floats, Floats, Floats]:
        """The expected tasks by state at a segment's start, integrated over it, and at its end.

        The last two include the segment's arrivals. The first may be any set of earlier tasks.
        """


class FollowUp(NamedTuple):
    """How far beyond the forward solution the tasks are followed, and what remains then."""

    time: float  # the time up to which tasks are followed
    some_stuck: bool  # some tasks never leave
    boundary_mass: float  # the expected number of tasks that meet the truncation boundary
    omitted: float  # the total time left of the few tasks still present at `time`


class BackwardSolution:
    """The expected future rewards of one class's tasks, at any time of a forward solution.

    `follow_up` returns the result of `find_follow_up`, which all requests for the class share.
    """

    def __init__(
        self,
        model: Model,
        forward: ForwardSolution,
        tagged: TaggedDynamics,
        budget: ChainBudget,
        follow_up: Callable[[], FollowUp],
    ) -> None:
        self.model, self.budget, self.follow_up = model, budget, follow_up
        self.forward, self.tagged = forward.with_budget(budget), tagged.with_budget(budget)
        self._values: dict[str, tuple[list[float], list[Floats]]] = {}
        self._total_reward: dict[tuple[str, float, float], tuple[float, float]] = {}
        self._constant_regime: dict[tuple[Hashable, TimeName, bool, float], Floats] = {}

    def total_reward(self, record: SegmentSolution, reward: str) -> tuple[float, float]:
        """The expected reward of a segment's arrivals, and the greatest from any one state."""
        segment = record.segment
        key = (reward, segment.start, segment.end)
        if key not in self._total_reward:
            first = self._reward_to_go(reward, segment.start)
            last = self._reward_to_go(reward, segment.end)
            start, integral, end = self.tagged.cohort(record)
            last = self.tagged.pull_back(last, segment.regime, regime_at(self.model, segment.end))
            total = self._rate(reward, segment.regime) @ integral + last @ end - first @ start
            self._total_reward[key] = max(float(total), 0.0), float(first.max())
        return self._total_reward[key]

    def find_follow_up(self) -> FollowUp:
        """Double the follow-up time until every task has left, or the rest never will."""
        end, model, tagged = self.forward.times[-1], self.model, self.tagged
        tasks, boundary_mass = tagged.follow(self.forward)
        longest = longest_period(model)
        max_rate = max(
            tagged.vector("finished", r.segment.regime).max() for r in self.forward.records
        )
        beyond, before = 64 / max_rate if max_rate else end, None
        while True:
            present = tagged.vector("present", regime_at(model, end + beyond))
            stuck = self._step_back("stuck", present, end, end + beyond)
            has_left = stuck @ tasks <= _RESOLVED * max(tasks.sum(), 1.0)
            has_seen_all = beyond / 2 > max(last_change(model) - end, 0.0) + longest
            if has_left or (
                has_seen_all and before is not None and abs(stuck - before).max() < 1e-11
            ):
                break
            beyond, before = 2 * beyond, stuck
        if tagged.has_boundary:
            boundary_mass += float(
                self._step_back("boundary", 0 * present, end, end + beyond) @ tasks
            )
        omitted = float(stuck @ tasks) * longest_holding_time(model) if has_left else 0.0
        return FollowUp(end + beyond, not has_left, boundary_mass, omitted)

    def count_by_time(
        self, record: SegmentSolution, clock: TimeName, time: float, *, within: bool
    ) -> float:
        """The expected arrivals of a segment that succeed `within` the time, or else exceed it."""
        segment, tagged = record.segment, self.tagged
        key = (tagged.key(segment.regime), clock, within, time)
        if key not in self._constant_regime:
            self._constant_regime[key] = self._within_regime(
                segment.regime, clock, np.array([time]), within=within
            )[0]
        found = float(tagged.enter(record.integral, segment.regime) @ self._constant_regime[key])
        ahead = self._merged_segments(segment.start, segment.end + time)
        first = max(segment.start, ahead[0].end - time)
        if len(ahead) == 1 or first >= segment.end:
            return found
        # Tasks that arrive shortly before a change are affected by it: integrate over arrival time.
        cuts = [cut for later in ahead[1:-1] if first < (cut := later.end - time) < segment.end]
        dynamics = self.forward.dynamics
        p = dynamics.advance(record.start, segment.regime, first - segment.start)[0]
        max_rate = dynamics.max_rate(segment.regime) + max(
            tagged.backward_propagator(s.regime, stopped=False).rate for s in ahead
        )
        for low, high in pairwise([first, *cuts, segment.end]):
            self.budget.spend(_SECONDS_PER_QUADRATURE + _SECONDS_PER_SEGMENT * len(ahead))
            jumps = max_rate * (high - low) * (1 - 1e-9)  # so that rounding cannot add nodes
            nodes, weights = _gauss_legendre(4 * math.ceil(0.5 * math.sqrt(jumps) + 1.5))
            arrivals = low + (high - low) * nodes
            entering = tagged.enter(
                dynamics.at(p, segment.regime, arrivals - first), segment.regime
            )
            met = [later for later in ahead if later.start < (low + high) / 2 + time]
            values = (
                self._across_changes(met, arrivals, time, clock, within=within)
                - self._constant_regime[key]
            )
            found += (high - low) * float(weights @ (entering * values).sum(axis=1))
        return found

    def _merged_segments(self, start: float, end: float) -> list[TimeSegment]:
        """The time segments, with neighbours joined if they have the same effect on the task."""
        segments = split_into_segments(self.model, start, end)
        self.budget.spend(_SECONDS_PER_SEGMENT * len(segments))
        alike = (list(run) for _, run in groupby(segments, lambda p: self.tagged.key(p.regime)))
        return [run[0]._replace(end=run[-1].end) for run in alike]

    def _within_regime(
        self, regime: Regime, clock: TimeName, times: Floats, *, within: bool
    ) -> Floats:
        """The probability from each state, for each of `times`, if the regime does not change."""
        propagator = self.tagged.backward_propagator(regime, stopped=clock == "wait")
        if clock == "wait":
            name = "serving" if within else "waiting"
        else:
            name = "finished" if within else "present"
        goal = self.tagged.vector(name, regime)
        if len(times) == 1:
            end, integral = (row[None] for row in propagator.advance(goal, float(times[0])))
        else:
            end, integral = propagator.at(goal, times)
        return integral if name == "finished" else end  # finishing is a rate, so it is integrated

    def _across_changes(
        self,
        met: Sequence[TimeSegment],
        arrivals: Floats,
        time: float,
        clock: TimeName,
        *,
        within: bool,
    ) -> Floats:
        """The probability from each state, for each arrival time, through the segments `met`."""
        values = self._within_regime(
            met[-1].regime, clock, arrivals + time - met[-1].start, within=within
        )
        for segment, later in reversed(list(pairwise(met))):
            values = self.tagged.pull_back(values, segment.regime, later.regime)
            propagator = self.tagged.backward_propagator(segment.regime, stopped=clock == "wait")
            if segment is met[0]:
                lengths = segment.end - arrivals
                values = propagator.advance_each(values, lengths)
            else:
                lengths = np.array([segment.length])
                values = propagator.advance(values, segment.length)[0]
            if within and clock == "response":
                values = values + self._within_regime(segment.regime, clock, lengths, within=within)
        return values

    def _rate(self, reward: str, regime: Regime) -> Floats:
        if reward == "stuck":
            return 0 * self.tagged.vector("present", regime)
        return self.tagged.vector(_TIME_REWARDS.get(reward, reward), regime)

    def _step_back(self, reward: str, values: Floats, start: float, end: float) -> Floats:
        """Solve the backward equations from `end` to `start`, both just after any change."""
        after = regime_at(self.model, end)
        for segment in reversed(self._merged_segments(start, end)):
            regime = segment.regime
            if reward == "boundary":  # mass lost in a shift change has met the boundary too
                values = 1 - self.tagged.pull_back(1 - values, regime, after)
            else:
                values = self.tagged.pull_back(values, regime, after)
            propagator = self.tagged.backward_propagator(regime, stopped=False)
            values = propagator.advance_with_source(
                values, self._rate(reward, regime), segment.length
            )
            after = regime
        return values

    def _reward_to_go(self, reward: str, time: float) -> Floats:
        """The expected future reward of a task in each state at this time."""
        if reward not in self._values:
            times = [*self.forward.times, self.follow_up().time]
            present = self.tagged.vector("present", regime_at(self.model, times[-1]))
            values = [present if reward == "stuck" else np.zeros(len(present))]
            for start, end in reversed(list(pairwise(times))):
                values.append(self._step_back(reward, values[-1], start, end))
            self._values[reward] = times, values[::-1]
        times, values = self._values[reward]
        index = index_of_instant(times, time)
        if index is None:
            index = bisect_left(times, time)
            values.insert(index, self._step_back(reward, values[index], time, times[index]))
            times.insert(index, time)
        return values[index]


class ArrivalCohort:
    """The `TaggedOutcomes` of the tasks that arrive between two times."""

    def __init__(self, backward: BackwardSolution, start: float, end: float) -> None:
        self._backward, self._records = backward, backward.forward.between(start, end)
        entering = (backward.tagged.enter(r.integral, r.segment.regime) for r in self._records)
        self._count = cache(self._compute_count)
        self._admitted = sum(float(rates.sum()) for rates in entering)

    def total(self, outcome: OutcomeName) -> ValueWithError:
        may_be_unbounded = outcome in _TIME_REWARDS and self._backward.follow_up().some_stuck
        if may_be_unbounded and self._total_reward("stuck")[0] > 1e-9 * self._admitted:
            return ValueWithError(math.inf)
        abandonment_rate = self._backward.tagged.abandonment_rate
        if outcome == "abandoned" and abandonment_rate is not None:
            return (
                self.total("wait") * abandonment_rate if abandonment_rate else ValueWithError(0.0)
            )
        total, largest = self._total_reward(outcome)
        omitted = self._backward.follow_up().omitted if outcome in _TIME_REWARDS else 0.0
        return ValueWithError(total, self._error * largest + omitted)

    def squares(self, clock: TimeName) -> ValueWithError:
        raise NotApplicableError("over time, the chain gives no standard deviations")

    def beyond(self, clock: TimeName, time: float) -> ValueWithError:
        budget = self._backward.budget
        with budget.at_most(budget.allowance / _PERCENTILE_STEPS):
            budget.require(_SECONDS_PER_QUADRATURE * len(self._records))
            return self._count(clock, time, within=False)

    def within(self, clock: TimeName, time: float) -> ValueWithError:
        tagged, records = self._backward.tagged, self._backward.forward.records
        # The clock of a wait stops at the first service, so it would miss a later loss.
        if clock == "wait" and any(tagged.can_be_dropped(r.segment.regime) for r in records):
            raise NotApplicableError(
                "over time, the chain gives no service level where tasks are dropped on the way"
            )
        return self._count(clock, time, within=True)

    def _compute_count(self, clock: TimeName, time: float, *, within: bool) -> ValueWithError:
        if clock == "wait":
            self._backward.tagged.check_wait_clock()
        parts = (self._backward.count_by_time(r, clock, time, within=within) for r in self._records)
        return ValueWithError(max(sum(parts), 0.0), self._error + 1e-10 * self._admitted)

    def _total_reward(self, reward: str) -> tuple[float, float]:
        sums, largest = zip(
            *(self._backward.total_reward(r, reward) for r in self._records), strict=True
        )
        return sum(sums), max(largest)

    @property
    def _error(self) -> float:
        boundary_mass = (
            self._backward.follow_up().boundary_mass if self._backward.tagged.has_boundary else 0.0
        )
        return self._backward.forward.total_error * self._admitted + max(boundary_mass, 0.0)


@cache
def _gauss_legendre(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    if count > _MAX_NODES:
        raise TooLargeError("the chain's rates are too high to follow tasks for so long")
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2

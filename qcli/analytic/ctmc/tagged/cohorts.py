"""The fates of the tasks that arrive in a stretch of time, followed through later changes.

The backward equations of a tagged task give what lies ahead of it in each state at each time. The
forward equations say in which states the arrivals of the stretch find themselves.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from itertools import groupby, pairwise
from typing import NamedTuple, Protocol

import numpy as np

from qcli.analytic.ctmc import segments
from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError
from qcli.analytic.ctmc.measures import OutcomeName, TimeName
from qcli.analytic.ctmc.quantities import Amount
from qcli.analytic.ctmc.segments import Regime, TimeSegment
from qcli.analytic.ctmc.solve.time_scales import longest_holding_time
from qcli.analytic.ctmc.solve.transient import ForwardSolution, SegmentSolution
from qcli.analytic.ctmc.solve.uniformization import Uniformization
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.numerics.arrays import Floats

# A task gains time while in these states. Its other gains are events, and `stuck`: never leaving.
_GAINS = {"wait": "waiting", "response": "present"}
_RESOLVED = 1e-14
_MOST_NODES = 1_000
_SECONDS_A_SEGMENT = 3e-5  # nominal, beside the work of the flows
_SECONDS_A_QUADRATURE = 2e-4
_PERCENTILE_STEPS = 4  # the search for a percentile takes at least so many probabilities


class TaggedDynamics(Protocol):
    """A tagged task's own chain. Values are rows over its states."""

    @property
    def has_edge(self) -> bool: ...

    @property
    def impatience(self) -> float | None:
        """The rate at which the task gives up, if that is the same whenever it waits."""

    def with_effort(self, effort: ChainBudget) -> "TaggedDynamics":
        """A copy that charges another allowance, and shares no cache that affects the charges."""

    def follow(self, course: ForwardSolution) -> tuple[Floats, float]:
        """Expected tasks by state at the end, and how many met a truncation on the way."""

    def check_wait_clock(self) -> None:
        """Refuse unless the task's wait is one stretch from its arrival."""

    def can_be_dropped(self, regime: Regime) -> bool:
        """Whether an admitted task can be dropped at a later visit."""

    def key(self, regime: Regime) -> Hashable:
        """Equal for regimes that the task cannot tell apart."""

    def vector(self, name: str, regime: Regime) -> Floats: ...

    def backward(self, regime: Regime, *, stopped: bool) -> Uniformization:
        """If `stopped`, the chain stands still once the task is in service."""

    def pull(self, values: Floats, before: Regime, after: Regime) -> Floats:
        """Values just after a change, as seen from just before it."""

    def enter(self, p: Floats, regime: Regime) -> Floats:
        """The rate of entry into each state, for rows of chances of the plain chain's states."""

    def cohort(self, record: SegmentSolution) -> tuple[Floats, Floats, Floats]:
        """Expected tasks by state: some at the start; and these with the piece's arrivals,
        integrated over it and at its end."""


class FollowUp(NamedTuple):
    time: float  # to which tasks are followed
    some_stuck: bool
    spill: float  # tasks that meet the truncation
    omitted: float  # the time yet to be spent by the few tasks that are not followed to their end


class BackwardSolution:
    """What lies ahead of the tasks of one class, at any time of a course.

    `ending` gives the result of `find_ending`, which all requests for the class share.
    """

    def __init__(
        self,
        model: Model,
        course: ForwardSolution,
        follower: TaggedDynamics,
        effort: ChainBudget,
        ending: Callable[[], FollowUp],
    ) -> None:
        self.model, self.effort, self._ending = model, effort, ending
        self.course, self.follower = course.with_effort(effort), follower.with_effort(effort)
        self._ahead: dict[str, tuple[list[float], list[Floats]]] = {}
        self._gathered: dict[tuple[str, float, float], tuple[float, float]] = {}
        self._settled: dict[tuple[Hashable, TimeName, bool, float], Floats] = {}

    def gathered(self, record: SegmentSolution, gain: str) -> tuple[float, float]:
        """The sum of a gain over a piece's arrivals, and the most that one task can gain."""
        piece = record.piece
        key = (gain, piece.start, piece.end)
        if key not in self._gathered:
            first, last = self._value(gain, piece.start), self._value(gain, piece.end)
            start, integral, end = self.follower.cohort(record)
            last = self.follower.pull(last, piece.regime, segments.regime_at(self.model, piece.end))
            total = self._rate(gain, piece.regime) @ integral + last @ end - first @ start
            self._gathered[key] = max(float(total), 0.0), float(first.max())
        return self._gathered[key]

    @property
    def ending(self) -> FollowUp:
        """How far the tasks are followed."""
        return self._ending()

    def find_ending(self) -> FollowUp:
        """Look further and further beyond the course, until every task has left or never will."""
        end, model, follower = self.course.times[-1], self.model, self.follower
        tasks, spill = follower.follow(self.course)
        longest = segments.longest_period(model)
        pace = max(follower.vector("finished", r.piece.regime).max() for r in self.course.records)
        beyond, before = 64 / pace if pace else end, None
        while True:
            present = follower.vector("present", segments.regime_at(model, end + beyond))
            stuck = self._back("stuck", present, end, end + beyond)
            has_left = stuck @ tasks <= _RESOLVED * max(tasks.sum(), 1.0)
            has_seen_all = beyond / 2 > max(segments.last_change(model) - end, 0.0) + longest
            if has_left or (
                has_seen_all and before is not None and abs(stuck - before).max() < 1e-11
            ):
                break
            beyond, before = 2 * beyond, stuck
        if follower.has_edge:
            spill += float(self._back("edge", 0 * present, end, end + beyond) @ tasks)
        omitted = float(stuck @ tasks) * longest_holding_time(model) if has_left else 0.0
        return FollowUp(end + beyond, not has_left, spill, omitted)

    def chance(
        self, record: SegmentSolution, clock: TimeName, time: float, *, within: bool
    ) -> float:
        """How many of a piece's arrivals get through within `time`, or are still there after it."""
        piece, follower = record.piece, self.follower
        key = (follower.key(piece.regime), clock, within, time)
        if key not in self._settled:
            self._settled[key] = self._alone(piece.regime, clock, within, np.array([time]))[0]
        found = float(follower.enter(record.integral, piece.regime) @ self._settled[key])
        ahead = self._segments(piece.start, piece.end + time)
        first = max(piece.start, ahead[0].end - time)
        if len(ahead) == 1 or first >= piece.end:
            return found
        # Those who arrive shortly before a change live through it: integrate over their arrival.
        cuts = [cut for later in ahead[1:-1] if first < (cut := later.end - time) < piece.end]
        dynamics = self.course.dynamics
        p = dynamics.advance(record.start, piece.regime, first - piece.start)[0]
        pace = dynamics.pace(piece.regime) + max(
            follower.backward(s.regime, stopped=False).rate for s in ahead
        )
        for low, high in pairwise([first, *cuts, piece.end]):
            self.effort.spend(_SECONDS_A_QUADRATURE + _SECONDS_A_SEGMENT * len(ahead))
            nodes, weights = _gauss(4 * math.ceil(0.5 * math.sqrt(pace * (high - low)) + 1.5))
            arrivals = low + (high - low) * nodes
            entering = follower.enter(dynamics.at(p, piece.regime, arrivals - first), piece.regime)
            met = [segment for segment in ahead if segment.start < (low + high) / 2 + time]
            values = self._across(met, arrivals, time, clock, within) - self._settled[key]
            found += (high - low) * float(weights @ (entering * values).sum(axis=1))
        return found

    def _segments(self, start: float, end: float) -> list[TimeSegment]:
        """Pieces, joined where the task cannot tell them apart."""
        pieces = segments.split_into_segments(self.model, start, end)
        self.effort.spend(_SECONDS_A_SEGMENT * len(pieces))
        alike = (list(run) for _, run in groupby(pieces, lambda p: self.follower.key(p.regime)))
        return [run[0]._replace(end=run[-1].end) for run in alike]

    def _alone(self, regime: Regime, clock: TimeName, within: bool, times: Floats) -> Floats:
        """The chance from each state, for each of `times`, with no change on the way."""
        flow = self.follower.backward(regime, stopped=clock == "wait")
        name = {"wait": ("waiting", "serving"), "response": ("present", "finished")}[clock][within]
        goal = self.follower.vector(name, regime)
        if len(times) == 1:
            return flow.advance(goal, float(times[0]))[name == "finished"][None]
        return flow.at(goal, times)[name == "finished"]

    def _across(
        self,
        met: Sequence[TimeSegment],
        arrivals: Floats,
        time: float,
        clock: TimeName,
        within: bool,
    ) -> Floats:
        """The chance from each state, for each time of arrival, through the segments `met`."""
        values = self._alone(met[-1].regime, clock, within, arrivals + time - met[-1].start)
        for segment, later in reversed(list(pairwise(met))):
            values = self.follower.pull(values, segment.regime, later.regime)
            flow = self.follower.backward(segment.regime, stopped=clock == "wait")
            if segment is met[0]:
                lengths = segment.end - arrivals
                values = flow.each(values, lengths)
            else:
                lengths = np.array([segment.length])
                values = flow.advance(values, segment.length)[0]
            if within and clock == "response":
                values = values + self._alone(segment.regime, clock, within, lengths)
        return values

    def _rate(self, gain: str, regime: Regime) -> Floats:
        if gain == "stuck":
            return 0 * self.follower.vector("present", regime)
        return self.follower.vector(_GAINS.get(gain, gain), regime)

    def _back(self, gain: str, values: Floats, start: float, end: float) -> Floats:
        """Values just after any change at `start`, from those just after any at `end`."""
        after = segments.regime_at(self.model, end)
        for segment in reversed(self._segments(start, end)):
            regime = segment.regime
            if gain == "edge":  # what a change of staff loses has met the truncation too
                values = 1 - self.follower.pull(1 - values, regime, after)
            else:
                values = self.follower.pull(values, regime, after)
            flow = self.follower.backward(regime, stopped=False)
            values, after = flow.gathering(values, self._rate(gain, regime), segment.length), regime
        return values

    def _value(self, gain: str, time: float) -> Floats:
        """What a task in each state has yet to gain."""
        if gain not in self._ahead:
            times, last = [*self.course.times, self.ending.time], self.ending.time
            values = [
                self.follower.vector("present", segments.regime_at(self.model, last))
                * (gain == "stuck")
            ]
            for start, end in reversed(list(pairwise(times))):
                values.append(self._back(gain, values[-1], start, end))
            self._ahead[gain] = times, values[::-1]
        times, values = self._ahead[gain]
        index = segments.index_of_instant(times, time)
        if index is None:
            index = bisect_left(times, time)
            values.insert(index, self._back(gain, values[index], time, times[index]))
            times.insert(index, time)
        return values[index]


class ArrivalCohort:
    """The fates of those who arrive between two times."""

    def __init__(self, prospects: BackwardSolution, start: float, end: float) -> None:
        self._prospects, self._records = prospects, prospects.course.between(start, end)
        entering = (prospects.follower.enter(r.integral, r.piece.regime) for r in self._records)
        self._chance = cache(self._find_chance)
        self._admitted = sum(float(rates.sum()) for rates in entering)

    def total(self, outcome: OutcomeName) -> Amount:
        may_be_endless = outcome in _GAINS and self._prospects.ending.some_stuck
        if may_be_endless and self._gathered("stuck")[0] > 1e-9 * self._admitted:
            return Amount(math.inf)
        impatience = self._prospects.follower.impatience
        if outcome == "abandoned" and impatience is not None:
            return self.total("wait") * impatience if impatience else Amount(0.0)
        total, most = self._gathered(outcome)
        omitted = self._prospects.ending.omitted if outcome in _GAINS else 0.0
        return Amount(total, self._error * most + omitted)

    def squares(self, clock: TimeName) -> Amount:
        raise NotApplicableError("over time, the chain gives no standard deviations")

    def beyond(self, clock: TimeName, time: float) -> Amount:
        effort = self._prospects.effort
        with effort.at_most(effort.allowance / _PERCENTILE_STEPS):
            effort.require(_SECONDS_A_QUADRATURE * len(self._records))
            return self._chance(clock, time, within=False)

    def within(self, clock: TimeName, time: float) -> Amount:
        follower, records = self._prospects.follower, self._prospects.course.records
        # The clock of a wait stops at the first service, so it would miss a later loss.
        if clock == "wait" and any(follower.can_be_dropped(r.piece.regime) for r in records):
            raise NotApplicableError(
                "over time, the chain gives no service level where tasks are dropped on the way"
            )
        return self._chance(clock, time, within=True)

    def _find_chance(self, clock: TimeName, time: float, *, within: bool) -> Amount:
        if clock == "wait":
            self._prospects.follower.check_wait_clock()
        parts = (self._prospects.chance(r, clock, time, within=within) for r in self._records)
        return Amount(max(sum(parts), 0.0), self._error + 1e-10 * self._admitted)

    def _gathered(self, gain: str) -> tuple[float, float]:
        sums, most = zip(*(self._prospects.gathered(r, gain) for r in self._records), strict=True)
        return sum(sums), max(most)

    @property
    def _error(self) -> float:
        spill = self._prospects.ending.spill if self._prospects.follower.has_edge else 0.0
        return self._prospects.course.doubt * self._admitted + max(spill, 0.0)


@cache
def _gauss(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    if count > _MOST_NODES:
        raise TooLargeError("the chain moves too fast to follow tasks for so long")
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2

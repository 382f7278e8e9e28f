"""Grows the truncation until what it leaves out is negligible, and finds overloaded queues."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError, can_afford_states, too_many_states
from qcli.analytic.ctmc.build.generator import TruncatedChain
from qcli.analytic.ctmc.build.state_encoding import EncodingOptions, StateEncoding
from qcli.analytic.ctmc.build.state_space import StateSpace
from qcli.analytic.ctmc.build.transitions import StateRows
from qcli.analytic.ctmc.build.truncated_dimensions import TruncatedDimension, can_overload
from qcli.analytic.ctmc.occupation import OccupationTimes, OmittedMoments
from qcli.analytic.ctmc.quantities import Quantity
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.numerics.arrays import Floats

_AIMS = (1e-13, 3e-12, 1e-10, 3e-9, 1e-7)  # for the chance left out: the first that can be afforded
_SAFETY = 5.0
_FIRST_LIMIT = 8
_WORTH_KEEPING = 1e-5  # a solution that leaves out so little stands if the next is too large
_FOR_ORDER = 5e-5  # more seconds a state, where a queue keeps its order
_CHEAP = 0.4  # seconds: the first aim is seldom needed, and not worth more
_FAR = 500
_NOT_FALLING = 0.98
# A backlog lasts 1 / (1 - utilization) times as long as its cause. A flat tail hides that factor.
_LONGEST_DRAINING = 50.0

Found = TypeVar("Found")


class TruncatedSolution(NamedTuple, Generic[Found]):
    """A solution of one truncated chain."""

    found: Found
    span: OccupationTimes  # the long run, or all the time that was solved for
    weights: Floats  # the time spent in each state
    spills: Sequence[float]  # for each gauge, the chance that its edge comes into play
    cost: float  # nominal seconds a state
    covers_tail: bool  # the spills bound the error, with no tail beyond the edge to add
    # For each gauge, the moments of how far beyond twice its limit it would go in a slow activity.
    overshoots: Sequence[OmittedMoments] = ()


class TruncationLoss(NamedTuple):
    """What a truncation leaves out."""

    probability: float
    excess: OmittedMoments


# From a chain and the chances of its states at time 0.
Solve = Callable[[TruncatedChain, Floats], TruncatedSolution[Found]]


class AdaptiveTruncation(Generic[Found]):
    def __init__(
        self,
        model: Model,
        effort: ChainBudget,
        solve: Solve[Found],
        *,
        long_run: bool,
        backlog: Mapping[int, int] | None = None,
        first_limit: int = 0,
        in_any_order: bool = False,
    ) -> None:
        self._model, self._effort, self._solve = model, effort, solve
        self._long_run, self._backlog = long_run, backlog or {}
        self._first_limit = max(first_limit, _FIRST_LIMIT)
        self._in_any_order = in_any_order

    def settle(
        self, plan: EncodingOptions | None = None
    ) -> tuple[TruncatedSolution[Found], TruncationLoss]:
        """The last trial, and what its truncation leaves out."""
        space = StateSpace(
            StateEncoding(
                self._model, plan or EncodingOptions(draws_late=not self._backlog), self._effort
            )
        )
        beginning = space.events.beginning(self._backlog, in_any_order=self._in_any_order)
        seeds = space.number(beginning.rows)
        limits: list[float] | None = self._first_limits(space.gauges, beginning.rows)
        untested, aims = set(range(len(space.gauges))), list(_AIMS)
        best: tuple[TruncatedSolution[Found], TruncationLoss] | None = None
        try:
            while limits is not None:
                space.explore(limits, seeds)
                chain = TruncatedChain(space)
                start = np.bincount(chain.place[seeds], beginning.rate, len(chain.states))
                trial = self._solve(chain, start.astype(float))
                tails = [DimensionTail(index, chain, trial) for index in range(len(limits))]
                best = trial, _omitted(tails)
                for index in sorted(untested, reverse=True):
                    if self._long_run and tails[index].rises:
                        untested.remove(index)
                        if overloaded := self._as_overloaded(space.layout, space.gauges[index]):
                            return overloaded
                if self._long_run and any(tail.runs_away(space.layout) for tail in tails):
                    raise NotApplicableError(
                        "a queue, or the tasks waiting to retry, seem to grow for ever"
                    )
                limits = self._next_limits(tails, aims, len(chain.states), trial.cost)
        except TooLargeError:
            if best is None or best[1].probability > _WORTH_KEEPING:
                raise
        assert best
        return best

    def _first_limits(
        self, gauges: Sequence[TruncatedDimension], beginning: StateRows
    ) -> list[float]:
        batch = max((max(t.batch.atoms()) for t in self._model.classes if t.batch), default=0)
        return [
            gauge.first
            or (4 if gauge.states(_FIRST_LIMIT) > 300 else self._first_limit)
            + batch
            + float(gauge.length(beginning).max()) * len(gauges) ** (2 / 3)
            for gauge in gauges
        ]

    def _next_limits(
        self, tails: Sequence["DimensionTail"], aims: list[float], states: int, cost: float
    ) -> list[float] | None:
        """None if the best aim that can be afforded is met. Aims that cannot be are dropped."""
        cost += _FOR_ORDER * any(tail.gauge.is_ordered for tail in tails)
        while sum(tail.weighted for tail in tails) > 5 * aims[0]:
            limits = [tail.limit_for(aims[0] / len(tails)) for tail in tails]
            needed = states * math.prod(map(DimensionTail.growth, tails, limits))
            is_luxury = aims[0] == _AIMS[0] and needed * cost > _CHEAP
            if can_afford_states(self._effort, needed, cost) and not is_luxury:
                return limits
            if len(aims) == 1:
                raise too_many_states(
                    needed,
                    may_be_endless=self._long_run
                    and any(t.rises and not t.gauge.drains for t in tails),
                )
            aims.pop(0)
        return None

    def _as_overloaded(
        self, layout: StateEncoding, gauge: TruncatedDimension
    ) -> tuple[TruncatedSolution[Found], TruncationLoss] | None:
        """A queue is overloaded if, when never empty, it gains at least as much as it loses."""
        if not (gauge.level and can_overload(layout, gauge)):
            return None
        plan, (station, priority) = layout.plan, gauge.level.key
        trial, omitted = self.settle(plan._replace(endless=plan.endless | {gauge.level.key}))
        joined, drawn = (
            trial.span.events(Quantity(name, station, None, priority))
            for name in ("joined", "drawn")
        )
        doubt = (omitted.probability + trial.span.error) * drawn
        if joined >= drawn * (1 - 1e-10) and (doubt < 1e-9 * drawn or joined >= drawn + doubt):
            return trial, omitted
        return None


class DimensionTail:
    """How fast the length of one line falls off towards its limit."""

    def __init__(self, index: int, chain: TruncatedChain, trial: TruncatedSolution[Found]) -> None:
        gauge, limit, spill = (
            chain.space.gauges[index],
            chain.space.limits[index],
            trial.spills[index],
        )
        self.gauge, self.limit = gauge, limit
        top = int(limit)
        law = np.bincount(gauge.length(chain.rows), trial.weights, top + 1)
        width = max(1, top // 5)
        ends = top - width * np.arange(3, 0, -1) + (1 if top < _FIRST_LIMIT else 0)
        far, middle, near = (float(law[max(end - width, 0) : end].sum()) + 1e-300 for end in ends)
        # The ratio of one length's chance to the next one's, and how it grows with the length.
        self._fall = min((middle / near) ** (1 / width), 20.0)
        earlier = min((far / middle) ** (1 / width), 20.0)
        steepens = gauge.drains or trial.covers_tail  # in a finite time, tails are like a normal's
        self._steepening = max(self._fall - earlier, 0.0) / width if steepens else 0.0
        self._fall += 2 * width * self._steepening
        self.rises = spill > 1e-6 and self._fall < 1 / _NOT_FALLING
        beyond = 1.0 if trial.covers_tail else 1 / max(1 - 1 / self._fall, 1 / (10 * limit))
        self.left_out = spill * beyond
        tasks, squares = trial.overshoots[index] if trial.overshoots else OmittedMoments()
        draining = min(beyond, _LONGEST_DRAINING)
        self.excess = OmittedMoments(draining * tasks, draining * squares)
        # A probability that comes with a long overshoot must be smaller to be negligible.
        self.weighted = self.left_out + self.excess.squares / limit**2

    def runs_away(self, layout: StateEncoding) -> bool:
        """Whether it rises far, and no chain with an endless queue can say if it ever stops."""
        is_open = math.isinf(self.gauge.most) and not self.gauge.drains
        return self.rises and is_open and self.limit > _FAR and not can_overload(layout, self.gauge)

    def limit_for(self, aim: float) -> float:
        if self.weighted <= aim:
            return self.limit
        if self.gauge.first:
            return 1.5 * self.limit + 2
        if self._fall <= 1:
            return 2 * self.limit + _FIRST_LIMIT
        # With much cut off, the shape of the tail is not yet to be trusted.
        is_blurred = self.left_out > 1e-2 and not self.gauge.is_ordered
        limit, fall, left_out = self.limit, self._fall, self.weighted
        while left_out > aim and limit < (3 if is_blurred else 40) * self.limit:
            limit, fall, left_out = limit + 1, fall + self._steepening, left_out / fall
        return limit if self.gauge.is_ordered else 1.06 * limit

    def growth(self, limit: float) -> float:
        return self.gauge.states(limit) / self.gauge.states(self.limit)


def _omitted(tails: Sequence[DimensionTail]) -> TruncationLoss:
    probability = sum(tail.left_out for tail in tails)
    # Tasks waiting to retry raise the arrival rates, whose errors follow from the probability's.
    probability += sum(tail.excess.tasks / tail.limit for tail in tails if tail.gauge.is_orbit)
    tasks = sum(tail.excess.tasks for tail in tails)
    squares = sum(tail.excess.squares for tail in tails)
    return TruncationLoss(_SAFETY * probability, OmittedMoments(_SAFETY * tasks, _SAFETY * squares))

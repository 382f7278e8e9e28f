"""Adaptive truncation of an infinite state space, and the detection of overloaded queues."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError, too_many_states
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

# All of these constants are heuristics. tests/crosscheck checks the results that they lead to.

# Targets for the omitted probability. The first one that fits in the budget is used.
_TARGETS = (1e-13, 3e-12, 1e-10, 3e-9, 1e-7)
_SAFETY = 5.0  # multiplies the error estimates
_FIRST_LIMIT = 8
_USABLE_LOSS = 1e-5  # a solution that omits less is used if the next is too large
_ORDERED_SECONDS_PER_STATE = 5e-5  # extra seconds per state if a queue is ordered
_FIRST_TARGET_SECONDS = 0.4  # seconds; the first target is seldom needed, and not worth more
_UNSTABLE_LENGTH = 500  # a tail that still rises at this length is taken to be unstable
_NOT_FALLING = 0.98
# A backlog lasts 1 / (1 - utilization) times as long as its cause. A flat tail hides that factor.
_MAX_DRAINING = 50.0

Solved = TypeVar("Solved")


class TruncatedSolution(NamedTuple, Generic[Solved]):
    """The solution of one truncated chain, with what is needed to estimate its error."""

    result: Solved
    occupation: OccupationTimes  # of the long run, or of all the time solved for
    weights: Floats  # the time spent in each state
    boundary_masses: Sequence[float]  # per dimension, the probability of meeting its limit
    cost: float  # nominal seconds per state
    covers_tail: bool  # the boundary masses bound the error, with no tail to extrapolate
    # Per dimension, the moments of its growth beyond twice its limit during a slow activity.
    overshoots: Sequence[OmittedMoments] = ()


class TruncationLoss(NamedTuple):
    """An estimate of the probability and the moments that a truncation omits."""

    probability: float
    omitted: OmittedMoments


# Solves a chain, given its initial distribution.
SolveChain = Callable[[TruncatedChain, Floats], TruncatedSolution[Solved]]


class AdaptiveTruncation(Generic[Solved]):
    """Solves a model's chain with rising limits until the omitted probability is negligible.

    `solve` is called for each truncation. With `long_run`, a queue whose tail does not decay is
    tested for overload. `backlog` and `in_any_order` are as in `EventRules.initial_states`.
    """

    def __init__(
        self,
        model: Model,
        budget: ChainBudget,
        solve: SolveChain[Solved],
        *,
        long_run: bool,
        backlog: Mapping[int, int] | None = None,
        first_limit: int = 0,
        in_any_order: bool = False,
    ) -> None:
        self._model, self._budget, self._solve = model, budget, solve
        self._long_run, self._backlog = long_run, backlog or {}
        self._first_limit = max(first_limit, _FIRST_LIMIT)
        self._in_any_order = in_any_order

    def solve(
        self, options: EncodingOptions | None = None
    ) -> tuple[TruncatedSolution[Solved], TruncationLoss]:
        """The solution of the last truncation, and what that truncation omits."""
        options = options or EncodingOptions(defers_class_draw=not self._backlog)
        space = StateSpace(StateEncoding(self._model, options, self._budget))
        initial_states = space.events.initial_states(self._backlog, in_any_order=self._in_any_order)
        seeds = space.number(initial_states.rows)
        limits: list[float] | None = self._first_limits(space.dimensions, initial_states.rows)
        untested, targets = set(range(len(space.dimensions))), list(_TARGETS)
        best: tuple[TruncatedSolution[Solved], TruncationLoss] | None = None
        try:
            while limits is not None:
                space.explore(limits, seeds)
                chain = TruncatedChain(space)
                start = np.bincount(chain.place[seeds], initial_states.rate, len(chain.states))
                trial = self._solve(chain, start.astype(float))
                tails = [DimensionTail(index, chain, trial) for index in range(len(limits))]
                best = trial, _total_loss(tails)
                for index in sorted(untested, reverse=True):
                    if self._long_run and tails[index].rises:
                        untested.remove(index)
                        if overloaded := self._as_overloaded(space, space.dimensions[index]):
                            return overloaded
                if self._long_run and any(tail.seems_unstable(space.encoding) for tail in tails):
                    raise NotApplicableError(
                        "a queue, or the retry orbit, seems to grow without bound"
                    )
                limits = self._next_limits(tails, targets, len(chain.states), trial.cost)
        except TooLargeError:
            if best is None or best[1].probability > _USABLE_LOSS:
                raise
        assert best
        return best

    def _first_limits(
        self, dimensions: Sequence[TruncatedDimension], initial_states: StateRows
    ) -> list[float]:
        batch = max((max(t.batch.atoms()) for t in self._model.classes if t.batch), default=0)
        return [
            dimension.own_limit
            or (4 if dimension.states(_FIRST_LIMIT) > 300 else self._first_limit)
            + batch
            + float(dimension.length(initial_states).max()) * len(dimensions) ** (2 / 3)
            for dimension in dimensions
        ]

    def _next_limits(
        self, tails: Sequence["DimensionTail"], targets: list[float], states: int, cost: float
    ) -> list[float] | None:
        """The next limits, or None if the best affordable target is met.

        Targets that the budget cannot afford are removed from `targets`.
        """
        if any(tail.dimension.is_ordered for tail in tails):
            cost += _ORDERED_SECONDS_PER_STATE
        while sum(tail.weighted for tail in tails) > 5 * targets[0]:
            limits = [tail.limit_for(targets[0] / len(tails)) for tail in tails]
            needed = states * math.prod(map(DimensionTail.growth, tails, limits))
            is_too_costly = targets[0] == _TARGETS[0] and needed * cost > _FIRST_TARGET_SECONDS
            if self._budget.affords(needed, cost) and not is_too_costly:
                return limits
            if len(targets) == 1:
                raise too_many_states(
                    needed,
                    may_be_unbounded=self._long_run
                    and any(t.rises and not t.dimension.drains for t in tails),
                )
            targets.pop(0)
        return None

    def _as_overloaded(
        self, space: StateSpace, dimension: TruncatedDimension
    ) -> tuple[TruncatedSolution[Solved], TruncationLoss] | None:
        """The solution with this queue saturated if it is overloaded, or else None.

        By the saturation rule, a queue is overloaded if it gains at least as many tasks as it loses
        while it is never empty.
        """
        if not (dimension.level and can_overload(space.encoding, dimension)):
            return None
        options, (station, priority) = space.encoding.options, dimension.level.key
        trial, loss = self.solve(
            options._replace(saturated=options.saturated | {dimension.level.key})
        )
        joined, drawn = (
            trial.occupation.events(Quantity(name, station, None, priority))
            for name in ("joined", "drawn")
        )
        error = (loss.probability + trial.occupation.error) * drawn
        if joined >= drawn * (1 - 1e-10) and (error < 1e-9 * drawn or joined >= drawn + error):
            return trial, loss
        return None


class DimensionTail:
    """A heuristic extrapolation of one dimension's length distribution beyond its limit."""

    def __init__(self, index: int, chain: TruncatedChain, trial: TruncatedSolution[Solved]) -> None:
        dimension = chain.space.dimensions[index]
        limit = chain.space.limits[index]
        boundary_mass = trial.boundary_masses[index]
        self.dimension, self.limit = dimension, limit
        top = int(limit)
        distribution = np.bincount(dimension.length(chain.rows), trial.weights, top + 1)
        width = max(1, top // 5)
        ends = top - width * np.arange(3, 0, -1) + (1 if top < _FIRST_LIMIT else 0)
        far, middle, near = (
            float(distribution[max(end - width, 0) : end].sum()) + 1e-300 for end in ends
        )
        # The ratio P(n) / P(n + 1) near the limit, and how it grows with n.
        self._decay = min((middle / near) ** (1 / width), 20.0)
        earlier = min((far / middle) ** (1 / width), 20.0)
        steepens = dimension.drains or trial.covers_tail  # transient tails are roughly normal
        self._steepening = max(self._decay - earlier, 0.0) / width if steepens else 0.0
        self._decay += 2 * width * self._steepening
        self.rises = boundary_mass > 1e-6 and self._decay < 1 / _NOT_FALLING
        beyond = 1.0 if trial.covers_tail else 1 / max(1 - 1 / self._decay, 1 / (10 * limit))
        self.omitted_probability = boundary_mass * beyond
        tasks, squares = trial.overshoots[index] if trial.overshoots else OmittedMoments()
        draining = min(beyond, _MAX_DRAINING)
        self.omitted = OmittedMoments(draining * tasks, draining * squares)
        # A probability that comes with a long overshoot must be smaller to be negligible.
        self.weighted = self.omitted_probability + self.omitted.squares / limit**2

    def seems_unstable(self, encoding: StateEncoding) -> bool:
        """Whether the tail still rises at a great length, and saturation cannot test the queue."""
        is_open = math.isinf(self.dimension.max_length) and not self.dimension.drains
        return (
            self.rises
            and is_open
            and self.limit > _UNSTABLE_LENGTH
            and not can_overload(encoding, self.dimension)
        )

    def limit_for(self, target: float) -> float:
        """The limit at which the omitted probability should fall to `target`."""
        if self.weighted <= target:
            return self.limit
        if self.dimension.own_limit:
            return 1.5 * self.limit + 2
        if self._decay <= 1:
            return 2 * self.limit + _FIRST_LIMIT
        # If much is truncated, the shape of the tail is unreliable, so the step is limited.
        is_unreliable = self.omitted_probability > 1e-2 and not self.dimension.is_ordered
        limit, decay, omitted_probability = self.limit, self._decay, self.weighted
        while omitted_probability > target and limit < (3 if is_unreliable else 40) * self.limit:
            limit, decay, omitted_probability = (
                limit + 1,
                decay + self._steepening,
                omitted_probability / decay,
            )
        return limit if self.dimension.is_ordered else 1.06 * limit

    def growth(self, limit: float) -> float:
        """The factor by which this new limit multiplies the number of states."""
        return self.dimension.states(limit) / self.dimension.states(self.limit)


def _total_loss(tails: Sequence[DimensionTail]) -> TruncationLoss:
    probability = sum(tail.omitted_probability for tail in tails)
    # Tasks waiting to retry raise the arrival rates, whose errors follow from the probability's.
    probability += sum(tail.omitted.tasks / tail.limit for tail in tails if tail.dimension.is_orbit)
    tasks = sum(tail.omitted.tasks for tail in tails)
    squares = sum(tail.omitted.squares for tail in tails)
    return TruncationLoss(_SAFETY * probability, OmittedMoments(_SAFETY * tasks, _SAFETY * squares))

"""Measures of a model over time: for a period, a horizon, a window or an instant."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Literal

import numpy as np

from qcli.analytic.ctmc import scope
from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError
from qcli.analytic.ctmc.measures import ChainMeasures, TaggedRequest
from qcli.analytic.ctmc.occupation import OmittedMoments
from qcli.analytic.ctmc.segments import TimeSegment, regime_at, split_into_segments
from qcli.analytic.ctmc.solve import birth_death
from qcli.analytic.ctmc.solve.time_scales import (
    longest_activity,
    longest_holding_time,
    shortest_service,
)
from qcli.analytic.ctmc.solve.transient import (
    ChainDynamics,
    ForwardSolution,
    solve_forward,
    solve_periodic,
)
from qcli.analytic.ctmc.tagged.cohorts import (
    ArrivalCohort,
    BackwardSolution,
    FollowUp,
    TaggedDynamics,
)
from qcli.analytic.ctmc.tagged.queue_position import QueuePositionDynamics
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.numerics.accuracy import Approximate
from qcli.numerics.arrays import Floats
from qcli.numerics.budget import cache_with_refusals

Start = Literal["empty", "steady", "periodic"] | int  # an int is an initial backlog
_MAX_BIRTH_DEATH_STATES = 2_000_000
_MIN_SECONDS_PER_SEGMENT = 2e-4
_PERCENTILE_SHARE = 2 / 3  # of a class's budget, since a report asks for several percentiles


class TimeDependentSolution:
    """The solution of the forward equations from time 0 to `until`, and the measures it gives.

    `start` is the initial condition: "empty", "steady", a backlog of that many tasks, or "periodic"
    for one cycle of the periodic steady state. `cuts` are times at which queried windows start or
    end.
    """

    def __init__(
        self,
        model: Model,
        budget: ChainBudget,
        until: float,
        start: Start,
        cuts: Sequence[float] = (),
    ) -> None:
        self._model, self._budget, self._start = model, budget, start
        # The classes whose whole population arrives at time 0.
        self._arrive_at_start = [
            tasks.name
            for tasks in model.classes
            if scope.returns_at_once(tasks) and start not in ("steady", "periodic")
        ]
        if len(self._arrive_at_start) > 1:
            raise NotApplicableError("several classes with think 0 arrive together at time 0")
        self._segments = split_into_segments(model, 0.0, until, cuts)
        self._service = shortest_service(model)
        if start == "steady" and model.period:
            self._cycle: list[TimeSegment] | None = split_into_segments(model, 0.0, model.period)
        else:
            self._cycle = self._segments if start == "periodic" else None
        budget.require(
            _MIN_SECONDS_PER_SEGMENT * len(self._segments), "the profiles change too many times"
        )
        if birth_death.applies(model):
            self._forward, tagged_dynamics = self._by_birth_death()
        else:
            self._forward, tagged_dynamics = self._by_chain(budget)
        self._tagged = cache_with_refusals(tagged_dynamics)
        self._follow_up = cache_with_refusals(self._find_follow_up)
        self._backward = cache(self._new_backward)
        self._forward_for = cache_with_refusals(self._forward_for_queries)
        self._measures = cache(self._new_measures)

    @classmethod
    def of_model(cls, model: Model, budget: ChainBudget) -> "TimeDependentSolution":
        """Solve from empty up to the model's horizon, or else for its periodic steady state."""
        until = model.horizon or model.period
        if not until:
            raise NotApplicableError("a profile has no period")
        lengths = {standard.per for standard in model.standards if standard.per}
        cuts = [
            per * k for per in lengths if until / per < 2_000 for k in range(int(until / per) + 1)
        ]
        return cls(model, budget, until, "empty" if model.horizon else "periodic", cuts)

    def value(self, query: Query) -> float | None:
        """The measure over the query's window, or the whole time. An empty window is an instant."""
        until = self._forward.times[-1]
        start, end = query.window or (0.0, until)
        if not 0 <= start <= end <= until * (1 + 1e-12):
            return None
        if start == 0 < end and self._counts_first_arrivals(query):
            raise NotApplicableError("the chain does not count the tasks that arrive at time 0")
        needs_overtime = partial(birth_death.needs_overtime_states, self._model, query.measure)
        try:
            found = self._measures(start, end, with_overtime=False).value(query)
            if not (isinstance(found, Approximate) and needs_overtime()):
                return found
        except TooLargeError:
            if not needs_overtime():
                raise
        return self._measures(start, end, with_overtime=True).value(query)

    def _counts_first_arrivals(self, query: Query) -> bool:
        """Whether the measure is over arrivals, and some of its tasks arrive at time 0."""
        if query.measure.is_time_average or query.measure.kind == "throughput":
            return False
        return any(query.task_class in (None, name) for name in self._arrive_at_start)

    def _new_measures(self, start: float, end: float, *, with_overtime: bool) -> ChainMeasures:
        forward = self._forward_for(with_overtime)
        occupation = (
            forward.occupation_at(start) if start == end else forward.occupation(start, end)
        )
        # Windows of equal length (the steps of a curve, the intervals of a standard) share work.
        window_size = round(math.log((end - start) / self._forward.times[-1] or 1.0), 6)

        @cache
        def outcomes(task_class: int, request: TaggedRequest) -> ArrivalCohort:
            if (
                request.outcome == "abandoned"
                and self._tagged(task_class).abandonment_rate is not None
            ):
                request = TaggedRequest("wait")  # abandonment is then a multiple of the wait
            return ArrivalCohort(self._backward(task_class, request, window_size), start, end)

        return ChainMeasures(self._model, occupation, outcomes, self._service)

    def _forward_for_queries(self, with_overtime: bool) -> ForwardSolution:
        """The forward solution, with a new budget for splitting its segments.

        With `with_overtime` the general chain is solved, since the birth-death process keeps only
        the mean number of servers on overtime.
        """
        budget = ChainBudget(self._budget.allowance)
        if not with_overtime:
            return self._forward.with_budget(budget)
        simple = self._forward.dynamics
        assert isinstance(simple, birth_death.BirthDeathDynamics)
        return self._by_chain(budget, simple.longest_queue)[0]

    def _class_budget(self) -> ChainBudget:
        return self._budget.for_one_of(len(self._model.classes))

    def _find_follow_up(self, task_class: int) -> FollowUp:
        return self._new_backward(task_class, TaggedRequest("follow_up"), 0.0).find_follow_up()

    def _new_backward(
        self, task_class: int, request: TaggedRequest, _window_size: float
    ) -> BackwardSolution:
        """A backward solution with its own budget and caches, so that queries are independent.

        `_window_size` only serves as part of the cache key.
        """
        budget = self._class_budget()
        if request.outcome.endswith("_percentile"):
            budget = ChainBudget(budget.allowance * _PERCENTILE_SHARE)
        tagged_dynamics, follow_up = self._tagged(task_class), partial(self._follow_up, task_class)
        return BackwardSolution(self._model, self._forward, tagged_dynamics, budget, follow_up)

    def _solve_forward(self, dynamics: ChainDynamics, p: Floats) -> ForwardSolution:
        """Solve from `p`, or from the periodic steady state with `p` as its initial guess."""
        after = regime_at(self._model, self._segments[-1].end)
        if self._cycle is None:
            return solve_forward(dynamics, p, self._segments, after)
        cycle = solve_periodic(dynamics, p, self._cycle, longest_activity(self._model))
        cycle.omitted = self._omitted_moments(cycle)
        if self._start == "periodic":
            return cycle
        forward = solve_forward(dynamics, cycle.records[0].start, self._segments, after)
        forward.boundary_mass = forward.boundary_mass + cycle.boundary_mass
        forward.error = cycle.error
        forward.omitted = cycle.omitted
        return forward

    def _omitted_moments(self, cycle: ForwardSolution) -> OmittedMoments:
        """The tasks missed if the probability in error is an activity that lasts many cycles."""
        longest = longest_holding_time(self._model)
        if longest <= cycle.times[-1]:
            return OmittedMoments()
        growth = longest * sum(tasks.arrival_rate for tasks in self._model.classes)
        growth = min(growth, sum(s.capacity or math.inf for s in self._model.stations))
        return OmittedMoments(cycle.total_error * growth, 2 * cycle.total_error * growth**2)

    def _by_birth_death(self) -> tuple[ForwardSolution, Callable[[int], TaggedDynamics]]:
        """The forward solution and tagged dynamics by class, from a birth-death process."""
        model, first = self._model, self._segments[0].regime
        backlog = self._start if isinstance(self._start, int) else 0
        hands_back = scope.hands_back(model.stations[0]) and birth_death.staff_falls(model)
        chain = birth_death.BirthDeathDynamics(model, None, self._budget)
        if self._cycle and chain.is_overloaded(self._cycle):
            if self._start == "steady":
                raise birth_death.OverloadedError
            forward = self._solve_forward(chain, np.array([0.0, 1.0]))
            return forward, lambda _: QueuePositionDynamics(chain, hands_back=False)
        starts_stationary = self._start == "steady" and not self._cycle
        if starts_stationary and chain.is_overloaded(self._segments[:1]):
            raise birth_death.OverloadedError
        busiest = (
            max(chain.arrival_rate(segment.regime) for segment in self._segments)
            * chain.mean_service
        )
        size = int(2 * (min(busiest, model.stations[0].servers) + backlog)) + 1_000
        while size <= _MAX_BIRTH_DEATH_STATES:
            chain = birth_death.BirthDeathDynamics(model, size, self._budget)
            try:
                forward = self._solve_forward(
                    chain, chain.steady(first) if starts_stationary else chain.backlog(backlog)
                )
                return forward, lambda _: QueuePositionDynamics(chain, hands_back=hands_back)  # noqa: B023
            except birth_death.OutOfStatesError:
                size *= 4
        raise TooLargeError(f"the chain needs more than {_MAX_BIRTH_DEATH_STATES:,} states")

    def _by_chain(
        self, budget: ChainBudget, first_limit: int = 0
    ) -> tuple[ForwardSolution, Callable[[int], TaggedDynamics]]:
        """As `_by_birth_death`, from the general chain. Only this path imports SciPy."""
        from qcli.analytic.ctmc.build.truncated_dimensions import check_size

        check_size(self._model, budget)
        from qcli.analytic.ctmc.build.generator import TruncatedChain
        from qcli.analytic.ctmc.solve.factoring import LUFactorizer
        from qcli.analytic.ctmc.solve.sparse_dynamics import SparseDynamics
        from qcli.analytic.ctmc.solve.truncation import AdaptiveTruncation, TruncatedSolution
        from qcli.analytic.ctmc.steady_state import (
            DEPENDS_ON_START,
            boundary_probabilities,
            overshoots,
            stationary_distributions,
        )
        from qcli.analytic.ctmc.tagged.chain import TaggedChain
        from qcli.analytic.ctmc.tagged.sparse_dynamics import SparseTaggedDynamics

        first, factorizer = self._segments[0].regime, LUFactorizer(budget)

        def solve(chain: TruncatedChain, p: Floats) -> TruncatedSolution[ForwardSolution]:
            dynamics = SparseDynamics(chain, budget)

            def forward() -> ForwardSolution:
                if self._start != "steady" or self._cycle:
                    return self._solve_forward(dynamics, p[chain.slice_of(first)])
                (weights, error), *others = stationary_distributions(chain, first, factorizer)
                if others:
                    raise NotApplicableError(DEPENDS_ON_START)
                found = self._solve_forward(dynamics, weights)
                found.error += error
                at_limits = boundary_probabilities(chain, first, weights)
                found.boundary_mass += np.array(chain.space.limits) * at_limits
                found.boundary_mass += [each.tasks for each in overshoots(chain, first, weights)]
                return found

            return dynamics.solve_truncated(self._segments, 2 if self._cycle else 1, forward)

        backlog = (
            _backlog_by_class(self._model, self._start) if isinstance(self._start, int) else None
        )
        long_run = self._start == "periodic"
        trial, _ = AdaptiveTruncation(
            self._model,
            budget,
            solve,
            long_run=long_run,
            backlog=backlog,
            first_limit=first_limit,
        ).solve()
        chain = trial.occupation.states
        assert isinstance(chain, TruncatedChain)

        def tagged_dynamics(task_class: int) -> TaggedDynamics:
            tagged = TaggedChain(chain, task_class, self._class_budget())
            return SparseTaggedDynamics(tagged, tagged.budget)

        return trial.result, tagged_dynamics


def _backlog_by_class(model: Model, backlog: int) -> dict[int, int]:
    """Split a backlog in proportion to the mean arrival rates, by the largest remainder method."""
    rates = [tasks.arrival_rate for tasks in model.classes]
    if not any(rates):
        rates = [tasks.population or 1 for tasks in model.classes]
    quotas = [backlog * rate / sum(rates) for rate in rates]
    counts = [math.floor(quota) for quota in quotas]
    by_remainder = sorted(range(len(rates)), key=lambda index: counts[index] - quotas[index])
    for index in by_remainder[: backlog - sum(counts)]:
        counts[index] += 1
    for tasks, count in zip(model.classes, counts, strict=True):
        if count and (scope.returns_at_once(tasks) or count > (tasks.population or count)):
            raise NotApplicableError(f"{tasks.name} has too small a population for the backlog")
    return {index: count for index, count in enumerate(counts) if count}

"""A model's figures over time: for whole periods, windows, horizons and instants."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Literal

import numpy as np

from qcli.analytic.ctmc import segments
from qcli.analytic.ctmc.budget import ChainBudget, TooLargeError, cache_with_errors
from qcli.analytic.ctmc.measures import ChainMeasures, TaggedRequest
from qcli.analytic.ctmc.occupation import OmittedMoments
from qcli.analytic.ctmc.scope import returns_at_once
from qcli.analytic.ctmc.segments import TimeSegment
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

Start = Literal["empty", "steady", "periodic"] | int  # `solve_periodic` solves for just one cycle
_LONGEST_VECTOR = 2_000_000
_LEAST_SECONDS_A_PIECE = 2e-4
_PERCENTILE_SHARE = 2 / 3  # of a class's allowance: a report asks for several percentiles


class TimeDependentSolution:
    """The forward equations from 0 to `until`, with `cuts` the times that will be asked about."""

    def __init__(
        self,
        model: Model,
        effort: ChainBudget,
        until: float,
        start: Start,
        cuts: Sequence[float] = (),
    ) -> None:
        self._model, self._effort, self._start = model, effort, start
        # The classes whose whole population arrives at time 0.
        self._arrive_at_start = [
            tasks.name
            for tasks in model.classes
            if returns_at_once(tasks) and start not in ("steady", "periodic")
        ]
        if len(self._arrive_at_start) > 1:
            raise NotApplicableError("several classes with think 0 arrive together at time 0")
        self._pieces = segments.split_into_segments(model, 0.0, until, cuts)
        self._service = shortest_service(model)
        if start == "steady" and model.profiles and model.period:
            self._cycle: list[TimeSegment] | None = segments.split_into_segments(
                model, 0.0, model.period
            )
        else:
            self._cycle = self._pieces if start == "periodic" else None
        effort.require(
            _LEAST_SECONDS_A_PIECE * len(self._pieces), "time falls into too many pieces"
        )
        is_simple = birth_death.applies(model)
        self._course, follower = self._by_birth_death() if is_simple else self._by_chain(effort)
        self._follower = cache_with_errors(follower)
        self._ending = cache_with_errors(self._find_ending)
        self._prospects = cache(self._new_prospects)
        self._for_spans = cache_with_errors(self._course_for_spans)
        self._readings = cache(self._read)

    @classmethod
    def of_model(cls, model: Model, effort: ChainBudget) -> "TimeDependentSolution":
        """Up to the model's horizon from empty, or else over its period in the long run."""
        until = model.horizon or model.period
        if not until:
            raise NotApplicableError("a profile has no period")
        spans = {standard.per for standard in model.standards if standard.per}
        cuts = [
            per * k for per in spans if until / per < 2_000 for k in range(int(until / per) + 1)
        ]
        return cls(model, effort, until, "empty" if model.horizon else "periodic", cuts)

    def value(self, query: Query) -> float | None:
        """Over the figure's window, or the whole time. A window of no length is an instant."""
        until = self._course.times[-1]
        start, end = query.window or (0.0, until)
        if not 0 <= start <= end <= until * (1 + 1e-12):
            return None
        if start == 0 < end and self._counts_first_arrivals(query):
            raise NotApplicableError("the chain does not count the tasks that arrive at time 0")
        try:
            found = self._readings(start, end, False).value(query)
        except TooLargeError:
            if not birth_death.needs_overtime_states(self._model, query.measure):
                raise
        else:
            if not (
                isinstance(found, Approximate)
                and birth_death.needs_overtime_states(self._model, query.measure)
            ):
                return found
        return self._readings(start, end, True).value(query)

    def _counts_first_arrivals(self, query: Query) -> bool:
        """Whether the figure is over arrivals, and some of its tasks arrive at time 0."""
        if query.measure.is_time_average or query.measure.kind == "throughput":
            return False
        return any(query.task_class in (None, name) for name in self._arrive_at_start)

    def _read(self, start: float, end: float, with_overtime: bool) -> ChainMeasures:
        course = self._for_spans(with_overtime)
        span = course.instant(start) if start == end else course.span(start, end)
        # The steps of one curve, or the intervals of one standard, share their work.
        steps = round(math.log((end - start) / self._course.times[-1] or 1.0), 6)

        @cache
        def fates(task_class: int, request: TaggedRequest) -> ArrivalCohort:
            if request.outcome == "abandoned" and self._follower(task_class).impatience is not None:
                request = TaggedRequest("wait")  # abandonment is then a multiple of the wait
            return ArrivalCohort(self._prospects(task_class, request, steps), start, end)

        return ChainMeasures(self._model, span, fates, self._service)

    def _course_for_spans(self, with_overtime: bool) -> ForwardSolution:
        """The general chain counts the servers on overtime, of which birth-death keeps a mean."""
        effort = ChainBudget(self._effort.allowance)
        if not with_overtime:
            return self._course.with_effort(effort)
        simple = self._course.dynamics
        assert isinstance(simple, birth_death.BirthDeathDynamics)
        return self._by_chain(effort, simple.longest_queue)[0]

    def _class_effort(self) -> ChainBudget:
        return self._effort.for_one_of(len(self._model.classes))

    def _find_ending(self, task_class: int) -> FollowUp:
        return self._new_prospects(task_class, TaggedRequest("ending"), 0.0).find_ending()

    def _new_prospects(
        self, task_class: int, request: TaggedRequest, _steps: float
    ) -> BackwardSolution:
        """Each has its own allowance and caches, so that no figure depends on another."""
        effort = self._class_effort()
        if request.outcome.endswith("_percentile"):
            effort = ChainBudget(effort.allowance * _PERCENTILE_SHARE)
        follower, ending = self._follower(task_class), partial(self._ending, task_class)
        return BackwardSolution(self._model, self._course, follower, effort, ending)

    def _run(self, dynamics: ChainDynamics, p: Floats) -> ForwardSolution:
        """From `p`, or from the periodic steady state, for which `p` is only a first guess."""
        after = segments.regime_at(self._model, self._pieces[-1].end)
        if self._cycle is None:
            return solve_forward(dynamics, p, self._pieces, after)
        cycle = solve_periodic(dynamics, p, self._cycle, longest_activity(self._model))
        cycle.excess = self._excess(cycle)
        if self._start == "periodic":
            return cycle
        course = solve_forward(dynamics, cycle.records[0].start, self._pieces, after)
        course.spill, course.error = course.spill + cycle.spill, cycle.error
        course.excess = cycle.excess
        return course

    def _excess(self, cycle: ForwardSolution) -> OmittedMoments:
        """The probability in doubt may be that of a service or repair that lasts many cycles."""
        longest = longest_holding_time(self._model)
        if longest <= cycle.times[-1]:
            return OmittedMoments()
        growth = longest * sum(tasks.arrival_rate for tasks in self._model.classes)
        growth = min(growth, sum(s.capacity or math.inf for s in self._model.stations))
        return OmittedMoments(cycle.doubt * growth, 2 * cycle.doubt * growth**2)

    def _by_birth_death(self) -> tuple[ForwardSolution, Callable[[int], TaggedDynamics]]:
        model, first = self._model, self._pieces[0].regime
        backlog = self._start if isinstance(self._start, int) else 0
        hands_back = model.stations[0].at_shift_end == "hand_back" and birth_death.staff_falls(
            model
        )
        chain = birth_death.BirthDeathDynamics(model, None, self._effort)
        if self._cycle and chain.is_overloaded(self._cycle):
            if self._start == "steady":
                raise birth_death.OverloadedError
            return self._run(chain, np.array([0.0, 1.0])), lambda _: QueuePositionDynamics(
                chain, hands_back=False
            )
        at_rest = self._start == "steady" and not self._cycle
        if at_rest and chain.is_overloaded(self._pieces[:1]):
            raise birth_death.OverloadedError
        busiest = (
            max(chain.arrival_rate(piece.regime) for piece in self._pieces) * chain.mean_service
        )
        size = int(2 * (min(busiest, model.stations[0].servers) + backlog)) + 1_000
        while size <= _LONGEST_VECTOR:
            chain = birth_death.BirthDeathDynamics(model, size, self._effort)
            try:
                course = self._run(
                    chain, chain.steady(first) if at_rest else chain.backlog(backlog)
                )
                return course, lambda _: QueuePositionDynamics(chain, hands_back=hands_back)  # noqa: B023
            except birth_death.OutOfStatesError:
                size *= 4
        raise TooLargeError(f"the chain needs more than {_LONGEST_VECTOR:,} states")

    def _by_chain(
        self, effort: ChainBudget, first_limit: int = 0
    ) -> tuple[ForwardSolution, Callable[[int], TaggedDynamics]]:
        from qcli.analytic.ctmc.build.truncated_dimensions import check_size

        check_size(self._model, effort)
        from qcli.analytic.ctmc.build.generator import TruncatedChain
        from qcli.analytic.ctmc.solve.factoring import LUFactorizer
        from qcli.analytic.ctmc.solve.truncation import AdaptiveTruncation, TruncatedSolution
        from qcli.analytic.ctmc.steady_state import (
            DEPENDS_ON_START,
            boundary_probabilities,
            overshoots,
            stationary_distributions,
        )
        from qcli.analytic.ctmc.tagged.chain import TaggedChain
        from qcli.analytic.ctmc.tagged.sparse_dynamics import SparseDynamics, SparseTaggedDynamics

        first, factoring = self._pieces[0].regime, LUFactorizer(effort)

        def solve(chain: TruncatedChain, p: Floats) -> TruncatedSolution[ForwardSolution]:
            dynamics = SparseDynamics(chain, effort)

            def course() -> ForwardSolution:
                if self._start != "steady" or self._cycle:
                    return self._run(dynamics, p[chain.part(first)])
                (weights, error), *others = stationary_distributions(chain, first, factoring)
                if others:
                    raise NotApplicableError(DEPENDS_ON_START)
                found = self._run(dynamics, weights)
                found.error += error
                found.spill = found.spill + np.array(chain.space.limits) * boundary_probabilities(
                    chain, first, weights
                )
                found.spill += [excess.tasks for excess in overshoots(chain, first, weights)]
                return found

            return dynamics.trial(self._pieces, 2 if self._cycle else 1, course)

        backlog = _by_class(self._model, self._start) if isinstance(self._start, int) else None
        long_run = self._start == "periodic"
        trial, _ = AdaptiveTruncation(
            self._model,
            effort,
            solve,
            long_run=long_run,
            backlog=backlog,
            first_limit=first_limit,
        ).settle()
        chain = trial.span.states
        assert isinstance(chain, TruncatedChain)

        def follower(task_class: int) -> TaggedDynamics:
            tagged = TaggedChain(chain, task_class, self._class_effort())
            return SparseTaggedDynamics(tagged, tagged.effort)

        return trial.found, follower


def _by_class(model: Model, backlog: int) -> dict[int, int]:
    """A backlog by class: in proportion to the mean arrival rates, by largest remainder."""
    rates = [tasks.arrival_rate for tasks in model.classes]
    if not any(rates):
        rates = [tasks.population or 1 for tasks in model.classes]
    quotas = [backlog * rate / sum(rates) for rate in rates]
    counts = [math.floor(quota) for quota in quotas]
    by_remainder = sorted(range(len(rates)), key=lambda index: counts[index] - quotas[index])
    for index in by_remainder[: backlog - sum(counts)]:
        counts[index] += 1
    for tasks, count in zip(model.classes, counts, strict=True):
        if count and (returns_at_once(tasks) or count > (tasks.population or count)):
            raise NotApplicableError(f"{tasks.name} has no sources to spare for the backlog")
    return {index: count for index, count in enumerate(counts) if count}

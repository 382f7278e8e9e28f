"""Solving and simulating models within one command's time limit and confidence level."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from qcli.cluster.errors import ClusterError
from qcli.decide.core.constraints import Constraint, has_no_interval, min_slack
from qcli.decide.core.evidence import Evidence, exact_answers
from qcli.decide.core.monotonicity import known_direction, usual_direction
from qcli.decide.core.sequential_test import IntervalsAt, SequentialTest
from qcli.decide.core.stability import saturating_load
from qcli.decide.core.timeout import OutOfTimeError, timeout
from qcli.errors import NoAnswerError
from qcli.measures.query import Answer, Query
from qcli.measures.result import Run
from qcli.model.core import Model
from qcli.model.scaling import scaled
from qcli.simulation.budget import TimeBudget
from qcli.simulation.settings import Settings

if TYPE_CHECKING:
    from qcli.simulation.estimate import Estimate


class RunPolicy(NamedTuple):
    """How long a simulation may run while its constraints are undecided."""

    visits: float  # approximate; a count, so that a search takes the same path on any machine
    time_share: float  # of the time left, for a run that is slow to reach steady state
    decide_each: bool = False  # if False, the first failing constraint ends the run
    in_search: bool = True  # if True, reaching the time limit raises OutOfTimeError


SHORT_RUN = RunPolicy(1e6, 0.25)
LONG_RUN = RunPolicy(8e6, 0.5)

# These constants are heuristics.
_DEFAULT_FIRST_LOOK = 250_000  # visits before the first look, until a run has shown the real number
_MIN_RUN_SHARE = 0.2  # of the whole time limit, for one run of a search
_EXACT_GRACE = 2.0  # extra seconds for a search that simulates nothing
_NEAR_SATURATION = 1.02  # below this saturating load, a run is very slow to reach steady state
_LIGHTER_LOAD = 1.04  # such a model is first simulated at its saturating load divided by this

_SHORT_RUN_NOTE = "the run was short, so the queues may be longer than this"
_LIGHTER_LOAD_NOTE = "a bound: the model is nearly saturated, so it was simulated at a lighter load"


class Evaluator:
    """Runs the exact solutions and simulations of one command, and keeps track of its time."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.budget = TimeBudget(settings, start_now=True)
        self.interrupted = self.timed_out = False
        self._reserved_seconds = 0.0
        self._run: Run | None = None  # the sum of all runs so far
        self._first_looks: dict[str, float] = {}  # visits before the first look, by scenario

    @property
    def seconds_left(self) -> float:
        return max(self.budget.seconds_left - self._reserved_seconds, 0.0)

    @property
    def stopped(self) -> bool:
        return self.interrupted or self.timed_out

    def _seconds_for_searches(self) -> float:
        grace = 0.0 if self._run else _EXACT_GRACE
        return self.budget.seconds_left - self._reserved_seconds + grace

    def check_time(self) -> None:
        """Raise `OutOfTimeError` if the time is up or the user has pressed Ctrl-C."""
        is_late = self._seconds_for_searches() < 0
        self.timed_out |= is_late
        if self.interrupted or is_late:
            raise OutOfTimeError

    @contextmanager
    def solving(self) -> Iterator[None]:
        """Interrupt the exact solution in this block with `OutOfTimeError` when the time is up."""
        self.check_time()
        try:
            with timeout(self._seconds_for_searches()):
                yield
        except OutOfTimeError:
            self.timed_out = True
            raise

    @contextmanager
    def reserving(self, share: float) -> Iterator[None]:
        """Within the block, reserve this share of the remaining time for later work."""
        before = self._reserved_seconds
        if self.seconds_left < math.inf:
            self._reserved_seconds += share * self.seconds_left
        try:
            yield
        finally:
            self._reserved_seconds = before

    @contextmanager
    def until_stopped(self) -> Iterator[None]:
        """Leave the block without an error at the time limit or on Ctrl-C."""
        try:
            with suppress(OutOfTimeError):
                yield
        except KeyboardInterrupt:
            self.interrupted = True

    def report_progress(self, text: str) -> None:
        if self.settings.progress:
            self.settings.progress(text, None)

    def total_run(self) -> Run | None:
        """The sum of all simulation runs, or None if nothing was simulated."""
        stop = "interrupt" if self.interrupted else "time_limit" if self.timed_out else None
        return replace(self._run, stopped_by=stop) if self._run and stop else self._run

    def evaluate(
        self,
        model: Model,
        constraints: Sequence[Constraint],
        query_count: int,
        policy: RunPolicy,
        also: Sequence[Query] = (),
    ) -> Evidence:
        """Simulate until the constraints are decided, or the policy ends the run.

        The risk of a wrong verdict is divided among `query_count` queries (Bonferroni). The queries
        in `also` are estimated too, but do not prolong the run.
        """
        queries = list(dict.fromkeys([*(constraint.query for constraint in constraints), *also]))
        risk = (1 - self.settings.confidence) / query_count
        try:
            one_sided = self._lighter_load_bounds(model, constraints, risk, policy)
            bounded = [c for c in constraints if c.query in one_sided]
            if min_slack(bounded, one_sided).verdict == "fail" and not policy.decide_each:
                unknown = dict.fromkeys(queries, Answer(None, note=_LIGHTER_LOAD_NOTE))
                return Evidence(unknown | one_sided, self._run)
            found = self._run_test(model, constraints, queries, risk, policy)
            better = {q: one_sided[q] for q in one_sided if has_no_interval(found.answers[q])}
            return found._replace(answers=found.answers | better)
        except ClusterError:
            raise
        except NoAnswerError as error:  # such as a deadlock, which other models may not have
            return Evidence(dict.fromkeys(queries, Answer(None, note=str(error))))

    def _run_test(
        self,
        model: Model,
        constraints: Sequence[Constraint],
        queries: list[Query],
        risk: float,
        policy: RunPolicy,
    ) -> Evidence:
        """Run one simulation under a sequential test of the constraints."""
        first_look = self._first_looks.get(model.scenario, _DEFAULT_FIRST_LOOK)
        test = SequentialTest(
            [[constraint] for constraint in constraints] if policy.decide_each else [constraints],
            risk,
        )

        def enough(intervals: IntervalsAt, look: int) -> bool:
            return test.is_decided(intervals) or first_look * 2 ** (look + 0.5) > policy.visits

        # Late in a search, one complete run is more useful than many that are cut short.
        min_seconds = _MIN_RUN_SHARE * self.settings.seconds if policy.in_search else 0.0
        seconds = max(self.seconds_left * policy.time_share, min(min_seconds, self.seconds_left))
        found = self.simulate(model, queries, seconds, enough=enough)
        if not found.is_steady:  # then its answers have no intervals
            return Evidence(found.answers, found.run, found.warnings)
        if not test.looks:
            answers = {query: _one_sided(query, each) for query, each in found.answers.items()}
            return Evidence(answers, found.run, found.warnings)
        length = found.run.visits / 2 ** (test.looks - 1)
        self._first_looks[model.scenario] = min(
            self._first_looks.get(model.scenario, length), length
        )
        return Evidence(test.answers, found.run, found.warnings)

    def _lighter_load_bounds(
        self, model: Model, constraints: Sequence[Constraint], risk: float, policy: RunPolicy
    ) -> dict[Query, Answer]:
        """One-sided intervals for a nearly saturated model, from a run at a lighter load.

        Only a query that is known to be monotone in the load gets one.
        """
        saturating = saturating_load(model)
        if not 1 < saturating < _NEAR_SATURATION:
            return {}
        directions = {c.query: known_direction(model, c.query, "load") for c in constraints}
        monotone = [c for c in constraints if directions[c.query] == (1 if c.is_max else -1)]
        if not monotone:
            return {}
        lighter = scaled(model, load=saturating / _LIGHTER_LOAD)
        queries = list(dict.fromkeys(constraint.query for constraint in monotone))
        short_policy = policy._replace(visits=SHORT_RUN.visits, time_share=policy.time_share / 2)
        found = self._run_test(lighter, monotone, queries, risk, short_policy).answers
        return {
            query: answer._replace(
                low=answer.low if directions[query] > 0 else None,
                high=answer.high if directions[query] < 0 else None,
                note=_LIGHTER_LOAD_NOTE,
            )
            for query, answer in found.items()
            if not has_no_interval(answer)
        }

    def measure(self, model: Model, queries: Sequence[Query], time_share: float) -> Evidence:
        """Answer queries that have no constraint: exactly, or to the requested precision."""
        with self.solving():
            answers, unsolved = exact_answers(model, queries)
        if not unsolved:
            return Evidence(answers)
        found = self.simulate(model, unsolved, self.seconds_left * time_share)
        return Evidence(answers | found.answers, found.run, found.warnings)

    def simulate(
        self,
        model: Model,
        queries: list[Query],
        seconds: float,
        *,
        enough: Callable[[IntervalsAt, int], bool] | None = None,
        **changed_settings: Any,
    ) -> "Estimate":
        """Simulate for at most `seconds`, not counting the time to compile the simulator."""
        from qcli.simulation.estimate import estimate

        self.budget.prepare()
        settings = replace(self.budget.settings_for(seconds), **changed_settings)
        found = estimate(model, queries, settings, enough=enough)
        self._run = self._run + found.run if self._run else found.run
        self.interrupted |= found.run.stopped_by == "interrupt"
        return found


def _one_sided(query: Query, answer: Answer) -> Answer:
    """The part of an interval that can be trusted if the run ended before its first look.

    A short run tends to miss long queues, so it bounds congestion only from below.
    """
    if has_no_interval(answer) or answer.quality != "simulated" or answer.value == math.inf:
        return answer
    rises = usual_direction(query, "load")
    low, high = answer.low if rises > 0 else None, answer.high if rises < 0 else None
    return answer._replace(low=low, high=high, note=_SHORT_RUN_NOTE)

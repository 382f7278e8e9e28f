"""Simulating one model until a stopping rule or a limit ends the run."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count

from qcli.errors import InputError, NoAnswerError, Problem
from qcli.measures.query import Answer, Query
from qcli.measures.result import Run
from qcli.measures.selection import default_measures, trivial_answers
from qcli.model.core import POLICIES, Model
from qcli.simulation import run_warnings
from qcli.simulation.finite import FiniteRuns
from qcli.simulation.lowering.loads import LoadAnalysis
from qcli.simulation.lowering.plan import SimulationPlan, UnstableParts, lower
from qcli.simulation.lowering.slots import TimeSlots
from qcli.simulation.replication import MAX_TASKS, HaltedError, TooManyTasksError
from qcli.simulation.rounding import is_sensitive_to_rounding
from qcli.simulation.runner import prepare
from qcli.simulation.settings import Settings
from qcli.simulation.statistics.diagnostics import ModelDiagnostics
from qcli.simulation.statistics.estimators import PairingData, SampleEstimator
from qcli.simulation.statistics.stopping import CHEAP_VISITS, shortfall
from qcli.simulation.statistics.sums import SIMULATED_MEASURES
from qcli.simulation.statistics.warmup import WarmupOutcome
from qcli.simulation.steady import OverloadFoundError, SteadyRun

# The current answers at a given confidence level.
Intervals = Callable[[float], dict[Query, Answer]]
Enough = Callable[[Intervals, int], bool]  # a stopping rule; see `estimate`
Runs = SteadyRun | FiniteRuns

_MARGIN = 1.2  # on the predicted length, so that the next check is usually the last
_MIN_GROWTH, _MAX_GROWTH = 1.4, 6.0
_SHORT_RUN_WIDENING = 2.0  # a heuristic: short replications are skewed, and a little biased
_UNKNOWN_MEASURE = "the simulator does not give this measure"
_GROUP_BY_CLASS = "a group of servers is measured for all classes together"
_DEPENDS_ON_ROUNDING = "depends on rounding errors"
_NO_WARM_UP = WarmupOutcome(is_steady=True, is_warmed_up=True, growing=[])


@dataclass(frozen=True)
class Estimate:
    """The answers from one simulation, and how far they can be trusted."""

    answers: dict[Query, Answer]
    run: Run
    warnings: tuple[str, ...] = ()
    errors: dict[Query, PairingData] = field(default_factory=dict, repr=False, compare=False)
    is_warmed_up: bool = True  # the run passed the full warm-up test
    is_steady: bool = True  # it reached the model's steady state; if not, there are no intervals
    is_long_enough: bool = True  # it is warmed up, and long enough for the model's rare events
    # No warning says that its intervals cannot be trusted, and it passed the warm-up test.
    is_reliable: bool = True


def not_simulated(model: Model, queries: Sequence[Query]) -> dict[Query, Answer]:
    """Return the answers to queries that have no meaning, or that the kernel does not measure."""
    found = trivial_answers(model, queries)
    for query in queries:
        if query.measure.kind not in SIMULATED_MEASURES:
            found.setdefault(query, Answer(None, note=_UNKNOWN_MEASURE))
        if query.task_class is not None and query.station in model.group_index:
            station, group = model.group_index[query.station]
            served = model.stations[station].groups[group].classes or range(len(model.classes))
            if set(served) != {model.class_index.get(query.task_class)}:
                found.setdefault(query, Answer(None, note=_GROUP_BY_CLASS))
    return found


class Study:
    """One simulation of a model. The time limit starts once the kernel is compiled."""

    def __init__(self, model: Model, queries: Sequence[Query], settings: Settings) -> None:
        prepare(settings)
        if any(station.discipline in POLICIES for station in model.stations):
            from qcli.policy.rule import rule_for

            rule_for(model)  # solve it once, before any thread needs it
        self._deadline = time.monotonic() + settings.seconds
        self._queries, self._settings = queries, settings
        self.loads = LoadAnalysis(model)
        self._diagnostics = ModelDiagnostics(self.loads)
        self._runs: Runs | None = None
        self._abandoned: list[Run] = []  # runs that were restarted after an instability showed
        self._exempt: list[Query] = []
        self.overload = UnstableParts()
        self.backlog: dict[int, int] = {}

    @property
    def length(self) -> float:
        """The length of one replication."""
        return self._runs.experiment.reached if self._runs else 0.0

    @property
    def seconds_left(self) -> float:
        """What remains of the time limit."""
        return self._deadline - time.monotonic()

    def run(self, time_slots: TimeSlots, enough: Enough | None = None) -> Estimate:
        """Warm up, run until there is a reason to stop, and return the estimate."""
        try:
            stopped_by = self._run_until_stop(self._warmed_up(time_slots), enough)
        except HaltedError:
            stopped_by = "time_limit"
        except TooManyTasksError:
            stopped_by = "overload"
        except KeyboardInterrupt:
            if self._runs is None:
                raise
            stopped_by = "interrupt"
        assert self._runs
        return self._report(self._runs, stopped_by)

    def _warmed_up(self, time_slots: TimeSlots) -> Runs:
        """Start the replications and warm them up, restarting whenever an instability shows."""
        loads, settings = self.loads, self._settings
        if not time_slots.horizon:
            self.overload = UnstableParts(frozenset(loads.unstable_levels()))
        while True:
            plan = self._lower(loads, time_slots)
            if time_slots.horizon:
                self._runs = FiniteRuns(plan, loads, settings, self._deadline)
            else:
                warmup = _warmup(loads.model, settings)
                self._runs = SteadyRun(
                    plan,
                    self._diagnostics.length_rules,
                    self.overload,
                    settings,
                    self._deadline,
                    warmup,
                )
            try:
                self._runs.warm_up()
            except OverloadFoundError as found:
                self._abandoned.append(self._runs.experiment.summary("overload"))
                self.overload = found.overload
            else:
                return self._runs

    def _lower(self, loads: LoadAnalysis, time_slots: TimeSlots) -> SimulationPlan:
        return lower(
            loads,
            self._queries,
            time_slots,
            self.overload,
            use_controls=self._settings.variance_reduction and not time_slots.snapshots,
            backlog=self.backlog,
        )

    def _run_until_stop(self, run: Runs, enough: Enough | None) -> str:
        """Extend the run as the settings require, and return the reason for stopping."""
        settings = self._settings
        if settings.tasks or (isinstance(run, FiniteRuns) and settings.replications):
            run.finish_tasks()
            return "tasks"
        if isinstance(run, SteadyRun):
            run.lengthen(3)  # the stretch that passed the test is biased towards being calm
        length_rules = self._diagnostics.length_rules
        wanted = max(
            min(length_rules.visits_for_waits, 10 * CHEAP_VISITS), length_rules.visits_for_sums
        )
        sample = run.experiment.sample
        if sample and 0 < (seen := sample.visits(len(self.loads.model.stations))) < wanted:
            run.lengthen(_MARGIN * wanted / seen, _MARGIN * wanted / seen)
        if enough is None:
            self._reach_precision(run)
            return "precision"
        for look in count():
            if enough(partial(_answers_for_verdict, self._estimator(run)), look):
                break
            run.lengthen(2)
        return "verdict"

    def _reach_precision(self, run: Runs) -> None:
        usual = set(default_measures(self.loads.model, brief=True))
        named = not usual <= {query.measure for query in self._queries}
        while True:
            factor, self._exempt = shortfall(self._estimator(run), self._settings, named=named)
            if factor <= 1 or not run.experiment.tasks_created:
                return
            goal = min(_MARGIN * factor, 1e9)
            run.lengthen(min(max(goal, _MIN_GROWTH), _MAX_GROWTH), goal)

    def _estimator(
        self, run: Runs, growing: Sequence[int] = (), widening: float = 1.0
    ) -> SampleEstimator:
        plan, sample = run.experiment.plan, run.experiment.sample
        assert sample
        return SampleEstimator(plan, self._diagnostics, sample, self._queries, growing, widening)

    def _report(self, run: Runs, stopped_by: str) -> Estimate:
        summary = sum(self._abandoned, run.experiment.summary(stopped_by))
        if run.experiment.sample is None:
            return self._nothing_measured(summary)
        outcome = run.warmup_outcome if isinstance(run, SteadyRun) else _NO_WARM_UP
        if growing := outcome.growing:
            places = run.experiment.plan.cells.places
            growing = [*growing, *(c for c, place in enumerate(places) if place[1] is None)]
        widening = 1.0 if outcome.is_warmed_up else _SHORT_RUN_WIDENING
        estimator = self._estimator(run, () if self.loads.is_stable else growing, widening)
        exempt = self._exempt if stopped_by == "precision" else []
        if outcome.is_steady:
            answers = estimator.answers(self._settings.confidence, exempt)
        else:
            assert isinstance(run, SteadyRun)
            answers = estimator.unsteady_answers(is_filling=run.is_filling)
        depends_on_rounding = stopped_by != "interrupt" and is_sensitive_to_rounding(
            self.loads, run.experiment, self._lower, self._deadline
        )
        if depends_on_rounding:
            answers = {query: _without_interval(answer) for query, answer in answers.items()}
        # Computing the data for paired comparisons would delay the exit after Ctrl-C.
        can_be_paired = outcome.is_steady and stopped_by != "interrupt" and not depends_on_rounding
        fixed = self._settings.warmup is not None
        length = estimator.plan.time_slots.horizon or self.length
        clock_warnings = list(run_warnings.resolution_warnings(self.loads, length))
        model_warnings = self._diagnostics.warnings()
        is_long_enough = outcome.is_warmed_up and estimator.visits >= self._diagnostics.min_visits
        length_warnings = run_warnings.length_warnings(
            estimator, answers.values(), stopped_by, outcome, has_fixed_warmup=fixed
        )
        if depends_on_rounding:  # a longer run would not help
            is_long_enough, length_warnings = False, iter([run_warnings.SENSITIVE_TO_ROUNDING])
        warnings = [
            *model_warnings,
            *length_warnings,
            *run_warnings.growth_warnings(
                self.loads, self.overload if self._abandoned else UnstableParts()
            ),
            *clock_warnings,
        ]
        if stopped_by == "precision" and self.overload != UnstableParts():
            summary = replace(summary, stopped_by="overload")
        return Estimate(
            answers,
            replace(summary, variance_reduction=estimator.gain() if outcome.is_steady else None),
            tuple(warnings),
            estimator.errors() if can_be_paired else {},
            is_warmed_up=outcome.is_warmed_up,
            is_steady=outcome.is_steady and not depends_on_rounding,
            is_long_enough=is_long_enough,
            is_reliable=is_long_enough and not model_warnings and not clock_warnings,
        )

    def _nothing_measured(self, summary: Run) -> Estimate:
        if summary.stopped_by == "overload":
            raise NoAnswerError(
                f"too many tasks are present at once: the simulator holds about {MAX_TASKS:,} in"
                " all its replications together. Fewer --replications leave more memory for each."
            )
        note = "stopped before anything was measured"
        advice = " Raise --time-limit." if summary.stopped_by == "time_limit" else ""
        answers = dict.fromkeys(self._queries, Answer(None, note=note))
        warnings = (f"The run {note}.{advice}",)
        return Estimate(
            answers,
            summary,
            warnings,
            is_warmed_up=False,
            is_steady=False,
            is_long_enough=False,
            is_reliable=False,
        )


def _answers_for_verdict(estimator: SampleEstimator, confidence: float) -> dict[Query, Answer]:
    """Return the answers, with no upper bound on a mean that may be greatly underestimated.

    A warning alone would not prevent a standard from passing.
    """
    return {
        query: answer._replace(high=math.inf)
        if answer.high
        and estimator.diagnostics.may_be_underestimated(query.measure, estimator.visits)
        else answer
        for query, answer in estimator.answers(confidence).items()
    }


def _without_interval(answer: Answer) -> Answer:
    if answer.low is None:
        return answer
    return answer._replace(low=None, high=None, note=_DEPENDS_ON_ROUNDING)


def _warmup(model: Model, settings: Settings) -> float | None:
    try:
        return None if settings.warmup is None else model.units.duration(str(settings.warmup))
    except ValueError as error:
        raise InputError(Problem(str(error), "--warmup")) from None

"""One model, run until there is reason to stop."""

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
from qcli.simulation.lowering.plan import Overload, lower
from qcli.simulation.lowering.slots import TimeSlots
from qcli.simulation.replication import MOST_TASKS, CrowdedError, HaltedError
from qcli.simulation.runner import prepare
from qcli.simulation.settings import Settings
from qcli.simulation.statistics.diagnostics import Knowledge
from qcli.simulation.statistics.readings import Error, Readings
from qcli.simulation.statistics.stopping import CHEAP_VISITS, shortfall
from qcli.simulation.statistics.warmup import Settling
from qcli.simulation.steady import OverloadFoundError, SteadyRun

Intervals = Callable[[float], dict[Query, Answer]]  # at a confidence
Enough = Callable[[Intervals, int], bool]
Runs = SteadyRun | FiniteRuns

_MARGIN = 1.2  # on the length that a look predicts, so that the next is usually the last
_LEAST_GROWTH, _MOST_GROWTH = 1.4, 6.0
_SHORT_RUN_WIDENING = 2.0  # a heuristic: short replications are skewed, and a little biased
_GROUP_BY_CLASS = "a group of servers is measured for all classes together"
_NO_WARM_UP = Settling(is_steady=True, is_warmed_up=True, growing=[])


@dataclass(frozen=True)
class Estimate:
    answers: dict[Query, Answer]
    run: Run
    warnings: tuple[str, ...] = ()
    errors: dict[Query, Error] = field(default_factory=dict, repr=False, compare=False)
    is_warmed_up: bool = True  # the run passed every test of its length
    is_steady: bool = True  # it at least reached steady state; if not, no figure has an interval
    is_long_enough: bool = True  # it is settled, and has met the model's rare, large events


def not_simulated(model: Model, queries: Sequence[Query]) -> dict[Query, Answer]:
    """The answers to the figures that have no meaning, or that the kernel does not measure."""
    found = trivial_answers(model, queries)
    for query in queries:
        if query.task_class is not None and query.station in model.group_index:
            station, group = model.group_index[query.station]
            served = model.stations[station].groups[group].classes or range(len(model.classes))
            if set(served) != {model.class_index.get(query.task_class)}:
                found.setdefault(query, Answer(None, note=_GROUP_BY_CLASS))
    return found


class Study:
    def __init__(self, model: Model, queries: Sequence[Query], settings: Settings) -> None:
        prepare(settings)
        if any(station.discipline in POLICIES for station in model.stations):
            from qcli.policy.rule import rule_for

            rule_for(model)  # it is solved once, before any thread asks for it
        self._deadline = time.monotonic() + settings.seconds
        self._figures, self._settings = queries, settings
        self.loads = LoadAnalysis(model)
        self._knowledge = Knowledge(self.loads)
        self._run: Runs | None = None
        self._abandoned: list[Run] = []  # on finding an overload
        self._let_off: list[Query] = []
        self.overload = Overload()
        self.backlog: dict[int, int] = {}

    @property
    def length(self) -> float:
        """Of one replication."""
        return self._run.experiment.reached if self._run else 0.0

    @property
    def seconds_left(self) -> float:
        """Of the time limit."""
        return self._deadline - time.monotonic()

    def conduct(self, clock: TimeSlots, enough: Enough | None = None) -> Estimate:
        try:
            stopped_by = self._pursue(self._warmed_up(clock), enough)
        except HaltedError:
            stopped_by = "time_limit"
        except CrowdedError:
            stopped_by = "overload"
        except KeyboardInterrupt:
            if self._run is None:
                raise
            stopped_by = "interrupt"
        assert self._run
        return self._report(self._run, stopped_by)

    def _warmed_up(self, clock: TimeSlots) -> Runs:
        loads, settings = self.loads, self._settings
        if not clock.horizon:
            self.overload = Overload(frozenset(loads.swamped()))
        controlled = settings.variance_reduction and not clock.snapshots
        while True:
            plan = lower(
                loads,
                self._figures,
                clock,
                self.overload,
                controlled=controlled,
                backlog=self.backlog,
            )
            if clock.horizon:
                self._run = FiniteRuns(plan, loads, settings, self._deadline)
            else:
                warmup = _warmup(loads.model, settings)
                self._run = SteadyRun(
                    plan, self._knowledge.rarities, self.overload, settings, self._deadline, warmup
                )
            try:
                self._run.warm_up()
            except OverloadFoundError as found:
                self._abandoned.append(self._run.experiment.summary("overload"))
                self.overload = found.overload
            else:
                return self._run

    def _pursue(self, run: Runs, enough: Enough | None) -> str:
        settings = self._settings
        if settings.tasks or (isinstance(run, FiniteRuns) and settings.replications):
            run.finish_tasks()
            return "tasks"
        if isinstance(run, SteadyRun):
            run.lengthen(3)  # the stretch that passed the test tends to be a calm one
        rarities = self._knowledge.rarities
        wanted = max(min(rarities.visits_for_waits, 10 * CHEAP_VISITS), rarities.visits_for_sums)
        sample = run.experiment.sample
        if sample and 0 < (seen := sample.visits(len(self.loads.model.stations))) < wanted:
            run.lengthen(_MARGIN * wanted / seen, _MARGIN * wanted / seen)
        if enough is None:
            self._reach_precision(run)
            return "precision"
        for look in count():
            if enough(partial(_for_a_verdict, self._readings(run)), look):
                break
            run.lengthen(2)
        return "verdict"

    def _reach_precision(self, run: Runs) -> None:
        usual = set(default_measures(self.loads.model, brief=True))
        named = not usual <= {query.measure for query in self._figures}
        while True:
            factor, self._let_off = shortfall(self._readings(run), self._settings, named=named)
            if factor <= 1 or not run.experiment.born:
                return
            goal = min(_MARGIN * factor, 1e9)
            run.lengthen(min(max(goal, _LEAST_GROWTH), _MOST_GROWTH), goal)

    def _readings(self, run: Runs, growing: Sequence[int] = (), widening: float = 1.0) -> Readings:
        plan, sample = run.experiment.plan, run.experiment.sample
        assert sample
        return Readings(plan, self._knowledge, sample, self._figures, growing, widening)

    def _report(self, run: Runs, stopped_by: str) -> Estimate:
        summary = sum(self._abandoned, run.experiment.summary(stopped_by))
        if run.experiment.sample is None:
            return self._nothing_measured(summary)
        verdict = run.verdict if isinstance(run, SteadyRun) else _NO_WARM_UP
        if growing := verdict.growing:
            places = run.experiment.plan.cells.places
            growing = [*growing, *(c for c, place in enumerate(places) if place[1] is None)]
        widening = 1.0 if verdict.is_warmed_up else _SHORT_RUN_WIDENING
        readings = self._readings(run, () if self.loads.is_stable else growing, widening)
        let_off = self._let_off if stopped_by == "precision" else []
        if verdict.is_steady:
            answers = readings.answers(self._settings.confidence, let_off)
        else:
            assert isinstance(run, SteadyRun)
            answers = readings.unsteady_answers(is_filling=run.is_filling)
        can_be_paired = verdict.is_steady and stopped_by != "interrupt"  # Ctrl-C must end soon
        fixed = self._settings.warmup is not None
        warnings = [
            *self._knowledge.warnings(),
            *run_warnings.of_length(
                readings, answers.values(), stopped_by, verdict, has_fixed_warmup=fixed
            ),
            *run_warnings.of_growth(self.loads, self.overload if self._abandoned else Overload()),
            *run_warnings.of_clock(self.loads, readings.plan.clock.horizon or self.length),
        ]
        if stopped_by == "precision" and self.overload != Overload():
            summary = replace(summary, stopped_by="overload")
        return Estimate(
            answers,
            replace(summary, variance_reduction=readings.gain() if verdict.is_steady else None),
            tuple(warnings),
            readings.errors() if can_be_paired else {},
            is_warmed_up=verdict.is_warmed_up,
            is_steady=verdict.is_steady,
            is_long_enough=verdict.is_warmed_up and readings.visits >= self._knowledge.least_visits,
        )

    def _nothing_measured(self, summary: Run) -> Estimate:
        if summary.stopped_by == "overload":
            raise NoAnswerError(
                f"too many tasks are present at once: the simulator holds about {MOST_TASKS:,} in"
                " all its replications together. Fewer --replications leave more room for each."
            )
        note = "stopped before anything was measured"
        advice = " Raise --time-limit." if summary.stopped_by == "time_limit" else ""
        answers = dict.fromkeys(self._figures, Answer(None, note=note))
        warnings = (f"The run {note}.{advice}",)
        return Estimate(
            answers, summary, warnings, is_warmed_up=False, is_steady=False, is_long_enough=False
        )


def _for_a_verdict(readings: Readings, confidence: float) -> dict[Query, Answer]:
    """A warning does not stop a pass, so a mean that may be far too low gets no upper end."""
    return {
        query: answer._replace(high=math.inf)
        if answer.high and readings.knowledge.may_be_far_low(query.measure, readings.visits)
        else answer
        for query, answer in readings.answers(confidence).items()
    }


def _warmup(model: Model, settings: Settings) -> float | None:
    try:
        return None if settings.warmup is None else model.units.duration(str(settings.warmup))
    except ValueError as error:
        raise InputError(Problem(str(error), "--warmup")) from None

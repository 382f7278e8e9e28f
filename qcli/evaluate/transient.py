"""What happens over time: through the day, in a surge, after a backlog."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from statistics import fmean
from typing import Literal, NamedTuple

from qcli import limits
from qcli.analytic.ctmc.curves import ExactCurves, exact_curves
from qcli.analytic.ctmc.solve.birth_death import OverloadedError
from qcli.errors import InputError, NoAnswerError, Problem
from qcli.evaluate.flags import errors_for_flag
from qcli.evaluate.long_run import MEAN_QUEUE, LongRunBehavior, default_step
from qcli.evaluate.peaks import HIGH_IS_GOOD, BacklogSummary, index_of_extreme, summarize_backlog
from qcli.measures.query import Answer, Query, Timeline
from qcli.measures.result import INTERNAL, Result, Row, Run, warnings_of
from qcli.measures.selection import (
    Selection,
    default_measures,
    select_queries,
    selection_warnings,
    trivial_answers,
)
from qcli.model.core import Model, Visit
from qcli.model.io.loading import ModelSource, as_model_file
from qcli.simulation.budget import TimeBudget
from qcli.simulation.settings import Settings
from qcli.text import quantities
from qcli.text.wording import quoted

MAX_STEPS = 10_000
_MOST_ROWS = 2_000_000
_ALWAYS = ("utilization", "mean_number", "mean_queue", "mean_wait")
_WHERE_THEY_APPLY = ("blocking", "abandonment")


@dataclass(frozen=True, slots=True, kw_only=True)
class TimedRow(Row):
    """A measure of state at `time`, or one of tasks over the step that ends then."""

    time: float


@dataclass(frozen=True, slots=True, kw_only=True)
class PeakRow(TimedRow):
    extreme: Literal["highest", "lowest"]


@dataclass(frozen=True, kw_only=True)
class TransientResult(Result[TimedRow]):
    until: float
    step: float
    start: str | int
    peaks: tuple[PeakRow, ...]
    backlogs: tuple[BacklogSummary, ...]
    confidence: float = field(metadata=INTERNAL)
    why_simulated: tuple[str, ...] = field(metadata=INTERNAL)


class _ScenarioCurves(NamedTuple):
    model: Model
    queries: list[Query]
    curves: dict[Query, list[Answer]]
    reason: str | None
    normal: Answer  # the mean number waiting in the end
    run: Run | None = None
    warnings: Sequence[str] = ()


def transient(
    model: ModelSource,
    measures: Sequence[str] = (),
    *,
    stations: Sequence[str] = (),
    classes: Sequence[str] = (),
    until: float | str | None = None,
    step: float | str | None = None,
    start: int | str = "empty",
    simulate: bool = False,
    settings: Settings | None = None,
) -> TransientResult:
    """Each figure at 0, step, ... until: exact where the Markov chain applies, else simulated.

    `start` is `empty`, `steady`, or a backlog of so many tasks. `simulate` forces simulation.
    """
    file, selection = as_model_file(model), Selection.of(measures, stations, classes)
    settings, models = settings or Settings(), file.models()
    timeline = _timeline(models, until, step, _start(start))
    asked = [_figures(scenario, selection) for scenario in models]
    if sum(map(len, asked)) * len(timeline.times) > _MOST_ROWS:
        raise InputError(
            f"that would be more than {_MOST_ROWS:,} rows. Take a longer --step, or pick with "
            "--measure, --station or --class"
        )
    outcomes = [
        _exactly(replace(scenario, horizon=None), queries, timeline, simulate)
        for scenario, queries in zip(models, asked, strict=True)
    ]
    done = list(_simulating_the_rest(outcomes, timeline, settings))
    runs = [outcome.run for outcome in done if outcome.run]
    warnings = [
        (*selection_warnings(o.model, selection), *_overflow(o.model, timeline), *o.warnings)
        for o in done
    ]
    skipped = ", ".join(scenario.scenario for scenario in models[len(done) :])
    return TransientResult(
        command="transient",
        model=file.name,
        time_unit=file.time_unit,
        results=tuple(row for outcome in done for row in _rows(outcome, timeline)),
        warnings=warnings_of(models[: len(done)], warnings)
        + ((f"Interrupted before these scenarios: {skipped}.",) if skipped else ()),
        run=reduce(add, runs) if runs else None,
        until=timeline.until,
        step=timeline.step,
        start=timeline.start,
        peaks=tuple(peak for outcome in done for peak in _peaks(outcome, timeline)),
        backlogs=tuple(filter(None, (_backlog(outcome, timeline) for outcome in done))),
        confidence=settings.confidence,
        why_simulated=tuple(dict.fromkeys(o.reason for o in done if o.reason)),
    )


def _start(start: int | str) -> Literal["empty", "steady"] | int:
    word = str(start).strip().lower()
    if word in ("empty", "steady"):
        return "empty" if word == "empty" else "steady"
    try:
        return quantities.whole_number(start, 0, limits.COUNT) or "empty"
    except ValueError as error:
        cause = str(error) if word[:1] in "-0123456789" else f"{quoted(start)} is not a start"
        message = f"{cause}. Use empty, steady, or a number of tasks such as 50"
        raise InputError(Problem(message, "--start")) from None


def _duration(model: Model, value: float | str, flag: str) -> float:
    with errors_for_flag(flag):
        time = model.units.duration(value)
    if not time:
        raise InputError(Problem("must be more than 0", flag))
    return time


def _timeline(
    models: Sequence[Model],
    until: float | str | None,
    step: float | str | None,
    start: Literal["empty", "steady"] | int,
) -> Timeline:
    """All scenarios share one, so that their curves can be set side by side."""
    length = None if step is None else _duration(models[0], step, "--step")
    if until is None:
        backlog = start if isinstance(start, int) else 0
        end = max(model.horizon or LongRunBehavior(model).span(backlog) for model in models)
    else:
        end = _duration(models[0], until, "--until")
    length = min(length or default_step(models[0], end), end)
    if end / length > MAX_STEPS * (1 + 1e-9):
        message = (
            f"gives {end / length:,.0f} steps, and the most is {MAX_STEPS:,}. Take a longer one"
        )
        raise InputError(Problem(message, "--step"))
    return Timeline(end, length, start)


def _figures(model: Model, selection: Selection) -> list[Query]:
    if selection.measures:
        return select_queries(model, selection)
    usual = [measure.kind for measure in default_measures(model)]
    names = [*_ALWAYS, *(name for name in _WHERE_THEY_APPLY if name in usual)]
    queries = select_queries(model, selection._replace(measures=names))
    if len(model.stations) > 1 and not selection.stations:
        queries = [
            f
            for f in queries
            if f.station is None or (f.measure.is_time_average and not f.task_class)
        ]
    judged = map(Query.of, model.standards) if not any(selection) else ()
    return list(dict.fromkeys([*queries, *judged]))


def _exactly(
    model: Model, queries: list[Query], timeline: Timeline, simulate: bool
) -> _ScenarioCurves:
    curves = {
        query: [answer] * len(timeline.times)
        for query, answer in trivial_answers(model, queries).items()
    }
    wanted = [query for query in dict.fromkeys([MEAN_QUEUE, *queries]) if query not in curves]
    try:
        found = ExactCurves({}) if simulate else exact_curves(model, wanted, timeline)
    except OverloadedError:
        raise NoAnswerError(
            f"scenario {quoted(model.scenario)} is overloaded, so it has no steady state to start "
            "from. Use --start empty, or a backlog such as --start 50"
        ) from None
    normal = LongRunBehavior(model).queue(
        timeline.until
    )  # now, so that Ctrl-C need not wait for it
    return _ScenarioCurves(model, queries, curves | found.found, found.reason, normal)


def _simulating_the_rest(
    outcomes: Sequence[_ScenarioCurves], timeline: Timeline, settings: Settings
) -> Iterator[_ScenarioCurves]:
    """The time limit is for all: each scenario that needs it gets an even share of what is left."""
    missing = [
        [f for f in dict.fromkeys([MEAN_QUEUE, *o.queries]) if f not in o.curves] for o in outcomes
    ]
    budget = TimeBudget(settings)
    for position, (outcome, queries) in enumerate(zip(outcomes, missing, strict=True)):
        if not queries:
            yield outcome
            continue
        from qcli.simulation.trajectory import trajectory

        share = budget.share(sum(map(bool, missing[position:])))
        found = trajectory(outcome.model, queries, timeline, share)
        curves = outcome.curves | {query: list(found.curves[query]) for query in queries}
        yield outcome._replace(curves=curves, run=found.run, warnings=found.warnings)
        if found.run.stopped_by == "interrupt":
            return


def _overflow(model: Model, timeline: Timeline) -> Iterator[str]:
    if not isinstance(timeline.start, int):
        return
    firsts = [tasks.route[0] if tasks.route else None for tasks in model.classes]
    entries = {step.station for step in firsts if isinstance(step, Visit)}
    if not all(isinstance(step, Visit) for step in firsts):
        entries = set(range(len(model.stations)))
    places = 0.0
    for station in (model.stations[index] for index in entries):
        sections = [(station.sections or {}).get(k, math.inf) for k in range(len(model.classes))]
        places += min(station.capacity or math.inf, sum(sections))
    if timeline.start > places:
        fate = "dropped, and may retry" if any(t.retry for t in model.classes) else "dropped"
        yield f"There is room for only {places:,.0f} tasks: the rest of the backlog is {fate}."


def _rows(outcome: _ScenarioCurves, timeline: Timeline) -> Iterator[TimedRow]:
    """No step ends at time 0, so only measures of state have a row there."""
    for index, time in enumerate(timeline.times):
        for query in outcome.queries:
            if index or query.measure.is_time_average:
                answer = outcome.curves[query][index]
                yield TimedRow.of(outcome.model, query, answer, time=_tidy(time))


def _peaks(outcome: _ScenarioCurves, timeline: Timeline) -> Iterator[PeakRow]:
    for query in outcome.queries:
        lowest, first = query.measure.kind in HIGH_IS_GOOD, int(not query.measure.is_time_average)
        curve = outcome.curves[query][first:]
        if (index := index_of_extreme(curve, lowest=lowest)) is not None:
            time, which = _tidy(timeline.times[first + index]), "lowest" if lowest else "highest"
            yield PeakRow.of(outcome.model, query, curve[index], time=time, extreme=which)


def _backlog(outcome: _ScenarioCurves, timeline: Timeline) -> BacklogSummary | None:
    times = list(map(_tidy, timeline.times))
    model, queue = outcome.model, outcome.curves[MEAN_QUEUE]
    is_exact = outcome.normal.quality == "exact"
    normal = outcome.normal.value if is_exact else _level_before_surge(model, queue, timeline)
    has_backlog = isinstance(timeline.start, int)
    whole_cycle = not has_backlog and timeline.until >= (model.period or math.inf) * (1 - 1e-9)
    return summarize_backlog(
        model.scenario,
        times,
        queue,
        normal,
        cyclic=bool(model.period),
        whole_cycle=whole_cycle,
        approximate_normal=outcome.normal.value,
    )


def _level_before_surge(model: Model, queue: Sequence[Answer], timeline: Timeline) -> float | None:
    """From the steady state, a model that ends as it began returns to its first level."""
    change = LongRunBehavior(model).first_change(timeline.until)
    if timeline.start != "steady" or change is None:
        return None
    # The row at the change itself may already show a change of staff.
    before = queue[: max(bisect_left(timeline.times, change), 1)]
    values = [point.value for point in before if point.value is not None]
    return fmean(values) if values else None


def _tidy(time: float) -> float:
    """0.3, not 0.30000000000000004."""
    return short if math.isclose(short := float(f"{time:.12g}"), time, rel_tol=1e-15) else time

"""The `transient` command: measures as functions of time, through a day, a surge or a backlog."""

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
from qcli.evaluate.peaks import BacklogSummary, index_of_extreme, summarize_backlog
from qcli.measures.query import Answer, Query, Timeline
from qcli.measures.result import INTERNAL, Result, Row, Run, warnings_of_runs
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
_MAX_ROWS = 2_000_000
_DEFAULT_MEASURES = ("utilization", "mean_number", "mean_queue", "mean_wait")
_LOSS_MEASURES = ("blocking", "abandonment")


@dataclass(frozen=True, slots=True, kw_only=True)
class TimedRow(Row):
    """A measure of the state at `time`, or a measure of the tasks in the step that ends then."""

    time: float


@dataclass(frozen=True, slots=True, kw_only=True)
class PeakRow(TimedRow):
    """The worst row of a curve."""

    extreme: Literal["highest", "lowest"]


@dataclass(frozen=True, kw_only=True)
class TransientResult(Result[TimedRow]):
    """The result of `transient`: its rows, with the peak of each curve and the backlogs."""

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
    normal: Answer  # the steady-state mean queue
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
    """Compute measures as functions of time, at the times 0, step, 2 step, ..., until.

    The curves are exact where the CTMC solver applies, and are simulated otherwise.

    Parameters
    ----------
    model : path, mapping or ModelFile
        A model file, its contents as a mapping, or the result of `qcli.load`.
    measures : sequence of str, optional
        Measures such as ``"mean_wait"`` or ``"wait_within(20 s)"``. By default, the usual ones.
    stations, classes : sequence of str, optional
        Report only these stations and classes.
    until : float or str, optional
        The last time, in the model's time unit or as text such as ``"8 h"``. By default it is one
        period, or a time by which the model has roughly reached steady state.
    step : float or str, optional
        The time between rows. The default gives at most 48 steps.
    start : {"empty", "steady"} or int, default "empty"
        The initial state. A number is a backlog of that many tasks.
    simulate : bool, default False
        Simulate even where the CTMC solver applies.
    settings : Settings, optional
        The settings for any curves that are simulated.

    Returns
    -------
    Result
        Each row in ``results`` also has a ``time``. ``peaks`` holds the worst row of each curve,
        and ``backlogs`` says when each scenario's queue peaks and when it has cleared.

    Raises
    ------
    InputError
        If the model or an argument is not valid, or there would be too many rows.
    NoAnswerError
        If `start` is ``"steady"`` and a scenario is overloaded.

    Examples
    --------
    An M/M/1 queue works off a backlog of 10 tasks:

    >>> import qcli
    >>> model = {"classes": {"calls": {"arrivals": 0.5, "service": 1}}}
    >>> result = qcli.transient(model, ["mean_number"], until=4, step=2, start=10)
    >>> {row.time: round(row.value, 1) for row in result.results}
    {0.0: 10.0, 2.0: 9.0, 4.0: 8.0}
    """
    file, selection = as_model_file(model), Selection.of(measures, stations, classes)
    settings, models = settings or Settings(), file.models()
    timeline = _timeline(models, until, step, _parse_start(start))
    asked = [_queries(scenario, selection) for scenario in models]
    if sum(map(len, asked)) * len(timeline.times) > _MAX_ROWS:
        raise InputError(
            f"that would be more than {_MAX_ROWS:,} rows. Use a longer --step, or select with "
            "--measure, --station or --class"
        )
    scenarios = [
        _solve_exactly(replace(scenario, horizon=None), queries, timeline, simulate=simulate)
        for scenario, queries in zip(models, asked, strict=True)
    ]
    done = list(_simulate_missing(scenarios, timeline, settings))
    runs = [solved.run for solved in done if solved.run]
    warnings = [
        (
            *selection_warnings(each.model, selection),
            *_capacity_warning(each.model, timeline),
            *each.warnings,
        )
        for each in done
    ]
    return TransientResult(
        command="transient",
        model=file.name,
        time_unit=file.time_unit,
        results=tuple(row for solved in done for row in _rows(solved, timeline)),
        warnings=warnings_of_runs(models, warnings),
        run=reduce(add, runs) if runs else None,
        until=timeline.until,
        step=timeline.step,
        start=timeline.start,
        peaks=tuple(peak for solved in done for peak in _peaks(solved, timeline)),
        backlogs=tuple(filter(None, (_backlog(solved, timeline) for solved in done))),
        confidence=settings.confidence,
        why_simulated=tuple(dict.fromkeys(each.reason for each in done if each.reason)),
    )


def _parse_start(start: int | str) -> Literal["empty", "steady"] | int:
    word = str(start).strip().lower()
    if word in ("empty", "steady"):
        return "empty" if word == "empty" else "steady"
    try:
        return quantities.whole_number(start, 0, limits.COUNT) or "empty"
    except ValueError as error:
        cause = str(error) if word[:1] in "-0123456789" else f"{quoted(start)} is not a start"
        message = f"{cause}. Use empty, steady, or a number of tasks such as 50"
        raise InputError(Problem(message, "--start")) from None


def _parse_duration(model: Model, value: float | str, flag: str) -> float:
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
    """The times of the rows. All scenarios share them, so that their curves can be compared."""
    length = None if step is None else _parse_duration(models[0], step, "--step")
    if until is None:
        backlog = start if isinstance(start, int) else 0
        end = max(
            model.horizon or LongRunBehavior(model).default_until(backlog) for model in models
        )
    else:
        end = _parse_duration(models[0], until, "--until")
    length = min(length or default_step(models[0], end), end)
    if end / length > MAX_STEPS * (1 + 1e-9):
        message = (
            f"gives {end / length:,.0f} steps, but the limit is {MAX_STEPS:,}. Use a longer step"
        )
        raise InputError(Problem(message, "--step"))
    return Timeline(end, length, start)


def _queries(model: Model, selection: Selection) -> list[Query]:
    """The selected queries, or by default the usual measures and those of the standards."""
    if selection.measures:
        return select_queries(model, selection)
    usual = [measure.kind for measure in default_measures(model)]
    names = [*_DEFAULT_MEASURES, *(name for name in _LOSS_MEASURES if name in usual)]
    queries = select_queries(model, selection._replace(measures=names))
    if len(model.stations) > 1 and not selection.stations:
        queries = [
            query
            for query in queries
            if query.station is None or (query.measure.is_time_average and not query.task_class)
        ]
    in_standards = map(Query.of, model.standards) if not any(selection) else ()
    return list(dict.fromkeys([*queries, *in_standards]))


def _solve_exactly(
    model: Model, queries: list[Query], timeline: Timeline, *, simulate: bool
) -> _ScenarioCurves:
    """The curves that need no simulation. With `simulate`, the CTMC is not tried."""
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
    # This is solved before any simulation, so that Ctrl-C need not wait for it.
    normal = LongRunBehavior(model).queue(timeline.until)
    return _ScenarioCurves(model, queries, curves | found.answers, found.reason, normal)


def _simulate_missing(
    scenarios: Sequence[_ScenarioCurves], timeline: Timeline, settings: Settings
) -> Iterator[_ScenarioCurves]:
    """Simulate the missing curves. Each scenario gets an equal share of the time that is left."""
    missing = [
        [query for query in dict.fromkeys([MEAN_QUEUE, *each.queries]) if query not in each.curves]
        for each in scenarios
    ]
    budget = TimeBudget(settings)
    for position, (solved, queries) in enumerate(zip(scenarios, missing, strict=True)):
        if not queries:
            yield solved
            continue
        from qcli.simulation.trajectory import trajectory

        share = budget.share(sum(map(bool, missing[position:])))
        found = trajectory(solved.model, queries, timeline, share)
        curves = solved.curves | {query: list(found.curves[query]) for query in queries}
        yield solved._replace(curves=curves, run=found.run, warnings=found.warnings)
        if found.run.stopped_by == "interrupt":
            return


def _capacity_warning(model: Model, timeline: Timeline) -> Iterator[str]:
    """A warning if the initial backlog exceeds the capacity of the entry stations."""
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
        lost = "dropped, and may retry" if any(t.retry for t in model.classes) else "dropped"
        yield f"The capacity is only {places:,.0f} tasks, so the rest of the backlog is {lost}."


def _rows(solved: _ScenarioCurves, timeline: Timeline) -> Iterator[TimedRow]:
    """The rows of all curves. No step ends at time 0, so only measures of state have one there."""
    for index, time in enumerate(timeline.times):
        for query in solved.queries:
            if index or query.measure.is_time_average:
                answer = solved.curves[query][index]
                yield TimedRow.of(solved.model, query, answer, time=_round_time(time))


def _peaks(solved: _ScenarioCurves, timeline: Timeline) -> Iterator[PeakRow]:
    for query in solved.queries:
        # More throughput is better too, but the point of interest in its curve is the highest.
        lowest = query.measure.definition.better == "higher" and query.measure.kind != "throughput"
        first = 0 if query.measure.is_time_average else 1
        curve = solved.curves[query][first:]
        if (index := index_of_extreme(curve, lowest=lowest)) is not None:
            time = _round_time(timeline.times[first + index])
            which = "lowest" if lowest else "highest"
            yield PeakRow.of(solved.model, query, curve[index], time=time, extreme=which)


def _backlog(solved: _ScenarioCurves, timeline: Timeline) -> BacklogSummary | None:
    times = list(map(_round_time, timeline.times))
    model, queue = solved.model, solved.curves[MEAN_QUEUE]
    is_exact = solved.normal.quality == "exact"
    normal = solved.normal.value if is_exact else _level_before_surge(model, queue, timeline)
    has_backlog = isinstance(timeline.start, int)
    whole_cycle = not has_backlog and timeline.until >= (model.period or math.inf) * (1 - 1e-9)
    return summarize_backlog(
        model.scenario,
        times,
        queue,
        normal,
        cyclic=bool(model.period),
        whole_cycle=whole_cycle,
        approximate_normal=solved.normal.value,
    )


def _level_before_surge(model: Model, queue: Sequence[Answer], timeline: Timeline) -> float | None:
    """The initial mean queue, if the run starts in a steady state that the model returns to."""
    change = LongRunBehavior(model).first_change(timeline.until)
    if timeline.start != "steady" or change is None:
        return None
    # The row at the change itself may already show a change of staff.
    before = queue[: max(bisect_left(timeline.times, change), 1)]
    values = [point.value for point in before if point.value is not None]
    return fmean(values) if values else None


def _round_time(time: float) -> float:
    """Remove floating-point noise: 0.3, not 0.30000000000000004."""
    return short if math.isclose(short := float(f"{time:.12g}"), time, rel_tol=1e-15) else time

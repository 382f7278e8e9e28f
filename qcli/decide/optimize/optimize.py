"""The allotted time, option, discipline, priority order or other value that does best."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add

from qcli.decide.core.overrides import Changes
from qcli.decide.core.vary import override_warnings, parse_vary
from qcli.decide.optimize.axes import Axis, ListAxis, changes_at
from qcli.decide.optimize.messages import coverage, limits_of_search, real_ties, remarks
from qcli.decide.optimize.objective import (
    Goal,
    ObjectiveEvaluator,
    OutOfTimeError,
    Point,
    solve_objective,
)
from qcli.decide.optimize.paths import axes_of
from qcli.decide.optimize.search import SearchOutcome, search
from qcli.errors import InputError, NoAnswerError, Problem
from qcli.evaluate.flags import errors_for_flag
from qcli.measures.query import Query
from qcli.measures.result import INTERNAL, Result, Row, Run, warnings_of
from qcli.measures.selection import Selection, default_measures, select_queries
from qcli.model.core import Model
from qcli.model.io.loading import ModelSource, as_model_file
from qcli.model.measure_registry import parse_measure
from qcli.model.signed import is_signed
from qcli.simulation.settings import Settings

_SHOWN = {"utilization", "blocking", "abandonment", "success", "reward_share", "mean_wait"}
_MOST_EXAMINED = 12  # contenders, for a key that has no effect in the model as written
_GRACE_SECONDS = 1.0  # past the time limit, in which a scenario still gets its first evaluation


@dataclass(frozen=True, slots=True)
class Objective:
    goal: str  # maximize or minimize
    measure: str
    station: str | None
    task_class: str | None


@dataclass(frozen=True, slots=True)
class EvaluatedPoint:
    point: Point
    row: Row
    tied: bool


@dataclass(frozen=True, slots=True, kw_only=True)
class ScenarioOptimum:
    scenario: str
    best: Changes
    on_bound: tuple[str, ...]  # the paths whose best value is an end of their range
    ties: tuple[Changes, ...]  # the points that cannot be told from the best
    tried: int  # points
    candidates: int | None  # all the points that there are; None with a continuous range
    is_partial: bool = field(metadata=INTERNAL)  # a warning says why a better point may exist
    axes: tuple[Axis, ...] = field(metadata=INTERNAL)
    contenders: tuple[EvaluatedPoint, ...] = field(metadata=INTERNAL)  # the winner, then best first
    as_written: Row | None = field(metadata=INTERNAL)


@dataclass(frozen=True, kw_only=True)
class Optimization(Result[Row]):
    """Each scenario's rows are the figures at its best point, the objective first."""

    objective: Objective
    best: Changes  # of the first scenario
    scenarios: tuple[ScenarioOptimum, ...]
    interrupted: bool = field(metadata=INTERNAL)
    confidence: float = field(metadata=INTERNAL)


def optimize(
    model: ModelSource,
    vary: str | Sequence[str],
    measures: Sequence[str] = (),
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    station: str | None = None,
    task_class: str | None = None,
    settings: Settings | None = None,
) -> Optimization:
    """`vary` holds texts as for `--vary`, and `measures` names the figures to give at the best."""
    file, settings = as_model_file(model), settings or Settings()
    varied = [parse_vary(text) for text in ([vary] if isinstance(vary, str) else vary)]
    if not varied:
        raise InputError(Problem("say what to vary, as in --vary allot", "--vary"))
    if settings.cluster:  # a refusal at a point of the search would only rule that point out
        from qcli.cluster.client import connect

        connect(settings.cluster)
    models = file.models()
    goals = [_goal(each, maximize, minimize, station, task_class) for each in models]
    all_axes = [axes_of(file, each, varied) for each in models]
    all_figures = [_figures(each, Selection.of(measures, (), ())) for each in models]
    rows: list[Row] = []
    found, runs, warnings = list[ScenarioOptimum](), list[Run](), list[list[str]]()
    seconds, interrupted = settings.seconds, False
    for done, scenario in enumerate(models):
        if interrupted or seconds < -_GRACE_SECONDS:
            break
        # By path, so that the order of the --vary flags does not steer the search.
        axes = sorted(all_axes[done], key=lambda axis: min(axis.paths))
        share = max(seconds, 0.0) / (len(models) - done)
        trials = ObjectiveEvaluator(file, scenario.scenario, axes, goals[done], settings, share)
        try:
            outcome = _searched(trials)
            said = list(remarks(trials, outcome))
            at_best, of_run = _at_best(
                trials, outcome.best, all_figures[done], all_asked=bool(measures)
            )
        except KeyboardInterrupt:
            if not found:
                raise
            interrupted = True
            break
        rows += at_best
        found.append(_best(trials, scenario, outcome, all_axes[done]))
        warnings.append([*said, *of_run])
        runs += trials.runs
        interrupted = any(run.stopped_by == "interrupt" for run in trials.runs)
        if seconds < math.inf:
            seconds -= share - trials.clock.left()
    replaced = [
        path
        for axis in all_axes[0]
        for path, value in axis.changes(axis.plainest).items()
        if not is_signed(value)
    ]
    tried = (
        changes_at(best.axes, each.point)
        for best in found
        for each in best.contenders[:_MOST_EXAMINED]
    )
    models = file.trying(tried).models()  # a key may have an effect only at some of the points
    general = list(override_warnings(file, replaced))
    if left := ", ".join(scenario.scenario for scenario in models[len(found) :]):
        cause = "Interrupted" if interrupted else "The time limit ended the search"
        general.append(f"{cause} before these scenarios: {left}.")
    query = goals[0].query
    sense = "maximize" if goals[0].maximize else "minimize"
    return Optimization(
        command="optimize",
        model=file.name,
        time_unit=file.time_unit,
        results=tuple(rows),
        warnings=(*warnings_of(models[: len(found)], warnings), *general),
        run=replace(reduce(add, runs), seed=settings.seed) if runs else None,
        objective=Objective(sense, str(query.measure), query.station, query.task_class),
        best=found[0].best,
        scenarios=tuple(found),
        interrupted=interrupted,
        confidence=settings.confidence,
    )


def _goal(
    model: Model, maximize: str | None, minimize: str | None, station: str | None, tasks: str | None
) -> Goal:
    if maximize and minimize:
        raise InputError(Problem("does not go with --minimize. Give one of them", "--maximize"))
    usual = {measure.kind for measure in default_measures(model)}
    name = maximize or minimize or min(usual & {"reward_share", "success"}, default=None)
    if name is None:
        raise InputError("say what to aim for, as in --minimize mean_wait or --maximize throughput")
    with errors_for_flag("--minimize" if minimize else "--maximize"):
        measure = parse_measure(name, model.units)
    if station is None and measure.stations_only:
        if len(model.stations) > 1:
            raise InputError(Problem(f"{measure} is a station's. Name one", "--station"))
        station = model.stations[0].name
    query = Query(measure, station, tasks)
    places = Selection([name], [station] if station else (), [tasks] if tasks else ())
    if query not in select_queries(model, places):
        raise InputError(Problem(f"there is no {measure} of that class at that station", "--class"))
    return Goal(query, maximize=not minimize)


def _figures(model: Model, selection: Selection) -> list[Query]:
    usual = [str(measure) for measure in default_measures(model) if measure.kind in _SHOWN]
    return select_queries(model, selection if selection.measures else Selection(usual))


def _searched(trials: ObjectiveEvaluator) -> SearchOutcome:
    _check_listed(trials)
    outcome = search(trials)
    measure = trials.goal.query.measure
    if trials.cut_short and (not outcome or trials.merit_so_far(outcome.best) == -math.inf):
        raise NoAnswerError(
            f"{trials.scenario}: the time limit ended the search before any point had a finite "
            f"{measure}. {coverage(trials)} Raise --time-limit"
        )
    if trials.refused and not trials.cut_short and sum(map(bool, trials.known)) <= 1:
        raise next(iter(trials.refused.values()))  # there was nothing to choose from
    if outcome is None:
        note = next(iter(trials.known.values())).answer.note
        raise NoAnswerError(f"{trials.scenario}: {measure} has no value at any point tried: {note}")
    if trials.merit_so_far(outcome.best) == -math.inf:
        raise NoAnswerError(
            f"{trials.scenario}: {measure} is unbounded at every point tried, as more work arrives "
            "than can be done. Lower the load, or vary the number of servers"
        )
    return outcome


def _check_listed(trials: ObjectiveEvaluator) -> None:
    """A value that the user listed and the model refuses is a slip, unless others vary too."""
    (axis, *others) = trials.axes
    if isinstance(axis, ListAxis) and axis.given and not others:
        for value in axis.scan(0):
            trials.model((value,))


def _at_best(
    trials: ObjectiveEvaluator, best: Point, queries: list[Query], *, all_asked: bool
) -> tuple[list[Row], Sequence[str]]:
    model, objective = trials.model(best), trials.goal.query
    queries = list(dict.fromkeys([objective, *queries]))
    warnings: tuple[str, ...] = ()
    solve = trials.solved_in_time if trials.is_exact(best) and not all_asked else solve_objective
    try:
        answers, unsolved = solve(model, queries)
    except OutOfTimeError:
        answer = trials.known[best].answer
        return [Row.of(model, objective, answer)], ["No time was left for the other figures."]
    if unsolved and (all_asked or objective in unsolved):
        fresh, warnings = trials.afresh(model, unsolved, all_precise=all_asked)
        answers |= fresh
    else:
        queries = [query for query in queries if query not in unsolved]
    return [Row.of(model, query, answers[query]) for query in queries], warnings


def _best(
    trials: ObjectiveEvaluator, model: Model, outcome: SearchOutcome, axes: list[Axis]
) -> ScenarioOptimum:
    """`axes` are in the user's order, and the search's points are put into it."""

    def reordered(point: Point) -> Point:
        return tuple(point[position] for position in positions)

    def changes(point: Point) -> Changes:
        return changes_at(axes, reordered(point))

    def row(point: Point) -> Row:
        return Row.of(model, trials.goal.query, trials.known[point].answer)

    best, positions = outcome.best, [trials.axes.index(axis) for axis in axes]
    ties = dict.fromkeys(real_ties(trials, outcome))
    tried = sorted(filter(None, trials.known), key=lambda point: -trials.merit_so_far(point))
    pairs = zip(axes, reordered(best), strict=True)
    return ScenarioOptimum(
        scenario=model.scenario,
        best=changes(best),
        on_bound=tuple(axis.title for axis, value in pairs if axis.on_bound(value)),
        ties=tuple(map(changes, ties)),
        tried=len(trials.tried),
        candidates=trials.candidates,
        is_partial=any(limits_of_search(trials, outcome)),
        axes=tuple(axes),
        contenders=tuple(
            EvaluatedPoint(reordered(point), row(point), point in ties)
            for point in dict.fromkeys([best, *tried])
        ),
        as_written=row(()) if () in trials.known else None,
    )

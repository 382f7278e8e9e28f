"""`optimize`: the values, option, discipline or priority order that optimize one measure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add

from qcli.decide.core.evaluator import Evaluator
from qcli.decide.core.overrides import Changes
from qcli.decide.core.timeout import OutOfTimeError
from qcli.decide.core.vary import override_warnings, parse_vary
from qcli.decide.optimize import messages
from qcli.decide.optimize.axes import Axis, ListAxis, changes_at
from qcli.decide.optimize.objective import (
    Goal,
    ObjectiveEvaluator,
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

_DEFAULT_MEASURES = {
    "utilization",
    "blocking",
    "abandonment",
    "success",
    "reward_share",
    "mean_wait",
}
_MAX_EXAMINED = 12  # points checked for a key that has no effect in the model as written
_GRACE_SECONDS = 1.0  # past the time limit, in which a scenario still gets its first evaluation


@dataclass(frozen=True, slots=True)
class Objective:
    """The objective, as the result reports it."""

    goal: str  # maximize or minimize
    measure: str
    station: str | None
    task_class: str | None


@dataclass(frozen=True, slots=True)
class EvaluatedPoint:
    """A point that the search tried, its objective, and whether it ties with the best."""

    point: Point
    row: Row
    tied: bool


@dataclass(frozen=True, slots=True, kw_only=True)
class ScenarioOptimum:
    """The best point of one scenario, and what the search tried."""

    scenario: str
    best: Changes
    on_bound: tuple[str, ...]  # the paths whose best value is an end of their range
    ties: tuple[Changes, ...]  # the points that cannot be told from the best
    tried: int  # points
    candidates: int | None  # all the points that there are; None with a continuous range
    is_partial: bool = field(metadata=INTERNAL)  # a warning says why a better point may exist
    axes: tuple[Axis, ...] = field(metadata=INTERNAL)
    evaluated_points: tuple[EvaluatedPoint, ...] = field(metadata=INTERNAL)  # best first
    as_written: Row | None = field(metadata=INTERNAL)


@dataclass(frozen=True, kw_only=True)
class Optimization(Result[Row]):
    """The result of `optimize`: the rows at each scenario's best point, the objective first."""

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
    """Find the values that maximize or minimize one measure, as `qcli optimize` does.

    Each scenario is optimized separately. The model's standards are ignored.

    Parameters
    ----------
    model : str, path, mapping or ModelFile
        The model, in any form that `qcli.load` accepts.
    vary : str or sequence of str
        What to vary, as for `--vary`: "PATH=LO..HI", "PATH=a,b,c", or one of "allot", "option",
        "discipline" and "priority".
    measures : sequence of str
        Other measures to report at the best point.
    maximize, minimize : str, optional
        The measure to optimize; give at most one. The default is to maximize `reward_share` if the
        classes have rewards, or else `success` if they have deadlines.
    station, task_class : str, optional
        The station and the class whose measure is optimized.
    settings : Settings, optional
        The seed, precision and time limit. The limit is for the whole call.

    Returns
    -------
    Result
        `best` maps each path to its best value in the first scenario, and `scenarios` has the same
        for each scenario, with any ties. `results` has the rows at the best points, the objective
        first.

    Raises
    ------
    InputError
        If the model, `vary` or the objective is invalid.
    NoAnswerError
        If the objective has no finite value at any point that was tried.

    Examples
    --------
    Serving the shorter tasks first minimizes the mean wait:

    >>> import qcli
    >>> classes = {
    ...     "long": {"arrivals": 0.1, "service": 4},
    ...     "short": {"arrivals": 0.4, "service": 1},
    ... }
    >>> result = qcli.optimize({"classes": classes}, "priority", minimize="mean_wait")
    >>> result.best
    {'classes.long.priority': 2, 'classes.short.priority': 1}
    >>> round(result.results[0].value, 2)
    6.0
    """
    file, settings = as_model_file(model), settings or Settings()
    varied = [parse_vary(text) for text in ([vary] if isinstance(vary, str) else vary)]
    if not varied:
        raise InputError(Problem("say what to vary, as in --vary allot", "--vary"))
    if settings.cluster:  # fail now, as an error during the search only rules out one point
        from qcli.cluster.client import connect

        connect(settings.cluster)
    models = file.models()
    goals = [_goal(each, maximize, minimize, station, task_class) for each in models]
    all_axes = [axes_of(file, each, varied) for each in models]
    all_queries = [_reported_queries(each, Selection.of(measures, (), ())) for each in models]
    rows: list[Row] = []
    found, runs, warnings = list[ScenarioOptimum](), list[Run](), list[list[str]]()
    evaluator, interrupted = Evaluator(settings), False
    for done, scenario in enumerate(models):
        seconds = evaluator.budget.seconds_left
        if interrupted or seconds < -_GRACE_SECONDS:
            break
        # By path, so that the order of the --vary flags does not steer the search.
        axes = sorted(all_axes[done], key=lambda axis: min(axis.paths))
        share = max(seconds, 0.0) / (len(models) - done)
        evaluations = ObjectiveEvaluator(
            file, scenario.scenario, axes, goals[done], evaluator, share
        )
        try:
            outcome = _search_or_raise(evaluations)
            search_warnings = list(messages.warnings(evaluations, outcome))
            at_best, run_warnings = _at_best(
                evaluations, outcome.best, all_queries[done], all_asked=bool(measures)
            )
        except KeyboardInterrupt:
            if not found:
                raise
            interrupted = True
            break
        rows += at_best
        found.append(_scenario_optimum(evaluations, scenario, outcome, all_axes[done]))
        warnings.append([*search_warnings, *run_warnings])
        runs += evaluations.runs
        interrupted = any(run.stopped_by == "interrupt" for run in evaluations.runs)
    replaced = [
        path
        for axis in all_axes[0]
        for path, value in axis.changes(axis.default).items()
        if not is_signed(value)
    ]
    tried = (
        changes_at(best.axes, each.point)
        for best in found
        for each in best.evaluated_points[:_MAX_EXAMINED]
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
        raise InputError("give an objective, as in --minimize mean_wait or --maximize throughput")
    with errors_for_flag("--minimize" if minimize else "--maximize"):
        measure = parse_measure(name, model.units)
    if station is None and measure.stations_only:
        if len(model.stations) > 1:
            raise InputError(Problem(f"{measure} is measured at a station. Name one", "--station"))
        station = model.stations[0].name
    query = Query(measure, station, tasks)
    places = Selection([name], [station] if station else (), [tasks] if tasks else ())
    if query not in select_queries(model, places):
        raise InputError(Problem(f"there is no {measure} of that class at that station", "--class"))
    return Goal(query, maximize=not minimize)


def _reported_queries(model: Model, selection: Selection) -> list[Query]:
    usual = [
        str(measure) for measure in default_measures(model) if measure.kind in _DEFAULT_MEASURES
    ]
    return select_queries(model, selection if selection.measures else Selection(usual))


def _search_or_raise(evaluations: ObjectiveEvaluator) -> SearchOutcome:
    """Run the search, and raise an error if no point has a finite value."""
    _check_listed(evaluations)
    outcome = search(evaluations)
    measure = evaluations.goal.query.measure
    if evaluations.timed_out and (
        not outcome or evaluations.known_score(outcome.best) == -math.inf
    ):
        raise NoAnswerError(
            f"{evaluations.scenario}: the time limit ended the search before any point had "
            f"a finite {measure}. {messages.coverage(evaluations)} Raise --time-limit"
        )
    if evaluations.errors and not evaluations.timed_out and sum(map(bool, evaluations.known)) <= 1:
        raise next(iter(evaluations.errors.values()))  # there was nothing to choose from
    if outcome is None:
        note = next(iter(evaluations.known.values())).answer.note
        raise NoAnswerError(
            f"{evaluations.scenario}: {measure} has no value at any point tried: {note}"
        )
    if evaluations.known_score(outcome.best) == -math.inf:
        raise NoAnswerError(
            f"{evaluations.scenario}: {measure} is unbounded at every point tried, as more work "
            "arrives than can be done. Lower the load, or vary the number of servers"
        )
    return outcome


def _check_listed(evaluations: ObjectiveEvaluator) -> None:
    """Raise an error if the user listed an invalid value, unless other values vary too."""
    (axis, *others) = evaluations.axes
    if isinstance(axis, ListAxis) and axis.is_explicit and not others:
        for value in axis.scan(0):
            evaluations.model((value,))


def _at_best(
    evaluations: ObjectiveEvaluator, best: Point, queries: list[Query], *, all_asked: bool
) -> tuple[list[Row], Sequence[str]]:
    """The rows to report at the best point, and any warnings of their simulation."""
    model, objective = evaluations.model(best), evaluations.goal.query
    queries = list(dict.fromkeys([objective, *queries]))
    warnings: tuple[str, ...] = ()
    solve = (
        evaluations.solved_in_time
        if evaluations.is_exact(best) and not all_asked
        else solve_objective
    )
    try:
        answers, unsolved = solve(model, queries)
    except OutOfTimeError:
        answer = evaluations.known[best].answer
        return [Row.of(model, objective, answer)], ["No time was left for the other measures."]
    if unsolved and (all_asked or objective in unsolved):
        fresh, warnings = evaluations.simulate_afresh(model, unsolved, all_precise=all_asked)
        answers |= fresh
    else:
        queries = [query for query in queries if query not in unsolved]
    return [Row.of(model, query, answers[query]) for query in queries], warnings


def _scenario_optimum(
    evaluations: ObjectiveEvaluator, model: Model, outcome: SearchOutcome, axes: list[Axis]
) -> ScenarioOptimum:
    """Summarize a search, with the coordinates of its points in the user's order of `axes`."""

    def reordered(point: Point) -> Point:
        return tuple(point[position] for position in positions)

    def changes(point: Point) -> Changes:
        return changes_at(axes, reordered(point))

    def row(point: Point) -> Row:
        return Row.of(model, evaluations.goal.query, evaluations.known[point].answer)

    best, positions = outcome.best, [evaluations.axes.index(axis) for axis in axes]
    ties = dict.fromkeys(outcome.ties)
    tried = sorted(
        filter(None, evaluations.known), key=lambda point: -evaluations.known_score(point)
    )
    pairs = zip(axes, reordered(best), strict=True)
    return ScenarioOptimum(
        scenario=model.scenario,
        best=changes(best),
        on_bound=tuple(axis.title for axis, value in pairs if axis.on_bound(value)),
        ties=tuple(map(changes, ties)),
        tried=len(evaluations.tried),
        candidates=evaluations.candidates,
        is_partial=any(messages.limits_of_search(evaluations, outcome)),
        axes=tuple(axes),
        evaluated_points=tuple(
            EvaluatedPoint(reordered(point), row(point), point in ties)
            for point in dict.fromkeys([best, *tried])
        ),
        as_written=row(()) if () in evaluations.known else None,
    )

"""`sweep`: a model's measures at every point of a grid."""

import itertools
import math
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, fields, replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple

from qcli.cluster.errors import ClusterError
from qcli.decide.core.constraints import Verdict, constraints_of, min_slack
from qcli.decide.core.evidence import Evidence, exact_answers
from qcli.decide.core.exact_constraints import solve_constraints
from qcli.decide.core.standard_rows import standard_rows
from qcli.decide.core.vary import MAX_POINTS, VarySpec, override_warnings, parse_vary, vary_error
from qcli.errors import InputError, NoAnswerError, Problem
from qcli.evaluate.flags import errors_for_flag
from qcli.measures.query import Answer, Query
from qcli.measures.result import INTERNAL, Result, Row
from qcli.measures.selection import Selection, select_queries
from qcli.model.core import Model
from qcli.model.io.file import ModelFile
from qcli.model.io.loading import ModelSource, as_model_file
from qcli.model.paths import overlap, parse_path
from qcli.model.signed import is_signed
from qcli.simulation.settings import Progress, Settings

Point = dict[str, Any]  # path -> value


@dataclass(frozen=True, slots=True, kw_only=True)
class PointRow(Row):
    """A result row, with the point of the grid that it belongs to."""

    point: Point


@dataclass(frozen=True, slots=True, kw_only=True)
class WorstRow(PointRow):
    """The value in the worst interval of a standard that has `per`."""

    per: float


@dataclass(frozen=True, slots=True)
class PointVerdict:
    """The verdict on one scenario's standards at one point."""

    scenario: str
    point: Point
    verdict: Verdict  # of all the standards together


@dataclass(frozen=True, kw_only=True)
class Sweep(Result[PointRow]):
    """The result of `sweep`, with one row for each scenario, point and query."""

    points: tuple[PointVerdict, ...]  # empty for a model without standards
    complete: bool  # False if it was stopped early; the points that were finished are kept
    error: ClusterError | None = field(metadata=INTERNAL)  # that stopped it, if any
    axes: dict[str, tuple[Any, ...]] = field(metadata=INTERNAL)
    worst: tuple[WorstRow, ...] = field(metadata=INTERNAL)
    confidence: float = field(metadata=INTERNAL)


class _PointJob(NamedTuple):
    """The work for one scenario at one point, which may be sent to a cluster."""

    scenario: str
    point: Point
    model: Model | InputError  # a point may be invalid, such as a capacity below the servers
    queries: list[Query]
    settings: Settings


class _PointProgress:
    """Reports the progress of a sweep as a count of points."""

    def __init__(self, progress: Progress | None, points: int) -> None:
        self._progress, self._points, self._done = progress, points, 0

    def preparing(self, number: int) -> None:
        if self._progress:
            self._progress(f"Preparing point {number:,} of {self._points:,}", 0.0)

    def count(self, done: int) -> None:
        self._done = done
        if self._progress:
            self._progress(f"{done:,} of {self._points:,} points", done / self._points)

    def within_point(self, text: str, done: float | None) -> None:
        """Show the count in place of a point's own report."""
        self.count(self._done)


def sweep(
    model: ModelSource,
    vary: Sequence[str] | Mapping[str, Sequence[Any]],
    measures: Sequence[str] = (),
    *,
    stations: Sequence[str] = (),
    classes: Sequence[str] = (),
    settings: Settings | None = None,
) -> Sweep:
    """Evaluate a model at every point of a grid, as `qcli sweep` does.

    Results are exact where possible, and are otherwise simulated on common random numbers.

    Parameters
    ----------
    model : str, path, mapping or ModelFile
        The model, in any form that `qcli.load` accepts.
    vary : sequence of str, or mapping
        The axes of the grid: texts such as "load=0.5..1.5:11", or a mapping from path to values.
    measures : sequence of str
        The measures to report. By default, a few that suit the model.
    stations, classes : sequence of str
        Report only on these stations and classes.
    settings : Settings, optional
        How each point is simulated, if it has to be.

    Returns
    -------
    Result
        Each row of `results` also has its `point`, which maps each path to its value. `points` has
        the verdict on the standards at each point. `complete` is False if the sweep was stopped.

    Raises
    ------
    InputError
        If the model or `vary` is invalid, or a value gives a valid model at no point.

    Examples
    --------
    >>> import qcli
    >>> model = {"classes": {"jobs": {"arrivals": 0.5, "service": 1}}}
    >>> result = qcli.sweep(model, {"load": [1, 1.5]}, ["mean_wait"])
    >>> {row.point["load"]: round(row.value, 2) for row in result.results}
    {1: 1.0, 1.5: 3.0}
    """
    file, settings = as_model_file(model), settings or Settings()
    axes, selection = _axes(vary), Selection.of(measures, stations, classes)
    file = file.trying(_sample_points(axes))  # a key may have an effect only at some of the points
    progress = _PointProgress(
        settings.progress, len(file.scenarios) * math.prod(map(len, axes.values()))
    )
    jobs: list[_PointJob] = []
    for job in _jobs(file, axes, selection, replace(settings, progress=progress.within_point)):
        jobs.append(job)
        progress.preparing(len(jobs))
    _refuse_bad_values(jobs)
    progress.count(0)
    done: dict[int, Evidence] = {}
    stop, failure = None, None
    try:
        with closing(_evaluate_all(jobs, settings)) as outcomes:
            for index, evidence in outcomes:
                done[index] = evidence
                progress.count(len(done))
    except KeyboardInterrupt:
        stop = "Interrupted"
    except ClusterError as error:
        if not done:
            raise
        stop, failure = f"Stopped: {error}", error
    replaced = [path for path, values in axes.items() if not all(map(is_signed, values))]
    finished = [(jobs[index], done[index]) for index in sorted(done)]
    runs = [evidence.run for _, evidence in finished if evidence.run]
    stopped = [f"{stop}. {len(done):,} of {len(jobs):,} points were finished."] if stop else []
    base_models = {model.scenario: model for model in file.models()}
    return Sweep(
        command="sweep",
        model=file.name,
        time_unit=file.time_unit,
        results=tuple(row for job, found in finished for row in _rows(job, found, base_models)),
        warnings=(*override_warnings(file, replaced), *_warnings(finished), *stopped),
        run=reduce(add, runs) if runs else None,
        points=tuple(verdict for job, found in finished for verdict in _verdict(job, found)),
        complete=stop is None,
        error=failure,
        axes=axes,
        worst=tuple(row for job, found in finished for row in _worst_intervals(job, found)),
        confidence=settings.confidence,
    )


def _axes(vary: Sequence[str] | Mapping[str, Sequence[Any]]) -> dict[str, tuple[Any, ...]]:
    if isinstance(vary, Mapping):
        parsed = [VarySpec(path, tuple(values)) for path, values in vary.items()]
    else:
        parsed = [parse_vary(text) for text in ([vary] if isinstance(vary, str) else vary)]
    axes = {axis.path: axis.values() for axis in parsed}
    if not axes or len(axes) < len(parsed):
        raise InputError(Problem("give each path once, as in load=0.5..1.5:11", "--vary"))
    if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise InputError(
            Problem(f"{count:,} points are over the limit of {MAX_POINTS:,}", "--vary")
        )
    return axes


def _sample_points(axes: dict[str, tuple[Any, ...]]) -> Iterator[Point]:
    """A few points: the last corner, and some values of each path from the first corner."""
    first = {path: axes[path][0] for path in _order_of_changes(axes)}
    yield {path: axes[path][-1] for path in first}
    for path, values in axes.items():
        for value in (*values[:: len(values) // 8 + 1], values[-1]):
            yield first | {path: value}


def _jobs(
    file: ModelFile, axes: dict[str, tuple[Any, ...]], selection: Selection, settings: Settings
) -> Iterator[_PointJob]:
    on_cluster = settings.cluster is not None  # Dask then decides how many run at once
    each = replace(settings, progress=None, cluster=None, jobs=1) if on_cluster else settings
    order = _order_of_changes(axes)
    for written in file.models():
        for values in itertools.product(*axes.values()):
            point = dict(zip(axes, values, strict=True))
            model = _build_or_error(file, written.scenario, {path: point[path] for path in order})
            layout = model if isinstance(model, Model) else written
            queries = select_queries(layout, selection, brief=True)
            yield _PointJob(written.scenario, point, model, queries, each)


def _order_of_changes(axes: Mapping[str, Sequence[Any]]) -> list[str]:
    """Sort general paths before specific ones, so that the order of the flags does not matter."""
    with errors_for_flag("--vary"):
        patterns = {path: parse_path(path) for path in axes}

    def generality(path: str) -> tuple[int, int]:
        return -len(patterns[path]), patterns[path].count(None)

    for first, second in itertools.combinations(axes, 2):
        if generality(first) == generality(second) and overlap(patterns[first], patterns[second]):
            raise vary_error(second, f"sets a value that {first} sets too. Name it once")
    return sorted(axes, key=generality, reverse=True)


def _build_or_error(file: ModelFile, scenario: str, point: Point) -> Model | InputError:
    try:
        return file.build(scenario, point)
    except InputError as error:
        return error


def _refuse_bad_values(jobs: list[_PointJob]) -> None:
    """Raise an error for a value that is invalid at every point, as it is probably a mistake."""
    invalid = [job for job in jobs if isinstance(job.model, InputError)]
    if not invalid:
        return
    valid = [job for job in jobs if isinstance(job.model, Model)]
    valid_values = {repr(item) for job in valid for item in job.point.items()}
    for job in invalid:
        if isinstance(job.model, InputError) and not valid_values.issuperset(
            map(repr, job.point.items())
        ):
            raise InputError(
                replace(problem, message=f"{problem.message} (with --vary {point_text(job.point)})")
                for problem in job.model.problems
            )


def _evaluate_all(
    jobs: list[_PointJob], settings: Settings
) -> Generator[tuple[int, Evidence], None, None]:
    if settings.cluster:
        from qcli.cluster.client import connect

        return connect(settings.cluster).map(_evaluate, jobs)
    return ((index, _evaluate(job, settings.progress)) for index, job in enumerate(jobs))


def _evaluate(job: _PointJob, on_compile: Progress | None = None) -> Evidence:
    if isinstance(job.model, InputError):
        problem = job.model.problems[0]
        return _no_evidence(job, f"not a valid model: {problem.place}: {problem.message}")
    try:
        evidence = _evidence(job.model, job.queries, job.settings, on_compile)
    except NoAnswerError as error:
        return _no_evidence(job, str(error))
    if evidence.run and evidence.run.stopped_by == "interrupt":
        raise KeyboardInterrupt
    return evidence._replace(warnings=(*job.model.warnings, *evidence.warnings))


def _evidence(
    model: Model, queries: list[Query], settings: Settings, on_compile: Progress | None
) -> Evidence:
    """Answer the queries and constraints. A constraint with nothing to measure passes."""
    constraints = constraints_of(model)
    may_be_empty = [
        constraint
        for constraint in constraints
        if constraint.query.window or model.inactive_classes
    ]
    exact = solve_constraints(model, may_be_empty) if may_be_empty else {}
    known = {constraint.query: answer for constraint, answer in exact.items() if answer}
    rest = [
        *queries,
        *(constraint.query for constraint in constraints if constraint.query not in known),
    ]
    answers, unsolved = exact_answers(model, rest)
    if not unsolved:
        return Evidence(answers | known)
    from qcli.simulation.estimate import estimate, prepare

    prepare(replace(settings, progress=on_compile))
    found = estimate(model, unsolved, settings)
    return Evidence(answers | found.answers | known, found.run, tuple(found.warnings))


def _no_evidence(job: _PointJob, reason: str) -> Evidence:
    return Evidence(dict.fromkeys(job.queries, Answer(None, note=reason)), warnings=(reason,))


def _rows(job: _PointJob, evidence: Evidence, written: dict[str, Model]) -> list[PointRow]:
    model = job.model if isinstance(job.model, Model) else written[job.scenario]
    return [PointRow.of(model, q, evidence.answers[q], point=job.point) for q in job.queries]


def _verdict(job: _PointJob, evidence: Evidence) -> Iterator[PointVerdict]:
    if isinstance(job.model, Model) and (constraints := constraints_of(job.model)):
        known = all(constraint.query in evidence.answers for constraint in constraints)
        verdict = min_slack(constraints, evidence.answers).verdict if known else "undecided"
        yield PointVerdict(job.scenario, job.point, verdict)


def _worst_intervals(job: _PointJob, evidence: Evidence) -> Iterator[WorstRow]:
    """The worst interval of each standard with `per`, which the overall value can hide."""
    model = job.model
    if not isinstance(model, Model) or not any(standard.per for standard in model.standards):
        return
    for row in standard_rows(
        model, lambda constraint: evidence.answers.get(constraint.query, Answer(None))
    ):
        if row.per and row.window:
            shared = {each.name: getattr(row, each.name) for each in fields(Row)}
            yield WorstRow(**shared, point=job.point, per=row.per)


def _warnings(finished: list[tuple[_PointJob, Evidence]]) -> Iterator[str]:
    """Each distinct warning once, with where it arose unless that is everywhere."""
    places: dict[str, list[_PointJob]] = {}
    for job, evidence in finished:
        for warning in evidence.warnings:
            places.setdefault(warning, []).append(job)
    for warning, jobs in places.items():
        more = f" and {len(jobs) - 1:,} more" if len(jobs) > 1 else ""
        where = f"At {point_text(jobs[0].point)} in {jobs[0].scenario}{more}: "
        yield warning if len(jobs) == len(finished) else where + warning


def point_text(point: Point) -> str:
    """A point as `path=value, path=value`."""
    return ", ".join(f"{path}={value}" for path, value in point.items())

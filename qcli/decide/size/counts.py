"""`size` for integer variables: numbers of servers, and capacities."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from qcli.decide.core.evaluator import Evaluator
from qcli.decide.core.timeout import OutOfTimeError
from qcli.decide.search.branch_and_bound import Point
from qcli.decide.search.sizing_problem import SizingProblem
from qcli.decide.search.variables import IntegerVariable
from qcli.decide.size import messages
from qcli.decide.size.result import (
    SizingOutcome,
    Staffing,
    StepShort,
    rows_at,
)
from qcli.decide.size.roster import to_schedule
from qcli.model.io.file import ModelFile

_MAX_STEPS_SHORT = 12  # the number of variables for which the step short is evaluated


def size_counts(
    file: ModelFile, evaluator: Evaluator, variables: Sequence[IntegerVariable], shrinkage: float
) -> SizingOutcome:
    """Find the cheapest values of the variables by branch and bound, and prove them if possible."""
    problem = SizingProblem(file, evaluator, file.models(), variables)
    with evaluator.until_stopped(), evaluator.reserving(0.1):
        problem.search_heuristically()
        problem.resolve_undecided()
        if not (problem.is_monotone or problem.undecided()):
            problem.verify()
            problem.resolve_undecided()
    search = problem.search
    search.best = search.best or problem.cheapest_seen_to_pass()
    if search.best is None:
        return _nothing_found(problem)
    changes, undecided = problem.changes(search.best), problem.undecided()
    steps_short: list[StepShort] = []
    with evaluator.until_stopped():
        for short in _steps_short(problem, search.best):
            steps_short.append(short)  # one by one, as the time may run out
    staffed = [
        (v, n) for v, n in zip(variables, search.best, strict=True) if v.parameter == "servers"
    ]
    staffing = [
        Staffing(_station_label(v), None, None, n, to_schedule(n, shrinkage)) for v, n in staffed
    ]
    warnings, note = list(problem.evaluations.warnings[search.best]), messages.counts_note(problem)
    cut_short = evaluator.stopped and problem.first_search.box is None
    return SizingOutcome(
        "undecided" if undecided or cut_short else "pass",
        changes,
        rows_at(problem.evaluations, problem.constraints, search.best),
        note,
        sum(n * variable.station_in(file.models()[0]).cost for variable, n in staffed) or None,
        steps_short,
        staffing if shrinkage else [],
        warnings=warnings,
        searched=None if problem.proved else messages.counts_searched(problem),
    )


def _station_label(variable: IntegerVariable) -> str:
    return (
        f"{variable.station}/{variable.part + 1}"
        if isinstance(variable.part, int)
        else variable.station
    )


def _steps_short(problem: SizingProblem, best: Point) -> Iterator[StepShort]:
    at_best = problem.changes(best)
    for point in list(problem.space.steps_short(best))[:_MAX_STEPS_SHORT]:
        lowered = {path: n for path, n in problem.changes(point).items() if n != at_best[path]}
        yield StepShort(lowered, tuple(rows_at(problem.evaluations, problem.constraints, point)))


def _nothing_found(problem: SizingProblem) -> SizingOutcome:
    """The outcome if no point passed: a failure if that is proved, and otherwise undecided."""
    search = problem.search
    if undecided := problem.undecided():
        note = messages.counts_undecided(problem, undecided[0])
        rows = rows_at(problem.evaluations, problem.constraints, undecided[0])
        return SizingOutcome(
            "undecided", rows=rows, note=note, searched=messages.counts_searched(problem)
        )
    if (
        problem.proved
        and search.infeasibility
        and search.infeasibility.constraint in problem.constraints
    ):
        note = messages.counts_infeasible(problem, search.infeasibility)
        with suppress(OutOfTimeError):
            rows = rows_at(problem.evaluations, problem.constraints, search.infeasibility.point)
            return SizingOutcome("fail", rows=rows, note=note)
        return SizingOutcome("fail", note=note)
    with problem.evaluator.until_stopped():
        if infeasibility := problem.first_search.infeasibility:
            problem.evaluations.evaluate(problem.constraints, infeasibility.point)
    nearest = problem.nearest_miss()
    rows = rows_at(problem.evaluations, problem.constraints, nearest) if nearest else []
    note = messages.no_candidate(problem, nearest)
    if problem.proved:
        return SizingOutcome("fail", rows=rows, note=note)
    return SizingOutcome(
        "undecided", rows=rows, note=note, searched=messages.counts_searched(problem)
    )

"""Constraints that need no simulation: they have an exact answer, or nothing to measure."""

from collections.abc import Sequence

from qcli.decide.core.constraints import NOTHING_TO_MEASURE, Constraint
from qcli.decide.core.evidence import exact_answers
from qcli.measures.query import Answer, Query
from qcli.model.core import Model


def solve_constraints(
    model: Model, constraints: Sequence[Constraint]
) -> dict[Constraint, Answer | None]:
    """The exact answer for each constraint, or None where it must be simulated."""
    empty = {
        constraint.query: Answer(None, None, NOTHING_TO_MEASURE, note=note)
        for constraint in constraints
        if (note := _why_empty(model, constraint.query))
    }
    answers, unsolved = exact_answers(model, (c.query for c in constraints if c.query not in empty))
    for query, answer in answers.items():
        if answer.value is None:
            answers[query] = answer._replace(method=NOTHING_TO_MEASURE)
    by_query = answers | empty | dict.fromkeys(unsolved)
    return {constraint: by_query[constraint.query] for constraint in constraints}


def _why_empty(model: Model, query: Query) -> str | None:
    """The reason why there is nothing to measure in the query's interval, if that is so."""
    measure, window = query.measure, query.window
    if window is None:
        return None
    if measure.kind == "utilization":
        index = model.station_index.get(query.station or "")
        shifts = None if index is None else model.stations[index].shifts
        return "nobody is on duty" if shifts and not shifts.average(*window) else None
    may_arrive_later = query.station and len(model.stations) > 1
    if measure.is_time_average or measure.dimension in ("rate", "count") or may_arrive_later:
        return None
    chosen = (tasks for tasks in model.classes if query.task_class in (None, tasks.name))
    no_arrivals = all(t.arrival_profile and not t.arrival_profile.average(*window) for t in chosen)
    return "no task arrives" if no_arrivals else None

"""The bounds that need no simulation: their figure is exact, or there is nothing to measure."""

import math
from collections.abc import Sequence
from itertools import pairwise

from qcli.decide.core.constraints import NOTHING_TO_MEASURE, Constraint
from qcli.decide.core.evidence import exact_answers
from qcli.measures.query import Answer, Query
from qcli.model.core import Model
from qcli.model.profile import Profile


def solve_constraints(
    model: Model, bounds: Sequence[Constraint]
) -> dict[Constraint, Answer | None]:
    """None for each bound that only simulation can settle."""
    empty = {
        bound.query: Answer(None, None, NOTHING_TO_MEASURE, note=note)
        for bound in bounds
        if (note := _why_empty(model, bound.query))
    }
    answers, unsolved = exact_answers(model, (b.query for b in bounds if b.query not in empty))
    for query, answer in answers.items():
        if answer.value is None:
            answers[query] = answer._replace(method=NOTHING_TO_MEASURE)
    settled = answers | empty | dict.fromkeys(unsolved)
    return {bound: settled[bound.query] for bound in bounds}


def _why_empty(model: Model, query: Query) -> str | None:
    """Why an interval has no figure to judge, if it has none."""
    measure, window = query.measure, query.window
    if window is None:
        return None
    if measure.kind == "utilization":
        index = model.station_index.get(query.station or "")
        staff = None if index is None else model.stations[index].shifts
        return "nobody is on duty" if staff and not average(staff, window) else None
    later_on = query.station and len(model.stations) > 1
    if measure.is_time_average or measure.dimension in ("rate", "count") or later_on:
        return None
    chosen = (tasks for tasks in model.classes if query.task_class in (None, tasks.name))
    quiet = all(t.arrival_profile and not average(t.arrival_profile, window) for t in chosen)
    return "no task arrives" if quiet else None


def average(profile: Profile, window: tuple[float, float]) -> float:
    start, end = window
    slop = 1e-9 * (end - start)  # steps and intervals that meet may differ by rounding
    cuts = [start, *(at for at in profile.changes(end - slop) if at > start + slop), end]
    pieces = pairwise(cuts)
    return math.fsum((b - a) * profile.at((a + b) / 2) for a, b in pieces) / (end - start)

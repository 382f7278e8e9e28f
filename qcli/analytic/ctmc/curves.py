"""The CTMC's curves of measures over time, for the `transient` command."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from qcli.analytic.ctmc import scope
from qcli.analytic.ctmc.budget import ChainBudget
from qcli.analytic.ctmc.build.task_kinds import RouteAutomaton
from qcli.analytic.ctmc.solve import birth_death
from qcli.analytic.ctmc.solver import NAME
from qcli.analytic.ctmc.time_dependent import TimeDependentSolution
from qcli.errors import NotApplicableError
from qcli.measures.query import Answer, Query, Timeline
from qcli.model.core import Model
from qcli.model.features import features_of
from qcli.numerics.accuracy import Approximate

_SECONDS = 10.0  # nominal budget for the chain, and again for each curve; similar to a simulation


class ExactCurves(NamedTuple):
    """The curves that the CTMC could compute."""

    answers: dict[Query, list[Answer]]  # an answer for each of the timeline's times
    reason: str | None = None  # why some query has no curve


def exact_curves(model: Model, queries: Sequence[Query], timeline: Timeline) -> ExactCurves:
    """Solve the forward equations, and evaluate each query at each time of the timeline.

    Queries that the CTMC cannot answer are left out, with a reason. Raises `OverloadedError` if the
    timeline starts from a steady state that does not exist.
    """
    try:
        if unsupported := features_of(model) - scope.FEATURES:
            raise NotApplicableError(f"it does not cover {', '.join(sorted(unsupported))}")
        scope.check(model)
        RouteAutomaton(model)  # raises for times that are not phase-type
        solution = TimeDependentSolution(
            model, ChainBudget(_SECONDS), timeline.until, timeline.start, timeline.times
        )
    except birth_death.OverloadedError:
        raise
    except NotApplicableError as refusal:
        return ExactCurves({}, str(refusal))
    found, reason = {}, None
    for query in queries:
        try:
            if not scope.supports_query(model, query):
                raise NotApplicableError(f"it does not give {query.measure} for this model")
            found[query] = _curve(solution, query, timeline.times)
        except NotApplicableError as refusal:
            reason = reason or str(refusal)
    return ExactCurves(found, reason)


def _curve(solution: TimeDependentSolution, query: Query, times: Sequence[float]) -> list[Answer]:
    if query.measure.is_time_average:
        values = [solution.value(query._replace(window=(time, time))) for time in times]
    else:
        steps = (query._replace(window=window) for window in pairwise(times))
        values = [math.nan, *map(solution.value, steps)]
    return [_answer(query, value) for value in values]


def _answer(query: Query, value: float | None) -> Answer:
    if value is None:
        raise NotApplicableError(f"it does not give {query.measure} for this model")
    if math.isnan(value):
        is_of_servers = query.measure.kind == "utilization"
        return Answer(None, note="nobody is on duty" if is_of_servers else "no task arrives")
    note = value.note if isinstance(value, Approximate) else None
    most = 1.0 if query.measure.dimension == "share" else math.inf
    return Answer(min(max(value, 0.0), most), "approximate" if note else "exact", NAME, note=note)

"""Exact curves for `transient`."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from qcli.analytic.markov import birth_death, scope
from qcli.analytic.markov.effort import Effort
from qcli.analytic.markov.kinds import Routes
from qcli.analytic.markov.over_time import OverTime
from qcli.analytic.markov.solver import NAME
from qcli.analytic.solver import NotApplicableError, Rough
from qcli.measures.figure import Answer, Figure, Timeline
from qcli.model.features import features_of
from qcli.model.plain import Model

_SECONDS = 10.0  # nominal, for the chain and again for a curve: simulation would take as long


class Curves(NamedTuple):
    found: dict[Figure, list[Answer]]  # an answer for each of the timeline's times
    reason: str | None = None  # why some figure has no curve


def exact_curves(model: Model, figures: Sequence[Figure], timeline: Timeline) -> Curves:
    """Raises `OverloadedError` if it is to start from a steady state that does not exist."""
    effort, one_visit = Effort(_SECONDS), scope.is_one_visit(model)
    try:
        if unsupported := features_of(model) - scope.FEATURES:
            raise NotApplicableError(f"it does not cover {', '.join(sorted(unsupported))}")
        scope.check(model)
        Routes(model)
        solution = OverTime(model, effort, timeline.until, timeline.start, timeline.times)
    except birth_death.OverloadedError:
        raise
    except NotApplicableError as refusal:
        return Curves({}, str(refusal))
    found, reason = {}, None
    for figure in figures:
        try:
            if not scope.may_give(model, figure, one_visit=one_visit):
                raise NotApplicableError(f"it does not give {figure.measure} for this model")
            found[figure] = _curve(solution, figure, timeline.times)
        except NotApplicableError as refusal:
            reason = reason or str(refusal)
    return Curves(found, reason)


def _curve(solution: OverTime, figure: Figure, times: Sequence[float]) -> list[Answer]:
    if figure.measure.of_state:
        values = [solution.value(figure._replace(window=(time, time))) for time in times]
    else:
        steps = (figure._replace(window=window) for window in pairwise(times))
        values = [math.nan, *map(solution.value, steps)]
    return [_answer(figure, value) for value in values]


def _answer(figure: Figure, value: float | None) -> Answer:
    if value is None:
        raise NotApplicableError(f"it does not give {figure.measure} for this model")
    if math.isnan(value):
        is_of_servers = figure.measure.kind == "utilization"
        return Answer(None, note="nobody is on duty" if is_of_servers else "no task arrives")
    note = value.note if isinstance(value, Rough) else None
    most = 1.0 if figure.measure.dimension == "share" else math.inf
    return Answer(min(max(value, 0.0), most), "approximate" if note else "exact", NAME, note=note)

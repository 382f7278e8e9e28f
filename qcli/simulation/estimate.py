"""Estimating a model's measures by simulation, and comparing two such estimates."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qcli.measures.query import Answer, Query
from qcli.measures.result import Run
from qcli.measures.selection import require_long_run
from qcli.model.core import Model
from qcli.simulation.lowering.slots import TimeSlots
from qcli.simulation.runner import prepare
from qcli.simulation.settings import Settings
from qcli.simulation.statistics.estimators import simulated
from qcli.simulation.statistics.student import t_value
from qcli.simulation.study import Enough, Estimate, Intervals, Study, not_simulated

__all__ = ["Enough", "Estimate", "Intervals", "difference", "estimate", "prepare"]

_MIN_TRACE_SECONDS = 1.0
_TRACE_CUT_SHORT = (
    "The trace was cut short by the time limit, or by too many tasks present at once. Raise"
    " --time-limit, or shorten the run."
)


def estimate(
    model: Model, queries: Sequence[Query], settings: Settings, *, enough: Enough | None = None
) -> Estimate:
    """Simulate a model until its answers reach the requested precision, or a limit ends the run.

    If `enough(intervals, look)` is given, it replaces the precision as the stopping rule. The run
    doubles in length between calls, and `look` counts the calls from 0.
    """
    require_long_run(model)
    known = not_simulated(model, queries)
    asked = [query for query in dict.fromkeys(queries) if query not in known]
    if not asked and not settings.trace:
        nothing = Run(seed=settings.seed, tasks=0, visits=0, replications=0, stopped_by="precision")
        return Estimate(known, nothing)

    def ask(intervals: Intervals, look: int) -> bool:
        return bool(enough and enough(lambda confidence: intervals(confidence) | known, look))

    study = Study(model, asked, settings)
    found = study.run(TimeSlots.of(model, asked), ask if enough else None)
    if settings.trace and found.run.stopped_by != "interrupt":
        from qcli.simulation.trace import write_trace

        seconds = max(study.seconds_left, settings.seconds / 10, _MIN_TRACE_SECONDS)
        if not write_trace(settings.trace, study.loads, settings, seconds):
            found = replace(found, warnings=(*found.warnings, _TRACE_CUT_SHORT))
    answers = found.answers | known
    return replace(found, answers={query: answers[query] for query in queries})


def difference(a: Estimate, b: Estimate, query: Query, confidence: float) -> Answer:
    """Return `a` minus `b` for one query, with a paired confidence interval.

    Replications with the same index use common random numbers. Where pairing is unreliable, the
    interval is the difference of the two separate intervals.
    """
    first, second = a.answers[query], b.answers[query]
    if first.value is None or second.value is None or first.value == second.value == math.inf:
        return Answer(None, note=first.note or second.note or "both are unbounded")
    value = first.value - second.value
    if not math.isfinite(value):
        return simulated(value)
    errors = [found.errors[query] for found in (a, b) if query in found.errors]
    if len(errors) < 2 or any(error.is_unreliable for error in errors):
        (a_low, a_high), (b_low, b_high) = _ends(first), _ends(second)
        return simulated(value, a_low - b_high, a_high - b_low)
    size = max(len(error.influence) for error in errors)
    ours, theirs = (np.pad(error.influence, (0, size - len(error.influence))) for error in errors)
    t = t_value(confidence, min(error.dof for error in errors))
    half = max(t * float(np.linalg.norm(ours - theirs)), sum(error.floor for error in errors))
    return simulated(value, value - half, value + half)


def _ends(answer: Answer) -> tuple[float, float]:
    if answer.low is not None and answer.high is not None:
        return answer.low, answer.high
    exact = answer.value if answer.quality == "exact" else None
    return (-math.inf, math.inf) if exact is None else (exact, exact)

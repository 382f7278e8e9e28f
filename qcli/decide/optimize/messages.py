"""The warnings of `optimize`: what the user should know before acting on the best point."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from qcli.cluster.errors import ClusterError
from qcli.decide.core.timeout import OutOfTimeError
from qcli.decide.optimize.axes import Axis, RangeAxis
from qcli.decide.optimize.objective import ObjectiveEvaluator, Point
from qcli.decide.optimize.search import SearchOutcome
from qcli.errors import InputError, NoAnswerError
from qcli.measures.query import Query
from qcli.measures.selection import Selection, select_queries
from qcli.model.core import Model

_MAX_NAMED = 5

_NEEDED_IN_ADVANCE = {"sjf": "service time", "edf": "deadline"}


def warnings(evaluations: ObjectiveEvaluator, outcome: SearchOutcome) -> Iterator[str]:
    """All the warnings on one scenario's best point."""
    for axis, value in zip(evaluations.axes, outcome.best, strict=True):
        if axis.on_bound(value):
            yield (
                f"The best {axis.title}, {axis.label(value)}, is on a bound of the search. "
                "A better value may lie beyond it."
            )
    if ties := outcome.ties:
        tied = "; ".join(_tied_values(evaluations.axes, outcome.best, ties))
        is_simulated = not all(map(evaluations.is_exact, (outcome.best, *ties)))
        advice = f" A {'longer --time-limit' if evaluations.timed_out else 'finer --precision'}"
        advice = f"{advice} may separate them." if is_simulated else " They do equally well."
        yield f"These candidates cannot be told apart: {tied}.{advice}"
    yield from limits_of_search(evaluations, outcome)
    if () in evaluations.known:
        confidence = evaluations.settings.confidence
        shortfall, half_width = evaluations.compare_points(outcome.best, (), confidence)
        if shortfall > half_width:
            yield "The model as it is written does better than any of the candidates."
    for path, value in evaluations.changes(outcome.best).items():
        if path.endswith(".discipline") and value in _NEEDED_IN_ADVANCE:
            yield f"{value} needs each task's {_NEEDED_IN_ADVANCE[value]} to be known in advance."
    yield from _invalid_values(evaluations)
    yield from _classes_that_lose(evaluations, outcome.best)


def limits_of_search(evaluations: ObjectiveEvaluator, outcome: SearchOutcome) -> Iterator[str]:
    """The reasons why the best point is only the best of those tried."""
    tried, combinations = evaluations.combinations
    if evaluations.timed_out:
        yield (
            "The time limit ended the search, so this is the best of the points tried. "
            f"{coverage(evaluations)} Raise --time-limit."
        )
    elif tried < combinations:
        yield (
            "There are too many combinations to try all, so one value was changed at a time, "
            f"which can miss the best. {coverage(evaluations)} qcli sweep tries every combination."
        )
    if not evaluations.known[outcome.best].is_reliable:
        yield (
            "The search's run of the best point was too short for steady state or for rare events, "
            "so it may only appear to be the best."
        )
    unknown = [point for point in evaluations.tried if _has_no_value(evaluations, point)]
    if unknown:
        example = ", ".join(
            f"{axis.title} {axis.label(value)}"
            for axis, value in zip(evaluations.axes, unknown[0], strict=True)
        )
        yield (
            f"{evaluations.goal.query.measure} has no value at {len(unknown):,} of the points "
            f"tried, such as {example}."
        )


def _has_no_value(evaluations: ObjectiveEvaluator, point: Point) -> bool:
    if point in evaluations.known:
        return evaluations.known[point].answer.value is None
    return isinstance(evaluations.errors[point], NoAnswerError)


def coverage(evaluations: ObjectiveEvaluator) -> str:
    """Sentences that say how many points were tried, and which values were not."""
    tried, count = evaluations.tried, evaluations.candidates
    if len(tried) == count:
        return "Every point was tried, but some need longer runs."
    of = "" if count is None else f" of {count:,}" if count < 10**9 else " of over a billion"
    left = [
        f"{axis.title} {names}"
        for index, axis in enumerate(evaluations.axes)
        if (names := _untried(axis, {point[index] for point in tried}))
    ]
    not_tried = f" Not tried: {'; '.join(left)}." if left else ""
    return f"Points tried: {len(tried):,}{of}.{not_tried}"


def _untried(axis: Axis, tried: set[Any]) -> str:
    if isinstance(axis, RangeAxis) and axis.is_integer_range:
        pairs = pairwise([axis.span.low - 1, *sorted(tried), axis.span.high + 1])
        ranges = [sorted({low + 1, high - 1}) for low, high in pairs if high - low > 1]
        names = [" to ".join(map(axis.label, ends)) for ends in ranges]
    else:
        names = [axis.label(v) for v in axis.every() if v not in tried] if axis.listed else []
    return _short_list(names)


def _short_list(names: list[str]) -> str:
    return ", ".join(names[:_MAX_NAMED]) + (" and more" if len(names) > _MAX_NAMED else "")


def _classes_that_lose(evaluations: ObjectiveEvaluator, best: Point) -> Iterator[str]:
    """The classes whose own value of the objective is clearly worse than as written."""
    model, objective = evaluations.model(best), evaluations.goal.query
    if () not in evaluations.known or len(model.classes) < 2 or model == evaluations.model(()):
        return
    stations = [objective.station] if objective.station else []
    selection = Selection([str(objective.measure)], stations)
    as_written = set(select_queries(evaluations.model(()), selection))
    queries = [
        query
        for query in select_queries(model, selection)
        if query in as_written
        and query.station == objective.station
        and query.task_class not in (None, objective.task_class)
    ]
    if not queries:
        return
    try:
        before, after = (evaluations.other_queries(point, queries) for point in ((), best))
    except ClusterError:
        raise
    except (NoAnswerError, OutOfTimeError):
        return
    confidence = 1 - (1 - evaluations.settings.confidence) / len(queries)
    losses = []
    for query in queries:
        old, new = before.get(query), after.get(query)
        if old and new and old.answer.value is not None and new.answer.value is not None:
            shortfall, half_width = evaluations.shortfall(new, old, query, confidence)
            if shortfall > half_width:
                values = (
                    _text(value, query, model) for value in (old.answer.value, new.answer.value)
                )
                losses.append(f"{query.task_class} (from {' to '.join(values)})")
    if losses:
        yield f"The best point makes {objective.measure} worse for {_short_list(losses)}."


def _text(value: float, query: Query, model: Model) -> str:
    if value == math.inf:
        return "unbounded"
    if query.measure.dimension == "share":
        return f"{100 * value:.4g}%"
    return f"{value:,.4g} {query.measure.unit(model.units) or ''}".strip()


def _tied_values(axes: list[Axis], best: Point, ties: list[Point]) -> Iterator[str]:
    for axis, values in zip(axes, zip(best, *ties, strict=True), strict=True):
        distinct = list(dict.fromkeys(values))
        if isinstance(axis, RangeAxis) and len(distinct) > 2:
            yield f"{axis.title} from {axis.label(min(values))} to {axis.label(max(values))}"
        elif len(distinct) > 1:
            more = len(distinct) - _MAX_NAMED
            named = " or ".join(map(axis.label, distinct[:_MAX_NAMED]))
            yield f"{axis.title} {named}" + (f" or {more:,} more" if more > 0 else "")


def _invalid_values(evaluations: ObjectiveEvaluator) -> Iterator[str]:
    """Name the listed values with which no point could be evaluated."""
    for index, axis in enumerate(evaluations.axes):
        used = {point[index] for point in evaluations.known if point}
        left_out = {
            p[index]: why for p, why in evaluations.errors.items() if p and p[index] not in used
        }
        if axis.listed and left_out:
            why = next(iter(left_out.values()))
            reason = why.problems[0].message if isinstance(why, InputError) else str(why)
            names = ", ".join(map(axis.label, list(left_out)[:_MAX_NAMED]))
            yield f"Left out for {axis.title}: {names} ({reason.partition('. ')[0]})."

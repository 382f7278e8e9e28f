"""What the user must know before acting on the best point of `optimize`."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from qcli.cluster.errors import ClusterError
from qcli.decide.optimize.axes import Axis, RangeAxis
from qcli.decide.optimize.objective import ObjectiveEvaluator, OutOfTimeError, Point
from qcli.decide.optimize.search import SearchOutcome
from qcli.errors import InputError, NoAnswerError
from qcli.measures.query import Query
from qcli.measures.selection import Selection, select_queries
from qcli.model.core import Model

_MOST_NAMED = 5
_SAME = 0.02  # exact values of a range that are closer than this share are one optimum, not a tie
_FORESIGHT = {"sjf": "service time", "edf": "deadline"}


def real_ties(trials: ObjectiveEvaluator, outcome: SearchOutcome) -> list[Point]:
    return [point for point in outcome.ties if _differs(trials, point, outcome.best)]


def _differs(trials: ObjectiveEvaluator, point: Point, best: Point) -> bool:
    """Whether a tie is news. It is not that a far cut-off is as good as none."""
    for axis, value, chosen in zip(trials.axes, point, best, strict=True):
        if not isinstance(axis, RangeAxis) or axis.whole:
            if value != chosen:
                return True
        elif chosen < math.inf and abs(value - chosen) > _SAME * min(chosen, _width(axis)):
            return True
    return False


def _width(axis: RangeAxis) -> float:
    return axis.span.high - axis.span.low


def remarks(trials: ObjectiveEvaluator, outcome: SearchOutcome) -> Iterator[str]:
    for axis, value in zip(trials.axes, outcome.best, strict=True):
        if axis.on_bound(value):
            yield (
                f"The best {axis.title}, {axis.label(value)}, is on a bound of the search. "
                "A better value may lie beyond it."
            )
    if ties := real_ties(trials, outcome):
        spreads = "; ".join(_spreads(trials.axes, outcome.best, ties))
        noisy = not all(map(trials.is_exact, (outcome.best, *ties)))
        advice = f" A {'longer --time-limit' if trials.cut_short else 'finer --precision'}"
        advice = f"{advice} may separate them." if noisy else " They do equally well."
        yield f"The contenders cannot be told apart: {spreads}.{advice}"
    yield from limits_of_search(trials, outcome)
    if () in trials.known:
        gap, doubt = trials.shortfall(outcome.best, (), trials.settings.confidence)
        if gap > doubt:
            yield "The model as it is written does better than any of the contenders."
    for path, value in trials.changes(outcome.best).items():
        if path.endswith(".discipline") and value in _FORESIGHT:
            yield f"{value} needs each task's {_FORESIGHT[value]} to be known in advance."
    yield from _passed_over(trials)
    yield from _classes_that_lose(trials, outcome.best)


def limits_of_search(trials: ObjectiveEvaluator, outcome: SearchOutcome) -> Iterator[str]:
    """The reasons why the best point is only the best of those tried."""
    tried, combinations = trials.combinations
    if trials.cut_short:
        yield (
            "The time limit ended the search, so this is the best of the points tried. "
            f"{coverage(trials)} Raise --time-limit."
        )
    elif tried < combinations:
        yield (
            "There are too many combinations to try all, so one value was changed at a time, "
            f"which can miss the best. {coverage(trials)} qcli sweep tries every combination."
        )
    if not trials.known[outcome.best].is_reliable:
        yield (
            "The search's run of the best point was too short for steady state or for rare events, "
            "so it may only appear to be the best."
        )
    unknown = [point for point in trials.tried if _has_no_value(trials, point)]
    if unknown:
        example = ", ".join(
            f"{axis.title} {axis.label(value)}"
            for axis, value in zip(trials.axes, unknown[0], strict=True)
        )
        yield (
            f"{trials.goal.query.measure} has no value at {len(unknown):,} of the points tried, "
            f"such as {example}."
        )


def _has_no_value(trials: ObjectiveEvaluator, point: Point) -> bool:
    if point in trials.known:
        return trials.known[point].answer.value is None
    return isinstance(trials.refused[point], NoAnswerError)


def coverage(trials: ObjectiveEvaluator) -> str:
    """Sentences on how many points were tried, and on the values that no point had."""
    tried, count = trials.tried, trials.candidates
    if len(tried) == count:
        return "Every point was tried, but some need longer runs."
    of = "" if count is None else f" of {count:,}" if count < 10**9 else " of over a billion"
    left = [
        f"{axis.title} {names}"
        for index, axis in enumerate(trials.axes)
        if (names := _untried(axis, {point[index] for point in tried}))
    ]
    return f"Points tried: {len(tried):,}{of}." + (
        f" Not tried: {'; '.join(left)}." if left else ""
    )


def _untried(axis: Axis, tried: set[Any]) -> str:
    if isinstance(axis, RangeAxis) and axis.whole:
        edges = pairwise([axis.span.low - 1, *sorted(tried), axis.span.high + 1])
        gaps = [sorted({low + 1, high - 1}) for low, high in edges if high - low > 1]
        names = [" to ".join(map(axis.label, gap)) for gap in gaps]
    else:
        names = [axis.label(v) for v in axis.every() if v not in tried] if axis.listed else []
    return _some(names)


def _some(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + (" and more" if len(names) > _MOST_NAMED else "")


def _classes_that_lose(trials: ObjectiveEvaluator, best: Point) -> Iterator[str]:
    """The classes whose own value of the objective is clearly worse than as written."""
    model, objective = trials.model(best), trials.goal.query
    if () not in trials.known or len(model.classes) < 2 or model == trials.model(()):
        return
    stations = [objective.station] if objective.station else []
    selection = Selection([str(objective.measure)], stations)
    as_written = set(select_queries(trials.model(()), selection))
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
        before, after = (trials.other_figures(point, queries) for point in ((), best))
    except ClusterError:
        raise
    except (NoAnswerError, OutOfTimeError):
        return
    confidence = 1 - (1 - trials.settings.confidence) / len(queries)
    losses = []
    for query in queries:
        old, new = before.get(query), after.get(query)
        if old and new and old.answer.value is not None and new.answer.value is not None:
            gap, doubt = trials.gap(new, old, query, confidence)
            if gap > doubt:
                values = (
                    _text(value, query, model) for value in (old.answer.value, new.answer.value)
                )
                losses.append(f"{query.task_class} (from {' to '.join(values)})")
    if losses:
        yield f"The best point makes {objective.measure} worse for {_some(losses)}."


def _text(value: float, query: Query, model: Model) -> str:
    if value == math.inf:
        return "unbounded"
    if query.measure.dimension == "share":
        return f"{100 * value:.4g}%"
    return f"{value:,.4g} {query.measure.unit(model.units) or ''}".strip()


def _spreads(axes: list[Axis], best: Point, ties: list[Point]) -> Iterator[str]:
    for axis, values in zip(axes, zip(best, *ties, strict=True), strict=True):
        distinct = list(dict.fromkeys(values))
        if isinstance(axis, RangeAxis) and len(distinct) > 2:
            yield f"{axis.title} from {axis.label(min(values))} to {axis.label(max(values))}"
        elif len(distinct) > 1:
            more = len(distinct) - _MOST_NAMED
            named = " or ".join(map(axis.label, distinct[:_MOST_NAMED]))
            yield f"{axis.title} {named}" + (f" or {more:,} more" if more > 0 else "")


def _passed_over(trials: ObjectiveEvaluator) -> Iterator[str]:
    """The listed values that no point could be worked out with."""
    for index, axis in enumerate(trials.axes):
        used = {point[index] for point in trials.known if point}
        left_out = {
            p[index]: why for p, why in trials.refused.items() if p and p[index] not in used
        }
        if axis.listed and left_out:
            why = next(iter(left_out.values()))
            reason = why.problems[0].message if isinstance(why, InputError) else str(why)
            names = ", ".join(map(axis.label, list(left_out)[:_MOST_NAMED]))
            yield f"Left out for {axis.title}: {names} ({reason.partition('. ')[0]})."

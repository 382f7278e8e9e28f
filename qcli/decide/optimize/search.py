"""The search of `optimize`.

If there are few combinations, all are tried. Otherwise a coordinate search, which is a heuristic,
comes first, and more combinations are then enumerated if the objective is exact. Simulated points
go through ranking and selection by elimination: those that are not shown to be worse than the
leader get longer runs.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import product
from typing import NamedTuple

from qcli.decide.core.timeout import OutOfTimeError
from qcli.decide.optimize.axes import RangeAxis
from qcli.decide.optimize.objective import FIRST_TASKS, ObjectiveEvaluator, Point
from qcli.decide.search.branch_and_bound import with_value

# Heuristic limits on the search.
_MAX_COMBINATIONS = 130  # that are all tried
_MAX_EXACT_COMBINATIONS = 1_000  # that are all tried if none needs simulating
_MAX_STARTS = 12  # combinations, for each of which the ranges are searched
_EXACT_LEVELS, _SIMULATED_LEVELS = 13, 2
_MAX_SURVIVORS = 24
_GROWTH = 4  # the factor on the run length from one round of elimination to the next
_MIN_TASKS, _MAX_TASKS = FIRST_TASKS * _GROWTH, 10**9
_INDIFFERENCE = 0.1  # a difference is known well enough at this fraction of the precision


_SAME_OPTIMUM = 0.02  # values of a range with a smaller relative difference are one optimum


class SearchOutcome(NamedTuple):
    """The best point, and the materially different points that were not shown to be worse."""

    best: Point
    ties: list[Point]


def search(evaluations: ObjectiveEvaluator) -> SearchOutcome | None:
    """Find the best point, or None if no point has a value.

    If the time runs out, it sets `evaluations.timed_out` and returns the best so far.
    """
    try:
        _explore(evaluations)
    except OutOfTimeError:
        evaluations.timed_out = True
    survivors = [
        p
        for p in evaluations.known
        if _has_value(evaluations, p) or evaluations.needs_longer_run(p)
    ]
    set_aside: list[Point] = []
    if survivors and evaluations.runs:
        survivors, set_aside = _eliminate(evaluations, survivors)
    survivors = [
        point for point in dict.fromkeys([*survivors, *set_aside]) if _has_value(evaluations, point)
    ]
    if not survivors:
        return None
    evaluations.time_share = 0.9
    finalists = [point for point in survivors if point not in set_aside] or survivors
    best = _prefer_defaults(evaluations, _leader(evaluations, finalists))
    ties = [p for p in _not_worse(evaluations, survivors, best) if _differs(evaluations, p, best)]
    with suppress(OutOfTimeError):
        evaluations.score(())
    return SearchOutcome(best, ties)


def _has_value(evaluations: ObjectiveEvaluator, point: Point) -> bool:
    return point in evaluations.known and evaluations.known[point].answer.value is not None


def _explore(evaluations: ObjectiveEvaluator) -> None:
    """Evaluate a first set of points, by enumeration or coordinate search."""
    axes = evaluations.axes
    lists = [axis.scan(axis.default) if axis.listed else [axis.default] for axis in axes]
    free = [index for index, axis in enumerate(axes) if not axis.listed]
    default = tuple(axis.default for axis in axes)
    evaluations.score(default)
    if math.prod(map(len, lists)) <= (_MAX_STARTS if free else _MAX_COMBINATIONS):
        for start in product(*lists):
            _coordinate_search(evaluations, start, free)
    else:
        _coordinate_search(evaluations, default, list(range(len(axes))))
    if (evaluations.candidates or math.inf) <= _MAX_EXACT_COMBINATIONS:
        for point in product(*(axis.every() for axis in axes)):
            if evaluations.runs:
                break
            evaluations.score(point)


def _beats(score: float, other: float) -> bool:
    """A gain that is within rounding error does not count."""
    return score > other + (1e-12 * abs(other) if math.isfinite(other) else 0)


def _leader(evaluations: ObjectiveEvaluator, points: list[Point]) -> Point:
    """The best of these evaluated points. The first wins a tie, whatever the rounding errors."""
    highest = max(map(evaluations.known_score, points))
    return next(point for point in points if not _beats(highest, evaluations.known_score(point)))


def _best_of(evaluations: ObjectiveEvaluator, point: Point, others: Iterable[Point]) -> Point:
    """Evaluate the points and return the best."""
    points = [point, *others]
    for each in points:
        evaluations.score(each)
    return _leader(evaluations, points)


def _coordinate_search(evaluations: ObjectiveEvaluator, point: Point, free: list[int]) -> None:
    """Scan each free axis and refine the best point, until that changes nothing."""
    evaluations.score(point)
    before = None
    while True:
        for index in free:
            values = evaluations.axes[index].scan(point[index])
            point = _best_of(
                evaluations, point, [with_value(point, index, value) for value in values]
            )
        if point == before:
            point = _best_of(evaluations, point, _other_peaks(evaluations, point, free))
        if point == before:
            return
        before = point = _compass_search(evaluations, point, free)


def _compass_search(evaluations: ObjectiveEvaluator, point: Point, free: list[int]) -> Point:
    """Find a local optimum by compass search, halving the step at each level."""
    for level in range(1, _EXACT_LEVELS + 1):
        if level > _SIMULATED_LEVELS and not evaluations.is_exact(point):
            break
        while (
            step := _best_of(evaluations, point, _neighbours(evaluations, point, free, level))
        ) != point:
            point = step
    return point


def _other_peaks(evaluations: ObjectiveEvaluator, point: Point, free: list[int]) -> Iterator[Point]:
    """Refine every other local optimum of an exact scan, which may have missed the highest peak."""
    for index in free:
        if not isinstance(axis := evaluations.axes[index], RangeAxis):
            continue
        values = [value for value in axis.scan(point[index]) if value < math.inf]
        for k, value in enumerate(values):
            around, peak = values[max(k - 1, 0) : k + 2], with_value(point, index, value)
            neighbours = (
                evaluations.score(with_value(point, index, v)) for v in around if v != value
            )
            is_peak = all(_beats(evaluations.score(peak), neighbour) for neighbour in neighbours)
            if (
                is_peak
                and evaluations.is_exact(peak)
                and not around[0] <= point[index] <= around[-1]
            ):
                yield _compass_search(evaluations, peak, [index])


def _neighbours(
    evaluations: ObjectiveEvaluator, point: Point, free: Iterable[int], level: int
) -> list[Point]:
    return [
        with_value(point, index, value)
        for index in free
        for value in evaluations.axes[index].near(point[index], level)
    ]


def _eliminate(
    evaluations: ObjectiveEvaluator, survivors: list[Point]
) -> tuple[list[Point], list[Point]]:
    """Lengthen the runs and drop the points that are shown to be worse, until the best is clear.

    Returns the survivors, and the points that were set aside because there were too many.
    """
    evaluations.time_share, level, set_aside = 0.8, _SIMULATED_LEVELS, list[Point]()
    while True:
        leader = _leader(evaluations, survivors)
        survivors = _not_worse(evaluations, survivors, leader, strict=True)
        set_aside += survivors[_MAX_SURVIVORS:]
        survivors = survivors[:_MAX_SURVIVORS]
        if _is_decided(evaluations, survivors, leader):
            break
        if len(survivors) < _MAX_SURVIVORS // 4:
            level += 1
        near_leader = _neighbours(evaluations, leader, range(len(leader)), level)
        wider = list(dict.fromkeys([*survivors, *near_leader]))
        last_round = dict(evaluations.known)
        evaluations.tasks *= _GROWTH
        try:
            survivors = [
                p
                for p in wider
                if evaluations.score(p) > -math.inf or evaluations.needs_longer_run(p)
            ] or survivors
        except OutOfTimeError:  # runs of unequal length would not be a fair comparison
            evaluations.known, evaluations.tasks = last_round, evaluations.tasks // _GROWTH
            evaluations.timed_out = True
            break
    return survivors, [point for point in set_aside if point not in survivors]


def _is_decided(evaluations: ObjectiveEvaluator, survivors: list[Point], leader: Point) -> bool:
    if evaluations.tasks >= _MAX_TASKS or all(map(evaluations.is_exact, survivors)):
        return True
    if any(map(evaluations.needs_longer_run, survivors)):
        return False
    enough = _negligible(evaluations, leader)
    half_widths = (
        evaluations.compare_points(p, leader, evaluations.settings.confidence)[1]
        for p in survivors
        if p != leader
    )
    return evaluations.tasks >= _MIN_TASKS and all(width <= enough for width in half_widths)


def _not_worse(
    evaluations: ObjectiveEvaluator, survivors: list[Point], leader: Point, *, strict: bool = False
) -> list[Point]:
    """The points not shown to be worse than the leader (Bonferroni-corrected), best first."""
    risk = (1 - evaluations.settings.confidence) / max(len(survivors) - 1, 1)
    # Elimination is final and is tested in every round, so it gets a smaller share of the risk.
    confidence = 1 - (risk / 5 if strict else risk)
    shortfalls = {
        point: evaluations.compare_points(point, leader, confidence) for point in survivors
    }
    close = [
        point
        for point, (shortfall, half_width) in shortfalls.items()
        if shortfall <= half_width and shortfall < math.inf
    ]
    return sorted(close, key=lambda point: -evaluations.known_score(point))


def _prefer_defaults(evaluations: ObjectiveEvaluator, best: Point) -> Point:
    """Use `never`, or the file's own value, on each axis where that does equally well."""
    with suppress(OutOfTimeError):
        for index, axis in enumerate(evaluations.axes):
            if axis.listed or axis.default == math.inf:
                with_default = with_value(best, index, axis.default)
                has_value = evaluations.score(with_default) > -math.inf
                if has_value and _is_as_good(evaluations, with_default, best):
                    best = with_default
    return best


def _is_as_good(evaluations: ObjectiveEvaluator, point: Point, best: Point) -> bool:
    shortfall, half_width = evaluations.compare_points(point, best, evaluations.settings.confidence)
    return shortfall <= min(half_width, _negligible(evaluations, best))


def _negligible(evaluations: ObjectiveEvaluator, point: Point) -> float:
    """The largest difference from this point's score that does not matter."""
    return _INDIFFERENCE * evaluations.settings.precision * abs(evaluations.known_score(point))


def _differs(evaluations: ObjectiveEvaluator, point: Point, best: Point) -> bool:
    """Nearby values of a range are the same optimum, and so are `never` and a long cut-off."""
    for axis, value, chosen in zip(evaluations.axes, point, best, strict=True):
        if isinstance(axis, RangeAxis) and not axis.is_integer_range:
            tolerance = _SAME_OPTIMUM * min(chosen, axis.span.high - axis.span.low)
            if chosen < math.inf and abs(value - chosen) > tolerance:
                return True
        elif value != chosen:
            return True
    return False

"""The search of `optimize`.

Few combinations are all tried. Otherwise a coordinate search, which is a heuristic, comes first,
and exact figures then allow more of them to be tried. Simulated points go through ranking and
selection by elimination: those that are not shown to be behind get longer runs.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple

from qcli.decide.optimize.axes import RangeAxis
from qcli.decide.optimize.objective import FIRST_TASKS, ObjectiveEvaluator, OutOfTimeError, Point

_MOST_COMBINATIONS = 130  # that are all tried
_MOST_EXACT_COMBINATIONS = 1_000  # that are all tried if none needs simulating
_MOST_STARTS = 12  # combinations, for each of which the ranges are searched
_EXACT_LEVELS, _SIMULATED_LEVELS = 13, 2
_MOST_RACING = 24
_GROWTH = 4  # of the runs, from one round of the race to the next
_LEAST_TASKS, _MOST_TASKS = FIRST_TASKS * _GROWTH, 10**9
_CLOSE_ENOUGH = 0.1  # of the precision: the half-width at which a difference is known well enough


class SearchOutcome(NamedTuple):
    """`ties` are the points that were not shown to be worse than the best."""

    best: Point
    ties: list[Point]


def search(trials: ObjectiveEvaluator) -> SearchOutcome | None:
    """None if no point has a value. It sets `trials.cut_short` if time runs out."""
    try:
        _explore(trials)
    except OutOfTimeError:
        trials.cut_short = True
    field = [p for p in trials.known if _has_value(trials, p) or trials.needs_longer_run(p)]
    set_aside: list[Point] = []
    if field and trials.runs:
        field, set_aside = _race(trials, field)
    field = [point for point in dict.fromkeys([*field, *set_aside]) if _has_value(trials, point)]
    if not field:
        return None
    trials.time_share = 0.9
    finalists = [point for point in field if point not in set_aside] or field
    best = _plainest_equal(trials, _leader(trials, finalists))
    ties = [point for point in _contenders(trials, field, best) if point != best]
    with suppress(OutOfTimeError):
        trials.merit(())
    return SearchOutcome(best, ties)


def _has_value(trials: ObjectiveEvaluator, point: Point) -> bool:
    return point in trials.known and trials.known[point].answer.value is not None


def _explore(trials: ObjectiveEvaluator) -> None:
    axes = trials.axes
    lists = [axis.scan(axis.plainest) if axis.listed else [axis.plainest] for axis in axes]
    free = [index for index, axis in enumerate(axes) if not axis.listed]
    plainest = tuple(axis.plainest for axis in axes)
    trials.merit(plainest)
    if math.prod(map(len, lists)) <= (_MOST_STARTS if free else _MOST_COMBINATIONS):
        for start in product(*lists):
            _climb(trials, start, free)
    else:
        _climb(trials, plainest, list(range(len(axes))))
    if (trials.candidates or math.inf) <= _MOST_EXACT_COMBINATIONS:
        for point in product(*(axis.every() for axis in axes)):
            if trials.runs:
                break
            trials.merit(point)


def _with(point: Point, index: int, value: Any) -> Point:
    return (*point[:index], value, *point[index + 1 :])


def _beats(merit: float, other: float) -> bool:
    """A gain that is within rounding error does not count."""
    return merit > other + (1e-12 * abs(other) if math.isfinite(other) else 0)


def _leader(trials: ObjectiveEvaluator, points: list[Point]) -> Point:
    """The best of these evaluated points. The first wins a tie, whatever the rounding errors."""
    highest = max(map(trials.merit_so_far, points))
    return next(point for point in points if not _beats(highest, trials.merit_so_far(point)))


def _better(trials: ObjectiveEvaluator, point: Point, others: Iterable[Point]) -> Point:
    points = [point, *others]
    for each in points:
        trials.merit(each)
    return _leader(trials, points)


def _climb(trials: ObjectiveEvaluator, point: Point, free: list[int]) -> None:
    """Scan each free axis and refine the best point, until that changes nothing."""
    trials.merit(point)
    before = None
    while True:
        for index in free:
            values = trials.axes[index].scan(point[index])
            point = _better(trials, point, [_with(point, index, value) for value in values])
        if point == before:
            point = _better(trials, point, _other_peaks(trials, point, free))
        if point == before:
            return
        before = point = _refined(trials, point, free)


def _refined(trials: ObjectiveEvaluator, point: Point, free: list[int]) -> Point:
    """A local optimum, by a compass search with ever shorter steps."""
    for level in range(1, _EXACT_LEVELS + 1):
        if level > _SIMULATED_LEVELS and not trials.is_exact(point):
            break
        while (step := _better(trials, point, _around(trials, point, free, level))) != point:
            point = step
    return point


def _other_peaks(trials: ObjectiveEvaluator, point: Point, free: list[int]) -> Iterator[Point]:
    """Each other local optimum of an exact scan, refined: the highest may have been sampled low."""
    for index in free:
        if not isinstance(axis := trials.axes[index], RangeAxis):
            continue
        values = [value for value in axis.scan(point[index]) if value < math.inf]
        for k, value in enumerate(values):
            around, peak = values[max(k - 1, 0) : k + 2], _with(point, index, value)
            rivals = (trials.merit(_with(point, index, v)) for v in around if v != value)
            is_peak = all(_beats(trials.merit(peak), rival) for rival in rivals)
            if is_peak and trials.is_exact(peak) and not around[0] <= point[index] <= around[-1]:
                yield _refined(trials, peak, [index])


def _around(
    trials: ObjectiveEvaluator, point: Point, free: Iterable[int], level: int
) -> list[Point]:
    return [
        _with(point, index, value)
        for index in free
        for value in trials.axes[index].near(point[index], level)
    ]


def _race(trials: ObjectiveEvaluator, field: list[Point]) -> tuple[list[Point], list[Point]]:
    """Ever longer runs for the contenders. Returns the last ones, and any over `_MOST_RACING`."""
    trials.time_share, level, set_aside = 0.8, _SIMULATED_LEVELS, list[Point]()
    while True:
        leader = _leader(trials, field)
        field = _contenders(trials, field, leader, strict=True)
        set_aside += field[_MOST_RACING:]
        field = field[:_MOST_RACING]
        if _is_decided(trials, field, leader):
            return field, [point for point in set_aside if point not in field]
        level += len(field) < _MOST_RACING // 4
        wider = list(dict.fromkeys([*field, *_around(trials, leader, range(len(leader)), level)]))
        last_round = dict(trials.known)
        trials.tasks *= _GROWTH
        try:
            field = [
                p for p in wider if trials.merit(p) > -math.inf or trials.needs_longer_run(p)
            ] or field
        except OutOfTimeError:  # runs of unequal length would not be a fair comparison
            trials.known, trials.tasks = last_round, trials.tasks // _GROWTH
            trials.cut_short = True
            return field, [point for point in set_aside if point not in field]


def _is_decided(trials: ObjectiveEvaluator, field: list[Point], leader: Point) -> bool:
    if trials.tasks >= _MOST_TASKS or all(map(trials.is_exact, field)):
        return True
    if any(map(trials.needs_longer_run, field)):
        return False
    enough = _CLOSE_ENOUGH * trials.settings.precision * abs(trials.merit_so_far(leader))
    doubts = (
        trials.shortfall(p, leader, trials.settings.confidence)[1] for p in field if p != leader
    )
    return trials.tasks >= _LEAST_TASKS and all(doubt <= enough for doubt in doubts)


def _contenders(
    trials: ObjectiveEvaluator, field: list[Point], leader: Point, *, strict: bool = False
) -> list[Point]:
    """Those not shown to be behind, best first. The risk is split among the comparisons."""
    risk = (1 - trials.settings.confidence) / max(len(field) - 1, 1)
    # A point that leaves the race cannot come back, and it is looked at in every round.
    confidence = 1 - (risk / 5 if strict else risk)
    gaps = {point: trials.shortfall(point, leader, confidence) for point in field}
    close = [point for point, (gap, doubt) in gaps.items() if gap <= doubt and gap < math.inf]
    return sorted(close, key=lambda point: -trials.merit_so_far(point))


def _plainest_equal(trials: ObjectiveEvaluator, best: Point) -> Point:
    """Of equals, `never` and what the file already has are the ones to report."""
    with suppress(OutOfTimeError):
        for index, axis in enumerate(trials.axes):
            if axis.listed or axis.plainest == math.inf:
                plain = _with(best, index, axis.plainest)
                if trials.merit(plain) > -math.inf and _is_as_good(trials, plain, best):
                    best = plain
    return best


def _is_as_good(trials: ObjectiveEvaluator, point: Point, best: Point) -> bool:
    gap, doubt = trials.shortfall(point, best, trials.settings.confidence)
    slight = _CLOSE_ENOUGH * trials.settings.precision * abs(trials.merit_so_far(best))
    return gap <= min(doubt, slight)

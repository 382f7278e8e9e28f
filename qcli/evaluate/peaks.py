"""Summaries of a curve over time: its peak, and when its backlog has cleared."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from statistics import fmean

from qcli.measures.query import Answer
from qcli.measures.result import INTERNAL

CLEARED_FRACTION = 0.05  # a backlog has cleared when this fraction of it is left


@dataclass(frozen=True, slots=True)
class BacklogSummary:
    """The peak of the mean number waiting in the whole system, and its return to normal.

    `outcome` is `cleared`, `not_cleared` (by the last time) or `none` (the curve never rises above
    its normal level). `time_to_clear` is counted from the peak.
    """

    scenario: str
    outcome: str
    peak: float
    peak_time: float
    normal: float | None
    cleared_at: float | None = None
    time_to_clear: float | None = None
    normal_is_known: bool = field(default=True, metadata=INTERNAL)  # True if known to be infinite


def index_of_extreme(curve: Sequence[Answer], *, lowest: bool = False) -> int | None:
    """The index of the first point that is the highest (or lowest), up to rounding."""
    values = {index: point.value for index, point in enumerate(curve) if point.value is not None}
    if not values:
        return None
    best = min(values.values()) if lowest else max(values.values())
    return next(index for index, value in values.items() if math.isclose(value, best, rel_tol=1e-9))


def summarize_backlog(
    scenario: str,
    times: Sequence[float],
    queue: Sequence[Answer],
    normal: float | None,
    *,
    cyclic: bool,
    whole_cycle: bool = False,
    approximate_normal: float | None = None,
) -> BacklogSummary | None:
    """Summarize the curve of the mean queue, or return None if it has missing values.

    `normal` is the exact level that the queue converges to, if known. Otherwise the level is read
    from the curve, and `approximate_normal` is the last resort. `whole_cycle` says that the times
    cover a whole period and did not start with a backlog. docs/reference/transient.md gives the
    rules.
    """
    top = index_of_extreme(queue)
    if top is None or any(point.value is None for point in queue):
        return None
    values = [point.value or 0.0 for point in queue]
    peak, later = values[top], values[top:]
    if normal is None:
        normal = _normal_from_curve(queue, top, cyclic=cyclic, whole_cycle=whole_cycle)
        normal = approximate_normal if normal is None else normal
    elif not _is_above(queue[top], normal):
        # A backlog can come and go before a heavier load sets in.
        drained = _drained_level(later)
        if drained is not None and _is_above(queue[top], 2 * drained):
            normal = drained
    if normal is None or math.isinf(normal):
        outcome = "not_cleared" if peak else "none"
        return BacklogSummary(
            scenario, outcome, peak, times[top], None, normal_is_known=bool(normal)
        )
    if not _is_above(queue[top], normal):
        return BacklogSummary(scenario, "none", peak, times[top], normal)
    level = normal + CLEARED_FRACTION * (peak - normal)
    for (start, high), (end, low) in pairwise(zip(times[top:], later, strict=True)):
        if low <= level:
            time = start + (end - start) * (high - level) / (high - low)
            return BacklogSummary(
                scenario, "cleared", peak, times[top], normal, time, time - times[top]
            )
    return BacklogSummary(scenario, "not_cleared", peak, times[top], normal)


def _is_above(peak: Answer, level: float) -> bool:
    """Whether the peak, or the lower end of its interval, is clearly above the level."""
    least = peak.value if peak.low is None else peak.low
    return (least or 0.0) > (1 + CLEARED_FRACTION) * level


def _normal_from_curve(
    queue: Sequence[Answer], top: int, *, cyclic: bool, whole_cycle: bool
) -> float | None:
    """A heuristic reading of the normal level, from the curve that peaks at index `top`."""
    values = [point.value or 0.0 for point in queue]
    later, earlier = values[top:], min(values[1:top], default=math.inf)
    if (drained := _drained_level(later)) is not None:
        return drained
    # In a cycle, a level near the peak is a backlog that waits for the staff to return.
    if _has_levelled_off(later) and not (cyclic and earlier < later[0] / 2 < min(later)):
        lowest = min(queue[top:], key=lambda point: point.value or 0.0)
        is_flat = top and not _is_above(queue[top], lowest.high or min(later))
        return fmean(later) if is_flat else min(later)
    if cyclic:
        return min(earlier, *later) if whole_cycle or earlier < min(later) else None
    last = queue[min(top, 3 * len(queue) // 4) :]
    if len(last) > 2 and not any(_is_above(queue[top], p.high or p.value or 0.0) for p in last):
        return fmean(point.value or 0.0 for point in last)  # it has risen to a level and stays
    return None


def _drained_level(later: Sequence[float]) -> float | None:
    """The level to which the curve falls from its peak, if the backlog has clearly gone."""
    trough = _first_trough(later)
    if trough is None and min(later) <= CLEARED_FRACTION * later[0]:  # cleared, whatever is normal
        return min(later)
    return trough


def _first_trough(later: Sequence[float]) -> float | None:
    """The level, under half the peak, from which the curve clearly rises again."""
    for lowest, value in zip(accumulate(later, min), later, strict=True):
        if lowest < later[0] / 2 and value > lowest + CLEARED_FRACTION * later[0]:
            return lowest
    return None


def _has_levelled_off(later: Sequence[float]) -> bool:
    """Whether the last quarter of the time after the peak adds almost nothing to the fall."""
    early = later[: max(3 * len(later) // 4, 1)]
    fall = later[0] - min(later)
    return len(later) > 3 and min(early) - min(later) <= CLEARED_FRACTION / 5 * fall

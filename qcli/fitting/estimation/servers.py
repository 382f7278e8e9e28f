"""Estimating the number of servers on duty in each step of the period.

While tasks wait, every server on duty should be busy, so the number of overlapping services shows
the staff. Without a queue it is only a lower bound. The thresholds here are heuristics.
"""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from qcli.fitting.estimation.arrays import divide_or_zero
from qcli.fitting.estimation.cycle import ProfileCycle
from qcli.fitting.estimation.timeframe import Timeframe
from qcli.measures.result import INTERNAL, OPTIONAL
from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.tables.arrays import drop_nan, group_totals, time_resolution
from qcli.tables.log.outcomes import TaskOutcome
from qcli.tables.log.tasks import TaskLog
from qcli.tables.time_units import HOUR

ServerSource = Literal["given", "server column", "overlap", "load"]

_MAX_SAMPLE_TIMES = 100_000
_MIN_WAITING_TASKS = 5  # in a slot, for its queue to be evidence of the staff
_NO_SERVER_LABELS = frozenset(
    {"", "-", "none", "null", "n/a", "na", "no_server", "unassigned", "unknown"}
)


@dataclass(frozen=True, slots=True, kw_only=True)
class FittedServers:
    """The estimated number of servers, and the source of the estimate."""

    source: ServerSource
    count: int  # the maximum over the period
    profile: tuple[int, ...] = field(default=(), metadata=OPTIONAL)  # for each step of the period
    lower_bound: bool = False  # no queue shows that all were busy, so there may have been more
    availability: float | None = None  # the fraction of them that was serving while tasks waited
    cycle: ProfileCycle | None = field(default=None, metadata=INTERNAL, repr=False)


class _TimeSpans:
    """A set of time intervals that may overlap."""

    def __init__(self, starts: Floats, ends: Floats) -> None:
        real = ends > starts
        self.starts, self.ends = np.sort(starts[real]), np.sort(ends[real])

    def at(self, times: Floats) -> Ints:
        """Count the intervals that contain each time."""
        begun, ended = (np.searchsorted(edge, times, "right") for edge in (self.starts, self.ends))
        return begun - ended


class _ServerActivity(NamedTuple):
    """When the servers were busy and on duty, according to the log's server column."""

    names: int  # the number of distinct servers
    busy: _TimeSpans  # merged for each server, whose tasks may overlap by preemption or rounding
    on_duty: _TimeSpans


def fit_servers(
    log: TaskLog, frame: Timeframe, cycle: ProfileCycle | None, mean_service: float
) -> FittedServers:
    """Estimate the servers in each slot of the cycle, or one number if there is no cycle."""
    start, end = _service_spans(log, mean_service)
    activity = _server_activity(log, start, end, mean_service)
    busy, queue = (
        activity.busy if activity else _TimeSpans(start, end),
        _queueing_spans(log, start, mean_service),
    )
    size = cycle.size if cycle else 1

    def slot_at(times: Floats) -> Ints:
        return cycle.slot_at(times) if cycle else np.zeros(len(times), np.int64)

    sample_times = frame.coverage.sample_times(min(_MAX_SAMPLE_TIMES, 2_000 + 20 * len(start)))
    slots, queued = slot_at(sample_times), queue.at(sample_times) > 0
    busy_counts, queue_slots = busy.at(sample_times[queued]), slots[queued]
    queue_time = divide_or_zero(
        group_totals(queue_slots, size=size), group_totals(slots, size=size)
    )
    waiting_tasks = group_totals(slot_at(queue.starts), size=size)
    has_queue = ((waiting_tasks >= _MIN_WAITING_TASKS) & (queue_time > 0)) | (queue_time > 0.5)
    staff = np.zeros(size, np.int64)
    np.maximum.at(staff, slot_at(busy.starts), busy.at(busy.starts))
    staff[has_queue] = _median_busy(busy_counts, sample_times[queued], cycle)[has_queue]
    if activity:
        present = group_totals(slots, activity.on_duty.at(sample_times).astype(float), size=size)
        on_duty = np.rint(divide_or_zero(present, group_totals(slots, size=size))).astype(np.int64)
        # If the same number is nearly always busy while tasks wait, there are no pauses to add.
        certain = has_queue & (
            np.count_nonzero(busy_counts < staff[queue_slots]) < len(busy_counts) / 20
        )
        staff = np.where(certain, staff, np.maximum(staff, on_duty))
    arrivals, starts = (
        group_totals(slot_at(log.arrival), size=size),
        group_totals(slot_at(drop_nan(start)), size=size),
    )
    if cycle:  # servers who take no new task from a queue are working past their shift
        work = group_totals(
            queue_slots, busy_counts * frame.coverage.length / len(sample_times), size=size
        )
        staff[(starts == 0) & (work > 3 * mean_service)] = 0
    staff = np.maximum(staff, starts > arrivals / 2)
    staff = _constant_if_consistent(staff, has_queue, arrivals > 0, activity)
    staff_while_queued = staff[queue_slots].sum() if has_queue.any() else 0
    return FittedServers(
        source="server column" if activity else "overlap",
        count=int(staff.max()),
        profile=tuple(staff[cycle.slot_of_step].tolist()) if cycle and np.ptp(staff) else (),
        lower_bound=not has_queue.any() and not activity,
        availability=min(float(busy_counts.sum() / staff_while_queued), 1.0)
        if staff_while_queued
        else None,
        cycle=cycle if np.ptp(staff) else None,
    )


def _service_spans(log: TaskLog, mean_service: float) -> tuple[Floats, Floats]:
    """Return the start and end of each service. In a log without waits, it starts on arrival."""
    start, end = log.start, log.end
    if not np.any(end > start):
        start, end = log.arrival, log.arrival + log.service
    # A start plus a rounded duration can overlap the next service by a tick.
    overlap = min(time_resolution(drop_nan(end - start)), mean_service / 50)
    return start, end - max(overlap, 1e-9 * mean_service)


def _server_activity(
    log: TaskLog, start: Floats, end: Floats, mean_service: float
) -> _ServerActivity | None:
    """Merge each server's services into busy and on-duty periods.

    Returns None unless most services name their server.
    """
    labels, timed = log.labels.get("server"), ~np.isnan(start + end)
    if not labels:
        return None
    rows = np.flatnonzero(timed & ~labels.has_key(_NO_SERVER_LABELS))
    if len(rows) <= 0.8 * timed.sum():
        return None
    rows = rows[np.argsort(start[rows], kind="stable")]
    rows = rows[
        np.argsort(labels.codes[rows].astype(np.min_scalar_type(len(labels.keys))), kind="stable")
    ]
    start, end, server = start[rows], end[rows], labels.codes[rows]

    latest = _running_maximum(end, server)
    idle = np.append(np.inf, np.where(np.diff(server) != 0, np.inf, start[1:] - latest[:-1]))

    def merged_spans(pause: float) -> _TimeSpans:
        return _TimeSpans(start[idle > pause], latest[np.roll(idle > pause, -1)])

    # At a quiet desk, long pauses are usual and do not mean that the server has gone.
    usual_pause = min(10 * float(np.median(idle)), 4 * HOUR)
    return _ServerActivity(
        int(np.isinf(idle).sum()),
        merged_spans(0.0),
        merged_spans(max(HOUR / 2, 5 * mean_service, usual_pause)),
    )


def _running_maximum(values: Floats, groups: Ints) -> Floats:
    """Return the running maximum within each group. `groups` must be sorted.

    NumPy orders complex numbers by their real part first, so the maximum restarts with each group.
    """
    return np.asarray(np.maximum.accumulate(groups + 1j * values).imag)


def _queueing_spans(log: TaskLog, start: Floats, mean_service: float) -> _TimeSpans:
    """Return the periods in which tasks queued, without routine delays such as ringing."""
    until = np.where(log.outcome == TaskOutcome.SERVED, start, log.end)
    waits = drop_nan(log.wait[log.outcome == TaskOutcome.SERVED])
    routine_delay = mean_service / 50
    if len(waits):
        quickest = float(np.quantile(waits, 0.02))
        # If even the quickest tasks wait, short waits are routine and say little about the staff.
        routine_delay = max(routine_delay, 20 * quickest)
    return _TimeSpans(np.maximum(until - log.wait, log.arrival) + routine_delay, until)


def _median_busy(busy_counts: Ints, sample_times: Floats, cycle: ProfileCycle | None) -> Ints:
    """Return the median number of busy servers while tasks wait, for each slot.

    It is a median of daily medians, because an understaffed day has the longest queues and would
    otherwise dominate.
    """
    if cycle is None:
        return _median_by_slot(busy_counts, np.zeros(len(busy_counts), np.int64), 1)
    interval = cycle.intervals.interval_of(sample_times)
    by_interval, seen = (
        _median_by_slot(busy_counts, interval, len(cycle.slots)),
        np.unique(interval),
    )
    return _median_by_slot(by_interval[seen], cycle.slots[seen], cycle.size)


def _median_by_slot(values: Ints, slots: Ints, size: int) -> Ints:
    counts = np.bincount(slots, minlength=size)
    ordered = np.append(values[np.lexsort((values, slots))], 0)
    return np.where(counts > 0, ordered[np.cumsum(counts) - (counts + 1) // 2], 0)


def _constant_if_consistent(
    staff: Ints, has_queue: Bools, has_arrivals: Bools, activity: _ServerActivity | None
) -> Ints:
    """Use the peak number of servers at all times, if every slot with a queue has that number."""
    peak = max(int(staff.max()), 1)
    agreed = np.all(staff[has_queue] == peak)
    if activity and activity.names > peak:  # with shift changes, require more evidence
        agreed &= np.mean(staff[has_arrivals] == peak) > (1 / 3 if has_queue.any() else 0.9)
    return np.full_like(staff, peak) if agreed or not staff.any() else staff

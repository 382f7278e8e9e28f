"""How many servers were on duty, by interval."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from qcli.fitting.cycle import Cycle
from qcli.fitting.timeframe import Timeframe
from qcli.measures.result import INTERNAL, OPTIONAL
from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.tables.arrays import HOUR, known, ratio, resolution, totals
from qcli.tables.log.outcomes import Fate
from qcli.tables.log.tasks import Log

Source = Literal["given", "server column", "overlap", "load"]

_INSTANTS = 100_000
_LEAST_WAITERS = 5  # in a slot, for its queue to show the staff
_NOBODY = frozenset({"", "-", "none", "null", "n/a", "na", "no_server", "unassigned", "unknown"})


@dataclass(frozen=True, slots=True, kw_only=True)
class Servers:
    source: Source
    count: int  # the most at any time
    profile: tuple[int, ...] = field(default=(), metadata=OPTIONAL)  # for each step of the period
    lower_bound: bool = False  # no queue shows that all were busy, so there may have been more
    availability: float | None = None  # the share of them that was serving while tasks waited
    cycle: Cycle | None = field(default=None, metadata=INTERNAL, repr=False)


class _Spans:
    """Stretches of time, of which any number may overlap."""

    def __init__(self, starts: Floats, ends: Floats) -> None:
        real = ends > starts
        self.starts, self.ends = np.sort(starts[real]), np.sort(ends[real])

    def at(self, times: Floats) -> Ints:
        begun, ended = (np.searchsorted(edge, times, "right") for edge in (self.starts, self.ends))
        return begun - ended


class _Roster(NamedTuple):
    """What a column of servers shows."""

    names: int
    busy: _Spans  # one server's tasks may overlap, by preemption or rounding, and it is still one
    on_duty: _Spans


def fit_servers(log: Log, frame: Timeframe, cycle: Cycle | None, mean_service: float) -> Servers:
    """While tasks wait, every server on duty is busy; where none waits, the log gives a floor."""
    start, end = _services(log, mean_service)
    roster = _roster(log, start, end, mean_service)
    busy, queue = roster.busy if roster else _Spans(start, end), _queue(log, start, mean_service)
    size = cycle.size if cycle else 1

    def slot_at(times: Floats) -> Ints:
        return cycle.slot_at(times) if cycle else np.zeros(len(times), np.int64)

    instants = frame.coverage.instants(min(_INSTANTS, 2_000 + 20 * len(start)))
    slots, queued = slot_at(instants), queue.at(instants) > 0
    at_work, queue_slots = busy.at(instants[queued]), slots[queued]
    queue_time = ratio(totals(queue_slots, size), totals(slots, size))
    waiters = totals(slot_at(queue.starts), size)
    shown = ((waiters >= _LEAST_WAITERS) & (queue_time > 0)) | (queue_time > 0.5)
    staff = np.zeros(size, np.int64)
    np.maximum.at(staff, slot_at(busy.starts), busy.at(busy.starts))
    staff[shown] = _full_house(at_work, instants[queued], cycle)[shown]
    if roster:
        present = totals(slots, size, roster.on_duty.at(instants).astype(float))
        on_duty = np.rint(ratio(present, totals(slots, size))).astype(np.int64)
        # Where a queue always meets the same full house, there are no pauses to allow for.
        certain = shown & (np.count_nonzero(at_work < staff[queue_slots]) < len(at_work) / 20)
        staff = np.where(certain, staff, np.maximum(staff, on_duty))
    arrivals, starts = totals(slot_at(log.arrival), size), totals(slot_at(known(start)), size)
    if cycle:  # those who take no new task from a queue are only finishing, after their shift
        work = totals(queue_slots, size, at_work * frame.coverage.length / len(instants))
        staff[(starts == 0) & (work > 3 * mean_service)] = 0
    staff = np.maximum(staff, starts > arrivals / 2)
    staff = _levelled(staff, shown, arrivals > 0, roster)
    offered = staff[queue_slots].sum() if shown.any() else 0
    return Servers(
        source="server column" if roster else "overlap",
        count=int(staff.max()),
        profile=tuple(staff[cycle.slot_of_step].tolist()) if cycle and np.ptp(staff) else (),
        lower_bound=not shown.any() and not roster,
        availability=min(float(at_work.sum() / offered), 1.0) if offered else None,
        cycle=cycle if np.ptp(staff) else None,
    )


def _services(log: Log, mean_service: float) -> tuple[Floats, Floats]:
    """With no waits in the log, each service is taken to start on arrival."""
    start, end = log.start, log.end
    if not np.any(end > start):
        start, end = log.arrival, log.arrival + log.service
    # A start plus a rounded duration can overlap the next service by a tick.
    blur = min(resolution(known(end - start)), mean_service / 50)
    return start, end - max(blur, 1e-9 * mean_service)


def _roster(log: Log, start: Floats, end: Floats, mean_service: float) -> _Roster | None:
    """None unless most services name their server."""
    labels, timed = log.labels.get("server"), ~np.isnan(start + end)
    rows = np.flatnonzero(timed & ~labels.keyed(_NOBODY)) if labels else np.zeros(0, np.int64)
    if not labels or len(rows) <= 0.8 * timed.sum():
        return None
    rows = rows[np.argsort(start[rows], kind="stable")]
    rows = rows[
        np.argsort(labels.codes[rows].astype(np.min_scalar_type(len(labels.keys))), kind="stable")
    ]
    start, end, who = start[rows], end[rows], labels.codes[rows]

    latest = _running_maximum(end, who)
    idle = np.append(np.inf, np.where(np.diff(who) != 0, np.inf, start[1:] - latest[:-1]))

    def spells(pause: float) -> _Spans:
        return _Spans(start[idle > pause], latest[np.roll(idle > pause, -1)])

    # At a quiet desk, long pauses are usual and do not mean that the server has gone.
    usual = min(10 * float(np.median(idle)), 4 * HOUR)
    return _Roster(
        int(np.isinf(idle).sum()), spells(0.0), spells(max(HOUR / 2, 5 * mean_service, usual))
    )


def _running_maximum(values: Floats, groups: Ints) -> Floats:
    """Within each run of a group. Complex numbers compare by their real part first."""
    return np.asarray(np.maximum.accumulate(groups + 1j * values).imag)


def _queue(log: Log, start: Floats, mean_service: float) -> _Spans:
    """The waits that are due to a queue, as against ringing or walking up to the desk."""
    until = np.where(log.fate == Fate.SERVED, start, log.end)
    waits = known(log.wait[log.fate == Fate.SERVED])
    grace = mean_service / 50
    if len(waits):
        quickest = float(np.quantile(waits, 0.02))
        # If even the quickest wait, waiting is part of the routine and says little of the staff.
        grace = max(grace, 20 * quickest)
    return _Spans(np.maximum(until - log.wait, log.arrival) + grace, until)


def _full_house(at_work: Ints, instants: Floats, cycle: Cycle | None) -> Ints:
    """The usual number at work while tasks wait, in each slot.

    Each day counts once, as a short-handed day has the longest queues and would otherwise decide.
    """
    if cycle is None:
        return _medians(at_work, np.zeros(len(at_work), np.int64), 1)
    held = cycle.intervals.holding(instants)
    each, seen = _medians(at_work, held, len(cycle.slots)), np.unique(held)
    return _medians(each[seen], cycle.slots[seen], cycle.size)


def _medians(values: Ints, slots: Ints, size: int) -> Ints:
    counts = np.bincount(slots, minlength=size)
    ordered = np.append(values[np.lexsort((values, slots))], 0)
    return np.where(counts > 0, ordered[np.cumsum(counts) - (counts + 1) // 2], 0)


def _levelled(staff: Ints, shown: Bools, has_arrivals: Bools, roster: _Roster | None) -> Ints:
    """One number for all times, if the slots with a queue agree and the others do not object."""
    most = max(int(staff.max()), 1)
    agreed = np.all(staff[shown] == most)
    if roster and roster.names > most:  # servers come and go, so it takes more to believe it
        agreed &= np.mean(staff[has_arrivals] == most) > (1 / 3 if shown.any() else 0.9)
    return np.full_like(staff, most) if agreed or not staff.any() else staff


def enough_for(peak_load: float) -> Servers:
    """For a log that says nothing of its servers: the fewest that are at most 80% busy."""
    return Servers(source="load", count=max(math.ceil(peak_load / 0.8), 1))

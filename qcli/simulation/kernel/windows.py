"""Boundaries between the time slots in which measurements are kept, and snapshots of the state."""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.events import schedule_noinline
from qcli.simulation.kernel.primitives import noinline
from qcli.simulation.kernel.service import credit_service, level_of
from qcli.simulation.kernel.tallies import (
    accumulate_number,
    accumulate_storage,
    count_busy,
    count_duty,
    count_present,
    tally_of,
    update_storage,
)
from qcli.simulation.kernel.world import World

# Heuristic limits on following tasks past the horizon: this many times the events and tasks at the
# horizon, plus a floor.
_FOLLOW_FACTOR = 30
_FOLLOW_FLOOR = 20_000


@noinline
def flush(w: World) -> None:
    """Bring every time integral up to the current time."""
    for c in range(w.cell_count):
        count_present(w, c, 0)
        if w.has_sizes:
            update_storage(w, c, 0.0, 0)
    for g in range(w.group_count):
        count_duty(w, w.groups[g], 0)
    for t in range(1, w.first_unused):
        if w.tasks[t].state == codes.SERVING:
            credit_service(w, t, False)
    w.spans[w.slot].time += w.now - w.flushed
    w.spans[w.state_slot].state_weight += w.now - w.flushed
    w.flushed = w.now


def schedule_boundary(w: World) -> None:
    """Schedule the event for the next slot boundary."""
    time = (
        w.origin
        + w.boundary_cycle * w.boundary_period
        + w.edges[w.first_boundary + w.boundary].bound
    )
    schedule_noinline(w, w.clock_timers, codes.SNAPSHOT if w.snapshots else codes.BOUNDARY, 0, time)


@noinline
def cross_boundary(w: World) -> None:
    """Close the current slot and open the next. At the horizon, start the follow-up."""
    flush(w)
    if w.snapshots:
        _snapshot(w, w.boundary)
    w.slot = w.edges[w.first_boundary + w.boundary].target
    w.state_slot = w.unmeasured_slot if w.snapshots else w.slot
    if w.snapshots:
        w.count_slot = w.slot
    elif w.has_ties:  # arrivals and completions due now count in the slot that is ending
        schedule_noinline(w, w.clock_timers + 2, codes.COUNT_BOUNDARY, 0, w.now)
    w.boundary += 1
    if w.boundary == w.boundary_count and w.horizon > 0:
        w.follow_events = w.sequence + _FOLLOW_FACTOR * (w.sequence - w.run_began) + _FOLLOW_FLOOR
        w.follow_tasks = _FOLLOW_FACTOR * w.alive + _FOLLOW_FLOOR
        w.follow_step = w.horizon / 64
        schedule_noinline(w, w.clock_timers, codes.FOLLOW_UP, 0, w.now)
        return
    if w.boundary == w.boundary_count:
        w.boundary = 0
        w.boundary_cycle += 1
    schedule_boundary(w)


def _snapshot(w: World, slot: int) -> None:
    """Record the current state in a slot, with weight 1."""
    w.spans[slot].state_weight += 1
    for c in range(w.cell_count):
        accumulate_number(w, slot, c, 1.0, True)
        accumulate_storage(w, slot, c, 1.0)
    for g in range(w.group_count):
        tally_of(w, slot, w.groups[g].station).duty += w.groups[g].duty
    for t in range(1, w.first_unused):
        task = w.tasks[t]
        if task.state == codes.SERVING:
            shared = w.stations[task.station].discipline == codes.PS
            share = level_of(w, task).share if shared else 1.0
            interrupted = share * (task.overhead > 0)
            count_busy(w, slot, task, share - interrupted, interrupted)

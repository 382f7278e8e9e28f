"""The main event loop."""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.controls import advance_clock, track_end_values
from qcli.simulation.kernel.entering import move, retry
from qcli.simulation.kernel.events import (
    clock_at,
    close_hole,
    kind_of,
    more_ends_now,
    time_of,
    timer_of,
)
from qcli.simulation.kernel.invariants import broken_invariant
from qcli.simulation.kernel.leaving import end_service, expire
from qcli.simulation.kernel.lifecycle import begin_run, follow_up
from qcli.simulation.kernel.lines import first
from qcli.simulation.kernel.pool import allocate, request_dispatch
from qcli.simulation.kernel.prefetch import prefetch_next_event, prefetch_second_level
from qcli.simulation.kernel.primitives import inline, noinline, unlikely
from qcli.simulation.kernel.queues import dispatch
from qcli.simulation.kernel.sources import arrive, backlog_class, continue_batch, launch, populate
from qcli.simulation.kernel.staffing import break_or_repair, step_profile
from qcli.simulation.kernel.windows import cross_boundary, flush
from qcli.simulation.kernel.world import World


def advance(w: World) -> int:
    """Run until `w.until`, or through `w.runs_wanted` runs, and return a status.

    It returns early when it needs Python. Calling it again continues the run.
    """
    w.status = codes.RUN_OVER
    while w.status == codes.RUN_OVER:
        if w.horizon > 0 and w.runs >= w.runs_wanted:
            return codes.FINISHED
        w.status = codes.RUNNING
        if not w.begun:
            begin_run(w)
        if not w.opened:
            w.opened = 1
            track_end_values(w, -1.0)
        while w.status == codes.RUNNING:
            _step(w)
    if w.status == codes.FINISHED:
        w.opened = 0
        advance_clock(w, max(w.now, w.until))
        flush(w)
        track_end_values(w, 1.0)
    return w.status


@inline
def _step(w: World) -> None:
    """Take the next event, dispatch one station and move one task, as far as each is due.

    Where events can coincide, it does only one of these, so that they keep their documented order.
    """
    if not (w.pending | w.moving_head) or (w.has_ties and more_ends_now(w)):
        _take_event(w)
        if w.has_ties:
            return
    if w.pending:
        dispatch(w, w.pending - 1)
        if w.has_ties or w.pending:
            return
    t = w.moving_head
    if t:
        w.moving_head = w.tasks[t].next
        move(w, t)
    if w.use_prefetch:
        prefetch_second_level(w)


@inline
def _take_event(w: World) -> None:
    close_hole(w)
    if w.check_invariants and not (w.pending | w.moving_head):
        w.status = broken_invariant(w)
    event = w.events[1]
    w.events_until_pause -= 1
    if unlikely(w.event_count == 0 or time_of(event) >= w.until):
        w.status = w.status or codes.FINISHED
    elif unlikely(w.events_until_pause < 0):
        w.status = w.status or codes.PAUSED
    else:
        timer = timer_of(w, event.tag)
        w.hole, timer.place = 1, 0
        if w.use_prefetch:
            prefetch_next_event(w)
        advance_clock(w, clock_at(w, event))
        _handle(w, kind_of(event), timer.owner)


@inline
def _handle(w: World, kind: int, owner: int) -> None:
    """Handle an event. The two commonest kinds are inlined into the loop."""
    if kind == codes.ARRIVAL:
        arrive(w, owner)
        launch(w, allocate(w, owner), 0)
    elif kind == codes.END:
        end_service(w, owner)
    else:
        _handle_other(w, kind, owner)


@noinline
def _launch(w: World, t: int, unmeasured_visits: int) -> None:
    """Call `launch` without inlining it."""
    launch(w, t, unmeasured_visits)


@noinline
def _handle_other(w: World, kind: int, owner: int) -> None:
    if kind == codes.EXPIRY:
        expire(w, owner)
    elif kind == codes.PS_END:
        request_dispatch(w, owner)
        t = first(w, w.levels[w.stations[owner].ending].line)
        end_service(w, t)
    elif kind == codes.THINK_END:
        _launch(w, owner, 0)
    elif kind == codes.BATCH:
        continue_batch(w, owner)
        _launch(w, allocate(w, owner), 0)
    elif kind == codes.RETRY:
        retry(w, owner)
    elif kind == codes.PROFILE:
        step_profile(w, owner)
    elif kind == codes.BREAKDOWN:
        break_or_repair(w, owner)
    elif kind == codes.POPULATE:
        populate(w, owner)
    elif kind == codes.BACKLOG:
        _launch(w, allocate(w, backlog_class(w, owner)), codes.UNLIMITED)
    elif kind == codes.FOLLOW_UP:
        follow_up(w)
    elif kind == codes.COUNT_BOUNDARY:
        w.count_slot = w.slot
    else:
        cross_boundary(w)

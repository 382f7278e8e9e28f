"""The main loop."""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.controls import note_ends, pass_time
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
from qcli.simulation.kernel.lines import first
from qcli.simulation.kernel.marks import begin, flush, follow_up, pass_mark
from qcli.simulation.kernel.pool import allocate, wake
from qcli.simulation.kernel.prefetch import foresee_event, foresee_further
from qcli.simulation.kernel.primitives import apart, inline, seldom
from qcli.simulation.kernel.queues import dispatch
from qcli.simulation.kernel.sources import arrive, backlog_class, continue_batch, launch, populate
from qcli.simulation.kernel.staffing import break_or_mend, step_profile
from qcli.simulation.kernel.world import World


def advance(w: World) -> int:
    """Run to `until`, or through `runs_wanted` runs, unless Python is needed first."""
    w.status = codes.RUN_OVER
    while w.status == codes.RUN_OVER:
        if w.horizon > 0 and w.runs >= w.runs_wanted:
            return codes.ARRIVED
        w.status = codes.RUNNING
        if not w.begun:
            begin(w)
        if not w.opened:
            w.opened = 1
            note_ends(w, -1.0)
        while w.status == codes.RUNNING:
            _step(w)
    if w.status == codes.ARRIVED:
        w.opened = 0
        pass_time(w, max(w.now, w.until))
        flush(w)
        note_ends(w, 1.0)
    return w.status


@inline
def _step(w: World) -> None:
    """Take the next event, and do what it sets off. Where there are ties, do one thing only."""
    if not (w.pending | w.moving_head) or (w.ties and more_ends_now(w)):
        _take_event(w)
        if w.ties:
            return
    if w.pending:
        dispatch(w, w.pending - 1)
        if w.ties or w.pending:
            return
    t = w.moving_head
    if t:
        w.moving_head = w.tasks[t].next
        move(w, t)
    if w.vast:
        foresee_further(w)


@inline
def _take_event(w: World) -> None:
    close_hole(w)
    if w.checking and not (w.pending | w.moving_head):
        w.status = broken_invariant(w)
    event = w.events[1]
    w.fuel -= 1
    if seldom(w.event_count == 0 or time_of(event) >= w.until):
        w.status = w.status or codes.ARRIVED
    elif seldom(w.fuel < 0):
        w.status = w.status or codes.PAUSED
    else:
        timer = timer_of(w, event.tag)
        w.hole, timer.place = 1, 0
        if w.vast:
            foresee_event(w)
        pass_time(w, clock_at(w, event))
        _handle(w, kind_of(event), timer.owner)


@inline
def _handle(w: World, kind: int, owner: int) -> None:
    if kind == codes.ARRIVAL:
        arrive(w, owner)
        launch(w, allocate(w, owner), 0)
    elif kind == codes.END:
        end_service(w, owner)
    else:
        _handle_other(w, kind, owner)


@apart
def _launch(w: World, t: int, quiet: int) -> None:
    launch(w, t, quiet)


@apart
def _handle_other(w: World, kind: int, owner: int) -> None:
    if kind == codes.EXPIRY:
        expire(w, owner)
    elif kind == codes.SHARED_END:
        wake(w, owner)
        t = first(w, w.levels[w.stations[owner].ending].line)
        end_service(w, t)
    elif kind == codes.THOUGHT:
        _launch(w, owner, 0)
    elif kind == codes.BATCH:
        continue_batch(w, owner)
        _launch(w, allocate(w, owner), 0)
    elif kind == codes.RETRY:
        retry(w, owner)
    elif kind == codes.PROFILE:
        step_profile(w, owner)
    elif kind == codes.BREAKDOWN:
        break_or_mend(w, owner)
    elif kind == codes.POPULATE:
        populate(w, owner)
    elif kind == codes.BACKLOG:
        _launch(w, allocate(w, backlog_class(w, owner)), codes.ENDLESS)
    elif kind == codes.FOLLOW_UP:
        follow_up(w)
    elif kind == codes.COUNT_MARK:
        w.count_slot = w.slot
    else:
        pass_mark(w)

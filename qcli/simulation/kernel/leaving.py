"""The end of a service, of a visit, and of a task's time in the system."""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.events import cancel, patience_timer
from qcli.simulation.kernel.lines import first, remove, unlink
from qcli.simulation.kernel.overload import replenish
from qcli.simulation.kernel.pool import defer_move, defer_move_first, discard
from qcli.simulation.kernel.primitives import inline, noinline
from qcli.simulation.kernel.queues import dequeue
from qcli.simulation.kernel.records import BufferRecord, Task
from qcli.simulation.kernel.routing import route
from qcli.simulation.kernel.service import (
    credit_service,
    level_of,
    pause,
    release,
    remove_victim_candidate,
    resume,
)
from qcli.simulation.kernel.sources import think
from qcli.simulation.kernel.tallies import (
    ROUNDING,
    count_at_station,
    count_finish,
    count_in_system,
    count_outcome,
    count_sojourn,
    count_storage,
    write_row,
)
from qcli.simulation.kernel.world import World


@inline
def end_service(w: World, t: int) -> None:
    """Handle the end of a service: the work is complete, or the allotted time is used up."""
    task = w.tasks[t]
    source = w.sources[task.source]
    credit_service(w, t, True)
    task.state = codes.STALLED
    if task.completes:
        task.done = 1
        if task.deadline < w.now * (1 - ROUNDING) and source.expires != codes.IN_QUEUE:
            task.success_probability = 0.0
        if source.unnoticed:
            resume(w, t)
            return
    if task.done:
        _complete_visit(w, t)
    else:
        lose(w, t, codes.CUT_OFF)


@inline
def _complete_visit(w: World, t: int) -> None:
    """Route a served task onward. It keeps its server while the next station may block it."""
    task = w.tasks[t]
    if task.is_victim_candidate:
        remove_victim_candidate(w, t)
    if w.sources[task.source].patience:
        cancel(w, patience_timer(w, t))
    if task.in_unstable_queue:
        replenish(w, t)
    count_finish(w, task.cell)
    task.state = codes.HELD
    if w.system >= 0:
        route(w, t, w.nodes[task.visit].then)
    node = w.nodes[task.node]
    exits = w.system < 0 or node.kind == codes.EXIT
    if exits or not w.stations[node.station].blocks:
        leave(w, t, codes.SERVED)
    if exits:
        depart(w, t, codes.SERVED)
    else:
        defer_move(w, t)


@noinline
def expire(w: World, t: int) -> None:
    """Handle a task's deadline: it abandons the queue, or its service is cut short."""
    task = w.tasks[t]
    if task.state == codes.WAITING:
        lose(w, t, codes.ABANDONED)
        return
    starved = w.stations[task.station].discipline == codes.PS and level_of(w, task).share == 0
    if task.state == codes.SERVING:
        pause(w, t)
    if task.done:  # it had already finished, under `completion: unnoticed`
        _complete_visit(w, t)
    else:
        lose(w, t, codes.ABANDONED if starved else codes.EXPIRED)


@noinline
def lose(w: World, t: int, outcome: int) -> None:
    """Remove a task from the system before it finishes. Its service must not be running."""
    task = w.tasks[t]
    cancel(w, patience_timer(w, t))
    remove_victim_candidate(w, t)
    if task.state == codes.WAITING:
        dequeue(w, t, False)
        if task.started < 0 and w.sources[task.source].supersedes:
            unlink(w, w.pairs[task.pair].unstarted, t)
    task.success_probability = 0.0
    leave(w, t, outcome)
    depart(w, t, outcome)


@inline
def leave(w: World, t: int, outcome: int) -> None:
    """End the task's visit: free its server and its place, and record its measurements."""
    task = w.tasks[t]
    task.waited += w.now - task.since
    if task.state != codes.WAITING:
        release(w, t)
    _count_visit(w, task.cell, task, outcome)
    if w.has_sizes:
        count_storage(w, task, -1)
    if w.row_limit:
        write_row(w, task, task.visit, outcome)
    if task.in_unstable_queue:
        w.queues[task.queue].sampled_count -= 1
    if w.system >= 0:
        task.total_wait += task.waited
        task.total_response += w.now - task.arrived
        task.ever_delayed |= task.delayed
        task.overall_success *= task.success_probability
    task.state, task.station = codes.MOVING, -1
    if task.buffer:
        _free_place(w, w.buffers[task.buffer])


@inline
def _count_visit(w: World, c: int, task: Task, outcome: int) -> None:
    count_at_station(w, task, -1)
    count_outcome(
        w,
        w.slot if task.in_unstable_queue else task.slot,
        c,
        task,
        outcome,
        task.success_probability,
    )
    if not task.in_unstable_queue:
        response, reached, served = w.now - task.arrived, task.started >= 0, outcome == codes.SERVED
        count_sojourn(w, task.slot, c, task, task.waited, response, task.delayed, reached, served)


def _free_place(w: World, buffer: BufferRecord) -> None:
    """Free a place in the buffer, and give it to the first blocked task, if any."""
    buffer.occupied -= 1
    if buffer.blocked.count and buffer.occupied < buffer.limit:
        t = first(w, buffer.blocked)
        remove(w, buffer.blocked, t)
        buffer.occupied += 1
        w.tasks[t].has_place = 1
        defer_move_first(w, t)  # so that a chain of blocked tasks moves before any new arrival


@inline
def depart(w: World, t: int, outcome: int) -> None:
    """Remove a task from the system. It must already have left its station."""
    k = w.tasks[t].source
    if w.system >= 0:
        _count_task(w, w.sources[k].cell, w.tasks[t], outcome)
    discard(w, t)
    if w.sources[k].population:
        think(w, k)


@inline
def _count_task(w: World, c: int, task: Task, outcome: int) -> None:
    """Record the measurements of a departing task for the system as a whole."""
    served, refused = outcome == codes.SERVED, outcome >= codes.DROPPED
    if task.in_system:
        count_in_system(w, task, -1)
    if served:
        count_finish(w, c)
    if task.visits or served:
        slot = w.slot if task.was_in_unstable_queue else task.entry_slot
        wait, response = task.total_wait, task.total_response
        count_outcome(w, slot, c, task, outcome, task.overall_success if served else 0.0)
        if not task.was_in_unstable_queue:
            reached = served or (task.started >= 0 and not refused)
            count_sojourn(w, slot, c, task, wait, response, task.ever_delayed, reached, served)

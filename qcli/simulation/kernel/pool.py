"""The pool of task records, and the two lists of actions still due at the current instant."""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.controls import track_departure
from qcli.simulation.kernel.primitives import inline, unlikely
from qcli.simulation.kernel.vec4 import broadcast
from qcli.simulation.kernel.world import World

POOL_MARGIN = 8  # more task records, or trace rows, than one step of the loop can use


@inline
def allocate(w: World, k: int) -> int:
    """Return a free task record for class `k`. It sets POOL_FULL when few are left."""
    t = w.free
    if unlikely(t == 0):
        t = w.first_unused
        w.first_unused += 1
        if w.first_unused + POOL_MARGIN > w.pool_size:
            w.status = codes.POOL_FULL
    else:
        w.free = w.tasks[t].next
    w.alive += 1
    w.tasks[t].source, w.tasks[t].station = k, -1
    w.tasks[t].remaining_work = broadcast(0.0)
    return t


@inline
def discard(w: World, t: int) -> None:
    """Return a task record to the pool."""
    track_departure(w, w.tasks[t])
    w.tasks[t].state = codes.FREE
    w.tasks[t].next = w.free
    w.free = t
    w.alive -= 1


@inline
def defer_move(w: World, t: int) -> None:
    """Queue the task to move to its `node`, once all that ends at this instant has ended."""
    w.tasks[t].next = 0
    if w.moving_head:
        w.tasks[w.moving_tail].next = t
    else:
        w.moving_head = t
    w.moving_tail = t


def defer_move_first(w: World, t: int) -> None:
    """Like `defer_move`, but ahead of the tasks already queued to move."""
    w.tasks[t].next = w.moving_head
    w.moving_tail = w.moving_tail if w.moving_head else t
    w.moving_head = t


@inline
def request_dispatch(w: World, s: int) -> None:
    """Have station `s` look for tasks to start, before any task moves."""
    station = w.stations[s]
    if not station.pending:
        station.pending, station.next_pending = 1, w.pending
        w.pending = s + 1

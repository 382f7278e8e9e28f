"""Task records, and the two lists of what is still to be done at this instant."""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.controls import note_discard
from qcli.simulation.kernel.primitives import inline, seldom
from qcli.simulation.kernel.vec4 import alike
from qcli.simulation.kernel.world import World

SPARE = 8  # more than one step of the loop can take, of tasks or of rows of a trace


@inline
def allocate(w: World, k: int) -> int:
    t = w.free
    if seldom(t == 0):
        t = w.unused
        w.unused += 1
        if w.unused + SPARE > w.pool_size:
            w.status = codes.POOL_FULL
    else:
        w.free = w.tasks[t].next
    w.alive += 1
    w.tasks[t].source, w.tasks[t].station = k, -1
    w.tasks[t].owed = alike(0.0)
    return t


@inline
def discard(w: World, t: int) -> None:
    note_discard(w, w.tasks[t])
    w.tasks[t].state = codes.FREE
    w.tasks[t].next = w.free
    w.free = t
    w.alive -= 1


@inline
def send(w: World, t: int) -> None:
    """The task goes to its `node`, once all that ends at this instant has ended."""
    w.tasks[t].next = 0
    if w.moving_head:
        w.tasks[w.moving_tail].next = t
    else:
        w.moving_head = t
    w.moving_tail = t


def send_first(w: World, t: int) -> None:
    w.tasks[t].next = w.moving_head
    w.moving_tail = w.moving_tail if w.moving_head else t
    w.moving_head = t


@inline
def wake(w: World, s: int) -> None:
    """The station looks for tasks to start, before any other moves."""
    station = w.stations[s]
    if not station.pending:
        station.pending, station.next_pending = 1, w.pending
        w.pending = s + 1

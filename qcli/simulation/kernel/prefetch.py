"""In a vast model, asking memory for records a little before they are needed.

With thousands of stations or classes the records outgrow the processor's cache, and a visit would
wait for a dozen of them in turn. These are only hints: a wrong guess changes no result.
"""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.events import kind_of, timer_of
from qcli.simulation.kernel.primitives import mix, prefetch, prefetch_item
from qcli.simulation.kernel.records import Source, Task
from qcli.simulation.kernel.sampling import STRIDE, pick, uniform
from qcli.simulation.kernel.tallies import tally_of, time_bin
from qcli.simulation.kernel.world import World


def foresee_event(w: World) -> None:
    """The top of the heap has been taken. Fetch what the next event's timer points at."""
    w.foreseen_kind = codes.MARK
    if w.event_count >= 7:
        for place in range(4, 8):
            prefetch(timer_of(w, w.events[place].tag))
    if w.event_count >= 2:
        event = w.events[2 + (w.events[3].key < w.events[2].key)]
        timer = timer_of(w, event.tag)
        w.foreseen_kind, w.foreseen = kind_of(event), timer.owner
        if w.foreseen_kind == codes.END:
            prefetch(w.tasks[timer.owner])
            foresee_station(w, timer.station)
        elif w.foreseen_kind == codes.ARRIVAL:
            prefetch(w.sources[timer.owner])
            if w.controlled:
                prefetch(w.stakes[timer.owner])


def foresee_further(w: World) -> None:
    """Those records have come by now. Fetch what they point at."""
    if w.foreseen_kind == codes.END and w.tasks[w.foreseen].station >= 0:
        task = w.tasks[w.foreseen]
        station = w.stations[task.station]
        prefetch(w.nodes[task.visit])
        prefetch(w.nodes[station.onward])
        _foresee_edge(w, station.first_edge)
        _foresee_edge(w, station.first_edge + 1)
        prefetch(w.tasks[w.queues[task.queue].line.head])
        _foresee_cell(w, task.cell)
    elif w.foreseen_kind == codes.ARRIVAL:
        source = w.sources[w.foreseen]
        prefetch(w.nodes[source.route])
        if source.likely_node:
            foresee_station(w, w.nodes[source.likely_node].station)
        prefetch(w.pairs[source.first_pair])
        _foresee_cell(w, source.first_cell)


def foresee_entries(w: World, source: Source) -> None:
    """Where a route begins with a choice, the draws of the next two tasks are known already."""
    node = w.nodes[source.route]
    if node.kind == codes.CHOOSE:
        edge = pick(w, node.first, node.count, _first_draw(source, 1))
        source.likely_node = w.edges[edge].target
        prefetch(w.nodes[source.likely_node])
        _foresee_edge(w, edge)
        _foresee_edge(w, node.first + int(uniform(_first_draw(source, 2)) * node.count))


def _first_draw(source: Source, ahead: int) -> int:
    return mix(mix(source.seeds + ahead * STRIDE) + STRIDE)


def foresee_line(w: World, s: int) -> None:
    prefetch_item(w.tasks, w.queues[s].line.tail)


def foresee_station(w: World, s: int) -> None:
    """Where each station has one queue and one group, they have its number."""
    prefetch(w.stations[s])
    prefetch(w.queues[s])
    prefetch(w.groups[s])
    _foresee_cell(w, s)


def _foresee_edge(w: World, edge: int) -> None:
    prefetch(w.edges[edge])
    if w.controlled:
        prefetch_item(w.edge_gains, edge)


def _foresee_cell(w: World, c: int) -> None:
    prefetch(w.cells[c])
    prefetch(tally_of(w, w.slot, c))


def foresee_bins(w: World, task: Task) -> None:
    """Those of a task that is starting, if it is not interrupted."""
    cell, first = w.cells[task.cell], task.slot * w.bin_count
    if cell.wait_bins >= 0:
        prefetch_item(w.bins, first + cell.wait_bins + time_bin(w, task.waited))
    if cell.response_bins >= 0:
        prefetch_item(w.bins, first + cell.response_bins + time_bin(w, task.waited + task.work))

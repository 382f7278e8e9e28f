"""Prefetching records into the processor's cache, in very large models.

With thousands of stations or classes the records do not fit in the cache, and a visit would wait
for about a dozen of them in turn. Prefetches are only hints: a wrong guess changes no result.
"""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.events import kind_of, timer_of
from qcli.simulation.kernel.primitives import mix, prefetch, prefetch_item
from qcli.simulation.kernel.records import SourceRecord, Task
from qcli.simulation.kernel.sampling import RNG_INCREMENT, pick, uniform
from qcli.simulation.kernel.tallies import tally_of, time_bin
from qcli.simulation.kernel.world import World


def prefetch_next_event(w: World) -> None:
    """Predict the next event, just after the top of the heap is taken, and prefetch its records."""
    w.predicted_kind = codes.BOUNDARY
    if w.event_count >= 7:
        for place in range(4, 8):
            prefetch(timer_of(w, w.events[place].tag))
    if w.event_count >= 2:
        event = w.events[2 + (w.events[3].key < w.events[2].key)]
        timer = timer_of(w, event.tag)
        w.predicted_kind, w.predicted_owner = kind_of(event), timer.owner
        if w.predicted_kind == codes.END:
            prefetch(w.tasks[timer.owner])
            prefetch_station(w, timer.station)
        elif w.predicted_kind == codes.ARRIVAL:
            prefetch(w.sources[timer.owner])
            if w.use_controls:
                prefetch(w.class_workloads[timer.owner])


def prefetch_second_level(w: World) -> None:
    """Prefetch the records that those of `prefetch_next_event` point to."""
    if w.predicted_kind == codes.END and w.tasks[w.predicted_owner].station >= 0:
        task = w.tasks[w.predicted_owner]
        station = w.stations[task.station]
        prefetch(w.nodes[task.visit])
        prefetch(w.nodes[station.onward])
        _prefetch_edge(w, station.first_edge)
        _prefetch_edge(w, station.first_edge + 1)
        prefetch(w.tasks[w.queues[task.queue].line.head])
        _prefetch_cell(w, task.cell)
    elif w.predicted_kind == codes.ARRIVAL:
        source = w.sources[w.predicted_owner]
        prefetch(w.nodes[source.route])
        if source.likely_node:
            prefetch_station(w, w.nodes[source.likely_node].station)
        prefetch(w.pairs[source.first_pair])
        _prefetch_cell(w, source.first_cell)


def prefetch_first_visits(w: World, source: SourceRecord) -> None:
    """Where a route begins with a choice, prefetch the branches of the class's next two tasks."""
    node = w.nodes[source.route]
    if node.kind == codes.CHOOSE:
        edge = pick(w, node.first, node.count, _first_draw(source, 1))
        source.likely_node = w.edges[edge].target
        prefetch(w.nodes[source.likely_node])
        _prefetch_edge(w, edge)
        _prefetch_edge(w, node.first + int(uniform(_first_draw(source, 2)) * node.count))


def _first_draw(source: SourceRecord, ahead: int) -> int:
    """Return the first random word of a future task, which is already determined."""
    return mix(mix(source.seed_rng + ahead * RNG_INCREMENT) + RNG_INCREMENT)


def prefetch_queue_tail(w: World, s: int) -> None:
    """Prefetch the last task in the queue of station `s`."""
    prefetch_item(w.tasks, w.queues[s].line.tail)


def prefetch_station(w: World, s: int) -> None:
    """Prefetch a station's records, assuming that its queue and group have the same index."""
    prefetch(w.stations[s])
    prefetch(w.queues[s])
    prefetch(w.groups[s])
    _prefetch_cell(w, s)


def _prefetch_edge(w: World, edge: int) -> None:
    prefetch(w.edges[edge])
    if w.use_controls:
        prefetch_item(w.edge_gains, edge)


def _prefetch_cell(w: World, c: int) -> None:
    prefetch(w.cells[c])
    prefetch(tally_of(w, w.slot, c))


def prefetch_bins(w: World, task: Task) -> None:
    """Prefetch the histogram bins that a starting task will need if it is not interrupted."""
    cell, first = w.cells[task.cell], task.slot * w.bin_count
    if cell.wait_bins >= 0:
        prefetch_item(w.bins, first + cell.wait_bins + time_bin(w, task.waited))
    if cell.response_bins >= 0:
        prefetch_item(w.bins, first + cell.response_bins + time_bin(w, task.waited + task.work))

"""Following a task's route to its next visit."""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.choices import can_preempt, has_share, idle_group, victim_for
from qcli.simulation.kernel.controls import track_draw
from qcli.simulation.kernel.lines import first
from qcli.simulation.kernel.prefetch import prefetch_station
from qcli.simulation.kernel.primitives import inline, mix, noinline
from qcli.simulation.kernel.records import RouteNode, Task
from qcli.simulation.kernel.sampling import draw, next_state_word, next_task_word, pick, uniform
from qcli.simulation.kernel.world import World

_MAX_STEPS = 50_000_000  # between two visits; more are taken to be an infinite loop


@inline
def pair_of(w: World, k: int, s: int) -> int:
    """Return the PairRecord index for class `k` at station `s`, or 0 for the defaults."""
    if not w.sources[k].has_pairs:
        return 0
    key = k * w.station_count + s + 1
    place = mix(key) & w.pair_mask
    while w.pair_index[place].key and w.pair_index[place].key != key:
        place = (place + 1) & w.pair_mask
    return w.pair_index[place].index


@inline
def route(w: World, t: int, n: int) -> None:
    """Set the task's `node` to the visit or exit that node `n` leads to."""
    task = w.tasks[t]
    if w.system >= 0:
        if n == codes.ONWARD_NODE:
            n = _onward(w, task)
        if w.nodes[n].kind == codes.CHOOSE:
            n = _choose(w, t, w.nodes[n])
        if w.nodes[n].kind > codes.EXIT:
            n = _follow(w, t, n)
    node = w.nodes[n]
    task.node = n
    if w.use_prefetch:
        prefetch_station(w, node.station)
    task.next_pair = node.pair if node.pair >= 0 else pair_of(w, task.source, node.station)


@inline
def _onward(w: World, task: Task) -> int:
    """Return the node that applies the `next` table of the task's current station."""
    if task.station < 0:
        return codes.EXIT_NODE
    n = w.pairs[task.pair].onward
    return n if n >= 0 else w.stations[task.station].onward


def _follow(w: World, t: int, n: int) -> int:
    """Follow nodes from `n` until a visit or the exit, and return it."""
    task = w.tasks[t]
    for _ in range(_MAX_STEPS):
        node = w.nodes[n]
        if node.kind <= codes.EXIT:
            return n
        w.events_until_pause -= (
            1  # a long route with no visit must not keep the kernel from pausing
        )
        if node.kind == codes.ONWARD:
            n = _onward(w, task)
        elif node.kind == codes.CHOOSE:
            n = _choose(w, t, node)
        elif node.kind == codes.AGAIN:
            w.counters[t * w.depth + node.depth] -= 1
            n = node.body if w.counters[t * w.depth + node.depth] > 0 else node.then
        elif node.kind == codes.REPEAT:
            n = node.body if _count_rounds(w, t, n) else node.then
        elif node.kind == codes.SHORTEST:
            n = _shortest(w, task, node)
        else:
            n = node.body if _would_wait(w, t, node.station) else node.then
    w.status = codes.LOOPING
    return codes.EXIT_NODE


@inline
def _choose(w: World, t: int, node: RouteNode) -> int:
    task = w.tasks[t]
    edge = pick(w, node.first, node.count, next_task_word(task))
    if w.use_controls:
        gain = w.edge_gains[edge]
        track_draw(
            w, task, gain * w.class_workloads[task.source].per_visit if node.shared else gain
        )
    return w.edges[edge].target


@noinline
def _count_rounds(w: World, t: int, n: int) -> int:
    """Draw and store the number of rounds of a repeat."""
    node = w.nodes[n]
    rounds = draw(w, node.distribution, next_task_word(w.tasks[t]))
    w.counters[t * w.depth + node.depth] = int(rounds)
    if w.use_controls:
        track_draw(
            w, w.tasks[t], w.node_gains[n] * (rounds - w.distributions[node.distribution].mean)
        )
    return int(rounds)


@noinline
def _shortest(w: World, task: Task, node: RouteNode) -> int:
    """Return the visit to the station with the fewest tasks, breaking ties at random."""
    chosen, fewest, tied = 0, codes.UNLIMITED, 0
    for edge in range(node.first, node.first + node.count):
        s = w.nodes[w.edges[edge].target].station
        present = int(w.cells[s].present) - (s == task.station)
        if present < fewest:
            fewest, tied = present, 0
        if present == fewest:
            tied += 1
            if tied == 1 or uniform(next_state_word(task)) * tied < 1:
                chosen = w.edges[edge].target
    return chosen


@noinline
def _would_wait(w: World, t: int, s: int) -> bool:
    """Return whether the task would have to wait at `s`, after leaving its current station."""
    task, station = w.tasks[t], w.stations[s]
    priority, here = w.sources[task.source].priority * station.obeys_priorities, task.station == s
    if station.discipline == codes.PS:
        return not has_share(w, station, priority, here and task.priority < priority)
    queue = w.queues[station.first_queue + w.pairs[pair_of(w, task.source, s)].queue]
    if idle_group(w, queue) >= 0 and not station.pending:
        return False
    freed = int(here and not task.overtime)
    for link in range(queue.first_link, queue.first_link + queue.link_count):
        freed += w.groups[w.links[link]].idle
    if freed > queue.line.count:
        return False
    if freed and can_preempt(station, priority, w.tasks[first(w, queue.line)].priority):
        return False
    victim = victim_for(w, queue)
    return victim == 0 or not can_preempt(station, priority, w.tasks[victim].priority)

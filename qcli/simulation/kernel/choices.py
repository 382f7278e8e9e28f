"""Choosing a server for a task, a task for a server, and a victim for preemption."""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.lines import first, precedes
from qcli.simulation.kernel.primitives import inline, mix, noinline
from qcli.simulation.kernel.records import QueueRecord, StationRecord
from qcli.simulation.kernel.sampling import RNG_INCREMENT, uniform
from qcli.simulation.kernel.world import World


@inline
def station_uniform(station: StationRecord) -> float:
    """Draw a uniform number from the station's own random stream."""
    station.rng += RNG_INCREMENT
    return uniform(mix(station.rng))


@inline
def idle_group(w: World, queue: QueueRecord) -> int:
    """Return the first group that has a free server for this queue, or -1."""
    if queue.link_count == 1:
        return queue.group if w.groups[queue.group].idle else -1
    for link in range(queue.first_link, queue.first_link + queue.link_count):
        if w.groups[w.links[link]].idle:
            return w.links[link]
    return -1


@noinline
def random_idle_group(w: World, station: StationRecord, queue: QueueRecord) -> int:
    """Return the group of a free server chosen uniformly (reservoir sampling), or -1."""
    chosen, seen = -1, 0
    for link in range(queue.first_link, queue.first_link + queue.link_count):
        idle = w.groups[w.links[link]].idle
        seen += idle
        if idle and station_uniform(station) * seen < idle:
            chosen = w.links[link]
    return chosen


@inline
def victim_for(w: World, queue: QueueRecord) -> int:
    """Return the task to preempt on this queue's servers, or 0.

    It is the most recently started task of the lowest priority.
    """
    if queue.link_count == 1:
        return first(w, w.groups[queue.group].victims)
    victim = 0
    for link in range(queue.first_link, queue.first_link + queue.link_count):
        t = first(w, w.groups[w.links[link]].victims)
        if t and (victim == 0 or precedes(w.tasks[t], w.tasks[victim])):
            victim = t
    return victim


@inline
def can_preempt(station: StationRecord, priority: int, other: int) -> bool:
    """Return whether a task of `priority` preempts one of priority `other` at this station."""
    if station.preemption == codes.NO_PREEMPTION:
        return False
    return priority < other or (priority == other and station.discipline == codes.LCFS)


def has_share(w: World, station: StationRecord, priority: int, absent: int) -> bool:
    """Under processor sharing, return whether the higher priorities leave any server free.

    `absent` of their tasks are not counted.
    """
    levels, above = w.queues[station.first_queue].first_level, -absent
    for level in range(levels, levels + priority):
        above += w.levels[level].count
    return above < w.groups[station.first_group].staff


@noinline
def next_among_queues(w: World, station: StationRecord) -> int:
    """Return the next task to start, over all the queues that have a free server, or 0."""
    best, seen = 0, 0
    for q in range(station.first_queue, station.first_queue + station.queue_count):
        queue = w.queues[q]
        t = first(w, queue.line)
        if t == 0 or idle_group(w, queue) < 0:
            continue
        task, rival = w.tasks[t], w.tasks[best]
        ahead = best == 0 or precedes(task, rival)
        if station.discipline == codes.RANDOM and task.key >= 0:
            count = w.levels[queue.first_level + task.priority].count
            if best and task.rank == rival.rank and rival.key >= 0:
                seen += count  # random keys of different queues are not comparable
                ahead = station_uniform(station) * seen < count
            elif ahead:
                seen = count
        if ahead:
            best = t
    return best

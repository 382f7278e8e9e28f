"""Arrival at a station: balk, supersede or reserve a place, and then start, preempt or queue."""

import math

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.choices import has_share, idle_group, random_idle_group
from qcli.simulation.kernel.controls import level_key
from qcli.simulation.kernel.events import (
    patience_timer,
    schedule_noinline,
    service_timer,
    time_after,
)
from qcli.simulation.kernel.leaving import depart, leave, lose
from qcli.simulation.kernel.lines import link, push
from qcli.simulation.kernel.overload import join_unstable_queue
from qcli.simulation.kernel.pool import defer_move, request_dispatch
from qcli.simulation.kernel.prefetch import prefetch_queue_tail
from qcli.simulation.kernel.primitives import inline, noinline, unlikely
from qcli.simulation.kernel.queues import assign_sort_key, enqueue, interrupt
from qcli.simulation.kernel.records import RouteNode, Task
from qcli.simulation.kernel.sampling import draw, locate, next_state_word, next_task_word, uniform
from qcli.simulation.kernel.service import draw_service, start
from qcli.simulation.kernel.sources import count_attempt, draw_size
from qcli.simulation.kernel.tallies import (
    count_arrival,
    count_at_station,
    count_drop,
    count_in_system,
    count_storage,
    write_row,
)
from qcli.simulation.kernel.world import World

_MAX_ORBIT_SAMPLE = 2000  # retrying tasks kept for a buffer whose retries grow without bound


@inline
def move(w: World, t: int) -> None:
    """Move a task to its `node`: the next visit, or the exit."""
    task = w.tasks[t]
    node = w.nodes[task.node]
    if w.system >= 0 and unlikely(node.kind == codes.EXIT):
        _pass_through(w, t)
        return
    buffer = w.pairs[task.next_pair].buffer or w.stations[node.station].buffer
    if (
        (buffer or w.sources[task.source].balks_or_supersedes)
        and not task.has_place
        and not _try_to_reserve_place(w, t, buffer)
    ):
        return
    if w.stations[node.station].blocks and task.station >= 0:
        _release_upstream(w, t)
        return
    if w.use_prefetch:
        prefetch_queue_tail(w, node.station)
    _record_arrival(w, task, node)
    _admit(w, t, node, buffer)
    if task.priority < w.queues[task.queue].unstable_from or join_unstable_queue(w, t):
        _start_or_enqueue(w, t)


@noinline
def _pass_through(w: World, t: int) -> None:
    """Let a task whose route has no visit leave the system."""
    depart(w, t, codes.SERVED)


@noinline
def _release_upstream(w: World, t: int) -> None:
    """Free the server that the task was blocking, and let it start another task first."""
    w.tasks[t].has_place = w.tasks[t].has_place or 1
    leave(w, t, codes.SERVED)
    defer_move(w, t)


def _try_to_reserve_place(w: World, t: int, r: int) -> bool:
    """Return whether the task gets a place in buffer `r`. If not, it balks, blocks or drops."""
    task, buffer = w.tasks[t], w.buffers[r]
    source, s = w.sources[task.source], w.nodes[task.node].station
    if source.balk_count:
        present = w.cells[s].present - (task.station == s)
        steps = locate(w, source.first_balk, source.balk_count, present + 0.5)
        if steps and uniform(next_state_word(task)) < w.edges[source.first_balk + steps - 1].value:
            _refuse(w, t, r, codes.BALKED)
            return False
    old = w.pairs[task.next_pair].unstarted.head if source.supersedes else 0
    if old:
        buffer.occupied += 1
        task.has_place, task.key, task.order = 2, w.tasks[old].key, w.tasks[old].order
        lose(w, old, codes.SUPERSEDED)
    elif r == 0 or buffer.occupied - (task.station >= 0 and task.buffer == r) < buffer.limit:
        buffer.occupied += 1
    elif task.station >= 0:
        task.state = codes.BLOCKED
        _wait_for_place(w, t, r)
        return False
    else:
        _refuse(w, t, r, codes.DROPPED)
        return False
    return True


@noinline
def _wait_for_place(w: World, t: int, r: int) -> None:
    """Queue the task for a place in buffer `r`. Blocked tasks come before retrying ones."""
    task = w.tasks[t]
    w.sequence += 1
    task.rank, task.key, task.order = int(task.station < 0), 0.0, w.sequence
    push(w, w.buffers[r].blocked, t)


@inline
def _record_arrival(w: World, task: Task, node: RouteNode) -> None:
    """Set up the visit and count the arrival, whether or not the task is admitted."""
    source, pair = w.sources[task.source], w.pairs[task.next_pair]
    task.distribution = (
        node.distribution
        or pair.distribution
        or source.distribution
        or w.stations[node.station].distribution
    )
    task.cell, task.slot = pair.cell if pair.cell >= 0 else node.station, w.slot
    if task.unmeasured_visits:
        task.unmeasured_visits -= 1
        task.slot = w.unmeasured_slot
    distribution = w.distributions[task.distribution]
    service = distribution.mean
    if w.has_sizes:
        if node.size:
            draw_size(w, task, node.size)
        elif source.redraws and not task.size_unused:
            draw_size(w, task, task.size_distribution)
        if distribution.kind == codes.PER_SIZE:
            service = distribution.a * w.distributions[task.size_distribution].mean
    task.arrived, task.started, task.waited, task.time_served = w.now, -1.0, 0.0, 0.0
    task.server = 0
    w.visits += 1
    count_arrival(w, task.slot, task.cell, node.station, service)


@noinline
def _refuse(w: World, t: int, r: int, outcome: int) -> None:
    """Count a task that balks or is dropped. It then retries later or leaves the system."""
    task = w.tasks[t]
    source, node = w.sources[task.source], w.nodes[task.node]
    if task.station >= 0:
        leave(w, t, codes.SERVED)
    _record_arrival(w, task, node)
    count_drop(w, task.slot, task.cell, task, False)
    if w.row_limit:
        write_row(w, task, task.node, outcome)
    retries = outcome == codes.DROPPED and uniform(next_state_word(task)) < source.retry_probability
    joins_unstable_orbit = (
        retries
        and w.buffers[r].has_unstable_orbit
        and source.retry_probability == 1
        and source.can_accumulate
    )
    if joins_unstable_orbit:
        _flag_unstable_orbit(w, task, node.station)
        retries = w.buffers[r].blocked.count < _MAX_ORBIT_SAMPLE
    count_drop(w, task.entry_slot, source.cell, task, task.visits > 0 and not retries)
    if not retries:
        depart(w, t, outcome)
        return
    if w.system >= 0 and task.in_system:
        task.in_system = 0
        count_in_system(w, task, -1)
    task.state = codes.RETRYING
    if joins_unstable_orbit:  # with infinitely many retries, one arrives as soon as a place is free
        _wait_for_place(w, t, r)
    else:
        timer, delay = service_timer(w, t), draw(w, source.retry, next_state_word(task))
        schedule_noinline(w, timer, codes.RETRY, t, time_after(w, timer, delay))


def _flag_unstable_orbit(w: World, task: Task, s: int) -> None:
    w.cells[s].unbounded_attempts = w.cells[task.cell].unbounded_attempts = 1
    if w.system >= 0:
        w.cells[w.system].unbounded_attempts = 1
        w.cells[w.sources[task.source].cell].unbounded_attempts = 1


@noinline
def retry(w: World, t: int) -> None:
    """Let a dropped task try again."""
    task = w.tasks[t]
    task.state = codes.MOVING
    if not task.visits and not task.unmeasured_visits:
        task.entry_slot = w.slot
    count_attempt(w, task)
    defer_move(w, t)


@inline
def _admit(w: World, t: int, node: RouteNode, buffer: int) -> None:
    """Count the task as present at the station, and draw its service time and patience."""
    task = w.tasks[t]
    source, station = w.sources[task.source], w.stations[node.station]
    task.station, task.visit, task.pair, task.buffer = (
        node.station,
        task.node,
        task.next_pair,
        buffer,
    )
    task.queue = station.first_queue + w.pairs[task.pair].queue
    task.priority = (
        node.priority if node.priority >= 0 else source.priority
    ) * station.obeys_priorities
    task.since, task.overhead, task.deadline = w.now, 0.0, math.inf
    task.allot, task.success_probability = source.allot, source.success_probability
    task.done = task.is_victim_candidate = task.overtime = task.in_unstable_queue = 0
    task.level = level_key(node.station, task.priority)
    count_at_station(w, task, 1)
    if w.system >= 0:
        task.visits += 1
        if not task.in_system:
            task.in_system = 1
            count_in_system(w, task, 1)
    if w.has_sizes:
        count_storage(w, task, 1)
    if station.discipline != codes.POLICY:
        draw_service(w, t, next_task_word(task))
    if source.patience:
        task.deadline = time_after(
            w, patience_timer(w, t), draw(w, source.patience, next_state_word(task))
        )
    if source.supersedes:
        link(w, w.pairs[task.pair].unstarted, t)


@inline
def _start_or_enqueue(w: World, t: int) -> None:
    """Start the task on a free or preempted server, or else put it in the queue."""
    task = w.tasks[t]
    station, queue = w.stations[task.station], w.queues[task.queue]
    inherits, task.has_place = task.has_place == 2, 0
    g = idle_group(w, queue)
    if station.discipline == codes.PS:
        g = station.first_group if has_share(w, station, task.priority, 0) else -1
    elif g >= 0:
        if station.picks_at_random:
            g = random_idle_group(w, station, queue)
    elif station.tracks_victims and not inherits:
        g = interrupt(w, t, station.interrupt_cost)
    task.delayed = g < 0 or task.overhead > 0
    if g >= 0 and station.discipline != codes.POLICY:
        start(w, t, g)
        return
    if not inherits:
        assign_sort_key(w, task, station.discipline)
    enqueue(w, t)
    if g >= 0:
        request_dispatch(w, task.station)

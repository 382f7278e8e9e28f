"""Waiting, and who is served next."""

import math

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.choices import (
    has_share,
    idle_group,
    next_among_queues,
    outranks,
    random_idle_group,
    victim_for,
)
from qcli.simulation.kernel.events import (
    cancel,
    schedule_seldom,
    time_after,
    without_rounding_error,
)
from qcli.simulation.kernel.lines import first, push, remove
from qcli.simulation.kernel.primitives import apart, inline, mix
from qcli.simulation.kernel.records import Station, Task
from qcli.simulation.kernel.sampling import draw, exponential, luck, whim
from qcli.simulation.kernel.service import (
    advance_levels,
    draw_service,
    level_of,
    pause,
    release,
    resume,
    shield,
    start,
    watch_patience,
)
from qcli.simulation.kernel.world import World

_HEAD = -1.0  # the key of a task that has lost its server


@inline
def take_turn(w: World, task: Task, discipline: int) -> None:
    """Give a new task its place in the order of the discipline."""
    w.sequence += 1
    task.key, task.order = 0.0, w.sequence
    if discipline == codes.FCFS:
        return
    if discipline == codes.LCFS:
        task.order = -w.sequence
    elif discipline == codes.SJF:
        task.key = without_rounding_error(task.whole)
    elif discipline == codes.EDF:
        task.key = without_rounding_error(task.deadline)
    elif discipline == codes.RANDOM:  # exponential clocks have no memory, so any may ring first
        task.key = level_of(w, task).clock + exponential(w, whim(task))


@inline
def enqueue(w: World, t: int) -> None:
    task = w.tasks[t]
    station, source = w.stations[task.station], w.sources[task.source]
    task.state, task.rank = codes.WAITING, task.priority
    push(w, w.queues[task.queue].line, t)
    station.waiting += 1
    if station.discipline == codes.RANDOM:
        level_of(w, task).count += 1
    if source.patience and (task.started < 0 or source.expires != codes.IN_QUEUE):
        watch_patience(w, t)


@inline
def dequeue(w: World, t: int, served: bool) -> None:
    task = w.tasks[t]
    station = w.stations[task.station]
    remove(w, w.queues[task.queue].line, t)
    station.waiting -= 1
    if station.discipline == codes.RANDOM:
        level = level_of(w, task)
        level.count -= 1
        if served:
            level.clock = max(level.clock, task.key)


def send_back(w: World, t: int) -> None:
    """A task loses its server, and goes to the head of its level."""
    task = w.tasks[t]
    if task.state == codes.SERVING:
        pause(w, t)
    shield(w, t)
    w.sequence += 1
    task.key, task.order, task.overhead = _HEAD, -w.sequence, 0.0
    enqueue(w, t)
    release(w, t)


@inline
def interrupt(w: World, t: int, cost: float) -> int:
    """A task finds no server free. Returns the group in which it frees one, or -1."""
    task = w.tasks[t]
    station = w.stations[task.station]
    v = victim_for(w, w.queues[task.queue])
    if v == 0:
        return -1
    victim = w.tasks[v]
    if not outranks(station, task.priority, victim.priority):
        if cost > 0:
            pause(w, v)
            victim.overhead += cost
            resume(w, v)
        return -1
    pause(w, v)
    task.overhead = victim.overhead + cost
    if station.preemption != codes.RESUME and not victim.done:
        if station.preemption == codes.RESAMPLE and w.laws[victim.law].kind != codes.PER_SIZE:
            victim.whole = draw(w, victim.law, whim(victim))
        victim.work = victim.whole
    send_back(w, v)
    return victim.group


@inline
def dispatch(w: World, s: int) -> None:
    """Start one waiting task. The station stays pending until there is none to start."""
    station = w.stations[s]
    t, g = 0, station.first_group
    if station.discipline == codes.SHARED:
        t = _next_shared(w, s)
    elif station.waiting:
        if station.discipline == codes.POLICY:
            t = _next_by_policy(w, station) if w.groups[g].idle else 0
            if w.status == codes.NEEDS_RULE:
                return
        else:
            queue = w.queues[station.first_queue]
            t = first(w, queue.line) if station.queue_count == 1 else next_among_queues(w, station)
            queue = w.queues[w.tasks[t].queue] if t else queue
            g = idle_group(w, queue)
            if station.picks_at_random and t and g >= 0:
                g = random_idle_group(w, station, queue)
    if t and g >= 0:
        dequeue(w, t, True)
        start(w, t, g)
        if station.queue_count > 1 or station.discipline == codes.SHARED:
            return
        if station.waiting and idle_group(w, w.queues[station.first_queue]) >= 0:
            return
    station.pending, w.pending = 0, station.next_pending


@apart
def _next_shared(w: World, s: int) -> int:
    """A waiting task that can now have a share. If there is none, deal out the shares anew."""
    station = w.stations[s]
    queue = w.queues[station.first_queue]
    t = first(w, queue.line)
    if t and has_share(w, station, w.tasks[t].priority, 0):
        return t
    advance_levels(w, station)
    left, soonest = w.groups[station.first_group].staff, math.inf
    for index in range(queue.first_level, queue.first_level + station.level_count):
        level = w.levels[index]
        level.share = 1.0 if level.count <= left else left / level.count
        left -= min(level.count, left)
        if level.line.count and level.share > 0:
            delay = max(w.tasks[first(w, level.line)].key - level.clock, 0.0) / level.share
            if delay < soonest:
                soonest, station.ending = delay, index
    cancel(w, w.station_timers + s)
    if soonest < math.inf:
        timer = w.station_timers + s
        schedule_seldom(w, timer, codes.SHARED_END, s, time_after(w, timer, soonest))
    return 0


def policy_key(w: World, station: Station) -> int:
    """A hash of the counts by class, and of the class of the oldest task."""
    key, oldest = 0, 0
    for q in range(station.first_queue, station.first_queue + station.queue_count):
        t = first(w, w.queues[q].line)
        key = mix(key + w.queues[q].line.count + 1)
        if t and (oldest == 0 or w.tasks[t].order < w.tasks[oldest].order):
            oldest = t
    station.ending = w.tasks[oldest].source
    return mix(key + station.ending) | 1


@apart
def _next_by_policy(w: World, station: Station) -> int:
    """Actions are kept in a table. For one that is not there, Python is asked to fill the place."""
    key = policy_key(w, station)
    station.audit = key >> 1 & w.action_mask
    action = w.actions[station.audit]
    if action.key != key:
        action.key, w.status = key, codes.NEEDS_RULE
        return 0
    t = first(w, w.queues[station.first_queue + action.index].line)
    task = w.tasks[t]
    if task.started < 0:
        task.law, task.allot, task.chance = action.law, action.allot, action.chance
        draw_service(w, t, luck(task))
    return t

"""Queue disciplines: where a task waits, whom it preempts, and who is served next."""

import math

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.choices import (
    can_preempt,
    has_share,
    idle_group,
    next_among_queues,
    random_idle_group,
    victim_for,
)
from qcli.simulation.kernel.events import (
    cancel,
    schedule_noinline,
    time_after,
    without_rounding_error,
)
from qcli.simulation.kernel.lines import first, push, remove
from qcli.simulation.kernel.primitives import inline, mix, noinline
from qcli.simulation.kernel.records import StationRecord, Task
from qcli.simulation.kernel.sampling import draw, exponential, next_state_word, next_task_word
from qcli.simulation.kernel.service import (
    advance_levels,
    draw_service,
    level_of,
    pause,
    release,
    remove_victim_candidate,
    resume,
    set_patience_timer,
    start,
)
from qcli.simulation.kernel.world import World

_HEAD = -1.0  # the sort key of a task that has lost its server


@inline
def assign_sort_key(w: World, task: Task, discipline: int) -> None:
    """Give a new task its position in the order of the discipline."""
    w.sequence += 1
    task.key, task.order = 0.0, w.sequence
    if discipline == codes.FCFS:
        return
    if discipline == codes.LCFS:
        task.order = -w.sequence
    elif discipline == codes.SJF:
        task.key = without_rounding_error(task.service_time)
    elif discipline == codes.EDF:
        task.key = without_rounding_error(task.deadline)
    # Exponential keys are memoryless, so each task is equally likely next.
    elif discipline == codes.RANDOM:
        task.key = level_of(w, task).clock + exponential(w, next_state_word(task))


@inline
def enqueue(w: World, t: int) -> None:
    """Put a task in its queue, and set its patience timer if it can still abandon."""
    task = w.tasks[t]
    station, source = w.stations[task.station], w.sources[task.source]
    task.state, task.rank = codes.WAITING, task.priority
    push(w, w.queues[task.queue].line, t)
    station.waiting += 1
    if station.discipline == codes.RANDOM:
        level_of(w, task).count += 1
    if source.patience and (task.started < 0 or source.expires != codes.IN_QUEUE):
        set_patience_timer(w, t)


@inline
def dequeue(w: World, t: int, served: bool) -> None:
    """Take a task out of its queue. `served` says whether it is about to start."""
    task = w.tasks[t]
    station = w.stations[task.station]
    remove(w, w.queues[task.queue].line, t)
    station.waiting -= 1
    if station.discipline == codes.RANDOM:
        level = level_of(w, task)
        level.count -= 1
        if served:
            level.clock = max(level.clock, task.key)


def requeue(w: World, t: int) -> None:
    """Take a task off its server and put it at the head of its priority level."""
    task = w.tasks[t]
    if task.state == codes.SERVING:
        pause(w, t)
    remove_victim_candidate(w, t)
    w.sequence += 1
    task.key, task.order, task.overhead = _HEAD, -w.sequence, 0.0
    enqueue(w, t)
    release(w, t)


@inline
def interrupt(w: World, t: int, cost: float) -> int:
    """Handle a task that finds no free server. Return the group where it preempts one, or -1.

    If it cannot preempt, the task in service still pays the interrupt `cost`.
    """
    task = w.tasks[t]
    station = w.stations[task.station]
    v = victim_for(w, w.queues[task.queue])
    if v == 0:
        return -1
    victim = w.tasks[v]
    if not can_preempt(station, task.priority, victim.priority):
        if cost > 0:
            pause(w, v)
            victim.overhead += cost
            resume(w, v)
        return -1
    pause(w, v)
    task.overhead = victim.overhead + cost
    if station.preemption != codes.RESUME and not victim.done:
        if (
            station.preemption == codes.RESAMPLE
            and w.distributions[victim.distribution].kind != codes.PER_SIZE
        ):
            victim.service_time = draw(w, victim.distribution, next_state_word(victim))
        victim.work = victim.service_time
    requeue(w, v)
    return victim.group


@inline
def dispatch(w: World, s: int) -> None:
    """Start one waiting task. The station stays pending until no more can start."""
    station = w.stations[s]
    t, g = 0, station.first_group
    if station.discipline == codes.PS:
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
        if station.queue_count > 1 or station.discipline == codes.PS:
            return
        if station.waiting and idle_group(w, w.queues[station.first_queue]) >= 0:
            return
    station.pending, w.pending = 0, station.next_pending


@noinline
def _next_shared(w: World, s: int) -> int:
    """Under processor sharing, return a waiting task that can now get a share.

    If there is none, recompute the shares, schedule the next completion and return 0.
    """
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
        schedule_noinline(w, timer, codes.PS_END, s, time_after(w, timer, soonest))
    return 0


def policy_key(w: World, station: StationRecord) -> int:
    """Hash the policy's state: the queue length of each class, and the oldest task's class."""
    key, oldest = 0, 0
    for q in range(station.first_queue, station.first_queue + station.queue_count):
        t = first(w, w.queues[q].line)
        key = mix(key + w.queues[q].line.count + 1)
        if t and (oldest == 0 or w.tasks[t].order < w.tasks[oldest].order):
            oldest = t
    station.ending = w.tasks[oldest].source
    return mix(key + station.ending) | 1


@noinline
def _next_by_policy(w: World, station: StationRecord) -> int:
    """Return the task that the policy serves next.

    Actions are cached in a hash table. On a miss it returns 0 and asks Python to fill the entry.
    """
    key = policy_key(w, station)
    station.scratch = key >> 1 & w.action_mask
    action = w.actions[station.scratch]
    if action.key != key:
        action.key, w.status = key, codes.NEEDS_RULE
        return 0
    t = first(w, w.queues[station.first_queue + action.index].line)
    task = w.tasks[t]
    if task.started < 0:
        task.distribution, task.allot, task.success_probability = (
            action.distribution,
            action.allot,
            action.success_probability,
        )
        draw_service(w, t, next_task_word(task))
    return t

"""A service in progress: taking a server, running, pausing, and releasing the server.

Under processor sharing, a service runs in the virtual time of its priority level, which advances at
the level's share of a server.
"""

import math

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.controls import (
    track_service_draw,
    track_service_progress,
    track_service_start,
)
from qcli.simulation.kernel.events import (
    cancel,
    patience_timer,
    schedule,
    service_timer,
    time_after,
)
from qcli.simulation.kernel.lines import link, push, remove, unlink
from qcli.simulation.kernel.pool import request_dispatch
from qcli.simulation.kernel.prefetch import prefetch_bins
from qcli.simulation.kernel.primitives import inline, noinline
from qcli.simulation.kernel.records import GroupRecord, LevelRecord, StationRecord, Task
from qcli.simulation.kernel.sampling import draw
from qcli.simulation.kernel.tallies import count_busy, count_duty
from qcli.simulation.kernel.world import World


@inline
def level_of(w: World, task: Task) -> LevelRecord:
    """Return the record of the task's priority level in its queue."""
    return w.levels[w.queues[task.queue].first_level + task.priority]


@noinline
def advance_levels(w: World, station: StationRecord) -> None:
    """Bring the virtual clocks of a processor-sharing station up to now."""
    elapsed, levels = w.now - station.since, w.queues[station.first_queue].first_level
    station.since = w.now
    for index in range(levels, levels + station.level_count):
        level = w.levels[index]
        level.clock += elapsed * level.share
        level.lag += elapsed * (1 - level.share)


@inline
def draw_service(w: World, t: int, word: int) -> None:
    """Set the task's service time, from a random word or from its size."""
    task = w.tasks[t]
    distribution = w.distributions[task.distribution]
    if distribution.kind == codes.PER_SIZE:
        size = w.distributions[task.size_distribution]
        work, fresh = distribution.a * task.size, task.size_unused > 0
        mean, variance = distribution.a * size.mean, distribution.a * distribution.a * size.variance
        task.size_unused = 0
    else:
        work, fresh = draw(w, task.distribution, word), True
        mean, variance = distribution.mean, distribution.variance
    task.service_time = task.work = work
    track_service_draw(w, task, work - mean, variance, fresh)


@inline
def run(w: World, t: int) -> None:
    """Run the task's service from now, and schedule its end."""
    task = w.tasks[t]
    station = w.stations[task.station]
    task.state, task.completes = codes.SERVING, 1
    task.rate = station.speed * w.groups[task.group].speed
    needed = task.work / task.rate if task.rate > 0 else math.inf
    if task.allot < math.inf:
        left = max(task.allot - task.time_served, 0.0)
        if task.done or needed > left + 1e-9 * task.allot:
            needed, task.completes = left, 0
    if station.discipline == codes.PS:
        _run_shared(w, t, needed)
    else:
        task.since = w.now
        if w.has_ties:
            task.lag = w.now_error
        track_service_start(w, task)
        if w.use_prefetch:
            w.timers[service_timer(w, t)].station = task.station
            prefetch_bins(w, task)
        timer = service_timer(w, t)
        schedule(w, timer, codes.END, t, time_after(w, timer, task.overhead + needed))


@noinline
def _run_shared(w: World, t: int, needed: float) -> None:
    task = w.tasks[t]
    advance_levels(w, w.stations[task.station])
    level = level_of(w, task)
    task.since, task.lag = level.clock, level.lag
    task.rank, task.key, task.order = 0, level.clock + needed, task.serial
    push(w, level.line, t)
    request_dispatch(w, task.station)


@inline
def credit_service(w: World, t: int, stops: bool) -> None:
    """Credit a running service with its progress so far. `stops` says whether it stops now."""
    task = w.tasks[t]
    overhead = 0.0
    if w.stations[task.station].discipline == codes.PS:
        served = _credit_shared_service(w, t, stops)
    else:
        served = w.now - task.since
        task.since = w.now
        track_service_progress(w, task, served, stops)
        if w.has_ties:  # so that rounding errors do not add up over many interruptions
            task.work -= (w.now_error - task.lag) * task.rate
            task.lag = w.now_error
        if task.overhead > 0:
            overhead = min(task.overhead, served)
            task.overhead -= overhead
            task.waited += overhead
            served -= overhead
    task.time_served += served
    task.work = max(task.work - served * task.rate, 0.0)
    count_busy(w, w.state_slot, task, served, overhead)


@noinline
def _credit_shared_service(w: World, t: int, stops: bool) -> float:
    task = w.tasks[t]
    advance_levels(w, w.stations[task.station])
    level = level_of(w, task)
    served = level.clock - task.since
    task.waited += level.lag - task.lag
    task.since, task.lag = level.clock, level.lag
    if stops:
        remove(w, level.line, t)
        track_service_draw(w, task, -(task.time_served + served) * task.rate, 0.0, False)
        request_dispatch(w, task.station)
        task.since = w.now
    return served


def pause(w: World, t: int) -> None:
    """Stop a running service. The task keeps its server."""
    cancel(w, service_timer(w, t))
    credit_service(w, t, True)
    w.tasks[t].state = codes.STALLED


@noinline
def resume(w: World, t: int) -> None:
    """Continue a paused service. The pause counts as waiting."""
    task = w.tasks[t]
    task.waited += w.now - task.since
    run(w, t)


@inline
def add_victim_candidate(w: World, t: int) -> None:
    """Make a task in service available for preemption."""
    task = w.tasks[t]
    task.rank, task.key, task.is_victim_candidate = -task.priority, 0.0, 1
    push(w, w.groups[task.group].victims, t)


@inline
def remove_victim_candidate(w: World, t: int) -> None:
    """Make a task unavailable for preemption, if it was available."""
    task = w.tasks[t]
    if task.is_victim_candidate:
        task.is_victim_candidate = 0
        remove(w, w.groups[task.group].victims, t)


@inline
def start(w: World, t: int, g: int) -> None:
    """Start a task on a free server of group `g`. The task must not be in a queue."""
    task, group = w.tasks[t], w.groups[g]
    station, source = w.stations[task.station], w.sources[task.source]
    task.group = g
    task.waited += w.now - task.since
    if task.started < 0:
        task.started = w.now
        if source.supersedes:
            unlink(w, w.pairs[task.pair].unstarted, t)
    if station.discipline == codes.PS:
        level_of(w, task).count += 1
    else:
        group.idle -= 1
        if group.server_count:
            task.server = group.free_servers.head
            remove_free_server(w, group, task.server)
            w.servers[task.server].task = t
    if station.tracks_holders:
        link(w, station.holders, t)
    if station.tracks_victims:
        w.sequence += 1
        task.order = -w.sequence
        add_victim_candidate(w, t)
    run(w, t)
    if source.patience:
        if source.expires == codes.IN_SERVICE:
            set_patience_timer(w, t)
        else:
            cancel(w, patience_timer(w, t))


def set_patience_timer(w: World, t: int) -> None:
    """Schedule the task's deadline, unless it is already scheduled."""
    timer = patience_timer(w, t)
    if not w.timers[timer].place:
        schedule(w, timer, codes.EXPIRY, t, max(w.tasks[t].deadline, w.now))


@inline
def release(w: World, t: int) -> None:
    """Free the task's server. Its service must not be running."""
    task = w.tasks[t]
    station, group = w.stations[task.station], w.groups[task.group]
    if station.tracks_holders:
        unlink(w, station.holders, t)
    if station.discipline == codes.PS:
        level_of(w, task).count -= 1
        request_dispatch(w, task.station)
        return
    if task.overtime or group.server_count:
        _release_with_bookkeeping(w, task, group)
    else:
        group.idle += 1
    if station.waiting:
        request_dispatch(w, task.station)


@noinline
def _release_with_bookkeeping(w: World, task: Task, group: GroupRecord) -> None:
    """Free a server that is on overtime or is tracked individually."""
    server = w.servers[task.server]
    server.task = 0
    if task.overtime:
        task.overtime = server.on_duty = 0
        count_duty(w, group, -1)
    elif not server.down:
        add_free_server(w, group, task.server)


@noinline
def add_free_server(w: World, group: GroupRecord, m: int) -> None:
    """Append server `m` to its group's free servers, and count it as idle."""
    group.idle += 1
    w.servers[m].before, w.servers[m].after = group.free_servers.tail, 0
    w.servers[group.free_servers.tail].after = m
    group.free_servers.head = group.free_servers.head or m
    group.free_servers.tail = m


@noinline
def remove_free_server(w: World, group: GroupRecord, m: int) -> None:
    """Unlink server `m` from its group's free servers. The caller updates `idle`."""
    before, after = w.servers[m].before, w.servers[m].after
    w.servers[before].after = after
    w.servers[after].before = before
    group.free_servers.head = group.free_servers.head if before else after
    group.free_servers.tail = group.free_servers.tail if after else before

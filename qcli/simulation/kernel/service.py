"""A service in progress: taking a server, running, pausing, and giving the server up.

Under `ps` a service runs by the clock of its level, which goes at the level's share of a server.
"""

import math

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.controls import note_progress, note_service, note_start
from qcli.simulation.kernel.events import (
    cancel,
    patience_timer,
    schedule,
    service_timer,
    time_after,
)
from qcli.simulation.kernel.lines import link, push, remove, unlink
from qcli.simulation.kernel.pool import wake
from qcli.simulation.kernel.prefetch import foresee_bins
from qcli.simulation.kernel.primitives import apart, inline
from qcli.simulation.kernel.records import Group, Level, Station, Task
from qcli.simulation.kernel.sampling import draw
from qcli.simulation.kernel.tallies import count_busy, count_duty
from qcli.simulation.kernel.world import World


@inline
def level_of(w: World, task: Task) -> Level:
    return w.levels[w.queues[task.queue].first_level + task.priority]


@apart
def advance_levels(w: World, station: Station) -> None:
    elapsed, levels = w.now - station.since, w.queues[station.first_queue].first_level
    station.since = w.now
    for index in range(levels, levels + station.level_count):
        level = w.levels[index]
        level.clock += elapsed * level.share
        level.lag += elapsed * (1 - level.share)


@inline
def draw_service(w: World, t: int, word: int) -> None:
    task = w.tasks[t]
    law = w.laws[task.law]
    if law.kind == codes.PER_SIZE:
        size = w.laws[task.size_law]
        work, fresh = law.a * task.size, task.size_unused > 0
        mean, variance = law.a * size.mean, law.a * law.a * size.variance
        task.size_unused = 0
    else:
        work, fresh = draw(w, task.law, word), True
        mean, variance = law.mean, law.variance
    task.whole = task.work = work
    note_service(w, task, work - mean, variance, fresh)


@inline
def run(w: World, t: int) -> None:
    """Let the service go on from now, and set its end."""
    task = w.tasks[t]
    station = w.stations[task.station]
    task.state, task.completes = codes.SERVING, 1
    task.rate = station.speed * w.groups[task.group].speed
    needed = task.work / task.rate if task.rate > 0 else math.inf
    if task.allot < math.inf:
        left = max(task.allot - task.spent, 0.0)
        if task.done or needed > left + 1e-9 * task.allot:
            needed, task.completes = left, 0
    if station.discipline == codes.SHARED:
        _run_shared(w, t, needed)
    else:
        task.since = w.now
        if w.ties:
            task.lag = w.now_error
        note_start(w, task)
        if w.vast:
            w.timers[service_timer(w, t)].station = task.station
            foresee_bins(w, task)
        timer = service_timer(w, t)
        schedule(w, timer, codes.END, t, time_after(w, timer, task.overhead + needed))


@apart
def _run_shared(w: World, t: int, needed: float) -> None:
    task = w.tasks[t]
    advance_levels(w, w.stations[task.station])
    level = level_of(w, task)
    task.since, task.lag = level.clock, level.lag
    task.rank, task.key, task.order = 0, level.clock + needed, task.serial
    push(w, level.line, t)
    wake(w, task.station)


@inline
def account(w: World, t: int, stops: bool) -> None:
    """Credit a running service with what it has done so far."""
    task = w.tasks[t]
    overhead = 0.0
    if w.stations[task.station].discipline == codes.SHARED:
        served = _account_shared(w, t, stops)
    else:
        served = w.now - task.since
        task.since = w.now
        note_progress(w, task, served, stops)
        if w.ties:  # so that many interruptions do not add up their rounding errors
            task.work -= (w.now_error - task.lag) * task.rate
            task.lag = w.now_error
        if task.overhead > 0:
            overhead = min(task.overhead, served)
            task.overhead -= overhead
            task.waited += overhead
            served -= overhead
    task.spent += served
    task.work = max(task.work - served * task.rate, 0.0)
    count_busy(w, w.state_slot, task, served, overhead)


@apart
def _account_shared(w: World, t: int, stops: bool) -> float:
    task = w.tasks[t]
    advance_levels(w, w.stations[task.station])
    level = level_of(w, task)
    served = level.clock - task.since
    task.waited += level.lag - task.lag
    task.since, task.lag = level.clock, level.lag
    if stops:
        remove(w, level.line, t)
        note_service(w, task, -(task.spent + served) * task.rate, 0.0, False)
        wake(w, task.station)
        task.since = w.now
    return served


def pause(w: World, t: int) -> None:
    cancel(w, service_timer(w, t))
    account(w, t, True)
    w.tasks[t].state = codes.STALLED


@apart
def resume(w: World, t: int) -> None:
    task = w.tasks[t]
    task.waited += w.now - task.since
    run(w, t)


@inline
def expose(w: World, t: int) -> None:
    task = w.tasks[t]
    task.rank, task.key, task.exposed = -task.priority, 0.0, 1
    push(w, w.groups[task.group].victims, t)


@inline
def shield(w: World, t: int) -> None:
    task = w.tasks[t]
    if task.exposed:
        task.exposed = 0
        remove(w, w.groups[task.group].victims, t)


@inline
def start(w: World, t: int, g: int) -> None:
    """The task, which is in no line, takes a free server of the group."""
    task, group = w.tasks[t], w.groups[g]
    station, source = w.stations[task.station], w.sources[task.source]
    task.group = g
    task.waited += w.now - task.since
    if task.started < 0:
        task.started = w.now
        if source.supersedes:
            unlink(w, w.pairs[task.pair].unstarted, t)
    if station.discipline == codes.SHARED:
        level_of(w, task).count += 1
    else:
        group.idle -= 1
        if group.machine_count:
            task.machine = group.spare.head
            take_machine(w, group, task.machine)
            w.machines[task.machine].task = t
    if station.keeps_holders:
        link(w, station.holders, t)
    if station.keeps_victims:
        w.sequence += 1
        task.order = -w.sequence
        expose(w, t)
    run(w, t)
    if source.patience:
        if source.expires == codes.IN_SERVICE:
            watch_patience(w, t)
        else:
            cancel(w, patience_timer(w, t))


def watch_patience(w: World, t: int) -> None:
    timer = patience_timer(w, t)
    if not w.timers[timer].place:
        schedule(w, timer, codes.EXPIRY, t, max(w.tasks[t].deadline, w.now))


@inline
def release(w: World, t: int) -> None:
    """The task, which is not running, gives up its server."""
    task = w.tasks[t]
    station, group = w.stations[task.station], w.groups[task.group]
    if station.keeps_holders:
        unlink(w, station.holders, t)
    if station.discipline == codes.SHARED:
        level_of(w, task).count -= 1
        wake(w, task.station)
        return
    if task.overtime or group.machine_count:
        _release_rarely(w, task, group)
    else:
        group.idle += 1
    if station.waiting:
        wake(w, task.station)


@apart
def _release_rarely(w: World, task: Task, group: Group) -> None:
    machine = w.machines[task.machine]
    machine.task = 0
    if task.overtime:
        task.overtime = machine.on_duty = 0
        count_duty(w, group, -1)
    elif not machine.down:
        spare_machine(w, group, task.machine)


@apart
def spare_machine(w: World, group: Group, m: int) -> None:
    group.idle += 1
    w.machines[m].before, w.machines[m].after = group.spare.tail, 0
    w.machines[group.spare.tail].after = m
    group.spare.head = group.spare.head or m
    group.spare.tail = m


@apart
def take_machine(w: World, group: Group, m: int) -> None:
    before, after = w.machines[m].before, w.machines[m].after
    w.machines[before].after = after
    w.machines[after].before = before
    group.spare.head = group.spare.head if before else after
    group.spare.tail = group.spare.tail if after else before

"""Changes over time: arrival rates, shifts, speeds and breakdowns."""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.choices import victim_for
from qcli.simulation.kernel.events import schedule_noinline, time_after
from qcli.simulation.kernel.lines import first
from qcli.simulation.kernel.pool import request_dispatch
from qcli.simulation.kernel.primitives import mix, noinline
from qcli.simulation.kernel.queues import dequeue, interrupt, requeue
from qcli.simulation.kernel.records import GroupRecord, StationRecord
from qcli.simulation.kernel.sampling import RNG_INCREMENT, draw
from qcli.simulation.kernel.service import (
    add_free_server,
    add_victim_candidate,
    pause,
    remove_free_server,
    remove_victim_candidate,
    resume,
    start,
)
from qcli.simulation.kernel.sources import set_rate
from qcli.simulation.kernel.tallies import count_duty
from qcli.simulation.kernel.world import World


@noinline
def step_profile(w: World, p: int) -> None:
    """Apply the current step of profile `p`, and schedule the next."""
    profile = w.profiles[p]
    value = w.edges[profile.first + profile.step].value
    if profile.kind == codes.RATE:
        set_rate(w, profile.owner, value)
    elif profile.kind == codes.STAFF:
        set_staff(w, w.groups[w.stations[profile.owner].first_group], int(value))
    else:
        _set_speed(w, w.stations[profile.owner], value)
    profile.step += 1
    if profile.step == profile.count:
        if profile.period == 0:
            return
        profile.step = 0
        profile.cycle += 1
    base = profile.cycle * profile.period if profile.period else w.origin
    time = base + w.edges[profile.first + profile.step].bound
    schedule_noinline(w, w.profile_timers + p, codes.PROFILE, p, time)


def _set_speed(w: World, station: StationRecord, factor: float) -> None:
    station.speed = station.base_speed * factor
    t = station.holders.head
    while t:
        if w.tasks[t].state == codes.SERVING:
            pause(w, t)
            resume(w, t)
        t = w.tasks[t].after


@noinline
def set_staff(w: World, group: GroupRecord, staff: int) -> None:
    """Change the number of servers that a group is scheduled to have."""
    change, group.staff = staff - group.staff, staff
    request_dispatch(w, group.station)
    if w.stations[group.station].discipline == codes.PS:
        count_duty(w, group, change)
    elif change > 0:
        _add_staff(w, group, change)
    elif change < 0:
        _dismiss_busy(w, group, -change - _dismiss_idle(w, group, -change))


def _add_staff(w: World, group: GroupRecord, count: int) -> None:
    count_duty(w, group, count)
    if not group.server_count:
        group.idle += count
    for m in range(group.first_server, group.first_server + group.server_count):
        server = w.servers[m]
        if count and not server.on_duty:
            count -= 1
            server.on_duty = 1
            if not server.down:
                add_free_server(w, group, m)
    if count and group.server_count:
        _end_overtime(w, group, count)


def _end_overtime(w: World, group: GroupRecord, count: int) -> None:
    """Count servers on overtime as staff again, when no other server record is left."""
    t = w.stations[group.station].holders.head
    while t and count:
        task = w.tasks[t]
        if task.overtime:
            task.overtime, count = 0, count - 1
            count_duty(w, group, -1)
            if task.state == codes.SERVING:
                add_victim_candidate(w, t)
        t = task.after


def _dismiss_idle(w: World, group: GroupRecord, most: int) -> int:
    """Take up to `most` idle or broken servers off duty, and return how many went."""
    gone = min(most, group.idle)
    group.idle -= gone
    if group.server_count:
        for _ in range(gone):
            w.servers[group.free_servers.head].on_duty = 0
            remove_free_server(w, group, group.free_servers.head)
    for m in range(group.first_server, group.first_server + group.server_count):
        server = w.servers[m]
        if gone < most and server.on_duty and server.down and not server.task:
            server.on_duty = 0
            gone += 1
    count_duty(w, group, -gone)
    return gone


def _dismiss_busy(w: World, group: GroupRecord, count: int) -> None:
    """Put `count` busy servers on overtime, or have them hand their tasks back."""
    station = w.stations[group.station]
    holder = station.holders.tail
    while count:
        t = first(w, group.victims)
        # After the tasks in service, take those that are stalled or blocked.
        if t == holder or t == 0:
            t, holder = holder, w.tasks[holder].before
        task = w.tasks[t]
        if not task.overtime:
            count -= 1
            task.overtime = 1
            remove_victim_candidate(w, t)
            if station.hands_back and task.state in (codes.SERVING, codes.STALLED):
                requeue(w, t)


@noinline
def set_breakdown(w: World, m: int) -> None:
    """Schedule the next breakdown or repair of server `m`."""
    server = w.servers[m]
    group = w.groups[server.group]
    server.rng += RNG_INCREMENT
    time = draw(w, group.repair if server.down else group.uptime, mix(server.rng))
    timer = w.server_timers + m
    schedule_noinline(w, timer, codes.BREAKDOWN, m, time_after(w, timer, time))


@noinline
def break_or_repair(w: World, m: int) -> None:
    """Switch server `m` between working and broken, pausing or resuming its task."""
    server = w.servers[m]
    group, t = w.groups[server.group], server.task
    server.down = 1 - server.down
    set_breakdown(w, m)
    if t and w.tasks[t].state == codes.SERVING:
        pause(w, t)
        remove_victim_candidate(w, t)
    elif t and w.tasks[t].state == codes.STALLED:
        resume(w, t)
        if w.stations[group.station].tracks_victims and not w.tasks[t].overtime:
            add_victim_candidate(w, t)
            _preempt_late(w, w.stations[group.station])
    elif server.on_duty and not t:
        if server.down:
            group.idle -= 1
            remove_free_server(w, group, m)
        else:
            add_free_server(w, group, m)
            request_dispatch(w, group.station)


def _preempt_late(w: World, station: StationRecord) -> None:
    """Let a higher-priority task that arrived during a repair preempt once the server works."""
    if station.preemption == codes.NO_PREEMPTION:
        return
    for q in range(station.first_queue, station.first_queue + station.queue_count):
        t, victim = first(w, w.queues[q].line), victim_for(w, w.queues[q])
        if t and victim and w.tasks[t].priority < w.tasks[victim].priority:
            dequeue(w, t, True)
            start(w, t, interrupt(w, t, 0.0))

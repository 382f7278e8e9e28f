"""What changes by the clock: rates, shifts, speeds and breakdowns."""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.choices import victim_for
from qcli.simulation.kernel.events import schedule_seldom, time_after
from qcli.simulation.kernel.lines import first
from qcli.simulation.kernel.pool import wake
from qcli.simulation.kernel.primitives import apart, mix
from qcli.simulation.kernel.queues import dequeue, interrupt, send_back
from qcli.simulation.kernel.records import Group, Station
from qcli.simulation.kernel.sampling import STRIDE, draw
from qcli.simulation.kernel.service import (
    expose,
    pause,
    resume,
    shield,
    spare_machine,
    start,
    take_machine,
)
from qcli.simulation.kernel.sources import set_rate
from qcli.simulation.kernel.tallies import count_duty
from qcli.simulation.kernel.world import World


@apart
def step_profile(w: World, p: int) -> None:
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
    schedule_seldom(w, w.profile_timers + p, codes.PROFILE, p, time)


def _set_speed(w: World, station: Station, factor: float) -> None:
    station.speed = station.base_speed * factor
    t = station.holders.head
    while t:
        if w.tasks[t].state == codes.SERVING:
            pause(w, t)
            resume(w, t)
        t = w.tasks[t].after


@apart
def set_staff(w: World, group: Group, staff: int) -> None:
    change, group.staff = staff - group.staff, staff
    wake(w, group.station)
    if w.stations[group.station].discipline == codes.SHARED:
        count_duty(w, group, change)
    elif change > 0:
        _call_in(w, group, change)
    elif change < 0:
        _stand_down(w, group, -change - _dismiss_idle(w, group, -change))


def _call_in(w: World, group: Group, count: int) -> None:
    count_duty(w, group, count)
    if not group.machine_count:
        group.idle += count
    for m in range(group.first_machine, group.first_machine + group.machine_count):
        machine = w.machines[m]
        if count and not machine.on_duty:
            count -= 1
            machine.on_duty = 1
            if not machine.down:
                spare_machine(w, group, m)
    if count and group.machine_count:
        _recall(w, group, count)


def _recall(w: World, group: Group, count: int) -> None:
    """No other machine is left, so some that are on overtime count as staff again."""
    t = w.stations[group.station].holders.head
    while t and count:
        task = w.tasks[t]
        if task.overtime:
            task.overtime, count = 0, count - 1
            count_duty(w, group, -1)
            if task.state == codes.SERVING:
                expose(w, t)
        t = task.after


def _dismiss_idle(w: World, group: Group, most: int) -> int:
    gone = min(most, group.idle)
    group.idle -= gone
    if group.machine_count:
        for _ in range(gone):
            w.machines[group.spare.head].on_duty = 0
            take_machine(w, group, group.spare.head)
    for m in range(group.first_machine, group.first_machine + group.machine_count):
        machine = w.machines[m]
        if gone < most and machine.on_duty and machine.down and not machine.task:
            machine.on_duty = 0
            gone += 1
    count_duty(w, group, -gone)
    return gone


def _stand_down(w: World, group: Group, count: int) -> None:
    station = w.stations[group.station]
    holder = station.holders.tail
    while count:
        t = first(w, group.victims)
        if t == holder or t == 0:  # after the victims, those that are stalled or blocked
            t, holder = holder, w.tasks[holder].before
        task = w.tasks[t]
        if not task.overtime:
            count -= 1
            task.overtime = 1
            shield(w, t)
            if station.hands_back and task.state in (codes.SERVING, codes.STALLED):
                send_back(w, t)


@apart
def set_breakdown(w: World, m: int) -> None:
    machine = w.machines[m]
    group = w.groups[machine.group]
    machine.dice += STRIDE
    time = draw(w, group.repair if machine.down else group.uptime, mix(machine.dice))
    timer = w.machine_timers + m
    schedule_seldom(w, timer, codes.BREAKDOWN, m, time_after(w, timer, time))


@apart
def break_or_mend(w: World, m: int) -> None:
    machine = w.machines[m]
    group, t = w.groups[machine.group], machine.task
    machine.down = 1 - machine.down
    set_breakdown(w, m)
    if t and w.tasks[t].state == codes.SERVING:
        pause(w, t)
        shield(w, t)
    elif t and w.tasks[t].state == codes.STALLED:
        resume(w, t)
        if w.stations[group.station].keeps_victims and not w.tasks[t].overtime:
            expose(w, t)
            _preempt_late(w, w.stations[group.station])
    elif machine.on_duty and not t:
        if machine.down:
            group.idle -= 1
            take_machine(w, group, m)
        else:
            spare_machine(w, group, m)
            wake(w, group.station)


def _preempt_late(w: World, station: Station) -> None:
    """An urgent task that came while a server was broken takes it as soon as it works."""
    if station.preemption == codes.NO_PREEMPTION:
        return
    for q in range(station.first_queue, station.first_queue + station.queue_count):
        t, victim = first(w, w.queues[q].line), victim_for(w, w.queues[q])
        if t and victim and w.tasks[t].priority < w.tasks[victim].priority:
            dequeue(w, t, True)
            start(w, t, interrupt(w, t, 0.0))

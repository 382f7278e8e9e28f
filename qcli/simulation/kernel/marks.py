"""The beginning and end of a run, and the marks at which one slot of time gives way to the next."""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.controls import empty_ledger, note_ends
from qcli.simulation.kernel.events import schedule_seldom, timer_of
from qcli.simulation.kernel.lines import clear
from qcli.simulation.kernel.primitives import apart, mix
from qcli.simulation.kernel.records import Task
from qcli.simulation.kernel.service import account, level_of
from qcli.simulation.kernel.sources import open_source
from qcli.simulation.kernel.staffing import set_breakdown, set_staff, step_profile
from qcli.simulation.kernel.tallies import (
    count_busy,
    count_duty,
    count_present,
    store,
    tally_of,
    weigh_number,
    weigh_storage,
)
from qcli.simulation.kernel.world import World

# Tasks are followed past the horizon until the run has cost this many times what it had then.
_FOLLOW_FACTOR = 30
_FOLLOW_FLOOR = 20_000
_END_OF_TIME = 1e200


@apart
def begin(w: World) -> None:
    """Empty the system, and set the clock to 0."""
    for place in range(1 + w.hole, w.event_count + 1):
        timer_of(w, w.events[place].tag).place = 0
    w.now = w.now_error = w.flushed = 0.0
    w.event_count = w.hole = w.moving_head = w.pending = w.free = w.alive = w.shed = 0
    w.unused, w.begun, w.run_began, w.mark, w.mark_cycle = 1, 1, w.sequence, 0, 0
    w.slot = w.state_slot = w.count_slot = w.trash if w.mark_count else 0
    seed = mix(w.seed + w.runs)
    _empty_stations(w, seed)
    _empty_measures(w)
    for m in range(1, w.machine_count):
        machine = w.machines[m]
        machine.dice = mix(seed + machine.key)
        machine.down = machine.on_duty = machine.task = 0
        if w.groups[machine.group].uptime:
            set_breakdown(w, m)
    for g in range(w.group_count):
        group = w.groups[g]
        group.staff = group.duty = group.idle = group.spare.head = group.spare.tail = 0
        group.duty_since = 0.0
        clear(group.victims)
        set_staff(w, group, group.size)
    backlog = 0
    for k in range(w.source_count):
        open_source(w, k, seed)
        backlog += w.sources[k].backlog
    for p in range(w.profile_count):
        w.profiles[p].step = w.profiles[p].cycle = 0
        step_profile(w, p)
    if backlog:
        schedule_seldom(w, w.clock_timers + 1, codes.BACKLOG, backlog, 0.0)
    if w.mark_count:
        _set_mark(w)


def _empty_stations(w: World, seed: int) -> None:
    for s in range(w.station_count):
        station = w.stations[s]
        station.speed, station.since = station.base_speed, 0.0
        station.dice = mix(seed + station.key)
        station.waiting = station.pending = station.holders.head = station.holders.tail = 0
    for q in range(w.queue_count):
        w.queues[q].doomed = 0
        clear(w.queues[q].line)
    for index in range(w.level_count):
        level = w.levels[index]
        level.count, level.clock, level.lag, level.share = 0, 0.0, 0.0, 1.0
        clear(level.line)
    for r in range(w.room_count):
        w.rooms[r].taken = 0
        clear(w.rooms[r].blocked)
    for p in range(w.pair_count):
        w.pairs[p].unstarted.head = w.pairs[p].unstarted.tail = 0


def _empty_measures(w: World) -> None:
    for c in range(w.cell_count):
        cell = w.cells[c]
        cell.storing = 0
        cell.present = cell.since = cell.storage = cell.stored_since = 0.0
    empty_ledger(w)


@apart
def flush(w: World) -> None:
    """Bring every sum over time up to now."""
    for c in range(w.cell_count):
        count_present(w, c, 0)
        if w.sized:
            store(w, c, 0.0, 0)
    for g in range(w.group_count):
        count_duty(w, w.groups[g], 0)
    for t in range(1, w.unused):
        if w.tasks[t].state == codes.SERVING:
            account(w, t, False)
    w.spans[w.slot].time += w.now - w.flushed
    w.spans[w.state_slot].watched += w.now - w.flushed
    w.flushed = w.now


def _set_mark(w: World) -> None:
    time = w.origin + w.mark_cycle * w.mark_period + w.edges[w.first_mark + w.mark].bound
    schedule_seldom(w, w.clock_timers, codes.SNAPSHOT if w.snapshots else codes.MARK, 0, time)


@apart
def pass_mark(w: World) -> None:
    flush(w)
    if w.snapshots:
        _snapshot(w, w.mark)
    w.slot = w.edges[w.first_mark + w.mark].target
    w.state_slot = w.trash if w.snapshots else w.slot
    if w.snapshots:
        w.count_slot = w.slot
    elif w.ties:  # the arrivals and completions that are due now count in the slot that ends
        schedule_seldom(w, w.clock_timers + 2, codes.COUNT_MARK, 0, w.now)
    w.mark += 1
    if w.mark == w.mark_count and w.horizon > 0:
        w.follow_events = w.sequence + _FOLLOW_FACTOR * (w.sequence - w.run_began) + _FOLLOW_FLOOR
        w.follow_tasks = _FOLLOW_FACTOR * w.alive + _FOLLOW_FLOOR
        w.follow_step = w.horizon / 64
        schedule_seldom(w, w.clock_timers, codes.FOLLOW_UP, 0, w.now)
        return
    if w.mark == w.mark_count:
        w.mark = 0
        w.mark_cycle += 1
    _set_mark(w)


def _snapshot(w: World, slot: int) -> None:
    w.spans[slot].watched += 1
    for c in range(w.cell_count):
        weigh_number(w, slot, c, 1.0, True)
        weigh_storage(w, slot, c, 1.0)
    for g in range(w.group_count):
        tally_of(w, slot, w.groups[g].station).duty += w.groups[g].duty
    for t in range(1, w.unused):
        task = w.tasks[t]
        if task.state == codes.SERVING:
            shared = w.stations[task.station].discipline == codes.SHARED
            share = level_of(w, task).share if shared else 1.0
            interrupted = share * (task.overhead > 0)
            count_busy(w, slot, task, share - interrupted, interrupted)


def _strand(w: World, slot: int, c: int, task: Task, counts: bool) -> int:
    if c < 0 or slot == w.trash:
        return 0
    if counts:
        tally = tally_of(w, slot, c)
        tally.stranded += 1
        tally.delayed += task.delayed
        tally.reward_offered += w.sources[task.source].reward
    return 1


def _unfinished(w: World, counts: bool) -> int:
    """How many measurements are still open. If it `counts`, they are given up."""
    found = 0
    for t in range(1, w.unused):
        task = w.tasks[t]
        if task.state == codes.FREE or task.state == codes.THINKING:
            continue
        if task.station >= 0:
            found += _strand(w, task.slot, task.cell, task, counts)
        if task.visits:
            found += _strand(w, task.entry_slot, w.sources[task.source].cell, task, counts)
    return found


def _blocked_in_a_row(w: World) -> bool:
    """Whether a blocked task waits for a station that holds one too."""
    for s in range(w.station_count):
        w.stations[s].audit = 0
    for t in range(1, w.unused):
        if w.tasks[t].state == codes.BLOCKED:
            w.stations[w.tasks[t].station].audit |= 1
            w.stations[w.nodes[w.tasks[t].node].station].audit |= 2
            if w.stations[w.tasks[t].station].audit == 3:
                return True
            if w.stations[w.nodes[w.tasks[t].node].station].audit == 3:
                return True
    return False


@apart
def follow_up(w: World) -> None:
    """Past the horizon, the run goes on until the tasks that came before it have left."""
    if w.follows and _unfinished(w, False):
        if w.sequence < w.follow_events and w.alive < w.follow_tasks and w.now < _END_OF_TIME:
            w.follow_step *= 1.3
            schedule_seldom(w, w.clock_timers, codes.FOLLOW_UP, 0, w.now + w.follow_step)
            return
        _unfinished(w, True)
        w.status = codes.STRANDED
    elif _blocked_in_a_row(w):
        w.status = codes.STRANDED  # so that Python can look for a deadlock
    note_ends(w, 0.0)
    w.runs += 1
    w.begun = 0
    w.status = w.status or codes.RUN_OVER

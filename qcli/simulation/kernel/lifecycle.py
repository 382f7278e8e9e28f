"""The start of a run, and the end of a run that has a horizon."""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.controls import reset_workload, track_end_values
from qcli.simulation.kernel.events import schedule_noinline, timer_of
from qcli.simulation.kernel.lines import clear
from qcli.simulation.kernel.primitives import mix, noinline
from qcli.simulation.kernel.records import Task
from qcli.simulation.kernel.sources import open_source
from qcli.simulation.kernel.staffing import set_breakdown, set_staff, step_profile
from qcli.simulation.kernel.tallies import (
    tally_of,
)
from qcli.simulation.kernel.windows import schedule_boundary
from qcli.simulation.kernel.world import World

_END_OF_TIME = 1e200


@noinline
def begin_run(w: World) -> None:
    """Empty the system, seed the random streams, and set the clock to 0."""
    for place in range(1 + w.hole, w.event_count + 1):
        timer_of(w, w.events[place].tag).place = 0
    w.now = w.now_error = w.flushed = 0.0
    w.event_count = w.hole = w.moving_head = w.pending = w.free = w.alive = w.unsampled_count = 0
    w.first_unused, w.begun, w.run_began, w.boundary, w.boundary_cycle = 1, 1, w.sequence, 0, 0
    w.slot = w.state_slot = w.count_slot = w.unmeasured_slot if w.boundary_count else 0
    seed = mix(w.seed + w.runs)
    _empty_stations(w, seed)
    _empty_measures(w)
    for m in range(1, w.server_count):
        server = w.servers[m]
        server.rng = mix(seed + server.key)
        server.down = server.on_duty = server.task = 0
        if w.groups[server.group].uptime:
            set_breakdown(w, m)
    for g in range(w.group_count):
        group = w.groups[g]
        group.staff = group.duty = group.idle = group.free_servers.head = (
            group.free_servers.tail
        ) = 0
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
        schedule_noinline(w, w.clock_timers + 1, codes.BACKLOG, backlog, 0.0)
    if w.boundary_count:
        schedule_boundary(w)


def _empty_stations(w: World, seed: int) -> None:
    for s in range(w.station_count):
        station = w.stations[s]
        station.speed, station.since = station.base_speed, 0.0
        station.rng = mix(seed + station.key)
        station.waiting = station.pending = station.holders.head = station.holders.tail = 0
    for q in range(w.queue_count):
        w.queues[q].sampled_count = 0
        clear(w.queues[q].line)
    for index in range(w.level_count):
        level = w.levels[index]
        level.count, level.clock, level.lag, level.share = 0, 0.0, 0.0, 1.0
        clear(level.line)
    for r in range(w.buffer_count):
        w.buffers[r].occupied = 0
        clear(w.buffers[r].blocked)
    for p in range(w.pair_count):
        w.pairs[p].unstarted.head = w.pairs[p].unstarted.tail = 0


def _empty_measures(w: World) -> None:
    for c in range(w.cell_count):
        cell = w.cells[c]
        cell.storing = 0
        cell.present = cell.since = cell.storage = cell.stored_since = 0.0
    reset_workload(w)


def _censor(w: World, slot: int, c: int, task: Task, counts: bool) -> int:
    """Return 1 if this measurement is still open, and count it as censored if `counts`."""
    if c < 0 or slot == w.unmeasured_slot:
        return 0
    if counts:
        tally = tally_of(w, slot, c)
        tally.censored += 1
        tally.delayed += task.delayed
        tally.reward_offered += w.sources[task.source].reward
    return 1


def _unfinished(w: World, counts: bool) -> int:
    """Return the number of measurements still open. If `counts`, they are counted as censored."""
    found = 0
    for t in range(1, w.first_unused):
        task = w.tasks[t]
        if task.state == codes.FREE or task.state == codes.THINKING:
            continue
        if task.station >= 0:
            found += _censor(w, task.slot, task.cell, task, counts)
        if task.visits:
            found += _censor(w, task.entry_slot, w.sources[task.source].cell, task, counts)
    return found


def _has_blocking_chain(w: World) -> bool:
    """Return whether a blocked task waits for a station that also holds a blocked task."""
    for s in range(w.station_count):
        w.stations[s].scratch = 0
    for t in range(1, w.first_unused):
        if w.tasks[t].state == codes.BLOCKED:
            w.stations[w.tasks[t].station].scratch |= 1
            w.stations[w.nodes[w.tasks[t].node].station].scratch |= 2
            if w.stations[w.tasks[t].station].scratch == 3:
                return True
            if w.stations[w.nodes[w.tasks[t].node].station].scratch == 3:
                return True
    return False


@noinline
def follow_up(w: World) -> None:
    """Continue past the horizon until the tasks that arrived before it have left, within limits."""
    if w.follows_past_horizon and _unfinished(w, False):
        if w.sequence < w.follow_events and w.alive < w.follow_tasks and w.now < _END_OF_TIME:
            w.follow_step *= 1.3
            schedule_noinline(w, w.clock_timers, codes.FOLLOW_UP, 0, w.now + w.follow_step)
            return
        _unfinished(w, True)
        w.status = codes.MAY_BE_DEADLOCKED
    elif _has_blocking_chain(w):
        w.status = codes.MAY_BE_DEADLOCKED  # Python then looks for a deadlock
    track_end_values(w, 0.0)
    w.runs += 1
    w.begun = 0
    w.status = w.status or codes.RUN_OVER

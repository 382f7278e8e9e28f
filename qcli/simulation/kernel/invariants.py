"""Conditions that must hold after every event. QCLI_CHECK_INVARIANTS=1 turns the checks on."""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.choices import has_share, idle_group, victim_for
from qcli.simulation.kernel.events import time_of
from qcli.simulation.kernel.lines import first
from qcli.simulation.kernel.primitives import noinline
from qcli.simulation.kernel.records import StationRecord
from qcli.simulation.kernel.world import World


@noinline
def broken_invariant(w: World) -> int:
    """Return the status code of the first invariant that is broken, or 0."""
    if w.event_count and time_of(w.events[1]) < w.now * (1 - 1e-12):
        return codes.TIME_FORWARD
    for r in range(1, w.buffer_count):
        buffer = w.buffers[r]
        if not 0 <= buffer.occupied <= buffer.limit or (
            buffer.blocked.count and buffer.occupied < buffer.limit
        ):
            return codes.CAPACITY_RESPECTED
    found = _check_tasks(w)
    for s in range(w.station_count):
        found = found or _check_queues(w, w.stations[s])
    return found or _check_servers(w)


def _check_tasks(w: World) -> int:
    """Check the counts of tasks. It leaves each group's occupied servers in its `scratch`."""
    alive, present, waiting = 0, w.unsampled_count, 0
    for g in range(w.group_count):
        w.groups[g].scratch = 0
    for t in range(1, w.first_unused):
        task = w.tasks[t]
        if task.state == codes.MOVING or task.state == codes.HELD:
            return codes.TASKS_CONSERVED
        alive += task.state != codes.FREE
        present += codes.WAITING <= task.state <= codes.BLOCKED
        waiting += task.state == codes.WAITING
        if codes.SERVING <= task.state <= codes.BLOCKED:
            w.groups[task.group].scratch += 1
    for s in range(w.station_count):
        present -= int(w.cells[s].present)
    for q in range(w.queue_count):
        waiting -= w.queues[q].line.count
    return codes.TASKS_CONSERVED if alive != w.alive or present or waiting else 0


def _check_servers(w: World) -> int:
    """Check that every server on duty is idle, occupied or broken. Call `_check_tasks` first."""
    for m in range(1, w.server_count):
        server = w.servers[m]
        w.groups[server.group].scratch += server.on_duty and server.down and not server.task
    for g in range(w.group_count):
        group = w.groups[g]
        if w.stations[group.station].discipline == codes.PS:
            continue
        if group.idle < 0 or group.idle + group.scratch != group.duty or group.duty < group.staff:
            return codes.SERVERS_CONSERVED
    return 0


def _check_queues(w: World, station: StationRecord) -> int:
    for q in range(station.first_queue, station.first_queue + station.queue_count):
        queue = w.queues[q]
        if not queue.line.count:
            continue
        priority = w.tasks[first(w, queue.line)].priority
        if station.discipline == codes.PS:
            return codes.NO_IDLING if has_share(w, station, priority, 0) else 0
        if idle_group(w, queue) >= 0:
            return codes.NO_IDLING
        victim = victim_for(w, queue) if station.preemption and station.queue_count == 1 else 0
        if victim and priority < w.tasks[victim].priority:
            return codes.PRIORITY_RESPECTED
    return 0

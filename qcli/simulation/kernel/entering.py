"""Arriving at a station: balk, supersede, find room, and then start, preempt or queue."""

import math

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.choices import has_share, idle_group, random_idle_group
from qcli.simulation.kernel.controls import level_key
from qcli.simulation.kernel.events import patience_timer, schedule_seldom, service_timer, time_after
from qcli.simulation.kernel.leaving import depart, leave, lose
from qcli.simulation.kernel.lines import link, push
from qcli.simulation.kernel.overload import doom
from qcli.simulation.kernel.pool import send, wake
from qcli.simulation.kernel.prefetch import foresee_line
from qcli.simulation.kernel.primitives import apart, inline, seldom
from qcli.simulation.kernel.queues import enqueue, interrupt, take_turn
from qcli.simulation.kernel.records import Node, Task
from qcli.simulation.kernel.sampling import draw, locate, luck, uniform, whim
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

_MOST_BESIEGERS = 2000


@inline
def move(w: World, t: int) -> None:
    task = w.tasks[t]
    node = w.nodes[task.node]
    if w.system >= 0 and seldom(node.kind == codes.EXIT):
        _pass_through(w, t)
        return
    room = w.pairs[task.bound_pair].room or w.stations[node.station].room
    if (room or w.sources[task.source].choosy) and not task.cleared and not _screen(w, t, room):
        return
    if w.stations[node.station].blocks and task.station >= 0:
        _let_go(w, t)
        return
    if w.vast:
        foresee_line(w, node.station)
    _knock(w, task, node)
    _admit(w, t, node, room)
    if task.priority < w.queues[task.queue].swamped or doom(w, t):
        _place(w, t)


@apart
def _pass_through(w: World, t: int) -> None:
    depart(w, t, codes.SERVED)


@apart
def _let_go(w: World, t: int) -> None:
    """The station that held the task gets to start another first."""
    w.tasks[t].cleared = w.tasks[t].cleared or 1
    leave(w, t, codes.SERVED)
    send(w, t)


def _screen(w: World, t: int, r: int) -> bool:
    """Whether the task gets a place now."""
    task, room = w.tasks[t], w.rooms[r]
    source, s = w.sources[task.source], w.nodes[task.node].station
    if source.balk_count:
        present = w.cells[s].present - (task.station == s)
        steps = locate(w, source.first_balk, source.balk_count, present + 0.5)
        if steps and uniform(whim(task)) < w.edges[source.first_balk + steps - 1].value:
            _refuse(w, t, r, codes.BALKED)
            return False
    old = w.pairs[task.bound_pair].unstarted.head if source.supersedes else 0
    if old:
        room.taken += 1
        task.cleared, task.key, task.order = 2, w.tasks[old].key, w.tasks[old].order
        lose(w, old, codes.SUPERSEDED)
    elif r == 0 or room.taken - (task.station >= 0 and task.room == r) < room.limit:
        room.taken += 1
    elif task.station >= 0:
        task.state = codes.BLOCKED
        _await_room(w, t, r)
        return False
    else:
        _refuse(w, t, r, codes.DROPPED)
        return False
    return True


@apart
def _await_room(w: World, t: int, r: int) -> None:
    task = w.tasks[t]
    w.sequence += 1
    task.rank, task.key, task.order = int(task.station < 0), 0.0, w.sequence
    push(w, w.rooms[r].blocked, t)


@inline
def _knock(w: World, task: Task, node: Node) -> None:
    """Count an arrival, whether or not it is admitted."""
    source, pair = w.sources[task.source], w.pairs[task.bound_pair]
    task.law = node.law or pair.law or source.law or w.stations[node.station].law
    task.cell, task.slot = pair.cell if pair.cell >= 0 else node.station, w.slot
    if task.quiet:
        task.quiet -= 1
        task.slot = w.trash
    law = w.laws[task.law]
    service = law.mean
    if w.sized:
        if node.size:
            draw_size(w, task, node.size)
        elif source.redraws and not task.size_unused:
            draw_size(w, task, task.size_law)
        if law.kind == codes.PER_SIZE:
            service = law.a * w.laws[task.size_law].mean
    task.arrived, task.started, task.waited, task.spent = w.now, -1.0, 0.0, 0.0
    task.machine = 0
    w.visits += 1
    count_arrival(w, task.slot, task.cell, node.station, service)


@apart
def _refuse(w: World, t: int, r: int, outcome: int) -> None:
    task = w.tasks[t]
    source, node = w.sources[task.source], w.nodes[task.node]
    if task.station >= 0:
        leave(w, t, codes.SERVED)
    _knock(w, task, node)
    count_drop(w, task.slot, task.cell, task, False)
    if w.row_limit:
        write_row(w, task, task.node, outcome)
    retries = outcome == codes.DROPPED and uniform(whim(task)) < source.retry_chance
    besieges = retries and w.rooms[r].besieged and source.retry_chance == 1 and source.piles
    if besieges:
        _note_siege(w, task, node.station)
        retries = w.rooms[r].blocked.count < _MOST_BESIEGERS
    count_drop(w, task.entry_slot, source.cell, task, task.visits > 0 and not retries)
    if not retries:
        depart(w, t, outcome)
        return
    if w.system >= 0 and task.inside:
        task.inside = 0
        count_in_system(w, task, -1)
    task.state = codes.RETRYING
    if besieges:  # among endless retries, one always comes the moment there is room
        _await_room(w, t, r)
    else:
        timer, delay = service_timer(w, t), draw(w, source.retry, whim(task))
        schedule_seldom(w, timer, codes.RETRY, t, time_after(w, timer, delay))


def _note_siege(w: World, task: Task, s: int) -> None:
    w.cells[s].endless_attempts = w.cells[task.cell].endless_attempts = 1
    if w.system >= 0:
        w.cells[w.system].endless_attempts = 1
        w.cells[w.sources[task.source].cell].endless_attempts = 1


@apart
def retry(w: World, t: int) -> None:
    task = w.tasks[t]
    task.state = codes.MOVING
    if not task.visits and not task.quiet:
        task.entry_slot = w.slot
    count_attempt(w, task)
    send(w, t)


@inline
def _admit(w: World, t: int, node: Node, room: int) -> None:
    task = w.tasks[t]
    source, station = w.sources[task.source], w.stations[node.station]
    task.station, task.visit, task.pair, task.room = node.station, task.node, task.bound_pair, room
    task.queue = station.first_queue + w.pairs[task.pair].queue
    task.priority = (node.priority if node.priority >= 0 else source.priority) * station.obeys
    task.since, task.overhead, task.deadline = w.now, 0.0, math.inf
    task.allot, task.chance = source.allot, source.chance
    task.done = task.exposed = task.overtime = task.doomed = 0
    task.level = level_key(node.station, task.priority)
    count_at_station(w, task, 1)
    if w.system >= 0:
        task.visits += 1
        if not task.inside:
            task.inside = 1
            count_in_system(w, task, 1)
    if w.sized:
        count_storage(w, task, 1)
    if station.discipline != codes.POLICY:
        draw_service(w, t, luck(task))
    if source.patience:
        task.deadline = time_after(w, patience_timer(w, t), draw(w, source.patience, whim(task)))
    if source.supersedes:
        link(w, w.pairs[task.pair].unstarted, t)


@inline
def _place(w: World, t: int) -> None:
    task = w.tasks[t]
    station, queue = w.stations[task.station], w.queues[task.queue]
    inherits, task.cleared = task.cleared == 2, 0
    g = idle_group(w, queue)
    if station.discipline == codes.SHARED:
        g = station.first_group if has_share(w, station, task.priority, 0) else -1
    elif g >= 0:
        if station.picks_at_random:
            g = random_idle_group(w, station, queue)
    elif station.keeps_victims and not inherits:
        g = interrupt(w, t, station.interrupt_cost)
    task.delayed = g < 0 or task.overhead > 0
    if g >= 0 and station.discipline != codes.POLICY:
        start(w, t, g)
        return
    if not inherits:
        take_turn(w, task, station.discipline)
    enqueue(w, t)
    if g >= 0:
        wake(w, task.station)

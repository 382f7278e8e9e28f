"""Where tasks come from: streams of arrivals, batches, populations and a backlog."""

import math

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.choices import roll
from qcli.simulation.kernel.controls import note_gap, note_launch, note_poisson_arrival, note_rate
from qcli.simulation.kernel.events import (
    cancel,
    schedule,
    schedule_seldom,
    service_timer,
    time_after,
)
from qcli.simulation.kernel.pool import allocate, send
from qcli.simulation.kernel.prefetch import foresee_entries
from qcli.simulation.kernel.primitives import apart, inline, mix
from qcli.simulation.kernel.records import Source, Task
from qcli.simulation.kernel.routing import route
from qcli.simulation.kernel.sampling import STRIDE, draw, exponential, luck
from qcli.simulation.kernel.tallies import count_arrival
from qcli.simulation.kernel.world import World


@inline
def _word(source: Source) -> int:
    source.gaps += STRIDE
    return mix(source.gaps)


@inline
def seed_task(task: Task, word: int) -> None:
    task.luck, task.whim = word, mix(word)


@inline
def count_attempt(w: World, task: Task) -> None:
    if w.system >= 0:
        count_arrival(w, task.entry_slot, w.sources[task.source].cell, w.system, 0.0)


@inline
def draw_size(w: World, task: Task, law: int) -> None:
    task.size, task.size_law, task.size_unused = draw(w, law, luck(task)), law, 1


@inline
def launch(w: World, t: int, quiet: int) -> None:
    """Start a new task on its route."""
    task = w.tasks[t]
    source = w.sources[task.source]
    source.seeds += STRIDE
    seed_task(task, mix(source.seeds))
    w.born += 1
    task.state, task.serial, task.quiet, task.cleared = codes.MOVING, w.born, quiet, 0
    if w.sized:
        task.size, task.size_law = 0.0, 0
        if source.size:
            draw_size(w, task, source.size)
    task.inside = task.visits = task.ever_delayed = task.ever_doomed = 0
    task.total_wait, task.total_response, task.worth = 0.0, 0.0, 1.0
    task.entry_slot = w.trash if quiet else w.slot
    count_attempt(w, task)
    note_launch(w, task)
    route(w, t, source.route)
    send(w, t)
    if w.vast:
        foresee_entries(w, source)


@inline
def arrive(w: World, k: int) -> None:
    """Set the class's next arrival, and any more tasks of this one."""
    source, count = w.sources[k], 1
    if source.batch:
        count = int(draw(w, source.batch, _word(source)))
    if source.gap:
        gap = draw(w, source.gap, _word(source))
        if w.controlled:
            note_gap(w, k, count, gap)
        source.due = time_after(w, 2 * k, gap)
    else:
        note_poisson_arrival(w, k, count)
        source.due = w.now + source.ahead / source.rate
        source.ahead = exponential(w, _word(source))
    schedule(w, 2 * k, codes.ARRIVAL, k, source.due)
    if source.population:
        _count_idle(w, k, -1)
    if count > 1:
        source.owing = count
        continue_batch(w, k)


@apart
def continue_batch(w: World, k: int) -> None:
    w.sources[k].owing -= 1
    if w.sources[k].owing:
        schedule_seldom(w, 2 * k + 1, codes.BATCH, k, w.now)


@apart
def set_rate(w: World, k: int, rate: float) -> None:
    """What is left of the exponential draw carries over, so a gap feels every rate in it."""
    source = w.sources[k]
    if source.rate > 0:
        source.hazard = max(source.due - w.now, 0.0) * source.rate
        cancel(w, 2 * k)
    if w.controlled:
        note_rate(w, k, rate - source.rate)
    source.rate = rate
    if rate > 0:
        source.due = w.now + source.hazard / rate
        schedule_seldom(w, 2 * k, codes.ARRIVAL, k, source.due)


def _count_idle(w: World, k: int, change: int) -> None:
    source = w.sources[k]
    source.idle += change
    set_rate(w, k, source.idle * source.base_rate)


@apart
def think(w: World, k: int) -> None:
    """Exponential thinkers are one Poisson stream. Any other holds a task record meanwhile."""
    source = w.sources[k]
    if source.think:
        t = allocate(w, k)
        w.tasks[t].state = codes.THINKING
        timer, pause = service_timer(w, t), draw(w, source.think, _word(source))
        schedule_seldom(w, timer, codes.THOUGHT, t, time_after(w, timer, pause))
    else:
        _count_idle(w, k, 1)


@apart
def populate(w: World, k: int) -> None:
    think(w, k)
    w.sources[k].owing -= 1
    if w.sources[k].owing:
        schedule_seldom(w, 2 * k + 1, codes.POPULATE, k, w.now)


@apart
def backlog_class(w: World, left: int) -> int:
    """The class of the next task of a backlog, of which so many are left."""
    place, k = int(roll(w.stations[0]) * left), 0
    while place >= w.sources[k].backlog_left:
        place -= w.sources[k].backlog_left
        k += 1
    w.sources[k].backlog_left -= 1
    if left > 1:
        schedule_seldom(w, w.clock_timers + 1, codes.BACKLOG, left - 1, w.now)
    return k


@apart
def open_source(w: World, k: int, seed: int) -> None:
    source = w.sources[k]
    source.gaps = mix(seed + source.key)
    source.seeds = mix(source.gaps)
    source.rate, source.due, source.backlog_left = 0.0, math.inf, source.backlog
    source.hazard = exponential(w, _word(source))
    source.ahead = exponential(w, _word(source))
    source.idle = source.owing = source.population - source.backlog
    if source.gap:
        gap = draw(w, source.gap, _word(source))
        schedule_seldom(w, 2 * k, codes.ARRIVAL, k, time_after(w, 2 * k, gap))
    elif not source.think:
        set_rate(w, k, source.base_rate * (source.idle if source.population else 1))
    elif source.owing:
        schedule_seldom(w, 2 * k + 1, codes.POPULATE, k, 0.0)

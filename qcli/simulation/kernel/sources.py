"""Creating tasks: arrival streams, batches, finite populations and an initial backlog."""

import math

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.choices import station_uniform
from qcli.simulation.kernel.controls import (
    track_new_task,
    track_poisson_arrival,
    track_rate_change,
    track_renewal_arrival,
)
from qcli.simulation.kernel.events import (
    cancel,
    schedule,
    schedule_noinline,
    service_timer,
    time_after,
)
from qcli.simulation.kernel.pool import allocate, defer_move
from qcli.simulation.kernel.prefetch import prefetch_first_visits
from qcli.simulation.kernel.primitives import inline, mix, noinline
from qcli.simulation.kernel.records import SourceRecord, Task
from qcli.simulation.kernel.routing import route
from qcli.simulation.kernel.sampling import RNG_INCREMENT, draw, exponential, next_task_word
from qcli.simulation.kernel.tallies import count_arrival
from qcli.simulation.kernel.world import World


@inline
def _next_arrival_word(source: SourceRecord) -> int:
    source.arrival_rng += RNG_INCREMENT
    return mix(source.arrival_rng)


@inline
def seed_task(task: Task, word: int) -> None:
    """Seed both of a task's random streams from one word."""
    task.task_rng, task.state_rng = word, mix(word)


@inline
def count_attempt(w: World, task: Task) -> None:
    """Count an arrival, or a retry, at the network as a whole."""
    if w.system >= 0:
        count_arrival(w, task.entry_slot, w.sources[task.source].cell, w.system, 0.0)


@inline
def draw_size(w: World, task: Task, distribution: int) -> None:
    """Draw a new size for the task."""
    task.size, task.size_distribution, task.size_unused = (
        draw(w, distribution, next_task_word(task)),
        distribution,
        1,
    )


@inline
def launch(w: World, t: int, unmeasured_visits: int) -> None:
    """Initialize a new task and send it to its first visit."""
    task = w.tasks[t]
    source = w.sources[task.source]
    source.seed_rng += RNG_INCREMENT
    seed_task(task, mix(source.seed_rng))
    w.tasks_created += 1
    task.state, task.serial, task.unmeasured_visits, task.has_place = (
        codes.MOVING,
        w.tasks_created,
        unmeasured_visits,
        0,
    )
    if w.has_sizes:
        task.size, task.size_distribution = 0.0, 0
        if source.size:
            draw_size(w, task, source.size)
    task.in_system = task.visits = task.ever_delayed = task.was_in_unstable_queue = 0
    task.total_wait, task.total_response, task.overall_success = 0.0, 0.0, 1.0
    task.entry_slot = w.unmeasured_slot if unmeasured_visits else w.slot
    count_attempt(w, task)
    track_new_task(w, task)
    route(w, t, source.route)
    defer_move(w, t)
    if w.use_prefetch:
        prefetch_first_visits(w, source)


@inline
def arrive(w: World, k: int) -> None:
    """Schedule the next arrival of class `k`, and the rest of the current batch."""
    source, count = w.sources[k], 1
    if source.batch:
        count = int(draw(w, source.batch, _next_arrival_word(source)))
    if source.interarrival:
        interarrival = draw(w, source.interarrival, _next_arrival_word(source))
        if w.use_controls:
            track_renewal_arrival(w, k, count, interarrival)
        source.due = time_after(w, 2 * k, interarrival)
    else:
        track_poisson_arrival(w, k, count)
        source.due = w.now + source.next_draw / source.rate
        source.next_draw = exponential(w, _next_arrival_word(source))
    schedule(w, 2 * k, codes.ARRIVAL, k, source.due)
    if source.population:
        _count_idle(w, k, -1)
    if count > 1:
        source.left_to_create = count
        continue_batch(w, k)


@noinline
def continue_batch(w: World, k: int) -> None:
    """Count one task of a batch as created, and schedule the next if any is left."""
    w.sources[k].left_to_create -= 1
    if w.sources[k].left_to_create:
        schedule_noinline(w, 2 * k + 1, codes.BATCH, k, w.now)


@noinline
def set_rate(w: World, k: int, rate: float) -> None:
    """Change a class's Poisson arrival rate.

    The rest of the current exponential draw carries over, which gives an exact nonhomogeneous
    Poisson process (inversion of the cumulative rate).
    """
    source = w.sources[k]
    if source.rate > 0:
        source.residual_draw = max(source.due - w.now, 0.0) * source.rate
        cancel(w, 2 * k)
    if w.use_controls:
        track_rate_change(w, k, rate - source.rate)
    source.rate = rate
    if rate > 0:
        source.due = w.now + source.residual_draw / rate
        schedule_noinline(w, 2 * k, codes.ARRIVAL, k, source.due)


def _count_idle(w: World, k: int, change: int) -> None:
    """Change the number of idle members of a population whose think times are exponential."""
    source = w.sources[k]
    source.idle += change
    set_rate(w, k, source.idle * source.base_rate)


@noinline
def think(w: World, k: int) -> None:
    """Start a think time for one member of a population.

    Exponential think times merge into one Poisson stream. Any other occupies a task record.
    """
    source = w.sources[k]
    if source.think:
        t = allocate(w, k)
        w.tasks[t].state = codes.THINKING
        timer, pause = service_timer(w, t), draw(w, source.think, _next_arrival_word(source))
        schedule_noinline(w, timer, codes.THINK_END, t, time_after(w, timer, pause))
    else:
        _count_idle(w, k, 1)


@noinline
def populate(w: World, k: int) -> None:
    """Start the first think time of one member of a population, and schedule the next member."""
    think(w, k)
    w.sources[k].left_to_create -= 1
    if w.sources[k].left_to_create:
        schedule_noinline(w, 2 * k + 1, codes.POPULATE, k, w.now)


@noinline
def backlog_class(w: World, left: int) -> int:
    """Draw the class of the next task of the initial backlog, of which `left` remain."""
    place, k = int(station_uniform(w.stations[0]) * left), 0
    while place >= w.sources[k].backlog_left:
        place -= w.sources[k].backlog_left
        k += 1
    w.sources[k].backlog_left -= 1
    if left > 1:
        schedule_noinline(w, w.clock_timers + 1, codes.BACKLOG, left - 1, w.now)
    return k


@noinline
def open_source(w: World, k: int, seed: int) -> None:
    """Seed a class's random streams and schedule its first arrival."""
    source = w.sources[k]
    source.arrival_rng = mix(seed + source.key)
    source.seed_rng = mix(source.arrival_rng)
    source.rate, source.due, source.backlog_left = 0.0, math.inf, source.backlog
    source.residual_draw = exponential(w, _next_arrival_word(source))
    source.next_draw = exponential(w, _next_arrival_word(source))
    source.idle = source.left_to_create = source.population - source.backlog
    if source.interarrival:
        interarrival = draw(w, source.interarrival, _next_arrival_word(source))
        schedule_noinline(w, 2 * k, codes.ARRIVAL, k, time_after(w, 2 * k, interarrival))
    elif not source.think:
        set_rate(w, k, source.base_rate * (source.idle if source.population else 1))
    elif source.left_to_create:
        schedule_noinline(w, 2 * k + 1, codes.POPULATE, k, 0.0)

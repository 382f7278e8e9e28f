"""Simulating queues that are known to be unstable, in bounded memory.

A task that joins such a queue is counted at once as having an infinite wait. Only a sample of these
tasks is kept, large enough that no server idles. The rest are dropped from memory but stay in the
counts of tasks present. The servers, the higher priorities and the downstream stations therefore
see the same traffic as in the full model.
"""

from qcli.simulation.kernel import codes
from qcli.simulation.kernel.choices import can_preempt, station_uniform, victim_for
from qcli.simulation.kernel.lines import first, push, remove
from qcli.simulation.kernel.pool import allocate, defer_move, discard
from qcli.simulation.kernel.primitives import noinline
from qcli.simulation.kernel.queues import dequeue
from qcli.simulation.kernel.records import Task
from qcli.simulation.kernel.sampling import next_state_word
from qcli.simulation.kernel.service import level_of, pause, release
from qcli.simulation.kernel.sources import seed_task
from qcli.simulation.kernel.tallies import count_in_system, tally_of
from qcli.simulation.kernel.world import World


def _count_unbounded_wait(w: World, slot: int, c: int, task: Task, delayed: int) -> None:
    tally = tally_of(w, slot, c)
    tally.unbounded_waits += 1
    tally.delayed += delayed
    tally.reward_offered += w.sources[task.source].reward


def _flag_unbounded(w: World, c: int, task: Task, can_accumulate: int) -> None:
    """Flag a cell's wait as unbounded, and also its number and storage if tasks accumulate."""
    w.cells[c].unbounded_wait = 1
    w.cells[c].unbounded_number |= can_accumulate * (3 if task.size > 0 else 1)


def _preempts(w: World, task: Task) -> bool:
    victim = victim_for(w, w.queues[task.queue])
    return victim > 0 and can_preempt(
        w.stations[task.station], task.priority, w.tasks[victim].priority
    )


def _drop_from_sample(w: World, t: int) -> None:
    w.unsampled_count += 1
    discard(w, t)


@noinline
def join_unstable_queue(w: World, t: int) -> bool:
    """Count a task that joins an unstable priority level, and return whether it is kept."""
    task = w.tasks[t]
    source, station, queue = w.sources[task.source], w.stations[task.station], w.queues[task.queue]
    shared = station.discipline == codes.PS
    if source.supersedes or (
        source.patience and (not shared or source.expires == codes.IN_SERVICE)
    ):
        return True
    if shared and source.patience and task.priority > queue.unstable_from:
        return True
    can_accumulate = int(source.can_accumulate and not task.buffer)
    delayed = int(task.priority > queue.unstable_from or not (shared or _preempts(w, task)))
    _count_unbounded_wait(w, task.slot, task.cell, task, delayed)
    _flag_unbounded(w, task.station, task, can_accumulate)
    _flag_unbounded(w, task.cell, task, can_accumulate)
    if station.node_cell >= 0 and task.size > 0:
        w.cells[station.node_cell].unbounded_number |= 3 * can_accumulate
    if w.system >= 0:
        slot = w.unmeasured_slot if task.was_in_unstable_queue else task.entry_slot
        _count_unbounded_wait(w, slot, source.cell, task, delayed | task.ever_delayed)
        _flag_unbounded(w, w.system, task, can_accumulate)
        _flag_unbounded(w, source.cell, task, can_accumulate)
    if not can_accumulate or task.priority > queue.unstable_from:
        _drop_from_sample(w, t)
        return False
    if queue.sampled_count > 2 * queue.sample_size:
        _thin_sample(w, task)
    task.in_unstable_queue = task.was_in_unstable_queue = 1
    queue.sampled_count += 1
    return True


def _thin_sample(w: World, newcomer: Task) -> None:
    """Drop about half the sample: the last in order under LCFS and SJF, and otherwise at random."""
    station, queue = w.stations[newcomer.station], w.queues[newcomer.queue]
    shared = station.discipline == codes.PS
    line = level_of(w, newcomer).line if shared else queue.line
    by_order = station.discipline == codes.LCFS or station.discipline == codes.SJF
    kept, last, passed = 0, 0, 0
    while line.count:
        t = first(w, line)
        task = w.tasks[t]
        passed += task.in_unstable_queue
        if task.in_unstable_queue and (
            passed > queue.sample_size if by_order else station_uniform(station) < 0.5
        ):
            if shared:
                pause(w, t)
                release(w, t)
            else:
                dequeue(w, t, False)
            queue.sampled_count -= 1
            _drop_from_sample(w, t)
        else:
            remove(w, line, t)
            w.tasks[last].next, task.next = t, 0
            kept, last = kept or t, t
    while kept:
        t, kept = kept, w.tasks[kept].next
        push(w, line, t)


@noinline
def replenish(w: World, t: int) -> None:
    """After a sampled task is served, add two copies of it if the sample has become too small."""
    task = w.tasks[t]
    queue = w.queues[task.queue]
    if (
        queue.sampled_count > queue.min_sample_size or task.slot == w.unmeasured_slot
    ):  # copying copies could multiply without limit
        return
    for _ in range(2):
        c = allocate(w, task.source)
        copy = w.tasks[c]
        seed_task(copy, next_state_word(task))
        for level in range(w.depth):
            w.counters[c * w.depth + level] = w.counters[t * w.depth + level]
        copy.state, copy.node, copy.next_pair = codes.MOVING, task.visit, task.pair
        copy.size, copy.size_distribution, copy.size_unused = task.size, task.size_distribution, 0
        copy.has_place = copy.unmeasured_visits = copy.in_system = copy.visits = (
            copy.was_in_unstable_queue
        ) = 1
        copy.serial, copy.entry_slot, copy.overall_success = (
            task.serial,
            w.unmeasured_slot,
            task.overall_success,
        )
        if w.system >= 0:
            count_in_system(w, copy, 1)
        defer_move(w, c)

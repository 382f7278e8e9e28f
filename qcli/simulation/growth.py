"""Detecting, from a run, an instability that the model alone does not show.

The length of a long but stable queue differs between replications by about as much as its mean. An
unstable queue grows linearly with time, and similarly in all replications. The thresholds are
heuristics.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from qcli.numerics.arrays import Array
from qcli.simulation.kernel import codes
from qcli.simulation.lowering.flows import QueueLevel
from qcli.simulation.lowering.plan import SimulationPlan, UnstableParts
from qcli.simulation.replication import Replication

Census = dict[
    QueueLevel | int, Array
]  # for each replication, the tasks at a queue level or retrying for a buffer

_MIN_QUEUE, _MIN_RETRYING = 400, 150
_MIN_GROWTH = 1.7  # as the time doubles; a load of exactly 1 gives 1.41
_MAX_SPREAD = 0.3


def census(plan: SimulationPlan, replications: Sequence[Replication]) -> Census:
    """Count the queued and retrying tasks whose number nothing in the model bounds."""
    found: Census = defaultdict(lambda: np.zeros(len(replications)))
    if np.mean([replication.world.alive for replication in replications]) > _MIN_RETRYING / 4:
        for index, replication in enumerate(replications):
            for level, count in _queued(plan, replication.tasks):
                found[level][index] = count
            for buffer, count in _retrying(plan, replication.tasks):
                found[buffer][index] = count
    return found


def _queued(plan: SimulationPlan, tasks: Array) -> Iterator[tuple[QueueLevel, int]]:
    sources, stations, k = plan.changing["sources"], plan.changing["stations"], tasks["source"]
    shared = (stations["discipline"] == codes.PS)[tasks["station"]]
    patient = (sources["patience"] == 0)[k]
    waits = (tasks["state"] == codes.WAITING) & patient
    shares = shared & (tasks["state"] == codes.SERVING)
    shares &= patient | (sources["expires"] != codes.IN_SERVICE)[k]
    can_accumulate = ((sources["can_accumulate"] > 0) & (sources["supersedes"] == 0))[k]
    counted = (
        (waits | shares)
        & can_accumulate
        & (tasks["buffer"] == 0)
        & (tasks["in_unstable_queue"] == 0)
    )
    places = np.column_stack([tasks[name][counted] for name in ("station", "queue", "priority")])
    for (s, queue, rank), count in Counter(map(tuple, places.tolist())).items():
        yield QueueLevel(s, queue - int(stations["first_queue"][s]), plan.priorities[rank]), count


def _retrying(plan: SimulationPlan, tasks: Array) -> Iterable[tuple[int, int]]:
    sources = plan.changing["sources"]
    persists = ((sources["can_accumulate"] > 0) & (sources["retry_probability"] == 1))[
        tasks["source"]
    ]
    buffers = plan.next_buffers(tasks[(tasks["state"] == codes.RETRYING) & persists])
    return Counter(buffers.tolist()).items()


def with_growing_queues(known: UnstableParts, before: Census, after: Census) -> UnstableParts:
    """Return `known` plus whatever grew steadily between a census and one at twice the time."""
    queues, buffers = set(known.queues), set(known.buffers)
    for key, counts in after.items():
        least = _MIN_QUEUE if isinstance(key, QueueLevel) else _MIN_RETRYING
        earlier = before.get(key, np.zeros(1))
        # A few replications cannot show their spread, so the queue must be longer.
        if counts.mean() < least * max(10 / len(counts), 1) ** 2 or earlier.mean() < least / 4:
            continue
        steady = _MIN_GROWTH < counts.mean() / earlier.mean() < 2.5 and (counts > earlier).all()
        if steady and counts.std() < _MAX_SPREAD * counts.mean():
            if isinstance(key, QueueLevel):
                queues.add(key)
            else:
                buffers.add(key)
    return UnstableParts(frozenset(queues), frozenset(buffers))

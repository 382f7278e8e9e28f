"""Recognising, from a run, an overload that the model alone does not show.

A queue that is merely long wanders: it differs from one replication to the next by about as much as
its own length. One that is overloaded grows in step with time, and alike in all of them.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from qcli.numerics.arrays import Array
from qcli.simulation.kernel import codes
from qcli.simulation.lowering.flows import Level
from qcli.simulation.lowering.plan import Overload, SimulationPlan
from qcli.simulation.replication import Replication

Census = dict[Level | int, Array]  # by replication: the tasks at a level, or retrying for a room

_LEAST_QUEUE, _LEAST_RETRYING = 400, 150
_LEAST_GROWTH = 1.7  # while the time doubles; a load of exactly 1 gives 1.41
_MOST_SPREAD = 0.3


def census(plan: SimulationPlan, replications: Sequence[Replication]) -> Census:
    """Of the tasks whose number nothing bounds."""
    found: Census = defaultdict(lambda: np.zeros(len(replications)))
    if np.mean([replication.world.alive for replication in replications]) > _LEAST_RETRYING / 4:
        for index, replication in enumerate(replications):
            for level, count in _queued(plan, replication.tasks):
                found[level][index] = count
            for room, count in _retrying(plan, replication.tasks):
                found[room][index] = count
    return found


def _queued(plan: SimulationPlan, tasks: Array) -> Iterator[tuple[Level, int]]:
    sources, stations, k = plan.changing["sources"], plan.changing["stations"], tasks["source"]
    shared = (stations["discipline"] == codes.SHARED)[tasks["station"]]
    patient = (sources["patience"] == 0)[k]
    waits = (tasks["state"] == codes.WAITING) & patient
    shares = shared & (tasks["state"] == codes.SERVING)
    shares &= patient | (sources["expires"] != codes.IN_SERVICE)[k]
    piles = ((sources["piles"] > 0) & (sources["supersedes"] == 0))[k]
    counted = (waits | shares) & piles & (tasks["room"] == 0) & (tasks["doomed"] == 0)
    places = np.column_stack([tasks[name][counted] for name in ("station", "queue", "priority")])
    for (s, queue, rank), count in Counter(map(tuple, places.tolist())).items():
        yield Level(s, queue - int(stations["first_queue"][s]), plan.priorities[rank]), count


def _retrying(plan: SimulationPlan, tasks: Array) -> Iterable[tuple[int, int]]:
    sources = plan.changing["sources"]
    persists = ((sources["piles"] > 0) & (sources["retry_chance"] == 1))[tasks["source"]]
    rooms = plan.rooms_ahead(tasks[(tasks["state"] == codes.RETRYING) & persists])
    return Counter(rooms.tolist()).items()


def grown(known: Overload, before: Census, after: Census) -> Overload:
    """Add what has grown steadily between two censuses, the second at twice the time."""
    queues, rooms = set(known.queues), set(known.rooms)
    for key, counts in after.items():
        least = _LEAST_QUEUE if isinstance(key, Level) else _LEAST_RETRYING
        earlier = before.get(key, np.zeros(1))
        # A few replications cannot show their spread, so the queue must be longer.
        if counts.mean() < least * max(10 / len(counts), 1) ** 2 or earlier.mean() < least / 4:
            continue
        steady = _LEAST_GROWTH < counts.mean() / earlier.mean() < 2.5 and (counts > earlier).all()
        if steady and counts.std() < _MOST_SPREAD * counts.mean():
            if isinstance(key, Level):
                queues.add(key)
            else:
                rooms.add(key)
    return Overload(frozenset(queues), frozenset(rooms))

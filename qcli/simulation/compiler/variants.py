"""The kernel is compiled several times from its one source: whole, and with features left out.

To leave a feature out, the compiler is told that some fields always have one value, and drops the
code that asks about them. A model runs on the leanest variant whose assumptions it meets.
"""

import math
from collections.abc import Mapping

from qcli.numerics.arrays import Array
from qcli.simulation.kernel import codes
from qcli.simulation.kernel.world import World

Assumptions = dict[str, float]

# Those about a Task, Tally or Timer follow from the others, and are not checked. `Kind.index` is no
# field: it says that the table of that kind has one record, so every index into it is 0.
_NOTHING_RARE: Assumptions = {
    "World.checking": 0,
    "World.row_limit": 0,
    "World.rewarded": 0,
    "World.sized": 0,
    "Station.discipline": codes.FCFS,
    "Station.queue_count": 1,
    "Station.picks_at_random": 0,
    "Station.keeps_holders": 0,
    "Station.interrupt_cost": 0.0,
    "Station.room": 0,
    "Station.blocks": 0,
    "Queue.link_count": 1,
    "Queue.swamped": codes.ENDLESS,
    "Group.speed": 1.0,
    "Group.cell": -1,
    "Group.machine_count": 0,
    "Pair.room": 0,
    "Pair.queue": 0,
    "Source.batch": 0,
    "Source.backlog": 0,
    "Source.choosy": 0,
    "Source.supersedes": 0,
    "Source.allot": math.inf,
    "Source.unnoticed": 0,
    "Task.allot": math.inf,
    "Task.completes": 1,
    "Task.overhead": 0.0,
    **dict.fromkeys(("Task.room", "Task.cleared", "Task.quiet", "Task.machine"), 0),
    **dict.fromkeys(("Task.overtime", "Task.doomed", "Task.ever_doomed"), 0),
}
_STEADY: Assumptions = {
    **_NOTHING_RARE,
    **dict.fromkeys(("World.mark_count", "World.slot", "World.state_slot"), 0),
    **dict.fromkeys(("World.profile_count", "World.spreads", "World.ties"), 0),
    "Cell.number_cuts": -1,
    "Station.speed": 1.0,
    "Task.rate": 1.0,
    "Source.population": 0,
    "Source.chance": 1.0,
    **dict.fromkeys(("Task.slot", "Task.entry_slot", "Task.serial"), 0),
}
_ONE_STATION: Assumptions = {
    "World.system": -1,
    "Node.law": 0,
    "Queue.group": 0,
    "Node.priority": -1,
    **dict.fromkeys(("Station.index", "Queue.index", "Group.index"), 0),
    **dict.fromkeys(("Task.queue", "Task.group", "Task.visit", "Task.inside", "Task.visits"), 0),
    **dict.fromkeys(("Task.total_wait", "Task.total_response", "Task.worth"), 0.0),
    "Task.ever_delayed": 0,
}
_PATIENT_AND_UNINTERRUPTED: Assumptions = {
    "Station.keeps_victims": 0,
    "Source.patience": 0,
    "Task.deadline": math.inf,
    "Task.chance": 1.0,
    "Task.exposed": 0,
    "Timer.place": 0,  # in a steady model, nothing else withdraws an event
}
_ONE_CLASS: Assumptions = {
    **dict.fromkeys(("Source.index", "Cell.index", "Tally.index", "Stake.index"), 0),
    "World.by_class": 0,
    "World.vast": 0,
    "Pair.cell": -1,
    "Task.cell": 0,
    "Task.level": 0.0,
    **dict.fromkeys(("Task.source", "Task.priority", "Task.rank", "Task.whim"), 0),
}
VARIANTS = {
    "plain": {**_STEADY, **_ONE_STATION, **_PATIENT_AND_UNINTERRUPTED, **_ONE_CLASS},
    "desk": {**_STEADY, **_ONE_STATION},
    "network": {**_STEADY, **_PATIENT_AND_UNINTERRUPTED},
    "common": _NOTHING_RARE,
    "whole": {},
}


def leanest_variant(world: World, tables: Mapping[str, Array]) -> str:
    def holds(name: str, value: float) -> bool:
        record, field = name.split(".")
        if record == "World":
            return bool(getattr(world, field) == value)
        if record in ("Task", "Tally", "Timer"):
            return True
        records = tables[f"{record.lower()}s"]
        if record == "Node":
            records = records[records["kind"] == codes.VISIT]
        return len(records) <= 1 if field == "index" else bool((records[field] == value).all())

    return next(name for name, wants in VARIANTS.items() if all(map(holds, wants, wants.values())))

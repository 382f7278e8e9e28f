"""Specialized variants of the kernel, all compiled from the same source.

A variant tells the compiler that some fields always have one value, so the compiler removes the
code that depends on them. A model runs on the first variant whose assumptions it meets.
"""

import math
from collections.abc import Mapping

from qcli.numerics.arrays import Array
from qcli.simulation.kernel import codes
from qcli.simulation.kernel.world import World

Assumptions = dict[str, float]

# Each key is `Record.field`. `Record.index` is not a field: it says that the table of that record
# has a single item, so every index into it is 0.
_NO_RARE_FEATURES: Assumptions = {
    "World.check_invariants": 0,
    "World.row_limit": 0,
    "World.measures_reward": 0,
    "World.has_sizes": 0,
    "StationRecord.discipline": codes.FCFS,
    "StationRecord.queue_count": 1,
    "StationRecord.picks_at_random": 0,
    "StationRecord.tracks_holders": 0,
    "StationRecord.interrupt_cost": 0.0,
    "StationRecord.buffer": 0,
    "StationRecord.blocks": 0,
    "QueueRecord.link_count": 1,
    "QueueRecord.unstable_from": codes.UNLIMITED,
    "GroupRecord.speed": 1.0,
    "GroupRecord.cell": -1,
    "GroupRecord.server_count": 0,
    "PairRecord.buffer": 0,
    "PairRecord.queue": 0,
    "SourceRecord.batch": 0,
    "SourceRecord.backlog": 0,
    "SourceRecord.balks_or_supersedes": 0,
    "SourceRecord.supersedes": 0,
    "SourceRecord.allot": math.inf,
    "SourceRecord.unnoticed": 0,
    "Task.allot": math.inf,
    "Task.completes": 1,
    "Task.overhead": 0.0,
    **dict.fromkeys(("Task.buffer", "Task.has_place", "Task.unmeasured_visits", "Task.server"), 0),
    **dict.fromkeys(("Task.overtime", "Task.in_unstable_queue", "Task.was_in_unstable_queue"), 0),
}
_STATIONARY_OPEN: Assumptions = {
    **_NO_RARE_FEATURES,
    **dict.fromkeys(("World.boundary_count", "World.slot", "World.state_slot"), 0),
    **dict.fromkeys(("World.profile_count", "World.measures_variance", "World.has_ties"), 0),
    "Cell.number_cuts": -1,
    "StationRecord.speed": 1.0,
    "Task.rate": 1.0,
    "SourceRecord.population": 0,
    "SourceRecord.success_probability": 1.0,
    **dict.fromkeys(("Task.slot", "Task.entry_slot", "Task.serial"), 0),
}
_ONE_STATION: Assumptions = {
    "World.system": -1,
    "RouteNode.distribution": 0,
    "QueueRecord.group": 0,
    "RouteNode.priority": -1,
    **dict.fromkeys(("StationRecord.index", "QueueRecord.index", "GroupRecord.index"), 0),
    **dict.fromkeys(("Task.queue", "Task.group", "Task.visit", "Task.in_system", "Task.visits"), 0),
    **dict.fromkeys(("Task.total_wait", "Task.total_response", "Task.overall_success"), 0.0),
    "Task.ever_delayed": 0,
}
_NO_PATIENCE_OR_PREEMPTION: Assumptions = {
    "StationRecord.tracks_victims": 0,
    "SourceRecord.patience": 0,
    "Task.deadline": math.inf,
    "Task.success_probability": 1.0,
    "Task.is_victim_candidate": 0,
    "Timer.place": 0,  # in a stationary model, nothing else cancels an event
}
_ONE_CLASS: Assumptions = {
    **dict.fromkeys(
        ("SourceRecord.index", "Cell.index", "CellTally.index", "ClassWorkload.index"), 0
    ),
    "World.by_class": 0,
    "World.use_prefetch": 0,
    "PairRecord.cell": -1,
    "Task.cell": 0,
    "Task.level": 0.0,
    **dict.fromkeys(("Task.source", "Task.priority", "Task.rank", "Task.state_rng"), 0),
}
GENERAL_VARIANT = "whole"  # it assumes nothing, so it runs every model
VARIANTS = {
    "plain": {**_STATIONARY_OPEN, **_ONE_STATION, **_NO_PATIENCE_OR_PREEMPTION, **_ONE_CLASS},
    "desk": {**_STATIONARY_OPEN, **_ONE_STATION},
    "network": {**_STATIONARY_OPEN, **_NO_PATIENCE_OR_PREEMPTION},
    "common": _NO_RARE_FEATURES,
    GENERAL_VARIANT: {},
}


# The table that holds each kind of record. Assumptions about other kinds (Task, CellTally, Timer)
# follow from these and are not checked.
_TABLES = {
    "StationRecord": "stations",
    "QueueRecord": "queues",
    "GroupRecord": "groups",
    "PairRecord": "pairs",
    "SourceRecord": "sources",
    "RouteNode": "nodes",
    "Cell": "cells",
    "ClassWorkload": "class_workloads",
}


def choose_variant(world: World, tables: Mapping[str, Array]) -> str:
    """Return the name of the first variant whose assumptions all hold for a lowered model."""

    def holds(name: str, value: float) -> bool:
        record, field = name.split(".")
        if record == "World":
            return bool(getattr(world, field) == value)
        if record in ("Task", "CellTally", "Timer"):
            return True
        records = tables[_TABLES[record]]
        if record == "RouteNode":
            records = records[records["kind"] == codes.VISIT]
        return len(records) <= 1 if field == "index" else bool((records[field] == value).all())

    return next(
        name
        for name, assumptions in VARIANTS.items()
        if all(holds(field, value) for field, value in assumptions.items())
    )

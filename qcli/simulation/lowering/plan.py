"""Assembling all the tables that the kernel reads into one `SimulationPlan`."""

import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.measures.query import Query
from qcli.model.core import Model, Repeat, TaskClass, Visit, steps_of
from qcli.model.distributions import Distribution, Empirical, Exponential, Mixture
from qcli.numerics.arrays import Array, Floats
from qcli.simulation.kernel import codes
from qcli.simulation.kernel import records as r
from qcli.simulation.kernel.controls import level_key
from qcli.simulation.kernel.variants import GENERAL_VARIANT, choose_variant
from qcli.simulation.kernel.vec4 import LANE_COUNT, Vec4
from qcli.simulation.kernel.world import Cell, ClassWorkload, HashEntry, World
from qcli.simulation.lowering.control_targets import (
    ControlTarget,
    ExpectedWork,
    choose_control_targets,
)
from qcli.simulation.lowering.flows import QueueLevel
from qcli.simulation.lowering.loads import LoadAnalysis, has_unlimited_arrivals
from qcli.simulation.lowering.routes import RouteGraph
from qcli.simulation.lowering.slots import CellLayout, TimeSlots
from qcli.simulation.lowering.stations import StationTables
from qcli.simulation.lowering.tables import DistributionTable, dtype_of, stream_key, table
from qcli.simulation.lowering.ziggurat import layers

_EXPIRIES = ("in_queue", "in_service", "unnoticed")
_ACTIONS = 2**14
_PREFETCH_THRESHOLD = 500  # stations and classes
_TRACE_ROWS = 2**14


class UnstableParts(NamedTuple):
    """The parts of a model that are known to grow without bound."""

    queues: frozenset[QueueLevel] = frozenset()
    buffers: frozenset[int] = frozenset()  # those for which the number of retrying tasks does


@dataclass(frozen=True)
class SimulationPlan:
    """A lowered model, which all its replications share."""

    model: Model
    cells: CellLayout
    time_slots: TimeSlots
    control_targets: list[ControlTarget]
    priorities: list[int]  # by rank
    option_distributions: list[list[int]]
    atoms: list[float]  # times and sizes that have positive probability
    variant: str  # of the kernel
    head: bytes  # a World, before its tables are bound
    fixed: dict[str, Array]  # tables that the kernel only reads
    changing: dict[str, Array]  # tables of which each replication has its own copy

    @property
    def world(self) -> World:
        """A new copy of the initial `World`."""
        return World.from_buffer_copy(self.head)

    @cached_property
    def is_out_of_step(self) -> bool:
        """Whether something recurs at fixed times that may not repeat with the model's period."""
        model, period = self.model, self.time_slots.period
        if not period:
            return False
        cycles = [c.arrivals.mean for c in model.classes if c.arrivals and not c.arrivals.variance]
        for breakdowns in filter(None, (station.breakdowns for station in model.stations)):
            if not breakdowns.every.variance:
                cycles.append(breakdowns.every.mean + breakdowns.repair.mean)
        if any(not math.isclose(period / cycle, round(period / cycle)) for cycle in cycles):
            return True
        return any(tasks.think and not tasks.think.variance for tasks in model.classes)

    def next_buffers(self, tasks: Array) -> Array:
        """Return the buffer that each of these tasks needs for its next visit."""
        section = self.changing["pairs"]["buffer"][tasks["next_pair"]]
        stations = self.fixed["nodes"]["station"][tasks["node"]]
        return np.asarray(np.where(section, section, self.changing["stations"]["buffer"][stations]))


def lower(
    loads: LoadAnalysis,
    queries: Sequence[Query],
    time_slots: TimeSlots,
    overload: UnstableParts = UnstableParts(),  # noqa: B008
    *,
    use_controls: bool = False,
    traced: bool = False,
    backlog: Mapping[int, int] | None = None,
) -> SimulationPlan:
    """Translate a model into the kernel's tables, with measurements for these queries.

    `backlog` gives the number of tasks of each class that are present at time 0.
    """
    model, distributions, world = loads.model, DistributionTable(), World()
    cells, priorities = CellLayout(model, queries), _priorities(model)
    ranks = {priority: rank for rank, priority in enumerate(priorities)}
    stations = StationTables(loads, distributions, cells, len(ranks), traced=traced)
    expected_work = ExpectedWork(loads, choose_control_targets(loads) if use_controls else [])
    routes = RouteGraph(
        model, distributions, expected_work, ranks, lambda k, s: stations.pair_index.get((k, s), 0)
    )
    _add_onward(model, stations, routes)
    sources = [
        _source(k, model, distributions, cells, routes, ranks) for k in range(len(model.classes))
    ]
    for k, _ in stations.pair_index:
        sources[k].has_pairs = 1
    for source in sources:
        if (node := routes.nodes[source.route]).kind == codes.VISIT:
            source.first_pair = node.pair
            source.first_cell = max(stations.pairs[node.pair].cell, node.station)
    for k, count in (backlog or {}).items():
        sources[k].backlog = count
    for s, queue, priority in overload.queues:
        stations.mark_unstable(
            s, queue, ranks.get(priority, 0), loads.visit_rate * (model.period or 0)
        )
    for buffer in overload.buffers:
        stations.buffers[buffer].has_unstable_orbit = 1
    option_distributions = [
        [distributions.index(option.service) for option in tasks.options] for tasks in model.classes
    ]
    time_slots.lower(world, distributions)
    times, sizes = _typical_values(loads)
    changing = {
        "cells": table(Cell, cells.lower(world, distributions, times, sizes)),
        "profiles": table(r.ProfileRecord, _profiles(model, distributions)),
        "sources": table(r.SourceRecord, sources),
        "stations": table(r.StationRecord, stations.records),
        "queues": table(r.QueueRecord, stations.queues),
        "groups": table(r.GroupRecord, stations.groups),
        "servers": table(r.ServerRecord, stations.servers),
        "buffers": table(r.BufferRecord, stations.buffers),
        "pairs": table(r.PairRecord, stations.pairs),
        "levels": np.zeros(stations.level_count, dtype_of(r.LevelRecord)),
        "actions": np.zeros(_ACTIONS if any(option_distributions) else 1, dtype_of(HashEntry)),
    }
    fixed = {
        "layers": layers(),
        "distributions": table(r.DistributionRecord, distributions.records),
        "edges": table(r.EdgeRecord, distributions.edges),
        "nodes": table(r.RouteNode, routes.nodes),
        "links": np.array(stations.links, dtype=np.int64),
        "pair_index": table(HashEntry, stations.hashed_pairs()),
        "class_workloads": table(ClassWorkload, _class_workloads(model, expected_work)),
        "node_gains": _gains(routes.node_gains, len(routes.nodes), expected_work),
        "edge_gains": _gains(routes.edge_gains, len(distributions.edges), expected_work),
    }
    tables = {**changing, **fixed}
    _set_table_sizes(world, tables)
    _set_flags(world, loads, distributions, queries)
    _set_control_targets(world, expected_work.control_targets, ranks)
    world.depth, world.row_limit = routes.depth, _TRACE_ROWS if traced else 0
    atoms = _atoms(loads, distributions)
    return SimulationPlan(
        model,
        cells,
        time_slots,
        expected_work.control_targets,
        priorities,
        option_distributions,
        atoms,
        GENERAL_VARIANT if loads.has_unknown_features else choose_variant(world, tables),
        bytes(world),
        fixed,
        changing,
    )


def _priorities(model: Model) -> list[int]:
    found = {tasks.priority for tasks in model.classes}
    for route in {id(tasks.route): tasks.route for tasks in model.classes}.values():
        visits = (step for step in steps_of(route) if isinstance(step, Visit))
        found.update(visit.priority for visit in visits if visit.priority is not None)
    return sorted(found) or [0]


def _add_onward(model: Model, stations: StationTables, routes: RouteGraph) -> None:
    """Add the route nodes for the `next` tables of the stations and classes."""
    ordinary = TaskClass("")
    for s, station in enumerate(model.stations):
        record = stations.records[s]
        record.onward = routes.onward(ordinary, s, station.next)
        record.first_edge = routes.nodes[record.onward].first
    shared: dict[tuple[int, int], int] = {}
    for k, tasks in enumerate(model.classes):
        for s, shares in (tasks.next or {}).items():
            if (id(tasks.next), s) not in shared:
                shared[id(tasks.next), s] = routes.onward(tasks, s, shares)
            stations.pair(k, s).onward = shared[id(tasks.next), s]


def _source(
    k: int,
    model: Model,
    distributions: DistributionTable,
    cells: CellLayout,
    routes: RouteGraph,
    ranks: dict[int, int],
) -> r.SourceRecord:
    tasks = model.classes[k]
    batch = tasks.batch
    if batch and 0 in batch.atoms():
        probabilities = batch.atoms()
        probabilities[1] = probabilities.get(1, 0.0) + probabilities.pop(0)
        batch = Empirical(*zip(*sorted(probabilities.items()), strict=True))
    source = r.SourceRecord(
        route=routes.of_class(k),
        priority=ranks[tasks.priority],
        distribution=distributions.index(
            tasks.options[0].service if tasks.options else tasks.service
        ),
        size=distributions.index(tasks.size),
        redraws=tasks.redraws_size and tasks.size is not None,
        batch=distributions.index(batch),
        population=tasks.population or 0,
        balks_or_supersedes=bool(tasks.balk or tasks.supersede),
        retry=distributions.index(tasks.retry.after if tasks.retry else None),
        retry_probability=tasks.retry.probability if tasks.retry else 0.0,
        supersedes=tasks.supersede,
        patience=distributions.index(tasks.patience),
        expires=_EXPIRIES.index(tasks.expires),
        allot=math.inf if tasks.allot is None else tasks.allot,
        unnoticed=tasks.completion == "unnoticed",
        success_probability=tasks.success,
        reward=tasks.reward,
        can_accumulate=has_unlimited_arrivals(tasks),
        cell=max(cells.find("at", None, k), cells.system),
        key=stream_key("class", tasks.name),
    )
    source.first_balk, source.balk_count = distributions.add_edges(
        r.EdgeRecord(n, 0, p) for n, p in tasks.balk
    )
    spacing = tasks.think if tasks.population else tasks.arrivals
    if isinstance(spacing, Exponential):
        source.base_rate = 1 / spacing.mean
    elif tasks.population:
        source.think = distributions.index(spacing)
    else:
        source.interarrival = distributions.index(spacing)
    return source


def _profiles(model: Model, distributions: DistributionTable) -> list[r.ProfileRecord]:
    given = [(codes.RATE, k, tasks.arrival_profile) for k, tasks in enumerate(model.classes)]
    for s, station in enumerate(model.stations):
        given += [(codes.STAFF, s, station.shifts), (codes.SPEED, s, station.speed_profile)]
    profiles = []
    for kind, owner, profile in given:
        if profile:
            steps = zip(profile.starts, profile.values, strict=True)
            edges = distributions.add_edges(r.EdgeRecord(start, 0, value) for start, value in steps)
            profiles.append(r.ProfileRecord(kind, owner, *edges, profile.period or 0.0))
    return profiles


def _set_control_targets(
    world: World, control_targets: list[ControlTarget], ranks: dict[int, int]
) -> None:
    world.use_controls = bool(control_targets)
    firsts = [level_key(target.station, 0) for target in control_targets]
    world.workload.first = Vec4.of(firsts + [math.inf] * (LANE_COUNT - len(control_targets)))
    world.workload.last = Vec4.of(
        level_key(s, ranks.get(priority, 0)) for s, priority in control_targets
    )


def _class_workloads(model: Model, expected_work: ExpectedWork) -> list[ClassWorkload]:
    return [
        ClassWorkload(
            Vec4.of(expected_work.of_route(k, tasks.route, last=True)),
            Vec4.of(expected_work.per_visit(k)),
        )
        for k, tasks in enumerate(model.classes if expected_work.control_targets else ())
    ]


def _gains(gains: dict[int, Floats], count: int, expected_work: ExpectedWork) -> Floats:
    """Return the expected work of each node or edge as a dense table of `Vec4`."""
    dense = np.zeros((count if expected_work.control_targets else 0, LANE_COUNT))
    for index, gain in gains.items() if expected_work.control_targets else ():
        dense[index, : len(gain)] = gain
    return dense


def _set_table_sizes(world: World, tables: dict[str, Array]) -> None:
    """Store the tables' sizes in the world, and number the timers."""
    world.station_count, world.source_count = len(tables["stations"]), len(tables["sources"])
    world.group_count, world.server_count = len(tables["groups"]), len(tables["servers"])
    world.queue_count, world.level_count = len(tables["queues"]), len(tables["levels"])
    world.pair_count, world.buffer_count = len(tables["pairs"]), len(tables["buffers"])
    world.profile_count = len(tables["profiles"])
    world.pair_mask, world.action_mask = len(tables["pair_index"]) - 1, len(tables["actions"]) - 1
    world.station_timers = 2 * world.source_count
    world.server_timers = world.station_timers + world.station_count
    world.profile_timers = world.server_timers + world.server_count
    world.clock_timers = world.profile_timers + world.profile_count
    world.task_timers = world.clock_timers + 3


def _set_flags(
    world: World, loads: LoadAnalysis, distributions: DistributionTable, queries: Collection[Query]
) -> None:
    may_coincide = {"allot", "options", "shifts", "speed_profile", "per_size"} & loads.features
    world.has_ties = bool(may_coincide) or any(
        distribution.atoms() for distribution in _time_distributions(loads, distributions)
    )
    world.has_sizes = bool({"size", "step_size"} & loads.features)
    world.measures_reward = any(query.measure.kind == "reward_share" for query in queries)
    world.measures_variance = any(
        query.measure.kind.endswith(("_sd", "_variance")) for query in queries
    )
    world.use_prefetch = world.station_count + world.source_count > _PREFETCH_THRESHOLD
    world.check_invariants = os.environ.get("QCLI_CHECK_INVARIANTS", "0") not in ("", "0")
    world.follows_past_horizon = any(
        not query.measure.is_time_average and query.measure.dimension in ("time", "share")
        for query in queries
    )


def _time_distributions(
    loads: LoadAnalysis, distributions: DistributionTable
) -> list[Distribution]:
    """Return all the distributions, except those of repeat counts."""
    steps = (step for tasks in loads.model.classes for step in steps_of(tasks.route))
    counts = {id(step.count) for step in steps if isinstance(step, Repeat)}
    services = [distribution for found in loads.services.values() for distribution in found]
    return [
        distribution for distribution in distributions.listed if id(distribution) not in counts
    ] + services


def _typical_values(loads: LoadAnalysis) -> tuple[list[float], list[float]]:
    """Return typical times and typical sizes, which set the range of the histograms."""
    model = loads.model
    times = [
        distribution.mean / loads.speed(s)
        for s, distributions in loads.services.items()
        for distribution in distributions
    ]
    times += [tasks.patience.mean for tasks in model.classes if tasks.patience]
    times += [s.breakdowns.repair.mean for s in model.stations if s.breakdowns]
    sizes = [tasks.size for tasks in model.classes]
    if "step_size" in loads.features:
        steps = (step for tasks in model.classes for step in steps_of(tasks.route))
        sizes += [step.size for step in steps if isinstance(step, Visit)]
    # Every fixed time needs a bin of its own, however far below the mean it lies.
    for s, distributions in loads.services.items():
        times += [
            part / loads.speed(s)
            for distribution in distributions
            for part in _smallest_values(distribution)
        ]
    longest = [max(times, default=1.0), loads.longest_task, (model.period or 0) / 2**20]
    amounts = [part for size in sizes if size for part in (size.mean, *_smallest_values(size))]
    return [*times, max(longest)], amounts


def _smallest_values(distribution: Distribution) -> list[float]:
    """Return the smallest positive value that a distribution lists, or its parts' means."""
    if isinstance(distribution, Mixture):
        return [
            min(value, distribution.mean)
            for p in distribution.parts
            for value in (p.mean, *_smallest_values(p))
        ]
    return [min([distribution.mean, *filter(None, distribution.atoms())])]


def _atoms(loads: LoadAnalysis, distributions: DistributionTable) -> list[float]:
    found = {atom for distribution in distributions.listed for atom in distribution.atoms()}
    found.update(tasks.allot for tasks in loads.model.classes if tasks.allot)
    for s, services in loads.services.items():
        found.update(
            atom / loads.speed(s) for distribution in services for atom in distribution.atoms()
        )
    return sorted(found)

"""The whole of a model as the kernel reads it."""

import math
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.measures.query import Query
from qcli.model.core import Model, TaskClass, Visit, steps_of
from qcli.model.distributions import Distribution, Empirical, Exponential, Mixture
from qcli.numerics.arrays import Array, Floats
from qcli.simulation.compiler.variants import leanest_variant
from qcli.simulation.kernel import codes
from qcli.simulation.kernel import records as r
from qcli.simulation.kernel.controls import level_key
from qcli.simulation.kernel.vec4 import LANE_COUNT, Lanes
from qcli.simulation.kernel.world import Cell, Entry, Stake, World
from qcli.simulation.lowering.directions import Aim, Worth, choose_aims
from qcli.simulation.lowering.flows import Level
from qcli.simulation.lowering.loads import LoadAnalysis, keeps_coming
from qcli.simulation.lowering.routes import Routes
from qcli.simulation.lowering.slots import CellLayout, TimeSlots
from qcli.simulation.lowering.stations import Stations
from qcli.simulation.lowering.tables import Laws, dtype_of, stream_key, table
from qcli.simulation.lowering.ziggurat import layers

_EXPIRIES = ("in_queue", "in_service", "unnoticed")
_ACTIONS = 2**14
_VAST = 500  # stations and classes
_TRACE_ROWS = 2**14


class Overload(NamedTuple):
    """What is known to grow for ever."""

    queues: frozenset[Level] = frozenset()
    rooms: frozenset[int] = frozenset()  # for which the retries do


@dataclass(frozen=True)
class SimulationPlan:
    model: Model
    cells: CellLayout
    clock: TimeSlots
    aims: list[Aim]
    priorities: list[int]  # by rank
    option_laws: list[list[int]]
    atoms: list[float]  # times and sizes that have a chance of their own
    variant: str  # of the kernel
    head: bytes  # a World, before its tables are bound
    fixed: dict[str, Array]
    changing: dict[str, Array]  # each replication has a copy

    @property
    def world(self) -> World:
        return World.from_buffer_copy(self.head)

    @cached_property
    def is_out_of_step(self) -> bool:
        """Whether something recurs at fixed times that may not repeat with the model's period."""
        model, period = self.model, self.clock.period
        if not period:
            return False
        cycles = [c.arrivals.mean for c in model.classes if c.arrivals and not c.arrivals.variance]
        for breakdowns in filter(None, (station.breakdowns for station in model.stations)):
            if not breakdowns.every.variance:
                cycles.append(breakdowns.every.mean + breakdowns.repair.mean)
        if any(not math.isclose(period / cycle, round(period / cycle)) for cycle in cycles):
            return True
        return any(tasks.think and not tasks.think.variance for tasks in model.classes)

    def rooms_ahead(self, tasks: Array) -> Array:
        """The room that each of these tasks needs for its next visit."""
        section = self.changing["pairs"]["room"][tasks["bound_pair"]]
        stations = self.fixed["nodes"]["station"][tasks["node"]]
        return np.asarray(np.where(section, section, self.changing["stations"]["room"][stations]))


def lower(
    loads: LoadAnalysis,
    queries: Sequence[Query],
    clock: TimeSlots,
    overload: Overload = Overload(),  # noqa: B008
    *,
    controlled: bool = False,
    traced: bool = False,
    backlog: Mapping[int, int] | None = None,
) -> SimulationPlan:
    model, laws, world = loads.model, Laws(), World()
    cells, priorities = CellLayout(model, queries), _priorities(model)
    ranks = {priority: rank for rank, priority in enumerate(priorities)}
    stations = Stations(loads, laws, cells, len(ranks), traced=traced)
    worth = Worth(loads, choose_aims(loads) if controlled else [])
    routes = Routes(model, laws, worth, ranks, lambda k, s: stations.pair_index.get((k, s), 0))
    _add_onward(model, stations, routes)
    sources = [_source(k, model, laws, cells, routes, ranks) for k in range(len(model.classes))]
    for k, _ in stations.pair_index:
        sources[k].has_pairs = 1
    for source in sources:
        if (node := routes.nodes[source.route]).kind == codes.VISIT:
            source.first_pair = node.pair
            source.first_cell = max(stations.pairs[node.pair].cell, node.station)
    for k, count in (backlog or {}).items():
        sources[k].backlog = count
    for s, queue, priority in overload.queues:
        stations.swamp(s, queue, ranks.get(priority, 0), loads.visit_rate * (model.period or 0))
    for room in overload.rooms:
        stations.rooms[room].besieged = 1
    option_laws = [[laws.index(way.service) for way in tasks.options] for tasks in model.classes]
    clock.lower(world, laws)
    times, sizes = _typical(loads)
    changing = {
        "cells": table(Cell, cells.lower(world, laws, times, sizes)),
        "profiles": table(r.Profile, _profiles(model, laws)),
        "sources": table(r.Source, sources),
        "stations": table(r.Station, stations.records),
        "queues": table(r.Queue, stations.queues),
        "groups": table(r.Group, stations.groups),
        "machines": table(r.Machine, stations.machines),
        "rooms": table(r.Room, stations.rooms),
        "pairs": table(r.Pair, stations.pairs),
        "levels": np.zeros(stations.level_count, dtype_of(r.Level)),
        "actions": np.zeros(_ACTIONS if any(option_laws) else 1, dtype_of(Entry)),
    }
    fixed = {
        "layers": layers(),
        "laws": table(r.Law, laws.records),
        "edges": table(r.Edge, laws.edges),
        "nodes": table(r.Node, routes.nodes),
        "links": np.array(stations.links, dtype=np.int64),
        "pair_index": table(Entry, stations.hashed_pairs()),
        "stakes": table(Stake, _stakes(model, worth)),
        "node_gains": _gains(routes.node_gains, len(routes.nodes), worth),
        "edge_gains": _gains(routes.edge_gains, len(laws.edges), worth),
    }
    _count(world, {**changing, **fixed})
    _set_switches(world, loads, laws, queries)
    _aim(world, worth.aims, ranks)
    world.depth, world.row_limit = routes.depth, _TRACE_ROWS * traced
    atoms = _atoms(loads, laws)
    return SimulationPlan(
        model,
        cells,
        clock,
        worth.aims,
        priorities,
        option_laws,
        atoms,
        leanest_variant(world, {**changing, **fixed}),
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


def _add_onward(model: Model, stations: Stations, routes: Routes) -> None:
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
    k: int, model: Model, laws: Laws, cells: CellLayout, routes: Routes, ranks: dict[int, int]
) -> r.Source:
    tasks = model.classes[k]
    batch = tasks.batch
    if batch and 0 in batch.atoms():
        chances = batch.atoms()
        chances[1] = chances.get(1, 0.0) + chances.pop(0)
        batch = Empirical(*zip(*sorted(chances.items()), strict=True))
    source = r.Source(
        route=routes.of_class(k),
        priority=ranks[tasks.priority],
        law=laws.index(tasks.options[0].service if tasks.options else tasks.service),
        size=laws.index(tasks.size),
        redraws=tasks.redraws_size and tasks.size is not None,
        batch=laws.index(batch),
        population=tasks.population or 0,
        choosy=bool(tasks.balk or tasks.supersede),
        retry=laws.index(tasks.retry.after if tasks.retry else None),
        retry_chance=tasks.retry.probability if tasks.retry else 0.0,
        supersedes=tasks.supersede,
        patience=laws.index(tasks.patience),
        expires=_EXPIRIES.index(tasks.expires),
        allot=math.inf if tasks.allot is None else tasks.allot,
        unnoticed=tasks.completion == "unnoticed",
        chance=tasks.success,
        reward=tasks.reward,
        piles=keeps_coming(tasks),
        cell=max(cells.find("at", None, k), cells.system),
        key=stream_key("class", tasks.name),
    )
    source.first_balk, source.balk_count = laws.add_edges(r.Edge(n, 0, p) for n, p in tasks.balk)
    pause = tasks.think if tasks.population else tasks.arrivals
    if isinstance(pause, Exponential):
        source.base_rate = 1 / pause.mean
    elif tasks.population:
        source.think = laws.index(pause)
    else:
        source.gap = laws.index(pause)
    return source


def _profiles(model: Model, laws: Laws) -> list[r.Profile]:
    given = [(codes.RATE, k, tasks.arrival_profile) for k, tasks in enumerate(model.classes)]
    for s, station in enumerate(model.stations):
        given += [(codes.STAFF, s, station.shifts), (codes.SPEED, s, station.speed_profile)]
    profiles = []
    for kind, owner, profile in given:
        if profile:
            steps = zip(profile.starts, profile.values, strict=True)
            edges = laws.add_edges(r.Edge(start, 0, value) for start, value in steps)
            profiles.append(r.Profile(kind, owner, *edges, profile.period or 0.0))
    return profiles


def _aim(world: World, aims: list[Aim], ranks: dict[int, int]) -> None:
    world.controlled = bool(aims)
    firsts = [level_key(aim.station, 0) for aim in aims]
    world.ledger.first = Lanes.of(firsts + [math.inf] * (LANE_COUNT - len(aims)))
    world.ledger.last = Lanes.of(level_key(s, ranks.get(priority, 0)) for s, priority in aims)


def _stakes(model: Model, worth: Worth) -> list[Stake]:
    return [
        Stake(Lanes.of(worth.of_route(k, tasks.route, last=True)), Lanes.of(worth.per_visit(k)))
        for k, tasks in enumerate(model.classes if worth.aims else ())
    ]


def _gains(gains: dict[int, Floats], count: int, worth: Worth) -> Floats:
    dense = np.zeros((count if worth.aims else 0, LANE_COUNT))
    for index, gain in gains.items() if worth.aims else ():
        dense[index, : len(gain)] = gain
    return dense


def _count(world: World, tables: dict[str, Array]) -> None:
    for name, records in tables.items():
        if name.removesuffix("s") + "_count" in World.__annotations__:
            setattr(world, name.removesuffix("s") + "_count", len(records))
    world.pair_mask, world.action_mask = len(tables["pair_index"]) - 1, len(tables["actions"]) - 1
    world.station_timers = 2 * world.source_count
    world.machine_timers = world.station_timers + world.station_count
    world.profile_timers = world.machine_timers + world.machine_count
    world.clock_timers = world.profile_timers + world.profile_count
    world.task_timers = world.clock_timers + 3


def _set_switches(
    world: World, loads: LoadAnalysis, laws: Laws, queries: Collection[Query]
) -> None:
    together = {"allot", "options", "shifts", "speed_profile", "per_size"} & loads.features
    world.ties = bool(together) or any(law.atoms() for law in _times(loads, laws))
    world.sized = bool({"size", "step_size"} & loads.features)
    world.rewarded = any(query.measure.kind == "reward_share" for query in queries)
    world.spreads = any(query.measure.kind.endswith(("_sd", "_variance")) for query in queries)
    world.vast = world.station_count + world.source_count > _VAST
    world.checking = os.environ.get("QCLI_CHECK_INVARIANTS", "0") not in ("", "0")
    world.follows = any(
        not query.measure.is_time_average and query.measure.dimension in ("time", "share")
        for query in queries
    )


def _times(loads: LoadAnalysis, laws: Laws) -> list[Distribution]:
    """The laws, but for those of counts."""
    steps = (step for tasks in loads.model.classes for step in steps_of(tasks.route))
    counts = {id(getattr(step, "count", None)) for step in steps}
    services = [law for found in loads.services.values() for law in found]
    return [law for law in laws.listed if id(law) not in counts] + services


def _typical(loads: LoadAnalysis) -> tuple[list[float], list[float]]:
    """Of times, and of sizes."""
    model = loads.model
    times = [law.mean / loads.speed(s) for s, laws in loads.services.items() for law in laws]
    times += [tasks.patience.mean for tasks in model.classes if tasks.patience]
    times += [s.breakdowns.repair.mean for s in model.stations if s.breakdowns]
    sizes = [tasks.size for tasks in model.classes]
    if "step_size" in loads.features:
        steps = (step for tasks in model.classes for step in steps_of(tasks.route))
        sizes += [step.size for step in steps if isinstance(step, Visit)]
    # A bin of its own is needed for every fixed time, however far below the mean it lies.
    for s, laws in loads.services.items():
        times += [part / loads.speed(s) for law in laws for part in _small_parts(law)]
    longest = [max(times, default=1.0), loads.longest_task, (model.period or 0) / 2**20]
    amounts = [part for size in sizes if size for part in (size.mean, *_small_parts(size))]
    return [*times, max(longest)], amounts


def _small_parts(law: Distribution) -> list[float]:
    """The least positive value that a distribution lists, or the means of its alternatives."""
    if isinstance(law, Mixture):
        return [min(value, law.mean) for p in law.parts for value in (p.mean, *_small_parts(p))]
    return [min([law.mean, *filter(None, law.atoms())])]


def _atoms(loads: LoadAnalysis, laws: Laws) -> list[float]:
    found = {atom for law in laws.listed for atom in law.atoms()}
    found.update(tasks.allot for tasks in loads.model.classes if tasks.allot)
    for s, services in loads.services.items():
        found.update(atom / loads.speed(s) for law in services for atom in law.atoms())
    return sorted(found)

"""Which stations can change the arrivals at another station."""

from collections.abc import Iterable
from typing import assert_never

from qcli.model.core import Choose, IfBusy, Model, Repeat, Route, Shortest, Visit
from qcli.model.reach import reachable_stations, route_stations


def upstream_of(model: Model, stations: Iterable[int]) -> frozenset[int]:
    """These stations, and all whose departures or state can change the arrivals at them.

    It may hold too many stations, but never too few. Blocking, which acts against the direction
    of the routes, is not taken into account.
    """
    predecessors = model.memoized(_predecessors)
    found = set(stations)
    frontier = list(found)
    while frontier:
        new = predecessors[frontier.pop()] - found
        found |= new
        frontier += new
    return frozenset(found)


def _predecessors(model: Model) -> list[set[int]]:
    predecessors: list[set[int]] = [set() for _ in model.stations]
    tables = {id(tasks.next): tasks.next for tasks in model.classes if tasks.next}
    shared = {index: station.next for index, station in enumerate(model.stations)}
    for table in (shared, *tables.values()):
        for source, onward in table.items():
            for target, _ in onward:
                predecessors[target].add(source)
    for tasks, reached in zip(model.classes, reachable_stations(model), strict=True):
        # The tasks of a closed class come back from wherever they have been.
        _link(tasks.route, reached if tasks.population else frozenset(), predecessors)
    return predecessors


def _link(route: Route, before: frozenset[int], predecessors: list[set[int]]) -> frozenset[int]:
    """Record the predecessors along a route, and return those of whatever follows it."""
    for step in route:
        match step:
            case Visit():
                predecessors[step.station] |= before
                before = frozenset({step.station})
            case Shortest():
                for station in step.stations:
                    predecessors[station].update(before, step.stations)
                before = frozenset(step.stations)
            case Repeat():
                before |= _link(step.route, before | route_stations(step.route)[1], predecessors)
            case Choose():
                ends = [_link(branch, before, predecessors) for _, branch in step.branches]
                before = frozenset().union(*ends)
            case IfBusy():
                asked = before | {step.station}
                before = _link(step.route, asked, predecessors)
                before |= _link(step.otherwise, asked, predecessors)
            case _:
                assert_never(step)
    return before

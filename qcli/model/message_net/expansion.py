"""Expands the `network` shorthand of a model file into stations and classes."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from math import inf
from typing import NamedTuple

from qcli.model.core import (
    Choose,
    Flow,
    Link,
    MessageNet,
    NextStations,
    PerSize,
    Route,
    Station,
    TaskClass,
    Visit,
)
from qcli.model.distributions import Deterministic

_LinkShares = dict[str, list[tuple[int, float]]]  # node -> (outgoing link, share of messages)
_Routing = tuple[Route, Mapping[int, NextStations] | None]


class Expansion(NamedTuple):
    """The stations, classes and nodes of a message network."""

    stations: tuple[Station, ...]  # the links in their order, then handling, then delays
    classes: tuple[TaskClass, ...]  # one for each flow, in their order
    nodes: dict[str, tuple[int, ...]]  # node -> its outgoing links


class NoPathError(ValueError):
    """A flow whose messages cannot, or might not, reach their target."""

    def __init__(self, message: str, flow: Flow) -> None:
        super().__init__(message, flow)
        self.flow = flow

    def __str__(self) -> str:
        return str(self.args[0])


def expand(net: MessageNet) -> Expansion:
    """Make a station of each link and a class of each flow, or raise NoPathError."""
    builder = _NetBuilder(net)
    for flow in net.flows:
        builder.check_path(flow)
    if net.routing == "optimal":
        from qcli.model.message_net.flow_deviation import optimal_splits

        routings = list(map(builder.over_paths, net.flows, optimal_splits(net)))
    else:
        routings = [builder.hop_by_hop(flow) for flow in net.flows]
    classes = tuple(
        replace(flow.tasks, route=route, next=next_stations, redraws_size=net.lengths == "redrawn")
        for flow, (route, next_stations) in zip(net.flows, routings, strict=True)
    )
    nodes = {node: tuple(links) for node, links in builder.leaving.items() if links}
    return Expansion(tuple(builder.stations), classes, nodes)


def link_name(link: Link) -> str:
    """Return the name of a link's station, such as `A>B`."""
    return f"{link.source}>{link.target}"


class _NetBuilder:
    """Builds the stations of a message network and the routes through them."""

    def __init__(self, net: MessageNet) -> None:
        self.net, self.links = net, net.links
        self.stations = [
            Station(link_name(link), link.channels, service=PerSize(1 / link.capacity))
            for link in net.links
        ]
        self.handling = {node.name: self._add(node) for node in net.handling}
        self.delays = {
            index: self._add(
                Station(f"{link_name(link)} delay", inf, service=Deterministic(link.delay))
            )
            for index, link in enumerate(net.links)
            if link.delay
        }
        self.leaving: dict[str, list[int]] = {}
        self.entering: dict[str, list[int]] = {}
        for index, link in enumerate(net.links):
            self.leaving.setdefault(link.source, []).append(index)
            self.entering.setdefault(link.target, []).append(index)
        self._shares: dict[str, _LinkShares] = {}
        self._next_tables: dict[str, dict[int, NextStations]] = {}
        self._checked: dict[str, set[str]] = {}

    def _add(self, station: Station) -> int:
        self.stations.append(station)
        return len(self.stations) - 1

    def check_path(self, flow: Flow) -> None:
        """Raise NoPathError unless every message of a flow can reach its target."""
        shares = self.shares(flow.target)
        if flow.source not in shares:
            raise NoPathError(f"no path leads from {flow.source} to {flow.target}", flow)
        checked = self._checked.setdefault(flow.target, set())
        if self.net.routing != "random" or flow.source in checked:
            return
        reached = _hop_counts(
            flow.source, lambda node: (self.links[k].target for k, _ in shares.get(node, ()))
        )
        for node in reached:
            if node not in shares:
                raise NoPathError(
                    f"under random routing a message from {flow.source} can get to {node}, "
                    f"and no path leads from there to {flow.target}",
                    flow,
                )
        checked.update(reached)

    def shares(self, target: str) -> _LinkShares:
        """Return the routing table for `target`, for each node that has a path to it."""
        if target not in self._shares:
            hops = _hop_counts(
                target, lambda node: (self.links[k].source for k in self.entering.get(node, ()))
            )
            split = self._random_shares if self.net.routing == "random" else self._fewest_hop_shares
            self._shares[target] = split(hops) | {target: []}
        return self._shares[target]

    def _random_shares(self, hops: dict[str, int]) -> _LinkShares:
        return {
            node: [(link, 1 / len(self.leaving[node])) for link in self.leaving.get(node, ())]
            for node in hops
        }

    def _fewest_hop_shares(self, hops: dict[str, int]) -> _LinkShares:
        """Weight each link by the shortest paths that use it, so that all get an equal share."""
        paths: dict[str, int] = {}
        shares: _LinkShares = {}
        for node, distance in hops.items():
            closer = {
                link: paths[self.links[link].target]
                for link in self.leaving.get(node, ())
                if hops.get(self.links[link].target) == distance - 1
            }
            paths[node] = sum(closer.values()) or 1
            shares[node] = [(link, count / paths[node]) for link, count in closer.items()]
        return shares

    def hop_by_hop(self, flow: Flow) -> _Routing:
        """Return a fixed route up to the first choice of links, and a `next` table from there.

        Shortest paths can be too many to list, and random routing has infinitely many paths.
        """
        shares, node, path = self.shares(flow.target), flow.source, []
        while len(shares[node]) == 1:
            path.append(shares[node][0][0])
            node = self.links[path[-1]].target
        route = self._route_along(flow.source, path)
        if node == flow.target:
            return route, None
        choice = Choose(tuple((share, (Visit(link),)) for link, share in shares[node]))
        return (*route, choice), self._next_table(flow.target)

    def over_paths(self, flow: Flow, split: Sequence[tuple[float, Sequence[int]]]) -> _Routing:
        """Return a route that chooses among paths with the given shares."""
        branches = tuple((share, self._route_along(flow.source, path)) for share, path in split)
        return (branches[0][1] if len(branches) == 1 else (Choose(branches),)), None

    def _route_along(self, source: str, path: Sequence[int]) -> Route:
        stations = [self.handling.get(source)]
        for link in path:
            stations += self._hop(link)
        return tuple(Visit(station) for station in stations if station is not None)

    def _hop(self, link: int) -> list[int]:
        """Return the stations of one hop: the link, its delay, and handling at the next node."""
        stations = (link, self.delays.get(link), self.handling.get(self.links[link].target))
        return [station for station in stations if station is not None]

    def _next_table(self, target: str) -> dict[int, NextStations]:
        """Return the `next` table for a target, which all flows to it share."""
        if target not in self._next_tables:
            shares, next_stations = self.shares(target), self._next_tables.setdefault(target, {})
            for link in (link for options in shares.values() for link, _ in options):
                stations = self._hop(link)
                for station, successor in pairwise(stations):
                    next_stations[station] = ((successor, 1.0),)
                next_stations[stations[-1]] = tuple(shares.get(self.links[link].target, ()))
        return self._next_tables[target]


def _hop_counts(start: str, neighbours: Callable[[str], Iterable[str]]) -> dict[str, int]:
    """Return the number of hops to each reachable node, by breadth-first search."""
    hops, frontier = {start: 0}, deque([start])
    while frontier:
        node = frontier.popleft()
        for other in neighbours(node):
            if other not in hops:
                hops[other] = hops[node] + 1
                frontier.append(other)
    return hops

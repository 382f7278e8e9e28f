"""The stations and classes that the `network` shorthand stands for."""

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

Shares = dict[str, list[tuple[int, float]]]  # node -> (outgoing link, share of messages)
Routing = tuple[Route, Mapping[int, NextStations] | None]


class Expansion(NamedTuple):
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
    layout = _Layout(net)
    for flow in net.flows:
        layout.check(flow)
    if net.routing == "optimal":
        from qcli.model.message_net.flow_deviation import best_splits

        routings = list(map(layout.over_paths, net.flows, best_splits(net)))
    else:
        routings = [layout.hop_by_hop(flow) for flow in net.flows]
    classes = tuple(
        replace(flow.tasks, route=route, next=onward, redraws_size=net.lengths == "redrawn")
        for flow, (route, onward) in zip(net.flows, routings, strict=True)
    )
    nodes = {node: tuple(links) for node, links in layout.leaving.items() if links}
    return Expansion(tuple(layout.stations), classes, nodes)


def link_name(link: Link) -> str:
    return f"{link.source}>{link.target}"


class _Layout:
    """The stations of a net, and the ways through them."""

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
        self._shares: dict[str, Shares] = {}
        self._onward: dict[str, dict[int, NextStations]] = {}
        self._safe: dict[str, set[str]] = {}

    def _add(self, station: Station) -> int:
        self.stations.append(station)
        return len(self.stations) - 1

    def check(self, flow: Flow) -> None:
        shares = self.shares(flow.target)
        if flow.source not in shares:
            raise NoPathError(f"no path leads from {flow.source} to {flow.target}", flow)
        safe = self._safe.setdefault(flow.target, set())
        if self.net.routing != "random" or flow.source in safe:
            return
        reached = _spread(
            flow.source, lambda node: (self.links[k].target for k, _ in shares.get(node, ()))
        )
        for node in reached:
            if node not in shares:
                raise NoPathError(
                    f"under random routing a message from {flow.source} can get to {node}, "
                    f"and no path leads from there to {flow.target}",
                    flow,
                )
        safe.update(reached)

    def shares(self, target: str) -> Shares:
        """Where messages for `target` go, from each node that has a path to it."""
        if target not in self._shares:
            hops = _spread(
                target, lambda node: (self.links[k].source for k in self.entering.get(node, ()))
            )
            split = self._at_random if self.net.routing == "random" else self._by_fewest_hops
            self._shares[target] = split(hops) | {target: []}
        return self._shares[target]

    def _at_random(self, hops: dict[str, int]) -> Shares:
        return {
            node: [(link, 1 / len(self.leaving[node])) for link in self.leaving.get(node, ())]
            for node in hops
        }

    def _by_fewest_hops(self, hops: dict[str, int]) -> Shares:
        """A link's share is its share of the tied paths, so that each path gets the same."""
        paths: dict[str, int] = {}
        shares: Shares = {}
        for node, distance in hops.items():
            closer = {
                link: paths[self.links[link].target]
                for link in self.leaving.get(node, ())
                if hops.get(self.links[link].target) == distance - 1
            }
            paths[node] = sum(closer.values()) or 1
            shares[node] = [(link, count / paths[node]) for link, count in closer.items()]
        return shares

    def hop_by_hop(self, flow: Flow) -> Routing:
        """A plain route as far as there is no choice, and `next` from there on.

        Tied paths can be too many to list, and random routing has no end of them.
        """
        shares, node, path = self.shares(flow.target), flow.source, []
        while len(shares[node]) == 1:
            path.append(shares[node][0][0])
            node = self.links[path[-1]].target
        route = self._along(flow.source, path)
        if node == flow.target:
            return route, None
        fork = Choose(tuple((share, (Visit(link),)) for link, share in shares[node]))
        return (*route, fork), self._onward_to(flow.target)

    def over_paths(self, flow: Flow, split: Sequence[tuple[float, Sequence[int]]]) -> Routing:
        branches = tuple((share, self._along(flow.source, path)) for share, path in split)
        return (branches[0][1] if len(branches) == 1 else (Choose(branches),)), None

    def _along(self, source: str, path: Sequence[int]) -> Route:
        stops = [self.handling.get(source)]
        for link in path:
            stops += self._hop(link)
        return tuple(Visit(station) for station in stops if station is not None)

    def _hop(self, link: int) -> list[int]:
        stops = (link, self.delays.get(link), self.handling.get(self.links[link].target))
        return [station for station in stops if station is not None]

    def _onward_to(self, target: str) -> dict[int, NextStations]:
        """One table serves all the flows to a target."""
        if target not in self._onward:
            shares, onward = self.shares(target), self._onward.setdefault(target, {})
            for link in (link for options in shares.values() for link, _ in options):
                stops = self._hop(link)
                for station, following in pairwise(stops):
                    onward[station] = ((following, 1.0),)
                onward[stops[-1]] = tuple(shares.get(self.links[link].target, ()))
        return self._onward[target]


def _spread(start: str, neighbours: Callable[[str], Iterable[str]]) -> dict[str, int]:
    """The hops to every node that can be reached, nearest first."""
    hops, frontier = {start: 0}, deque([start])
    while frontier:
        node = frontier.popleft()
        for other in neighbours(node):
            if other not in hops:
                hops[other] = hops[node] + 1
                frontier.append(other)
    return hops

"""`routing: optimal`: the static split of each flow among paths that minimizes the mean delay.

The flow deviation method (Fratta, Gerla and Kleinrock 1973) finds the paths: a flow gains a path
whenever that is shorter, at the marginal delays, than those in use. `splitting.py` then divides the
traffic among the paths found so far. Delays follow Kleinrock's independence assumption.
"""

import heapq
import math
from collections import defaultdict

import numpy as np

from qcli.model.core import MessageNet, PerSize, Station, TaskClass
from qcli.model.message_net.splitting import LinkQueues, PathSplit
from qcli.numerics.arrays import Floats

Path = tuple[int, ...]  # of links

_SATURATED = 1 - 1e-6  # a queue this busy under the best split counts as saturated
_OVERLOAD_TOLERANCE = 0.999  # in overload, stop within 0.1% of the least peak utilization
_MIN_SHARE = 1e-9
_MAX_ROUNDS = 200


def optimal_splits(net: MessageNet) -> list[list[tuple[float, Path]]]:
    """Return the (share, path) pairs of each flow.

    If no routing carries the load, return the least overloaded one.
    """
    search = _FlowDeviation(net)
    search.raise_load()
    return search.splits()


class _FlowDeviation:
    """The state of the search. Its queues are the links, then the nodes with a handling time."""

    def __init__(self, net: MessageNet) -> None:
        self.net = net
        self.handling = {node.name: len(net.links) + i for i, node in enumerate(net.handling)}
        self.leaving: dict[str, list[int]] = defaultdict(list)
        for index, link in enumerate(net.links):
            self.leaving[link.source].append(index)
        self.rates = np.array([flow.tasks.arrival_rate for flow in net.flows])
        self.sizes = [flow.tasks.size.mean if flow.tasks.size else 0.0 for flow in net.flows]
        self.times = {size: self._service_times(size) for size in set(self.sizes)}
        self.transit = np.array([link.delay for link in net.links])
        self.queues = self._queues()
        self.paths = list(enumerate(self._shortest_paths(np.ones(len(self.queues.servers)))))
        self.shares = np.ones(len(self.paths))
        self.demand, self.delays = self._columns(self.paths)

    def peak_utilization(self) -> float:
        """Return the highest utilization at the full load."""
        return float(np.max(self.demand @ self.shares / self.queues.servers))

    def raise_load(self) -> None:
        """Start with a fraction of the load that is feasible, and reroute as it is raised.

        The step sizes are heuristic, and affect only the speed.
        """
        busiest = 0.8
        while self.peak_utilization() > 0:
            load = min(1.0, busiest / self.peak_utilization())
            self._deviate(load, 1e-11 if load == 1 else 1e-3)
            busiest = self.peak_utilization() * load
            if load == 1 or busiest > _SATURATED:
                return
            close_enough = max(1, _OVERLOAD_TOLERANCE * self.peak_utilization())
            if self._peak_lower_bound(load) > close_enough:
                return
            self._prune((1 - busiest) / 1000)
            busiest = 1 - (1 - busiest) / 5

    def _peak_lower_bound(self, load: float) -> float:
        """Bound the peak utilization of every routing from below, by linear programming duality."""
        servers = self.queues.servers
        prices = self.queues.marginal_cost(self.demand @ self.shares * load) * np.isfinite(servers)
        cheapest, _ = self._columns(
            list(enumerate(self._shortest_paths(prices, with_delays=False)))
        )
        return float((prices @ cheapest).sum() / (prices @ np.where(prices > 0, servers, 0.0)))

    def splits(self) -> list[list[tuple[float, Path]]]:
        """Return the current (share, path) pairs of each flow."""
        found: list[list[tuple[float, Path]]] = [[] for _ in self.net.flows]
        self._prune(_MIN_SHARE)
        for (flow, path), share in zip(self.paths, self.shares.tolist(), strict=True):
            found[flow].append((share, path))
        return found

    def _deviate(self, load: float, tolerance: float) -> None:
        """Optimize the split and add shorter paths, until there is none."""
        for _ in range(_MAX_ROUNDS):
            split = self._split(load)
            self.shares = split.optimum(self.shares, tolerance)
            weights = self.queues.marginal_cost(split.demand @ self.shares)
            known = set(self.paths)
            candidates = [
                entry for entry in enumerate(self._shortest_paths(weights)) if entry not in known
            ]
            demand, delays = self._columns(candidates)
            in_use = split.per_flow(self.shares * (weights @ self.demand + self.delays))
            gains = weights @ demand + delays < in_use[[flow for flow, _ in candidates]] * (
                1 - tolerance
            )
            if not gains.any():
                return
            self.paths += [entry for entry, gain in zip(candidates, gains, strict=True) if gain]
            self.demand = np.hstack([self.demand, demand[:, gains]])
            self.delays = np.concatenate([self.delays, delays[gains]])
            self.shares = np.concatenate([self.shares, np.zeros(gains.sum())])

    def _split(self, load: float) -> PathSplit:
        flows = np.array([flow for flow, _ in self.paths], dtype=np.intp)
        return PathSplit(self.queues, self.demand * load, self.delays * load, flows)

    def _prune(self, min_share: float) -> None:
        """Drop the paths whose share is at most `min_share`."""
        keep = self.shares > min_share
        self.paths = [entry for entry, kept in zip(self.paths, keep, strict=True) if kept]
        self.demand, self.delays = self.demand[:, keep], self.delays[keep]
        split = self._split(1.0)
        self.shares = self.shares[keep] / split.per_flow(self.shares[keep])[split.flows]

    def _columns(self, paths: list[tuple[int, Path]]) -> tuple[Floats, Floats]:
        """Return each path's loads and messages in transit if its whole flow took it."""
        demand, delays = np.zeros((len(self.queues.servers), len(paths))), np.zeros(len(paths))
        for column, (flow, path) in enumerate(paths):
            links = [self.net.links[link] for link in path]
            nodes = [self.net.flows[flow].source, *(link.target for link in links)]
            used = [*path, *(self.handling[node] for node in nodes if node in self.handling)]
            demand[used, column] = self.rates[flow] * self.times[self.sizes[flow]][used]
            delays[column] = self.rates[flow] * sum(link.delay for link in links)
        return demand, delays

    def _shortest_paths(self, weights: Floats, *, with_delays: bool = True) -> list[Path]:
        """Return each flow's shortest path, with `weights` as the price of service time."""
        trees: dict[tuple[str, float], dict[str, Path]] = {}
        for flow, size in zip(self.net.flows, self.sizes, strict=True):
            if (flow.source, size) not in trees:
                costs = weights * self.times[size]
                if with_delays:
                    costs[: len(self.transit)] += self.transit
                trees[flow.source, size] = self._dijkstra(flow.source, costs.tolist())
        return [
            trees[flow.source, size][flow.target]
            for flow, size in zip(self.net.flows, self.sizes, strict=True)
        ]

    def _dijkstra(self, source: str, costs: list[float]) -> dict[str, Path]:
        paths: dict[str, Path] = {}
        frontier: list[tuple[float, Path, str]] = [(0.0, (), source)]
        while frontier:
            length, path, node = heapq.heappop(frontier)
            if node in paths:
                continue
            paths[node] = path
            length += costs[self.handling[node]] if node in self.handling else 0.0
            for index in self.leaving[node]:
                link = self.net.links[index]
                if link.target not in paths:
                    heapq.heappush(frontier, (length + costs[index], (*path, index), link.target))
        return paths

    def _service_times(self, size: float) -> Floats:
        links = [size / link.capacity for link in self.net.links]
        return np.array(links + [_handling_time(node, size) for node in self.net.handling])

    def _queues(self) -> LinkQueues:
        """Describe the queues, assuming that each sees the whole network's mix of lengths."""
        lengths = _length_scv([flow.tasks for flow in self.net.flows])
        servers: list[float] = [link.channels for link in self.net.links]
        variability = [lengths] * len(servers)
        for node in self.net.handling:
            servers.append(node.servers)
            if node.service and not isinstance(node.service, PerSize):
                variability.append(node.service.scv)
            else:
                variability.append(lengths)
        scv = np.array(variability)
        return LinkQueues(
            np.array(servers, dtype=float), (1 + np.where(scv < math.inf, scv, 1.0)) / 2
        )


def _handling_time(node: Station, size: float) -> float:
    if isinstance(node.service, PerSize):
        return size * node.service.time / node.speed
    return node.service.mean / node.speed if node.service else 0.0


def _length_scv(flows: list[TaskClass]) -> float:
    """Return the squared coefficient of variation of the length over all messages."""
    total, first, second = (
        sum(tasks.arrival_rate * tasks.size.moment(order) for tasks in flows if tasks.size)
        for order in range(3)
    )
    return second * total / first**2 - 1 if 0 < first < math.inf else 1.0

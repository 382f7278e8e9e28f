"""Lowering routes and `next` tables to one graph of nodes."""

from collections.abc import Callable, Sequence
from typing import assert_never

import numpy as np

from qcli.model.core import (
    Choose,
    IfBusy,
    Model,
    NextStations,
    Repeat,
    Route,
    Shortest,
    Step,
    TaskClass,
    Visit,
    steps_of,
)
from qcli.numerics.arrays import Floats
from qcli.simulation.kernel import codes
from qcli.simulation.kernel.records import EdgeRecord, RouteNode
from qcli.simulation.lowering.control_targets import ExpectedWork
from qcli.simulation.lowering.tables import DistributionTable


class RouteGraph:
    """Builds the route nodes, and the expected work of each branch for the control variates."""

    def __init__(
        self,
        model: Model,
        distributions: DistributionTable,
        expected_work: ExpectedWork,
        ranks: dict[int, int],
        pair_of: Callable[[int, int], int],
    ) -> None:
        self._model, self._distributions, self._expected_work = model, distributions, expected_work
        self._ranks, self._pair_of = ranks, pair_of
        self._any_next = any(station.next for station in model.stations)
        self.nodes = [RouteNode(codes.EXIT), RouteNode(codes.ONWARD)]
        self.nodes += (
            RouteNode(codes.VISIT, s, priority=-1, pair=-1, then=codes.ONWARD_NODE)
            for s in range(len(model.stations))
        )
        self.node_gains: dict[int, Floats] = {}
        self.edge_gains: dict[int, Floats] = {}
        self.depth = 0

    def of_class(self, k: int) -> int:
        """Add the route of class `k`, and return its first node."""
        tasks = self._model.classes[k]
        end = codes.ONWARD_NODE if self._any_next or tasks.next else codes.EXIT_NODE
        return self._route(k, tasks.route, end, 0)

    def onward(self, tasks: TaskClass, station: int, shares: NextStations) -> int:
        """Add and return the node for one station's row of a `next` table."""
        branches = [(share, codes.FIRST_VISIT_NODE + s) for s, share in shares if share > 0]
        leaving = 1 - sum(share for share, _ in branches)
        if leaving > 1e-12:
            branches.append((leaving, codes.EXIT_NODE))
        if len(branches) == 1:
            return branches[0][1]
        gains = [self._visits_from(tasks, node - codes.FIRST_VISIT_NODE) for _, node in branches]
        return self._choice(branches, gains, shared=True)

    def _visits_from(self, tasks: TaskClass, station: int) -> Floats:
        if station < 0 or not self._expected_work.control_targets:
            return self._expected_work.zero
        here = [target.station == station for target in self._expected_work.control_targets]
        return self._expected_work.visits_ahead(tasks, station) + here

    def _add(self, node: RouteNode) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1

    def _choice(
        self, branches: Sequence[tuple[float, int]], gains: Sequence[Floats], *, shared: bool
    ) -> int:
        probabilities, targets = zip(*branches, strict=True)
        first, count = self._distributions.add_outcomes(
            probabilities, (EdgeRecord(target=n) for n in targets)
        )
        if self._expected_work.control_targets:
            self.edge_gains.update(
                enumerate(np.array(gains) - np.array(probabilities) @ gains, first)
            )
        return self._add(RouteNode(codes.CHOOSE, first=first, count=count, shared=shared))

    def _route(self, k: int, route: Route, then: int, depth: int) -> int:
        for step in reversed(route):
            then = self._step(k, step, then, depth)
        return then

    def _step(self, k: int, step: Step, then: int, depth: int) -> int:
        """Add the nodes of a step that is followed by node `then`, and return the first."""
        match step:
            case Visit():
                service = self._distributions.index(step.service)
                size = self._distributions.index(step.size)
                priority = -1 if step.priority is None else self._ranks[step.priority]
                pair = self._pair_of(k, step.station)
                node = RouteNode(codes.VISIT, step.station, service, priority, size, pair, then)
                return self._add(node)
            case Shortest():
                visits = [self._step(k, Visit(s), then, depth) for s in step.stations]
                first, count = self._distributions.add_edges(EdgeRecord(target=n) for n in visits)
                return self._add(RouteNode(codes.SHORTEST, first=first, count=count))
            case IfBusy():
                busy = self._route(k, step.route, then, depth)
                free = self._route(k, step.otherwise, then, depth)
                return self._add(RouteNode(codes.IF_BUSY, step.station, body=busy, then=free))
            case Choose():
                shares, routes = zip(*step.branches, strict=True)
                entries = [self._route(k, route, then, depth) for route in routes]
                last = then == codes.ONWARD_NODE
                gains = [self._expected_work.of_route(k, route, last=last) for route in routes]
                return self._choice(list(zip(shares, entries, strict=True)), gains, shared=False)
            case Repeat():
                return self._repeat(k, step, then, depth)
            case _:
                assert_never(step)

    def _repeat(self, k: int, step: Repeat, then: int, depth: int) -> int:
        if not any(isinstance(inner, Visit | Shortest) for inner in steps_of(step.route)):
            return then
        self.depth = max(self.depth, depth + 1)
        again = self._add(RouteNode(codes.AGAIN, then=then, depth=depth))
        body = self.nodes[again].body = self._route(k, step.route, again, depth + 1)
        distribution = self._distributions.index(step.count)
        entry = self._add(
            RouteNode(codes.REPEAT, distribution=distribution, then=then, body=body, depth=depth)
        )
        self.node_gains[entry] = self._expected_work.of_route(k, step.route, last=False)
        return entry

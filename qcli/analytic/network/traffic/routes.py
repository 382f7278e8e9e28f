"""The mean flow of tasks through each step of a route, found without unrolling its loops."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple, assert_never

import numpy as np

from qcli.model.core import (
    Choose,
    Count,
    IfBusy,
    Model,
    Repeat,
    Route,
    Service,
    Shortest,
    Step,
    TaskClass,
    Visit,
    branches,
)
from qcli.model.distributions import Deterministic
from qcli.numerics.arrays import Floats

OUTSIDE = -1  # the origin of external arrivals
_UNCHANGED = -2  # in the effect of a loop's round: the station or size stays as it was
# The rate of tasks, by the station that they last left and the index of their size distribution.
FlowByState = dict[tuple[int, int], float]
_ZERO = Deterministic(0.0)


class FlowConditions(NamedTuple):
    """The parts of the routing that depend on the state of the network.

    The first two mappings are by (station, priority rank).
    """

    # The probability that the test of an `if_busy` holds. The default is 1/2.
    busy_probability: Mapping[tuple[int, int], float] = {}
    # The fraction of arrivals that an overloaded station serves. The default is 1.
    served_fraction: Mapping[tuple[int, int], float] = {}
    # How each `shortest` splits tasks among its stations. The default is an even split.
    shares: Mapping[tuple[int, ...], Floats] = {}
    successes_only: bool = False  # drop a task as soon as one of its services fails


class DistributionIndex:
    """Numbers the distinct distributions of service time and size. Index 0 stands for none."""

    def __init__(self) -> None:
        self.values: list[Service] = [_ZERO]
        self._by_value: dict[Service, int] = {_ZERO: 0}
        self._by_identity: dict[int, int] = {id(None): 0}  # hashing a distribution can be slow

    def index_of(self, dist: Service | None) -> int:
        """Return the index of a distribution, and add it if it is new."""
        found = self._by_identity.get(id(dist))
        if found is None:
            assert dist is not None
            found = self._by_value.setdefault(dist, len(self.values))
            self._by_identity[id(dist)] = found
            if found == len(self.values):
                self.values.append(dist)
        return found


class VisitKey(NamedTuple):
    """What distinguishes visits at a station. `service` and `size` index a `DistributionIndex`."""

    station: int
    service: int
    priority: int
    size: int


def priority_rank(model: Model, station: int, priority: int) -> int:
    """Return a priority as the station ranks it: 0 if all rank equally, otherwise 1 or more."""
    alike = model.stations[station].priorities == "ignore" or model.has_infinite_servers(station)
    return 0 if alike else priority + 1


class RouteFlow:
    """The flow of one class along its route, for an arrival rate of 1.

    `arrival_rates` holds the rate of each visit by the station that the tasks come from, and
    `departures` the flow that reaches the end of the route.
    """

    def __init__(
        self,
        model: Model,
        distributions: DistributionIndex,
        tasks: TaskClass,
        conditions: FlowConditions,
    ) -> None:
        self.model, self.tasks = model, tasks
        self.distributions, self.conditions = distributions, conditions
        self.arrival_rates: dict[tuple[int, VisitKey], float] = defaultdict(float)
        start = {(OUTSIDE, distributions.index_of(tasks.size)): 1.0}
        self.departures = self._route(tasks.route, start, record=True)

    def _route(self, route: Route, flow: FlowByState, *, record: bool) -> FlowByState:
        """Return the flow after a route. With `record`, add its visits to `arrival_rates`."""
        for step in route:
            match step:
                case Visit():
                    flow = self._visit(step, flow, record=record)
                case Repeat():
                    flow = self._repeat(step, flow, record=record)
                case Choose() | Shortest() | IfBusy():
                    flow = self._branch(step, flow, record=record)
                case _:
                    assert_never(step)
        return flow

    def _visit(self, visit: Visit, flow: FlowByState, *, record: bool) -> FlowByState:
        station, tasks = visit.station, self.tasks
        priority = tasks.priority if visit.priority is None else visit.priority
        priority = priority_rank(self.model, station, priority)
        service = self.distributions.index_of(self.model.service(tasks, visit))
        served_fraction = self.conditions.served_fraction.get((station, priority), 1.0)
        if self.conditions.successes_only:
            served_fraction *= tasks.success
        departures: FlowByState = defaultdict(float)
        for (origin, kept), rate in flow.items():
            size = kept if visit.size is None else self.distributions.index_of(visit.size)
            if record:
                self.arrival_rates[origin, VisitKey(station, service, priority, size)] += rate
            departures[station, size] += rate * served_fraction
        return departures

    def _repeat(self, step: Repeat, flow: FlowByState, *, record: bool) -> FlowByState:
        """Return the flow after a loop, by the generating function of its number of rounds."""
        one_round = self._route(step.route, {(_UNCHANGED, _UNCHANGED): 1.0}, record=False)
        counts, probabilities = _counts(step.count)

        def rounds(z: float) -> float:
            """E[1 + z + ... + z^(count - 1)]."""
            if z <= 0:
                return float(probabilities @ (counts > 0))
            terms = counts if z >= 1 else np.expm1(counts * np.log(z)) / (z - 1)
            return float(probabilities @ terms)

        if record:
            self._route(step.route, _compose(flow, _power_series(one_round, rounds)), record=True)
        return _compose(
            flow, _power_series(one_round, lambda z: float(probabilities @ min(z, 1.0) ** counts))
        )

    def _branch(self, step: Step, flow: FlowByState, *, record: bool) -> FlowByState:
        """Return the flow after a step that takes one of several routes."""
        weights, routes = zip(*branches(step), strict=True)
        if isinstance(step, Shortest):
            weights = tuple(self.conditions.shares.get(step.stations, weights))
        elif isinstance(step, IfBusy):
            key = step.station, priority_rank(self.model, step.station, self.tasks.priority)
            busy = self.conditions.busy_probability.get(key, weights[0])
            weights = busy, 1 - busy
        joined: FlowByState = defaultdict(float)
        for weight, route in zip(weights, routes, strict=True):
            part = {state: rate * weight for state, rate in flow.items()}
            for state, rate in self._route(route, part, record=record).items():
                joined[state] += rate
        return joined


@lru_cache(maxsize=64)
def _counts(count: Count) -> tuple[Floats, Floats]:
    """Return the values of a count and their probabilities."""
    atoms = count.atoms()
    return np.array(list(atoms), dtype=float), np.array(list(atoms.values()))


def _compose(flow: FlowByState, effect: FlowByState) -> FlowByState:
    """Apply to `flow` the changes of station and size that `effect` describes."""
    result: FlowByState = defaultdict(float)
    for (origin, kept), rate in flow.items():
        for (station, size), share in effect.items():
            state = (
                origin if station == _UNCHANGED else station,
                kept if size == _UNCHANGED else size,
            )
            result[state] += rate * share
    return result


def _power_series(one_round: FlowByState, series: Callable[[float], float]) -> FlowByState:
    """Evaluate a power series in the effect of one round of a loop.

    A round makes no visit, or moves the task, or moves it and draws a new size. Only the last round
    of each kind affects the final state, so three values of the scalar series determine the result.
    """
    moves = {
        state: p
        for state, p in one_round.items()
        if state[0] != _UNCHANGED and state[1] == _UNCHANGED and p
    }
    draws = {state: p for state, p in one_round.items() if state[1] != _UNCHANGED and p}
    unmoved = one_round.get((_UNCHANGED, _UNCHANGED), 0.0)
    moved, drawn = sum(moves.values()), sum(draws.values())
    untouched, undrawn = series(unmoved), series(unmoved + moved)
    total = series(unmoved + moved + drawn)
    last_draws = (total - untouched) * drawn / (moved + drawn) if drawn else 0.0
    parts = (
        (untouched, {(_UNCHANGED, _UNCHANGED): 1.0}),
        (undrawn - untouched, moves),
        (last_draws, draws),
        (total - undrawn - last_draws, _compose(draws, moves)),
    )
    result: FlowByState = defaultdict(float)
    for weight, states in parts:
        if weight > 1e-14 * total:  # a smaller weight is rounding error, not a real path
            whole = sum(states.values())
            for state, share in states.items():
                result[state] += weight * share / whole
    return result

"""The mean flow of tasks through each step of a route, without unrolling its loops."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qcli.model.core import (
    Choose,
    Count,
    Model,
    Repeat,
    Route,
    Service,
    Shortest,
    Step,
    TaskClass,
    Visit,
)
from qcli.model.distributions import Deterministic
from qcli.numerics.arrays import Floats

OUTSIDE = -1
_UNCHANGED = -2
# The rate of tasks by the station that they last left and the law of their size.
FlowByState = dict[tuple[int, int], float]
_ZERO = Deterministic(0.0)


class FlowConditions(NamedTuple):
    """What the flows depend on, besides the model. Keys are (station, rank)."""

    busy_probability: Mapping[
        tuple[int, int], float
    ] = {}  # the chance that `if_busy` holds; else a half
    served_fraction: Mapping[tuple[int, int], float] = {}  # the share that gets served; else all
    shares: Mapping[tuple[int, ...], Floats] = {}  # among the stations of `shortest`; else even
    successes_only: bool = False


class DistributionIndex:
    """A number for each distinct law of service or size."""

    def __init__(self) -> None:
        self.values: list[Service] = [_ZERO]
        self._by_value: dict[Service, int] = {_ZERO: 0}
        self._by_identity: dict[int, int] = {id(None): 0}  # hashing a law can be slow

    def index_of(self, distribution: Service | None) -> int:
        found = self._by_identity.get(id(distribution))
        if found is None:
            assert distribution is not None
            found = self._by_identity[id(distribution)] = self._by_value.setdefault(
                distribution, len(self.values)
            )
            if found == len(self.values):
                self.values.append(distribution)
        return found


class VisitKey(NamedTuple):
    """Visits that are alike to the station."""

    station: int
    service: int
    priority: int
    size: int


def priority_rank(model: Model, station: int, priority: int) -> int:
    """A priority as a station sees it: 0 where all rank alike."""
    alike = model.stations[station].priorities == "ignore" or model.has_infinite_servers(station)
    return 0 if alike else priority + 1


class RouteFlow:
    """The tasks of one class, at a rate of 1, followed to the end of their route."""

    def __init__(
        self,
        model: Model,
        distributions: DistributionIndex,
        tasks: TaskClass,
        conditions: FlowConditions,
    ) -> None:
        self.model, self.distributions, self.tasks, self.conditions = (
            model,
            distributions,
            tasks,
            conditions,
        )
        self.arrival_rates: dict[tuple[int, VisitKey], float] = defaultdict(float)  # by origin
        self.departures = self._route(
            tasks.route, {(OUTSIDE, distributions.index_of(tasks.size)): 1.0}, True
        )

    def _route(self, route: Route, flow: FlowByState, record: bool) -> FlowByState:
        for step in route:
            if isinstance(step, Visit):
                flow = self._visit(step, flow, record)
            elif isinstance(step, Repeat):
                flow = self._repeat(step, flow, record)
            else:
                joined: FlowByState = defaultdict(float)
                for probability, branch in self._weighted_branches(step):
                    part = {state: rate * probability for state, rate in flow.items()}
                    for state, rate in self._route(branch, part, record).items():
                        joined[state] += rate
                flow = joined
        return flow

    def _visit(self, visit: Visit, flow: FlowByState, record: bool) -> FlowByState:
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

    def _repeat(self, step: Repeat, flow: FlowByState, record: bool) -> FlowByState:
        one_round = self._route(step.route, {(_UNCHANGED, _UNCHANGED): 1.0}, False)
        counts, probabilities = _counts(step.count)

        def rounds(z: float) -> float:
            """E[1 + z + ... + z^(count - 1)]."""
            if z <= 0:
                return float(probabilities @ (counts > 0))
            terms = counts if z >= 1 else np.expm1(counts * np.log(z)) / (z - 1)
            return float(probabilities @ terms)

        if record:
            self._route(step.route, _compose(flow, _power_series(one_round, rounds)), True)
        return _compose(
            flow, _power_series(one_round, lambda z: float(probabilities @ min(z, 1.0) ** counts))
        )

    def _weighted_branches(self, step: Step) -> list[tuple[float, Route]]:
        if isinstance(step, Choose):
            return list(step.branches)
        if isinstance(step, Shortest):
            even = [1 / len(step.stations)] * len(step.stations)
            shares = self.conditions.shares.get(step.stations, even)
            return [
                (p, (Visit(station),)) for p, station in zip(shares, step.stations, strict=True)
            ]
        assert not isinstance(step, Visit | Repeat)
        key = step.station, priority_rank(self.model, step.station, self.tasks.priority)
        busy_probability = self.conditions.busy_probability.get(key, 0.5)
        return [(busy_probability, step.route), (1 - busy_probability, step.otherwise)]


@lru_cache(maxsize=64)
def _counts(count: Count) -> tuple[Floats, Floats]:
    atoms = count.atoms()
    return np.array(list(atoms), dtype=float), np.array(list(atoms.values()))


def _compose(flow: FlowByState, effect: FlowByState) -> FlowByState:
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
    """A power series in the effect of one round.

    A round makes no visit, or moves the task, or moves it and draws a size. Only the last round of
    each sort leaves a trace, so three values of the series settle the whole.
    """
    transfers = {
        state: p
        for state, p in one_round.items()
        if state[0] != _UNCHANGED and state[1] == _UNCHANGED and p
    }
    draws = {state: p for state, p in one_round.items() if state[1] != _UNCHANGED and p}
    unmoved, moved, drawn = (
        one_round.get((_UNCHANGED, _UNCHANGED), 0.0),
        sum(transfers.values()),
        sum(draws.values()),
    )
    untouched, undrawn, total = (
        series(unmoved),
        series(unmoved + moved),
        series(unmoved + moved + drawn),
    )
    last_draws = (total - untouched) * drawn / (moved + drawn) if drawn else 0.0
    parts = (
        (untouched, {(_UNCHANGED, _UNCHANGED): 1.0}),
        (undrawn - untouched, transfers),
        (last_draws, draws),
        (total - undrawn - last_draws, _compose(draws, transfers)),
    )
    result: FlowByState = defaultdict(float)
    for weight, states in parts:
        if weight > 1e-14 * total:  # what is less is rounding, and would be a false path
            whole = sum(states.values())
            for state, share in states.items():
                result[state] += weight * share / whole
    return result

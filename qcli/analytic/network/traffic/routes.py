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
_SAME = -2
# The rate of tasks by the station that they last left and the law of their size.
Spread = dict[tuple[int, int], float]
NOTHING = Deterministic(0.0)


class FlowConditions(NamedTuple):
    """What the flows depend on, besides the model. Keys are (station, rank)."""

    busy: Mapping[tuple[int, int], float] = {}  # the chance that `if_busy` holds; else a half
    passed: Mapping[tuple[int, int], float] = {}  # the share that gets served; else all
    shares: Mapping[tuple[int, ...], Floats] = {}  # among the stations of `shortest`; else even
    successes_only: bool = False


class DistributionIndex:
    """A number for each distinct law of service or size."""

    def __init__(self) -> None:
        self.listed: list[Service] = [NOTHING]
        self._by_value: dict[Service, int] = {NOTHING: 0}
        self._by_identity: dict[int, int] = {id(None): 0}  # hashing a law can be slow

    def number(self, law: Service | None) -> int:
        found = self._by_identity.get(id(law))
        if found is None:
            assert law is not None
            found = self._by_identity[id(law)] = self._by_value.setdefault(law, len(self.listed))
            if found == len(self.listed):
                self.listed.append(law)
        return found


class VisitKey(NamedTuple):
    """Visits that are alike to the station."""

    station: int
    service: int
    priority: int
    size: int


def rank(model: Model, station: int, priority: int) -> int:
    """A priority as a station sees it: 0 where all rank alike."""
    alike = model.stations[station].priorities == "ignore" or model.has_infinite_servers(station)
    return 0 if alike else priority + 1


class RouteFlow:
    """The tasks of one class, at a rate of 1, followed to the end of their route."""

    def __init__(
        self, model: Model, laws: DistributionIndex, tasks: TaskClass, conditions: FlowConditions
    ) -> None:
        self.model, self.laws, self.tasks, self.conditions = model, laws, tasks, conditions
        self.arrival_rates: dict[tuple[int, VisitKey], float] = defaultdict(float)  # by origin
        self.leaving = self._route(tasks.route, {(OUTSIDE, laws.number(tasks.size)): 1.0}, True)

    def _route(self, route: Route, flow: Spread, record: bool) -> Spread:
        for step in route:
            if isinstance(step, Visit):
                flow = self._visit(step, flow, record)
            elif isinstance(step, Repeat):
                flow = self._repeat(step, flow, record)
            else:
                joined: Spread = defaultdict(float)
                for chance, branch in self._branches(step):
                    part = {state: rate * chance for state, rate in flow.items()}
                    for state, rate in self._route(branch, part, record).items():
                        joined[state] += rate
                flow = joined
        return flow

    def _visit(self, visit: Visit, flow: Spread, record: bool) -> Spread:
        station, tasks = visit.station, self.tasks
        priority = tasks.priority if visit.priority is None else visit.priority
        priority = rank(self.model, station, priority)
        service = self.laws.number(self.model.service(tasks, visit))
        passed = self.conditions.passed.get((station, priority), 1.0)
        if self.conditions.successes_only:
            passed *= tasks.success
        leaving: Spread = defaultdict(float)
        for (origin, kept), rate in flow.items():
            size = kept if visit.size is None else self.laws.number(visit.size)
            if record:
                self.arrival_rates[origin, VisitKey(station, service, priority, size)] += rate
            leaving[station, size] += rate * passed
        return leaving

    def _repeat(self, step: Repeat, flow: Spread, record: bool) -> Spread:
        once = self._route(step.route, {(_SAME, _SAME): 1.0}, False)
        counts, chances = _counts(step.count)

        def rounds(z: float) -> float:
            """E[1 + z + ... + z^(count - 1)]."""
            if z <= 0:
                return float(chances @ (counts > 0))
            terms = counts if z >= 1 else np.expm1(counts * np.log(z)) / (z - 1)
            return float(chances @ terms)

        if record:
            self._route(step.route, _then(flow, _series(once, rounds)), True)
        return _then(flow, _series(once, lambda z: float(chances @ min(z, 1.0) ** counts)))

    def _branches(self, step: Step) -> list[tuple[float, Route]]:
        if isinstance(step, Choose):
            return list(step.branches)
        if isinstance(step, Shortest):
            even = [1 / len(step.stations)] * len(step.stations)
            shares = self.conditions.shares.get(step.stations, even)
            return [
                (p, (Visit(station),)) for p, station in zip(shares, step.stations, strict=True)
            ]
        assert not isinstance(step, Visit | Repeat)
        asked = step.station, rank(self.model, step.station, self.tasks.priority)
        busy = self.conditions.busy.get(asked, 0.5)
        return [(busy, step.route), (1 - busy, step.otherwise)]


@lru_cache(maxsize=64)
def _counts(count: Count) -> tuple[Floats, Floats]:
    atoms = count.atoms()
    return np.array(list(atoms), dtype=float), np.array(list(atoms.values()))


def _then(flow: Spread, effect: Spread) -> Spread:
    result: Spread = defaultdict(float)
    for (origin, kept), rate in flow.items():
        for (station, size), share in effect.items():
            state = (origin if station == _SAME else station, kept if size == _SAME else size)
            result[state] += rate * share
    return result


def _series(once: Spread, series: Callable[[float], float]) -> Spread:
    """A power series in the effect of one round.

    A round makes no visit, or moves the task, or moves it and draws a size. Only the last round of
    each sort leaves a trace, so three values of the series settle the whole.
    """
    moves = {state: p for state, p in once.items() if state[0] != _SAME and state[1] == _SAME and p}
    draws = {state: p for state, p in once.items() if state[1] != _SAME and p}
    idle, moved, drawn = once.get((_SAME, _SAME), 0.0), sum(moves.values()), sum(draws.values())
    untouched, undrawn, total = series(idle), series(idle + moved), series(idle + moved + drawn)
    last_draws = (total - untouched) * drawn / (moved + drawn) if drawn else 0.0
    parts = (
        (untouched, {(_SAME, _SAME): 1.0}),
        (undrawn - untouched, moves),
        (last_draws, draws),
        (total - undrawn - last_draws, _then(draws, moves)),
    )
    result: Spread = defaultdict(float)
    for weight, states in parts:
        if weight > 1e-14 * total:  # what is less is rounding, and would be a false path
            whole = sum(states.values())
            for state, share in states.items():
                result[state] += weight * share / whole
    return result

"""The figures that are sums over visits: rates, utilizations, and means by Little's law."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.analytic.network.analysis import Analysis, Grade, Graded
from qcli.analytic.network.traffic.flows import TrafficFlows
from qcli.errors import NotApplicableError
from qcli.numerics.arrays import Floats, Ints

Found = tuple[float, int]  # a value and its grade

# The array of `Analysis` behind each measure: summed over the rates, or averaged over them.
_SUMS = {
    "arrival_rate": "arrivals",
    "throughput": "served",
    "offered_load": "offered",
    "utilization": "busy",
    "mean_queue": "wait",
    "mean_number": "response",
    "mean_storage": "storage",
}
_AVERAGES = {"mean_wait": "wait", "mean_response": "response", "success": "succeeded"}
NO_TASKS = "no task arrives there"
_NO_LOSS = ("blocking", "abandonment")
MEASURES = frozenset({*_SUMS, *_AVERAGES, *_NO_LOSS, "reward_share"})


class Share(NamedTuple):
    """The visits of one class, or of all."""

    kinds: Ints
    rates: Floats
    places: Ints  # of each kind, among the stations visited
    place: dict[int, int]  # of each of those stations

    def at(self, station: int) -> tuple[Ints, Floats]:
        there = self.places == self.place.get(station, -1)
        return self.kinds[there], self.rates[there]


class Means:
    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.model = analysis, analysis.model
        self._shares: dict[int | None, Share] = {}
        self._by_station: dict[tuple[str, int | None], list[Found]] = {}
        self._by_class: dict[str, Graded] = {}

    def share(self, tasks: int | None) -> Share:
        if tasks not in self._shares:
            flows = self.analysis.flows
            kinds, rates = np.arange(len(flows.arrival_rates)), flows.arrival_rates
            if tasks is not None and len(self.model.classes) > 1:
                kinds, counts = flows.of_class(tasks)
                rates = counts * flows.class_rates[tasks]
            stations, places = np.unique(flows.visits.station[kinds], return_inverse=True)
            place = {station: index for index, station in enumerate(stations.tolist())}
            self._shares[tasks] = Share(kinds, rates, places, place)
        return self._shares[tasks]

    def at_station(self, kind: str, station: int, tasks: int | None) -> Found | None:
        overloaded = self.analysis.structure.surely_overloaded
        if kind == "utilization" and tasks is None and overloaded[station]:
            return 1.0, Grade.TRAFFIC
        if kind in _SUMS:
            value, grade = self._sum(_SUMS[kind], station, tasks)
            servers = self.model.stations[station].servers
            return (value / servers if kind == "utilization" else value), grade
        if kind == "reward_share":
            alike = tasks is not None or len({each.reward for each in self.model.classes}) == 1
            return self.at_station("success", station, tasks) if alike else None
        rate, _ = self._sum("arrivals", station, tasks)
        if not rate:
            raise NotApplicableError(NO_TASKS)
        if kind in _NO_LOSS:
            return 0.0, Grade.TRAFFIC
        value, grade = self._sum(_AVERAGES[kind], station, tasks)
        return value / rate, grade

    def of_system(self, kind: str, tasks: int | None) -> Found | None:
        chosen = slice(None) if tasks is None else slice(tasks, tasks + 1)
        rates = self.analysis.flows.class_rates[chosen]
        if kind in _NO_LOSS:
            return 0.0, Grade.TRAFFIC
        if kind in ("utilization", "offered_load"):
            return None
        if kind == "reward_share":
            rates = rates * [each.reward for each in self.model.classes[chosen]]
        values, grades = self._per_task(_SUMS.get(kind) or _AVERAGES.get(kind) or "succeeded")
        counted = rates > 0
        total = (
            math.inf
            if (values[chosen] == math.inf).any()
            else float(rates[counted] @ values[chosen][counted])
        )
        grade = _worst(values[chosen], grades[chosen])
        if kind in _SUMS:
            return total, grade
        return (total / float(rates.sum()), grade) if counted.any() else None

    def _sum(self, name: str, station: int, tasks: int | None) -> Found:
        share = self.share(tasks)
        if (name, tasks) not in self._by_station:
            graded: Graded = getattr(self.analysis, name)
            values, count = graded.values[share.kinds], len(share.place)
            values = np.where(share.rates > 0, values, 0.0)
            sums = np.asarray(np.bincount(share.places, share.rates * values, count), float)
            sums[share.places[values == math.inf]] = math.inf
            grades = np.zeros(count, np.intp)
            decisive = (values == math.inf) | (sums[share.places] != math.inf)
            np.maximum.at(grades, share.places[decisive], graded.grades[share.kinds][decisive])
            self._by_station[name, tasks] = list(zip(sums.tolist(), grades.tolist(), strict=True))
        place = share.place.get(station)
        return (0.0, Grade.TRAFFIC) if place is None else self._by_station[name, tasks][place]

    def _per_task(self, name: str) -> Graded:
        """By class."""
        if name not in self._by_class:
            analysis, flows = self.analysis, self.analysis.flows
            if name == "arrivals":
                return Graded(np.ones(len(flows.class_rates)), analysis.class_grades)
            graded: Graded = getattr(analysis, name)
            if name in ("served", "succeeded"):
                values = (flows if name == "served" else self._successful).finishing
            else:
                values = flows.per_task(graded.values)
            grades = analysis.class_grades.copy()
            for grade in np.unique(graded.grades).tolist():
                grades[flows.meets(graded.grades == grade) & (grades < grade)] = grade
            # One part that surely grows for ever settles it, however rough the others are.
            surely = (graded.values == math.inf) & (graded.grades == Grade.TRAFFIC)
            grades[flows.meets(surely)] = Grade.TRAFFIC
            self._by_class[name] = Graded(values, grades)
        return self._by_class[name]

    @cached_property
    def _successful(self) -> TrafficFlows:
        flows = self.analysis.flows
        return TrafficFlows(
            flows.visits, flows.class_rates, flows.conditions._replace(successes_only=True)
        )


def _worst(values: Floats, grades: Ints) -> int:
    endless = values == math.inf
    return int(grades[endless].min() if endless.any() else grades.max())

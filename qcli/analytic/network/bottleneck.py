"""Bottleneck analysis: the station that saturates first, and how far the load can grow."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from qcli.analytic.network.closed import closed_subnetworks
from qcli.analytic.network.free_routing import max_flow_rate, max_load
from qcli.analytic.network.product_form.conditions import NetworkStructure
from qcli.analytic.network.solvers import FEATURES
from qcli.analytic.network.throughputs import class_rates, throughputs_of
from qcli.analytic.network.traffic.flows import TrafficFlows
from qcli.analytic.network.traffic.loads import (
    PriorityLevels,
    StationLoads,
    if_busy_conditions,
    solve_open_loads,
)
from qcli.analytic.network.traffic.routes import FlowConditions
from qcli.analytic.network.traffic.visits import VisitTypes, visit_types_of
from qcli.errors import NotApplicableError
from qcli.model.core import Model, Shortest, Station, steps_of
from qcli.model.features import features_of
from qcli.model.reach import route_stations
from qcli.numerics.arrays import Floats
from qcli.numerics.fixed_point import fixed_point

# With these features every task is eventually served, and no work is repeated.
_FEATURES = FEATURES | {
    *("shortest", "discipline:sjf", "breakdowns", "arrival_profile", "speed_profile", "shifts"),
    *("at_shift_end:hand_back", "horizon"),
}


class Saturation(NamedTuple):
    """The bottleneck of a network."""

    station: str
    # The factor on all open arrival rates that saturates it; None if closed classes decide it.
    load: float | None
    flows: dict[str, float]  # in a message network: the highest rate that each flow could reach
    exact: bool = True  # False if `station` or `load` depends on an approximation


def saturation(model: Model, *, quick: bool = True) -> Saturation | None:
    """Find the bottleneck of a model.

    Return None if nothing saturates because tasks are lost, or if the visit counts do not decide
    it. With `quick`, the throughputs of several closed classes are only estimated.
    """
    features = features_of(model)
    skills = any(station.has_skills for station in model.stations)
    capacity = np.array([_capacity(station) for station in model.stations])
    if features - _FEATURES or skills or not model.classes or not (capacity > 0).all():
        return None
    visits = visit_types_of(model)
    if not (len(visits.station) and np.isfinite(visits.mean).all()):
        return None
    try:
        closed = any(tasks.population for tasks in model.classes)
        busiest = None
        if closed and features <= FEATURES:
            busiest = _busiest(visits, capacity, quick=quick)
        if not any(tasks.arrival_rate for tasks in model.classes):
            return busiest
        limit = _OpenSaturation(visits, capacity).saturation(features)
    except NotApplicableError:
        return None
    # Closed classes can keep one station busy long before the open classes saturate another.
    return limit if not busiest or (limit and limit.station == busiest.station) else busiest


def _capacity(station: Station) -> float:
    """Return a station's long-run capacity in servers, or NaN if it has no simple formula."""
    shifts, speed, breakdowns = station.shifts, station.speed_profile, station.breakdowns
    if shifts and shifts.period and (speed or breakdowns or station.at_shift_end == "finish"):
        return math.nan  # overtime adds to it
    if station.interrupt_cost and (shifts or speed or breakdowns):
        return math.nan
    capacity = (shifts.mean if shifts else station.servers) * (speed.mean if speed else 1.0)
    if breakdowns:
        capacity *= breakdowns.every.mean / (breakdowns.every.mean + breakdowns.repair.mean)
    return capacity


def _busiest(visits: VisitTypes, capacity: Floats, *, quick: bool) -> Saturation | None:
    """Return the busiest station of a network with closed classes.

    With one class the visit ratios decide it, so its throughput is not needed.
    """
    model = visits.model
    if if_busy_conditions(model):
        return None
    rates, exact = np.ones(1), len(model.classes) == 1
    if not (exact or quick):
        solved = throughputs_of(model)
        if solved.structure.saturated.any():
            return None
        rates, exact = solved.flows.class_rates, all(each.exact for each in solved.subnetworks)
    elif not exact:
        structure = NetworkStructure(solve_open_loads(visits, PriorityLevels(visits)))
        if structure.saturated.any():
            return None
        rates = class_rates(structure, closed_subnetworks(structure, quick=True))
    flows = TrafficFlows(visits, rates, FlowConditions())
    usage = visits.sum_by_station(flows.arrival_rates * visits.mean) / capacity
    if not usage.any():
        return None
    return Saturation(model.stations[_first_maximum(usage)].name, None, {}, exact)


def _first_maximum(usage: Floats) -> int:
    """Return the first station whose utilization is the highest, up to rounding."""
    return int(np.argmax(usage > usage.max() * (1 - 1e-12)))


class _OpenSaturation:
    """Finds the factor on the open arrival rates at which the first station saturates."""

    def __init__(self, visits: VisitTypes, capacity: Floats) -> None:
        self.visits, self.model, self.capacity = visits, visits.model, capacity
        self.rates = np.array([tasks.arrival_rate for tasks in self.model.classes])
        # At saturation, every arrival interrupts a service.
        costs = np.array([station.interrupt_cost for station in self.model.stations])
        self.work = visits.mean + costs[visits.station]
        self.tested = if_busy_conditions(self.model)
        steps = (step for tasks in self.model.classes for step in steps_of(tasks.route))
        self.choices = list(dict.fromkeys(s.stations for s in steps if isinstance(s, Shortest)))

    def saturation(self, features: frozenset[str]) -> Saturation | None:
        model, levels = self.model, PriorityLevels(self.visits)
        flows = self._flows_at_the_limit(levels)
        usage = self._usage(flows)
        if not usage.any() or ("population" in features and self._populations_interfere(levels)):
            return None
        busiest, load = _first_maximum(usage), float(1 / usage.max())
        rates = self._max_flow_rates(flows, usage) if model.net else {}
        if model.net and model.net.routing == "optimal":
            load, busiest = max_load(model)
        exact = not self.tested
        if self._split_matters():
            if not all(np.allclose(each, each[0]) for each in flows.conditions.shares.values()):
                return None
            exact = False  # identical stations get about equal shares at any load
        if exact and (len(model.stations) > 1 or "interrupt_cost" in features):
            at_limit = TrafficFlows(self.visits, self.rates / usage.max(), flows.conditions)
            structure = NetworkStructure(StationLoads(at_limit, levels))
            exact = not (
                structure.may_be_unstable.any() or structure.may_avoid_interruptions[busiest]
            )
        return Saturation(model.stations[busiest].name, load, rates, exact)

    def _split_matters(self) -> bool:
        """Whether the limit depends on how `shortest` splits tasks, apart from balancing loads.

        It does if its stations send tasks on to different places, or if several such steps compete
        for stations at which the visits differ in their work.
        """
        model, visits = self.model, self.visits
        for tasks in model.classes:
            ends = route_stations(tasks.route)[1] if self.choices else frozenset()
            for step in steps_of(tasks.route) if ends else ():
                if isinstance(step, Shortest) and ends.issuperset(step.stations):
                    successors = {frozenset(model.next_stations(tasks, at)) for at in step.stations}
                    if len(successors) > 1:
                        return True
        choices_at = Counter(station for stations in self.choices for station in stations)
        contested = [station for station, count in choices_at.items() if count > 1]
        return not visits.alike(self.work, visits.station, len(model.stations))[contested].all()

    def _populations_interfere(self, levels: PriorityLevels) -> bool:
        """Whether closed classes can change the limit, by priority or state-dependent routing."""
        visits = self.visits
        shared = visits.any_at_station(visits.closed) & visits.any_at_station(~visits.closed)
        return bool((shared & (levels.per_station > 1)).any() or self.tested or self.choices)

    def _usage(self, flows: TrafficFlows) -> Floats:
        return self.visits.sum_by_station(flows.arrival_rates * self.work) / self.capacity

    def _flows_at_the_limit(self, levels: PriorityLevels) -> TrafficFlows:
        """Return the flows with the `if_busy` probabilities and `shortest` splits of saturation."""
        bounds = np.cumsum([len(self.tested), *map(len, self.choices)])

        def conditions(point: Floats) -> FlowConditions:
            busy, *weights = np.split(point, bounds[:-1])
            shares = {
                at: (w + 1e-300) / (w + 1e-300).sum()
                for at, w in zip(self.choices, weights, strict=True)
            }
            return FlowConditions(dict(zip(self.tested, busy.tolist(), strict=True)), shares=shares)

        def update(point: Floats) -> Floats:
            current = conditions(point)
            usage = self._usage(TrafficFlows(self.visits, self.rates, current))
            peak = max(usage.max(), 1e-300)
            loads = StationLoads(TrafficFlows(self.visits, self.rates / peak, current), levels)
            moved = [
                _project_onto_simplex(current.shares[at] - usage[list(at)] / peak / len(at))
                for at in self.choices
            ]
            return np.concatenate([[loads.wait_probability(*each) for each in self.tested], *moved])

        point = np.full(bounds[-1], 0.5)
        if len(point):
            point = fixed_point(update, point, most_steps=500)
        return TrafficFlows(self.visits, self.rates, conditions(point))

    def _max_flow_rates(self, flows: TrafficFlows, usage: Floats) -> dict[str, float]:
        """For each flow of a message network, return its highest rate with the others fixed."""
        model, visits, found = self.model, self.visits, {}
        assert model.net is not None
        for index, tasks in enumerate(model.classes):
            types, counts = flows.of_class(index)
            stations, position = np.unique(visits.station[types], return_inverse=True)
            own = np.bincount(position, counts * self.work[types]) / self.capacity[stations]
            spare = np.maximum(1 - usage[stations] + own * self.rates[index], 0.0)
            if model.net.routing == "optimal":
                free = np.maximum(1 - usage, 0.0)
                free[stations] = spare
                found[tasks.name] = max_flow_rate(model, index, free)
            else:
                found[tasks.name] = float(np.min(spare[own > 0] / own[own > 0], initial=math.inf))
        return found


def _project_onto_simplex(point: Floats) -> Floats:
    """Return the nearest vector of non-negative shares that add up to 1."""
    descending = np.sort(point)[::-1]
    shift = np.max((np.cumsum(descending) - 1) / np.arange(1, len(point) + 1))
    return np.asarray(np.maximum(point - shift, 0.0))

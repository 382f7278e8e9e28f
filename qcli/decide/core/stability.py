"""Offered loads, and the load or pace at which a model becomes unstable."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qcli import limits
from qcli.analytic.network.bottleneck import Saturation, saturation
from qcli.analytic.network.traffic.flows import TrafficFlows
from qcli.analytic.network.traffic.routes import FlowConditions
from qcli.analytic.network.traffic.visits import VisitTypes
from qcli.decide.core.overrides import BOUNDARY_DIGITS, round_significant
from qcli.decide.core.upstream import upstream_of
from qcli.model.core import Model, TaskClass
from qcli.model.features import features_of
from qcli.model.reach import reachable_stations
from qcli.model.scaling import scaled

OVERLOAD_THRESHOLD = 1 + 1e-12  # a station that saturates at this load or below is overloaded
_ONE_STATION_WITH_LOSSES = {
    *("servers", "classes", "general_arrivals", "general_service", "batch"),
    *("priority", "preemption:resume", "discipline:lcfs", "discipline:random"),
    *("patience", "general_patience", "capacity", "balk"),
}


def exact_bottleneck(model: Model) -> Saturation | None:
    """The station that saturates first as the load rises, if the traffic equations determine it."""
    found = None if model.horizon else saturation(model)
    return found if found and found.exact and found.load else None


def saturating_load(model: Model) -> float:
    """The load at which the tasks that the standards cover become unstable; inf if none is known.

    Lower priorities, and stations that cannot affect those tasks, may saturate sooner.
    """
    found = exact_bottleneck(_relevant_to_standards(model))
    return found.load if found and found.load else math.inf


def saturating_pace(model: Model) -> float:
    """The pace below which the tasks that the standards cover become unstable.

    It is 0 if none is known, and inf if they are unstable at every pace.
    """
    pace = 1.0
    for _ in range(200):  # one iteration suffices unless some work does not scale with the pace
        load = saturating_load(scaled(model, pace=pace))
        if load == math.inf:
            return 0.0
        if abs(load - 1) < 1e-10:
            return round_significant(pace, BOUNDARY_DIGITS + 2)
        pace /= load
        if pace > 1e20:
            return math.inf
    return pace


def is_stable(model: Model) -> bool:
    """False if the tasks that the standards cover are known to overload a station."""
    return saturating_load(model) > OVERLOAD_THRESHOLD


def min_servers_for_fraction_served(model: Model) -> int:
    """A lower bound on the servers of a single station, which also holds if tasks are lost.

    By Little's law, serving a fraction p of an offered load a takes at least p * a servers.
    """
    features = features_of(model)
    if not model.classes or not features <= _ONE_STATION_WITH_LOSSES:
        return 1
    has_abandonment, has_blocking = "patience" in features, bool(features & {"capacity", "balk"})
    shares: dict[str | None, float] = defaultdict(float)  # by class; None for all together
    for standard in model.standards:
        kind, share = standard.measure.kind, 0.0
        if kind in ("wait_within", "response_within", "success"):
            share = standard.minimum or 0.0
        is_only_loss = (kind == "abandonment" and not has_blocking) or (
            kind == "blocking" and not has_abandonment
        )
        if is_only_loss and standard.maximum is not None:
            share = 1 - standard.maximum
        shares[standard.task_class] = max(shares[standard.task_class], share)
    times = {tasks.name: model.service_time(tasks).mean for tasks in model.classes}
    by_class = sum(
        shares[each.name] * each.arrival_rate * times[each.name] for each in model.classes
    )
    overall = shares[None] * sum(each.arrival_rate for each in model.classes) * min(times.values())
    busy = max(by_class, overall) * (1 - 1e-6)
    return max(math.ceil(busy), 1) if busy < limits.SERVERS else 1


def offered_loads(model: Model, rates: Sequence[float] | None = None) -> list[float]:
    """Roughly how many servers each station would keep busy if no task waited or was lost.

    It only gives a search its starting point. `rates` replace the classes' mean arrival rates.
    """
    visits = VisitTypes(model)
    times = np.where(np.isfinite(visits.mean), visits.mean, 0.0)
    arrival_rates = np.array(rates or [tasks.arrival_rate for tasks in model.classes])
    if any(tasks.population for tasks in model.classes):
        work = TrafficFlows(visits, np.ones(len(arrival_rates)), FlowConditions()).per_task(times)
        for index, tasks in enumerate(model.classes):
            if tasks.population and tasks.think and (cycle := tasks.think.mean + work[index]):
                arrival_rates[index] = tasks.population / cycle
    return list(
        visits.sum_by_station(
            TrafficFlows(visits, arrival_rates, FlowConditions()).arrival_rates * times
        ).tolist()
    )


def _relevant_to_standards(model: Model) -> Model:
    """The model without the work that cannot delay the tasks of any standard."""
    if model.net or not model.standards:
        return model
    named = [model.class_index.get(standard.task_class or "") for standard in model.standards]
    stations_named = [
        model.station_index.get(standard.station or "") for standard in model.standards
    ]
    if len(model.stations) > 1 and (None, None) not in zip(named, stations_named, strict=True):
        model = _relevant_stations_only(model, named, stations_named)
    if None in named or features_of(model) & {"priorities:ignore", "step_priority"}:
        return model
    lowest = max(model.classes[index].priority for index in named if index is not None)
    classes = (
        tasks if tasks.priority <= lowest else _without_arrivals(tasks) for tasks in model.classes
    )
    return replace(model, classes=tuple(classes))


def _relevant_stations_only(
    model: Model, classes: list[int | None], stations_named: list[int | None]
) -> Model:
    """Give infinite servers to the stations that cannot affect these classes and stations."""
    reached, kept = reachable_stations(model), set[int]()
    for tasks, place in zip(classes, stations_named, strict=True):
        kept |= reached[tasks] if place is None and tasks is not None else {place or 0}
    kept |= upstream_of(model, kept)
    stations = (
        station if index in kept else replace(station, servers=math.inf, groups=(), shifts=None)
        for index, station in enumerate(model.stations)
    )
    return replace(model, stations=tuple(stations))


def _without_arrivals(tasks: TaskClass) -> TaskClass:
    """The class with negligible arrivals. It must stay, as stations refer to classes by index."""
    return scaled(Model((), (tasks,)), load=1e-15).classes[0]

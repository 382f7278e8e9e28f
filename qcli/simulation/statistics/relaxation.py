"""Relaxation times: how long each queue takes to forget its empty start, from the model alone.

These heuristics set the minimum length of a run, and never enter an estimate. A station's workload
is treated as a Brownian motion with drift, reflected at 0 and at the backlog where capacity,
balking or abandonment removes the excess (Whitt 1989, Planning queueing simulations; Whitt 2006,
Fluid models for multiserver queues with abandonments).
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from qcli.model.core import Station, TaskClass
from qcli.model.distributions import Distribution
from qcli.numerics.arrays import Floats
from qcli.simulation.lowering.flows import QueueLevel
from qcli.simulation.lowering.loads import LoadAnalysis, can_exceed_capacity

_MIN_LOAD = 0.5  # below it, a queue relaxes within a few service times
_SHORT_THINK = 1e-2  # as a share of the longest service; a longer one mixes the phases quickly
_LOSSES = {"patience", "balk", "capacity", "sections"}
_ADAPTIVE = {"shortest", "if_busy", "when_full:block"}  # the flow depends on the queues
_WAITS = np.geomspace(1e-3, 1e15, 600)  # candidate waits at a full station, in mean service times


class Relaxation(NamedTuple):
    """The relaxation time of one station."""

    time: float
    backlog: float  # the tasks that an overloaded station holds once it is full; otherwise 0


class _LossRules(NamedTuple):
    """The ways in which a class loses tasks at a long queue."""

    patience: Distribution | None
    balk: tuple[tuple[int, float], ...]
    capacity: float

    def share_lost(self, waits: Floats, present: Floats) -> Floats:
        kept = (present < self.capacity) * (self.patience.tail(waits) if self.patience else 1.0)
        balks = np.zeros(len(waits))
        for threshold, share in self.balk:
            balks[present >= threshold] = share
        return np.asarray(1 - kept * (1 - balks))


class _StationInput:
    """The work, visits and variance that the open classes bring to a station per unit of time."""

    def __init__(self) -> None:
        self.work: dict[_LossRules, float] = defaultdict(float)
        self.visits = self.arrival_variance = self.service_variance = 0.0


class Relaxations:
    """Estimates the relaxation times of the heavily loaded stations that have a steady state."""

    def __init__(self, loads: LoadAnalysis) -> None:
        self._loads = loads
        self._routed = _inputs(loads, only_guaranteed=False)
        may_lose = max(loads.load) >= 1 or (_LOSSES | _ADAPTIVE) & loads.features
        self._guaranteed = _inputs(loads, only_guaranteed=True) if may_lose else self._routed

    def expected(self) -> dict[int, Relaxation]:
        """Return lower estimates by station, from the work that is certain to reach each."""
        return self._of(self._guaranteed, np.ones(len(self._loads.load)))

    def observed(self, reaching: Floats) -> dict[int, Relaxation]:
        """Return estimates by station, given the share of routed visits that reached each."""
        if _ADAPTIVE & self._loads.features:  # a station that tasks avoid can be busy with no queue
            reaching = np.floor(reaching)
        return self._of(self._routed, reaching)

    def _of(self, inputs: dict[int, _StationInput], shares: Floats) -> dict[int, Relaxation]:
        found = {
            s: _relaxation(self._loads, s, offered, float(shares[s]))
            for s, offered in inputs.items()
            if shares[s] > 0
        }
        return {s: relaxation for s, relaxation in found.items() if relaxation.time < math.inf}


def _inputs(loads: LoadAnalysis, *, only_guaranteed: bool) -> dict[int, _StationInput]:
    model, found = loads.model, defaultdict[int, _StationInput](_StationInput)
    if not loads.is_fully_analysed or max(loads.load) < _MIN_LOAD:
        return found

    def continuation(tasks: TaskClass, level: QueueLevel) -> float:
        station = model.stations[level.station]
        loses = tasks.patience or tasks.balk or station.capacity is not None or station.sections
        return 0.0 if loses or loads.load[level.station] >= 1 else 1.0

    for k, tasks in enumerate(model.classes):
        if not tasks.arrival_rate or tasks.supersede or tasks.allot not in (None, math.inf):
            continue
        dispersion = _index_of_dispersion(tasks)
        for visit, count in loads.flows.visits(k, continuation if only_guaranteed else None):
            s, station = visit.station, model.stations[visit.station]
            if not _MIN_LOAD <= loads.load[s] < math.inf or can_exceed_capacity(station):
                continue
            rate = tasks.arrival_rate * count
            if mean := rate and loads.flows.mean(tasks, visit):
                found[s].work[_loss_rules(k, tasks, station)] += rate * mean
                found[s].visits += rate
                found[s].arrival_variance += rate * mean * mean * dispersion
                found[s].service_variance += rate * loads.flows.distribution(tasks, visit).variance
    return found


def _index_of_dispersion(tasks: TaskClass) -> float:
    """Return the variance-to-mean ratio of the number of arrivals in a long interval."""
    scv = tasks.arrivals.scv if tasks.arrivals else 1.0
    if tasks.batch and tasks.batch.mean:
        return tasks.batch.mean * (scv + tasks.batch.scv)
    return scv


def _loss_rules(k: int, tasks: TaskClass, station: Station) -> _LossRules:
    capacity = (station.sections or {}).get(k, station.capacity)
    gives_up = station.discipline != "ps" or tasks.expires == "in_service"
    return _LossRules(
        tasks.patience if gives_up else None, tasks.balk, math.inf if capacity is None else capacity
    )


def _relaxation(loads: LoadAnalysis, s: int, offered: _StationInput, share: float) -> Relaxation:
    """Estimate the relaxation of station `s`, when this `share` of its input reaches it."""
    station, capacity = loads.model.stations[s], loads.capacities[s]
    work = share * sum(offered.work.values())
    # Upstream losses can smooth the arrivals, and then only the variance of service is certain.
    variance = share * offered.service_variance + (offered.arrival_variance if share == 1 else 0)
    if not math.isfinite(work + variance):
        return Relaxation(math.inf, 0.0)
    drift, variance = work / capacity - 1, variance / capacity**2
    service_rate = capacity * share * offered.visits / work
    excess = (abs(work - capacity) + 1e-9 * capacity) / share
    full = _wait_when_full(offered, excess, station.servers, service_rate)
    # A queue that the peak of one period can fill is not slow to fill.
    full = max(full - (loads.model.period or 0.0), 0.0)
    time = _relaxation_time(drift, variance, full) + (full if drift > 0 else 0.0)
    ranked = {"priority", "step_priority"} & loads.features
    if (ranked or station.discipline != "fcfs") and any(each.patience for each in offered.work):
        time = min(time, full)  # tasks that are passed over abandon much earlier than the rest
    return Relaxation(time, full * service_rate if drift > 0 else 0.0)


def _relaxation_time(drift: float, variance: float, limit: float) -> float:
    """Return the relaxation time of a Brownian motion that is reflected at 0 and at `limit`."""
    without_drift = 2 * (limit / math.pi) ** 2 / variance if variance else math.inf
    if drift > 0:
        return min(without_drift, limit / drift)
    return min(without_drift, variance / drift / drift) if drift else without_drift


def closed_relaxation_time(loads: LoadAnalysis) -> float:
    """Return the time that the largest population takes to spread over its two slowest stations.

    All its tasks start at the head of the route, and gather at the bottleneck only as fast as the
    two service rates differ.
    """
    model, flows = loads.model, loads.flows
    k = max(loads.class_work, key=lambda k: model.classes[k].population or 0, default=None)
    if k is None or not (tasks := model.classes[k]).population or not tasks.think:
        return 0.0
    # Each station's service demand for one task, divided by its capacity, in route order.
    demands, variances = defaultdict[int, float](float), defaultdict[int, float](float)
    for visit, count in flows.visits(k):
        capacity, mean = loads.capacities[visit.station], flows.mean(tasks, visit)
        if count and mean and 0 < capacity < math.inf:
            demands[visit.station] += count * mean / capacity
            variances[visit.station] += (
                count * flows.distribution(tasks, visit).variance / capacity**2
            )
    if len(demands) < 2 or tasks.patience or tasks.balk or _ADAPTIVE & loads.features:
        return 0.0
    slowest, second = sorted(demands, key=demands.__getitem__, reverse=True)[:2]
    rate, work = loads.class_work[k]
    queued = tasks.population - tasks.think.mean * rate - work if rate else 0.0
    queued = min(queued, *(model.stations[s].capacity or math.inf for s in (slowest, second)))
    imbalance, order = 1 - demands[second] / demands[slowest], list(demands)
    drift = imbalance if order.index(second) < order.index(slowest) else -imbalance
    variance = (variances[slowest] + variances[second]) / demands[slowest]
    time = _relaxation_time(
        drift if imbalance > 1e-9 else 0.0, variance, max(queued, 0.0) * demands[slowest]
    )
    return time if time < math.inf else 0.0


def phase_drift_time(loads: LoadAnalysis) -> float:
    """Return the time that a very short think time takes to shift one class against the others.

    With fixed service and interarrival times, the classes repeat their cycles in a fixed phase.
    A very short think time moves that phase by its own length in each cycle, and the long run is
    an average over all phases. Under `lcfs` it takes as long, whatever the distributions, because
    the stack changes its order only when a task arrives during a think time.
    """
    model, flows = loads.model, loads.flows
    thinks = [tasks.think.mean for tasks in model.classes if tasks.think and tasks.think.mean]
    if not thinks or len(model.classes) < 2 or not loads.is_fully_analysed:
        return 0.0
    cycle = 0.0
    for k, tasks in enumerate(model.classes):
        services = [flows.distribution(tasks, visit) for visit, _ in flows.visits(k)]
        times = filter(None, [tasks.arrivals, *services])
        is_regular = not tasks.arrival_profile and all(time.is_discrete for time in times)
        if not is_regular and "discipline:lcfs" not in loads.features:
            return 0.0
        cycle = max([cycle, *(service.mean for service in services)])
    return cycle**2 / max(thinks) if max(thinks) < _SHORT_THINK * cycle else 0.0


def _wait_when_full(
    offered: _StationInput, excess: float, servers: float, service_rate: float
) -> float:
    """Return the wait at which the lost work equals `excess`, or infinity if there is none."""
    if set(offered.work) == {_LossRules(None, (), math.inf)}:
        return math.inf
    waits = _WAITS * servers / service_rate
    present = servers + waits * service_rate
    lost = sum(work * limits.share_lost(waits, present) for limits, work in offered.work.items())
    too_long = np.flatnonzero(lost > excess)
    return float(waits[max(too_long[0] - 1, 0)]) if len(too_long) else math.inf

"""A heuristic for one time-varying station with general service and patience times.

The model is replaced by an exponential surrogate with one class and the same offered load at every
moment, which is a birth-death chain. The more variable the real service time, the fewer and longer
the surrogate's tasks. That scales the waits as heavy-traffic theory does, and leaves the backlog of
an overloaded period unchanged.
"""

import math
from dataclasses import replace

import numpy as np

from qcli.analytic.solver import NON_QUEUEING_FEATURES, Solution, Solver
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model, TaskClass
from qcli.model.distributions import Exponential
from qcli.model.features import features_of
from qcli.model.measure_registry import Measure
from qcli.model.profile import Profile
from qcli.numerics.arrays import Floats
from qcli.numerics.budget import cache_with_refusals

_FROM_SURROGATE = {"utilization", "wait_probability", "mean_wait", "abandonment"}
_FCFS_ONLY = {"wait_within", "wait_percentile"}  # priorities would change these
_FLOW_MEASURES = {"utilization", "throughput"}
_PATIENCE_ITERATIONS = 3
_MAX_UNMERGED_STEPS = 700  # a week in quarter hours is solved as it is
_MERGE_TOLERANCE = 0.02  # the relative range of the load within steps that are merged


class ExponentialSurrogate:
    """Gives figures for all classes together. For a single class it gives only rates and loads."""

    def __init__(self, model: Model) -> None:
        if not model.period:
            raise NotApplicableError("it needs a profile with a period")
        self._model, self._period = model, model.period
        self._services = [model.service_time(tasks) for tasks in model.classes]
        self._rates = np.array([tasks.arrival_rate for tasks in model.classes])
        self._loads = self._rates * [service.mean for service in self._services]
        if not self._rates.any() or math.isinf(sum(service.variance for service in self._services)):
            raise NotApplicableError("it needs arrivals, and service times with a variance")
        self._rate, self._load = float(self._rates.sum()), float(self._loads.sum())
        self._solution = cache_with_refusals(self._fitted)

    def value(self, query: Query) -> float | None:
        kind, index = query.measure.kind, self._model.class_index.get(query.task_class or "")
        if query.window:
            return None
        if kind in ("arrival_rate", "offered_load"):
            each = self._rates if kind == "arrival_rate" else self._loads
            return float(each.sum() if index is None else each[index])
        if index is not None and len(self._model.classes) > 1:
            return None
        features = features_of(self._model)
        if "batch" in features and ("patience" in features or kind not in _FLOW_MEASURES):
            raise NotApplicableError("no method gives it for batches under a profile")
        if kind in _FROM_SURROGATE:
            return self._measure(self._solution(), kind)
        if kind in _FCFS_ONLY and "priority" not in features:
            return self._solution().value(query._replace(task_class=None))
        return self._by_littles_law(kind)

    def _by_littles_law(self, kind: str) -> float | None:
        """The measures that follow from the surrogate's mean wait and abandonment."""
        if kind not in ("throughput", "mean_response", "mean_queue", "mean_number"):
            return None
        wait = self._measure(self._solution(), "mean_wait")
        served = 1 - self._measure(self._solution(), "abandonment")
        response = wait + served * self._load / self._rate
        return {
            "throughput": self._rate * served if math.isfinite(wait) else None,
            "mean_response": response,
            "mean_queue": self._rate * wait,
            "mean_number": self._rate * response,
        }[kind]

    def _measure(self, solution: Solution, kind: str) -> float:
        value = solution.value(Query(Measure(kind), self._model.stations[0].name))
        if value is None:
            raise NotApplicableError(f"the exponential model gives no {kind}")
        return float(value)

    def _fitted(self) -> Solution:
        """Solve the surrogate, iterating between its mean patience and the typical wait."""
        classes, station = self._model.classes, self._model.stations[0]
        if not any(tasks.patience for tasks in classes):
            return self._solve(None)
        patient_load = sum(x for x, t in zip(self._loads, classes, strict=True) if not t.patience)
        if patient_load >= 0.9 * (station.shifts.mean if station.shifts else station.servers):
            raise NotApplicableError("the tasks that never give up could fill the servers")
        patience = self._equivalent_patience(self._load / self._rate / 2)
        for _ in range(_PATIENCE_ITERATIONS):
            solution, used = self._solve(patience), patience
            delayed = self._measure(solution, "wait_probability")
            if delayed:
                patience = self._equivalent_patience(self._measure(solution, "mean_wait") / delayed)
            if patience is None or used is None or abs(patience / used - 1) < 0.05:
                break
        return solution

    def _equivalent_patience(self, typical_wait: float) -> float | None:
        """The mean exponential patience with the same abandonment per unit of time waited.

        Offered waits are taken to be exponential with mean `typical_wait`. None means that no task
        abandons.
        """
        times = typical_wait * np.linspace(0, 12, 601)
        still_waiting = np.exp(-times / typical_wait)  # P(offered wait > time)
        tails = (
            t.patience.tail(times) if t.patience else np.ones_like(times)
            for t in self._model.classes
        )
        tail = self._rates @ np.array(list(tails)) / self._rate
        lost = float(-np.diff(tail) @ (still_waiting[1:] + still_waiting[:-1]) / 2 + 1 - tail[0])
        return float(np.trapezoid(tail * still_waiting, times)) / lost if lost > 1e-9 else None

    def _solve(self, patience: float | None) -> Solution:
        from qcli.analytic.ctmc.solver import CTMCSolution

        model = self._model
        mean = self._load / self._rate * self._variability(patience)
        starts = sorted(
            {0.0}.union(
                *(
                    t.arrival_profile.changes(self._period)
                    for t in model.classes
                    if t.arrival_profile
                )
            )
        )
        loads = self._loads @ np.array([_relative_rates(tasks, starts) for tasks in model.classes])
        rates = (loads / mean).tolist()
        if len(starts) > _MAX_UNMERGED_STEPS:
            starts, rates = _merged_steps(starts, rates, self._period)
        tasks = TaskClass(
            "all",
            arrival_profile=Profile(tuple(starts), tuple(rates), self._period),
            service=Exponential(mean * model.stations[0].speed),
            patience=None if patience is None else Exponential(patience),
        )
        station = replace(model.stations[0], service=None, preemption="none", priorities="obey")
        return CTMCSolution(replace(model, stations=(station,), classes=(tasks,), standards=()))

    def _variability(self, patience: float | None) -> float:
        """The second moment of service relative to an exponential's, raised to a power below 1.

        The powers are heuristics, fitted to simulation. Parallel servers reduce the effect of a
        long tail, and so does abandonment.
        """
        second = float(self._rates @ [service.moment(2) for service in self._services])
        ratio = second * self._rate / (2 * self._load**2)
        return float(ratio ** (0.9 if ratio < 1 else 0.6 if patience is None else 0.3))


def _relative_rates(tasks: TaskClass, starts: list[float]) -> Floats:
    """The class's arrival rate at each of `starts`, divided by its mean rate."""
    profile = tasks.arrival_profile
    if profile is None or not profile.mean:
        return np.ones(len(starts))
    return np.asarray(np.array([profile.at(start) for start in starts]) / profile.mean)


def _merged_steps(
    starts: list[float], rates: list[float], period: float
) -> tuple[list[float], list[float]]:
    """Merge runs of steps with similar rates, keeping the peaks and the total arrivals."""
    firsts, low, high = [0], rates[0], rates[0]
    for index, rate in enumerate(rates):
        low, high = min(low, rate), max(high, rate)
        if high - low > _MERGE_TOLERANCE * high:
            firsts.append(index)
            low = high = rate
    lengths = np.diff(starts, append=period)
    means = np.add.reduceat(lengths * rates, firsts) / np.add.reduceat(lengths, firsts)
    return [starts[index] for index in firsts], means.tolist()


_GENERAL = frozenset({"classes", "general_service", "general_patience", "batch"})
SOLVER = Solver(
    "exponential-stand-in",
    "approximate",
    "a heuristic: a birth-death chain with the same load and variability",
    NON_QUEUEING_FEATURES
    | _GENERAL
    | {"servers", "priority", "patience", "arrival_profile", "shifts", "at_shift_end:hand_back"},
    ExponentialSurrogate,
    note="waits and abandonment may be off by 20% or more; qcli simulate is more reliable",
    needs=frozenset({"arrival_profile", "shifts"}),
    covers="one station with time-varying arrivals or staff, and general service or patience",
    page="fitting.md",
)

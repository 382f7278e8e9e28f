"""One station through the day, with any service and patience, by way of an exponential stand-in.

The stand-in has one class and the same offered load at every moment, so the birth-death chain
solves it. Its tasks are fewer and longer the more the model's service varies, which scales the
waits as heavy traffic does and leaves the backlog of an overloaded hour as it is.
"""

import math
from dataclasses import replace
from functools import cached_property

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

_AS_THEY_ARE = {"utilization", "wait_probability", "mean_wait", "abandonment"}
_OF_ONE_QUEUE = {"wait_within", "wait_percentile"}  # which priorities would change
_OF_FLOW = {"utilization", "throughput"}
_ROUNDS = 3
_MANY_STEPS = 700  # a week in quarter hours is solved as it is
_SIMILAR = 0.02  # the relative range of the load within steps that are merged


class StandIn:
    """Figures of all classes together; of each class, only what arrives."""

    def __init__(self, model: Model) -> None:
        if not model.period:
            raise NotApplicableError("it needs a profile with a period")
        self._model, self._period = model, model.period
        self._laws = [model.service_time(tasks) for tasks in model.classes]
        self._rates = np.array([tasks.arrival_rate for tasks in model.classes])
        self._loads = self._rates * [law.mean for law in self._laws]
        if not self._rates.any() or math.isinf(sum(law.variance for law in self._laws)):
            raise NotApplicableError("it needs arrivals, and service times with a variance")
        self._rate, self._load = float(self._rates.sum()), float(self._loads.sum())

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
        if "batch" in features and ("patience" in features or kind not in _OF_FLOW):
            raise NotApplicableError("no method gives it for batches under a profile")
        if kind in _AS_THEY_ARE:
            return self._of(self._solution, kind)
        if kind in _OF_ONE_QUEUE and "priority" not in features:
            return self._solution.value(query._replace(task_class=None))
        return self._derived(kind)

    def _derived(self, kind: str) -> float | None:
        """By Little's law."""
        if kind not in ("throughput", "mean_response", "mean_queue", "mean_number"):
            return None
        wait = self._of(self._solution, "mean_wait")
        served = 1 - self._of(self._solution, "abandonment")
        response = wait + served * self._load / self._rate
        return {
            "throughput": self._rate * served if math.isfinite(wait) else None,
            "mean_response": response,
            "mean_queue": self._rate * wait,
            "mean_number": self._rate * response,
        }[kind]

    def _of(self, solution: Solution, kind: str) -> float:
        value = solution.value(Query(Measure(kind), self._model.stations[0].name))
        if value is None:
            raise NotApplicableError(f"the stand-in has no {kind}")
        return float(value)

    @property
    def _solution(self) -> Solution:
        if isinstance(self._outcome, NotApplicableError):
            raise self._outcome
        return self._outcome

    @cached_property
    def _outcome(self) -> Solution | NotApplicableError:
        """A refusal is kept too, so that each figure does not repeat the work that led to it."""
        try:
            return self._fitted()
        except NotApplicableError as refusal:
            return refusal

    def _fitted(self) -> Solution:
        """Patience matters only over the usual wait, which in turn depends on it."""
        classes, station = self._model.classes, self._model.stations[0]
        if not any(tasks.patience for tasks in classes):
            return self._solve(None)
        staying = sum(x for x, t in zip(self._loads, classes, strict=True) if not t.patience)
        if staying >= 0.9 * (station.shifts.mean if station.shifts else station.servers):
            raise NotApplicableError("the tasks that never give up could fill the servers")
        patience = self._patience(self._load / self._rate / 2)
        for _ in range(_ROUNDS):
            solution, used = self._solve(patience), patience
            delayed = self._of(solution, "wait_probability")
            if delayed:
                patience = self._patience(self._of(solution, "mean_wait") / delayed)
            if patience is None or used is None or abs(patience / used - 1) < 0.05:
                break
        return solution

    def _patience(self, usual_wait: float) -> float | None:
        """The exponential mean that loses as many for each unit of time waited."""
        times = usual_wait * np.linspace(0, 12, 601)
        reach = np.exp(-times / usual_wait)  # the chance that a wait would last so long
        tails = (
            t.patience.tail(times) if t.patience else np.ones_like(times)
            for t in self._model.classes
        )
        tail = self._rates @ np.array(list(tails)) / self._rate
        lost = float(-np.diff(tail) @ (reach[1:] + reach[:-1]) / 2 + 1 - tail[0])
        return float(np.trapezoid(tail * reach, times)) / lost if lost > 1e-9 else None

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
        loads = self._loads @ np.array([_shape(tasks, starts) for tasks in model.classes])
        rates = (loads / mean).tolist()
        if len(starts) > _MANY_STEPS:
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
        """The second moment of service over an exponential's, damped as simulation suggests.

        Servers in parallel blunt a long tail, and so do tasks that give up.
        """
        second = float(self._rates @ [law.moment(2) for law in self._laws])
        ratio = second * self._rate / (2 * self._load**2)
        return float(ratio ** (0.9 if ratio < 1 else 0.6 if patience is None else 0.3))


def _shape(tasks: TaskClass, starts: list[float]) -> Floats:
    profile = tasks.arrival_profile
    if profile is None or not profile.mean:
        return np.ones(len(starts))
    return np.asarray(np.array([profile.at(start) for start in starts]) / profile.mean)


def _merged_steps(
    starts: list[float], rates: list[float], period: float
) -> tuple[list[float], list[float]]:
    """Runs of steps with similar rates as single steps. Peaks and total arrivals are kept."""
    firsts, low, high = [0], rates[0], rates[0]
    for index, rate in enumerate(rates):
        low, high = min(low, rate), max(high, rate)
        if high - low > _SIMILAR * high:
            firsts.append(index)
            low = high = rate
    lengths = np.diff(starts, append=period)
    means = np.add.reduceat(lengths * rates, firsts) / np.add.reduceat(lengths, firsts)
    return [starts[index] for index in firsts], means.tolist()


_GENERAL = frozenset({"classes", "general_service", "general_patience", "batch"})
SOLVER = Solver(
    "exponential-stand-in",
    "approximate",
    "a birth-death chain with the model's load and variability",
    NON_QUEUEING_FEATURES
    | _GENERAL
    | {"servers", "priority", "patience", "arrival_profile", "shifts", "at_shift_end:hand_back"},
    StandIn,
    note="waits and abandonment may be off by 20% or more; qcli simulate is surer",
    needs=frozenset({"arrival_profile", "shifts"}),
)

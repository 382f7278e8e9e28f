"""The approximations of Gaver, Jacobs and Samorodnitsky (2003), for comparison with the paper."""

import math
from collections.abc import Callable

import numpy as np

from qcli.analytic.single_station.abandonment.impatient_class import ImpatientClass
from qcli.analytic.single_station.abandonment.series import (
    exponentially_impatient_classes,
    solution_from,
    weighted_holding,
)
from qcli.analytic.solver import Solution
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.model.distributions import Deterministic
from qcli.numerics.arrays import Floats
from qcli.numerics.roots import find_root


def self_thinning(model: Model) -> Solution:
    """Treat the tasks that do not abandon as a Poisson stream into an ordinary M/G/1 queue."""
    classes = exponentially_impatient_classes(model)
    return _solution(model, classes, _start_probabilities(classes))


def self_thinning_busy(model: Model) -> Solution:
    """Like `self_thinning`, but arrivals are thinned only while the server is busy."""
    classes = exponentially_impatient_classes(model)
    load, discounted = _loads(classes)

    def if_busy(kept: float) -> Floats:
        return discounted / load * (1 - kept * load) / (1 - kept * discounted)

    kept = _fixed_point(classes, if_busy, load)
    return _solution(
        model, classes, (1 - kept * load + load * if_busy(kept)) / (1 + load - kept * load)
    )


def fluid(model: Model) -> Solution:
    """The success probability at the equilibrium of a fluid model of the number present."""
    tasks = _only_class(model)
    if tasks.option.noticed and not isinstance(tasks.option.service, Deterministic):
        raise NotApplicableError("it needs deterministic service, or completion: unnoticed")
    load, expiries = (
        tasks.rate * tasks.mean_holding_time,
        tasks.option.patience_rate * tasks.mean_holding_time,
    )
    linear_term = 1 + expiries - load
    discriminant_root = math.sqrt(linear_term**2 + 4 * expiries * load)
    level = (
        2 * load / (linear_term + discriminant_root)
        if linear_term > 0
        else (discriminant_root - linear_term) / (2 * expiries)
    )
    started = level / ((1 + level) * load)
    return _SuccessOnly(started * tasks.finished * tasks.option.success / (1 + expiries))


def lower_bound(model: Model) -> Solution:
    """Self-thinning, where a task succeeds only if it outlives the whole allotted time."""
    tasks = _only_class(model)
    if tasks.has_no_allot:
        raise NotApplicableError("it needs an allot")
    given_start = math.exp(-tasks.option.patience_rate * tasks.allot) * tasks.finished
    return _SuccessOnly(
        float(_start_probabilities([tasks])[0]) * given_start * tasks.option.success
    )


BY_METHOD = {
    "self-thinning": self_thinning,
    "self-thinning-busy": self_thinning_busy,
    "fluid": fluid,
    "lower-bound": lower_bound,
}


class _SuccessOnly:
    def __init__(self, share: float) -> None:
        self._share = share

    def value(self, query: Query) -> float | None:
        known = query.measure.kind in ("success", "reward_share") and not query.window
        return self._share if known else None


def _only_class(model: Model) -> ImpatientClass:
    (tasks,) = exponentially_impatient_classes(model)
    if tasks.option.expires != "unnoticed":
        raise NotApplicableError("it needs expires: unnoticed")
    _loads([tasks])
    return tasks


def _loads(classes: list[ImpatientClass]) -> tuple[float, Floats]:
    """The offered load, and that load discounted at each class's patience rate."""
    rates = np.array([0.0, *(tasks.option.patience_rate for tasks in classes)])
    loads = weighted_holding(classes, rates).sum(axis=0)
    if not loads[0]:
        raise NotApplicableError("services take no time")
    return float(loads[0]), loads[1:]


def _start_probabilities(classes: list[ImpatientClass]) -> Floats:
    """Each class's probability of starting service, under self-thinning."""
    load, discounted = _loads(classes)

    def starting(kept: float) -> Floats:
        return (1 - kept * load) / np.maximum(1 - kept * discounted, 1e-300)

    return starting(_fixed_point(classes, starting, load))


def _fixed_point(
    classes: list[ImpatientClass], staying: Callable[[float], Floats], load: float
) -> float:
    """The thinning probability that equals the share of tasks that then start service."""
    rates = [tasks.rate for tasks in classes]
    return find_root(
        lambda kept: np.average(staying(kept), weights=rates) - kept, 0.0, min(1, 1 / load)
    )


def _solution(model: Model, classes: list[ImpatientClass], started: Floats) -> Solution:
    busy = float(started @ [tasks.rate * tasks.mean_holding_time for tasks in classes])
    return solution_from(model, classes, started.tolist(), (1 - started).tolist(), 1 - min(busy, 1))

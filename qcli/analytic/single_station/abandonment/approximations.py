"""The approximations of Gaver, Jacobs and Samorodnitsky (2003), for comparison with their paper."""

import math
from collections.abc import Callable

import numpy as np

from qcli.analytic.single_station.abandonment.series import (
    impatient_classes,
    solution_from,
    weighted_holding,
)
from qcli.analytic.single_station.abandonment.tasks import Tasks
from qcli.analytic.solver import Solution
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.model.distributions import Deterministic
from qcli.numerics.arrays import Floats
from qcli.numerics.roots import find_root


def self_thinning(model: Model) -> Solution:
    classes = impatient_classes(model)
    return _solution(model, classes, _thinned(classes))


def self_thinning_busy(model: Model) -> Solution:
    """As `self_thinning`, with tasks thinned only while the server is busy."""
    classes = impatient_classes(model)
    load, discounted = _loads(classes)

    def if_busy(kept: float) -> Floats:
        return discounted / load * (1 - kept * load) / (1 - kept * discounted)

    kept = _fixed_point(classes, if_busy, load)
    return _solution(
        model, classes, (1 - kept * load + load * if_busy(kept)) / (1 + load - kept * load)
    )


def fluid(model: Model) -> Solution:
    tasks = _only_class(model)
    if tasks.effort.noticed and not isinstance(tasks.effort.service, Deterministic):
        raise NotApplicableError("it needs deterministic service, or completion: unnoticed")
    load, fading = tasks.rate * tasks.mean_held, tasks.effort.decay * tasks.mean_held
    slack = 1 + fading - load
    spread = math.sqrt(slack**2 + 4 * fading * load)
    level = 2 * load / (slack + spread) if slack > 0 else (spread - slack) / (2 * fading)
    started = level / ((1 + level) * load)
    return _Success(started * tasks.finished * tasks.effort.success / (1 + fading))


def lower_bound(model: Model) -> Solution:
    """Self-thinning, with a success only if the task outlives the whole allotted time."""
    tasks = _only_class(model)
    if tasks.uncut:
        raise NotApplicableError("it needs an allot")
    given_start = math.exp(-tasks.effort.decay * tasks.allot) * tasks.finished
    return _Success(float(_thinned([tasks])[0]) * given_start * tasks.effort.success)


BY_METHOD = {
    "self-thinning": self_thinning,
    "self-thinning-busy": self_thinning_busy,
    "fluid": fluid,
    "lower-bound": lower_bound,
}


class _Success:
    def __init__(self, share: float) -> None:
        self._share = share

    def value(self, query: Query) -> float | None:
        known = query.measure.kind in ("success", "reward_share") and not query.window
        return self._share if known else None


def _only_class(model: Model) -> Tasks:
    (tasks,) = impatient_classes(model)
    if tasks.effort.expires != "unnoticed":
        raise NotApplicableError("it needs expires: unnoticed")
    _loads([tasks])
    return tasks


def _loads(classes: list[Tasks]) -> tuple[float, Floats]:
    """The offered work, and that work discounted at each class's rate of giving up."""
    rates = np.array([0.0, *(tasks.effort.decay for tasks in classes)])
    loads = weighted_holding(classes, rates).sum(axis=0)
    if not loads[0]:
        raise NotApplicableError("services take no time")
    return float(loads[0]), loads[1:]


def _thinned(classes: list[Tasks]) -> Floats:
    """The chances to start, were the tasks that stay a Poisson stream."""
    load, discounted = _loads(classes)

    def starting(kept: float) -> Floats:
        return (1 - kept * load) / np.maximum(1 - kept * discounted, 1e-300)

    return starting(_fixed_point(classes, starting, load))


def _fixed_point(classes: list[Tasks], staying: Callable[[float], Floats], load: float) -> float:
    """The share of tasks kept at which just that share stays."""
    rates = [tasks.rate for tasks in classes]
    return find_root(
        lambda kept: np.average(staying(kept), weights=rates) - kept, 0.0, min(1, 1 / load)
    )


def _solution(model: Model, classes: list[Tasks], started: Floats) -> Solution:
    busy = float(started @ [tasks.rate * tasks.mean_held for tasks in classes])
    return solution_from(model, classes, started.tolist(), (1 - started).tolist(), 1 - min(busy, 1))

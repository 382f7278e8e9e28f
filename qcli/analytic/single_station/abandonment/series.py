"""One server with exponential patience and any service: Gaver, Jacobs and Samorodnitsky's series.

G(s) = 1 + sum of rate_k D_k(s) G(s + decay_k) is the transform of the offered wait, up to a factor.
"""

import math
from functools import partial

import numpy as np

from qcli.analytic.single_station.abandonment import collocation
from qcli.analytic.single_station.abandonment.averages import Means, MeansStream
from qcli.analytic.single_station.abandonment.mixed_distribution import graded
from qcli.analytic.single_station.abandonment.tasks import (
    Tasks,
    in_order,
    require_finite_work,
    tasks_of,
)
from qcli.analytic.station import Occupancy, StationSolution
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.numerics.accuracy import derived
from qcli.numerics.arrays import Floats

_MOST_TERMS = 60_000
_MOST_WORK = 3e6  # terms times panels of the service times
_LOG_NEGLIGIBLE = math.log(1e-17)
_TOO_LONG = "the series has too many terms"


def solve(model: Model) -> StationSolution:
    classes = impatient_classes(model)
    decays = [tasks.effort.decay for tasks in classes]
    try:
        log_g, error = _log_transform(classes, decays), 0.0
    except NotApplicableError:
        holding, rate = partial(weighted_holding, classes), sum(tasks.rate for tasks in classes)
        log_g, error = collocation.log_transform(holding, np.array(decays), rate)
    loads = np.array([tasks.rate * tasks.mean_held for tasks in classes])
    top = log_g.max()
    log_total = top + math.log(math.exp(-top) + loads @ np.exp(log_g - top))
    rounding = 1e-14 * (1 + top) + 2 * error
    started = [graded(math.exp(log - log_total), rounding) for log in log_g]
    # A wait is the chance to give up over the decay, so that chance needs its relative precision.
    lost = [graded(share, rounding / max(share, 1e-300)) for share in -np.expm1(log_g - log_total)]
    return solution_from(model, classes, started, lost, graded(math.exp(-log_total), rounding))


def impatient_classes(model: Model) -> list[Tasks]:
    in_order(model)
    classes = tasks_of(model)
    if not all(tasks.effort.decay for tasks in classes):
        raise NotApplicableError("every class needs exponential patience")
    require_finite_work(classes)
    return classes


def solution_from(
    model: Model, classes: list[Tasks], started: list[float], lost: list[float], idle: float
) -> StationSolution:
    """From each class's chances to start and to give up, and the share of time idle."""
    streams = []
    for tasks, starts, gone in zip(classes, started, lost, strict=True):
        wait = derived(gone / tasks.effort.decay, gone)
        means = Means.of(tasks, starts, wait, derived(1 - idle, idle))
        streams.append(MeansStream(tasks.rate, tasks.effort.service.mean, means))
    return StationSolution(model, streams, Idleness(idle))


class Idleness(Occupancy):
    """Of the number present at one server, only whether it is 0."""

    def __init__(self, idle: float) -> None:
        self._idle = idle

    def equals(self, n: int) -> float | None:
        return None if n else self._idle

    def over(self, n: int) -> float | None:
        return None if n else derived(1 - self._idle, self._idle)


def weighted_holding(classes: list[Tasks], s: Floats) -> Floats:
    """rate_k D_k(s), with a row for each class."""
    return np.array(
        [tasks.rate * tasks.effort.held(s, np.array([tasks.allot]))[0] for tasks in classes]
    )


def _log_transform(classes: list[Tasks], decays: list[float]) -> Floats:
    """log G at each class's decay, by recursion down from where G = 1 will do."""
    steps, step_of = np.unique(decays, return_inverse=True)
    panels = sum(len(tasks.service_edges) for tasks in classes)
    most = int(min(_MOST_TERMS, _MOST_WORK / panels))
    points = _sums(steps, _reach(classes, steps[-1], most), most)
    factors = np.zeros((len(steps), len(points)))
    np.add.at(factors, step_of, weighted_holding(classes, points))
    log_factors = np.log(np.maximum(factors, 1e-300)).T.tolist()
    following = _index_of(points, points[:, None] + steps).tolist()
    log_g = [0.0] * (len(points) + 1)
    for here in range(len(points) - 1, -1, -1):
        pairs = zip(log_factors[here], following[here], strict=True)
        terms = [0.0, *(factor + log_g[there] for factor, there in pairs)]
        top = max(terms)
        log_g[here] = top + math.log(sum(math.exp(term - top) for term in terms))
    return np.asarray(np.array(log_g)[_index_of(points, np.array(decays))])


def _reach(classes: list[Tasks], step: float, most: int) -> float:
    """Each step down shrinks the error in G by the sum of rate_k D_k(s), where that is below 1."""
    count = 32
    while count < 2 * most:
        s = step * np.arange(1, count + 1, dtype=np.float64)
        shrink = np.clip(weighted_holding(classes, s).sum(axis=0), 1e-300, 1.0)
        enough = np.flatnonzero(np.cumsum(np.log(shrink)) < _LOG_NEGLIGIBLE)
        if len(enough):
            return float(s[enough[0]] + step)
        count *= 4
    raise NotApplicableError(_TOO_LONG)


def _sums(steps: Floats, reach: float, most: int) -> Floats:
    """Every sum of one or more steps up to `reach`, in order; those that agree count once."""
    points = np.zeros(1)
    for step in steps:
        while step <= reach:  # doubling the step adds all its multiples in few rounds
            points = np.sort(np.concatenate([points, points[points + step <= reach] + step]))
            points = points[np.append(True, np.diff(points) > 1e-13 * points[1:])]
            if len(points) > most:
                raise NotApplicableError(_TOO_LONG)
            step *= 2
    return points[1:]


def _index_of(points: Floats, sums: Floats) -> np.ndarray:
    return np.searchsorted(points, sums * (1 - 1e-12))

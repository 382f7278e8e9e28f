"""M/G/1+M with several classes, by the series of Gaver, Jacobs and Samorodnitsky (2003).

Up to a factor, the transform of the offered wait is G(s) = 1 + sum of rate_k D_k(s) G(s + theta_k).
Here theta_k is the patience rate of class k, and D_k is `ServiceOption.holding_transform`.
"""

import math
from functools import partial

import numpy as np

from qcli.analytic.single_station.abandonment import collocation
from qcli.analytic.single_station.abandonment.impatient_class import (
    ImpatientClass,
    classes_of,
    require_finite_work,
    serves_in_arrival_order,
)
from qcli.analytic.single_station.abandonment.means import (
    IdleProbability,
    ImpatientMeans,
    ImpatientMeansStream,
)
from qcli.analytic.single_station.abandonment.mixed_distribution import label_by_error
from qcli.analytic.station import StationSolution
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.numerics.arrays import Floats

_MAX_TERMS = 60_000
_MAX_WORK = 3e6  # terms times panels of the service times
_LOG_NEGLIGIBLE = math.log(1e-17)
_TOO_LONG = "the series has too many terms"


def solve(model: Model) -> StationSolution:
    """The means of each class, from the series or, if that is too long, by collocation."""
    classes = exponentially_impatient_classes(model)
    patience_rates = [tasks.option.patience_rate for tasks in classes]
    try:
        log_g, error = _log_transform(classes, patience_rates), 0.0
    except NotApplicableError:
        holding, rate = partial(weighted_holding, classes), sum(tasks.rate for tasks in classes)
        log_g, error = collocation.log_transform(holding, np.array(patience_rates), rate)
    loads = np.array([tasks.rate * tasks.mean_holding_time for tasks in classes])
    top = log_g.max()
    log_total = top + math.log(math.exp(-top) + loads @ np.exp(log_g - top))
    rounding = 1e-14 * (1 + top) + 2 * error
    started = [label_by_error(math.exp(log - log_total), rounding) for log in log_g]
    # The mean wait is P(abandon) / theta, so P(abandon) needs a small relative error.
    abandonment = [
        label_by_error(share, rounding / max(share, 1e-300))
        for share in -np.expm1(log_g - log_total)
    ]
    return solution_from(
        model, classes, started, abandonment, label_by_error(math.exp(-log_total), rounding)
    )


def exponentially_impatient_classes(model: Model) -> list[ImpatientClass]:
    """The model's classes. Raises `NotApplicableError` unless all have exponential patience."""
    serves_in_arrival_order(model)
    classes = classes_of(model)
    if not all(tasks.option.patience_rate for tasks in classes):
        raise NotApplicableError("every class needs exponential patience")
    require_finite_work(classes)
    return classes


def solution_from(
    model: Model,
    classes: list[ImpatientClass],
    started: list[float],
    abandonment: list[float],
    idle: float,
) -> StationSolution:
    """The solution, from each class's probabilities of starting and abandoning, and P(idle)."""
    streams = []
    for tasks, starts, abandoned in zip(classes, started, abandonment, strict=True):
        wait = abandoned / tasks.option.patience_rate
        means = ImpatientMeans.of(tasks, starts, wait, 1 - idle)
        streams.append(ImpatientMeansStream(tasks.rate, tasks.option.service.mean, means))
    return StationSolution(model, streams, IdleProbability(lambda: idle, lambda: 1 - idle))


def weighted_holding(classes: list[ImpatientClass], s: Floats) -> Floats:
    """rate_k D_k(s), with a row for each class."""
    return np.array(
        [
            tasks.rate * tasks.option.holding_transform(s, np.array([tasks.allot]))[0]
            for tasks in classes
        ]
    )


def _log_transform(classes: list[ImpatientClass], patience_rates: list[float]) -> Floats:
    """log G at each patience rate, by recursion downwards from where G = 1 is close enough."""
    steps, step_of = np.unique(patience_rates, return_inverse=True)
    panels = sum(len(tasks.service_edges) for tasks in classes)
    max_terms = int(min(_MAX_TERMS, _MAX_WORK / panels))
    points = _sums(steps, _truncation_point(classes, steps[-1], max_terms), max_terms)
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
    return np.asarray(np.array(log_g)[_index_of(points, np.array(patience_rates))])


def _truncation_point(classes: list[ImpatientClass], step: float, max_terms: int) -> float:
    """The s at which the recursion can start.

    Each step down multiplies the error in G by the sum of rate_k D_k(s), where that is below 1.
    """
    count = 32
    while count < 2 * max_terms:
        s = step * np.arange(1, count + 1, dtype=np.float64)
        shrink = np.clip(weighted_holding(classes, s).sum(axis=0), 1e-300, 1.0)
        enough = np.flatnonzero(np.cumsum(np.log(shrink)) < _LOG_NEGLIGIBLE)
        if len(enough):
            return float(s[enough[0]] + step)
        count *= 4
    raise NotApplicableError(_TOO_LONG)


def _sums(steps: Floats, limit: float, max_terms: int) -> Floats:
    """Every sum of one or more steps up to `limit`, sorted, with near duplicates removed."""
    points = np.zeros(1)
    for step in steps:
        while step <= limit:  # doubling the step adds all its multiples in few rounds
            points = np.sort(np.concatenate([points, points[points + step <= limit] + step]))
            points = points[np.append(True, np.diff(points) > 1e-13 * points[1:])]
            if len(points) > max_terms:
                raise NotApplicableError(_TOO_LONG)
            step *= 2
    return points[1:]


def _index_of(points: Floats, sums: Floats) -> np.ndarray:
    return np.searchsorted(points, sums * (1 - 1e-12))

"""The first three moments of a task's total service time over its route, ignoring losses."""

import math
from typing import assert_never

import numpy as np

from qcli.model.core import (
    Choose,
    Count,
    IfBusy,
    Repeat,
    Route,
    Shortest,
    Step,
    TaskClass,
    Visit,
    branches,
)
from qcli.model.distributions import Distribution
from qcli.numerics.arrays import Floats
from qcli.simulation.lowering.loads import LoadAnalysis

Moments = Floats  # of orders 0 to 3, on the first axis

_ZERO = np.array([1.0, 0.0, 0.0, 0.0])


def moments_of(distribution: Distribution) -> Moments:
    """Return the moments of a distribution.

    If one is infinite, the distribution is replaced by its mean. It gets its own warning, and must
    not hide the effect of the others.
    """
    found = np.array([1.0, *(distribution.moment(order) for order in (1, 2, 3))])
    if np.isfinite(found).all():
        return found
    return _constant(distribution.mean) if distribution.mean < math.inf else _ZERO


def _constant(value: float) -> Moments:
    return np.array([1.0, value, value * value, value * value * value])


def compound(count: Count, each: Moments) -> Moments:
    """Return the moments of a sum of `count` independent terms, each with these moments."""
    n, n2, n3 = (count.moment(order) for order in (1, 2, 3))
    pairs, triples = n2 - n, n3 - 3 * n2 + 2 * n
    _, first, second, third = each
    cubed = n * third + 3 * pairs * first * second + triples * first**3
    return np.array([1.0, n * first, n * second + pairs * first**2, cubed])


def _of_sum(a: Moments, b: Moments) -> Moments:
    """Return the moments of the sum of two independent variables."""
    return np.array(
        [sum(math.comb(n, j) * a[j] * b[n - j] for j in range(n + 1)) for n in range(4)]
    )


def is_truncated(tasks: TaskClass) -> bool:
    """Return whether `allot` or a deadline cuts off the tail of the class's service time."""
    expires = tasks.patience and tasks.expires == "in_service"
    return bool(expires or tasks.options or tasks.allot not in (None, math.inf))


class TaskWorkMoments:
    """Computes the moments of the total service time of each class."""

    def __init__(self, loads: LoadAnalysis) -> None:
        self._loads, self._flows = loads, loads.flows
        self._known: dict[Distribution, Moments] = {}

    def of_task(self, k: int) -> Moments:
        """Return the moments for class `k`, treating `next` as independent of the route."""
        tasks = self._loads.model.classes[k]
        return _of_sum(self._route(tasks, tasks.route), self._onward(k))

    def _route(self, tasks: TaskClass, route: Route) -> Moments:
        total = _ZERO
        for step in route:
            own = self._step(tasks, step)
            total = own if total is _ZERO else _of_sum(total, own)
        return total

    def _step(self, tasks: TaskClass, step: Step) -> Moments:
        match step:
            case Visit():
                return self._visit(tasks, step)
            case Repeat():
                return compound(step.count, self._route(tasks, step.route))
            case Choose() | Shortest() | IfBusy():
                weighted = (share * self._route(tasks, route) for share, route in branches(step))
                return np.asarray(sum(weighted))
            case _:
                assert_never(step)

    def _visit(self, tasks: TaskClass, visit: Visit) -> Moments:
        try:
            distribution = self._flows.distribution(tasks, visit)
        except LookupError:  # a station that the class never reaches need have no service for it
            return _ZERO
        if distribution not in self._known:
            self._known[distribution] = moments_of(distribution)
        found = self._known[distribution]
        if is_truncated(tasks):
            found = _constant(min(float(found[1]), tasks.allot or math.inf))
        return found / _constant(self._loads.speed(visit.station))

    def _onward(self, k: int) -> Moments:
        tasks = self._loads.model.classes[k]
        next_table = self._flows.next_table(tasks)
        if not next_table.stations:
            return _ZERO
        own = np.array([self._visit(tasks, Visit(s)) for s in next_table.stations]).T
        after = np.zeros_like(own)  # on leaving each station
        after[0] = 1.0
        for order in (1, 2, 3):  # each moment solves a linear system, given the lower ones
            after[order] = next_table.expected_ahead(_of_sum(own, after)[order])
        total = np.zeros(4)
        for s, share in self._flows.route_ends(k).items():
            if s in next_table.position:
                total += share * after[:, next_table.position[s]]
        total[0] = 1.0
        return total

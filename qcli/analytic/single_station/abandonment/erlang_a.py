"""M/M/c+M (Erlang A) and M/M/c+G, with any capacity.

Let y(x) be the arrival rate times E[min(patience, x)]. The joint density of j tasks waiting and an
offered wait of x is proportional to exp(-c mu x) y(x)^j / j! (Brandt and Brandt 1997).
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli import limits
from qcli.analytic.distributions.panel_edges import common_edges
from qcli.analytic.single_station.abandonment.impatient_class import (
    ImpatientClass,
    classes_of,
    serves_in_arrival_order,
)
from qcli.analytic.single_station.abandonment.log_integrals import (
    UnimodalIntegral,
    integrate_unimodal,
    log_partial_exp,
)
from qcli.analytic.single_station.abandonment.means import (
    ImpatientMeans,
    ImpatientMeansStream,
    is_overloaded,
    overloaded_solution,
)
from qcli.analytic.single_station.abandonment.mixed_distribution import (
    MixedDistribution,
    label_by_error,
)
from qcli.analytic.single_station.abandonment.offered_wait import OfferedWaitStream
from qcli.analytic.station import Occupancy, StationSolution, Stream
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.numerics.arrays import Floats
from qcli.numerics.piecewise import Function, fit
from qcli.policy.service_option import discounted_tail_integral


def solve(model: Model) -> StationSolution:
    """Solve a station where every class holds a server for the same exponential time."""
    classes, is_fcfs = classes_of(model), serves_in_arrival_order(model)
    if any(tasks.expires_in_service and not tasks.memoryless for tasks in classes):
        raise NotApplicableError("expires: in_service needs exponential patience")
    holding_times = [tasks.mean_holding_time for tasks in classes]
    if max(holding_times) > min(holding_times) * (1 + 1e-12):
        raise NotApplicableError("the classes must hold a server for the same mean time")
    if is_overloaded(model, classes):
        return overloaded_solution(model, classes)
    station = model.stations[0]
    buffer = None if station.capacity is None else station.capacity - int(station.servers)
    queue = _ErlangAQueue(classes, _enough_servers(station.servers, classes), buffer)
    streams: list[Stream] = [
        OfferedWaitStream(tasks, lambda: queue.offered, queue.dropped) for tasks in classes
    ]
    if not is_fcfs:
        streams = [_means_only(classes[0], queue)]
    return StationSolution(model, streams, queue)


def _enough_servers(servers: float, classes: list[ImpatientClass]) -> int:
    """Replace infinite servers by so many that the probability of waiting underflows."""
    if math.isfinite(servers):
        return int(servers)
    load = sum(tasks.rate * tasks.mean_holding_time for tasks in classes)
    if load > 2 * limits.SERVERS:
        raise NotApplicableError("too many servers are busy at once")
    return int(load + 45 * math.sqrt(load) + 500)


def _means_only(tasks: ImpatientClass, queue: "_ErlangAQueue") -> Stream:
    """For an order other than FCFS. With exponential patience the means are those of FCFS."""
    fcfs = OfferedWaitStream(tasks, lambda: queue.offered)
    means = ImpatientMeans.of(tasks, fcfs.started, fcfs.mean_wait(), fcfs.wait_probability())
    return ImpatientMeansStream(tasks.rate, fcfs.mean_service, means, dropped=queue.dropped)


class _TimeShares(NamedTuple):
    """The probabilities of each count below `servers`, of all busy but not full, and of full."""

    free: Floats
    waiting: float
    full: float
    log_scale: float  # added to a `log_area`, it gives the logarithm of a probability


class _ErlangAQueue(Occupancy):
    """The number present and the offered wait. `buffer` is the number of waiting places."""

    def __init__(self, classes: list[ImpatientClass], servers: int, buffer: int | None) -> None:
        self._classes, self._servers, self._buffer = classes, servers, buffer
        self._rate, self._holding_time = (
            sum(tasks.rate for tasks in classes),
            classes[0].mean_holding_time,
        )

    def _mean_ahead(self, x: Floats) -> Floats:
        """y(x): the mean number that arrive during a time x and have not abandoned by its end."""
        total = np.zeros(x.size)
        for tasks in self._classes:
            mean_stay = x.ravel()
            if tasks.patience:
                mean_stay = discounted_tail_integral(tasks.patience, np.zeros(1), mean_stay)[:, 0]
            total += tasks.rate * mean_stay
        return total.reshape(x.shape)

    def _integral(self, log_of: Function) -> UnimodalIntegral:
        """The integral of exp(log_of(y(x)) - c mu x)."""
        return integrate_unimodal(
            lambda x: log_of(self._mean_ahead(x)), self._servers / self._holding_time, self._breaks
        )

    @cached_property
    def _breaks(self) -> Floats:
        kinks = (kink for each in self._classes if each.patience for kink in each.patience.kinks())
        return common_edges([tasks.patience_edges for tasks in self._classes], kinks)

    def _log_area_of(self, queue: int) -> float:
        """The unnormalized log probability that all servers are busy and `queue` tasks wait."""

        def log_term(y: Floats) -> Floats:
            return np.asarray(queue * np.log(np.maximum(y, 1e-300)) - math.lgamma(queue + 1))

        return self._integral(log_term).log_area

    def _log_terms(self, below: int | None, y: Floats) -> Floats:
        """The logarithm of the sum of y^j / j! over j < below, or over all j."""
        return y if below is None else log_partial_exp(below, y)

    @cached_property
    def _admitted(self) -> UnimodalIntegral:
        """The unnormalized density of the offered wait of admitted tasks that must wait."""
        return self._integral(
            lambda y: self._log_terms(None if self._buffer is None else self._buffer or 1, y)
        )

    @cached_property
    def _shares(self) -> _TimeShares:
        steps = np.log(self._rate * self._holding_time / np.arange(1, self._servers))
        mode = np.count_nonzero(steps > 0)  # sums that start at the mode stay small
        below, above = -np.cumsum(steps[:mode][::-1])[::-1], np.cumsum(steps[mode:])
        free = np.concatenate([below, [0.0], above])
        log_factor = free[-1] + math.log(self._rate)
        waiting = -math.inf if self._buffer == 0 else log_factor + self._admitted.log_area
        full = -math.inf if self._buffer is None else log_factor + self._log_area_of(self._buffer)
        logs = np.append(free, [waiting, full])
        shares = np.exp(logs - logs.max())
        log_total = logs.max() + math.log(shares.sum())
        shares /= shares.sum()
        return _TimeShares(shares[:-2], shares[-2], shares[-1], log_factor - log_total)

    @property
    def dropped(self) -> float:
        """The blocking probability."""
        return 0.0 if self._buffer is None else self._labelled(self._shares.full)

    @cached_property
    def offered(self) -> MixedDistribution:
        """The distribution of the offered wait of admitted tasks."""
        at_once, waiting = self._shares.free.sum(), self._shares.waiting
        shape = self._admitted.shape
        density = shape.times(waiting / (at_once + waiting) / shape.total)
        masses = np.array([at_once / (at_once + waiting)])
        return MixedDistribution(np.zeros(1), masses, density, self._admitted.error)

    def _labelled(self, value: float, error_factor: float = 1.0) -> float:
        return label_by_error(value, self._admitted.error * error_factor)

    def _while_waiting(self, g: Callable[[Floats], Floats]) -> float:
        """E[g(y(V)); all servers are busy and the buffer is not full], for the offered wait V."""
        shape = self._admitted.shape
        tolerance = max(self._admitted.error, 1e-11)
        area = fit(
            lambda x: shape(x) * g(self._mean_ahead(x)), shape.edges, tolerance, by_area=True
        )
        return self._shares.waiting * area.total / shape.total

    def equals(self, n: int) -> float:
        queue = n - self._servers
        if queue < 0:
            return self._labelled(self._shares.free[n])
        if self._buffer is not None and queue > self._buffer:
            return 0.0
        return self._labelled(math.exp(self._shares.log_scale + self._log_area_of(queue)))

    def over(self, n: int) -> float:
        shares, queue = self._shares, n - self._servers
        if queue < 0:
            return self._labelled(shares.free[n + 1 :].sum() + shares.waiting + shares.full)
        if self._buffer is not None and queue >= self._buffer:
            return 0.0
        longer = self._while_waiting(
            lambda y: -np.expm1(self._log_terms(queue + 1, y) - self._log_terms(self._buffer, y))
        )
        return self._labelled(longer + shares.full)

    def variance(self) -> float:
        shares, buffer = self._shares, self._buffer
        offsets = np.arange(self._servers) - self._servers  # counts relative to `servers`
        queue = self._while_waiting(lambda y: y)
        mean = float(shares.free @ offsets) + queue
        squares = float(shares.free @ (offsets - mean) ** 2)
        if buffer is None:
            return self._labelled(squares + self._while_waiting(lambda y: y + (y - mean) ** 2))
        factorial_moment = 0.0
        if buffer > 1:
            factorial_moment = self._while_waiting(
                lambda y: (
                    y * y * np.exp(log_partial_exp(buffer - 1, y) - log_partial_exp(buffer, y))
                )
            )
        total = (
            squares
            + factorial_moment
            + queue * (1 - 2 * mean)
            + mean**2 * (shares.waiting + shares.full)
        )
        return self._labelled(
            total, 1 + factorial_moment / max(total, 1e-16 * factorial_moment, 1e-300)
        )

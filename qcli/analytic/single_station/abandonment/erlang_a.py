"""M/M/c with any patience and any capacity: Erlang A, and M/M/c+G.

With y(x) the arrival rate times E[min(patience, x)], the chance that j tasks wait and the offered
wait is x goes as exp(-c mu x) y(x)^j / j! (Brandt and Brandt, 1997).
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli import limits
from qcli.analytic.distributions.panel_edges import common_edges
from qcli.analytic.single_station.abandonment.averages import (
    Means,
    MeansStream,
    is_swamped,
    swamped,
)
from qcli.analytic.single_station.abandonment.mixed_distribution import Law, graded
from qcli.analytic.single_station.abandonment.offered_wait import OfferedStream
from qcli.analytic.single_station.abandonment.peaks import Peak, log_partial_exp, peak_of
from qcli.analytic.single_station.abandonment.tasks import Tasks, in_order, tasks_of
from qcli.analytic.station import Occupancy, StationSolution, Stream
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.numerics.arrays import Floats
from qcli.numerics.piecewise import Function, fit
from qcli.policy.effort import discounted


def solve(model: Model) -> StationSolution:
    classes, ordered = tasks_of(model), in_order(model)
    if any(tasks.freed_by_deadline and not tasks.memoryless for tasks in classes):
        raise NotApplicableError("expires: in_service needs exponential patience")
    held = [tasks.mean_held for tasks in classes]
    if max(held) > min(held) * (1 + 1e-12):
        raise NotApplicableError("the classes must hold a server for the same mean time")
    if is_swamped(model, classes):
        return swamped(model, classes)
    station = model.stations[0]
    room = None if station.capacity is None else station.capacity - int(station.servers)
    queue = _Queue(classes, _enough_servers(station.servers, classes), room)
    streams: list[Stream] = [
        OfferedStream(tasks, lambda: queue.offered, queue.dropped) for tasks in classes
    ]
    if not ordered:
        streams = [_means_only(classes[0], queue)]
    return StationSolution(model, streams, queue)


def _enough_servers(servers: float, classes: list[Tasks]) -> int:
    """Endless servers behave as so many that the chance of a wait is below the least float."""
    if math.isfinite(servers):
        return int(servers)
    load = sum(tasks.rate * tasks.mean_held for tasks in classes)
    if load > 2 * limits.SERVERS:
        raise NotApplicableError("too many servers are busy at once")
    return int(load + 45 * math.sqrt(load) + 500)


def _means_only(tasks: Tasks, queue: "_Queue") -> Stream:
    """Under exponential patience the number present does not depend on the order of service."""
    whole = OfferedStream(tasks, lambda: queue.offered)
    means = Means.of(tasks, whole.started, whole.mean_wait(), whole.wait_probability())
    return MeansStream(tasks.rate, whole.mean_service, means, dropped=queue.dropped)


class _Shares(NamedTuple):
    """Of time: with each count below `servers`, with all busy but room to wait, and full."""

    free: Floats
    waiting: float
    full: float
    log_unit: float  # what turns the logarithm of a `Peak`'s area into that of a share


class _Queue(Occupancy):
    def __init__(self, classes: list[Tasks], servers: int, room: int | None) -> None:
        self._classes, self._servers, self._room = classes, servers, room
        self._rate, self._held = sum(tasks.rate for tasks in classes), classes[0].mean_held

    def _ahead(self, x: Floats) -> Floats:
        """y(x): the mean number that arrive in a time x and have not given up by its end."""
        total = np.zeros(x.size)
        for tasks in self._classes:
            stay = x.ravel()
            if tasks.patience:
                stay = discounted(tasks.patience, np.zeros(1), stay)[:, 0]
            total += tasks.rate * stay
        return total.reshape(x.shape)

    def _peak(self, log_of: Function) -> Peak:
        return peak_of(lambda x: log_of(self._ahead(x)), self._servers / self._held, self._breaks)

    @cached_property
    def _breaks(self) -> Floats:
        kinks = (kink for each in self._classes if each.patience for kink in each.patience.kinks())
        return common_edges([tasks.patience_edges for tasks in self._classes], kinks)

    def _log_area_of(self, queue: int) -> float:
        def log_term(y: Floats) -> Floats:
            return np.asarray(queue * np.log(np.maximum(y, 1e-300)) - math.lgamma(queue + 1))

        return self._peak(log_term).log_area

    def _log_terms(self, below: int | None, y: Floats) -> Floats:
        return y if below is None else log_partial_exp(below, y)

    @cached_property
    def _admitted(self) -> Peak:
        return self._peak(
            lambda y: self._log_terms(None if self._room is None else self._room or 1, y)
        )

    @cached_property
    def _shares(self) -> _Shares:
        steps = np.log(self._rate * self._held / np.arange(1, self._servers))
        mode = np.count_nonzero(steps > 0)  # summed outward from it, the logarithms stay small
        below, above = -np.cumsum(steps[:mode][::-1])[::-1], np.cumsum(steps[mode:])
        free = np.concatenate([below, [0.0], above])
        unit = free[-1] + math.log(self._rate)
        waiting = -math.inf if self._room == 0 else unit + self._admitted.log_area
        full = -math.inf if self._room is None else unit + self._log_area_of(self._room)
        logs = np.append(free, [waiting, full])
        shares = np.exp(logs - logs.max())
        log_total = logs.max() + math.log(shares.sum())
        shares /= shares.sum()
        return _Shares(shares[:-2], shares[-2], shares[-1], unit - log_total)

    @property
    def dropped(self) -> float:
        return 0.0 if self._room is None else self._graded(self._shares.full)

    @cached_property
    def offered(self) -> Law:
        at_once, waiting = self._shares.free.sum(), self._shares.waiting
        shape = self._admitted.shape
        density = shape.times(waiting / (at_once + waiting) / shape.total)
        masses = np.array([at_once / (at_once + waiting)])
        return Law(np.zeros(1), masses, density, self._admitted.error)

    def _graded(self, value: float, magnified: float = 1.0) -> float:
        return graded(value, self._admitted.error * magnified)

    def _while_waiting(self, g: Callable[[Floats], Floats]) -> float:
        """The mean of g(y(V)) over the time with all servers busy and room to wait."""
        shape = self._admitted.shape
        tolerance = max(self._admitted.error, 1e-11)
        area = fit(lambda x: shape(x) * g(self._ahead(x)), shape.edges, tolerance, by_area=True)
        return self._shares.waiting * area.total / shape.total

    def equals(self, n: int) -> float:
        queue = n - self._servers
        if queue < 0:
            return self._graded(self._shares.free[n])
        if self._room is not None and queue > self._room:
            return 0.0
        return self._graded(math.exp(self._shares.log_unit + self._log_area_of(queue)))

    def over(self, n: int) -> float:
        shares, queue = self._shares, n - self._servers
        if queue < 0:
            return self._graded(shares.free[n + 1 :].sum() + shares.waiting + shares.full)
        if self._room is not None and queue >= self._room:
            return 0.0
        longer = self._while_waiting(
            lambda y: -np.expm1(self._log_terms(queue + 1, y) - self._log_terms(self._room, y))
        )
        return self._graded(longer + shares.full)

    def variance(self) -> float:
        shares, room = self._shares, self._room
        short = np.arange(self._servers) - self._servers  # counts are taken from `servers`
        queue = self._while_waiting(lambda y: y)
        mean = float(shares.free @ short) + queue
        spread = float(shares.free @ (short - mean) ** 2)
        if room is None:
            return self._graded(spread + self._while_waiting(lambda y: y + (y - mean) ** 2))
        pairs = 0.0
        if room > 1:
            pairs = self._while_waiting(
                lambda y: y * y * np.exp(log_partial_exp(room - 1, y) - log_partial_exp(room, y))
            )
        total = spread + pairs + queue * (1 - 2 * mean) + mean**2 * (shares.waiting + shares.full)
        return self._graded(total, 1 + pairs / max(total, 1e-16 * pairs, 1e-300))

"""Each open station on its own, from two moments of its arrivals and service.

This is Whitt's (1983) Queueing Network Analyzer, with priorities by Cobham's (1954) factors. With
Poisson input it gives the exact means of M/M/c, of M/G/1 with priorities, and of processor sharing.
"""

import math
from collections.abc import Container

import numpy as np

from qcli.analytic.network.channels import Channels
from qcli.analytic.network.product_form.marginals import erlang_c
from qcli.analytic.network.traffic.loads import StationLoads, is_shared
from qcli.analytic.network.traffic.routes import OUTSIDE
from qcli.analytic.single_station.ggc import two_moment
from qcli.model.core import TaskClass
from qcli.numerics.arrays import Floats, Ints

_MOST_SWEEPS = 1000
_WILDEST = 1e6  # stands for an infinite scv, whose waits get no value


class Decomposition:
    """By level, a visit's response is `base` plus `slope` times its service time."""

    def __init__(self, loads: StationLoads, skipping: Container[int] = ()) -> None:
        self.loads, self.levels, visits = loads, loads.levels, loads.visits
        self.model = visits.model
        served = loads.flows.arrival_rates * loads.passed[self.levels.of_visit]
        inflation = loads.inflation[visits.station]
        squares = np.where(served > 0, visits.square, 0.0) * inflation**2
        squares += visits.mean * self._interruptions()[visits.station]
        parts = (served, served * visits.mean * inflation, served * squares)
        self.sums = np.array([self.levels.sum_by_station(part) for part in parts])
        self.whole = np.array([visits.sum_by_station(part) for part in parts])
        self.moves = loads.flows.moves
        loops = self.moves.origins == self.moves.targets
        rejoining = np.bincount(self.moves.targets[loops], self.moves.rates[loops], len(loads.rate))
        self.rejoining = rejoining / np.maximum(self.whole[0], 1e-300)
        self.arrival_scv = self._arrival_variability()
        self.batches = self._batches()
        self.base, self.slope = np.zeros(self.levels.count), np.ones(self.levels.count)
        self.group_busy: dict[int, Floats] = {}
        self._above = self.levels.above(self.sums)
        for station in np.flatnonzero(np.isfinite(loads.servers) & (loads.rate > 0)).tolist():
            if station not in skipping:
                self._solve(station)

    def _interruptions(self) -> Floats:
        """What they add to the mean square of a service, for each unit of its mean."""
        costs = np.array([station.interrupt_cost for station in self.model.stations])
        inflation = self.loads.inflation
        return np.asarray(costs * (inflation > 1) * (1 + 1 / inflation) * inflation**3)

    def _service_scv(self, sums: Floats, rejoining: Floats) -> Floats:
        """Services that follow at once are taken as one, which takes a self-loop out."""
        rate, load, squares = sums
        with np.errstate(invalid="ignore"):
            scv = np.where(
                load > 0,
                (squares / np.maximum(load, 1e-150)) * (rate / np.maximum(load, 1e-150)) - 1,
                1.0,
            )
        return np.asarray(rejoining + (1 - rejoining) * np.maximum(scv, 0.0))

    def _arrival_variability(self) -> Floats:
        loads, size = self.loads, len(self.loads.rate)
        usage = np.minimum(self.whole[1] / loads.servers, 1.0)
        shared = np.array([is_shared(station) for station in self.model.stations])
        service = np.where(shared, 1.0, self._service_scv(self.whole, self.rejoining))
        own = usage**2 * (np.clip(service, 0.2, _WILDEST) - 1) / np.sqrt(loads.servers)
        origins, targets, rates, excess = self._streams()
        inflow = np.maximum(np.bincount(targets, rates, size), 1e-300)
        shares = rates / inflow[targets]
        streams = 1 / np.maximum(np.bincount(targets, shares**2, size), 1e-300)
        weights = (
            shares / (1 + 4 * (1 - usage) ** 2 * np.where(streams < 1e299, streams - 1, 0))[targets]
        )
        inside = origins != OUTSIDE
        outflow = np.maximum(self.whole[0] * (1 - self.rejoining), 1e-300)
        split = np.where(inside, np.minimum(rates / outflow[origins], 1.0), 0.0)
        # All of these are an scv less 1.
        arrival_rates = np.zeros(size)
        for _ in range(_MOST_SWEEPS):
            departing = (1 - usage**2) * arrival_rates + own
            before = arrival_rates
            passed_on = weights * (excess + split * departing[origins])
            arrival_rates = np.bincount(targets, passed_on, size).astype(float)
            if np.max(np.abs(arrival_rates - before)) < 1e-9:
                break
        return np.asarray(np.maximum(1 + arrival_rates, 0.0))

    def _streams(self) -> tuple[Ints, Ints, Floats, Floats]:
        """One for each pair of stations, and for each class that enters a station from outside.

        The last array is the scv, less 1, of those from outside.
        """
        moves, size = self.moves, len(self.loads.rate)
        kept = (moves.origins != moves.targets) & (moves.rates > 0)
        sources = np.where(moves.origins == OUTSIDE, size + moves.classes, moves.origins)
        codes, stream = np.unique((sources * size + moves.targets)[kept], return_inverse=True)
        sources, targets = np.divmod(codes, size)
        rates = np.asarray(np.bincount(stream, moves.rates[kept], len(codes)), float)
        outside, classes = sources >= size, np.maximum(sources - size, 0)
        scv = np.array([min(_outside_scv(tasks), _WILDEST) for tasks in self.model.classes])
        share = rates / np.maximum(self.loads.flows.class_rates[classes], rates)
        excess = np.where(outside, share * (scv[classes] - 1), 0.0)
        return np.where(outside, OUTSIDE, sources), targets, rates, excess

    def _batches(self) -> Floats:
        """By station: the mean number of its own batch that arrives with a task."""
        batches = [tasks.batch for tasks in self.model.classes]
        mates = np.array([batch.moment(2) / batch.mean - 1 if batch else 0.0 for batch in batches])
        moves, outside = self.moves, self.moves.origins == OUTSIDE
        rates, classes = moves.rates[outside], moves.classes[outside]
        share = rates / np.maximum(self.loads.flows.class_rates[classes], 1e-300)
        weighted = np.bincount(
            moves.targets[outside], rates * share * mates[classes], len(self.loads.rate)
        )
        return np.asarray(weighted / np.maximum(self.loads.rate, 1e-300))

    def _solve(self, index: int) -> None:
        station, inflation = self.model.stations[index], self.loads.inflation[index]
        c, shared, preemptive = station.servers, is_shared(station), station.preemption != "none"
        residual = 0.0 if preemptive or shared else self._residual(index, self.whole[:, index])
        for level in self.levels.at(index).tolist():
            if self.loads.saturated[level]:
                self.base[level] = math.inf
                continue
            sums = self._above[:, level] + self.sums[:, level]
            above, upto = float(self._above[1, level] / c), float(sums[1] / c)
            slope = 1.0
            if (preemptive or shared) and above:
                slope += _erlang_slope(c, above, upto) * above / (c * (1 - above))
            if shared:
                slope += (
                    self._smoothness(index, sums)
                    * erlang_c(c, upto)
                    / (c * (1 - above) * (1 - upto))
                )
            else:
                left = self._residual(index, sums) if preemptive else residual
                self.base[level] = left / ((1 - above) * (1 - upto))
            self.slope[level] = slope * inflation
        if station.groups and (self.whole[1, index] > 0):
            self._unequal(index)

    def _residual(self, index: int, sums: Floats) -> float:
        """The mean wait in order of arrival, times the share of capacity that is left over."""
        rate, load, _ = sums.tolist()
        c, arrivals = self.loads.servers[index], float(self.arrival_scv[index])
        service = float(self._service_scv(sums, self.rejoining[index]))
        if not load:
            return 0.0
        if math.isinf(service) and c > 1:
            return math.nan  # with spare servers the mean wait may well be finite
        usage = min(load / c, 1 - 1e-12)
        wait = two_moment.mean_wait(float(c), float(usage), load / rate, arrivals, service)
        wait += max(self.batches[index] + 1 - c, 0.0) * load / rate / (2 * c)
        return float(wait * (1 - usage))

    def _smoothness(self, index: int, sums: Floats) -> float:
        service = float(self._service_scv(sums, self.rejoining[index]))
        return 1 + float(self.arrival_scv[index] - 1) / (1 + service)

    def _unequal(self, index: int) -> None:
        """Correct the equal servers of mean speed by what exponential ones would do."""
        station, (rate, load, _) = self.model.stations[index], self.whole[:, index]
        speed = self.loads.visits.speeds[index] / station.speed
        channels, levels = Channels(station, rate, load / rate * speed), self.levels.at(index)
        self.group_busy[index] = channels.busy
        self.slope[levels] *= channels.busy.sum() / load
        pooled = erlang_c(station.servers, load / station.servers)
        self.base[levels] *= channels.wait_probability / pooled if pooled else 1.0


def _erlang_slope(servers: float, low: float, high: float) -> float:
    if servers == 1:
        return 1.0
    low = min(low, high * (1 - 1e-7))
    return (erlang_c(servers, high) - erlang_c(servers, low)) / (high - low)


def _outside_scv(tasks: TaskClass) -> float:
    scv = tasks.arrivals.scv if tasks.arrivals else 1.0
    return tasks.batch.mean * (scv + tasks.batch.scv) if tasks.batch else scv

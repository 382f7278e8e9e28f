"""Each open station on its own, from two moments of its arrivals and service.

This is Whitt's (1983) Queueing Network Analyzer, with priorities by Cobham's (1954) factors. With
Poisson input it gives the exact means of M/M/c, of M/G/1 with priorities, and of processor sharing.
"""

import math
from collections.abc import Container

import numpy as np

from qcli.analytic.network.channels import HeterogeneousServers
from qcli.analytic.network.product_form.marginals import erlang_c
from qcli.analytic.network.traffic.loads import StationLoads, is_shared
from qcli.analytic.network.traffic.routes import OUTSIDE
from qcli.analytic.single_station.ggc import two_moment
from qcli.model.core import TaskClass
from qcli.numerics.arrays import Floats, Ints

_MAX_SWEEPS = 1000
_MAX_SCV = 1e6  # stands for an infinite scv, whose waits get no value


class QueueingNetworkAnalyzer:
    """By level, a visit's response is `base` plus `slope` times its service time."""

    def __init__(self, loads: StationLoads, skip: Container[int] = ()) -> None:
        self.loads, self.levels, visits = loads, loads.levels, loads.visits
        self.model = visits.model
        served = loads.flows.arrival_rates * loads.served_fraction[self.levels.of_visit]
        inflation = loads.inflation[visits.station]
        squares = np.where(served > 0, visits.second_moment, 0.0) * inflation**2
        squares += visits.mean * self._interruption_moments()[visits.station]
        parts = (served, served * visits.mean * inflation, served * squares)
        self.level_sums = np.array([self.levels.sum_by_station(part) for part in parts])
        self.station_sums = np.array([visits.sum_by_station(part) for part in parts])
        self.transfers = loads.flows.transfers
        loops = self.transfers.origins == self.transfers.targets
        feedback = np.bincount(
            self.transfers.targets[loops], self.transfers.rates[loops], len(loads.rate)
        )
        self.feedback = feedback / np.maximum(self.station_sums[0], 1e-300)
        self.arrival_scv = self._arrival_scvs()
        self.batch_companions = self._batch_companions()
        self.base, self.slope = np.zeros(self.levels.count), np.ones(self.levels.count)
        self.group_busy: dict[int, Floats] = {}
        self._above = self.levels.above(self.level_sums)
        for station in np.flatnonzero(np.isfinite(loads.servers) & (loads.rate > 0)).tolist():
            if station not in skip:
                self._solve_station(station)

    def _interruption_moments(self) -> Floats:
        """What they add to the mean square of a service, for each unit of its mean."""
        costs = np.array([station.interrupt_cost for station in self.model.stations])
        inflation = self.loads.inflation
        return np.asarray(costs * (inflation > 1) * (1 + 1 / inflation) * inflation**3)

    def _service_scv(self, sums: Floats, feedback: Floats) -> Floats:
        """Services that follow at once are taken as one, which takes a self-loop out."""
        rate, load, squares = sums
        with np.errstate(invalid="ignore"):
            scv = np.where(
                load > 0,
                (squares / np.maximum(load, 1e-150)) * (rate / np.maximum(load, 1e-150)) - 1,
                1.0,
            )
        return np.asarray(feedback + (1 - feedback) * np.maximum(scv, 0.0))

    def _arrival_scvs(self) -> Floats:
        loads, size = self.loads, len(self.loads.rate)
        usage = np.minimum(self.station_sums[1] / loads.servers, 1.0)
        shared = np.array([is_shared(station) for station in self.model.stations])
        service = np.where(shared, 1.0, self._service_scv(self.station_sums, self.feedback))
        from_service = usage**2 * (np.clip(service, 0.2, _MAX_SCV) - 1) / np.sqrt(loads.servers)
        origins, targets, rates, excess = self._streams()
        inflow = np.maximum(np.bincount(targets, rates, size), 1e-300)
        shares = rates / inflow[targets]
        streams = 1 / np.maximum(np.bincount(targets, shares**2, size), 1e-300)
        weights = (
            shares / (1 + 4 * (1 - usage) ** 2 * np.where(streams < 1e299, streams - 1, 0))[targets]
        )
        inside = origins != OUTSIDE
        outflow = np.maximum(self.station_sums[0] * (1 - self.feedback), 1e-300)
        split = np.where(inside, np.minimum(rates / outflow[origins], 1.0), 0.0)
        # All of these are an scv less 1.
        arriving = np.zeros(size)
        for _ in range(_MAX_SWEEPS):
            departing = (1 - usage**2) * arriving + from_service
            before = arriving
            carried = weights * (excess + split * departing[origins])
            arriving = np.bincount(targets, carried, size).astype(float)
            if np.max(np.abs(arriving - before)) < 1e-9:
                break
        return np.asarray(np.maximum(1 + arriving, 0.0))

    def _streams(self) -> tuple[Ints, Ints, Floats, Floats]:
        """One for each pair of stations, and for each class that enters a station from outside.

        The last array is the scv, less 1, of those from outside.
        """
        transfers, size = self.transfers, len(self.loads.rate)
        kept = (transfers.origins != transfers.targets) & (transfers.rates > 0)
        sources = np.where(
            transfers.origins == OUTSIDE, size + transfers.classes, transfers.origins
        )
        codes, stream = np.unique((sources * size + transfers.targets)[kept], return_inverse=True)
        sources, targets = np.divmod(codes, size)
        rates = np.asarray(np.bincount(stream, transfers.rates[kept], len(codes)), float)
        outside, classes = sources >= size, np.maximum(sources - size, 0)
        scv = np.array([min(_external_scv(tasks), _MAX_SCV) for tasks in self.model.classes])
        share = rates / np.maximum(self.loads.flows.class_rates[classes], rates)
        excess = np.where(outside, share * (scv[classes] - 1), 0.0)
        return np.where(outside, OUTSIDE, sources), targets, rates, excess

    def _batch_companions(self) -> Floats:
        """By station: the mean number of its own batch that arrives with a task."""
        batch_companions = [tasks.batch for tasks in self.model.classes]
        companions = np.array(
            [batch.moment(2) / batch.mean - 1 if batch else 0.0 for batch in batch_companions]
        )
        transfers, outside = self.transfers, self.transfers.origins == OUTSIDE
        rates, classes = transfers.rates[outside], transfers.classes[outside]
        share = rates / np.maximum(self.loads.flows.class_rates[classes], 1e-300)
        weighted = np.bincount(
            transfers.targets[outside], rates * share * companions[classes], len(self.loads.rate)
        )
        return np.asarray(weighted / np.maximum(self.loads.rate, 1e-300))

    def _solve_station(self, index: int) -> None:
        station, inflation = self.model.stations[index], self.loads.inflation[index]
        c, shared, preemptive = station.servers, is_shared(station), station.preemption != "none"
        residual = (
            0.0 if preemptive or shared else self._residual(index, self.station_sums[:, index])
        )
        for level in self.levels.at(index).tolist():
            if self.loads.saturated[level]:
                self.base[level] = math.inf
                continue
            sums = self._above[:, level] + self.level_sums[:, level]
            above, upto = float(self._above[1, level] / c), float(sums[1] / c)
            slope = 1.0
            if (preemptive or shared) and above:
                slope += _erlang_slope(c, above, upto) * above / (c * (1 - above))
            if shared:
                slope += (
                    self._variability_factor(index, sums)
                    * erlang_c(c, upto)
                    / (c * (1 - above) * (1 - upto))
                )
            else:
                work = self._residual(index, sums) if preemptive else residual
                self.base[level] = work / ((1 - above) * (1 - upto))
            self.slope[level] = slope * inflation
        if station.groups and (self.station_sums[1, index] > 0):
            self._correct_for_groups(index)

    def _residual(self, index: int, sums: Floats) -> float:
        """The mean wait in order of arrival, times the share of capacity that is left over."""
        rate, load, _ = sums.tolist()
        c, arrivals = self.loads.servers[index], float(self.arrival_scv[index])
        service = float(self._service_scv(sums, self.feedback[index]))
        if not load:
            return 0.0
        if math.isinf(service) and c > 1:
            return math.nan  # with spare servers the mean wait may well be finite
        usage = min(load / c, 1 - 1e-12)
        wait = two_moment.mean_wait(float(c), float(usage), load / rate, arrivals, service)
        wait += max(self.batch_companions[index] + 1 - c, 0.0) * load / rate / (2 * c)
        return float(wait * (1 - usage))

    def _variability_factor(self, index: int, sums: Floats) -> float:
        service = float(self._service_scv(sums, self.feedback[index]))
        return 1 + float(self.arrival_scv[index] - 1) / (1 + service)

    def _correct_for_groups(self, index: int) -> None:
        """Correct the equal servers of mean speed by what exponential ones would do."""
        station, (rate, load, _) = self.model.stations[index], self.station_sums[:, index]
        speed = self.loads.visits.speeds[index] / station.speed
        servers, levels = (
            HeterogeneousServers(station, rate, load / rate * speed),
            self.levels.at(index),
        )
        self.group_busy[index] = servers.busy
        self.slope[levels] *= servers.busy.sum() / load
        pooled = erlang_c(station.servers, load / station.servers)
        self.base[levels] *= servers.wait_probability / pooled if pooled else 1.0


def _erlang_slope(servers: float, low: float, high: float) -> float:
    if servers == 1:
        return 1.0
    low = min(low, high * (1 - 1e-7))
    return (erlang_c(servers, high) - erlang_c(servers, low)) / (high - low)


def _external_scv(tasks: TaskClass) -> float:
    scv = tasks.arrivals.scv if tasks.arrivals else 1.0
    return tasks.batch.mean * (scv + tasks.batch.scv) if tasks.batch else scv

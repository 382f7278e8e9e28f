"""Whitt's (1983) Queueing Network Analyzer (QNA): the two-moment decomposition of an open network.

Linear equations give the squared coefficient of variation (scv) of the arrivals at each station,
which is then approximated as a G/G/c queue. Priorities use Cobham's (1954) factors. With Poisson
input the means are exact for M/M/c, M/G/1 with priorities, and processor sharing.
`benchmarks/network_accuracy.py` measures the error elsewhere.
"""

import math
from collections.abc import Container

import numpy as np

from qcli.analytic.network.channels import HeterogeneousServers
from qcli.analytic.network.traffic.loads import StationLoads, is_shared
from qcli.analytic.network.traffic.routes import OUTSIDE
from qcli.analytic.single_station.ggc import two_moment
from qcli.model.core import TaskClass
from qcli.numerics.arrays import Floats, Ints
from qcli.numerics.erlang import erlang_c

_MAX_SWEEPS = 1000
_MAX_SCV = 1e6  # stands in for an infinite scv; the waits that depend on it get no value


class QueueingNetworkAnalyzer:
    """The QNA solution of all stations except those in `skip`.

    For each priority level, the mean response time of a visit is `base` plus `slope` times its
    service time. `level_sums` and `station_sums` have three rows: the throughput, and the
    throughput times the first and the second moment of the service time.
    """

    def __init__(self, loads: StationLoads, skip: Container[int] = ()) -> None:
        self.loads, self.levels, visits = loads, loads.levels, loads.visits
        self.model = visits.model
        served = loads.flows.arrival_rates * loads.served_fraction[self.levels.of_visit]
        inflation = loads.inflation[visits.station]
        squares = np.where(served > 0, visits.second_moment, 0.0) * inflation**2
        squares += visits.mean * self._interruption_moments()[visits.station]
        parts = (served, served * visits.mean * inflation, served * squares)
        self.level_sums = np.array([self.levels.sum_by_level(part) for part in parts])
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
        """What interruptions add to a service time's second moment, per unit of its mean."""
        costs = np.array([station.interrupt_cost for station in self.model.stations])
        inflation = self.loads.inflation
        return np.asarray(costs * (inflation > 1) * (1 + 1 / inflation) * inflation**3)

    def _service_scv(self, sums: Floats, feedback: Floats) -> Floats:
        """Return the service scv after eliminating immediate feedback, by treating consecutive
        services at a station as one.
        """
        rate, load, squares = sums
        with np.errstate(invalid="ignore"):
            scv = np.where(
                load > 0,
                (squares / np.maximum(load, 1e-150)) * (rate / np.maximum(load, 1e-150)) - 1,
                1.0,
            )
        return np.asarray(feedback + (1 - feedback) * np.maximum(scv, 0.0))

    def _arrival_scvs(self) -> Floats:
        """Solve the traffic variability equations for the arrival scv at each station."""
        loads, size = self.loads, len(self.loads.rate)
        usage = np.minimum(self.station_sums[1] / loads.servers, 1.0)
        service = np.where(loads.shared, 1.0, self._service_scv(self.station_sums, self.feedback))
        # The floor of 0.2 on the service scv is a heuristic of Whitt (1983).
        from_service = usage**2 * (np.clip(service, 0.2, _MAX_SCV) - 1) / np.sqrt(loads.servers)
        origins, targets, rates, excess = self._streams()
        inflow = np.maximum(np.bincount(targets, rates, size), 1e-300)
        shares = rates / inflow[targets]
        # The superposition weights, from the effective number of streams that merge.
        streams = 1 / np.maximum(np.bincount(targets, shares**2, size), 1e-300)
        weights = (
            shares / (1 + 4 * (1 - usage) ** 2 * np.where(streams < 1e299, streams - 1, 0))[targets]
        )
        inside = origins != OUTSIDE
        outflow = np.maximum(self.station_sums[0] * (1 - self.feedback), 1e-300)
        split = np.where(inside, np.minimum(rates / outflow[origins], 1.0), 0.0)
        # `arriving`, `departing` and `excess` hold an scv minus 1.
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
        """Return the origin, target and rate of each stream, and for external ones the scv minus 1.

        There is a stream for each pair of stations, and for each class that enters a station.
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
        """For each station, the mean number of other tasks in an arriving task's batch."""
        batches = [tasks.batch for tasks in self.model.classes]
        companions = np.array(
            [batch.moment(2) / batch.mean - 1 if batch else 0.0 for batch in batches]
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
        residual = 0.0
        if not (preemptive or shared):
            residual = self._residual(index, self.station_sums[:, index])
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
                delayed = self._variability_factor(index, sums) * erlang_c(c, c * upto)
                slope += delayed / (c * (1 - above) * (1 - upto))
            else:
                work = self._residual(index, sums) if preemptive else residual
                self.base[level] = work / ((1 - above) * (1 - upto))
            self.slope[level] = slope * inflation
        if station.groups and (self.station_sums[1, index] > 0):
            self._correct_for_groups(index)

    def _residual(self, index: int, sums: Floats) -> float:
        """Return the FCFS mean wait times (1 - utilization): for M/G/1, the mean residual work."""
        rate, load, _ = sums.tolist()
        c, arrivals = self.loads.servers[index], float(self.arrival_scv[index])
        service = float(self._service_scv(sums, self.feedback[index]))
        if not load:
            return 0.0
        if math.isinf(service) and c > 1:
            return math.nan  # with several servers, the mean wait may still be finite
        usage = min(load / c, 1 - 1e-12)
        wait = two_moment.mean_wait(float(c), float(usage), load / rate, arrivals, service)
        wait += max(self.batch_companions[index] + 1 - c, 0.0) * load / rate / (2 * c)
        return float(wait * (1 - usage))

    def _variability_factor(self, index: int, sums: Floats) -> float:
        """A heuristic factor on the delay under processor sharing for non-Poisson arrivals."""
        service = float(self._service_scv(sums, self.feedback[index]))
        return 1 + float(self.arrival_scv[index] - 1) / (1 + service)

    def _correct_for_groups(self, index: int) -> None:
        """Scale the result for identical servers by the effect that unequal speeds have with
        exponential service. This is a heuristic.
        """
        station, (rate, load, _) = self.model.stations[index], self.station_sums[:, index]
        speed = self.loads.visits.speeds[index] / station.speed
        servers = HeterogeneousServers(station, rate, load / rate * speed)
        levels = self.levels.at(index)
        self.group_busy[index] = servers.busy
        self.slope[levels] *= servers.busy.sum() / load
        pooled = erlang_c(station.servers, load)
        self.base[levels] *= servers.wait_probability / pooled if pooled else 1.0


def _erlang_slope(servers: float, low: float, high: float) -> float:
    """Return the difference quotient of Erlang C between two utilizations."""
    if servers == 1:
        return 1.0
    low = min(low, high * (1 - 1e-7))
    return (erlang_c(servers, servers * high) - erlang_c(servers, servers * low)) / (high - low)


def _external_scv(tasks: TaskClass) -> float:
    """Return the scv of a class's external arrivals, counting each task of a batch."""
    scv = tasks.arrivals.scv if tasks.arrivals else 1.0
    return tasks.batch.mean * (scv + tasks.batch.scv) if tasks.batch else scv

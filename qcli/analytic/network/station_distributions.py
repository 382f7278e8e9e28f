"""The distributions of number, wait and response at a station, where theory gives them."""

import math
from collections import defaultdict

import numpy as np

from qcli.analytic.network.analysis import NetworkMethod, VisitAnalysis
from qcli.analytic.network.closed import ClosedSubnetwork
from qcli.analytic.network.means import NO_TASKS, MethodValue, NetworkMeans
from qcli.analytic.network.product_form.marginals import MarginalQueueLength, erlang_c
from qcli.analytic.network.product_form.sojourn_distributions import (
    ExponentialStage,
    ExponentialStages,
    FcfsDelay,
    TimedStream,
    TimeMixture,
    UnboundedDelay,
)
from qcli.analytic.network.traffic.loads import is_shared
from qcli.analytic.station import StationSolution, UnboundedOccupancy
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.distributions import Distribution
from qcli.model.measure_registry import Measure
from qcli.numerics.arrays import Floats, Ints


def queue_stage(analysis: VisitAnalysis, station: int) -> ExponentialStage:
    """The wait of an M/M/c with the station's rates."""
    servers, load = analysis.loads.servers[station], analysis.loads.by_station[station]
    mean = float(analysis.visits.mean[analysis.visits.at(station)[0]])
    return erlang_c(servers, load / servers), float(servers - load) / mean


def overloaded_time(analysis: VisitAnalysis, station: int, types: Ints) -> UnboundedDelay:
    """The wait of these kinds of visit, whose queue grows for ever."""
    levels, spec = analysis.levels.of_visit[types], analysis.model.stations[station]
    if not analysis.loads.served_fraction[levels].any():  # higher priorities take all the servers
        return UnboundedDelay()
    serves_some = spec.discipline == "lcfs"
    if not is_shared(spec):
        return UnboundedDelay(serves_some=serves_some)
    is_highest = (levels == analysis.levels.first[station]).all()
    return UnboundedDelay(serves_some=serves_some, wait_probability=0.0 if is_highest else None)


class StationDistributions:
    def __init__(self, analysis: VisitAnalysis, means: NetworkMeans) -> None:
        self.analysis, self.means, self.model = analysis, means, analysis.model
        self._streams: dict[tuple[int, int | None], tuple[TimedStream, int]] = {}

    def value(self, measure: Measure, station: int, class_index: int | None) -> MethodValue | None:
        types, rates = self.means.class_visits(class_index).at(station)
        if not (rates.any() or measure.is_time_average):
            raise NotApplicableError(NO_TASKS)
        if (station, class_index) not in self._streams:
            self._streams[station, class_index] = self._stream(station, class_index, types, rates)
        stream, method = self._streams[station, class_index]
        shared = is_shared(self.model.stations[station]) and method == NetworkMethod.PRODUCT_FORM
        if measure.kind == "wait_probability" and shared:
            return 0.0, method
        solution = StationSolution(self.model, [stream], station=station)
        value = value_or_none(solution, Query(measure))
        if value is not None:
            return value, method
        return self._isolated_value(measure, station, class_index) or self._idle_probability(
            measure, station, class_index
        )

    def queue_length(self, station: int, class_index: int | None) -> MarginalQueueLength | None:
        """The number present, at a product-form station that is not saturated."""
        analysis, (types, rates) = self.analysis, self.means.class_visits(class_index).at(station)
        if not analysis.structure.product_form[station] or analysis.structure.saturated[station]:
            return None
        subnetwork, servers = analysis.subnetwork_at.get(station), analysis.loads.servers[station]
        closed = analysis.visits.closed[types]
        if subnetwork is None or (math.isinf(servers) and not closed.any()):
            load = float(rates @ analysis.visits.mean[types])
            others = 0.0 if class_index is None else analysis.loads.by_station[station] - load
            return MarginalQueueLength.open(servers, load, max(others, 0.0))
        number_distribution = (
            subnetwork.number_distribution(station, class_index)
            if closed.any() and closed.all()
            else None
        )
        return None if number_distribution is None else MarginalQueueLength(number_distribution)

    def _stream(
        self, station: int, class_index: int | None, types: Ints, rates: Floats
    ) -> tuple[TimedStream, int]:
        analysis, rate = self.analysis, float(rates.sum())
        method = int(analysis.arrivals.methods[types].max(initial=NetworkMethod.TRAFFIC_EQUATIONS))
        if not rate:
            return TimedStream(1.0, 1.0, None, None, MarginalQueueLength(np.ones(1))), method
        mean = float(rates @ analysis.visits.mean[types]) / rate
        saturated = analysis.saturated[types]
        if saturated.any() and (analysis.response.values[types[saturated]] == math.inf).all():
            unbounded = (
                [(1.0, overloaded_time(analysis, station, types))] if saturated.all() else None
            )
            method = max(method, int(analysis.response.methods[types[saturated]].min()))
            return TimedStream(rate, mean, unbounded, unbounded, UnboundedOccupancy()), method
        if queue_length := self.queue_length(station, class_index):
            method = max(method, NetworkMethod.PRODUCT_FORM)
        if self.model.has_infinite_servers(station):
            shares: dict[Distribution, float] = defaultdict(float)
            for visit_type, own_rate in zip(types, rates.tolist(), strict=True):
                shares[analysis.visits.distribution(visit_type)] += own_rate / rate
            distributions = [(share, distribution) for distribution, share in shares.items()]
            return TimedStream(
                rate, mean, [(1.0, ExponentialStages())], distributions, queue_length
            ), method
        waits: TimeMixture | None = None
        responses: TimeMixture | None = None
        subnetwork = analysis.subnetwork_at.get(station)
        if analysis.structure.fcfs[station] and mean:
            if subnetwork is None and queue_length:
                queue = queue_stage(analysis, station)
                waits = [(1.0, ExponentialStages([queue]))]
                responses = [(1.0, ExponentialStages([queue, (1.0, 1 / mean)]))]
            elif subnetwork and subnetwork.exact and not analysis.loads.rate[station]:
                waits, responses = self._closed_fcfs_times(subnetwork, station, class_index, mean)
        return TimedStream(rate, mean, waits, responses, queue_length), method

    def _closed_fcfs_times(
        self, subnetwork: ClosedSubnetwork, station: int, class_index: int | None, mean: float
    ) -> tuple[TimeMixture, TimeMixture]:
        marginal = subnetwork.marginal(station)
        assert marginal is not None
        visits = subnetwork.network.visits[:-1, np.searchsorted(subnetwork.queues, station)]
        rates = (
            subnetwork.throughputs
            * visits
            * [class_index in (None, each) for each in subnetwork.classes]
        )
        on_arrival, servers = (
            rates @ marginal.on_arrival / rates.sum(),
            int(self.model.stations[station].servers),
        )
        wait, response = (
            FcfsDelay(on_arrival, servers, mean, with_service=with_service)
            for with_service in (False, True)
        )
        return [(1.0, wait)], [(1.0, response)]

    def _isolated_value(
        self, measure: Measure, station: int, class_index: int | None
    ) -> MethodValue | None:
        value = self.from_isolated(measure, station, class_index)
        return None if value is None else (value, NetworkMethod.ISOLATED)

    def from_isolated(
        self, measure: Measure, station: int, class_index: int | None, group: str | None = None
    ) -> float | None:
        if not (isolated := self.analysis.isolated(station)):
            return None
        types, rates = self.means.class_visits(class_index).at(station)
        is_whole = np.allclose(rates, self.analysis.flows.arrival_rates[types], rtol=1e-12, atol=0)
        # Classes that share a kind of visit have its waits, but only a part of its numbers.
        if measure.is_time_average and not is_whole:
            return None
        if len(types) == len(self.analysis.visits.at(station)) and is_whole:
            return isolated.value(measure, None, group)
        return isolated.value(measure, int(types[0]), group) if len(types) == 1 else None

    def _idle_probability(
        self, measure: Measure, station: int, class_index: int | None
    ) -> MethodValue | None:
        """One server is idle just when its station is empty."""
        all_classes = class_index is None or len(self.model.classes) == 1
        if not all_classes or self.model.stations[station].servers != 1 or measure.argument:
            return None
        if measure.kind not in ("idle_probability", "number_equals", "number_over"):
            return None
        found = self.means.at_station("utilization", station, None)
        return found and (found[0] if measure.kind == "number_over" else 1 - found[0], found[1])


def value_or_none(solution: StationSolution, query: Query) -> float | None:
    try:
        return solution.value(query)
    except NotApplicableError:  # a percentile of a law that is not known
        return None

"""The distributions of queue length, waiting time and response time at one station of a network."""

import math
from collections import defaultdict
from functools import cache

import numpy as np

from qcli.analytic.distributions.counts import TabulatedOccupancy
from qcli.analytic.network.analysis import VisitAnalysis
from qcli.analytic.network.closed import ClosedSubnetwork
from qcli.analytic.network.means import NO_TASKS, NetworkMeans
from qcli.analytic.network.methods import MethodValue, NetworkMethod
from qcli.analytic.network.product_form.marginals import open_queue_length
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
from qcli.numerics.arrays import Ints
from qcli.numerics.erlang import erlang_c

# A `TimedStream` may have placeholders for its rate and mean service time. So it is asked only for
# these measures, which depend on its distributions alone.
_DISTRIBUTION_MEASURES = frozenset(
    {
        *("idle_probability", "number_equals", "number_over", "number_variance"),
        *("wait_probability", "wait_within", "wait_sd", "wait_percentile"),
        *("response_within", "response_sd", "response_percentile"),
    }
)


def queue_stage(analysis: VisitAnalysis, station: int) -> ExponentialStage:
    """Return the FCFS wait at an open M/M/c station: its probability (Erlang C) and its rate."""
    servers, load = analysis.loads.servers[station], analysis.loads.by_station[station]
    mean = float(analysis.visits.mean[analysis.visits.at(station)[0]])
    return erlang_c(servers, load), float(servers - load) / mean


def overloaded_time(analysis: VisitAnalysis, station: int, types: Ints) -> UnboundedDelay:
    """Return the waiting time of visit types whose queue grows without bound."""
    levels, spec = analysis.levels.of_visit[types], analysis.model.stations[station]
    if not analysis.loads.served_fraction[levels].any():  # higher priorities take all the servers
        return UnboundedDelay()
    serves_some = spec.discipline == "lcfs"
    if not is_shared(spec):
        return UnboundedDelay(serves_some=serves_some)
    is_highest = (levels == analysis.levels.first[station]).all()
    return UnboundedDelay(serves_some=serves_some, wait_probability=0.0 if is_highest else None)


class StationDistributions:
    """Evaluates the measures at a station that need a distribution and not only a mean."""

    def __init__(self, analysis: VisitAnalysis, means: NetworkMeans) -> None:
        self.analysis, self.means, self.model = analysis, means, analysis.model
        self._stream = cache(self._find_stream)

    def value(self, measure: Measure, station: int, class_index: int | None) -> MethodValue | None:
        """Return a measure by the product form or, failing that, from the isolated station."""
        _, rates = self.means.class_visits(class_index).at(station)
        if not (rates.any() or measure.is_time_average):
            raise NotApplicableError(NO_TASKS)
        stream, method = self._stream(station, class_index)
        shared = is_shared(self.model.stations[station]) and method == NetworkMethod.PRODUCT_FORM
        if measure.kind == "wait_probability" and shared:
            return 0.0, method
        solution = StationSolution(self.model, [stream], station=station)
        value = distribution_measure(solution, measure)
        if value is not None:
            return value, method
        value = self.from_isolated(measure, station, class_index)
        if value is not None:
            return value, NetworkMethod.ISOLATED
        return self._idle_probability(measure, station, class_index)

    def queue_length(self, station: int, class_index: int | None) -> TabulatedOccupancy | None:
        """Return the distribution of the number present at a stable product-form station."""
        analysis, (types, rates) = self.analysis, self.means.class_visits(class_index).at(station)
        if not analysis.structure.product_form[station] or analysis.structure.saturated[station]:
            return None
        subnetwork, servers = analysis.subnetwork_at.get(station), analysis.loads.servers[station]
        closed = analysis.visits.closed[types]
        if subnetwork is None or (math.isinf(servers) and not closed.any()):
            load = float(rates @ analysis.visits.mean[types])
            others = 0.0 if class_index is None else analysis.loads.by_station[station] - load
            return open_queue_length(servers, load, max(others, 0.0))
        if not (closed.any() and closed.all()):
            return None
        weights = subnetwork.number_distribution(station, class_index)
        return None if weights is None else TabulatedOccupancy.from_weights(weights)

    def _find_stream(self, station: int, class_index: int | None) -> tuple[TimedStream, int]:
        """Return the distributions that are known for a class at a station, and their method."""
        types, rates = self.means.class_visits(class_index).at(station)
        analysis, rate = self.analysis, float(rates.sum())
        method = int(analysis.arrivals.methods[types].max(initial=NetworkMethod.TRAFFIC_EQUATIONS))
        if not rate:
            return TimedStream(1.0, 1.0, None, None, TabulatedOccupancy(np.ones(1))), method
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
            services = [(share, distribution) for distribution, share in shares.items()]
            no_wait = [(1.0, ExponentialStages())]
            return TimedStream(rate, mean, no_wait, services, queue_length), method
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
        """Return the wait and response of closed classes under FCFS, by the arrival theorem."""
        marginal = subnetwork.marginal(station)
        assert marginal is not None
        visits = subnetwork.network.visits[:-1, np.searchsorted(subnetwork.queues, station)]
        counted = [class_index in (None, each) for each in subnetwork.classes]
        rates = subnetwork.throughputs * visits * counted
        on_arrival = rates @ marginal.on_arrival / rates.sum()
        servers = int(self.model.stations[station].servers)
        wait = FcfsDelay(on_arrival, servers, mean, with_service=False)
        return [(1.0, wait)], [(1.0, FcfsDelay(on_arrival, servers, mean, with_service=True))]

    def from_isolated(
        self, measure: Measure, station: int, class_index: int | None, group: str | None = None
    ) -> float | None:
        """Return a measure from the isolated station, or None if that does not give it."""
        if not (isolated := self.analysis.isolated(station)):
            return None
        types, rates = self.means.class_visits(class_index).at(station)
        is_whole = np.allclose(rates, self.analysis.flows.arrival_rates[types], rtol=1e-12, atol=0)
        # Classes that share a visit type have its waits, but only a part of its numbers.
        if measure.is_time_average and not is_whole:
            return None
        if len(types) == len(self.analysis.visits.at(station)) and is_whole:
            return isolated.value(measure, None, group)
        return isolated.value(measure, int(types[0]), group) if len(types) == 1 else None

    def _idle_probability(
        self, measure: Measure, station: int, class_index: int | None
    ) -> MethodValue | None:
        """With one server, P(N = 0) is 1 minus the utilization under any discipline."""
        all_classes = class_index is None or len(self.model.classes) == 1
        if not all_classes or self.model.stations[station].servers != 1 or measure.argument:
            return None
        if measure.kind not in ("idle_probability", "number_equals", "number_over"):
            return None
        found = self.means.at_station("utilization", station, None)
        return found and (found[0] if measure.kind == "number_over" else 1 - found[0], found[1])


def distribution_measure(solution: StationSolution, measure: Measure) -> float | None:
    """Return a measure from the distributions in a solution, or None if they do not give it."""
    if measure.kind not in _DISTRIBUTION_MEASURES:
        return None
    try:
        return solution.value(Query(measure))
    except NotApplicableError:  # such as for a percentile of an unknown distribution
        return None

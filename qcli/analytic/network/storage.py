"""Distributions of totals over stations: the storage in use and the number in the system."""

import math
from collections.abc import Sequence

import numpy as np

from qcli.analytic.distributions.counts import TabulatedOccupancy
from qcli.analytic.network.analysis import VisitAnalysis
from qcli.analytic.network.means import NetworkMeans
from qcli.analytic.network.methods import MethodValue, NetworkMethod
from qcli.analytic.network.product_form import totals
from qcli.analytic.network.product_form.totals import CompoundSum
from qcli.analytic.network.station_distributions import StationDistributions
from qcli.analytic.percentiles import number_percentile
from qcli.analytic.station import Occupancy, UnboundedOccupancy
from qcli.model.distributions import Deterministic, Distribution, Mixture
from qcli.model.measure_registry import Measure


class NetworkStorage:
    """Evaluates totals over stations, which are independent in an open product-form network."""

    def __init__(
        self, analysis: VisitAnalysis, means: NetworkMeans, distributions: StationDistributions
    ) -> None:
        self.analysis, self.means, self.distributions = analysis, means, distributions

    def percentile(
        self, stations: Sequence[int], class_index: int | None, level: float
    ) -> MethodValue | None:
        """Return a percentile of the total size of the tasks at some stations."""
        analysis, own = self.analysis, self.means.class_visits(class_index)
        occupied = [at for at in stations if analysis.visits.mean_size[own.at(at)[0]].any()]
        for station in occupied:
            mean = self.means.at_station("mean_storage", station, class_index)
            if mean and mean[0] == math.inf and analysis.structure.saturated[station]:
                return mean
        parts = [self._compound_sum(station, class_index) for station in occupied]
        known = [part for part in parts if part]
        if len(known) == len(parts) and self._are_independent(occupied, known):
            value = totals.percentile(known, level)
            return None if value is None else (value, NetworkMethod.PRODUCT_FORM)
        if len(occupied) != 1:
            return None
        return self._percentile_from_count(occupied[0], class_index, level)

    def number_in_system(self, class_index: int | None) -> tuple[Occupancy, int] | None:
        """Return the distribution of the number of tasks in the network, and its method."""
        analysis, own = self.analysis, self.means.class_visits(class_index)
        mean = self.means.of_system("mean_number", class_index)
        if mean and mean[0] == math.inf and analysis.saturated[own.types].any():
            return UnboundedOccupancy(), mean[1]
        for subnetwork in analysis.subnetworks:
            has_all = len(subnetwork.classes) == len(analysis.model.classes)
            if (class_index is None and has_all) or class_index in subnetwork.members:
                if (thinking := subnetwork.number_distribution(None, class_index)) is None:
                    return None
                return TabulatedOccupancy.from_weights(thinking[::-1]), NetworkMethod.PRODUCT_FORM
        if any(station in analysis.subnetwork_at for station in own.position):
            return None
        lengths = [self.distributions.queue_length(at, class_index) for at in own.position]
        parts = [CompoundSum(length, Deterministic(1.0)) for length in lengths if length]
        total = totals.sum_on_lattice(parts) if parts and len(parts) == len(lengths) else None
        return (total.multiples, NetworkMethod.PRODUCT_FORM) if total else None

    def _compound_sum(self, station: int, class_index: int | None) -> CompoundSum | None:
        """Return the total size at a station as a compound sum, or None if it is not one."""
        analysis, structure, visits = self.analysis, self.analysis.structure, self.analysis.visits
        types, rates = self.means.class_visits(class_index).at(station)
        queue_length = self.distributions.queue_length(station, class_index)
        if queue_length is None:
            return None
        sizes = [visits.size_distribution(visit_type) for visit_type in types]
        fixed = all(isinstance(size, Deterministic) for size in sizes)
        if structure.arrival_depends_on_size[station] and not fixed:
            return None
        if visits.per_size[types].any() and not structure.symmetric[station]:
            load = analysis.loads.by_station[station]
            is_mm1_link = (
                structure.isolable[station]
                and structure.fcfs[station]
                and analysis.loads.servers[station] == 1
                and math.isclose(queue_length.ratio, load, rel_tol=1e-12)  # all tasks are counted
                and len(set(sizes)) == 1
                and visits.per_size[types].all()
            )
            if not is_mm1_link:
                return None
            return CompoundSum(queue_length, sizes[0], service_by_size=True)
        weights: dict[Distribution, float] = {}
        for visit_type, size, rate in zip(types, sizes, rates, strict=True):
            present = totals.length_biased(size) if visits.per_size[visit_type] else size
            if present is None:
                return None
            weights[present] = weights.get(present, 0.0) + float(rate * visits.mean[visit_type])
        if len(weights) == 1:
            return CompoundSum(queue_length, next(iter(weights)))
        if visits.closed[types].any() and not self._has_independent_sizes(class_index):
            return None
        if not any(weights.values()):
            return None
        shares = tuple(weight / sum(weights.values()) for weight in weights.values())
        return CompoundSum(queue_length, Mixture(shares, tuple(weights)))

    def _has_independent_sizes(self, class_index: int | None) -> bool:
        """Whether closed tasks at one station are at independent steps of their route."""
        if class_index is None and len(self.analysis.model.classes) > 1:
            return False
        closed = self.analysis.structure.ergodicity.classes[class_index or 0]
        return closed.population == 1 or not (closed.is_discrete or closed.keeps_order)

    def _are_independent(self, stations: list[int], parts: list[CompoundSum]) -> bool:
        """Whether the storage at these stations is independent.

        A fixed population couples its stations. With service by size, the attained service at a
        link is correlated with its last departure, and so with the stations downstream.
        """
        if len(stations) <= 1:
            return True
        marked = np.zeros(len(self.analysis.model.stations), dtype=bool)
        marked[stations] = [part.service_by_size for part in parts]
        downstream = self.analysis.structure.paths.downstream_of(marked)
        is_open = self.analysis.subnetwork_at.keys().isdisjoint(stations)
        return is_open and not downstream[stations].any()

    def _percentile_from_count(
        self, station: int, class_index: int | None, level: float
    ) -> MethodValue | None:
        """Return the percentile at an isolated station whose tasks all have one fixed size."""
        types, _ = self.means.class_visits(class_index).at(station)
        size, *others = {self.analysis.visits.size_distribution(visit_type) for visit_type in types}
        if others or not isinstance(size, Deterministic):
            return None

        def over(n: int) -> float | None:
            return self.distributions.from_isolated(Measure("number_over", n), station, class_index)

        if (count := number_percentile(over, level)) is None:
            return None
        return count * size.value, NetworkMethod.ISOLATED

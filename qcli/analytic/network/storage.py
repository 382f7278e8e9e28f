"""Distributions over several stations: of the storage in use, and of the number in the system."""

import math
from collections.abc import Sequence

import numpy as np

from qcli.analytic.network.analysis import NetworkMethod, VisitAnalysis
from qcli.analytic.network.means import MethodValue, NetworkMeans
from qcli.analytic.network.product_form import totals
from qcli.analytic.network.product_form.marginals import MarginalQueueLength
from qcli.analytic.network.product_form.totals import CompoundSum
from qcli.analytic.network.station_distributions import StationDistributions
from qcli.analytic.station import Occupancy, UnboundedOccupancy
from qcli.model.distributions import Deterministic, Distribution, Mixture
from qcli.model.measure_registry import Measure
from qcli.numerics.accuracy import derived


class NetworkStorage:
    def __init__(
        self, analysis: VisitAnalysis, means: NetworkMeans, distributions: StationDistributions
    ) -> None:
        self.analysis, self.means, self.distributions = analysis, means, distributions

    def percentile(
        self, stations: Sequence[int], class_index: int | None, level: float
    ) -> MethodValue | None:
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
        return (
            self._percentile_from_count(occupied[0], class_index, level)
            if len(occupied) == 1
            else None
        )

    def number_in_system(self, class_index: int | None) -> tuple[Occupancy, int] | None:
        """The law of the number of tasks."""
        analysis, stations = self.analysis, list(self.means.class_visits(class_index).position)
        mean = self.means.of_system("mean_number", class_index)
        if (
            mean
            and mean[0] == math.inf
            and analysis.saturated[self.means.class_visits(class_index).types].any()
        ):
            return UnboundedOccupancy(), mean[1]
        for subnetwork in analysis.subnetworks:
            covers_all = class_index is None and len(subnetwork.classes) == len(
                analysis.model.classes
            )
            if covers_all or class_index in subnetwork.members:
                thinking = subnetwork.number_distribution(None, class_index)
                return (
                    None
                    if thinking is None
                    else (MarginalQueueLength(thinking[::-1]), NetworkMethod.PRODUCT_FORM)
                )
        if any(station in analysis.subnetwork_at for station in stations):
            return None
        queue_lengths = [
            self.distributions.queue_length(station, class_index) for station in stations
        ]
        parts = [
            CompoundSum(queue_length, Deterministic(1.0))
            for queue_length in queue_lengths
            if queue_length
        ]
        total = totals.sum_on_lattice(parts) if parts and len(parts) == len(queue_lengths) else None
        return (total.queue_length, NetworkMethod.PRODUCT_FORM) if total else None

    def _compound_sum(self, station: int, class_index: int | None) -> CompoundSum | None:
        analysis, structure, visits = self.analysis, self.analysis.structure, self.analysis.visits
        (types, rates), queue_length = (
            self.means.class_visits(class_index).at(station),
            self.distributions.queue_length(station, class_index),
        )
        if queue_length is None:
            return None
        sizes = [visits.size_distribution(visit_type) for visit_type in types]
        fixed = all(isinstance(size, Deterministic) for size in sizes)
        if structure.arrival_depends_on_size[station] and not fixed:
            return None
        if visits.per_size[types].any() and not structure.symmetric[station]:
            isolated_fcfs = structure.isolable[station] and structure.fcfs[station]
            covers_all = math.isclose(
                queue_length.ratio, analysis.loads.by_station[station], rel_tol=1e-12
            )
            one_server = analysis.loads.servers[station] == 1 and len(set(sizes)) == 1
            is_mm1_link = (
                isolated_fcfs and covers_all and one_server and visits.per_size[types].all()
            )
            return (
                CompoundSum(queue_length, sizes[0], service_by_size=True) if is_mm1_link else None
            )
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
        """A population ties its stations, and a service under way tells of the last departure."""
        if len(stations) <= 1:
            return True
        marked = np.zeros(len(self.analysis.model.stations), dtype=bool)
        marked[stations] = [part.service_by_size for part in parts]
        downstream = self.analysis.structure.paths.downstream_of(marked)
        return not downstream[stations].any() and self.analysis.subnetwork_at.keys().isdisjoint(
            stations
        )

    def _percentile_from_count(
        self, station: int, class_index: int | None, level: float
    ) -> MethodValue | None:
        """Where all tasks have one size."""
        types, _ = self.means.class_visits(class_index).at(station)
        size, *others = {self.analysis.visits.size_distribution(visit_type) for visit_type in types}
        if others or not isinstance(size, Deterministic):
            return None
        count = totals.count_percentile(
            lambda n: self.distributions.from_isolated(
                Measure("number_over", n), station, class_index
            ),
            level,
        )
        return (
            None if count is None else (derived(count * size.value, count), NetworkMethod.ISOLATED)
        )

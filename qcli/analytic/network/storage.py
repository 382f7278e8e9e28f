"""Distributions over several stations: of the storage in use, and of the number in the system."""

import math
from collections.abc import Sequence

import numpy as np

from qcli.analytic.network.analysis import Analysis, Grade
from qcli.analytic.network.means import Found, Means
from qcli.analytic.network.product_form import totals
from qcli.analytic.network.product_form.marginals import MarginalQueueLength
from qcli.analytic.network.product_form.totals import Pile
from qcli.analytic.network.station_distributions import StationLaws
from qcli.analytic.station import Occupancy, UnboundedOccupancy
from qcli.model.distributions import Deterministic, Distribution, Mixture
from qcli.model.measure_registry import Measure
from qcli.numerics.accuracy import derived


class Storage:
    def __init__(self, analysis: Analysis, means: Means, laws: StationLaws) -> None:
        self.analysis, self.means, self.laws = analysis, means, laws

    def percentile(self, stations: Sequence[int], tasks: int | None, level: float) -> Found | None:
        analysis, share = self.analysis, self.means.share(tasks)
        holding = [at for at in stations if analysis.visits.mean_size[share.at(at)[0]].any()]
        for station in holding:
            mean = self.means.at_station("mean_storage", station, tasks)
            if mean and mean[0] == math.inf and analysis.structure.saturated[station]:
                return mean
        piles = [self._pile(station, tasks) for station in holding]
        known = [pile for pile in piles if pile]
        if len(known) == len(piles) and self._are_independent(holding, known):
            value = totals.percentile(known, level)
            return None if value is None else (value, Grade.PRODUCT_FORM)
        return self._by_number(holding[0], tasks, level) if len(holding) == 1 else None

    def in_system(self, tasks: int | None) -> tuple[Occupancy, int] | None:
        """The law of the number of tasks."""
        analysis, stations = self.analysis, list(self.means.share(tasks).place)
        mean = self.means.of_system("mean_number", tasks)
        if mean and mean[0] == math.inf and analysis.saturated[self.means.share(tasks).kinds].any():
            return UnboundedOccupancy(), mean[1]
        for circuit in analysis.circuits:
            whole = tasks is None and len(circuit.classes) == len(analysis.model.classes)
            if whole or tasks in circuit.members:
                thinking = circuit.number(None, tasks)
                return (
                    None
                    if thinking is None
                    else (MarginalQueueLength(thinking[::-1]), Grade.PRODUCT_FORM)
                )
        if any(station in analysis.circuit_at for station in stations):
            return None
        crowds = [self.laws.crowd(station, tasks) for station in stations]
        piles = [Pile(crowd, Deterministic(1.0)) for crowd in crowds if crowd]
        total = totals.on_lattice(piles) if piles and len(piles) == len(crowds) else None
        return (total.crowd, Grade.PRODUCT_FORM) if total else None

    def _pile(self, station: int, tasks: int | None) -> Pile | None:
        analysis, structure, visits = self.analysis, self.analysis.structure, self.analysis.visits
        (kinds, rates), crowd = self.means.share(tasks).at(station), self.laws.crowd(station, tasks)
        if crowd is None:
            return None
        sizes = [visits.size_law(kind) for kind in kinds]
        fixed = all(isinstance(size, Deterministic) for size in sizes)
        if structure.size_matters[station] and not fixed:
            return None
        if visits.per_size[kinds].any() and not structure.symmetric[station]:
            plain = structure.on_its_own[station] and structure.first_come[station]
            whole = math.isclose(crowd.ratio, analysis.loads.by_station[station], rel_tol=1e-12)
            one = analysis.loads.servers[station] == 1 and len(set(sizes)) == 1
            fits = plain and whole and one and visits.per_size[kinds].all()
            return Pile(crowd, sizes[0], sized_service=True) if fits else None
        weights: dict[Distribution, float] = {}
        for kind, size, rate in zip(kinds, sizes, rates, strict=True):
            present = totals.length_biased(size) if visits.per_size[kind] else size
            if present is None:
                return None
            weights[present] = weights.get(present, 0.0) + float(rate * visits.mean[kind])
        if len(weights) == 1:
            return Pile(crowd, next(iter(weights)))
        if visits.closed[kinds].any() and not self._has_independent_sizes(tasks):
            return None
        if not any(weights.values()):
            return None
        shares = tuple(weight / sum(weights.values()) for weight in weights.values())
        return Pile(crowd, Mixture(shares, tuple(weights)))

    def _has_independent_sizes(self, tasks: int | None) -> bool:
        """Whether closed tasks at one station are at independent steps of their route."""
        if tasks is None and len(self.analysis.model.classes) > 1:
            return False
        closed = self.analysis.structure.ergodicity.classes[tasks or 0]
        return closed.population == 1 or not (closed.is_discrete or closed.keeps_order)

    def _are_independent(self, stations: list[int], piles: list[Pile]) -> bool:
        """A population ties its stations, and a service under way tells of the last departure."""
        if len(stations) <= 1:
            return True
        marked = np.zeros(len(self.analysis.model.stations), dtype=bool)
        marked[stations] = [pile.sized_service for pile in piles]
        following = self.analysis.structure.paths.downstream_of(marked)
        return not following[stations].any() and self.analysis.circuit_at.keys().isdisjoint(
            stations
        )

    def _by_number(self, station: int, tasks: int | None, level: float) -> Found | None:
        """Where all tasks have one size."""
        kinds, _ = self.means.share(tasks).at(station)
        size, *others = {self.analysis.visits.size_law(kind) for kind in kinds}
        if others or not isinstance(size, Deterministic):
            return None
        count = totals.count_percentile(
            lambda n: self.laws.from_isolated(Measure("number_over", n), station, tasks), level
        )
        return None if count is None else (derived(count * size.value, count), Grade.ISOLATED)

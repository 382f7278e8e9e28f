"""Closed and mixed networks: the closed classes, solved in groups that share stations."""

from collections import defaultdict

import numpy as np

from qcli.analytic.network.amva import AmvaMeans, AmvaNetwork, approximate_mva
from qcli.analytic.network.product_form.conditions import NetworkStructure
from qcli.analytic.network.product_form.convolution import (
    CentreMarginals,
    Convolution,
    ServiceCentre,
    is_affordable,
)
from qcli.analytic.network.product_form.marginals import log_weights
from qcli.errors import NotApplicableError
from qcli.numerics.arrays import Floats, Ints

_MAX_CELLS = 2_000_000  # classes times levels


def closed_subnetworks(
    structure: NetworkStructure, *, quick: bool = False
) -> list["ClosedSubnetwork"]:
    """Solve each group of closed classes. With `quick`, use only Schweitzer's approximation."""
    groups: dict[int, dict[int, tuple[Ints, Floats]]] = defaultdict(dict)
    for index, tasks in enumerate(structure.model.classes):
        if tasks.population:
            types, counts = structure.loads.flows.of_class(index)
            if not len(types):
                raise NotApplicableError(f"the tasks of {tasks.name} visit no station")
            component = structure.graph.components[structure.visits.station[types[0]]]
            groups[int(component)][index] = types, counts
    return [ClosedSubnetwork(structure, members, quick=quick) for members in groups.values()]


class ClosedSubnetwork:
    """Closed classes that share stations, solved by convolution if possible and otherwise by AMVA.

    `members` maps each class to its visit types and their counts per cycle. `queues` are the
    stations with finitely many servers, and `types` all visit types there, including those of open
    classes. The mean response time of each is `base` plus `slope` times its service time.
    """

    def __init__(
        self, structure: NetworkStructure, members: dict[int, tuple[Ints, Floats]], *, quick: bool
    ) -> None:
        self.structure, self.members, self.classes = structure, members, list(members)
        visits, classes = structure.visits, [structure.model.classes[index] for index in members]
        self.populations = [tasks.population or 0 for tasks in classes]
        self.think = np.array([tasks.think.mean if tasks.think else 0.0 for tasks in classes])
        self.stations = np.unique(visits.station[np.concatenate([k for k, _ in members.values()])])
        self._check_supported()
        self.queues = self.stations[np.isfinite(structure.loads.servers[self.stations])]
        self.types = np.flatnonzero(np.isin(visits.station, self.queues))
        self.network, cells = self._amva_network()
        self._convolution: Convolution | None = None
        self._marginals: dict[int | None, CentreMarginals] = {}
        exact = None if quick else self._solve_exactly()
        means = exact or approximate_mva(self.network, linearizer=not quick)
        self.exact, self.throughputs = exact is not None, means.throughputs
        self.base, self.slope = means.base[cells], means.slope[cells]

    def marginal(self, station: int | None) -> CentreMarginals | None:
        """Return the exact marginals at a station or, for None, of the tasks that are thinking."""
        if self._convolution and station not in self._marginals:
            self._marginals[station] = self._convolution.marginal_of_delay(self._demands(station))
        return self._marginals.get(station)

    def number_distribution(self, station: int | None, class_index: int | None) -> Floats | None:
        """Return the distribution of the number of one class, or of all, at a `marginal`."""
        if not (marginal := self.marginal(station)):
            return None
        present = [
            index
            for index, time in zip(self.classes, self._demands(station), strict=True)
            if time > 0 and class_index in (None, index)
        ]
        one_class = class_index is not None
        if not self.structure.ergodicity.is_number_known(present, of_one_class=one_class):
            return None
        if class_index is None:
            return marginal.total
        return marginal.by_class[self.classes.index(class_index)]

    def _demands(self, station: int | None) -> Floats:
        return self.think if station is None else self._demands_at(np.array([station]))

    def _demands_at(self, stations: Ints) -> Floats:
        """Return each class's total service demand per cycle at some stations."""
        visits = self.structure.visits
        return np.array(
            [
                (counts * visits.mean[types]) @ np.isin(visits.station[types], stations)
                for types, counts in self.members.values()
            ]
        )

    def _amva_network(self) -> tuple[AmvaNetwork, tuple[Ints, Ints]]:
        """Return the input of AMVA, and the row and column in it of each of `types`."""
        structure, visits, levels = self.structure, self.structure.visits, self.structure.levels
        rows, counts = np.full(len(visits.station), -1), structure.loads.flows.arrival_rates.copy()
        for row, (types, numbers) in enumerate(self.members.values()):
            rows[types], counts[types] = row, numbers
        chosen, columns = np.unique(levels.of_visit[self.types], return_inverse=True)
        if len(self.members) * len(chosen) > _MAX_CELLS:
            raise NotApplicableError("it has too many closed classes and stations")
        cells = rows[self.types], columns
        tables = np.zeros((3, len(self.members) + 1, len(chosen)))
        second_moments = np.where(structure.symmetric[visits.station], 0.0, visits.second_moment)
        moments = np.ones(len(rows)), visits.mean, second_moments
        for table, values in zip(tables, moments, strict=True):
            np.add.at(table, cells, counts[self.types] * values[self.types])
        delay = self.think + self._demands_at(np.setdiff1d(self.stations, self.queues))
        if not (np.isfinite(tables).all() and np.isfinite(delay).all()):
            raise NotApplicableError("a closed class has a time with an infinite mean or variance")
        if not (delay + tables[1, :-1].sum(axis=1)).all():
            raise NotApplicableError("the cycle of a closed class takes no time")
        at = [structure.model.stations[index] for index in levels.station[chosen]]
        network = AmvaNetwork(
            populations=np.array(self.populations, float),
            delay=delay,
            visits=tables[0],
            demands=tables[1],
            second_moments=tables[2],
            station=levels.station[chosen],
            servers=levels.servers[chosen],
            preemptive=np.array([station.preemption != "none" for station in at], bool),
            shared=structure.loads.shared[levels.station[chosen]],
        )
        return network, cells

    def _solve_exactly(self) -> AmvaMeans | None:
        """Solve by convolution. Return None if there is no product form or it is too large."""
        net = self.network
        centres = [
            ServiceCentre(servers, net.demands[:-1, level], net.demands[-1, level])
            for level, servers in enumerate(net.servers.tolist())
        ]
        has_product_form = self.structure.product_form[self.stations].all()
        if not (has_product_form and is_affordable(self.populations, centres)):
            return None
        guess = approximate_mva(net, linearizer=False).throughputs
        convolution = Convolution(self.populations, centres, net.delay, guess)
        if not (solved := convolution.solve()):
            return None
        throughputs, marginals = solved
        self._convolution = convolution
        self._marginals.update(zip(self.queues.tolist(), marginals, strict=True))
        waits = np.zeros(net.demands.shape)
        for level, (centre, marginal) in enumerate(zip(centres, marginals, strict=True)):
            # The arrival theorem (Reiser and Lavenberg 1980): a closed task sees the network
            # without itself. Open tasks see the time average (PASTA).
            seen = np.vstack([marginal.on_arrival, marginal.total])
            waits[:, level] = seen @ _normalized_waits(centre, sum(self.populations))
        mean = net.demands.sum(axis=0) / np.maximum(net.visits.sum(axis=0), 1e-300)
        return AmvaMeans(throughputs, waits * mean * ~net.shared, 1 + waits * net.shared)

    def _check_supported(self) -> None:
        structure = self.structure
        for index in self.stations:
            station = structure.model.stations[index]
            if structure.saturated[index]:
                raise NotApplicableError(f"open classes overload {station.name}")
            if station.groups or station.interrupt_cost:
                what = "server groups" if station.groups else "an interrupt_cost"
                raise NotApplicableError(f"{station.name} has both a population and {what}")
        if structure.loads.flows.conditions.busy_probability:
            raise NotApplicableError("it has both a population and if_busy")


def _normalized_waits(centre: ServiceCentre, max_tasks: int) -> Floats:
    """The mean wait, in service times, of a task that finds 0 to `max_tasks` closed tasks."""
    present = np.arange(1, max_tasks + 2)
    if not centre.open_load:
        return np.asarray(np.maximum(present - centre.servers, 0) / centre.servers)
    logs = log_weights(centre.servers, centre.open_load, max_tasks + 1)
    return np.asarray(np.maximum(present * np.exp(np.diff(logs)) - 1, 0.0))

"""The classes with a population, solved in groups that share stations."""

from collections import defaultdict

import numpy as np

from qcli.analytic.network.amva import Means, Network, approximate
from qcli.analytic.network.product_form.conditions import Structure
from qcli.analytic.network.product_form.convolution import (
    Centre,
    Convolution,
    Marginal,
    is_affordable,
)
from qcli.analytic.network.product_form.marginals import log_weights
from qcli.analytic.network.traffic.loads import is_shared
from qcli.errors import NotApplicableError
from qcli.numerics.arrays import Floats, Ints

_MOST_CELLS = 2_000_000  # classes times levels


def circuits(structure: Structure, *, quick: bool = False) -> list["Circuit"]:
    """`quick` settles for Schweitzer's approximation."""
    groups: dict[int, dict[int, tuple[Ints, Floats]]] = defaultdict(dict)
    for index, tasks in enumerate(structure.model.classes):
        if tasks.population:
            kinds, counts = structure.loads.flows.of_class(index)
            if not len(kinds):
                raise NotApplicableError(f"the tasks of {tasks.name} visit no station")
            loop = structure.graph.components[structure.visits.station[kinds[0]]]
            groups[int(loop)][index] = kinds, counts
    return [Circuit(structure, members, quick) for members in groups.values()]


class Circuit:
    """Closed classes that share stations.

    `kinds` are the visits there at which a queue can form, those of open classes too. The response
    of each is `base` plus `slope` times its service time.
    """

    def __init__(
        self, structure: Structure, members: dict[int, tuple[Ints, Floats]], quick: bool
    ) -> None:
        self.structure, self.members, self.classes = structure, members, list(members)
        visits, classes = structure.visits, [structure.model.classes[index] for index in members]
        self.populations = [tasks.population or 0 for tasks in classes]
        self.think = np.array([tasks.think.mean if tasks.think else 0.0 for tasks in classes])
        self.stations = np.unique(visits.station[np.concatenate([k for k, _ in members.values()])])
        self._check()
        self.queues = self.stations[np.isfinite(structure.loads.servers[self.stations])]
        self.kinds = np.flatnonzero(np.isin(visits.station, self.queues))
        self.network, cells = self._network()
        self._convolution: Convolution | None = None
        self._marginals: dict[int | None, Marginal] = {}
        exact = None if quick else self._exact()
        means = exact or approximate(self.network, corrected=not quick)
        self.exact, self.throughputs = exact is not None, means.throughputs
        self.base, self.slope = means.base[cells], means.slope[cells]

    def marginal(self, station: int | None) -> Marginal | None:
        """The laws of the number at a station or, for None, of the sources that are thinking."""
        if self._convolution and station not in self._marginals:
            self._marginals[station] = self._convolution.among_away(self._times(station))
        return self._marginals.get(station)

    def number(self, station: int | None, tasks: int | None) -> Floats | None:
        """The distribution of the number of one class, or of all, at a station or thinking."""
        if not (marginal := self.marginal(station)):
            return None
        present = [
            index
            for index, time in zip(self.classes, self._times(station), strict=True)
            if time > 0 and tasks in (None, index)
        ]
        if not self.structure.ergodicity.is_number_known(present, of_one_class=tasks is not None):
            return None
        return marginal.total if tasks is None else marginal.own[self.classes.index(tasks)]

    def _times(self, station: int | None) -> Floats:
        return self.think if station is None else self._times_at(np.array([station]))

    def _times_at(self, stations: Ints) -> Floats:
        visits = self.structure.visits
        return np.array(
            [
                (counts * visits.mean[kinds]) @ np.isin(visits.station[kinds], stations)
                for kinds, counts in self.members.values()
            ]
        )

    def _network(self) -> tuple[Network, tuple[Ints, Ints]]:
        """And the class and level in it of each of `kinds`."""
        structure, visits, levels = self.structure, self.structure.visits, self.structure.levels
        rows, counts = np.full(len(visits.station), -1), structure.loads.flows.arrival_rates.copy()
        for row, (kinds, numbers) in enumerate(self.members.values()):
            rows[kinds], counts[kinds] = row, numbers
        chosen, columns = np.unique(levels.of_visit[self.kinds], return_inverse=True)
        if len(self.members) * len(chosen) > _MOST_CELLS:
            raise NotApplicableError("it has too many populations and stations")
        cells = rows[self.kinds], columns
        tables = np.zeros((3, len(self.members) + 1, len(chosen)))
        squares = np.where(structure.symmetric[visits.station], 0.0, visits.square)
        for table, values in zip(tables, (np.ones(len(rows)), visits.mean, squares), strict=True):
            np.add.at(table, cells, counts[self.kinds] * values[self.kinds])
        away = self.think + self._times_at(np.setdiff1d(self.stations, self.queues))
        if not (np.isfinite(tables).all() and np.isfinite(away).all()):
            raise NotApplicableError("a population meets a time with an infinite moment")
        if not (away + tables[1, :-1].sum(axis=1)).all():
            raise NotApplicableError("the cycle of a population takes no time")
        at = [structure.model.stations[index] for index in levels.station[chosen]]
        network = Network(
            populations=np.array(self.populations, float),
            away=away,
            visits=tables[0],
            demands=tables[1],
            squares=tables[2],
            station=levels.station[chosen],
            servers=levels.servers[chosen],
            preemptive=np.array([station.preemption != "none" for station in at], bool),
            shared=np.array([is_shared(station) for station in at], bool),
        )
        return network, cells

    def _exact(self) -> Means | None:
        net = self.network
        centres = [
            Centre(servers, net.demands[:-1, level], net.demands[-1, level])
            for level, servers in enumerate(net.servers.tolist())
        ]
        in_form = self.structure.product_form[self.stations].all()
        if not (in_form and is_affordable(self.populations, centres)):
            return None
        guess = approximate(net, corrected=False).throughputs
        convolution = Convolution(self.populations, centres, net.away, guess)
        if not (solved := convolution.solve()):
            return None
        throughputs, marginals = solved
        self._convolution = convolution
        self._marginals.update(zip(self.queues.tolist(), marginals, strict=True))
        slowing = np.zeros(net.demands.shape)
        for level, (centre, marginal) in enumerate(zip(centres, marginals, strict=True)):
            # An arrival sees the network without itself (Reiser & Lavenberg 1980).
            seen = np.vstack([marginal.seen, marginal.total])
            slowing[:, level] = seen @ _slowing(centre, sum(self.populations))
        mean = net.demands.sum(axis=0) / np.maximum(net.visits.sum(axis=0), 1e-300)
        return Means(throughputs, slowing * mean * ~net.shared, 1 + slowing * net.shared)

    def _check(self) -> None:
        structure = self.structure
        for index in self.stations:
            station = structure.model.stations[index]
            if structure.saturated[index]:
                raise NotApplicableError(f"open classes overload {station.name}")
            if station.groups or station.interrupt_cost:
                what = "server groups" if station.groups else "an interrupt_cost"
                raise NotApplicableError(f"{station.name} has both a population and {what}")
        if structure.loads.flows.conditions.busy:
            raise NotApplicableError("it has both a population and if_busy")


def _slowing(centre: Centre, most: int) -> Floats:
    """The mean wait, in service times, of a task that finds 0 ... most closed tasks."""
    present = np.arange(1, most + 2)
    if not centre.others:
        return np.asarray(np.maximum(present - centre.servers, 0) / centre.servers)
    logs = log_weights(centre.servers, centre.others, most + 1)
    return np.asarray(np.maximum(present * np.exp(np.diff(logs)) - 1, 0.0))

"""Answers a query about a network, together with the method that found the value."""

import math
from functools import cache

from qcli.analytic.network import means
from qcli.analytic.network.analysis import VisitAnalysis
from qcli.analytic.network.means import NetworkMeans
from qcli.analytic.network.methods import MethodValue, NetworkMethod
from qcli.analytic.network.product_form.sojourn_distributions import TimedStream
from qcli.analytic.network.sojourn_time import Path, SojournTimes, paths_of
from qcli.analytic.network.station_distributions import StationDistributions, distribution_measure
from qcli.analytic.network.storage import NetworkStorage
from qcli.analytic.solver import SubmodelSolver
from qcli.analytic.station import StationSolution
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.model.measure_registry import Measure

_NOT_ERGODIC: dict[int, str] = {
    NetworkMethod.SYNCHRONIZED: (
        "with only fixed or discrete times, the tasks of a population can stay synchronized, "
        "so the product form does not apply"
    ),
    NetworkMethod.STACKED: (
        "under lcfs with no think time, some tasks never change their place in the stack, "
        "so the product form does not apply"
    ),
}


class NetworkSolution:
    """The solution of a network, which all the network solvers share.

    `find(query)` returns the value and its `NetworkMethod`, or None if no method gives it.
    """

    def __init__(self, model: Model, solve_isolated: SubmodelSolver | None) -> None:
        self.model, self.analysis = model, VisitAnalysis(model, solve_isolated)
        self.means = NetworkMeans(self.analysis)
        self.distributions = StationDistributions(self.analysis, self.means)
        self.sojourn_times = SojournTimes(self.analysis, self.means)
        self.storage = NetworkStorage(self.analysis, self.means, self.distributions)
        self.find = cache(self._find)
        self._number_in_system = cache(self.storage.number_in_system)
        self._only_station = cache(self._find_only_station)

    def _find(self, query: Query) -> MethodValue | None:
        found = self._dispatch(query)
        if found and found[1] in _NOT_ERGODIC:
            raise NotApplicableError(_NOT_ERGODIC[found[1]])
        return found

    def _dispatch(self, query: Query) -> MethodValue | None:
        model, measure, name = self.model, query.measure, query.station
        class_index = None if query.task_class is None else model.class_index[query.task_class]
        if query.window:
            return None
        if name is None:
            return self._of_system(measure, class_index)
        if measure.dimension == "size" and name in model.nodes:
            return self._of_node(measure, model.nodes[name], class_index)
        if name in model.station_index:
            return self._at_station(measure, model.station_index[name], class_index)
        if name in model.group_index and measure.kind == "utilization":
            return self._of_group(measure, name, class_index)
        return None

    def _at_station(
        self, measure: Measure, station: int, class_index: int | None
    ) -> MethodValue | None:
        if measure.kind == "storage_percentile":
            return self.storage.percentile([station], class_index, measure.argument)
        if measure.kind not in means.MEASURES:
            return self.distributions.value(measure, station, class_index)
        if measure.kind == "utilization" and self.model.stations[station].groups:
            value = self.distributions.from_isolated(measure, station, class_index)
            if value is not None:
                return value, NetworkMethod.ISOLATED
        return self.means.at_station(measure.kind, station, class_index)

    def _of_system(self, measure: Measure, class_index: int | None) -> MethodValue | None:
        if measure.kind in means.MEASURES:
            return self.means.of_system(measure.kind, class_index)
        if (station := self._only_station(class_index)) is not None:
            return self._at_station(measure, station, class_index)
        if measure.kind == "storage_percentile":
            stations = list(self.means.class_visits(class_index).position)
            return self.storage.percentile(stations, class_index, measure.argument)
        if measure.is_time_average:
            if not (number := self._number_in_system(class_index)):
                return None
            streams, method = [TimedStream(1.0, 1.0, None, None, number[0])], number[1]
        else:
            streams, method = [], NetworkMethod.PRODUCT_FORM
            for index in self._class_indices(class_index):
                if not (stream := self.sojourn_times.stream(index)):
                    return None
                streams.append(stream)
        value = distribution_measure(StationSolution(self.model, streams), measure)
        return None if value is None else (value, method)

    def _of_node(
        self, measure: Measure, links: tuple[int, ...], class_index: int | None
    ) -> MethodValue | None:
        """Return the storage at a node of a message network: the sum over its outgoing links."""
        if measure.kind == "storage_percentile":
            return self.storage.percentile(links, class_index, measure.argument)
        if measure.kind != "mean_storage":
            return None
        parts = [self.means.at_station(measure.kind, at, class_index) or (0.0, 0) for at in links]
        if unbounded := [part for part in parts if part[0] == math.inf]:
            return min(unbounded)
        return sum(value for value, _ in parts), max(method for _, method in parts)

    def _of_group(self, measure: Measure, name: str, class_index: int | None) -> MethodValue | None:
        """Return the utilization of a server group."""
        station, group = self.model.group_index[name]
        value = self.distributions.from_isolated(measure, station, class_index, name)
        if value is not None:
            return value, NetworkMethod.ISOLATED
        if class_index is None and self.analysis.structure.certainly_overloaded[station]:
            return 1.0, NetworkMethod.TRAFFIC_EQUATIONS
        own, whole = (self.means.at_station("utilization", station, k) for k in (class_index, None))
        if not (own and whole and whole[0]):
            return own
        busy = self.analysis.qna.group_busy[station][group]
        return own[0] / whole[0] * busy / self.model.stations[station].groups[group].count, own[1]

    def _find_only_station(self, class_index: int | None) -> int | None:
        """Return the station if every task makes exactly one visit, always to that station."""
        found: set[Path] = set()
        for index in self._class_indices(class_index):
            paths = paths_of(self.model, self.model.classes[index])
            found |= {path for _, path in paths} if paths else {()}
            if len(found) > 1 or len(next(iter(found))) != 1:
                return None
        return found.pop()[0]

    def _class_indices(self, class_index: int | None) -> range:
        if class_index is None:
            return range(len(self.model.classes))
        return range(class_index, class_index + 1)

"""Any figure of a network, with the grade of the method that found it."""

from functools import cache

from qcli.analytic.network import means
from qcli.analytic.network.analysis import Analysis, Grade
from qcli.analytic.network.means import Found, Means
from qcli.analytic.network.product_form.sojourn_distributions import Timed
from qcli.analytic.network.sojourn_time import Journeys, Path, paths_of
from qcli.analytic.network.station_distributions import StationLaws, known
from qcli.analytic.network.storage import Storage
from qcli.analytic.station import StationSolution
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.model.measure_registry import Measure

_NOT_ERGODIC: dict[int, str] = {
    Grade.SYNCHRONIZED: "with only fixed or discrete times, the tasks of a population can stay "
    "synchronized, so the product form does not apply",
    Grade.STACKED: "under lcfs with no think time, some tasks never change their place in the "
    "stack, so the product form does not apply",
}


class NetworkSolution:
    def __init__(self, model: Model, *, isolating: bool) -> None:
        self.model, self.analysis = model, Analysis(model, isolating=isolating)
        self.means = Means(self.analysis)
        self.laws = StationLaws(self.analysis, self.means)
        self.journeys = Journeys(self.analysis, self.means)
        self.storage = Storage(self.analysis, self.means, self.laws)
        self.find = cache(self._find)
        self._in_system = cache(self.storage.in_system)
        self._only_station = cache(self._find_only_station)

    def _find(self, query: Query) -> Found | None:
        found = self._of_figure(query)
        if found and found[1] in _NOT_ERGODIC:
            raise NotApplicableError(_NOT_ERGODIC[found[1]])
        return found

    def _of_figure(self, query: Query) -> Found | None:
        model, measure, name = self.model, query.measure, query.station
        tasks = None if query.task_class is None else model.class_index[query.task_class]
        if query.window:
            return None
        if name is None:
            return self._of_system(measure, tasks)
        if measure.dimension == "size" and name in model.nodes:
            return self._of_node(measure, model.nodes[name], tasks)
        if name in model.station_index:
            return self._at_station(measure, model.station_index[name], tasks)
        if name in model.group_index and measure.kind == "utilization":
            return self._of_group(measure, name, tasks)
        return None

    def _at_station(self, measure: Measure, station: int, tasks: int | None) -> Found | None:
        if measure.kind == "storage_percentile":
            return self.storage.percentile([station], tasks, measure.argument)
        if measure.kind not in means.MEASURES:
            return self.laws.value(measure, station, tasks)
        if measure.kind == "utilization" and self.model.stations[station].groups:
            value = self.laws.from_isolated(measure, station, tasks)
            if value is not None:
                return value, Grade.ISOLATED
        return self.means.at_station(measure.kind, station, tasks)

    def _of_system(self, measure: Measure, tasks: int | None) -> Found | None:
        if measure.kind in means.MEASURES:
            return self.means.of_system(measure.kind, tasks)
        if (station := self._only_station(tasks)) is not None:
            return self._at_station(measure, station, tasks)
        if measure.kind == "storage_percentile":
            stations = list(self.means.share(tasks).place)
            return self.storage.percentile(stations, tasks, measure.argument)
        if measure.is_time_average:
            if not (number := self._in_system(tasks)):
                return None
            streams, grade = [Timed(1.0, 1.0, None, None, number[0])], number[1]
        else:
            streams, grade = [], Grade.PRODUCT_FORM
            for index in self._chosen(tasks):
                if not (stream := self.journeys.stream(index)):
                    return None
                streams.append(stream)
        value = known(StationSolution(self.model, streams), Query(measure))
        return None if value is None else (value, grade)

    def _of_node(self, measure: Measure, links: tuple[int, ...], tasks: int | None) -> Found | None:
        if measure.kind == "storage_percentile":
            return self.storage.percentile(links, tasks, measure.argument)
        parts = [self.means.at_station(measure.kind, link, tasks) or (0.0, 0) for link in links]
        endless = [part for part in parts if part[0] == float("inf")]
        return min(endless, default=(sum(v for v, _ in parts), max(grade for _, grade in parts)))

    def _of_group(self, measure: Measure, name: str, tasks: int | None) -> Found | None:
        station, group = self.model.group_index[name]
        value = self.laws.from_isolated(measure, station, tasks, name)
        if value is not None:
            return value, Grade.ISOLATED
        if tasks is None and self.analysis.structure.surely_overloaded[station]:
            return 1.0, Grade.TRAFFIC
        own, whole = (self.means.at_station("utilization", station, k) for k in (tasks, None))
        if not (own and whole and whole[0]):
            return own
        busy = self.analysis.decomposition.group_busy[station][group]
        return own[0] / whole[0] * busy / self.model.stations[station].groups[group].count, own[1]

    def _find_only_station(self, tasks: int | None) -> int | None:
        """The station, if every task makes one visit and that to the same."""
        found: set[Path] = set()
        for index in self._chosen(tasks):
            paths = paths_of(self.model, self.model.classes[index])
            found |= {path for _, path in paths} if paths else {()}
            if len(found) > 1 or len(next(iter(found))) != 1:
                return None
        return found.pop()[0]

    def _chosen(self, tasks: int | None) -> range:
        return range(len(self.model.classes)) if tasks is None else range(tasks, tasks + 1)

"""The distribution of the time from end to end, on paths where nothing can overtake.

On such a path through an open product-form network, a task's times at first-come stations are
independent (Walrand & Varaiya 1980). Only the first and the last may have several servers.
"""

from functools import cache
from itertools import pairwise

from qcli.analytic.network.analysis import VisitAnalysis
from qcli.analytic.network.means import NetworkMeans
from qcli.analytic.network.product_form.sojourn_distributions import (
    ExponentialStages,
    SojournDistribution,
    TimedStream,
    UnboundedDelay,
)
from qcli.analytic.network.station_distributions import overloaded_time, queue_stage
from qcli.analytic.network.traffic.visits import is_exponential
from qcli.model.core import Choose, Model, Route, TaskClass, Visit
from qcli.model.distributions import Deterministic, Distribution

Path = tuple[int, ...]
Paths = list[tuple[float, Path]]

_MAX_PATHS = 256
_MAX_PATH_LENGTH = 200


def paths_of(model: Model, tasks: TaskClass) -> Paths | None:
    """Every way through, with its chance; None if there are loops, or too many ways."""
    paths: Paths = []
    unfinished = _extend_paths([(1.0, ())], tasks.route)
    if unfinished is None:
        return None
    while unfinished:
        probability, path = unfinished.pop()
        if len(set(path)) < len(path) or len(path) > _MAX_PATH_LENGTH or len(paths) > _MAX_PATHS:
            return None
        successors = model.next_stations(tasks, path[-1]) if path else ()
        unfinished += [(probability * share, (*path, station)) for station, share in successors]
        if (leaving := 1 - sum(share for _, share in successors)) > 1e-15:
            paths.append((probability * leaving, path))
    return paths


def _extend_paths(paths: Paths, route: Route) -> Paths | None:
    for step in route:
        if isinstance(step, Visit):
            paths = [(probability, (*path, step.station)) for probability, path in paths]
        elif isinstance(step, Choose):
            before, paths = paths, []
            for share, branch in step.branches:
                longer = _extend_paths(
                    [(probability * share, path) for probability, path in before], branch
                )
                if longer is None or len(paths) > _MAX_PATHS:
                    return None
                paths += longer
        else:
            return None
        if len(paths[0][1]) > _MAX_PATH_LENGTH:
            return None
    return paths


class SojournTimes:
    def __init__(self, analysis: VisitAnalysis, means: NetworkMeans) -> None:
        self.analysis, self.means, self.model = analysis, means, analysis.model
        self.stream = cache(self._stream)
        self._delay = cache(self._find_delay)
        # The graph includes the return of closed tasks, which can carry an influence ahead too.
        self._bypass = cache(lambda a, b: analysis.structure.graph.reachable([a], avoiding=b))

    def _stream(self, index: int) -> TimedStream | None:
        tasks = self.model.classes[index]
        paths = None if tasks.population else paths_of(self.model, tasks)
        if paths is None:
            return None
        waits, responses = [], []
        for probability, path in paths:
            wait, response = self._path_distributions(index, path)
            waits += [(probability, wait)] if wait else []
            responses += [(probability, response)] if response else []
        return TimedStream(
            tasks.arrival_rate,
            1.0,
            waits if len(waits) == len(paths) else None,
            responses if len(responses) == len(paths) else None,
        )

    def _path_distributions(
        self, class_index: int, path: Path
    ) -> tuple[SojournDistribution | None, SojournDistribution | None]:
        """Of the wait and of the response. The waits at two stations are not independent."""
        analysis, structure = self.analysis, self.analysis.structure
        if overloaded := [
            time for station in path if (time := self._overloaded(class_index, station))
        ]:
            all_wait = any(time.wait_probability == 1 for time in overloaded)
            unbounded = UnboundedDelay(
                serves_some=all(time.serves_some for time in overloaded),
                wait_probability=1.0 if all_wait else None,
            )
            return unbounded, unbounded
        queues = [station for station in path if not self.model.has_infinite_servers(station)]
        if not all(
            structure.product_form[station]
            and structure.fcfs[station]
            and not structure.saturated[station]
            and station not in analysis.subnetwork_at
            for station in queues
        ):
            return None, None
        wait = (
            ExponentialStages([queue_stage(analysis, q) for q in queues])
            if len(queues) <= 1
            else None
        )
        section = path[path.index(queues[0]) : path.index(queues[-1]) + 1] if queues else ()
        return wait, self._response(class_index, path) if self._is_overtake_free(section) else None

    def _overloaded(self, class_index: int, station: int) -> UnboundedDelay | None:
        """The class's time at the station, if its queue there surely grows for ever."""
        analysis = self.analysis
        if not analysis.structure.certainly_overloaded[station]:
            return None
        types, _ = self.means.class_visits(class_index).at(station)
        is_unbounded = analysis.response.values[types] == float("inf")
        if not (analysis.saturated[types] & is_unbounded).all():
            return None
        return overloaded_time(analysis, station, types)

    def _is_overtake_free(self, section: Path) -> bool:
        for station in section[1:-1]:
            in_order = self.model.stations[station].servers == 1 or isinstance(
                self._delay(None, station), Deterministic
            )
            if not in_order:
                return False
        return not any(
            self._bypass(here, then).intersection(section[step + 2 :])
            for step, (here, then) in enumerate(pairwise(section[:-1]))
        )

    def _response(self, class_index: int, path: Path) -> SojournDistribution | None:
        analysis, stages, shift = self.analysis, [], 0.0
        for station in path:
            if not self.model.has_infinite_servers(station):
                probability, rate = queue_stage(analysis, station)
                service = 1 / float(analysis.visits.mean[analysis.visits.at(station)[0]])
                one_server = self.model.stations[station].servers == 1
                stages += [(1.0, rate)] if one_server else [(probability, rate), (1.0, service)]
            elif isinstance(delay := self._delay(class_index, station), Deterministic):
                shift += delay.value
            elif delay and is_exponential(delay):
                stages.append((1.0, 1 / delay.mean))
            else:
                return None
        return ExponentialStages(stages, shift)

    def _find_delay(self, class_index: int | None, station: int) -> Distribution | None:
        """The one law of the time at a station of endless servers, if it is independent of all."""
        visits, (types, _) = self.analysis.visits, self.means.class_visits(class_index).at(station)
        if not self.model.has_infinite_servers(station) or not len(types):
            return None
        distribution = visits.distribution(types[0])
        tied = (visits.per_size & visits.keeps_size)[types].any() and not isinstance(
            distribution, Deterministic
        )
        return (
            None
            if tied
            or any(visits.distribution(visit_type) != distribution for visit_type in types[1:])
            else distribution
        )

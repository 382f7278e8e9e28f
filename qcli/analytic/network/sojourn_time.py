"""The distribution of the end-to-end sojourn time on overtake-free paths.

On such a path through an open product-form network, a task's sojourn times at the FCFS stations are
independent (Walrand and Varaiya 1980). Only the first and the last queue may have several servers.
"""

from functools import cache
from itertools import pairwise
from typing import assert_never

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
from qcli.model.core import Choose, IfBusy, Model, Repeat, Route, Shortest, TaskClass, Visit
from qcli.model.distributions import Deterministic, Distribution

Path = tuple[int, ...]
Paths = list[tuple[float, Path]]

_MAX_PATHS = 256
_MAX_PATH_LENGTH = 200


def paths_of(model: Model, tasks: TaskClass) -> Paths | None:
    """Return a class's paths with their probabilities, or None if it has loops or too many."""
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
    """Append a route to each path. Return None unless it is a few visits and choices."""
    for step in route:
        match step:
            case Visit():
                paths = [(probability, (*path, step.station)) for probability, path in paths]
            case Choose():
                before, paths = paths, []
                for share, branch in step.branches:
                    longer = _extend_paths([(p * share, path) for p, path in before], branch)
                    if longer is None or len(paths) > _MAX_PATHS:
                        return None
                    paths += longer
            case Repeat() | Shortest() | IfBusy():
                return None
            case _:
                assert_never(step)
        if len(paths[0][1]) > _MAX_PATH_LENGTH:
            return None
    return paths


class SojournTimes:
    """`stream(class_index)` gives the end-to-end waiting and response times of an open class."""

    def __init__(self, analysis: VisitAnalysis, means: NetworkMeans) -> None:
        self.analysis, self.means, self.model = analysis, means, analysis.model
        self.stream = cache(self._stream)
        self._delay = cache(self._find_delay)
        # The graph includes the returns of closed tasks, by which a task's influence can overtake
        # it.
        self._bypass = cache(lambda a, b: analysis.structure.graph.reachable([a], avoiding=b))

    def _stream(self, index: int) -> TimedStream | None:
        tasks = self.model.classes[index]
        paths = None if tasks.population else paths_of(self.model, tasks)
        if paths is None:
            return None
        waits, responses = [], []
        for probability, path in paths:
            wait, response = self._path_distributions(index, path)
            if wait:
                waits.append((probability, wait))
            if response:
                responses.append((probability, response))
        return TimedStream(
            tasks.arrival_rate,
            1.0,
            waits if len(waits) == len(paths) else None,
            responses if len(responses) == len(paths) else None,
        )

    def _path_distributions(
        self, class_index: int, path: Path
    ) -> tuple[SojournDistribution | None, SojournDistribution | None]:
        """Return the distributions of the total wait and response on a path, where known.

        Unlike the sojourn times, the waits at two stations are not independent.
        """
        analysis, structure = self.analysis, self.analysis.structure
        if overloaded := [time for at in path if (time := self._overloaded(class_index, at))]:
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
        wait = None
        if len(queues) <= 1:
            wait = ExponentialStages([queue_stage(analysis, station) for station in queues])
        section = path[path.index(queues[0]) : path.index(queues[-1]) + 1] if queues else ()
        return wait, self._response(class_index, path) if self._is_overtake_free(section) else None

    def _overloaded(self, class_index: int, station: int) -> UnboundedDelay | None:
        """Return the class's time at a station if its queue there is certainly unbounded."""
        analysis = self.analysis
        if not analysis.structure.certainly_overloaded[station]:
            return None
        types, _ = self.means.class_visits(class_index).at(station)
        is_unbounded = analysis.response.values[types] == float("inf")
        if not (analysis.saturated[types] & is_unbounded).all():
            return None
        return overloaded_time(analysis, station, types)

    def _is_overtake_free(self, section: Path) -> bool:
        """Whether no task, nor its influence, can overtake another on this part of a path."""
        for station in section[1:-1]:
            one_server = self.model.stations[station].servers == 1
            if not (one_server or isinstance(self._delay(None, station), Deterministic)):
                return False
        return not any(
            self._bypass(here, then).intersection(section[step + 2 :])
            for step, (here, then) in enumerate(pairwise(section[:-1]))
        )

    def _response(self, class_index: int, path: Path) -> SojournDistribution | None:
        """Return the sum of the sojourn times on a path, if each is exponential stages or fixed."""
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
        """Return the service distribution at an infinite-server station, if all visits have the
        same one and it is independent of the task's other times.
        """
        visits, (types, _) = self.analysis.visits, self.means.class_visits(class_index).at(station)
        if not self.model.has_infinite_servers(station) or not len(types):
            return None
        distribution = visits.distribution(types[0])
        by_size = (visits.per_size & visits.keeps_size)[types].any()
        if by_size and not isinstance(distribution, Deterministic):
            return None
        if any(visits.distribution(other) != distribution for other in types[1:]):
            return None
        return distribution

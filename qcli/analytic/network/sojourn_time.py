"""The distribution of the time from end to end, on paths where nothing can overtake.

On such a path through an open product-form network, a task's times at first-come stations are
independent (Walrand & Varaiya 1980). Only the first and the last may have several servers.
"""

from functools import cache
from itertools import pairwise

from qcli.analytic.network.analysis import Analysis
from qcli.analytic.network.means import Means
from qcli.analytic.network.product_form.sojourn_distributions import (
    ExponentialStages,
    Law,
    Never,
    Timed,
)
from qcli.analytic.network.station_distributions import overloaded_time, queue_stage
from qcli.analytic.network.traffic.visits import is_exponential
from qcli.model.core import Choose, Model, Route, TaskClass, Visit
from qcli.model.distributions import Deterministic, Distribution

Path = tuple[int, ...]
Paths = list[tuple[float, Path]]

_MOST_PATHS = 256
_MOST_STOPS = 200


def paths_of(model: Model, tasks: TaskClass) -> Paths | None:
    """Every way through, with its chance; None if there are loops, or too many ways."""
    paths: Paths = []
    unfinished = _extended([(1.0, ())], tasks.route)
    if unfinished is None:
        return None
    while unfinished:
        chance, path = unfinished.pop()
        if len(set(path)) < len(path) or len(path) > _MOST_STOPS or len(paths) > _MOST_PATHS:
            return None
        onward = model.next_stations(tasks, path[-1]) if path else ()
        unfinished += [(chance * share, (*path, station)) for station, share in onward]
        if (leaving := 1 - sum(share for _, share in onward)) > 1e-15:
            paths.append((chance * leaving, path))
    return paths


def _extended(paths: Paths, route: Route) -> Paths | None:
    for step in route:
        if isinstance(step, Visit):
            paths = [(chance, (*path, step.station)) for chance, path in paths]
        elif isinstance(step, Choose):
            before, paths = paths, []
            for share, branch in step.branches:
                longer = _extended([(chance * share, path) for chance, path in before], branch)
                if longer is None or len(paths) > _MOST_PATHS:
                    return None
                paths += longer
        else:
            return None
        if len(paths[0][1]) > _MOST_STOPS:
            return None
    return paths


class Journeys:
    def __init__(self, analysis: Analysis, means: Means) -> None:
        self.analysis, self.means, self.model = analysis, means, analysis.model
        self.stream = cache(self._stream)
        self._delay = cache(self._find_delay)
        # The graph includes the return of closed tasks, which can carry an influence ahead too.
        self._bypass = cache(lambda a, b: analysis.structure.graph.reachable([a], avoiding=b))

    def _stream(self, index: int) -> Timed | None:
        tasks = self.model.classes[index]
        paths = None if tasks.population else paths_of(self.model, tasks)
        if paths is None:
            return None
        waits, responses = [], []
        for chance, path in paths:
            wait, response = self._laws(index, path)
            waits += [(chance, wait)] if wait else []
            responses += [(chance, response)] if response else []
        return Timed(
            tasks.arrival_rate,
            1.0,
            waits if len(waits) == len(paths) else None,
            responses if len(responses) == len(paths) else None,
        )

    def _laws(self, tasks: int, path: Path) -> tuple[Law | None, Law | None]:
        """Of the wait and of the response. The waits at two stations are not independent."""
        analysis, structure = self.analysis, self.analysis.structure
        if stuck := [time for station in path if (time := self._overloaded(tasks, station))]:
            all_wait = any(time.wait_probability == 1 for time in stuck)
            never = Never(
                serves_some=all(time.serves_some for time in stuck),
                wait_probability=1.0 if all_wait else None,
            )
            return never, never
        queues = [station for station in path if not self.model.has_infinite_servers(station)]
        if not all(
            structure.product_form[station]
            and structure.first_come[station]
            and not structure.saturated[station]
            and station not in analysis.circuit_at
            for station in queues
        ):
            return None, None
        wait = (
            ExponentialStages([queue_stage(analysis, q) for q in queues])
            if len(queues) <= 1
            else None
        )
        core = path[path.index(queues[0]) : path.index(queues[-1]) + 1] if queues else ()
        return wait, self._response(tasks, path) if self._keeps_order(core) else None

    def _overloaded(self, tasks: int, station: int) -> Never | None:
        """The class's time at the station, if its queue there surely grows for ever."""
        analysis = self.analysis
        if not analysis.structure.surely_overloaded[station]:
            return None
        kinds, _ = self.means.share(tasks).at(station)
        endless = analysis.response.values[kinds] == float("inf")
        if not (analysis.saturated[kinds] & endless).all():
            return None
        return overloaded_time(analysis, station, kinds)

    def _keeps_order(self, core: Path) -> bool:
        for station in core[1:-1]:
            in_order = self.model.stations[station].servers == 1 or isinstance(
                self._delay(None, station), Deterministic
            )
            if not in_order:
                return False
        return not any(
            self._bypass(here, then).intersection(core[step + 2 :])
            for step, (here, then) in enumerate(pairwise(core[:-1]))
        )

    def _response(self, tasks: int, path: Path) -> Law | None:
        analysis, stages, shift = self.analysis, [], 0.0
        for station in path:
            if not self.model.has_infinite_servers(station):
                chance, rate = queue_stage(analysis, station)
                service = 1 / float(analysis.visits.mean[analysis.visits.at(station)[0]])
                one = self.model.stations[station].servers == 1
                stages += [(1.0, rate)] if one else [(chance, rate), (1.0, service)]
            elif isinstance(delay := self._delay(tasks, station), Deterministic):
                shift += delay.value
            elif delay and is_exponential(delay):
                stages.append((1.0, 1 / delay.mean))
            else:
                return None
        return ExponentialStages(stages, shift)

    def _find_delay(self, tasks: int | None, station: int) -> Distribution | None:
        """The one law of the time at a station of endless servers, if it is independent of all."""
        visits, (kinds, _) = self.analysis.visits, self.means.share(tasks).at(station)
        if not self.model.has_infinite_servers(station) or not len(kinds):
            return None
        law = visits.law(kinds[0])
        tied = (visits.per_size & visits.keeps_size)[kinds].any() and not isinstance(
            law, Deterministic
        )
        return None if tied or any(visits.law(kind) != law for kind in kinds[1:]) else law

"""The directions of the control variates, and what each step of a route is worth in them."""

import math
from typing import NamedTuple

import numpy as np

from qcli.model.core import Choose, Repeat, Route, TaskClass, Visit
from qcli.numerics.arrays import Floats
from qcli.simulation.lowering.flows import even_branches
from qcli.simulation.lowering.loads import LoadAnalysis

MOST_DIRECTIONS = 3
_MOST_CLASSES = 20_000


class Aim(NamedTuple):
    """The work owed to a station by visits of this priority or a higher one."""

    station: int
    priority: int


def choose_aims(loads: LoadAnalysis) -> list[Aim]:
    """The busiest stations, and then the higher priorities of the busiest of all."""
    if not loads.is_small or len(loads.model.classes) > _MOST_CLASSES:
        return []
    levels: dict[int, set[int]] = {}
    for level in loads.work:
        levels.setdefault(level.station, set()).add(level.priority)
    usable = [s for s in levels if all(law.variance < math.inf for law in loads.services[s])]
    busiest = sorted(usable, key=lambda s: -loads.load[s])[:MOST_DIRECTIONS]
    if not busiest:
        return []
    top = busiest[0]
    aims = [Aim(s, max(levels[s])) for s in busiest if loads.load[s] >= min(loads.load[top], 1) / 2]
    aims += [Aim(top, priority) for priority in sorted(levels[top])[:-1]]
    return sorted(
        aims[:MOST_DIRECTIONS], key=lambda aim: (busiest.index(aim.station), -aim.priority)
    )


class Worth:
    """Expected work, with an entry for each direction."""

    def __init__(self, loads: LoadAnalysis, aims: list[Aim]) -> None:
        self._flows, self.aims = loads.flows, aims
        self.nothing = np.zeros(len(aims))
        self._ahead: dict[int, list[dict[int, float]]] = {}

    def visits_ahead(self, tasks: TaskClass, station: int) -> Floats:
        """Those that `next` still leads to, for a task that leaves a station."""
        if id(tasks.next) not in self._ahead:
            hops = self._flows.hops(tasks)
            self._ahead[id(tasks.next)] = [hops.visits_to(aim.station) for aim in self.aims]
        return np.array([ahead.get(station, 0.0) for ahead in self._ahead[id(tasks.next)]])

    def per_visit(self, k: int) -> Floats:
        return np.array([self._of_visit(k, Visit(aim.station), aim) for aim in self.aims])

    def of_route(self, k: int, route: Route, *, last: bool) -> Floats:
        """`last`: nothing but `next` comes after it."""
        total, tasks = self.nothing, self._flows.model.classes[k]
        for index, step in enumerate(route if self.aims else (), 1):
            ends = last and index == len(route)
            if isinstance(step, Visit):
                total = total + [self._of_visit(k, step, aim) for aim in self.aims]
                if ends and self._flows.hops(tasks).stations:
                    total = total + self.visits_ahead(tasks, step.station) * self.per_visit(k)
            elif isinstance(step, Repeat):
                total = total + step.count.mean * self.of_route(k, step.route, last=False)
            else:
                for share, way in (
                    step.branches if isinstance(step, Choose) else even_branches(step)
                ):
                    total = total + share * self.of_route(k, way, last=ends)
        return total

    def _of_visit(self, k: int, visit: Visit, aim: Aim) -> float:
        if visit.station != aim.station or self._flows.level(k, visit).priority > aim.priority:
            return 0.0
        return self._flows.mean(self._flows.model.classes[k], visit)

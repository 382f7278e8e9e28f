"""The targets of the control variates, and the work that each part of a route adds to them."""

import math
from typing import NamedTuple, assert_never

import numpy as np

from qcli.model.core import Choose, IfBusy, Repeat, Route, Shortest, TaskClass, Visit, branches
from qcli.numerics.arrays import Floats
from qcli.simulation.lowering.loads import LoadAnalysis

MAX_CONTROL_TARGETS = 3
_MAX_CLASSES = 20_000


class ControlTarget(NamedTuple):
    """The workload of one station, from visits of this priority or a higher one."""

    station: int
    priority: int


def choose_control_targets(loads: LoadAnalysis) -> list[ControlTarget]:
    """Choose up to three targets: the busiest stations, then the busiest one's top priorities."""
    if not loads.is_fully_analysed or len(loads.model.classes) > _MAX_CLASSES:
        return []
    levels: dict[int, set[int]] = {}
    for level in loads.work:
        levels.setdefault(level.station, set()).add(level.priority)
    usable = [
        s
        for s in levels
        if all(distribution.variance < math.inf for distribution in loads.services[s])
    ]
    busiest = sorted(usable, key=lambda s: -loads.load[s])[:MAX_CONTROL_TARGETS]
    if not busiest:
        return []
    top = busiest[0]
    control_targets = [
        ControlTarget(s, max(levels[s]))
        for s in busiest
        if loads.load[s] >= min(loads.load[top], 1) / 2
    ]
    control_targets += [ControlTarget(top, priority) for priority in sorted(levels[top])[:-1]]
    return sorted(
        control_targets[:MAX_CONTROL_TARGETS],
        key=lambda target: (busiest.index(target.station), -target.priority),
    )


class ExpectedWork:
    """Computes expected work as vectors with one entry for each control target."""

    def __init__(self, loads: LoadAnalysis, control_targets: list[ControlTarget]) -> None:
        self._flows, self.control_targets = loads.flows, control_targets
        self.zero = np.zeros(len(control_targets))
        self._ahead: dict[int, list[dict[int, float]]] = {}

    def visits_ahead(self, tasks: TaskClass, station: int) -> Floats:
        """Return the mean visits to each target that `next` leads to after leaving a station."""
        if id(tasks.next) not in self._ahead:
            next_table = self._flows.next_table(tasks)
            self._ahead[id(tasks.next)] = [
                next_table.visits_to(target.station) for target in self.control_targets
            ]
        return np.array([ahead.get(station, 0.0) for ahead in self._ahead[id(tasks.next)]])

    def per_visit(self, k: int) -> Floats:
        """Return the mean work of one default visit of class `k` to each target."""
        return np.array(
            [self._of_visit(k, Visit(target.station), target) for target in self.control_targets]
        )

    def of_route(self, k: int, route: Route, *, last: bool) -> Floats:
        """Return the mean work of a route. If it comes `last`, that includes what `next` adds."""
        total, tasks = self.zero, self._flows.model.classes[k]
        for index, step in enumerate(route if self.control_targets else (), 1):
            ends = last and index == len(route)
            match step:
                case Visit():
                    total = total + [self._of_visit(k, step, each) for each in self.control_targets]
                    if ends and self._flows.next_table(tasks).stations:
                        total = total + self.visits_ahead(tasks, step.station) * self.per_visit(k)
                case Repeat():
                    total = total + step.count.mean * self.of_route(k, step.route, last=False)
                case Choose() | Shortest() | IfBusy():
                    for share, branch in branches(step):
                        total = total + share * self.of_route(k, branch, last=ends)
                case _:
                    assert_never(step)
        return total

    def _of_visit(self, k: int, visit: Visit, target: ControlTarget) -> float:
        if (
            visit.station != target.station
            or self._flows.level(k, visit).priority > target.priority
        ):
            return 0.0
        return self._flows.mean(self._flows.model.classes[k], visit)

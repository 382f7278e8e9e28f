"""The values that some knobs may take, and what is known of their effect on each bound."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from qcli import limits
from qcli.decide.core.constraints import Constraint
from qcli.decide.core.evaluator import Evaluator
from qcli.decide.core.monotonicity import (
    Parameter,
    known_direction,
    preferred_direction,
    spare_servers_stay_idle,
    usual_direction,
)
from qcli.decide.core.overrides import Changes
from qcli.decide.core.point_evaluator import Models, PointEvaluator
from qcli.decide.core.stability import is_stable, min_servers_for_fraction_served, offered_loads
from qcli.decide.search.branch_and_bound import (
    ConstraintGroups,
    Directions,
    Point,
    VariableDomain,
    first_true,
    with_value,
)
from qcli.decide.search.variables import IntegerVariable, before_signed_changes
from qcli.model.core import Model
from qcli.model.io.file import ModelFile

_MOST_ROOM = 1_000_000


class SearchSpace:
    """The settings of some knobs, which are set alike in some scenarios.

    A point holds the values that `--set` would give, so before any signed change of a scenario.
    Where a station's servers and capacity both vary, the number in a point is the room to wait.
    """

    def __init__(
        self,
        file: ModelFile,
        judge: Evaluator,
        models: Sequence[Model],
        knobs: Sequence[IntegerVariable],
    ) -> None:
        self.file, self.judge, self.models, self.knobs = file, judge, models, knobs
        self.written = [before_signed_changes(file, model) for model in models]
        self.trials = PointEvaluator(judge, self._models_at)
        self._staffed = {knob.station for knob in knobs if knob.lever == "servers"}
        self._roomy = {knob.station for knob in knobs if knob.lever == "room" and not knob.part}
        self._most_at = {name: self._most_servers_at(name) for name in self._staffed}
        work = [offered_loads(model) for model in models]
        self.dimensions = [self._dimension(knob, work) for knob in knobs]

    def changes(self, point: Point) -> Changes:
        changes: Changes = {knob.path: n for knob, n in zip(self.knobs, point, strict=True)}
        for name in sorted(self._staffed):
            room = IntegerVariable("room", name)
            if name in self._roomy or self._has_no_queue(room):
                changes[room.path] = changes.get(room.path, 0) + self._servers(name, point)
        return changes

    def keep_at_least(self) -> None:
        """Search only among values that take nothing away from the first model."""
        model = self.written[0]
        for index, (knob, dimension) in enumerate(zip(self.knobs, self.dimensions, strict=True)):
            now = knob.value_in(model)
            if knob == IntegerVariable("room", knob.station) and knob.station in self._staffed:
                now -= knob.station_in(model).servers
            self.dimensions[index] = dimension._replace(least=max(dimension.least, int(now)))

    def steps_short(self, point: Point) -> Iterator[Point]:
        for index, knob in enumerate(self.knobs):
            if point[index] > self._fewest(knob):
                short, room = (
                    with_value(point, index, point[index] - 1),
                    IntegerVariable("room", knob.station),
                )
                if knob.lever == "servers" and room in self.knobs:  # the capacity stays as it is
                    short = with_value(
                        short, self.knobs.index(room), point[self.knobs.index(room)] + 1
                    )
                yield short

    def _models_at(self, point: Point) -> Models:
        changes = self.changes(point)
        return {model.scenario: self.file.build(model.scenario, changes) for model in self.models}

    def _has_no_queue(self, room: IntegerVariable) -> bool:
        """In a loss system the capacity is the number of servers, and goes with it."""
        return all(room.value_in(model) == room.station_in(model).servers for model in self.written)

    def _servers(self, name: str, point: Point) -> int:
        model = self.written[0]
        count = IntegerVariable("servers", name).value_in(model)
        own = [(k, n) for k, n in zip(self.knobs, point, strict=True) if k[:2] == ("servers", name)]
        if own[0][0].part is None:
            return own[0][1]
        return int(count + sum(n - knob.value_in(model) for knob, n in own))

    def allows(self, point: Point) -> bool:
        """Groups of servers share their station's capacity."""
        return all(
            self._servers(name, point) <= most
            for name, most in self._most_at.items()
            if most < limits.SERVERS
        )

    def _least_setting(self, knob: IntegerVariable, needed: Callable[[Model], float]) -> int:
        """The least value that leaves every scenario, after its signed changes, what it needs."""
        return max(
            self.file.least_count(knob.path, int(needed(model)), model.scenario)
            for model in self.models
        )

    def _fewest(self, knob: IntegerVariable) -> int:
        if knob.lever == "servers" or knob.part is not None:
            return self._least_setting(knob, lambda model: 1)
        if knob.station not in self._staffed:
            return self._least_setting(knob, lambda model: knob.station_in(model).servers)
        servers = IntegerVariable("servers", knob.station)
        count = int(min(servers.value_in(self.written[0]), limits.SERVERS))
        after = partial(self.file.count_after, servers.path, count)
        return max(self._least_setting(knob, lambda model: after(model.scenario)) - count, 0)

    def _dimension(self, knob: IntegerVariable, work: list[list[float]]) -> VariableDomain:
        least = self._fewest(knob)
        if knob.lever == "room":
            return VariableDomain(least, _MOST_ROOM, least, 0.0 if self._staffed else 1.0)
        offered = {
            model.scenario: min(loads[model.station_index[knob.station]], limits.SERVERS)
            for model, loads in zip(self.models, work, strict=True)
        }
        guess = self._least_setting(knob, lambda model: math.ceil(offered[model.scenario]))
        most, cost = self._most_at[knob.station], knob.station_in(self.models[0]).cost
        if knob.part is not None:
            model = self.written[0]
            for index, group in enumerate(knob.station_in(model).groups):
                if (other := knob._replace(part=index)) != knob:
                    most -= self._fewest(other) if other in self.knobs else group.count
            return VariableDomain(least, most, min(guess, most), cost)
        least = max(least, self._least_setting(knob, min_servers_for_fraction_served))
        highest = min(most, max(2 * guess + 2, least))
        least = first_true(partial(self._keeps_up, knob), min(least, highest), highest)
        levels_off = all(spare_servers_stay_idle(m) and not m.profiles for m in self.models)
        return VariableDomain(least, most, min(guess, most), cost, levels_off)

    def _capacity_follows(self, name: str) -> bool:
        return name in self._roomy or self._has_no_queue(IntegerVariable("room", name))

    def _most_servers_at(self, name: str) -> int:
        """The capacity counts the tasks in service, so the servers must fit in it."""
        servers, most = IntegerVariable("servers", name), limits.SERVERS
        for model, written in zip(self.models, self.written, strict=True):
            station, room = servers.station_in(model), limits.SERVERS
            if station.capacity and not self._capacity_follows(name):
                room = min(room, station.capacity)
            if station.groups:
                most = min(most, int(room - station.servers + servers.value_in(written)))
            else:
                most = min(most, self.file.least_count(servers.path, room + 1, model.scenario) - 1)
        return most

    def _keeps_up(self, knob: IntegerVariable, count: int) -> bool:
        """Whether that many could keep up, if no other station were in the way."""
        if knob.station in self._roomy:
            return True
        self.judge.check_time()
        for model in self.models:
            servers = self.file.count_after(knob.path, count, model.scenario)
            stations = tuple(
                replace(each, servers=servers if each.name == knob.station else math.inf)
                for each in (replace(each, groups=(), shifts=None) for each in model.stations)
            )
            if not is_stable(replace(model, stations=stations)):
                return False
        return True

    def _grouped(
        self, bounds: Iterable[Constraint], trend_of: Callable[[IntegerVariable, Constraint], int]
    ) -> ConstraintGroups:
        groups: dict[Directions, list[Constraint]] = {}
        for bound in bounds:
            wishes = tuple(preferred_direction(bound, trend_of(knob, bound)) for knob in self.knobs)
            groups.setdefault(wishes, []).append(bound)
        return groups

    def usual_groups(self, bounds: Iterable[Constraint]) -> ConstraintGroups:
        """The bounds, by what they ask of each knob in most models. That is a heuristic."""
        return self._grouped(bounds, _usual_trend)

    def known_groups(self, bounds: Iterable[Constraint]) -> ConstraintGroups:
        """The bounds, by what they are known to ask of each knob."""
        # The candidates may have features that the file has not, such as a buffer.
        typical = self.trials.models_at(
            tuple(
                size.least + (knob.lever == "room")
                for knob, size in zip(self.knobs, self.dimensions, strict=True)
            )
        )
        levers = {knob: self._lever(knob) for knob in self.knobs}

        def trend_of(knob: IntegerVariable, bound: Constraint) -> int:
            model, lever = typical[bound.scenario], levers[knob]
            if lever is None:
                return 0
            return known_direction(model, bound.query, lever, model.station_index[knob.station])

        return self._grouped(bounds, trend_of)

    def _lever(self, knob: IntegerVariable) -> Parameter | None:
        """None where a percentage may make the servers and the capacity move out of step."""
        if knob.lever == "room" or not self._capacity_follows(knob.station):
            return knob.lever
        paths = (knob.path, IntegerVariable("room", knob.station).path)
        changes = (self.file.signed_changes(p, m.scenario) for p in paths for m in self.models)
        return None if any(c.is_share for found in changes for c in found) else "servers_and_room"


def _usual_trend(knob: IntegerVariable, bound: Constraint) -> int:
    query = bound.query
    if knob.lever == "room" and knob.part and query.measure.kind == "blocking":
        if query.task_class is None:
            return 0
        if query.task_class != knob.part:  # one class's section crowds the others out
            return 1
    return usual_direction(query, knob.lever)

"""The domains of the integer variables, and the direction of each constraint in each variable."""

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
    Point,
    VariableDomain,
    with_value,
)
from qcli.decide.search.variables import IntegerVariable, before_signed_changes
from qcli.model.core import Model
from qcli.model.io.file import ModelFile
from qcli.numerics.bisection import first_true
from qcli.numerics.grouping import grouped

_MAX_CAPACITY = 1_000_000


class SearchSpace:
    """The possible values of integer variables that take the same value in every scenario.

    A point holds the values that `--set` would give, so a scenario's signed changes apply on top.
    If both the servers and the capacity of a station vary, the capacity's coordinate is the size of
    the buffer: the capacity less the servers.
    """

    def __init__(
        self,
        file: ModelFile,
        evaluator: Evaluator,
        models: Sequence[Model],
        variables: Sequence[IntegerVariable],
    ) -> None:
        self.file, self.evaluator, self.models, self.variables = file, evaluator, models, variables
        self.base_models = [before_signed_changes(file, model) for model in models]
        self.evaluations = PointEvaluator(evaluator, self._models_at)
        self._servers_vary_at = {
            variable.station for variable in variables if variable.parameter == "servers"
        }
        self._capacity_varies_at = {
            variable.station
            for variable in variables
            if variable.parameter == "capacity" and not variable.part
        }
        self._max_servers = {name: self._max_servers_at(name) for name in self._servers_vary_at}
        work = [offered_loads(model) for model in models]
        self.domains = [self._domain(variable, work) for variable in variables]

    def changes(self, point: Point) -> Changes:
        """The `--set` values of a point."""
        changes: Changes = {
            variable.path: n for variable, n in zip(self.variables, point, strict=True)
        }
        for name in sorted(self._servers_vary_at):
            if self._capacity_follows(name):
                path = IntegerVariable("capacity", name).path
                changes[path] = changes.get(path, 0) + self._servers(name, point)
        return changes

    def forbid_decreases(self) -> None:
        """Restrict each variable to at least its present value in the first scenario."""
        model = self.base_models[0]
        for index, (variable, domain) in enumerate(zip(self.variables, self.domains, strict=True)):
            current = variable.value_in(model)
            if (
                variable == IntegerVariable("capacity", variable.station)
                and variable.station in self._servers_vary_at
            ):
                current -= variable.station_in(model).servers
            self.domains[index] = domain._replace(least=max(domain.least, int(current)))

    def steps_short(self, point: Point) -> Iterator[Point]:
        """The points at which one variable is 1 lower."""
        for index, variable in enumerate(self.variables):
            if point[index] > self._minimum(variable):
                short = with_value(point, index, point[index] - 1)
                capacity = IntegerVariable("capacity", variable.station)
                if variable.parameter == "servers" and capacity in self.variables:
                    buffer = self.variables.index(capacity)  # it grows, so that the capacity stays
                    short = with_value(short, buffer, point[buffer] + 1)
                yield short

    def _models_at(self, point: Point) -> Models:
        changes = self.changes(point)
        return {model.scenario: self.file.build(model.scenario, changes) for model in self.models}

    def _capacity_follows(self, name: str) -> bool:
        """Whether the capacity changes with the servers: it varies too, or it equals them."""
        capacity = IntegerVariable("capacity", name)
        return name in self._capacity_varies_at or all(
            capacity.value_in(model) == capacity.station_in(model).servers
            for model in self.base_models
        )

    def _servers(self, name: str, point: Point) -> int:
        """The station's total number of servers at a point."""
        model = self.base_models[0]
        count = IntegerVariable("servers", name).value_in(model)
        own = [
            (v, n) for v, n in zip(self.variables, point, strict=True) if v[:2] == ("servers", name)
        ]
        if own[0][0].part is None:
            return own[0][1]
        return int(count + sum(n - variable.value_in(model) for variable, n in own))

    def allows(self, point: Point) -> bool:
        """Whether all the groups of servers together fit in each station's capacity."""
        return all(
            self._servers(name, point) <= most
            for name, most in self._max_servers.items()
            if most < limits.SERVERS
        )

    def _least_setting(self, variable: IntegerVariable, needed: Callable[[Model], float]) -> int:
        """The least value that gives each scenario what it needs after its signed changes."""
        return max(
            self.file.least_count(variable.path, int(needed(model)), model.scenario)
            for model in self.models
        )

    def _minimum(self, variable: IntegerVariable) -> int:
        if variable.parameter == "servers" or variable.part is not None:
            return self._least_setting(variable, lambda model: 1)
        if variable.station not in self._servers_vary_at:
            return self._least_setting(variable, lambda model: variable.station_in(model).servers)
        servers = IntegerVariable("servers", variable.station)
        count = int(min(servers.value_in(self.base_models[0]), limits.SERVERS))
        after = partial(self.file.count_after, servers.path, count)
        return max(self._least_setting(variable, lambda model: after(model.scenario)) - count, 0)

    def _domain(self, variable: IntegerVariable, work: list[list[float]]) -> VariableDomain:
        least = self._minimum(variable)
        if variable.parameter == "capacity":
            return VariableDomain(
                least, _MAX_CAPACITY, least, 0.0 if self._servers_vary_at else 1.0
            )
        offered = {
            model.scenario: min(loads[model.station_index[variable.station]], limits.SERVERS)
            for model, loads in zip(self.models, work, strict=True)
        }
        guess = self._least_setting(variable, lambda model: math.ceil(offered[model.scenario]))
        most, cost = self._max_servers[variable.station], variable.station_in(self.models[0]).cost
        if variable.part is not None:
            model = self.base_models[0]
            for index, group in enumerate(variable.station_in(model).groups):
                if (other := variable._replace(part=index)) != variable:
                    most -= self._minimum(other) if other in self.variables else group.count
            return VariableDomain(least, most, min(guess, most), cost)
        least = max(least, self._least_setting(variable, min_servers_for_fraction_served))
        highest = min(most, max(2 * guess + 2, least))
        least = first_true(partial(self._is_stable, variable), min(least, highest), highest)
        has_idle_surplus = all(spare_servers_stay_idle(m) and not m.profiles for m in self.models)
        return VariableDomain(least, most, min(guess, most), cost, has_idle_surplus)

    def _max_servers_at(self, name: str) -> int:
        """The capacity includes the tasks in service, so it limits the number of servers."""
        servers, most = IntegerVariable("servers", name), limits.SERVERS
        for model, base_model in zip(self.models, self.base_models, strict=True):
            station, capacity = servers.station_in(model), limits.SERVERS
            if station.capacity and not self._capacity_follows(name):
                capacity = min(capacity, station.capacity)
            if station.groups:
                most = min(most, int(capacity - station.servers + servers.value_in(base_model)))
            else:
                most = min(
                    most, self.file.least_count(servers.path, capacity + 1, model.scenario) - 1
                )
        return most

    def _is_stable(self, variable: IntegerVariable, count: int) -> bool:
        """Whether the station is stable with `count` servers if all others have infinitely many."""
        if variable.station in self._capacity_varies_at:
            return True
        self.evaluator.check_time()
        for model in self.models:
            servers = self.file.count_after(variable.path, count, model.scenario)
            stations = tuple(
                replace(each, servers=servers if each.name == variable.station else math.inf)
                for each in (replace(each, groups=(), shifts=None) for each in model.stations)
            )
            if not is_stable(replace(model, stations=stations)):
                return False
        return True

    def _grouped(
        self,
        constraints: Iterable[Constraint],
        direction_of: Callable[[IntegerVariable, Constraint], int],
    ) -> ConstraintGroups:
        """Group the constraints by their preferred direction in each variable."""
        return grouped(
            constraints,
            lambda c: tuple(preferred_direction(c, direction_of(v, c)) for v in self.variables),
        )

    def usual_groups(self, constraints: Iterable[Constraint]) -> ConstraintGroups:
        """The constraints grouped by their directions in most models. This is a heuristic."""
        return self._grouped(constraints, _usual_direction)

    def known_groups(self, constraints: Iterable[Constraint]) -> ConstraintGroups:
        """The constraints grouped by their proven directions."""
        # The candidates may have features that the file has not, such as a buffer.
        typical = self.evaluations.models_at(
            tuple(
                domain.least + 1 if variable.parameter == "capacity" else domain.least
                for variable, domain in zip(self.variables, self.domains, strict=True)
            )
        )
        parameters = {variable: self._parameter(variable) for variable in self.variables}

        def direction_of(variable: IntegerVariable, constraint: Constraint) -> int:
            model, parameter = typical[constraint.scenario], parameters[variable]
            if parameter is None:
                return 0
            return known_direction(
                model, constraint.query, parameter, model.station_index[variable.station]
            )

        return self._grouped(constraints, direction_of)

    def _parameter(self, variable: IntegerVariable) -> Parameter | None:
        """None if a signed percentage may make the servers and the capacity move out of step."""
        if variable.parameter == "capacity" or not self._capacity_follows(variable.station):
            return variable.parameter
        paths = (variable.path, IntegerVariable("capacity", variable.station).path)
        changes = (self.file.signed_changes(p, m.scenario) for p in paths for m in self.models)
        return (
            None if any(c.is_share for found in changes for c in found) else "servers_and_capacity"
        )


def _usual_direction(variable: IntegerVariable, constraint: Constraint) -> int:
    query = constraint.query
    if variable.parameter == "capacity" and variable.part and query.measure.kind == "blocking":
        if query.task_class is None:
            return 0
        # A larger section for one class leaves less for the others.
        if query.task_class != variable.part:
            return 1
    return usual_direction(query, variable.parameter)

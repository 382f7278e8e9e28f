"""Remedies: the smallest changes that make every standard of a scenario hold.

Each remedy is verified on the model that its own `--set` flags build, with the rounded values that
are printed.
"""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Literal

from qcli.cluster.errors import ClusterError
from qcli.decide.check import messages
from qcli.decide.check.candidates import CandidateChange, ChangeBuilder, ScaledChange
from qcli.decide.check.feasible_range import FeasibleRange
from qcli.decide.check.verdicts import ScenarioCheck
from qcli.decide.core.constraints import constraints_of
from qcli.decide.core.evaluator import Evaluator
from qcli.decide.core.exact_constraints import solve_constraints
from qcli.decide.core.monotonicity import Parameter, preferred_direction, usual_direction
from qcli.decide.core.overload import overloaded_station
from qcli.decide.core.overrides import FULL_DIGITS, Changes, round_conservatively
from qcli.decide.core.point_evaluator import Models, PointEvaluator
from qcli.decide.core.stability import offered_loads, saturating_load
from qcli.decide.search.boundary import COARSE_TOLERANCE, Boundary
from qcli.decide.search.branch_and_bound import Point
from qcli.decide.search.factor import FactorEvaluator, FeasibleInterval
from qcli.decide.search.feasible_set import find_boundary, find_feasible_set
from qcli.decide.search.sizing_problem import SizingProblem
from qcli.decide.search.variables import IntegerVariable, capacity_variables, server_variables
from qcli.errors import InputError
from qcli.model.io.file import ModelFile
from qcli.model.scaling import scaled
from qcli.numerics.bisection import first_true

# Heuristic limits on the search.
_MAX_OF_A_KIND = 4  # only the busiest stations, links or classes are tried
_MAX_ORDERS, _MAX_SIMULATED_ORDERS = 40, 6
_MIN_LOAD_FACTOR = 0.025  # for one class; its inverse is the greatest speed-up of one station
_MAX_COUNT_CHANGE, _MAX_SIMULATED_COUNT_CHANGE = 6, 2  # when counts are tried one by one
_COMBINED_PACES = (1.1, 1.25, 1.5, 2, 2.5, 3, 4, 6, 10)


@dataclass(frozen=True, slots=True, kw_only=True)
class Remedy:
    """A change that makes every standard of one scenario hold."""

    scenario: str
    description: str
    set: Changes
    quality: Literal["exact", "simulated"]  # of the answers on which it passed
    side_effects: tuple[str, ...] = ()  # a remaining overload, or failures in other scenarios


def find_remedies(
    file: ModelFile, feasible_range: FeasibleRange, passing: Sequence[ScenarioCheck]
) -> Iterator[Remedy]:
    """Yield every single change that is enough or, if there is none, one combination.

    `passing` are the scenarios whose standards hold. Each remedy is checked for harm to them.
    """
    search, candidate = _RemedySearch(file, feasible_range), None
    for candidate in filter(None, search.singles()):
        yield _remedy(file, feasible_range, candidate, passing)
    if candidate is None and (candidate := next(filter(None, search.combinations()), None)):
        yield _remedy(file, feasible_range, candidate, passing)


def _remedy(
    file: ModelFile,
    feasible_range: FeasibleRange,
    candidate: CandidateChange,
    passing: Sequence[ScenarioCheck],
) -> Remedy:
    scenario, evaluator = feasible_range.model.scenario, feasible_range.evaluator
    overloaded = overloaded_station(evaluator, file.build(scenario, candidate.changes))
    others = (each.model.scenario for each in passing if not each.simulated)
    broken = [name for name in others if _breaks(file, evaluator, name, candidate.changes)]
    return Remedy(
        scenario=scenario,
        description=candidate.description,
        set=candidate.changes,
        quality="simulated" if candidate.simulated else "exact",
        side_effects=tuple(messages.side_effects(overloaded, broken)),
    )


def _breaks(file: ModelFile, evaluator: Evaluator, scenario: str, changes: Changes) -> bool:
    """Whether an exact answer shows that a standard of the scenario fails after the changes."""
    try:
        model = file.build(scenario, changes)
    except InputError:  # the changes are for stations or classes that only their scenario has
        return False
    with evaluator.solving():
        answers = solve_constraints(model, constraints_of(model))
    return any(answer and c.slacks(answer).verdict == "fail" for c, answer in answers.items())


class _RemedySearch:
    """The search for the remedies of one scenario."""

    def __init__(self, file: ModelFile, feasible_range: FeasibleRange) -> None:
        self.file, self.feasible_range = file, feasible_range
        self.evaluator, self.model = feasible_range.evaluator, feasible_range.model
        self.scenario_check = feasible_range.scenario_check
        self.constraints = self.scenario_check.constraints
        self.builder = ChangeBuilder(file, self.model)
        self.evaluations = PointEvaluator[str](
            self.evaluator, lambda changes: self._build_models(json.loads(changes))
        )
        answers = self.scenario_check.answers
        self.failing = [c for c in self.constraints if c.slacks(answers[c.query]).verdict == "fail"]
        self.stations = self._busiest_stations()

    def singles(self) -> Iterator[CandidateChange | None]:
        """The best change of each kind, or None for a kind of which none is enough."""
        model, builder = self.model, self.builder
        for index in () if model.net else self.stations:
            station = model.stations[index]
            if station.shifts:
                more = partial(builder.more_on_each_shift, station)
                found = self._fewest_added(more)
                if found is None and 0 in station.shifts.values:
                    found = self._fewest_added(partial(more, always=True))
                yield found
            else:
                yield from map(self._nearest_count, server_variables(station))
        pace = self.feasible_range.nearest("pace")
        if pace and pace.high.value > 1:  # slower service is never offered as a remedy
            yield self._within_interval(pace, builder.pace)
        for index in self.stations if len(model.stations) > 1 else ():
            yield self._scale_one_part(builder.faster(index), "pace")
        yield self._within_interval(self.feasible_range.nearest("load"), builder.load)
        for index in self._heaviest_classes():
            yield self._scale_one_part(builder.fewer_arrivals(index), "load")
        for index in self.stations:
            yield from map(self._nearest_count, capacity_variables(model, model.stations[index]))
        yield self._first_passing(self._orders())
        yield self._first_passing(builder.preemptions(self.stations))

    def combinations(self) -> Iterator[CandidateChange | None]:
        """Combinations of changes, simplest first; None for one that is not enough."""
        model, builder = self.model, self.builder
        for preemption in builder.preemptions(self.stations, even_if_equal=True):
            yield self._first_passing(order.joined(preemption) for order in self._orders())
        stations = [] if model.net else [each for each in model.stations if not each.shifts]
        servers = [variable for station in stations for variable in server_variables(station)]
        capacities = [
            variable for station in stations for variable in capacity_variables(model, station)
        ]
        for variables in (servers, servers + capacities) if capacities else (servers,):
            yield self._least_counts(variables) if len(variables) > 1 else None
        # A minimum and a maximum that conflict may both hold in a faster and busier system.
        yield from (self._with_load_change(builder.pace(pace)) for pace in _COMBINED_PACES)

    def _build_models(self, changes: Changes) -> Models:
        return {self.model.scenario: self.file.build(self.model.scenario, changes)}

    def _passes(self, candidate: CandidateChange) -> bool:
        point = json.dumps(candidate.changes)
        try:
            return self.evaluations.verdict(self.constraints, point) == "pass"
        except ClusterError:
            raise
        except InputError:  # the change makes the model invalid
            return False

    def _first_passing(self, candidates: Iterable[CandidateChange]) -> CandidateChange | None:
        for candidate in filter(self._passes, candidates):
            result = self.evaluations.evaluate(self.constraints, json.dumps(candidate.changes))
            return candidate._replace(simulated=result.simulated)
        return None

    def _change_at(self, problem: SizingProblem, point: Point) -> CandidateChange:
        candidate = self.builder.counts(problem.variables, problem.changes(point))
        return candidate._replace(
            simulated=problem.evaluations.evaluate(self.constraints, point).simulated
        )

    def _within_interval(
        self, interval: FeasibleInterval | None, change_at: Callable[[float], CandidateChange]
    ) -> CandidateChange | None:
        """A round factor in the feasible interval, near the end that is closer to 1."""
        if interval is None:
            return None
        upwards = interval.low.cause and interval.low.value * interval.high.value > 1
        boundary, far = interval if upwards else reversed(interval)
        values = round_conservatively(boundary.value, boundary.error, far.value)
        return self._first_passing(change_at(value) for value in values if value != 1)

    def _scale_one_part(
        self, change_at: ScaledChange | None, parameter: Parameter
    ) -> CandidateChange | None:
        """The smallest speed-up of one station, or reduction in the arrivals of one class."""
        if change_at is None:
            return None
        evaluations = FactorEvaluator(
            self.evaluator,
            lambda at: self._build_models(change_at(at, FULL_DIGITS).changes),
            parameter,
        )
        evaluations.answers[1.0].update(self.scenario_check.by_constraint)
        # The usual directions suffice here, as the resulting change is verified.
        harmful_direction = 1 if parameter == "load" else -1
        helped = [
            constraint
            for constraint in self.constraints
            if preferred_direction(constraint, usual_direction(constraint.query, parameter))
            != harmful_direction
            or (constraint in self.failing and not evaluations.known_direction(constraint, 1.0))
        ]
        farthest, easy_end = (
            (_MIN_LOAD_FACTOR, 0.0) if parameter == "load" else (1 / _MIN_LOAD_FACTOR, math.inf)
        )
        if not set(self.failing) <= set(helped) or evaluations.verdict(helped, farthest) == "fail":
            return None
        boundary = find_boundary(
            evaluations, helped, 1.0, (easy_end, 0.0 if easy_end else math.inf), coarse=True
        )
        if not isinstance(boundary, Boundary) or boundary.cause is None:
            return None
        return self._first_passing(_rounded_changes(change_at, boundary, easy_end))

    def _nearest_count(self, variable: IntegerVariable) -> CandidateChange | None:
        """The passing count that is nearest to the present one. A capacity is never reduced."""
        try:
            problem = SizingProblem(
                self.file,
                self.evaluator,
                [self.model],
                [variable],
                only_more=variable.parameter == "capacity",
            )
            current = int(variable.value_in(self.builder.written))
            problem.evaluations.answers[(current,)].update(self.scenario_check.by_constraint)
            problem.search_heuristically()
            count = self._nearest_passing(problem, current)
        except ClusterError:
            raise
        except InputError:  # another count makes the model invalid
            return None
        return None if count is None else self._change_at(problem, (count,))

    def _nearest_passing(self, problem: SizingProblem, current: int) -> int | None:
        def fails(count: int) -> bool:
            return problem.evaluations.verdict(self.constraints, (count,)) != "pass"

        (found,), (domain,) = problem.search.best or (None,), problem.space.domains
        if found is not None and found < current:
            found = first_true(fails, found, current) - 1
        if problem.is_monotone:
            return found
        # Without monotonicity, a nearer count that the search skipped may pass too.
        max_change = (
            _MAX_SIMULATED_COUNT_CHANGE if problem.evaluations.simulations else _MAX_COUNT_CHANGE
        )
        max_change = max_change if found is None else min(max_change, abs(found - current) - 1)
        nearer = (current + sign * step for step in range(1, max_change + 1) for sign in (1, -1))
        return next((n for n in nearer if domain.least <= n <= domain.most and not fails(n)), found)

    def _least_counts(self, variables: Sequence[IntegerVariable]) -> CandidateChange | None:
        """Raise several counts at once. Some may fall only if nothing else passes."""
        for may_fall in (False, True):
            problem = SizingProblem(
                self.file, self.evaluator, [self.model], variables, only_more=not may_fall
            )
            problem.search_heuristically()
            if may_fall and problem.search.best is None and not problem.evaluations.simulations:
                problem.verify()
            if problem.search.best:
                return self._change_at(problem, problem.search.best)
        return None

    def _fewest_added(self, change_at: Callable[[int], CandidateChange]) -> CandidateChange | None:
        """The fewest servers to add to each shift, by doubling and then bisection."""
        peak = int(max(station.servers for station in self.model.stations if station.shifts))
        steps = (2**power for power in range((4 * peak + 8).bit_length()))
        if enough := next((count for count in steps if self._passes(change_at(count))), None):
            count = first_true(lambda n: self._passes(change_at(n)), enough // 2 + 1, enough)
            return self._first_passing([change_at(count)])
        return None

    def _orders(self) -> Iterator[CandidateChange]:
        most = _MAX_SIMULATED_ORDERS if self.scenario_check.simulated else _MAX_ORDERS
        return islice(self.builder.orders(self.failing), most)

    def _with_load_change(self, first: CandidateChange) -> CandidateChange | None:
        """The change together with a change of load that makes it pass."""
        model = self.file.build(self.model.scenario, first.changes)
        evaluations = FactorEvaluator(
            self.evaluator, lambda at: {model.scenario: scaled(model, load=at)}, "load"
        )
        loads = find_feasible_set(evaluations, self.constraints, 0.0, saturating_load(model))
        return self._within_interval(
            loads.nearest, lambda load: self.builder.load(load).joined(first)
        )

    def _busiest_stations(self) -> list[int]:
        """The stations to try: those that a failing standard names, then by utilization."""
        model, work = self.model, offered_loads(self.model)
        named = {constraint.query.station for constraint in self.failing}
        usage = {
            index: (station.name in named, work[index] / station.servers)
            for index, station in enumerate(model.stations)
        }
        return sorted(usage, key=usage.__getitem__, reverse=True)[:_MAX_OF_A_KIND]

    def _heaviest_classes(self) -> list[int]:
        """The classes that bring the most work to the first of the stations to try."""
        model = self.model
        if len(model.classes) == 1:
            return []
        busiest = sorted(range(len(model.classes)), key=lambda i: -model.classes[i].arrival_rate)

        def work(index: int) -> float:
            rates = [
                tasks.arrival_rate if i == index else 0.0 for i, tasks in enumerate(model.classes)
            ]
            return offered_loads(model, rates)[self.stations[0]]

        return sorted(busiest[: 4 * _MAX_OF_A_KIND], key=work, reverse=True)[:_MAX_OF_A_KIND]


def _rounded_changes(
    change_at: ScaledChange, boundary: Boundary, towards: float
) -> Iterator[CandidateChange]:
    """Changes near the boundary. They round the quantity in the file, and not the factor."""
    if boundary.error is None:
        safer = boundary.value * (1 + COARSE_TOLERANCE if towards else 1 - COARSE_TOLERANCE)
        return (change_at(at, digits) for digits in (3, 5) for at in (boundary.value, safer))
    return (
        change_at(value, 3)
        for value in round_conservatively(boundary.value, boundary.error, towards)
    )

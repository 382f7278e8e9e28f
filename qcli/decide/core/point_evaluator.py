"""Evaluating constraints at the points of a search, with a cache of the answers."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

from qcli.decide.core.constraints import (
    Constraint,
    Slack,
    Verdict,
    combined_slack,
    constraints_of,
    has_no_interval,
)
from qcli.decide.core.evaluator import SHORT_RUN, Evaluator, RunPolicy
from qcli.decide.core.exact_constraints import solve_constraints
from qcli.decide.core.overrides import Changes
from qcli.decide.core.stability import is_stable
from qcli.measures.query import Answer
from qcli.model.core import Model
from qcli.model.io.file import ModelFile
from qcli.numerics.grouping import grouped

Models = Mapping[str, Model]  # by scenario
Point = TypeVar("Point", bound=Hashable)


def build_models(file: ModelFile, changes: Changes) -> Models:
    """The model of every scenario, with these changes."""
    return {scenario: file.build(scenario, changes) for scenario in file.scenarios}


class PointSlack(NamedTuple):
    """The combined slack of some constraints at one point, and the tightest of them."""

    slack: Slack
    tightest: Constraint
    simulated: bool


class PointEvaluator(Generic[Point]):
    """Evaluates constraints at any point on demand, and caches the answers.

    `models_at` builds each scenario's model for a point. Every method that solves or simulates may
    raise `OutOfTimeError`.
    """

    def __init__(self, evaluator: Evaluator, models_at: Callable[[Point], Models]) -> None:
        self.evaluator = evaluator
        self.models_at = lru_cache(maxsize=64)(models_at)
        # None marks a constraint that has no exact answer and has not been simulated yet.
        self.answers: dict[Point, dict[Constraint, Answer | None]] = defaultdict(dict)
        self.warnings: dict[Point, list[str]] = defaultdict(list)
        self.exact_solutions = self.simulations = 0
        self._is_stable: dict[Point, bool] = {}

    def evaluate(
        self, constraints: Sequence[Constraint], point: Point, policy: RunPolicy = SHORT_RUN
    ) -> PointSlack:
        """Evaluate all the constraints, by simulation where there is no exact answer."""
        self._simulate(self.unsolved(constraints, point), point, policy)
        return self._summary(constraints, point)

    def try_evaluate(
        self, constraints: Sequence[Constraint], point: Point, *, may_simulate: bool
    ) -> PointSlack | None:
        """Evaluate the constraints, but simulate only if no known answer fails already.

        Returns None if a simulation is needed and not allowed.
        """
        unsolved = set(self.unsolved(constraints, point))
        if known := [constraint for constraint in constraints if constraint not in unsolved]:
            found = self._summary(known, point)
            if not unsolved or found.slack.verdict == "fail":
                return found
        return self.evaluate(constraints, point) if may_simulate else None

    def verdict(self, constraints: Sequence[Constraint], point: Point) -> Verdict:
        """The verdict on all the constraints. A point that is known to be unstable fails."""
        if not self.is_stable(point):
            return "fail"
        if result := self.try_evaluate(constraints, point, may_simulate=False):
            return result.slack.verdict
        for group in _by_scenario(constraints).values():  # one failure saves the other simulations
            if self.evaluate(group, point).slack.verdict == "fail":
                return "fail"
        return self._summary(constraints, point).slack.verdict

    def is_stable(self, point: Point) -> bool:
        """False if the tasks that the standards cover are known to overload a station."""
        if point not in self._is_stable:
            self.evaluator.check_time()
            self._is_stable[point] = all(map(is_stable, self.models_at(point).values()))
        return self._is_stable[point]

    def has_intervals(self, constraints: Sequence[Constraint], point: Point) -> bool:
        """False if a simulation at this point did not reach steady state, or gave no value."""
        return not any(
            has_no_interval(self.answer(constraint, point)) for constraint in constraints
        )

    def reevaluate(
        self, constraints: Sequence[Constraint], point: Point, policy: RunPolicy
    ) -> Verdict:
        """The verdict after a longer simulation of the constraints that are still undecided."""
        unsolved = set(self.unsolved(constraints, point))
        undecided = [
            constraint
            for constraint in constraints
            if constraint in unsolved or self.slack(constraint, point).verdict == "undecided"
        ]
        self._simulate(undecided, point, policy)
        return self.verdict(constraints, point)

    def knows(self, constraints: Sequence[Constraint], point: Point) -> bool:
        """Whether every constraint already has an answer at the point."""
        return all(self.answers[point].get(constraint) for constraint in constraints)

    def answer(self, constraint: Constraint, point: Point) -> Answer:
        answer = self.answers[point][constraint]
        assert answer is not None
        return answer

    def slack(self, constraint: Constraint, point: Point) -> Slack:
        return constraint.slacks(self.answer(constraint, point))

    def unsolved(self, constraints: Sequence[Constraint], point: Point) -> list[Constraint]:
        """Solve what can be solved exactly, and return the constraints still to simulate."""
        known = self.answers[point]
        for scenario, group in _by_scenario([c for c in constraints if c not in known]).items():
            with self.evaluator.solving():
                self.exact_solutions += 1
                known.update(solve_constraints(self.models_at(point)[scenario], group))
        return [constraint for constraint in constraints if known[constraint] is None]

    def _simulate(self, constraints: Sequence[Constraint], point: Point, policy: RunPolicy) -> None:
        for scenario, group in _by_scenario(constraints).items():
            self.evaluator.check_time()
            self.simulations += 1
            models = self.models_at(point)
            query_count = sum(
                len({c.query for c in constraints_of(model)}) for model in models.values()
            )
            found = self.evaluator.evaluate(models[scenario], group, query_count, policy)
            if policy.in_search:  # a search must not rely on a run that was cut short
                self.evaluator.check_time()
            self.answers[point].update(
                (constraint, found.answers[constraint.query]) for constraint in group
            )
            self.warnings[point] += found.warnings

    def _summary(self, constraints: Sequence[Constraint], point: Point) -> PointSlack:
        slacks = [self.slack(constraint, point) for constraint in constraints]
        worst = min(range(len(constraints)), key=lambda i: slacks[i].sort_key)
        simulated = any(
            self.answer(constraint, point).quality == "simulated" for constraint in constraints
        )
        return PointSlack(combined_slack(slacks), constraints[worst], simulated)


def _by_scenario(constraints: Sequence[Constraint]) -> dict[str, list[Constraint]]:
    return grouped(constraints, lambda constraint: constraint.scenario)

"""Variants of a model, judged on demand as a search asks for them."""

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
from qcli.decide.core.stability import is_stable
from qcli.measures.query import Answer
from qcli.model.core import Model

Models = Mapping[str, Model]  # by scenario
Point = TypeVar("Point", bound=Hashable)


class PointSlack(NamedTuple):
    """Some bounds at one point."""

    slack: Slack
    tightest: Constraint
    simulated: bool


class PointEvaluator(Generic[Point]):
    """No figure is worked out twice at a point."""

    def __init__(self, judge: Evaluator, models_at: Callable[[Point], Models]) -> None:
        self.judge = judge
        self.models_at = lru_cache(maxsize=64)(models_at)
        # None marks a bound that has no exact figure and has not been simulated yet.
        self.answers: dict[Point, dict[Constraint, Answer | None]] = defaultdict(dict)
        self.warnings: dict[Point, list[str]] = defaultdict(list)
        self.glances = self.simulations = 0
        self._keeps_up: dict[Point, bool] = {}

    def sure_sample(
        self, bounds: Sequence[Constraint], point: Point, effort: RunPolicy = SHORT_RUN
    ) -> PointSlack:
        """With a figure for every bound."""
        self._simulate(self.unsolved(bounds, point), point, effort)
        return self._summary(bounds, point)

    def sample(
        self, bounds: Sequence[Constraint], point: Point, may_simulate: bool
    ) -> PointSlack | None:
        """It simulates only if what is known shows no failure; None if it would, but may not."""
        unsolved = set(self.unsolved(bounds, point))
        if known := [bound for bound in bounds if bound not in unsolved]:
            found = self._summary(known, point)
            if not unsolved or found.slack.verdict == "fail":
                return found
        return self.sure_sample(bounds, point) if may_simulate else None

    def verdict(self, bounds: Sequence[Constraint], point: Point) -> Verdict:
        """A point at which the tasks that the standards speak of pile up for ever fails."""
        if not self.keeps_up(point):
            return "fail"
        if sample := self.sample(bounds, point, False):
            return sample.slack.verdict
        for group in _by_scenario(bounds).values():  # one failure saves the other simulations
            if self.sure_sample(group, point).slack.verdict == "fail":
                return "fail"
        return self._summary(bounds, point).slack.verdict

    def keeps_up(self, point: Point) -> bool:
        """Whether no station is known to be overloaded by tasks that the standards speak of."""
        if point not in self._keeps_up:
            self.judge.check_time()
            self._keeps_up[point] = all(map(is_stable, self.models_at(point).values()))
        return self._keeps_up[point]

    def has_intervals(self, bounds: Sequence[Constraint], point: Point) -> bool:
        """False if a simulation at this point did not reach steady state, or gave no figure."""
        return not any(has_no_interval(self.answer(bound, point)) for bound in bounds)

    def look_again(self, bounds: Sequence[Constraint], point: Point, effort: RunPolicy) -> Verdict:
        """The verdict after a longer simulation of what is not yet clear."""
        unsolved = set(self.unsolved(bounds, point))
        unclear = [
            bound
            for bound in bounds
            if bound in unsolved or self.slack(bound, point).verdict == "undecided"
        ]
        self._simulate(unclear, point, effort)
        return self.verdict(bounds, point)

    def knows(self, bounds: Sequence[Constraint], point: Point) -> bool:
        return all(self.answers[point].get(bound) for bound in bounds)

    def answer(self, bound: Constraint, point: Point) -> Answer:
        answer = self.answers[point][bound]
        assert answer is not None
        return answer

    def slack(self, bound: Constraint, point: Point) -> Slack:
        return bound.slacks(self.answer(bound, point))

    def unsolved(self, bounds: Sequence[Constraint], point: Point) -> list[Constraint]:
        """The bounds that have neither an exact figure nor, as yet, a simulated one."""
        known = self.answers[point]
        for scenario, group in _by_scenario([b for b in bounds if b not in known]).items():
            with self.judge.solving():
                self.glances += 1
                known.update(solve_constraints(self.models_at(point)[scenario], group))
        return [bound for bound in bounds if known[bound] is None]

    def _simulate(self, bounds: Sequence[Constraint], point: Point, effort: RunPolicy) -> None:
        for scenario, group in _by_scenario(bounds).items():
            self.judge.check_time()
            self.simulations += 1
            models = self.models_at(point)
            among = sum(len({b.query for b in constraints_of(model)}) for model in models.values())
            found = self.judge.weigh(models[scenario], group, among, effort)
            if effort.in_search:  # a search goes on only from runs that were not cut short
                self.judge.check_time()
            self.answers[point].update((bound, found.answers[bound.query]) for bound in group)
            self.warnings[point] += found.warnings

    def _summary(self, bounds: Sequence[Constraint], point: Point) -> PointSlack:
        slacks = [self.slack(bound, point) for bound in bounds]
        worst = min(range(len(bounds)), key=lambda i: slacks[i].badness)
        simulated = any(self.answer(bound, point).quality == "simulated" for bound in bounds)
        return PointSlack(combined_slack(slacks), bounds[worst], simulated)


def _by_scenario(bounds: Sequence[Constraint]) -> dict[str, list[Constraint]]:
    groups = defaultdict(list)
    for bound in bounds:
        groups[bound.scenario].append(bound)
    return groups

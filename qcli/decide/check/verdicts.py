"""The verdict on each scenario as it is written."""

import math
import time
from collections.abc import Sequence

from qcli.decide.core.constraints import Constraint, Verdict, constraints_of, min_slack
from qcli.decide.core.evaluator import LONG_RUN, Evaluator, RunPolicy
from qcli.decide.core.evidence import exact_answers
from qcli.decide.core.exact_constraints import solve_constraints
from qcli.decide.core.stability import exact_bottleneck
from qcli.measures.query import Answer, Query
from qcli.model.core import Model
from qcli.model.measure_registry import Measure

_MEAN_QUEUE = Query(Measure("mean_queue"))
_RESERVED_FOR_SEARCHES = 0.25  # of the time, so that one close verdict leaves time for remedies
_NOT_SIMULATED = Answer(None, note="interrupted before it was simulated")


class ScenarioCheck:
    """The answers to the constraints of one scenario. Exact ones are found on construction."""

    def __init__(self, model: Model) -> None:
        self.model, self.constraints = model, constraints_of(model)
        exact = solve_constraints(model, self.constraints)
        self.answers = {
            constraint.query: answer or _NOT_SIMULATED for constraint, answer in exact.items()
        }
        self.to_simulate = [
            constraint for constraint in self.constraints if exact[constraint] is None
        ]
        self.simulated = bool(self.to_simulate)
        self.warnings: tuple[str, ...] = ()
        self.has_no_answer = False  # if True, a longer simulation would not help
        self.seconds_spent = 0.0  # on its last simulation
        self._overload_queries: list[Query] = []
        if (
            not exact_bottleneck(model) and not model.horizon
        ):  # then only the queue shows an overload
            answers, self._overload_queries = exact_answers(model, [_MEAN_QUEUE])
            self.answers = answers | self.answers

    @property
    def verdict(self) -> Verdict:
        return min_slack(self.constraints, self.answers).verdict

    @property
    def by_constraint(self) -> dict[Constraint, Answer]:
        return {constraint: self.answers[constraint.query] for constraint in self.constraints}

    @property
    def unbounded(self) -> bool:
        """Whether the answers show that some queue grows without bound."""
        mean_queue = self.answers.get(_MEAN_QUEUE, _NOT_SIMULATED)
        answers = [mean_queue] if mean_queue.value is not None else self.answers.values()
        return any(answer.value == math.inf for answer in answers)

    @property
    def is_undecided(self) -> bool:
        return any(min_slack([c], self.answers).verdict == "undecided" for c in self.to_simulate)

    def holds_for(self, task_class: str) -> bool:
        """Whether all the standards on this class pass."""
        own = [
            constraint
            for constraint in self.constraints
            if constraint.query.task_class == task_class
        ]
        return min_slack(own, self.answers).verdict == "pass"

    def simulate(self, evaluator: Evaluator, query_count: int, policy: RunPolicy) -> None:
        """Simulate the constraints that have no exact answer."""
        started = time.monotonic()
        found = evaluator.evaluate(
            self.model, self.to_simulate, query_count, policy, self._overload_queries
        )
        self.answers |= found.answers
        self.has_no_answer = found.run is None
        self.warnings, self.seconds_spent = found.warnings, time.monotonic() - started


def check_scenarios(evaluator: Evaluator, models: Sequence[Model]) -> list[ScenarioCheck]:
    """Check every scenario: first with a run of limited length, then with the remaining time.

    A second run repeats the looks of the first on the same random numbers, so it adds no risk.
    """
    scenario_checks = [ScenarioCheck(model) for model in models]
    query_count = sum(
        len({constraint.query for constraint in each.to_simulate}) for each in scenario_checks
    )
    with evaluator.reserving(_RESERVED_FOR_SEARCHES), evaluator.until_stopped():
        for visits in (LONG_RUN.visits, math.inf):
            waiting = [
                each for each in scenario_checks if each.is_undecided and not each.has_no_answer
            ]
            for position, scenario_check in enumerate(waiting):
                share = 1 / (len(waiting) - position)
                if evaluator.seconds_left * share < 2 * scenario_check.seconds_spent:
                    evaluator.timed_out = True  # a new run would get no further than the last
                elif not evaluator.interrupted:
                    scenario_check.simulate(
                        evaluator,
                        query_count,
                        RunPolicy(visits, share, decide_each=True, in_search=False),
                    )
    return scenario_checks

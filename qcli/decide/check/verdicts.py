"""The verdict on each scenario as it stands."""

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

_BACKLOG = Query(Measure("mean_queue"))
_KEPT_FOR_SEARCHES = 0.25  # of the time, so that one close call does not cost all the remedies
_NOT_SIMULATED = Answer(None, note="interrupted before it was simulated")


class ScenarioCheck:
    """The evidence on the standards of one scenario."""

    def __init__(self, model: Model) -> None:
        self.model, self.bounds = model, constraints_of(model)
        settled = solve_constraints(model, self.bounds)
        self.answers = {bound.query: answer or _NOT_SIMULATED for bound, answer in settled.items()}
        self.to_simulate = [bound for bound in self.bounds if settled[bound] is None]
        self.simulated = bool(self.to_simulate)
        self.warnings: tuple[str, ...] = ()
        self.has_no_answer = False  # however long it is simulated
        self.seconds_spent = 0.0  # on its last simulation
        self._backlog: list[Query] = []
        if (
            not exact_bottleneck(model) and not model.horizon
        ):  # then the figures must show an overload
            answers, self._backlog = exact_answers(model, [_BACKLOG])
            self.answers = answers | self.answers

    @property
    def verdict(self) -> Verdict:
        return min_slack(self.bounds, self.answers).verdict

    @property
    def by_bound(self) -> dict[Constraint, Answer]:
        return {bound: self.answers[bound.query] for bound in self.bounds}

    @property
    def unbounded(self) -> bool:
        backlog = self.answers.get(_BACKLOG, _NOT_SIMULATED)
        queries = [backlog] if backlog.value is not None else self.answers.values()
        return any(answer.value == math.inf for answer in queries)

    @property
    def in_doubt(self) -> bool:
        return any(min_slack([b], self.answers).verdict == "undecided" for b in self.to_simulate)

    def holds_for(self, task_class: str) -> bool:
        own = [bound for bound in self.bounds if bound.query.task_class == task_class]
        return min_slack(own, self.answers).verdict == "pass"

    def simulate(self, judge: Evaluator, among: int, effort: RunPolicy) -> None:
        began = time.monotonic()
        found = judge.weigh(self.model, self.to_simulate, among, effort, self._backlog)
        self.answers |= found.answers
        self.has_no_answer = found.run is None
        self.warnings, self.seconds_spent = found.warnings, time.monotonic() - began


def check_scenarios(judge: Evaluator, models: Sequence[Model]) -> list[ScenarioCheck]:
    """First a bounded run for each scenario; then the close calls share the time that is left.

    A second run repeats the looks of the first, on the same numbers, so it adds no risk.
    """
    hearings = [ScenarioCheck(model) for model in models]
    among = sum(len({bound.query for bound in each.to_simulate}) for each in hearings)
    with judge.keeping(_KEPT_FOR_SEARCHES), judge.interruptible():
        for visits in (LONG_RUN.visits, math.inf):
            waiting = [each for each in hearings if each.in_doubt and not each.has_no_answer]
            for position, hearing in enumerate(waiting):
                share = 1 / (len(waiting) - position)
                if judge.seconds_left * share < 2 * hearing.seconds_spent:
                    judge.timed_out = True  # a new run would get no further than the last
                elif not judge.interrupted:
                    hearing.simulate(judge, among, RunPolicy(visits, share, True, False))
    return hearings

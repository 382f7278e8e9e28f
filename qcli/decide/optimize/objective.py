"""The objective at each point of `optimize`: exact, or simulated on common random numbers."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from qcli.analytic.selector import solve
from qcli.cluster.errors import ClusterError
from qcli.decide.core.evaluator import Evaluator
from qcli.decide.core.evidence import exact_answers
from qcli.decide.core.overrides import Changes
from qcli.decide.core.sequential_test import IntervalsAt
from qcli.decide.core.timeout import OutOfTimeError, timeout
from qcli.decide.optimize.axes import Axis, changes_at
from qcli.errors import InputError, NoAnswerError, QcliError
from qcli.measures.query import Answer, Query
from qcli.measures.result import Run
from qcli.measures.selection import require_long_run
from qcli.model.core import Model
from qcli.model.io.file import ModelFile

if TYPE_CHECKING:
    from qcli.simulation.estimate import Estimate

Point = tuple[Any, ...]  # a value for each axis; () is the model as it is written

FIRST_TASKS = 40_000
_MAX_TASKS_FOR_OTHERS = 16 * FIRST_TASKS  # in a run for queries other than the objective
_GRACE_SECONDS = 0.5  # past the time limit, for the other exact results at the best point
_MAX_EMPTY_LOOKS = 3  # doublings of a run whose objective stays 0 or has no value
_ROUNDING = 1e-7  # exact values with a smaller relative difference count as equal


class Goal(NamedTuple):
    """The query to optimize, and whether to maximize or minimize it."""

    query: Query
    maximize: bool

    def score(self, value: float | None) -> float:
        """The value with the sign that makes higher better. A missing value is the worst."""
        if value is None:
            return -math.inf
        return value if self.maximize else -value

    @property
    def is_favoured_by_short_runs(self) -> bool:
        """Whether the bias of a run that starts empty makes the objective look better."""
        return self.query.measure.definition.with_load == (-1 if self.maximize else 1)


class Evaluation(NamedTuple):
    """One answer at one point, with its simulation if it is not exact."""

    answer: Answer
    estimate: "Estimate | None" = None
    tasks: int = 0  # the run length that was requested

    @property
    def is_reliable(self) -> bool:
        """Whether it is exact, or from a run long enough for steady state and for rare events."""
        return self.estimate is None or self.estimate.is_long_enough


def solve_objective(
    model: Model, queries: Sequence[Query]
) -> tuple[dict[Query, Answer], list[Query]]:
    """Like `exact_answers`, but it also accepts the results of the `optimal` discipline.

    Those are labelled approximate because the cut-offs are chosen from a grid. The rule that would
    actually run is nevertheless evaluated exactly.
    """
    answers, unsolved = exact_answers(model, queries)
    if unsolved and model.stations[0].discipline == "optimal":
        answers |= {
            q: found for q, found in solve(model, unsolved).items() if found.is_grid_optimum
        }
    return answers, [query for query in unsolved if answers[query].value is None]


class ObjectiveEvaluator:
    """Evaluates the objective at the points of one scenario on demand, and caches the results.

    The scenario may take `seconds` of the evaluator's time.
    """

    def __init__(
        self,
        file: ModelFile,
        scenario: str,
        axes: list[Axis],
        goal: Goal,
        evaluator: Evaluator,
        seconds: float,
    ) -> None:
        self.file, self.scenario, self.axes, self.goal = file, scenario, axes, goal
        self.evaluator, self.settings = evaluator, evaluator.settings
        self._seconds, self._started = seconds, evaluator.budget.seconds_spent
        self.known: dict[Point, Evaluation] = {}
        self.errors: dict[Point, QcliError] = {}
        self.runs: list[Run] = []
        self.tasks = FIRST_TASKS  # the current run length
        self.time_share = 0.5  # of the scenario's time, by which the current phase must end
        self.timed_out = False

    def seconds_left(self, share: float = 1.0) -> float:
        """The seconds until this share of the scenario's time is used up."""
        return share * self._seconds - (self.evaluator.budget.seconds_spent - self._started)

    @property
    def tried(self) -> list[Point]:
        """The points that were evaluated or found invalid, apart from the model as written."""
        return [point for point in {**self.known, **self.errors} if point]

    @property
    def candidates(self) -> int | None:
        """How many points there are. None if a range is continuous."""
        return math.prod(axis.count or 0 for axis in self.axes) or None

    @property
    def combinations(self) -> tuple[int, int]:
        """How many combinations of the discrete axes were tried, and how many there are."""
        counts = {index: axis.count for index, axis in enumerate(self.axes) if axis.count}
        tried = {tuple(point[index] for index in counts) for point in self.tried}
        return len(tried), math.prod(counts.values())

    def changes(self, point: Point) -> Changes:
        return changes_at(self.axes, point)

    def model(self, point: Point) -> Model:
        return self.file.build(self.scenario, self.changes(point))

    def score(self, point: Point) -> float:
        """Evaluate the point at the current run length, unless that is done. Higher is better.

        Raises `OutOfTimeError` if the current phase's time is used up.
        """
        evaluation = self.known.get(point)
        stale = evaluation is None or (
            evaluation.estimate is not None and evaluation.tasks < self.tasks
        )
        if stale and point not in self.errors:
            self._evaluate(point, simulated_before=evaluation is not None)
        return self.known_score(point)

    def known_score(self, point: Point) -> float:
        """The score from the latest evaluation, or -inf if there is none."""
        return self.goal.score(self.known[point].answer.value if point in self.known else None)

    def needs_longer_run(self, point: Point) -> bool:
        """Whether the point has no value only because its run was too short."""
        evaluation = self.known.get(point)
        return (
            evaluation is not None
            and evaluation.answer.value is None
            and not evaluation.is_reliable
        )

    def is_exact(self, point: Point) -> bool:
        return point in self.known and self.known[point].estimate is None

    def _evaluate(self, point: Point, *, simulated_before: bool) -> None:
        # The first valid model is evaluated whatever the time.
        has_first_result = bool(self.known) or any(
            isinstance(error, NoAnswerError) for error in self.errors.values()
        )
        share = self.time_share if self.runs else 1.0
        seconds = self.seconds_left(share) if has_first_result else math.inf
        if seconds <= 0:
            raise OutOfTimeError
        self.evaluator.report_progress(f"Searching: {len(self.known):,} points tried")
        query = self.goal.query
        try:
            model = self.model(point)
            with timeout(seconds):
                answers, unsolved = (
                    ({}, [query]) if simulated_before else solve_objective(model, [query])
                )
            evaluation = Evaluation(answers.get(query, Answer(None)))
            if unsolved:
                found = self._simulate(model, [query], self.tasks)
                evaluation = Evaluation(found.answers[query], found, self.tasks)
        except ClusterError:
            raise
        except (InputError, NoAnswerError) as error:
            self.errors[point] = error
            self.known.pop(point, None)
            return
        if (
            has_first_result
            and evaluation.estimate
            and evaluation.estimate.run.stopped_by == "time_limit"
        ):
            raise OutOfTimeError
        self.known[point] = evaluation

    def _simulate(self, model: Model, queries: list[Query], tasks: int) -> "Estimate":
        require_long_run(model)
        seconds = self.seconds_left(self.time_share)
        found = self.evaluator.simulate(model, queries, seconds, tasks=tasks, progress=None)
        if found.run.stopped_by == "interrupt":
            raise KeyboardInterrupt
        self.runs.append(found.run)
        return found

    def solved_in_time(
        self, model: Model, queries: list[Query]
    ) -> tuple[dict[Query, Answer], list[Query]]:
        """Like `solve_objective`, but it raises `OutOfTimeError` shortly after the time limit."""
        if (seconds := self.seconds_left() + _GRACE_SECONDS) <= 0:
            raise OutOfTimeError
        with timeout(seconds):
            return solve_objective(model, queries)

    def other_queries(self, point: Point, queries: list[Query]) -> dict[Query, Evaluation]:
        """Answer more queries at an evaluated point. An exact point gets only the exact answers."""
        model, evaluation = self.model(point), self.known[point]
        answers, unsolved = self.solved_in_time(model, queries)
        found = {query: Evaluation(answers[query]) for query in queries if query not in unsolved}
        if unsolved and evaluation.estimate and self.seconds_left(self.time_share) > 0:
            run = self._simulate(model, unsolved, min(evaluation.tasks, _MAX_TASKS_FOR_OTHERS))
            found |= {query: Evaluation(run.answers[query], run) for query in unsolved}
        return found

    def simulate_afresh(
        self, model: Model, queries: list[Query], *, all_precise: bool
    ) -> tuple[dict[Query, Answer], tuple[str, ...]]:
        """Simulate on new random numbers, as the search's own estimate of its winner is biased.

        Returns the answers and the run's warnings.
        """
        settings = self.settings

        def enough(intervals: IntervalsAt, look: int) -> bool:
            """Only the objective must be precise, so a rare event elsewhere costs no time."""
            answer = intervals(settings.confidence)[self.goal.query]
            if not answer.value or answer.value == math.inf:
                return look >= _MAX_EMPTY_LOOKS
            return _half_width(answer) <= settings.precision * answer.value

        found = self.evaluator.simulate(
            model,
            queries,
            self.seconds_left(),
            seed=settings.seed + 1,
            enough=None if all_precise else enough,
        )
        precise = found.run.stopped_by == "verdict"
        self.runs.append(replace(found.run, stopped_by="precision") if precise else found.run)
        return found.answers, found.warnings

    def compare_points(self, point: Point, leader: Point, confidence: float) -> tuple[float, float]:
        """How far a point's score is below the leader's, and the half-width of that difference."""
        if point == leader:
            return 0.0, 0.0
        if self.needs_longer_run(point):
            return 0.0, math.inf
        return self.shortfall(self.known[point], self.known[leader], self.goal.query, confidence)

    def shortfall(
        self, one: Evaluation, best: Evaluation, query: Query, confidence: float
    ) -> tuple[float, float]:
        """How far one evaluation's score is below another's, and the half-width of that difference.

        Two simulations are compared in pairs, as they use common random numbers.
        """
        own_score, best_score = (self.goal.score(each.answer.value) for each in (one, best))
        if math.isinf(own_score) or math.isinf(best_score):
            return (0.0 if own_score == best_score else best_score - own_score), 0.0
        # A run that is too short is biased, which its interval does not cover.
        if not best.is_reliable or not (one.is_reliable or self.goal.is_favoured_by_short_runs):
            return best_score - own_score, math.inf
        rounding = _ROUNDING * abs(best_score)
        if one.estimate and best.estimate:
            from qcli.simulation.estimate import difference

            paired = difference(one.estimate, best.estimate, query, confidence)
            return best_score - own_score, _half_width(paired) + rounding
        half_width = sum(_half_width(each.answer) for each in (one, best) if each.estimate)
        half_width *= _widening(self.settings.confidence, confidence)
        return best_score - own_score, half_width + rounding


def _half_width(answer: Answer) -> float:
    if answer.low is None or answer.high is None:
        return math.inf
    return (answer.high - answer.low) / 2


def _widening(given: float, wanted: float) -> float:
    """The ratio of the widths of normal confidence intervals at two levels."""
    from statistics import NormalDist

    return NormalDist().inv_cdf((1 + wanted) / 2) / NormalDist().inv_cdf((1 + given) / 2)

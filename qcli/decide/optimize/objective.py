"""The objective at each point that `optimize` tries: exact, or on common random numbers."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from qcli.analytic.selector import solve
from qcli.analytic.single_station.abandonment.policy_chain import GRID_NOTE
from qcli.cluster.errors import ClusterError
from qcli.decide.core.evidence import exact_answers
from qcli.decide.core.overrides import Changes
from qcli.decide.core.timeout import raising_after
from qcli.decide.optimize.axes import Axis, changes_at
from qcli.errors import InputError, NoAnswerError, QcliError
from qcli.measures.query import Answer, Query
from qcli.measures.result import Run
from qcli.measures.selection import require_long_run
from qcli.model.core import Model
from qcli.model.io.file import ModelFile
from qcli.simulation.settings import Settings

if TYPE_CHECKING:
    from qcli.simulation.estimate import Estimate, Intervals

Point = tuple[Any, ...]  # a value for each axis; () is the model as it is written

FIRST_TASKS = 40_000
_MOST_TASKS_FOR_OTHERS = 16 * FIRST_TASKS  # in a run for figures that the search does not need
_GRACE_SECONDS = 0.5  # past the time limit, for the exact figures that go with the best point
_LOOKS_AT_NOTHING = 3  # doublings of a run whose objective stays 0 or has no value
_ROUNDING = 1e-7  # exact figures that are closer than this, as a share, are equal
# Measures that congestion lowers. It raises the others, except for `number_equals`.
_FALL_WITH_CONGESTION = {
    "idle_probability",
    "wait_within",
    "response_within",
    "success",
    "reward_share",
}


class OutOfTimeError(Exception):
    """The search must end with what it has."""


class Goal(NamedTuple):
    query: Query
    maximize: bool

    def merit(self, value: float) -> float:
        return value if self.maximize else -value

    @property
    def is_flattered_by_short_runs(self) -> bool:
        """Whether a run that is still close to its empty start looks better than it should."""
        kind = self.query.measure.kind
        return kind != "number_equals" and (kind in _FALL_WITH_CONGESTION) == self.maximize


class Evaluation(NamedTuple):
    answer: Answer
    estimate: "Estimate | None" = None
    tasks: int = 0  # that were asked for

    @property
    def is_reliable(self) -> bool:
        """Whether it is exact, or from a run long enough for steady state and for rare events."""
        return self.estimate is None or self.estimate.is_long_enough


class _ScenarioClock:
    """The time that one scenario may take. Compiling the simulator does not count."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self._started = seconds, time.monotonic()

    def left(self, share: float = 1.0) -> float:
        return share * self.seconds - (time.monotonic() - self._started)

    def settings(self, settings: Settings, share: float = 1.0) -> Settings:
        from qcli.simulation.estimate import prepare

        before = time.monotonic()
        prepare(settings)
        self._started += time.monotonic() - before
        return replace(settings, time_limit=max(self.left(share), 0.05))


def solve_objective(
    model: Model, queries: Sequence[Query]
) -> tuple[dict[Query, Answer], list[Query]]:
    """As `exact_answers`. The rule that runs as `optimal` is evaluated exactly, grid or no grid."""
    answers, unsolved = exact_answers(model, queries)
    if unsolved and model.stations[0].discipline == "optimal":
        answers |= {
            f: found for f, found in solve(model, unsolved).items() if found.note == GRID_NOTE
        }
    return answers, [query for query in unsolved if answers[query].value is None]


class ObjectiveEvaluator:
    """The points of one scenario's search. Each is evaluated when it is first asked for."""

    def __init__(
        self,
        file: ModelFile,
        scenario: str,
        axes: list[Axis],
        goal: Goal,
        settings: Settings,
        seconds: float,
    ) -> None:
        self.file, self.scenario, self.axes, self.goal = file, scenario, axes, goal
        self.settings, self.clock = settings, _ScenarioClock(seconds)
        self.known: dict[Point, Evaluation] = {}
        self.refused: dict[Point, QcliError] = {}
        self.runs: list[Run] = []
        self.tasks, self.time_share = FIRST_TASKS, 0.5
        self.cut_short = False  # by the time limit

    @property
    def tried(self) -> list[Point]:
        """The points that were evaluated or refused, apart from the model as written."""
        return [point for point in {**self.known, **self.refused} if point]

    @property
    def candidates(self) -> int | None:
        """How many points there are. None if a range is continuous."""
        return math.prod(axis.count or 0 for axis in self.axes) or None

    @property
    def combinations(self) -> tuple[int, int]:
        """Of the values of the discrete axes: how many were tried, and how many there are."""
        counts = {index: axis.count for index, axis in enumerate(self.axes) if axis.count}
        tried = {tuple(point[index] for index in counts) for point in self.tried}
        return len(tried), math.prod(counts.values())

    def changes(self, point: Point) -> Changes:
        return changes_at(self.axes, point)

    def model(self, point: Point) -> Model:
        return self.file.build(self.scenario, self.changes(point))

    def merit(self, point: Point) -> float:
        """Higher is better. Raises OutOfTimeError rather than work past its share of the time."""
        trial = self.known.get(point)
        stale = trial is None or (trial.estimate is not None and trial.tasks < self.tasks)
        if stale and point not in self.refused:
            self._work_out(point, simulated_before=trial is not None)
        return self.merit_so_far(point)

    def merit_so_far(self, point: Point) -> float:
        value = self.known[point].answer.value if point in self.known else None
        return -math.inf if value is None else self.goal.merit(value)

    def needs_longer_run(self, point: Point) -> bool:
        """Whether the point has no value only because its run was too short."""
        trial = self.known.get(point)
        return trial is not None and trial.answer.value is None and not trial.is_reliable

    def is_exact(self, point: Point) -> bool:
        return point in self.known and self.known[point].estimate is None

    def _work_out(self, point: Point, *, simulated_before: bool) -> None:
        # The first valid model is evaluated whatever the time.
        have_one = bool(self.known) or any(
            isinstance(refusal, NoAnswerError) for refusal in self.refused.values()
        )
        seconds = self.clock.left(self.time_share if self.runs else 1.0) if have_one else math.inf
        if seconds <= 0:
            raise OutOfTimeError
        if self.settings.progress:
            self.settings.progress(f"Searching: {len(self.known):,} points tried", None)
        query = self.goal.query
        try:
            model = self.model(point)
            with raising_after(seconds, OutOfTimeError):
                answers, unsolved = (
                    ({}, [query]) if simulated_before else solve_objective(model, [query])
                )
            trial = Evaluation(answers.get(query, Answer(None)))
            if unsolved:
                found = self._simulated(model, [query], self.tasks)
                trial = Evaluation(found.answers[query], found, self.tasks)
        except ClusterError:
            raise
        except (InputError, NoAnswerError) as refusal:
            self.refused[point] = refusal
            self.known.pop(point, None)
            return
        if have_one and trial.estimate and trial.estimate.run.stopped_by == "time_limit":
            raise OutOfTimeError
        self.known[point] = trial

    def _simulated(self, model: Model, queries: list[Query], tasks: int) -> "Estimate":
        from qcli.simulation.estimate import estimate

        require_long_run(model)
        settings = replace(self.clock.settings(self.settings, self.time_share), progress=None)
        found = estimate(model, queries, replace(settings, tasks=tasks))
        if found.run.stopped_by == "interrupt":
            raise KeyboardInterrupt
        self.runs.append(found.run)
        return found

    def solved_in_time(
        self, model: Model, queries: list[Query]
    ) -> tuple[dict[Query, Answer], list[Query]]:
        """As `solve_objective`, but it raises OutOfTimeError shortly after the time limit."""
        if (seconds := self.clock.left() + _GRACE_SECONDS) <= 0:
            raise OutOfTimeError
        with raising_after(seconds, OutOfTimeError):
            return solve_objective(model, queries)

    def other_figures(self, point: Point, queries: list[Query]) -> dict[Query, Evaluation]:
        """More figures at a known point. At an exact point, only those that are exact too."""
        model, trial = self.model(point), self.known[point]
        answers, unsolved = self.solved_in_time(model, queries)
        found = {query: Evaluation(answers[query]) for query in queries if query not in unsolved}
        if unsolved and trial.estimate and self.clock.left(self.time_share) > 0:
            run = self._simulated(model, unsolved, min(trial.tasks, _MOST_TASKS_FOR_OTHERS))
            found |= {query: Evaluation(run.answers[query], run) for query in unsolved}
        return found

    def afresh(
        self, model: Model, queries: list[Query], *, all_precise: bool
    ) -> tuple[dict[Query, Answer], tuple[str, ...]]:
        """A run on new random numbers, with its warnings: the search favours a lucky run."""
        from qcli.simulation.estimate import estimate

        settings = self.clock.settings(replace(self.settings, seed=self.settings.seed + 1))

        def enough(intervals: "Intervals", look: int) -> bool:
            """A rare figure that nobody asked for must not hold the command up."""
            answer = intervals(settings.confidence)[self.goal.query]
            if not answer.value or answer.value == math.inf:
                return look >= _LOOKS_AT_NOTHING
            return _half_width(answer) <= settings.precision * answer.value

        found = estimate(model, queries, settings, enough=None if all_precise else enough)
        precise = found.run.stopped_by == "verdict"
        self.runs.append(replace(found.run, stopped_by="precision") if precise else found.run)
        return found.answers, found.warnings

    def shortfall(self, point: Point, leader: Point, confidence: float) -> tuple[float, float]:
        """How far a point is behind the leader, and the half-width of that."""
        if point == leader:
            return 0.0, 0.0
        if self.needs_longer_run(point):
            return 0.0, math.inf
        return self.gap(self.known[point], self.known[leader], self.goal.query, confidence)

    def gap(
        self, one: Evaluation, best: Evaluation, query: Query, confidence: float
    ) -> tuple[float, float]:
        """How far one trial of a figure is behind another, and the half-width of that."""
        ours, theirs = (
            -math.inf if trial.answer.value is None else self.goal.merit(trial.answer.value)
            for trial in (one, best)
        )
        if math.isinf(ours) or math.isinf(theirs):
            return (0.0 if ours == theirs else theirs - ours), 0.0
        # A run that is too short is biased, which its interval does not cover.
        if not best.is_reliable or not (one.is_reliable or self.goal.is_flattered_by_short_runs):
            return theirs - ours, math.inf
        rounding = _ROUNDING * abs(theirs)
        if one.estimate and best.estimate:
            from qcli.simulation.estimate import difference

            paired = difference(one.estimate, best.estimate, query, confidence)
            return theirs - ours, _half_width(paired) + rounding
        doubt = sum(_half_width(trial.answer) for trial in (one, best) if trial.estimate)
        return theirs - ours, doubt * _widening(self.settings.confidence, confidence) + rounding


def _half_width(answer: Answer) -> float:
    if answer.low is None or answer.high is None:
        return math.inf
    return (answer.high - answer.low) / 2


def _widening(given: float, wanted: float) -> float:
    from statistics import NormalDist

    return NormalDist().inv_cdf((1 + wanted) / 2) / NormalDist().inv_cdf((1 + given) / 2)

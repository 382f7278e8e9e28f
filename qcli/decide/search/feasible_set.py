"""The values of one factor, such as the load or the pace, at which every constraint holds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from qcli.decide.core.constraints import Constraint
from qcli.decide.core.monotonicity import group_by_direction, is_unimodal
from qcli.decide.core.point_evaluator import PointSlack
from qcli.decide.search.boundary import Boundary, bracketing_steps, monotone_boundary
from qcli.decide.search.factor import FactorEvaluator, FeasibleInterval, ScanExtent
from qcli.decide.search.scan import feasible_intervals, peak_factors, sampled_grid, scan_groups
from qcli.measures.query import Answer


class FeasibleSet(NamedTuple):
    """The feasible intervals of a factor or, if there are none, the reason."""

    intervals: list[FeasibleInterval]
    conflict: FeasibleInterval | None = None  # a lower boundary that lies above the upper one
    never_met: Constraint | None = None  # a constraint that held at no value
    only_with_others: bool = False  # `never_met` was tried only where the others hold
    scan: ScanExtent | None = None  # None if the intervals follow from known monotonicity

    @property
    def nearest(self) -> FeasibleInterval | None:
        """The interval that is nearest to a factor of 1."""
        return min(self.intervals, key=lambda interval: interval.distance, default=None)


def find_feasible_set(
    evaluations: FactorEvaluator, constraints: Sequence[Constraint], low: float, high: float
) -> FeasibleSet:
    """Search between `low` and `high`, which are 0 and infinity unless a station saturates.

    Monotone constraints give one interval by root finding. The rest are scanned within it.
    """
    start = 1.0 if low < 1 < high else 0.8 * high if high <= 1 else low / 0.8
    directions = group_by_direction(
        constraints, lambda constraint: evaluations.known_direction(constraint, start)
    )
    boundaries = []
    for group, ends in ((directions.more, (high, low)), (directions.less, (low, high))):
        boundary = find_boundary(evaluations, group, start, ends)
        if isinstance(boundary, Constraint):
            return FeasibleSet([], never_met=boundary)
        boundaries.append(boundary)
    whole = FeasibleInterval(*boundaries)
    if whole.low.value > whole.high.value:
        return FeasibleSet([], conflict=whole)
    if not directions.unknown:
        return FeasibleSet([whole])
    # One solution, or run, at each point of the grid serves the scans of all the groups.
    grid = sampled_grid(evaluations, directions.unknown, whole, start)
    models = evaluations.models_at(start)
    is_proved = all(
        is_unimodal(models[c.scenario], c.query, evaluations.parameter) for c in directions.unknown
    )
    intervals = [whole]
    for group in scan_groups(evaluations, directions.unknown):
        points = grid | dict.fromkeys(peak_factors(evaluations, group[0], whole, start), True)
        intervals = [
            part
            for interval in intervals
            for part in feasible_intervals(evaluations.slack_function(group), interval, points)
        ]
        if not intervals:
            tried = [
                result
                for at in points
                if (result := evaluations.try_evaluate(group, at, may_simulate=False))
            ]
            nearest = max(tried, key=lambda result: result.slack.estimate, default=None)
            never_met = nearest.tightest if nearest else group[0]
            only_with_others = any(
                constraint.standard != never_met.standard for constraint in constraints
            )
            return FeasibleSet(
                [], None, never_met, only_with_others, None if is_proved else evaluations.scanned()
            )
    return FeasibleSet(intervals, scan=None if is_proved else evaluations.scanned())


def find_boundary(
    evaluations: FactorEvaluator,
    constraints: list[Constraint],
    start: float,
    ends: tuple[float, float],
    *,
    coarse: bool = False,
) -> Boundary | Constraint:
    """The boundary of monotone constraints, or else a constraint that holds nowhere.

    The constraints hold more easily towards the first of the `ends`. The exact ones go first: if
    the others hold at their boundary, it is exact and costs only one simulation.
    """
    easy_end, hard_end = ends
    boundary = Boundary(hard_end)
    evaluations.unsolved(constraints, start)
    exact = {
        constraint: _is_exact(evaluations.answers[start][constraint]) for constraint in constraints
    }
    for group in ([c for c in constraints if exact[c]], [c for c in constraints if not exact[c]]):
        if not group:
            continue
        slack_at = evaluations.slack_function(group)
        if boundary.cause and (boundary.value > start) != (easy_end < hard_end):
            start = boundary.value  # values beyond this boundary are infeasible already
        if (
            boundary.cause
            and _passes(slack_at(start, may_simulate=True))
            and _passes(slack_at(boundary.value, may_simulate=True))
        ):
            continue
        found = monotone_boundary(slack_at, start, easy_end, hard_end, coarse=coarse)
        if found is None:
            tried = [
                slack_at(step.factor, may_simulate=False)
                for step in bracketing_steps(start, easy_end)
            ]
            *_, easiest = filter(None, (slack_at(start, may_simulate=True), *tried))
            return easiest.tightest
        if not boundary.cause or (found.value < boundary.value) == (easy_end < hard_end):
            boundary = found
    return boundary


def _is_exact(answer: Answer | None) -> bool:
    """An infinite value does not count: it can be known exactly where finite ones cannot."""
    return answer is not None and answer.quality != "simulated" and answer.value != math.inf


def _passes(result: PointSlack | None) -> bool:
    return result is not None and result.slack.verdict == "pass"

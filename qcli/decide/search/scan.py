"""Scanning a grid of factors for constraints that are not known to be monotone.

This is a heuristic: a feasible interval or a gap that lies between grid points can be missed.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

from qcli.decide.core.constraints import Constraint
from qcli.decide.core.monotonicity import preferred_direction, usual_direction
from qcli.decide.core.point_evaluator import PointSlack
from qcli.decide.search.boundary import (
    Boundary,
    BracketStep,
    SlackFunction,
    bracketing_steps,
    find_crossing,
    monotone_boundary,
)
from qcli.decide.search.factor import FactorEvaluator, FeasibleInterval
from qcli.model.measure_registry import Measure
from qcli.numerics.grouping import grouped

_GOLDEN = (math.sqrt(5) - 1) / 2
_WIDE_SLACK = 0.2  # with more slack than this, every other grid point is skipped
_FINE_STEPS, _MAX_STEPS = 12, 40  # of the grid on each side; four steps double the factor


def scan_groups(
    evaluations: FactorEvaluator, constraints: list[Constraint]
) -> list[list[Constraint]]:
    """Group the constraints that are scanned together: the intervals of one limit of a standard.

    To save simulations, all constraints with the same usual direction form one group.
    """

    def key(constraint: Constraint) -> object:
        usual = preferred_direction(
            constraint, usual_direction(constraint.query, evaluations.parameter)
        )
        if usual and evaluations.simulations:
            return usual
        return constraint.scenario, constraint.standard, constraint.is_max

    return list(grouped(constraints, key).values())


def feasible_intervals(
    slack_at: SlackFunction, interval: FeasibleInterval, grid: dict[float, bool]
) -> Iterator[FeasibleInterval]:
    """The parts of an interval in which the constraints hold, as far as the grid shows."""
    points = {
        at: near for at, near in grid.items() if interval.low.value <= at <= interval.high.value
    }
    points |= {boundary.value: True for boundary in interval if boundary.cause}
    tried = {factor: slack_at(factor, may_simulate=near) for factor, near in points.items()}
    results = {factor: result for factor, result in tried.items() if result}
    if not any(result.simulated for result in results.values()):
        results |= _hidden_sign_changes(slack_at, results)
    holds = {factor: results[factor].slack.estimate >= 0 for factor in sorted(results)}
    if not holds:
        return
    first, last = min(results), max(results)
    lower_boundary = (
        _with_untested_error(interval.low, first, results[first]) if holds[first] else None
    )
    for left, right in pairwise(holds):
        if holds[right] and not holds[left]:
            lower_boundary = find_crossing(slack_at, right, left)
        elif lower_boundary and not holds[right]:
            yield FeasibleInterval(lower_boundary, find_crossing(slack_at, left, right))
            lower_boundary = None
    if lower_boundary:
        yield FeasibleInterval(
            lower_boundary, _with_untested_error(interval.high, last, results[last])
        )


def _with_untested_error(end: Boundary, factor: float, result: PointSlack) -> Boundary:
    """An end at saturation, with its distance from the nearest evaluated factor as its error."""
    untested = abs(end.value - factor)
    if (
        end.cause
        or end.value in (0, math.inf)
        or (not result.simulated and untested < 1e-6 * factor)
    ):
        return end
    return end._replace(error=max(untested, end.error or 0.0))


def sampled_grid(
    evaluations: FactorEvaluator,
    constraints: list[Constraint],
    interval: FeasibleInterval,
    start: float,
) -> dict[float, bool]:
    """Evaluate the constraints on a grid. Returns each factor, and whether it may be simulated."""
    centre = min(max(start, interval.low.value), interval.high.value)
    grid = {centre: True} | {boundary.value: True for boundary in interval if boundary.cause}
    at_centre = evaluations.evaluate(constraints, centre)
    has_held = at_centre.slack.estimate >= 0
    light, heavy = interval if evaluations.parameter == "load" else reversed(interval)
    for end in (light, heavy):
        last, last_factor = at_centre, centre
        for factor, near in _grid_steps(centre, end):
            is_close = abs(math.log2(factor / last_factor)) < 0.3
            if is_close and not near and abs(last.slack.estimate) > _WIDE_SLACK:
                continue
            # Simulation is slow near overload, so it stops at the first failure beyond a feasible
            # interval.
            is_past_feasible_range = end is heavy and has_held and last.slack.estimate < 0
            grid[factor] = may_simulate = near and not is_past_feasible_range
            result = evaluations.try_evaluate(constraints, factor, may_simulate=may_simulate)
            if result is None:
                continue
            has_held |= result.slack.estimate >= 0
            is_far = abs(math.log2(factor / centre)) > _FINE_STEPS / 4
            is_far |= 0 < end.value < math.inf and abs(factor / end.value - 1) < 0.02
            is_worse = result.slack.estimate < 0 and result.slack.estimate <= last.slack.estimate
            if end is heavy and is_worse and (is_far or result.slack.estimate <= -1):
                break
            last, last_factor = result, factor
    return grid


def _grid_steps(centre: float, end: Boundary) -> list[BracketStep]:
    """Steps of 19% from the centre towards an end, then wider ones. Only a few are simulated."""
    if end.value == centre:
        return []
    sign, is_open = 1 if end.value > centre else -1, end.value in (0, math.inf)
    powers = [*range(1, _FINE_STEPS + 1), *range(_FINE_STEPS + 2, 0 if is_open else _MAX_STEPS, 2)]
    steps = {
        centre * 2 ** (sign * power / 4): power % 4 == 0 and (power <= 8 or not is_open)
        for power in powers
    }
    if not is_open:  # near saturation, only the bracketing steps are simulated
        steps = {at: near and abs(at / end.value - 1) > 0.15 for at, near in steps.items()}
    if end.cause is None:
        bracket = list(bracketing_steps(centre, end.value))
        steps |= dict(bracket[1:] if is_open else bracket)
    inside = (BracketStep(at, near) for at, near in steps.items() if sign * (end.value - at) > 0)
    return sorted(inside, reverse=sign < 0)


def peak_factors(
    evaluations: FactorEvaluator, constraint: Constraint, interval: FeasibleInterval, start: float
) -> list[float]:
    """The factor at which `number_equals(n)` peaks, which a grid could step over.

    That is where the mean number present is about n. The list is empty for any other measure.
    """
    measure, ends = constraint.query.measure, (interval.low.value, interval.high.value)
    if measure.kind != "number_equals":
        return []
    query = constraint.query._replace(measure=Measure("mean_number"))
    slack_at = evaluations.slack_function(
        [constraint._replace(query=query, limit=measure.argument, is_max=True)]
    )
    centre = min(max(start, ends[0]), ends[1])
    boundary = monotone_boundary(
        slack_at, centre, *(ends if evaluations.parameter == "load" else ends[::-1]), coarse=True
    )
    return [boundary.value] if boundary and boundary.cause else []


def _hidden_sign_changes(
    slack_at: SlackFunction, results: dict[float, PointSlack]
) -> dict[float, PointSlack]:
    """Look for a change of sign around each grid point where the slack is locally nearest to 0."""
    found = {}
    slacks = [(factor, results[factor].slack.estimate) for factor in sorted(results)]
    for (left, before), (_, here), (right, after) in zip(
        slacks, slacks[1:], slacks[2:], strict=False
    ):
        sign = 1 if here >= 0 else -1
        if sign * here < min(sign * before, sign * after) - 1e-9:
            found.update(_find_sign_change(slack_at, left, right, sign))
    return found


def _find_sign_change(
    slack_at: SlackFunction, left: float, right: float, sign: int
) -> dict[float, PointSlack]:
    """Golden-section search for a factor at which the slack does not have this `sign`."""
    inner = left + _GOLDEN * (right - left)
    best = slack_at(inner, may_simulate=False)
    while best and (best.slack.estimate >= 0) == (sign > 0):
        if abs(right / left - 1) < 1e-5:
            return {}
        other = left + right - inner
        if (result := slack_at(other, may_simulate=False)) is None:
            return {}
        if sign * result.slack.estimate < sign * best.slack.estimate:
            inner, other, best = other, inner, result
        left, right = (left, other) if inner < other else (other, right)
    return {inner: best} if best else {}

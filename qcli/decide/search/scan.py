"""Scanning a grid of factors for bounds whose figures are not known to be monotone."""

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

_GOLDEN = (math.sqrt(5) - 1) / 2
_WIDE_SLACK = 0.2  # so far from a bound, every other step of the grid is left out
_FINE_STEPS, _MOST_STEPS = 12, 40  # of the grid on each side; four steps double the factor


def scan_groups(line: FactorEvaluator, bounds: list[Constraint]) -> list[list[Constraint]]:
    """The intervals of one side of a standard are scanned together.

    To save simulations, so are all the bounds that usually move the same way.
    """
    groups: dict[object, list[Constraint]] = {}
    for bound in bounds:
        usual = (
            preferred_direction(bound, usual_direction(bound.query, line.lever))
            if line.simulations
            else 0
        )
        groups.setdefault(usual or (bound.scenario, bound.standard, bound.is_max), []).append(bound)
    return list(groups.values())


def feasible_intervals(
    probe: SlackFunction, span: FeasibleInterval, grid: dict[float, bool]
) -> Iterator[FeasibleInterval]:
    """The parts of a span in which bounds without a trend hold."""
    points = {at: near for at, near in grid.items() if span.low.value <= at <= span.high.value}
    points |= {edge.value: True for edge in span if edge.cause}
    tried = {factor: probe(factor, near) for factor, near in points.items()}
    samples = {factor: sample for factor, sample in tried.items() if sample}
    if not any(sample.simulated for sample in samples.values()):
        samples |= _hidden_turns(probe, samples)
    holds = {factor: samples[factor].slack.likely >= 0 for factor in sorted(samples)}
    if not holds:
        return
    first, last = min(samples), max(samples)
    opened = _as_far_as_seen(span.low, first, samples[first]) if holds[first] else None
    for left, right in pairwise(holds):
        if holds[right] and not holds[left]:
            opened = find_crossing(probe, right, left)
        elif opened and not holds[right]:
            yield FeasibleInterval(opened, find_crossing(probe, left, right))
            opened = None
    if opened:
        yield FeasibleInterval(opened, _as_far_as_seen(span.high, last, samples[last]))


def _as_far_as_seen(end: Boundary, factor: float, sample: PointSlack) -> Boundary:
    """An end at saturation, with the stretch between it and the nearest sample as its error."""
    unseen = abs(end.value - factor)
    if end.cause or end.value in (0, math.inf) or (not sample.simulated and unseen < 1e-6 * factor):
        return end
    return end._replace(error=max(unseen, end.error or 0.0))


def sampled_grid(
    line: FactorEvaluator, bounds: list[Constraint], span: FeasibleInterval, start: float
) -> dict[float, bool]:
    """Factors within the span at which the bounds were tried, each with whether by simulation."""
    centre = min(max(start, span.low.value), span.high.value)
    grid = {centre: True} | {edge.value: True for edge in span if edge.cause}
    at_centre = line.sure_sample(bounds, centre)
    has_held = at_centre.slack.likely >= 0
    light, heavy = span if line.lever == "load" else reversed(span)
    for end in (light, heavy):
        last, last_factor = at_centre, centre
        for factor, near in _steps(centre, end):
            is_close = abs(math.log2(factor / last_factor)) < 0.3
            if is_close and not near and abs(last.slack.likely) > _WIDE_SLACK:
                continue
            # Towards overload a simulation is slow, so none follows a failure past a known range.
            is_past_range = end is heavy and has_held and last.slack.likely < 0
            grid[factor] = may_simulate = near and not is_past_range
            if (sample := line.sample(bounds, factor, may_simulate)) is None:
                continue
            has_held |= sample.slack.likely >= 0
            is_far = abs(math.log2(factor / centre)) > _FINE_STEPS / 4
            is_far |= 0 < end.value < math.inf and abs(factor / end.value - 1) < 0.02
            is_worse = sample.slack.likely < 0 and sample.slack.likely <= last.slack.likely
            if end is heavy and is_worse and (is_far or sample.slack.likely <= -1):
                break
            last, last_factor = sample, factor
    return grid


def _steps(centre: float, end: Boundary) -> list[BracketStep]:
    """From the centre towards an end: steps of 19%, then wider ones. Few are worth a simulation."""
    if end.value == centre:
        return []
    sign, is_open = 1 if end.value > centre else -1, end.value in (0, math.inf)
    powers = [*range(1, _FINE_STEPS + 1), *range(_FINE_STEPS + 2, 0 if is_open else _MOST_STEPS, 2)]
    steps = {
        centre * 2 ** (sign * power / 4): power % 4 == 0 and (power <= 8 or not is_open)
        for power in powers
    }
    if not is_open:  # a simulation close to saturation is slow, and the walk has its own there
        steps = {at: near and abs(at / end.value - 1) > 0.15 for at, near in steps.items()}
    if end.cause is None:
        steps |= dict(
            list(bracketing_steps(centre, end.value))[1:]
            if is_open
            else bracketing_steps(centre, end.value)
        )
    inside = (BracketStep(at, near) for at, near in steps.items() if sign * (end.value - at) > 0)
    return sorted(inside, reverse=sign < 0)


def peak_factors(
    line: FactorEvaluator, bound: Constraint, span: FeasibleInterval, start: float
) -> list[float]:
    """Where `number_equals(n)` is highest: at a mean of about n. A grid could step over it."""
    measure, ends = bound.query.measure, (span.low.value, span.high.value)
    if measure.kind != "number_equals":
        return []
    query = bound.query._replace(measure=Measure("mean_number"))
    probe = line.probe([bound._replace(query=query, limit=measure.argument, is_max=True)])
    centre = min(max(start, ends[0]), ends[1])
    edge = monotone_boundary(
        probe, centre, *(ends if line.lever == "load" else ends[::-1]), roughly=True
    )
    return [edge.value] if edge and edge.cause else []


def _hidden_turns(
    probe: SlackFunction, samples: dict[float, PointSlack]
) -> dict[float, PointSlack]:
    """Points between the grid's at which a slack that turns back towards 0 gets past it."""
    found = {}
    slacks = [(factor, samples[factor].slack.likely) for factor in sorted(samples)]
    for (left, before), (_, here), (right, after) in zip(
        slacks, slacks[1:], slacks[2:], strict=False
    ):
        sign = 1 if here >= 0 else -1
        if sign * here < min(sign * before, sign * after) - 1e-9:
            found.update(_dip(probe, left, right, sign))
    return found


def _dip(probe: SlackFunction, left: float, right: float, sign: int) -> dict[float, PointSlack]:
    """Golden-section search for a point at which the slack has lost its `sign`."""
    inner = left + _GOLDEN * (right - left)
    best = probe(inner, False)
    while best and (best.slack.likely >= 0) == (sign > 0):
        if abs(right / left - 1) < 1e-5:
            return {}
        other = left + right - inner
        if (sample := probe(other, False)) is None:
            return {}
        if sign * sample.slack.likely < sign * best.slack.likely:
            inner, other, best = other, inner, sample
        left, right = (left, other) if inner < other else (other, right)
    return {inner: best} if best else {}

"""Finding the value of one positive factor at which a slack changes sign.

The root is first bracketed by steps of growing size, and then refined by root finding.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple, Protocol

from qcli.decide.core.constraints import Constraint
from qcli.decide.core.overrides import BOUNDARY_DIGITS, round_significant
from qcli.decide.core.point_evaluator import PointSlack
from qcli.numerics.roots import find_root

_EXACT_TOLERANCE = 1e-9  # relative widths of the bracket at which root finding ends
COARSE_TOLERANCE = 1e-3
_SIMULATED_TOLERANCE = 0.02
# Heuristic bracketing steps: factors towards 0 or infinity, and fractions of the distance left to a
# finite end. Only the near steps are simulated, as a run at the others would not reach steady
# state.
_NEAR_FACTORS, _FAR_FACTORS = (1.25, 2.0, 4.0, 12.0, 40.0), (1e3, 1e6)
_NEAR_FRACTIONS, _FAR_FRACTIONS = (0.6, 0.3, 0.1), (1e-2, 1e-4, 1e-7)


class SlackFunction(Protocol):
    """The slack at a factor, or None if that needs a simulation and `may_simulate` is false."""

    def __call__(self, factor: float, /, *, may_simulate: bool) -> PointSlack | None: ...


class Boundary(NamedTuple):
    """One end of a feasible interval.

    `cause` is the constraint that is binding there. It is None at saturation, 0 and infinity.
    """

    value: float
    error: float | None = None  # the half-width of its interval; None if it is exact
    cause: Constraint | None = None
    confidence_interval: tuple[float, float] | None = None  # if simulated; it may be asymmetric


class BracketStep(NamedTuple):
    """A factor to try, and whether it is near enough to be worth a simulation."""

    factor: float
    near: bool


def bracketing_steps(start: float, end: float) -> Iterator[BracketStep]:
    """Steps of growing size from `start` towards `end`, which may be 0 or infinite."""
    if end in (0, math.inf):
        for ratio in _NEAR_FACTORS + _FAR_FACTORS:
            yield BracketStep(start * ratio if end else start / ratio, ratio in _NEAR_FACTORS)
        return
    for fraction in _NEAR_FRACTIONS + _FAR_FRACTIONS:
        # An upper end is a saturating load. A lower end is a saturating pace, which is an inverse
        # load.
        if end > start:
            factor = end + (start - end) * fraction
        else:
            factor = 1 / (1 / end + (1 / start - 1 / end) * fraction)
        yield BracketStep(
            factor, fraction in _NEAR_FRACTIONS and abs(factor / end - 1) > _SIMULATED_TOLERANCE
        )


def monotone_boundary(
    slack_at: SlackFunction, start: float, easy_end: float, hard_end: float, *, coarse: bool = False
) -> Boundary | None:
    """The boundary of a slack that decreases from `easy_end` to `hard_end`.

    Returns None if the slack is negative everywhere.
    """
    last, result = start, _evaluate(slack_at, start)
    holds_at_start = result.slack.estimate >= 0
    for factor, near in bracketing_steps(start, hard_end if holds_at_start else easy_end):
        found = slack_at(factor, may_simulate=near)
        if found is None:
            break
        if (found.slack.estimate >= 0) != holds_at_start:
            return find_crossing(
                slack_at, *((last, factor) if holds_at_start else (factor, last)), coarse=coarse
            )
        last, result = factor, found
    if not holds_at_start:
        return None
    untested = abs(hard_end - last) if 0 < hard_end < math.inf else 0.0
    known = not result.simulated and untested <= 1e-6 * hard_end
    return Boundary(hard_end, None if known else untested)


def find_crossing(
    slack_at: SlackFunction, holds: float, fails: float, *, coarse: bool = False
) -> Boundary:
    """The boundary between a factor at which the constraints hold and one at which they fail.

    `coarse` saves about half the work, but may put the boundary slightly on the failing side.
    """
    results = {factor: _evaluate(slack_at, factor) for factor in (holds, fails)}

    def estimate(factor: float) -> float:
        if factor not in results:
            results[factor] = result = _evaluate(slack_at, factor)
            narrow = result.simulated and _bracket_width(results) < _SIMULATED_TOLERANCE
            if narrow or result.slack.verdict == "undecided":
                raise _CloseEnoughError
        return results[factor].slack.estimate

    with suppress(_CloseEnoughError):
        find_root(estimate, holds, fails, rtol=COARSE_TOLERANCE if coarse else _EXACT_TOLERANCE)
    path = sorted(results.items(), reverse=fails < holds)  # from the side that holds
    first_failure = next(i for i, (_, result) in enumerate(path) if result.slack.estimate < 0)
    (inside, before), (_, after) = path[first_failure - 1 : first_failure + 1]
    value = _interpolated_root([(factor, result.slack.estimate) for factor, result in path])
    if not (before.simulated or after.simulated):
        value = value if coarse else _round_to_feasible(slack_at, value, inside, fails)
        return Boundary(value, None, after.tightest)
    ends = (
        _interpolated_root([(factor, result.slack.worst) for factor, result in path]),
        _interpolated_root([(factor, -result.slack.best) for factor, result in reversed(path)]),
    )
    # If an end of the bracket is itself undecided, the interval is known on one side only.
    error = max(abs(end - value) for end in ends)
    return Boundary(value, error, after.tightest, (min(ends), max(ends)))


class _CloseEnoughError(Exception):
    """Simulation cannot locate the boundary more precisely."""


def _evaluate(slack_at: SlackFunction, factor: float) -> PointSlack:
    result = slack_at(factor, may_simulate=True)
    assert result is not None
    return result


def _bracket_width(results: dict[float, PointSlack]) -> float:
    """The relative width of the narrowest bracket around a change of sign."""
    return min(
        high / low - 1
        for (low, one), (high, other) in pairwise(sorted(results.items()))
        if (one.slack.estimate < 0) != (other.slack.estimate < 0)
    )


def _interpolated_root(points: list[tuple[float, float]]) -> float:
    """Where linear interpolation between the points first falls below 0."""
    if points[0][1] < 0:
        return points[0][0]
    for (x0, y0), (x1, y1) in pairwise(points):
        if y1 < 0:
            return x0 + (x1 - x0) * y0 / (y0 - y1)
    return points[-1][0]


def _round_to_feasible(slack_at: SlackFunction, value: float, inside: float, fails: float) -> float:
    """Round the boundary to a value at which the constraints still hold."""
    nearest = round_significant(value, BOUNDARY_DIGITS)
    safe = round_significant(inside, BOUNDARY_DIGITS, towards=0.0 if fails > inside else math.inf)
    result = None if nearest == safe else slack_at(nearest, may_simulate=False)
    return nearest if result and result.slack.verdict == "pass" else safe

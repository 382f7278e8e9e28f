"""Where, along one positive factor, a slack changes sign."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

from qcli.decide.core.constraints import Constraint
from qcli.decide.core.overrides import BOUNDARY_DIGITS, round_significant
from qcli.decide.core.point_evaluator import PointSlack
from qcli.numerics.roots import find_root

_EXACT_WIDTH = 1e-9  # relative widths of a bracket at which the search ends
COARSE_TOLERANCE = 1e-3
_SIMULATED_WIDTH = 0.02
# A walk's steps: factors towards an open end, and shares of the gap left to a closed one.
# Simulation takes only the near steps, since beyond them it would not settle.
_NEAR_FACTORS, _FAR_FACTORS = (1.25, 2.0, 4.0, 12.0, 40.0), (1e3, 1e6)
_NEAR_GAPS, _FAR_GAPS = (0.6, 0.3, 0.1), (1e-2, 1e-4, 1e-7)


# At a factor, and whether it may simulate. None: it may not, and there is no exact answer.
SlackFunction = Callable[[float, bool], PointSlack | None]


class Boundary(NamedTuple):
    """One end of a range. It has no `cause` where it is the end of what can be varied."""

    value: float
    error: float | None = None  # the half-width of its interval; None if it is exact
    cause: Constraint | None = None
    interval: tuple[float, float] | None = None  # of a simulated edge; it may be lopsided


class BracketStep(NamedTuple):
    factor: float
    near: bool


def bracketing_steps(start: float, end: float) -> Iterator[BracketStep]:
    """Ever bolder steps from `start` towards `end`, which may be 0 or infinite."""
    if end in (0, math.inf):
        for ratio in _NEAR_FACTORS + _FAR_FACTORS:
            yield BracketStep(start * ratio if end else start / ratio, ratio in _NEAR_FACTORS)
        return
    for gap in _NEAR_GAPS + _FAR_GAPS:
        # An end above is a saturating load and one below a saturating pace, which is its inverse.
        if end > start:
            factor = end + (start - end) * gap
        else:
            factor = 1 / (1 / end + (1 / start - 1 / end) * gap)
        yield BracketStep(factor, gap in _NEAR_GAPS and abs(factor / end - 1) > _SIMULATED_WIDTH)


def monotone_boundary(
    probe: SlackFunction, start: float, easy_end: float, hard_end: float, *, roughly: bool = False
) -> Boundary | None:
    """How far towards `hard_end` a slack that only falls that way holds. None if it never does."""
    last, sample = start, _sure(probe, start)
    held = sample.slack.likely >= 0
    for factor, near in bracketing_steps(start, hard_end if held else easy_end):
        found = probe(factor, near)
        if found is None:
            break
        if (found.slack.likely >= 0) != held:
            return find_crossing(
                probe, *((last, factor) if held else (factor, last)), roughly=roughly
            )
        last, sample = factor, found
    if not held:
        return None
    unseen = abs(hard_end - last) if 0 < hard_end < math.inf else 0.0
    known = not sample.simulated and unseen <= 1e-6 * hard_end
    return Boundary(hard_end, None if known else unseen)


def find_crossing(
    probe: SlackFunction, holds: float, fails: float, *, roughly: bool = False
) -> Boundary:
    """The edge between a factor at which the slack holds and one at which it does not.

    `roughly` saves about half the work, and may put the edge a hair on the wrong side.
    """
    samples = {factor: _sure(probe, factor) for factor in (holds, fails)}

    def likely(factor: float) -> float:
        if factor not in samples:
            samples[factor] = sample = _sure(probe, factor)
            narrow = sample.simulated and _width(samples) < _SIMULATED_WIDTH
            if narrow or sample.slack.verdict == "undecided":
                raise _CloseEnoughError
        return samples[factor].slack.likely

    with suppress(_CloseEnoughError):
        find_root(likely, holds, fails, rtol=COARSE_TOLERANCE if roughly else _EXACT_WIDTH)
    path = sorted(samples.items(), reverse=fails < holds)  # from the side that holds
    first_failure = next(i for i, (_, sample) in enumerate(path) if sample.slack.likely < 0)
    (inside, before), (_, after) = path[first_failure - 1 : first_failure + 1]
    value = _zero([(factor, sample.slack.likely) for factor, sample in path])
    if not (before.simulated or after.simulated):
        value = value if roughly else _on_safe_side(probe, value, inside, fails)
        return Boundary(value, None, after.tightest)
    ends = (
        _zero([(factor, sample.slack.worst) for factor, sample in path]),
        _zero([(factor, -sample.slack.best) for factor, sample in reversed(path)]),
    )
    # Where an end of the bracket is itself in doubt, the interval is known on one side only.
    error = max(abs(end - value) for end in ends)
    return Boundary(value, error, after.tightest, (min(ends), max(ends)))


class _CloseEnoughError(Exception):
    """Simulation can place the edge no better."""


def _sure(probe: SlackFunction, factor: float) -> PointSlack:
    sample = probe(factor, True)
    assert sample is not None
    return sample


def _width(samples: dict[float, PointSlack]) -> float:
    return min(
        high / low - 1
        for (low, one), (high, other) in pairwise(sorted(samples.items()))
        if (one.slack.likely < 0) != (other.slack.likely < 0)
    )


def _zero(points: list[tuple[float, float]]) -> float:
    """Where a line through the points first falls below 0."""
    if points[0][1] < 0:
        return points[0][0]
    for (x0, y0), (x1, y1) in pairwise(points):
        if y1 < 0:
            return x0 + (x1 - x0) * y0 / (y0 - y1)
    return points[-1][0]


def _on_safe_side(probe: SlackFunction, value: float, inside: float, fails: float) -> float:
    """A short figure for the edge at which the standards still hold."""
    nearest = round_significant(value, BOUNDARY_DIGITS)
    safe = round_significant(inside, BOUNDARY_DIGITS, towards=0.0 if fails > inside else math.inf)
    sample = None if nearest == safe else probe(nearest, False)
    return nearest if sample and sample.slack.verdict == "pass" else safe

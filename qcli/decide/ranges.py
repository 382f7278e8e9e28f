"""The ranges of one factor, such as load or pace, in which every bound holds."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from qcli.decide.bounds import Bound
from qcli.decide.edges import Edge, Probe, Step, crossing, monotone_edge, walk
from qcli.decide.judge import Judge
from qcli.decide.trends import Lever, has_one_peak, known_trend, sort_bounds, usual_trend, wish
from qcli.decide.trials import Models, Sample, Trials
from qcli.measures.figure import Answer
from qcli.model.vocabulary import Measure

_GOLDEN = (math.sqrt(5) - 1) / 2
_WIDE_SLACK = 0.2  # so far from a bound, every other step of the grid is left out
_FINE_STEPS, _MOST_STEPS = 12, 40  # of the grid on each side; four steps double the factor


class Span(NamedTuple):
    low: Edge
    high: Edge

    @property
    def distance(self) -> float:
        """From 1, as a ratio."""
        return max(self.low.value, 1 / self.high.value, 1.0)


class Scan(NamedTuple):
    """The factors at which bounds with no known trend were tried."""

    points: int
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.points} values from {self.low:.3g} to {self.high:.3g}"


class Ranges(NamedTuple):
    spans: list[Span]
    # Where there is no span: a floor that lies above a ceiling, or else what holds nowhere.
    clash: Span | None = None
    hopeless: Bound | None = None
    crowded_out: bool = False  # the hopeless bound was tried only where the others hold
    scan: Scan | None = None  # None if the ranges follow from known trends

    @property
    def nearest(self) -> Span | None:
        return min(self.spans, key=lambda span: span.distance, default=None)


class Line(Trials[float]):
    """Models that differ in one factor. Without `trusts_trends`, every bound is scanned."""

    def __init__(
        self,
        judge: Judge,
        models_at: Callable[[float], Models],
        lever: Lever,
        *,
        trusts_trends: bool = True,
    ) -> None:
        super().__init__(judge, models_at)
        self.lever, self.trusts_trends = lever, trusts_trends

    def known_trend(self, bound: Bound, factor: float) -> int:
        """The trend of a bound's figure along this line, from the model at one factor."""
        model = self.models_at(factor)[bound.scenario]
        return known_trend(model, bound.figure, self.lever) if self.trusts_trends else 0

    def scanned(self) -> Scan:
        """The factors at which some figure has been worked out."""
        tried = [factor for factor, answers in self.answers.items() if any(answers.values())]
        return Scan(len(tried), min(tried), max(tried))

    def probe(self, bounds: Sequence[Bound]) -> Probe:
        return partial(self.sample, bounds)


def find_ranges(line: Line, bounds: Sequence[Bound], low: float, high: float) -> Ranges:
    """Between `low` and `high`, which are 0 and infinity unless a station saturates there."""
    start = 1.0 if low < 1 < high else 0.8 * high if high <= 1 else low / 0.8
    wishes = sort_bounds(bounds, lambda bound: line.known_trend(bound, start))
    edges = []
    for group, ends in ((wishes.more, (high, low)), (wishes.less, (low, high))):
        edge = edge_of(line, group, start, ends)
        if isinstance(edge, Bound):
            return Ranges([], hopeless=edge)
        edges.append(edge)
    whole = Span(*edges)
    if whole.low.value > whole.high.value:
        return Ranges([], clash=whole)
    if not wishes.unknown:
        return Ranges([whole])
    # One solution, or run, at each point of the grid serves the scans of all the groups.
    grid = _sampled_grid(line, wishes.unknown, whole, start)
    models = line.models_at(start)
    is_proved = all(has_one_peak(models[b.scenario], b.figure, line.lever) for b in wishes.unknown)
    spans = [whole]
    for group in _scan_groups(line, wishes.unknown):
        points = grid | dict.fromkeys(_peak(line, group[0], whole, start), True)
        spans = [part for span in spans for part in _scan(line.probe(group), span, points)]
        if not spans:
            tried = [sample for at in points if (sample := line.sample(group, at, False))]
            nearest = max(tried, key=lambda sample: sample.slack.likely, default=None)
            hopeless = nearest.tightest if nearest else group[0]
            crowded_out = any(bound.standard != hopeless.standard for bound in bounds)
            return Ranges([], None, hopeless, crowded_out, None if is_proved else line.scanned())
    return Ranges(spans, scan=None if is_proved else line.scanned())


def edge_of(
    line: Line,
    bounds: list[Bound],
    start: float,
    ends: tuple[float, float],
    *,
    roughly: bool = False,
) -> Edge | Bound:
    """The edge of bounds that hold more easily towards the first of the `ends`, or a bound that
    holds nowhere.

    The exact ones go first: if the rest hold at their edge, it is exact and costs one simulation.
    """
    easy_end, hard_end = ends
    edge = Edge(hard_end)
    line.unsolved(bounds, start)
    exact = {bound: _is_exact(line.answers[start][bound]) for bound in bounds}
    for group in ([b for b in bounds if exact[b]], [b for b in bounds if not exact[b]]):
        if not group:
            continue
        probe = line.probe(group)
        if edge.cause and (edge.value > start) != (easy_end < hard_end):
            start = edge.value  # nothing harder than this is of interest
        if edge.cause and _passes(probe(start, True)) and _passes(probe(edge.value, True)):
            continue
        found = monotone_edge(probe, start, easy_end, hard_end, roughly=roughly)
        if found is None:
            tried = [probe(step.factor, False) for step in walk(start, easy_end)]
            return [sample for sample in (probe(start, True), *tried) if sample][-1].tightest
        if not edge.cause or (found.value < edge.value) == (easy_end < hard_end):
            edge = found
    return edge


def _is_exact(answer: Answer | None) -> bool:
    """That a figure is unbounded can be known exactly where its finite values cannot."""
    return answer is not None and answer.quality != "simulated" and answer.value != math.inf


def _passes(sample: Sample | None) -> bool:
    return sample is not None and sample.slack.verdict == "pass"


def _scan_groups(line: Line, bounds: list[Bound]) -> list[list[Bound]]:
    """The intervals of one side of a standard are scanned together.

    To save simulations, so are all the bounds that usually move the same way.
    """
    groups: dict[object, list[Bound]] = {}
    for bound in bounds:
        usual = wish(bound, usual_trend(bound.figure, line.lever)) if line.simulations else 0
        groups.setdefault(usual or (bound.scenario, bound.standard, bound.is_max), []).append(bound)
    return list(groups.values())


def _scan(probe: Probe, span: Span, grid: dict[float, bool]) -> Iterator[Span]:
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
            opened = crossing(probe, right, left)
        elif opened and not holds[right]:
            yield Span(opened, crossing(probe, left, right))
            opened = None
    if opened:
        yield Span(opened, _as_far_as_seen(span.high, last, samples[last]))


def _as_far_as_seen(end: Edge, factor: float, sample: Sample) -> Edge:
    """An end at saturation, with the stretch between it and the nearest sample as its error."""
    unseen = abs(end.value - factor)
    if end.cause or end.value in (0, math.inf) or (not sample.simulated and unseen < 1e-6 * factor):
        return end
    return end._replace(error=max(unseen, end.error or 0.0))


def _sampled_grid(line: Line, bounds: list[Bound], span: Span, start: float) -> dict[float, bool]:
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


def _steps(centre: float, end: Edge) -> list[Step]:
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
        steps |= dict(list(walk(centre, end.value))[1:] if is_open else walk(centre, end.value))
    inside = (Step(at, near) for at, near in steps.items() if sign * (end.value - at) > 0)
    return sorted(inside, reverse=sign < 0)


def _peak(line: Line, bound: Bound, span: Span, start: float) -> list[float]:
    """Where `number_equals(n)` is highest: at a mean of about n. A grid could step over it."""
    measure, ends = bound.figure.measure, (span.low.value, span.high.value)
    if measure.kind != "number_equals":
        return []
    figure = bound.figure._replace(measure=Measure("mean_number"))
    probe = line.probe([bound._replace(figure=figure, limit=measure.argument, is_max=True)])
    centre = min(max(start, ends[0]), ends[1])
    edge = monotone_edge(
        probe, centre, *(ends if line.lever == "load" else ends[::-1]), roughly=True
    )
    return [edge.value] if edge and edge.cause else []


def _hidden_turns(probe: Probe, samples: dict[float, Sample]) -> dict[float, Sample]:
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


def _dip(probe: Probe, left: float, right: float, sign: int) -> dict[float, Sample]:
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

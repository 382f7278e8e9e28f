"""The ranges of one factor, such as load or pace, in which every bound holds."""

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
    spans: list[FeasibleInterval]
    # Where there is no span: a floor that lies above a ceiling, or else what holds nowhere.
    clash: FeasibleInterval | None = None
    hopeless: Constraint | None = None
    crowded_out: bool = False  # the hopeless bound was tried only where the others hold
    scan: ScanExtent | None = None  # None if the ranges follow from known trends

    @property
    def nearest(self) -> FeasibleInterval | None:
        return min(self.spans, key=lambda span: span.distance, default=None)


def find_feasible_set(
    line: FactorEvaluator, bounds: Sequence[Constraint], low: float, high: float
) -> FeasibleSet:
    """Between `low` and `high`, which are 0 and infinity unless a station saturates there."""
    start = 1.0 if low < 1 < high else 0.8 * high if high <= 1 else low / 0.8
    wishes = group_by_direction(bounds, lambda bound: line.known_trend(bound, start))
    edges = []
    for group, ends in ((wishes.more, (high, low)), (wishes.less, (low, high))):
        edge = find_boundary(line, group, start, ends)
        if isinstance(edge, Constraint):
            return FeasibleSet([], hopeless=edge)
        edges.append(edge)
    whole = FeasibleInterval(*edges)
    if whole.low.value > whole.high.value:
        return FeasibleSet([], clash=whole)
    if not wishes.unknown:
        return FeasibleSet([whole])
    # One solution, or run, at each point of the grid serves the scans of all the groups.
    grid = sampled_grid(line, wishes.unknown, whole, start)
    models = line.models_at(start)
    is_proved = all(is_unimodal(models[b.scenario], b.query, line.lever) for b in wishes.unknown)
    spans = [whole]
    for group in scan_groups(line, wishes.unknown):
        points = grid | dict.fromkeys(peak_factors(line, group[0], whole, start), True)
        spans = [
            part for span in spans for part in feasible_intervals(line.probe(group), span, points)
        ]
        if not spans:
            tried = [sample for at in points if (sample := line.sample(group, at, False))]
            nearest = max(tried, key=lambda sample: sample.slack.likely, default=None)
            hopeless = nearest.tightest if nearest else group[0]
            crowded_out = any(bound.standard != hopeless.standard for bound in bounds)
            return FeasibleSet(
                [], None, hopeless, crowded_out, None if is_proved else line.scanned()
            )
    return FeasibleSet(spans, scan=None if is_proved else line.scanned())


def find_boundary(
    line: FactorEvaluator,
    bounds: list[Constraint],
    start: float,
    ends: tuple[float, float],
    *,
    roughly: bool = False,
) -> Boundary | Constraint:
    """The edge of bounds that hold more easily towards the first of the `ends`, or a bound that
    holds nowhere.

    The exact ones go first: if the rest hold at their edge, it is exact and costs one simulation.
    """
    easy_end, hard_end = ends
    edge = Boundary(hard_end)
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
        found = monotone_boundary(probe, start, easy_end, hard_end, roughly=roughly)
        if found is None:
            tried = [probe(step.factor, False) for step in bracketing_steps(start, easy_end)]
            return [sample for sample in (probe(start, True), *tried) if sample][-1].tightest
        if not edge.cause or (found.value < edge.value) == (easy_end < hard_end):
            edge = found
    return edge


def _is_exact(answer: Answer | None) -> bool:
    """That a figure is unbounded can be known exactly where its finite values cannot."""
    return answer is not None and answer.quality != "simulated" and answer.value != math.inf


def _passes(sample: PointSlack | None) -> bool:
    return sample is not None and sample.slack.verdict == "pass"

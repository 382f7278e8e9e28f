"""The sentences in the result of `standards-check`: its notes, warnings and side effects."""

import math
from collections.abc import Iterator, Sequence

from qcli.decide.check.feasible_range import FACTORS, FeasibleRange, may_overlap
from qcli.decide.core.constraints import Constraint
from qcli.decide.core.wording import cut_short_text, overload_text, standard_name
from qcli.decide.search.factor import FeasibleInterval
from qcli.text.wording import quoted


def note(found: FeasibleRange) -> str | None:
    """Explain an overload, or why no load meets the standards."""
    return " ".join([*_overload(found), *_conflict(found)]) or None


def searched(found: FeasibleRange) -> str | None:
    """Say what was tried, if a range comes from a scan."""
    scans = [f"the {factor} at {each.scan}" for factor, each in found.ranges.items() if each.scan]
    if not scans:
        return None
    return (
        "A measure may both rise and fall in this model, so a narrow range or gap may have been "
        f"missed. The search tried {' and '.join(scans)}."
    )


def range_overload(found: FeasibleRange) -> str | None:
    """Say where in the ranges a queue that no standard covers is unstable."""
    sentences = (
        f"At a {factor} of {overload.at:.4g}, {overload_text(overload.station, already=True)}."
        for factor, overload in found.overloads.items()
    )
    return " ".join(sentences) or None


def warnings(found: FeasibleRange, *, remedies_unfinished: bool) -> Iterator[str]:
    """The warnings on one scenario's ranges and remedies."""
    if not found.fails:
        yield from _overload(found)
    interrupted = found.evaluator.interrupted
    missing = " and ".join(factor for factor in FACTORS if factor not in found.ranges)
    if missing and found.evaluator.stopped:
        yield cut_short_text(f"The search for the range of {missing}", interrupted=interrupted)
    for factor, feasible in found.ranges.items():
        if len(intervals := feasible.intervals) > 1:
            yield (
                f"The standards hold in {len(intervals)} separate ranges of {factor}: "
                f"{', '.join(map(_interval_text, intervals))}. The one nearest to 1 is given."
            )
    if remedies_unfinished:
        yield cut_short_text("The search for remedies", interrupted=interrupted)


def side_effects(overloaded: str | None, broken_scenarios: Sequence[str]) -> Iterator[str]:
    """Describe the station that a remedy leaves overloaded, and the scenarios that it breaks."""
    if overloaded:
        yield f"{overload_text(overloaded)}."
    if broken_scenarios:
        names = ", ".join(map(quoted, broken_scenarios))
        yield f"a standard then fails in {names}, if the change is made there too."


def _overload(found: FeasibleRange) -> Iterator[str]:
    if not found.overloaded:
        return
    if found.bottleneck and found.bottleneck.load:
        offered = f"{100 / found.bottleneck.load:.4g}%"
        yield f'"{found.bottleneck.station}" is offered {offered} of the work that it can do.'
    else:
        yield "More work arrives than can be done."
    passing_classes = dict.fromkeys(
        standard.task_class
        for standard in found.model.standards
        if standard.task_class and found.scenario_check.holds_for(standard.task_class)
    )
    if passing_classes:
        yield (
            f"The standards on {', '.join(list(passing_classes)[:6])} hold, "
            "but the queue of other tasks grows without bound."
        )
    else:
        yield "A queue grows without bound."


def _conflict(found: FeasibleRange) -> Iterator[str]:
    def name(constraint: Constraint | None) -> str:
        return standard_name(constraint, found.model) if constraint else "stability"

    loads = found.ranges.get("load")
    if loads is None or loads.intervals:
        return
    if loads.never_met:
        others = " together with the others" if loads.only_with_others else ""
        tried = " that was tried" if loads.scan else ""
        yield f"No load{tried} meets the standard on {name(loads.never_met)}{others}."
    elif loads.conflict:
        low, high = loads.conflict
        yield (
            f"The standard on {name(low.cause)} needs a load of at least {low.value:.4g}, "
            f"but the standard on {name(high.cause)} allows at most {high.value:.4g}."
        )
        if may_overlap(loads.conflict):
            yield "These are too close for the simulation to tell whether any load meets both."


def _interval_text(interval: FeasibleInterval) -> str:
    high = "and above" if interval.high.value == math.inf else f"to {interval.high.value:.6g}"
    return f"{interval.low.value:.6g} {high}"

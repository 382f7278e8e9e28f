"""`size` for whole numbers: servers, and room to wait."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from qcli.decide.core.evaluator import Evaluator, OutOfTimeError
from qcli.decide.core.stability import exact_bottleneck, is_stable
from qcli.decide.search.branch_and_bound import BranchAndBound, Infeasibility, Point
from qcli.decide.search.sizing_problem import SizingProblem
from qcli.decide.search.variables import IntegerVariable
from qcli.decide.size.result import (
    SizingOutcome,
    Staffing,
    StepShort,
    changes_text,
    constraint_name,
    rows_at,
)
from qcli.decide.size.roster import to_schedule
from qcli.model.io.file import ModelFile

_MOST_SHORT = 12  # stations for which the figures one step short are worked out


def size_counts(
    file: ModelFile, judge: Evaluator, knobs: Sequence[IntegerVariable], shrinkage: float
) -> SizingOutcome:
    panel = SizingProblem(file, judge, file.models(), knobs)
    with suppress(OutOfTimeError), judge.interruptible(), judge.keeping(0.1):
        panel.find_least()
        panel.settle_doubts()
        if not (panel.is_monotone or panel.doubts()):
            panel.verify()
            panel.settle_doubts()
    search = panel.search
    search.best = search.best or panel.cheapest_seen_to_pass()
    if search.best is None:
        return _nothing_found(panel)
    changes, doubts = panel.changes(search.best), panel.doubts()
    shorts: list[StepShort] = []
    with suppress(OutOfTimeError), judge.interruptible():
        for short in _steps_short(panel, search.best):
            shorts.append(short)  # one by one, as the time may run out
    staffed = [(k, n) for k, n in zip(knobs, search.best, strict=True) if k.lever == "servers"]
    warnings, note = list(panel.trials.warnings[search.best]), None
    if doubts:
        note = (
            f"This meets the standards, but {changes_text(panel.changes(doubts[0]))} may too: "
            "it is too close to call. A longer --time-limit may settle it."
        )
    elif not panel.proved:
        note = (
            f"This meets the standards, but there may be a cheaper answer. {_why_incomplete(panel)}"
        )
    cut_short = judge.stopped and panel.first_search.box is None
    return SizingOutcome(
        "undecided" if doubts or cut_short else "pass",
        changes,
        rows_at(panel.trials, panel.bounds, search.best),
        note,
        sum(n * knob.station_in(file.models()[0]).cost for knob, n in staffed) or None,
        shorts,
        [Staffing(_place(k), None, None, n, to_schedule(n, shrinkage)) for k, n in staffed]
        * bool(shrinkage),
        warnings=warnings,
        searched=None if panel.proved else _searched(panel),
    )


def _why_incomplete(panel: SizingProblem) -> str:
    if panel.judge.stopped:
        return panel.judge.cut_short_note()
    if panel.is_monotone:
        return "There are too many combinations to rule them all out."
    return "More is not known to be always better in this model, and not all could be tried."


def _searched(panel: SizingProblem) -> str:
    """What a search that proves nothing did try."""
    search, trials = panel.search, panel.trials
    is_rigorous = panel.is_monotone or search is not panel.first_search
    if is_rigorous and search.box and not panel.doubts():
        which = "cheaper candidate" if search.best else "candidate"
        return f"Every {which} with {_ranges(panel, search.least, search.box)} was ruled out."
    tried = [point for point, answers in trials.answers.items() if answers]
    if not tried:
        return "No candidate was tried."
    lows, highs = (tuple(map(end, zip(*tried, strict=True))) for end in (min, max))
    count = f"{len(tried):,} candidates were" if len(tried) > 1 else "One candidate was"
    return f"{count} tried, with {_ranges(panel, lows, highs)}."


def _ranges(panel: SizingProblem, lows: Point, highs: Point) -> str:
    first, last = panel.changes(lows), panel.changes(highs)
    return changes_text({path: f"{first[path]}..{last[path]}" for path in first})


def _place(knob: IntegerVariable) -> str:
    return f"{knob.station}/{knob.part + 1}" if isinstance(knob.part, int) else knob.station


def _steps_short(panel: SizingProblem, best: Point) -> Iterator[StepShort]:
    at_best = panel.changes(best)
    for point in list(panel.candidates.steps_short(best))[:_MOST_SHORT]:
        lowered = {path: n for path, n in panel.changes(point).items() if n != at_best[path]}
        yield StepShort(lowered, tuple(rows_at(panel.trials, panel.bounds, point)))


def _nothing_found(panel: SizingProblem) -> SizingOutcome:
    search = panel.search
    if doubts := panel.doubts():
        at = changes_text(panel.changes(doubts[0]))
        note = f"With {at} it is too close to call. A longer --time-limit may settle it."
        rows = rows_at(panel.trials, panel.bounds, doubts[0])
        return SizingOutcome("undecided", rows=rows, note=note, searched=_searched(panel))
    if panel.proved and search.obstacle and search.obstacle.bound in panel.bounds:
        note = _explained(panel, search, search.obstacle)
        with suppress(OutOfTimeError):
            rows = rows_at(panel.trials, panel.bounds, search.obstacle.point)
            return SizingOutcome("fail", rows=rows, note=note)
        return SizingOutcome("fail", note=note)
    with suppress(OutOfTimeError), panel.judge.interruptible():
        if obstacle := panel.first_search.obstacle:
            panel.trials.sure_sample(panel.bounds, obstacle.point)
    nearest = panel.nearest_miss()
    rows = rows_at(panel.trials, panel.bounds, nearest) if nearest else []
    miss = _nearest_miss(panel, nearest) if nearest else ""
    if panel.proved:
        return SizingOutcome("fail", rows=rows, note=f"No candidate meets all the standards.{miss}")
    note = f"No candidate was seen to meet all the standards.{miss} {_why_incomplete(panel)}"
    return SizingOutcome("undecided", rows=rows, note=note, searched=_searched(panel))


def _explained(panel: SizingProblem, search: BranchAndBound, obstacle: Infeasibility) -> str:
    bound, point = obstacle.bound, obstacle.point
    at, name = changes_text(panel.changes(point)), constraint_name(panel.trials, bound, point)
    wishes = next(wishes for wishes, bounds in search.groups.items() if bound in bounds)
    if max(wishes) > 0:
        full = [
            knob.station
            for knob, n, size in zip(panel.knobs, point, search.dimensions, strict=True)
            if knob.lever == "servers" and n == size.most
        ]
        why = "more no longer helps"
        if full:
            why = f'the capacity of "{full[0]}" holds no more servers. Give both to --vary'
        return f"The standard on {name} cannot be met: it still fails with {at}, and {why}."
    if rivals := [rival for rival in obstacle.rivals if rival != bound]:
        return (
            f"The standard on {constraint_name(panel.trials, rivals[0], point)} needs at least {at}, "
            f"and there the one on {name} fails. More would only make that worse."
        )
    return (
        f"The standard on {name} cannot be met: it fails already with {at}, the least that "
        "will do the work, and more would only make it worse."
    )


def _nearest_miss(panel: SizingProblem, point: Point) -> str:
    at = changes_text(panel.changes(point))
    for model in panel.trials.models_at(point).values():
        if not is_stable(model) and (filling := exact_bottleneck(model)):
            return f' "{filling.station}" is overloaded in "{model.scenario}", even with {at}.'
    missed = panel.trials.sure_sample(panel.bounds, point)
    state = "fails" if missed.slack.verdict == "fail" else "is undecided"
    name = constraint_name(panel.trials, missed.tightest, point)
    return f" The nearest is {at}, where the one on {name} {state}."

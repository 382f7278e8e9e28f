"""`size` for a model with profiles: the staff for each interval, and a roster that covers it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from time import monotonic
from typing import NamedTuple

from qcli.decide.core.evaluator import LONG_RUN, Evaluator, OutOfTimeError
from qcli.decide.core.exact_constraints import average
from qcli.decide.core.wording import windows_text
from qcli.decide.search.branch_and_bound import BranchAndBound, with_value
from qcli.decide.search.variables import before_signed_changes
from qcli.decide.size.period import MOST_INTERVALS, StaffingPeriod
from qcli.decide.size.result import (
    Shift,
    SizingOutcome,
    Staffing,
    StepShort,
    constraint_name,
    rows_at,
)
from qcli.decide.size.roster import cover_with_shifts, to_schedule
from qcli.decide.size.staffing import IntervalStaffing
from qcli.errors import InputError, Problem
from qcli.model.io.file import ModelFile
from qcli.model.paths import join_path
from qcli.text import quantities, shell
from qcli.text.wording import quoted

_LEAST_ROSTER_SECONDS = 1.0
_TRIMMED = (
    "Each interval was lowered until a standard failed. Moving staff between intervals was not "
    "tried, and may save some."
)


class StaffingOptions(NamedTuple):
    interval: float | None
    shift: float | None
    shrinkage: float


def size_by_interval(
    file: ModelFile, judge: Evaluator, stations: Sequence[str], terms: StaffingOptions
) -> SizingOutcome:
    day = StaffingPeriod(file.models(), terms.interval)
    slot = _slot(day, terms.shift) if terms.shift else 0.0
    planner = IntervalStaffing(file, judge, day, stations)
    with suppress(OutOfTimeError), judge.interruptible():
        planner.rise()
        if planner.enough:
            # Only a simulated answer needs time kept back to confirm it.
            with suppress(OutOfTimeError), judge.keeping(0.5 * bool(planner.trials.simulations)):
                planner.trim()
            planner.confirm()
    found = _outcome(planner)
    if found.verdict == "fail":
        found = _after_failure(planner, found)
        if found.best is None:
            return found
    if not planner.point:
        return found
    staffing = [
        Staffing(station, *window, count, to_schedule(count, terms.shrinkage))
        for station, staff in planner.staff(planner.point).items()
        for window, count in zip(day.intervals, staff, strict=True)
    ]
    if found.best is None:
        latest = "The staff shown is the latest that was tried, and may not meet the standards."
        return found._replace(staffing=staffing, note=f"{found.note} {latest}")
    warnings = [*planner.trials.warnings[planner.point], *_staffed_while_closed(planner)]
    seconds, began = max(judge.seconds_left, _LEAST_ROSTER_SECONDS), monotonic()
    roster, at_desk = _roster(planner, terms, slot, seconds) if terms.shift else ([], ())
    if monotonic() - began >= seconds / len(stations):
        warnings.append(judge.cut_short_note("The search for the fewest shifts"))
    short: list[StepShort] = []
    with suppress(OutOfTimeError), judge.interruptible():
        warnings += _judged(planner, at_desk) if roster else ()
        short += _step_short(planner)
    return found._replace(staffing=staffing, roster=roster, warnings=warnings, short=short)


def _outcome(planner: IntervalStaffing) -> SizingOutcome:
    trials, bounds, point, judge = planner.trials, planner.bounds, planner.point, planner.judge
    cut_short = judge.cut_short_note()
    if not trials.knows(bounds, point):
        return SizingOutcome("undecided", note=cut_short)
    rows, sample = rows_at(trials, bounds, point), trials.sure_sample(bounds, point)
    verdict, name = trials.verdict(bounds, point), constraint_name(trials, sample.tightest, point)
    if verdict == "fail" and judge.stopped and not planner.trimmed:
        return SizingOutcome("undecided", rows=rows, note=cut_short)
    if verdict == "fail":
        why = "still fails after much staff is added"
        if sample.tightest not in planner.wanting:
            why = "fails with the staff that the others were found to need"
        return SizingOutcome("fail", rows=rows, note=f"The standard on {name} {why}.")
    note = None
    if verdict == "undecided":
        note = f"The standard on {name} is too close to call. A longer --time-limit may settle it."
    elif not planner.trimmed and judge.stopped:
        verdict, note = "undecided", f"This meets the standards, but fewer may do. {cut_short}"
    elif sample.simulated or not planner.trimmed:
        note = "An interval that was too close to call may have one person to spare."
    elif not planner.has_known_trends():
        note = "More staff is not known to be always better in this model, so fewer may do."
    searched = _TRIMMED if planner.trimmed else "Not every interval was lowered as far as it goes."
    changes, cost = planner.changes(point), _mean_cost(planner)
    return SizingOutcome(verdict, changes, rows, note, cost, searched=searched)


def _after_failure(planner: IntervalStaffing, found: SizingOutcome) -> SizingOutcome:
    """Staffing interval by interval is a heuristic, so its failure proves nothing by itself."""
    search: BranchAndBound | None = None
    with suppress(OutOfTimeError), planner.judge.interruptible():
        search = planner.search_exhaustively()
    if search and search.best:
        planner.point = search.best
        rows = rows_at(planner.trials, planner.bounds, search.best)
        note = None if search.complete else "This meets the standards, but fewer may do."
        searched = None if search.complete else _tried(planner)
        changes, cost = planner.changes(search.best), _mean_cost(planner)
        return SizingOutcome("pass", changes, rows, note, cost, searched=searched)
    if search and search.complete and not search.doubtful:
        return found._replace(note=f"{found.note} No other staffing meets them all either.")
    note = f"{found.note} Some other staffing may meet them all."
    return found._replace(verdict="undecided", note=note, searched=_tried(planner))


def _tried(planner: IntervalStaffing) -> str:
    tried = [point for point, answers in planner.trials.answers.items() if answers]
    most = max(map(max, tried))
    return f"The search tried {len(tried):,} staffings, with up to {most:,} servers in an interval."


def _staffed_while_closed(planner: IntervalStaffing) -> Iterator[str]:
    """Warnings for the intervals that the answer staffs and the file leaves without servers."""
    day = planner.day
    models = [before_signed_changes(planner.file, model) for model in planner.file.models()]
    for name, staff in planner.staff(planner.point).items():
        profiles = [model.stations[model.station_index[name]].shifts for model in models]
        opened = [
            window
            for window, count in zip(day.intervals, staff, strict=True)
            if count and all(shifts and not average(shifts, window) for shifts in profiles)
        ]
        if opened:
            hours = windows_text(opened, day.units, day.step)
            yield (
                f"The answer staffs {quoted(name)} in {hours}, when the model has 0 servers: "
                "size takes a 0 for the present staff, not for closed hours. To keep them closed, "
                f"compare counts for the other hours with qcli sweep {_open_hours(planner, name)}"
            )


def _open_hours(planner: IntervalStaffing, station: str) -> str:
    """A flag that varies the fullest step of a station's profile."""
    file, keys = planner.file, ("stations", station, "servers", "profile")
    steps = file.value_at(join_path(*keys), file.scenarios[0])
    most, start = max((int(quantities.number(count)), start) for start, count in steps.items())
    return shell.flag("--vary", f"{join_path(*keys, start)}={max(most - 3, 1)}..{most + 3}")


def _step_short(planner: IntervalStaffing) -> Iterator[StepShort]:
    """One fewer where there are most."""
    day, point = planner.day, planner.point
    if max(point) > 1:
        cell = point.index(max(point))
        row, index = divmod(cell, len(day.intervals))
        fewer = with_value(point, cell, point[cell] - 1)
        where = f" at {planner.stations[row]}" * (len(planner.stations) > 1)
        words = f"one fewer{where} in {windows_text([day.intervals[index]], day.units, day.step)}"
        rows = rows_at(planner.trials, planner.bounds, fewer)
        yield StepShort(planner.changes(fewer), tuple(rows), words)


def _mean_cost(planner: IntervalStaffing) -> float:
    model, day = planner.file.models()[0], planner.day
    return math.fsum(
        model.stations[model.station_index[name]].cost * count * (end - start) / day.span
        for name, staff in planner.staff(planner.point).items()
        for (start, end), count in zip(day.intervals, staff, strict=True)
    )


def _slot(day: StaffingPeriod, shift: float) -> float:
    """The longest time that goes evenly into the shift and all intervals: shifts start on it."""
    if shift > day.span * (1 + 1e-9):
        raise InputError(Problem("is longer than the period. Give a shorter shift", "--shift"))
    slots = 1
    for time in (shift, *day.starts):
        share = Fraction(time / day.span).limit_denominator(MOST_INTERVALS)
        slots = math.lcm(slots, share.denominator)
        if slots > MOST_INTERVALS or abs(share - time / day.span) > 1e-9:
            message = "does not fit the intervals. Make it a multiple of them, or set --interval"
            raise InputError(Problem(message, "--shift"))
    return day.span / slots


def _roster(
    planner: IntervalStaffing, terms: StaffingOptions, slot: float, seconds: float
) -> tuple[list[Shift], tuple[int, ...]]:
    """The shifts, and the fewest that they put at the desk in each interval."""
    assert terms.shift
    day, shifts, at_desk = planner.day, [], []
    slots = [range(round(start / slot), round(end / slot)) for start, end in day.intervals]
    for station, staff in planner.staff(planner.point).items():
        needed = [
            to_schedule(n, terms.shrinkage)
            for n, own in zip(staff, slots, strict=True)
            for _ in own
        ]
        starting, on_duty = cover_with_shifts(
            needed,
            round(terms.shift / slot),
            cyclic=bool(day.period),
            seconds=seconds / len(planner.stations),
        )
        shifts += [
            Shift(station, index * slot, index * slot + terms.shift, people)
            for index, people in enumerate(starting)
            if people
        ]
        present = (min(on_duty[i] for i in own) * (1 - terms.shrinkage) for own in slots)
        most = planner.most[planner.stations.index(station)]
        at_desk += [min(math.floor(people + 1e-6), most) for people in present]
    return shifts, tuple(at_desk)


def _judged(planner: IntervalStaffing, at_desk: tuple[int, ...]) -> Iterator[str]:
    """A roster has people to spare in some intervals, and more is not always better."""
    wanting = set(planner.wanting)
    floors = [bound for bound in planner.bounds if bound not in wanting]
    if floors:
        sample = planner.trials.sure_sample(floors, at_desk, LONG_RUN)
        if sample.slack.verdict != "pass":
            name = constraint_name(planner.trials, sample.tightest, at_desk)
            fails = "fails" if sample.slack.verdict == "fail" else "may fail"
            yield f"With all of the roster at the desk, the standard on {name} {fails}."

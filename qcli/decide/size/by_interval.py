"""`size` for a model with profiles: the staff for each interval, and a roster that covers it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from time import monotonic
from typing import NamedTuple

from qcli.decide.core.evaluator import LONG_RUN, Evaluator
from qcli.decide.core.timeout import OutOfTimeError
from qcli.decide.core.wording import cut_short_text
from qcli.decide.search.branch_and_bound import BranchAndBound, with_value
from qcli.decide.size import messages
from qcli.decide.size.period import MAX_INTERVALS, StaffingPeriod
from qcli.decide.size.result import (
    Shift,
    SizingOutcome,
    Staffing,
    StepShort,
    rows_at,
)
from qcli.decide.size.roster import cover_with_shifts, to_schedule
from qcli.decide.size.staffing import IntervalStaffing
from qcli.errors import InputError, Problem
from qcli.model.io.file import ModelFile

_MIN_ROSTER_SECONDS = 1.0


class StaffingOptions(NamedTuple):
    """The values of `--interval`, `--shift` and `--shrinkage`."""

    interval: float | None
    shift: float | None
    shrinkage: float


def size_by_interval(
    file: ModelFile, evaluator: Evaluator, stations: Sequence[str], options: StaffingOptions
) -> SizingOutcome:
    """Find the servers of these stations in each interval and, with `--shift`, a roster."""
    period = StaffingPeriod(file.models(), options.interval)
    slot = _slot_length(period, options.shift) if options.shift else 0.0
    search = IntervalStaffing(file, evaluator, period, stations)
    with evaluator.until_stopped():
        search.add_staff()
        if search.enough:
            # Only a simulated answer needs time reserved for its confirmation.
            reserved = 0.5 if search.evaluations.simulations else 0.0
            with suppress(OutOfTimeError), evaluator.reserving(reserved):
                search.trim()
            search.confirm()
    found = _outcome(search)
    if found.verdict == "fail":
        found = _after_failure(search, found)
        if found.best is None:
            return found
    if not search.point:
        return found
    staffing = [
        Staffing(station, *window, count, to_schedule(count, options.shrinkage))
        for station, staff in search.staff(search.point).items()
        for window, count in zip(period.intervals, staff, strict=True)
    ]
    if found.best is None:
        return found._replace(
            staffing=staffing, note=messages.sentences(found.note, messages.LATEST_STAFF)
        )
    warnings = [*search.evaluations.warnings[search.point], *messages.staffed_while_closed(search)]
    seconds, started = max(evaluator.seconds_left, _MIN_ROSTER_SECONDS), monotonic()
    roster, at_desk = _roster(search, options, slot, seconds) if options.shift else ([], ())
    if monotonic() - started >= seconds / len(stations):
        warnings.append(
            cut_short_text("The search for the fewest shifts", interrupted=evaluator.interrupted)
        )
    short: list[StepShort] = []
    with evaluator.until_stopped():
        warnings += _roster_warnings(search, at_desk) if roster else ()
        short += _step_short(search)
    return found._replace(staffing=staffing, roster=roster, warnings=warnings, short=short)


def _outcome(search: IntervalStaffing) -> SizingOutcome:
    """The verdict on the point at which the heuristic ended."""
    evaluations, constraints, point = search.evaluations, search.constraints, search.point
    cut_short = cut_short_text(interrupted=search.evaluator.interrupted)
    if not evaluations.knows(constraints, point):
        return SizingOutcome("undecided", note=cut_short)
    rows = rows_at(evaluations, constraints, point)
    result = evaluations.evaluate(constraints, point)
    verdict = evaluations.verdict(constraints, point)
    stopped_early = search.evaluator.stopped and not search.trimmed
    if verdict == "fail" and stopped_early:
        return SizingOutcome("undecided", rows=rows, note=cut_short)
    if verdict == "fail":
        return SizingOutcome(
            "fail", rows=rows, note=messages.staffing_fails(search, result.tightest)
        )
    note = None
    if verdict == "undecided":
        note = messages.staffing_undecided(search, result.tightest)
    elif stopped_early:
        verdict, note = "undecided", messages.sentences(messages.FEWER_MAY_DO, cut_short)
    elif result.simulated or not search.trimmed:
        note = messages.ONE_TO_SPARE
    elif not search.is_monotone():
        note = messages.STAFF_NOT_MONOTONE
    searched = messages.ALL_LOWERED if search.trimmed else messages.NOT_ALL_LOWERED
    changes, cost = search.changes(point), _mean_cost(search)
    return SizingOutcome(verdict, changes, rows, note, cost, searched=searched)


def _after_failure(search: IntervalStaffing, found: SizingOutcome) -> SizingOutcome:
    """Try branch and bound, since the failure of a heuristic proves nothing."""
    exhaustive: BranchAndBound | None = None
    with search.evaluator.until_stopped():
        exhaustive = search.search_exhaustively()
    if exhaustive and exhaustive.best:
        search.point = exhaustive.best
        rows = rows_at(search.evaluations, search.constraints, search.point)
        note = None if exhaustive.complete else messages.FEWER_MAY_DO
        searched = None if exhaustive.complete else messages.staffings_searched(search)
        changes, cost = search.changes(search.point), _mean_cost(search)
        return SizingOutcome("pass", changes, rows, note, cost, searched=searched)
    if exhaustive and exhaustive.complete and not exhaustive.undecided_points:
        return found._replace(note=messages.sentences(found.note, messages.NO_OTHER_STAFFING))
    return found._replace(
        verdict="undecided",
        note=messages.sentences(found.note, messages.MAYBE_OTHER_STAFFING),
        searched=messages.staffings_searched(search),
    )


def _step_short(search: IntervalStaffing) -> Iterator[StepShort]:
    """The rows with one server fewer in the interval that has the most."""
    point = search.point
    if max(point) > 1:
        cell = point.index(max(point))
        fewer = with_value(point, cell, point[cell] - 1)
        rows = rows_at(search.evaluations, search.constraints, fewer)
        yield StepShort(search.changes(fewer), tuple(rows), messages.one_fewer(search, cell))


def _mean_cost(search: IntervalStaffing) -> float:
    """The cost of the servers, averaged over the period."""
    period = search.period
    return math.fsum(
        cost * count * (end - start) / period.span
        for cost, staff in zip(search.costs, search.staff(search.point).values(), strict=True)
        for (start, end), count in zip(period.intervals, staff, strict=True)
    )


def _slot_length(period: StaffingPeriod, shift: float) -> float:
    """The longest time that divides the shift and all intervals. Shifts start at its multiples."""
    if shift > period.span * (1 + 1e-9):
        raise InputError(Problem("is longer than the period. Give a shorter shift", "--shift"))
    slots = 1
    for time in (shift, *period.starts):
        share = Fraction(time / period.span).limit_denominator(MAX_INTERVALS)
        slots = math.lcm(slots, share.denominator)
        if slots > MAX_INTERVALS or abs(share - time / period.span) > 1e-9:
            message = "does not fit the intervals. Make it a multiple of them, or set --interval"
            raise InputError(Problem(message, "--shift"))
    return period.span / slots


def _roster(
    search: IntervalStaffing, options: StaffingOptions, slot: float, seconds: float
) -> tuple[list[Shift], tuple[int, ...]]:
    """The shifts, and the fewest people that they put at the desk in each interval."""
    assert options.shift
    period, shifts, at_desk = search.period, [], []
    slots = [range(round(start / slot), round(end / slot)) for start, end in period.intervals]
    for station, staff in search.staff(search.point).items():
        needed = [
            to_schedule(n, options.shrinkage)
            for n, own in zip(staff, slots, strict=True)
            for _ in own
        ]
        starting, on_duty = cover_with_shifts(
            needed,
            round(options.shift / slot),
            cyclic=bool(period.period),
            seconds=seconds / len(search.stations),
        )
        shifts += [
            Shift(station, index * slot, index * slot + options.shift, people)
            for index, people in enumerate(starting)
            if people
        ]
        present = (min(on_duty[i] for i in own) * (1 - options.shrinkage) for own in slots)
        most = search.most[search.stations.index(station)]
        at_desk += [min(math.floor(people + 1e-6), most) for people in present]
    return shifts, tuple(at_desk)


def _roster_warnings(search: IntervalStaffing, at_desk: tuple[int, ...]) -> Iterator[str]:
    """Check the constraints that more staff can break, as a roster has people to spare."""
    staff_constraints = set(search.staff_constraints)
    others = [
        constraint for constraint in search.constraints if constraint not in staff_constraints
    ]
    if others:
        result = search.evaluations.evaluate(others, at_desk, LONG_RUN)
        if result.slack.verdict != "pass":
            name = messages.constraint_name(search.evaluations, result.tightest, at_desk)
            yield messages.roster_breaks(name, certainly=result.slack.verdict == "fail")

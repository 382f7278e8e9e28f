"""Deriving each task's wait, service time and outcome from the columns that the log has."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.tables.arrays import drop_nan, group_totals, time_resolution
from qcli.tables.cells.labels import LabelColumn
from qcli.tables.formats.table import TextColumn
from qcli.tables.log.durations import read_durations
from qcli.tables.log.event_times import EventTimes, ReadingContext, check_readable
from qcli.tables.log.outcomes import TaskOutcome, resolve_outcomes, stated_outcomes
from qcli.text import shell
from qcli.text.wording import quoted

# With a number appended, this is the role of each further column in `--column service=A+B+C`.
ADDED_SERVICE = "service +"


class TaskTimes(NamedTuple):
    """The times and the outcome of each row. Times are in seconds, and NaN where unknown."""

    start: Floats
    end: Floats
    wait: Floats
    service: Floats
    outcome: Ints
    descriptions: dict[str, str]  # how each column of durations was read, by role


def derive_task_times(
    event_times: EventTimes,
    columns: Mapping[str, TextColumn],
    outcome_labels: LabelColumn | None,
    context: ReadingContext,
) -> TaskTimes:
    """Complete each row's start, end, wait, service time and outcome.

    A column of durations takes precedence over the difference of two timestamps.
    """
    missing = np.full(len(context.lines), np.nan)
    arrival = event_times.times["arrival"]
    start, end = (event_times.times.get(role, missing) for role in ("start", "end"))
    differences = {"wait": start - arrival, "service": end - start}
    given, unreadable, descriptions = _read_duration_columns(
        differences, event_times, columns, context
    )
    wait, service = given.get("wait", missing), given.get("service", missing)
    _report_unreadable(unreadable, columns, context)

    stated = np.zeros(len(arrival), np.int64)
    if outcome_labels:
        column_name, service_times = columns["outcome"].name, _coalesce(service, end - start)
        stated = stated_outcomes(
            outcome_labels, service_times, column_name, context.options, context.report
        )
    elif context.options.abandoned:
        raise context.report.error(
            "there is no column of outcomes. Name it with --column outcome=NAME",
            place="--abandoned",
        )
    elif "start" not in columns:
        stated[_abandoned_with_zero_service(wait, service, context)] = TaskOutcome.ABANDONED
    outcome = resolve_outcomes(
        stated, *_outcome_evidence(start, end, wait, service, columns, unreadable)
    )
    served, abandoned = outcome == TaskOutcome.SERVED, outcome == TaskOutcome.ABANDONED

    if "start" not in columns:
        start = _coalesce(end - service, arrival + wait)
    wait = _coalesce(wait, np.where(abandoned, end, start) - arrival)
    service = _coalesce(service, end - start)
    if columns.get("start") == columns["arrival"] and "wait" not in columns:
        wait = missing
    wait = _without_negatives(np.where(served | abandoned, wait, np.nan), "wait", context)
    service = _without_negatives(np.where(served, service, np.nan), "service time", context)
    start = np.where(served, _coalesce(start, arrival + wait), np.nan)
    end = np.where(served, _coalesce(end, start + service), arrival + np.where(abandoned, wait, 0))
    if _has_unrecorded_zeros(service, context):
        service[service == 0] = np.nan
    for role in (role for role in given if role.startswith(ADDED_SERVICE)):
        service = service + np.nan_to_num(_without_negatives(given[role], "service time", context))
        end = np.where(np.isnan(service), end, np.fmax(end, start + service))
    _report_incomplete_rows(outcome, arrival, wait, service, context)
    if outcome_labels:
        _warn_about_unknown_outcome(
            outcome_labels, (stated == TaskOutcome.UNKNOWN) & ~abandoned, service, context
        )
    return TaskTimes(
        start,
        np.where(outcome == TaskOutcome.UNKNOWN, np.nan, end),
        wait,
        service,
        outcome,
        descriptions,
    )


def reported_role(role: str) -> str:
    """Return a role as the user knows it: each column of a sum of services is "service"."""
    return "service" if role.startswith(ADDED_SERVICE) else role


def _coalesce(preferred: Floats, fallback: Floats) -> Floats:
    """Return `preferred`, with `fallback` wherever that is NaN."""
    return np.where(np.isnan(preferred), fallback, preferred)


def _read_duration_columns(
    differences: dict[str, Floats],
    event_times: EventTimes,
    columns: Mapping[str, TextColumn],
    context: ReadingContext,
) -> tuple[dict[str, Floats], dict[str, Bools], dict[str, str]]:
    """Read the columns of durations.

    Returns, by role, the seconds, the unreadable cells (of time columns too) and the descriptions.
    """
    if "start" not in columns and "end" in columns:
        differences["service"] = event_times.times["end"] - event_times.times["arrival"]
    unknown = np.full(len(context.lines), np.nan)
    differences |= {role: unknown for role in columns if role.startswith(ADDED_SERVICE)}
    parsed = {
        role: read_durations(columns[role], context, span, event_times.unit)
        for role, span in differences.items()
        if role in columns
    }
    known_units = [column.unit for column in parsed.values() if column.unit and not column.assumed]
    for role in [role for role, column in parsed.items() if column.assumed]:
        if known_units:  # the other column's unit is the best guess
            parsed[role] = read_durations(columns[role], context, differences[role], known_units[0])
        elif event_times.axis != "elapsed":
            context.report.warnings.append(
                f"{quoted(columns[role].name)} has no unit, and was read as seconds. "
                "If that is wrong, give the unit, as in --duration-unit min."
            )
    return (
        {role: column.seconds for role, column in parsed.items()},
        event_times.unreadable | {role: column.unreadable for role, column in parsed.items()},
        {role: column.description for role, column in parsed.items()},
    )


def _report_unreadable(
    unreadable: dict[str, Bools], columns: Mapping[str, TextColumn], context: ReadingContext
) -> None:
    for role, flags in unreadable.items():
        rows = np.flatnonzero(flags & context.keep)
        if not len(rows):
            continue
        check_readable(flags, reported_role(role), columns[role], context)
        cell = quoted(columns[role].cell(rows[0]))
        context.report.mark_incomplete(
            f"unreadable {reported_role(role)}, such as {cell}", context.lines[rows]
        )


def _outcome_evidence(
    start: Floats,
    end: Floats,
    wait: Floats,
    service: Floats,
    columns: Mapping[str, TextColumn],
    unreadable: dict[str, Bools],
) -> tuple[Bools, Bools]:
    """Mark the rows whose times imply a service, and those whose times imply abandonment."""
    started, ended = ~np.isnan(start), ~np.isnan(end)
    if "start" in columns:
        served = started | (service > 0) | unreadable["start"]
        return served, ended | ("end" not in columns and wait > 0)
    if "service" in columns:
        return ~np.isnan(service) | unreadable["service"], ended | (wait > 0)
    return ended | ~np.isnan(wait), np.zeros(len(start), bool)


def _without_negatives(values: Floats, what: str, context: ReadingContext) -> Floats:
    """Replace negative durations by NaN and report them, or raise an error if most are negative."""
    values = np.where(np.abs(values) > 1e-4, np.round(values, 9), values)
    negative = values < -1e-6
    if (negative & context.keep).sum() > max(drop_nan(values[context.keep]).size / 2, 1):
        raise context.report.error(
            f"the {what} is negative here and in most rows. Check the role of each column, "
            "and set them with --column ROLE=NAME",
            context.lines[negative & context.keep][0],
        )
    context.report.mark_incomplete(f"negative {what}", context.lines[negative & context.keep])
    return np.where(negative, np.nan, np.where(values < 1e-12, 0.0, values))


def _has_unrecorded_zeros(service: Floats, context: ReadingContext) -> bool:
    """Whether more service times are 0 than rounding explains (a heuristic).

    If so, a 0 stands for a time that was not recorded.
    """
    times = drop_nan(service[context.keep])
    zeros, step = np.count_nonzero(times == 0), time_resolution(times)
    if zeros and (not times.any() or step < times[times > 0].mean() / 20):
        one_step = np.count_nonzero((times > 0) & (times < 1.5 * step))
        return bool(zeros > one_step + 3 * np.sqrt(one_step) + (2 if step >= 0.1 else 0))
    return False


def _abandoned_with_zero_service(wait: Floats, service: Floats, context: ReadingContext) -> Bools:
    """In a log without outcomes, mark the tasks whose service time of 0 means that they abandoned.

    This heuristic applies only if nearly all tasks with a service time of 0 had to wait.
    """
    zeros = context.keep & (service == 0)
    found: Bools = zeros & (wait > 0)
    convincing = _worth_a_warning(found.sum(), context) and found.sum() > 0.9 * zeros.sum()
    if not (convincing and np.any(service > 0) and _has_unrecorded_zeros(service, context)):
        return np.zeros(len(service), bool)
    context.report.warnings.append(
        f"{found.sum():,} tasks waited and have a service time of 0, and were counted as "
        "abandoned. If the log has a column of outcomes, name it with --column outcome=NAME."
    )
    return found


def _worth_a_warning(rows: float, context: ReadingContext) -> bool:
    """Whether this many rows are clearly more than 1% of the log."""
    return bool(rows > context.keep.sum() / 100 + 3)


def _report_incomplete_rows(
    outcome: Ints, arrival: Floats, wait: Floats, service: Floats, context: ReadingContext
) -> None:
    keep, lines, report = context.keep, context.lines, context.report
    if drop_nan(service[keep]).size:
        unserved = keep & (outcome == TaskOutcome.UNKNOWN)
        report.mark_incomplete("neither served nor abandoned", lines[unserved])
        _warn_about_unserved(unserved, arrival, outcome, context)
        untimed = keep & (outcome == TaskOutcome.SERVED) & np.isnan(service)
        report.mark_incomplete("served, with a service time of 0 or none", lines[untimed])
    abandoned = keep & (outcome == TaskOutcome.ABANDONED)
    report.mark_incomplete("abandoned after an unknown wait", lines[abandoned & np.isnan(wait)])


def _warn_about_unserved(
    unserved: Bools, arrival: Floats, outcome: Ints, context: ReadingContext
) -> None:
    """Warn about tasks with no outcome, except near the end, where they may still be waiting."""
    near_end = np.quantile(arrival[context.keep & (outcome == TaskOutcome.SERVED)], 0.9)
    if _worth_a_warning(np.sum(unserved & (arrival < near_end)), context):
        context.report.warnings.append(
            f"{unserved.sum():,} tasks were never served, and the log does not say when they left. "
            "The model serves them all, so its waits are longer than the log's. If they abandoned, "
            "export their wait or their end time too."
        )


def _warn_about_unknown_outcome(
    outcome_labels: LabelColumn, unknown: Bools, service: Floats, context: ReadingContext
) -> None:
    """Warn about an unknown outcome label that rarely has a service, as it may mean abandonment."""
    rows, size = unknown & context.keep, len(outcome_labels.names)
    seen = group_totals(outcome_labels.codes[rows], size=size)
    serviced = group_totals(outcome_labels.codes[rows & (service > 0)], size=size)
    suspects = np.where(serviced < seen / 10, seen, 0)
    if np.any(service > 0) and _worth_a_warning(suspects.max(), context):
        word = outcome_labels.names[suspects.argmax()]
        context.report.warnings.append(
            f"{suspects.max():,.0f} tasks have the outcome {quoted(word)} and no service, and the "
            f"model serves them all. If they abandoned, add {shell.flag('--abandoned', word)}"
        )

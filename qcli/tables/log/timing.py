"""Each task's wait, service and fate, from whichever of the columns the log has."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.tables.arrays import known, resolution, totals
from qcli.tables.cells.labels import Labels
from qcli.tables.formats.table import Column
from qcli.tables.log.durations import read_durations
from qcli.tables.log.event_times import Context, Moments, refuse_if_mostly
from qcli.tables.log.outcomes import Fate, fates_of, stated_fates
from qcli.text import shell
from qcli.text.quantities import SECONDS
from qcli.text.wording import quoted

MORE_SERVICE = "service +"  # and a number: the roles of columns that are added to the service


class Timing(NamedTuple):
    start: Floats
    end: Floats
    wait: Floats
    service: Floats
    fate: Ints
    described: dict[str, str]


def timing_of(
    moments: Moments, columns: Mapping[str, Column], outcomes: Labels | None, context: Context
) -> Timing:
    """A column of durations wins over the difference of two times."""
    nothing = np.full(len(context.lines), np.nan)
    arrival = moments.times["arrival"]
    start, end = (moments.times.get(role, nothing) for role in ("start", "end"))
    spans = {"wait": start - arrival, "service": end - start}
    given, unreadable, described = _durations(spans, moments, columns, context)
    wait, service = given.get("wait", nothing), given.get("service", nothing)
    _report_unreadable(unreadable, columns, context)

    stated = np.zeros(len(arrival), np.int64)
    if outcomes:
        title, worked = columns["outcome"].name, _first(service, end - start)
        stated = stated_fates(outcomes, worked, title, context.options, context.ledger)
    elif context.options.abandoned:
        raise context.ledger.refusal(
            "there is no column of outcomes. Name it with --column outcome=NAME",
            place="--abandoned",
        )
    elif "start" not in columns:
        stated[_waited_for_nothing(wait, service, context)] = Fate.ABANDONED
    fate = fates_of(stated, *_signs(start, end, wait, service, columns, unreadable))
    served, abandoned = fate == Fate.SERVED, fate == Fate.ABANDONED

    if "start" not in columns:
        start = _first(end - service, arrival + wait)
    wait = _first(wait, np.where(abandoned, end, start) - arrival)
    service = _first(service, end - start)
    if columns.get("start") == columns["arrival"] and "wait" not in columns:
        wait = nothing
    wait = _not_negative(np.where(served | abandoned, wait, np.nan), "wait", context)
    service = _not_negative(np.where(served, service, np.nan), "service time", context)
    start = np.where(served, _first(start, arrival + wait), np.nan)
    end = np.where(served, _first(end, start + service), arrival + np.where(abandoned, wait, 0))
    if _has_unrecorded_zeros(service, context):
        service[service == 0] = np.nan
    for role in (role for role in given if role.startswith(MORE_SERVICE)):
        service = service + np.nan_to_num(_not_negative(given[role], "service time", context))
        end = np.where(np.isnan(service), end, np.fmax(end, start + service))
    _report_gaps(fate, arrival, wait, service, context)
    if outcomes:
        _question_outcomes(outcomes, (stated == Fate.UNKNOWN) & ~abandoned, service, context)
    return Timing(
        start, np.where(fate == Fate.UNKNOWN, np.nan, end), wait, service, fate, described
    )


def _first(best: Floats, otherwise: Floats) -> Floats:
    return np.where(np.isnan(best), otherwise, best)


def _durations(
    spans: dict[str, Floats], moments: Moments, columns: Mapping[str, Column], context: Context
) -> tuple[dict[str, Floats], dict[str, Bools], dict[str, str]]:
    usual = next(unit for unit, size in SECONDS.items() if size == moments.unit)
    if "start" not in columns and "end" in columns:
        spans["service"] = moments.times["end"] - moments.times["arrival"]
    unknown = np.full(len(context.lines), np.nan)
    spans |= {role: unknown for role in columns if role.startswith(MORE_SERVICE)}
    read = {
        role: read_durations(columns[role], context, span, usual)
        for role, span in spans.items()
        if role in columns
    }
    settled = [column.unit for column in read.values() if column.unit and not column.assumed]
    for role in [role for role, column in read.items() if column.assumed]:
        if settled:  # the other column's unit is the best guess
            read[role] = read_durations(columns[role], context, spans[role], settled[0])
        elif moments.axis != "elapsed":
            context.ledger.warnings.append(
                f"{quoted(columns[role].name)} has no unit, and was read as seconds. "
                "If that is wrong, add --duration-unit min, or whichever it is."
            )
    return (
        {role: column.seconds for role, column in read.items()},
        moments.unreadable | {role: column.unreadable for role, column in read.items()},
        {role: column.described for role, column in read.items()},
    )


def _report_unreadable(
    unreadable: dict[str, Bools], columns: Mapping[str, Column], context: Context
) -> None:
    for role, flags in unreadable.items():
        rows = np.flatnonzero(flags & context.keep)
        if not len(rows):
            continue
        named = "service" if role.startswith(MORE_SERVICE) else role
        refuse_if_mostly(flags, named, columns[role], context)
        cell = quoted(columns[role].cell(rows[0]))
        context.ledger.keep_in_part(f"unreadable {named}, such as {cell}", context.lines[rows])


def _signs(
    start: Floats,
    end: Floats,
    wait: Floats,
    service: Floats,
    columns: Mapping[str, Column],
    unreadable: dict[str, Bools],
) -> tuple[Bools, Bools]:
    """Which rows' times show a service, and which show that the task gave up."""
    started, ended = ~np.isnan(start), ~np.isnan(end)
    if "start" in columns:
        served = started | (service > 0) | unreadable["start"]
        return served, ended | ("end" not in columns and wait > 0)
    if "service" in columns:
        return ~np.isnan(service) | unreadable["service"], ended | (wait > 0)
    return ended | ~np.isnan(wait), np.zeros(len(start), bool)


def _not_negative(values: Floats, what: str, context: Context) -> Floats:
    values = np.where(np.abs(values) > 1e-4, np.round(values, 9), values)
    negative = values < -1e-6
    if (negative & context.keep).sum() > max(known(values[context.keep]).size / 2, 1):
        raise context.ledger.refusal(
            f"the {what} is negative here and in most rows. Check which column is taken for "
            "which time, and set them with --column ROLE=NAME",
            context.lines[negative & context.keep][0],
        )
    context.ledger.keep_in_part(f"negative {what}", context.lines[negative & context.keep])
    return np.where(negative, np.nan, np.where(values < 1e-12, 0.0, values))


def _has_unrecorded_zeros(service: Floats, context: Context) -> bool:
    """Zeros that rounding cannot explain stand for times that were not recorded."""
    times = known(service[context.keep])
    zeros, step = np.count_nonzero(times == 0), resolution(times)
    if zeros and (not times.any() or step < times[times > 0].mean() / 20):
        next_up = np.count_nonzero((times > 0) & (times < 1.5 * step))
        return bool(zeros > next_up + 3 * np.sqrt(next_up) + (2 if step >= 0.1 else 0))
    return False


def _waited_for_nothing(wait: Floats, service: Floats, context: Context) -> Bools:
    """With no outcome, a service of 0 means giving up, if nearly all such tasks had to wait."""
    zeros = context.keep & (service == 0)
    found: Bools = zeros & (wait > 0)
    telling = _is_notable(found.sum(), context) and found.sum() > 0.9 * zeros.sum()
    if not (telling and np.any(service > 0) and _has_unrecorded_zeros(service, context)):
        return np.zeros(len(service), bool)
    context.ledger.warnings.append(
        f"{found.sum():,} tasks waited and have a service time of 0, and were taken to have given "
        "up. If the log has a column that says otherwise, name it with --column outcome=NAME."
    )
    return found


def _is_notable(rows: float, context: Context) -> bool:
    return bool(rows > context.keep.sum() / 100 + 3)


def _report_gaps(
    fate: Ints, arrival: Floats, wait: Floats, service: Floats, context: Context
) -> None:
    keep, lines, ledger = context.keep, context.lines, context.ledger
    if known(service[keep]).size:
        unserved = keep & (fate == Fate.UNKNOWN)
        ledger.keep_in_part("neither served nor abandoned", lines[unserved])
        _question_unserved(unserved, arrival, fate, context)
        untimed = keep & (fate == Fate.SERVED) & np.isnan(service)
        ledger.keep_in_part("served, with a service time of 0 or none", lines[untimed])
    abandoned = keep & (fate == Fate.ABANDONED)
    ledger.keep_in_part("abandoned after an unknown wait", lines[abandoned & np.isnan(wait)])


def _question_unserved(unserved: Bools, arrival: Floats, fate: Ints, context: Context) -> None:
    """Those at the end of the log may still be waiting; earlier ones were passed over."""
    later = np.quantile(arrival[context.keep & (fate == Fate.SERVED)], 0.9)
    if _is_notable(np.sum(unserved & (arrival < later)), context):
        context.ledger.warnings.append(
            f"{unserved.sum():,} tasks were never served, and the log does not say when they left. "
            "The model serves them all, so it waits longer than the log. If they gave up, export "
            "their wait or their end too."
        )


def _question_outcomes(outcomes: Labels, unknown: Bools, service: Floats, context: Context) -> None:
    """An outcome that is not known, and hardly ever has a service, may mean giving up."""
    rows, size = unknown & context.keep, len(outcomes.names)
    seen = totals(outcomes.codes[rows], size)
    serviced = totals(outcomes.codes[rows & (service > 0)], size)
    suspects = np.where(serviced < seen / 10, seen, 0)
    if np.any(service > 0) and _is_notable(suspects.max(), context):
        word = outcomes.names[suspects.argmax()]
        context.ledger.warnings.append(
            f"{suspects.max():,.0f} tasks have the outcome {quoted(word)} and no service, and the "
            f"model serves them all. If they gave up, add {shell.flag('--abandoned', word)}"
        )

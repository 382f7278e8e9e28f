"""Reading a log into arrays that have one entry for each task, in order of arrival."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.tables import column_names
from qcli.tables.cells.labels import LabelColumn, read_labels
from qcli.tables.formats.sheet import RowChunk, Sheet
from qcli.tables.formats.sources import open_sheet
from qcli.tables.formats.table import ColumnTable, TextColumn, collect_columns, data_chunks
from qcli.tables.log.event_times import EventTimes, ReadingContext, TimeAxis, read_event_times
from qcli.tables.log.filters import apply_filters
from qcli.tables.log.roles import assign_roles, column_index, warn_about_talk_time
from qcli.tables.log.timing import derive_task_times, reported_role
from qcli.tables.options import ReadingOptions
from qcli.tables.reading_report import ReadingReport
from qcli.text.wording import counted, quoted

Progress = Callable[[str, float | None], None]  # takes a message and the fraction done

_MIN_TASKS = 3
_SAMPLE_ROWS = 500
_TIME_ROLES = ["arrival", "start", "end", "date"]
_LABEL_ROLES = ("class", "priority", "server", "outcome", "station")


@dataclass(frozen=True, slots=True)
class ColumnUse:
    """The role of one column, and how its cells were read."""

    role: str
    name: str
    read_as: str


@dataclass(frozen=True, slots=True)
class TaskLog:
    """The tasks of a log, in order of arrival. Times are in seconds, and NaN where unknown."""

    format: str
    columns: tuple[ColumnUse, ...]
    unused: tuple[str, ...]  # column names
    axis: TimeAxis
    origin: float  # of a calendar: the Monday that is time 0, in seconds since 1970
    lines: Ints
    arrival: Floats
    start: Floats
    end: Floats
    wait: Floats
    service: Floats
    outcome: Ints  # values of `TaskOutcome`
    labels: dict[str, LabelColumn]  # by role; also "station", if a column has that name


def read_log(
    path: Path | None, options: ReadingOptions, report: ReadingReport, progress: Progress
) -> TaskLog:
    """Read a log from a file, or from standard input if `path` is None.

    Skipped rows and assumptions are recorded in `report`. Raises `InputError` if the log cannot be
    read or is ambiguous.
    """
    progress("Reading the log", 0.0)
    conditions = [*options.where, *chain.from_iterable(options.drop)]
    user_columns = [*options.columns.values(), *(condition.column for condition in conditions)]
    user_columns += options.columns.get("service", "").split("+")
    sheet = open_sheet(
        path, frozenset(map(column_names.name_key, filter(None, user_columns))), report
    )
    chunks = data_chunks(sheet, report)
    first = _without_unit_row(next(chunks, None), sheet, report)
    roles = assign_roles(sheet.header, first.rows[:_SAMPLE_ROWS], options, report)
    warn_about_talk_time(roles, sheet.header, options, report)
    filtered = {
        c.column: column_index(
            c.column, sheet.header, "--where" if c in options.where else "--drop", report
        )
        for c in conditions
    }
    keys = list(map(column_names.name_key, sheet.header))
    station = {"station": keys.index("station")} if "station" in keys else {}
    if station.get("station") in roles.values():
        station = {}
    table = collect_columns(
        sheet.header,
        chain([first], chunks),
        {*roles.values(), *filtered.values(), *station.values()},
        lambda done: progress("Reading the log", done and 0.5 * done),
    )
    keep = apply_filters(
        {n: table.columns[i] for n, i in filtered.items()}, table.lines, options, report
    )
    context = ReadingContext(table.lines, keep, options, report, sheet.comma_is_decimal)
    progress("Reading the times", 0.5)
    return _build_log(sheet, table, roles | station, context)


def _without_unit_row(first: RowChunk | None, sheet: Sheet, report: ReadingReport) -> RowChunk:
    """Return the first chunk. If it starts with a row of units, merge that into the header."""
    if first is None:
        _check_invalid_rows(report)
        raise report.error("has a header and no rows. Check that the export worked")
    top = first.rows[0]
    if len(first.rows) == 1 or any(letter.isdigit() for cell in top for letter in cell):
        return first
    for index, cell in enumerate(top):
        if column_names.stated_unit(cell):
            sheet.header[index] += f" ({cell.strip('()[] ')})"
    report.skip("a second row of the header", first.lines[:1], invalid=False)
    return RowChunk(first.rows[1:], first.lines[1:], first.done)


def _build_log(
    sheet: Sheet, table: ColumnTable, roles: dict[str, int], context: ReadingContext
) -> TaskLog:
    columns = {role: table.columns[index] for role, index in roles.items()}
    time_columns = {role: columns[role] for role in _TIME_ROLES if role in columns}
    event_times = read_event_times(
        time_columns, context, has_durations="wait" in roles or "service" in roles
    )
    _skip_rows_without_arrival(event_times, time_columns, context)
    labels = {role: read_labels(columns[role]) for role in _LABEL_ROLES if role in columns}
    timing = derive_task_times(event_times, columns, labels.get("outcome"), context)
    rows = _rows_by_arrival(event_times.times["arrival"], context.keep)
    labels = {role: values.select(rows) for role, values in labels.items()}
    descriptions = (
        event_times.descriptions
        | timing.descriptions
        | {r: _describe_labels(v) for r, v in labels.items()}
    )
    return TaskLog(
        format=sheet.format,
        columns=tuple(
            ColumnUse(reported_role(role), column.name, descriptions.get(role, "unreadable"))
            for role, column in columns.items()
        ),
        unused=tuple(n for i, n in enumerate(sheet.header) if n and i not in table.columns),
        axis=event_times.axis,
        origin=event_times.origin,
        lines=table.lines[rows],
        arrival=event_times.times["arrival"][rows],
        start=timing.start[rows],
        end=timing.end[rows],
        wait=timing.wait[rows],
        service=timing.service[rows],
        outcome=timing.outcome[rows],
        labels=labels,
    )


def _skip_rows_without_arrival(
    event_times: EventTimes, columns: dict[str, TextColumn], context: ReadingContext
) -> None:
    """Remove the rows that have no arrival time from `context.keep`, and report them."""
    report, keep = context.report, context.keep
    no_arrival = keep & np.isnan(event_times.times["arrival"])
    for role in ("arrival", "date"):
        rows = np.flatnonzero(no_arrival & event_times.unreadable.get(role, False))
        if len(rows):
            cell = quoted(columns[role].cell(rows[0]))
            report.skip(f"unreadable {role}, such as {cell}", context.lines[rows])
            no_arrival[rows] = False
    report.skip("no time of arrival", context.lines[no_arrival])
    keep &= ~np.isnan(event_times.times["arrival"])
    _check_invalid_rows(report, int(keep.sum()))
    if keep.sum() < _MIN_TASKS:
        raise report.error(
            f"has {counted(int(keep.sum()), 'usable row')}, too few to fit. Export a longer period"
        )


def _check_invalid_rows(report: ReadingReport, kept: int = 0) -> None:
    """Raise an input error if most rows are invalid, and warn if over 1% are."""
    if report.invalid_rows > kept:
        worst = max(report.skipped, key=lambda issue: (issue.reason[:2] != "--", issue.rows))
        raise report.error(
            f"most rows cannot be used, including this one: {worst.reason}. Check the separators, "
            "the header and the choice of the arrival column",
            worst.line,
        )
    if report.invalid_rows > max(kept / 100, 3):
        report.warnings.append(
            f"{counted(report.invalid_rows, 'row')} could not be read. If these are tasks, the "
            f"arrival rates are {report.invalid_rows / (report.invalid_rows + kept):.0%} too low."
        )


def _rows_by_arrival(arrival: Floats, keep: Bools) -> Ints:
    rows = np.flatnonzero(keep)
    return rows[np.argsort(arrival[rows], kind="stable")]


def _describe_labels(labels: LabelColumn) -> str:
    """List a column's labels for the report, or count them if they are many or long."""
    shown = [name or "(empty)" for name in islice(labels.names, 5)]
    if len(labels.names) > 4 or len("".join(shown)) > 30:
        return counted(sum(map(bool, labels.names)), "value")
    return ", ".join(sorted(shown))

"""A log, read: one entry in each array for each task, in order of arrival."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.tables import column_names
from qcli.tables.cells.labels import Labels, read_labels
from qcli.tables.formats.sheet import Chunk, Sheet
from qcli.tables.formats.sources import open_sheet
from qcli.tables.formats.table import Column, Table, gather, regular_chunks
from qcli.tables.formatting import counted
from qcli.tables.log.event_times import Axis, Context, Moments, read_moments
from qcli.tables.log.filters import selected
from qcli.tables.log.roles import assign_roles, column_index, question_talk_time
from qcli.tables.log.timing import MORE_SERVICE, timing_of
from qcli.tables.options import Options
from qcli.tables.reading_report import Ledger
from qcli.text.wording import quoted

Progress = Callable[[str, float | None], None]

LEAST_TASKS = 3
_SAMPLE_ROWS = 500
_TIME_ROLES = ["arrival", "start", "end", "date"]
_LABEL_ROLES = ("class", "priority", "server", "outcome", "station")


@dataclass(frozen=True, slots=True)
class ColumnUse:
    role: str
    name: str
    read_as: str


@dataclass(frozen=True, slots=True)
class Log:
    """Times are in seconds, and NaN where the log does not have them."""

    format: str
    columns: tuple[ColumnUse, ...]
    unused: tuple[str, ...]
    axis: Axis
    origin: float  # of a calendar: the Monday that is time 0, in seconds since 1970
    lines: Ints
    arrival: Floats
    start: Floats
    end: Floats
    wait: Floats
    service: Floats
    fate: Ints
    labels: dict[str, Labels]  # by role; also "station", if a column has that name


def read_log(path: Path | None, options: Options, ledger: Ledger, progress: Progress) -> Log:
    progress("Reading the log", 0.0)
    conditions = [*options.where, *chain.from_iterable(options.drop)]
    named = [*options.columns.values(), *(condition.column for condition in conditions)]
    named += options.columns.get("service", "").split("+")
    sheet = open_sheet(path, frozenset(map(column_names.key, filter(None, named))), ledger)
    chunks = regular_chunks(sheet, ledger)
    first = _first_rows(next(chunks, None), sheet, ledger)
    roles = assign_roles(sheet.header, first.rows[:_SAMPLE_ROWS], options, ledger)
    question_talk_time(roles, sheet.header, options, ledger)
    filtered = {
        c.column: column_index(
            c.column, sheet.header, "--where" if c in options.where else "--drop", ledger
        )
        for c in conditions
    }
    keys = list(map(column_names.key, sheet.header))
    station = {"station": keys.index("station")} if "station" in keys else {}
    if station.get("station") in roles.values():
        station = {}
    table = gather(
        sheet.header,
        chain([first], chunks),
        {*roles.values(), *filtered.values(), *station.values()},
        lambda done: progress("Reading the log", done and 0.5 * done),
    )
    keep = selected(
        {n: table.columns[i] for n, i in filtered.items()}, table.lines, options, ledger
    )
    context = Context(table.lines, keep, options, ledger, sheet.comma_is_decimal)
    progress("Reading the times", 0.5)
    return _tasks(sheet, table, roles | station, context)


def _first_rows(first: Chunk | None, sheet: Sheet, ledger: Ledger) -> Chunk:
    """The first chunk. A row of units under the header goes into the header."""
    if first is None:
        _check_faults(ledger)
        raise ledger.refusal("has a header and no rows. Check that the export worked")
    top = first.rows[0]
    if len(first.rows) == 1 or any(letter.isdigit() for cell in top for letter in cell):
        return first
    for index, cell in enumerate(top):
        if column_names.unit_in(cell):
            sheet.header[index] += f" ({cell.strip('()[] ')})"
    ledger.skip("a second row of the header", first.lines[:1], fault=False)
    return Chunk(first.rows[1:], first.lines[1:], first.done)


def _tasks(sheet: Sheet, table: Table, roles: dict[str, int], context: Context) -> Log:
    columns = {role: table.columns[index] for role, index in roles.items()}
    timed = {role: columns[role] for role in _TIME_ROLES if role in columns}
    moments = read_moments(timed, context, "wait" in roles or "service" in roles)
    _skip_unplaced(moments, timed, context)
    labels = {role: read_labels(columns[role]) for role in _LABEL_ROLES if role in columns}
    timing = timing_of(moments, columns, labels.get("outcome"), context)
    rows = _in_order(moments.times["arrival"], context.keep)
    labels = {role: values.of_rows(rows) for role, values in labels.items()}
    described = moments.described | timing.described | {r: _listed(v) for r, v in labels.items()}
    return Log(
        format=sheet.format,
        columns=tuple(
            ColumnUse(_shown(role), column.name, described.get(role, "unreadable"))
            for role, column in columns.items()
        ),
        unused=tuple(n for i, n in enumerate(sheet.header) if n and i not in table.columns),
        axis=moments.axis,
        origin=moments.origin,
        lines=table.lines[rows],
        arrival=moments.times["arrival"][rows],
        start=timing.start[rows],
        end=timing.end[rows],
        wait=timing.wait[rows],
        service=timing.service[rows],
        fate=timing.fate[rows],
        labels=labels,
    )


def _shown(role: str) -> str:
    return "service" if role.startswith(MORE_SERVICE) else role


def _skip_unplaced(moments: Moments, columns: dict[str, Column], context: Context) -> None:
    """Rows with no time of arrival are taken out of `context.keep`."""
    ledger, keep = context.ledger, context.keep
    lost = keep & np.isnan(moments.times["arrival"])
    for role in ("arrival", "date"):
        rows = np.flatnonzero(lost & moments.unreadable.get(role, False))
        if len(rows):
            cell = quoted(columns[role].cell(rows[0]))
            ledger.skip(f"unreadable {role}, such as {cell}", context.lines[rows])
            lost[rows] = False
    ledger.skip("no time of arrival", context.lines[lost])
    keep &= ~np.isnan(moments.times["arrival"])
    _check_faults(ledger, int(keep.sum()))
    if keep.sum() < LEAST_TASKS:
        raise ledger.refusal(
            f"has {counted(int(keep.sum()), 'usable row')}, too few to fit. Export a longer time"
        )


def _check_faults(ledger: Ledger, kept: int = 0) -> None:
    if ledger.faulty > kept:
        worst = max(ledger.skipped, key=lambda tally: (tally.reason[:2] != "--", tally.rows))
        raise ledger.refusal(
            f"most rows cannot be used, as this one: {worst.reason}. Check the separators, "
            "the header and the column that is taken for the arrival",
            worst.line,
        )
    if ledger.faulty > max(kept / 100, 3):
        ledger.warnings.append(
            f"{counted(ledger.faulty, 'row')} could not be read. If these are tasks, the rates of "
            f"arrival are {ledger.faulty / (ledger.faulty + kept):.0%} too low."
        )


def _in_order(arrival: Floats, keep: Bools) -> Ints:
    rows = np.flatnonzero(keep)
    return rows[np.argsort(arrival[rows], kind="stable")]


def _listed(labels: Labels) -> str:
    shown = [name or "(empty)" for name in islice(labels.names, 5)]
    if len(labels.names) > 4 or len("".join(shown)) > 30:
        return counted(sum(map(bool, labels.names)), "value")
    return ", ".join(sorted(shown))

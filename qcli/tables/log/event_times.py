"""Converting the arrival, start and end columns to seconds on one time axis."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.tables import column_names, limits
from qcli.tables.arrays import drop_nan
from qcli.tables.cells.amounts import is_number, read_amounts
from qcli.tables.cells.labels import cells_matching
from qcli.tables.cells.numeric_dates import are_serial_dates, packed_dates, serial_seconds
from qcli.tables.cells.shapes import MAX_CELL_LENGTH, ShapedColumn, group_by_shape
from qcli.tables.cells.timestamps import TimestampColumn, read_timestamps
from qcli.tables.formats.table import TextColumn
from qcli.tables.options import ReadingOptions
from qcli.tables.reading_report import ReadingReport
from qcli.tables.time_units import DAY, HOUR, WEEK
from qcli.text import shell
from qcli.text.quantities import SECONDS
from qcli.text.wording import counted, quoted

# Times have dates, or are clock times without dates, or are plain numbers counted from any start.
TimeAxis = Literal["calendar", "clock", "elapsed"]

_EPOCH_RANGE = (3e8, 5e9)  # 1979 to 2128
_FIRST_MONDAY = 4 * DAY  # 5 January 1970
_LONGEST_MISSING_WORD = 200  # a longer cell is free text, and is not suggested for --missing


@dataclass(frozen=True, slots=True)
class ReadingContext:
    """What the readers of all columns share."""

    lines: Ints  # the line number of each row
    keep: Bools  # the rows that have not been filtered out or skipped
    options: ReadingOptions
    report: ReadingReport
    comma_is_decimal: bool

    def blank(self, column: TextColumn, cells: ShapedColumn) -> Bools:
        """Mark the cells that are empty, or hold a placeholder or a `--missing` value."""
        if not self.options.missing:
            return cells.blank()
        return cells.blank() | cells_matching(column, self.options.missing)


@dataclass(slots=True)
class EventTimes:
    """Times by role, in seconds of local time. On a calendar, 0 is the start of a Monday."""

    axis: TimeAxis = "calendar"
    origin: float = 0.0  # of a calendar, in seconds since 1970
    unit: str = "s"  # in which elapsed times are written
    times: dict[str, Floats] = field(default_factory=dict)  # NaN if blank or unreadable
    unreadable: dict[str, Bools] = field(default_factory=dict)
    descriptions: dict[str, str] = field(default_factory=dict)


def check_readable(
    unreadable: Bools, role: str, column: TextColumn, context: ReadingContext
) -> None:
    """Raise an input error if more than half of a column's cells are unreadable."""
    rows = np.flatnonzero(unreadable & context.keep)
    if len(rows) > context.keep.sum() / 2:
        cell = column.cell(rows[0])
        example = "90, 1:30 or 1.5 min" if role in ("wait", "service") else "2026-03-31 14:05:00"
        advice = f". If it means that there is no value, add {shell.flag('--missing', cell)}"
        raise context.report.error(
            f"{quoted(cell)} is not a date or time. Write it like {example}, or name another "
            f"column with --column {role}=NAME"
            f"{advice if len(cell) <= _LONGEST_MISSING_WORD else ''}",
            context.lines[rows[0]],
            column.name,
        )


class _TimeColumn(NamedTuple):
    """A parsed column of times, which holds either timestamps or plain numbers."""

    column: TextColumn
    blank: Bools
    content: TimestampColumn | Floats


def read_event_times(
    columns: Mapping[str, TextColumn], context: ReadingContext, *, has_durations: bool
) -> EventTimes:
    """Read the time columns, by role: arrival and, optionally, start, end and date.

    `has_durations` says whether the log also has a column of waits or service times.
    """
    parsed = {role: _parse_time_column(column, context) for role, column in columns.items()}
    day_first = _is_day_first(list(parsed.values()), context)
    event_times, dated = EventTimes(), {}
    for role, cells in parsed.items():
        if isinstance(cells.content, TimestampColumn):
            values, dated[role] = cells.content.seconds(day_first=day_first), cells.content.dated
            event_times.descriptions[role] = _describe(
                cells.content, context.keep, day_first=day_first
            )
        else:
            values, on_calendar = _from_numbers(
                role, cells, event_times, context, has_durations=has_durations
            )
            dated[role] = np.full(len(values), on_calendar)
        values[cells.blank | ~(np.abs(values) < limits.SECONDS)] = np.nan
        event_times.times[role] = values
        event_times.unreadable[role] = np.isnan(values) & ~cells.blank
        check_readable(event_times.unreadable[role], role, cells.column, context)
    if event_times.axis != "elapsed":
        _add_dates_to_clock_times(event_times, dated, context)
        _align_zones(event_times, parsed, context)
        _count_from_monday(event_times, context.keep)
    elif any(isinstance(c.content, TimestampColumn) and not c.blank.all() for c in parsed.values()):
        raise context.report.error(
            "some columns of times hold plain numbers, and others dates or clock times: "
            + ", ".join(f"{role} is {quoted(cells.column.name)}" for role, cells in parsed.items())
            + ". Give each its role with --column ROLE=NAME, or none with --column ROLE="
        )
    return event_times


def _parse_time_column(column: TextColumn, context: ReadingContext) -> _TimeColumn:
    """Parse a column as plain numbers if most of its cells are numbers, and else as timestamps."""
    cells = group_by_shape(column)
    blank = context.blank(column, cells)
    counts = np.bincount(cells.codes[context.keep & ~blank], minlength=len(cells.shapes))
    common = np.argsort(-counts, kind="stable")[:200]
    numbers = sum(
        counts[code] for code in common if is_number(cells.shapes[code][:MAX_CELL_LENGTH])
    )
    if numbers <= counts[common].sum() / 2:
        return _TimeColumn(column, blank, read_timestamps(cells))
    amounts = read_amounts(cells, comma_is_decimal=context.comma_is_decimal)
    return _TimeColumn(column, blank, np.where(amounts.bare, amounts.values, np.nan))


def _is_day_first(parsed: list[_TimeColumn], context: ReadingContext) -> bool:
    """Decide whether 03/04 is 3 April: from the flags, a date past the 12th, or overnight tasks."""
    if context.options.day_first is not None:
        return context.options.day_first
    evidence: dict[str, tuple[TextColumn, int]] = {}
    for column, blank, timestamps in parsed:
        if isinstance(timestamps, TimestampColumn) and timestamps.ambiguous.any():
            first, second = timestamps.month, timestamps.day
            for order, rows in (
                ("day", (first > 12) & (first <= 31) & (second <= 12)),
                ("month", (second > 12) & (second <= 31) & (first <= 12)),
                ("ambiguous", (first != second) & (first <= 12) & (second <= 12) & context.keep),
            ):
                for row in np.flatnonzero(rows & timestamps.ambiguous & ~blank)[:1]:
                    evidence.setdefault(order, (column, int(row)))
    if ("day" in evidence) != ("month" in evidence) or not evidence:
        return "day" in evidence
    if "day" not in evidence and (overnight := _day_first_from_overnight_tasks(parsed)) is not None:
        return overnight
    column, row = evidence.get("day") or evidence["ambiguous"]
    cause = "could have the day or the month first, and no date in the log shows which"
    if "day" in evidence:
        other = context.lines[evidence["month"][1]]
        cause = f"has the day first, but line {other} has the month first"
    raise context.report.error(
        f"{quoted(column.cell(row))} {cause}. Add --day-first or --month-first",
        context.lines[row],
        column.name,
    )


def _day_first_from_overnight_tasks(parsed: list[_TimeColumn]) -> bool | None:
    """Infer the date order from overnight tasks, which the wrong order makes a month long."""
    timestamps = [cells.content for cells in parsed if isinstance(cells.content, TimestampColumn)]
    if len(timestamps) < 2:
        return None
    rows = timestamps[0].ambiguous & timestamps[-1].ambiguous
    spans = {
        order: (timestamps[-1].seconds(day_first=order) - timestamps[0].seconds(day_first=order))[
            rows
        ]
        for order in (True, False)
    }
    for order, durations in spans.items():
        differing = durations[np.abs(durations - spans[not order]) > 0]
        if len(differing) >= 3 and np.all((differing >= 0) & (differing < DAY)):
            return order
    return None


def _describe(timestamps: TimestampColumn, keep: Bools, *, day_first: bool) -> str:
    """Say how a column of timestamps was read, for the report."""
    if np.isnan(timestamps.clock[keep]).all():
        return "empty"
    if not timestamps.dated[keep].any():
        return "clock time"
    kind = "date and time" if drop_nan(timestamps.clock[keep]).any() else "date"
    return (
        f"{kind}, {'day' if day_first else 'month'} first" if timestamps.ambiguous.any() else kind
    )


def _from_numbers(
    role: str,
    cells: _TimeColumn,
    event_times: EventTimes,
    context: ReadingContext,
    *,
    has_durations: bool,
) -> tuple[Floats, bool]:
    """Convert a column of plain numbers to seconds, and say whether they count from 1970.

    Their magnitude decides whether they are dates in digits, Unix times, spreadsheet serial dates
    or elapsed times. An elapsed arrival time sets the axis and the unit of `event_times`.
    """
    assert not isinstance(cells.content, TimestampColumn)
    values, stated = cells.content, context.options.duration_unit
    usable = drop_nan(values[context.keep & ~cells.blank])
    median = float(np.median(usable[usable != 0])) if usable.any() else 0.0
    unit = column_names.stated_unit(cells.column.name)
    if event_times.axis != "elapsed":
        packed = packed_dates(values, median, role, context.options.day_first, context.report)
        if packed is not None:
            event_times.descriptions[role] = "date, in digits alone"
            return packed, True
        for name in ("s", "ms", "us", "ns"):
            if _EPOCH_RANGE[0] < median * SECONDS[name] < _EPOCH_RANGE[1] and unit in (None, name):
                event_times.descriptions[role] = f"{name} since 1970, UTC"
                return np.where(values > 0, values * SECONDS[name], np.nan), True
        # --duration-unit applies to these numbers if the log has no column of durations.
        unit_is_stated = unit or (stated and not has_durations)
        if not unit_is_stated and are_serial_dates(usable, median, role):
            event_times.descriptions[role] = "spreadsheet date"
            return serial_seconds(values), True
    if role == "date":
        return np.full(len(values), np.nan), True
    if role == "arrival":
        event_times.axis, event_times.unit = "elapsed", unit or stated or "s"
    elif event_times.axis != "elapsed":
        raise context.report.error(
            f"holds plain numbers, so it cannot be the time of {role}. If they are durations, "
            f"add --column {role}= and --column wait=NAME or --column service=NAME",
            place=cells.column.name,
        )
    unit = unit or event_times.unit
    event_times.descriptions[role] = f"{unit} from a start"
    return values * SECONDS[unit], False


def _add_dates_to_clock_times(
    event_times: EventTimes, dated: dict[str, Bools], context: ReadingContext
) -> None:
    """Give each clock time a date, from the date column or from the previous time in its row."""
    times = event_times.times
    arrival, undated = times["arrival"], ~dated["arrival"]
    if "date" in times:
        arrival[undated] += np.floor(times.pop("date")[undated] / DAY) * DAY
    elif drop_nan(arrival[undated]).size > drop_nan(arrival[~undated]).size:
        event_times.axis = "clock"
        arrival[~undated] = np.nan
        _count_midnights(arrival, context)
    else:
        arrival[undated] = np.nan
    previous = arrival
    for role in ("start", "end"):
        if role in times:
            # A time up to an hour too early is an error in the log, and not on the next day.
            next_occurrence = previous + (times[role] - previous + HOUR) % DAY - HOUR
            times[role] = np.where(dated[role], times[role], next_occurrence)
            previous = np.where(np.isnan(times[role]), previous, times[role])


def _count_midnights(arrival: Floats, context: ReadingContext) -> None:
    """Add days to undated clock times, in place: a new day starts wherever the clock jumps back."""
    rows = np.flatnonzero(~np.isnan(arrival))
    steps = np.diff(arrival[rows])
    if (steps < 0).sum() > (steps > 0).sum():  # the newest row comes first
        rows, steps = rows[::-1], -steps[::-1]
    jumps = steps < -4 * HOUR
    if jumps.sum() < len(steps) / 10:
        arrival[rows[1:]] += np.cumsum(jumps) * DAY
    days = int(np.nanmax(arrival) // DAY) + 1
    context.report.warnings.append(
        f"The log has clock times and no dates, and was read as {counted(days, 'day')}. "
        "If that is wrong, so are the rates: name the dates with --column date=NAME."
    )


def _align_zones(
    event_times: EventTimes, parsed: dict[str, _TimeColumn], context: ReadingContext
) -> None:
    """Apply UTC offsets, so that durations are true and the time of day is the local one."""
    offsets = {
        role: content.offset
        for role in event_times.times
        if isinstance(content := parsed[role].content, TimestampColumn)
        and drop_nan(content.offset).size
    }
    if not offsets:
        return
    values, counts = np.unique(drop_nan(next(iter(offsets.values()))), return_counts=True)
    common_offset = float(values[counts.argmax()])
    local: Floats | float = common_offset
    if len(values) > 1 and "arrival" in offsets:
        arrival_offsets = np.nan_to_num(offsets["arrival"], nan=common_offset)
        instants = event_times.times["arrival"] - arrival_offsets
        order = np.argsort(instants)[: drop_nan(instants).size]
        seasons = np.diff(instants[order]).sum() / (90 * DAY)
        if (
            np.ptp(values) <= HOUR
            and np.count_nonzero(np.diff(arrival_offsets[order])) <= 1 + seasons
        ):
            local = arrival_offsets  # daylight saving time
        else:
            context.report.notes.append(
                f"The log mixes time zones. Times of day are those of UTC{common_offset / HOUR:+g}."
            )
    for role, times in event_times.times.items():
        if role in offsets:
            times += np.nan_to_num(local - offsets[role])


def _count_from_monday(event_times: EventTimes, keep: Bools) -> None:
    """Count calendar times from the Monday before the first arrival, and round them to 1 µs."""
    arrivals = drop_nan(event_times.times["arrival"][keep])
    if event_times.axis == "calendar" and arrivals.size:
        event_times.origin = (arrivals.min() - _FIRST_MONDAY) // WEEK * WEEK + _FIRST_MONDAY
    for role, times in event_times.times.items():
        event_times.times[role] = np.round(times - event_times.origin, 6)

"""The columns of arrival, start and end, brought onto one axis of seconds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.tables import column_names, limits
from qcli.tables.arrays import DAY, HOUR, WEEK, known
from qcli.tables.cells.amounts import is_number, read_amounts
from qcli.tables.cells.labels import cells_among
from qcli.tables.cells.numeric_dates import are_serial_dates, packed_dates, serial_seconds
from qcli.tables.cells.shapes import LONGEST, Shaped, shaped
from qcli.tables.cells.timestamps import Stamps, read_stamps
from qcli.tables.formats.table import Column
from qcli.tables.options import Options
from qcli.tables.reading_report import Ledger
from qcli.text import shell
from qcli.text.quantities import SECONDS
from qcli.text.wording import quoted

Axis = Literal["calendar", "clock", "elapsed"]

_EPOCH_RANGE = (3e8, 5e9)  # 1979 to 2128
_FIRST_MONDAY = 4 * DAY
_LONGEST_MISSING_WORD = 200  # a longer cell is free text, and is not suggested for --missing


@dataclass(frozen=True, slots=True)
class Context:
    """What every column is read with."""

    lines: Ints
    keep: Bools
    options: Options
    ledger: Ledger
    comma_is_decimal: bool

    def blank(self, column: Column, cells: Shaped) -> Bools:
        if not self.options.missing:
            return cells.blank()
        return cells.blank() | cells_among(column, self.options.missing)


@dataclass(slots=True)
class Moments:
    """Seconds on the local clock. On a calendar, 0 is the start of a Monday."""

    axis: Axis = "calendar"
    origin: float = 0.0  # of a calendar, in seconds since 1970
    unit: float = 1.0  # of elapsed times, in seconds
    times: dict[str, Floats] = field(default_factory=dict)  # NaN if blank or unreadable
    unreadable: dict[str, Bools] = field(default_factory=dict)
    described: dict[str, str] = field(default_factory=dict)


def refuse_if_mostly(unreadable: Bools, role: str, column: Column, context: Context) -> None:
    rows = np.flatnonzero(unreadable & context.keep)
    if len(rows) > context.keep.sum() / 2:
        cell = column.cell(rows[0])
        form = "90, 1:30 or 1.5 min" if role in ("wait", "service") else "2026-03-31 14:05:00"
        advice = f". If it means that there was none, add {shell.flag('--missing', cell)}"
        raise context.ledger.refusal(
            f"{quoted(cell)} is not a date or time. Write it like {form}, or name another column "
            f"with --column {role}=NAME{advice if len(cell) <= _LONGEST_MISSING_WORD else ''}",
            context.lines[rows[0]],
            column.name,
        )


class _Cells(NamedTuple):
    column: Column
    blank: Bools
    content: Stamps | Floats


def read_moments(columns: Mapping[str, Column], context: Context, has_durations: bool) -> Moments:
    """`columns` has the roles arrival, start, end and date, of which only the first is needed."""
    read = {role: _read(column, context) for role, column in columns.items()}
    day_first = _day_first(list(read.values()), context)
    moments, dated = Moments(), {}
    for role, cells in read.items():
        if isinstance(cells.content, Stamps):
            values, dated[role] = cells.content.seconds(day_first), cells.content.dated
            moments.described[role] = _describe(cells.content, day_first, context.keep)
        else:
            values, on_calendar = _from_numbers(role, cells, moments, context, has_durations)
            dated[role] = np.full(len(values), on_calendar)
        values[cells.blank | ~(np.abs(values) < limits.SECONDS)] = np.nan
        moments.times[role] = values
        moments.unreadable[role] = np.isnan(values) & ~cells.blank
        refuse_if_mostly(moments.unreadable[role], role, cells.column, context)
    if moments.axis != "elapsed":
        _date_the_clocks(moments, dated, context)
        _align_zones(moments, read, context)
        _count_from_monday(moments, context.keep)
    elif any(isinstance(c.content, Stamps) and not c.blank.all() for c in read.values()):
        raise context.ledger.refusal(
            "some columns of times hold plain numbers, and others dates or clock times: "
            + ", ".join(f"{role} is {quoted(cells.column.name)}" for role, cells in read.items())
            + ". Give each its role with --column ROLE=NAME, or none with --column ROLE="
        )
    return moments


def _read(column: Column, context: Context) -> _Cells:
    cells = shaped(column)
    blank = context.blank(column, cells)
    counts = np.bincount(cells.codes[context.keep & ~blank], minlength=len(cells.shapes))
    common = np.argsort(-counts, kind="stable")[:200]
    numbers = sum(counts[code] for code in common if is_number(cells.shapes[code][:LONGEST]))
    if numbers <= counts[common].sum() / 2:
        return _Cells(column, blank, read_stamps(cells))
    amounts = read_amounts(cells, context.comma_is_decimal)
    return _Cells(column, blank, np.where(amounts.bare, amounts.values, np.nan))


def _day_first(read: list[_Cells], context: Context) -> bool:
    """Whether 03/04 is 3 April: as the user says, or as any date past the 12th shows."""
    if context.options.day_first is not None:
        return context.options.day_first
    shown: dict[str, tuple[Column, int]] = {}
    for column, blank, stamps in read:
        if isinstance(stamps, Stamps) and stamps.either.any():
            first, second = stamps.month, stamps.day
            for order, rows in (
                ("day", (first > 12) & (first <= 31) & (second <= 12)),
                ("month", (second > 12) & (second <= 31) & (first <= 12)),
                ("open", (first != second) & (first <= 12) & (second <= 12) & context.keep),
            ):
                for row in np.flatnonzero(rows & stamps.either & ~blank)[:1]:
                    shown.setdefault(order, (column, int(row)))
    if ("day" in shown) != ("month" in shown) or not shown:
        return "day" in shown
    if "day" not in shown and (overnight := _overnight(read)) is not None:
        return overnight
    column, row = shown.get("day") or shown["open"]
    cause = "could have the day or the month first, and no date in the log settles it"
    if "day" in shown:
        other = context.lines[shown["month"][1]]
        cause = f"has the day first, but line {other} has the month first"
    raise context.ledger.refusal(
        f"{quoted(column.cell(row))} {cause}. Add --day-first or --month-first",
        context.lines[row],
        column.name,
    )


def _overnight(read: list[_Cells]) -> bool | None:
    """Tasks that pass midnight settle it: read the other way, they would each take a month."""
    stamps = [cells.content for cells in read if isinstance(cells.content, Stamps)]
    if len(stamps) < 2:
        return None
    rows = stamps[0].either & stamps[-1].either
    spans = {
        order: (stamps[-1].seconds(order) - stamps[0].seconds(order))[rows]
        for order in (True, False)
    }
    for order, own in spans.items():
        differing = own[np.abs(own - spans[not order]) > 0]
        if len(differing) >= 3 and np.all((differing >= 0) & (differing < DAY)):
            return order
    return None


def _describe(stamps: Stamps, day_first: bool, keep: Bools) -> str:
    if np.isnan(stamps.clock[keep]).all():
        return "empty"
    if not stamps.dated[keep].any():
        return "clock time"
    kind = "date and time" if known(stamps.clock[keep]).any() else "date"
    return f"{kind}, {'day' if day_first else 'month'} first" if stamps.either.any() else kind


def _from_numbers(
    role: str, cells: _Cells, moments: Moments, context: Context, has_durations: bool
) -> tuple[Floats, bool]:
    """Seconds, and whether they count from 1970. The numbers' size tells what they are."""
    assert not isinstance(cells.content, Stamps)
    values, stated = cells.content, context.options.duration_unit
    usable = known(values[context.keep & ~cells.blank])
    typical = float(np.median(usable[usable != 0])) if usable.any() else 0.0
    unit = column_names.unit_in(cells.column.name)
    if moments.axis != "elapsed":
        packed = packed_dates(values, typical, role, context.options.day_first, context.ledger)
        if packed is not None:
            moments.described[role] = "date, in digits alone"
            return packed, True
        for name in ("s", "ms", "us", "ns"):
            if _EPOCH_RANGE[0] < typical * SECONDS[name] < _EPOCH_RANGE[1] and unit in (None, name):
                moments.described[role] = f"{name} since 1970, UTC"
                return np.where(values > 0, values * SECONDS[name], np.nan), True
        # --duration-unit speaks of these numbers, if the log has no durations for it to speak of.
        said_otherwise = unit or (stated and not has_durations)
        if not said_otherwise and are_serial_dates(usable, typical, role):
            moments.described[role] = "spreadsheet date"
            return serial_seconds(values), True
    if role == "date":
        return np.full(len(values), np.nan), True
    if role == "arrival":
        moments.axis, moments.unit = "elapsed", SECONDS[unit or stated or "s"]
    elif moments.axis != "elapsed":
        raise context.ledger.refusal(
            f"holds plain numbers, so it cannot be the time of {role}. If they are durations, "
            f"add --column {role}= and --column wait=NAME or --column service=NAME",
            place=cells.column.name,
        )
    size = SECONDS[unit] if unit else moments.unit
    moments.described[role] = f"{next(u for u in SECONDS if SECONDS[u] == size)} from a start"
    return values * size, False


def _date_the_clocks(moments: Moments, dated: dict[str, Bools], context: Context) -> None:
    """A clock time takes its day from the date column, or from the time before it in its row."""
    times = moments.times
    arrival, bare = times["arrival"], ~dated["arrival"]
    if "date" in times:
        arrival[bare] += np.floor(times.pop("date")[bare] / DAY) * DAY
    elif known(arrival[bare]).size > known(arrival[~bare]).size:
        moments.axis = "clock"
        arrival[~bare] = np.nan
        _count_midnights(arrival, context)
    else:
        arrival[bare] = np.nan
    before = arrival
    for role in ("start", "end"):
        if role in times:
            # Up to an hour too early is a fault of the log, and not the next day.
            next_occurrence = before + (times[role] - before + HOUR) % DAY - HOUR
            times[role] = np.where(dated[role], times[role], next_occurrence)
            before = np.where(np.isnan(times[role]), before, times[role])


def _count_midnights(arrival: Floats, context: Context) -> None:
    """With no dates, a log in order of time starts a new day wherever its clock jumps back."""
    rows = np.flatnonzero(~np.isnan(arrival))
    steps = np.diff(arrival[rows])
    if (steps < 0).sum() > (steps > 0).sum():  # the newest row comes first
        rows, steps = rows[::-1], -steps[::-1]
    jumps = steps < -4 * HOUR
    if jumps.sum() < len(steps) / 10:
        arrival[rows[1:]] += np.cumsum(jumps) * DAY
    days = int(np.nanmax(arrival) // DAY) + 1
    context.ledger.warnings.append(
        f"The log has clock times and no dates, and was read as {days} day{'s' * (days > 1)}. "
        "If that is wrong, so are the rates: name the dates with --column date=NAME."
    )


def _align_zones(moments: Moments, read: dict[str, _Cells], context: Context) -> None:
    """Durations follow UTC, and the time of day follows the clock on the wall."""
    offsets = {
        role: content.offset
        for role in moments.times
        if isinstance(content := read[role].content, Stamps) and known(content.offset).size
    }
    if not offsets:
        return
    values, counts = np.unique(known(next(iter(offsets.values()))), return_counts=True)
    usual = float(values[counts.argmax()])
    local: Floats | float = usual
    if len(values) > 1 and "arrival" in offsets:
        own = np.nan_to_num(offsets["arrival"], nan=usual)
        instants = moments.times["arrival"] - own
        order = np.argsort(instants)[: known(instants).size]
        seasons = np.diff(instants[order]).sum() / (90 * DAY)
        if np.ptp(values) <= HOUR and np.count_nonzero(np.diff(own[order])) <= 1 + seasons:
            local = own  # daylight saving time
        else:
            context.ledger.notes.append(
                f"The log mixes time zones. Times of day are those of UTC{usual / HOUR:+g}."
            )
    for role, times in moments.times.items():
        if role in offsets:
            times += np.nan_to_num(local - offsets[role])


def _count_from_monday(moments: Moments, keep: Bools) -> None:
    arrivals = known(moments.times["arrival"][keep])
    if moments.axis == "calendar" and arrivals.size:
        moments.origin = (arrivals.min() - _FIRST_MONDAY) // WEEK * WEEK + _FIRST_MONDAY
    for role, times in moments.times.items():
        moments.times[role] = np.round(times - moments.origin, 6)

"""The page of `qcli size`."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from qcli.decide.core.overrides import as_flags, value_text
from qcli.decide.core.standard_rows import StandardRow
from qcli.decide.core.wording import clock_text
from qcli.decide.size.result import Sizing, Staffing, StepShort
from qcli.measures.result import Row
from qcli.model.paths import parse_path
from qcli.render import standards
from qcli.render.blocks import (
    Block,
    Cell,
    Heading,
    Notes,
    Paragraph,
    StyledText,
    TableBlock,
    Verbatim,
    hidden_note,
)
from qcli.render.data import as_csv
from qcli.render.numbers import NO_VALUE, format_limit, format_row
from qcli.text import shell
from qcli.text.quantities import SECONDS, Units

_MAX_SHORT_COLUMNS = 3  # with more steps short than this, each gets a sentence
_TITLES = {
    "compatible": "the least that meets the standards",
    "incompatible": "the standards cannot be met",
    "undecided": "undecided",
}


def sizing_blocks(result: Sizing, *, show_all: bool = False) -> Iterator[Block]:
    """The answer, the standards at it and one step short of it, and the flags that apply it."""
    title = _TITLES[result.verdict]
    by_interval = bool(result.staffing) and result.staffing[0].start is not None
    if result.verdict == "compatible" and result.note:
        title = "what meets the standards"  # the note says why it may not be the least
    elif result.verdict == "compatible" and not result.proved:
        title = "the least in each interval" if by_interval else "what meets the standards"
    if result.is_net and result.best and not result.short:
        title = "the capacity of each link"
    yield Heading(f"{result.model}: {title}" if result.model else title.capitalize())
    if by_interval:
        yield from _staffing_tables(result)
    elif result.best:
        yield from _answer(result)
    yield from _standards_table(result, show_all=show_all)
    if result.note:
        yield Paragraph(
            result.note,
            "plain" if result.verdict == "compatible" else standards.TONES[result.verdict],
        )
    if result.searched:
        yield Paragraph(result.searched)
    yield standards.methods_note(result, result.confidence)
    if result.best:
        yield Paragraph("To use it:")
        yield Verbatim(shell.continued(as_flags(result.best), "  "))


def sizing_csv(result: Sizing) -> str:
    """The rows, each with the answer in a column for each path."""
    best = {path: value_text(value) for path, value in (result.best or {}).items()}
    return as_csv(row | best for row in result.to_dict()["results"])


def _answer(result: Sizing) -> Iterator[Block]:
    assert result.best
    lines = [
        [path, value_text(result.before[path] or _default_value(path)), value_text(value)]
        for path, value in result.best.items()
    ]
    of_servers = (line for line in lines if parse_path(line[0])[2:3] == ("servers",))
    for line, staff in zip(of_servers, result.staffing, strict=False):
        line.append(str(staff.scheduled))
    headers = ["path", "now", "needed"]
    if result.staffing:
        headers.append("to schedule")
    yield TableBlock(headers, [line + [""] * (len(headers) - len(line)) for line in lines])
    if result.cost and result.is_net:
        yield Paragraph(f"In all: {_capacity(result.cost, result.units)}.")
    elif result.cost and sum("servers" in parse_path(path) for path in result.best) > 1:
        yield Paragraph(f"The servers cost {result.cost:,.6g} in all.")


def _default_value(path: str) -> str:
    """The value that the file means by leaving a key out."""
    return "1" if parse_path(path)[-1] in ("servers", "count", "speed", "pace") else NO_VALUE


def _capacity(total: float, units: Units) -> str:
    per = "s" if units.size in ("bit", "B") else units.time
    if not (per and units.time):
        return format_limit(total, "size", units.size)
    return f"{format_limit(total * SECONDS[per] / SECONDS[units.time], 'size', units.size)}/{per}"


def _staffing_tables(result: Sizing) -> Iterator[Block]:
    step = min((each.end or 0) - (each.start or 0) for each in result.staffing)
    span = max(each.end or 0 for each in result.staffing)

    def between(start: float | None, end: float | None) -> str:
        end = end or 0
        if end > span * (1 + 1e-9):  # a shift that runs on into the next period
            end -= span
        return "–".join(clock_text(time, result.units, step) for time in (start or 0, end))

    several = len({each.station for each in result.staffing}) > 1
    shrinks = any(each.scheduled != each.servers for each in result.staffing)
    for station, own in groupby(result.staffing, lambda each: each.station):
        lines = [
            [between(run[0].start, run[-1].end), str(run[0].servers), str(run[0].scheduled)]
            for run in _runs(list(own))
        ]
        headers = ["interval", station if several else "at the desk"]
        if shrinks:
            headers.append("to schedule")
        yield TableBlock(headers, [line[: len(headers)] for line in lines])
        shifts = [shift for shift in result.roster if shift.station == station]
        if shifts:
            lines = [[between(shift.start, shift.end), str(shift.people)] for shift in shifts]
            total = ["in all", str(sum(shift.people for shift in shifts))]
            yield TableBlock(["shift", "people"], [*lines, total])


def _runs(staffing: list[Staffing]) -> list[list[Staffing]]:
    """Group consecutive intervals that have the same number of servers."""
    return [list(run) for _, run in groupby(staffing, lambda each: each.servers)]


def _standards_table(result: Sizing, *, show_all: bool) -> Iterator[Block]:
    rows = [row for row in result.results if isinstance(row, StandardRow)]
    place = {id(row): index for index, row in enumerate(rows)}
    shown = standards.rows_to_show(rows, show_all=show_all)
    by_station = len({row.station for row in rows} - {None}) > 1 or len(result.best or ()) > 1
    by_scenario = len({row.scenario for row in result.results}) > 1
    short_columns = result.short if len(result.short) <= _MAX_SHORT_COLUMNS else ()
    lines: list[list[Cell]] = [
        [
            row.scenario,
            standards.label(row, result.units, by_station=by_station),
            standards.bounds_text(row),
            _cell(row),
            *(_cell(short.results[place[id(row)]]) for short in short_columns),
        ]
        for row in shown
    ]
    lines += [
        [row.scenario, row.measure, "", _cell(row), *[""] * len(short_columns)]
        for row in result.results
        if not isinstance(row, StandardRow)
    ]
    headers = ["scenario", "standard", "bound", "figure"]
    headers += [
        "one step short" if len(short_columns) == 1 else _short_name(each) for each in short_columns
    ]
    if lines and by_scenario:
        yield TableBlock(headers, lines, labels=2)
    elif lines:
        yield TableBlock(headers[1:], [line[1:] for line in lines], labels=1)
    yield from hidden_note(len(rows) - len(shown), "standards")
    remarks = list(standards.interval_lines(shown, result.units, by_station=by_station))
    if len(short_columns) == 1:
        remarks.append(
            f"One step short is {short_columns[0].description or _assignments(short_columns[0])}."
        )
    if not short_columns:
        remarks += (_what_fails(short, result) for short in result.short)
    yield Notes(list(dict.fromkeys(remarks)), "plain")


def _cell(row: Row) -> Cell:
    if not isinstance(row, StandardRow) or row.verdict == "pass":
        return format_row(row)
    return StyledText(
        f"{'FAIL' if row.verdict == 'fail' else '?'} {format_row(row)}",
        standards.TONES[row.verdict],
    )


def _short_name(short: StepShort) -> str:
    """A column heading such as `desk at 3`, or `desk capacity at 9`."""
    path, value = next(iter(short.set.items()))
    words = [part for part in parse_path(path)[1:] if part and part not in ("servers", "count")]
    return f"{' '.join(words)} at {value}"


def _assignments(short: StepShort) -> str:
    return ", ".join(f"{path}={value_text(value)}" for path, value in short.set.items())


def _what_fails(short: StepShort, result: Sizing) -> str:
    failing: Sequence[StandardRow] = [row for row in short.results if row.verdict != "pass"]
    if not failing:
        return f"With {_short_name(short)}, a queue grows without bound."
    name = standards.label(failing[0], result.units, by_station=True)
    return f"With {_short_name(short)}, {name} is {format_row(failing[0])}."

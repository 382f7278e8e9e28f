"""The table cells and notes on standards that `standards-check` and `size` share."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from qcli.decide.core.standard_rows import StandardRow
from qcli.decide.core.wording import windows_text
from qcli.measures.result import Result, Row
from qcli.render.blocks import Notes, StyledText, TextStyle
from qcli.render.legend import legend
from qcli.render.numbers import NO_VALUE, dimension_of, format_limit, format_number, format_quantity
from qcli.text.quantities import Units

MAX_ROWS = 30
TONES: dict[str, TextStyle] = {
    "pass": "good",
    "compatible": "good",
    "fail": "bad",
    "incompatible": "bad",
    "undecided": "uncertain",
}


def label(row: StandardRow, units: Units, *, by_station: bool) -> str:
    """The name of a row's standard, such as `mean_wait of flash at desk per 1 h`."""
    text = row.measure + (f" of {row.task_class}" if row.task_class else "")
    text += f" at {row.station}" if row.station and by_station else ""
    text += f" per {format_limit(row.per, 'time', units.time)}" if row.per else ""
    return f"{row.name}: {text}" if row.name else text


def bounds_text(row: StandardRow) -> str:
    """The limits of a row's standard, such as `≥ 80%` or `30% to 85%`."""
    low, high = (
        None if limit is None else format_limit(limit, dimension_of(row.measure), row.unit)
        for limit in (row.minimum, row.maximum)
    )
    return f"{low} to {high}" if low and high else f"≥ {low}" if low else f"≤ {high}"


def margin_text(row: StandardRow) -> str:
    """The signed distance to the nearer limit."""
    lacks_interval = row.quality == "simulated" and None in (row.low, row.high)
    if row.margin is None or (lacks_interval and row.verdict == "undecided"):
        return NO_VALUE
    if abs(row.margin) <= 1e-9 * (row.value or 0.0):
        return "0"
    sign = "+" if row.margin > 0 else "-"
    size, dimension = abs(row.margin), dimension_of(row.measure)
    if dimension == "share":  # in percentage points, not as a percentage of the limit
        return f"{sign}{format_number(size * 100, 2)} pt"
    return sign + format_quantity(size, dimension, row.unit, 2)


def verdict_cell(verdict: str) -> StyledText:
    """A verdict in its colour, with a failure in capitals."""
    return StyledText("FAIL" if verdict == "fail" else verdict, TONES[verdict])


def rows_to_show(rows: Sequence[StandardRow], *, show_all: bool) -> list[StandardRow]:
    """At most `MAX_ROWS` rows in their original order, preferring those that do not pass."""
    if show_all or len(rows) <= MAX_ROWS:
        return list(rows)
    kept = sorted(range(len(rows)), key=lambda index: rows[index].verdict == "pass")[:MAX_ROWS]
    return [rows[index] for index in sorted(kept)]


def methods_note(result: Result[Row], confidence: float) -> Notes:
    """Notes on the methods used, and on why the intervals are wider than those of `simulate`."""
    run = result.run
    if any(row.quality == "simulated" for row in result.results):
        widened = (
            f"Intervals are widened to give {confidence * 100:.6g}% confidence in all verdicts."
        )
        return Notes([*legend(result.results, run).lines, widened])
    searched = [f"The search simulated {run.tasks:,} tasks, seed {run.seed}."] if run else []
    return Notes([*legend(result.results).lines, *searched])


def interval_lines(rows: Sequence[StandardRow], units: Units, *, by_station: bool) -> Iterator[str]:
    """For each standard with `per`, a sentence on the intervals in which it does not pass."""
    for row in rows:
        if row.per and row.window:
            parts = [
                f"{words} in {windows_text(found, units, row.per)}"
                for verdict, words in (("fail", "fails"), ("undecided", "is undecided"))
                if (found := [(i.start, i.end) for i in row.intervals if i.verdict == verdict])
            ]
            worst = windows_text([row.window], units, row.per)
            state = " and ".join(parts) or "holds in every interval"
            name = row.name or label(replace(row, per=None), units, by_station=by_station)
            yield f"{name} {state}; the figure is for {worst}."

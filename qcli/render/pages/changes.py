"""The summary of how each simulated scenario differs from the first."""

from collections.abc import Iterator, Sequence

from qcli.evaluate.simulate import SimulateResult
from qcli.measures.result import Row
from qcli.model.measure_registry import definition_of
from qcli.render.blocks import Block, Paragraph, TableBlock
from qcli.render.figures import (
    MAX_LINES,
    RowKey,
    cell_of,
    figure_blocks,
    hidden_count_notes,
    row_key,
)
from qcli.render.numbers import format_row


def change_blocks(result: SimulateResult, *, show_all: bool) -> Iterator[Block]:
    """The significant changes: first of the totals, then of the parts that move differently."""
    if not result.results or result.results[0].scenario == result.results[-1].scenario:
        return
    figures = {row_key(row): row for row in result.results}
    clear = _clear_changes(result, figures)
    if not clear:
        return
    first = result.results[0].scenario
    yield Paragraph(f"Clear changes from {first}, with shares in percentage points:")
    if show_all:
        yield from figure_blocks(clear, None, show_all=True)
        return
    totals = _totals(result.results)
    if whole := [row for row in clear if row_key(row) in totals]:
        yield from figure_blocks(whole, None, show_all=True)
    parts = _parts_to_show([row for row in clear if row_key(row) not in totals], whole)
    losers = [row for row in parts if _is_worse(row)]
    others = [row for row in parts if not _is_worse(row)]
    if shown := losers + others[: max(MAX_LINES - len(losers), 0)]:
        if whole:
            yield Paragraph("Changes that the totals do not show:")
        yield _table(shown, figures, first)
        yield from hidden_count_notes(**{"changes, none for the worse": len(parts) - len(shown)})


def _clear_changes(result: SimulateResult, figures: dict[RowKey, Row]) -> list[Row]:
    """The differences whose intervals exclude 0, and the figures that have become unbounded."""
    clear = [
        row
        for row in result.differences
        if max(row.low or 0.0, -(row.high or 0.0)) > 1e-9 * (figures[row_key(row)].value or 0.0)
    ]
    for row in result.results:
        before = row.unbounded and figures.get((result.results[0].scenario, *row_key(row)[1:]))
        if before and before.high is not None:
            clear.append(row)
    return clear


def _totals(rows: Sequence[Row]) -> set[RowKey]:
    """The rows of the whole system, and those of a lone station that have no such row."""
    totals = {row_key(row) for row in rows if row.station is None and row.task_class is None}
    if len({row.station for row in rows} - {None}) == 1:
        totals |= {
            row_key(row)
            for row in rows
            if row.task_class is None and (row.scenario, None, None, row.measure) not in totals
        }
    return totals


def _parts_to_show(parts: Sequence[Row], whole: Sequence[Row]) -> list[Row]:
    """The rows of stations and classes for which no broader row shows the same direction."""
    directions: dict[RowKey, bool] = {
        (row.scenario, None, None, row.measure): _rises(row) for row in whole
    }
    shown = []
    for row in sorted(parts, key=lambda row: (bool(row.task_class), bool(row.station))):
        scenario, station, task_class, measure = row_key(row)
        broader = [(None, None), (station, None), (None, task_class)]
        if all(directions.get((scenario, *place, measure)) != _rises(row) for place in broader):
            directions[row_key(row)] = _rises(row)
            shown.append(row)
    return shown


def _table(rows: Sequence[Row], figures: dict[RowKey, Row], first: str) -> TableBlock:
    lines = [
        [
            row.scenario,
            row.station or "all",
            row.task_class or "all",
            row.measure,
            cell_of(figures[first, *row_key(row)[1:]]),
            cell_of(row) if row.unbounded or not _rises(row) else f"+{format_row(row)}",
        ]
        for row in rows
    ]
    return TableBlock(["scenario", "station", "class", "measure", first, "change"], lines, labels=4)


def _rises(change: Row) -> bool:
    return change.unbounded or (change.value or 0.0) > 0


def _is_worse(change: Row) -> bool:
    definition = definition_of(change.measure)
    if definition is None or definition.better is None:
        return False
    return _rises(change) == (definition.better == "lower")

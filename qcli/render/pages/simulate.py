"""The page of `qcli simulate`, with the analytic figures beside it under `--compare`."""

from collections.abc import Iterator, Sequence

from qcli.evaluate.simulate import SimulateResult
from qcli.measures.result import Row
from qcli.numerics.grouping import grouped
from qcli.render.blocks import (
    Block,
    Cell,
    Notes,
    StyledText,
    TableBlock,
    heading_blocks,
    hidden_note,
)
from qcli.render.figures import cell_of, figure_blocks, row_key, without_repeats
from qcli.render.legend import legend
from qcli.render.pages.changes import change_blocks

_MAX_COMPARED = 60


def simulation_blocks(result: SimulateResult, *, show_all: bool = False) -> Iterator[Block]:
    """The tables of figures, the changes between scenarios, and the legend."""
    if result.theory:
        yield from _comparison(result, show_all)
    else:
        yield from figure_blocks(result.results, result.model, show_all=show_all)
        yield from change_blocks(result, show_all=show_all)
    yield legend(result.results, result.run, result.confidence)


def _comparison(result: SimulateResult, show_all: bool) -> Iterator[Block]:
    theory = {row_key(row): row for row in result.theory}
    simulated = result.results[: len(result.results) - len(result.theory)]
    scenarios = grouped(without_repeats(simulated), lambda row: row.scenario)
    outside = 0
    for name, rows in scenarios.items():
        yield from heading_blocks(
            result.model, name if len(scenarios) > 1 or name != "base" else None
        )
        shown = rows if show_all else rows[:_MAX_COMPARED]
        labels = _labels(shown)
        lines = []
        for row in _by_place(shown, labels):
            expected = theory[row_key(row)]
            outside += _is_outside(expected, row)
            lines.append(
                [*_names(row, labels), cell_of(expected), cell_of(row), _difference(expected, row)]
            )
        yield TableBlock([*labels, "theory", "simulated", "difference"], lines, labels=len(labels))
        yield from hidden_note(len(rows) - len(shown), "figures")
    if outside:
        share = f"{(1 - result.confidence) * 100:.3g}%"
        yield Notes(
            [f"* Theory lies outside the interval, as is expected for {share} of exact figures."]
        )


def _labels(rows: Sequence[Row]) -> list[str]:
    labels = []
    if len({row.station for row in rows} - {None}) > 1:
        labels.append("station")
    if any(row.task_class for row in rows):
        labels.append("class")
    return [*labels, "measure"]


def _names(row: Row, labels: list[str]) -> list[str]:
    names = {
        "station": row.station or "all",
        "class": row.task_class or "all",
        "measure": row.measure,
    }
    return [names[label] for label in labels]


def _by_place(rows: Sequence[Row], labels: list[str]) -> Iterator[Row]:
    for together in grouped(rows, lambda row: tuple(_names(row, labels[:-1]))).values():
        yield from sorted(together, key=lambda row: row.station is None)


def _is_outside(expected: Row, found: Row) -> bool:
    if expected.value is None or found.low is None or found.high is None:
        return False
    slack = 1e-6 * abs(expected.value)
    return not found.low - slack <= expected.value <= found.high + slack


def _difference(expected: Row, found: Row) -> Cell:
    """The relative difference, starred if the analytic value is outside the interval."""
    if not expected.value or found.value is None:
        return ""
    text = f"{found.value / expected.value - 1:+z.2%}"
    return StyledText(f"* {text}", "uncertain") if _is_outside(expected, found) else text

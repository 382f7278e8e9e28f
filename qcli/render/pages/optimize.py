"""The page of `qcli optimize`: the best point, what it gains, and the other candidates."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from qcli.decide.core.overrides import as_flags
from qcli.decide.optimize.axes import Axis, RangeAxis
from qcli.decide.optimize.optimize import EvaluatedPoint, Optimization, ScenarioOptimum
from qcli.decide.search.branch_and_bound import with_value
from qcli.measures.result import Row
from qcli.render.blocks import (
    Block,
    Cell,
    Heading,
    Notes,
    Paragraph,
    TableBlock,
    Verbatim,
    heading_blocks,
    hidden_note,
)
from qcli.render.figures import cell_of, figure_blocks
from qcli.render.legend import legend
from qcli.render.numbers import format_quantity, format_row
from qcli.render.plots.chart import Plot, chart_of_rows
from qcli.text import shell

_MAX_CANDIDATES = 10


def optimization_blocks(result: Optimization, *, show_all: bool = False) -> Iterator[Block]:
    """For each scenario, the best value, the candidates, and the measures at the best point."""
    for found in result.scenarios:
        named = len(result.scenarios) > 1 or found.scenario != "base"
        yield from heading_blocks(result.model, found.scenario if named else None)
        rows = [row for row in result.results if row.scenario == found.scenario]
        as_written = found.as_written
        against = (
            f", against {format_row(as_written)} as written"
            if as_written and (as_written.value is not None or as_written.unbounded)
            else ""
        )
        scope = " of the points tried" if found.is_partial else ""
        headline = f"{_objective_text(result)}{scope}: {format_row(rows[0])}{against}."
        yield Paragraph(headline, "uncertain" if found.is_partial else "good")
        winner = zip(found.axes, found.evaluated_points[0].point, strict=True)
        lines = [[axis.title, _label(axis, value, result.time_unit)] for axis, value in winner]
        if show_all or any(axis.listed for axis in found.axes):
            yield from _candidates_table(result, found, show_all=show_all)
        else:
            yield TableBlock(["varied", "best"], lines)
        yield Verbatim(shell.continued(as_flags(found.best)))
        blocks = figure_blocks(rows, None, show_all=show_all)
        yield from (block for block in blocks if not isinstance(block, Heading))
    tried = [replace(row, note=None) for found in result.scenarios for row in _shown(found)]
    notes = legend([*result.results, *tried], result.run, result.confidence).lines
    if any(row.quality == "simulated" for row in result.results):
        notes = [*notes, "The figures at the best point are from a fresh run."]
    if any(found.candidates is None for found in result.scenarios):
        notes = [*notes, "A range is sampled and then refined, which can miss a narrow optimum."]
    yield Notes(notes)


def _shown(found: ScenarioOptimum) -> Iterator[Row]:
    listed = any(axis.listed for axis in found.axes)
    yield from (each.row for each in found.evaluated_points[: None if listed else 1])
    if found.as_written:
        yield found.as_written


def _objective_text(result: Optimization) -> str:
    objective = result.objective
    of = f" of {objective.task_class}" if objective.task_class else ""
    at = f" at {objective.station}" if objective.station else ""
    return f"{'Highest' if objective.goal == 'maximize' else 'Lowest'} {objective.measure}{of}{at}"


def _label(axis: Axis, value: Any, unit: str | None) -> str:
    if isinstance(axis, RangeAxis) and axis.title.endswith("allot") and value < math.inf:
        return axis.label(value) if axis.span.unit else format_quantity(value, "time", unit, 4)
    return axis.label(value)


def _candidates_table(
    result: Optimization, found: ScenarioOptimum, *, show_all: bool
) -> Iterator[Block]:
    """One line for each combination of listed values, at the best values of the ranges for it."""
    distinct: dict[object, EvaluatedPoint] = {}
    for each in found.evaluated_points:
        listed = tuple(v for axis, v in zip(found.axes, each.point, strict=True) if axis.listed)
        distinct.setdefault(each.point if show_all else listed, each)
    shown = list(distinct.values())[: None if show_all else _MAX_CANDIDATES]
    lines: list[Sequence[Cell]] = [
        [
            *(_label(*pair, result.time_unit) for pair in zip(found.axes, each.point, strict=True)),
            cell_of(each.row),
            "best" if each is shown[0] else "tied" if each.tied else "",
        ]
        for each in shown
    ]
    titles = [_short_path(axis.title) for axis in found.axes]
    yield TableBlock([*titles, result.objective.measure, ""], lines, labels=len(titles))
    yield from hidden_note(len(distinct) - len(shown), "candidates")


def _short_path(path: str) -> str:
    return path.removeprefix("classes.").removeprefix("stations.")


def optimization_plots(result: Optimization) -> list[Plot]:
    """The objective along each range, with every other axis at its best value."""
    plots: list[Plot] = []
    for index, axis in enumerate(result.scenarios[0].axes):
        if not isinstance(axis, RangeAxis):
            continue
        series = {}
        for found in result.scenarios:
            best = found.evaluated_points[0].point
            points = [
                (each.point[index], each.row)
                for each in found.evaluated_points
                if with_value(each.point, index, best[index]) == best
                and each.point[index] < math.inf
            ]
            if len(points) > 1:
                series[found.scenario] = sorted(points, key=lambda point: point[0])
        if series:
            unit = axis.span.unit.strip() or (axis.title.endswith("allot") and result.time_unit)
            label = f"{axis.title} ({unit})" if unit else axis.title
            plots.append(chart_of_rows(result.model or _objective_text(result), label, series))
    return plots

"""The page and the plots of `qcli sweep`."""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from typing import Any

from qcli.decide.core.overrides import value_text
from qcli.decide.core.wording import duration_text
from qcli.decide.sweep import Point, PointRow, Sweep, WorstRow
from qcli.model.core import Model, Standard
from qcli.model.paths import parse_path
from qcli.numerics.grouping import grouped
from qcli.render.blocks import Block, Cell, Notes, StyledText, TableBlock, heading_blocks, title_of
from qcli.render.columns import column_header, limit_lines, narrowness
from qcli.render.figures import cell_of, hidden_count_notes
from qcli.render.legend import legend
from qcli.render.plots.chart import Plot, VerdictGrid, chart_of_rows

_MAX_LINES = 60
_MAX_COLUMNS = 10
_ROUNDING = 1e-4  # exact figures that differ by less than this share show no change
_VERDICTS = {
    "pass": StyledText("hold", "good"),
    "fail": StyledText("fail", "bad"),
    "undecided": StyledText("undecided", "uncertain"),
}
_AMOUNT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^:]*)")

Column = tuple[str, str | None, str | None, float | None]  # measure, station, class, per


def sweep_blocks(
    result: Sweep, models: Sequence[Model], *, show_all: bool = False
) -> Iterator[Block]:
    """A table for each scenario, with one line for each point."""
    verdicts = {(entry.scenario, id(entry.point)): entry.verdict for entry in result.points}
    names = _short_names(result.axes)
    for model, rows in _by_scenario(result, models):
        yield from heading_blocks(result.model, model.scenario if len(models) > 1 else None)
        columns = _columns(rows, model, show_all=show_all)
        against = _against_the_total(rows, columns, result.axes)
        columns = _columns(rows, model, show_all=show_all, also=against)
        shown = dict(list(columns.items())[: None if show_all else _MAX_COLUMNS])
        points = list(grouped(rows, lambda row: id(row.point)).values())
        lines: list[list[Cell]] = []
        for point_rows in points if show_all else points[:_MAX_LINES]:
            found, point = {_column(row): row for row in point_rows}, point_rows[0].point
            verdict = _VERDICTS.get(verdicts.get((model.scenario, id(point)), ""), "")
            cells = [cell_of(found.get(column)) for column in shown]
            lines.append(
                [*map(value_text, point.values()), *([verdict] if verdicts else []), *cells]
            )
        headers = [*names.values(), *(["standards"] if verdicts else []), *shown.values()]
        yield TableBlock(headers, lines, labels=len(names))
        yield from hidden_count_notes(
            points=len(points) - len(lines), columns=len(columns) - len(shown)
        )
        if named := ", ".join(columns[column] for column in against if column in columns):
            yield Notes([f"These do not move with the total of all classes: {named}."])
    yield legend((*result.results, *result.worst), result.run, result.confidence)


def sweep_plots(result: Sweep, models: Sequence[Model]) -> list[Plot]:
    """Curves along the first path; for two paths, also where the standards hold."""
    plots: list[Plot] = []
    if len(result.axes) == 2:
        plots += filter(None, (_region(result, model) for model in models))
    names = _short_names(result.axes)
    path, values = next(iter(result.axes.items()))
    positions, unit = _positions(values)
    x_of = dict(zip(map(value_text, values), positions or range(len(values)), strict=True))
    x_label = f"{names[path]} ({unit})" if unit else names[path]
    rows = (*result.results, *result.worst)
    columns = _columns(rows, models[0], show_all=False)
    of_standards = {
        _standard_column(each, models[0]) for each in models[0].standards
    } & columns.keys()
    bounds_move = any(parse_path(each)[0] == "standards" for each in result.axes)
    for column, label in columns.items():
        if of_standards and column not in of_standards and len(columns) > 3:
            continue
        series: dict[str, list[tuple[float, PointRow]]] = {}
        for row in (row for row in rows if _column(row) == column):
            others = [f"{names[p]} {value_text(v)}" for p, v in row.point.items() if p != path]
            name = ", ".join([row.scenario, *others] if len(models) > 1 else others)
            series.setdefault(name, []).append((x_of[value_text(row.point[path])], row))
        ordered = {
            name: sorted(points, key=lambda point: point[0]) for name, points in series.items()
        }
        title = title_of(result.model, label.removeprefix(column[0]).strip())
        levels = [] if bounds_move else [x for model in models for x in _levels(model, column)]
        chart = chart_of_rows(title, x_label, ordered, list(dict.fromkeys(levels)))
        plots.append(chart if positions else chart._replace(x_names=list(x_of)))
    return plots


def _by_scenario(result: Sweep, models: Sequence[Model]) -> Iterator[tuple[Model, list[PointRow]]]:
    rows = grouped((*result.results, *result.worst), lambda row: row.scenario)
    return ((model, rows[model.scenario]) for model in models if model.scenario in rows)


def _point_key(point: Point) -> tuple[str, ...]:
    return tuple(map(value_text, point.values()))


def _column(row: PointRow) -> Column:
    return row.measure, row.station, row.task_class, row.per if isinstance(row, WorstRow) else None


def _standard_column(standard: Standard, model: Model) -> Column:
    per = standard.per if model.period or model.horizon else None
    return str(standard.measure), standard.station, standard.task_class, per


def _columns(
    rows: Sequence[PointRow], model: Model, *, show_all: bool, also: Collection[Column] = ()
) -> dict[Column, str]:
    """The columns, with headers: the standards', each measure at its widest place, and `also`."""
    present = dict.fromkeys(map(_column, rows))
    of_standards = (_standard_column(standard, model) for standard in model.standards)
    chosen = [column for column in of_standards if column in present]
    for measure in dict.fromkeys(measure for measure, *_ in present):
        places = [column for column in present if column[0] == measure]
        widest = min(map(narrowness, places))
        chosen += [
            column
            for column in places
            if show_all or column in also or narrowness(column) == widest
        ]
    headers: dict[str, Column] = {}
    for column in chosen:
        measure, station, task_class, per = column
        header = column_header(model, measure, station, task_class)
        if per:
            header += f" worst {duration_text(per, model.units).replace(' ', '')}"
        headers.setdefault(header, column)
    return {column: header for header, column in headers.items()}


def _against_the_total(
    rows: Sequence[PointRow], shown: Collection[Column], axes: dict[str, tuple[Any, ...]]
) -> list[Column]:
    """The hidden columns of classes that do not move in the same direction as the total."""
    cells = {(_column(row), _point_key(row.point)): row for row in rows}
    following = [dict(pairwise(map(value_text, values))) for values in axes.values()]
    found: dict[Column, None] = {}
    for (column, point), row in cells.items():
        total = (column[0], column[1], None, column[3])
        if column in shown or column in found or total not in shown:
            continue
        for index, value in enumerate(point):
            neighbour = (*point[:index], following[index].get(value, ""), *point[index + 1 :])
            own = _direction(row, cells.get((column, neighbour)))
            whole = _direction(cells.get((total, point)), cells.get((total, neighbour)))
            if own and whole is not None and own != whole:
                found[column] = None
    return list(found)


def _direction(before: PointRow | None, after: PointRow | None) -> int | None:
    """1 for a rise, -1 for a fall, 0 for no change beyond error; None if a value is missing."""
    ends = []
    for row in (before, after):
        if row is None or row.value is None:
            return None
        if row.quality == "exact":
            ends.append((row.value - _ROUNDING * row.value, row.value + _ROUNDING * row.value))
        elif row.low is None or row.high is None:
            return None
        else:
            ends.append((row.low, row.high))
    (old_low, old_high), (new_low, new_high) = ends
    return (new_low > old_high) - (new_high < old_low)


def _short_names(axes: dict[str, Any]) -> dict[str, str]:
    """The last key of each path, if that is enough to tell the paths apart."""
    lasts = {path: parse_path(path)[-1] or "*" for path in axes}
    are_distinct = len(set(lasts.values())) == len(axes) and all(
        last.isidentifier() for last in lasts.values()
    )
    return lasts if are_distinct else {path: path for path in axes}


def _positions(values: Sequence[Any]) -> tuple[list[float], str]:
    """The values as numbers and their common unit, or an empty list if they are not such."""
    amounts = [amount for value in values if (amount := _AMOUNT.fullmatch(value_text(value)))]
    if len(amounts) < len(values) or len({amount[2] for amount in amounts}) > 1:
        return [], ""
    return [float(amount[1]) for amount in amounts], amounts[0][2]


def _levels(model: Model, column: Column) -> Iterator[tuple[str, float]]:
    """The limits of the standards on a column, to draw as horizontal lines."""
    for standard in model.standards:
        if _standard_column(standard, model) == column:
            yield from limit_lines(model, standard)


def _region(result: Sweep, model: Model) -> VerdictGrid | None:
    """The plot of where the standards hold on a grid of two paths."""
    holds = {
        _point_key(entry.point): {"pass": True, "fail": False}.get(entry.verdict)
        for entry in result.points
        if entry.scenario == model.scenario
    }
    if not holds:
        return None
    xs, ys = (list(map(value_text, values)) for values in result.axes.values())
    title = title_of(result.model, model.scenario, "where the standards hold")
    x_label, y_label = _short_names(result.axes).values()
    return VerdictGrid(
        title, x_label, y_label, xs, ys, [[holds.get((x, y)) for x in xs] for y in ys]
    )

"""The page and the plots of `qcli transient`."""

import math
from collections.abc import Callable, Iterator, Sequence

from qcli.decide.core.wording import clock_text
from qcli.evaluate.peaks import CLEARED_FRACTION, BacklogSummary
from qcli.evaluate.transient import TimedRow, TransientResult
from qcli.model.core import Model
from qcli.numerics.grouping import grouped
from qcli.render.blocks import Block, Cell, Notes, Paragraph, TableBlock, heading_blocks
from qcli.render.columns import column_header, limit_lines, narrowness
from qcli.render.figures import cell_of, hidden_count_notes
from qcli.render.legend import legend
from qcli.render.numbers import display_unit, format_number, format_quantity
from qcli.render.plots.chart import Plot, chart_of_rows
from qcli.text.quantities import SECONDS

_MAX_LINES = 100
_MAX_COLUMNS = 10
_FEW_COLUMNS = 5  # with more columns, mean_number is left out, as mean_queue says much the same
_MAX_CHARTS = 4
_LEAST_STEPS_TO_CLEAR = 2  # with fewer, a time read off between the rows is a guess

Column = tuple[str, str | None, str | None]  # measure, station, class
TimeText = Callable[[float], str]


def transient_blocks(
    result: TransientResult, models: Sequence[Model], *, show_all: bool = False
) -> Iterator[Block]:
    """For each scenario, the figures over time, their peaks, and when the backlog clears."""
    by_scenario = grouped(result.results, lambda row: row.scenario)
    for model in (model for model in models if model.scenario in by_scenario):
        rows, when = by_scenario[model.scenario], _time_text(result, model)
        names = [result.model, model.scenario if len(models) > 1 else None]
        yield from heading_blocks(
            *names, _start(result) if any(names) else _start(result).capitalize()
        )
        columns = _columns(rows, model, show_all)
        kinds = {column[0] for column in columns}
        if len(columns) > _FEW_COLUMNS and not show_all and {"mean_number", "mean_queue"} <= kinds:
            columns = {key: header for key, header in columns.items() if key[0] != "mean_number"}
        shown = dict(list(columns.items())[: None if show_all else _MAX_COLUMNS])
        yield from _curves(rows, shown, when, show_all, len(columns) - len(shown))
        peaks = {_column(peak): peak for peak in result.peaks if peak.scenario == model.scenario}
        lines: list[list[Cell]] = [
            [
                f"{header}, lowest" if peak.extreme == "lowest" else header,
                cell_of(peak),
                when(peak.time),
            ]
            for column, header in shown.items()
            if (peak := peaks.get(column))
        ]
        if lines:
            yield TableBlock(["measure", "peak", "at"], lines)
        for backlog in result.backlogs:
            if backlog.scenario == model.scenario:
                yield Paragraph(_backlog_text(backlog, result, model, when))
    reasons = [
        f"Simulated where markov-chain does not apply: {why}." for why in result.why_simulated
    ]
    yield Notes([*legend(result.results, result.run, result.confidence).lines, *reasons])


def transient_plots(
    result: TransientResult, models: Sequence[Model], *, chosen: bool
) -> list[Plot]:
    """A chart for each measure if they were `chosen`, or else for the queue and the standards."""
    model = models[0]
    factor, suffix = display_unit(result.until / 3, "time", result.time_unit)
    x_label = f"time ({suffix.strip()})" if suffix else "time"
    measures = list(dict.fromkeys(row.measure for row in result.results))
    if not chosen:
        judged = [str(standard.measure) for standard in model.standards] or ["mean_wait"]
        measures = [m for m in dict.fromkeys(["mean_queue", *judged]) if m in measures][
            :_MAX_CHARTS
        ]
    columns = _columns(result.results, model, show_all=False, each_place=True)
    by_column = grouped(result.results, _column)
    plots: list[Plot] = []
    for measure in measures:
        series: dict[str, list[tuple[float, TimedRow]]] = {}
        places = [column for column in columns if column[0] == measure]
        for column in places:
            place = columns[column].removeprefix(measure).strip()
            if not place and len(places) > 1:
                place = "all"
            for row in by_column[column]:
                label = ", ".join(filter(None, [row.scenario if len(models) > 1 else "", place]))
                series.setdefault(label, []).append((row.time * factor, row))
        levels = list(_levels(model, measure))
        plots.append(chart_of_rows(result.model or "", x_label, series, levels))
    return plots


def _curves(
    rows: Sequence[TimedRow], shown: dict[Column, str], when: TimeText, show_all: bool, more: int
) -> Iterator[Block]:
    instants = list(grouped(rows, lambda row: row.time).items())
    stride = 1 if show_all else -(-(len(instants) - 1) // _MAX_LINES) or 1
    lines: list[list[Cell]] = []
    for time, together in instants[::stride]:
        found = {_column(row): row for row in together}
        lines.append([when(time), *(cell_of(found.get(column)) for column in shown)])
    yield TableBlock(["time", *shown.values()], lines)
    yield from hidden_count_notes(times=len(instants) - len(lines), columns=more)


def _column(row: TimedRow) -> Column:
    return row.measure, row.station, row.task_class


def _columns(
    rows: Sequence[TimedRow], model: Model, show_all: bool, *, each_place: bool = False
) -> dict[Column, str]:
    """The columns to show, with their headers: the totals, and the figures that standards name.

    A single measure, or one in a chart, is also shown by station, or else by class.
    """
    last = rows[-1].time
    present = list(dict.fromkeys(_column(row) for row in rows if row.time == last))
    by_measure = list(grouped(present, lambda column: column[0]).values())
    by_measure.sort(key=lambda places: places[0][1] is None)  # those of stations alone come first
    chosen: list[Column] = []
    for places in by_measure:
        widest = min(map(narrowness, places))
        reach = (len(model.stations) == 1, True) if each_place or len(by_measure) == 1 else widest
        chosen += [c for c in places if show_all or narrowness(c) <= max(widest, reach)]
    judged = ((str(s.measure), s.station, s.task_class) for s in model.standards)
    headers: dict[str, Column] = {}
    for column in [*chosen, *(column for column in judged if column in present)]:
        headers.setdefault(column_header(model, *column), column)
    return {column: header for header, column in headers.items()}


def _levels(model: Model, measure: str) -> Iterator[tuple[str, float]]:
    """The bounds of the standards on a measure, as labelled horizontal lines."""
    for standard in (s for s in model.standards if str(s.measure) == measure):
        for label, limit in limit_lines(model, standard):
            yield f"{standard.task_class} {label}" if standard.task_class else label, limit


def _start(result: TransientResult) -> str:
    if isinstance(result.start, int):
        return f"from a backlog of {result.start:,}"
    return "from empty" if result.start == "empty" else "from the steady state"


def _time_text(result: TransientResult, model: Model) -> TimeText:
    """A function that formats times: as clock times if the step suits that, else in one unit."""
    seconds = SECONDS[result.time_unit] if result.time_unit else 0.0
    if 60 <= round(result.step * seconds, 6) < 86400 and round(result.step * seconds, 6) % 60 == 0:
        return lambda time: clock_text(
            round(time * seconds / 60) * 60 / seconds, model.units, result.step
        )
    factor, suffix = display_unit(result.step, "time", result.time_unit)
    return lambda time: f"{float(f'{time * factor:.6g}'):,.12g}{suffix}"


def _backlog_text(
    backlog: BacklogSummary, result: TransientResult, model: Model, when: TimeText
) -> str:
    size = f"{format_number(backlog.peak)} waiting on average"
    peak = f"The backlog peaks at {when(backlog.peak_time)}, with {size}"
    if backlog.cleared_at is not None and backlog.time_to_clear is not None:
        if backlog.time_to_clear < _LEAST_STEPS_TO_CLEAR * result.step:
            steps = math.ceil(backlog.cleared_at / result.step)
            by = when(min(steps * result.step, result.until))
            return f"{peak}. It has cleared by {by}; a shorter --step would give the exact time."
        taken = format_quantity(backlog.time_to_clear, "time", result.time_unit)
        end = when(float(f"{backlog.cleared_at:.4g}"))
        return f"{peak}. It takes {taken} to clear" + (
            f", until {end}." if backlog.peak_time else "."
        )
    if backlog.outcome == "none":
        return _no_backlog_text(backlog, result, model)
    end = when(result.until)
    if math.isclose(backlog.peak_time, result.until):
        return f"The backlog is highest at the end, with {size}. It has not cleared by {end}."
    if not backlog.normal_is_known:
        return f"{peak}. Up to {end} it is not seen to clear; its normal level is not known."
    return f"{peak}. It has not cleared by {end}."


def _no_backlog_text(backlog: BacklogSummary, result: TransientResult, model: Model) -> str:
    normal = (
        f"the normal {format_number(backlog.normal)} waiting on average" if backlog.normal else ""
    )
    if normal and backlog.peak > (1 + 2 * CLEARED_FRACTION) * (backlog.normal or 0.0):
        peak = format_number(backlog.peak)
        return f"The simulation is too short to tell the peak of {peak} from {normal}."
    beyond = f" beyond {normal}" if normal else ""
    if _changes_between_rows(result, model):
        return (
            f"The rows show no backlog{beyond}, but a profile changes between them. "
            "A shorter --step may show one."
        )
    return f"No backlog builds up{beyond}."


def _changes_between_rows(result: TransientResult, model: Model) -> bool:
    times = [time for p in model.profiles for time in (*p.starts, p.period or 0.0)]
    steps = (time / result.step for time in times if time < result.until)
    return any(abs(count - round(count)) > 1e-6 for count in steps)

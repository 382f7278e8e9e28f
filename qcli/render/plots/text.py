"""Plots in the terminal."""

import math
from collections.abc import Iterator, Sequence

from qcli.errors import printable
from qcli.render.plots.chart import MAX_CURVES, Chart, Curve, Plot, VerdictGrid

_HEIGHT = 18
_MARKERS = "•x+o*#@%"
_COLOURS = ("blue+", "orange", "green+", "magenta+", "cyan+", "red+", "gray", "blue")
_CELLS = {True: "█", False: "·", None: "?"}


def as_plot_text(plots: Sequence[Plot], width: int, *, colour: bool) -> str:
    """The plots drawn in characters, at most `width` columns wide."""
    drawn = (_chart(p, width, colour) if isinstance(p, Chart) else _region(p, width) for p in plots)
    return "\n\n".join(drawn) + "\n"


def _chart(chart: Chart, width: int, colour: bool) -> str:
    import plotext

    curves = chart.curves[:MAX_CURVES]
    heading = printable(f"{chart.title}: {chart.y_label}" if chart.title else chart.y_label)
    xs = [x for curve in curves for x in curve.x]
    ys = [y for curve in curves for y in (*curve.y, *(curve.high or ())) if y is not None]
    if not ys:
        return f"{heading}\nNo finite figure to draw."
    plotext.clear_figure()
    plotext.theme("clear")
    plotext.limit_size(False, False)
    plotext.plot_size(min(width, 120), _HEIGHT)
    for _, level in chart.levels:
        plotext.plot([min(xs), max(xs)], [level, level], marker="╌", color="red")
    for curve in curves:
        for edge in (curve.low, curve.high) if curve.low and curve.high else ():
            for piece in _pieces(curve._replace(y=edge)):
                plotext.plot(*piece, marker="·", color="gray")
    for curve, marker, tint in zip(curves, _MARKERS, _COLOURS, strict=False):
        for piece in _pieces(curve):
            plotext.plot(*piece, marker=marker, color=tint)
    y_ticks = _ticks(min(0.0, *ys), max(*ys, *(y for _, y in chart.levels), 0.0), 5, cover=True)
    plotext.ylim(y_ticks[0], y_ticks[-1])
    plotext.yticks(y_ticks, [f"{tick:g}" for tick in y_ticks])
    if chart.x_names:
        plotext.xticks(range(len(chart.x_names)), [printable(name) for name in chart.x_names])
    else:
        x_ticks = _ticks(min(xs), max(xs), 8, cover=False)
        plotext.xticks(x_ticks, [f"{tick:g}" for tick in x_ticks])
    canvas = plotext.build() if colour else plotext.uncolorize(plotext.build())
    lines = [line.rstrip() for line in canvas.rstrip().split("\n")]
    axis = printable(chart.x_label).center(min(width, 120)).rstrip()
    return "\n".join([heading, *lines, axis, *_legend(chart, width)])


def _legend(chart: Chart, width: int) -> Iterator[str]:
    """The lines of the legend."""
    entries = [
        f"{mark} {c.label}" for c, mark in zip(chart.curves, _MARKERS, strict=False) if c.label
    ]
    entries += ["· interval"] if any(curve.low for curve in chart.curves) else []
    entries += [f"╌ {label}" for label, _ in chart.levels]
    if len(chart.curves) > MAX_CURVES:
        entries.append(f"({len(chart.curves) - MAX_CURVES} more curves are not drawn)")
    line = ""
    for entry in map(printable, entries):
        if line and len(line) + 3 + len(entry) > width:
            yield line
            line = ""
        line = f"{line}   {entry}" if line else entry
    if line:
        yield line


def _pieces(curve: Curve) -> list[tuple[list[float], list[float]]]:
    """The unbroken stretches of a curve."""
    pieces: list[tuple[list[float], list[float]]] = [([], [])]
    for x, y in zip(curve.x, curve.y, strict=True):
        xs, ys = pieces[-1]
        if curve.steps and ys:
            xs.append(x)
            ys.append(ys[-1])
        if y is None:
            pieces.append(([], []))
        else:
            xs.append(x)
            ys.append(y)
    return [piece for piece in pieces if piece[0]]


def _ticks(low: float, high: float, most: int, *, cover: bool) -> list[float]:
    """Round numbers that cover the range, or lie within it."""
    if high <= low:
        return [low, low + 1] if cover else [low]
    power = 10 ** math.floor(math.log10((high - low) / most))
    step = next(power * m for m in (1, 2, 5, 10) if power * m * most >= (high - low) * (1 - 1e-9))
    first, last = round(low / step, 6), round(high / step, 6)
    ends = (math.floor(first), math.ceil(last)) if cover else (math.ceil(first), math.floor(last))
    return [index * step for index in range(ends[0], ends[1] + 1)]


def _region(region: VerdictGrid, width: int) -> str:
    y_names = [printable(name) for name in region.y_names]
    margin = max(map(len, y_names))
    available = max(width - margin - 2, 10)
    columns = range(0, len(region.x_names), math.ceil(len(region.x_names) / available))
    cell = min(available // len(columns), 8)
    lines = [printable(region.title), printable(region.y_label)]
    for name, row in reversed(list(zip(y_names, region.holds, strict=True))):
        lines.append(f"{name:>{margin}} ┤" + "".join(_CELLS[row[x]] * cell for x in columns))
    names = ""
    for position, x in enumerate(columns):
        name = printable(region.x_names[x])
        if (
            len(names) < position * cell + (not position)
            and position * cell + len(name) <= available
        ):
            names = names.ljust(position * cell) + name
    indent = " " * (margin + 1)
    lines += [f"{indent}└{'─' * cell * len(columns)}", f"{indent} {names}"]
    lines.append(f"{indent} {printable(region.x_label).center(cell * len(columns))}".rstrip())
    return "\n".join([*lines, "█ all standards hold   · one fails   ? undecided"])

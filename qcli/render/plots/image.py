"""Plots as PNG or SVG files. These need the `plot` extra."""

import math
import re
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from qcli.errors import InputError, Problem, missing_extra, printable
from qcli.files import open_output
from qcli.render.plots.chart import MAX_CURVES, Chart, Plot, VerdictGrid
from qcli.text.wording import quoted

_SUFFIXES = (".png", ".svg")
_MAX_PANELS = 12
_MAX_TICKS = 12
_MISSING_GLYPH = r"Glyph (\d+) .*missing"  # the start of matplotlib's warning
_STYLE: Any = {
    "text.parse_math": False,  # a name such as $x$ stays text
    "svg.fonttype": "none",
    "svg.hashsalt": "qcli",
    "axes.spines.top": False,
    "axes.spines.right": False,
}
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999999")
_VERDICTS = {
    True: ("all standards hold", "#009E73"),
    False: ("one fails", "#EEEEEE"),
    None: ("undecided", "#E69F00"),
}


def check_plot_file(target: Path) -> None:
    """Refuse a file that is neither PNG nor SVG, or a missing matplotlib, before any work."""
    if target.suffix.lower() not in _SUFFIXES:
        raise InputError(Problem("name a file that ends in .png or .svg", "--plot-file"))
    if find_spec("matplotlib") is None:
        raise missing_extra("plot", "--plot-file")


def save_plots(plots: Sequence[Plot], target: Path) -> list[str]:
    """Write an image with one panel for each plot, and return warnings about it."""
    check_plot_file(target)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    shown = plots[:_MAX_PANELS]
    columns = 2 if len(shown) > 3 else 1
    rows = math.ceil(len(shown) / columns)
    kind = target.suffix[1:].lower()
    with rc_context(_STYLE), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", _MISSING_GLYPH)
        figure = Figure(figsize=(8 + 5 * (columns - 1), 0.8 + 3.2 * rows), layout="constrained")
        for position, plot in enumerate(shown, 1):
            axes = figure.add_subplot(rows, columns, position)
            axes.set_title(printable(plot.title), loc="left")
            axes.set(xlabel=printable(plot.x_label), ylabel=printable(plot.y_label))
            if isinstance(plot, Chart):
                _draw_chart(axes, plot)
            else:
                _draw_region(axes, plot)
        if len(plots) > len(shown):
            figure.supxlabel(f"{len(plots) - len(shown)} more plots are not drawn")
        with open_output(target) as file:
            figure.savefig(file, format=kind, dpi=120, metadata={"Date": None})
    matches = (re.match(_MISSING_GLYPH, str(warning.message)) for warning in caught)
    missing = "".join(dict.fromkeys(chr(int(match[1])) for match in matches if match))
    if not missing or kind == "svg":  # an SVG keeps its text, and the viewer picks the font
        return []
    return [
        f"The plot's font has no glyphs for {quoted(missing)}, so {target} shows boxes in their "
        "place. An .svg file keeps every name as text."
    ]


def _draw_chart(axes: Any, chart: Chart) -> None:
    key = []
    for curve, colour in zip(chart.curves[:MAX_CURVES], _COLOURS, strict=False):
        few = len(curve.x) <= 25 and not curve.steps
        style = {
            "drawstyle": "steps-post" if curve.steps else "default",
            "marker": "o" if few else "",
        }
        [line] = axes.plot(curve.x, _gapped(curve.y), color=colour, markersize=4, **style)
        key += [(line, curve.label)] if curve.label else []
        if curve.low and curve.high:
            band = _gapped(curve.low), _gapped(curve.high)
            step = "post" if curve.steps else None
            axes.fill_between(curve.x, *band, color=colour, alpha=0.2, linewidth=0, step=step)
    for label, level in chart.levels:
        key.append((axes.axhline(level, color="#B00020", linestyle="--", linewidth=1), label))
    if chart.x_names:
        _name_ticks(axes.xaxis, chart.x_names)
    elif all(x == round(x) for curve in chart.curves for x in curve.x):
        axes.xaxis.get_major_locator().set_params(integer=True)
    xs = [(x, 0.0) for curve in chart.curves for x in curve.x]
    axes.update_datalim(xs, updatey=False)  # points without a value are on the axis too
    axes.autoscale_view()
    axes.set_ylim(bottom=min([0.0, *(y for curve in chart.curves for y in curve.y if y)]))
    axes.grid(alpha=0.25)
    if key:
        more = len(chart.curves) - MAX_CURVES
        title = f"{more} more are not drawn" if more > 0 else None
        labels = [printable(f" {label}") for _, label in key]  # matplotlib hides "_name"
        axes.legend([line for line, _ in key], labels, title=title, frameon=False)


def _draw_region(axes: Any, region: VerdictGrid) -> None:
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch

    image = [[to_rgb(_VERDICTS[holds][1]) for holds in row] for row in region.holds]
    axes.imshow(image, origin="lower", aspect="auto", interpolation="nearest")
    _name_ticks(axes.xaxis, region.x_names)
    _name_ticks(axes.yaxis, region.y_names)
    present = [verdict for verdict in _VERDICTS if any(verdict in row for row in region.holds)]
    key = [Patch(color=_VERDICTS[verdict][1], label=_VERDICTS[verdict][0]) for verdict in present]
    axes.legend(handles=key, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _name_ticks(axis: Any, names: Sequence[str]) -> None:
    positions = range(0, len(names), math.ceil(len(names) / _MAX_TICKS))
    axis.set_ticks(positions, [printable(names[position]) for position in positions])


def _gapped(values: Sequence[float | None]) -> list[float]:
    """The values with NaN for None, where matplotlib breaks the line."""
    return [math.nan if value is None else value for value in values]

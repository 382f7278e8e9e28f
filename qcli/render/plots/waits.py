"""The distribution of the wait, as a plot."""

from collections.abc import Sequence

from qcli.evaluate.wait_curves import WaitCurves
from qcli.render.blocks import title_of
from qcli.render.numbers import display_unit
from qcli.render.plots.chart import Chart, chart_of_rows


def wait_charts(found: Sequence[WaitCurves], title: str | None) -> list[Chart]:
    """For each scenario, a chart of the share of tasks that are served within each wait."""
    charts = []
    for curves in found:
        factor, suffix = display_unit(curves.times[-1], "time", curves.time_unit)
        series = {
            name or ("all" if len(curves.rows) > 1 else ""): [
                (time * factor, row) for time, row in zip(curves.times, rows, strict=True)
            ]
            for name, rows in curves.rows.items()
        }
        heading = title_of(title, curves.scenario if len(found) > 1 else None)
        chart = chart_of_rows(heading, f"wait ({suffix.strip()})" if suffix else "wait", series)
        charts.append(chart._replace(y_label="served within this wait (%)"))
    return charts

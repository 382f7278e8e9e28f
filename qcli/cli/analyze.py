"""The command `qcli analyze`."""

from functools import partial
from typing import Annotated

from qcli.analytic.selector import solve
from qcli.cli import output
from qcli.cli.options import (
    AllOption,
    FormatOption,
    ModelOptions,
    PlotOptions,
    SelectionOptions,
    UntilOption,
    flag,
)
from qcli.cli.output import Format
from qcli.evaluate.analyze import analyze
from qcli.render.pages.analyze import analysis_blocks


def command(
    source: ModelOptions,
    selected: SelectionOptions,
    plots: PlotOptions,
    method: Annotated[str | None, flag("--method", "NAME", "Use only this method.")] = None,
    until: UntilOption = None,
    form: FormatOption = Format.TABLE,
    show_all: AllOption = False,
) -> int:
    """Compute utilization, waits and losses by queueing theory.

    Each figure comes from the best analytic method; none is simulated. The plot shows the
    distribution of the wait.

    \b
    Examples:
      qcli analyze post.yaml --set stations.desk.servers=3
      qcli analyze M/M/14 --arrivals 200/h --service 3min --measure wait_p80
    """
    file, selection = source.load(until), selected.selection
    plots.check(file.path)
    result = analyze(
        file,
        selection.measures,
        stations=selection.stations,
        classes=selection.classes,
        method=method,
    )
    output.show(result, form, lambda: analysis_blocks(result, show_all=show_all))
    if plots.wanted:
        from qcli.evaluate.wait_curves import wait_curves
        from qcli.render.plots.waits import wait_charts

        curves = [
            found
            for model in file.models()
            for found in wait_curves(model, selection, partial(solve, model, method=method))
        ]
        plots.draw(wait_charts(curves, file.name), form)
    return output.exit_code(result)

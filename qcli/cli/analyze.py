from functools import partial
from typing import Annotated

from qcli.analytic.selector import solve
from qcli.cli import output
from qcli.cli.options import (
    AllOption,
    Format,
    FormatOption,
    ModelOptions,
    PlotOptions,
    SelectionOptions,
    UntilOption,
    flag,
)
from qcli.evaluate.analyze import analyze
from qcli.render.pages.analyze import analysis_blocks


def command(
    source: ModelOptions,
    figures: SelectionOptions,
    plots: PlotOptions,
    method: Annotated[str | None, flag("--method", "NAME", "Use this method alone.")] = None,
    until: UntilOption = None,
    form: FormatOption = Format.TABLE,
    show_all: AllOption = False,
) -> int:
    """What theory says: the best method for each figure.

    It never simulates. The plot is of the distribution of the wait.

    \b
    Examples:
      qcli analyze post.yaml --set stations.desk.servers=3
      qcli analyze M/M/14 --arrivals 200/h --service 3min --measure wait_p80
    """
    file, selection = source.load(until), figures.selection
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
        output.draw(wait_charts(curves, file.name), plots, form)
    return output.exit_code(result)

from typing import Annotated

from qcli.cli import output
from qcli.cli.options import (
    AllOption,
    Format,
    FormatOption,
    ModelOptions,
    PlotOptions,
    SelectionOptions,
    SimulationOptions,
    flag,
    switch,
)
from qcli.evaluate.transient import transient
from qcli.render.pages.transient import transient_blocks, transient_plots


def command(
    source: ModelOptions,
    figures: SelectionOptions,
    simulation: SimulationOptions,
    plots: PlotOptions,
    until: Annotated[
        str | None, flag("--until", "TIME", "The last time. Default: one period, or until settled.")
    ] = None,
    step: Annotated[
        str | None, flag("--step", "TIME", "Between lines. Default: for about 48 of them.")
    ] = None,
    start: Annotated[
        str, flag("--start", "START", "empty (default), steady, or a backlog of N tasks.")
    ] = "empty",
    simulate: Annotated[
        bool, switch("--simulate", "Simulate, even where theory is exact.")
    ] = False,
    form: FormatOption = Format.TABLE,
    show_all: AllOption = False,
) -> int:
    """What happens over time: through the day, in a surge, after a backlog.

    Exact where the model is Markovian, otherwise simulated. It says when the peak comes, how high
    it is, and how long the backlog takes to clear.

    \b
    Examples:
      qcli transient day.yaml --start steady --plot
      qcli transient M/M/3 --arrivals 40/h --service 4min --start 50
    """
    file, selection = source.load(), figures.selection
    plots.check(file.path)
    with output.progress_bar() as progress:
        result = transient(
            file,
            selection.measures,
            stations=selection.stations,
            classes=selection.classes,
            until=until,
            step=step,
            start=start,
            simulate=simulate,
            settings=simulation.settings(progress),
        )
    models = file.models()
    output.show(result, form, lambda: transient_blocks(result, models, show_all=show_all))
    if plots.wanted:
        output.draw(transient_plots(result, models, chosen=bool(selection.measures)), plots, form)
    return output.exit_code(result)

"""The command `qcli transient`."""

from typing import Annotated

from qcli.cli import output
from qcli.cli.options import (
    AllOption,
    FormatOption,
    ModelOptions,
    PlotOptions,
    SelectionOptions,
    SimulationOptions,
    flag,
    switch,
)
from qcli.cli.output import Format
from qcli.evaluate.transient import transient
from qcli.render.pages.transient import transient_blocks, transient_plots


def command(
    source: ModelOptions,
    selected: SelectionOptions,
    simulation: SimulationOptions,
    plots: PlotOptions,
    until: Annotated[
        str | None, flag("--until", "TIME", "End time. Default: one period, or until steady state.")
    ] = None,
    step: Annotated[
        str | None, flag("--step", "TIME", "Time between rows. Default: about 48 rows.")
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
    """Follow the queues through a day, a surge or a backlog.

    The figures are exact if the model is Markovian, and simulated otherwise. It reports the time
    and height of the peak, and how long the backlog takes to clear.

    \b
    Examples:
      qcli transient day.yaml --start steady --plot
      qcli transient M/M/3 --arrivals 40/h --service 4min --start 50
    """
    file, selection = source.load(), selected.selection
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
        plots.draw(transient_plots(result, models, chosen=bool(selection.measures)), form)
    return output.exit_code(result)

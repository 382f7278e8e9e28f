"""The command `qcli sweep`."""

from typing import Annotated

from qcli.cli import output
from qcli.cli.options import (
    AllOption,
    ClusterOption,
    FormatOption,
    ModelOptions,
    PlotOptions,
    SelectionOptions,
    SimulationOptions,
    UntilOption,
    flag,
)
from qcli.cli.output import Format
from qcli.decide.sweep import sweep
from qcli.errors import InputError
from qcli.render.pages.sweep import sweep_blocks, sweep_plots


def command(
    source: ModelOptions,
    vary: Annotated[
        list[str],
        flag("--vary", "PATH=VALUES", "a,b,c or LO..HI or LO..HI:N. Repeat it for a grid."),
    ],
    selected: SelectionOptions,
    simulation: SimulationOptions,
    plots: PlotOptions,
    until: UntilOption = None,
    cluster: ClusterOption = None,
    form: FormatOption = Format.TABLE,
    show_all: AllOption = False,
) -> int:
    """Show how the figures change with one or more parameters.

    The figures are exact where possible, and simulated otherwise. The time limit applies to each
    point, and Ctrl-C keeps the points that are finished.

    \b
    Examples:
      qcli sweep post.yaml --vary load=0.5..1.5:11 --plot
      qcli sweep post.yaml --vary stations.desk.servers=1..4 --format csv
    """
    file, selection = source.load(until), selected.selection
    plots.check(file.path)
    with output.progress_bar() as progress:
        result = sweep(
            file,
            vary,
            selection.measures,
            stations=selection.stations,
            classes=selection.classes,
            settings=simulation.settings(progress, cluster=cluster),
        )
    output.show(result, form, lambda: sweep_blocks(result, file.models(), show_all=show_all))
    if plots.wanted:
        plots.draw(sweep_plots(result, file.models()), form)
    if result.error:
        return output.BAD_INPUT if isinstance(result.error, InputError) else output.NO_ANSWER
    return output.exit_code(result) if result.complete else output.INTERRUPTED

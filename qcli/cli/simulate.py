"""The command `qcli simulate`."""

from pathlib import Path
from typing import Annotated, NamedTuple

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
    switch,
)
from qcli.cli.output import Format
from qcli.errors import InputError, Problem
from qcli.evaluate.flags import errors_for_flag
from qcli.evaluate.simulate import simulate, simulated_wait_curves
from qcli.render.pages.simulate import simulation_blocks
from qcli.render.plots.waits import wait_charts
from qcli.text import quantities


class RunOptions(NamedTuple):
    """The flags that only `simulate` has."""

    tasks: Annotated[
        str | None, flag("--tasks", "N", "Simulate N arrivals, instead of to a precision.")
    ] = None
    warmup: Annotated[
        str | None, flag("--warmup", "TIME", "Time to discard. Default: detected.")
    ] = None
    replications: Annotated[int | None, flag("--replications", "N", "Independent runs.")] = None
    plain: Annotated[bool, switch("--no-variance-reduction", "Report plain averages.")] = False
    trace: Annotated[
        Path | None, flag("--trace", "FILE", "Write a CSV file with a row for each visit.")
    ] = None


def command(
    source: ModelOptions,
    selected: SelectionOptions,
    simulation: SimulationOptions,
    run: RunOptions,
    plots: PlotOptions,
    compare: Annotated[bool, switch("--compare", "Show the analytic figures too.")] = False,
    until: UntilOption = None,
    cluster: ClusterOption = None,
    form: FormatOption = Format.TABLE,
    show_all: AllOption = False,
) -> int:
    """Simulate the model, with confidence intervals.

    Ctrl-C prints the results so far. The plot shows the distribution of the wait.

    \b
    Examples:
      qcli simulate post.yaml --precision 0.5% --compare
      qcli simulate post.yaml --scenario base --tasks 1e5 --trace visits.csv
    """
    file, selection = source.load(until), selected.selection
    plots.check(file.path)
    if run.tasks and simulation.precision:
        raise InputError(Problem("cannot be used with --precision. Give one of them", "--tasks"))
    with errors_for_flag("--tasks"):
        tasks = None if run.tasks is None else quantities.whole_number(run.tasks, 1, 10**15)
    with output.progress_bar() as progress:
        settings = simulation.settings(
            progress,
            tasks=tasks,
            warmup=run.warmup,
            replications=run.replications,
            variance_reduction=not run.plain,
            trace=run.trace,
            cluster=cluster,
        )
        result = simulate(
            file,
            selection.measures,
            stations=selection.stations,
            classes=selection.classes,
            settings=settings,
            compare=compare,
        )
    output.show(result, form, lambda: simulation_blocks(result, show_all=show_all))
    code = output.exit_code(result)
    if plots.wanted and code == output.OK:
        curves = simulated_wait_curves(file.models(), selection, settings, result)
        plots.draw(wait_charts(curves, file.name), form)
    return code

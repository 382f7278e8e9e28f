"""The command `qcli optimize`."""

from typing import Annotated, NamedTuple

from qcli.cli import output
from qcli.cli.options import (
    AllOption,
    ClusterOption,
    FormatOption,
    ModelOptions,
    PlotOptions,
    SimulationOptions,
    UntilOption,
    flag,
)
from qcli.cli.output import Format
from qcli.decide.optimize.optimize import optimize
from qcli.render.pages.optimize import optimization_blocks, optimization_plots


class GoalOptions(NamedTuple):
    """The flags that say what to optimize and what to report."""

    maximize: Annotated[
        str | None, flag("--maximize", "MEASURE", "Default: reward_share or success.")
    ] = None
    minimize: Annotated[str | None, flag("--minimize", "MEASURE", "Such as wait_p95.")] = None
    station: Annotated[str | None, flag("--station", "NAME", "The measure at this station.")] = None
    task_class: Annotated[str | None, flag("--class", "NAME", "The measure of this class.")] = None
    measure: Annotated[
        list[str] | None, flag("--measure", "NAME", "Also report this at the optimum. Repeatable.")
    ] = None


def command(
    source: ModelOptions,
    vary: Annotated[
        list[str],
        flag(
            "--vary",
            "PATH[=VALUES]",
            "allot, option, discipline, priority; or PATH=LO..HI or PATH=a,b,c. Repeatable.",
        ),
    ],
    goal: GoalOptions,
    simulation: SimulationOptions,
    plots: PlotOptions,
    until: UntilOption = None,
    cluster: ClusterOption = None,
    form: FormatOption = Format.TABLE,
    show_all: AllOption = False,
) -> int:
    """Find the best priorities, discipline or other setting.

    The figures are exact where possible. Otherwise the candidates are simulated with common random
    numbers, and the best is simulated again with new ones.

    \b
    Examples:
      qcli optimize cell.yaml --vary classes.site.allot --maximize success
      qcli optimize post.yaml --vary priority --minimize mean_wait
    """
    file = source.load(until)
    plots.check(file.path)
    with output.progress_bar() as progress:
        result = optimize(
            file,
            vary,
            goal.measure or (),
            maximize=goal.maximize,
            minimize=goal.minimize,
            station=goal.station,
            task_class=goal.task_class,
            settings=simulation.settings(progress, cluster=cluster),
        )
    output.show(result, form, lambda: optimization_blocks(result, show_all=show_all))
    if plots.wanted:
        plots.draw(optimization_plots(result), form)
    return output.INTERRUPTED if result.interrupted else output.exit_code(result)

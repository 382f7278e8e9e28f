from typing import Annotated, NamedTuple

from qcli.cli import output
from qcli.cli.options import (
    AllOption,
    ClusterOption,
    Format,
    FormatOption,
    ModelOptions,
    PlotOptions,
    SimulationOptions,
    UntilOption,
    flag,
)
from qcli.decide.optimize.optimize import optimize
from qcli.render.pages.optimize import optimization_blocks, optimization_plots


class GoalOptions(NamedTuple):
    maximize: Annotated[
        str | None, flag("--maximize", "MEASURE", "Default: reward_share or success.")
    ] = None
    minimize: Annotated[str | None, flag("--minimize", "MEASURE", "Such as wait_p95.")] = None
    station: Annotated[str | None, flag("--station", "NAME", "The measure at this station.")] = None
    task_class: Annotated[str | None, flag("--class", "NAME", "The measure of this class.")] = None
    measure: Annotated[
        list[str] | None, flag("--measure", "NAME", "Report this at the best. Repeatable.")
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
    """The best allotted time, option, discipline or priority order.

    Exact where it can be. Otherwise the contenders are simulated on common random numbers, and the
    winner is run afresh.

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
        output.draw(optimization_plots(result), plots, form)
    return output.INTERRUPTED if result.interrupted else output.exit_code(result)

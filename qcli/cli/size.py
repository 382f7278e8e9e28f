"""The command `qcli size`."""

from typing import Annotated, NamedTuple

from qcli.cli import output
from qcli.cli.options import (
    AllOption,
    ClusterOption,
    FormatOption,
    ModelOptions,
    SimulationOptions,
    UntilOption,
    flag,
)
from qcli.cli.output import Format
from qcli.cli.standards_check import EXIT_CODES
from qcli.decide.size.size import size
from qcli.render.pages.size import sizing_blocks, sizing_csv

_NOT_IN_CSV = "CSV has only the staff at the desk. For shifts and shrinkage, use --format json."


class SizeOptions(NamedTuple):
    """The flags that only `size` has."""

    vary: Annotated[
        list[str] | None, flag("--vary", "PATH", "Size this instead of the servers. Repeatable.")
    ] = None
    interval: Annotated[
        str | None, flag("--interval", "TIME", "How often the staff may change. Default: per.")
    ] = None
    shift: Annotated[
        str | None, flag("--shift", "TIME", "Add a roster with shifts of this length.")
    ] = None
    shrinkage: Annotated[
        str | None, flag("--shrinkage", "SHARE", "Share of scheduled time not spent on duty.")
    ] = None
    budget: Annotated[
        str | None,
        flag("--budget", "CAPACITY", "Total capacity to split among the links of a net."),
    ] = None


def command(
    source: ModelOptions,
    options: SizeOptions,
    simulation: SimulationOptions,
    until: UntilOption = None,
    cluster: ClusterOption = None,
    form: FormatOption = Format.TABLE,
    show_all: AllOption = False,
) -> int:
    """Find the least staff or capacity to meet the standards.

    The answer holds in every scenario. If the model has a profile, it is given for each interval.
    Exit code: 0 if there is an answer, 1 if a standard cannot be met, 3 if undecided.

    \b
    Examples:
      qcli size centre.yaml --shrinkage 30%
      qcli size day.yaml --shift 8h
      qcli size post.yaml --vary stations.desk.speed
    """
    file = source.load(until)
    with output.progress_bar() as progress:
        settings = simulation.settings(progress, cluster=cluster)
        result = size(
            file, **options._replace(vary=options.vary or [])._asdict(), settings=settings
        )
    if form == Format.CSV:
        output.write(sizing_csv(result))
        left_out = _NOT_IN_CSV if result.best and (options.shift or options.shrinkage) else None
        output.warn([*result.warnings, *filter(None, [result.note, result.searched, left_out])])
    else:
        output.show(result, form, lambda: sizing_blocks(result, show_all=show_all))
    return output.INTERRUPTED if result.interrupted else EXIT_CODES[result.verdict]

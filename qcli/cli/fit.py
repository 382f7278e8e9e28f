"""The `qcli fit` command."""

import sys
from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Argument

from qcli.cli import output
from qcli.cli.options import FormatOption, PlotOptions, SimulationOptions, flag, switch
from qcli.cli.output import Format
from qcli.errors import InputError, Problem
from qcli.files import check_target, write_text

Repeated = list[str] | None


class ReadingFlags(NamedTuple):
    """The flags that say how to read the log."""

    column: Annotated[
        Repeated,
        flag(
            "--column",
            "ROLE=NAME",
            "The column for a role: arrival, start, end, wait, service, date, class, priority, "
            "server or outcome. ROLE= uses no column, and service=A+B adds two. Repeatable.",
        ),
    ] = None
    where: Annotated[
        Repeated, flag("--where", "NAME=VALUE", "Keep only these rows; also !=. Repeatable.")
    ] = None
    drop: Annotated[
        Repeated,
        flag("--drop", "NAME=VALUE,...", "Leave out rows that match all of these. Repeatable."),
    ] = None
    abandoned: Annotated[
        Repeated, flag("--abandoned", "VALUE", "An outcome that means abandoned. Repeatable.")
    ] = None
    missing: Annotated[
        Repeated, flag("--missing", "VALUE", "A cell value that means no time. Repeatable.")
    ] = None
    priorities: Annotated[
        str | None, flag("--priorities", "A,B,...", "The log's priorities, highest first.")
    ] = None
    day_first: Annotated[bool, switch("--day-first", "03/04/2026 is 3 April.")] = False
    month_first: Annotated[bool, switch("--month-first", "03/04/2026 is 4 March.")] = False
    duration_unit: Annotated[
        str | None, flag("--duration-unit", "UNIT", "The unit of plain numbers. Default: s.")
    ] = None


class EstimationFlags(NamedTuple):
    """The flags that replace or steer the estimates."""

    servers: Annotated[str | None, flag("--servers", "N", "Use this number of servers.")] = None
    service: Annotated[
        str | None, flag("--service", "TIME", "Use exponential service with this mean.")
    ] = None
    interval: Annotated[
        str | None, flag("--interval", "TIME", "The step of the profiles, such as 30min.")
    ] = None
    period: Annotated[
        str | None, flag("--period", "TIME", "The period of the profiles, such as 1week.")
    ] = None
    steady: Annotated[bool, switch("--steady", "Fit a constant rate and staff.")] = False


def command(
    log: Annotated[
        str,
        Argument(
            metavar="LOG",
            help="A file with a row for each task: CSV, text, JSON Lines, gzip, xlsx or Parquet. "
            "- is standard input.",
            show_default=False,
        ),
    ],
    reading: ReadingFlags,
    estimation: EstimationFlags,
    simulation: SimulationOptions,
    plots: PlotOptions,
    target: Annotated[Path | None, flag("--output", "FILE", "Write the model here.")] = None,
    form: FormatOption = Format.TABLE,
) -> int:
    """Fit a model to a log, and check it against the log.

    The model goes to standard output and the report to standard error. With --format json or
    csv, the report's data goes to standard output.

    \b
    Examples:
      qcli fit calls.csv | qcli analyze -
      qcli fit tickets.xlsx --column arrival=Logged --output desk.yaml
    """
    from qcli.fitting.fit import fit
    from qcli.render.pages.fit import fit_blocks, fit_charts
    from qcli.tables.options import parse_columns

    _check_arguments(log, reading, target, plots)
    with output.progress_bar() as progress:
        result = fit(
            log,
            columns=parse_columns(reading.column or ()),
            where=reading.where or (),
            drop=reading.drop or (),
            abandoned=reading.abandoned or (),
            missing=reading.missing or (),
            priorities=reading.priorities.split(",") if reading.priorities else (),
            day_first=reading.day_first if reading.day_first or reading.month_first else None,
            duration_unit=reading.duration_unit,
            settings=simulation.settings(progress),
            **estimation._asdict(),
        )
    if target:
        write_text(target, result.model_text)
    if form in ("json", "csv"):
        output.show(result, form, list)
    else:
        if not target:
            output.write(result.model_text)
        output.tell(output.page(fit_blocks(result), form, stderr=True))
        output.warn(result.warnings)
    if plots.wanted:
        # Draw as for JSON output, because standard output is meant for another program.
        plots.draw(fit_charts(result), Format.JSON)
    return output.INTERRUPTED if result.run and result.run.stopped_by == "interrupt" else output.OK


def _check_arguments(
    log: str, reading: ReadingFlags, target: Path | None, plots: PlotOptions
) -> None:
    """Reject contradictory flags and unsafe output paths before the log is read."""
    if reading.day_first and reading.month_first:
        raise InputError(Problem("contradicts --month-first. Drop one", "--day-first"))
    if log == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("- reads the log from a pipe, and there is none. Name the log's file")
    source = Path("/dev/stdin" if log == "-" else log)
    plots.check(source)
    if target:
        check_target(target, [source])
        if plots.plot_file and plots.plot_file.resolve() == target.resolve():
            raise InputError(Problem("is the file of --output too. Name another", "--plot-file"))

"""The command `qcli standards-check`."""

from typing import Annotated

from qcli.cli import output
from qcli.cli.options import (
    AllOption,
    FormatOption,
    ModelOptions,
    SimulationOptions,
    UntilOption,
    switch,
)
from qcli.cli.output import Format
from qcli.decide.check.check import check
from qcli.render.pages.standards_check import check_blocks

EXIT_CODES = {"compatible": output.OK, "incompatible": output.FAILS, "undecided": output.NO_ANSWER}


def command(
    source: ModelOptions,
    simulation: SimulationOptions,
    no_remedies: Annotated[bool, switch("--no-remedies", "Skip the search for remedies.")] = False,
    until: UntilOption = None,
    form: FormatOption = Format.TABLE,
    show_all: AllOption = False,
) -> int:
    """Check the standards, and find changes that meet them.

    A verdict rests on an exact figure or on simulation, never on an approximation.
    Exit code: 0 if all hold, 1 if one fails, 3 if one is undecided.

    \b
    Examples:
      qcli standards-check post.yaml
      qcli standards-check post.yaml --scenario alert --set pace=1.2
    """
    file = source.load(until)
    with output.progress_bar() as progress:
        result = check(file, remedies=not no_remedies, settings=simulation.settings(progress))
    output.show(result, form, lambda: check_blocks(result, show_all=show_all))
    return output.INTERRUPTED if result.interrupted else EXIT_CODES[result.verdict]

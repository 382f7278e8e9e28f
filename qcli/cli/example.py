"""The command `qcli example`."""

from typing import Annotated

from typer import Argument

from qcli.cli import output
from qcli.cli.options import FormatOption
from qcli.cli.output import Format
from qcli.measures.result import SCHEMA_VERSION
from qcli.model.io.examples import example_names, example_summary, example_text
from qcli.render.blocks import Notes, TableBlock
from qcli.render.data import as_csv, as_json


def _names(incomplete: str) -> list[str]:
    return [name for name in example_names() if name.startswith(incomplete)]


def command(
    name: Annotated[
        str | None,
        Argument(
            metavar="[NAME]", help="The model to print.", show_default=False, autocompletion=_names
        ),
    ] = None,
    form: FormatOption = Format.TABLE,
) -> None:
    """List the example models, or print one as YAML.

    \b
    Example:
      qcli example call-centre > calls.yaml
    """
    if name:
        output.write(example_text(name))
        return
    rows = [{"name": name, "description": example_summary(name)} for name in example_names()]
    if form == Format.JSON:
        output.write(as_json({"schema": SCHEMA_VERSION, "command": "example", "results": rows}))
    elif form == Format.CSV:
        output.write(as_csv(rows))
    else:
        table = TableBlock(
            ["name", "what it shows"], [list(row.values()) for row in rows], prose=[1]
        )
        output.write(
            output.page([table, Notes(["To get one: qcli example NAME > model.yaml"])], form)
        )

"""The command `qcli schema`."""

import json

from qcli.cli import output
from qcli.cli.options import FormatOption
from qcli.cli.output import Format


def command(form: FormatOption = Format.TABLE) -> None:
    """Print the JSON Schema of the model file, for editors.

    It is JSON in every format.

    \b
    Example, with the first line to put in a model:
      qcli schema > qcli.schema.json
      # yaml-language-server: $schema=qcli.schema.json
    """
    from qcli.model.schema.json_schema import json_schema

    output.write(json.dumps(json_schema(), indent=1) + "\n")

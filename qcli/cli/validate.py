"""The command `qcli validate`."""

from qcli.cli import output
from qcli.cli.options import FormatOption, ModelOptions
from qcli.cli.output import Format
from qcli.measures.result import Result, Row, warnings_of
from qcli.render.blocks import Paragraph


def command(source: ModelOptions, form: FormatOption = Format.TABLE) -> None:
    """Check a model file, and list all its errors.

    \b
    Example:
      qcli validate post.yaml
    """
    file = source.load()
    model = file.models()[0]
    counts = {
        ("station", "stations"): len(model.stations),
        ("class", "classes"): len(model.classes) + len(model.inactive_classes),
        ("standard", "standards"): len(model.standards),
        ("scenario", "scenarios"): len(file.scenarios),
    }
    summary = ", ".join(f"{count:,} {words[count != 1]}" for words, count in counts.items())
    result: Result[Row] = Result(
        command="validate",
        model=file.name,
        time_unit=file.time_unit,
        results=(),
        warnings=warnings_of(file.models()),
    )
    name = "The model" if source.model == "-" else source.model
    output.show(result, form, lambda: [Paragraph(f"{name} is valid: {summary}.", "good")])

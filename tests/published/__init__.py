"""Values from the literature and from other software, each with its source.

The YAML files map a source to its cases. A case has a `model`, the place in the source (`where`)
and `values`. Each value is written `MEASURE [at STATION] [of CLASS]: VALUE [within TOLERANCE]`,
with a relative tolerance of 1e-6 unless one is given. A case with standards may also have the
`verdict` and the `ranges` of load and pace that `qcli.check` should report.

Longer tables have a module each: `nee1965` and `gaver2003`.
"""

import re
from pathlib import Path
from typing import NamedTuple

import yaml

DEFAULT_TOLERANCE = 1e-6  # values without their own tolerance have at least seven digits


class Expected(NamedTuple):
    """The value of one measure, with a relative tolerance."""

    measure: str
    station: str | None
    task_class: str | None
    value: float
    rel: float = DEFAULT_TOLERANCE


class PublishedCase(NamedTuple):
    """A model, as the mapping of a model file, with the values that it should give."""

    name: str
    source: str
    model: dict
    expected: list[Expected]
    verdict: str | None = None
    ranges: dict | None = None


def table(text):
    """Read a table with a header line into one dict for each row. A dash is an empty cell."""
    header, *rows = (line.split() for line in text.strip().splitlines())
    return [
        {name: _cell(cell) for name, cell in zip(header, row, strict=True) if cell != "-"}
        for row in rows
    ]


def _cell(text):
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        return text


def _expected(label, written):
    place = re.fullmatch(r"(.+?)(?: at (\S+))?(?: of (\S+))?", label).groups()
    return Expected(*place, *map(float, str(written).split(" within ")))


def _read_cases(name):
    sources = yaml.safe_load(Path(__file__).with_name(name).read_text())
    return [
        PublishedCase(
            case_name,
            f"{source}, {case['where']}" if "where" in case else source,
            case["model"],
            [_expected(label, written) for label, written in case["values"].items()],
            case.get("verdict"),
            case.get("ranges"),
        )
        for source, cases in sources.items()
        for case_name, case in cases.items()
    ]


SOFTWARE = _read_cases("software.yaml")
WORKED_EXAMPLES = _read_cases("worked_examples.yaml")

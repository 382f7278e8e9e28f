"""Helpers that tests share."""

import contextlib
import io
import json
import math
import os
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pytest

from qcli.analytic.selector import solve
from qcli.measures.query import Query
from qcli.measures.selection import Selection, select_queries
from qcli.model.io.loading import load, load_text
from qcli.model.measure_registry import parse_measure
from qcli.simulation.settings import Settings

ROOT = Path(__file__).parents[1]
CONFIGS = ROOT / "configs"


def file_of(source):
    """The ModelFile of YAML text or of a mapping."""
    return load_text(source, "model.yaml") if isinstance(source, str) else load(source)


def model_of(source, scenario="base"):
    return file_of(source).build(scenario)


def figure(model, measure, station=None, task_class=None):
    """A measure that only stations have goes to the first station if none is named."""
    parsed = parse_measure(measure, model.units)
    if station is None and parsed.stations_only:
        station = model.stations[0].name
    return Query(parsed, station, task_class)


def answer(model, measure, station=None, task_class=None, *, method=None):
    asked = figure(model, measure, station, task_class)
    return solve(model, [asked], method=method)[asked]


def exact(model, measure, station=None, task_class=None, *, method=None):
    """The value of a figure, which must be labelled exact; inf if it is unbounded."""
    found = answer(model, measure, station, task_class, method=method)
    assert found.quality == "exact", f"{measure}: {found}"
    return found.value


def assert_simulator_agrees(
    model, measures, *, method=None, tasks=400_000, widest=0.25, confidence=0.9999
):
    """Each exact figure of these measures, for every station and class, lies in its interval.

    The intervals are at 99.99%, as the suite looks at thousands. Every measure must have a figure
    that is exact and whose interval is narrow enough to have shown a fault.
    """
    from qcli.simulation.estimate import estimate

    figures = select_queries(model, Selection(measures))
    theory = {f: a for f, a in solve(model, figures, method=method).items() if a.quality == "exact"}
    settings = Settings(tasks=tasks, confidence=confidence, jobs=1)
    simulated = estimate(model, list(theory), settings).answers
    checked = set()
    for asked, expected in theory.items():
        found, value = simulated[asked], expected.value
        if value == math.inf:
            assert found.value in (math.inf, None), f"{asked}: unbounded, but simulated {found}"
            checked.add(str(asked.measure))
            continue
        assert found.low is not None, f"{asked}: {expected}, but simulated {found}"
        slack = 1e-6 * abs(value) + 1e-9
        assert found.low - slack <= value <= found.high + slack, f"{asked}: {expected}, {found}"
        if found.high - found.low <= 2 * widest * value or value == 0:
            checked.add(str(asked.measure))
    assert checked == set(measures), f"not exact, or too wide to tell: {set(measures) - checked}"


class Finished(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def run_cli(*arguments, stdin=b""):
    """Run the command in this process, as at an 80-column screen without colour."""
    from qcli.cli.main import run

    out, err = io.StringIO(), io.StringIO()
    typed = io.TextIOWrapper(io.BytesIO(stdin.encode() if isinstance(stdin, str) else stdin))
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        mock.patch.object(sys, "stdin", typed),
        mock.patch.dict(os.environ, COLUMNS="80"),
    ):
        code = run([str(argument) for argument in arguments])
    return Finished(code, out.getvalue(), err.getvalue())


def outside_file(name):
    """A file of published values or real data. They are not ours to ship, so it may be absent."""
    path = Path(os.environ.get("QCLI_TEST_DATA", "absent")) / name
    if not path.is_file():
        pytest.skip(f"QCLI_TEST_DATA does not hold {name}", allow_module_level=True)
    return path

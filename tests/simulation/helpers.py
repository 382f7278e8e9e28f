"""Running a model, and holding its intervals against known values."""

import csv
import math
from dataclasses import replace

from qcli.simulation.estimate import estimate
from qcli.simulation.settings import Settings
from tests.support import figure, model_of

SURE = 0.9999  # the suite looks at many intervals


def fixed(value):
    return {"dist": "deterministic", "mean": value}


def desk(tasks, **station):
    """One station, and one class or a dict of them."""
    classes = (
        tasks
        if all(isinstance(part, dict) and "dist" not in part for part in tasks.values())
        else {"a": tasks}
    )
    return {"stations": {"desk": station}, "classes": classes}


def run(source, names, *, until=None, **settings):
    """A name is a measure, with ` at STATION` and ` of CLASS` if need be."""
    model = replace(model_of(source), horizon=until)
    asked = {}
    for name in names:
        rest, _, task_class = name.partition(" of ")
        measure, _, station = rest.partition(" at ")
        asked[name] = figure(model, measure, station or None, task_class or None)
    options = {"tasks": 100_000, "confidence": SURE, "jobs": 1, **settings}
    found = estimate(model, list(asked.values()), Settings(**options))
    return {name: found.answers[asked[name]] for name in names}, found


def assert_covers(source, expected, *, widest=0.2, **settings):
    """Each value lies in an interval that is narrow enough to have shown an error."""
    answers, found = run(source, expected, **settings)
    for name, value in expected.items():
        answer = answers[name]
        if value == math.inf:
            assert answer.value == math.inf, f"{name}: {answer}"
            continue
        assert answer.low is not None, f"{name}: {answer}"
        slack = 1e-9 + 1e-6 * value
        assert answer.low - slack <= value <= answer.high + slack, f"{name}: {value}, {answer}"
        assert answer.high - answer.low <= 2 * widest * max(value, 0.1), f"{name}: {answer}"
    return found


def traced(source, until, folder):
    """The rows of a trace, with its times as numbers."""
    target = folder / "trace.csv"
    run(source, ["throughput"], until=until, trace=target, tasks=None, replications=2)
    times = ("arrival", "start", "end", "wait", "service")
    with target.open(encoding="utf-8") as file:
        return [
            {
                key: (round(float(cell), 9) if cell else None) if key in times else cell
                for key, cell in row.items()
            }
            for row in csv.DictReader(file)
        ]

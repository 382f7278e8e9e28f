"""The distribution of the waiting time, sampled for plots."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from qcli.measures.query import Answer, Query
from qcli.measures.result import Row
from qcli.measures.selection import Selection
from qcli.model.core import Model
from qcli.model.measure_registry import Measure

_POINTS = 40
_MAX_CLASSES = 7


class WaitCurves(NamedTuple):
    """For one scenario, the fraction of tasks that reach service within each of `times`."""

    scenario: str
    time_unit: str | None
    times: list[float]
    rows: dict[str | None, list[Row]]  # by class


def wait_curves(
    model: Model, selection: Selection, answers: Callable[[list[Query]], Mapping[Query, Answer]]
) -> list[WaitCurves]:
    """A list with the scenario's curves, or an empty list if no 99th percentile is finite.

    `answers` evaluates queries, analytically or by simulation.
    """
    station = selection.stations[0] if selection.stations else None
    each = [tasks.name for tasks in model.classes] if 1 < len(model.classes) <= _MAX_CLASSES else []
    classes: list[str | None] = [*selection.classes] or [None, *each]
    percentiles = answers(
        [Query(Measure("wait_percentile", 0.99), station, name) for name in classes]
    )
    ends = [
        end.value
        for end in percentiles.values()
        if end.value is not None and math.isfinite(end.value)
    ]
    if not ends:
        return []
    times = [(max(ends) or 1.0) * index / _POINTS for index in range(_POINTS + 1)]
    queries = {
        name: [
            Query(Measure("wait_within", t, f"wait_within({t!r})"), station, name) for t in times
        ]
        for name in classes
    }
    found = answers([query for curve in queries.values() for query in curve])
    rows = {
        name: [Row.of(model, query, found[query]) for query in curve]
        for name, curve in queries.items()
        if any(found[query].value is not None for query in curve)
    }
    return [WaitCurves(model.scenario, model.units.time, times, rows)] if rows else []

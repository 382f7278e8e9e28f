"""The share of tasks served within each wait, for plots."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from qcli.measures.query import Answer, Query
from qcli.measures.result import Row
from qcli.measures.selection import Selection
from qcli.model.core import Model
from qcli.model.measure_registry import Measure

_POINTS = 40
_MOST_CLASSES = 7


class WaitCurves(NamedTuple):
    scenario: str
    time_unit: str | None
    times: list[float]
    rows: dict[str | None, list[Row]]  # by class


def wait_curves(
    model: Model, selection: Selection, answers: Callable[[list[Query]], Mapping[Query, Answer]]
) -> list[WaitCurves]:
    """One set of curves, or none where the distribution is not known or nothing is bounded."""
    station = selection.stations[0] if selection.stations else None
    each = (
        [tasks.name for tasks in model.classes] if 1 < len(model.classes) <= _MOST_CLASSES else []
    )
    classes: list[str | None] = [*selection.classes] or [None, *each]
    far = answers([Query(Measure("wait_percentile", 0.99), station, name) for name in classes])
    ends = [end.value for end in far.values() if end.value is not None and math.isfinite(end.value)]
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

"""What `size` returns, and the parts of it that all its searches share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from qcli.decide.core.constraints import Constraint, Verdict
from qcli.decide.core.overrides import Changes
from qcli.decide.core.point_evaluator import Point, PointEvaluator
from qcli.decide.core.wording import (
    OverallVerdict,
    StandardRow,
    standard_name,
    standard_rows,
    windows_text,
)
from qcli.measures.result import INTERNAL, OPTIONAL, Result, Row
from qcli.text.quantities import Units


@dataclass(frozen=True, slots=True)
class StepShort:
    """The figures with one value a step below the answer."""

    set: Changes
    results: tuple[StandardRow, ...]
    words: str | None = field(default=None, metadata=INTERNAL)  # where `set` is too long to show


@dataclass(frozen=True, slots=True)
class Staffing:
    """The people at one station in one interval; without a profile, at all times."""

    station: str
    start: float | None
    end: float | None
    servers: int
    scheduled: int  # with shrinkage


@dataclass(frozen=True, slots=True)
class Shift:
    station: str
    start: float
    end: float  # past the end of the period if the shift runs on into the next
    people: int


@dataclass(frozen=True, kw_only=True)
class Sizing(Result[Row]):
    verdict: OverallVerdict
    best: Changes | None  # None if nothing was seen to meet the standards
    cost: float | None  # of the servers, averaged over the day; or the capacity of all links
    note: str | None
    proved: bool  # that `best` is the least, or that nothing meets the standards
    searched: str | None  # what was tried, where that proves neither
    short: tuple[StepShort, ...]
    staffing: tuple[Staffing, ...] = field(default=(), metadata=OPTIONAL)
    roster: tuple[Shift, ...] = field(default=(), metadata=OPTIONAL)
    before: Changes = field(metadata=INTERNAL)  # what the file has at the paths of `best`
    units: Units = field(metadata=INTERNAL)
    is_net: bool = field(metadata=INTERNAL)
    confidence: float = field(metadata=INTERNAL)
    interrupted: bool = field(metadata=INTERNAL)


class SizingOutcome(NamedTuple):
    """What one of the searches came to."""

    verdict: Verdict
    best: Changes | None = None
    rows: Sequence[Row] = ()
    note: str | None = None
    cost: float | None = None
    short: Sequence[StepShort] = ()
    staffing: Sequence[Staffing] = ()
    roster: Sequence[Shift] = ()
    warnings: Sequence[str] = ()
    searched: str | None = None  # what was tried, if that does not prove the answer


def rows_at(
    trials: PointEvaluator[Point], bounds: Sequence[Constraint], point: Point
) -> list[StandardRow]:
    trials.sure_sample(bounds, point)
    return [
        row
        for model in trials.models_at(point).values()
        for row in standard_rows(model, lambda bound: trials.answer(bound, point))
    ]


def constraint_name(trials: PointEvaluator[Point], bound: Constraint, point: Point) -> str:
    """With its interval, and its scenario if there are several."""
    models = trials.models_at(point)
    model, window = models[bound.scenario], bound.query.window
    text = standard_name(bound, model)
    if window:
        text += f" in {windows_text([window], model.units, bound.standard.per or math.inf)}"
    return text + f' in the scenario "{bound.scenario}"' * (len(models) > 1)


def changes_text(changes: Changes) -> str:
    shown = [f"{path}={value}" for path, value in changes.items()]
    return ", ".join(shown[:4]) + (f" and {len(shown) - 4} more" if len(shown) > 4 else "")

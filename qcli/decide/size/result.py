"""The result of `size`, and the outcome that each of its searches returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from qcli.decide.core.constraints import Constraint, Verdict
from qcli.decide.core.overrides import Changes
from qcli.decide.core.point_evaluator import Point, PointEvaluator
from qcli.decide.core.standard_rows import OverallVerdict, StandardRow, standard_rows
from qcli.measures.result import INTERNAL, OPTIONAL, Result, Row
from qcli.text.quantities import Units


@dataclass(frozen=True, slots=True)
class StepShort:
    """The standards' rows when one value is a step below the answer."""

    set: Changes
    results: tuple[StandardRow, ...]
    # Shown in place of a long `set`.
    description: str | None = field(default=None, metadata=INTERNAL)


@dataclass(frozen=True, slots=True)
class Staffing:
    """The servers of one station in one interval, or at all times if there is no profile."""

    station: str
    start: float | None
    end: float | None
    servers: int
    scheduled: int  # the people to schedule, after allowing for shrinkage


@dataclass(frozen=True, slots=True)
class Shift:
    """The people who work one shift of the roster."""

    station: str
    start: float
    end: float  # past the end of the period if the shift runs on into the next
    people: int


@dataclass(frozen=True, kw_only=True)
class Sizing(Result[Row]):
    """The result of `size`. Its rows are those of the standards at the answer."""

    verdict: OverallVerdict
    best: Changes | None  # None if nothing was seen to meet the standards
    cost: float | None  # of the servers, averaged over the day; or the capacity of all links
    note: str | None
    proved: bool  # that `best` is the least, or that nothing meets the standards
    searched: str | None  # what was tried, if the result is not proved
    short: tuple[StepShort, ...]
    staffing: tuple[Staffing, ...] = field(default=(), metadata=OPTIONAL)
    roster: tuple[Shift, ...] = field(default=(), metadata=OPTIONAL)
    before: Changes = field(metadata=INTERNAL)  # what the file has at the paths of `best`
    units: Units = field(metadata=INTERNAL)
    is_net: bool = field(metadata=INTERNAL)
    confidence: float = field(metadata=INTERNAL)
    interrupted: bool = field(metadata=INTERNAL)


class SizingOutcome(NamedTuple):
    """What one search found. The fields are those of `Sizing`."""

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
    evaluations: PointEvaluator[Point], constraints: Sequence[Constraint], point: Point
) -> list[StandardRow]:
    """Evaluate the constraints at a point, and return the rows of every scenario's standards."""
    evaluations.evaluate(constraints, point)
    return [
        row
        for model in evaluations.models_at(point).values()
        for row in standard_rows(model, lambda constraint: evaluations.answer(constraint, point))
    ]

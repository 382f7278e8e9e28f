"""What every command returns: tidy rows, and the facts about how they were got."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cache
from itertools import zip_longest
from typing import Any, Generic, Self, TypeVar

from qcli.measures.query import Answer, Quality, Query
from qcli.model.core import Model

SCHEMA_VERSION = 1
UNBOUNDED = "unbounded"
# Field names that are Python keywords or builtins on the wire.
_WIRE_NAMES = {"task_class": "class", "minimum": "min", "maximum": "max"}
OPTIONAL = {"optional": True}  # field metadata: left out of JSON when None or empty
INTERNAL = {"internal": True}  # field metadata: for the renderers, never in JSON


@dataclass(frozen=True, slots=True, kw_only=True)
class Row:
    """One figure. `value` is None if it is unbounded or has no method: `note` says which."""

    scenario: str
    station: str | None
    task_class: str | None
    measure: str
    value: float | None
    unit: str | None
    quality: Quality | None
    method: str | None
    low: float | None = None
    high: float | None = None
    note: str | None = None

    @classmethod
    def of(cls, model: Model, query: Query, answer: Answer, **more: Any) -> Self:
        """`more` holds the fields that a subclass adds."""
        unbounded = answer.value == math.inf
        return cls(
            scenario=model.scenario,
            station=query.station,
            task_class=query.task_class,
            measure=str(query.measure),
            value=_finite(answer.value),
            unit=query.measure.unit(model.units),
            quality=answer.quality,
            method=answer.method,
            low=None if unbounded else _finite(answer.low),
            high=None if unbounded else _finite(answer.high),
            note=UNBOUNDED if unbounded else answer.note,
            **more,
        )

    @property
    def unbounded(self) -> bool:
        return self.value is None and self.note == UNBOUNDED


@dataclass(frozen=True, slots=True, kw_only=True)
class Run:
    """What was simulated. `stopped_by` is `precision`, `tasks`, `verdict`, `overload`,
    `time_limit` or `interrupt`; for several runs together, the last of these that any had."""

    seed: int
    tasks: int
    visits: int
    replications: int
    stopped_by: str
    # The factor by which control variates cut the variance of the mean wait; the least, of several.
    variance_reduction: float | None = field(default=None, metadata=OPTIONAL)

    def __add__(self, other: "Run") -> "Run":
        order = ("overload", "precision", "tasks", "verdict", "time_limit", "interrupt")
        return Run(
            seed=self.seed,
            tasks=self.tasks + other.tasks,
            visits=self.visits + other.visits,
            replications=max(self.replications, other.replications),
            stopped_by=max(self.stopped_by, other.stopped_by, key=order.index),
            variance_reduction=min(
                filter(None, (self.variance_reduction, other.variance_reduction)), default=None
            ),
        )


RowType = TypeVar("RowType", bound=Row, covariant=True)


@dataclass(frozen=True, kw_only=True)
class Result(Generic[RowType]):
    """Commands that say more subclass this; their fields become top-level JSON fields."""

    command: str
    model: str | None
    time_unit: str | None
    results: tuple[RowType, ...]
    warnings: tuple[str, ...] = ()
    run: Run | None = field(default=None, metadata=OPTIONAL)

    def row(
        self,
        measure: str,
        *,
        station: str | None = None,
        task_class: str | None = None,
        scenario: str | None = None,
    ) -> RowType:
        """The first row that matches. Without `station`, the whole system's if it has one."""
        matches = [
            row
            for row in self.results
            if (row.measure, row.task_class) == (measure, task_class)
            and scenario in (None, row.scenario)
        ]
        here = [row for row in matches if row.station == station]
        if not here and station is None and len({row.station for row in matches}) == 1:
            here = matches
        if not here:
            raise KeyError(f"no row for {measure}, station {station}, class {task_class}")
        return here[0]

    def to_dict(self) -> dict[str, Any]:
        """The content of `--format json`."""
        return {"schema": SCHEMA_VERSION, **plain_data(self)}


def warnings_of(models: Sequence[Model], found: Sequence[Iterable[str]] = ()) -> tuple[str, ...]:
    """The warnings of each scenario's model and of its run. Those not shared by all name theirs."""
    scenarios: dict[str, list[str]] = {}
    for model, more in zip_longest(models, found, fillvalue=()):
        assert isinstance(model, Model)
        for warning in dict.fromkeys((*model.warnings, *more)):
            scenarios.setdefault(warning, []).append(model.scenario)
    return tuple(
        warning if len(names) == len(models) else f"{', '.join(names)}: {warning}"
        for warning, names in scenarios.items()
    )


def plain_data(value: Any) -> Any:
    """Dataclasses as dicts under their wire names, with no NaN or infinity."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return _finite(value)
    kind: Any = type(value)
    if is_dataclass(value):
        return {
            wire_name: item if item is None or type(item) is str else plain_data(item)
            for name, wire_name, optional in _wire_fields(kind)
            if (item := getattr(value, name)) or not optional
        }
    if isinstance(value, Mapping):
        return {key: plain_data(item) for key, item in value.items()}
    return [plain_data(item) for item in value]


@cache
def _wire_fields(kind: Any) -> list[tuple[str, str, bool]]:
    return [
        (part.name, _WIRE_NAMES.get(part.name, part.name), part.metadata == OPTIONAL)
        for part in fields(kind)
        if part.metadata != INTERNAL
    ]


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None

"""What every command returns: one row for each value, and how the values were obtained."""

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
# JSON names that are keywords or builtins in Python.
_JSON_NAMES = {"task_class": "class", "minimum": "min", "maximum": "max"}
OPTIONAL = {"optional": True}  # field metadata: left out of JSON when None or empty
INTERNAL = {"internal": True}  # field metadata: for the renderers, never in JSON


@dataclass(frozen=True, slots=True, kw_only=True)
class Row:
    """The value of one measure, for one scenario, station and class.

    Attributes
    ----------
    scenario : str
        The name of the scenario; `base` is the file as written.
    station, task_class : str or None
        None stands for the whole system, and for all classes together.
    measure : str
        The measure, spelled as it was asked for.
    value : float or None
        None if the value is unbounded or no method gives it; `note` then says which.
    unit : str or None
        The unit of `value`, such as `min` or `1/min`.
    quality : {"exact", "approximate", "simulated"} or None
        How far the value can be relied on.
    method : str or None
        The name of the method that gave the value.
    low, high : float or None
        The confidence interval of a simulated value.
    note : str or None
        A caveat, or the reason why there is no value.

    Examples
    --------
    >>> import qcli
    >>> model = qcli.load("M/M/1", arrivals="30/h", service="1 min")
    >>> row = qcli.analyze(model, ["mean_wait"]).row("mean_wait")
    >>> round(row.value, 3), row.unit, row.quality
    (60.0, 's', 'exact')
    """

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
        """Build the row for an answer. `more` holds the fields that a subclass adds."""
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
        """Whether the value grows without bound, as in an overloaded queue."""
        return self.value is None and self.note == UNBOUNDED


@dataclass(frozen=True, slots=True, kw_only=True)
class Run:
    """A summary of what was simulated.

    `stopped_by` is `overload`, `precision`, `tasks`, `verdict`, `time_limit` or `interrupt`. For
    the sum of several runs it is the last of these that any run had.
    """

    seed: int
    tasks: int
    visits: int
    replications: int
    stopped_by: str
    # The factor by which control variates cut the mean wait's variance; of several, the least.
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
    """The result of a command: its rows, and how they were obtained.

    Commands that report more return a subclass, whose fields are top-level JSON fields too.

    Attributes
    ----------
    command : str
        The name of the command.
    model : str or None
        The model's `name`.
    time_unit : str or None
        The unit of the times in the rows.
    results : tuple of Row
        One row for each scenario, station, class and measure.
    warnings : tuple of str
        Warnings about the model and about the results.
    run : Run or None
        What was simulated, if anything was.

    Examples
    --------
    >>> import qcli
    >>> result = qcli.analyze({"classes": {"calls": {"arrivals": 3, "service": 0.25}}})
    >>> round(result.row("mean_number").value, 3)
    3.0
    >>> result.to_dict()["command"]
    'analyze'
    """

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
        """Return the first row that matches, or raise KeyError.

        Without `station` that is the whole system's row, or else the row of the only station.
        Without `task_class` it is the row for all classes together.
        """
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
        """Return the content of `--format json`."""
        return {"schema": SCHEMA_VERSION, **plain_data(self)}


def warnings_of(models: Sequence[Model], found: Sequence[Iterable[str]] = ()) -> tuple[str, ...]:
    """Merge the warnings of each scenario's model with those `found` in its run.

    A warning that some scenario lacks starts with the names of those that have it.
    """
    scenarios: dict[str, list[str]] = {}
    for model, more in zip_longest(models, found, fillvalue=()):
        assert isinstance(model, Model)
        for warning in dict.fromkeys((*model.warnings, *more)):
            scenarios.setdefault(warning, []).append(model.scenario)
    return tuple(
        warning if len(names) == len(models) else f"{', '.join(names)}: {warning}"
        for warning, names in scenarios.items()
    )


def warnings_of_runs(models: Sequence[Model], found: Sequence[Iterable[str]]) -> tuple[str, ...]:
    """As `warnings_of`, where an interrupt may have left the last scenarios without a run."""
    warnings = warnings_of(models[: len(found)], found)
    if skipped := ", ".join(model.scenario for model in models[len(found) :]):
        return (*warnings, f"Interrupted before these scenarios: {skipped}.")
    return warnings


def plain_data(value: Any) -> Any:
    """Convert a result to JSON data, with None in place of NaN and infinity."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return _finite(value)
    kind: Any = type(value)
    if is_dataclass(value):
        return {
            json_name: item if item is None or type(item) is str else plain_data(item)
            for name, json_name, optional in _json_fields(kind)
            if (item := getattr(value, name)) or not optional
        }
    if isinstance(value, Mapping):
        return {key: plain_data(item) for key, item in value.items()}
    return [plain_data(item) for item in value]


@cache
def _json_fields(kind: Any) -> list[tuple[str, str, bool]]:
    """Return each JSON field's Python name, its JSON name, and whether it is optional."""
    return [
        (part.name, _JSON_NAMES.get(part.name, part.name), part.metadata == OPTIONAL)
        for part in fields(kind)
        if part.metadata != INTERNAL
    ]


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None

"""A query for one number, and its answer."""

from typing import Literal, NamedTuple

from qcli.model.core import Standard
from qcli.model.measure_registry import Measure

Quality = Literal["exact", "approximate", "simulated"]


class Query(NamedTuple):
    """A measure at a place: for a station or the whole system, and for one class or all."""

    measure: Measure
    # None is the whole system. Utilization may name a server group (`desk/2`), and storage a node
    # of a message net, which takes precedence over a station of that name.
    station: str | None = None
    task_class: str | None = None  # None is all classes together
    window: tuple[float, float] | None = None  # a part of the period or horizon, for `per`

    @classmethod
    def of(cls, standard: Standard) -> "Query":
        """Return the query that a standard puts a bound on."""
        return cls(standard.measure, standard.station, standard.task_class)


class Answer(NamedTuple):
    """The answer to a query, with its confidence interval if it is simulated.

    `value` is infinite if it grows without bound. If it is None, `note` says why.
    """

    value: float | None
    quality: Quality | None = None
    method: str | None = None
    low: float | None = None
    high: float | None = None
    note: str | None = None
    is_grid_optimum: bool = False  # exact for the rule found, which is the best on a grid


class Timeline(NamedTuple):
    """The instants 0, step, 2 step, ... until, at which `transient` reports."""

    until: float
    step: float
    start: Literal["empty", "steady"] | int = "empty"  # a number is a backlog of that many tasks

    @property
    def times(self) -> list[float]:
        whole_steps = int(self.until / self.step * (1 - 1e-12))
        return [index * self.step for index in range(whole_steps + 1)] + [self.until]

"""The steps of a route, and the routing probabilities of `next`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field

from qcli import limits
from qcli.model import core
from qcli.model.distributions import Distribution
from qcli.model.schema.base import SCALAR, ReadContext, Spec, ValueType, any_of, nested, spec_ref
from qcli.model.schema.distributions import SERVICE, SIZE, SUM_TOLERANCE, count
from qcli.model.schema.values import SHARE, STATION, list_of, ordinal, table_of

PRIORITY = ordinal(0, limits.TASKS).described("1 is the highest; several classes may share one")


def _step(value: Any, context: ReadContext) -> core.Step:
    if not isinstance(value, dict):
        return core.Visit(STATION.read(value, context))
    kinds = [key for key in _STEP_SPECS if key in value]
    if len(kinds) != 1:
        raise ValueError(
            f"a step is a station's name, or has exactly one of {', '.join(_STEP_SPECS)}"
        )
    return _STEP_SPECS[kinds[0]].read(value, context).step()


_STEPS = list_of(
    ValueType(
        _step,
        any_of(
            SCALAR,
            *map(spec_ref, ("AtStep", "RepeatStep", "ChooseStep", "ShortestStep", "IfBusyStep")),
        ),
    ),
    may_be_empty=True,
)


def _route(value: Any, context: ReadContext) -> core.Route:
    if context.depth > limits.ROUTE_DEPTH:
        raise ValueError(
            f"routes are nested more than {limits.ROUTE_DEPTH} deep, which is the limit"
        )
    return _STEPS.read(value, replace(context, depth=context.depth + 1))


ROUTE = ValueType(_route, _STEPS.shape)


class StepSpec(Spec):
    """The base of the steps that are written as a mapping."""

    def step(self) -> core.Step:
        """Return the plain form of the step."""
        raise NotImplementedError


class VisitSpec(StepSpec, title="AtStep"):
    """A visit with its own service, priority or size."""

    at: Annotated[int, STATION]
    service: Annotated[core.Service | None, SERVICE.described("For this visit alone")] = None
    priority: Annotated[int | None, PRIORITY.described("For this visit alone")] = None
    size: Annotated[Distribution | None, SIZE.described("A new size, kept from here on")] = None

    def step(self) -> core.Step:
        return core.Visit(self.at, self.service, self.priority, self.size)


class RepeatSpec(StepSpec, title="RepeatStep"):
    """A route that is taken several times."""

    repeat: Annotated[core.Count, count(0).described("A count, or a distribution drawn on entry")]
    route: Annotated[Any, ROUTE]

    def step(self) -> core.Step:
        return core.Repeat(self.repeat, self.route)


class BranchSpec(Spec, title="Branch"):
    """One branch, with its probability."""

    p: Annotated[float, SHARE]
    route: Annotated[Any, ROUTE]


class ChooseSpec(StepSpec, title="ChooseStep"):
    """A random branch."""

    choose: Annotated[Any, list_of(nested(BranchSpec))]

    def conflicts(self) -> Iterator[tuple[str, str]]:
        total = sum(branch.p for branch in self.choose)
        if abs(total - 1) > SUM_TOLERANCE:
            rest = f", for instance with {{p: {1 - total:.7g}, route: []}}" if total < 1 else ""
            yield "choose", f"the shares add up to {total:.7g}. Make them add up to 1{rest}"

    def step(self) -> core.Step:
        total = math.fsum(branch.p for branch in self.choose)
        return core.Choose(tuple((b.p / total, b.route) for b in self.choose if b.p))


class ShortestSpec(StepSpec, title="ShortestStep"):
    """A visit to whichever station holds the fewest tasks."""

    shortest: Annotated[Any, list_of(STATION)]

    def step(self) -> core.Step:
        stations = tuple(dict.fromkeys(self.shortest))
        return core.Shortest(stations) if len(stations) > 1 else core.Visit(stations[0])


class IfBusySpec(StepSpec, title="IfBusyStep"):
    """`route` if the task would have to wait at the station now, otherwise `else`."""

    if_busy: Annotated[int, STATION]
    route: Annotated[Any, ROUTE]
    otherwise: Annotated[Any, ROUTE] = Field((), alias="else")

    def step(self) -> core.Step:
        return core.IfBusy(self.if_busy, self.route, self.otherwise)


_STEP_SPECS: dict[str, type[StepSpec]] = {
    "at": VisitSpec,
    "repeat": RepeatSpec,
    "choose": ChooseSpec,
    "shortest": ShortestSpec,
    "if_busy": IfBusySpec,
}
_SHARES = table_of(STATION, SHARE)


def _next_stations(value: Any, context: ReadContext) -> core.NextStations:
    if isinstance(value, str):
        return ((STATION.read(value, context), 1.0),)
    shares = _SHARES.read(value, context)
    total = math.fsum(shares.values())
    if total > 1 + SUM_TOLERANCE:
        raise ValueError(f"the shares add up to {total:.7g}, more than 1. Lower them")
    return tuple((station, share / max(total, 1)) for station, share in shares.items() if share)


NEXT_STATIONS = ValueType(_next_stations, any_of(SCALAR, _SHARES.shape))

"""Routes, and the shares that go on from a station."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field

from qcli import limits
from qcli.model import core
from qcli.model.distributions import Distribution
from qcli.model.schema.base import (
    SCALAR,
    SHARE,
    STATION,
    Scope,
    Spec,
    Value,
    any_of,
    list_of,
    ordinal,
    part,
    table_of,
    use,
)
from qcli.model.schema.distributions import SERVICE, SIZE, SUM_TOLERANCE, count

PRIORITY = ordinal(0, limits.TASKS).about("1 is the highest; several classes may share one")


def _step(value: Any, scope: Scope) -> core.Step:
    if not isinstance(value, dict):
        return core.Visit(STATION.read(value, scope))
    kinds = [key for key in _KINDS if key in value]
    if len(kinds) != 1:
        raise ValueError(f"a step is a station's name, or has exactly one of {', '.join(_KINDS)}")
    return _KINDS[kinds[0]].read(value, scope).step()


_STEPS = list_of(
    Value(
        _step,
        any_of(
            SCALAR, *map(use, ("AtStep", "RepeatStep", "ChooseStep", "ShortestStep", "IfBusyStep"))
        ),
    ),
    may_be_empty=True,
)


def _route(value: Any, scope: Scope) -> core.Route:
    if scope.depth > limits.ROUTE_DEPTH:
        raise ValueError(
            f"routes are nested more than {limits.ROUTE_DEPTH} deep, which is the limit"
        )
    return _STEPS.read(value, replace(scope, depth=scope.depth + 1))


ROUTE = Value(_route, _STEPS.shape)


class StepSpec(Spec):
    def step(self) -> core.Step:
        raise NotImplementedError


class AtStep(StepSpec):
    """A visit with values of its own."""

    at: Annotated[int, STATION]
    service: Annotated[core.Service | None, SERVICE.about("For this visit alone")] = None
    priority: Annotated[int | None, PRIORITY.about("For this visit alone")] = None
    size: Annotated[Distribution | None, SIZE.about("A new size, kept from here on")] = None

    def step(self) -> core.Step:
        return core.Visit(self.at, self.service, self.priority, self.size)


class RepeatStep(StepSpec):
    """A route that is taken several times over."""

    repeat: Annotated[core.Count, count(0).about("A count, or a distribution drawn on entry")]
    route: Annotated[Any, ROUTE]

    def step(self) -> core.Step:
        return core.Repeat(self.repeat, self.route)


class Branch(Spec):
    """One way to go, with its chance."""

    p: Annotated[float, SHARE]
    route: Annotated[Any, ROUTE]


class ChooseStep(StepSpec):
    """A random branch."""

    choose: Annotated[Any, list_of(part(Branch))]

    def conflicts(self) -> Iterator[tuple[str, str]]:
        total = sum(branch.p for branch in self.choose)
        if abs(total - 1) > SUM_TOLERANCE:
            rest = f", for instance with {{p: {1 - total:.7g}, route: []}}" if total < 1 else ""
            yield "choose", f"the shares add up to {total:.7g}. Make them add up to 1{rest}"

    def step(self) -> core.Step:
        total = math.fsum(branch.p for branch in self.choose)
        return core.Choose(tuple((b.p / total, b.route) for b in self.choose if b.p))


class ShortestStep(StepSpec):
    """A visit to whichever station holds the fewest tasks."""

    shortest: Annotated[Any, list_of(STATION)]

    def step(self) -> core.Step:
        stations = tuple(dict.fromkeys(self.shortest))
        return core.Shortest(stations) if len(stations) > 1 else core.Visit(stations[0])


class IfBusyStep(StepSpec):
    """`route` if the task would have to wait at the station now, otherwise `else`."""

    if_busy: Annotated[int, STATION]
    route: Annotated[Any, ROUTE]
    otherwise: Annotated[Any, ROUTE] = Field((), alias="else")

    def step(self) -> core.Step:
        return core.IfBusy(self.if_busy, self.route, self.otherwise)


_KINDS: dict[str, type[StepSpec]] = {
    "at": AtStep,
    "repeat": RepeatStep,
    "choose": ChooseStep,
    "shortest": ShortestStep,
    "if_busy": IfBusyStep,
}
_SHARES = table_of(STATION, SHARE)


def _onward(value: Any, scope: Scope) -> core.NextStations:
    if isinstance(value, str):
        return ((STATION.read(value, scope), 1.0),)
    shares = _SHARES.read(value, scope)
    total = math.fsum(shares.values())
    if total > 1 + SUM_TOLERANCE:
        raise ValueError(f"the shares add up to {total:.7g}, more than 1. Lower them")
    return tuple((station, share / max(total, 1)) for station, share in shares.items() if share)


ONWARD = Value(_onward, any_of(SCALAR, _SHARES.shape))

"""The keys of a station."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any, get_args

from qcli import limits
from qcli.model import core
from qcli.model.distributions import Distribution
from qcli.model.profile import Profile
from qcli.model.schema.base import SCALAR, ReadContext, Spec, ValueType, any_of, nested, spec_ref
from qcli.model.schema.changes import changeable, changed_count
from qcli.model.schema.distributions import SERVICE, TIME_DISTRIBUTION
from qcli.model.schema.profiles import is_profile, read_profile
from qcli.model.schema.routes import NEXT_STATIONS
from qcli.model.schema.values import (
    NUMBER,
    TASK_CLASS,
    TIME,
    is_word,
    list_of,
    one_of,
    positive,
    table_of,
    whole_number,
)
from qcli.model.signed import SignedChange
from qcli.text.wording import quoted

INFINITY_WORDS = ("inf", ".inf", "infinite", "infinity", "∞")
_SERVERS = whole_number(1, limits.SERVERS)
_CAPACITY = whole_number(1, limits.TASKS)
_SECTIONS = table_of(TASK_CLASS, _CAPACITY)


class ServerGroupSpec(Spec, title="Group"):
    """Servers of one speed and skill."""

    count: Annotated[int, _SERVERS] = 1
    speed: Annotated[float, positive(NUMBER).described("Service times are divided by it")] = 1.0
    classes: Annotated[
        Any, list_of(TASK_CLASS).described("The classes that it serves; all if left out")
    ] = None


class BreakdownsSpec(Spec, title="Breakdowns"):
    """How each server fails, busy or idle."""

    every: Annotated[
        Distribution, TIME_DISTRIBUTION.described("The time from a repair to the next failure")
    ]
    repair: Annotated[Distribution, TIME_DISTRIBUTION.described("The repair time")]

    def to_plain(self) -> core.Breakdowns:
        return core.Breakdowns(self.every, self.repair)


_GROUPS = list_of(nested(ServerGroupSpec))


def _never_all_zero(profile: Profile) -> Profile:
    if not any(profile.values):
        raise ValueError("is 0 at all times, so nothing would ever be served. Raise a step")
    return profile


def _servers(value: Any, context: ReadContext) -> float | Profile | tuple[ServerGroupSpec, ...]:
    if is_profile(value):
        return _never_all_zero(read_profile(value, context, whole_number(0, limits.SERVERS)))
    if isinstance(value, list):
        return _GROUPS.read(value, context)
    return math.inf if is_word(value, *INFINITY_WORDS) else _SERVERS.read(value, context)


def _changed_servers(servers: Any, change: SignedChange, context: ReadContext) -> Any:
    if isinstance(servers, Profile):
        # A step with fewer servers than are taken away is left with none.
        steps = tuple(
            changed_count(n, change, context, 0, limits.SERVERS) if change.count(n) >= 0 else 0
            for n in servers.values
        )
        return _never_all_zero(replace(servers, values=steps))
    if isinstance(servers, tuple):
        _refuse_addition(change, len(servers), "groups", "servers.0.count, or servers.*.count")
        counts = (changed_count(g.count, change, context, 1, limits.SERVERS) for g in servers)
        return tuple(
            group.model_copy(update={"count": count})
            for group, count in zip(servers, counts, strict=True)
        )
    return changed_count(servers, change, context, 1, limits.SERVERS)


def _changed_capacity(capacity: Any, change: SignedChange, context: ReadContext) -> Any:
    if isinstance(capacity, dict):
        _refuse_addition(change, len(capacity), "sections", "capacity.CLASS, or capacity.*")
        return {name: _changed_capacity(n, change, context) for name, n in capacity.items()}
    return changed_count(capacity, change, context, 1, limits.TASKS)


def _refuse_addition(change: SignedChange, count: int, parts: str, endings: str) -> None:
    """Refuse `+2` where it is not clear which of several parts it adds to."""
    if count > 1 and not change.is_share:
        raise ValueError(
            f"{quoted(change.text)} does not say which of the {count} {parts} it changes. "
            f"End the path in {endings} for each"
        )


def _speed(value: Any, context: ReadContext) -> float | Profile:
    if is_profile(value):
        return _never_all_zero(read_profile(value, context, NUMBER))
    return positive(NUMBER).read(value, context)


def _capacity(value: Any, context: ReadContext) -> int | dict[str, int] | None:
    if isinstance(value, dict):
        return _SECTIONS.read(value, context)
    return None if is_word(value, "none", *INFINITY_WORDS) else _CAPACITY.read(value, context)


class StationSpec(Spec, title="Station"):
    """A desk, team or machine, with its queue."""

    servers: Annotated[
        Any,
        changeable(
            ValueType(_servers, any_of(SCALAR, spec_ref("Steps"), _GROUPS.shape)), _changed_servers
        ).described("A count, inf, a profile, or a list of groups of unequal speed or skill"),
    ] = 1
    service: Annotated[core.Service | None, SERVICE.described("For classes that give none")] = None
    speed: Annotated[
        Any,
        positive(changeable(ValueType(_speed, any_of(SCALAR, spec_ref("Steps"))))).described(
            "Service times are divided by it"
        ),
    ] = 1.0
    capacity: Annotated[
        Any,
        changeable(
            ValueType(_capacity, any_of(SCALAR, _SECTIONS.shape)), _changed_capacity
        ).described(
            "The most tasks present, those in service included; or a section for each class"
        ),
    ] = None
    when_full: Annotated[
        Any,
        one_of("drop", "block").described("block: the sender keeps the task until there is space"),
    ] = "drop"
    discipline: Annotated[
        Any,
        one_of(*get_args(core.Discipline), fifo="fcfs", lifo="lcfs", siro="random").described(
            "The order within a priority, or a policy across all classes"
        ),
    ] = "fcfs"
    preemption: Annotated[
        Any, one_of(*get_args(core.Preemption)).described("What becomes of an interrupted service")
    ] = "none"
    priorities: Annotated[
        Any, one_of("obey", "ignore").described("ignore: all tasks have the same priority here")
    ] = "obey"
    pick: Annotated[Any, one_of("first", "random").described("Which free server is taken")] = (
        "first"
    )
    at_shift_end: Annotated[
        Any,
        one_of("finish", "hand_back").described(
            "What a server does with its task when its shift ends"
        ),
    ] = "finish"
    interrupt_cost: Annotated[
        float, TIME.described("Server time lost when a task arrives to find every server busy")
    ] = 0.0
    breakdowns: Annotated[Any, nested(BreakdownsSpec)] = None
    next: Annotated[
        Any, NEXT_STATIONS.described("The share that goes on to each station; the rest leave")
    ] = ()
    cost: Annotated[float, positive(NUMBER).described("The cost of one server, for qcli size")] = (
        1.0
    )

    @property
    def peak_servers(self) -> float:
        """The total of the groups, or the peak of the shifts."""
        if isinstance(self.servers, tuple):
            return float(sum(group.count for group in self.servers))
        return float(
            max(self.servers.values) if isinstance(self.servers, Profile) else self.servers
        )

    def conflicts(self) -> Iterator[tuple[str, str]]:
        servers = self.peak_servers
        if limits.SERVERS < servers < math.inf:
            yield "servers", f"{servers:,.0f} in all is over the limit of {limits.SERVERS:,}"
        if isinstance(self.capacity, int) and self.capacity < servers:
            fix = (
                "Give servers a count" if servers == math.inf else f"Make it {servers:.0f} or more"
            )
            yield "capacity", f"is less than servers, but counts the tasks in service too. {fix}"
        if self.breakdowns and servers == math.inf:
            yield "breakdowns", "infinite servers cannot break down. Give servers a count"
        if self.discipline == "ps":
            unshareable = {
                "servers": isinstance(self.servers, tuple),
                "breakdowns": self.breakdowns,
                "interrupt_cost": self.interrupt_cost,
                "preemption": self.preemption in ("restart", "resample"),
            }
            for key in filter(unshareable.get, unshareable):
                yield (
                    key,
                    "has no meaning where servers are shared. Remove it, or remove discipline: ps",
                )

    def to_plain(self, name: str, class_index: Mapping[str, int]) -> core.Station:
        """Return the plain form of the station.

        Keys that can have no effect keep their defaults, so that they rule out no solver.
        """
        groups = tuple(
            core.ServerGroup(group.count, group.speed, _indices(group.classes, class_index))
            for group in (self.servers if isinstance(self.servers, tuple) else ())
        )
        shifts = self.servers if isinstance(self.servers, Profile) else None
        speed_profile = self.speed if isinstance(self.speed, Profile) else None
        sections = self.capacity if isinstance(self.capacity, dict) else {}
        servers = self.peak_servers
        return core.Station(
            name=name,
            servers=servers if servers == math.inf else int(servers),
            speed=1.0 if speed_profile else self.speed,
            service=self.service,
            cost=self.cost,
            groups=groups,
            pick=self.pick if len(groups) > 1 else "first",
            shifts=shifts,
            at_shift_end=self.at_shift_end if shifts else "finish",
            speed_profile=speed_profile,
            capacity=self.capacity if isinstance(self.capacity, int) else None,
            sections={class_index[c]: k for c, k in sections.items() if c in class_index} or None,
            when_full=self.when_full if self.capacity else "drop",
            discipline=self.discipline,
            preemption=self.preemption,
            priorities=self.priorities,
            interrupt_cost=self.interrupt_cost,
            breakdowns=self.breakdowns.to_plain() if self.breakdowns else None,
            next=self.next,
        )


def _indices(names: tuple[str, ...] | None, index: Mapping[str, int]) -> frozenset[int] | None:
    return None if names is None else frozenset(index[name] for name in names if name in index)

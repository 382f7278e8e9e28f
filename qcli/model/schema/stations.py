"""The keys of a station."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any, get_args

from qcli import limits
from qcli.model import core
from qcli.model.distributions import Distribution
from qcli.model.profile import Profile
from qcli.model.schema.base import (
    NUMBER,
    SCALAR,
    TASK_CLASS,
    TIME,
    Scope,
    Spec,
    Value,
    any_of,
    changeable,
    changed_count,
    is_word,
    list_of,
    part,
    positive,
    table_of,
    use,
    whole,
    word,
)
from qcli.model.schema.distributions import SERVICE, TIME_LAW
from qcli.model.schema.profiles import is_profile, read_profile
from qcli.model.schema.routes import ONWARD
from qcli.model.signed import Change
from qcli.text.wording import quoted

ENDLESS = ("inf", ".inf", "infinite", "infinity", "∞")
_SERVERS = whole(1, limits.SERVERS)
_ROOM = whole(1, limits.TASKS)
_SECTIONS = table_of(TASK_CLASS, _ROOM)


class Group(Spec):
    """Servers of one speed and skill."""

    count: Annotated[int, _SERVERS] = 1
    speed: Annotated[float, positive(NUMBER).about("Service times are divided by it")] = 1.0
    classes: Annotated[Any, list_of(TASK_CLASS).about("Those it serves; all if left out")] = None


class Breakdowns(Spec):
    """How each server fails, busy or idle."""

    every: Annotated[Distribution, TIME_LAW.about("Its time up")]
    repair: Annotated[Distribution, TIME_LAW.about("Its time down")]


_GROUPS = list_of(part(Group))


def _never_all_zero(profile: Profile) -> Profile:
    if not any(profile.values):
        raise ValueError("is 0 at all times, so nothing would ever be served. Raise a step")
    return profile


def _servers(value: Any, scope: Scope) -> float | Profile | tuple[Group, ...]:
    if is_profile(value):
        return _never_all_zero(read_profile(value, scope, whole(0, limits.SERVERS)))
    if isinstance(value, list):
        return _GROUPS.read(value, scope)
    return math.inf if is_word(value, *ENDLESS) else _SERVERS.read(value, scope)


def _changed_servers(servers: Any, change: Change, scope: Scope) -> Any:
    if isinstance(servers, Profile):
        # A step with fewer servers than are taken away is left with none.
        steps = tuple(
            changed_count(n, change, scope, 0, limits.SERVERS) if change.count(n) >= 0 else 0
            for n in servers.values
        )
        return _never_all_zero(replace(servers, values=steps))
    if isinstance(servers, tuple):
        _refuse_addition(change, len(servers), "groups", "servers.0.count, or servers.*.count")
        counts = (changed_count(g.count, change, scope, 1, limits.SERVERS) for g in servers)
        return tuple(
            group.model_copy(update={"count": count})
            for group, count in zip(servers, counts, strict=True)
        )
    return changed_count(servers, change, scope, 1, limits.SERVERS)


def _changed_capacity(capacity: Any, change: Change, scope: Scope) -> Any:
    if isinstance(capacity, dict):
        _refuse_addition(change, len(capacity), "sections", "capacity.CLASS, or capacity.*")
        return {name: _changed_capacity(n, change, scope) for name, n in capacity.items()}
    return changed_count(capacity, change, scope, 1, limits.TASKS)


def _refuse_addition(change: Change, count: int, parts: str, endings: str) -> None:
    if count > 1 and not change.is_share:
        raise ValueError(
            f"{quoted(change.text)} does not say which of the {count} {parts} it changes. "
            f"End the path in {endings} for each"
        )


def _speed(value: Any, scope: Scope) -> float | Profile:
    if is_profile(value):
        return _never_all_zero(read_profile(value, scope, NUMBER))
    return positive(NUMBER).read(value, scope)


def _capacity(value: Any, scope: Scope) -> int | dict[str, int] | None:
    if isinstance(value, dict):
        return _SECTIONS.read(value, scope)
    return None if is_word(value, "none", *ENDLESS) else _ROOM.read(value, scope)


class Station(Spec):
    """A desk, team or machine, with its queue."""

    servers: Annotated[
        Any,
        changeable(
            Value(_servers, any_of(SCALAR, use("Steps"), _GROUPS.shape)), _changed_servers
        ).about("A count, inf, a profile, or a list of groups of unequal speed or skill"),
    ] = 1
    service: Annotated[core.Service | None, SERVICE.about("For classes that give none")] = None
    speed: Annotated[
        Any,
        positive(changeable(Value(_speed, any_of(SCALAR, use("Steps"))))).about(
            "Service times are divided by it"
        ),
    ] = 1.0
    capacity: Annotated[
        Any,
        changeable(Value(_capacity, any_of(SCALAR, _SECTIONS.shape)), _changed_capacity).about(
            "The most tasks present, those in service included; or a section for each class"
        ),
    ] = None
    when_full: Annotated[
        Any, word("drop", "block").about("block: the sender keeps the task until there is room")
    ] = "drop"
    discipline: Annotated[
        Any,
        word(*get_args(core.Discipline), fifo="fcfs", lifo="lcfs", siro="random").about(
            "The order within a priority, or a policy across all classes"
        ),
    ] = "fcfs"
    preemption: Annotated[
        Any, word(*get_args(core.Preemption)).about("What becomes of an interrupted service")
    ] = "none"
    priorities: Annotated[Any, word("obey", "ignore").about("ignore: all rank alike")] = "obey"
    pick: Annotated[Any, word("first", "random").about("Which free server is taken")] = "first"
    at_shift_end: Annotated[
        Any, word("finish", "hand_back").about("What a server does with its task at going off duty")
    ] = "finish"
    interrupt_cost: Annotated[
        float, TIME.about("Server time lost when a task arrives to find every server busy")
    ] = 0.0
    breakdowns: Annotated[Any, part(Breakdowns)] = None
    next: Annotated[
        Any, ONWARD.about("The share that goes on to each station; the rest leave")
    ] = ()
    cost: Annotated[float, positive(NUMBER).about("Of one server, for qcli size")] = 1.0

    @property
    def most_servers(self) -> float:
        if isinstance(self.servers, tuple):
            return float(sum(group.count for group in self.servers))
        return float(
            max(self.servers.values) if isinstance(self.servers, Profile) else self.servers
        )

    def conflicts(self) -> Iterator[tuple[str, str]]:
        servers = self.most_servers
        if limits.SERVERS < servers < math.inf:
            yield "servers", f"{servers:,.0f} in all is over the limit of {limits.SERVERS:,}"
        if isinstance(self.capacity, int) and self.capacity < servers:
            fix = (
                "Give servers a count" if servers == math.inf else f"Make it {servers:.0f} or more"
            )
            yield "capacity", f"is less than servers, but counts the tasks in service too. {fix}"
        if self.breakdowns and servers == math.inf:
            yield "breakdowns", "endless servers cannot break down. Give servers a count"
        if self.discipline == "ps":
            unshareable = {
                "servers": isinstance(self.servers, tuple),
                "breakdowns": self.breakdowns,
                "interrupt_cost": self.interrupt_cost,
                "preemption": self.preemption in ("restart", "resample"),
            }
            for key in filter(unshareable.get, unshareable):
                yield key, "has no meaning where servers are shared. Drop it, or discipline: ps"

    def resolved(self, name: str, class_index: Mapping[str, int]) -> core.Station:
        """Keys that can have no effect are left at their defaults, to rule out no solver."""
        groups = tuple(
            core.ServerGroup(group.count, group.speed, _indices(group.classes, class_index))
            for group in (self.servers if isinstance(self.servers, tuple) else ())
        )
        shifts = self.servers if isinstance(self.servers, Profile) else None
        tiring = self.speed if isinstance(self.speed, Profile) else None
        sections = self.capacity if isinstance(self.capacity, dict) else {}
        servers = self.most_servers
        return core.Station(
            name=name,
            servers=servers if servers == math.inf else int(servers),
            speed=1.0 if tiring else self.speed,
            service=self.service,
            cost=self.cost,
            groups=groups,
            pick=self.pick if len(groups) > 1 else "first",
            shifts=shifts,
            at_shift_end=self.at_shift_end if shifts else "finish",
            speed_profile=tiring,
            capacity=self.capacity if isinstance(self.capacity, int) else None,
            sections={class_index[c]: k for c, k in sections.items() if c in class_index} or None,
            when_full=self.when_full if self.capacity else "drop",
            discipline=self.discipline,
            preemption=self.preemption,
            priorities=self.priorities,
            interrupt_cost=self.interrupt_cost,
            breakdowns=self.breakdowns
            and core.Breakdowns(self.breakdowns.every, self.breakdowns.repair),
            next=self.next,
        )


def _indices(names: tuple[str, ...] | None, index: Mapping[str, int]) -> frozenset[int] | None:
    return None if names is None else frozenset(index[name] for name in names if name in index)

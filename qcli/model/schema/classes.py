"""The keys of a class of task."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any

from qcli import limits
from qcli.model import core, signed
from qcli.model.distributions import Deterministic, Distribution, Exponential
from qcli.model.profile import Profile
from qcli.model.schema.base import (
    FLAG,
    NAME,
    NUMBER,
    SCALAR,
    SHARE,
    STATION,
    TIME,
    Scope,
    Spec,
    Value,
    any_of,
    changeable,
    is_word,
    list_of,
    part,
    positive,
    table_of,
    use,
    whole,
    word,
)
from qcli.model.schema.distributions import (
    LAW,
    SERVICE,
    SIZE,
    TIME_LAW,
    count,
    duration,
    read_law,
    read_time_law,
)
from qcli.model.schema.profiles import is_profile, read_profile
from qcli.model.schema.routes import ONWARD, PRIORITY, ROUTE
from qcli.model.schema.stations import ENDLESS
from qcli.model.signed import Change
from qcli.text.wording import choices, quoted

NO_ARRIVALS = Exponential(math.inf)
_NEVER = ("never", "endless", "none", *ENDLESS)
_STOPS_THE_CLOCK = "a gap of 0 between arrivals would stop the clock. For none, write a rate of 0"


def _arrival_rate(value: Any, scope: Scope) -> float:
    if gap := scope.reader.mean_time(value, bare_is_rate=True):
        return 1 / gap
    raise ValueError(_STOPS_THE_CLOCK)


def _arrivals(value: Any, scope: Scope) -> Distribution | Profile:
    if is_profile(value):
        profile = read_profile(value, scope, changeable(Value(_arrival_rate)))
        return profile if any(profile.values) else NO_ARRIVALS
    if isinstance(value, dict):
        gaps = read_law(value, scope, scope.reader.time)
        if gaps.mean == math.inf:
            raise ValueError("the mean gap is infinite, so there is no rate. Use a shape above 1")
    else:
        gaps = Exponential(scope.reader.mean_time(value, bare_is_rate=True))
    if gaps.mean == 0:
        raise ValueError(_STOPS_THE_CLOCK)
    return gaps


def _changed_arrivals(arrivals: Distribution | Profile, change: Change, scope: Scope) -> Any:
    """A percentage changes the rate, also where interarrival times are written."""
    if change.factor == 0 or arrivals == NO_ARRIVALS:
        return NO_ARRIVALS
    if isinstance(arrivals, Profile):
        return signed.scaled(arrivals, change)
    signed.scaled(1 / arrivals.mean, change)  # refuses a rate that is out of range
    return arrivals.scaled(1 / change.factor)


def _think(value: Any, scope: Scope) -> Distribution:
    law = read_time_law(value, scope, may_be_zero=True)
    if law.mean == math.inf:
        raise ValueError("its mean is infinite, so there is no rate. Use a shape above 1")
    return law


def _patience(value: Any, scope: Scope) -> Distribution | None:
    return None if is_word(value, *_NEVER) else read_time_law(value, scope)


def _allot(value: Any, scope: Scope) -> float:
    return math.inf if is_word(value, *_NEVER) else positive(TIME).read(value, scope)


ARRIVALS = changeable(
    Value(_arrivals, any_of(SCALAR, use("Law"), use("Steps"))), _changed_arrivals
).about("A rate, a distribution of interarrival times, or a profile of rates")
_ALLOT = positive(changeable(Value(_allot))).about(
    "Service is cut off, as a failure, after this time; or never"
)
_SUCCESS = SHARE.about("The chance that a service finished in time succeeds")


class Retry(Spec):
    """What a dropped task does."""

    after: Annotated[Distribution, TIME_LAW.about("The time until it tries again")]
    p: Annotated[float, SHARE.about("The chance that it does")] = 1.0


class Option(Spec):
    """One way to serve a class. What it leaves out is the class's own."""

    name: Annotated[str, NAME]
    service: Annotated[Distribution, TIME_LAW]
    allot: Annotated[float | None, _ALLOT] = None
    success: Annotated[float | None, _SUCCESS] = None


class TaskClass(Spec):
    """A kind of task."""

    arrivals: Annotated[Any, ARRIVALS] = None
    service: Annotated[core.Service | None, SERVICE.about("At every station")] = None
    priority: Annotated[int | None, PRIORITY] = None
    population: Annotated[
        int | None, whole(1, limits.TASKS).about("In place of arrivals: so many sources")
    ] = None
    think: Annotated[
        Any, duration(Value(_think, LAW)).about("A source's time away between tasks")
    ] = None
    batch: Annotated[core.Count | None, count(1).about("Tasks for each arrival")] = None
    service_at: Annotated[Any, table_of(STATION, SERVICE).about("Service by station")] = None
    route: Annotated[Any, ROUTE.about("The first station if left out")] = (core.Visit(0),)
    next: Annotated[Any, table_of(STATION, ONWARD).about("In place of the stations' own")] = None
    size: Annotated[Distribution | None, SIZE.about("The storage that a task takes up")] = None
    balk: Annotated[
        Any,
        table_of(whole(0, limits.TASKS), SHARE).about("From n present on, the share that leaves"),
    ] = None
    retry: Annotated[Any, part(Retry)] = None
    supersede: Annotated[bool, FLAG.about("A new task replaces a waiting one")] = False
    patience: Annotated[
        Any, duration(Value(_patience, LAW)).about("Time until the task is lost")
    ] = None
    expires: Annotated[
        Any, word("in_queue", "in_service", "unnoticed").about("Where patience can run out")
    ] = "in_queue"
    allot: Annotated[float | None, _ALLOT] = None
    completion: Annotated[
        Any, word("noticed", "unnoticed").about("unnoticed: the whole allot is always spent")
    ] = "noticed"
    success: Annotated[float, _SUCCESS] = 1.0
    reward: Annotated[float, NUMBER.about("The value of a success")] = 1.0
    options: Annotated[Any, list_of(part(Option)).about("In place of service")] = ()
    option: Annotated[str | None, NAME.about("The option in use")] = None

    def conflicts(self) -> Iterator[tuple[str, str]]:
        if self.arrivals and self.population:
            yield "population", "does not go with arrivals. Give one of them"
        elif not self.arrivals and not self.population:
            yield "arrivals", "is missing. Give a rate such as 12/h, or population and think"
        elif self.population and not self.think:
            yield "think", "is missing. Give each source's time between its tasks, or 0"
        elif self.think and not self.population:
            yield "think", "goes with population, not with arrivals. Remove it"
        if self.population and self.batch not in (None, Deterministic(1)):
            yield "batch", "a source of a population has one task at a time. Remove batch"
        names = [option.name for option in self.options]
        if self.options and self.service:
            yield "options", "does not go with service. Give one of them"
        if len(set(names)) < len(names):
            yield "options", "two options have the same name. Rename one"
        if self.option and self.option not in names:
            yield (
                "option",
                f"there is no option {quoted(self.option)}. {choices(self.option, names)}",
            )

    def resolved(self, name: str, last_priority: int) -> core.TaskClass:
        """As it is served without a policy. Keys that can have no effect keep their defaults."""
        chosen = next(iter(self.open_options()), None)
        allot = chosen.allot if chosen else self.allot
        return core.TaskClass(
            name=name,
            route=self.route,
            priority=last_priority if self.priority is None else self.priority,
            arrivals=None if isinstance(self.arrivals, Profile) else self.arrivals,
            arrival_profile=self.arrivals if isinstance(self.arrivals, Profile) else None,
            service=chosen.service if chosen else self.service,
            service_at=self.service_at or None,
            batch=None if self.batch == Deterministic(1) else self.batch,
            population=self.population,
            think=self.think,
            next=self.next or None,
            size=self.size,
            balk=tuple(sorted(self.balk.items())) if any((self.balk or {}).values()) else (),
            retry=core.Retry(self.retry.after, self.retry.p)
            if self.retry and self.retry.p
            else None,
            supersede=self.supersede,
            patience=self.patience,
            expires=self.expires if self.patience else "in_queue",
            allot=None if allot == math.inf else allot,
            completion=self.completion,
            success=chosen.success if chosen else self.success,
            reward=self.reward,
        )

    def under_policy(self, tasks: core.TaskClass, service: Distribution) -> core.TaskClass:
        """`tasks` with every way to serve them left to the policy."""
        options = self.open_options() or (core.Option("", service, self.allot, self.success),)
        return replace(
            tasks,
            service=options[0].service,
            service_at=None,
            allot=None,
            success=1.0,
            options=options,
        )

    def open_options(self) -> tuple[core.Option, ...]:
        return tuple(
            core.Option(
                option.name,
                option.service,
                self.allot if option.allot is None else option.allot,
                self.success if option.success is None else option.success,
            )
            for option in self.options
            if self.option in (None, option.name)
        )

"""The keys of a class of tasks."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any

from qcli import limits
from qcli.model import core, signed
from qcli.model.distributions import Deterministic, Distribution, Exponential
from qcli.model.profile import Profile
from qcli.model.schema.base import SCALAR, ReadContext, Spec, ValueType, any_of, nested, spec_ref
from qcli.model.schema.changes import changeable
from qcli.model.schema.distributions import (
    DISTRIBUTION_SCHEMA,
    SERVICE,
    SIZE,
    TIME_DISTRIBUTION,
    count,
    duration,
    read_distribution,
    read_time_distribution,
)
from qcli.model.schema.profiles import is_profile, read_profile
from qcli.model.schema.routes import NEXT_STATIONS, PRIORITY, ROUTE
from qcli.model.schema.stations import INFINITY_WORDS
from qcli.model.schema.values import (
    FLAG,
    NAME,
    NUMBER,
    SHARE,
    STATION,
    TIME,
    is_word,
    list_of,
    one_of,
    positive,
    table_of,
    whole_number,
)
from qcli.model.signed import SignedChange
from qcli.text.wording import choices, quoted

NO_ARRIVALS = Exponential(math.inf)
_NEVER = ("never", "endless", "none", *INFINITY_WORDS)
_ZERO_INTERARRIVAL_TIME = (
    "an interarrival time of 0 is an infinite rate. For no arrivals, write a rate of 0"
)


def _arrival_rate(value: Any, context: ReadContext) -> float:
    if interarrival := context.reader.mean_time(value, bare_is_rate=True):
        return 1 / interarrival
    raise ValueError(_ZERO_INTERARRIVAL_TIME)


def _arrivals(value: Any, context: ReadContext) -> Distribution | Profile:
    if is_profile(value):
        profile = read_profile(value, context, changeable(ValueType(_arrival_rate)))
        return profile if any(profile.values) else NO_ARRIVALS
    if isinstance(value, dict):
        interarrival = read_distribution(value, context, context.reader.time)
        if interarrival.mean == math.inf:
            raise ValueError("the mean interarrival time is infinite. Use a shape above 1")
    else:
        interarrival = Exponential(context.reader.mean_time(value, bare_is_rate=True))
    if interarrival.mean == 0:
        raise ValueError(_ZERO_INTERARRIVAL_TIME)
    return interarrival


def _changed_arrivals(
    arrivals: Distribution | Profile, change: SignedChange, context: ReadContext
) -> Any:
    """Scale the arrival rate by a percentage, even where interarrival times are written."""
    if change.factor == 0 or arrivals == NO_ARRIVALS:
        return NO_ARRIVALS
    if isinstance(arrivals, Profile):
        return signed.scaled(arrivals, change)
    signed.scaled(1 / arrivals.mean, change)  # refuses a rate that is out of range
    return arrivals.scaled(1 / change.factor)


def _think(value: Any, context: ReadContext) -> Distribution:
    distribution = read_time_distribution(value, context, may_be_zero=True)
    if distribution.mean == math.inf:
        raise ValueError("its mean is infinite, so there is no rate. Use a shape above 1")
    return distribution


def _patience(value: Any, context: ReadContext) -> Distribution | None:
    return None if is_word(value, *_NEVER) else read_time_distribution(value, context)


def _allot(value: Any, context: ReadContext) -> float:
    return math.inf if is_word(value, *_NEVER) else positive(TIME).read(value, context)


ARRIVALS = changeable(
    ValueType(_arrivals, any_of(SCALAR, spec_ref("Law"), spec_ref("Steps"))), _changed_arrivals
).described("A rate, a distribution of interarrival times, or a profile of rates")
_ALLOT = positive(changeable(ValueType(_allot))).described(
    "Service is cut off, as a failure, after this time; or never"
)
_SUCCESS = SHARE.described("The probability that a service finished in time succeeds")


class RetrySpec(Spec, title="Retry"):
    """What a dropped task does."""

    after: Annotated[Distribution, TIME_DISTRIBUTION.described("The time until it tries again")]
    p: Annotated[float, SHARE.described("The probability that it tries again")] = 1.0

    def to_plain(self) -> core.Retry | None:
        return core.Retry(self.after, self.p) if self.p else None


class OptionSpec(Spec, title="Option"):
    """One way to serve a class. A key that is left out has the value of the class."""

    name: Annotated[str, NAME]
    service: Annotated[Distribution, TIME_DISTRIBUTION]
    allot: Annotated[float | None, _ALLOT] = None
    success: Annotated[float | None, _SUCCESS] = None


class TaskClassSpec(Spec, title="TaskClass"):
    """A class of tasks."""

    arrivals: Annotated[Any, ARRIVALS] = None
    service: Annotated[core.Service | None, SERVICE.described("At every station")] = None
    priority: Annotated[int | None, PRIORITY] = None
    population: Annotated[
        int | None,
        whole_number(1, limits.TASKS).described("In place of arrivals: the number of sources"),
    ] = None
    think: Annotated[
        Any,
        duration(ValueType(_think, DISTRIBUTION_SCHEMA)).described(
            "A source's time between its tasks"
        ),
    ] = None
    batch: Annotated[
        core.Count | None, count(1).described("The number of tasks in each arrival")
    ] = None
    service_at: Annotated[Any, table_of(STATION, SERVICE).described("Service by station")] = None
    route: Annotated[Any, ROUTE.described("The first station if left out")] = (core.Visit(0),)
    next: Annotated[
        Any, table_of(STATION, NEXT_STATIONS).described("In place of the stations' own")
    ] = None
    size: Annotated[Distribution | None, SIZE.described("The storage that a task takes up")] = None
    balk: Annotated[
        Any,
        table_of(whole_number(0, limits.TASKS), SHARE).described(
            "With n or more present, the share that balks"
        ),
    ] = None
    retry: Annotated[Any, nested(RetrySpec)] = None
    supersede: Annotated[bool, FLAG.described("A new task replaces a waiting one")] = False
    patience: Annotated[
        Any,
        duration(ValueType(_patience, DISTRIBUTION_SCHEMA)).described(
            "Time until the task is lost"
        ),
    ] = None
    expires: Annotated[
        Any, one_of("in_queue", "in_service", "unnoticed").described("Where patience can run out")
    ] = "in_queue"
    allot: Annotated[float | None, _ALLOT] = None
    completion: Annotated[
        Any, one_of("noticed", "unnoticed").described("unnoticed: the whole allot is always spent")
    ] = "noticed"
    success: Annotated[float, _SUCCESS] = 1.0
    reward: Annotated[float, NUMBER.described("The value of a success")] = 1.0
    options: Annotated[Any, list_of(nested(OptionSpec)).described("In place of service")] = ()
    option: Annotated[str | None, NAME.described("The option in use")] = None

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

    def to_plain(self, name: str, last_priority: int) -> core.TaskClass:
        """Return the plain form of the class as it is served without a policy.

        Keys that can have no effect keep their defaults, so that they rule out no solver.
        """
        chosen = next(iter(self.available_options()), None)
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
            retry=self.retry.to_plain() if self.retry else None,
            supersede=self.supersede,
            patience=self.patience,
            expires=self.expires if self.patience else "in_queue",
            allot=None if allot == math.inf else allot,
            completion=self.completion,
            success=chosen.success if chosen else self.success,
            reward=self.reward,
        )

    def under_policy(self, tasks: core.TaskClass, service: Distribution) -> core.TaskClass:
        """Return `tasks` with the choice among its options left to the policy."""
        options = self.available_options() or (core.Option("", service, self.allot, self.success),)
        return replace(
            tasks,
            service=options[0].service,
            service_at=None,
            allot=None,
            success=1.0,
            options=options,
        )

    def available_options(self) -> tuple[core.Option, ...]:
        """Return the option that `option` names, or all options if it names none."""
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

"""Every measure over a span of time, from the chain's totals and the fates of tagged tasks."""

import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import Literal, NamedTuple, Protocol

import numpy as np

from qcli.analytic.ctmc.occupation import OccupationTimes
from qcli.analytic.ctmc.quantities import Amount, Quantity
from qcli.analytic.ctmc.scope import is_one_visit
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.model.features import features_of
from qcli.model.measure_registry import Measure
from qcli.numerics.roots import tail_quantile

TimeName = Literal["wait", "response"]
OutcomeName = Literal["wait", "response", "abandoned", "finished"]
_BY_LITTLE = {"wait": "queue", "response": "number"}
_NOBODY = 1e-6  # servers on duty: the last trace of overtime, long after closing
_NEGLIGIBLE = 1e-13


class TaggedRequest(NamedTuple):
    """What tagged tasks are followed for. Equal requests need the same computation."""

    outcome: str  # an `OutcomeName` for a total, or else the kind of a measure
    argument: float = 0.0
    classes: int = 1  # a percentile of several classes together looks at times of its own


class TaggedOutcomes(Protocol):
    """Sums over the tasks of one class that are admitted in a span."""

    def total(self, outcome: OutcomeName) -> Amount: ...

    def squares(self, clock: TimeName) -> Amount: ...

    def beyond(self, clock: TimeName, time: float) -> Amount:
        """How many take longer."""

    def within(self, clock: TimeName, time: float) -> Amount:
        """How many reach service, or finish, in this time."""


class ChainMeasures:
    """`fates` gives those of one class, for the use of one request."""

    def __init__(
        self,
        model: Model,
        span: OccupationTimes,
        fates: Callable[[int, TaggedRequest], TaggedOutcomes],
        service: float,
    ) -> None:
        """`service` is a usual service time, so that no tolerance depends on the time unit."""
        self._model, self._span, self._fates = model, span, fates
        self._one_visit = is_one_visit(model)
        self._scales = {"time": 100 * service, "rate": 1 / service}
        self._known: dict[tuple[Measure, Quantity], float | None] = {}
        self._totals = cache(span.total)

    def value(self, query: Query) -> float | None:
        """NaN where there is nothing to measure, as a wait when no task arrives."""
        model, measure = self._model, query.measure
        task_class = None if query.task_class is None else model.class_index[query.task_class]
        station = 0 if self._one_visit else None
        group = None
        if query.station in model.station_index:
            station = model.station_index[query.station]
        elif query.station in model.group_index and measure.kind == "utilization":
            station, group = model.group_index[query.station]
        elif query.station is not None or measure.stations_only:
            return None
        where = Quantity("", station, task_class if len(model.classes) > 1 else None, group)
        if (measure, where) not in self._known:
            self._known[measure, where] = self._judged(measure, where)
        return self._known[measure, where]

    def _judged(self, measure: Measure, where: Quantity) -> float | None:
        found = (
            self._of_state(measure, where)
            if measure.is_time_average
            else self._of_tasks(measure, where)
        )
        if found is None:
            return None
        floor = self._span.error * (measure.dimension == "share")
        scale = self._scales.get(measure.dimension, 1.0)
        return Amount(found.value, max(found.error, floor)).judged(scale)

    def _total(self, name: str, where: Quantity) -> Amount:
        return self._totals(where._replace(name=name))

    def _classes(self, where: Quantity) -> list[Quantity]:
        if where.task_class is not None or len(self._model.classes) == 1:
            return [where]
        return [where._replace(task_class=index) for index in range(len(self._model.classes))]

    def _of_state(self, measure: Measure, where: Quantity) -> Amount | None:
        per_time = 1 / self._span.duration
        match measure.kind:
            case "utilization":
                duty = self._total("duty", where)
                is_staffed = duty.value * per_time > _NOBODY
                return self._total("busy", where).over(duty) if is_staffed else Amount(math.nan)
            case "mean_queue" | "mean_number":
                return self._total(measure.kind.removeprefix("mean_"), where) * per_time
            case "mean_storage":
                sizes = [
                    (part, self._model.classes[part.task_class or 0].size)
                    for part in self._classes(where)
                ]
                return (
                    _sum(self._total("number", p) * size.mean for p, size in sizes if size)
                    * per_time
                )
            case "storage_percentile":
                return None
        return self._of_number(measure, where)

    def _of_number(self, measure: Measure, where: Quantity) -> Amount | None:
        if self._span.states.is_endless(where.station, where.task_class):
            return Amount({"number_over": 1.0, "number_variance": math.inf}.get(measure.kind, 0.0))
        law, doubt = self._span.law(where.station, where.task_class)
        if measure.kind == "number_variance":
            numbers = np.arange(len(law))
            variance = float(law @ (numbers - law @ numbers) ** 2)
            error = (self._span.error + doubt) * len(law) ** 2 + self._span.excess.squares
            return Amount(variance, error)
        n = int(measure.argument)
        share = law[n + 1 :].sum() if measure.kind == "number_over" else law[n : n + 1].sum()
        return Amount(float(share), self._span.error + min(doubt, float(law[: n + 1].sum())))

    def _of_tasks(self, measure: Measure, where: Quantity) -> Amount | None:
        per_time, arrived = 1 / self._span.duration, self._total("arrived", where)
        if measure.kind in ("arrival_rate", "offered_load") and self._shares_overload(where):
            raise NotApplicableError("the chain cannot compare the lengths of overloaded queues")
        match measure.kind:
            case "arrival_rate":
                return arrived * per_time
            case "throughput":
                return self._total("finished", where) * per_time
            case "offered_load":
                return self._total("offered", where).over(self._total("speed", where))
            case "blocking":
                return self._dropped(where).over(arrived)
            case "wait_probability" if where.station is not None:
                return self._total("waited", where).over(self._admitted(where))
            case "abandonment":
                return self._outcome("abandoned", where).over(arrived)
            case "success" | "reward_share":
                return self._success(where, by_reward=measure.kind == "reward_share")
            case "wait_probability":
                return None
        clock: TimeName = "wait" if "wait" in measure.kind else "response"
        if measure.kind.endswith("_within"):
            parts = [part for part in self._classes(where) if self._gets_through(part)]
            fates = (
                self._follow(part, TaggedRequest(measure.kind, measure.argument)) for part in parts
            )
            return _sum(each.within(clock, measure.argument) for each in fates).over(arrived)
        return self._time(measure, clock, where)

    def _shares_overload(self, where: Quantity) -> bool:
        """Whether `shortest` may be choosing between this and another queue that grows for ever."""
        if where.station is None or "shortest" not in features_of(self._model):
            return False
        stations = range(len(self._model.stations))
        endless = [index for index in stations if self._span.states.is_endless(index, None)]
        return len(endless) > 1 and where.station in endless

    def _time(self, measure: Measure, clock: TimeName, where: Quantity) -> Amount:
        admitted = self._admitted(where)
        parts = [part for part in self._classes(where) if self._admitted(part).value > 0]
        if not parts:  # either none comes, or those present hold all the room and never move
            stuck = self._span.balanced and self._total("queue", where).value > 0
            return Amount(math.inf if stuck else math.nan)
        if measure.kind.endswith("_percentile"):
            return self._percentile(measure, clock, parts, admitted)
        mean = _sum(self._outcome(clock, part) for part in parts).over(admitted)
        if measure.kind.startswith("mean_") or math.isinf(mean.value):
            return mean
        fates = (self._follow(part, TaggedRequest(measure.kind)) for part in parts)
        square = _sum(each.squares(clock) for each in fates).over(admitted)
        return (square - Amount(mean.value**2, 2 * mean.value * mean.error)).root()

    def _percentile(
        self, measure: Measure, clock: TimeName, parts: list[Quantity], admitted: Amount
    ) -> Amount:
        late = 1 - measure.argument
        moving = [part for part in parts if self._gets_through(part)]
        stuck = _sum(self._admitted(part) for part in parts if part not in moving)
        if stuck.value >= late * admitted.value:
            return Amount(math.inf)
        request = TaggedRequest(measure.kind, measure.argument, len(moving))
        fates = [self._follow(part, request) for part in moving]
        known: dict[float, Amount] = {}

        def tail(time: float) -> Amount:
            if time not in known:
                known[time] = (stuck + _sum(f.beyond(clock, time) for f in fates)).over(admitted)
            return known[time]

        if tail(0.0).value <= late - tail(0.0).error:
            return Amount(0.0)
        mean = _sum(self._outcome(clock, part) for part in moving).over(admitted).value
        if math.isinf(mean):
            raise NotApplicableError("some tasks are never served")
        # A later time costs more, so the search starts where an exponential tail would end.
        delayed = tail(0.0).value
        high = mean / delayed * max(math.log(delayed / late), 0.5)
        for _ in range(3):
            if tail(high).value > late:
                high *= 1.5
        time = tail_quantile(lambda t: tail(t).value, late, high)
        if time == 0:
            return Amount(0.0)
        near = min((t for t in known if abs(t - time) > 1e-6 * time), key=lambda t: abs(t - time))
        slope = abs((tail(near).value - late) / (near - time))
        return Amount(time, tail(time).error / max(slope, 1e-300))

    def _success(self, where: Quantity, *, by_reward: bool) -> Amount | None:
        gained = offered = Amount(0.0)
        for part in self._classes(where):
            tasks = self._model.classes[part.task_class or 0]
            if where.station is None and tasks.success < 1:
                return None  # it depends on how many services each task had
            weight = tasks.reward if by_reward else 1.0
            gained += self._outcome("finished", part) * (weight * tasks.success)
            offered += self._total("arrived", part) * weight
        return gained.over(offered)

    def _everywhere(self, name: str, where: Quantity) -> Amount:
        if where.station is not None:
            return self._total(name, where)
        stations = range(len(self._model.stations))
        return _sum(self._total(name, where._replace(station=index)) for index in stations)

    def _dropped(self, where: Quantity) -> Amount:
        dropped = self._everywhere("dropped", where)
        on_the_way = dropped.value > self._total("dropped", where).value * (1 + _NEGLIGIBLE)
        if on_the_way and not self._span.balanced:
            raise NotApplicableError("over time, the chain gives blocking only station by station")
        return dropped

    def _admitted(self, where: Quantity) -> Amount:
        return self._total("admitted", where)

    def _gets_through(self, where: Quantity) -> bool:
        endless = self._span.states.is_endless(where.station, where.task_class)
        if endless and not self._one_visit:
            raise NotApplicableError(
                "the chain does not follow tasks through an overloaded network"
            )
        is_lcfs = self._model.stations[0].discipline == "lcfs"
        if endless and is_lcfs and self._total("finished", where).value > 0:
            raise NotApplicableError(
                "the chain cannot follow the tasks that an overloaded lcfs serves"
            )
        return not endless and self._admitted(where).value > 0

    def _outcome(self, outcome: OutcomeName, where: Quantity) -> Amount:
        if outcome in _BY_LITTLE and self._span.states.is_endless(where.station, where.task_class):
            return Amount(math.inf)
        if not self._span.balanced:
            parts = [part for part in self._classes(where) if self._admitted(part).value > 0]
            if not all(map(self._gets_through, parts)):
                raise NotApplicableError("the chain does not follow tasks in an overloaded queue")
            return _sum(self._follow(part, TaggedRequest(outcome)).total(outcome) for part in parts)
        if outcome == "abandoned":
            return self._everywhere(outcome, where)
        return self._total(_BY_LITTLE.get(outcome, outcome), where)

    def _follow(self, where: Quantity, request: TaggedRequest) -> TaggedOutcomes:
        if where.station is not None and not self._one_visit:
            raise NotApplicableError("in a network the chain follows tasks only from end to end")
        return self._fates(where.task_class or 0, request)


def _sum(amounts: Iterable[Amount]) -> Amount:
    return sum(amounts, Amount(0.0))

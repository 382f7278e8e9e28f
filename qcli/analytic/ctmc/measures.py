"""Computes each measure from the occupation times of states and the outcomes of tagged tasks."""

import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import Literal, NamedTuple, Protocol

import numpy as np

from qcli.analytic.ctmc.budget import TooLargeError
from qcli.analytic.ctmc.occupation import OccupationTimes
from qcli.analytic.ctmc.quantities import Quantity
from qcli.analytic.ctmc.scope import is_one_visit, returns_at_once
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model
from qcli.model.features import features_of
from qcli.model.measure_registry import Measure
from qcli.numerics.accuracy import Approximate, ValueWithError
from qcli.numerics.roots import tail_quantile

TimeName = Literal["wait", "response"]
OutcomeName = Literal["wait", "response", "abandoned", "finished"]
_BY_LITTLE = {"wait": "queue", "response": "number"}
# Without any of these features the measure is exactly 0, whatever the error of the solution.
_CAUSES_OF_LOSS = {
    "abandonment": {"patience", "supersede"},
    "blocking": {"capacity", "sections", "balk"},
}
_MIN_ON_DUTY = 1e-6  # mean servers on duty; less is a trace of overtime long after closing
_NEGLIGIBLE = 1e-13


class TaggedRequest(NamedTuple):
    """The purpose for which tagged tasks are followed. Equal requests share one computation."""

    outcome: str  # an `OutcomeName` for a total, otherwise the kind of the measure
    argument: float = 0.0
    classes: int = 1  # a percentile over several classes evaluates different times


class TaggedOutcomes(Protocol):
    """Sums over the tasks of one class that are admitted during an interval."""

    def total(self, outcome: OutcomeName) -> ValueWithError:
        """The expected total of their times, or the expected number with this outcome."""

    def squares(self, clock: TimeName) -> ValueWithError:
        """The expected sum of their squared times."""

    def beyond(self, clock: TimeName, time: float) -> ValueWithError:
        """The expected number whose time exceeds `time`."""

    def within(self, clock: TimeName, time: float) -> ValueWithError:
        """The expected number that reach service (for the wait) or finish within `time`."""


class ChainMeasures:
    """The measures of one interval, one instant or the steady state.

    `outcomes` gives the tagged outcomes of a class for a request. `service` is a typical service
    time, which scales the tolerances so that they do not depend on the time unit.
    """

    def __init__(
        self,
        model: Model,
        occupation: OccupationTimes,
        outcomes: Callable[[int, TaggedRequest], TaggedOutcomes],
        service: float,
    ) -> None:
        self._model, self._occupation, self._outcomes = model, occupation, outcomes
        self._one_visit = is_one_visit(model)
        self._scales = {"time": 100 * service, "rate": 1 / service}
        self._known: dict[tuple[Measure, Quantity], float | None] = {}
        self._totals = cache(occupation.total)

    def value(self, query: Query) -> float | None:
        """The query's value; NaN if it is undefined, and None if the chain does not give it."""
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
            self._known[measure, where] = self._checked_value(measure, where)
        return self._known[measure, where]

    def _checked_value(self, measure: Measure, where: Quantity) -> float | None:
        found = (
            self._time_average(measure, where)
            if measure.is_time_average
            else self._over_arrivals(measure, where)
        )
        if found is None:
            return None
        causes = _CAUSES_OF_LOSS.get(measure.kind)
        is_impossible = causes is not None and not causes & features_of(self._model)
        floor = 0.0 if is_impossible or measure.dimension != "share" else self._occupation.error
        scale = self._scales.get(measure.dimension, 1.0)
        return _labelled(found.value, max(found.error, floor), scale)

    def _total(self, name: str, where: Quantity) -> ValueWithError:
        return self._totals(where._replace(name=name))

    def _classes(self, where: Quantity) -> list[Quantity]:
        """The selection `where`, split by class."""
        if where.task_class is not None or len(self._model.classes) == 1:
            return [where]
        return [where._replace(task_class=index) for index in range(len(self._model.classes))]

    def _time_average(self, measure: Measure, where: Quantity) -> ValueWithError | None:
        per_time = 1 / self._occupation.duration
        match measure.kind:
            case "utilization":
                duty = self._total("duty", where)
                is_staffed = duty.value * per_time > _MIN_ON_DUTY
                return self._total("busy", where) / duty if is_staffed else ValueWithError(math.nan)
            case "mean_queue" | "mean_number":
                return self._total(measure.kind.removeprefix("mean_"), where) * per_time
            case "mean_storage":
                classes = self._model.classes
                sizes = [(p, classes[p.task_class or 0].size) for p in self._classes(where)]
                stored = _sum(self._total("number", p) * size.mean for p, size in sizes if size)
                return stored * per_time
            case "idle_probability" | "number_equals" | "number_over" | "number_variance":
                return self._from_number_distribution(measure, where)
        return None

    def _from_number_distribution(self, measure: Measure, where: Quantity) -> ValueWithError:
        if self._is_saturated(where):
            return ValueWithError(
                {"number_over": 1.0, "number_variance": math.inf}.get(measure.kind, 0.0)
            )
        if measure.kind == "number_variance" and self._has_constant_number(where):
            return ValueWithError(0.0)
        occupation = self._occupation
        pmf, uncertain = occupation.number_distribution(where.station, where.task_class)
        if measure.kind == "number_variance":
            numbers = np.arange(len(pmf))
            variance = float(pmf @ (numbers - pmf @ numbers) ** 2)
            error = (occupation.error + uncertain) * len(pmf) ** 2 + occupation.omitted.squares
            return ValueWithError(variance, error)
        n = int(measure.argument)
        share = pmf[n + 1 :].sum() if measure.kind == "number_over" else pmf[n : n + 1].sum()
        error = occupation.error + min(uncertain, float(pmf[: n + 1].sum()))
        return ValueWithError(float(share), error)

    def _over_arrivals(self, measure: Measure, where: Quantity) -> ValueWithError | None:
        per_time, arrived = 1 / self._occupation.duration, self._total("arrived", where)
        if measure.kind in ("arrival_rate", "offered_load") and self._shares_overload(where):
            raise NotApplicableError("the chain cannot compare the lengths of overloaded queues")
        match measure.kind:
            case "arrival_rate":
                return arrived * per_time
            case "throughput":
                return self._total("finished", where) * per_time
            case "offered_load":
                return self._total("offered", where) / self._total("speed", where)
            case "blocking":
                return self._dropped(where) / arrived
            case "wait_probability" if where.station is not None:
                return self._total("waited", where) / self._admitted(where)
            case "abandonment":
                return self._outcome("abandoned", where) / arrived
            case "success" | "reward_share":
                return self._success(where, by_reward=measure.kind == "reward_share")
            case "wait_within":
                return self._within(measure, "wait", where) / arrived
            case "response_within":
                return self._within(measure, "response", where) / arrived
            case "mean_wait" | "wait_sd" | "wait_percentile":
                return self._time_measure(measure, "wait", where)
            case "mean_response" | "response_sd" | "response_percentile":
                return self._time_measure(measure, "response", where)
        return None

    def _within(self, measure: Measure, clock: TimeName, where: Quantity) -> ValueWithError:
        request = TaggedRequest(measure.kind, measure.argument)
        parts = [part for part in self._classes(where) if self._is_served(part)]
        return _sum(self._follow(part, request).within(clock, measure.argument) for part in parts)

    def _is_saturated(self, where: Quantity) -> bool:
        return self._occupation.states.is_saturated(where.station, where.task_class)

    def _has_constant_number(self, where: Quantity) -> bool:
        """Whether all these tasks are always present, as in a closed class with no think time."""
        model = self._model
        classes = [model.classes[each.task_class or 0] for each in self._classes(where)]
        is_everywhere = where.station is None or len(model.stations) == 1
        return is_everywhere and all(returns_at_once(c) and not c.retry for c in classes)

    def _is_partly_starved(self, where: Quantity) -> bool:
        """If so, Little's law counts time that belongs to none of the tasks that are served."""
        occupation = self._occupation
        if not occupation.balanced or self._is_saturated(where):
            return False
        return occupation.states.starves(occupation.stays, where.station, where.task_class)

    def _shares_overload(self, where: Quantity) -> bool:
        """Whether `shortest` may be choosing between this saturated queue and another one."""
        if where.station is None or "shortest" not in features_of(self._model):
            return False
        stations = range(len(self._model.stations))
        saturated = [
            index for index in stations if self._occupation.states.is_saturated(index, None)
        ]
        return len(saturated) > 1 and where.station in saturated

    def _time_measure(self, measure: Measure, clock: TimeName, where: Quantity) -> ValueWithError:
        """The mean, standard deviation or a percentile of the wait or response."""
        admitted = self._admitted(where)
        parts = [part for part in self._classes(where) if self._admitted(part).value > 0]
        if not parts:  # no task arrives, or tasks that are never served fill the capacity
            stuck = self._occupation.balanced and self._total("queue", where).value > 0
            return ValueWithError(math.inf if stuck else math.nan)
        if any(map(self._is_partly_starved, parts)):
            raise NotApplicableError(
                "some tasks stay at the bottom of an lcfs queue permanently while others are served"
            )
        if measure.kind.endswith("_percentile"):
            return self._percentile(measure, clock, parts, admitted)
        mean = _sum(self._outcome(clock, part) for part in parts) / admitted
        if measure.kind.startswith("mean_") or math.isinf(mean.value):
            return mean
        outcomes = (self._follow(part, TaggedRequest(measure.kind)) for part in parts)
        square = _sum(each.squares(clock) for each in outcomes) / admitted
        return (square - ValueWithError(mean.value**2, 2 * mean.value * mean.error)).sqrt()

    def _percentile(
        self, measure: Measure, clock: TimeName, parts: list[Quantity], admitted: ValueWithError
    ) -> ValueWithError:
        level = 1 - measure.argument
        served = [part for part in parts if self._is_served(part)]
        stuck = _sum(self._admitted(part) for part in parts if part not in served)
        if stuck.value >= level * admitted.value:
            return ValueWithError(math.inf)
        request = TaggedRequest(measure.kind, measure.argument, len(served))
        outcomes = [self._follow(part, request) for part in served]
        known: dict[float, ValueWithError] = {}

        def tail(time: float) -> ValueWithError:
            if time not in known:
                known[time] = (
                    stuck + _sum(each.beyond(clock, time) for each in outcomes)
                ) / admitted
            return known[time]

        if tail(0.0).value <= level - tail(0.0).error:
            return ValueWithError(0.0)
        mean = _sum(self._outcome(clock, part) for part in served).value / admitted.value
        if math.isinf(mean):
            raise NotApplicableError("some tasks are never served")
        # Later times cost more, so the search starts at the percentile of an exponential tail.
        delayed = tail(0.0).value
        high = mean / delayed * max(math.log(delayed / level), 0.5)
        for _ in range(3):
            if tail(high).value > level:
                high *= 1.5
        time = tail_quantile(lambda t: tail(t).value, level, high)
        if time == 0:
            return ValueWithError(0.0)
        near = min((t for t in known if abs(t - time) > 1e-6 * time), key=lambda t: abs(t - time))
        slope = abs((tail(near).value - level) / (near - time))
        return ValueWithError(time, tail(time).error / max(slope, 1e-300))

    def _success(self, where: Quantity, *, by_reward: bool) -> ValueWithError | None:
        gained = offered = ValueWithError(0.0)
        for part in self._classes(where):
            tasks = self._model.classes[part.task_class or 0]
            if where.station is None and tasks.success < 1:
                return None  # it depends on how many services each task had
            weight = tasks.reward if by_reward else 1.0
            gained += self._outcome("finished", part) * (weight * tasks.success)
            offered += self._total("arrived", part) * weight
        return gained / offered

    def _over_stations(self, name: str, where: Quantity) -> ValueWithError:
        if where.station is not None:
            return self._total(name, where)
        stations = range(len(self._model.stations))
        return _sum(self._total(name, where._replace(station=index)) for index in stations)

    def _dropped(self, where: Quantity) -> ValueWithError:
        dropped = self._over_stations("dropped", where)
        on_the_way = dropped.value > self._total("dropped", where).value * (1 + _NEGLIGIBLE)
        if on_the_way and not self._occupation.balanced:
            raise NotApplicableError("over time, the chain gives blocking only station by station")
        return dropped

    def _admitted(self, where: Quantity) -> ValueWithError:
        return self._total("admitted", where)

    def _is_served(self, where: Quantity) -> bool:
        """Whether tasks are admitted, and to a queue that is not saturated."""
        saturated = self._is_saturated(where)
        if saturated and not self._one_visit:
            raise NotApplicableError(
                "the chain does not follow tasks through an overloaded network"
            )
        is_lcfs = self._model.stations[0].discipline == "lcfs"
        if saturated and is_lcfs and self._total("finished", where).value > 0:
            raise NotApplicableError(
                "the chain cannot follow the tasks that an overloaded lcfs queue serves"
            )
        return not saturated and self._admitted(where).value > 0

    def _outcome(self, outcome: OutcomeName, where: Quantity) -> ValueWithError:
        """A total over tasks: by Little's law or event counts if balanced, else by tagging."""
        if outcome in _BY_LITTLE and self._is_saturated(where):
            return ValueWithError(math.inf)
        if not self._occupation.balanced:
            parts = [part for part in self._classes(where) if self._admitted(part).value > 0]
            if not all(map(self._is_served, parts)):
                raise NotApplicableError("the chain does not follow tasks in an overloaded queue")
            return _sum(self._follow(part, TaggedRequest(outcome)).total(outcome) for part in parts)
        if outcome == "abandoned":
            return self._over_stations(outcome, where)
        return self._total(_BY_LITTLE.get(outcome, outcome), where)

    def _follow(self, where: Quantity, request: TaggedRequest) -> TaggedOutcomes:
        if where.station is not None and not self._one_visit:
            raise NotApplicableError("in a network the chain follows tasks only from end to end")
        return self._outcomes(where.task_class or 0, request)


def _sum(values: Iterable[ValueWithError]) -> ValueWithError:
    return sum(values, ValueWithError(0.0))


def _labelled(value: float, error: float, scale: float) -> float:
    """A plain float if the error is negligible, or else an `Approximate`.

    The error is compared with both the value and `scale`, a typical size in the same unit. Raises
    `TooLargeError` if it is too large even for an approximation.
    """
    if not math.isfinite(value) or error <= max(1e-6 * abs(value), 1e-9 * scale):
        return float(value)
    if error > max(1e-3 * abs(value), 1e-6 * scale):
        raise TooLargeError("the chain that would give this measure accurately is too large")
    return Approximate(value, f"its numerical error is about {error:.0e}")

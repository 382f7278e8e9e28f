"""Derives every measure of a station from the few quantities that a solver provides.

A solver subclasses `Stream` for each class and `Occupancy` for the number present, and returns them
in a `StationSolution`. A figure is labelled approximate if any quantity in it is.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from qcli.analytic.percentiles import Tail, number_percentile, time_percentile
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model, PerSize
from qcli.model.distributions import Deterministic
from qcli.model.measure_registry import Measure
from qcli.numerics.accuracy import Approximate, derived

NONE_ADMITTED = "no task is admitted, so none has a wait or a response"


class Occupancy:
    """The time-average distribution of N, the number of tasks present.

    A solver overrides what it knows. None means not known.
    """

    def equals(self, n: int) -> float | None:
        """P(N = n)."""
        return None

    def over(self, n: int) -> float | None:
        """P(N > n)."""
        return None

    def variance(self) -> float | None:
        return None


class UnboundedOccupancy(Occupancy):
    """The number present in a queue that grows without bound."""

    def equals(self, n: int) -> float:
        return 0.0

    def over(self, n: int) -> float:
        return 1.0

    def variance(self) -> float:
        return math.inf


class Stream:
    """The tasks of one class at one station. A solver overrides what it knows.

    Each method may return inf (unbounded), an `Approximate`, or None (not known). Waits and
    response times are those of the admitted tasks. The defaults assume that every task is
    eventually served.
    """

    stranded = 0.0  # the share of admitted tasks that are known never to be served

    def __init__(self, arrival_rate: float, mean_service: float) -> None:
        self.arrival_rate = arrival_rate  # includes the tasks that are dropped
        self.mean_service = mean_service

    def blocking(self) -> float | None:
        """The share of arrivals that are not admitted."""
        return 0.0

    def abandonment(self) -> float | None:
        """The share of arrivals that leave the queue unserved."""
        return 0.0

    def throughput(self) -> float | None:
        """Completions per unit of time. Override it for overload, or if services are cut short."""
        lost = self.blocking(), self.abandonment()
        return _apply(
            lambda dropped, abandoned: self.arrival_rate * (1 - dropped - abandoned), *lost
        )

    def busy_servers(self) -> float | None:
        """The mean number of servers at work on these tasks."""
        return _apply(lambda rate: rate * self.mean_service if rate else 0.0, self.throughput())

    def in_time(self) -> float | None:
        """The share of arrivals that finish in time, before the class's `success` is applied."""
        return _apply(lambda rate: rate / self.arrival_rate, self.throughput())

    def mean_wait(self) -> float | None:
        return None

    def mean_response(self) -> float | None:
        return _apply(lambda wait: wait + self.mean_service, self.mean_wait())

    def wait_probability(self) -> float | None:
        return None

    def wait_second_moment(self) -> float | None:
        return None

    def response_second_moment(self) -> float | None:
        return None

    def wait_variance(self) -> float | None:
        """Override this instead of the second moment if the subtraction would lose digits."""
        return _apply(_variance, self.mean_wait(), self.wait_second_moment())

    def response_variance(self) -> float | None:
        return _apply(_variance, self.mean_response(), self.response_second_moment())

    def wait_tail(self, t: float) -> float | None:
        """P(wait > t). It is 1 for tasks whose wait is unbounded."""
        return None

    def response_tail(self, t: float) -> float | None:
        return None

    def wait_within(self, t: float) -> float | None:
        """The share of all arrivals that are served and wait t or less."""
        return self._within(self.wait_tail, t)

    def response_within(self, t: float) -> float | None:
        return self._within(self.response_tail, t)

    def occupancy(self) -> Occupancy | None:
        """The distribution of the number present of this class alone."""
        return None

    def admitted_rate(self) -> float | None:
        return _apply(lambda dropped: self.arrival_rate * (1 - dropped), self.blocking())

    def _within(self, tail: Callable[[float], float | None], t: float) -> float | None:
        if self.abandonment() != 0:  # the tail then includes tasks that abandon
            return None
        if self.admitted_rate() == 0 and self.blocking() == 1:
            return 0.0
        return _apply(lambda dropped, late: (1 - dropped) * (1 - late), self.blocking(), tail(t))


class _Time(NamedTuple):
    """The wait or the response time: which methods of a `Stream` describe it."""

    name: str
    mean: Callable[[Stream], float | None]
    variance: Callable[[Stream], float | None]
    tail: Callable[[Stream], Tail]


_WAIT = _Time("wait", lambda s: s.mean_wait(), lambda s: s.wait_variance(), lambda s: s.wait_tail)
_RESPONSE = _Time(
    "response",
    lambda s: s.mean_response(),
    lambda s: s.response_variance(),
    lambda s: s.response_tail,
)


class StationSolution:
    """The `Solution` for one station, with a stream for each of `model.classes`.

    For a station of a network, `station` is its index and `classes` gives the class of each stream.
    `totals` maps measure kinds to values for all classes together that the streams cannot give.
    """

    def __init__(
        self,
        model: Model,
        streams: Sequence[Stream],
        occupancy: Occupancy | None = None,
        *,
        station: int = 0,
        classes: Sequence[int] | None = None,
        totals: Mapping[str, float] | None = None,
    ) -> None:
        self.model, self.occupancy, self.station = model, occupancy, model.stations[station]
        self.streams = dict(zip(classes or range(len(streams)), streams, strict=True))
        self._known: dict[tuple[Measure, int | None], float | None] = {
            (Measure(kind), None): number for kind, number in (totals or {}).items()
        }

    def value(self, query: Query) -> float | None:
        if query.window or query.station not in (None, self.station.name):
            return None
        index = None if query.task_class is None else self.model.class_index[query.task_class]
        if index is not None and index not in self.streams:
            return None
        key = (query.measure, index if len(self.streams) > 1 else None)
        if key not in self._known:
            self._known[key] = self._compute(*key)
        return self._known[key]

    def _compute(self, measure: Measure, index: int | None) -> float | None:
        """The measure for the class with this index, or for all classes if it is None."""
        chosen = self.streams if index is None else {index: self.streams[index]}
        streams, at = list(chosen.values()), measure.argument
        match measure.kind:
            case "arrival_rate":
                return _total([stream.arrival_rate for stream in streams])
            case "offered_load":
                return _total([_product(s.arrival_rate, s.mean_service) for s in streams])
            case "throughput":
                return _total([stream.throughput() for stream in streams])
            case "utilization":
                busy = _total([stream.busy_servers() for stream in streams])
                return _apply(lambda servers: servers / self.station.servers, busy)
            case "mean_queue":
                return _total([_by_little(s, s.mean_wait) for s in streams])
            case "mean_number":
                return _total([_by_little(s, s.mean_response) for s in streams])
            case "mean_wait":
                return _over_admitted(streams, _WAIT.mean)
            case "mean_response":
                return _over_admitted(streams, _RESPONSE.mean)
            case "wait_probability":
                return _over_admitted(streams, lambda stream: stream.wait_probability())
            case "blocking":
                return _over_offered(streams, [stream.blocking() for stream in streams])
            case "abandonment":
                return _over_offered(streams, [stream.abandonment() for stream in streams])
            case "wait_within":
                return _over_offered(streams, [stream.wait_within(at) for stream in streams])
            case "response_within":
                return _over_offered(streams, [stream.response_within(at) for stream in streams])
            case "wait_sd":
                return _standard_deviation(streams, _WAIT)
            case "response_sd":
                return _standard_deviation(streams, _RESPONSE)
            case "wait_percentile":
                return _percentile(streams, _WAIT, at)
            case "response_percentile":
                return _percentile(streams, _RESPONSE, at)
            case "success" | "reward_share":
                return self._success(chosen, by_reward=measure.kind == "reward_share")
            case "mean_storage":
                return self._storage(chosen)
            case _:
                occupancy = streams[0].occupancy() if len(streams) == 1 else None
                occupancy = occupancy or (self.occupancy if index is None else None)
                if measure.kind == "storage_percentile":
                    return self._storage_percentile(chosen, occupancy, at)
                return _of_number(occupancy, measure)

    def _success(self, chosen: dict[int, Stream], *, by_reward: bool) -> float | None:
        weights, shares = [], []
        for index, stream in chosen.items():
            tasks = self.model.classes[index]
            weights.append(_product(stream.arrival_rate, tasks.reward if by_reward else 1.0))
            shares.append(_product(stream.in_time(), tasks.success))
        return _average(weights, shares)

    def _storage(self, chosen: dict[int, Stream]) -> float | None:
        """Mean size times mean number present, which holds if service does not depend on size."""
        parts = []
        for index in chosen:
            if self._is_per_size(index):
                return None
            size = self.model.classes[index].size
            present = self._compute(Measure("mean_number"), index)
            parts.append(_product(size.mean, present) if size else 0.0)
        return _total(parts)

    def _is_per_size(self, index: int) -> bool:
        tasks = self.model.classes[index]
        at_station = (tasks.service_at or {}).get(self.model.station_index[self.station.name])
        return isinstance(at_station or tasks.service or self.station.service, PerSize)

    def _storage_percentile(
        self, chosen: dict[int, Stream], occupancy: Occupancy | None, level: float
    ) -> float | None:
        """Known only if all tasks have the same fixed size."""
        size, *others = {self.model.classes[index].size for index in chosen}
        if others or occupancy is None or not isinstance(size, Deterministic):
            return None
        return _product(size.value, number_percentile(occupancy.over, level))


def _of_number(occupancy: Occupancy | None, measure: Measure) -> float | None:
    """A measure of the distribution of the number present."""
    if occupancy is None:
        return None
    match measure.kind:
        case "idle_probability" | "number_equals":
            return occupancy.equals(int(measure.argument))
        case "number_over":
            return occupancy.over(int(measure.argument))
        case "number_variance":
            return occupancy.variance()
    return None


def _by_little(stream: Stream, mean_time: Callable[[], float | None]) -> float | None:
    """A mean number from a mean time, by Little's law."""
    rate = stream.admitted_rate()
    return 0.0 if rate == 0 else _product(rate, mean_time())


def _variance(mean: float, second_moment: float) -> float:
    if second_moment == math.inf:
        return math.inf
    variance = max(second_moment - mean * mean, 0.0)
    if variance < 1e-9 * second_moment:
        return Approximate(
            variance, "the spread is so small beside the mean that rounding affects it"
        )
    return variance


def _standard_deviation(streams: list[Stream], time: _Time) -> float | None:
    """Over all the streams, by the law of total variance."""
    mean = _over_admitted(streams, time.mean)
    if mean is None or mean == math.inf:
        return mean

    def squared_deviation(stream: Stream) -> float | None:
        moments = time.variance(stream), time.mean(stream)
        return _apply(lambda variance, own_mean: variance + (own_mean - mean) ** 2, *moments)

    return _apply(math.sqrt, _over_admitted(streams, squared_deviation))


def _percentile(streams: list[Stream], time: _Time, level: float) -> float | None:
    admitted = _admitted(streams)
    if admitted is None:
        return None
    stranded = math.fsum(share * stream.stranded for share, stream in admitted)
    if stranded >= (1 - level) * (1 - 1e-12):
        return math.inf
    means = (time.mean(stream) for _, stream in admitted)
    scale = max((mean for mean in means if mean and mean < math.inf), default=0.0)
    scale = scale or min(streams[0].mean_service, 1e30) or 1.0
    tails = [(share, time.tail(stream)) for share, stream in admitted]
    return time_percentile(tails, level, scale, time.name)


def _apply(formula: Callable[..., float], *inputs: float | None) -> float | None:
    """`formula(*inputs)`: None if any input is None, and approximate if any input is."""
    known = [number for number in inputs if number is not None]
    return derived(formula(*known), *known) if len(known) == len(inputs) else None


def _product(weight: float | None, number: float | None) -> float | None:
    """Multiply, treating 0 * inf and 0 * None as 0."""
    return 0.0 if weight == 0 else _apply(lambda a, b: a * b, weight, number)


def _total(numbers: Sequence[float | None]) -> float | None:
    """Sum, where an infinite term decides the result even if others are None."""
    if len(numbers) == 1:
        return numbers[0]
    infinite = [number for number in numbers if number == math.inf]
    return infinite[0] if infinite else _apply(lambda *parts: math.fsum(parts), *numbers)


def _average(weights: Sequence[float | None], numbers: Sequence[float | None]) -> float | None:
    if len(numbers) == 1:
        return numbers[0]
    total = _total([_product(w, number) for w, number in zip(weights, numbers, strict=True)])
    return _apply(lambda top, weight: top / weight if weight else math.nan, total, _total(weights))


def _over_offered(streams: list[Stream], numbers: Sequence[float | None]) -> float | None:
    """The average over the streams, weighted by their arrival rates."""
    return _average([stream.arrival_rate for stream in streams], numbers)


def _admitted(streams: list[Stream]) -> list[tuple[float, Stream]] | None:
    """Each stream that has admitted tasks, with its share of them."""
    if len(streams) == 1:
        return [(1.0, streams[0])]
    rates = [stream.admitted_rate() for stream in streams]
    total = _total(rates)
    if total == 0:
        raise NotApplicableError(NONE_ADMITTED)
    if total is None:
        return None
    pairs = zip(rates, streams, strict=True)
    return [(derived(rate / total, total), stream) for rate, stream in pairs if rate]


def _over_admitted(streams: list[Stream], of: Callable[[Stream], float | None]) -> float | None:
    """The average over the streams, weighted by their rates of admitted tasks."""
    if len(streams) == 1:
        return of(streams[0])
    admitted = _admitted(streams)
    return None if admitted is None else _total([_product(w, of(s)) for w, s in admitted])

"""Every measure of a station, from the few things that a solver knows about each class there."""

import math
from collections.abc import Callable, Mapping, Sequence

from qcli.analytic.percentiles import number_percentile, time_percentile
from qcli.errors import NotApplicableError
from qcli.measures.query import Query
from qcli.model.core import Model, PerSize
from qcli.model.distributions import Deterministic
from qcli.model.measure_registry import Measure
from qcli.numerics.accuracy import Approximate, derived

NONE_ADMITTED = "no task is admitted, so none has a wait or a response"


class Occupancy:
    """The law of the number present, over time. A solver overrides what it knows."""

    def equals(self, n: int) -> float | None:
        return None

    def over(self, n: int) -> float | None:
        return None

    def variance(self) -> float | None:
        return None


class UnboundedOccupancy(Occupancy):
    """A queue that grows for ever."""

    def equals(self, n: int) -> float:
        return 0.0

    def over(self, n: int) -> float:
        return 1.0

    def variance(self) -> float:
        return math.inf


class Stream:
    """The tasks of one class at one station. A solver overrides what it knows.

    Each method may return inf (unbounded), a `Approximate`, or None (not known). Waits and responses are
    over the admitted tasks. The defaults suit tasks that are all served in the end.
    """

    stranded = 0.0  # the share of admitted tasks that are known to wait for ever

    def __init__(self, arrival_rate: float, mean_service: float) -> None:
        self.arrival_rate = arrival_rate  # offered: dropped tasks count
        self.mean_service = mean_service

    def blocking(self) -> float | None:
        return 0.0

    def abandonment(self) -> float | None:
        return 0.0

    def throughput(self) -> float | None:
        """Override it under overload, or where services are cut short."""
        lost = self.blocking(), self.abandonment()
        return _apply(lambda dropped, gone: self.arrival_rate * (1 - dropped - gone), *lost)

    def busy_servers(self) -> float | None:
        """The mean number of servers at work on these tasks."""
        return _apply(lambda rate: rate and rate * self.mean_service, self.throughput())

    def in_time(self) -> float | None:
        """The share of arrivals that finish in time, before the class's chance of `success`."""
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
        """Override it in place of the second moment where the difference would lose digits."""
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
        """Of this class alone."""
        return None

    def admitted_rate(self) -> float | None:
        return _apply(lambda dropped: self.arrival_rate * (1 - dropped), self.blocking())

    def _within(self, tail: Callable[[float], float | None], t: float) -> float | None:
        if self.abandonment() != 0:  # then the tail holds those who gave up too
            return None
        if self.admitted_rate() == 0 and self.blocking() == 1:
            return 0.0
        return _apply(lambda dropped, late: (1 - dropped) * (1 - late), self.blocking(), tail(t))


class StationSolution:
    """The solution of a model of one station: `streams` go with `model.classes`.

    For one station of a network, give its index, and `classes` to say whose the streams are.
    `totals` holds measures of all classes together, by kind, that the streams cannot give.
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
            case "mean_wait" | "mean_response" | "wait_probability":
                return _over_admitted(streams, lambda stream: getattr(stream, measure.kind)())
            case "blocking" | "abandonment":
                return _over_offered(streams, [getattr(s, measure.kind)() for s in streams])
            case "wait_within" | "response_within":
                return _over_offered(streams, [getattr(s, measure.kind)(at) for s in streams])
            case "wait_sd" | "response_sd":
                return _deviation(streams, measure.kind.removesuffix("_sd"))
            case "wait_percentile" | "response_percentile":
                return _percentile(streams, measure.kind.removesuffix("_percentile"), at)
            case "success" | "reward_share":
                return self._success(chosen, by_reward=measure.kind == "reward_share")
            case "mean_storage":
                return self._storage(chosen)
            case _:
                law = streams[0].occupancy() if len(streams) == 1 else None
                law = law or (self.occupancy if index is None else None)
                if measure.kind == "storage_percentile":
                    return self._storage_percentile(chosen, law, at)
                return _of_number(law, measure)

    def _success(self, chosen: dict[int, Stream], *, by_reward: bool) -> float | None:
        weights, shares = [], []
        for index, stream in chosen.items():
            tasks = self.model.classes[index]
            weights.append(_product(stream.arrival_rate, tasks.reward if by_reward else 1.0))
            shares.append(_product(stream.in_time(), tasks.success))
        return _average(weights, shares)

    def _storage(self, chosen: dict[int, Stream]) -> float | None:
        """Size times number present, which holds while service does not depend on size."""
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
        self, chosen: dict[int, Stream], law: Occupancy | None, level: float
    ) -> float | None:
        """Known where all tasks are of one fixed size."""
        size, *others = {self.model.classes[index].size for index in chosen}
        if others or law is None or not isinstance(size, Deterministic):
            return None
        return _product(size.value, number_percentile(law.over, level))


def _of_number(law: Occupancy | None, measure: Measure) -> float | None:
    if law is None:
        return None
    match measure.kind:
        case "idle_probability" | "number_equals":
            return law.equals(int(measure.argument))
        case "number_over":
            return law.over(int(measure.argument))
        case "number_variance":
            return law.variance()
    return None


def _by_little(stream: Stream, mean_time: Callable[[], float | None]) -> float | None:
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


def _deviation(streams: list[Stream], of: str) -> float | None:
    mean = _over_admitted(streams, lambda stream: getattr(stream, f"mean_{of}")())
    if mean is None or mean == math.inf:
        return mean

    def spread(stream: Stream) -> float | None:
        own = getattr(stream, f"{of}_variance")(), getattr(stream, f"mean_{of}")()
        return _apply(lambda within, centre: within + (centre - mean) ** 2, *own)

    return _apply(math.sqrt, _over_admitted(streams, spread))


def _percentile(streams: list[Stream], of: str, level: float) -> float | None:
    admitted = _admitted(streams)
    if admitted is None:
        return None
    if math.fsum(share * stream.stranded for share, stream in admitted) >= (1 - level) * (
        1 - 1e-12
    ):
        return math.inf
    means = (getattr(stream, f"mean_{of}")() for _, stream in admitted)
    scale = max((mean for mean in means if mean and mean < math.inf), default=0.0)
    tails = [(share, getattr(stream, f"{of}_tail")) for share, stream in admitted]
    return time_percentile(tails, level, scale or min(streams[0].mean_service, 1e30) or 1.0, of)


def _apply(formula: Callable[..., float], *inputs: float | None) -> float | None:
    known = [number for number in inputs if number is not None]
    return derived(formula(*known), *known) if len(known) == len(inputs) else None


def _product(weight: float | None, number: float | None) -> float | None:
    return 0.0 if weight == 0 else _apply(lambda a, b: a * b, weight, number)


def _total(numbers: Sequence[float | None]) -> float | None:
    if len(numbers) == 1:
        return numbers[0]
    endless = [number for number in numbers if number == math.inf]
    return endless[0] if endless else _apply(lambda *parts: math.fsum(parts), *numbers)


def _average(weights: Sequence[float | None], numbers: Sequence[float | None]) -> float | None:
    if len(numbers) == 1:
        return numbers[0]
    total = _total([_product(w, number) for w, number in zip(weights, numbers, strict=True)])
    return _apply(lambda top, bottom: top / bottom if bottom else math.nan, total, _total(weights))


def _over_offered(streams: list[Stream], numbers: Sequence[float | None]) -> float | None:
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
    if len(streams) == 1:
        return of(streams[0])
    admitted = _admitted(streams)
    return None if admitted is None else _total([_product(w, of(s)) for w, s in admitted])

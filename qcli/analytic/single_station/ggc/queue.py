"""A station seen as one queue, and its solution handed back to each class."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.analytic.single_station.station_model import (
    COMMON_FEATURES,
    ROUNDING,
    StationModel,
    saturates,
)
from qcli.analytic.station import Occupancy, StationSolution, Stream
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.model.distributions import Distribution, Exponential
from qcli.model.families import mixture
from qcli.numerics.accuracy import derived
from qcli.numerics.arrays import Floats

MG1_FEATURES = COMMON_FEATURES | {"general_service"}
GGC_FEATURES = MG1_FEATURES | {"servers", "general_arrivals"}
_MOST_LAWS = 100  # of service, whose responses are each summed afresh


class GGcQueue(NamedTuple):
    gaps: Distribution
    service: Distribution
    servers: int
    capacity: int | None = None

    @property
    def rate(self) -> float:
        return 1 / self.gaps.mean

    @property
    def offered(self) -> float:
        return self.service.mean / self.gaps.mean

    @property
    def load(self) -> float:
        return self.offered / self.servers


def require_one_level(model: Model) -> None:
    """Decline priorities, and any order of service that depends on the service times.

    The other orders keep the number present and the mean queued work. They keep the mean wait of
    each class only if all classes find the same queue, as single Poisson arrivals do.
    """
    stage = StationModel.of(model)
    if len(stage.levels) > 1:
        raise NotApplicableError("the classes have priorities")
    if stage.serves_newcomers or stage.discipline == "sjf":
        raise NotApplicableError("the order of service depends on the service times")


def require_stable(load: float) -> None:
    if saturates(load, 1):
        raise NotApplicableError("the queue grows without end")


def pooled_queue(model: Model) -> GGcQueue:
    """All classes as one stream, whatever their ranks. Several, or batches, count as Poisson."""
    station, rates = model.stations[0], [tasks.arrival_rate for tasks in model.classes]
    services = [model.service_time(tasks) for tasks in model.classes]
    if not all(0 < rate * law.mean < math.inf for rate, law in zip(rates, services, strict=True)):
        raise NotApplicableError("a mean time is 0 or infinite")
    own = model.classes[0].arrivals if len(rates) == 1 and not model.classes[0].batch else None
    gaps = own or Exponential(1 / math.fsum(rates))
    service = services[0] if len(rates) == 1 else mixture(zip(rates, services, strict=True))
    return GGcQueue(gaps, service, int(station.servers), station.capacity)


def queue_of(model: Model) -> GGcQueue:
    """The one queue that the model is. It has a steady state."""
    require_one_level(model)
    if len(model.classes) > 1 and not all_poisson(model):
        raise NotApplicableError("it pools several classes only if they all arrive at random")
    queue = pooled_queue(model)
    if queue.capacity is None:
        require_stable(queue.load)
    return queue


def all_poisson(model: Model) -> bool:
    return all(isinstance(tasks.arrivals, Exponential) for tasks in model.classes)


class FCFSWaits:
    """What admitted tasks meet, first come first served. A solver fills in what it knows."""

    blocking: float = 0.0
    mean: float | None = None
    probability: float | None = None
    occupancy: Occupancy | None = None

    def second_moment(self) -> float | None:
        return None

    def variance(self) -> float | None:
        second = self.second_moment()
        if second is None or self.mean is None or math.isinf(second):
            return second
        return derived(max(second - self.mean**2, 0.0), second)

    def tail(self, t: float) -> float | None:
        return None

    def response_tail(self, service: Distribution, t: float) -> float | None:
        """P(wait + service > t), for a service time that is independent of the wait."""
        return None


class GGcStream(Stream):
    def __init__(
        self, rate: float, service: Distribution, waits: FCFSWaits, *, in_order: bool
    ) -> None:
        super().__init__(rate, service.mean)
        self._service, self._waits = service, waits
        self._spread = waits if in_order else FCFSWaits()

    def blocking(self) -> float:
        return self._waits.blocking

    def mean_wait(self) -> float | None:
        return self._waits.mean

    def wait_probability(self) -> float | None:
        return self._waits.probability

    def wait_variance(self) -> float | None:
        return self._spread.variance()

    def response_variance(self) -> float | None:
        of_wait = self.wait_variance()
        return None if of_wait is None else derived(of_wait + self._service.variance, of_wait)

    def wait_tail(self, t: float) -> float | None:
        return self._spread.tail(t)

    def response_tail(self, t: float) -> float | None:
        """A fixed service time that equals t but for rounding is within it."""
        within = bisect_right(self._fixed_times, t * (1 + ROUNDING))
        if within:
            t = max(t, self._fixed_times[within - 1])
        return self._spread.response_tail(self._service, t)

    @cached_property
    def _fixed_times(self) -> list[float]:
        return sorted(self._service.atoms())


def station_solution(model: Model, waits: FCFSWaits | Sequence[FCFSWaits]) -> StationSolution:
    """`waits` is the same for all classes, or one for each."""
    in_order = StationModel.of(model).discipline == "fcfs"
    each = [waits] * len(model.classes) if isinstance(waits, FCFSWaits) else waits
    streams = [
        GGcStream(tasks.arrival_rate, model.service_time(tasks), own, in_order=in_order)
        for tasks, own in zip(model.classes, each, strict=True)
    ]
    return StationSolution(model, streams, each[0].occupancy)


class TabulatedNumber(Occupancy):
    """`shares[i]` is the share of time with `first + i` present, and there is no other."""

    def __init__(self, shares: Floats, first: int = 0) -> None:
        self.shares, self.first = shares, first

    def equals(self, n: int) -> float:
        return float(self.shares[n - self.first]) if 0 <= n - self.first < len(self.shares) else 0.0

    def over(self, n: int) -> float:
        return float(self.shares[max(n + 1 - self.first, 0) :].sum())

    def variance(self) -> float:
        counts = np.arange(len(self.shares))
        return float(self.shares @ (counts - self.shares @ counts) ** 2)


class TabulatedWaits(FCFSWaits):
    """An approximation whose tail is cheap on an array, so that the response is a plain sum."""

    def __init__(self) -> None:
        self._marks: dict[Distribution, Floats] = {}

    def tails(self, times: Floats) -> Floats | None:
        return None

    def tail(self, t: float) -> float | None:
        found = self.tails(np.array([t]))
        return None if found is None else float(found[0])

    def response_tail(self, service: Distribution, t: float) -> float | None:
        if service not in self._marks:
            if len(self._marks) >= _MOST_LAWS:
                raise NotApplicableError("there are too many classes; ask for a few with --class")
            jumps = np.array(list(service.atoms()), dtype=float)
            quantiles = service.inverse_tail(np.linspace(0, 1, 100)[1:-1])
            self._marks[service] = np.r_[0.0, quantiles, jumps, np.nextafter(jumps, 0)]
        marks, near = self._marks[service], t * np.geomspace(1e-6, 1, 400)
        edges = np.sort(np.r_[marks[marks < t], near, t - near])
        longer = service.tail(edges)
        waits = self.tails(t - np.r_[0.0, (edges[:-1] + edges[1:]) / 2])
        return None if waits is None else float(longer[-1] - np.diff(longer, prepend=1.0) @ waits)

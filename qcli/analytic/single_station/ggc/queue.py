"""The interface of the G/G/c methods: one pooled queue in, and waits for each class out."""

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
from qcli.numerics.accuracy import Approximate, derived
from qcli.numerics.arrays import Floats

MG1_FEATURES = COMMON_FEATURES | {"general_service"}
GGC_FEATURES = MG1_FEATURES | {"servers", "general_arrivals"}
_MAX_SERVICE_TIMES = 100  # distinct ones; each needs its own numerical convolution


class GGcQueue(NamedTuple):
    """A G/G/c queue, or G/G/c/K if it has a capacity."""

    interarrival: Distribution
    service: Distribution
    servers: int
    capacity: int | None = None

    @property
    def rate(self) -> float:
        """The arrival rate."""
        return 1 / self.interarrival.mean

    @property
    def offered(self) -> float:
        """The offered load, in erlangs."""
        return self.service.mean / self.interarrival.mean

    @property
    def load(self) -> float:
        """The offered load per server."""
        return self.offered / self.servers


def require_one_level(model: Model) -> None:
    """Raise `NotApplicableError` for priorities, or a discipline that depends on service times.

    The other disciplines preserve the number in system and the mean queued work. They preserve the
    mean wait of each class only if all classes find the same queue, as single Poisson arrivals do.
    """
    station = StationModel.of(model)
    if len(station.levels) > 1:
        raise NotApplicableError("the classes have priorities")
    if station.starts_on_arrival or station.discipline == "sjf":
        raise NotApplicableError("the order of service depends on the service times")


def pooled_queue(model: Model) -> GGcQueue:
    """Pool all classes into one stable queue, or raise `NotApplicableError`.

    Priorities are ignored, and several classes or batches count as Poisson.
    """
    station, rates = model.stations[0], [task_class.arrival_rate for task_class in model.classes]
    services = [model.service_time(task_class) for task_class in model.classes]
    if not all(
        0 < rate * service.mean < math.inf for rate, service in zip(rates, services, strict=True)
    ):
        raise NotApplicableError("a mean time is 0 or infinite")
    own = model.classes[0].arrivals if len(rates) == 1 and not model.classes[0].batch else None
    interarrival = own or Exponential(1 / math.fsum(rates))
    # Sorted, so that rounding and its estimate do not depend on the order of the classes.
    parts = sorted(zip(rates, services, strict=True), key=lambda part: (part[1].mean, part[0]))
    service = services[0] if len(rates) == 1 else mixture(parts)
    queue = GGcQueue(interarrival, service, int(station.servers), station.capacity)
    if queue.capacity is None and saturates(queue.load, 1):
        raise NotApplicableError("the queue is unstable")
    return queue


def queue_of(model: Model) -> GGcQueue:
    """Return the stable queue equivalent to the model, or raise `NotApplicableError`."""
    require_one_level(model)
    all_poisson = all(isinstance(task_class.arrivals, Exponential) for task_class in model.classes)
    if len(model.classes) > 1 and not all_poisson:
        raise NotApplicableError("it pools several classes only if all are Poisson")
    return pooled_queue(model)


class FCFSWaits:
    """The waits of admitted tasks under FCFS. A method overrides the results that it provides."""

    blocking: float = 0.0
    mean: float | None = None
    probability: float | None = None
    occupancy: Occupancy | None = None
    rounding_note: str | None = None  # set by an exact method if its rounding errors matter

    def labelled(self, value: float) -> float:
        """Return the value, labelled approximate if there is a `rounding_note`."""
        return Approximate(value, self.rounding_note) if self.rounding_note else value

    def second_moment(self) -> float | None:
        return None

    def variance(self) -> float | None:
        second = self.second_moment()
        if second is None or self.mean is None or math.isinf(second):
            return second
        return derived(max(second - self.mean**2, 0.0), second)

    def tail(self, t: float) -> float | None:
        """Return P(wait > t)."""
        return None

    def response_tail(self, service: Distribution, t: float) -> float | None:
        """P(wait + service > t), for a service time that is independent of the wait."""
        return None


class GGcStream(Stream):
    """One class of a G/G/c queue. Unless the discipline is FCFS, only the means apply."""

    def __init__(self, rate: float, service: Distribution, waits: FCFSWaits, *, fcfs: bool) -> None:
        super().__init__(rate, service.mean)
        self._service, self._waits = service, waits
        self._distribution = waits if fcfs else FCFSWaits()

    def blocking(self) -> float:
        return self._waits.blocking

    def mean_wait(self) -> float | None:
        return self._waits.mean

    def wait_probability(self) -> float | None:
        return self._waits.probability

    def wait_variance(self) -> float | None:
        return self._distribution.variance()

    def response_variance(self) -> float | None:
        of_wait = self.wait_variance()
        return None if of_wait is None else derived(of_wait + self._service.variance, of_wait)

    def wait_tail(self, t: float) -> float | None:
        return self._distribution.tail(t)

    def response_tail(self, t: float) -> float | None:
        """Return P(response > t), counting a service atom within rounding of t as at most t."""
        within = bisect_right(self._service_atoms, t * (1 + ROUNDING))
        if within:
            t = max(t, self._service_atoms[within - 1])
        return self._distribution.response_tail(self._service, t)

    @cached_property
    def _service_atoms(self) -> list[float]:
        return sorted(self._service.atoms())


def station_solution(model: Model, waits: FCFSWaits | Sequence[FCFSWaits]) -> StationSolution:
    """Build the station's solution from waits that are shared, or given for each class."""
    fcfs = StationModel.of(model).discipline == "fcfs"
    each = [waits] * len(model.classes) if isinstance(waits, FCFSWaits) else waits
    streams = [
        GGcStream(task_class.arrival_rate, model.service_time(task_class), own, fcfs=fcfs)
        for task_class, own in zip(model.classes, each, strict=True)
    ]
    return StationSolution(model, streams, each[0].occupancy)


class TabulatedWaits(FCFSWaits):
    """Approximate waits with a vectorized tail, so the response time is a direct convolution."""

    def __init__(self) -> None:
        self._breakpoints: dict[Distribution, Floats] = {}

    def tails(self, times: Floats) -> Floats | None:
        """Return P(wait > t) for each of `times`."""
        return None

    def tail(self, t: float) -> float | None:
        found = self.tails(np.array([t]))
        return None if found is None else float(found[0])

    def response_tail(self, service: Distribution, t: float) -> float | None:
        if service not in self._breakpoints:
            if len(self._breakpoints) >= _MAX_SERVICE_TIMES:
                raise NotApplicableError("there are too many classes; pick a few with --class")
            atoms_at = np.array(list(service.atoms()), dtype=float)
            quantiles = service.inverse_tail(np.linspace(0, 1, 100)[1:-1])
            self._breakpoints[service] = np.r_[0.0, quantiles, atoms_at, np.nextafter(atoms_at, 0)]
        breakpoints, near = self._breakpoints[service], t * np.geomspace(1e-6, 1, 400)
        edges = np.sort(np.r_[breakpoints[breakpoints < t], near, t - near])
        longer = service.tail(edges)
        waits = self.tails(t - np.r_[0.0, (edges[:-1] + edges[1:]) / 2])
        return None if waits is None else float(longer[-1] - np.diff(longer, prepend=1.0) @ waits)

"""Solutions that need no distribution of the wait: known means, and overloaded stations."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qcli.analytic.single_station.abandonment.impatient_class import ImpatientClass
from qcli.analytic.single_station.station_model import saturates
from qcli.analytic.station import Occupancy, StationSolution, Stream, UnboundedOccupancy
from qcli.model.core import Model
from qcli.numerics.accuracy import derived


class ImpatientMeans(NamedTuple):
    """The means and probabilities of one class, each per admitted task."""

    abandonment: float
    wait: float
    wait_probability: float
    holding_time: float
    finished: float
    in_time: float

    @classmethod
    def of(
        cls, tasks: ImpatientClass, started: float, wait: float, wait_probability: float
    ) -> "ImpatientMeans":
        """From the probability of starting service, which is enough under exponential patience."""
        given_start = tasks.mean_holding_time, tasks.finished, tasks.in_time
        abandonment = derived(wait * tasks.option.patience_rate, started)
        shares = (started * each for each in given_start)
        return cls(abandonment, wait, wait_probability, *shares)


class ImpatientStream(Stream):
    """A class whose figures are found per admitted task. `dropped` is its blocking probability."""

    def __init__(self, arrival_rate: float, mean_service: float, dropped: float) -> None:
        super().__init__(arrival_rate, mean_service)
        self._dropped = dropped

    def _of_offered(self, each: float, rate: float = 1.0) -> float:
        """Convert a figure per admitted task to one per arrival, times `rate`."""
        return rate * (1 - self._dropped) * each

    def blocking(self) -> float:
        return self._dropped


class ImpatientMeansStream(ImpatientStream):
    """A class of which only the means are known."""

    def __init__(
        self,
        arrival_rate: float,
        mean_service: float,
        means: ImpatientMeans,
        *,
        dropped: float = 0.0,
        number: Occupancy | None = None,
    ) -> None:
        super().__init__(arrival_rate, mean_service, dropped)
        self._means, self._number = means, number

    def abandonment(self) -> float:
        return self._of_offered(self._means.abandonment)

    def throughput(self) -> float:
        return self._of_offered(self._means.finished, self.arrival_rate)

    def busy_servers(self) -> float:
        return self._of_offered(self._means.holding_time, self.arrival_rate)

    def in_time(self) -> float:
        return self._of_offered(self._means.in_time)

    def mean_wait(self) -> float:
        return self._means.wait

    def mean_response(self) -> float:
        return self._means.wait + self._means.holding_time

    def wait_probability(self) -> float:
        return self._means.wait_probability

    def occupancy(self) -> Occupancy | None:
        return self._number


class IdleProbability(Occupancy):
    """The number present at one server, when only P(N = 0) and P(N > 0) are known.

    Both are given, because either may be too small to get from the other by subtraction.
    """

    def __init__(self, idle: Callable[[], float], busy: Callable[[], float]) -> None:
        self._idle, self._busy = idle, busy

    def equals(self, n: int) -> float | None:
        return None if n else self._idle()

    def over(self, n: int) -> float | None:
        return None if n else self._busy()


def patient_load(classes: list[ImpatientClass]) -> float:
    """The offered load of the classes that never abandon."""
    return math.fsum(
        tasks.rate * tasks.mean_holding_time for tasks in classes if tasks.patience is None
    )


def is_overloaded(model: Model, classes: list[ImpatientClass]) -> bool:
    """Whether the classes that never abandon make the queue grow without bound."""
    station = model.stations[0]
    return station.capacity is None and saturates(patient_load(classes), station.servers)


def overloaded_solution(model: Model, classes: list[ImpatientClass]) -> StationSolution:
    """The tasks that never abandon occupy every server, and all other tasks abandon."""
    served = min(model.stations[0].servers / patient_load(classes), 1.0)
    return StationSolution(
        model,
        [_OverloadedImpatientStream(tasks, served) for tasks in classes],
        UnboundedOccupancy(),
    )


class _OverloadedImpatientStream(ImpatientMeansStream):
    def __init__(self, tasks: ImpatientClass, served: float) -> None:
        self._tasks = tasks
        if tasks.patience:
            means = ImpatientMeans(1.0, tasks.patience.mean, 1.0, 0.0, 0.0, 0.0)
        else:
            means = ImpatientMeans.of(tasks, served, 0.0, 1.0)._replace(wait=math.inf)
        number = None if tasks.patience else UnboundedOccupancy()
        super().__init__(tasks.rate, tasks.option.service.mean, means, number=number)

    def wait_variance(self) -> float:
        return self._tasks.patience.variance if self._tasks.patience else math.inf

    def wait_tail(self, t: float) -> float:
        return float(self._tasks.patience_tail(np.array(t)))

    def wait_within(self, t: float) -> float:
        return 0.0

    response_variance, response_tail, response_within = wait_variance, wait_tail, wait_within

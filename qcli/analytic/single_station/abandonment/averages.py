"""Streams of which no law of the wait is needed: known means, and queues that grow for ever."""

import math
from typing import NamedTuple

import numpy as np

from qcli.analytic.single_station.abandonment.tasks import Tasks
from qcli.analytic.station import Occupancy, StationSolution, Stream, UnboundedOccupancy
from qcli.model.core import Model
from qcli.numerics.accuracy import derived


class Means(NamedTuple):
    """Each is per task that is admitted."""

    abandonment: float
    wait: float
    wait_probability: float
    held: float
    finished: float
    in_time: float

    @classmethod
    def of(cls, tasks: Tasks, started: float, wait: float, wait_probability: float) -> "Means":
        """From the chance to start, which is all that matters under exponential patience."""
        given_start = tasks.mean_held, tasks.finished, tasks.in_time
        abandonment = derived(wait * tasks.effort.decay, started)
        shares = (derived(started * each, started) for each in given_start)
        return cls(abandonment, wait, wait_probability, *shares)


class MeansStream(Stream):
    def __init__(
        self,
        arrival_rate: float,
        mean_service: float,
        means: Means,
        *,
        dropped: float = 0.0,
        number: Occupancy | None = None,
    ) -> None:
        super().__init__(arrival_rate, mean_service)
        self._means, self._dropped, self._number = means, dropped, number

    def _of_offered(self, each: float, rate: float = 1.0) -> float:
        return derived(rate * (1 - self._dropped) * each, each)

    def blocking(self) -> float:
        return self._dropped

    def abandonment(self) -> float:
        return self._of_offered(self._means.abandonment)

    def throughput(self) -> float:
        return self._of_offered(self._means.finished, self.arrival_rate)

    def busy_servers(self) -> float:
        return self._of_offered(self._means.held, self.arrival_rate)

    def in_time(self) -> float:
        return self._of_offered(self._means.in_time)

    def mean_wait(self) -> float:
        return self._means.wait

    def mean_response(self) -> float:
        return derived(self._means.wait + self._means.held, self._means.wait)

    def wait_probability(self) -> float:
        return self._means.wait_probability

    def occupancy(self) -> Occupancy | None:
        return self._number


def endless_load(classes: list[Tasks]) -> float:
    """The work brought by the tasks that never give up."""
    return math.fsum(tasks.rate * tasks.mean_held for tasks in classes if tasks.patience is None)


def is_swamped(model: Model, classes: list[Tasks]) -> bool:
    station = model.stations[0]
    return station.capacity is None and endless_load(classes) >= station.servers * (1 - 1e-12)


def swamped(model: Model, classes: list[Tasks]) -> StationSolution:
    """The tasks that never give up take every server, and all the others wait until they do."""
    served = min(model.stations[0].servers / endless_load(classes), 1.0)
    return StationSolution(
        model, [_Swamped(tasks, served) for tasks in classes], UnboundedOccupancy()
    )


class _Swamped(MeansStream):
    def __init__(self, tasks: Tasks, served: float) -> None:
        self._tasks = tasks
        if tasks.patience:
            means = Means(1.0, tasks.patience.mean, 1.0, 0.0, 0.0, 0.0)
        else:
            means = Means.of(tasks, served, 0.0, 1.0)._replace(wait=math.inf)
        number = None if tasks.patience else UnboundedOccupancy()
        super().__init__(tasks.rate, tasks.effort.service.mean, means, number=number)

    def wait_variance(self) -> float:
        return self._tasks.patience.variance if self._tasks.patience else math.inf

    def wait_tail(self, t: float) -> float:
        return float(self._tasks.lasting(np.array(t)))

    def wait_within(self, t: float) -> float:
        return 0.0

    response_variance, response_tail, response_within = wait_variance, wait_tail, wait_within

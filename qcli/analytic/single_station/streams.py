"""Per-class results that many models share: blocked, never waiting, and overloaded classes."""

import math

from qcli.analytic.single_station.station_model import ROUNDING
from qcli.analytic.station import NONE_ADMITTED, Occupancy, Stream, UnboundedOccupancy
from qcli.errors import NotApplicableError
from qcli.model.distributions import Distribution


def service_tail(service: Distribution, t: float) -> float:
    """Return P(S > t), counting an atom within rounding error of t as not greater than t."""
    return float(service.tail(t * (1 + ROUNDING) if service.atoms() else t))


class BlockingStream(Stream):
    """A class whose arrivals may be blocked or balk.

    Both `admitted` and `lost` are stored, because either may be too small to get by subtraction.
    """

    def __init__(
        self,
        rate: float,
        mean_service: float,
        admitted: float = 1.0,
        lost: float = 0.0,
        number: Occupancy | None = None,
    ) -> None:
        super().__init__(rate, mean_service)
        self.admitted, self.lost, self.number = admitted, lost, number

    def blocking(self) -> float:
        return self.lost

    def admitted_rate(self) -> float:
        return self.arrival_rate * self.admitted

    def throughput(self) -> float | None:
        return self.admitted_rate()

    def occupancy(self) -> Occupancy | None:
        return self.number


class MeansOnlyStream(BlockingStream):
    """A class with a given mean wait, delay probability and number in system; each may be None."""

    def __init__(
        self,
        rate: float,
        mean_service: float,
        wait: float | None,
        delay_probability: float | None,
        number: Occupancy | None = None,
    ) -> None:
        super().__init__(rate, mean_service, number=number)
        self.wait, self.delay_probability = wait, delay_probability

    def mean_wait(self) -> float | None:
        return self.wait

    def wait_probability(self) -> float | None:
        return self.delay_probability


class FullyBlockedStream(BlockingStream):
    """A class whose arrivals are all lost."""

    def __init__(self, rate: float, mean_service: float) -> None:
        super().__init__(rate, mean_service, 0.0, 1.0, TwoPointNumber(0.0))

    def mean_wait(self) -> float:
        raise NotApplicableError(NONE_ADMITTED)

    wait_probability = mean_wait


class NoWaitStream(BlockingStream):
    """A class whose admitted tasks start service at once."""

    def __init__(
        self,
        rate: float,
        service: Distribution,
        admitted: float = 1.0,
        lost: float = 0.0,
        number: Occupancy | None = None,
    ) -> None:
        super().__init__(rate, service.mean, admitted, lost, number)
        self.service = service

    def mean_wait(self) -> float:
        return 0.0

    wait_probability = wait_variance = mean_wait

    def response_variance(self) -> float:
        return self.service.variance

    def wait_tail(self, t: float) -> float:
        return 0.0

    def response_tail(self, t: float) -> float:
        return service_tail(self.service, t)


class OverloadedStream(MeansOnlyStream):
    """A class whose queue grows without bound. An argument is None if its value is not known.

    `finished` is the throughput and `busy` the mean number of busy servers. `stranded` is the
    fraction that is never served. It is below 1 if new arrivals can overtake the queue.
    """

    def __init__(
        self,
        rate: float,
        mean_service: float,
        *,
        finished: float | None,
        busy: float | None,
        delay_probability: float | None = 1.0,
        stranded: float = 1.0,
    ) -> None:
        super().__init__(rate, mean_service, math.inf, delay_probability, UnboundedOccupancy())
        self.finished, self.busy, self.stranded = finished, busy, stranded

    def throughput(self) -> float | None:
        return self.finished

    def busy_servers(self) -> float | None:
        return self.busy

    def wait_tail(self, t: float) -> float:
        if self.stranded < 1:
            raise NotApplicableError(
                "the queue is unbounded, but this discipline still serves some tasks promptly"
            )
        return 1.0

    response_tail = wait_tail


class BusyOrIdle(Occupancy):
    """The number in system at a single server, where only P(N = 0) = 1 - load is known."""

    def __init__(self, load: float) -> None:
        self.load = load

    def equals(self, n: int) -> float | None:
        return 1 - self.load if n == 0 else None

    def over(self, n: int) -> float | None:
        return self.load if n == 0 else None


class TwoPointNumber(Occupancy):
    """A number in system that is always one of the two integers next to its mean."""

    def __init__(self, mean: float) -> None:
        self.mean = round(mean) if math.isclose(mean, round(mean), rel_tol=ROUNDING) else mean

    def equals(self, n: int) -> float:
        return max(1 - abs(n - self.mean), 0.0)

    def over(self, n: int) -> float:
        return min(max(self.mean - n, 0.0), 1.0)

    def variance(self) -> float:
        return self.mean % 1 * (1 - self.mean % 1)

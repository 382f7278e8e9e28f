"""Tasks that never wait and tasks that wait for ever, which many models have."""

import math

from qcli.analytic.single_station.station_model import ROUNDING
from qcli.analytic.station import NONE_ADMITTED, Occupancy, Stream, UnboundedOccupancy
from qcli.errors import NotApplicableError
from qcli.model.distributions import Distribution


def service_tail(law: Distribution, t: float) -> float:
    """P(S > t), where a fixed time that equals t but for rounding is within it."""
    return float(law.tail(t * (1 + ROUNDING) if law.atoms() else t))


class BlockingStream(Stream):
    """Tasks of which a share is lost at the door. Both shares are given, as either may be tiny."""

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


class FullyBlockedStream(BlockingStream):
    """Tasks that are all turned away."""

    def __init__(self, rate: float, mean_service: float) -> None:
        super().__init__(rate, mean_service, 0.0, 1.0, TwoPointNumber(0.0))

    def mean_wait(self) -> float:
        raise NotApplicableError(NONE_ADMITTED)

    wait_probability = mean_wait


class NoWaitStream(BlockingStream):
    """Tasks that are served at once if they are admitted."""

    def __init__(
        self,
        rate: float,
        law: Distribution,
        admitted: float = 1.0,
        lost: float = 0.0,
        number: Occupancy | None = None,
    ) -> None:
        super().__init__(rate, law.mean, admitted, lost, number)
        self.law = law

    def mean_wait(self) -> float:
        return 0.0

    wait_probability = wait_variance = mean_wait

    def response_variance(self) -> float:
        return self.law.variance

    def wait_tail(self, t: float) -> float:
        return 0.0

    def response_tail(self, t: float) -> float:
        return service_tail(self.law, t)


class OverloadedStream(BlockingStream):
    """Tasks whose queue grows for ever. Any of the figures that it is given may be unknown.

    Where newcomers can go first, some tasks are still served soon, and `stranded` is below 1.
    """

    def __init__(
        self,
        rate: float,
        mean_service: float,
        *,
        finished: float | None,
        busy: float | None,
        delayed: float | None = 1.0,
        stranded: float = 1.0,
    ) -> None:
        super().__init__(rate, mean_service, number=UnboundedOccupancy())
        self.finished, self.busy, self.delayed, self.stranded = finished, busy, delayed, stranded

    def throughput(self) -> float | None:
        return self.finished

    def busy_servers(self) -> float | None:
        return self.busy

    def mean_wait(self) -> float:
        return math.inf

    def wait_probability(self) -> float | None:
        return self.delayed

    def wait_tail(self, t: float) -> float:
        if self.stranded < 1:
            raise NotApplicableError(
                "the queue grows for ever, but this order of service still takes some tasks soon"
            )
        return 1.0

    response_tail = wait_tail


class BusyOrIdle(Occupancy):
    """All that one server's load tells of the number present."""

    def __init__(self, load: float) -> None:
        self.load = load

    def equals(self, n: int) -> float | None:
        return 1 - self.load if n == 0 else None

    def over(self, n: int) -> float | None:
        return self.load if n == 0 else None


class TwoPointNumber(Occupancy):
    """A number that is always one of the two whole numbers next to its mean."""

    def __init__(self, mean: float) -> None:
        self.mean = round(mean) if math.isclose(mean, round(mean), rel_tol=ROUNDING) else mean

    def equals(self, n: int) -> float:
        return max(1 - abs(n - self.mean), 0.0)

    def over(self, n: int) -> float:
        return min(max(self.mean - n, 0.0), 1.0)

    def variance(self) -> float:
        return self.mean % 1 * (1 - self.mean % 1)

"""The distributions of waiting and sojourn (response) times in product-form networks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from qcli.analytic.network.product_form.marginals import log_factorials
from qcli.analytic.station import Occupancy, Stream
from qcli.errors import NotApplicableError
from qcli.numerics.arrays import Floats
from qcli.numerics.poisson import tail_probabilities


class SojournDistribution(Protocol):
    """The distribution of a waiting or response time. `tail(t)` is P(time > t)."""

    @property
    def mean(self) -> float: ...

    @property
    def variance(self) -> float: ...

    def tail(self, t: float) -> float | Floats: ...


TimeMixture = Sequence[tuple[float, SojournDistribution]]  # (probability, distribution)
ExponentialStage = tuple[float, float]  # (the probability that it is not skipped, its rate)


class ExponentialStages:
    """A fixed `shift` plus independent exponential stages, each of which may be skipped."""

    def __init__(self, stages: Sequence[ExponentialStage] = (), shift: float = 0.0) -> None:
        self.stages, self.shift = [stage for stage in stages if stage[0] > 0], shift
        self.mean = shift + sum(p / rate for p, rate in self.stages)
        self.variance = sum(p * (2 - p) / rate**2 for p, rate in self.stages)

    def tail(self, t: float) -> float:
        if t < self.shift * (1 - 1e-12):
            return 1.0
        t = max(t - self.shift, 0.0)
        if len(self.stages) <= 1:
            return sum(p * math.exp(-rate * t) for p, rate in self.stages)
        return float(
            self._entry_probabilities[0] @ _matrix_exponential(self._generator * t).sum(axis=1)
        )

    @cached_property
    def _entry_probabilities(self) -> Floats:
        """Row i gives the distribution of the first stage from i on that is not skipped."""
        entry = np.zeros((len(self.stages) + 1, len(self.stages)))
        for i, (p, _) in reversed(list(enumerate(self.stages))):
            entry[i] = (1 - p) * entry[i + 1]
            entry[i, i] = p
        return entry

    @cached_property
    def _generator(self) -> Floats:
        rates = np.array([rate for _, rate in self.stages])
        return np.asarray(rates[:, None] * (self._entry_probabilities[1:] - np.eye(len(rates))))


def _matrix_exponential(generator: Floats) -> Floats:
    """Return exp of a triangular generator by scaling and squaring.

    No term is negative, so equal or nearly equal rates lose no precision.
    """
    diagonal = np.diag(generator)
    fastest = float(-diagonal.min())
    halvings = max(math.frexp(fastest)[1] + 1, 0)
    term = result = np.eye(len(diagonal))
    step = (generator + fastest * term) / 2**halvings
    for order in range(1, 18):
        term = term @ step / order
        result = result + term
    result *= math.exp(-fastest / 2**halvings)
    for remaining in reversed(range(halvings)):
        result = result @ result
        # Reset the diagonal, whose error would otherwise double with each squaring.
        np.fill_diagonal(result, np.exp(diagonal / 2**remaining))
    return result


class FcfsDelay:
    """The wait at an FCFS station of exponential servers or, `with_service`, the response time.

    `seen[n]` is the probability that an arrival finds n tasks.
    """

    def __init__(
        self, seen: Floats, servers: int, mean_service: float, *, with_service: bool
    ) -> None:
        self.rate, self.servers, self.with_service = servers / mean_service, servers, with_service
        # The distribution of the number of completions that the task must wait for.
        self.ahead = np.concatenate([[seen[:servers].sum()], seen[servers:]])
        n, own = np.arange(len(self.ahead)), servers if with_service else 0
        first = float(self.ahead @ n)
        self.mean = (first + own) / self.rate
        self.variance = (float(self.ahead @ (n - first) ** 2) + first + own**2) / self.rate**2

    def tail(self, t: float) -> float:
        """Return P(time > t) by uniformization at the rate of all servers together.

        Once the task is in service, each event is its own completion with probability 1/c.
        """
        x = self.rate * t
        last = len(self._unfinished) - 1
        if x == 0:
            return float(self._unfinished[0])
        events = np.exp(np.arange(last + 1) * math.log(x) - x - self._log_factorials)
        tail = float(events @ self._unfinished)
        stay = 1 - 1 / self.servers
        if self.with_service and stay and self._unfinished[-1]:
            tail += self._unfinished[-1] * _geometric_remainder(x, stay, last)
        return tail

    @cached_property
    def _log_factorials(self) -> Floats:
        return log_factorials(len(self.ahead) - 1)

    @cached_property
    def _unfinished(self) -> Floats:
        """The probability that the time has not ended after each number of events."""
        waiting = tail_probabilities(self.ahead)
        in_service = 0.0
        for events, starting in enumerate(self.ahead.tolist() if self.with_service else ()):
            in_service = in_service * (1 - 1 / self.servers) + starting
            waiting[events] += in_service
        return waiting


def _geometric_remainder(x: float, stay: float, last: int) -> float:
    """Return the sum over m > last of Poisson(m; x) * stay^(m - last)."""
    centre = max(x * stay, last + 1)
    if x * (1 - stay) + last * math.log(stay) > 800:
        return 0.0
    width = 10 * math.sqrt(centre) + 40
    m = np.arange(max(last + 1, int(centre - width)), int(centre + width))
    factorials = np.fromiter(map(math.lgamma, (m + 1).tolist()), float)
    return float(np.exp(m * math.log(x) - x - factorials + (m - last) * math.log(stay)).sum())


@dataclass(frozen=True, kw_only=True)
class UnboundedDelay:
    """The time in a queue that grows without bound."""

    serves_some: bool = False  # some tasks are served in finite time, as under LCFS
    wait_probability: float | None = 1.0  # None if it is unknown
    mean = variance = math.inf

    def tail(self, t: float) -> float:
        if self.serves_some:
            raise NotApplicableError("an overloaded lcfs station still serves some tasks promptly")
        return 1.0


class TimedStream(Stream):
    """Tasks whose waiting and response times are given as mixtures. None means unknown."""

    def __init__(
        self,
        rate: float,
        mean_service: float,
        waits: TimeMixture | None,
        responses: TimeMixture | None,
        queue_length: Occupancy | None = None,
    ) -> None:
        super().__init__(rate, mean_service)
        self.waits, self.responses, self.queue_length = waits, responses, queue_length

    def mean_wait(self) -> float | None:
        return _mean(self.waits)

    def mean_response(self) -> float | None:
        return _mean(self.responses)

    def wait_variance(self) -> float | None:
        return _variance(self.waits)

    def response_variance(self) -> float | None:
        return _variance(self.responses)

    def wait_probability(self) -> float | None:
        if self.waits is None:
            return None
        total = 0.0
        for share, dist in self.waits:
            if isinstance(dist, UnboundedDelay):
                delayed = dist.wait_probability
            else:
                delayed = float(dist.tail(0.0))
            if delayed is None:
                return None
            total += share * delayed
        return total

    def wait_tail(self, t: float) -> float | None:
        return _tail(self.waits, t)

    def response_tail(self, t: float) -> float | None:
        return _tail(self.responses, t)

    def occupancy(self) -> Occupancy | None:
        return self.queue_length


def _mean(mixture: TimeMixture | None) -> float | None:
    return None if mixture is None else sum(p * dist.mean for p, dist in mixture if p)


def _variance(mixture: TimeMixture | None) -> float | None:
    mean = _mean(mixture)
    if mixture is None or mean is None or mean == math.inf:
        return mean
    return sum(p * (dist.variance + (dist.mean - mean) ** 2) for p, dist in mixture if p)


def _tail(mixture: TimeMixture | None, t: float) -> float | None:
    return None if mixture is None else sum(p * float(dist.tail(t)) for p, dist in mixture)

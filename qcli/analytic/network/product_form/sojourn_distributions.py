"""The laws of waits and responses that product-form networks give."""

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


class Law(Protocol):
    @property
    def mean(self) -> float: ...

    @property
    def variance(self) -> float: ...

    def tail(self, t: float) -> float | Floats: ...


Blend = Sequence[tuple[float, Law]]  # (chance, law); the chances add up to 1
Stage = tuple[float, float]  # (the chance that it is needed, its rate)


class ExponentialStages:
    """A fixed time plus independent exponential stages."""

    def __init__(self, stages: Sequence[Stage] = (), shift: float = 0.0) -> None:
        self.stages, self.shift = [stage for stage in stages if stage[0] > 0], shift
        self.mean = shift + sum(chance / rate for chance, rate in self.stages)
        self.variance = sum(chance * (2 - chance) / rate**2 for chance, rate in self.stages)

    def tail(self, t: float) -> float:
        if t < self.shift * (1 - 1e-12):
            return 1.0
        t = max(t - self.shift, 0.0)
        if len(self.stages) <= 1:
            return sum(chance * math.exp(-rate * t) for chance, rate in self.stages)
        return float(self._jumps[0] @ _exponential(self._generator * t).sum(axis=1))

    @cached_property
    def _jumps(self) -> Floats:
        """Row i: which of the stages from i on is the first that is needed."""
        jumps = np.zeros((len(self.stages) + 1, len(self.stages)))
        for i, (chance, _) in reversed(list(enumerate(self.stages))):
            jumps[i] = (1 - chance) * jumps[i + 1]
            jumps[i, i] = chance
        return jumps

    @cached_property
    def _generator(self) -> Floats:
        rates = np.array([rate for _, rate in self.stages])
        return np.asarray(rates[:, None] * (self._jumps[1:] - np.eye(len(rates))))


def _exponential(generator: Floats) -> Floats:
    """exp of a triangular generator. No term is negative, so equal rates lose no digits."""
    diagonal = np.diag(generator)
    fastest = float(-diagonal.min())
    halvings = max(math.frexp(fastest)[1] + 1, 0)
    term = result = np.eye(len(diagonal))
    step = (generator + fastest * term) / 2**halvings
    for order in range(1, 18):
        term = term @ step / order
        result = result + term
    result *= math.exp(-fastest / 2**halvings)
    for left in reversed(range(halvings)):
        result = result @ result
        np.fill_diagonal(result, np.exp(diagonal / 2**left))  # or its error would double each time
    return result


class Turn:
    """The time at a first-come station of exponential servers, for one who finds n by `seen`."""

    def __init__(self, seen: Floats, servers: int, mean_service: float, *, served: bool) -> None:
        self.rate, self.servers, self.served = servers / mean_service, servers, served
        # By the number of services that must end first.
        self.ahead = np.concatenate([[seen[:servers].sum()], seen[servers:]])
        n, own = np.arange(len(self.ahead)), servers * served
        first = float(self.ahead @ n)
        self.mean = (first + own) / self.rate
        self.variance = (float(self.ahead @ (n - first) ** 2) + first + own**2) / self.rate**2

    def tail(self, t: float) -> float:
        """Events come at the full rate; in service, each is the task's own end with chance 1/c."""
        x = self.rate * t
        most = len(self._unfinished) - 1
        if x == 0:
            return float(self._unfinished[0])
        events = np.exp(np.arange(most + 1) * math.log(x) - x - self._factorials)
        tail = float(events @ self._unfinished)
        stay = 1 - 1 / self.servers
        if self.served and stay and self._unfinished[-1]:
            tail += self._unfinished[-1] * _geometric_rest(x, stay, most)
        return tail

    @cached_property
    def _factorials(self) -> Floats:
        return log_factorials(len(self.ahead) - 1)

    @cached_property
    def _unfinished(self) -> Floats:
        """The chance of that after each number of events."""
        waiting = np.append(np.cumsum(self.ahead[:0:-1])[::-1], 0.0)
        in_service = 0.0
        for events, starting in enumerate(self.ahead.tolist() if self.served else ()):
            in_service = in_service * (1 - 1 / self.servers) + starting
            waiting[events] += in_service
        return waiting


def _geometric_rest(x: float, stay: float, most: int) -> float:
    """The sum over m > most of Poisson(m; x) stay^(m - most)."""
    centre = max(x * stay, most + 1)
    if x * (1 - stay) + most * math.log(stay) > 800:
        return 0.0
    reach = 10 * math.sqrt(centre) + 40
    m = np.arange(max(most + 1, int(centre - reach)), int(centre + reach))
    factorials = np.fromiter(map(math.lgamma, (m + 1).tolist()), float)
    return float(np.exp(m * math.log(x) - x - factorials + (m - most) * math.log(stay)).sum())


@dataclass(frozen=True, kw_only=True)
class Never:
    """The time in a queue that grows for ever."""

    serves_some: bool = False  # within a finite time, as LCFS does
    wait_probability: float | None = 1.0  # None: not known
    mean = variance = math.inf

    def tail(self, t: float) -> float:
        if self.serves_some:
            raise NotApplicableError("an overloaded lcfs station still serves some tasks promptly")
        return 1.0


class Timed(Stream):
    """Tasks whose wait and response have known laws; None is not known."""

    def __init__(
        self,
        rate: float,
        mean_service: float,
        waits: Blend | None,
        responses: Blend | None,
        crowd: Occupancy | None = None,
    ) -> None:
        super().__init__(rate, mean_service)
        self.waits, self.responses, self.crowd = waits, responses, crowd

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
        for share, law in self.waits:
            delayed = law.wait_probability if isinstance(law, Never) else float(law.tail(0.0))
            if delayed is None:
                return None
            total += share * delayed
        return total

    def wait_tail(self, t: float) -> float | None:
        return _tail(self.waits, t)

    def response_tail(self, t: float) -> float | None:
        return _tail(self.responses, t)

    def occupancy(self) -> Occupancy | None:
        return self.crowd


def _mean(blend: Blend | None) -> float | None:
    return None if blend is None else sum(p * law.mean for p, law in blend if p)


def _variance(blend: Blend | None) -> float | None:
    mean = _mean(blend)
    if blend is None or mean is None or mean == math.inf:
        return mean
    return sum(p * (law.variance + (law.mean - mean) ** 2) for p, law in blend if p)


def _tail(blend: Blend | None, t: float) -> float | None:
    return None if blend is None else sum(p * float(law.tail(t)) for p, law in blend)

"""M/G/1 with batch arrivals (M^X/G/1).

A batch waits as one long task would in M/G/1, and each of its tasks then waits for those ahead of
it in the batch (Burke 1975). Generating functions (PGFs) take the argument y = 1 - z.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.analytic.distributions.transforms import merged_atoms, one_minus_lst, transform_error
from qcli.analytic.single_station.ggc.inverted import InvertedWaits, evaluation_cost, ripple
from qcli.analytic.single_station.station_model import StationModel
from qcli.analytic.station import Occupancy
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.model.distributions import Deterministic, Distribution, Empirical
from qcli.numerics.arrays import Complexes, Floats
from qcli.numerics.inversion import invert_generating

_MAX_ATOM_SUMS = 2_000_000  # additions allowed in enumerating the atoms of a wait
# The probability that a task is served before one that it finds waiting.
_OVERTAKING = {"fcfs": 0.0, "random": 0.5, "lcfs": 1.0}


class BatchArrivals(NamedTuple):
    """One class: its batch arrival rate, batch size X, and service time per task."""

    rate: float
    size: Distribution
    service: Distribution

    def factorial_moment(self, order: int) -> float:
        """Return E[X (X - 1) ... (X - order + 1)]."""
        return math.fsum(p * math.perm(round(n), order) for n, p in self.size.atoms().items())

    def work(self, order: int) -> float:
        """Return the batch rate times a moment of the time to serve a whole batch."""
        m1, m2 = self.service.mean, self.service.moment(2)
        parts = {
            1: [m1],
            2: [m2, m1**2],
            3: [self.service.moment(3), 3 * m1 * m2, m1**3],
        }[order]
        counts = [self.factorial_moment(k) for k in range(1, order + 1)]
        return self.rate * sum(n * part for n, part in zip(counts, parts, strict=True) if n)

    def one_minus_size_pgf(self, y: Complexes) -> Complexes:
        """Return 1 - E[z^X] without cancellation."""
        return y * self.size.mean * self.ahead_pgf(y)

    def ahead_pgf(self, y: Complexes) -> Complexes:
        """Return E[z^n], where n is the number of tasks ahead of a task in its own batch."""
        sizes = self.size.atoms()
        if max(sizes) < 20 * len(sizes):  # then a polynomial is quicker than the powers
            return np.asarray(np.polyval(self.ahead_probabilities()[::-1], 1 - y))
        squared_minus_one = np.maximum(y.real * (y.real - 2) + y.imag**2, -0.5)
        log_modulus = np.where(
            squared_minus_one > -0.5,
            np.log1p(squared_minus_one) / 2,
            np.log(np.abs(1 - y) + 1e-300),
        )
        whole = one_minus_lst(self.size, -log_modulus - 1j * np.angle(1 - y))
        return np.asarray(whole / (self.size.mean * y))

    def ahead_probabilities(self) -> Floats:
        """Return the probabilities that 0, 1, ... tasks are ahead of a task in its own batch."""
        return self.size.tail(np.arange(max(self.size.atoms()))) / self.size.mean


def batch_waits(model: Model) -> list["BatchWaits"]:
    """Return the waits of each class of the model."""
    streams = []
    for task_class in model.classes:
        size = task_class.batch or Deterministic(1)
        streams.append(
            BatchArrivals(task_class.arrival_rate / size.mean, size, model.service_time(task_class))
        )
    work = {order: math.fsum(stream.work(order) for stream in streams) for order in (1, 2, 3)}
    services = {stream.service for stream in streams}
    stream_type = (
        _DeterministicBatchWaits
        if len(services) == 1 and not services.pop().variance
        else BatchWaits
    )
    cost = sum(
        evaluation_cost(stream.service) + len(stream.size.atoms()) / 10 for stream in streams
    )
    overtaking = _OVERTAKING[StationModel.of(model).discipline]
    in_service = math.fsum(b.rate * b.size.mean * b.service.moment(2) for b in streams) / 2
    waits = [stream_type(streams, work, own, cost) for own in streams]
    for each in waits:
        each.apply_discipline(overtaking, in_service)
    return waits


class BatchWaits(InvertedWaits):
    """The waits of the class `own`, one of `streams`. `work[k]` is the sum of their `work(k)`."""

    def __init__(
        self,
        streams: Sequence[BatchArrivals],
        work: dict[int, float],
        own: BatchArrivals,
        cost: float,
    ) -> None:
        super().__init__(own.service.mean)
        self._streams, self._work, self._own, self.cost = streams, work, own, cost
        self._idle = 1 - work[1]
        self.noise = 1e-15 / self._idle + transform_error(own.service)
        self._batch_wait = work[2] / (2 * self._idle)
        self._mean_ahead = own.factorial_moment(2) / (2 * own.size.mean)
        self.mean = self._batch_wait + self._mean_ahead * own.service.mean
        instant = own.service.atoms().get(0.0, 0.0)  # a zero service time delays nobody
        self.probability = 1 - self._idle * float(
            np.polyval(own.ahead_probabilities()[::-1], instant)
        )
        self.occupancy = _BatchNumber(own, self.noise) if len(streams) == 1 else None

    def apply_discipline(self, overtaking: float, in_service: float) -> None:
        """Set the mean wait for an order in which a task overtakes with this probability.

        By the mean-value argument of Cobham (1954), a task waits for the remaining work
        `in_service`, the queued work that it does not overtake, on average half of the rest of its
        batch, and the later arrivals that overtake it. The mean queued work is the same in every
        order. Unless the classes are alike, the order moves waiting time between them.
        """
        if overtaking and math.isfinite(in_service):
            queued = self._batch_wait - in_service
            found = (
                in_service + (1 - overtaking) * queued + self._mean_ahead * self._own.service.mean
            )
            self.mean = found / (1 - overtaking * self._work[1])

    def second_moment(self) -> float:
        own, service = self._own, self._own.service
        if math.isinf(self._work[3]):
            return math.inf
        of_batch = 2 * self._batch_wait**2 + self._work[3] / (3 * self._idle)
        pairs = own.factorial_moment(3) / (3 * own.size.mean)
        inside = self._mean_ahead * service.moment(2) + pairs * service.mean**2
        return of_batch + 2 * self._batch_wait * self._mean_ahead * service.mean + inside

    def atoms(self) -> tuple[Floats, Floats]:
        if self._atoms is None:
            raise NotApplicableError(
                "the waiting-time distribution has too many atoms to enumerate"
            )
        return self._atoms

    def ripple_period(self, t: float) -> float:
        if t > 50 * self._work[2] / self._work[1]:  # heuristic: no ripple after 50 batches
            return math.inf
        return min(ripple(stream.service, t) for stream in self._streams)

    def continuous_one_minus_lst(self, s: Complexes) -> Complexes:
        own = self._own
        exponent = sum(
            b.rate * b.one_minus_size_pgf(one_minus_lst(b.service, s)) for b in self._streams
        )
        whole = self._idle * s / (s - exponent) * own.ahead_pgf(one_minus_lst(own.service, s))
        fixed, jumps = own.service.atoms(), np.full_like(s, 1 / own.size.mean)
        if fixed:
            part = Empirical(tuple(fixed), tuple(fixed.values()))
            jumps = own.ahead_pgf(1 - sum(fixed.values()) + part.one_minus_lst(s))
        return np.asarray(1 - self.atoms()[1].sum() - whole + self._idle * jumps)

    @cached_property
    def _atoms(self) -> tuple[Floats, Floats] | None:
        """The atoms of the wait, or None if there are too many.

        They arise when a batch finds the server idle and the earlier tasks in it take atomic
        service times.
        """
        fixed = self._own.service.atoms() or {0.0: 0.0}
        shares = self._idle * self._own.ahead_probabilities()
        ahead = np.arange(float(len(shares)))
        times, probabilities = np.array(list(fixed.items()), dtype=float).T
        if len(fixed) == 1:
            shares *= probabilities[0] ** ahead
            return (ahead * times[0])[shares > 0], shares[shares > 0]
        sums, work = [(np.zeros(1), np.ones(1))], 0
        for _ in ahead[1:]:
            values, weights = sums[-1]
            if (work := work + len(values) * len(times)) > _MAX_ATOM_SUMS:
                return None
            sums.append(merged_atoms(np.add.outer(values, times), np.outer(weights, probabilities)))
        weighted = [share * weights for share, (_, weights) in zip(shares, sums, strict=True)]
        return np.concatenate([values for values, _ in sums]), np.concatenate(weighted)


class _DeterministicBatchWaits(BatchWaits):
    """M^X/D/1. As in M/D/c, the tail follows from the queue length a whole number of services
    later.
    """

    def tail(self, t: float) -> float:
        time = self._own.service.mean
        rounds = math.floor(t / time * (1 + 1e-12))

        def tail_pgf(y: Complexes) -> Complexes:
            exponent = sum(stream.rate * stream.one_minus_size_pgf(y) for stream in self._streams)
            queued = self._idle * y / (y + np.expm1(-exponent * time))
            since = np.exp(-exponent * ((rounds + 1) * time - t))
            return np.asarray((1 - queued * since * self._own.ahead_pgf(y)) / y)

        return invert_generating(tail_pgf, rounds, noise=self.noise)


class _BatchNumber(Occupancy):
    """The number in system, from the Pollaczek-Khinchine PGF with batch arrivals."""

    def __init__(self, stream: BatchArrivals, noise: float) -> None:
        self._stream, self._noise, self._idle = stream, noise, 1 - stream.work(1)

    def equals(self, n: int) -> float:
        return invert_generating(self._pgf, n, noise=self._noise)

    def over(self, n: int) -> float:
        return invert_generating(lambda y: (1 - self._pgf(y)) / y, n, noise=self._noise)

    def variance(self) -> float:
        x1, x2, x3 = (
            self._stream.rate * self._stream.factorial_moment(order) for order in (1, 2, 3)
        )
        s1, s2, s3 = (self._stream.service.moment(order) for order in (1, 2, 3))
        if math.isinf(s3):
            return math.inf
        # The factorial moments of the number that arrive in one service.
        a1, a2, a3 = x1 * s1, x1**2 * s2 + x2 * s1, x1**3 * s3 + 3 * x1 * x2 * s2 + x3 * s1
        queued = a2 / (2 * self._idle)
        return a2 + a1 - a1**2 + queued**2 + queued + a3 / (3 * self._idle)

    def _pgf(self, y: Complexes) -> Complexes:
        stream = self._stream
        in_service = one_minus_lst(stream.service, stream.rate * stream.one_minus_size_pgf(y))
        return np.asarray(self._idle * y * (1 - in_service) / (y - in_service))

"""M/G/1 with batch arrivals. A batch waits as one long task would in M/G/1, and each of its tasks
then waits for those ahead of it in the batch (Burke 1975)."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qcli.analytic.distributions.transforms import merged_atoms, one_minus_lst, transform_error
from qcli.analytic.single_station.ggc.inverted import InvertedWaits, effort_of, ripple
from qcli.analytic.single_station.station_model import StationModel
from qcli.analytic.station import Occupancy
from qcli.errors import NotApplicableError
from qcli.model.core import Model
from qcli.model.distributions import Deterministic, Distribution, Empirical
from qcli.numerics.arrays import Complexes, Floats
from qcli.numerics.inversion import invert_generating

_MOST_SUMS = 2_000_000  # of pairs of values that are added, in listing the atoms of a wait
# The probability that a task is served before one that it finds waiting.
_OVERTAKING = {"fcfs": 0.0, "random": 0.5, "lcfs": 1.0}


class BatchArrivals(NamedTuple):
    rate: float
    size: Distribution
    service: Distribution

    def falling(self, order: int) -> float:
        """E[X (X - 1) ... ], to `order` factors, of the size X."""
        return math.fsum(p * math.perm(round(n), order) for n, p in self.size.atoms().items())

    def work(self, order: int) -> float:
        """The rate times a moment of the time to serve a whole batch."""
        m1, m2 = self.service.mean, self.service.moment(2)
        parts = {
            1: [m1],
            2: [m2, m1**2],
            3: [self.service.moment(3), 3 * m1 * m2, m1**3],
        }[order]
        counts = [self.falling(k) for k in range(1, order + 1)]
        return self.rate * sum(n * part for n, part in zip(counts, parts, strict=True) if n)

    def size_gap(self, gap: Complexes) -> Complexes:
        """1 - E[z^X] from 1 - z, without cancellation."""
        return gap * self.size.mean * self.ahead(gap)

    def ahead(self, gap: Complexes) -> Complexes:
        """E[z^n] from 1 - z, where n is the number ahead of a task in its own batch."""
        sizes = self.size.atoms()
        if max(sizes) < 20 * len(sizes):  # then a polynomial is quicker than the powers
            return np.asarray(np.polyval(self.ahead_shares()[::-1], 1 - gap))
        shrink = np.maximum(gap.real * (gap.real - 2) + gap.imag**2, -0.5)
        length = np.where(shrink > -0.5, np.log1p(shrink) / 2, np.log(np.abs(1 - gap) + 1e-300))
        whole = one_minus_lst(self.size, -length - 1j * np.angle(1 - gap))
        return np.asarray(whole / (self.size.mean * gap))

    def ahead_shares(self) -> Floats:
        return self.size.tail(np.arange(max(self.size.atoms()))) / self.size.mean


def batch_waits(model: Model) -> list["BatchWaits"]:
    streams = []
    for tasks in model.classes:
        size = tasks.batch or Deterministic(1)
        streams.append(
            BatchArrivals(tasks.arrival_rate / size.mean, size, model.service_time(tasks))
        )
    work = {order: math.fsum(stream.work(order) for stream in streams) for order in (1, 2, 3)}
    services = {stream.service for stream in streams}
    kind = (
        _DeterministicBatchWaits
        if len(services) == 1 and not services.pop().variance
        else BatchWaits
    )
    effort = sum(effort_of(stream.service) + len(stream.size.atoms()) / 10 for stream in streams)
    overtaking = _OVERTAKING[StationModel.of(model).discipline]
    in_service = math.fsum(b.rate * b.size.mean * b.service.moment(2) for b in streams) / 2
    waits = [kind(streams, work, own, effort) for own in streams]
    for each in waits:
        each.reorder(overtaking, in_service)
    return waits


class BatchWaits(InvertedWaits):
    """Of the tasks of `own`, which is one of `streams`. `work` has the totals of theirs."""

    def __init__(
        self,
        streams: Sequence[BatchArrivals],
        work: dict[int, float],
        own: BatchArrivals,
        effort: float,
    ) -> None:
        super().__init__()
        self._streams, self._work, self._own, self.effort = streams, work, own, effort
        self._idle = 1 - work[1]
        self.noise = 1e-15 / self._idle + transform_error(own.service)
        self._of_batch = work[2] / (2 * self._idle)
        self._ahead = own.falling(2) / (2 * own.size.mean)
        self.mean = self._of_batch + self._ahead * own.service.mean
        instant = own.service.atoms().get(0.0, 0.0)  # a service of no time delays nobody
        self.probability = 1 - self._idle * float(np.polyval(own.ahead_shares()[::-1], instant))
        self.occupancy = _BatchNumber(own, self.noise) if len(streams) == 1 else None

    def reorder(self, overtaking: float, in_service: float) -> None:
        """Set the mean wait for an order in which a task overtakes with this probability.

        By the mean-value argument of Cobham (1954), a task waits for the remaining work
        `in_service`, the queued work that it does not overtake, on average half of the rest of its
        batch, and the later arrivals that overtake it. The mean queued work is the same in every
        order. Unless the classes are alike, the order moves waiting time between them.
        """
        if overtaking and math.isfinite(in_service):
            queued = self._of_batch - in_service
            found = in_service + (1 - overtaking) * queued + self._ahead * self._own.service.mean
            self.mean = found / (1 - overtaking * self._work[1])

    def second_moment(self) -> float:
        own, service = self._own, self._own.service
        if math.isinf(self._work[3]):
            return math.inf
        of_batch = 2 * self._of_batch**2 + self._work[3] / (3 * self._idle)
        pairs = own.falling(3) / (3 * own.size.mean)
        inside = self._ahead * service.moment(2) + pairs * service.mean**2
        return of_batch + 2 * self._of_batch * self._ahead * service.mean + inside

    def atoms(self) -> tuple[Floats, Floats]:
        if self._atoms is None:
            raise NotApplicableError("the wait's distribution has too many jumps to list")
        return self._atoms

    def detail(self, t: float) -> float:
        if t > 50 * self._work[2] / self._work[1]:  # past fifty batches no ripple is left
            return math.inf
        return min(ripple(stream.service, t) for stream in self._streams)

    def spread_gap(self, s: Complexes) -> Complexes:
        own = self._own
        leaving = sum(b.rate * b.size_gap(one_minus_lst(b.service, s)) for b in self._streams)
        whole = self._idle * s / (s - leaving) * own.ahead(one_minus_lst(own.service, s))
        fixed, jumps = own.service.atoms(), np.full_like(s, 1 / own.size.mean)
        if fixed:
            part = Empirical(tuple(fixed), tuple(fixed.values()))
            jumps = own.ahead(1 - sum(fixed.values()) + part.one_minus_lst(s))
        return np.asarray(1 - self.atoms()[1].sum() - whole + self._idle * jumps)

    @cached_property
    def _atoms(self) -> tuple[Floats, Floats] | None:
        """A batch finds the server idle, and those ahead in it all take times that are atoms."""
        fixed = self._own.service.atoms() or {0.0: 0.0}
        shares = self._idle * self._own.ahead_shares()
        ahead = np.arange(float(len(shares)))
        times, chances = np.array(list(fixed.items()), dtype=float).T
        if len(fixed) == 1:
            shares *= chances[0] ** ahead
            return (ahead * times[0])[shares > 0], shares[shares > 0]
        sums, work = [(np.zeros(1), np.ones(1))], 0
        for _ in ahead[1:]:
            values, weights = sums[-1]
            if (work := work + len(values) * len(times)) > _MOST_SUMS:
                return None
            sums.append(merged_atoms(np.add.outer(values, times), np.outer(weights, chances)))
        weighted = [share * weights for share, (_, weights) in zip(shares, sums, strict=True)]
        return np.concatenate([values for values, _ in sums]), np.concatenate(weighted)


class _DeterministicBatchWaits(BatchWaits):
    """As in M/D/c, a wait is over t if too many are ahead at a whole number of services later."""

    def tail(self, t: float) -> float:
        time = self._own.service.mean
        rounds = math.floor(t / time * (1 + 1e-12))

        def beyond(gap: Complexes) -> Complexes:
            coming = sum(stream.rate * stream.size_gap(gap) for stream in self._streams)
            queued = self._idle * gap / (gap + np.expm1(-coming * time))
            since = np.exp(-coming * ((rounds + 1) * time - t))
            return np.asarray((1 - queued * since * self._own.ahead(gap)) / gap)

        return invert_generating(beyond, rounds, noise=self.noise)


class _BatchNumber(Occupancy):
    """The Pollaczek-Khinchine generating function, with batches among the arrivals in a service."""

    def __init__(self, stream: BatchArrivals, noise: float) -> None:
        self._stream, self._noise, self._idle = stream, noise, 1 - stream.work(1)

    def equals(self, n: int) -> float:
        return invert_generating(self._generating, n, noise=self._noise)

    def over(self, n: int) -> float:
        return invert_generating(
            lambda gap: (1 - self._generating(gap)) / gap, n, noise=self._noise
        )

    def variance(self) -> float:
        x1, x2, x3 = (self._stream.rate * self._stream.falling(order) for order in (1, 2, 3))
        s1, s2, s3 = (self._stream.service.moment(order) for order in (1, 2, 3))
        if math.isinf(s3):
            return math.inf
        # The factorial moments of the number that arrive in one service.
        a1, a2, a3 = x1 * s1, x1**2 * s2 + x2 * s1, x1**3 * s3 + 3 * x1 * x2 * s2 + x3 * s1
        queued = a2 / (2 * self._idle)
        return a2 + a1 - a1**2 + queued**2 + queued + a3 / (3 * self._idle)

    def _generating(self, gap: Complexes) -> Complexes:
        stream = self._stream
        in_service = one_minus_lst(stream.service, stream.rate * stream.size_gap(gap))
        return np.asarray(self._idle * gap * (1 - in_service) / (gap - in_service))

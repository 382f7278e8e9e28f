"""M/D/c. Looked at once in every service time, the queue is a random walk (Crommelin 1932), and
the wait follows from its law (Franx 2001)."""

import math
from functools import cached_property

import numpy as np

from qcli.analytic.single_station.ggc.poisson import poisson_window
from qcli.analytic.single_station.ggc.queue import FCFSWaits, GGcQueue
from qcli.analytic.station import Occupancy
from qcli.model.distributions import Distribution
from qcli.numerics.accuracy import Approximate
from qcli.numerics.arrays import Floats
from qcli.numerics.roots import find_root


class _MDcQueueLength:
    """The number waiting. Its generating function is exp(sum of w_k (z^k - 1)), by Spitzer's
    identity, and the w_k come from one Fourier transform. In heavy traffic they fall too slowly
    for that, so the slow part, a geometric law of ratio exp(-decay), is taken out first."""

    def __init__(self, servers: int, offered: float) -> None:
        self.decay = _decay(offered / servers)
        self.heavy = self.decay * math.sqrt(servers) < 1
        size = 2 ** math.ceil(math.log2(256 * math.sqrt(servers)))
        counts = np.arange(size // 2)
        # The circle lies between the zeros at 1 and exp(decay), and its points avoid the real axis.
        log_z = self.decay / 2 + 2j * math.pi * (np.fft.fftfreq(size) + 0.5 / size)
        log_step = offered * np.expm1(log_z) - servers * log_z
        series = np.where(log_step.real < -20, np.exp(log_step), -np.log(-np.expm1(log_step)))
        if self.heavy:
            series += np.log(-np.expm1(-log_z)) + np.log(-np.expm1(log_z - self.decay))
        weights = (np.fft.fft(series)[: size // 2] * np.exp(-log_z[0] * counts)).real / size
        weights[0] = 0.0
        geometric = 1 / math.expm1(self.decay) if self.heavy else 0.0
        self.mean = float(weights @ counts) + geometric
        self.pairs = float(weights @ (counts * (counts - 1))) + geometric**2  # variance less mean
        self._weights = weights

    @cached_property
    def _beyond(self) -> Floats:
        size = len(self._weights)
        exponent = np.fft.rfft(self._weights, 2 * size) - self._weights.sum()
        rest = np.fft.irfft(np.expm1(exponent), 2 * size)[:size]
        rest[0] += 1
        beyond = np.r_[np.cumsum(rest[:0:-1])[::-1], 0.0]
        if self.heavy:
            growth = np.exp(self.decay * np.arange(size))
            beyond += np.cumsum(rest * growth) / growth * math.exp(-self.decay)
        return np.asarray(beyond)

    def over(self, n: int, arriving: float) -> float:
        """P(the number waiting, plus a Poisson count of mean `arriving`, is over n)."""
        first, chances = poisson_window(arriving)
        left = float(n - first) - np.arange(len(chances))
        listed = np.clip(left, 0, len(self._beyond) - 1)
        tails = self._beyond[listed.astype(int)] * np.exp(
            -self.decay * np.maximum(left - listed, 0)
        )
        return float(chances @ np.where(left < 0, 1.0, tails))

    def equals(self, n: int, arriving: float) -> float:
        """As `over`. Low counts are summed from their own terms, so that they keep their digits."""
        first, chances = poisson_window(arriving)
        if n - first >= len(self._beyond):
            return self.over(n - 1, arriving) - self.over(n, arriving)
        own = -np.diff(self._beyond[: max(n - first + 1, 0)], prepend=1.0)[::-1]
        shared = min(len(own), len(chances))
        return float(own[:shared] @ chances[:shared])


def _decay(load: float) -> float:
    """The positive root of load (exp(x) - 1) = x."""

    def excess(x: float) -> float:
        growth = x / 2 + x * x / 6 + x**3 / 24 if x < 1e-4 else math.expm1(x) / x - 1
        return load * growth - (1 - load)

    return find_root(excess, 1 - load, 4 - 2 * math.log(load), rtol=1e-15)


class _MDcNumber(Occupancy):
    """Those waiting one service time ago, and those who came since."""

    def __init__(self, backlog: _MDcQueueLength, offered: float) -> None:
        self._backlog, self._offered = backlog, offered

    def equals(self, n: int) -> float:
        return self._backlog.equals(n, self._offered)

    def over(self, n: int) -> float:
        return self._backlog.over(n, self._offered)

    def variance(self) -> float:
        return self._backlog.pairs + self._backlog.mean + self._offered


class MDc(FCFSWaits):
    def __init__(self, queue: GGcQueue) -> None:
        self._queue, self._backlog = queue, _MDcQueueLength(queue.servers, queue.offered)
        self.mean = self._graded(self._backlog.mean / queue.rate)
        self.occupancy = _MDcNumber(self._backlog, queue.offered)
        self.probability = self.tail(0.0)

    def second_moment(self) -> float:
        return self._graded((self._backlog.pairs + self._backlog.mean**2) / self._queue.rate**2)

    def tail(self, t: float) -> float:
        queue, rounds = self._queue, t / self._queue.service.mean
        whole = math.floor(rounds) + 1
        return self._graded(
            self._backlog.over(whole * queue.servers - 1, queue.offered * (whole - rounds))
        )

    def response_tail(self, service: Distribution, t: float) -> float:
        return 1.0 if t < service.mean else self.tail(t - service.mean)

    def _graded(self, value: float) -> float:
        if self._queue.load > 1 - 1e-9:
            return Approximate(value, "the load is within rounding error of 1")
        return value

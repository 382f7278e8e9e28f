"""M/D/c. Observed once per service time, the queue length is a random walk (Crommelin 1932).

The waiting-time distribution follows from that of the queue length (Franx 2001).
"""

import math
from functools import cached_property

import numpy as np

from qcli.analytic.single_station.ggc.queue import FCFSWaits, GGcQueue
from qcli.analytic.station import Occupancy
from qcli.model.distributions import Distribution
from qcli.numerics import poisson
from qcli.numerics.arrays import Floats
from qcli.numerics.roots import find_root


class _MDcQueueLength:
    """The distribution of the number waiting in M/D/c.

    By Spitzer's identity its generating function is exp(sum of w_k (z^k - 1)), and one Fourier
    transform gives the w_k. In heavy traffic they decay too slowly for that, so a geometric factor
    with ratio exp(-decay) is removed first.
    """

    def __init__(self, servers: int, offered: float) -> None:
        self.decay = _decay_rate(offered / servers)
        self.heavy_traffic = self.decay * math.sqrt(servers) < 1
        size = 2 ** math.ceil(math.log2(256 * math.sqrt(servers)))
        counts = np.arange(size // 2)
        # The circle lies between the zeros at 1 and exp(decay), and its points avoid the real axis.
        log_z = self.decay / 2 + 2j * math.pi * (np.fft.fftfreq(size) + 0.5 / size)
        log_step = offered * np.expm1(log_z) - servers * log_z
        series = np.where(log_step.real < -20, np.exp(log_step), -np.log(-np.expm1(log_step)))
        if self.heavy_traffic:
            series += np.log(-np.expm1(-log_z)) + np.log(-np.expm1(log_z - self.decay))
        weights = (np.fft.fft(series)[: size // 2] * np.exp(-log_z[0] * counts)).real / size
        weights[0] = 0.0
        geometric = 1 / math.expm1(self.decay) if self.heavy_traffic else 0.0
        self.mean = float(weights @ counts) + geometric
        self.variance_minus_mean = float(weights @ (counts * (counts - 1))) + geometric**2
        self._weights = weights

    @cached_property
    def _tail(self) -> Floats:
        """P(number waiting > n) for n = 0, 1, ..."""
        size = len(self._weights)
        exponent = np.fft.rfft(self._weights, 2 * size) - self._weights.sum()
        rest = np.fft.irfft(np.expm1(exponent), 2 * size)[:size]
        rest[0] += 1
        beyond = poisson.tail_probabilities(rest)
        if self.heavy_traffic:
            growth = np.exp(self.decay * np.arange(size))
            beyond += np.cumsum(rest * growth) / growth * math.exp(-self.decay)
        return beyond

    def over(self, n: int, arriving: float) -> float:
        """Return P(number waiting + a Poisson count with mean `arriving` > n)."""
        first, probabilities = poisson.window(arriving)
        left = float(n - first) - np.arange(len(probabilities))
        listed = np.clip(left, 0, len(self._tail) - 1)
        tails = self._tail[listed.astype(int)] * np.exp(-self.decay * np.maximum(left - listed, 0))
        return float(probabilities @ np.where(left < 0, 1.0, tails))

    def equals(self, n: int, arriving: float) -> float:
        """Return P(that sum = n). Low counts are summed directly to keep their precision."""
        first, probabilities = poisson.window(arriving)
        if n - first >= len(self._tail):
            return self.over(n - 1, arriving) - self.over(n, arriving)
        own = -np.diff(self._tail[: max(n - first + 1, 0)], prepend=1.0)[::-1]
        shared = min(len(own), len(probabilities))
        return float(own[:shared] @ probabilities[:shared])


def _decay_rate(load: float) -> float:
    """Return the tail's decay rate, which is the positive root of load (exp(x) - 1) = x."""

    def excess(x: float) -> float:
        growth = x / 2 + x * x / 6 + x**3 / 24 if x < 1e-4 else math.expm1(x) / x - 1
        return load * growth - (1 - load)

    return find_root(excess, 1 - load, 4 - 2 * math.log(load), rtol=1e-15)


class _MDcNumber(Occupancy):
    """The number in system: those waiting one service time ago, plus the arrivals since."""

    def __init__(self, queue_length: _MDcQueueLength, offered: float) -> None:
        self._queue_length, self._offered = queue_length, offered

    def equals(self, n: int) -> float:
        return self._queue_length.equals(n, self._offered)

    def over(self, n: int) -> float:
        return self._queue_length.over(n, self._offered)

    def variance(self) -> float:
        return self._queue_length.variance_minus_mean + self._queue_length.mean + self._offered


class MDc(FCFSWaits):
    """The exact waits in M/D/c."""

    def __init__(self, queue: GGcQueue) -> None:
        self._queue, self._queue_length = queue, _MDcQueueLength(queue.servers, queue.offered)
        if queue.load > 1 - 1e-9:
            self.rounding_note = "the load is within rounding error of 1"
        self.mean: float = self.labelled(self._queue_length.mean / queue.rate)
        self.occupancy = _MDcNumber(self._queue_length, queue.offered)
        self.probability = self.tail(0.0)

    def second_moment(self) -> float:
        return self.labelled(
            (self._queue_length.variance_minus_mean + self._queue_length.mean**2)
            / self._queue.rate**2
        )

    def tail(self, t: float) -> float:
        queue, rounds = self._queue, t / self._queue.service.mean
        whole = math.floor(rounds) + 1
        return self.labelled(
            self._queue_length.over(whole * queue.servers - 1, queue.offered * (whole - rounds))
        )

    def response_tail(self, service: Distribution, t: float) -> float:
        return 1.0 if t < service.mean else self.tail(t - service.mean)

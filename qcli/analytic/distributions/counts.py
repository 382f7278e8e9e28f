"""Laws of whole numbers, up to billions, held as the few stretches that carry their mass."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qcli.numerics.arrays import Floats

_DENSE = 4e9  # past every capacity and population, so that beyond it all laws are smooth
_STIRLING_REST = np.array(
    [0.0]
    + [
        math.lgamma(k + 1) - (k + 0.5) * math.log(k) + k - math.log(math.tau) / 2
        for k in range(1, 32)
    ]
)


def negligible_distance(variance: float) -> int:
    """How far from its peak a Poisson or binomial law has fallen by a factor of 1e45."""
    return int(15 * math.sqrt(variance)) + 200


def log_poisson(k: float | Floats, mean: float | Floats) -> Floats:
    """log P(K = k) for a positive mean. Loader's (2000) form keeps its digits at any size."""
    k = np.asarray(k, dtype=float)
    n = np.maximum(k, 1.0)
    series = (1 / 12 - (1 / 360 - 1 / (1260 * n * n)) / (n * n)) / n
    rest = np.where(n < 32, _STIRLING_REST[np.minimum(n, 31).astype(int)], series)
    excess = n - mean
    log_ratio = np.where(n > mean / 2, np.log1p(np.maximum(excess / mean, -0.5)), np.log(n / mean))
    return np.where(k == 0, -mean, excess - n * log_ratio - rest - np.log(math.tau * n) / 2)


def log_binomial(k: float | Floats, n: float | Floats, p: float, q: float) -> Floats:
    """log P(k of n), for 0 <= k <= n and positive p and q = 1 - p."""
    trials = np.maximum(n, 1e-300)
    both = log_poisson(k, np.maximum(trials * p, 1e-300))
    both += log_poisson(n - k, np.maximum(trials * q, 1e-300))
    return both - log_poisson(n, trials)


def poisson_rule(mean: float) -> tuple[Floats, Floats]:
    """Counts and their chances, for expectations over a Poisson count."""
    if mean == 0:
        return np.zeros(1), np.ones(1)
    spread = 9 * math.sqrt(mean) + 40
    if mean > _DENSE:
        z = np.linspace(-9, 9, 73)
        counts, probabilities = np.round(mean + z * math.sqrt(mean)), np.exp(-z * z / 2)
    else:
        counts = np.arange(max(math.floor(mean - spread), 0), mean + spread, dtype=float)
        probabilities = np.exp(log_poisson(counts, mean))
    return counts, probabilities / probabilities.sum()


class TabulatedCounts:
    """A law on start, start + 1, ..., in proportion to `weights`."""

    def __init__(self, start: int, weights: Floats) -> None:
        self.start, self.probabilities = start, weights / weights.sum()
        self.last: float = start + len(weights) - 1
        steps = np.arange(len(weights))
        offset = float(self.probabilities @ steps)
        self.offset, self.variance = offset, float(self.probabilities @ (steps - offset) ** 2)
        self._faded: dict[float, Floats] = {}

    def at(self, n: Floats) -> Floats:
        return np.where(
            (n >= self.start) & (n <= self.last), self.probabilities[self._index(n)], 0.0
        )

    def over(self, n: Floats) -> Floats:
        return np.where(n < self.start, 1.0, self._beyond[self._index(n)])

    def discounted_cdf(self, n: Floats, fade: float) -> Floats:
        """The sum over m <= n of P(m) exp(-fade (n - m))."""
        if fade not in self._faded:
            lift = fade * np.arange(len(self.probabilities))
            with np.errstate(divide="ignore"):
                sums = np.logaddexp.accumulate(np.log(self.probabilities) + lift)
            self._faded[fade] = np.exp(sums - lift)
        past_end = np.exp(-fade * np.maximum(n - self.last, 0))
        return np.where(n < self.start, 0.0, self._faded[fade][self._index(n)] * past_end)

    @cached_property
    def _beyond(self) -> Floats:
        return np.asarray(np.r_[np.cumsum(self.probabilities[:0:-1])[::-1], 0.0])

    def _index(self, n: Floats) -> np.ndarray:
        return np.asarray(np.clip(n - self.start, 0, len(self.probabilities) - 1).astype(int))


class GeometricCounts:
    """A law on `count` numbers from `start`, each exp(slope) times as likely as the one before.
    The count may be endless if the slope is negative."""

    def __init__(self, start: int, count: float, slope: float) -> None:
        self.start, self.last, self.slope = start, start + count - 1, slope
        self.peak = self.last if slope > 0 else start
        self.total = float(_run(abs(slope), np.asarray(count)))
        from_peak, self.variance = _run_moments(abs(slope), count)
        self.offset = count - 1 - from_peak if slope > 0 else from_peak

    def at(self, n: Floats) -> Floats:
        inside = np.clip(n, self.start, self.last)
        return np.where(n == inside, np.exp(self.slope * (inside - self.peak)) / self.total, 0.0)

    def over(self, n: Floats) -> Floats:
        first = np.maximum(n + 1, self.start)
        largest = self.at(np.maximum(first, self.peak))
        return largest * _run(abs(self.slope), np.maximum(self.last - first + 1, 0))

    def discounted_cdf(self, n: Floats, fade: float) -> Floats:
        end = np.clip(n, self.start, self.last)
        largest = end if self.slope + fade > 0 else np.full_like(end, self.start)
        term = self.at(largest) * np.exp(-fade * np.maximum(n - largest, 0))
        total = term * _run(abs(self.slope + fade), end - self.start + 1)
        return np.where(n < self.start, 0.0, total)


def _run(decay: float, count: Floats) -> Floats:
    """The sum of exp(-decay i) for i below count."""
    return np.expm1(-decay * count) / math.expm1(-decay) if decay else count


def _run_moments(decay: float, count: float) -> tuple[float, float]:
    if count == 1:  # below, the variance would be a rounding error of either sign
        return 0.0, 0.0
    if decay * count < 0.01:
        square, fourth = count**2 - 1, count**4 - 1
        mean = (count - 1) / 2 - decay * square / 12 + decay**3 * fourth / 720
        return mean, square / 12 - decay**2 * fourth / 240
    mean = math.exp(-decay) / -math.expm1(-decay)
    if decay * count > 700:
        return mean, mean * (1 + mean)
    rounds = 1 / math.expm1(decay * count)
    return mean - count * rounds, mean * (1 + mean) - count**2 * rounds * (1 + rounds)


CountSegment = TabulatedCounts | GeometricCounts


class CountMixture:
    """A mixture of stretches, each with the logarithm of a weight."""

    def __init__(self, parts: Sequence[tuple[float, CountSegment]]) -> None:
        top = max(log for log, _ in parts)
        total = math.fsum(math.exp(log - top) for log, _ in parts)
        self.log_parts = [(log - top - math.log(total), stretch) for log, stretch in parts]
        self.parts = [(math.exp(log), stretch) for log, stretch in self.log_parts if log > -745]

    def mean_above(self, base: float = 0) -> float:
        return math.fsum(w * (part.start - base + part.offset) for w, part in self.parts)

    @cached_property
    def variance(self) -> float:
        mean = self.mean_above()
        return math.fsum(w * (p.variance + (p.start - mean + p.offset) ** 2) for w, p in self.parts)

    def at(self, n: Floats) -> Floats:
        return np.asarray(sum(weight * part.at(n) for weight, part in self.parts))

    def over(self, n: Floats) -> Floats:
        return np.asarray(sum(weight * part.over(n) for weight, part in self.parts))

    def discounted_cdf(self, n: Floats, fade: float) -> Floats:
        return np.asarray(sum(weight * part.discounted_cdf(n, fade) for weight, part in self.parts))

    def span(self) -> tuple[int, float]:
        """The numbers outside of which there is no mass to speak of."""
        ends = [
            min(part.last, part.start + part.offset + 100 * math.sqrt(part.variance) + 100)
            for _, part in self.parts
        ]
        return min(part.start for _, part in self.parts), max(ends)

"""Distributions of a count, such as the number of tasks at a station.

`TabulatedOccupancy` is a table of probabilities with an optional geometric tail. `CountMixture` is
for counts up to billions: it holds only the few segments that carry the probability.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from qcli.analytic.station import Occupancy
from qcli.numerics import poisson
from qcli.numerics.arrays import Complexes, Floats, Ints


def negligible_distance(variance: float) -> int:
    """The distance from the mode at which a Poisson or binomial probability is 1e45 times less."""
    return int(15 * math.sqrt(variance)) + 200


def log_binomial(k: float | Floats, n: float | Floats, p: float, q: float) -> Floats:
    """log P(k successes in n trials), for 0 <= k <= n and positive p and q = 1 - p."""
    trials = np.maximum(n, 1e-300)
    joint = poisson.log_pmf(k, np.maximum(trials * p, 1e-300))
    joint += poisson.log_pmf(n - k, np.maximum(trials * q, 1e-300))
    return joint - poisson.log_pmf(n, trials)


class TabulatedOccupancy(Occupancy):
    """P(N = first + i) is `probabilities[i]`. Past the table it falls by `ratio` at each step."""

    def __init__(self, probabilities: Floats, first: int = 0, *, ratio: float = 0.0) -> None:
        self.probabilities, self.first, self.ratio = probabilities, first, ratio
        self.last = first + len(probabilities) - 1
        self.odds = ratio / (1 - ratio)  # P(N > n) / P(N = n), from `last` on

    @classmethod
    def from_weights(cls, weights: Floats, *, ratio: float = 0.0) -> Self:
        """The distribution on 0, 1, ... that is proportional to `weights` and their tail."""
        return cls(weights / (weights.sum() + weights[-1] * (ratio / (1 - ratio))), ratio=ratio)

    def equals(self, n: int) -> float:
        if n < self.first:
            return 0.0
        tabulated = self.probabilities[min(n, self.last) - self.first]
        return float(tabulated * self.ratio ** max(n - self.last, 0))

    def over(self, n: int) -> float:
        tabulated = self.probabilities[max(n + 1 - self.first, 0) :].sum()
        return float(tabulated + self.equals(max(n, self.last)) * self.odds)

    @property
    def mean(self) -> float:
        return self.first + self._mean_above_first

    @cached_property
    def _mean_above_first(self) -> float:
        size = len(self.probabilities)
        tail = self.probabilities[-1] * self.odds * (size + self.odds)
        return float(self.probabilities @ np.arange(size) + tail)

    def variance(self) -> float:
        deviations = np.arange(len(self.probabilities)) - self._mean_above_first
        in_tail = (deviations[-1] + 1 + self.odds) ** 2 + self.odds * (1 + self.odds)
        tail = self.probabilities[-1] * self.odds * in_tail
        return float(self.probabilities @ deviations**2 + tail)

    def generating(self, z: Complexes) -> Complexes:
        """The probability generating function, E[z^N]."""
        total = self.probabilities[-1] / (1 - self.ratio * z)
        for probability in self.probabilities[-2::-1].tolist():
            total = total * z + probability
        return np.asarray(total * z**self.first if self.first else total)


class TabulatedCounts:
    """A segment of a `CountMixture` on start, start + 1, ..., proportional to `weights`.

    `offset` is its mean minus `start`. The methods are those of `CountMixture`.
    """

    def __init__(self, start: int, weights: Floats) -> None:
        self.start, self.probabilities = start, weights / weights.sum()
        self.last: float = start + len(weights) - 1
        steps = np.arange(len(weights))
        self.offset = float(self.probabilities @ steps)
        self.variance = float(self.probabilities @ (steps - self.offset) ** 2)
        self._discounted: dict[float, Floats] = {}

    def at(self, n: Floats) -> Floats:
        inside = (n >= self.start) & (n <= self.last)
        return np.where(inside, self.probabilities[self._index(n)], 0.0)

    def over(self, n: Floats) -> Floats:
        return np.where(n < self.start, 1.0, self._tails[self._index(n)])

    def discounted_cdf(self, n: Floats, rate: float) -> Floats:
        if rate not in self._discounted:
            exponents = rate * np.arange(len(self.probabilities))
            with np.errstate(divide="ignore"):
                sums = np.logaddexp.accumulate(np.log(self.probabilities) + exponents)
            self._discounted[rate] = np.exp(sums - exponents)
        past_end = np.exp(-rate * np.maximum(n - self.last, 0))
        return np.where(n < self.start, 0.0, self._discounted[rate][self._index(n)] * past_end)

    @cached_property
    def _tails(self) -> Floats:
        return poisson.tail_probabilities(self.probabilities)

    def _index(self, n: Floats) -> Ints:
        return np.asarray(np.clip(n - self.start, 0, len(self.probabilities) - 1).astype(int))


class GeometricCounts:
    """A segment of `count` values from `start`, each exp(slope) times as likely as the last.

    `count` may be infinite if the slope is negative. It has the interface of `TabulatedCounts`.
    """

    def __init__(self, start: int, count: float, slope: float) -> None:
        self.start, self.last, self.slope = start, start + count - 1, slope
        self.peak = self.last if slope > 0 else start
        self.total = float(_geometric_sum(abs(slope), np.asarray(count)))
        from_peak, self.variance = _truncated_geometric_moments(abs(slope), count)
        self.offset = count - 1 - from_peak if slope > 0 else from_peak

    def at(self, n: Floats) -> Floats:
        inside = np.clip(n, self.start, self.last)
        return np.where(n == inside, np.exp(self.slope * (inside - self.peak)) / self.total, 0.0)

    def over(self, n: Floats) -> Floats:
        first = np.maximum(n + 1, self.start)
        largest = self.at(np.maximum(first, self.peak))
        return largest * _geometric_sum(abs(self.slope), np.maximum(self.last - first + 1, 0))

    def discounted_cdf(self, n: Floats, rate: float) -> Floats:
        end = np.clip(n, self.start, self.last)
        largest = end if self.slope + rate > 0 else np.full_like(end, self.start)
        term = self.at(largest) * np.exp(-rate * np.maximum(n - largest, 0))
        total = term * _geometric_sum(abs(self.slope + rate), end - self.start + 1)
        return np.where(n < self.start, 0.0, total)


def _geometric_sum(decay: float, count: Floats) -> Floats:
    """The sum of exp(-decay i) for 0 <= i < count."""
    return np.expm1(-decay * count) / math.expm1(-decay) if decay else count


def _truncated_geometric_moments(decay: float, count: float) -> tuple[float, float]:
    """The mean and variance of i, for 0 <= i < count with weights exp(-decay i)."""
    if count == 1:  # the formulas below would give a rounding error of either sign
        return 0.0, 0.0
    if decay * count < 0.01:  # nearly uniform: a Taylor series avoids cancellation
        square, fourth = count**2 - 1, count**4 - 1
        mean = (count - 1) / 2 - decay * square / 12 + decay**3 * fourth / 720
        return mean, square / 12 - decay**2 * fourth / 240
    mean = math.exp(-decay) / -math.expm1(-decay)
    if decay * count > 700:
        return mean, mean * (1 + mean)
    excess = 1 / math.expm1(decay * count)
    return mean - count * excess, mean * (1 + mean) - count**2 * excess * (1 + excess)


CountSegment = TabulatedCounts | GeometricCounts


class CountMixture:
    """A mixture of segments, each given with the logarithm of its unnormalized weight."""

    def __init__(self, parts: Sequence[tuple[float, CountSegment]]) -> None:
        top = max(log for log, _ in parts)
        total = math.fsum(math.exp(log - top) for log, _ in parts)
        self.log_parts = [(log - top - math.log(total), segment) for log, segment in parts]
        self.parts = [(math.exp(log), segment) for log, segment in self.log_parts if log > -745]

    def mean_above(self, base: float = 0) -> float:
        """E[N - base], without the cancellation of subtracting `base` from the mean."""
        return math.fsum(w * (part.start - base + part.offset) for w, part in self.parts)

    @cached_property
    def variance(self) -> float:
        mean = self.mean_above()
        return math.fsum(w * (p.variance + (p.start - mean + p.offset) ** 2) for w, p in self.parts)

    def at(self, n: Floats) -> Floats:
        """P(N = n)."""
        return np.asarray(sum(weight * part.at(n) for weight, part in self.parts))

    def over(self, n: Floats) -> Floats:
        """P(N > n)."""
        return np.asarray(sum(weight * part.over(n) for weight, part in self.parts))

    def discounted_cdf(self, n: Floats, rate: float) -> Floats:
        """The sum over m <= n of P(N = m) exp(-rate (n - m))."""
        return np.asarray(sum(weight * part.discounted_cdf(n, rate) for weight, part in self.parts))

    def span(self) -> tuple[int, float]:
        """The least and greatest counts whose probability is not negligible."""
        ends = [
            min(part.last, part.start + part.offset + 100 * math.sqrt(part.variance) + 100)
            for _, part in self.parts
        ]
        return min(part.start for _, part in self.parts), max(ends)

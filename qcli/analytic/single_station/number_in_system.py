"""The number present, of all tasks or of one class, from its law."""

import math

import numpy as np

from qcli.analytic.distributions.counts import (
    CountMixture,
    log_binomial,
    log_poisson,
    negligible_distance,
)
from qcli.analytic.station import Occupancy
from qcli.numerics.arrays import Floats

_MOST_TERMS = 4_000_000


class ThinnedNumber(Occupancy):
    """Of a class to which each task present belongs with the chance `share`."""

    def __init__(self, law: CountMixture, share: float = 1.0) -> None:
        self.law, self.share = law, share

    def variance(self) -> float:
        return self.share**2 * self.law.variance + self.share * (1 - self.share) * (
            self.law.mean_above()
        )

    def equals(self, n: int) -> float | None:
        if self.share in (0, 1):
            return float(self.law.at(np.array(float(n)))) if self.share else float(n == 0)
        totals = self._totals(n, self.law.span()[0])
        return None if totals is None else float(self._split(n, totals) @ self.law.at(totals))

    def over(self, n: int) -> float | None:
        if self.share in (0, 1):
            return float(self.law.over(np.array(float(n)))) if self.share else 0.0
        # Count through the tasks: the one after these is the class's (n + 1)th, if it is there.
        totals = self._totals(n, 0)
        if totals is None:
            return None
        return self.share * float(self._split(n, totals) @ self.law.over(totals))

    def _totals(self, n: int, least: int) -> Floats | None:
        """The numbers of all tasks among which there may well be n of this class."""
        first = max(n, least, math.floor((n - negligible_distance(n)) / self.share))
        last = min((n + negligible_distance(n)) / self.share, self.law.span()[1])
        if last - first > _MOST_TERMS:
            return None
        return np.arange(first, last + 1, dtype=float) if first <= last else np.empty(0)

    def _split(self, n: int, totals: Floats) -> Floats:
        return np.exp(log_binomial(n, totals, self.share, 1 - self.share))


class InfiniteServerNumber(Occupancy):
    def __init__(self, mean: float) -> None:
        self.mean = mean

    def variance(self) -> float:
        return self.mean

    def equals(self, n: int) -> float:
        return math.exp(log_poisson(n, self.mean)) if self.mean else float(n == 0)

    def over(self, n: int) -> float:
        if self.mean == 0 or self.mean > n + negligible_distance(n):
            return float(self.mean > 0)
        beyond = np.arange(n + 1, max(n, self.mean) + negligible_distance(self.mean), dtype=float)
        return float(np.exp(log_poisson(beyond, self.mean)).sum())

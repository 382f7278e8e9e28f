"""Distributions of the number in system that several solvers share."""

import math

import numpy as np

from qcli.analytic.distributions.counts import (
    CountMixture,
    log_binomial,
    negligible_distance,
)
from qcli.analytic.station import Occupancy
from qcli.numerics import poisson
from qcli.numerics.arrays import Floats

_MAX_TERMS = 4_000_000


class ThinnedNumber(Occupancy):
    """The number in system of one class, by binomial thinning of the total number.

    Each task present belongs to the class independently with probability `share`.
    """

    def __init__(self, distribution: CountMixture, share: float = 1.0) -> None:
        self.distribution, self.share = distribution, share

    def variance(self) -> float:
        return self.share**2 * self.distribution.variance + self.share * (1 - self.share) * (
            self.distribution.mean_above()
        )

    def equals(self, n: int) -> float | None:
        if self.share in (0, 1):
            return float(self.distribution.at(np.array(float(n)))) if self.share else float(n == 0)
        totals = self._likely_totals(n, self.distribution.span()[0])
        return (
            None
            if totals is None
            else float(self._binomial(n, totals) @ self.distribution.at(totals))
        )

    def over(self, n: int) -> float | None:
        if self.share in (0, 1):
            return float(self.distribution.over(np.array(float(n)))) if self.share else 0.0
        # Condition on the position of the class's (n + 1)th task, which is negative binomial.
        totals = self._likely_totals(n, 0)
        if totals is None:
            return None
        return self.share * float(self._binomial(n, totals) @ self.distribution.over(totals))

    def _likely_totals(self, n: int, minimum: int) -> Floats | None:
        """Return the totals that are likely to include n of this class, or None if too many."""
        first = max(n, minimum, math.floor((n - negligible_distance(n)) / self.share))
        last = min((n + negligible_distance(n)) / self.share, self.distribution.span()[1])
        if last - first > _MAX_TERMS:
            return None
        return np.arange(first, last + 1, dtype=float) if first <= last else np.empty(0)

    def _binomial(self, n: int, totals: Floats) -> Floats:
        return np.exp(log_binomial(n, totals, self.share, 1 - self.share))


class InfiniteServerNumber(Occupancy):
    """The number in system in M/G/infinity, which is Poisson (Palm 1943)."""

    def __init__(self, mean: float) -> None:
        self.mean = mean

    def variance(self) -> float:
        return self.mean

    def equals(self, n: int) -> float:
        return math.exp(poisson.log_pmf(n, self.mean)) if self.mean else float(n == 0)

    def over(self, n: int) -> float:
        if self.mean == 0 or self.mean > n + negligible_distance(n):
            return float(self.mean > 0)
        beyond = np.arange(n + 1, max(n, self.mean) + negligible_distance(self.mean), dtype=float)
        return float(np.exp(poisson.log_pmf(beyond, self.mean)).sum())

"""Chi-square and F tests of whether arrival rates differ between groups of intervals."""

import math
from typing import NamedTuple

import numpy as np

from qcli.fitting.estimation.arrays import divide_or_zero
from qcli.numerics.arrays import Floats, Ints
from qcli.tables.arrays import group_totals

_CRITICAL_Z = 3.3  # a one-sided significance level of about 1 in 2,000


class ChiSquare(NamedTuple):
    """Pearson's chi-square statistic and its degrees of freedom."""

    statistic: float
    degrees_of_freedom: int

    @property
    def dispersion(self) -> float:
        """The index of dispersion, variance over mean, which is 1 for Poisson counts."""
        return self.statistic / self.degrees_of_freedom if self.degrees_of_freedom > 0 else 1.0

    def excess_over(self, noise: "ChiSquare") -> float:
        """The part of the statistic that is not explained by noise, which is at least Poisson."""
        return self.statistic - max(noise.dispersion, 1.0) * self.degrees_of_freedom


def known_dispersion(dispersion: float) -> ChiSquare:
    """Return a noise level that is known exactly: it has almost infinite degrees of freedom."""
    return ChiSquare(1e9 * dispersion, 10**9)


POISSON = known_dispersion(1.0)


def pearson_chi_square(counts: Floats, exposure: Floats, groups: Ints) -> ChiSquare:
    """Return the chi-square of the counts against a constant rate within each group.

    `exposure` is the observed length of each interval, and `groups` is its group.
    """
    rates = divide_or_zero(group_totals(groups, counts), group_totals(groups, exposure))
    means = rates[groups] * exposure
    used = means > 0
    degrees_of_freedom = np.count_nonzero(used) - np.count_nonzero(np.bincount(groups[used]))
    return ChiSquare(
        float(divide_or_zero((counts - means) ** 2, means).sum()), int(degrees_of_freedom)
    )


def is_significant(signal: ChiSquare, noise: ChiSquare = POISSON) -> bool:
    """Whether `signal` has a significantly higher dispersion than `noise`.

    This is an F test with Paulson's cube-root normal approximation. The noise is taken to be at
    least that of Poisson counts.
    """
    if signal.degrees_of_freedom <= 0:
        return False
    signal_variance, noise_variance = (
        2 / (9 * signal.degrees_of_freedom),
        2 / (9 * max(noise.degrees_of_freedom, 1)),
    )
    root = (signal.dispersion / max(noise.dispersion, 1.0)) ** (1 / 3)
    return bool(
        ((1 - noise_variance) * root - (1 - signal_variance))
        / math.sqrt(signal_variance + noise_variance * root**2)
        > _CRITICAL_Z
    )


def finer_is_better(
    counts: Floats, exposure: Floats, fine: Ints, coarse: Ints, noise: ChiSquare, min_effect: float
) -> bool:
    """Whether a rate for each fine group fits better than a rate for each coarse group.

    The difference must be significant, and its relative root mean square must exceed `min_effect`.
    """
    parent = np.zeros(fine.max() + 1, np.int64)
    parent[fine] = coarse
    signal = pearson_chi_square(group_totals(fine, counts), group_totals(fine, exposure), parent)
    excess = signal.excess_over(noise)
    return is_significant(signal, noise) and bool(excess > min_effect**2 * counts.sum())

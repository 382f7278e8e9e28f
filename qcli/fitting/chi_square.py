"""Whether rates differ by more than chance, and by enough to matter."""

import math
from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Floats, Ints
from qcli.tables.arrays import ratio, sums

_Z = 3.3  # one false alarm in 2,000


class Scatter(NamedTuple):
    """Pearson's chi-square."""

    statistic: float
    freedom: int

    @property
    def dispersion(self) -> float:
        """Variance over mean: 1 for Poisson counts."""
        return self.statistic / self.freedom if self.freedom > 0 else 1.0


POISSON = Scatter(1e9, 10**9)


def expected(counts: Floats, exposure: Floats, groups: Ints) -> Floats:
    """The counts if each group had one rate."""
    rates = ratio(sums(groups, counts), sums(groups, exposure))
    return np.asarray(rates[groups] * exposure)


def scatter(counts: Floats, exposure: Floats, groups: Ints) -> Scatter:
    """Of the counts about one rate for each group."""
    means = expected(counts, exposure, groups)
    used = means > 0
    freedom = np.count_nonzero(used) - np.count_nonzero(np.bincount(groups[used]))
    return Scatter(float(ratio((counts - means) ** 2, means).sum()), int(freedom))


def significant(signal: Scatter, noise: Scatter = POISSON) -> bool:
    """An F test, by Paulson's cube-root approximation. The noise is never less than Poisson's."""
    if signal.freedom <= 0:
        return False
    above, below = 2 / (9 * signal.freedom), 2 / (9 * max(noise.freedom, 1))
    root = (signal.dispersion / max(noise.dispersion, 1.0)) ** (1 / 3)
    return bool(((1 - below) * root - (1 - above)) / math.sqrt(above + below * root**2) > _Z)


def finer_is_better(
    counts: Floats, exposure: Floats, fine: Ints, coarse: Ints, noise: Scatter, least: float
) -> bool:
    """Whether the fine groups' rates stray from the coarse ones' by over the share `least`."""
    parent = np.zeros(fine.max() + 1, np.int64)
    parent[fine] = coarse
    signal = scatter(sums(fine, counts), sums(fine, exposure), parent)
    excess = signal.statistic - max(noise.dispersion, 1.0) * signal.freedom
    return significant(signal, noise) and bool(excess > least**2 * counts.sum())

"""Right-censored samples: the Kaplan-Meier estimator, binned likelihoods and goodness of fit."""

from dataclasses import dataclass

import numpy as np

from qcli.fitting.estimation.arrays import divide_or_zero, value_counts
from qcli.model.distributions import Distribution
from qcli.numerics.arrays import Floats, Ints
from qcli.tables.arrays import group_totals, time_resolution

_BINS = 100
_CLOSE_ENOUGH = 0.02  # heuristic: a CDF this close to the sample's fits, however large the sample
_KS_1_PERCENT = 1.63  # the 1% critical value of the Kolmogorov distribution


@dataclass(frozen=True, slots=True)
class BinnedSample:
    """A sample in bins. Bin i lies between edges i - 1 and i; the last bin has no upper edge."""

    edges: Floats
    events: Floats  # the number of uncensored observations in each bin
    censored: Floats  # the number of censored observations in each bin
    censored_at: Floats  # their mean
    survival: Floats  # the Kaplan-Meier estimate at each edge
    effective_size: Floats  # at each edge, the size of an equally informative uncensored sample

    def log_likelihood(self, distribution: Distribution) -> float:
        """Return the log-likelihood of the binned and censored observations."""
        tails = distribution.tail(np.concatenate([self.edges, self.censored_at]))
        probabilities = -np.diff(tails[: len(self.edges)], prepend=1.0, append=0.0)
        logs = np.log(np.maximum(np.concatenate([probabilities, tails[len(self.edges) :]]), 1e-30))
        return float(np.concatenate([self.events, self.censored]) @ logs)

    def distance(self, distribution: Distribution) -> float:
        """Return the Kolmogorov-Smirnov distance, over the edges that have enough observations."""
        enough = self.effective_size >= min(400, self.effective_size.max(initial=0) / 2)
        return float(self._cdf_errors(distribution)[enough].max(initial=0.0))

    def fits(self, distribution: Distribution) -> bool:
        """Whether the CDF is within the Kolmogorov-Smirnov bound, or close enough, everywhere."""
        critical = _KS_1_PERCENT / np.sqrt(np.maximum(self.effective_size, 1.0))
        return bool(np.all(self._cdf_errors(distribution) <= np.maximum(critical, _CLOSE_ENOUGH)))

    def _cdf_errors(self, distribution: Distribution) -> Floats:
        return np.abs(distribution.tail(self.edges) - self.survival)


def bin_sample(times: Floats, censored: Floats) -> BinnedSample:
    """Bin sorted uncensored and censored times.

    A rounded time stands for all times that round to it, so the edges lie between rounded values.
    """
    half_step = time_resolution(np.concatenate([times, censored])) / 2
    quantiles = np.unique(times[quantile_ranks(len(times), _BINS)])
    edges = quantiles[quantiles + half_step > 0] + half_step
    size = len(edges) + 1
    censored_bins = np.searchsorted(edges, censored)
    counts = group_totals(censored_bins, size=size)
    at, estimate = kaplan_meier(times, censored)
    survival = np.append(1.0, estimate)[np.searchsorted(at, edges, side="right")]
    beyond = sum(
        len(part) - np.searchsorted(part, edges, side="right") for part in (times, censored)
    )
    return BinnedSample(
        edges=edges,
        events=np.diff(np.searchsorted(times, edges, "right"), prepend=0.0, append=len(times)),
        censored=counts,
        censored_at=divide_or_zero(group_totals(censored_bins, censored, size=size), counts),
        survival=survival,
        effective_size=divide_or_zero(np.asarray(beyond, dtype=float), survival),
    )


def quantile_ranks(count: int, bins: int) -> Ints:
    """Return ranks that divide a sorted sample evenly, with extra, finer divisions in its tail."""
    above = np.append(np.arange(1, bins) / bins, 0.5 ** np.arange(1, 12) / bins) * count
    return np.unique(np.clip(count - 1 - above[above >= 1].astype(np.int64), 0, None))


def kaplan_meier(times: Floats, censored: Floats) -> tuple[Floats, Floats]:
    """Return the distinct times, and the Kaplan-Meier estimate of surviving beyond each.

    Both arrays must be sorted.
    """
    at, counts = value_counts(times)
    first = np.cumsum(counts) - counts
    at_risk = len(times) - first + len(censored) - np.searchsorted(censored, at)
    return at, np.cumprod(1 - counts / at_risk)

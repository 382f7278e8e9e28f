"""Observed times in bins, some of them known only to be longer than what was seen."""

from dataclasses import dataclass

import numpy as np

from qcli.model.distributions import Distribution
from qcli.numerics.arrays import Floats, Ints
from qcli.tables.arrays import ratio, resolution, runs, totals

_BINS = 100
_CLOSE = 0.02  # a law whose CDF is never further from the log's fits, however long the log
_KS_1_PERCENT = 1.63


@dataclass(frozen=True, slots=True)
class Binned:
    """Bin i lies between edges i - 1 and i; the first starts at 0, and the last has no end."""

    edges: Floats
    events: Floats  # how many times ended in each bin
    censored: Floats  # how many were cut short in each bin
    censored_at: Floats  # and their mean
    survival: Floats  # the Kaplan-Meier estimate at each edge
    support: Floats  # the size of the uncensored sample that would tell as much there

    def log_likelihood(self, law: Distribution) -> float:
        tails = law.tail(np.concatenate([self.edges, self.censored_at]))
        chances = -np.diff(tails[: len(self.edges)], prepend=1.0, append=0.0)
        logs = np.log(np.maximum(np.concatenate([chances, tails[len(self.edges) :]]), 1e-30))
        return float(np.concatenate([self.events, self.censored]) @ logs)

    def distance(self, law: Distribution) -> float:
        """The largest gap between the two CDFs, where the log has enough cases to show one."""
        enough = self.support >= min(400, self.support.max(initial=0) / 2)
        return float(self._gaps(law)[enough].max(initial=0.0))

    def fits(self, law: Distribution) -> bool:
        noise = _KS_1_PERCENT / np.sqrt(np.maximum(self.support, 1.0))
        return bool(np.all(self._gaps(law) <= np.maximum(noise, _CLOSE)))

    def _gaps(self, law: Distribution) -> Floats:
        return np.abs(law.tail(self.edges) - self.survival)


def binned(times: Floats, censored: Floats) -> Binned:
    """Both are sorted. A rounded time stands for all that round to it, so edges lie between."""
    half_step = resolution(np.concatenate([times, censored])) / 2
    marks = np.unique(times[quantile_ranks(len(times), _BINS)])
    edges = marks[marks + half_step > 0] + half_step
    size = len(edges) + 1
    censored_bins = np.searchsorted(edges, censored)
    counts = totals(censored_bins, size)
    at, estimate = kaplan_meier(times, censored)
    survival = np.append(1.0, estimate)[np.searchsorted(at, edges, side="right")]
    beyond = sum(
        len(part) - np.searchsorted(part, edges, side="right") for part in (times, censored)
    )
    return Binned(
        edges=edges,
        events=np.diff(np.searchsorted(times, edges, "right"), prepend=0.0, append=len(times)),
        censored=counts,
        censored_at=ratio(totals(censored_bins, size, censored), counts),
        survival=survival,
        support=ratio(np.asarray(beyond, dtype=float), survival),
    )


def quantile_ranks(count: int, bins: int) -> Ints:
    """Ranks that cut a sample evenly, and then ever more finely towards its longest times."""
    above = np.append(np.arange(1, bins) / bins, 0.5 ** np.arange(1, 12) / bins) * count
    return np.unique(np.clip(count - 1 - above[above >= 1].astype(np.int64), 0, None))


def kaplan_meier(times: Floats, censored: Floats) -> tuple[Floats, Floats]:
    """The distinct times, and the estimated chance of lasting longer than each."""
    at, counts = runs(times)
    first = np.cumsum(counts) - counts
    at_risk = len(times) - first + len(censored) - np.searchsorted(censored, at)
    return at, np.cumprod(1 - counts / at_risk)

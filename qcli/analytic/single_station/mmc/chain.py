"""The stationary distribution of the birth-death process of M/M/c/K/N.

Only states with non-negligible probability are enumerated, and geometric runs are kept in closed
form.
"""

import math
from bisect import bisect_right
from collections.abc import Mapping
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from qcli.analytic.distributions.counts import (
    CountMixture,
    CountSegment,
    GeometricCounts,
    TabulatedCounts,
    negligible_distance,
)
from qcli.errors import NotApplicableError

_MAX_STATES = 4_000_000


class _WeightedSegment(NamedTuple):
    """The distribution within a range of states, and the ratios that link it to its neighbours."""

    segment: CountSegment
    log_mass_over_first: float  # log(mass of the segment / probability of its range's first state)
    log_next_over_mass: float  # log(probability of the state after its range / mass of the segment)


def birth_death_distribution(
    servers: float,
    loads: Mapping[int, float],
    capacity: float = math.inf,
    sources: int | None = None,
) -> CountMixture:
    """Return the stationary distribution of the number in system. The process must be stable.

    `loads[n]` is the admitted load, in erlangs, from n in the system up to the next key; the first
    key is 0. With `sources`, it is the load of each idle source. No segment of the result crosses
    `servers`, `capacity` or a key of `loads`.
    """
    top = min(capacity, math.inf if sources is None else sources)
    thresholds = sorted(loads)
    edges = [*sorted({n for n in (*thresholds, servers, top) if n <= top} - {math.inf}), top + 1]
    segments = []
    for first, end in pairwise(edges):
        load = loads[thresholds[bisect_right(thresholds, first) - 1]]
        if load == 0 or first == top:
            segments.append(_WeightedSegment(TabulatedCounts(int(first), np.ones(1)), 0.0, 0.0))
            break
        if first >= servers and sources is None:
            segments.append(_geometric_segment(int(first), end, load / servers))
        else:
            segments.append(_UnimodalRange(servers, load, sources, int(first), end).weighted())
    return CountMixture(
        list(zip(_log_masses(segments), (each.segment for each in segments), strict=True))
    )


def _log_masses(segments: list[_WeightedSegment]) -> list[float]:
    """Return each segment's log mass, summed outwards from the largest to keep its precision."""
    log_ratios = [
        low.log_next_over_mass + high.log_mass_over_first for low, high in pairwise(segments)
    ]
    peak = int(np.argmax([0.0, *accumulate(log_ratios)]))
    below = list(accumulate(-log_ratio for log_ratio in reversed(log_ratios[:peak])))
    return [*reversed(below), 0.0, *accumulate(log_ratios[peak:])]


def _geometric_segment(first: int, end: float, ratio: float) -> _WeightedSegment:
    slope = 0.0 if abs(ratio - 1) < 1e-15 else math.log(ratio)
    segment = GeometricCounts(first, end - first, slope)
    log_total = math.log(segment.total)
    return _WeightedSegment(
        segment,
        slope * (segment.peak - first) + log_total,
        slope * (end - segment.peak) - log_total,
    )


class _UnimodalRange(NamedTuple):
    """The states from `first` up to but not including `end`, whose probabilities have one mode."""

    servers: float
    load: float
    sources: int | None
    first: int
    end: float

    def weighted(self) -> _WeightedSegment:
        """Tabulate the states near the mode."""
        peak = int(min(max(self._mode(), self.first), self.end - 1))
        width = negligible_distance(
            min(
                peak + 1 if self.first < self.servers else math.inf,
                math.inf if self.sources is None else self.sources - peak + 1,
            )
        )
        low, high = max(self.first, peak - width), int(min(self.end, peak + width))
        if high - low > _MAX_STATES:
            raise NotApplicableError("the number in system has too many states to enumerate")
        n = np.arange(low, high, dtype=float)
        idle = 1.0 if self.sources is None else self.sources - n
        log_ratios = np.log(self.load * idle / np.minimum(n + 1, self.servers))
        below, above = log_ratios[: peak - low], log_ratios[peak - low :]
        logs = np.concatenate([-np.cumsum(below[::-1])[::-1], [0.0], np.cumsum(above)])
        weights = np.exp(logs[:-1])
        log_total = math.log(weights.sum())
        return _WeightedSegment(
            TabulatedCounts(low, weights),
            self._log_ratio(self.first, low) - logs[0] + log_total,
            self._log_ratio(high, self.end) + logs[-1] - log_total,
        )

    def _mode(self) -> float:
        if self.sources is None:
            return self.load
        if self.first < self.servers:
            return (self.sources + 1) * self.load / (1 + self.load)
        return self.sources + 1 - self.servers / self.load

    def _log_ratio(self, low: float, high: float) -> float:
        """Return log p(high) - log p(low) in closed form, for states that are not tabulated."""
        if high in (low, math.inf):
            return 0.0
        log_ratio = (high - low) * math.log(self.load)
        if self.sources is not None:
            log_ratio += math.lgamma(self.sources - low + 1) - math.lgamma(self.sources - high + 1)
        if self.first < self.servers:
            return log_ratio - math.lgamma(high + 1) + math.lgamma(low + 1)
        return log_ratio - (high - low) * math.log(self.servers)

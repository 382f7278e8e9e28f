"""The birth-and-death chain of M/M/c/K/N, solved only where its states carry mass."""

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

_MOST_STATES = 4_000_000


class _WeightedSegment(NamedTuple):
    stretch: CountSegment
    before: float  # log of its mass over the chance of the first state of its range
    after: float  # log of the chance of the state after its range over its mass


def birth_death_distribution(
    servers: float,
    loads: Mapping[int, float],
    capacity: float = math.inf,
    sources: int | None = None,
) -> CountMixture:
    """The number present in a stable chain. `loads` holds the erlangs that are admitted from each
    number present on, starting at 0; with `sources`, those of each idle source.

    No stretch of the law straddles `servers`, `capacity` or a key of `loads`.
    """
    top = min(capacity, math.inf if sources is None else sources)
    steps = sorted(loads)
    edges = [*sorted({n for n in (*steps, servers, top) if n <= top} - {math.inf}), top + 1]
    parts = []
    for first, end in pairwise(edges):
        load = loads[steps[bisect_right(steps, first) - 1]]
        if load == 0 or first == top:
            parts.append(_WeightedSegment(TabulatedCounts(int(first), np.ones(1)), 0.0, 0.0))
            break
        if first >= servers and sources is None:
            parts.append(_geometric(int(first), end, load / servers))
        else:
            parts.append(_UnimodalRange(servers, load, sources, int(first), end).part())
    return CountMixture(
        list(zip(_log_masses(parts), (part.stretch for part in parts), strict=True))
    )


def _log_masses(parts: list[_WeightedSegment]) -> list[float]:
    """Summed outwards from the heaviest part, so that far ones cost it no digits."""
    rises = [low.after + high.before for low, high in pairwise(parts)]
    peak = int(np.argmax([0.0, *accumulate(rises)]))
    below = list(accumulate(-rise for rise in reversed(rises[:peak])))
    return [*reversed(below), 0.0, *accumulate(rises[peak:])]


def _geometric(first: int, end: float, ratio: float) -> _WeightedSegment:
    slope = 0.0 if abs(ratio - 1) < 1e-15 else math.log(ratio)
    stretch = GeometricCounts(first, end - first, slope)
    size = math.log(stretch.total)
    return _WeightedSegment(
        stretch, slope * (stretch.peak - first) + size, slope * (end - stretch.peak) - size
    )


class _UnimodalRange(NamedTuple):
    """The states from `first` up to but not including `end`, whose chances have one peak."""

    servers: float
    load: float
    sources: int | None
    first: int
    end: float

    def part(self) -> _WeightedSegment:
        peak = int(min(max(self._mode(), self.first), self.end - 1))
        width = negligible_distance(
            min(
                peak + 1 if self.first < self.servers else math.inf,
                math.inf if self.sources is None else self.sources - peak + 1,
            )
        )
        low, high = max(self.first, peak - width), int(min(self.end, peak + width))
        if high - low > _MOST_STATES:
            raise NotApplicableError("too many tasks are present to list their numbers")
        n = np.arange(low, high, dtype=float)
        idle = 1.0 if self.sources is None else self.sources - n
        rises = np.log(self.load * idle / np.minimum(n + 1, self.servers))
        below, above = rises[: peak - low], rises[peak - low :]
        logs = np.concatenate([-np.cumsum(below[::-1])[::-1], [0.0], np.cumsum(above)])
        weights = np.exp(logs[:-1])
        size = math.log(weights.sum())
        return _WeightedSegment(
            TabulatedCounts(low, weights),
            self._rise(self.first, low) - logs[0] + size,
            self._rise(high, self.end) + logs[-1] - size,
        )

    def _mode(self) -> float:
        if self.sources is None:
            return self.load
        if self.first < self.servers:
            return (self.sources + 1) * self.load / (1 + self.load)
        return self.sources + 1 - self.servers / self.load

    def _rise(self, low: float, high: float) -> float:
        """log p(high) - log p(low), across states that are left out."""
        if high in (low, math.inf):
            return 0.0
        rise = (high - low) * math.log(self.load)
        if self.sources is not None:
            rise += math.lgamma(self.sources - low + 1) - math.lgamma(self.sources - high + 1)
        if self.first < self.servers:
            return rise - math.lgamma(high + 1) + math.lgamma(low + 1)
        return rise - (high - low) * math.log(self.servers)

"""The time that a log covers, and its division into intervals.

Days without data are left out of the covered time, so that they do not lower the rates. The rules
that detect them are heuristics.
"""

import math
from dataclasses import dataclass

import numpy as np

from qcli.fitting.estimation.arrays import value_counts
from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.tables.time_units import DAY

_NEARLY_EMPTY = 0.02  # a day with under this fraction of the median count has no data


@dataclass(frozen=True, slots=True)
class CoveredIntervals:
    """The intervals of one length that a log covers, in part or in full."""

    step: float
    index: Ints  # an interval runs from index * step to (index + 1) * step
    begins: Floats  # where its covered part begins
    exposure: Floats  # the length of its covered part

    def interval_of(self, times: Floats) -> Ints:
        """Return the position of each time's interval. The times must be sorted and covered."""
        return np.repeat(np.arange(len(self.index)), self.counts(times).astype(np.int64))

    def counts(self, times: Floats) -> Floats:
        """Count the times in each interval. The times must be sorted and covered."""
        before = np.searchsorted(times, self.begins[1:])
        return np.diff(before, prepend=0, append=len(times)).astype(float)


@dataclass(frozen=True, slots=True)
class LogCoverage:
    """The segments of time that a log covers, in order. Days without data lie between them."""

    starts: Floats
    ends: Floats

    @property
    def length(self) -> float:
        """The total covered time."""
        return float((self.ends - self.starts).sum())

    @property
    def span(self) -> float:
        """The time from the first start to the last end, including the days left out."""
        return float(self.ends[-1] - self.starts[0])

    @property
    def days_left_out(self) -> int:
        return round((self.span - self.length) / DAY)

    def segment_of(self, times: Floats) -> Ints:
        """Return the index of the segment that contains each time, or -1 if it is not covered."""
        index = np.searchsorted(self.starts, times, side="right") - 1
        return np.where((index >= 0) & (times <= self.ends[index]), index, -1)

    def cut(self, step: float) -> CoveredIntervals:
        """Divide the covered time at the multiples of `step`."""
        first = np.floor(self.starts / step).astype(np.int64)
        counts = np.maximum(np.ceil(self.ends / step).astype(np.int64) - first, 1)
        segment = np.repeat(np.arange(len(first)), counts)
        index = np.arange(counts.sum()) + (first - np.cumsum(counts) + counts)[segment]
        begins = np.maximum(index * step, self.starts[segment])
        exposure = np.minimum((index + 1) * step, self.ends[segment]) - begins
        kept = exposure > 0
        return CoveredIntervals(step, index[kept], begins[kept], exposure[kept])

    def sample_times(self, count: int) -> Floats:
        """Return a stratified sample of `count` covered times.

        The offsets within the strata follow the golden ratio, so that they align with no cycle.
        """
        offsets = (np.arange(count) + np.arange(count) * 0.6180339887 % 1) * self.length / count
        before = np.cumsum(self.ends - self.starts) - (self.ends - self.starts)
        segment = np.searchsorted(before, offsets, side="right") - 1
        return np.asarray(self.starts[segment] + offsets - before[segment])


def find_coverage(arrivals: Floats, rounding: float) -> LogCoverage:
    """Find the time that sorted arrivals cover. `rounding` is the resolution of their timestamps.

    It runs from the first arrival to the last, without the empty days that are unlikely to be empty
    at random and the days of the week that are always empty.
    """
    distinct = value_counts(arrivals)[0]
    end = distinct[-1] + max(rounding, float(np.median(np.diff(distinct))))
    days, counts = value_counts(np.floor((arrivals if rounding >= DAY else distinct) / DAY))
    median_count = float(np.quantile(counts, 0.5, method="higher"))
    kept = counts >= _NEARLY_EMPTY * median_count
    kept[[0, -1]] |= len(days) > 1 and np.diff(days)[[0, -1]] == 1  # partial first and last days
    days = days[kept]
    if len(days) == 1:
        return LogCoverage(np.maximum(days * DAY, distinct[0]), np.minimum((days + 1) * DAY, end))
    unlikely_empty = _expected_between(days, counts[kept]) > math.log(len(days)) + 7
    breaks = unlikely_empty | _closed_between(days, counts[kept])
    starts = np.append(days[0], days[1:][breaks]) * DAY
    ends = (np.append(days[:-1][breaks], days[-1]) + 1) * DAY
    # Exports often cover whole days, so extend a log that ends a few arrivals short of midnight.
    reach = min(20, len(distinct) - 1)
    whole_days = len(days) > 2 and len(distinct) > 500
    start_margin = (distinct[reach] - distinct[0]) / 2 if whole_days else 0.0
    end_margin = (end - distinct[-1 - reach]) / 2 if whole_days else 0.0
    if distinct[0] - starts[0] > start_margin:
        starts[0] = distinct[0]
    if kept[-1] and not 0 <= ends[-1] - end <= end_margin:
        ends[-1] = end
    return LogCoverage(starts, ends)


def _expected_between(days: Floats, counts: Ints) -> Floats:
    """Return the expected arrivals in each run of empty days, from the counts by weekday."""
    weekdays, median_count = (days % 7).astype(np.int64), float(np.median(counts))
    seen = (counts[weekdays == weekday] for weekday in range(7))
    daily = [
        min(float(np.median(weekday_counts)), median_count) if len(weekday_counts) else median_count
        for weekday_counts in seen
    ]
    before = np.cumsum([0.0, *daily])
    through = days // 7 * before[7] + before[weekdays + 1]
    return np.asarray((np.diff(through) - np.take(daily, weekdays[1:])) / np.median(np.diff(days)))


def _closed_between(days: Floats, counts: Ints) -> Bools:
    """Mark the runs of empty days that consist only of days of the week that never have data."""
    is_open = np.bincount((days % 7).astype(np.int64), minlength=7) > 0
    apart = np.diff(days)
    if counts.sum() / is_open.sum() < 10 or np.median(apart) > 1:
        return np.zeros(len(apart), bool)
    between = np.arange(1, 7)
    weekdays = ((days[:-1, None] + between) % 7).astype(np.int64)
    open_between = is_open[weekdays] & (between < apart[:, None])
    return np.asarray((apart > 1) & (apart <= 7) & ~open_between.any(axis=1))

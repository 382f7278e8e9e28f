"""The time that a log covers, and that time cut into intervals."""

import math
from dataclasses import dataclass

import numpy as np

from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.tables.arrays import DAY, runs

_NEARLY_EMPTY = 0.02  # of a usual day's arrivals


@dataclass(frozen=True, slots=True)
class Intervals:
    """Interval `index[i]` runs from index * step for one step; the log covers part or all of it."""

    step: float
    index: Ints
    begins: Floats
    exposure: Floats

    def holding(self, times: Floats) -> Ints:
        """The position of the interval that holds each of these sorted and covered times."""
        return np.repeat(np.arange(len(self.index)), self.counts(times).astype(np.int64))

    def counts(self, times: Floats) -> Floats:
        """Of sorted and covered times, in each interval."""
        before = np.searchsorted(times, self.begins[1:])
        return np.diff(before, prepend=0, append=len(times)).astype(float)


@dataclass(frozen=True, slots=True)
class Coverage:
    """Stretches of time, in rising order, between which lie whole days with no data."""

    starts: Floats
    ends: Floats

    @property
    def length(self) -> float:
        return float((self.ends - self.starts).sum())

    @property
    def span(self) -> float:
        return float(self.ends[-1] - self.starts[0])

    @property
    def days_left_out(self) -> int:
        return round((self.span - self.length) / DAY)

    def stretch_of(self, times: Floats) -> Ints:
        """-1 for a time that is not covered."""
        index = np.searchsorted(self.starts, times, side="right") - 1
        return np.where((index >= 0) & (times <= self.ends[index]), index, -1)

    def cut(self, step: float) -> Intervals:
        first = np.floor(self.starts / step).astype(np.int64)
        counts = np.maximum(np.ceil(self.ends / step).astype(np.int64) - first, 1)
        stretch = np.repeat(np.arange(len(first)), counts)
        index = np.arange(counts.sum()) + (first - np.cumsum(counts) + counts)[stretch]
        begins = np.maximum(index * step, self.starts[stretch])
        exposure = np.minimum((index + 1) * step, self.ends[stretch]) - begins
        kept = exposure > 0
        return Intervals(step, index[kept], begins[kept], exposure[kept])

    def instants(self, count: int) -> Floats:
        """So many times, one in each equal part of the coverage, and in step with no cycle."""
        places = (np.arange(count) + np.arange(count) * 0.6180339887 % 1) * self.length / count
        before = np.cumsum(self.ends - self.starts) - (self.ends - self.starts)
        stretch = np.searchsorted(before, places, side="right") - 1
        return np.asarray(self.starts[stretch] + places - before[stretch])


def coverage_of(arrivals: Floats, rounding: float) -> Coverage:
    """From the first arrival to the last, less the days whose emptiness chance cannot explain."""
    distinct = runs(arrivals)[0]
    end = distinct[-1] + max(rounding, float(np.median(np.diff(distinct))))
    days, counts = runs(np.floor((arrivals if rounding >= DAY else distinct) / DAY))
    usual = float(np.quantile(counts, 0.5, method="higher"))
    kept = counts >= _NEARLY_EMPTY * usual
    kept[[0, -1]] |= len(days) > 1 and np.diff(days)[[0, -1]] == 1  # the log's own ragged ends
    days = days[kept]
    if len(days) == 1:
        return Coverage(np.maximum(days * DAY, distinct[0]), np.minimum((days + 1) * DAY, end))
    surprising = _expected_between(days, counts[kept]) > math.log(len(days)) + 7
    broken = surprising | _closed_between(days, counts[kept])
    starts = np.append(days[0], days[1:][broken]) * DAY
    ends = (np.append(days[:-1][broken], days[-1]) + 1) * DAY
    # Exports are often of whole days: a few gaps short of midnight, the log is taken to reach it.
    reach = min(20, len(distinct) - 1)
    whole_days = len(days) > 2 and len(distinct) > 500
    if distinct[0] - starts[0] > whole_days * (distinct[reach] - distinct[0]) / 2:
        starts[0] = distinct[0]
    if kept[-1] and not 0 <= ends[-1] - end <= whole_days * (end - distinct[-1 - reach]) / 2:
        ends[-1] = end
    return Coverage(starts, ends)


def _expected_between(days: Floats, counts: Ints) -> Floats:
    """The arrivals that the days between two with data would usually have, by day of the week."""
    weekdays, usual = (days % 7).astype(np.int64), float(np.median(counts))
    seen = (counts[weekdays == weekday] for weekday in range(7))
    daily = [min(float(np.median(own)), usual) if len(own) else usual for own in seen]
    before = np.cumsum([0.0, *daily])
    through = days // 7 * before[7] + before[weekdays + 1]
    return np.asarray((np.diff(through) - np.take(daily, weekdays[1:])) / np.median(np.diff(days)))


def _closed_between(days: Floats, counts: Ints) -> Bools:
    """Whether nothing but days of the week that never have data lie between two days with data."""
    is_open = np.bincount((days % 7).astype(np.int64), minlength=7) > 0
    apart = np.diff(days)
    if counts.sum() / is_open.sum() < 10 or np.median(apart) > 1:
        return np.zeros(len(apart), bool)
    between = np.arange(1, 7)
    weekdays = ((days[:-1, None] + between) % 7).astype(np.int64)
    open_between = is_open[weekdays] & (between < apart[:, None])
    return np.asarray((apart > 1) & (apart <= 7) & ~open_between.any(axis=1))

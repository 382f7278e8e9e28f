"""Choosing the period and the step of the profiles, and testing whether a profile is needed."""

import math
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from qcli.fitting.estimation import limits
from qcli.fitting.estimation.arrays import divide_or_zero
from qcli.fitting.estimation.chi_square import (
    POISSON,
    ChiSquare,
    finer_is_better,
    is_significant,
    pearson_chi_square,
)
from qcli.fitting.estimation.coverage import CoveredIntervals, LogCoverage
from qcli.fitting.estimation.options import EstimationOptions
from qcli.fitting.estimation.periods import step_for, strongest_period
from qcli.fitting.formatting import format_period
from qcli.numerics.arrays import Floats, Ints
from qcli.tables.arrays import group_totals
from qcli.tables.options import flag_error
from qcli.tables.time_units import DAY, HOUR, WEEK

# Heuristics: the relative variation in the rate that justifies a profile, and the further variation
# that justifies shorter steps or different profiles for the days of the week.
_MIN_VARIATION = 0.05
_MIN_REFINEMENT = 0.1


@dataclass(frozen=True, slots=True)
class ProfileCycle:
    """A period that is divided into equal steps and laid over the log.

    Each step belongs to a *slot*. Steps in the same slot are pooled for estimation, such as 9:00 on
    all working days.
    """

    period: float
    intervals: CoveredIntervals
    slot_of_step: Ints
    day_groups: tuple[tuple[int, ...], ...] = ()  # in a weekly cycle, the days that are pooled

    @property
    def step(self) -> float:
        return self.intervals.step

    @property
    def size(self) -> int:
        """The number of slots."""
        return int(self.slot_of_step.max()) + 1

    @property
    def slots(self) -> Ints:
        """The slot of each of the log's intervals."""
        return self.slot_of_step[self.intervals.index % len(self.slot_of_step)]

    @property
    def exposure(self) -> Floats:
        """The covered time in each slot."""
        return group_totals(self.slots, self.intervals.exposure, size=self.size)

    def slot_at(self, times: Floats) -> Ints:
        return self.slot_of_step[
            np.floor(times / self.step).astype(np.int64) % len(self.slot_of_step)
        ]

    def counts(self, times: Floats) -> Floats:
        """Count the times in each slot. The times must be sorted and covered."""
        return group_totals(self.slots, self.intervals.counts(times), size=self.size)

    def rates(self, counts: Floats) -> Floats:
        """Convert the counts of the slots to rates."""
        # The log may end seconds into a step, and one arrival there must not become a peak.
        return counts / np.maximum(self.exposure, self.step / 4)


def unpooled_cycle(coverage: LogCoverage, period: float, step: float) -> ProfileCycle:
    """Return the cycle in which every step has its own slot."""
    return ProfileCycle(period, coverage.cut(step), np.arange(round(period / step)))


def choose_cycle(
    times: Floats,
    coverage: LogCoverage,
    rounding: float,
    options: EstimationOptions,
    *,
    has_clock: bool,
) -> tuple[ProfileCycle | None, bool]:
    """Return the best cycle for the arrivals, and whether their rate varies over it.

    The cycle is None if the log is too short or too coarse for one. `has_clock` says that the times
    have a time of day; without one, the period comes from the periodogram.
    """
    period = options.period
    if not period and not has_clock:
        period = strongest_period(times)
        if period and period >= DAY / 2 and WEEK % period == 0:
            period = None  # the daily or weekly cycle covers it
    step = options.interval or (step_for(period) if period and period % DAY else HOUR)
    if not options.interval and period and period / step > 400:
        step = step_for(period)
    if options.period or options.interval:
        _check_requested_step(period or DAY, step, coverage)
    elif not _is_usable_step(coverage, period or DAY, step, rounding):
        return None, False
    cycle = unpooled_cycle(coverage, period or DAY, step)
    if period and not options.period:
        cycle = _fundamental_cycle(cycle, times, coverage)
    varies = _improves_on(cycle, np.zeros_like(cycle.slots), times, coverage, _MIN_VARIATION)
    if varies and not options.interval and step == HOUR:
        cycle = _refine_step(cycle, times, coverage, rounding)
    if not period and not options.steady and (weekly := _weekly_cycle(cycle, times, coverage)):
        return weekly, True
    return cycle, varies or bool(options.period or options.interval)


def _is_usable_step(coverage: LogCoverage, period: float, step: float, rounding: float) -> bool:
    steps = coverage.length / step
    return (
        2 <= steps <= limits.INTERVALS
        and rounding <= step
        and period / step <= limits.PROFILE_STEPS
    )


def _check_requested_step(period: float, step: float, coverage: LogCoverage) -> None:
    steps = period / step
    cause = None
    if round(steps) < 1 or not math.isclose(steps, round(steps)):
        cause = f"does not divide the period of {format_period(period)}. Change it, or --period"
    elif steps > limits.PROFILE_STEPS:
        cause = f"makes over {limits.PROFILE_STEPS:,} steps in a period. Make it longer"
    elif coverage.length / step > limits.INTERVALS or coverage.ends[-1] / step > 1e15:
        cause = f"cuts the log into over {limits.INTERVALS:,} intervals. Make it longer"
    if cause:
        raise flag_error("--interval", f"{format_period(step)} {cause}")


def _count_noise(cycle: ProfileCycle, times: Floats, coverage: LogCoverage) -> ChiSquare:
    """Estimate the random variation of the counts: between periods, or else within the steps."""
    intervals = cycle.intervals
    between = pearson_chi_square(intervals.counts(times), intervals.exposure, cycle.slots)
    if coverage.length >= 1.9 * cycle.period or between.degrees_of_freedom >= 10:
        return between
    parts = coverage.cut(cycle.step / 8)
    return pearson_chi_square(
        parts.counts(times),
        parts.exposure,
        intervals.interval_of(parts.begins) * 4 + parts.index % 8 // 2,
    )


def _improves_on(
    cycle: ProfileCycle, coarse: Ints, times: Floats, coverage: LogCoverage, min_effect: float
) -> bool:
    """Whether the cycle's slots fit the arrivals better than the `coarse` groups of intervals."""
    intervals, noise = cycle.intervals, _count_noise(cycle, times, coverage)
    return finer_is_better(
        intervals.counts(times), intervals.exposure, cycle.slots, coarse, noise, min_effect
    )


def _fundamental_cycle(cycle: ProfileCycle, times: Floats, coverage: LogCoverage) -> ProfileCycle:
    """Try multiples of the period, as two peaks a day look like a period of 12 hours."""
    for multiple in (2, 3, 4, 5):
        longer = unpooled_cycle(coverage, multiple * cycle.period, cycle.step)
        if coverage.length > 2 * longer.period and _improves_on(
            longer, cycle.slots, times, coverage, _MIN_REFINEMENT
        ):
            return longer
    return cycle


def _refine_step(
    cycle: ProfileCycle, times: Floats, coverage: LogCoverage, rounding: float
) -> ProfileCycle:
    """Shorten hourly steps to 30 or 15 minutes if that fits the arrivals better."""
    for step in (HOUR / 2, HOUR / 4):
        if _is_usable_step(coverage, cycle.period, step, rounding):
            finer = unpooled_cycle(coverage, cycle.period, step)
            coarse = cycle.slot_at(finer.intervals.begins)
            if _improves_on(finer, coarse, times, coverage, _MIN_REFINEMENT):
                cycle = finer
    return cycle


def _weekly_cycle(daily: ProfileCycle, times: Floats, coverage: LogCoverage) -> ProfileCycle | None:
    """Return a weekly cycle in which similar days are pooled, or None if all days are similar.

    The groups come from agglomerative clustering, which merges the two most similar at each step.
    """
    steps = len(daily.slot_of_step)
    if coverage.span < 11 * DAY or 7 * steps > limits.PROFILE_STEPS:
        return None
    week = ProfileCycle(WEEK, daily.intervals, np.arange(7 * steps))
    counts, exposure = week.counts(times).reshape(7, -1), week.exposure.reshape(7, -1)
    noise, daily_cv = _count_noise(week, times, coverage), daily_variation(week, times)
    groups: list[tuple[int, ...]] = [(day,) for day in range(7) if exposure[day].any()]
    while len(groups) > 1:
        contrast, first, second = min(
            (_dissimilarity(counts, exposure, a, b, noise, daily_cv), a, b)
            for a, b in combinations(groups, 2)
        )
        if contrast > 1:
            break
        groups = sorted(
            [g for g in groups if g not in (first, second)] + [tuple(sorted(first + second))]
        )
    if len(groups) == 1:
        return None
    group_of = [
        next((i for i, g in enumerate(groups) if day in g), len(groups)) for day in range(7)
    ]
    slots = (np.array(group_of)[:, None] * steps + np.arange(steps)).ravel()
    return replace(week, slot_of_step=slots, day_groups=tuple(groups))


def _dissimilarity(
    counts: Floats,
    exposure: Floats,
    first: tuple[int, ...],
    second: tuple[int, ...],
    noise: ChiSquare,
    daily_cv: float,
) -> float:
    """Measure how much two groups of days differ. Above 1, they need separate profiles."""
    steps = counts.shape[1]
    pair, time = (
        np.array([a[list(g)].sum(0) for g in (first, second)]) for a in (counts, exposure)
    )
    signal = pearson_chi_square(pair.ravel(), time.ravel(), np.tile(np.arange(steps), 2))
    inverse_days = float((DAY / time.sum(axis=1)).sum())
    weight = pair.sum() / time.sum() * DAY / inverse_days
    excess = signal.excess_over(noise)
    # Daily totals also vary at random, so a difference between a few days proves little.
    contrast = excess / (weight or 1.0) / max(_MIN_REFINEMENT**2, 9 * daily_cv**2 * inverse_days)
    return float(contrast if is_significant(signal, noise) else min(contrast, 1.0))


def daily_variation(cycle: ProfileCycle, times: Floats) -> float:
    """Return the cv of the daily totals around the cycle's, in excess of the within-day noise.

    The result is 0 if the excess is not significant.
    """
    intervals = cycle.intervals
    day = np.unique(np.floor(intervals.begins / DAY), return_inverse=True)[1]
    expected = divide_or_zero(cycle.counts(times), cycle.exposure)[cycle.slots] * intervals.exposure
    observed, means = group_totals(day, intervals.counts(times)), group_totals(day, expected)
    freedom = len(observed) - math.ceil(cycle.size * cycle.step / DAY)
    between = ChiSquare(float(divide_or_zero((observed - means) ** 2, means).sum()), freedom)
    within = pearson_chi_square(intervals.counts(times), expected, day)
    if not is_significant(between, within if within.degrees_of_freedom > 0 else POISSON):
        return 0.0
    return math.sqrt((between.dispersion - max(within.dispersion, 1.0)) / means.mean())

"""The period and step of a log's profiles, and whether its arrivals need a profile."""

import math
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from qcli.errors import InputError, Problem
from qcli.fitting.chi_square import POISSON, Scatter, finer_is_better, scatter, significant
from qcli.fitting.coverage import Coverage, Intervals
from qcli.fitting.periods import step_for, strongest_period
from qcli.numerics.arrays import Floats, Ints
from qcli.tables import limits
from qcli.tables.arrays import DAY, HOUR, WEEK, ratio, sums, totals
from qcli.tables.formatting import round_span
from qcli.tables.options import Options

_LEAST_PATTERN = 0.05  # the relative spread of rates that is worth a profile
_LEAST_REFINEMENT = 0.1  # and that is worth shorter steps, or a profile for each day of the week


@dataclass(frozen=True, slots=True)
class Cycle:
    """Steps that share a *slot* share their estimates, as 9:00 does on all working days."""

    period: float
    intervals: Intervals
    slot_of_step: Ints
    day_groups: tuple[tuple[int, ...], ...] = ()  # of a week whose like days are pooled

    @property
    def step(self) -> float:
        return self.intervals.step

    @property
    def size(self) -> int:
        return int(self.slot_of_step.max()) + 1

    @property
    def slots(self) -> Ints:
        """Of each interval."""
        return self.slot_of_step[self.intervals.index % len(self.slot_of_step)]

    @property
    def exposure(self) -> Floats:
        return totals(self.slots, self.size, self.intervals.exposure)

    def slot_at(self, times: Floats) -> Ints:
        return self.slot_of_step[
            np.floor(times / self.step).astype(np.int64) % len(self.slot_of_step)
        ]

    def counts(self, times: Floats) -> Floats:
        return totals(self.slots, self.size, self.intervals.counts(times))

    def rates(self, counts: Floats) -> Floats:
        # The log may end seconds into a step, and one arrival there must not become a peak.
        return counts / np.maximum(self.exposure, self.step / 4)


def plain_cycle(coverage: Coverage, period: float, step: float) -> Cycle:
    return Cycle(period, coverage.cut(step), np.arange(round(period / step)))


def choose_cycle(
    times: Floats, coverage: Coverage, rounding: float, has_clock: bool, options: Options
) -> tuple[Cycle | None, bool]:
    """The cycle that the log would follow, if it is long enough for one, and whether it does."""
    period = options.period
    if not period and not has_clock:
        period = strongest_period(times)
        if period and period >= DAY / 2 and WEEK % period == 0:
            period = None  # the usual days and weeks will find it
    step = options.interval or (step_for(period) if period and period % DAY else HOUR)
    if not options.interval and period and period / step > 400:
        step = step_for(period)
    if options.period or options.interval:
        _check(period or DAY, step, coverage)
    elif not _can_cut(coverage, period or DAY, step, rounding):
        return None, False
    cycle = plain_cycle(coverage, period or DAY, step)
    if period and not options.period:
        cycle = _whole_period(cycle, times, coverage)
    varies = _better(cycle, np.zeros_like(cycle.slots), times, coverage, _LEAST_PATTERN)
    if varies and not options.interval and step == HOUR:
        cycle = _refined(cycle, times, coverage, rounding)
    if not period and not options.steady and (weekly := _weekly(cycle, times, coverage)):
        return weekly, True
    return cycle, varies or bool(options.period or options.interval)


def _can_cut(coverage: Coverage, period: float, step: float, rounding: float) -> bool:
    steps = coverage.length / step
    return (
        2 <= steps <= limits.INTERVALS
        and rounding <= step
        and period / step <= limits.PROFILE_STEPS
    )


def _check(period: float, step: float, coverage: Coverage) -> None:
    steps = period / step
    cause = None
    if round(steps) < 1 or not math.isclose(steps, round(steps)):
        cause = f"does not divide the period of {round_span(period)}. Change it, or --period"
    elif steps > limits.PROFILE_STEPS:
        cause = f"makes over {limits.PROFILE_STEPS:,} steps in a period. Make it longer"
    elif coverage.length / step > limits.INTERVALS or coverage.ends[-1] / step > 1e15:
        cause = f"cuts the log into over {limits.INTERVALS:,} pieces. Make it longer"
    if cause:
        raise InputError(Problem(f"{round_span(step)} {cause}", "--interval"))


def noise_of(cycle: Cycle, times: Floats, coverage: Coverage) -> Scatter:
    """How much counts vary by chance: from period to period, or else within the steps."""
    intervals = cycle.intervals
    between = scatter(intervals.counts(times), intervals.exposure, cycle.slots)
    if coverage.length >= 1.9 * cycle.period or between.freedom >= 10:
        return between
    parts = coverage.cut(cycle.step / 8)
    return scatter(
        parts.counts(times),
        parts.exposure,
        intervals.holding(parts.begins) * 4 + parts.index % 8 // 2,
    )


def _better(cycle: Cycle, coarse: Ints, times: Floats, coverage: Coverage, least: float) -> bool:
    intervals, noise = cycle.intervals, noise_of(cycle, times, coverage)
    return finer_is_better(
        intervals.counts(times), intervals.exposure, cycle.slots, coarse, noise, least
    )


def _whole_period(cycle: Cycle, times: Floats, coverage: Coverage) -> Cycle:
    """The strongest rhythm may be a harmonic: two peaks a day look like a period of 12 hours."""
    for multiple in (2, 3, 4, 5):
        longer = plain_cycle(coverage, multiple * cycle.period, cycle.step)
        if coverage.length > 2 * longer.period and _better(
            longer, cycle.slots, times, coverage, _LEAST_REFINEMENT
        ):
            return longer
    return cycle


def _refined(cycle: Cycle, times: Floats, coverage: Coverage, rounding: float) -> Cycle:
    for step in (HOUR / 2, HOUR / 4):
        if _can_cut(coverage, cycle.period, step, rounding):
            finer = plain_cycle(coverage, cycle.period, step)
            coarse = cycle.slot_at(finer.intervals.begins)
            if _better(finer, coarse, times, coverage, _LEAST_REFINEMENT):
                cycle = finer
    return cycle


def _weekly(daily: Cycle, times: Floats, coverage: Coverage) -> Cycle | None:
    """A week in which days that are alike share one profile; None if all are alike."""
    steps = len(daily.slot_of_step)
    if coverage.span < 11 * DAY or 7 * steps > limits.PROFILE_STEPS:
        return None
    week = Cycle(WEEK, daily.intervals, np.arange(7 * steps))
    counts, exposure = week.counts(times).reshape(7, -1), week.exposure.reshape(7, -1)
    noise, drift = noise_of(week, times, coverage), day_to_day(week, times)
    groups: list[tuple[int, ...]] = [(day,) for day in range(7) if exposure[day].any()]
    while len(groups) > 1:
        contrast, first, second = min(
            (_contrast(counts, exposure, a, b, noise, drift), a, b)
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


def _contrast(
    counts: Floats,
    exposure: Floats,
    first: tuple[int, ...],
    second: tuple[int, ...],
    noise: Scatter,
    drift: float,
) -> float:
    """How unlike two groups of days are; above 1, too unlike to share a profile."""
    steps = counts.shape[1]
    pair, time = (
        np.array([a[list(g)].sum(0) for g in (first, second)]) for a in (counts, exposure)
    )
    signal = scatter(pair.ravel(), time.ravel(), np.tile(np.arange(steps), 2))
    inverse_days = float((DAY / time.sum(axis=1)).sum())
    weight = pair.sum() / time.sum() * DAY / inverse_days
    excess = signal.statistic - max(noise.dispersion, 1.0) * signal.freedom
    # Whole days are busy or quiet by chance too, and a few of them prove little.
    contrast = excess / (weight or 1.0) / max(_LEAST_REFINEMENT**2, 9 * drift**2 * inverse_days)
    return float(contrast if significant(signal, noise) else min(contrast, 1.0))


def day_to_day(cycle: Cycle, times: Floats) -> float:
    """The relative spread of the days' totals about the cycle's, beyond that of Poisson counts."""
    intervals = cycle.intervals
    day = np.unique(np.floor(intervals.begins / DAY), return_inverse=True)[1]
    usual = ratio(cycle.counts(times), cycle.exposure)[cycle.slots] * intervals.exposure
    seen, means = sums(day, intervals.counts(times)), sums(day, usual)
    freedom = len(seen) - math.ceil(cycle.size * cycle.step / DAY)
    spread = Scatter(float(ratio((seen - means) ** 2, means).sum()), freedom)
    within = scatter(intervals.counts(times), usual, day)
    if not significant(spread, within if within.freedom > 0 else POISSON):
        return 0.0
    return math.sqrt((spread.dispersion - max(within.dispersion, 1.0)) / means.mean())

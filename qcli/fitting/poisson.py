"""Are arrivals Poisson within intervals?"""

import math
from dataclasses import dataclass

import numpy as np

from qcli.fitting.chi_square import scatter, significant
from qcli.fitting.coverage import Coverage, Intervals
from qcli.numerics.arrays import Floats
from qcli.tables.arrays import ratio

_LEAST_GAPS = 20
_LEVEL = 0.001  # a log has several classes, and each is tested
# Smaller departures change waits too little to give up the exact solvers for.
_LEAST_DISTANCE, _LEAST_CV, _LEAST_DISPERSION = 0.03, 0.1, 1.5


@dataclass(frozen=True, slots=True, kw_only=True)
class PoissonTest:
    poisson: bool  # False if the departure is both beyond chance and large enough to matter
    p_value: float
    distance: float  # Kolmogorov-Smirnov, of the rescaled gaps from the exponential
    cv: float  # of the gaps, rescaled if the rate varies
    dispersion: float  # variance over mean of the counts in windows
    window: float  # seconds

    @property
    def bursty(self) -> bool:
        return not self.poisson and max(self.cv, self.dispersion) > 1


def unrounded(times: Floats, rounding: float) -> Floats:
    """Sorted times, each spread at random over the tick of the clock that recorded it."""
    return np.sort(times + rounding * np.random.default_rng(len(times)).random(len(times)))


def poisson_test(
    times: Floats, coverage: Coverage, intervals: Intervals, window: float
) -> PoissonTest | None:
    """`times` are unrounded. None if they are too few to tell."""
    gaps = np.sort(_rescaled_gaps(times, intervals))
    count = len(gaps)
    if count < _LEAST_GAPS or not gaps.any():
        return None
    below = np.arange(count) / count + np.expm1(-gaps)
    distance = float(max(-below.min(), below.max() + 1 / count))
    p_value = _kolmogorov_tail(distance * (math.sqrt(count) + 0.12))
    cv = float(gaps.std() / gaps.mean())
    windows = coverage.cut(window)
    counts = scatter(windows.counts(times), windows.exposure, intervals.holding(windows.begins))
    # A desk that opens late in an interval leaves one huge gap, which is no burst.
    trimmed = np.minimum(gaps, math.log(count) + 2)
    departs = (
        (p_value < _LEVEL and distance > _LEAST_DISTANCE)
        or abs(trimmed.std() / trimmed.mean() - 1) > max(_LEAST_CV, 5 / math.sqrt(count))
        or (counts.dispersion > _LEAST_DISPERSION and significant(counts))
    )
    return PoissonTest(
        poisson=not departs,
        p_value=p_value,
        distance=distance,
        cv=cv,
        dispersion=counts.dispersion,
        window=window,
    )


def _rescaled_gaps(times: Floats, intervals: Intervals) -> Floats:
    """Independent standard exponentials, if the times are Poisson at any rate in each interval.

    Given their number, the times in an interval are uniform, so each takes a known share of what
    the one before has left (Brown and others, 2005).
    """
    held = intervals.holding(times)
    ends = (intervals.begins + intervals.exposure)[held]
    first = np.diff(held, prepend=-1) != 0
    before = np.where(first, intervals.begins[held], np.roll(times, 1))
    still_to_come = np.cumsum(np.bincount(held))[held] - np.arange(len(times))
    left = ratio(ends - times, ends - before)
    usable = (left > 0) & (left <= 1)
    return np.asarray(-still_to_come[usable] * np.log(left[usable]))


def _kolmogorov_tail(scaled: float) -> float:
    if scaled < 0.2:
        return 1.0
    terms = np.arange(1, 40)
    return min(float(2 * (-1.0) ** (terms - 1) @ np.exp(-2 * (terms * scaled) ** 2)), 1.0)

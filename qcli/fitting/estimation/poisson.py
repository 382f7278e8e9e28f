"""Testing whether arrivals are Poisson with a rate that is constant within each interval."""

import math
from dataclasses import dataclass

import numpy as np

from qcli.fitting.estimation.arrays import divide_or_zero
from qcli.fitting.estimation.chi_square import is_significant, pearson_chi_square
from qcli.fitting.estimation.coverage import CoveredIntervals, LogCoverage
from qcli.numerics.arrays import Floats

_MIN_ARRIVALS = 20
_SIGNIFICANCE = 0.001  # low, because each of several classes is tested
# Heuristics: smaller departures change the waits too little to justify losing the exact solvers.
_MIN_DISTANCE, _MIN_CV_DIFFERENCE, _MIN_DISPERSION = 0.03, 0.1, 1.5


@dataclass(frozen=True, slots=True, kw_only=True)
class PoissonTest:
    """The result of testing arrivals for being Poisson."""

    poisson: bool  # false if the departure is both significant and large enough to matter
    p_value: float
    distance: float  # Kolmogorov-Smirnov, of the rescaled interarrival times from the exponential
    cv: float  # of the interarrival times, rescaled if the rate varies
    dispersion: float  # variance over mean of the counts in windows
    window: float  # seconds

    @property
    def bursty(self) -> bool:
        """Whether the arrivals are more variable than Poisson arrivals."""
        return not self.poisson and max(self.cv, self.dispersion) > 1


def add_jitter(times: Floats, rounding: float) -> Floats:
    """Undo rounding by adding uniform noise to each time, and sort them (Kim and Whitt, 2014)."""
    return np.sort(times + rounding * np.random.default_rng(len(times)).random(len(times)))


def poisson_test(
    times: Floats, coverage: LogCoverage, intervals: CoveredIntervals, window: float
) -> PoissonTest | None:
    """Test arrival times from `add_jitter` for being Poisson. Returns None if there are too few.

    Three statistics can reject: the Kolmogorov-Smirnov distance and the cv of the rescaled
    interarrival times, and the index of dispersion of the counts in windows of length `window`.
    """
    from scipy.special import kolmogorov

    interarrivals = np.sort(_rescaled_interarrivals(times, intervals))
    count = len(interarrivals)
    if count < _MIN_ARRIVALS or not interarrivals.any():
        return None
    below = np.arange(count) / count + np.expm1(-interarrivals)
    distance = float(max(-below.min(), below.max() + 1 / count))
    # The 0.12 is the leading term of Stephens's correction for a finite sample.
    p_value = float(kolmogorov(distance * (math.sqrt(count) + 0.12)))
    cv = float(interarrivals.std() / interarrivals.mean())
    windows = coverage.cut(window)
    counts = pearson_chi_square(
        windows.counts(times), windows.exposure, intervals.interval_of(windows.begins)
    )
    # Opening late in an interval leaves one huge interarrival time, which is not burstiness.
    trimmed = np.minimum(interarrivals, math.log(count) + 2)
    departs = (
        (p_value < _SIGNIFICANCE and distance > _MIN_DISTANCE)
        or abs(trimmed.std() / trimmed.mean() - 1) > max(_MIN_CV_DIFFERENCE, 5 / math.sqrt(count))
        or (counts.dispersion > _MIN_DISPERSION and is_significant(counts))
    )
    return PoissonTest(
        poisson=not departs,
        p_value=p_value,
        distance=distance,
        cv=cv,
        dispersion=counts.dispersion,
        window=window,
    )


def _rescaled_interarrivals(times: Floats, intervals: CoveredIntervals) -> Floats:
    """Transform Poisson arrival times to independent standard exponential variables.

    Given their number, Poisson arrivals in an interval are uniform, whatever the rate. This is the
    logarithmic transformation of Brown et al. (2005).
    """
    interval = intervals.interval_of(times)
    ends = (intervals.begins + intervals.exposure)[interval]
    first = np.diff(interval, prepend=-1) != 0
    before = np.where(first, intervals.begins[interval], np.roll(times, 1))
    still_to_come = np.cumsum(np.bincount(interval))[interval] - np.arange(len(times))
    remaining = divide_or_zero(ends - times, ends - before)
    usable = (remaining > 0) & (remaining <= 1)
    return np.asarray(-still_to_come[usable] * np.log(remaining[usable]))

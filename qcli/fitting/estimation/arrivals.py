"""Fitting each class's arrival process.

It is a Poisson rate or a profile of rates where the log allows. Otherwise it has batches, or a
distribution of interarrival times. The thresholds in this module are heuristics.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qcli.fitting.estimation import limits
from qcli.fitting.estimation.arrays import divide_or_zero, value_counts
from qcli.fitting.estimation.chi_square import ChiSquare, finer_is_better, known_dispersion
from qcli.fitting.estimation.coverage import CoveredIntervals
from qcli.fitting.estimation.cycle import ProfileCycle
from qcli.fitting.estimation.distributions import FittedDistribution, fit_distribution
from qcli.fitting.estimation.periods import round_duration_below
from qcli.fitting.estimation.poisson import PoissonTest, add_jitter, poisson_test
from qcli.fitting.estimation.timeframe import Timeframe
from qcli.measures.result import INTERNAL, OPTIONAL
from qcli.numerics.arrays import Floats, Ints
from qcli.tables.arrays import group_totals
from qcli.tables.time_units import HOUR

_MAX_BATCH_SIZES = 40
_MIN_TIES = 3
_MAX_MEAN_BATCH = 10_000


@dataclass(frozen=True, slots=True, kw_only=True)
class FittedBatch:
    """The distribution of the batch size."""

    mean: float
    seen: bool  # observed as tasks with equal timestamps; if false, it approximates bursts
    sizes: tuple[int, ...] = field(metadata=INTERNAL)
    weights: tuple[float, ...] = field(metadata=INTERNAL)


@dataclass(frozen=True, slots=True, kw_only=True)
class FittedArrivals:
    """A class's arrival process. Rates are in tasks, not batches, per second.

    `gaps` is the distribution of the interarrival times, if they are not exponential.
    """

    rate: float
    test: PoissonTest | None
    profile: tuple[float, ...] = field(default=(), metadata=OPTIONAL)  # for each step of the period
    batch: FittedBatch | None = field(default=None, metadata=OPTIONAL)
    gaps: FittedDistribution | None = field(default=None, metadata=OPTIONAL)


def fit_arrivals(
    streams: Sequence[Floats], frame: Timeframe, pooled_test: PoissonTest | None
) -> list[FittedArrivals]:
    """Fit the arrival process of each class.

    `streams` has each class's sorted arrival times within the covered time, and `pooled_test` is
    the Poisson test of all classes together.
    """
    tests = [check_poisson(times, frame) for times in streams] if streams[1:] else [pooled_test]
    fitted = [_fit_class(times, test, frame) for times, test in zip(streams, tests, strict=True)]
    if pooled_test and pooled_test.poisson:
        # The classes' bursts cancel out, so approximating them would make the total too bursty.
        fitted = [replace(a, batch=None) if a.batch and not a.batch.seen else a for a in fitted]
    if not (frame.cycle and frame.profiled):
        return fitted
    profiles = _profiles(streams, fitted, frame.cycle)
    return [
        replace(arrivals, rate=float(profile.mean()), profile=tuple(profile.tolist()))
        for arrivals, profile in zip(fitted, profiles, strict=True)
    ]


def check_poisson(times: Floats, frame: Timeframe) -> PoissonTest | None:
    """Test sorted arrival times for being Poisson. Returns None if there are too few."""
    if not len(times):
        return None
    intervals = _constant_rate_intervals(len(times), frame)
    mean_interarrival = frame.open_time / len(times)
    # Under a profile the rate drifts within a step, which long windows would mistake for bursts.
    longest = max(mean_interarrival * (10 if frame.varies else 200), frame.rounding)
    window = round_duration_below(min(longest, intervals.step / 4, frame.coverage.length / 40))
    window = max(window, frame.coverage.length / limits.INTERVALS, frame.coverage.ends[-1] / 1e15)
    test = poisson_test(add_jitter(times, frame.rounding), frame.coverage, intervals, window)
    if test and not frame.varies and not test.poisson:
        # At a constant rate, report the cv of the raw times, which the user can verify.
        interarrivals = _interarrival_times(times, frame)
        return (
            replace(test, cv=float(interarrivals.std() / interarrivals.mean()))
            if interarrivals.any()
            else test
        )
    return test


def _interarrival_times(times: Floats, frame: Timeframe) -> Floats:
    """Return the interarrival times, except those that span days without data."""
    return np.asarray(np.diff(times)[np.diff(frame.coverage.segment_of(times)) == 0])


def _constant_rate_intervals(count: int, frame: Timeframe) -> CoveredIntervals:
    """Cut the log into intervals that are short enough to assume a constant rate in each."""
    if frame.cycle and frame.varies:
        return frame.cycle.intervals
    hundreds_of_arrivals = round_duration_below(1000 * frame.coverage.length / count)
    return frame.coverage.cut(max(HOUR, hundreds_of_arrivals, frame.rounding))


def _fit_class(times: Floats, test: PoissonTest | None, frame: Timeframe) -> FittedArrivals:
    """Fit one class's mean rate, and its batches or interarrival times if it is not Poisson.

    A tie is an arrival that has the same timestamp as an earlier one.
    """
    arrivals = FittedArrivals(rate=len(times) / frame.open_time, test=test)
    if len(times) < _MIN_TIES:
        return arrivals
    instants, sizes = value_counts(times)
    expected_ties, ties = _expected_ties(times, frame), 1 - len(instants) / len(times)
    if test is None or test.poisson:
        # In a small class the test may miss batches that are obvious from the ties.
        if ties < max(20 * expected_ties, 0.1, _MIN_TIES / len(times)):
            return arrivals
        failed = replace(test, poisson=False) if test else None
        return replace(arrivals, test=failed, batch=_observed_batch(sizes))
    equal_batches = sizes.min() == sizes.max() > 1
    if equal_batches or (expected_ties + 0.03 < ties and expected_ties < 0.15):
        arrivals = replace(arrivals, batch=_observed_batch(sizes))
        batch_test = check_poisson(instants, frame)
        if batch_test is None or batch_test.poisson:
            return arrivals
        if frame.varies and batch_test.bursty and batch_test.dispersion > 1.5:
            # The batches themselves come in bursts.
            return replace(arrivals, batch=_equivalent_batch(test.dispersion) or arrivals.batch)
        times = instants
    elif frame.varies or (ties > 0.3 and expected_ties >= 0.15):
        # Interarrival times cannot be combined with a profile, or read from such coarse timestamps.
        return replace(arrivals, batch=_equivalent_batch(test.dispersion) if test.bursty else None)
    interarrivals = _interarrival_times(times, frame)
    if frame.varies or not interarrivals.any():
        return arrivals
    fitted = fit_distribution(interarrivals)
    if fitted.dist == "exponential":
        return arrivals
    return replace(
        arrivals, gaps=fitted, rate=(arrivals.batch.mean if arrivals.batch else 1) / fitted.mean
    )


def _expected_ties(times: Floats, frame: Timeframe) -> float:
    """Return the fraction of Poisson arrivals that rounding would tie with an earlier arrival."""
    intervals = _constant_rate_intervals(len(times), frame)
    counts = intervals.counts(times)
    per_tick = counts * frame.rounding / np.maximum(intervals.exposure, frame.rounding)
    first_on_tick = np.where(per_tick > 0, divide_or_zero(-np.expm1(-per_tick), per_tick), 1.0)
    return float(1 - counts @ first_on_tick / len(times))


def _observed_batch(sizes: Ints) -> FittedBatch:
    values, counts = np.unique(sizes, return_counts=True)
    return FittedBatch(
        mean=float(sizes.mean()),
        seen=True,
        sizes=tuple(values.tolist()),
        weights=tuple(counts.tolist()),
    )


def _equivalent_batch(dispersion: float) -> FittedBatch | None:
    """Return the geometric batch size that gives Poisson arrivals this index of dispersion.

    A compound Poisson process with geometric batches of mean m has the index 2m - 1. The result is
    None if the batches would be negligible.
    """
    mean = min((dispersion + 1) / 2, _MAX_MEAN_BATCH)
    if mean < 1.1:
        return None
    sizes = np.arange(1, math.ceil(9 * mean) + 1)
    weights = (1 - 1 / mean) ** (sizes - 1) / mean
    bins = (sizes - 1) // math.ceil(len(sizes) / _MAX_BATCH_SIZES)
    mass = group_totals(bins, weights)
    sizes = np.rint(group_totals(bins, weights * sizes) / mass).astype(np.int64)
    return FittedBatch(
        mean=float(sizes @ mass / mass.sum()),
        seen=False,
        sizes=tuple(sizes.tolist()),
        weights=tuple((mass / mass.sum()).tolist()),
    )


def _profiles(
    streams: Sequence[Floats], fitted: list[FittedArrivals], cycle: ProfileCycle
) -> list[Floats]:
    """Return the rate of each class in each step of the period.

    A class gets its own shape only if it differs significantly from the total; the other classes
    share one shape. In either case the rates add up to the log's rate in every step.
    """
    counts = np.array([cycle.counts(times) for times in streams])
    all_classes, slots = counts.sum(axis=0), np.arange(cycle.size)
    shared = np.array(
        [
            class_counts.sum() < 5 * np.count_nonzero(all_classes)
            or not finer_is_better(
                class_counts, all_classes, slots, slots * 0, _noise(arrivals), 0.1
            )
            for class_counts, arrivals in zip(counts, fitted, strict=True)
        ]
    )
    pool = counts[shared]
    counts[shared] = np.outer(pool.sum(axis=1), pool.sum(axis=0)) / max(pool.sum(), 1)
    return [cycle.rates(class_counts)[cycle.slot_of_step] for class_counts in counts]


def _noise(arrivals: FittedArrivals) -> ChiSquare:
    return known_dispersion(arrivals.test.dispersion if arrivals.test else 1.0)

"""Each class's arrivals: a rate or a profile, with batches or gaps if they are not Poisson."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qcli.fitting.chi_square import Scatter, finer_is_better
from qcli.fitting.coverage import Intervals
from qcli.fitting.cycle import Cycle
from qcli.fitting.distributions import Law, fit_law
from qcli.fitting.periods import round_span_below
from qcli.fitting.poisson import PoissonTest, poisson_test, unrounded
from qcli.fitting.timeframe import Timeframe
from qcli.measures.result import INTERNAL, OPTIONAL
from qcli.numerics.arrays import Floats, Ints
from qcli.tables import limits
from qcli.tables.arrays import HOUR, ratio, runs, sums

_MOST_SIZES = 40
_LEAST_TIES = 3
_LARGEST_MEAN_BATCH = 10_000


@dataclass(frozen=True, slots=True, kw_only=True)
class Batch:
    mean: float
    seen: bool  # as tasks with one timestamp; otherwise it stands in for bursts
    sizes: tuple[int, ...] = field(metadata=INTERNAL)
    weights: tuple[float, ...] = field(metadata=INTERNAL)


@dataclass(frozen=True, slots=True, kw_only=True)
class Arrivals:
    """Rates count tasks, not batches, in a second."""

    rate: float
    test: PoissonTest | None
    profile: tuple[float, ...] = field(default=(), metadata=OPTIONAL)  # for each step of the period
    batch: Batch | None = field(default=None, metadata=OPTIONAL)
    gaps: Law | None = field(default=None, metadata=OPTIONAL)


def fit_arrivals(
    streams: Sequence[Floats], frame: Timeframe, together: PoissonTest | None
) -> list[Arrivals]:
    """`streams` has each class's sorted and covered times; `together` is the test of them all."""
    tests = [check_poisson(times, frame) for times in streams] if streams[1:] else [together]
    fitted = [_fit_stream(times, test, frame) for times, test in zip(streams, tests, strict=True)]
    if together and together.poisson:
        # Then the classes' bursts cancel out, and stand-ins would make the whole too bursty.
        fitted = [replace(a, batch=None) if a.batch and not a.batch.seen else a for a in fitted]
    if not (frame.cycle and frame.profiled):
        return fitted
    profiles = _profiles(streams, fitted, frame.cycle)
    return [
        replace(arrivals, rate=float(profile.mean()), profile=tuple(profile.tolist()))
        for arrivals, profile in zip(fitted, profiles, strict=True)
    ]


def check_poisson(times: Floats, frame: Timeframe) -> PoissonTest | None:
    if not len(times):
        return None
    intervals = _steady_intervals(len(times), frame)
    gap = frame.open_time / len(times)
    # Under a profile the rate drifts within a step, and long windows would take that for bursts.
    longest = max(gap * (10 if frame.varies else 200), frame.rounding)
    window = round_span_below(min(longest, intervals.step / 4, frame.coverage.length / 40))
    window = max(window, frame.coverage.length / limits.INTERVALS, frame.coverage.ends[-1] / 1e15)
    test = poisson_test(unrounded(times, frame.rounding), frame.coverage, intervals, window)
    if test and not frame.varies and not test.poisson:
        gaps = _gaps(times, frame)  # under one rate they need no rescaling, and are easy to check
        return replace(test, cv=float(gaps.std() / gaps.mean())) if gaps.any() else test
    return test


def _gaps(times: Floats, frame: Timeframe) -> Floats:
    return np.asarray(np.diff(times)[np.diff(frame.coverage.stretch_of(times)) == 0])


def _steady_intervals(count: int, frame: Timeframe) -> Intervals:
    """Pieces of the log that are short enough for the rate to be constant in each."""
    if frame.cycle and frame.varies:
        return frame.cycle.intervals
    hundreds_of_gaps = round_span_below(1000 * frame.coverage.length / count)
    return frame.coverage.cut(max(HOUR, hundreds_of_gaps, frame.rounding))


def _fit_stream(times: Floats, test: PoissonTest | None, frame: Timeframe) -> Arrivals:
    arrivals = Arrivals(rate=len(times) / frame.open_time, test=test)
    if len(times) < _LEAST_TIES:
        return arrivals
    instants, sizes = runs(times)
    by_chance, ties = _ties_by_chance(times, frame), 1 - len(instants) / len(times)
    if test is None or test.poisson:
        # In a small class the test may miss batches that the ties show plainly.
        if ties < max(20 * by_chance, 0.1, _LEAST_TIES / len(times)):
            return arrivals
        return replace(
            arrivals, test=test and replace(test, poisson=False), batch=_seen_batch(sizes)
        )
    equal_batches = sizes.min() == sizes.max() > 1
    if equal_batches or (by_chance + 0.03 < ties and by_chance < 0.15):
        arrivals = replace(arrivals, batch=_seen_batch(sizes))
        between = check_poisson(instants, frame)
        if between is None or between.poisson:
            return arrivals
        if frame.varies and between.bursty and between.dispersion > 1.5:  # ties are only a part
            return replace(arrivals, batch=_standing_in(test.dispersion) or arrivals.batch)
        times = instants
    elif frame.varies or (ties > 0.3 and by_chance >= 0.15):
        # No law of gaps can be written under a profile, or read from so coarse a clock.
        return replace(arrivals, batch=_standing_in(test.dispersion) if test.bursty else None)
    gaps = _gaps(times, frame)
    if frame.varies or not gaps.any():
        return arrivals
    law = fit_law(gaps)
    if law.dist == "exponential":
        return arrivals
    return replace(
        arrivals, gaps=law, rate=(arrivals.batch.mean if arrivals.batch else 1) / law.mean
    )


def _ties_by_chance(times: Floats, frame: Timeframe) -> float:
    """The share of Poisson arrivals that rounding would put on the tick of an earlier one."""
    intervals = _steady_intervals(len(times), frame)
    counts = intervals.counts(times)
    in_a_tick = counts * frame.rounding / np.maximum(intervals.exposure, frame.rounding)
    first_on_tick = np.where(in_a_tick > 0, ratio(-np.expm1(-in_a_tick), in_a_tick), 1.0)
    return float(1 - counts @ first_on_tick / len(times))


def _seen_batch(sizes: Ints) -> Batch:
    values, counts = np.unique(sizes, return_counts=True)
    return Batch(
        mean=float(sizes.mean()),
        seen=True,
        sizes=tuple(values.tolist()),
        weights=tuple(counts.tolist()),
    )


def _standing_in(dispersion: float) -> Batch | None:
    """Geometric batches, with which Poisson arrivals have counts that vary as much as the log's."""
    mean = min((dispersion + 1) / 2, _LARGEST_MEAN_BATCH)
    if mean < 1.1:
        return None
    sizes = np.arange(1, math.ceil(9 * mean) + 1)
    weights = (1 - 1 / mean) ** (sizes - 1) / mean
    bins = (sizes - 1) // math.ceil(len(sizes) / _MOST_SIZES)
    mass = sums(bins, weights)
    sizes = np.rint(sums(bins, weights * sizes) / mass).astype(np.int64)
    return Batch(
        mean=float(sizes @ mass / mass.sum()),
        seen=False,
        sizes=tuple(sizes.tolist()),
        weights=tuple((mass / mass.sum()).tolist()),
    )


def _profiles(streams: Sequence[Floats], fitted: list[Arrivals], cycle: Cycle) -> list[Floats]:
    """A class has a shape of its own only if the log shows that; the others share theirs.

    Either way the rates of all classes add up to the log's in every step.
    """
    counts = np.array([cycle.counts(times) for times in streams])
    everyone, slots = counts.sum(axis=0), np.arange(cycle.size)
    shared = np.array(
        [
            own.sum() < 5 * np.count_nonzero(everyone)
            or not finer_is_better(own, everyone, slots, slots * 0, _noise(arrivals), 0.1)
            for own, arrivals in zip(counts, fitted, strict=True)
        ]
    )
    pool = counts[shared]
    counts[shared] = np.outer(pool.sum(axis=1), pool.sum(axis=0)) / max(pool.sum(), 1)
    return [cycle.rates(own)[cycle.slot_of_step] for own in counts]


def _noise(arrivals: Arrivals) -> Scatter:
    return Scatter(1e9 * (arrivals.test.dispersion if arrivals.test else 1.0), 10**9)

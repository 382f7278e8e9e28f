"""Fitting the patience distribution. The wait of a served task is a right-censored observation."""

import math
from dataclasses import dataclass

import numpy as np

from qcli.fitting.estimation.distributions import FittedDistribution, exponential, fit_distribution
from qcli.fitting.estimation.survival import kaplan_meier
from qcli.numerics.arrays import Bools, Floats

_MIN_ABANDONMENTS = 50  # heuristic: with this many, a class gets its own distribution


@dataclass(frozen=True, slots=True, kw_only=True)
class FittedPatience:
    """The patience of all classes together, in seconds. `law` is the fitted distribution."""

    abandoned: int
    naive_mean: float  # the mean wait of the tasks that abandoned, which is biased low
    corrected_mean: float  # total wait / abandonments: the exponential maximum-likelihood mean
    median: float | None  # Kaplan-Meier; None if the survival curve stays above one half
    law: FittedDistribution


def fit_patience(wait: Floats, is_abandoned: Bools) -> FittedPatience | None:
    """Fit the patience of all tasks, or return None if no abandonment has a known wait.

    `wait` is NaN where it is unknown.
    """
    uncensored, censored = _split_by_censoring(wait, is_abandoned)
    if not len(uncensored) or not uncensored.sum() + censored.sum():
        return None
    at, survival = kaplan_meier(np.sort(uncensored), np.sort(censored[censored > 0]))
    return FittedPatience(
        abandoned=len(uncensored),
        naive_mean=float(uncensored.mean()),
        corrected_mean=float(uncensored.sum() + censored.sum()) / len(uncensored),
        median=float(at[survival <= 0.5][0]) if survival[-1] <= 0.5 else None,
        law=fit_distribution(uncensored, censored),
    )


def fit_class_patience(
    wait: Floats, is_abandoned: Bools, pooled: FittedPatience
) -> FittedDistribution | None:
    """Return the patience distribution of one class, or None if its tasks never abandon.

    A class with few abandonments gets the pooled distribution, unless their number is far from the
    number that the pooled cumulative hazard predicts.
    """
    uncensored, censored = _split_by_censoring(wait, is_abandoned)
    total_wait = float(uncensored.sum() + censored.sum())
    if len(uncensored) >= _MIN_ABANDONMENTS and total_wait:
        return fit_distribution(uncensored, censored)
    tails = pooled.law.distribution.tail(np.concatenate([uncensored, censored[censored > 0]]))
    expected = float(-np.log(np.maximum(tails, 1e-3)).sum())
    # The square root of a Poisson count has a standard error of 1/2; allow three of them.
    if not total_wait or abs(math.sqrt(len(uncensored)) - math.sqrt(expected)) < 1.5:
        return pooled.law
    return exponential(total_wait / len(uncensored), len(uncensored)) if len(uncensored) else None


def _split_by_censoring(wait: Floats, is_abandoned: Bools) -> tuple[Floats, Floats]:
    usable = ~np.isnan(wait)
    return wait[usable & is_abandoned], wait[usable & ~is_abandoned]

"""How long tasks will wait. One that was served shows only that it would have waited longer."""

import math
from dataclasses import dataclass

import numpy as np

from qcli.fitting.distributions import Law, exponential, fit_law
from qcli.fitting.survival import kaplan_meier
from qcli.numerics.arrays import Bools, Floats

_ENOUGH = 50  # tasks that gave up, for a class to have a law of its own


@dataclass(frozen=True, slots=True, kw_only=True)
class Patience:
    """Of all tasks together, in seconds."""

    abandoned: int
    naive_mean: float  # the mean wait of those that gave up, which is far too low
    corrected_mean: float  # all waiting over the number that gave up: the mean if it is exponential
    median: float | None  # Kaplan-Meier; None if no wait was long enough for half to give up
    law: Law


def fit_patience(wait: Floats, gave_up: Bools) -> Patience | None:
    """`wait` is NaN where it is not known."""
    ended, cut_short = _split(wait, gave_up)
    if not len(ended) or not ended.sum() + cut_short.sum():
        return None
    at, survival = kaplan_meier(np.sort(ended), np.sort(cut_short[cut_short > 0]))
    return Patience(
        abandoned=len(ended),
        naive_mean=float(ended.mean()),
        corrected_mean=float(ended.sum() + cut_short.sum()) / len(ended),
        median=float(at[survival <= 0.5][0]) if survival[-1] <= 0.5 else None,
        law=fit_law(ended, cut_short),
    )


def patience_of_class(wait: Floats, gave_up: Bools, everyone: Patience) -> Law | None:
    """A class with few cases takes the law of all tasks, unless its own cases speak against it."""
    ended, cut_short = _split(wait, gave_up)
    waited = float(ended.sum() + cut_short.sum())
    if len(ended) >= _ENOUGH and waited:
        return fit_law(ended, cut_short)
    tails = everyone.law.distribution.tail(np.concatenate([ended, cut_short[cut_short > 0]]))
    expected = float(-np.log(np.maximum(tails, 1e-3)).sum())
    # The root of a Poisson count has a standard error of 1/2, and three of those are allowed.
    if not waited or abs(math.sqrt(len(ended)) - math.sqrt(expected)) < 1.5:
        return everyone.law
    return exponential(waited / len(ended), len(ended)) if len(ended) else None


def _split(wait: Floats, gave_up: Bools) -> tuple[Floats, Floats]:
    usable = ~np.isnan(wait)
    return wait[usable & gave_up], wait[usable & ~gave_up]

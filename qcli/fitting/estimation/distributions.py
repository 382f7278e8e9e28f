"""Fitting a distribution to service times, interarrival times or patience.

Each family is fitted by maximum likelihood, and the families are ranked by the Bayesian information
criterion (BIC). If the best one fits poorly, the empirical distribution is used.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from qcli.fitting.estimation.arrays import value_counts
from qcli.fitting.estimation.survival import BinnedSample, bin_sample, kaplan_meier, quantile_ranks
from qcli.measures.result import INTERNAL, OPTIONAL
from qcli.model import families
from qcli.model.distributions import Distribution, Uniform
from qcli.numerics.arrays import Floats
from qcli.tables.arrays import group_totals, time_resolution

# These thresholds are heuristics.
_MIN_SAMPLE = 8  # a smaller sample cannot distinguish the families
_FEW_VALUES = 4  # a sample with at most this many distinct values is treated as discrete
_EMPIRICAL_BINS = 30
_STRONG_BIC = 6.0  # the gain in BIC that is needed to replace the exponential
_SMALL_GAIN = 0.005  # log-likelihood per observation, as for a gamma with cv 0.94 or 1.06


def _uniform(mean: float, cv: float) -> Distribution:
    half_width = min(math.sqrt(3) * cv, 1.0) * mean
    return Uniform(mean - half_width, mean + half_width)


# Each family's constructor from mean and cv, and its range of cv.
_FAMILIES: dict[str, tuple[Callable[[float, float], Distribution], float, float]] = {
    "gamma": (families.gamma, 0.01, 20.0),
    "lognormal": (families.lognormal, 0.01, 20.0),
    "weibull": (families.weibull, 0.01, 20.0),
    "hyperexponential": (families.hyperexponential, 1.001, 20.0),
    "uniform": (_uniform, 0.01, 1 / math.sqrt(3)),
}


@dataclass(frozen=True, slots=True, kw_only=True)
class FittedDistribution:
    """A fitted distribution, in seconds, and its goodness of fit."""

    dist: str
    mean: float
    cv: float
    cases: int  # the number of uncensored observations
    distance: float | None = None  # Kolmogorov-Smirnov distance from the log's distribution
    bic: dict[str, float] = field(default_factory=dict, metadata=OPTIONAL)  # minus the lowest
    values: tuple[float, ...] = field(default=(), metadata=INTERNAL)
    weights: tuple[float, ...] = field(default=(), metadata=INTERNAL)
    data: BinnedSample | None = field(default=None, metadata=INTERNAL, compare=False, repr=False)

    @property
    def distribution(self) -> Distribution:
        """The distribution as the solvers and the simulator use it."""
        if self.dist == "empirical":
            return families.empirical(self.values, self.weights)
        if self.dist in _FAMILIES:
            return _FAMILIES[self.dist][0](self.mean, self.cv)
        return families.gamma(self.mean, self.cv)  # exponential, Erlang or deterministic


def exponential(mean: float, cases: int = 0) -> FittedDistribution:
    """Return an exponential distribution with this mean, based on `cases` observations."""
    return FittedDistribution(dist="exponential", mean=mean, cv=1.0, cases=cases)


def fit_distribution(times: Floats, censored: Floats | None = None) -> FittedDistribution:
    """Choose and fit a distribution for `times`, with optional right-censored observations.

    At least one value in the two arrays must be positive. Without censoring, the result has the
    sample mean.
    """
    times = np.sort(times)
    cutoffs = np.sort(censored[censored > 0]) if censored is not None else np.zeros(0)
    baseline = exponential(float(times.sum() + cutoffs.sum()) / len(times), len(times))
    if _is_constant(times, cutoffs):
        return replace(
            baseline, dist="deterministic", mean=float(times.mean()), cv=0.0, distance=0.0
        )
    data = bin_sample(times, cutoffs)
    fitted = baseline
    if (
        len(times) >= 30
        and not cutoffs.size
        and times[0]
        and len(value_counts(times)[0]) <= _FEW_VALUES
    ):
        fitted = _empirical(times, cutoffs)
    elif len(times) >= _MIN_SAMPLE:
        fitted = _select_family(baseline, data, times, cutoffs)
    return replace(fitted, distance=data.distance(fitted.distribution), data=data)


def _is_constant(times: Floats, censored: Floats) -> bool:
    """Whether the times are equal up to rounding, and no censored time exceeds them."""
    mean, step = float(times.mean()), time_resolution(times)
    tolerance = max(0.01 * mean, 0.55 * step if mean >= 10 * step else 0.0)
    exceeded = censored.size and censored[-1] > mean + 2 * tolerance
    return bool(len(times) >= 3 and mean and times.std() <= tolerance and not exceeded)


def _select_family(
    baseline: FittedDistribution, data: BinnedSample, times: Floats, censored: Floats
) -> FittedDistribution:
    """Return the simplest candidate that fits the sample.

    In order, they are the exponential `baseline`, the family with the lowest BIC, and the empirical
    distribution.
    """
    count = len(times)
    cv = 1.0 if censored.size else float(times.std(ddof=1) / times.mean())
    fitted = {
        name: _maximize_likelihood(name, baseline.mean, cv, data, mean_is_free=bool(censored.size))
        for name in _FAMILIES
    }
    log_likelihoods = {name: log_likelihood for name, (log_likelihood, _, _) in fitted.items()}
    log_likelihoods["exponential"] = data.log_likelihood(baseline.distribution)
    # Every family has one parameter more than the exponential, and only differences in BIC matter.
    bic = {name: math.log(count) - 2 * log_likelihoods[name] for name in fitted}
    bic["exponential"] = -2 * log_likelihoods["exponential"]
    best = min(fitted, key=bic.__getitem__)
    _, mean, ml_cv = fitted[best]
    small_gain = (
        log_likelihoods[best] - log_likelihoods["exponential"] < _SMALL_GAIN * count
        and abs(cv - 1) < 0.1
    )
    candidates = [baseline] if small_gain or bic["exponential"] - bic[best] < _STRONG_BIC else []
    # Waits depend mostly on the first two moments, so the sample cv is tried first.
    for candidate_cv in (ml_cv,) if censored.size else (cv, ml_cv):
        if candidate_cv == _clip_cv(best, candidate_cv) and (
            censored.size or candidate_cv > 0.8 * cv
        ):
            candidates.append(
                _prefer_erlang(replace(baseline, dist=best, mean=mean, cv=candidate_cv))
            )
    chosen = next(
        (candidate for candidate in candidates if data.fits(candidate.distribution)), None
    )
    above_best = {
        name: round(bic[name] - min(bic.values()), 1) for name in sorted(bic, key=bic.__getitem__)
    }
    return replace(chosen or _empirical(times, censored), bic=above_best)


def _clip_cv(family: str, cv: float) -> float:
    return min(max(cv, _FAMILIES[family][1]), _FAMILIES[family][2])


def _maximize_likelihood(
    family: str, mean: float, cv: float, data: BinnedSample, *, mean_is_free: bool
) -> tuple[float, float, float]:
    """Return a family's maximum log-likelihood, and the mean and cv that attain it.

    The Nelder-Mead search runs over the logarithm of the cv and, if `mean_is_free`, of the mean.
    """

    from scipy.optimize import minimize

    def parameters(point: Floats) -> tuple[float, float]:
        factor = math.exp(min(max(point[1], -8), 8)) if mean_is_free else 1.0
        return mean * factor, _clip_cv(family, math.exp(min(point[0], 8)))

    def cost(point: Floats) -> float:
        return -data.log_likelihood(_FAMILIES[family][0](*parameters(point)))

    start = np.zeros(2 if mean_is_free else 1)
    start[0] = math.log(_clip_cv(family, cv))
    step = -0.2 if family == "uniform" else 0.2  # into the family's range of cv
    simplex = np.vstack([start, start + step * np.eye(len(start))])
    # The tolerance matches the five digits that the model file shows.
    options = {"initial_simplex": simplex, "xatol": 1e-5, "fatol": math.inf}
    optimum = minimize(cost, start, method="Nelder-Mead", options=options)
    return (-float(optimum.fun), *parameters(optimum.x))


def _prefer_erlang(fitted: FittedDistribution) -> FittedDistribution:
    """Replace a gamma by an Erlang, which has exact solvers, if the two are indistinguishable."""
    phases = round(fitted.cv**-2)
    tolerance = min(max(0.01, 2 / math.sqrt(fitted.cases)), 0.05)
    if (
        fitted.dist == "gamma"
        and 2 <= phases <= 20
        and abs(fitted.cv * phases**0.5 - 1) < tolerance
    ):
        return replace(fitted, dist="erlang", cv=phases**-0.5)
    return fitted


def _empirical(times: Floats, censored: Floats) -> FittedDistribution:
    """Return the Kaplan-Meier distribution, reduced to about 40 values that are means of bins."""
    at, survival = kaplan_meier(times, censored)
    values, weights = at, -np.diff(survival, prepend=1.0)
    if len(at) > _EMPIRICAL_BINS + 10:
        bins = np.searchsorted(np.unique(times[quantile_ranks(len(times), _EMPIRICAL_BINS)]), at)
        mass = group_totals(bins, weights)
        values, weights = group_totals(bins, weights * at) / mass, mass
    if survival[-1] > 1e-9:
        values = np.append(values, _extrapolated_tail(times, censored))
        weights = np.append(weights, np.full(len(values) - len(weights), survival[-1] / 8))
    mean = float(weights @ values)
    return FittedDistribution(
        dist="empirical",
        mean=mean,
        cv=math.sqrt(weights @ (values - mean) ** 2) / mean,
        cases=len(times),
        values=tuple(values.tolist()),
        weights=tuple(weights.tolist()),
    )


def _extrapolated_tail(times: Floats, censored: Floats) -> Floats:
    """Return eight equally likely values for the probability mass beyond the longest time.

    They are quantiles of an exponential tail with the hazard rate of the longest fifth of the
    times.
    """
    late = times[len(times) * 4 // 5]
    exposure = sum(float(np.maximum(part - late, 0).sum()) for part in (times, censored))
    scale = exposure / np.count_nonzero(times >= late)
    return np.asarray(times[-1] - scale * np.log(np.arange(7.5, 0, -1) / 8))

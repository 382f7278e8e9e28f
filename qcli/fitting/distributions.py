"""Choosing a distribution for service times, gaps or patience."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from qcli.fitting.nelder_mead import climb
from qcli.fitting.survival import Binned, binned, kaplan_meier, quantile_ranks
from qcli.measures.result import INTERNAL, OPTIONAL
from qcli.model import families
from qcli.model.distributions import Distribution, Uniform
from qcli.numerics.arrays import Floats
from qcli.tables.arrays import resolution, runs, sums

_LEAST_SAMPLE = 8  # with fewer, there is no telling families apart
_FEW_VALUES = 4
_EMPIRICAL_BINS = 30
_STRONG_BIC = 6.0
_SMALL_GAIN = 0.005  # in log-likelihood for each case: that of a gamma with cv 0.94 or 1.06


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
class Law:
    """A fitted distribution, in seconds, and how well it fits."""

    dist: str
    mean: float
    cv: float
    cases: int  # the times that were seen to their end
    distance: float | None = None  # the largest gap between its CDF and the log's
    bic: dict[str, float] = field(default_factory=dict, metadata=OPTIONAL)  # above the best one's
    values: tuple[float, ...] = field(default=(), metadata=INTERNAL)
    weights: tuple[float, ...] = field(default=(), metadata=INTERNAL)
    data: Binned | None = field(default=None, metadata=INTERNAL, compare=False, repr=False)

    @property
    def distribution(self) -> Distribution:
        if self.dist == "empirical":
            return families.empirical(self.values, self.weights)
        if self.dist in _FAMILIES:
            return _FAMILIES[self.dist][0](self.mean, self.cv)
        return families.gamma(self.mean, self.cv)  # exponential, Erlang or deterministic


def exponential(mean: float, cases: int = 0) -> Law:
    return Law(dist="exponential", mean=mean, cv=1.0, cases=cases)


def fit_law(times: Floats, censored: Floats | None = None) -> Law:
    """The law of `times`, of which one at least is above 0 unless some of `censored` is.

    With nothing censored, the law has the mean of `times`.
    """
    times = np.sort(times)
    cut = np.sort(censored[censored > 0]) if censored is not None else np.zeros(0)
    plain = exponential(float(times.sum() + cut.sum()) / len(times), len(times))
    if _is_constant(times, cut):
        return replace(plain, dist="deterministic", mean=float(times.mean()), cv=0.0, distance=0.0)
    data = binned(times, cut)
    law = plain
    if len(times) >= 30 and not cut.size and times[0] and len(runs(times)[0]) <= _FEW_VALUES:
        law = _empirical(times, cut)
    elif len(times) >= _LEAST_SAMPLE:
        law = _best(plain, data, times, cut)
    return replace(law, distance=data.distance(law.distribution), data=data)


def _is_constant(times: Floats, censored: Floats) -> bool:
    mean, step = float(times.mean()), resolution(times)
    blur = max(0.01 * mean, 0.55 * step if mean >= 10 * step else 0.0)
    outlasted = censored.size and censored[-1] > mean + 2 * blur
    return bool(len(times) >= 3 and mean and times.std() <= blur and not outlasted)


def _best(plain: Law, data: Binned, times: Floats, censored: Floats) -> Law:
    count = len(times)
    cv = 1.0 if censored.size else float(times.std(ddof=1) / times.mean())
    fitted = {
        name: _maximize(name, plain.mean, cv, data, bool(censored.size)) for name in _FAMILIES
    }
    logs = {name: log_likelihood for name, (log_likelihood, _, _) in fitted.items()}
    logs["exponential"] = data.log_likelihood(plain.distribution)
    bic = {name: math.log(count) * (name != "exponential") - 2 * log for name, log in logs.items()}
    best = min(fitted, key=bic.__getitem__)
    _, mean, likeliest_cv = fitted[best]
    small_gain = logs[best] - logs["exponential"] < _SMALL_GAIN * count and abs(cv - 1) < 0.1
    candidates = [plain] if small_gain or bic["exponential"] - bic[best] < _STRONG_BIC else []
    # Waits follow the first two moments above all, so the log's own cv is tried first.
    for spread in (likeliest_cv,) if censored.size else (cv, likeliest_cv):
        if spread == _clipped(best, spread) and (censored.size or spread > 0.8 * cv):
            candidates.append(_simplest(replace(plain, dist=best, mean=mean, cv=spread)))
    chosen = next((law for law in candidates if data.fits(law.distribution)), None)
    above_best = {
        name: round(bic[name] - min(bic.values()), 1) for name in sorted(bic, key=bic.__getitem__)
    }
    return replace(chosen or _empirical(times, censored), bic=above_best)


def _clipped(family: str, cv: float) -> float:
    return min(max(cv, _FAMILIES[family][1]), _FAMILIES[family][2])


def _maximize(
    family: str, mean: float, cv: float, data: Binned, mean_is_free: bool
) -> tuple[float, float, float]:
    """The greatest log-likelihood, and the mean and cv that give it."""

    def parameters(point: Floats) -> tuple[float, float]:
        factor = math.exp(min(max(point[1], -8), 8)) if mean_is_free else 1.0
        return mean * factor, _clipped(family, math.exp(min(point[0], 8)))

    def log_likelihood(point: Floats) -> float:
        return data.log_likelihood(_FAMILIES[family][0](*parameters(point)))

    first = np.array([math.log(_clipped(family, cv)), 0.0][: 1 + mean_is_free])
    into_range = -0.2 if family == "uniform" else 0.2
    height, summit = climb(log_likelihood, first, into_range)
    return (height, *parameters(summit))


def _simplest(law: Law) -> Law:
    """An Erlang has exact solvers, so it replaces a gamma that the log cannot tell from it."""
    phases = round(law.cv**-2)
    tolerance = min(max(0.01, 2 / math.sqrt(law.cases)), 0.05)
    if law.dist == "gamma" and 2 <= phases <= 20 and abs(law.cv * phases**0.5 - 1) < tolerance:
        return replace(law, dist="erlang", cv=phases**-0.5)
    return law


def _empirical(times: Floats, censored: Floats) -> Law:
    """The log's own distribution in some dozens of values, each the mean of its bin."""
    at, survival = kaplan_meier(times, censored)
    values, weights = at, -np.diff(survival, prepend=1.0)
    if len(at) > _EMPIRICAL_BINS + 10:
        bins = np.searchsorted(np.unique(times[quantile_ranks(len(times), _EMPIRICAL_BINS)]), at)
        mass = sums(bins, weights)
        values, weights = sums(bins, weights * at) / mass, mass
    if survival[-1] > 1e-9:
        values = np.append(values, _beyond(times, censored))
        weights = np.append(weights, np.full(len(values) - len(weights), survival[-1] / 8))
    mean = float(weights @ values)
    return Law(
        dist="empirical",
        mean=mean,
        cv=math.sqrt(weights @ (values - mean) ** 2) / mean,
        cases=len(times),
        values=tuple(values.tolist()),
        weights=tuple(weights.tolist()),
    )


def _beyond(times: Floats, censored: Floats) -> Floats:
    """Eight equally likely times for those who outlast the log: at the hazard of its last fifth."""
    late = times[len(times) * 4 // 5]
    exposure = sum(float(np.maximum(part - late, 0).sum()) for part in (times, censored))
    scale = exposure / np.count_nonzero(times >= late)
    return np.asarray(times[-1] - scale * np.log(np.arange(7.5, 0, -1) / 8))

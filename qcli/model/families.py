"""Distributions from the parameters that people give, each in its simplest form.

A gamma with cv 1 comes back as an exponential, so that the exact solvers recognise it.
"""

import math
from collections.abc import Iterable

import numpy as np

from qcli import limits
from qcli.model.distributions import (
    Deterministic,
    Distribution,
    Empirical,
    Exponential,
    Gamma,
    Lognormal,
    Mixture,
    Weibull,
    weibull_log_moment_ratio,
)


def gamma(mean: float, cv: float) -> Distribution:
    if cv == 0:
        return Deterministic(mean)
    shape = 1 / cv**2
    if math.isclose(shape, round(shape), rel_tol=1e-12):
        shape = round(shape)
    return Exponential(mean) if shape == 1 else Gamma(shape, mean / shape)


def lognormal(mean: float, cv: float) -> Distribution:
    if cv == 0:
        return Deterministic(mean)
    log_variance = math.log1p(cv**2)
    return Lognormal(math.log(mean) - log_variance / 2, math.sqrt(log_variance))


def weibull(mean: float, cv: float) -> Distribution:
    if cv in (0, 1):
        return gamma(mean, cv)
    low, high = 1e-3, 1e7
    for _ in range(80):
        shape = math.sqrt(low * high)
        low, high = (
            (shape, high) if weibull_log_moment_ratio(shape) > math.log1p(cv**2) else (low, shape)
        )
    return Weibull(shape, mean / math.gamma(1 + 1 / shape))


def hyperexponential(mean: float, cv: float) -> Distribution:
    """Two phases that each carry half of the mean."""
    if cv == 1:
        return Exponential(mean)
    quick = (1 + math.sqrt((cv**2 - 1) / (cv**2 + 1))) / 2
    return mixture((share, Exponential(mean / (2 * share))) for share in (quick, 1 - quick))


def mixture(parts: Iterable[tuple[float, Distribution]]) -> Distribution:
    """A flat mixture of (weight, law) pairs. The weights need not add up to 1."""
    weights: dict[Distribution, float] = {}
    for weight, part in parts:
        inner = part if isinstance(part, Mixture) else Mixture((1.0,), (part,))
        for share, law in zip(inner.weights, inner.parts, strict=True):
            if weight * share > 0:
                weights[law] = weights.get(law, 0.0) + weight * share
    if len(weights) == 1:
        return next(iter(weights))
    total = math.fsum(weights.values())
    return Mixture(tuple(weight / total for weight in weights.values()), tuple(weights))


def empirical(values: Iterable[float], weights: Iterable[float]) -> Deterministic | Empirical:
    merged: dict[float, float] = {}
    for value, weight in zip(values, weights, strict=True):
        if weight > 0:
            merged[value] = merged.get(value, 0.0) + weight
    ordered = sorted(merged)
    if len(ordered) == 1:
        return Deterministic(ordered[0])
    total = math.fsum(merged.values())
    return Empirical(tuple(ordered), tuple(merged[value] / total for value in ordered))


def rounded(law: Distribution, least: int) -> Deterministic | Empirical:
    """The law of a draw rounded to the nearest whole number (halves up), and at least `least`."""
    if isinstance(law, Deterministic | Empirical):
        atoms = law.atoms()
        most = max(atoms)
    else:
        atoms, most = {}, float(law.inverse_tail(1e-14))
    if most > limits.COUNT:
        raise ValueError(
            f"this count can exceed {limits.COUNT:,}, which is the limit. "
            "Use a smaller count, or a distribution with a shorter tail"
        )
    if atoms:
        return empirical((max(math.floor(x + 0.5), least) for x in atoms), atoms.values())
    counts = np.arange(least, max(math.ceil(most), least) + 1, dtype=float)
    beyond = law.tail(np.nextafter(counts[:-1] + 0.5, 0))
    return empirical(counts.tolist(), (-np.diff(beyond, prepend=1.0, append=0.0)).tolist())

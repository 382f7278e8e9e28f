"""Distributions built from the parameters that users give, each in its simplest form.

For example, a gamma with cv 1 is returned as an exponential, so that exact solvers recognise it.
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
    """Return the gamma distribution with this mean and coefficient of variation."""
    if cv == 0:
        return Deterministic(mean)
    shape = 1 / cv**2
    if math.isclose(shape, round(shape), rel_tol=1e-12):
        shape = round(shape)
    return Exponential(mean) if shape == 1 else Gamma(shape, mean / shape)


def lognormal(mean: float, cv: float) -> Distribution:
    """Return the lognormal distribution with this mean and coefficient of variation."""
    if cv == 0:
        return Deterministic(mean)
    log_variance = math.log1p(cv**2)
    return Lognormal(math.log(mean) - log_variance / 2, math.sqrt(log_variance))


def weibull(mean: float, cv: float) -> Distribution:
    """Return the Weibull distribution with this mean and cv. Its shape is found by bisection."""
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
    """Return the two-phase hyperexponential with balanced means (each phase has half the mean)."""
    if cv == 1:
        return Exponential(mean)
    fast_probability = (1 + math.sqrt((cv**2 - 1) / (cv**2 + 1))) / 2
    return mixture(
        (share, Exponential(mean / (2 * share)))
        for share in (fast_probability, 1 - fast_probability)
    )


def mixture(parts: Iterable[tuple[float, Distribution]]) -> Distribution:
    """Return a flat mixture of (weight, distribution) pairs. The weights are normalized."""
    weights: dict[Distribution, float] = {}
    for weight, part in parts:
        inner = part if isinstance(part, Mixture) else Mixture((1.0,), (part,))
        for share, distribution in zip(inner.weights, inner.parts, strict=True):
            if weight * share > 0:
                weights[distribution] = weights.get(distribution, 0.0) + weight * share
    if len(weights) == 1:
        return next(iter(weights))
    total = math.fsum(weights.values())
    return Mixture(tuple(weight / total for weight in weights.values()), tuple(weights))


def empirical(values: Iterable[float], weights: Iterable[float]) -> Deterministic | Empirical:
    """Return the discrete distribution on these values. The weights are normalized."""
    merged: dict[float, float] = {}
    for value, weight in zip(values, weights, strict=True):
        if weight > 0:
            merged[value] = merged.get(value, 0.0) + weight
    ordered = sorted(merged)
    if len(ordered) == 1:
        return Deterministic(ordered[0])
    total = math.fsum(merged.values())
    return Empirical(tuple(ordered), tuple(merged[value] / total for value in ordered))


def rounded(distribution: Distribution, least: int) -> Deterministic | Empirical:
    """Return the distribution of a draw rounded to a whole number (halves up), at least `least`."""
    if isinstance(distribution, Deterministic | Empirical):
        atoms = distribution.atoms()
        most = max(atoms)
    else:
        atoms, most = {}, float(distribution.inverse_tail(1e-14))
    if most > limits.COUNT:
        raise ValueError(
            f"this count can exceed {limits.COUNT:,}, which is the limit. "
            "Use a smaller count, or a distribution with a shorter tail"
        )
    if atoms:
        return empirical((max(math.floor(x + 0.5), least) for x in atoms), atoms.values())
    counts = np.arange(least, max(math.ceil(most), least) + 1, dtype=float)
    beyond = distribution.tail(np.nextafter(counts[:-1] + 0.5, 0))
    return empirical(counts.tolist(), (-np.diff(beyond, prepend=1.0, append=0.0)).tolist())

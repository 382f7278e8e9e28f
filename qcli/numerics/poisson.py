"""Poisson probabilities that stay accurate for any mean.

Runs of probabilities come from the ratio P(k) / P(k - 1) = mean / k, summed in logarithms and
normalized, as in Fox and Glynn (1988). Single probabilities come from `log_pmf`.
"""

import math

import numpy as np

from qcli.numerics.arrays import Floats

WINDOW_RADIUS = 8  # on the scale of sqrt(count); a probability beyond it is below exp(-100)
_NORMAL_FROM = 4e9  # above every capacity and population, so functions of the count are smooth
# log(k!) minus Stirling's approximation to it
_STIRLING_ERROR = np.array(
    [0.0]
    + [
        math.lgamma(k + 1) - (k + 0.5) * math.log(k) + k - math.log(math.tau) / 2
        for k in range(1, 32)
    ]
)


def log_pmf(k: float | Floats, mean: float | Floats) -> Floats:
    """log P(K = k) for a positive mean, by the saddle-point form of Loader (2000)."""
    k = np.asarray(k, dtype=float)
    n = np.maximum(k, 1.0)
    series = (1 / 12 - (1 / 360 - 1 / (1260 * n * n)) / (n * n)) / n
    stirling = np.where(n < 32, _STIRLING_ERROR[np.minimum(n, 31).astype(int)], series)
    excess = n - mean
    log_ratio = np.where(n > mean / 2, np.log1p(np.maximum(excess / mean, -0.5)), np.log(n / mean))
    return np.where(k == 0, -mean, excess - n * log_ratio - stirling - np.log(math.tau * n) / 2)


def term_count(mean: float) -> int:
    """How many counts, starting at 0, hold all but 1e-17 of the probability."""
    return math.ceil(mean + 8.6 * math.sqrt(mean) + 13) if mean else 1


def weights(means: Floats) -> Floats:
    """The probabilities of 0, 1, 2, ... with a row for each mean, as uniformization needs them."""
    # Tiny weights are set to 0, because products that underflow are very slow.
    return _probabilities(means, 0, term_count(float(means.max())), log_floor=-200)


def window(mean: float) -> tuple[int, Floats]:
    """The first count whose probability is not negligible, and the probabilities from there on."""
    if mean <= 0:
        return 0, np.ones(1)
    first = int(max(math.sqrt(mean) - WINDOW_RADIUS, 0) ** 2)
    return first, _probabilities(np.array([mean]), first, (math.sqrt(mean) + WINDOW_RADIUS) ** 2)[0]


def expectation_rule(mean: float) -> tuple[Floats, Floats]:
    """Counts and weights for the expectation of a bounded function of a Poisson count."""
    if mean == 0:
        return np.zeros(1), np.ones(1)
    if mean > _NORMAL_FROM:
        z = np.linspace(-9, 9, 73)
        density = np.exp(-z * z / 2)
        return np.round(mean + z * math.sqrt(mean)), density / density.sum()
    radius = 9 * math.sqrt(mean) + 40
    first = max(math.floor(mean - radius), 0)
    probabilities = _probabilities(np.array([mean]), first, mean + radius)[0]
    return first + np.arange(len(probabilities), dtype=float), probabilities


def tail_probabilities(probabilities: Floats) -> Floats:
    """P(K > k) from P(K = k), along the last axis."""
    tails = np.zeros(probabilities.shape)
    tails[..., :-1] = np.cumsum(probabilities[..., :0:-1], axis=-1)[..., ::-1]
    return tails


def _probabilities(means: Floats, first: int, end: float, log_floor: float = -math.inf) -> Floats:
    """The probabilities of first <= k < end, normalized over that range, a row for each mean."""
    counts = np.arange(first + 1, end)
    logs = np.zeros((len(means), len(counts) + 1))
    with np.errstate(divide="ignore"):
        np.cumsum(np.log(np.maximum(means, 0.0)[:, None] / counts), axis=1, out=logs[:, 1:])
    logs -= logs.max(axis=1, keepdims=True)
    relative = np.exp(logs, where=logs > log_floor, out=np.zeros(logs.shape))
    return np.asarray(relative / relative.sum(axis=1, keepdims=True))

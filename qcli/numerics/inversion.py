"""Probabilities from Laplace transforms and generating functions, each with its error.

This is the Fourier-series method of Abate and Whitt (1995). The series is summed under a smooth
taper, and its length is doubled until two sums agree. At a jump it gives the midpoint and cannot
tell, so take atoms out first. Close to a kink it converges slowly, and says so.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from qcli.numerics import accuracy
from qcli.numerics.accuracy import Approximate, InvertedProbability, ValueWithError
from qcli.numerics.arrays import Complexes, Floats

Transform = Callable[[Complexes], Complexes]

LIMIT = 1e-7  # the most error in a probability that still counts as exact
_DAMPING = 30.0  # the series adds exp(-30) f(5t) to f(t), and magnifies rounding by exp(30/4)
_FEWEST_TERMS, _MOST_TERMS = 96, 24_576


def label_probability(value: float, error: float, limit: float = LIMIT) -> float:
    """The value with its error, labelled approximate if the error is over the limit."""
    if error <= limit:
        return InvertedProbability(value, error)
    rough = Approximate(value, f"numerical inversion, good to about {error:.0e}")
    rough.error = error
    return rough


error_of = accuracy.error_of


def invert_laplace(
    transform: Transform, t: float, *, noise: float = 0.0, detail: float = math.inf
) -> float:
    """f(t) for t > 0, from its transform on an array of s. f is of order 1, as a probability is.

    `noise` is the relative error of the transform, beyond rounding. `detail` is the period of any
    ripple that f may have near t, such as a fixed service time: a short series would not see it.
    """
    return label_probability(*laplace_series(transform, t, noise=noise, detail=detail))


def invert_tail(gap: Transform, t: float, *, noise: float = 0.0, detail: float = math.inf) -> float:
    """P(X > t) for t > 0, from gap(s) = 1 - E[exp(-sX)]."""
    value, error = laplace_series(lambda s: gap(s) / s, t, noise=noise, detail=detail)
    return label_probability(min(max(value, 0.0), 1.0), error)


def laplace_series(
    transform: Transform,
    t: float,
    *,
    noise: float = 0.0,
    detail: float = math.inf,
    most_terms: int = _MOST_TERMS,
) -> ValueWithError:
    """As `invert_laplace`, but gives the value and its error, for sums of several inversions."""
    return _Series(transform, t).sum_at(t, noise, detail, most_terms)


class LaplaceInverse:
    """`laplace_series` for many t. Times within a factor of 2 share the values of the transform."""

    def __init__(
        self,
        transform: Transform,
        *,
        noise: float = 0.0,
        detail: float = math.inf,
        most_terms: int = _MOST_TERMS,
    ) -> None:
        self._transform, self._settings = transform, (noise, detail, most_terms)
        self._series: dict[float, _Series] = {}

    def __call__(self, t: float) -> ValueWithError:
        reach = 2.0 ** math.ceil(math.log2(t))
        if reach not in self._series:
            self._series[reach] = _Series(self._transform, reach, 2 * _FEWEST_TERMS)
        return self._series[reach].sum_at(t, *self._settings)


class _Series:
    """The Fourier series of exp(-at) f(t) over four times `reach`, which serves up to `reach`."""

    def __init__(self, transform: Transform, reach: float, fewest: int = _FEWEST_TERMS) -> None:
        self.transform, self.reach, self.fewest = transform, reach, fewest
        self.values = np.empty(0, dtype=complex)

    def sum_at(self, t: float, noise: float, detail: float, most_terms: int) -> ValueWithError:
        count = 2 * self.fewest
        while count < 16 * self.reach / detail <= 2 * most_terms:
            count *= 2
        while True:
            terms = self.terms(t, count)
            value, error = _tapered_sum(terms.real)
            floor = _rounding(terms, noise)
            # Long series are worth their cost only to get well under the limit.
            enough = max(floor, 1e-11 if count < 700 else LIMIT * min(abs(value), 0.1))
            if not error > enough or count >= most_terms:
                return ValueWithError(value, error + floor)
            count *= 2

    def terms(self, t: float, count: int) -> Complexes:
        if count > len(self.values):
            fresh = self.transform(_abscissae(count)[len(self.values) :] / self.reach)
            self.values = np.concatenate([self.values, fresh])
        terms = self.values[:count] * np.exp(_abscissae(count) * (t / self.reach))
        terms[0] /= 2
        return np.asarray(terms / (2 * self.reach))


def _tapered_sum(terms: Floats) -> tuple[float, float]:
    count = len(terms)
    fine, coarse, coarsest = (float(terms[:n] @ _taper(n)) for n in (count, count // 2, count // 4))
    change = abs(fine - coarse)
    # At a kink the error falls as 1 / count, and extrapolation removes it. Just beside one the
    # extrapolations agree on a wrong value, which is off by about the geometric mean below.
    drift = abs(2 * fine - 3 * coarse + coarsest)
    extrapolated_error = 2 * drift + 4 * math.sqrt(drift * change)
    if extrapolated_error < change / 10:
        return 2 * fine - coarse, extrapolated_error
    return fine, 2 * change


def _rounding(terms: Complexes, noise: float) -> float:
    return math.sqrt(np.vdot(terms, terms).real) * (4e-15 + noise) + math.exp(-_DAMPING)


def invert_generating(generating: Transform, n: int, *, noise: float = 0.0) -> float:
    """The coefficient of z^n, a probability. `generating` takes an array of 1 - z, not of z, so
    that no digits are lost near z = 1, where a large n is decided."""
    if n == 0:
        return label_probability(float(generating(np.ones(1, dtype=complex))[0].real), noise)

    def transform(s: Complexes) -> Complexes:
        return generating(-np.expm1(-s))

    if 2 * n > _MOST_TERMS:
        return invert_laplace(transform, n, noise=noise)
    terms = _Series(transform, n).terms(n, 2 * n + 1)  # half of the circle
    terms[-1] /= 2
    return label_probability(float(terms.real.sum()), _rounding(terms, noise))


@lru_cache(maxsize=32)
def _abscissae(count: int) -> Complexes:
    return np.asarray(_DAMPING / 4 + 0.5j * math.pi * np.arange(count))


@cache
def _taper(count: int) -> Floats:
    return np.array([math.erfc(5.8 * (2 * k / count - 1)) / 2 for k in range(count)])

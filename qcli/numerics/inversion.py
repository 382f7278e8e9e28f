"""Numerical inversion of Laplace transforms and generating functions, with error estimates.

This is the Fourier-series method of Abate and Whitt (1995). The series is summed under a smooth
window, and its length is doubled until two sums agree. At a jump it converges to the midpoint with
no warning, so callers must remove atoms first. Near a kink it converges slowly, and the error
estimate shows that.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from qcli.numerics.accuracy import MAX_EXACT_ERROR, Approximate, InvertedProbability, ValueWithError
from qcli.numerics.arrays import Complexes, Floats

Transform = Callable[[Complexes], Complexes]

_DAMPING = 30.0  # the series adds exp(-30) f(5t) to f(t), and magnifies rounding by exp(30/4)
_MIN_TERMS, _MAX_TERMS = 96, 24_576


def label_probability(value: float, error: float, limit: float = MAX_EXACT_ERROR) -> float:
    """The value with its error, labelled approximate if the error is over the limit."""
    if error <= limit:
        return InvertedProbability(value, error)
    return Approximate(value, f"numerical inversion, good to about {error:.0e}", error)


def invert_laplace(
    transform: Transform, t: float, *, noise: float = 0.0, detail: float = math.inf
) -> float:
    """f(t) for t > 0, from its Laplace transform. f must be of order 1, like a probability.

    `noise` is the relative error of the transform, apart from rounding. `detail` is the period of
    any oscillation that f may have near t, such as a fixed service time, which a short series would
    miss.
    """
    return label_probability(*laplace_series(transform, t, noise=noise, detail=detail))


def invert_tail(
    one_minus_lst: Transform, t: float, *, noise: float = 0.0, detail: float = math.inf
) -> float:
    """P(X > t) for t > 0, from the function 1 - E[exp(-sX)]."""
    value, error = laplace_series(lambda s: one_minus_lst(s) / s, t, noise=noise, detail=detail)
    return label_probability(min(max(value, 0.0), 1.0), error)


def laplace_series(
    transform: Transform,
    t: float,
    *,
    noise: float = 0.0,
    detail: float = math.inf,
    most_terms: int = _MAX_TERMS,
) -> ValueWithError:
    """Like `invert_laplace`, but with no label, for callers that add several inversions."""
    return _FourierSeries(transform, t).sum_at(t, noise, detail, most_terms)


def octave_end(t: float, scale: float) -> float:
    """Round t up to `scale` times a power of 2, unless it is over one only by rounding."""
    return scale * 2.0 ** math.ceil(math.log2(t) - math.log2(scale) - 1e-9)


class LaplaceInverse:
    """`laplace_series` for many t. Times within a factor of 2 share values of the transform.

    `scale` is any typical time of the model. It keeps the error independent of the time unit.
    """

    def __init__(
        self,
        transform: Transform,
        *,
        noise: float = 0.0,
        detail: float = math.inf,
        most_terms: int = _MAX_TERMS,
        scale: float = 1.0,
    ) -> None:
        self._scale = scale
        self._transform, self._settings = transform, (noise, detail, most_terms)
        self._series: dict[float, _FourierSeries] = {}

    def __call__(self, t: float) -> ValueWithError:
        horizon = octave_end(t, self._scale)
        if horizon not in self._series:
            self._series[horizon] = _FourierSeries(self._transform, horizon, 2 * _MIN_TERMS)
        return self._series[horizon].sum_at(t, *self._settings)


class _FourierSeries:
    """The Fourier series of exp(-at) f(t) with period 4 * horizon, for use up to `horizon`."""

    def __init__(self, transform: Transform, horizon: float, min_terms: int = _MIN_TERMS) -> None:
        self.transform, self.horizon, self.min_terms = transform, horizon, min_terms
        self.values = np.empty(0, dtype=complex)

    def sum_at(self, t: float, noise: float, detail: float, most_terms: int) -> ValueWithError:
        count = 2 * self.min_terms
        while count < 16 * self.horizon / detail <= 2 * most_terms:
            count *= 2
        while True:
            terms = self.terms(t, count)
            value, error = _tapered_sum(terms.real)
            floor = _rounding_error(terms, noise)
            # Long series are worth their cost only to get well under the limit.
            tolerance = max(floor, 1e-11 if count < 700 else MAX_EXACT_ERROR * min(abs(value), 0.1))
            if not error > tolerance or count >= most_terms:
                return ValueWithError(value, error + floor)
            count *= 2

    def terms(self, t: float, count: int) -> Complexes:
        if count > len(self.values):
            new_values = self.transform(_abscissae(count)[len(self.values) :] / self.horizon)
            self.values = np.concatenate([self.values, new_values])
        terms = self.values[:count] * np.exp(_abscissae(count) * (t / self.horizon))
        terms[0] /= 2
        return np.asarray(terms / (2 * self.horizon))


def _tapered_sum(terms: Floats) -> tuple[float, float]:
    """The windowed sum and its error, estimated from the sums of half and a quarter as many."""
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


def _rounding_error(terms: Complexes, noise: float) -> float:
    """The error that more terms cannot remove: rounding, noise and aliasing."""
    return math.sqrt(np.vdot(terms, terms).real) * (4e-15 + noise) + math.exp(-_DAMPING)


def invert_generating(generating: Transform, n: int, *, noise: float = 0.0) -> float:
    """The coefficient of z^n in a probability generating function.

    `generating` takes an array of 1 - z, not of z. That keeps the precision near z = 1, which
    determines the coefficients for large n.
    """
    if n == 0:
        return label_probability(float(generating(np.ones(1, dtype=complex))[0].real), noise)

    def transform(s: Complexes) -> Complexes:
        return generating(-np.expm1(-s))

    if 2 * n > _MAX_TERMS:
        return invert_laplace(transform, n, noise=noise)
    terms = _FourierSeries(transform, n).terms(n, 2 * n + 1)  # half of the circle
    terms[-1] /= 2
    return label_probability(float(terms.real.sum()), _rounding_error(terms, noise))


@lru_cache(maxsize=32)
def _abscissae(count: int) -> Complexes:
    return np.asarray(_DAMPING / 4 + 0.5j * math.pi * np.arange(count))


@cache
def _taper(count: int) -> Floats:
    return np.array([math.erfc(5.8 * (2 * k / count - 1)) / 2 for k in range(count)])

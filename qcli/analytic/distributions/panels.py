"""The tail P(X > x) of any distribution as a piecewise polynomial, to about 13 digits.

Each polynomial has an exact Laplace transform, so the transform is equally accurate at every
frequency.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache, cached_property, lru_cache

import numpy as np

from qcli.model.distributions import Distribution, Triangular, Uniform
from qcli.numerics.accuracy import ValueWithError
from qcli.numerics.arrays import Bools, Complexes, Floats, Ints
from qcli.numerics.quadrature import (
    gauss_rule,
    integrate,
    panel_points,
    split_points,
)

_ORDER = 16  # coefficients of a panel's polynomial
_SERIES_TERMS, _SERIES_RADIUS = 30, 3.0  # 3^30 / 30! is below rounding
# The tail probabilities at which the first panels end.
_LEVELS = (1 - 1e-15, 1 - 1e-9, 1 - 1e-4, 0.9, 0.5, 0.1, 1e-3, 1e-7, 1e-13, 1e-21, 1e-30, 1e-120)
TAIL_CUTOFF = 1e100  # tails are cut off here
_BLOCK = 30_000  # panels times arguments in one array operation


class LegendreTail:
    """A tail as a Legendre series on each panel, in a variable that runs from -1 to 1.

    Unlike `piecewise.fit`, it has a small relative error in every panel, however far out. `error`
    is the relative error of the area under it, and `beyond` is the probability past the last edge.
    """

    def __init__(self, distribution: Distribution) -> None:
        from qcli.numerics.piecewise import Piecewise  # closed forms should not pay for the import

        self.edges, self.series = _fit_series(distribution)
        self._curve = Piecewise(self.edges, self.series @ _to_chebyshev())
        self.half_widths = np.diff(self.edges) / 2
        area = self.half_widths @ self.series[:, 0]
        self.error = float(self.half_widths @ _truncation_error(self.series) / area)
        self.beyond = float(distribution.tail(self.edges[-1]))

    @cached_property
    def _expansions(self) -> tuple[Floats, Floats, Floats]:
        moments, at_left, at_right = (table @ self.series.T for table in _moments_and_derivatives())
        return moments, at_left, at_right

    def one_minus_lst(self, s: Complexes) -> Complexes:
        """1 - E[exp(-sX)] for a flat array of s."""
        step = max(1, _BLOCK // len(self.half_widths))
        blocks = [
            self._one_minus_lst_block(s[first : first + step]) for first in range(0, len(s), step)
        ]
        return np.concatenate(blocks) if blocks else s

    def _one_minus_lst_block(self, s: Complexes) -> Complexes:
        """s times the integral of exp(-sx) P(X > x).

        It uses a power series on panels where the exponential changes little, and integration by
        parts on the others.
        """
        active = int(np.searchsorted(self.edges[:-1] * s.real.min(), 50.0))
        moments, at_left, at_right = self._expansions
        size, half_widths = np.abs(s), self.half_widths[:active]
        narrow = np.flatnonzero(half_widths * size.min() <= _SERIES_RADIUS)
        w, small, shift = self._grid(s, narrow)
        series = w * np.exp(-w) * _horner(moments[:, narrow], np.where(small, -w, 0.0))
        total = np.where(small, shift * series, 0.0).sum(axis=1)
        wide = np.flatnonzero(half_widths * size.max() > _SERIES_RADIUS)
        w, small, shift = self._grid(s, wide)
        inverse = np.asarray(1 / np.where(small, 1.0, w), complex)
        ends = _horner(at_left[:, wide], inverse)
        ends -= np.exp(-2 * w) * _horner(at_right[:, wide], inverse)
        return np.asarray(total + np.where(small, 0.0, shift * ends).sum(axis=1))

    def _grid(self, s: Complexes, panels: Ints) -> tuple[Complexes, Bools, Complexes]:
        """For each s and panel: w = s times the half-width, whether w is small, exp(-s left)."""
        half_widths = self.half_widths[panels]
        small = np.abs(s)[:, None] * half_widths <= _SERIES_RADIUS
        return s[:, None] * half_widths, small, np.exp(-s[:, None] * self.edges[panels])

    def area(self, x: Floats) -> Floats:
        """The integral of the tail from 0 to x, which is E[min(X, x)]."""
        return self._curve.integral(np.minimum(x, self.edges[-1]))

    def tail(self, x: Floats) -> Floats:
        return np.where(x < self.edges[-1], self._curve(np.minimum(x, self.edges[-1])), 0.0)

    def expectation(self, f: Callable[[Floats], Floats], kinks: Iterable[float]) -> ValueWithError:
        """E[f(X)], for an `f` that is smooth between `kinks`."""
        inside = [kink for kink in kinks if 0 < kink < self.edges[-1]]
        smooth = integrate(lambda x: f(x) * self._density(x), [*self.edges.tolist(), *inside])
        places, masses = self._jumps
        value = smooth.value + (float(masses @ f(places)) if len(masses) else 0.0)
        cut_off = 1e3 * self.beyond * abs(f(self.edges[-1:])[0]) if self.beyond else 0.0
        return ValueWithError(value, float(smooth.error + cut_off + 1e-11 * abs(value)))

    def rule(self) -> tuple[Floats, Floats]:
        """Nodes and weights for expectations of functions that are smooth on each panel."""
        nodes = panel_points(self.edges[:-1], self.edges[1:], _ORDER).ravel()
        weights = np.outer(self.half_widths, gauss_rule(_ORDER)[1]).ravel() * self._density(nodes)
        places, masses = self._jumps
        return np.r_[nodes, places], np.r_[weights, masses]

    @cached_property
    def _density(self) -> Callable[[Floats], Floats]:
        return self._curve.derivative().times(-1)

    @cached_property
    def _jumps(self) -> tuple[Floats, Floats]:
        """Where the fit drops between panels, and how far: atoms, and a singularity at 0."""
        _, at_left, at_right = self._expansions
        before = np.r_[1.0, at_right[0]]
        masses = before - np.r_[at_left[0], 0.0]
        significant = np.abs(masses) > 1e-13 * np.abs(before)
        return self.edges[significant], masses[significant]


fit_tail = lru_cache(maxsize=4096)(LegendreTail)


def _fit_series(distribution: Distribution) -> tuple[Floats, Floats]:
    """The edges and the series. Panels are split until converged or limited by rounding."""
    from qcli.numerics.piecewise import refine_panels

    quantiles = np.clip(
        distribution.inverse_tail(np.array(_LEVELS) * distribution.tail(0.0)), 1e-150, TAIL_CUTOFF
    )
    floor = quantiles[_LEVELS.index(0.5)] / 1000
    if quantiles[-2] * _LEVELS[-2] < 1e-19 * floor:  # only a heavy tail has area further out
        quantiles = quantiles[:-1]
    if isinstance(distribution, Uniform | Triangular):  # polynomials already
        quantiles = quantiles[:0]
    edges = np.array(sorted({0.0, *quantiles.tolist(), *distribution.kinks()}))

    def fit_panels(left: Floats, right: Floats) -> tuple[Floats, Bools]:
        values = distribution.tail(panel_points(left, right, _ORDER))
        series = values @ _to_legendre()
        noise = 2e-15 * np.maximum(right, floor) / (right - left)
        converged = _truncation_error(series) <= values[:, 0] * np.maximum(1e-13, noise)
        return series, converged | (len(left) > 2000)  # a noisy tail stops here with a large error

    return refine_panels(edges, fit_panels, split_points)


def _truncation_error(series: Floats) -> Floats:
    return np.asarray(np.abs(series[:, -2:]).sum(axis=1))


def _horner(coefficients: Floats, x: Complexes) -> Complexes:
    total = np.zeros_like(x)
    for row in coefficients[::-1]:
        total *= x
        total += row
    return total


@cache
def _to_legendre() -> Floats:
    """The matrix that turns values at the Gauss nodes into Legendre coefficients."""
    nodes, _ = gauss_rule(_ORDER)
    return np.asarray(np.linalg.inv(np.polynomial.legendre.legvander(nodes, _ORDER - 1)).T)


@cache
def _to_chebyshev() -> Floats:
    """The triangular matrix that turns Legendre coefficients into Chebyshev coefficients."""
    # P_n(cos t) is the sum over k of c_k c_(n-k) cos((n - 2k) t), with c_k = C(2k, k) / 4^k.
    matrix = np.zeros((_ORDER, _ORDER))
    for n in range(_ORDER):
        for k in range(n + 1):
            matrix[n, abs(n - 2 * k)] += math.comb(2 * k, k) * math.comb(2 * (n - k), n - k) / 4**n
    return matrix


@cache
def _moments_and_derivatives() -> tuple[Floats, Floats, Floats]:
    """The k-th moment over k!, and the k-th derivatives at -1 and at 1, in row k of three tables.

    Each has a column for each Legendre polynomial.
    """
    factorial = math.factorial
    moments, at_right = np.zeros((_SERIES_TERMS, _ORDER)), np.zeros((_ORDER, _ORDER))
    for n in range(_ORDER):
        for k in range(n, _SERIES_TERMS, 2):
            moments[k, n] = (
                2 ** (n + 1)
                * factorial((k + n) // 2)
                / factorial((k - n) // 2)
                / factorial(k + n + 1)
            )
        for k in range(n + 1):
            at_right[k, n] = factorial(n + k) / (2**k * factorial(k) * factorial(n - k))
    signs = (-1.0) ** np.arange(_ORDER)
    return moments, at_right * np.outer(signs, signs), at_right

"""The tail P(X > x) of any distribution as polynomials on panels, good to about 13 digits.

Each polynomial is transformed exactly, so a transform is as good at any frequency.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache, cached_property, lru_cache

import numpy as np

from qcli.model.distributions import Distribution, Triangular, Uniform
from qcli.numerics.arrays import Complexes, Floats
from qcli.numerics.quadrature import (
    Integral,
    gauss_rule,
    halfway,
    integrate,
    panel_points,
)

_ORDER = 16  # coefficients of a panel's polynomial
_SERIES_TERMS, _SERIES_REACH = 30, 3.0  # 3^30 / 30! is below rounding
_LEVELS = (1 - 1e-15, 1 - 1e-9, 1 - 1e-4, 0.9, 0.5, 0.1, 1e-3, 1e-7, 1e-13, 1e-21, 1e-30, 1e-120)
TAIL_CUTOFF = 1e100  # tails are cut off here
_BLOCK = 30_000  # panels times arguments that are worked on at once


class LegendreTail:
    """A tail as a Legendre series on each panel, in a variable that runs from -1 to 1."""

    def __init__(self, law: Distribution) -> None:
        left, right, self.series = _refine(law)
        self.edges = np.r_[left, right[-1]]
        self.half = (right - left) / 2
        self.areas = 2 * self.half * self.series[:, 0]
        self.error = float(2 * self.half @ _misfit(self.series) / self.areas.sum())
        self.beyond = float(law.tail(right[-1]))

    @cached_property
    def _expansions(self) -> tuple[Floats, Floats, Floats]:
        moments, at_left, at_right = (table @ self.series.T for table in _tables())
        return moments, at_left, at_right

    def one_minus_lst(self, s: Complexes) -> Complexes:
        step = max(1, _BLOCK // len(self.half))
        blocks = [self._gap(s[first : first + step]) for first in range(0, len(s), step)]
        return np.concatenate(blocks) if blocks else s

    def _gap(self, s: Complexes) -> Complexes:
        """s times the integral of exp(-sx) tail(x): a power series on the panels over which the
        exponential changes little, and integration by parts on the others."""
        live = int(np.searchsorted(self.edges[:-1] * s.real.min(), 50.0))
        moments, at_left, at_right = self._expansions
        size, half = np.abs(s), self.half[:live]
        narrow = np.flatnonzero(half * size.min() <= _SERIES_REACH)
        w, slow, shift = self._grid(s, narrow)
        series = w * np.exp(-w) * _horner(moments[:, narrow], np.where(slow, -w, 0.0))
        total = np.where(slow, shift * series, 0.0).sum(axis=1)
        wide = np.flatnonzero(half * size.max() > _SERIES_REACH)
        w, slow, shift = self._grid(s, wide)
        inverse = np.asarray(1 / np.where(slow, 1.0, w), complex)
        ends = _horner(at_left[:, wide], inverse)
        ends -= np.exp(-2 * w) * _horner(at_right[:, wide], inverse)
        return np.asarray(total + np.where(slow, 0.0, shift * ends).sum(axis=1))

    def _grid(self, s: Complexes, panels: np.ndarray) -> tuple[Complexes, np.ndarray, Complexes]:
        """For each s and panel: s times half the width, whether that is small, and exp(-s left)."""
        half = self.half[panels]
        slow = np.abs(s)[:, None] * half <= _SERIES_REACH
        return s[:, None] * half, slow, np.exp(-s[:, None] * self.edges[panels])

    def area(self, x: Floats) -> Floats:
        panel, place = self._locate(np.minimum(x, self.edges[-1]))
        before = np.concatenate([[0.0], np.cumsum(self.areas)])
        return np.asarray(before[panel] + self.half[panel] * _at(self._integrals, panel, place))

    def tail(self, x: Floats) -> Floats:
        inside = _at(self.series, *self._locate(np.minimum(x, self.edges[-1])))
        return np.where(x < self.edges[-1], inside, 0.0)

    @cached_property
    def _integrals(self) -> Floats:
        return np.asarray(np.polynomial.legendre.legint(self.series, lbnd=-1, axis=1), float)

    def expectation(self, f: Callable[[Floats], Floats], kinks: Iterable[float]) -> Integral:
        inside = [kink for kink in kinks if 0 < kink < self.edges[-1]]
        smooth = integrate(lambda x: f(x) * self._density(x), [*self.edges.tolist(), *inside])
        places, steps = self._steps
        value = smooth.value + (float(steps @ f(places)) if len(steps) else 0.0)
        cut_off = 1e3 * self.beyond * abs(f(self.edges[-1:])[0]) if self.beyond else 0.0
        return Integral(value, float(smooth.error + cut_off + 1e-11 * abs(value)))

    def rule(self) -> tuple[Floats, Floats]:
        nodes = panel_points(self.edges[:-1], self.edges[1:], _ORDER).ravel()
        weights = np.outer(self.half, gauss_rule(_ORDER)[1]).ravel() * self._density(nodes)
        places, steps = self._steps
        return np.r_[nodes, places], np.r_[weights, steps]

    def _density(self, x: Floats) -> Floats:
        return -_at(self._slopes, *self._locate(x))

    @cached_property
    def _slopes(self) -> Floats:
        return np.asarray(np.polynomial.legendre.legder(self.series, axis=1) / self.half[:, None])

    @cached_property
    def _steps(self) -> tuple[Floats, Floats]:
        """The falls between panels: atoms, and what a polynomial misses of a peak at 0."""
        _, at_left, at_right = self._expansions
        before = np.r_[1.0, at_right[0]]
        steps = before - np.r_[at_left[0], 0.0]
        real = np.abs(steps) > 1e-13 * np.abs(before)
        return self.edges[real], steps[real]

    def _locate(self, x: Floats) -> tuple[np.ndarray, Floats]:
        panel = np.clip(np.searchsorted(self.edges, x, side="right") - 1, 0, len(self.half) - 1)
        return panel, (x - self.edges[panel]) / self.half[panel] - 1


fit_tail = lru_cache(maxsize=4096)(LegendreTail)


def _refine(law: Distribution) -> tuple[Floats, Floats, Floats]:
    """Split panels until each series has converged, or is down to the noise of its arguments."""
    marks = np.clip(law.inverse_tail(np.array(_LEVELS) * law.tail(0.0)), 1e-150, TAIL_CUTOFF)
    floor = marks[_LEVELS.index(0.5)] / 1000
    if marks[-2] * _LEVELS[-2] < 1e-19 * floor:  # only a heavy tail has area further out
        marks = marks[:-1]
    if isinstance(law, Uniform | Triangular):  # polynomials already
        marks = marks[:0]
    edges = np.array(sorted({0.0, *marks.tolist(), *law.kinks()}))
    left, right = edges[:-1], edges[1:]
    done: list[tuple[Floats, Floats, Floats]] = []
    while len(left):
        values = law.tail(panel_points(left, right, _ORDER))
        series = values @ _analysis()
        noise = 2e-15 * np.maximum(right, floor) / (right - left)
        good = _misfit(series) <= values[:, 0] * np.maximum(1e-13, noise)
        good |= len(left) > 2000  # a noisy tail never converges; `error` then says so
        done.append((left[good], right[good], series[good]))
        left, right = left[~good], right[~good]
        middle = halfway(left, right)
        left, right = np.r_[left, middle], np.r_[middle, right]
    left, right, series = (np.concatenate(part) for part in zip(*done, strict=True))
    order = np.argsort(left)
    return left[order], right[order], series[order]


def _misfit(series: Floats) -> Floats:
    return np.asarray(np.abs(series[:, -2:]).sum(axis=1))


def _at(series: Floats, panel: np.ndarray, place: Floats) -> Floats:
    return np.asarray(np.polynomial.legendre.legval(place, series.T[:, panel], tensor=False))


def _horner(coefficients: Floats, x: Complexes) -> Complexes:
    total = np.zeros_like(x)
    for row in coefficients[::-1]:
        total *= x
        total += row
    return total


@cache
def _analysis() -> Floats:
    """Turns values at the Gauss nodes into Legendre coefficients."""
    nodes, _ = gauss_rule(_ORDER)
    return np.asarray(np.linalg.inv(np.polynomial.legendre.legvander(nodes, _ORDER - 1)).T)


@cache
def _tables() -> tuple[Floats, Floats, Floats]:
    """Of each Legendre polynomial (columns): its k-th moment over k!, and its k-th derivative at
    -1 and at 1 (rows)."""
    fact = math.factorial
    moments, at_right = np.zeros((_SERIES_TERMS, _ORDER)), np.zeros((_ORDER, _ORDER))
    for n in range(_ORDER):
        for k in range(n, _SERIES_TERMS, 2):
            moments[k, n] = 2 ** (n + 1) * fact((k + n) // 2) / fact((k - n) // 2) / fact(k + n + 1)
        for k in range(n + 1):
            at_right[k, n] = fact(n + k) / (2**k * fact(k) * fact(n - k))
    signs = (-1.0) ** np.arange(_ORDER)
    return moments, at_right * np.outer(signs, signs), at_right

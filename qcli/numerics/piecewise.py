"""Piecewise polynomials: Chebyshev series on adjacent intervals, which are called panels.

A function in this form can be evaluated, integrated and differentiated quickly and precisely.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.numerics.quadrature import gauss_rule

Function = Callable[[Floats], Floats]

POINTS = 16  # Chebyshev points, and coefficients, in a panel
# Turns the values at those points into coefficients.
TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(POINTS), POINTS - 1))
_UNIT_POINTS = (chebyshev.chebpts2(POINTS) + 1) / 2
_GAUSS_POINTS, _GAUSS_WEIGHTS = gauss_rule(12)
_INSET = 1e-14  # a panel's ends are sampled just inside it, so that a jump there is not seen
_MIN_RELATIVE_WIDTH = 1e-12
_MAX_SPLITS = 4_000


@dataclass(frozen=True)
class Piecewise:
    """A piecewise polynomial. Outside its edges it keeps its value at the nearer one."""

    edges: Floats
    coefficients: Floats  # Chebyshev, a row for each panel
    error: float = 0.0  # an estimate of the integral of the absolute error

    def __call__(self, x: Floats) -> Floats:
        panel, position = self._locate(x)
        # Clenshaw's recurrence
        b2 = b1 = np.zeros(np.shape(x))
        for column in self.coefficients.T[:0:-1]:
            b1, b2 = column[panel] + 2 * position * b1 - b2, b1
        return np.asarray(self.coefficients[panel, 0] + (position * b1 - b2))

    def _locate(self, x: Floats) -> tuple[Ints, Floats]:
        """The panel of each x, and the position in it from -1 to 1."""
        panel = np.searchsorted(self.edges[1:-1], x, side="right")
        low, high = self.edges[panel], self.edges[panel + 1]
        return panel, np.clip((2 * x - low - high) / (high - low), -1.0, 1.0)

    @cached_property
    def remainder(self) -> "Piecewise":
        """The integral from x to the last edge. Summing from there keeps a far tail precise."""
        integrals = -chebyshev.chebint(self.coefficients, lbnd=1, axis=1) * self._half_widths
        areas = integrals @ (-1.0) ** np.arange(integrals.shape[1])
        integrals[:-1, 0] += np.cumsum(areas[:0:-1])[::-1]
        return Piecewise(self.edges, np.asarray(integrals, dtype=float))

    @cached_property
    def integral(self) -> "Piecewise":
        """The integral from the first edge to x."""
        integrals = chebyshev.chebint(self.coefficients, lbnd=-1, axis=1) * self._half_widths
        integrals[1:, 0] += np.cumsum(integrals[:-1].sum(axis=1))
        return Piecewise(self.edges, np.asarray(integrals, dtype=float))

    @property
    def total(self) -> float:
        """The integral over all the panels."""
        return float(self.remainder(self.edges[:1])[0])

    def derivative(self) -> "Piecewise":
        slopes = chebyshev.chebder(self.coefficients, axis=1) / self._half_widths
        return Piecewise(self.edges, np.asarray(slopes, dtype=float))

    def times(self, factor: float) -> "Piecewise":
        return Piecewise(self.edges, self.coefficients * factor, self.error * abs(factor))

    @property
    def _half_widths(self) -> Floats:
        return np.diff(self.edges)[:, None] / 2


def sample_points(low: Floats, high: Floats) -> Floats:
    """The Chebyshev points of each panel, a row for each."""
    points = low[:, None] + (high - low)[:, None] * _UNIT_POINTS
    points[:, 0] += low * _INSET + 1e-300
    points[:, -1] -= high * _INSET
    return points


def panel_basis(x: Floats, low: float, high: float) -> Floats:
    """The Chebyshev polynomials of the panel from `low` to `high` at `x`, along a new last axis."""
    return np.asarray(chebyshev.chebvander((2 * x - low - high) / (high - low), POINTS - 1))


def truncation_error(coefficients: Floats) -> Floats:
    """An estimate of the error of each series: the largest of its last three coefficients."""
    return np.asarray(np.abs(coefficients[..., -3:]).max(axis=-1))


def refine_panels(
    edges: Floats,
    fit_panels: Callable[[Floats, Floats], tuple[Floats, Bools]],
    split: Callable[[Floats, Floats], Floats] = lambda low, high: (low + high) / 2,
) -> tuple[Floats, Floats]:
    """Split panels until all are accepted. Returns the edges and a row of coefficients for each.

    `fit_panels(low, high)` gives the coefficients of those panels and whether each is accepted.
    """
    low, high = edges[:-1], edges[1:]
    accepted: list[tuple[Floats, Floats]] = []
    while len(low):
        coefficients, done = fit_panels(low, high)
        accepted.append((low[done], coefficients[done]))
        low, high = low[~done], high[~done]
        middle = split(low, high)
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    lows, rows = (np.concatenate(part) for part in zip(*accepted, strict=True))
    order = np.argsort(lows)
    return np.append(lows[order], edges[-1]), rows[order]


def fit(
    f: Function, edges: Floats, tolerance: float = 1e-12, *, by_area: bool = False
) -> Piecewise:
    """Interpolate `f`, to within `tolerance` times its maximum or, with `by_area`, its integral."""
    size, splits = 0.0, 0

    def fit_panels(low: Floats, high: Floats) -> tuple[Floats, Bools]:
        nonlocal size, splits
        values, width = f(sample_points(low, high)), high - low
        coefficients = values @ TO_COEFFICIENTS.T
        weight = width if by_area else np.ones_like(width)
        seen = np.abs(values).mean(axis=1) @ width if by_area else np.abs(values).max()
        size = max(size, float(seen))
        # The rounding of the argument limits the accuracy of a steep function.
        rounding = 10 * _INSET * high * np.ptp(values, axis=1) / width
        done = (truncation_error(coefficients) - rounding) * weight <= tolerance * size
        done |= (width <= _MIN_RELATIVE_WIDTH * np.maximum(high, edges[1])) | (splits > _MAX_SPLITS)
        splits += int(np.count_nonzero(~done))
        return coefficients, done

    refined, rows = refine_panels(edges, fit_panels)
    return Piecewise(refined, rows, float(truncation_error(rows) @ np.diff(refined)))


def merged_edges(low: float, high: float, *points: Iterable[float] | Floats) -> Floats:
    """Sorted edges: `low`, the `points` between the two without near duplicates, and `high`."""
    inner = np.sort(np.concatenate([[low], *(np.asarray(part, dtype=float) for part in points)]))
    inner = inner[(inner >= low) & (inner < high * (1 - _MIN_RELATIVE_WIDTH))]
    distinct = np.diff(inner) > _MIN_RELATIVE_WIDTH * inner[1:]
    return np.concatenate([[low], inner[1:][distinct], [high]])


def doublings(low: float, high: float) -> Floats:
    """low, 2 low, 4 low, ... to past `high`. They suit exp(-s t) at every s, and power laws."""
    count = max(int(np.log2(high) - np.log2(low)), 0) + 2
    return np.asarray(low * 2.0 ** np.arange(count))


def gauss_points(edges: Floats) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights along a new axis, for sorted edges along the last axis."""
    half = np.diff(edges)[..., None] / 2
    return edges[..., :-1, None] + half * (1 + _GAUSS_POINTS), half * _GAUSS_WEIGHTS


def integrals_up_to(f: Function, edges: Floats, ends: Floats, columns: int) -> Floats:
    """The integral of `f` from the first edge to each end. `f` adds an axis of `columns` values."""
    ends = np.minimum(ends, edges[-1])
    cuts = np.union1d(edges[edges < ends.max()], ends)
    parts = [np.zeros((1, columns))]
    step = max(1, 50_000 // columns)
    for first in range(0, len(cuts) - 1, step):
        points, weights = gauss_points(cuts[first : first + step + 1])
        parts.append((weights[:, None, :] @ f(points))[:, 0])
    return np.asarray(np.cumsum(np.concatenate(parts), axis=0)[np.searchsorted(cuts, ends)])

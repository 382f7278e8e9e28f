"""Functions held as polynomials on panels, which makes their integrals cheap and precise."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev, legendre

from qcli.numerics.arrays import Floats

Function = Callable[[Floats], Floats]

POINTS = 16
TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(POINTS), POINTS - 1))
_SHARES = (chebyshev.chebpts2(POINTS) + 1) / 2
_GAUSS_POINTS, _GAUSS_WEIGHTS = legendre.leggauss(12)
_NUDGE = 1e-14  # a panel's ends are sampled just inside it, so that a jump there is not seen
_NARROWEST = 1e-12
_MOST_SPLITS = 4_000


@dataclass(frozen=True)
class Piecewise:
    """Outside its edges it keeps the value that it has at the nearer one."""

    edges: Floats
    coefficients: Floats  # Chebyshev, a row for each panel
    error: float = 0.0  # an estimate of the integral of the misfit

    def __call__(self, x: Floats) -> Floats:
        panel, place = self._locate(x)
        later = latest = np.zeros(np.shape(x))
        for column in self.coefficients.T[:0:-1]:
            latest, later = column[panel] + 2 * place * latest - later, latest
        return np.asarray(self.coefficients[panel, 0] + place * latest - later)

    def _locate(self, x: Floats) -> tuple[np.ndarray, Floats]:
        panel = np.searchsorted(self.edges[1:-1], x, side="right")
        low, high = self.edges[panel], self.edges[panel + 1]
        return panel, np.clip((2 * x - low - high) / (high - low), -1.0, 1.0)

    @cached_property
    def remainder(self) -> "Piecewise":
        """The integral from x to the last edge. Summed from there, a far tail keeps its digits."""
        falling = -chebyshev.chebint(self.coefficients, lbnd=1, axis=1) * self._half_widths
        areas = falling @ (-1.0) ** np.arange(falling.shape[1])
        falling[:-1, 0] += np.cumsum(areas[:0:-1])[::-1]
        return Piecewise(self.edges, np.asarray(falling, dtype=float))

    @property
    def total(self) -> float:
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
    """Where a function is sampled on each panel."""
    points = low[:, None] + (high - low)[:, None] * _SHARES
    points[:, 0] += low * _NUDGE + 1e-300
    points[:, -1] -= high * _NUDGE
    return points


def panel_basis(x: Floats, low: float, high: float) -> Floats:
    """Each polynomial of a panel at `x`, along one more axis."""
    return np.asarray(chebyshev.chebvander((2 * x - low - high) / (high - low), POINTS - 1))


def misfit(coefficients: Floats) -> Floats:
    return np.asarray(np.abs(coefficients[..., -3:]).max(axis=-1))


def fit(
    f: Function, edges: Floats, tolerance: float = 1e-12, *, by_area: bool = False
) -> Piecewise:
    """Halve panels until `f` is met to a share of its greatest value, or else of its area."""
    low, high = edges[:-1], edges[1:]
    kept: list[tuple[Floats, Floats, Floats]] = []
    size, splits, error = 0.0, 0, 0.0
    while len(low):
        values, width = f(sample_points(low, high)), high - low
        coefficients = values @ TO_COEFFICIENTS.T
        weight = width if by_area else np.ones_like(width)
        seen = np.abs(values).mean(axis=1) @ width if by_area else np.abs(values).max()
        size = max(size, float(seen))
        # A steep function cannot be met more closely than its argument is rounded.
        rounding = 10 * _NUDGE * high * np.ptp(values, axis=1) / width
        done = (misfit(coefficients) - rounding) * weight <= tolerance * size
        done |= (width <= _NARROWEST * np.maximum(high, edges[1])) | (splits > _MOST_SPLITS)
        kept.append((low[done], high[done], coefficients[done]))
        error += float(misfit(coefficients[done]) @ width[done])
        low, high = low[~done], high[~done]
        middle = (low + high) / 2
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        splits += len(middle)
    lows, highs, rows = (np.concatenate(part) for part in zip(*kept, strict=True))
    order = np.argsort(lows)
    return Piecewise(np.append(lows[order], highs.max()), rows[order], error)


def merged_edges(low: float, high: float, *points: Iterable[float] | Floats) -> Floats:
    """Edges from `low` to `high`, through those points that lie between and are not the same."""
    inner = np.sort(np.concatenate([[low], *(np.asarray(part, dtype=float) for part in points)]))
    inner = inner[(inner >= low) & (inner < high * (1 - _NARROWEST))]
    distinct = np.diff(inner) > _NARROWEST * inner[1:]
    return np.concatenate([[low], inner[1:][distinct], [high]])


def doublings(low: float, high: float) -> Floats:
    """From `low` to past `high`. Panels that double suit exp(-s t) at every s, and power laws."""
    count = max(int(np.log2(high) - np.log2(low)), 0) + 2
    return np.asarray(low * 2.0 ** np.arange(count))


def gauss(edges: Floats) -> tuple[Floats, Floats]:
    """Quadrature points and weights, with one more axis than `edges`, whose last is in order."""
    half = np.diff(edges)[..., None] / 2
    return edges[..., :-1, None] + half * (1 + _GAUSS_POINTS), half * _GAUSS_WEIGHTS


def integrals_up_to(f: Function, edges: Floats, ends: Floats, columns: int) -> Floats:
    """The integral of `f` from the first edge to each end. `f` adds an axis of so many columns."""
    ends = np.minimum(ends, edges[-1])
    cuts = np.union1d(edges[edges < ends.max()], ends)
    parts = [np.zeros((1, columns))]
    step = max(1, 50_000 // columns)
    for first in range(0, len(cuts) - 1, step):
        points, weights = gauss(cuts[first : first + step + 1])
        parts.append((weights[:, None, :] @ f(points))[:, 0])
    return np.asarray(np.cumsum(np.concatenate(parts), axis=0)[np.searchsorted(cuts, ends)])

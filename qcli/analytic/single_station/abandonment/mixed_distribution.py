"""A probability law as atoms and a piecewise density, for taking means and convolutions."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qcli.model.distributions import Distribution
from qcli.numerics.accuracy import Approximate
from qcli.numerics.arrays import Floats
from qcli.numerics.piecewise import Function, Piecewise, gauss_points, merged_edges
from qcli.policy.tail_curves import tail_curve

EXACT_ENOUGH = 1e-7  # an estimated error up to this leaves a figure exact, with room to spare
USELESS = 1e-2
_CELLS_AT_ONCE = 50_000


def graded(value: float, error: float) -> float:
    """Exact, rough, or NaN (no answer), by its estimated relative error."""
    if error <= EXACT_ENOUGH:
        return float(value)
    if error > USELESS:
        return math.nan
    return Approximate(value, f"the numerical error may be about {error:.0e} of the value")


@dataclass(frozen=True)
class Law:
    places: Floats  # of the atoms, in rising order
    masses: Floats
    density: Piecewise  # 0 outside its edges
    error: float = 0.0
    finite_moments: int = 2  # the first so many are finite
    # E[min(X, t)^order - end^order; X > end] of (order, t), where `end` is the last edge
    moment_beyond: Callable[[int, float], float] = lambda order, t: 0.0

    @classmethod
    def of(cls, distribution: Distribution) -> "Law":
        """What the fitted tail drops at an edge is an atom, so nothing is lost at a sharp turn."""
        tail = tail_curve(distribution)
        at_starts = tail.coefficients @ (-1.0) ** np.arange(tail.coefficients.shape[1])
        masses = np.append(1.0, tail.coefficients.sum(axis=1)) - np.append(at_starts, 0.0)
        return cls(tail.edges, masses, tail.derivative().times(-1))

    @property
    def edges(self) -> Floats:
        return self.density.edges

    def tail(self, t: Floats) -> Floats:
        atoms = np.append(np.cumsum(self.masses[::-1])[::-1], 0.0)
        spread = np.where(t < self.edges[-1], self.density.remainder(t), 0.0)
        return np.asarray(spread + atoms[np.searchsorted(self.places, t, side="right")])

    def mean_of(self, g: Function, breaks: Floats, up_to: float = np.inf) -> float:
        """E[g(X); X <= up_to], for a `g` that is smooth between the breaks."""
        within = self.places <= up_to
        total = float(g(self.places[within]) @ self.masses[within]) if within.any() else 0.0
        if up_to > self.edges[0]:
            x, weights = gauss_points(
                merged_edges(self.edges[0], min(up_to, self.edges[-1]), self.edges, breaks)
            )
            total += float((self.density(x) * g(x) * weights).sum())
        return total

    def convolved(self, weight: Function, h: Function, h_edges: Floats, t: Floats) -> Floats:
        """E[weight(X) h(t - X)], where `h` is 0 outside its edges."""
        lags = t[..., None] - self.places
        at_atoms = np.where(lags >= 0, h(np.maximum(lags, 0.0)), 0.0)
        spread = convolution(lambda x: self.density(x) * weight(x), self.edges, h, h_edges, t)
        return np.asarray(spread + at_atoms @ (self.masses * weight(self.places)))


def convolution(f: Function, f_edges: Floats, h: Function, h_edges: Floats, t: Floats) -> Floats:
    """The integral of f(x) h(t - x). Each is smooth between its edges and 0 outside them."""
    step = max(1, _CELLS_AT_ONCE // (len(f_edges) + len(h_edges)))
    parts = [
        # Each half is measured from its own end, where a large t would round away the detail.
        _near_half(f, f_edges, h, h_edges, some) + _near_half(h, h_edges, f, f_edges, some)
        for some in np.split(t.ravel(), range(step, t.size, step))
    ]
    return np.concatenate(parts).reshape(t.shape)


def _near_half(f: Function, f_edges: Floats, h: Function, h_edges: Floats, t: Floats) -> Floats:
    mirrored = t[:, None] - h_edges
    high = np.minimum(np.minimum(t / 2, f_edges[-1]), mirrored[:, 0])
    low = np.minimum(np.maximum(f_edges[0], mirrored[:, -1]), high)
    cuts = np.concatenate([np.broadcast_to(f_edges, (len(t), len(f_edges))), mirrored], axis=1)
    cuts = np.sort(np.clip(cuts, low[:, None], high[:, None]), axis=1)
    rows, columns = np.nonzero(np.diff(cuts, axis=1))
    if not len(rows):
        return np.zeros(len(t))
    x, weights = gauss_points(np.stack([cuts[rows, columns], cuts[rows, columns + 1]], axis=1))
    cells = (f(x) * h(t[rows, None, None] - x) * weights).sum(axis=(1, 2))
    return np.asarray(np.bincount(rows, cells, len(t)), dtype=float)

"""Distributions with atoms and a piecewise density, for expectations and convolutions."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qcli.model.distributions import Distribution
from qcli.numerics.accuracy import MAX_APPROXIMATE_ERROR, MAX_EXACT_ERROR, Approximate, derived
from qcli.numerics.arrays import Floats
from qcli.numerics.piecewise import Function, Piecewise, gauss_points, merged_edges
from qcli.policy.tail_curves import tail_curve

_CELLS_AT_ONCE = 50_000


def label_by_error(value: float, error: float) -> float:
    """The value as exact, approximate or NaN (no answer), by its estimated relative error."""
    if error <= MAX_EXACT_ERROR:
        return derived(float(value), value)
    if error > MAX_APPROXIMATE_ERROR:
        return math.nan
    return Approximate(value, f"the numerical error may be about {error:.0e} of the value")


@dataclass(frozen=True)
class MixedDistribution:
    """A distribution with `masses` at `places`, plus a density."""

    places: Floats  # of the atoms, in rising order
    masses: Floats
    density: Piecewise  # 0 outside its edges
    error: float = 0.0  # relative
    finite_moments: int = 2  # moments up to this order are finite
    # E[min(X, t)^order - end^order; X > end] of (order, t), where `end` is the last edge
    moment_beyond: Callable[[int, float], float] = lambda order, t: 0.0

    @classmethod
    def of(cls, distribution: Distribution) -> "MixedDistribution":
        """From the fitted tail. Each drop between panels becomes an atom, so no mass is lost."""
        tail = tail_curve(distribution)
        at_starts = tail.coefficients @ (-1.0) ** np.arange(tail.coefficients.shape[1])
        masses = np.append(1.0, tail.coefficients.sum(axis=1)) - np.append(at_starts, 0.0)
        return cls(tail.edges, masses, tail.derivative().times(-1))

    @property
    def edges(self) -> Floats:
        return self.density.edges

    def tail(self, t: Floats) -> Floats:
        """P(X > t)."""
        atoms = np.append(np.cumsum(self.masses[::-1])[::-1], 0.0)
        continuous = np.where(t < self.edges[-1], self.density.remainder(t), 0.0)
        return np.asarray(continuous + atoms[np.searchsorted(self.places, t, side="right")])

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
        continuous = convolution(lambda x: self.density(x) * weight(x), self.edges, h, h_edges, t)
        return np.asarray(continuous + at_atoms @ (self.masses * weight(self.places)))


def convolution(f: Function, f_edges: Floats, h: Function, h_edges: Floats, t: Floats) -> Floats:
    """The integral of f(x) h(t - x). Each is smooth between its edges and 0 outside them."""
    step = max(1, _CELLS_AT_ONCE // (len(f_edges) + len(h_edges)))
    parts = [
        # Each half is measured from its own end, so that a large t does not round away detail.
        _lower_half(f, f_edges, h, h_edges, block) + _lower_half(h, h_edges, f, f_edges, block)
        for block in np.split(t.ravel(), range(step, t.size, step))
    ]
    return np.concatenate(parts).reshape(t.shape)


def _lower_half(f: Function, f_edges: Floats, h: Function, h_edges: Floats, t: Floats) -> Floats:
    """The part of the convolution with x <= t / 2."""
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

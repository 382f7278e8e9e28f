"""Percentiles and their confidence intervals, from histograms.

The share of values above the pooled percentile is a ratio like any other, and takes the same
control variates. Its interval, mapped back through the pooled histogram, is the percentile's
interval (Woodruff 1952).
"""

import numpy as np

from qcli.numerics.arrays import Array, Floats
from qcli.simulation.kernel.world import BinScale

_SPIKE = 2.0  # a bin with this many times a neighbour's count may hold an atom


class Histograms:
    """The histograms of one quantity, for estimating the percentile at `level`."""

    def __init__(
        self,
        counts: Floats,
        unbounded: Floats,
        scale: BinScale,
        level: float,
        atoms: list[float],
        *,
        has_many_atoms: bool,
        first_is_zero: bool,
    ) -> None:
        """`counts` is indexed by part, query and bin. `unbounded` counts the infinite values.

        An atom is a single value that has positive probability. `atoms` lists those in the model.
        """
        self._level, self._atoms = level, np.array([*filter(None, atoms), np.inf])
        self._has_many_atoms = has_many_atoms
        self._first_is_zero = first_is_zero or 0 in atoms
        self.coarseness = 4.0 ** (scale.shift - 52) / 2  # the relative error of interpolating
        self._edges = ((scale.first + np.arange(scale.count + 1)) << scale.shift).view(float)
        self._edges[0] = 0.0
        self._pooled = counts.sum(axis=0)
        self._below = np.cumsum(self._pooled, axis=1)
        self._rows = np.arange(counts.shape[1])
        self.totals = counts.sum(axis=2) + unbounded
        self._total = self.totals.sum(axis=0)
        at, fraction = self._locate(np.full(len(self._rows), level))
        weights = np.clip(
            np.arange(scale.count) + 1 - (at + np.where(at, fraction, 1))[:, None], 0, 1
        )
        self.above = np.einsum("pfb,fb->pf", counts, weights) + unbounded
        self.pooled_above = self.above.sum(axis=0) / self._total
        self.beyond = unbounded.sum(axis=0) / self._total

    def _locate(self, level: Floats) -> tuple[Array, Floats]:
        """Return the bin that holds each percentile, and the fraction of that bin below it."""
        target = np.nan_to_num(np.clip(level, 1e-12, 1) * self._total * (1 - 1e-13))
        at = np.minimum((self._below < target[:, None]).sum(axis=1), self._below.shape[1] - 1)
        count = self._pooled[self._rows, at]
        return at, np.clip(np.nan_to_num(1 - (self._below[self._rows, at] - target) / count), 0, 1)

    def point(self, above: Floats, side: int = 0) -> Floats:
        """Return the percentile, supposing that `above` is the true share above the pooled one.

        Values within a bin are unknown. A `side` of -1 or 1 adds that error downwards or upwards.
        """
        level = self._level + above - self.pooled_above
        at, fraction = self._locate(level)
        low, high, last = self._edges[at], self._edges[at + 1], self._pooled.shape[1] - 1
        count, before, after = (
            self._pooled[self._rows, np.clip(at + step, 0, last)] for step in (0, -1, 1)
        )
        # The share of the bin that is taken to be evenly spread. The rest may lie anywhere in it.
        even = np.minimum(np.minimum(before, after) / count, 1.0)
        if not side:
            found = low + fraction * (high - low)
            found = np.where(even < 1 / _SPIKE, self._atom_within(low, high, found), found)
        elif self._has_many_atoms:
            found = high if side > 0 else low
        else:
            furthest = fraction / even if side > 0 else 1 - (1 - fraction) / even
            furthest = np.where(even > 0, np.clip(furthest, 0, 1), side > 0)
            found = np.clip(
                (low + furthest * (high - low)) * (1 + side * self.coarseness), low, high
            )
        first = 0.0 if self._first_is_zero or side <= 0 else high
        found = np.where((at == 0) | (level <= 0), first, found)
        return np.where((at == last) | (level >= 1), np.inf, found)

    def _atom_within(self, low: Floats, high: Floats, otherwise: Floats) -> Floats:
        """Return the model's atom in each bin, or else the only multiple of its smallest atom
        there.
        """
        low, high, least = low * (1 - 1e-9), high * (1 + 1e-9), self._atoms[0]
        atom, multiple = (
            self._atoms[np.searchsorted(self._atoms, low)],
            np.ceil(low / least) * least,
        )
        found = np.where((multiple <= high) & (multiple + least > high), multiple, otherwise)
        return np.where(atom <= high, atom, found)

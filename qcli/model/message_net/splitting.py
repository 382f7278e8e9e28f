"""Splits flows among given paths to minimize the mean delay, by an interior-point method."""

from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Floats, Ints
from qcli.numerics.erlang import erlang_b_array

_MAX_STEPS = 100


class LinkQueues(NamedTuple):
    """The queues of a network. Each has the mean queue length of M/M/c times `variability`."""

    servers: Floats
    variability: Floats

    def marginal_cost(self, loads: Floats) -> Floats:
        """Return the derivative of the mean number present with respect to the load."""
        finite = np.isfinite(self.servers)
        c, a = np.where(finite, self.servers, 1.0), np.where(finite, np.maximum(loads, 1e-30), 0.5)
        blocking = erlang_b_array(c, a)
        spare, growth = c - a, c / a - 1 + blocking
        queue = a * c * blocking / (spare * (spare + a * blocking))
        log_slope = (
            1 / a
            + growth
            + 1 / spare
            + (1 - blocking - a * blocking * growth) / (spare + a * blocking)
        )
        return np.asarray(1 + np.where(finite, self.variability * queue * log_slope, 0.0))

    def curvature(self, loads: Floats) -> Floats:
        """Return the second derivative, by a finite difference."""
        step = 1e-4 * np.minimum(self.servers - loads, 1.0)
        return np.maximum(
            (self.marginal_cost(loads + step) - self.marginal_cost(loads)) / step, 0.0
        )


class PathSplit(NamedTuple):
    """The problem of minimizing the mean number of messages, and so the delay (Little's law)."""

    queues: LinkQueues
    demand: Floats  # queue by path: the load if the path's whole flow took it
    delays: Floats  # by path: the messages in transit if the whole flow took it
    flows: Ints  # by path

    def per_flow(self, values: Floats) -> Floats:
        """Sum values by path into values by flow."""
        return np.asarray(np.bincount(self.flows, values), dtype=float)

    def lengths(self, shares: Floats) -> Floats:
        """Return the marginal cost of each path."""
        return self.queues.marginal_cost(self.demand @ shares) @ self.demand + self.delays

    def optimum(self, shares: Floats, tolerance: float) -> Floats:
        """Return the optimal shares, starting from any that overload no queue."""
        counts = self.per_flow(np.ones(len(shares)))[self.flows]
        if counts.max() == 1:
            return shares
        inward = (1 / counts - shares) / 20
        shares = shares + self._step_length(shares, inward) * inward
        multipliers = None  # the Lagrange multipliers of share >= 0
        for _ in range(_MAX_STEPS):
            lengths = self.lengths(shares)
            least = np.full(self.flows.max() + 1, np.inf)
            np.minimum.at(least, self.flows, lengths)
            scale = np.maximum(least[self.flows], 1e-300)
            excess = lengths - least[self.flows]
            gap = float(np.max(shares * excess / scale))
            if gap < tolerance:
                break
            barrier = scale * min(gap, 1.0) / 10
            multipliers = excess + barrier / shares if multipliers is None else multipliers
            move = self._newton_step(shares, multipliers, excess - barrier / shares)
            change = (barrier - multipliers * move) / shares - multipliers
            multipliers = np.maximum(multipliers + change, multipliers / 100)
            shares = shares + self._step_length(shares, move) * move
            shares /= self.per_flow(shares)[self.flows]
        return shares

    def _newton_step(self, shares: Floats, multipliers: Floats, gradient: Floats) -> Floats:
        """Return the Newton step that keeps each flow's shares adding up to 1."""
        inverse_barrier = shares / multipliers
        weights = inverse_barrier / self.per_flow(inverse_barrier)[self.flows]
        free = np.flatnonzero(np.bincount(self.flows)[self.flows] > 1)
        columns = (
            self.demand[:, free] * np.sqrt(self.queues.curvature(self.demand @ shares))[:, None]
        ).T
        centres = np.zeros((self.flows.max() + 1, columns.shape[1]))
        np.add.at(centres, self.flows[free], columns * weights[free, None])
        root = np.sqrt(inverse_barrier[free])
        columns = (columns - centres[self.flows[free]]) * root[:, None]
        rhs = (gradient - self.per_flow(weights * gradient)[self.flows])[free] * root
        # Use the SVD, as the normal equations would square a poor condition number.
        basis, values, _ = np.linalg.svd(columns, full_matrices=False)
        along = basis.T @ rhs
        across = rhs - basis @ along
        across -= basis @ (basis.T @ across)
        move = np.zeros(len(shares))
        move[free] = -root * (across + basis @ (along / (1 + values**2)))
        return move - weights * self.per_flow(move)[self.flows]

    def _step_length(self, shares: Floats, move: Floats) -> float:
        """Return the longest step, up to 1, that keeps shares positive and half of each slack."""
        falling = np.max(-move / np.maximum(shares, 1e-300)) / 0.99
        filling = np.max(self.demand @ move / (self.queues.servers - self.demand @ shares)) / 0.5
        return 1 / max(1.0, float(falling), float(filling))

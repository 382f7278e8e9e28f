"""The shares of given paths that put the fewest messages in a net, by an interior-point method."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcli.numerics.arrays import Floats

_MAX_STEPS = 100


class LinkQueues(NamedTuple):
    """Each holds, on average, its load plus `variability` times the queue of an M/M/c."""

    servers: Floats
    variability: Floats

    def marginal_cost(self, loads: Floats) -> Floats:
        """The derivative of the mean number present by the load, in erlangs."""
        finite = np.isfinite(self.servers)
        c, a = np.where(finite, self.servers, 1.0), np.where(finite, np.maximum(loads, 1e-30), 0.5)
        blocking = np.ones_like(a)  # Erlang B
        for n in range(1, int(c.max()) + 1):
            blocking = np.where(n <= c, a * blocking / (n + a * blocking), blocking)
        spare, growth = c - a, c / a - 1 + blocking
        queue = a * c * blocking / (spare * (spare + a * blocking))
        log_slope = (
            1 / a
            + growth
            + 1 / spare
            + (1 - blocking - a * blocking * growth) / (spare + a * blocking)
        )
        return np.asarray(1 + finite * self.variability * queue * log_slope)

    def curvature(self, loads: Floats) -> Floats:
        step = 1e-4 * np.minimum(self.servers - loads, 1.0)
        return np.maximum(
            (self.marginal_cost(loads + step) - self.marginal_cost(loads)) / step, 0.0
        )


class PathSplit(NamedTuple):
    queues: LinkQueues
    demand: Floats  # queue by path: the load if the path's whole flow took it
    delays: Floats  # by path: the messages in transit, likewise
    flows: NDArray[np.intp]  # by path

    def per_flow(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.flows, values), dtype=float)

    def lengths(self, shares: Floats) -> Floats:
        return self.queues.marginal_cost(self.demand @ shares) @ self.demand + self.delays

    def optimum(self, shares: Floats, tolerance: float) -> Floats:
        """From any shares that overload no queue."""
        counts = self.per_flow(np.ones(len(shares)))[self.flows]
        if counts.max() == 1:
            return shares
        inward = (1 / counts - shares) / 20
        shares = shares + self._step_length(shares, inward) * inward
        multipliers = None  # of the bounds share >= 0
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
        """The step that keeps each flow whole, from a system with a row for each queue."""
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
        # By singular values, as the normal equations would square a condition that is already poor.
        basis, values, _ = np.linalg.svd(columns, full_matrices=False)
        along = basis.T @ rhs
        across = rhs - basis @ along
        across -= basis @ (basis.T @ across)
        move = np.zeros(len(shares))
        move[free] = -root * (across + basis @ (along / (1 + values**2)))
        return move - weights * self.per_flow(move)[self.flows]

    def _step_length(self, shares: Floats, move: Floats) -> float:
        """The longest step, up to 1, that keeps shares positive and half of each queue's slack."""
        falling = np.max(-move / np.maximum(shares, 1e-300)) / 0.99
        filling = np.max(self.demand @ move / (self.queues.servers - self.demand @ shares)) / 0.5
        return 1 / max(1.0, float(falling), float(filling))

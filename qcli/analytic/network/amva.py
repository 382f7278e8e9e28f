"""Approximate mean value analysis of closed and mixed networks.

Schweitzer's (1979) rule guesses what an arrival sees, and Linearizer (Chandy & Neuse 1982) corrects
the guess from solutions with one task fewer. The wait is that of the work seen ahead, which covers
priorities and general service. Arrays go by class and level; the last row is all open traffic.
"""

from typing import NamedTuple

import numpy as np

from qcli.analytic.network.product_form.marginals import erlang_c
from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.numerics.fixed_point import fixed_point

_MAX_LINEARIZER_SIZE = 40_000  # classes squared times levels
_LINEARIZER_ROUNDS = 3
_FEW_SERVERS = 32


class AmvaNetwork(NamedTuple):
    populations: Floats
    delay: Floats  # by class: the time in a cycle that is spent where no queue forms
    visits: Floats  # in a cycle; for open traffic, in a unit of time
    demands: Floats  # their service times, summed
    second_moments: Floats  # and the squares of those
    station: Ints  # by level, rising; at a station the most urgent is first
    servers: Floats
    preemptive: Bools
    shared: Bools  # a task is slowed in proportion to its service time, as under ps


class AmvaMeans(NamedTuple):
    """A visit's response is `base` plus `slope` times its service time."""

    throughputs: Floats
    base: Floats
    slope: Floats


def approximate_mva(network: AmvaNetwork, *, linearizer: bool = True) -> AmvaMeans:
    solver = _SchweitzerIteration(network)
    full, classes = network.populations, len(network.populations)
    corrections = np.zeros((2, 0, *network.demands[:-1].shape))
    state = solver.solve(full, corrections, None)
    if linearizer and classes**2 * max(len(network.station), 1) <= _MAX_LINEARIZER_SIZE:
        for _ in range(_LINEARIZER_ROUNDS):
            reduced = [solver.solve(full - one, corrections, state) for one in np.eye(classes)]
            corrections = np.stack([other - state for other in reduced], axis=1)[:, :, :-1]
            state = solver.solve(full, corrections, state)
    return solver.within_capacity(solver.means(full, corrections, state))


class _SchweitzerIteration:
    """A state holds the share of each class that is waiting, and that is in service, at each level.

    For open traffic it holds the numbers themselves, the waiting ones in units of `scale`.
    `shifts[:, k, j]` is how class j's shares change when class k loses a task.
    """

    def __init__(self, network: AmvaNetwork) -> None:
        self.network = net = network
        self.mean = net.demands / np.maximum(net.visits, 1e-300)
        self.work = np.where(net.shared, 1.0, self.mean)  # of a waiting task, to those behind it
        self.residual = np.where(
            net.shared, 1.0, net.second_moments / np.maximum(2 * net.demands, 1e-300)
        )
        self.scale = net.populations.sum()
        self.first = np.searchsorted(net.station, net.station)
        self.end = np.searchsorted(net.station, net.station, side="right")
        own_end = np.arange(len(net.station)) + 1
        self.blocking_end = np.where(net.preemptive, own_end, self.end)  # who can hold a server
        counts = np.unique(net.servers[net.servers > 1])
        self.multiserver = [(int(c), np.flatnonzero(net.servers == c)) for c in counts]

    def solve(self, populations: Floats, corrections: Floats, start: Floats | None) -> Floats:
        net = self.network
        if start is None:
            start = np.zeros((2, *net.demands.shape))
            start[0, :-1] = net.demands[:-1] / (net.demands[:-1].sum(1) + net.delay)[:, None]
        state, used = np.zeros_like(start), np.broadcast_to(net.visits > 0, start.shape)

        def update(point: Floats) -> Floats:
            state[used] = point
            means = self.means(populations, corrections, state)
            waits = net.visits * means.base + net.demands * (means.slope - 1)
            cycles = np.append(1 / self._cycle_times(means), 1.0)[:, None]
            updated = np.array([waits * cycles, net.demands * cycles])
            updated[0, -1] /= self.scale
            return np.asarray(updated[used])

        state[used] = fixed_point(
            update, start[used], highest=np.inf, tolerance=1e-10, most_steps=10_000
        )
        return state

    def means(self, populations: Floats, corrections: Floats, state: Floats) -> AmvaMeans:
        net = self.network
        work = self._seen_on_arrival(populations, corrections[0], state[0], self.work, self.scale)
        busy = self._seen_on_arrival(
            populations, corrections[1], state[1], np.ones_like(self.work), 1.0
        )
        remaining = self._seen_on_arrival(populations, corrections[1], state[1], self.residual, 1.0)
        levels = np.arange(len(net.station))
        holding, above = (
            self._partial_sums(busy, self.blocking_end),
            self._partial_sums(busy, levels),
        )
        residual = self._partial_sums(remaining, self.blocking_end) / np.maximum(holding, 1e-300)
        spare = np.maximum(net.servers - above, 1e-9)
        wait = (
            self._partial_sums(work, levels + 1) + self._wait_probability(holding) * residual
        ) / spare
        slope = 1 + np.where(net.preemptive, self._wait_probability(above) / spare, 0.0)
        means = AmvaMeans(populations, np.where(net.shared, 0.0, wait), slope + wait * net.shared)
        return means._replace(throughputs=populations / self._cycle_times(means))

    def within_capacity(self, means: AmvaMeans) -> AmvaMeans:
        """Steady service times can make the guess overfill a station: then tasks wait longer."""
        net = self.network
        loads = means.throughputs @ net.demands[:-1]
        closed_load, open_load = (
            self._partial_sums(part[None], self.end)[0] for part in (loads, net.demands[-1])
        )
        excess = np.where(net.demands[:-1] > 0, closed_load / (net.servers - open_load), 0.0)
        for k, level in enumerate(excess.argmax(axis=1) if excess.size else ()):
            if excess[k, level] > 1:
                extra_time = net.populations[k] / means.throughputs[k] * (excess[k, level] - 1)
                means.base[k, level] += extra_time / net.visits[k, level]
                means.throughputs[k] /= excess[k, level]
        return means

    def _cycle_times(self, means: AmvaMeans) -> Floats:
        net = self.network
        times = net.visits * means.base + net.demands * means.slope
        return np.asarray(net.delay + times[:-1].sum(axis=1))

    def _seen_on_arrival(
        self,
        populations: Floats,
        corrections: Floats,
        shares: Floats,
        weights: Floats,
        scale: float,
    ) -> Floats:
        """The weighted number at each level that an arrival of each class finds."""
        each = shares * weights
        seen = np.tile(np.append(populations, scale) @ each, (len(each), 1))
        own = np.minimum(populations, 1)
        seen[:-1] -= own[:, None] * each[:-1]
        if len(corrections):
            others = populations - np.diag(own)
            seen[:-1] += np.einsum("kj,kjl,jl->kl", others, corrections, weights[:-1])
        return np.asarray(np.maximum(seen, 0.0))

    def _partial_sums(self, values: Floats, ends: Ints) -> Floats:
        """For each level, the sum over those of its station that come before `ends`."""
        sums = np.zeros_like(values)
        for depth in range(int(np.max(ends - self.first, initial=0))):
            levels = np.flatnonzero(self.first + depth < ends)
            sums[:, levels] += values[:, self.first[levels] + depth]
        return sums

    def _wait_probability(self, loads: Floats) -> Floats:
        """Erlang C, for all the levels with one number of servers at once."""
        probabilities = np.minimum(loads / self.network.servers, 1.0)
        for servers, levels in self.multiserver if loads.any() else ():
            usage = np.maximum(probabilities[:, levels], 1e-30)
            if servers <= _FEW_SERVERS:
                lost = np.ones_like(usage)
                for n in range(1, servers + 1):
                    lost = usage * lost / (n / servers + usage * lost)
                probabilities[:, levels] = lost / (1 - usage * (1 - lost))
            else:
                probabilities[:, levels] = [
                    [erlang_c(servers, each) for each in row] for row in usage
                ]
        return probabilities

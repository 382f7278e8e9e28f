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

_MOST_CORRECTED = 40_000  # classes squared times levels
_ROUNDS = 3
_FEW_SERVERS = 32


class Network(NamedTuple):
    populations: Floats
    away: Floats  # by class: the time in a cycle that is spent where no queue forms
    visits: Floats  # in a cycle; for open traffic, in a unit of time
    demands: Floats  # their service times, summed
    squares: Floats  # and the squares of those
    station: Ints  # by level, rising; at a station the most urgent is first
    servers: Floats
    preemptive: Bools
    shared: Bools  # a task is slowed in proportion to its service time, as under ps


class Means(NamedTuple):
    """A visit's response is `base` plus `slope` times its service time."""

    throughputs: Floats
    base: Floats
    slope: Floats


def approximate(network: Network, *, corrected: bool = True) -> Means:
    solver = _Solver(network)
    full, classes = network.populations, len(network.populations)
    shifts = np.zeros((2, 0, *network.demands[:-1].shape))
    state = solver.solve(full, shifts, None)
    if corrected and classes**2 * max(len(network.station), 1) <= _MOST_CORRECTED:
        for _ in range(_ROUNDS):
            fewer = [solver.solve(full - one, shifts, state) for one in np.eye(classes)]
            shifts = np.stack([less - state for less in fewer], axis=1)[:, :, :-1]
            state = solver.solve(full, shifts, state)
    return solver.within_capacity(solver.means(full, shifts, state))


class _Solver:
    """A state holds the share of each class that is waiting, and that is in service, at each level.

    For open traffic it holds the numbers themselves, the waiting ones in units of `scale`.
    `shifts[:, k, j]` is how class j's shares change when class k loses a task.
    """

    def __init__(self, network: Network) -> None:
        self.network = net = network
        self.mean = net.demands / np.maximum(net.visits, 1e-300)
        self.work = np.where(net.shared, 1.0, self.mean)  # of a waiting task, to those behind it
        self.residual = np.where(net.shared, 1.0, net.squares / np.maximum(2 * net.demands, 1e-300))
        self.scale = net.populations.sum()
        self.first = np.searchsorted(net.station, net.station)
        self.end = np.searchsorted(net.station, net.station, side="right")
        own_end = np.arange(len(net.station)) + 1
        self.blocking_end = np.where(net.preemptive, own_end, self.end)  # who can hold a server
        counts = np.unique(net.servers[net.servers > 1])
        self.several = [(int(c), np.flatnonzero(net.servers == c)) for c in counts]

    def solve(self, populations: Floats, shifts: Floats, start: Floats | None) -> Floats:
        net = self.network
        if start is None:
            start = np.zeros((2, *net.demands.shape))
            start[0, :-1] = net.demands[:-1] / (net.demands[:-1].sum(1) + net.away)[:, None]
        state, used = np.zeros_like(start), np.broadcast_to(net.visits > 0, start.shape)

        def update(point: Floats) -> Floats:
            state[used] = point
            means = self.means(populations, shifts, state)
            waits = net.visits * means.base + net.demands * (means.slope - 1)
            cycles = np.append(1 / self._cycles(means), 1.0)[:, None]
            following = np.array([waits * cycles, net.demands * cycles])
            following[0, -1] /= self.scale
            return np.asarray(following[used])

        state[used] = fixed_point(
            update, start[used], highest=np.inf, tolerance=1e-10, most_steps=10_000
        )
        return state

    def means(self, populations: Floats, shifts: Floats, state: Floats) -> Means:
        net = self.network
        work = self._seen(populations, shifts[0], state[0], self.work, self.scale)
        busy = self._seen(populations, shifts[1], state[1], np.ones_like(self.work), 1.0)
        left = self._seen(populations, shifts[1], state[1], self.residual, 1.0)
        levels = np.arange(len(net.station))
        holding, above = self._sum(busy, self.blocking_end), self._sum(busy, levels)
        residual = self._sum(left, self.blocking_end) / np.maximum(holding, 1e-300)
        spare = np.maximum(net.servers - above, 1e-9)
        wait = (self._sum(work, levels + 1) + self._all_busy(holding) * residual) / spare
        slope = 1 + np.where(net.preemptive, self._all_busy(above) / spare, 0.0)
        means = Means(populations, np.where(net.shared, 0.0, wait), slope + wait * net.shared)
        return means._replace(throughputs=populations / self._cycles(means))

    def within_capacity(self, means: Means) -> Means:
        """Steady service times can make the guess overfill a station: then tasks wait longer."""
        net = self.network
        loads = means.throughputs @ net.demands[:-1]
        closed, opened = (self._sum(part[None], self.end)[0] for part in (loads, net.demands[-1]))
        excess = np.where(net.demands[:-1] > 0, closed / (net.servers - opened), 0.0)
        for k, level in enumerate(excess.argmax(axis=1) if excess.size else ()):
            if excess[k, level] > 1:
                longer = net.populations[k] / means.throughputs[k] * (excess[k, level] - 1)
                means.base[k, level] += longer / net.visits[k, level]
                means.throughputs[k] /= excess[k, level]
        return means

    def _cycles(self, means: Means) -> Floats:
        net = self.network
        times = net.visits * means.base + net.demands * means.slope
        return np.asarray(net.away + times[:-1].sum(axis=1))

    def _seen(
        self, populations: Floats, shifts: Floats, shares: Floats, weights: Floats, scale: float
    ) -> Floats:
        """The weighted number at each level that an arrival of each class finds."""
        each = shares * weights
        seen = np.tile(np.append(populations, scale) @ each, (len(each), 1))
        own = np.minimum(populations, 1)
        seen[:-1] -= own[:, None] * each[:-1]
        if len(shifts):
            others = populations - np.diag(own)
            seen[:-1] += np.einsum("kj,kjl,jl->kl", others, shifts, weights[:-1])
        return np.asarray(np.maximum(seen, 0.0))

    def _sum(self, values: Floats, ends: Ints) -> Floats:
        """For each level, the sum over those of its station that come before `ends`."""
        sums = np.zeros_like(values)
        for depth in range(int(np.max(ends - self.first, initial=0))):
            levels = np.flatnonzero(self.first + depth < ends)
            sums[:, levels] += values[:, self.first[levels] + depth]
        return sums

    def _all_busy(self, loads: Floats) -> Floats:
        """Erlang C, for all the levels with one number of servers at once."""
        chances = np.minimum(loads / self.network.servers, 1.0)
        for servers, levels in self.several if loads.any() else ():
            usage = np.maximum(chances[:, levels], 1e-30)
            if servers <= _FEW_SERVERS:
                lost = np.ones_like(usage)
                for n in range(1, servers + 1):
                    lost = usage * lost / (n / servers + usage * lost)
                chances[:, levels] = lost / (1 - usage * (1 - lost))
            else:
                chances[:, levels] = [[erlang_c(servers, each) for each in row] for row in usage]
        return chances

"""Approximate mean value analysis (AMVA) of closed and mixed networks.

By the arrival theorem, an arriving task sees the network with itself removed. Schweitzer's (1979)
approximation estimates that state from the full population, and Linearizer (Chandy and Neuse 1982)
corrects the estimate with solutions that have one task fewer.

The wait is computed from the work that an arrival finds ahead of it. This is a heuristic extension
to priorities, several servers and general service; `benchmarks/network_accuracy.py` measures its
error.
"""

from typing import NamedTuple

import numpy as np

from qcli.numerics.arrays import Bools, Floats, Ints
from qcli.numerics.erlang import erlang_c, erlang_c_array
from qcli.numerics.fixed_point import fixed_point

_MAX_LINEARIZER_SIZE = 40_000  # classes squared times levels; a limit on the time
_LINEARIZER_ROUNDS = 3
_FEW_SERVERS = 32  # with more, the scalar Erlang C is faster than the array version


class AmvaNetwork(NamedTuple):
    """The input of AMVA.

    Matrices have a row for each closed class, a last row for all open traffic, and a column for
    each priority level. The last four fields are by level.
    """

    populations: Floats
    delay: Floats  # by class: the time per cycle spent thinking or at infinite servers
    visits: Floats  # per cycle; for open traffic, per unit of time
    demands: Floats  # the total mean service time of those visits
    second_moments: Floats  # the total of the second moments of their service times
    station: Ints  # ascending; at one station, the most urgent level is first
    servers: Floats
    preemptive: Bools
    shared: Bools  # a task is delayed in proportion to its service time, as under PS


class AmvaMeans(NamedTuple):
    """The throughput of each closed class, and the mean response times by class and level.

    The mean response time of a visit is `base` plus `slope` times its service time.
    """

    throughputs: Floats
    base: Floats
    slope: Floats


def approximate_mva(network: AmvaNetwork, *, linearizer: bool = True) -> AmvaMeans:
    """Solve a network by Schweitzer's approximation, with Linearizer if that is affordable."""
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
    """The fixed-point iteration for one population vector.

    A state holds the fraction of each class that is waiting, and that is in service, at each level.
    For open traffic it holds the mean numbers, those waiting in units of `scale`. `corrections[:,
    k, j]` is the change in the fractions of class j when class k loses a task.
    """

    def __init__(self, network: AmvaNetwork) -> None:
        self.network = net = network
        self.mean = net.demands / np.maximum(net.visits, 1e-300)
        self.work = np.where(net.shared, 1.0, self.mean)  # what a waiting task adds to a wait
        self.residual = np.where(
            net.shared, 1.0, net.second_moments / np.maximum(2 * net.demands, 1e-300)
        )
        self.scale = net.populations.sum()
        self.first = np.searchsorted(net.station, net.station)
        self.end = np.searchsorted(net.station, net.station, side="right")
        own_end = np.arange(len(net.station)) + 1
        # Tasks of the levels before this end can keep an arrival from a server.
        self.blocking_end = np.where(net.preemptive, own_end, self.end)
        counts = np.unique(net.servers[net.servers > 1])
        self.multiserver = [(int(c), np.flatnonzero(net.servers == c)) for c in counts]

    def solve(self, populations: Floats, corrections: Floats, start: Floats | None) -> Floats:
        """Return the state at the fixed point."""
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
        """Return the response times and throughputs that follow from a state."""
        net = self.network
        work = self._on_arrival(populations, corrections[0], state[0], self.work, self.scale)
        busy = self._on_arrival(populations, corrections[1], state[1], np.ones_like(self.work), 1.0)
        remaining = self._on_arrival(populations, corrections[1], state[1], self.residual, 1.0)
        levels = np.arange(len(net.station))
        holding = self._partial_sums(busy, self.blocking_end)
        above = self._partial_sums(busy, levels)
        residual = self._partial_sums(remaining, self.blocking_end) / np.maximum(holding, 1e-300)
        spare = np.maximum(net.servers - above, 1e-9)
        ahead = self._partial_sums(work, levels + 1)
        wait = (ahead + self._wait_probability(holding) * residual) / spare
        slope = 1 + np.where(net.preemptive, self._wait_probability(above) / spare, 0.0)
        means = AmvaMeans(populations, np.where(net.shared, 0.0, wait), slope + wait * net.shared)
        return means._replace(throughputs=populations / self._cycle_times(means))

    def within_capacity(self, means: AmvaMeans) -> AmvaMeans:
        """Lengthen the waits where the result would put a utilization above 1, as it can with
        nearly deterministic service times.
        """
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

    def _on_arrival(
        self,
        populations: Floats,
        corrections: Floats,
        shares: Floats,
        weights: Floats,
        scale: float,
    ) -> Floats:
        """Return the weighted number of tasks that an arrival of each class finds at each level."""
        each = shares * weights
        seen = np.tile(np.append(populations, scale) @ each, (len(each), 1))
        own = np.minimum(populations, 1)
        seen[:-1] -= own[:, None] * each[:-1]
        if len(corrections):
            others = populations - np.diag(own)
            seen[:-1] += np.einsum("kj,kjl,jl->kl", others, corrections, weights[:-1])
        return np.asarray(np.maximum(seen, 0.0))

    def _partial_sums(self, values: Floats, ends: Ints) -> Floats:
        """For each level, sum the values of its station's levels before `ends`."""
        sums = np.zeros_like(values)
        for depth in range(int(np.max(ends - self.first, initial=0))):
            levels = np.flatnonzero(self.first + depth < ends)
            sums[:, levels] += values[:, self.first[levels] + depth]
        return sums

    def _wait_probability(self, loads: Floats) -> Floats:
        """Return Erlang C for each class and level."""
        probabilities = np.minimum(loads / self.network.servers, 1.0)
        for servers, levels in self.multiserver if loads.any() else ():
            offered = np.minimum(loads[:, levels], servers)
            if servers <= _FEW_SERVERS:
                probabilities[:, levels] = erlang_c_array(servers, offered)
            else:
                probabilities[:, levels] = [[erlang_c(servers, a) for a in row] for row in offered]
        return probabilities

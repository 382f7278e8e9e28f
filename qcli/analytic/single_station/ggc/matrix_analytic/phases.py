"""Matrix-exponential distributions, and the joint phases of several identical servers."""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcli.model.distributions import Distribution
from qcli.numerics.arrays import Floats


class MatrixExponential(NamedTuple):
    """A distribution with P(X > t) = start exp(generator t) mass.

    For a phase-type distribution, `mass` is all ones. For a fitted one, it is 1 for the first
    phase, which represents equilibrium, and 0 for the others, the *modes*, which are deviations
    from it.
    """

    start: Floats
    generator: Floats
    mass: Floats

    @property
    def order(self) -> int:
        return len(self.start)

    @property
    def exits(self) -> Floats:
        """The completion rate from each phase."""
        return -self.generator @ self.mass


def phase_type_form(distribution: Distribution) -> MatrixExponential | None:
    """Return the exact phase-type representation of a distribution, or None if it has none."""
    form = distribution.phase_type()
    if form is None:
        return None
    return MatrixExponential(form.start, form.generator, np.ones(len(form.start)))


def joint_states(order: int, busy: int) -> int:
    """Return the number of ways to distribute `busy` servers among `order` phases."""
    return math.comb(busy + order - 1, order - 1)


def cheapest_counts(costs: Sequence[float], servers: int, max_states: int) -> NDArray[np.int64]:
    """Return the `max_states` cheapest ways to put servers in the phases after the first.

    `costs` has the cost of one server in each of those phases. Rows are sorted by their sum, so the
    states that are possible with fewer busy servers form a prefix.
    """
    found: list[tuple[int, ...]] = []
    heap: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
    while heap and len(found) < max_states:
        cost, chosen = heapq.heappop(heap)
        found.append(chosen)
        if len(chosen) < servers:
            for phase in range(chosen[-1] if chosen else 0, len(costs)):
                heapq.heappush(heap, (cost + costs[phase], (*chosen, phase)))
    counts = [np.bincount(chosen, minlength=len(costs)) for chosen in sorted(found[1:], key=len)]
    return np.array([np.zeros(len(costs)), *counts], dtype=np.int64)


class JointPhases:
    """The transition rates among the joint phases of the busy servers.

    A state is a row of `counts`: the number of servers in each phase except the first, which holds
    the rest. Transitions to unlisted states are dropped, which loses no probability if the phases
    are modes.
    """

    def __init__(
        self, distribution: MatrixExponential, servers: int, counts: NDArray[np.int64]
    ) -> None:
        self.servers, self._first_exit = servers, distribution.exits[0]
        self._totals = counts.sum(axis=1)
        self._mass = np.prod(distribution.mass[1:] ** counts, axis=1)
        size, exits = len(counts), distribution.exits
        index = {row.tobytes(): state for state, row in enumerate(counts)}
        # more[s, p] is state s with one more server in phase p; a spare column takes the unlisted.
        more = np.full((size, distribution.order), size)
        more[:, 0] = np.arange(size)
        steps = np.eye(distribution.order - 1, dtype=np.int64)
        fewer = [
            (state, index[(counts[state] - steps[mode]).tobytes()], mode + 1, counts[state, mode])
            for state, mode in zip(*np.nonzero(counts), strict=True)
        ]
        for state, smaller, phase, _ in fewer:
            more[smaller, phase] = state
        self._start_rates, self._from_first, self._moves, self._completion_rates = np.zeros(
            (4, size, size + 1)
        )
        np.put_along_axis(self._start_rates, more, distribution.start, axis=1)
        np.put_along_axis(self._from_first, more, distribution.generator[0], axis=1)
        for state, smaller, phase, count in fewer:
            self._moves[state, more[smaller]] += count * distribution.generator[phase]
            self._completion_rates[state, smaller] = count * exits[phase]
        if not distribution.mass.all():
            self._balance(counts)

    def _balance(self, counts: NDArray[np.int64]) -> None:
        """Rescale the states so that opposite rates have similar sizes, for precision."""
        log_factorial = np.vectorize(math.lgamma, otypes=[float])
        logs = -log_factorial(np.c_[counts, self.servers - self._totals] + 1).sum(axis=1) / 2
        factors = np.exp(np.subtract.outer(logs, logs).clip(-100, 100))
        for rates in (self._start_rates, self._from_first, self._moves, self._completion_rates):
            rates[:, :-1] *= factors

    def size(self, busy: int) -> int:
        """Return the number of states with `busy` servers in service."""
        return int(np.searchsorted(self._totals, busy, side="right"))

    def mass(self, busy: int) -> Floats:
        """Return the weight of each state in a total probability."""
        return np.asarray(self._mass[: self.size(busy)])

    def starts(self, busy: int) -> Floats:
        """Return the transition probabilities when one more server starts a service."""
        return np.asarray(self._start_rates[: self.size(busy), : self.size(busy + 1)])

    def moves(self, busy: int) -> Floats:
        """Return the rates of phase changes without a service completion."""
        size = self.size(busy)
        in_first = busy - self._totals[:size, None]
        return np.asarray(self._moves[:size, :size] + in_first * self._from_first[:size, :size])

    def ends(self, busy: int) -> Floats:
        """Return the rates of service completions."""
        size, after = self.size(busy), self.size(busy - 1)
        rates = np.array(self._completion_rates[:size, :after])
        np.fill_diagonal(rates, (busy - self._totals[:after]) * self._first_exit)
        return rates

    def handovers(self) -> Floats:
        """Return the rates at which a service ends and the next task in the queue starts."""
        return self.ends(self.servers) @ self.starts(self.servers - 1)

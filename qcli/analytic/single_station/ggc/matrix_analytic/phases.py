"""Matrix-exponential laws, and the joint phases of several servers that follow one."""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcli.model.distributions import Distribution
from qcli.numerics.arrays import Floats


class MatrixExponential(NamedTuple):
    """P(X > t) = start exp(generator t) mass.

    In a phase-type law `mass` is all ones. In a fitted law it is 1 for the first phase, which
    stands for equilibrium, and 0 for the others, the *modes*, which are departures from it.
    """

    start: Floats
    generator: Floats
    mass: Floats

    @property
    def order(self) -> int:
        return len(self.start)

    @property
    def exits(self) -> Floats:
        return -self.generator @ self.mass


def phase_type_form(law: Distribution) -> MatrixExponential | None:
    form = law.phase_type()
    return form and MatrixExponential(form.start, form.generator, np.ones(len(form.start)))


def joint_states(order: int, busy: int) -> int:
    """The ways to share `busy` servers among `order` phases."""
    return math.comb(busy + order - 1, order - 1)


def cheapest_counts(prices: Sequence[float], servers: int, most: int) -> NDArray[np.int64]:
    """Up to `most` ways to put servers in the phases after the first, by least total price.

    They come in rising order of their sum, so those that fit fewer servers are a prefix.
    """
    found: list[tuple[int, ...]] = []
    heap: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
    while heap and len(found) < most:
        price, chosen = heapq.heappop(heap)
        found.append(chosen)
        if len(chosen) < servers:
            for phase in range(chosen[-1] if chosen else 0, len(prices)):
                heapq.heappush(heap, (price + prices[phase], (*chosen, phase)))
    counts = [np.bincount(chosen, minlength=len(prices)) for chosen in sorted(found[1:], key=len)]
    return np.array([np.zeros(len(prices)), *counts], dtype=np.int64)


class JointPhases:
    """The rates among the joint phases of the busy servers.

    A state is a row of `counts`: how many are in each phase but the first, which holds the rest.
    Moves to a state that is not listed are left out. Among modes that loses no probability.
    """

    def __init__(self, law: MatrixExponential, servers: int, counts: NDArray[np.int64]) -> None:
        self.servers, self._first_exit = servers, law.exits[0]
        self._totals = counts.sum(axis=1)
        self._mass = np.prod(law.mass[1:] ** counts, axis=1)
        size, exits = len(counts), law.exits
        index = {row.tobytes(): state for state, row in enumerate(counts)}
        # more[s, p] is state s with one more server in phase p; a spare column takes the unlisted.
        more = np.full((size, law.order), size)
        more[:, 0] = np.arange(size)
        steps = np.eye(law.order - 1, dtype=np.int64)
        fewer = [
            (state, index[(counts[state] - steps[mode]).tobytes()], mode + 1, counts[state, mode])
            for state, mode in zip(*np.nonzero(counts), strict=True)
        ]
        for state, smaller, phase, _ in fewer:
            more[smaller, phase] = state
        self._starts, self._from_first, self._moves, self._ends = np.zeros((4, size, size + 1))
        np.put_along_axis(self._starts, more, law.start, axis=1)
        np.put_along_axis(self._from_first, more, law.generator[0], axis=1)
        for state, smaller, phase, count in fewer:
            self._moves[state, more[smaller]] += count * law.generator[phase]
            self._ends[state, smaller] = count * exits[phase]
        if not law.mass.all():
            self._even_out(counts)

    def _even_out(self, counts: NDArray[np.int64]) -> None:
        """Scale the states of modes so that rates to and fro are alike, or digits are lost."""
        log_factorial = np.vectorize(math.lgamma, otypes=[float])
        logs = -log_factorial(np.c_[counts, self.servers - self._totals] + 1).sum(axis=1) / 2
        factors = np.exp(np.subtract.outer(logs, logs).clip(-100, 100))
        for rates in (self._starts, self._from_first, self._moves, self._ends):
            rates[:, :-1] *= factors

    def size(self, busy: int) -> int:
        return int(np.searchsorted(self._totals, busy, side="right"))

    def mass(self, busy: int) -> Floats:
        return np.asarray(self._mass[: self.size(busy)])

    def starts(self, busy: int) -> Floats:
        """The chances with which one more server sets to work."""
        return np.asarray(self._starts[: self.size(busy), : self.size(busy + 1)])

    def moves(self, busy: int) -> Floats:
        """The rates at which phases change while no service ends."""
        size = self.size(busy)
        in_first = busy - self._totals[:size, None]
        return np.asarray(self._moves[:size, :size] + in_first * self._from_first[:size, :size])

    def ends(self, busy: int) -> Floats:
        """The rates at which a service ends."""
        size, after = self.size(busy), self.size(busy - 1)
        rates = np.array(self._ends[:size, :after])
        np.fill_diagonal(rates, (busy - self._totals[:after]) * self._first_exit)
        return rates

    def handovers(self) -> Floats:
        """The rates at which a service ends and the next in the queue begins."""
        return self.ends(self.servers) @ self.starts(self.servers - 1)

"""The number present at a single server, from its generating function in y = 1 - z."""

import math
from collections.abc import Callable, Sequence
from decimal import Decimal, localcontext
from itertools import accumulate
from typing import Any

import numpy as np

from qcli.analytic.single_station.delay_cycle.streams import NonPreemptedStream
from qcli.analytic.single_station.delay_cycle.traffic import PoissonTraffic
from qcli.analytic.single_station.streams import BusyOrIdle
from qcli.analytic.station import Occupancy
from qcli.numerics.arrays import Complexes
from qcli.numerics.inversion import error_of, invert_generating, label_probability

MOST_LEVELS = 50  # the work goes with their square

Number = Any  # an array of complex numbers, or a Decimal


class MG1ClassNumber(Occupancy):
    """Tasks that leave in the order in which they came: those present are those that came
    during one response (Haji and Newell 1971). `alone` says that there are no others."""

    def __init__(self, stream: NonPreemptedStream, *, alone: bool = False) -> None:
        self.stream, self.alone = stream, alone

    def _gap(self, y: Complexes) -> Complexes:
        return self.stream.response_gap(self.stream.arrival_rate * y)

    def equals(self, n: int) -> float:
        if n == 0 and self.alone:
            return 1 - self.stream.position.delayed
        return invert_generating(lambda y: 1 - self._gap(y), n, noise=self.stream.position.noise)

    def over(self, n: int) -> float:
        return invert_generating(lambda y: self._gap(y) / y, n, noise=self.stream.position.noise)

    def variance(self) -> float:
        rate, mean = self.stream.arrival_rate, self.stream.mean_response()
        assert mean is not None
        return rate * mean + rate**2 * self.stream.response_variance()


class MG1PriorityNumber(BusyOrIdle):
    """The number of all tasks under priorities, from the joint law of the levels."""

    def __init__(self, levels: Sequence[PoissonTraffic], *, preemptive: bool) -> None:
        super().__init__(math.fsum(level.load for level in levels))
        self.levels, self.preemptive = levels, preemptive
        self._digits_lost = 1.0

    def equals(self, n: int) -> float | None:
        return self._invert(self._generating, n) if n else super().equals(0)

    def over(self, n: int) -> float | None:
        return self._invert(lambda y: (1 - self._generating(y)) / y, n) if n else super().over(0)

    def _invert(self, generating: Callable[[Complexes], Complexes], n: int) -> float | None:
        if len(self.levels) > MOST_LEVELS:
            return None
        self._digits_lost = 1.0
        noise = (max(level.error for level in self.levels) + 1e-15) / (1 - self.load)
        value = invert_generating(generating, n, noise=noise)
        return label_probability(value, error_of(value) * self._digits_lost)

    def _generating(self, y: Complexes) -> Complexes:
        levels = self.levels
        higher = accumulate(levels[:-1], initial=PoissonTraffic())
        direct = [y * math.fsum(level.rate for level in levels[k:]) for k in range(len(levels))]
        roots = [s + above.busy_gap(s) for s, above in zip(direct, higher, strict=True)]

        def gap(k: int, s: Complexes) -> Complexes:
            return levels[k].gap(s) / levels[k].rate

        # The formula divides by these differences, which may pass through 0.
        lost = max(np.abs(y / (y - gap(k, root))).max() for k, root in enumerate(roots))
        self._digits_lost = max(self._digits_lost, float(lost))
        return np.asarray(self._formula(y, 1 - self.load, roots, gap))

    def _formula(
        self, y: Number, idle: Number, roots: list[Number], gap: Callable[[int, Number], Number]
    ) -> Number:
        """`roots[k]` is the exponent of the arrivals to level k and below in a unit of service,
        the busy periods of the higher levels included."""
        lowest_first = range(len(roots) - 1, -1, -1)
        if self.preemptive:
            total, below = idle, 0
            for k in lowest_first:
                own = gap(k, roots[k])
                total = total * (1 + (1 - y) * own * (1 - below / roots[k]) / (y - own))
                below = roots[k]
            return total
        starts: dict[int, Number] = {}  # the queue at the starts of a level, times their rate
        for k in lowest_first:
            lower = sum(start * (y - gap(i, roots[k])) for i, start in starts.items())
            starts[k] = (idle * roots[k] - lower) / (y - gap(k, roots[k]))
        serving = sum(start * gap(k, roots[0]) for k, start in starts.items())
        return idle + (1 - y) * serving / roots[0]

    def variance(self) -> float | None:
        """By differences at a tiny y, with enough digits to outlast every cancellation."""
        if any(level.third == math.inf for level in self.levels):
            return math.inf
        if len(self.levels) > MOST_LEVELS:
            return None
        with localcontext(prec=500):
            step = Decimal("1e-70")
            near, far = self._by_moments(step), self._by_moments(2 * step)
            mean = (1 - near) / step
            return float((1 - 2 * near + far) / step**2 + mean - mean**2)

    def _by_moments(self, y: Decimal) -> Number:
        rates = [Decimal(level.rate) for level in self.levels]
        sums = [[Decimal(m) for m in (lv.load, lv.second, lv.third)] for lv in self.levels]

        def work(of: list[Decimal], s: Decimal) -> Decimal:
            return s * (of[0] - s * (of[1] / 2 - s * of[2] / 6))

        roots, higher = [], [Decimal(0)] * 3
        for k, own in enumerate(sums):
            root = direct = y * sum(rates[k:])
            for _ in range(12):  # each step gains as many digits as y is small
                root += (direct + work(higher, root) - root) / (1 - higher[0])
            roots.append(root)
            higher = [a + b for a, b in zip(higher, own, strict=True)]
        return self._formula(y, 1 - higher[0], roots, lambda k, s: work(sums[k], s) / rates[k])

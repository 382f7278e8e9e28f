"""The number in system in M/G/1, from its probability generating function (PGF) in y = 1 - z."""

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
from qcli.numerics.accuracy import error_of
from qcli.numerics.arrays import Complexes
from qcli.numerics.inversion import invert_generating, label_probability

_MAX_LEVELS = 50  # the work grows with the square of the number of levels

_Numeric = Any  # an array of complex numbers, or a Decimal


class MG1ClassNumber(Occupancy):
    """The number in system of a class whose tasks leave in their order of arrival.

    By the distributional Little's law (Haji and Newell 1971), it is distributed as the number of
    arrivals during one response time.
    """

    def __init__(self, stream: NonPreemptedStream, *, only_class: bool = False) -> None:
        self.stream, self.only_class = stream, only_class

    def _one_minus_pgf(self, y: Complexes) -> Complexes:
        return self.stream.response_one_minus_lst(self.stream.arrival_rate * y)

    def equals(self, n: int) -> float:
        if n == 0 and self.only_class:
            return 1 - self.stream.cycle.delay_probability
        return invert_generating(
            lambda y: 1 - self._one_minus_pgf(y), n, noise=self.stream.cycle.noise
        )

    def over(self, n: int) -> float:
        return invert_generating(
            lambda y: self._one_minus_pgf(y) / y, n, noise=self.stream.cycle.noise
        )

    def variance(self) -> float:
        rate, mean = self.stream.arrival_rate, self.stream.mean_response()
        assert mean is not None
        return rate * mean + rate**2 * self.stream.response_variance()


class MG1PriorityNumber(BusyOrIdle):
    """The total number in system under priorities, from the joint PGF of the levels."""

    def __init__(self, levels: Sequence[PoissonTraffic], *, preemptive: bool) -> None:
        super().__init__(math.fsum(level.load for level in levels))
        self.levels, self.preemptive = levels, preemptive
        self._error_growth = 1.0

    def equals(self, n: int) -> float | None:
        return self._invert(self._pgf, n) if n else super().equals(0)

    def over(self, n: int) -> float | None:
        return self._invert(lambda y: (1 - self._pgf(y)) / y, n) if n else super().over(0)

    def _invert(self, pgf: Callable[[Complexes], Complexes], n: int) -> float | None:
        if len(self.levels) > _MAX_LEVELS:
            return None
        self._error_growth = 1.0
        noise = (max(level.error for level in self.levels) + 1e-15) / (1 - self.load)
        value = invert_generating(pgf, n, noise=noise)
        return label_probability(value, error_of(value) * self._error_growth)

    def _pgf(self, y: Complexes) -> Complexes:
        levels = self.levels
        higher = accumulate(levels[:-1], initial=PoissonTraffic())
        direct = [y * math.fsum(level.rate for level in levels[k:]) for k in range(len(levels))]
        roots = [s + above.busy_period_exponent(s) for s, above in zip(direct, higher, strict=True)]

        def complement(k: int, s: Complexes) -> Complexes:
            return levels[k].laplace_exponent(s) / levels[k].rate

        # The formula divides by these differences, which may pass through 0.
        growth = max(np.abs(y / (y - complement(k, root))).max() for k, root in enumerate(roots))
        self._error_growth = max(self._error_growth, float(growth))
        return np.asarray(self._joint_pgf(y, 1 - self.load, roots, complement))

    def _joint_pgf(
        self,
        y: _Numeric,
        idle: _Numeric,
        roots: list[_Numeric],
        complement: Callable[[int, _Numeric], _Numeric],
    ) -> _Numeric:
        """Return the PGF of the total. `complement(k, s)` is 1 - LST of level k's service time.

        `roots[k]` is the Laplace exponent of the arrivals to level k and below during one unit of
        service, including the busy periods of the higher levels.
        """
        lowest_first = range(len(roots) - 1, -1, -1)
        if self.preemptive:
            total, below = idle, 0
            for k in lowest_first:
                own = complement(k, roots[k])
                total = total * (1 + (1 - y) * own * (1 - below / roots[k]) / (y - own))
                below = roots[k]
            return total
        starts: dict[int, _Numeric] = {}  # rate-weighted PGF at each level's service starts
        for k in lowest_first:
            lower = sum(start * (y - complement(i, roots[k])) for i, start in starts.items())
            starts[k] = (idle * roots[k] - lower) / (y - complement(k, roots[k]))
        serving = sum(start * complement(k, roots[0]) for k, start in starts.items())
        return idle + (1 - y) * serving / roots[0]

    def variance(self) -> float | None:
        """Differentiate the PGF numerically, with enough decimal digits to survive cancellation."""
        if any(level.third == math.inf for level in self.levels):
            return math.inf
        if len(self.levels) > _MAX_LEVELS:
            return None
        with localcontext(prec=500):
            step = Decimal("1e-70")
            near, far = self._pgf_from_moments(step), self._pgf_from_moments(2 * step)
            mean = (1 - near) / step
            return float((1 - 2 * near + far) / step**2 + mean - mean**2)

    def _pgf_from_moments(self, y: Decimal) -> _Numeric:
        """Return the PGF at a tiny y, with each transform expanded to its third moment."""
        rates = [Decimal(level.rate) for level in self.levels]
        sums = [[Decimal(m) for m in (lv.load, lv.second, lv.third)] for lv in self.levels]

        def work(moments: list[Decimal], s: Decimal) -> Decimal:
            return s * (moments[0] - s * (moments[1] / 2 - s * moments[2] / 6))

        roots, higher = [], [Decimal(0)] * 3
        for k, own in enumerate(sums):
            root = direct = y * sum(rates[k:])
            for _ in range(12):  # each step multiplies the error by about y
                root += (direct + work(higher, root) - root) / (1 - higher[0])
            roots.append(root)
            higher = [a + b for a, b in zip(higher, own, strict=True)]
        return self._joint_pgf(y, 1 - higher[0], roots, lambda k, s: work(sums[k], s) / rates[k])

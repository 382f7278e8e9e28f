"""The number present, where tasks leave in the order they came (Haji and Newell 1971).

Over n are present just when the task n + 1 back is, so the law of the number follows from that of
the response and of sums of gaps. These are put on a lattice.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qcli.analytic.single_station.ggc.random_walk import cell_tails
from qcli.analytic.station import Occupancy
from qcli.errors import NotApplicableError
from qcli.model.distributions import Distribution
from qcli.numerics.arrays import Complexes, Floats

_POINTS = 2**15
_FEWEST_TO_A_GAP, _MOST_POINTS = 16, 2**19
_DAMPING = 7.0  # over the lattice: it keeps long sums from wrapping round the transform
_NOISE = 1e-9


class DistributionalLittleNumber(Occupancy):
    """`longest` is a wait that is hardly ever exceeded."""

    def __init__(
        self,
        gaps: Distribution,
        service: Distribution,
        wait_tails: Callable[[Floats], Floats],
        longest: float,
    ) -> None:
        self._gaps, self._service = gaps, service
        self._wait_tails, self._longest = wait_tails, longest

    def equals(self, n: int) -> float:
        share = (self.over(n - 1) if n else 1.0) - self.over(n)
        return share if share > _NOISE else 0.0

    def over(self, n: int) -> float:
        gap = self._lattice[0]
        share = self._overstay(gap**n * (1 - gap))
        return share if share > _NOISE else 0.0

    def variance(self) -> float:
        gap = self._lattice[0]
        mean = self._overstay(np.ones_like(gap))
        return mean + 2 * self._overstay(gap / (1 - gap)) - mean**2

    def _overstay(self, transform: Complexes) -> float:
        """E[(response - T)+] over the mean gap, for the T that has this transform."""
        excess = self._lattice[1]
        return float(np.fft.irfft(transform)[: len(excess)] @ excess)

    @cached_property
    def _lattice(self) -> tuple[Complexes, Floats]:
        """The gap's damped transform, and the excess at each point with the damping undone."""
        span = self._longest + float(self._service.inverse_tail(1e-10))
        to_a_gap = max(math.floor(_POINTS * self._gaps.mean / span), _FEWEST_TO_A_GAP)
        spacing = self._gaps.mean / to_a_gap
        if span > _MOST_POINTS * spacing:
            raise NotApplicableError("the number present spreads over too long a range")
        size = 2 ** math.ceil(math.log2(span / spacing + 2))
        points = np.arange(size + 1.0)
        gap, service, wait = (
            -np.diff(tails, prepend=1.0)
            for tails in (
                cell_tails(self._gaps, points, spacing),
                cell_tails(self._service, points, spacing),
                self._wait_tails((points[:-1] + 0.5) * spacing),
            )
        )
        response = np.fft.irfft(np.fft.rfft(service, 2 * size) * np.fft.rfft(wait, 2 * size))
        at_least = np.cumsum(response[size:0:-1])
        damping = np.exp(-_DAMPING * points[:-1] / size)
        excess = np.cumsum(at_least)[::-1] / to_a_gap
        return np.fft.rfft(gap * damping, 4 * size), excess / damping

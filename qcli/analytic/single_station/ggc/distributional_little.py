"""The number in system by the distributional Little's law (Haji and Newell 1971).

If tasks leave in order of arrival, more than n are present exactly when the (n + 1)th most recent
arrival is still there. The distribution therefore follows from those of the response time and of
sums of interarrival times, which are discretized on a lattice.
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
_MIN_POINTS_PER_INTERARRIVAL, _MAX_POINTS = 16, 2**19
_DAMPING = 7.0  # exponent across the lattice; it stops long sums from aliasing in the FFT
_NOISE = 1e-9


class DistributionalLittleNumber(Occupancy):
    """The number in system. `max_wait` is a wait that is exceeded with negligible probability."""

    def __init__(
        self,
        interarrival: Distribution,
        service: Distribution,
        wait_tails: Callable[[Floats], Floats],
        max_wait: float,
    ) -> None:
        self._interarrival, self._service = interarrival, service
        self._wait_tails, self._max_wait = wait_tails, max_wait

    def equals(self, n: int) -> float:
        share = (self.over(n - 1) if n else 1.0) - self.over(n)
        return share if share > _NOISE else 0.0

    def over(self, n: int) -> float:
        step = self._lattice[0]
        share = self._mean_excess(step**n * (1 - step))
        return share if share > _NOISE else 0.0

    def variance(self) -> float:
        step = self._lattice[0]
        mean = self._mean_excess(np.ones_like(step))
        return mean + 2 * self._mean_excess(step / (1 - step)) - mean**2

    def _mean_excess(self, transform: Complexes) -> float:
        """Return E[(response - T)+] / E[interarrival time], given T's Fourier transform."""
        excess = self._lattice[1]
        return float(np.fft.irfft(transform)[: len(excess)] @ excess)

    @cached_property
    def _lattice(self) -> tuple[Complexes, Floats]:
        """The damped transform of the interarrival time, and the undamped excess at each point."""
        span = self._max_wait + float(self._service.inverse_tail(1e-10))
        per_interarrival = max(
            math.floor(_POINTS * self._interarrival.mean / span), _MIN_POINTS_PER_INTERARRIVAL
        )
        spacing = self._interarrival.mean / per_interarrival
        if span > _MAX_POINTS * spacing:
            raise NotApplicableError("the number in system has too wide a range for the lattice")
        size = 2 ** math.ceil(math.log2(span / spacing + 2))
        points = np.arange(size + 1.0)
        step, service, wait = (
            -np.diff(tails, prepend=1.0)
            for tails in (
                cell_tails(self._interarrival, points, spacing),
                cell_tails(self._service, points, spacing),
                self._wait_tails((points[:-1] + 0.5) * spacing),
            )
        )
        response = np.fft.irfft(np.fft.rfft(service, 2 * size) * np.fft.rfft(wait, 2 * size))
        at_least = np.cumsum(response[size:0:-1])
        damping = np.exp(-_DAMPING * points[:-1] / size)
        excess = np.cumsum(at_least)[::-1] / per_interarrival
        return np.fft.rfft(step * damping, 4 * size), excess / damping

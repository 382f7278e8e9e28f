"""M/G/1/K, by the Markov chain embedded at departures (Kendall 1953)."""

import math
from functools import cached_property

import numpy as np

from qcli.analytic.distributions.counts import TabulatedOccupancy
from qcli.analytic.distributions.transforms import excess_moment, one_minus_lst, transform_error
from qcli.analytic.single_station.ggc.inverted import InvertedWaits, evaluation_cost, ripple
from qcli.analytic.single_station.ggc.mixed_poisson import count_tails
from qcli.analytic.single_station.ggc.queue import GGcQueue
from qcli.errors import NotApplicableError
from qcli.model.distributions import Deterministic
from qcli.numerics import poisson
from qcli.numerics.arrays import Complexes, Floats

_MAX_PLACES = 20_000
_MAX_PLACES_FOR_TAILS = 2_000
_OVERHANG = 12  # the backward recursion starts this many capacities beyond the capacity


class MG1K(InvertedWaits):
    """The exact waits in M/G/1/K.

    `_found[n]` is the probability that an admitted task finds n in the system, which is also the
    probability that a departure leaves n behind.
    """

    def __init__(self, queue: GGcQueue) -> None:
        assert queue.capacity is not None
        super().__init__(queue.service.mean)
        self._queue, places = queue, min(queue.capacity, _MAX_PLACES)
        self._max_arrivals = places + _OVERHANG * min(places, _MAX_PLACES_FOR_TAILS) + 50
        self._arrival_tail = count_tails(queue.service, queue.rate, self._max_arrivals)
        self.noise = 1e-15 * places + transform_error(queue.service)
        found = _departure_distribution(self._arrival_tail, places)
        # _excess[j]: the mean number of arrivals in a service beyond the first j.
        self._excess = self._tail_sums(self._arrival_tail, queue.offered)
        at_start = _at_service_start(found)
        lost = float(at_start @ self._excess[places - 1 :: -1][: len(at_start)])
        if places < queue.capacity:
            if found[places // 2 :].sum() > 1e-15:
                raise NotApplicableError(f"more than {_MAX_PLACES:,} places are in use")
            lost = 0.0
        self.blocking = lost / (1 + lost)
        self.occupancy = TabulatedOccupancy(np.r_[found, lost] / (1 + lost))
        self.probability = float(found[1:].sum())
        self.mean = float(np.r_[found[1:], lost] @ np.arange(places)) / queue.rate
        self._found = found[: np.flatnonzero(found > 1e-30)[-1] + 1]
        self.cost = evaluation_cost(queue.service) + len(self._found) / 8

    def moment_error(self, order: int) -> float:
        """The relative error in a moment of the wait from the places that are left out.

        The moment grows with the next higher one of the service time (Takács's recurrence), so
        the error is about the share of that which comes from services that outlast the places.
        """
        queue = self._queue
        assert queue.capacity is not None
        if queue.capacity <= _MAX_PLACES:
            return 0.0
        filled, full = _MAX_PLACES / queue.rate, queue.capacity / queue.rate
        missed = excess_moment(queue.service, filled, order + 1, full)
        missed += full * excess_moment(queue.service, full, order)
        return missed / excess_moment(queue.service, 0.0, order + 1, filled)

    def variance(self) -> float:
        """Return the wait's variance. A wait is one residual service plus some whole services."""
        rate, service, busy = self._queue.rate, self._queue.service, self._found[1:]
        if not len(busy) or math.isinf(service.variance):
            return math.inf if len(busy) else 0.0
        pairs = self._tail_sums(self._excess[1:], rate**2 * service.moment(2) / 2)
        residual, residual_squared = (
            np.convolve(_at_service_start(self._found), sums[1 : len(busy) + 1])[: len(busy)]
            for sums in (self._excess / rate, 2 * pairs / rate**2)
        )
        whole = np.arange(len(busy))
        mean = residual.sum() + service.mean * busy @ whole
        deviation = whole * service.mean - mean  # centring first avoids cancellation
        squares = self._found[0] * mean**2 + busy @ (whole * service.variance + deviation**2)
        return float(residual_squared.sum() + 2 * residual @ deviation + squares)

    def atoms(self) -> tuple[Floats, Floats]:
        return np.zeros(1), self._found[:1]

    def ripple_period(self, t: float) -> float:
        return ripple(self._queue.service, t)

    def tail(self, t: float) -> float:
        service = self._queue.service
        if isinstance(service, Deterministic):
            return self._deterministic_tail(t / service.value)
        longest = self._last_kink
        if len(self._found) == 1 or (
            t >= longest * (len(self._found) - 1) and not service.tail(longest)
        ):
            return 0.0
        return super().tail(t)

    @cached_property
    def _last_kink(self) -> float:
        return max(self._queue.service.kinks(), default=math.inf)

    def _deterministic_tail(self, services: float) -> float:
        """Return the tail at a time of `services` deterministic service times.

        A task that finds exactly `edge` tasks waits longer only if it arrived early enough in the
        current service.
        """
        edge = math.floor(services) + 1
        if edge >= len(self._found):
            return 0.0
        first, probabilities = poisson.window(self._queue.offered * (edge - services))
        at_least = np.r_[np.cumsum(probabilities[::-1])[::-1], 0.0]
        needed = np.clip(edge - np.arange(edge) - first, 0, len(probabilities))
        return float(
            self._found[edge + 1 :].sum() + _at_service_start(self._found)[:edge] @ at_least[needed]
        )

    def continuous_one_minus_lst(self, s: Complexes) -> Complexes:
        """Return the transform by a recursion, run in whichever direction is numerically stable.

        Let r_n be the transform of the residual service over arrivals that find n, B the service
        LST and y = 1 - s / rate. Then y r_n = r_(n-1) + at_start_n B - found_(n-1).
        """
        if len(self._found) > _MAX_PLACES_FOR_TAILS:
            raise NotApplicableError(f"more than {_MAX_PLACES_FOR_TAILS:,} places are in use")
        y, service = 1 - s / self._queue.rate, 1 - one_minus_lst(self._queue.service, s)
        down = np.abs(y) < math.exp(-3 / len(self._found))
        waited = np.empty_like(s)
        waited[~down] = self._forward_recursion(y[~down], service[~down])
        if down.any():
            waited[down] = self._backward_recursion(y[down], service[down])
        return np.asarray(self._found[1:].sum() - waited)

    def _forward_recursion(self, y: Complexes, service: Complexes) -> Complexes:
        residual, total, whole = np.zeros_like(y), np.zeros_like(y), np.ones_like(y)
        for started, before in zip(_at_service_start(self._found), self._found[:-1], strict=False):
            residual = (residual + started * service - before) / y
            total += residual * whole
            whole *= service
        return total

    def _backward_recursion(self, y: Complexes, service: Complexes) -> Complexes:
        residual, total = np.vander(y, len(self._overflow), increasing=True) @ self._overflow, 0 * y
        for started, before in zip(
            _at_service_start(self._found)[::-1], self._found[-2::-1], strict=False
        ):
            total = total * service + residual
            residual = y * residual - started * service + before
        return total

    @cached_property
    def _overflow(self) -> Floats:
        """The probabilities that a departure would leave K - 1, K, ... without blocking."""
        arrivals = -np.diff(self._arrival_tail, prepend=1.0, append=0.0)
        places = len(self._found)
        return np.convolve(_at_service_start(self._found), arrivals)[places - 1 :][
            : _OVERHANG * places + 1
        ]

    def _tail_sums(self, terms: Floats, total: float) -> Floats:
        """Return the sum of each term and all later ones, in a series that adds up to `total`."""
        unlisted = total - terms.sum() if len(self._arrival_tail) == self._max_arrivals else 0.0
        padded = np.r_[terms, np.zeros(max(self._max_arrivals - len(terms), 0))]
        return np.asarray(
            np.cumsum(padded[::-1])[::-1] + (unlisted if unlisted > 1e-13 * total else 0.0)
        )


def _departure_distribution(arrival_tail: Floats, places: int) -> Floats:
    """Return the distribution of the number that a departure leaves behind.

    The upward flow across each cut balances the downward flow, which needs a service with no
    arrival.
    """
    no_arrival = max(1 - arrival_tail[0], 1e-30)
    first = np.r_[arrival_tail, np.zeros(places)]
    backwards = np.ascontiguousarray(arrival_tail[:0:-1])
    left = np.zeros(places)
    left[0] = 1.0
    for n in range(1, places):
        span = min(n - 1, len(backwards))
        up = left[0] * first[n - 1] + left[n - span : n] @ backwards[len(backwards) - span :]
        left[n] = up / no_arrival
        if left[n] > 1e200:
            left[: n + 1] /= left[n]
        elif left[n] < 1e-300:
            break
    return np.asarray(left / left.sum())


def _at_service_start(found: Floats) -> Floats:
    """Return the probabilities that a service begins with 1, 2, ... in the system."""
    return np.asarray(np.r_[found[:2].sum(), found[2:]])

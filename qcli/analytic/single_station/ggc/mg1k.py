"""M/G/1/K, by the chain of the number that each departure leaves behind."""

import math
from functools import cached_property

import numpy as np

from qcli.analytic.distributions.transforms import excess_moment, one_minus_lst, transform_error
from qcli.analytic.single_station.ggc.inverted import InvertedWaits, effort_of, ripple
from qcli.analytic.single_station.ggc.poisson import count_tails, poisson_window
from qcli.analytic.single_station.ggc.queue import GGcQueue, TabulatedNumber
from qcli.errors import NotApplicableError
from qcli.model.distributions import Deterministic
from qcli.numerics.arrays import Complexes, Floats

_MOST_PLACES = 20_000
_MOST_FOR_TAILS = 2_000
_OVERHANG = 12  # in capacities: how far past it the backward recursion starts


class MG1K(InvertedWaits):
    """Admitted tasks find what departures leave: `_found[n]` is the chance of n."""

    def __init__(self, queue: GGcQueue) -> None:
        assert queue.capacity is not None
        super().__init__()
        self._queue, places = queue, min(queue.capacity, _MOST_PLACES)
        self._reach = places + _OVERHANG * min(places, _MOST_FOR_TAILS) + 50
        self._more_than = count_tails(queue.service, queue.rate, self._reach)
        self.noise = 1e-15 * places + transform_error(queue.service)
        found = _left_behind(self._more_than, places)
        # _excess[j]: the mean number of arrivals in a service beyond the first j.
        self._excess = self._sums_from(self._more_than, queue.offered)
        at_start = _at_start(found)
        lost = float(at_start @ self._excess[places - 1 :: -1][: len(at_start)])
        if places < queue.capacity:
            if found[places // 2 :].sum() > 1e-15:
                raise NotApplicableError(f"more than {_MOST_PLACES:,} places are in use")
            lost = 0.0
        self.blocking = lost / (1 + lost)
        self.occupancy = TabulatedNumber(np.r_[found, lost] / (1 + lost))
        self.probability = float(found[1:].sum())
        self.mean = float(np.r_[found[1:], lost] @ np.arange(places)) / queue.rate
        self._found = found[: np.flatnonzero(found > 1e-30)[-1] + 1]
        self.effort = effort_of(queue.service) + len(self._found) / 8

    def moment_error(self, order: int) -> float:
        """The relative error in a moment of the wait from the places that are left out.

        The moment grows with the next higher one of the service time (Takács's recurrence), so
        the error is about the share of that which comes from services that outlast the places.
        """
        queue = self._queue
        assert queue.capacity is not None
        if queue.capacity <= _MOST_PLACES:
            return 0.0
        filled, full = _MOST_PLACES / queue.rate, queue.capacity / queue.rate
        missed = excess_moment(queue.service, filled, order + 1, full)
        missed += full * excess_moment(queue.service, full, order)
        return missed / excess_moment(queue.service, 0.0, order + 1, filled)

    def variance(self) -> float:
        """A wait is the rest of one service, and then whole ones."""
        rate, service, busy = self._queue.rate, self._queue.service, self._found[1:]
        if not len(busy) or math.isinf(service.variance):
            return math.inf if len(busy) else 0.0
        pairs = self._sums_from(self._excess[1:], rate**2 * service.moment(2) / 2)
        rest, rest_squared = (
            np.convolve(_at_start(self._found), sums[1 : len(busy) + 1])[: len(busy)]
            for sums in (self._excess / rate, 2 * pairs / rate**2)
        )
        whole = np.arange(len(busy))
        mean = rest.sum() + service.mean * busy @ whole
        apart = whole * service.mean - mean  # centred first, or a long full queue loses its digits
        squares = self._found[0] * mean**2 + busy @ (whole * service.variance + apart**2)
        return float(rest_squared.sum() + 2 * rest @ apart + squares)

    def atoms(self) -> tuple[Floats, Floats]:
        return np.zeros(1), self._found[:1]

    def detail(self, t: float) -> float:
        return ripple(self._queue.service, t)

    def tail(self, t: float) -> float:
        service = self._queue.service
        if isinstance(service, Deterministic):
            return self._fixed_tail(t / service.value)
        longest = self._last_kink
        if len(self._found) == 1 or (
            t >= longest * (len(self._found) - 1) and not service.tail(longest)
        ):
            return 0.0
        return super().tail(t)

    @cached_property
    def _last_kink(self) -> float:
        return max(self._queue.service.kinks(), default=math.inf)

    def _fixed_tail(self, services: float) -> float:
        """Those who find `edge` wait longer only if they came early enough in the service."""
        edge = math.floor(services) + 1
        if edge >= len(self._found):
            return 0.0
        first, chances = poisson_window(self._queue.offered * (edge - services))
        at_least = np.r_[np.cumsum(chances[::-1])[::-1], 0.0]
        needed = np.clip(edge - np.arange(edge) - first, 0, len(chances))
        return float(
            self._found[edge + 1 :].sum() + _at_start(self._found)[:edge] @ at_least[needed]
        )

    def spread_gap(self, s: Complexes) -> Complexes:
        """With r_n the transform of the rest of the service, over arrivals that find n,
        y r_n = r_(n-1) + at_start_n B - found_(n-1), where y = 1 - s/rate. It is run in
        whichever direction damps errors."""
        if len(self._found) > _MOST_FOR_TAILS:
            raise NotApplicableError(f"more than {_MOST_FOR_TAILS:,} places are in use")
        y, service = 1 - s / self._queue.rate, 1 - one_minus_lst(self._queue.service, s)
        down = np.abs(y) < math.exp(-3 / len(self._found))
        waited = np.empty_like(s)
        waited[~down] = self._upwards(y[~down], service[~down])
        if down.any():
            waited[down] = self._downwards(y[down], service[down])
        return np.asarray(self._found[1:].sum() - waited)

    def _upwards(self, y: Complexes, service: Complexes) -> Complexes:
        rest, total, whole = np.zeros_like(y), np.zeros_like(y), np.ones_like(y)
        for started, before in zip(_at_start(self._found), self._found[:-1], strict=False):
            rest = (rest + started * service - before) / y
            total += rest * whole
            whole *= service
        return total

    def _downwards(self, y: Complexes, service: Complexes) -> Complexes:
        rest, total = np.vander(y, len(self._overflow), increasing=True) @ self._overflow, 0 * y
        for started, before in zip(_at_start(self._found)[::-1], self._found[-2::-1], strict=False):
            total = total * service + rest
            rest = y * rest - started * service + before
        return total

    @cached_property
    def _overflow(self) -> Floats:
        """The chances that a departure would leave K - 1, K, ... if no arrival were turned away."""
        arrivals = -np.diff(self._more_than, prepend=1.0, append=0.0)
        places = len(self._found)
        return np.convolve(_at_start(self._found), arrivals)[places - 1 :][: _OVERHANG * places + 1]

    def _sums_from(self, terms: Floats, total: float) -> Floats:
        """Of each term and all after it, in a series that adds up to `total`."""
        unlisted = total - terms.sum() if len(self._more_than) == self._reach else 0.0
        padded = np.r_[terms, np.zeros(max(self._reach - len(terms), 0))]
        return np.asarray(
            np.cumsum(padded[::-1])[::-1] + (unlisted if unlisted > 1e-13 * total else 0.0)
        )


def _left_behind(more_than: Floats, places: int) -> Floats:
    """Steps up across each cut balance the step down, which takes a service with no arrival."""
    none = max(1 - more_than[0], 1e-30)
    first = np.r_[more_than, np.zeros(places)]
    backwards = np.ascontiguousarray(more_than[:0:-1])
    left = np.zeros(places)
    left[0] = 1.0
    for n in range(1, places):
        span = min(n - 1, len(backwards))
        up = left[0] * first[n - 1] + left[n - span : n] @ backwards[len(backwards) - span :]
        left[n] = up / none
        if left[n] > 1e200:
            left[: n + 1] /= left[n]
        elif left[n] < 1e-300:
            break
    return np.asarray(left / left.sum())


def _at_start(found: Floats) -> Floats:
    """The chances that a service begins with 1, 2, ... present."""
    return np.asarray(np.r_[found[:2].sum(), found[2:]])

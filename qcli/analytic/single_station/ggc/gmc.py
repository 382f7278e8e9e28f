"""G/M/c (Takács 1962). Those who wait do so for an exponential time, whatever the gaps are."""

import math
from functools import cached_property

import numpy as np

from qcli.analytic.distributions.transforms import one_minus_lst, transform_error
from qcli.analytic.single_station.ggc.poisson import count_tails
from qcli.analytic.single_station.ggc.queue import FCFSWaits, GGcQueue
from qcli.analytic.single_station.mmc.erlang import exponential_response_tail
from qcli.analytic.station import Occupancy
from qcli.errors import NotApplicableError
from qcli.model.distributions import Distribution
from qcli.numerics.accuracy import Approximate
from qcli.numerics.arrays import Floats
from qcli.numerics.roots import find_root

_BLOCK = 512
_MOST_EVENTS = 20_000  # services that could end in one gap
_MOST_WORK = 2e8


class GMc(FCFSWaits):
    def __init__(self, queue: GGcQueue) -> None:
        self.queue, self._gaps = queue, queue.gaps.scaled(1 / queue.service.mean)
        self._error = self._root_error(spare := self._spare_servers())
        self.clearing = spare / queue.servers  # 1 - sigma: the chance of being first in the queue
        self._decay = spare / queue.service.mean
        self.probability = self.graded(self._wait_probability(spare))
        self.mean = self.graded(self.probability / self._decay)
        self.occupancy = _GMcNumber(self)

    def second_moment(self) -> float:
        return self.graded(2 * self.tail(0.0) / self._decay**2)

    def tail(self, t: float) -> float:
        assert self.probability is not None
        return self.graded(self.probability * math.exp(-self._decay * t))

    def response_tail(self, service: Distribution, t: float) -> float:
        waiting, serving = self._decay * t, t / service.mean
        return self.graded(exponential_response_tail(self.tail(0.0), waiting, serving))

    def graded(self, value: float) -> float:
        if self._error > 1e-7:
            return Approximate(value, f"so near a load of 1, good to about {10 * self._error:.0e}")
        return value

    def _gap(self, x: Floats) -> Floats:
        return np.asarray(one_minus_lst(self._gaps, x.astype(complex)).real)

    def _excess(self, x: float) -> float:
        return float(self.queue.servers * self._gap(np.array([x]))[0] / x - 1)

    def _spare_servers(self) -> float:
        """c (1 - sigma), where sigma is the root of the usual fixed-point equation."""
        low = high = float(self.queue.servers)
        while self._excess(low) <= 0:
            low, high = low / 16, low
            if low < 1e-100:
                raise NotApplicableError("the load is within rounding error of 1")
        return high if low == high else find_root(self._excess, low, high, rtol=1e-15)

    def _root_error(self, spare: float) -> float:
        slope = abs(self._excess(spare * 0.9) - self._excess(spare * 1.1)) * 5
        return (1e-15 + transform_error(self._gaps)) / max(slope, 1e-300)

    def _wait_probability(self, spare: float) -> float:
        """Takács's sum, whose terms are all positive, in logarithms."""
        servers, log_sum, log_product = self.queue.servers, -math.inf, 0.0
        for first in range(1, servers + 1, _BLOCK):
            j = np.arange(first, min(first + _BLOCK, servers + 1), dtype=float)
            gap = self._gap(j)
            ratios = (servers + 1 - j) / j * gap / np.maximum(1 - gap, 1e-300)
            products = log_product + np.cumsum(np.log(ratios))
            logs = products + np.log(self._chords(j, gap, spare) / gap)
            log_sum, log_product = np.logaddexp.reduce(np.r_[log_sum, logs]), products[-1]
            if log_sum > 750 or logs[-1] < log_sum - 50:
                break
        return math.exp(-np.logaddexp(0.0, log_sum + math.log(self.clearing)))

    def _chords(self, j: Floats, gap: Floats, spare: float) -> Floats:
        """(c gap(j) - j) / (spare - j), which is 0/0 where `spare` is a whole number."""
        close = np.abs(spare - j) < 1e-5 * spare
        chords = (self.queue.servers * gap - j) / np.where(close, 1.0, spare - j)
        if close.any():
            middle, step = (j[close] + spare) / 2, 1e-4 * spare
            rise = self._gap(middle + step) - self._gap(middle - step)
            chords[close] = 1 - self.queue.servers * rise / (2 * step)
        return np.asarray(np.maximum(chords, 1e-300))


class _GMcNumber(Occupancy):
    """Arrivals that find n - 1 balance the services that end with n present."""

    def __init__(self, waits: GMc) -> None:
        self._waits, self._queue = waits, waits.queue
        self._queueing = waits.queue.load * waits.tail(0.0)  # the share of time with over c

    def equals(self, n: int) -> float:
        if n > self._queue.servers:
            return self._waits.graded(self.over(n - 1) * self._waits.clearing)
        return self._waits.graded(float(self._shares[n]))

    def over(self, n: int) -> float:
        beyond = n - self._queue.servers
        if beyond < 0:
            return self._waits.graded(float(self._shares[n + 1 :].sum()) + self._queueing)
        return self._waits.graded(self._queueing * (1 - self._waits.clearing) ** beyond)

    def variance(self) -> float:
        servers, length = self._queue.servers, 1 / self._waits.clearing
        mean = self._queue.offered + self._queueing * length
        queued = (servers + length - mean) ** 2 + length * (length - 1)
        below = self._shares @ (np.arange(servers + 1) - mean) ** 2
        return self._waits.graded(float(below + self._queueing * queued))

    @cached_property
    def _shares(self) -> Floats:
        """With 0 to c present."""
        queue = self._queue
        if queue.servers == 1:
            return np.array([1 - queue.load, queue.load * self._waits.clearing])
        found = _found_by_arrivals(queue, self._waits.clearing)
        found *= (1 - self._waits.tail(0.0)) / found.sum()
        busy = queue.offered * found / np.arange(1, queue.servers + 1)
        idle = 1 - self._queueing - busy.sum()
        return np.asarray(np.r_[idle if idle > 1e-13 else 0.0, busy])


def _found_by_arrivals(queue: GGcQueue, clearing: float) -> Floats:
    """In proportion, the chances that an arrival finds 0 to c - 1.

    Takács's formula for these alternates and loses all its digits by 40 servers. Here the flows
    across each cut of the chain of arrivals are balanced, from the top down, by sums alone.
    """
    servers, sigma = queue.servers, 1 - clearing
    # After so many chances to end a service, the station has emptied.
    enough = servers * (math.log(servers) + 35) + 35 / clearing
    tails = count_tails(queue.gaps, servers / queue.service.mean, int(min(enough, _MOST_EVENTS)))
    band = min(len(tails), servers) + 1
    cut_short = enough > _MOST_EVENTS == len(tails) and tails[-1] > 1e-14
    if cut_short or servers * band * len(tails) > _MOST_WORK:
        raise NotApplicableError("too many servers for the exact law of the number present")
    # falls[n, d]: the chance that d or more of n services end within a gap.
    ending = np.maximum(np.arange(servers + 1)[:, None] - np.arange(band), 0) / servers
    ended, falls = np.zeros((2, servers + 1, band))
    ended[:, 0] = 1.0
    from_queue = np.zeros(band)
    for tail, later in zip(tails, _after_queue(tails, clearing), strict=True):
        moving = ended * ending
        falls[:, 1:] += tail * moving[:, :-1]
        from_queue[1:] += later * moving[-1, :-1]
        ended -= moving
        ended[:, 1:] += moving[:, :-1]
    found, down = np.zeros(servers), np.zeros(servers + band)  # down[n]: the flow to n or under
    found[-1] = 1.0
    down[servers - np.arange(1, band)] = sigma / clearing * from_queue[1:]
    for n in range(servers - 1, 0, -1):
        reach = min(band, n + 2)
        down[n + 1 - np.arange(2, reach)] += found[n] * falls[n + 1, 2:reach]
        found[n - 1] = down[n - 1] / max(1 - falls[n, 1], 1e-100)
        if found[n - 1] > 1e100:
            down /= found[n - 1]
            found /= found[n - 1]
    return found


def _after_queue(tails: Floats, clearing: float) -> Floats:
    """As `tails`, of the events that are left when an arrival that queues gets to its server."""
    later = np.zeros(len(tails))
    for k in range(len(tails) - 2, -1, -1):
        later[k] = clearing * tails[k + 1] + (1 - clearing) * later[k + 1]
    return later

"""G/M/c (Takács 1962). The wait of a delayed task is exponential for any interarrival time."""

import math
from functools import cached_property

import numpy as np

from qcli.analytic.distributions.transforms import one_minus_lst, transform_error
from qcli.analytic.single_station.ggc.mixed_poisson import count_tails
from qcli.analytic.single_station.ggc.queue import FCFSWaits, GGcQueue
from qcli.analytic.single_station.mmc.erlang import exponential_response_tail
from qcli.analytic.station import Occupancy
from qcli.errors import NotApplicableError
from qcli.model.distributions import Distribution
from qcli.numerics.arrays import Floats
from qcli.numerics.roots import find_root

_BLOCK = 512
_MAX_EVENTS = 20_000  # potential service completions in one interarrival time
_MAX_WORK = 2e8


class GMc(FCFSWaits):
    """The exact waits in G/M/c. Internally, time is in units of the mean service time."""

    def __init__(self, queue: GGcQueue) -> None:
        self.queue, self._interarrival = queue, queue.interarrival.scaled(1 / queue.service.mean)
        drain_rate = self._solve_sigma()
        if (error := self._root_error(drain_rate)) > 1e-7:
            self.rounding_note = (
                f"the load is so near 1 that the relative error is about {10 * error:.0e}"
            )
        self.one_minus_sigma = drain_rate / queue.servers  # P(first in the queue | delayed)
        self._decay = drain_rate / queue.service.mean
        self.probability: float = self.labelled(self._wait_probability(drain_rate))
        self.mean: float = self.labelled(self.probability / self._decay)
        self.occupancy = _GMcNumber(self)

    def second_moment(self) -> float:
        return self.labelled(2 * self.tail(0.0) / self._decay**2)

    def tail(self, t: float) -> float:
        return self.labelled(self.probability * math.exp(-self._decay * t))

    def response_tail(self, service: Distribution, t: float) -> float:
        waiting, serving = self._decay * t, t / service.mean
        return self.labelled(exponential_response_tail(self.tail(0.0), waiting, serving))

    def _one_minus_lst(self, x: Floats) -> Floats:
        return np.asarray(one_minus_lst(self._interarrival, x.astype(complex)).real)

    def _excess(self, x: float) -> float:
        """Return the residual of the equation for x = c (1 - sigma)."""
        return float(self.queue.servers * self._one_minus_lst(np.array([x]))[0] / x - 1)

    def _solve_sigma(self) -> float:
        """Return c (1 - sigma), where sigma = A(c (1 - sigma)) and A is the interarrival LST."""
        low = high = float(self.queue.servers)
        while self._excess(low) <= 0:
            low, high = low / 16, low
            if low < 1e-100:
                raise NotApplicableError("the load is within rounding error of 1")
        return high if low == high else find_root(self._excess, low, high, rtol=1e-15)

    def _root_error(self, drain_rate: float) -> float:
        """Estimate the relative error of the root from the slope of the residual there."""
        slope = abs(self._excess(drain_rate * 0.9) - self._excess(drain_rate * 1.1)) * 5
        return (1e-15 + transform_error(self._interarrival)) / max(slope, 1e-300)

    def _wait_probability(self, drain_rate: float) -> float:
        """Return the delay probability by Takács's sum of positive terms, in logarithms."""
        servers, log_sum, log_product = self.queue.servers, -math.inf, 0.0
        for first in range(1, servers + 1, _BLOCK):
            j = np.arange(first, min(first + _BLOCK, servers + 1), dtype=float)
            complement = self._one_minus_lst(j)
            ratios = (servers + 1 - j) / j * complement / np.maximum(1 - complement, 1e-300)
            products = log_product + np.cumsum(np.log(ratios))
            logs = products + np.log(self._chords(j, complement, drain_rate) / complement)
            log_sum, log_product = np.logaddexp.reduce(np.r_[log_sum, logs]), products[-1]
            if log_sum > 750 or logs[-1] < log_sum - 50:
                break
        return math.exp(-np.logaddexp(0.0, log_sum + math.log(self.one_minus_sigma)))

    def _chords(self, j: Floats, complement: Floats, drain_rate: float) -> Floats:
        """Return (c (1 - A(j)) - j) / (drain_rate - j), by a derivative near 0/0."""
        close = np.abs(drain_rate - j) < 1e-5 * drain_rate
        chords = (self.queue.servers * complement - j) / np.where(close, 1.0, drain_rate - j)
        if close.any():
            middle, step = (j[close] + drain_rate) / 2, 1e-4 * drain_rate
            rise = self._one_minus_lst(middle + step) - self._one_minus_lst(middle - step)
            chords[close] = 1 - self.queue.servers * rise / (2 * step)
        return np.asarray(np.maximum(chords, 1e-300))


class _GMcNumber(Occupancy):
    """The number in system in G/M/c.

    By level crossing, the rate of arrivals that find n - 1 equals the rate of departures from n.
    """

    def __init__(self, waits: GMc) -> None:
        self._waits, self._queue = waits, waits.queue
        self._queue_probability = waits.queue.load * waits.tail(0.0)  # P(N > c)

    def equals(self, n: int) -> float:
        if n > self._queue.servers:
            return self._waits.labelled(self.over(n - 1) * self._waits.one_minus_sigma)
        return self._waits.labelled(float(self._up_to_servers[n]))

    def over(self, n: int) -> float:
        beyond = n - self._queue.servers
        if beyond < 0:
            return self._waits.labelled(
                float(self._up_to_servers[n + 1 :].sum()) + self._queue_probability
            )
        return self._waits.labelled(
            self._queue_probability * (1 - self._waits.one_minus_sigma) ** beyond
        )

    def variance(self) -> float:
        servers, length = self._queue.servers, 1 / self._waits.one_minus_sigma
        mean = self._queue.offered + self._queue_probability * length
        queued = (servers + length - mean) ** 2 + length * (length - 1)
        below = self._up_to_servers @ (np.arange(servers + 1) - mean) ** 2
        return self._waits.labelled(float(below + self._queue_probability * queued))

    @cached_property
    def _up_to_servers(self) -> Floats:
        """The probabilities of 0 to c in the system."""
        queue = self._queue
        if queue.servers == 1:
            return np.array([1 - queue.load, queue.load * self._waits.one_minus_sigma])
        found = _arrival_distribution(queue, self._waits.one_minus_sigma)
        found *= (1 - self._waits.tail(0.0)) / found.sum()
        busy = queue.offered * found / np.arange(1, queue.servers + 1)
        idle = 1 - self._queue_probability - busy.sum()
        return np.asarray(np.r_[idle if idle > 1e-13 else 0.0, busy])


def _arrival_distribution(queue: GGcQueue, one_minus_sigma: float) -> Floats:
    """Return the unnormalized probabilities that an arrival finds 0 to c - 1 in the system.

    Takács's formula for these alternates in sign and loses all precision by 40 servers. This solves
    the cut equations of the chain embedded at arrivals instead, from the top down, using only sums.
    """
    servers, sigma = queue.servers, 1 - one_minus_sigma
    # After this many potential completions, the station is almost certainly empty.
    events_needed = servers * (math.log(servers) + 35) + 35 / one_minus_sigma
    tails = count_tails(
        queue.interarrival, servers / queue.service.mean, int(min(events_needed, _MAX_EVENTS))
    )
    band = min(len(tails), servers) + 1
    truncated = events_needed > _MAX_EVENTS == len(tails) and tails[-1] > 1e-14
    if truncated or servers * band * len(tails) > _MAX_WORK:
        raise NotApplicableError(
            "too many servers for the exact distribution of the number in system"
        )
    # falls[n, d]: the probability that d or more of n services end in one interarrival time.
    ending = np.maximum(np.arange(servers + 1)[:, None] - np.arange(band), 0) / servers
    ended, falls = np.zeros((2, servers + 1, band))
    ended[:, 0] = 1.0
    from_queue = np.zeros(band)
    for tail, later in zip(tails, _after_queue(tails, one_minus_sigma), strict=True):
        moving = ended * ending
        falls[:, 1:] += tail * moving[:, :-1]
        from_queue[1:] += later * moving[-1, :-1]
        ended -= moving
        ended[:, 1:] += moving[:, :-1]
    found, down = np.zeros(servers), np.zeros(servers + band)  # down[n]: the flow to n or under
    found[-1] = 1.0
    down[servers - np.arange(1, band)] = sigma / one_minus_sigma * from_queue[1:]
    for n in range(servers - 1, 0, -1):
        reach = min(band, n + 2)
        down[n + 1 - np.arange(2, reach)] += found[n] * falls[n + 1, 2:reach]
        found[n - 1] = down[n - 1] / max(1 - falls[n, 1], 1e-100)
        if found[n - 1] > 1e100:
            down /= found[n - 1]
            found /= found[n - 1]
    return found


def _after_queue(tails: Floats, one_minus_sigma: float) -> Floats:
    """Return `tails` for the potential completions left once a delayed arrival starts service."""
    later = np.zeros(len(tails))
    for k in range(len(tails) - 2, -1, -1):
        later[k] = one_minus_sigma * tails[k + 1] + (1 - one_minus_sigma) * later[k + 1]
    return later

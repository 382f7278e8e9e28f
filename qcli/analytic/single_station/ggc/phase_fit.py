"""G/G/c and G/G/c/K, by solving the queue whose laws are fitted by a few modes.

Few servers at a time are far from equilibrium, so only the joint states with few servers in the
weaker modes are kept, and their number does not grow with the servers. A fit can go wrong, so a
result stands only if a different fit bears it out.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qcli.analytic.single_station.ggc.matrix_analytic.absorption import (
    MOST_TAIL_WORK,
    AbsorptionTime,
    tail_work,
)
from qcli.analytic.single_station.ggc.matrix_analytic.matrix_exponential_fit import (
    fit_matrix_exponential,
)
from qcli.analytic.single_station.ggc.matrix_analytic.measures import QBDMeasures
from qcli.analytic.single_station.ggc.matrix_analytic.phases import (
    JointPhases,
    MatrixExponential,
    cheapest_counts,
)
from qcli.analytic.single_station.ggc.matrix_analytic.qbd import QBD, qbd_work
from qcli.analytic.single_station.ggc.queue import GGcQueue, TabulatedWaits
from qcli.errors import NotApplicableError
from qcli.numerics.arrays import Floats

_AGREED = 0.015
_MOST_WORK = 3e9  # for one attempt
_MOST_LEVELS = 2_500
_FEWEST_STATES = 6


class _FitSettings(NamedTuple):
    gap_order: int
    service_order: int
    states: int  # of a level
    thrift: float  # how much dearer a server in a weak mode is than one in the strongest
    band: float = 1.0


# Best first. The second is a quick check of the first, and the rest are for when it fails.
_PLANS = (
    _FitSettings(5, 7, 250, 0.5),
    _FitSettings(4, 6, 140, 0.5, 0.8),
    _FitSettings(5, 8, 310, 0.6, 1.2),
    _FitSettings(4, 5, 220, 0.25),
    _FitSettings(4, 4, 150, 0.0, 0.6),
    _FitSettings(3, 3, 90, 0.0, 0.5),
)


class _FittedQueue(NamedTuple):
    reading: QBDMeasures
    service: MatrixExponential


class FittedWaits(TabulatedWaits):
    """`doubt` is the relative difference between the result and the fit nearest to it, or the
    share of the mean wait that is owed to a tail of service beyond the fit's reach."""

    def __init__(self, queue: GGcQueue, most_doubt: float) -> None:
        super().__init__()
        self._queue = queue = queue._replace(capacity=None) if _never_fills(queue) else queue
        self.doubt, (reading, service) = _borne_out(queue, most_doubt)
        self._service = AbsorptionTime(*(part[None] for part in service))
        # One endless service makes the queue grow only if the other servers cannot keep up.
        if queue.capacity is None and queue.offered > queue.servers - 1:
            missed = 1 - self._service.moment(2) / queue.service.moment(2)
            self.doubt = max(self.doubt, abs(missed))
        self._reading, self.occupancy = reading, reading.occupancy
        self.blocking, self.probability = max(reading.blocking, 0.0), reading.probability
        # With an infinite variance, a mean wait hangs on a tail that no fit reaches.
        self.mean = reading.mean if queue.service.variance < math.inf else None

    def second_moment(self) -> float | None:
        if not abs(self._service.moment(3) / self._queue.service.moment(3) - 1) < 0.1:
            raise NotApplicableError("it hangs on the far tail of service, which the fit misses")
        return self._reading.wait.moment(2) if self._reading.wait else 0.0

    def tails(self, times: Floats) -> Floats | None:
        wait = self._reading.wait
        if wait is None or self._reading.probability <= 0:
            return np.zeros(len(times))
        return wait.tails(times) if wait.is_cheap else None


def _never_fills(queue: GGcQueue) -> bool:
    """A queue without a limit is far cheaper to solve than a long one."""
    if queue.capacity is None or queue.capacity < queue.servers + 60 or queue.load > 1 - 1e-6:
        return False
    endless = next(_attempts(queue._replace(capacity=None)), None)
    return bool(endless and abs(endless.reading.occupancy.over(queue.capacity - 1)) < 1e-10)


def _borne_out(queue: GGcQueue, most_doubt: float) -> tuple[float, _FittedQueue]:
    attempts: list[_FittedQueue] = []
    pairs: list[tuple[float, _FittedQueue]] = []
    for attempt in _attempts(queue):
        pairs += [(_difference(queue, a.reading, attempt.reading), a) for a in attempts]
        attempts.append(attempt)
        if agreed := [pair for pair in pairs if pair[0] < _AGREED]:
            return agreed[0]
    if close := [pair for pair in pairs if pair[0] < most_doubt]:
        return min(close, key=lambda pair: pair[0])
    raise NotApplicableError("no two fits of its distributions agree")


def _difference(queue: GGcQueue, a: QBDMeasures, b: QBDMeasures) -> float:
    """Figures that are too small to matter need not agree in their digits."""
    tiny_wait = 1e-4 * queue.service.mean / queue.servers
    return max(
        abs(a.mean - b.mean) / (abs(a.mean) + tiny_wait),
        abs(a.blocking - b.blocking) / (abs(a.blocking) + 1e-4),
        abs(a.probability - b.probability) / (abs(a.probability) + 1e-4) / 3,
    )


def _attempts(queue: GGcQueue) -> Iterator[_FittedQueue]:
    busy = min(queue.offered, queue.servers)
    lowest = int(max(busy - 7 * math.sqrt((busy + 4) * max(queue.gaps.scv, 1)), 0))
    levels = (queue.capacity or queue.servers) - lowest
    if levels > _MOST_LEVELS:
        raise NotApplicableError("it has too many servers or places")
    for plan in _PLANS[: 3 if levels > 300 else None]:
        try:
            with np.errstate(all="ignore"):  # a bad fit may overflow; it is then thrown out
                attempt = _attempt(queue, plan, lowest)
                if not (attempt and _is_plausible(queue, attempt.reading)):
                    continue
        except (np.linalg.LinAlgError, ValueError, ArithmeticError):
            continue
        yield attempt


def _attempt(queue: GGcQueue, plan: _FitSettings, lowest: int) -> _FittedQueue | None:
    servers, capacity = queue.servers, queue.capacity
    spare = {1: 4, 2: 2, 3: 1}.get(servers, 0)  # few servers leave room for more phases
    # Among many servers the shape of one even gap matters little, and states are better spent.
    gap_order = plan.gap_order + spare - (queue.gaps.scv < 1) * min(servers // 4, 2)
    gaps = fit_matrix_exponential(queue.gaps, max(gap_order, 3), plan.band)
    band = 2 * plan.band * math.sqrt(min(servers, 100))
    service = fit_matrix_exponential(queue.service, plan.service_order + spare, band)
    if gaps is None or service is None:
        return None
    places = capacity and capacity - servers
    states = _affordable_states(plan, gaps.phases.order, servers - lowest + 1, places)
    prices = 1 - plan.thrift * np.log(service.strengths)
    counts = cheapest_counts(prices.tolist(), servers, states)
    crew = JointPhases(service.phases, servers, counts)
    return _FittedQueue(QBDMeasures(QBD(gaps.phases, crew, capacity, lowest)), service.phases)


def _affordable_states(plan: _FitSettings, gap_order: int, levels: int, places: int | None) -> int:
    """Of the servers. Where the work must be cut, all plans are cut alike, and still differ."""
    share = plan.states / _PLANS[0].states
    states = plan.states // max(gap_order, 2)
    overhead = qbd_work(1, [0] * levels, places)
    while states > _FEWEST_STATES and (
        qbd_work(gap_order, [states] * levels, places) - overhead > _MOST_WORK * share**2
        or tail_work(places or 1, states) > MOST_TAIL_WORK / 2 * share**2
    ):
        states = states * 9 // 10
    return states


def _is_plausible(queue: GGcQueue, reading: QBDMeasures) -> bool:
    shares = (reading.probability, reading.blocking, float(reading.occupancy.shares.min()))
    if not all(-1e-3 < share <= 1 + 1e-9 for share in shares):
        return False
    return reading.mean > -1e-6 * queue.service.mean and reading.inconsistency(queue) < 1e-4

"""The `phase-fit` approximation: G/G/c and G/G/c/K as a QBD with matrix-exponential fits.

Few servers at a time are far from equilibrium, so only joint states with few servers in the weaker
modes are kept, and their number does not grow with the number of servers. A fit can be poor, so a
result is accepted only if a different fit confirms it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qcli.analytic.single_station.ggc.matrix_analytic.absorption import (
    MAX_TAIL_WORK,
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

# The constants and settings below are heuristics; benchmarks/ggc_grid.py measures their accuracy.
_AGREEMENT = 0.015  # two fits agree if their relative difference is below this
_MAX_WORK = 3e9  # floating-point operations for one fit
_MAX_LEVELS = 2_500
_MIN_STATES = 6


class _FitSettings(NamedTuple):
    """The numbers of phases and states of one fit. `band` scales the fitted frequencies."""

    arrival_order: int
    service_order: int
    states: int  # in one QBD level
    mode_penalty: float  # the extra cost of a server in a weak mode, in choosing states to keep
    band: float = 1.0


# Best first. The second is a quick check of the first, and the rest are fallbacks.
_SETTINGS = (
    _FitSettings(5, 7, 250, 0.5),
    _FitSettings(4, 6, 140, 0.5, 0.8),
    _FitSettings(5, 8, 310, 0.6, 1.2),
    _FitSettings(4, 5, 220, 0.25),
    _FitSettings(4, 4, 150, 0.0, 0.6),
    _FitSettings(3, 3, 90, 0.0, 0.5),
)


class _FittedQueue(NamedTuple):
    """The solution of a fitted queue, and its fitted service time."""

    measures: QBDMeasures
    service: MatrixExponential


class FittedWaits(TabulatedWaits):
    """The waits of a fitted queue.

    `discrepancy` estimates their relative error. It is the difference from the confirming fit or,
    if larger, the fraction of the service time's second moment that the fit misses.
    """

    def __init__(self, queue: GGcQueue, max_discrepancy: float) -> None:
        super().__init__()
        self._queue = queue = queue._replace(capacity=None) if _never_fills(queue) else queue
        self.discrepancy, (measures, service) = _confirmed_fit(queue, max_discrepancy)
        self._service = AbsorptionTime(*(part[None] for part in service))
        # One very long service builds a queue only if the other servers cannot carry the load.
        if queue.capacity is None and queue.offered > queue.servers - 1:
            missed = 1 - self._service.moment(2) / queue.service.moment(2)
            self.discrepancy = max(self.discrepancy, abs(missed))
        self._measures, self.occupancy = measures, measures.occupancy
        self.blocking, self.probability = max(measures.blocking, 0.0), measures.probability
        # With an infinite variance, the mean wait depends on a tail that no fit captures.
        self.mean = measures.mean if queue.service.variance < math.inf else None

    def second_moment(self) -> float | None:
        if not abs(self._service.moment(3) / self._queue.service.moment(3) - 1) < 0.1:
            raise NotApplicableError("it depends on the far tail of service, which the fit misses")
        return self._measures.wait.moment(2) if self._measures.wait else 0.0

    def tails(self, times: Floats) -> Floats | None:
        wait = self._measures.wait
        if wait is None or self._measures.probability <= 0:
            return np.zeros(len(times))
        return wait.tails(times) if wait.is_cheap else None


def _never_fills(queue: GGcQueue) -> bool:
    """Whether the capacity is so rarely reached that the cheaper unlimited queue can be solved."""
    if queue.capacity is None or queue.capacity < queue.servers + 60 or queue.load > 1 - 1e-6:
        return False
    unlimited = next(_plausible_fits(queue._replace(capacity=None)), None)
    return bool(unlimited and abs(unlimited.measures.occupancy.over(queue.capacity - 1)) < 1e-10)


def _confirmed_fit(queue: GGcQueue, max_discrepancy: float) -> tuple[float, _FittedQueue]:
    """Return a fit that another fit confirms, preceded by their relative difference."""
    fits: list[_FittedQueue] = []
    pairs: list[tuple[float, _FittedQueue]] = []
    for fit in _plausible_fits(queue):
        pairs += [(_difference(queue, a.measures, fit.measures), a) for a in fits]
        fits.append(fit)
        if agreed := [pair for pair in pairs if pair[0] < _AGREEMENT]:
            return agreed[0]
    if close := [pair for pair in pairs if pair[0] < max_discrepancy]:
        return min(close, key=lambda pair: pair[0])
    raise NotApplicableError("no two fits of its distributions agree")


def _difference(queue: GGcQueue, a: QBDMeasures, b: QBDMeasures) -> float:
    """Return the largest relative difference in the main measures, discounting tiny values."""
    tiny_wait = 1e-4 * queue.service.mean / queue.servers
    return max(
        abs(a.mean - b.mean) / (abs(a.mean) + tiny_wait),
        abs(a.blocking - b.blocking) / (abs(a.blocking) + 1e-4),
        abs(a.probability - b.probability) / (abs(a.probability) + 1e-4) / 3,
    )


def _plausible_fits(queue: GGcQueue) -> Iterator[_FittedQueue]:
    """Yield the plausible fits, best first. QBD levels far below the load are left out."""
    busy = min(queue.offered, queue.servers)
    lowest = int(max(busy - 7 * math.sqrt((busy + 4) * max(queue.interarrival.scv, 1)), 0))
    levels = (queue.capacity or queue.servers) - lowest
    if levels > _MAX_LEVELS:
        raise NotApplicableError("it has too many servers or places")
    for settings in _SETTINGS[: 3 if levels > 300 else None]:
        try:
            with np.errstate(all="ignore"):  # a bad fit may overflow, and is then rejected
                fit = _solve_fit(queue, settings, lowest)
                if not (fit and _is_plausible(queue, fit.measures)):
                    continue
        except (np.linalg.LinAlgError, ValueError, ArithmeticError):
            continue
        yield fit


def _solve_fit(queue: GGcQueue, settings: _FitSettings, lowest: int) -> _FittedQueue | None:
    servers, capacity = queue.servers, queue.capacity
    extra_phases = {1: 4, 2: 2, 3: 1}.get(servers, 0)  # affordable with few servers
    arrival_order = settings.arrival_order + extra_phases
    if queue.interarrival.scv < 1:  # with many servers, their exact shape matters little
        arrival_order -= min(servers // 4, 2)
    interarrival = fit_matrix_exponential(queue.interarrival, max(arrival_order, 3), settings.band)
    band = 2 * settings.band * math.sqrt(min(servers, 100))
    service = fit_matrix_exponential(queue.service, settings.service_order + extra_phases, band)
    if interarrival is None or service is None:
        return None
    buffer = None if capacity is None else capacity - servers
    states = _affordable_states(settings, interarrival.phases.order, servers - lowest + 1, buffer)
    costs = 1 - settings.mode_penalty * np.log(service.strengths)
    counts = cheapest_counts(costs.tolist(), servers, states)
    joint = JointPhases(service.phases, servers, counts)
    return _FittedQueue(
        QBDMeasures(QBD(interarrival.phases, joint, capacity, lowest)), service.phases
    )


def _affordable_states(
    settings: _FitSettings, arrival_order: int, levels: int, buffer: int | None
) -> int:
    """Return the number of joint server states to keep.

    If the work must be reduced, all settings are reduced in proportion, so that the fits still
    differ.
    """
    share = settings.states / _SETTINGS[0].states
    states = settings.states // max(arrival_order, 2)
    overhead = qbd_work(1, [0] * levels, buffer)
    while states > _MIN_STATES and (
        qbd_work(arrival_order, [states] * levels, buffer) - overhead > _MAX_WORK * share**2
        or tail_work(buffer or 1, states) > MAX_TAIL_WORK / 2 * share**2
    ):
        states = states * 9 // 10
    return states


def _is_plausible(queue: GGcQueue, measures: QBDMeasures) -> bool:
    """Whether the fit gives valid probabilities and satisfies the conservation laws."""
    shares = (
        measures.probability,
        measures.blocking,
        float(measures.occupancy.probabilities.min()),
    )
    if not all(-1e-3 < share <= 1 + 1e-9 for share in shares):
        return False
    return measures.mean > -1e-6 * queue.service.mean and measures.inconsistency(queue) < 1e-4

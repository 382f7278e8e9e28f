"""PH/PH/c, with or without a capacity, exactly (Neuts 1981)."""

import numpy as np

from qcli.analytic.single_station.ggc.matrix_analytic.absorption import AbsorptionTime
from qcli.analytic.single_station.ggc.matrix_analytic.measures import QBDMeasures
from qcli.analytic.single_station.ggc.matrix_analytic.phases import (
    JointPhases,
    MatrixExponential,
    cheapest_counts,
    joint_states,
    phase_type_form,
)
from qcli.analytic.single_station.ggc.matrix_analytic.qbd import QBD, qbd_work
from qcli.analytic.single_station.ggc.queue import FCFSWaits, GGcQueue
from qcli.analytic.station import Occupancy
from qcli.errors import NotApplicableError
from qcli.model.distributions import Distribution
from qcli.numerics.accuracy import Approximate, derived

_MOST_WORK = 1.2e10  # about half a second
_MOST_SERVERS = 5_000


class PhaseTypeWaits(FCFSWaits):
    def __init__(self, queue: GGcQueue) -> None:
        gaps, service = phase_type_form(queue.gaps), phase_type_form(queue.service)
        assert gaps and service
        self._reading = reading = _read(queue, gaps, service)
        self._queue, self._service = queue, service
        self._error = reading.inconsistency(queue)
        if not self._error < 1e-2:
            raise NotApplicableError("rounding errors swamp its result")
        self._responses: dict[Distribution, tuple[AbsorptionTime, AbsorptionTime | None]] = {}
        self.blocking, self.mean = self.graded(reading.blocking), self.graded(reading.mean)
        self.probability = self.graded(reading.probability)
        self.occupancy = _PhaseTypeNumber(reading.occupancy, self)

    def moment_error(self, order: int) -> float:
        """The relative error in a moment of the wait from rounding, by a heuristic bound.

        Rounding adds about 1e-16 to the probability of each phase of service. A phase counts in
        the moment by its remaining time to this power, times the time over which a queue builds.
        """
        queue, service = self._queue, self._service
        remaining = np.linalg.solve(-service.generator, service.mass) / queue.service.mean
        filled = np.inf if queue.capacity is None else queue.capacity / queue.offered
        weights = remaining**order * np.minimum(remaining, filled)
        return float(1e-16 * weights.max() / (service.start @ weights))

    def second_moment(self) -> float:
        return self.graded(self._reading.wait.moment(2) if self._reading.wait else 0.0)

    def tail(self, t: float) -> float:
        if self._reading.wait is None or t == 0:
            return self.graded(self._reading.probability)
        return self.graded(_affordable(self._reading.wait).tail(t))

    def response_tail(self, service: Distribution, t: float) -> float:
        own, wait = phase_type_form(service), self._reading.wait
        assert own is not None
        if service not in self._responses:
            alone = AbsorptionTime(own.start[None], own.generator[None], own.mass[None])
            self._responses[service] = alone, wait and wait.followed_by(own)
        alone, after_wait = self._responses[service]
        unhindered = alone.tail(t)
        hindered = _affordable(after_wait).tail(t) if after_wait else 0.0
        total = (1 - self._reading.probability) * unhindered + hindered
        return self.graded(derived(total, unhindered, hindered))

    def graded(self, value: float) -> float:
        if self._error > 1e-7:
            return Approximate(value, f"rounding leaves it good to about {10 * self._error:.0e}")
        return value


class _PhaseTypeNumber(Occupancy):
    def __init__(self, law: Occupancy, waits: PhaseTypeWaits) -> None:
        self._law, self._graded = law, waits.graded

    def equals(self, n: int) -> float:
        return self._graded(self._law.equals(n) or 0.0)

    def over(self, n: int) -> float:
        return self._graded(self._law.over(n) or 0.0)

    def variance(self) -> float:
        return self._graded(self._law.variance() or 0.0)


def _read(queue: GGcQueue, gaps: MatrixExponential, service: MatrixExponential) -> QBDMeasures:
    servers, capacity = queue.servers, queue.capacity
    too_large = NotApplicableError("its phases make too many states")
    if servers > _MOST_SERVERS or joint_states(service.order, servers) * gaps.order > 2_000:
        raise too_large
    sizes = [joint_states(service.order, busy) for busy in range(servers + 1)]
    if capacity is not None and qbd_work(gaps.order, sizes, capacity - servers) > _MOST_WORK:
        capacity = None  # which will do, if the queue never gets that long
    if capacity is None and (queue.load >= 1 or qbd_work(gaps.order, sizes, None) > _MOST_WORK):
        raise too_large
    crew = JointPhases(
        service, servers, cheapest_counts([1.0] * (service.order - 1), servers, sizes[-1])
    )
    try:
        with np.errstate(all="ignore"):
            reading = QBDMeasures(QBD(gaps, crew, capacity))
    except np.linalg.LinAlgError:
        raise NotApplicableError("rounding errors swamp its result") from None
    if queue.capacity and not capacity and reading.occupancy.over(queue.capacity - 1) > 1e-16:
        raise too_large
    return reading


def _affordable(time: AbsorptionTime) -> AbsorptionTime:
    if not time.is_cheap:
        raise NotApplicableError("the wait's exact distribution needs too many states")
    return time

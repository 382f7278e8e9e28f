"""PH/PH/c and PH/PH/c/K, solved exactly as a quasi-birth-death process (QBD; Neuts 1981)."""

from functools import cached_property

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
from qcli.numerics.accuracy import MAX_EXACT_ERROR, Approximate, InvertedProbability, derived

_MAX_WORK = 1.2e10  # about half a second
_MAX_SERVERS = 5_000
_RESIDUAL_MARGIN = 4  # heuristic safety factor on an error that is inferred from a residual
_MULTISERVER_MARGIN = 10  # a further one where the moment is that of a queue with several servers


class PhaseTypeWaits(FCFSWaits):
    """The exact waits of a queue with phase-type interarrival and service times."""

    def __init__(self, queue: GGcQueue) -> None:
        interarrival, service = phase_type_form(queue.interarrival), phase_type_form(queue.service)
        assert interarrival and service
        self._measures = measures = _solve_qbd(queue, interarrival, service)
        self._queue, self._service = queue, service
        self._error = measures.inconsistency(queue)
        if not self._error < 1e-2:
            raise NotApplicableError("rounding errors are too large")
        if _RESIDUAL_MARGIN * self._error > MAX_EXACT_ERROR:
            self.rounding_note = (
                f"rounding may cause a relative error of about {10 * self._error:.0e}"
            )
        self._responses: dict[Distribution, tuple[AbsorptionTime, AbsorptionTime | None]] = {}
        self.blocking, self.mean = self.labelled(measures.blocking), self.labelled(measures.mean)
        self.probability = self.labelled(measures.probability)
        self.occupancy = _PhaseTypeNumber(measures.occupancy, self)

    def moment_error(self, order: int) -> float:
        """The relative error in a moment of the wait from rounding, by a heuristic bound.

        Rounding adds about 1e-16 to the probability of each phase of service, or more if the rates
        are stiff, which shows in the residual of the conservation laws. A phase counts in the
        moment by its remaining time to this power, times the time over which a queue builds.
        """
        queue, service, wait = self._queue, self._service, self._measures.wait
        remaining = np.linalg.solve(-service.generator, service.mass) / queue.service.mean
        noise = max(1e-16, _RESIDUAL_MARGIN * self._error / remaining.max())
        filled = np.inf if queue.capacity is None else queue.capacity / queue.offered
        weights = remaining**order * np.minimum(remaining, filled)
        moment = service.start @ weights
        if order and wait and queue.servers > 1 and self._measures.mean > 1e-200:
            # The other servers bypass a long service, so the true moment can be far smaller. The
            # noise is not, as it also reaches the states in which every service is long.
            of_delayed = abs(wait.moment(order) / self._measures.probability)
            of_delayed *= (queue.servers / queue.service.mean) ** order
            moment = min(moment, of_delayed / _MULTISERVER_MARGIN)
        return float(noise * weights.max() / moment)

    def second_moment(self) -> float:
        return self.labelled(self._measures.wait.moment(2) if self._measures.wait else 0.0)

    def tail(self, t: float) -> float:
        if self._measures.wait is None or t == 0:
            return self.labelled(self._measures.probability)
        return self._with_error(_require_affordable(self._measures.wait).tail(t))

    def response_tail(self, service: Distribution, t: float) -> float:
        own, wait = phase_type_form(service), self._measures.wait
        assert own is not None
        if service not in self._responses:
            alone = AbsorptionTime(own.start[None], own.generator[None], own.mass[None])
            self._responses[service] = alone, wait.followed_by(own) if wait else None
        alone, after_wait = self._responses[service]
        undelayed = alone.tail(t)
        after_delay = _require_affordable(after_wait).tail(t) if after_wait else 0.0
        total = (1 - self._measures.probability) * undelayed + after_delay
        return self._with_error(derived(total, undelayed, after_delay))

    def _with_error(self, tail: float) -> float:
        """Attach the rounding error, which can move a percentile far where the tail is flat."""
        tail = self.labelled(tail)
        if isinstance(tail, Approximate):
            return tail
        absolute, relative = self._rare_phase_errors
        error = self._error * abs(tail) + min(absolute, relative * abs(tail))
        return InvertedProbability(tail, error)

    @cached_property
    def _rare_phase_errors(self) -> tuple[float, float]:
        """Heuristic bounds, absolute and relative, on a tail's error from a rare, long phase."""
        return self.moment_error(0), self.moment_error(1)


class _PhaseTypeNumber(Occupancy):
    """The QBD's number in system, with the accuracy label of the waits."""

    def __init__(self, number: Occupancy, waits: PhaseTypeWaits) -> None:
        self._number, self._labelled = number, waits.labelled

    def equals(self, n: int) -> float:
        return self._labelled(self._number.equals(n) or 0.0)

    def over(self, n: int) -> float:
        return self._labelled(self._number.over(n) or 0.0)

    def variance(self) -> float:
        return self._labelled(self._number.variance() or 0.0)


def _solve_qbd(
    queue: GGcQueue, interarrival: MatrixExponential, service: MatrixExponential
) -> QBDMeasures:
    """Solve the QBD, or raise `NotApplicableError` if it is too large or ill-conditioned."""
    servers, capacity = queue.servers, queue.capacity
    too_large = NotApplicableError("the phase-type model has too many states")
    if servers > _MAX_SERVERS or joint_states(service.order, servers) * interarrival.order > 2_000:
        raise too_large
    sizes = [joint_states(service.order, busy) for busy in range(servers + 1)]
    if capacity is not None and qbd_work(interarrival.order, sizes, capacity - servers) > _MAX_WORK:
        capacity = None  # valid if the capacity is almost never reached, which is checked below
    if capacity is None and (
        queue.load >= 1 or qbd_work(interarrival.order, sizes, None) > _MAX_WORK
    ):
        raise too_large
    joint = JointPhases(
        service, servers, cheapest_counts([1.0] * (service.order - 1), servers, sizes[-1])
    )
    try:
        with np.errstate(all="ignore"):
            measures = QBDMeasures(QBD(interarrival, joint, capacity))
    except np.linalg.LinAlgError:
        raise NotApplicableError("rounding errors are too large") from None
    if queue.capacity and not capacity and measures.occupancy.over(queue.capacity - 1) > 1e-16:
        raise too_large
    return measures


def _require_affordable(time: AbsorptionTime) -> AbsorptionTime:
    if not time.is_cheap:
        raise NotApplicableError("the exact waiting-time distribution needs too many states")
    return time

"""The waiting and response times of one class, given the delay cycle of its priority level."""

import math
from functools import cached_property

import numpy as np

from qcli.analytic.distributions.transforms import one_minus_lst, transform_cost
from qcli.analytic.single_station.delay_cycle.analysis import (
    DelayCycle,
    TailFunction,
    moment_product,
)
from qcli.analytic.single_station.delay_cycle.interruptions import InterruptionAtoms
from qcli.analytic.single_station.station_model import ROUNDING
from qcli.analytic.single_station.streams import MeansOnlyStream, service_tail
from qcli.analytic.station import Occupancy
from qcli.model.distributions import Deterministic, Distribution, Empirical
from qcli.numerics.accuracy import error_of
from qcli.numerics.arrays import Complexes
from qcli.numerics.inversion import label_probability

_MAX_SHIFTS = 40  # up to this many service values, the response tail is a sum of shifted waits


class NonPreemptedStream(MeansOnlyStream):
    """A class whose tasks run to completion once they start."""

    def __init__(
        self, rate: float, service: Distribution, cycle: DelayCycle, number: Occupancy | None = None
    ) -> None:
        super().__init__(rate, service.mean, cycle.moments[0], cycle.delay_probability, number)
        self.service, self.cycle = service, cycle

    def wait_variance(self) -> float:
        return self.cycle.moments[1]

    def response_variance(self) -> float:
        return self.cycle.moments[1] + self.service.variance

    def wait_tail(self, t: float) -> float:
        return self.cycle.tail(t)

    def response_tail(self, t: float) -> float:
        return self._response_tail(t)

    def response_one_minus_lst(self, s: Complexes) -> Complexes:
        """Return 1 - E[exp(-sT)] for the response time T."""
        start, _ = self.cycle.transforms(s)
        return start + (1 - start) * one_minus_lst(self.service, s)

    @cached_property
    def _response_tail(self) -> TailFunction:
        service, cycle = self.service, self.cycle
        cycle.prepare(service)
        if isinstance(service, Deterministic | Empirical) and len(service.atoms()) <= _MAX_SHIFTS:
            return self._shifted_wait_tail
        no_delay = 1 - cycle.delay_probability

        def of_delayed(s: Complexes) -> Complexes:
            start, _ = cycle.transforms(s)
            return start + (cycle.delay_probability - start) * one_minus_lst(service, s)

        return cycle.invert(
            of_delayed,
            cycle.delay_probability + no_delay * service_tail(service, 0.0),
            lambda t: (no_delay * service_tail(service, t), 0.0),
            transform_cost(service),
        )

    def _shifted_wait_tail(self, t: float) -> float:
        """Return P(response > t) for a discrete service time, by conditioning on its value."""
        total = error = 0.0
        for service, probability in self.service.atoms().items():
            left = 0.0 if math.isclose(t, service, rel_tol=ROUNDING) else t - service
            tail = 1.0 if left < 0 else self.cycle.tail(left)
            total, error = total + probability * tail, error + probability * error_of(tail)
        return label_probability(total, error)


class PreemptiveResumeStream(NonPreemptedStream):
    """A class that is preempted by the overtaking traffic, and resumes where it stopped."""

    def mean_wait(self) -> float:
        load = self.cycle.overtaking.load
        return self.cycle.moments[0] + self.service.mean * load / (1 - load)

    def wait_variance(self) -> float:
        return self._variance(self.cycle.overtaking.load)

    def response_variance(self) -> float:
        return self._variance(1.0)

    def _variance(self, counted: float) -> float:
        """Return the variance of a time to which each unit of service adds counted / (1 - load)."""
        overtaking = self.cycle.overtaking
        free = 1 - overtaking.load
        return (
            self.cycle.moments[1]
            + moment_product(self.service.variance, (counted / free) ** 2)
            + moment_product(self.service.mean, overtaking.second) / free**3
        )

    def wait_tail(self, t: float) -> float:
        return self._wait_tail(t)

    def response_one_minus_lst(self, s: Complexes) -> Complexes:
        start, busy_period_exponent = self.cycle.transforms(s)
        return start + (1 - start) * one_minus_lst(self.service, s + busy_period_exponent)

    def _wait_one_minus_lst(self, s: Complexes) -> Complexes:
        start, busy_period_exponent = self.cycle.transforms(s)
        return start + (1 - start) * one_minus_lst(self.service, busy_period_exponent)

    @cached_property
    def _wait_tail(self) -> TailFunction:
        overtaking = self.cycle.overtaking
        self.cycle.prepare(self.service)
        rate = np.array([overtaking.rate * overtaking.service.tail(0.0)], dtype=complex)
        return self._tail(float(one_minus_lst(self.service, rate)[0].real), with_service=False)

    @cached_property
    def _response_tail(self) -> TailFunction:
        return self._tail(service_tail(self.service, 0.0), with_service=True)

    def _tail(self, positive: float, *, with_service: bool) -> TailFunction:
        """Return the tail function of the wait or the response time, with its atoms kept exact.

        `positive` is the probability that this time is positive for a task that starts on arrival.
        """
        cycle, no_delay = self.cycle, 1 - self.cycle.delay_probability
        cycle.prepare(self.service)
        interruptions = InterruptionAtoms(
            self.service, cycle.overtaking, no_delay, with_service=with_service
        )
        cycle.budget.time.spend(100 * len(interruptions.values))
        complement = self.response_one_minus_lst if with_service else self._wait_one_minus_lst
        return cycle.invert(
            lambda s: complement(s) - interruptions.one_minus_lst(s),
            cycle.delay_probability + no_delay * positive,
            interruptions.tail,
            transform_cost(self.service) + 0.01 * len(interruptions.values),
        )

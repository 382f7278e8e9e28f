"""The waits and responses of one class at a single server, given the position of its level."""

import math
from functools import cached_property

import numpy as np

from qcli.analytic.distributions.transforms import one_minus_lst, transform_cost
from qcli.analytic.single_station.delay_cycle.analysis import DelayCycle, Tail, moment_product
from qcli.analytic.single_station.delay_cycle.interruptions import InterruptionAtoms
from qcli.analytic.single_station.station_model import ROUNDING
from qcli.analytic.single_station.streams import service_tail
from qcli.analytic.station import Occupancy, Stream
from qcli.model.distributions import Deterministic, Distribution, Empirical
from qcli.numerics.arrays import Complexes
from qcli.numerics.inversion import error_of, label_probability

_MOST_SHIFTS = 40


class MeansOnlyStream(Stream):
    """A class of which only the means are known, and perhaps not those."""

    def __init__(
        self,
        rate: float,
        mean_service: float,
        wait: float | None,
        delayed: float | None,
        number: Occupancy | None = None,
    ) -> None:
        super().__init__(rate, mean_service)
        self.wait, self.delayed, self.number = wait, delayed, number

    def mean_wait(self) -> float | None:
        return self.wait

    def wait_probability(self) -> float | None:
        return self.delayed

    def occupancy(self) -> Occupancy | None:
        return self.number


class NonPreemptedStream(MeansOnlyStream):
    """Tasks that run to their end once they have started."""

    def __init__(
        self, rate: float, law: Distribution, position: DelayCycle, number: Occupancy | None = None
    ) -> None:
        super().__init__(rate, law.mean, position.moments[0], position.delayed, number)
        self.law, self.position = law, position

    def wait_variance(self) -> float:
        return self.position.moments[1]

    def response_variance(self) -> float:
        return self.position.moments[1] + self.law.variance

    def wait_tail(self, t: float) -> float:
        return self.position.tail(t)

    def response_tail(self, t: float) -> float:
        return self._response_tail(t)

    def response_gap(self, s: Complexes) -> Complexes:
        start, _ = self.position.transforms(s)
        return start + (1 - start) * one_minus_lst(self.law, s)

    @cached_property
    def _response_tail(self) -> Tail:
        law, position = self.law, self.position
        position.prepare(law)
        if isinstance(law, Deterministic | Empirical) and len(law.atoms()) <= _MOST_SHIFTS:
            return self._shifted_wait
        at_once = 1 - position.delayed

        def of_delayed(s: Complexes) -> Complexes:
            start, _ = position.transforms(s)
            return start + (position.delayed - start) * one_minus_lst(law, s)

        return position.invert(
            of_delayed,
            position.delayed + at_once * service_tail(law, 0.0),
            lambda t: (at_once * service_tail(law, t), 0.0),
            transform_cost(law),
        )

    def _shifted_wait(self, t: float) -> float:
        total = error = 0.0
        for service, chance in self.law.atoms().items():
            left = 0.0 if math.isclose(t, service, rel_tol=ROUNDING) else t - service
            tail = 1.0 if left < 0 else self.position.tail(left)
            total, error = total + chance * tail, error + chance * error_of(tail)
        return label_probability(total, error)


class PreemptiveResumeStream(NonPreemptedStream):
    """Tasks that whatever overtakes them also preempts, and that then resume."""

    def mean_wait(self) -> float:
        load = self.position.overtaking.load
        return self.position.moments[0] + self.law.mean * load / (1 - load)

    def wait_variance(self) -> float:
        return self._variance(self.position.overtaking.load)

    def response_variance(self) -> float:
        return self._variance(1.0)

    def _variance(self, counted: float) -> float:
        """`counted` / (1 - load) is the time that a unit of service adds."""
        overtaking = self.position.overtaking
        free = 1 - overtaking.load
        return (
            self.position.moments[1]
            + moment_product(self.law.variance, (counted / free) ** 2)
            + moment_product(self.law.mean, overtaking.second) / free**3
        )

    def wait_tail(self, t: float) -> float:
        return self._wait_tail(t)

    def response_gap(self, s: Complexes) -> Complexes:
        start, busy_gap = self.position.transforms(s)
        return start + (1 - start) * one_minus_lst(self.law, s + busy_gap)

    def _wait_gap(self, s: Complexes) -> Complexes:
        start, busy_gap = self.position.transforms(s)
        return start + (1 - start) * one_minus_lst(self.law, busy_gap)

    @cached_property
    def _wait_tail(self) -> Tail:
        overtaking = self.position.overtaking
        self.position.prepare(self.law)
        rate = np.array([overtaking.rate * overtaking.law.tail(0.0)], dtype=complex)
        return self._tail(float(one_minus_lst(self.law, rate)[0].real), with_service=False)

    @cached_property
    def _response_tail(self) -> Tail:
        return self._tail(service_tail(self.law, 0.0), with_service=True)

    def _tail(self, positive: float, *, with_service: bool) -> Tail:
        """`positive` is the chance that a task which starts at once has a time above 0."""
        position, at_once = self.position, 1 - self.position.delayed
        position.prepare(self.law)
        jumps = InterruptionAtoms(self.law, position.overtaking, at_once, with_service=with_service)
        position.effort.spend(100 * len(jumps.places))
        gap = self.response_gap if with_service else self._wait_gap
        return position.invert(
            lambda s: gap(s) - jumps.gap(s),
            position.delayed + at_once * positive,
            jumps.tail,
            transform_cost(self.law) + 0.01 * len(jumps.places),
        )

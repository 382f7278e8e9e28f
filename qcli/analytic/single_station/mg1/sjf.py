"""M/G/1 with shortest job first (SJF) within each level, by Phipps's (1956) formula.

The formula is Cobham's, with a separate priority for every service time.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qcli.analytic.distributions.transforms import expectation, partial_mean
from qcli.analytic.single_station.delay_cycle.traffic import PoissonTraffic, traffic_of
from qcli.analytic.single_station.mg1.priority_levels import MG1Result
from qcli.analytic.single_station.overload import stable_levels, starved_streams
from qcli.analytic.single_station.station_model import ROUNDING, StationModel
from qcli.analytic.single_station.streams import BusyOrIdle, MeansOnlyStream, OverloadedStream
from qcli.analytic.station import Stream, UnboundedOccupancy
from qcli.errors import NotApplicableError
from qcli.model.distributions import Distribution
from qcli.numerics.accuracy import Approximate, ValueWithError
from qcli.numerics.arrays import Floats
from qcli.numerics.roots import find_root


class _SJFLevel:
    """One priority level under SJF. `spare` is the fraction of time that higher levels leave."""

    def __init__(self, own: PoissonTraffic, spare: float, *, is_stable: bool) -> None:
        self.own, self.spare, self.is_stable = own, spare, is_stable
        self._wait_factors: dict[Distribution, ValueWithError] = {}

    @cached_property
    def _atoms(self) -> tuple[Floats, Floats]:
        values, probabilities = np.array(
            [*sorted(self.own.service.atoms().items()), (math.inf, 0.0)]
        ).T
        return values, probabilities

    @cached_property
    def _work_up_to(self) -> Callable[[Floats], Floats]:
        return partial_mean(self.own.service)

    @cached_property
    def _kinks(self) -> tuple[float, ...]:
        return self.own.service.kinks()

    def spare_at(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the fraction of time left by tasks shorter than x, and by those up to x."""
        values, probabilities = self._atoms
        nearest = np.searchsorted(values, x)
        tied = np.where(values[nearest] == x, probabilities[nearest] * x, 0.0)
        after = self.spare - self.own.rate * self._work_up_to(x)
        return after + self.own.rate * tied, after

    def wait_factor(self, service: Distribution) -> ValueWithError:
        """Return a class's mean wait over the mean residual service time (Phipps's integral)."""
        if service not in self._wait_factors:
            self._wait_factors[service] = expectation(
                service, lambda x: 1 / np.prod(self.spare_at(x), axis=0), self._kinks
            )
        return self._wait_factors[service]

    @cached_property
    def cutoff(self) -> tuple[float, float]:
        """The longest service time served under overload, and the fraction served at it."""
        values = np.array(sorted(self._kinks), dtype=float)
        before, after = self.spare_at(values)
        for index in np.flatnonzero((before > ROUNDING) & (after <= ROUNDING)):
            return float(values[index]), min(before[index] / (before[index] - after[index]), 1.0)
        # Tasks of bounded length may fill the server exactly, and the root below is not unique.
        for index in np.flatnonzero(np.abs(before) <= ROUNDING):
            return float(values[index]), 0.0

        def left(log: float) -> float:
            return float(self.spare_at(np.array([self.own.service.mean * math.exp(log)]))[1][0])

        return self.own.service.mean * math.exp(find_root(left, -100.0, 200.0, rtol=1e-15)), 1.0

    def served_moment(self, service: Distribution, order: int) -> float:
        """Return E[S^order; the task is served]."""
        if self.own.load <= self.spare + ROUNDING:
            return service.moment(order)
        longest, share = self.cutoff

        def part(x: Floats) -> Floats:
            weight = np.where(x == longest, share, x < longest)
            return np.asarray(weight * np.minimum(x, longest) ** order)

        return expectation(service, part, [longest]).value

    @property
    def is_nearly_critical(self) -> bool:
        return self.is_stable and self.spare - self.own.load < 1e-7

    def is_unbounded(self, service: Distribution) -> bool:
        """Whether the queue of a class with this service time grows without bound."""
        if self.is_stable:
            return False
        if self.own.load > self.spare + ROUNDING:
            return bool(service.tail(self.cutoff[0] * (1 - ROUNDING)) > 0)
        if service != self.own.service:
            raise NotApplicableError("at a load of exactly 1, a class of short tasks may be stable")
        return True


class _SJFStream(MeansOnlyStream):
    """A stable class under SJF. `residual` is the mean residual service time that can delay it."""

    def __init__(
        self,
        rate: float,
        service: Distribution,
        level: _SJFLevel,
        residual: float,
        delay_probability: float,
    ) -> None:
        super().__init__(rate, service.mean, None, delay_probability)
        self.service, self.level, self.residual = service, level, residual
        self.interruption_time = 0.0

    def mean_wait(self) -> float:
        if self.wait is None and self.residual == math.inf:
            self.wait = math.inf
        if self.wait is None:
            wait_factor = self.level.wait_factor(self.service)
            self.wait = self.residual * wait_factor.value + self.interruption_time
            # Near a load of 1, the time left for the longest tasks is a small difference.
            if wait_factor.error > 1e-7 * wait_factor.value or self.level.is_nearly_critical:
                self.wait = Approximate(
                    self.wait, "numerical integration did not reach full precision"
                )
        return self.wait


def solve_sjf(station: StationModel) -> MG1Result:
    """Solve for mean waits under SJF, without preemption or with preemptive-resume priorities."""
    stable, _ = stable_levels(station)
    spare = 1.0
    levels, residuals = [], [0.0]
    for rank, members in enumerate(station.levels[: stable + 1]):
        own = traffic_of(station, members)
        levels.append(_SJFLevel(own, spare, is_stable=rank < stable))
        residuals.append(residuals[-1] + own.rate * levels[-1].served_moment(own.service, 2) / 2)
        spare = max(spare - own.load, 0.0) if rank < stable else 0.0
    streams = starved_streams(station, station.levels[stable + 1 :])
    for members, level, residual in zip(station.levels, levels, residuals[1:], strict=False):
        for index in members:
            if station.preemption == "none":
                streams[index] = _stream(station, index, level, residuals[-1], 1 - spare)
            else:
                delay_probability = min(1 - level.spare + level.own.load, 1.0)
                streams[index] = _stream(station, index, level, residual, delay_probability)
    return streams, BusyOrIdle(1 - spare) if stable == len(station.levels) else UnboundedOccupancy()


def _stream(
    station: StationModel, index: int, level: _SJFLevel, residual: float, delay_probability: float
) -> Stream:
    rate, service = station.rates[index], station.services[index]
    if level.is_unbounded(service):
        share, work = level.served_moment(service, 0), level.served_moment(service, 1)
        return OverloadedStream(
            rate, service.mean, finished=rate * share, busy=rate * work, stranded=1 - share
        )
    stream = _SJFStream(rate, service, level, residual, delay_probability)
    if station.preemption != "none":
        stream.interruption_time = service.mean * (1 - level.spare) / level.spare
    return stream
